"""URLs where paths were meant, file systems that lack things, and directories that are not there."""

import errno
import fcntl
import os
import pwd
from pathlib import Path

import pyarrow.parquet as pq
import pytest

import streamsub
from streamsub import DataError, OutputError, StreamsubWarning, UsageError
from tests.support import FORMULA


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def failing(number):
    def fail(*_, **__):
        raise OSError(number, os.strerror(number))

    return fail


def test_file_urls_are_paths(data, tmp_path, invoke):
    job = f'data = "{data}"\nformula = "y ~ a"\nfamily = "poisson"\nout = "file://{tmp_path}/a%20b.json"'
    Path("job.toml").write_text(job)
    fit = streamsub.fit(config=f"file://localhost{tmp_path}/job.toml", state=f"file://{tmp_path}/kept")
    fit.predict(data, f"file:{tmp_path}/p.parquet")
    assert invoke("demo", "--rows", 1000, "--keep", f"file://{tmp_path}/demo").exit_code == 0
    assert sorted(os.listdir()) == ["a b.json", "demo", "job.toml", "kept", "p.parquet"]
    with pytest.raises(OutputError, match="part of the input"):
        streamsub.fit(data, FORMULA, "poisson", out=(data / "part-000.parquet").as_uri())


@pytest.mark.parametrize(
    "url", ["memory://key:secret@b/x", Path("memory://b/x"), "file://b/x", "a::memory://b"]
)
def test_other_urls_are_refused_and_make_nothing(data, invoke, url):
    for option in ("state", "config"):
        with pytest.raises(UsageError, match=f"{option} must be a path on this machine") as refusal:
            streamsub.fit(data, FORMULA, "poisson", **{option: url})
        assert "secret" not in str(refusal.value)
    assert (invoke("demo", "--keep", url).exit_code, os.listdir()) == (2, [])


@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_state_works_without_locks(data, monkeypatch, number):
    monkeypatch.setattr(fcntl, "flock", failing(number))
    with pytest.warns(StreamsubWarning, match="without a lock"):
        first, second = (streamsub.fit(data, FORMULA, "poisson", state="s") for _ in range(2))
    assert (first.reads, second.reads, first.params.equals(second.params)) == (1, 0, True)


@pytest.mark.parametrize("number", [errno.ENOSYS, errno.EPERM, errno.EOPNOTSUPP])
def test_outputs_are_replaced_without_chmod_or_fsync(data, monkeypatch, number):
    os.makedirs("s/streamsub-state")
    os.chmod("s/streamsub-state", 0o755)
    for name in ("chmod", "fsync"):
        monkeypatch.setattr(os, name, failing(number))
    for formula in ("y ~ a", FORMULA):
        with pytest.warns(StreamsubWarning, match="cannot make the state in s private"):
            fit = streamsub.fit(data, formula, "poisson", state="s", out="m.json")
        for out in ("p", "p.parquet"):
            fit.predict(data, out)
            assert pq.read_table(out)[0].to_pylist() == fit.predict(data).tolist()
    assert streamsub.load("m.json").formula == FORMULA


def test_a_failed_sync_keeps_the_earlier_file(data, monkeypatch):
    Path("m.json").write_text("earlier")
    monkeypatch.setattr(os, "fsync", failing(errno.EIO))
    with pytest.raises(OutputError, match="Input/output"):
        streamsub.fit(data, FORMULA, "poisson", out="m.json")
    assert (os.listdir(), Path("m.json").read_text()) == (["m.json"], "earlier")


@pytest.mark.parametrize(("start", "cause"), [("~/", "no home directory"), ("", "no longer exists")])
def test_without_a_home_or_a_working_directory(data, tmp_path, monkeypatch, start, cause):
    os.mkdir("gone")
    os.chdir("gone")
    os.rmdir("../gone")
    monkeypatch.delenv("HOME", raising=False)
    monkeypatch.setattr(pwd, "getpwuid", {}.__getitem__)
    fit = streamsub.fit(data, FORMULA, "poisson", state=tmp_path / "s", out=tmp_path / "m.json")
    for _ in range(2):
        streamsub.load(tmp_path / "m.json").predict(data, tmp_path / "p")
    assert pq.read_table(tmp_path / "p").num_rows == 400
    for option, error in (("state", OutputError), ("out", OutputError), ("config", UsageError)):
        with pytest.raises(error, match=cause):
            streamsub.fit(data, FORMULA, "poisson", **{option: start + "x"})
    for read in (streamsub.load, streamsub.inspect, fit.predict, lambda x: streamsub.fit(x, FORMULA)):
        with pytest.raises(DataError, match=cause):
            read(start + "x")
    with pytest.raises(OutputError, match=cause):
        fit.predict(data, start + "x")

"""Standard streams that are redirected, appended to, closed, full or broken."""

import io
import json
import os
import shlex
import socket
import subprocess
import sys

import pyarrow.parquet as pq
import pytest

import streamsub
from streamsub import OutputError, UsageError
from tests.support import COMMAND, FORMULA, make_frame

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs /proc and /dev/full")
EARLIER = "last night\n"


@pytest.fixture(scope="module")
def fit(data):
    return streamsub.fit(data, FORMULA, "poisson")


@pytest.fixture
def shell(fit, data, tmp_path):
    """Runs a line in which `streamsub` is the command, in a directory with data, model.json and log."""
    fit.save(tmp_path / "model.json")
    (tmp_path / "data").symlink_to(data)
    (tmp_path / "log").write_text(EARLIER)
    define = f'streamsub() {{ {shlex.join(COMMAND)} "$@"; }}; '
    return lambda line: subprocess.run(
        define + line, shell=True, cwd=tmp_path, capture_output=True, text=True
    )


def test_a_model_is_appended_to_standard_output_without_the_table(shell, fit, tmp_path):
    result = shell("streamsub fit data 'y ~ a + b + g' --family poisson --out /dev/stdout >>log 2>&- <&-")
    text = (tmp_path / "log").read_text()
    assert (result.returncode, text[: len(EARLIER)]) == (0, EARLIER)
    assert [
        row["estimate"] for row in json.loads(text[len(EARLIER) :])["coefficients"]
    ] == fit.params.tolist()


def test_a_job_with_an_output_needs_no_streams(shell, tmp_path):
    assert shell("streamsub fit data 'y ~ a' --family poisson --out new.json >&- 2>/dev/full").returncode == 0
    assert streamsub.load(tmp_path / "new.json").nobs == 400


@pytest.mark.parametrize(
    ("line", "code", "message"),
    [
        ("show model.json >&-", 5, "Standard output is closed"),
        ("show model.json --report /dev/fd/3 3>&-", 5, "not open for writing"),
        ("--version >/dev/full", 5, "No space left"),
        ("fit --nothing 2>/dev/full", 2, ""),
    ],
)
def test_a_result_is_never_lost_in_silence(shell, line, code, message):
    result = shell(f"streamsub {line}")
    assert (result.returncode, "Traceback" in result.stderr) == (code, False)
    assert message in result.stderr


def test_names_outside_ascii_in_an_ascii_locale(shell, tmp_path):
    make_frame(100, "poisson").rename(columns={"a": "größe"}).to_parquet(tmp_path / "zürich.parquet")
    result = shell(
        "export LC_ALL=C PYTHONUTF8=0 PYTHONCOERCECLOCALE=0; unset HOME; "
        "streamsub fit zürich.parquet 'y ~ größe' --family poisson --out ö.json"
    )
    assert r"gr\xf6\xdfe" in result.stdout, result.stderr
    assert list(streamsub.load(tmp_path / "ö.json").params.index) == ["Intercept", "größe"]


@pytest.mark.parametrize("name", ["/dev/fd/{}", "/proc/self/fd/{}", "file:///dev/fd/{}", "link"])
def test_any_name_of_a_descriptor_appends(fit, tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    with open("log", "a") as log:
        print(end=EARLIER, file=log, flush=True)
        os.symlink(f"/dev/fd/{log.fileno()}", "link")
        fit.save(name.format(log.fileno()))
        log.write("later")
    assert (tmp_path / "log").read_text() == EARLIER + fit.to_json() + "later"


def test_the_file_behind_a_standard_stream(fit, tmp_path):
    def save(descriptor):
        original = os.dup(descriptor)
        try:
            with open(tmp_path / "log", "a") as log:
                os.dup2(log.fileno(), descriptor)
            fit.save(tmp_path / "log")
        finally:
            os.dup2(original, descriptor)
            os.close(original)

    (tmp_path / "log").write_text(EARLIER)
    save(1)
    with pytest.raises(OutputError, match="standard error is redirected to it"):
        save(2)
    assert (tmp_path / "log").read_text() == EARLIER + fit.to_json()


def test_sockets_and_pipes(fit, data):
    near, far = socket.socketpair()
    with near, far, far.makefile("rb") as received:
        rows = streamsub.sample(data, FORMULA, family="poisson", out=f"/dev/fd/{near.fileno()}")
        near.shutdown(socket.SHUT_WR)
        assert pq.read_table(io.BytesIO(received.read()))["y"].equals(rows["y"])
    reader, writer = os.pipe()
    with open(reader), open(writer, "w") as pipe:
        with pytest.raises(OutputError, match="not open for writing"):
            fit.save(f"/dev/fd/{reader}")
        with pytest.raises(OutputError, match="predictions cannot be written"):
            fit.predict(data, f"/dev/fd/{writer}")
        fit.save(f"/dev/fd/{writer}")
        pipe.close()
        assert streamsub.load(f"/dev/fd/{reader}").params.equals(fit.params)


def test_a_job_file_from_a_pipe_has_paths_from_the_working_directory(data, monkeypatch):
    monkeypatch.chdir(data.parent)
    reader, writer = os.pipe()
    with open(reader):
        with open(writer, "w") as pipe:
            pipe.write('data = "data"\nformula = "y ~ a"\nfamily = "poisson"')
        assert streamsub.fit(config=f"/dev/fd/{reader}").nobs == 400


def test_two_names_of_one_output(data, tmp_path):
    for out, report in (("/dev/stdout", "/dev/fd/1"), (tmp_path / "m", f"file://{tmp_path}/./m")):
        with pytest.raises(UsageError, match="same file"):
            streamsub.fit(data, FORMULA, "poisson", out=out, report=report)

"""The state directory: resuming, updating, and never trusting it."""

import json
import os
import shutil
import stat
import subprocess
import time

import numpy as np
import pandas as pd
import pytest
import zarr

import streamsub
from streamsub import OutputError
from streamsub.execution import passes, state
from streamsub.execution.state import SavedState
from tests.support import COMMAND, FORMULA, error_gap, gap, make_frame, run, write_parts

OPTIONS = {"family": "binomial", "size": 5000, "pilot_size": 5000}


@pytest.fixture
def data(tmp_path):
    return write_parts(make_frame(180_000), tmp_path / "data", 9)


def job(data, formula=FORMULA, **options):
    return streamsub.fit(data, formula, state=data.parent / "state", **(OPTIONS | {"seed": 0} | options))


def assert_current(fit, data, formula=FORMULA):
    exact = streamsub.fit(data, formula, exact=True, seed=0, **OPTIONS)
    assert fit.nobs == exact.nobs
    assert gap(fit, exact) < 0.35
    assert error_gap(fit, exact) < 0.02


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"exact": True},
        {"estimator": "weighted"},
        {"prefetch": False},
        {"method": "leverage"},
        {"strata_by": "mass"},
    ],
    ids=str,
)
def test_state_changes_no_result_and_a_rerun_reads_nothing(data, options):
    plain = streamsub.fit(data, FORMULA, seed=0, **OPTIONS, **options)
    first, second = job(data, **options), job(data, **options)
    assert first.params.equals(plain.params)
    assert second.params.equals(plain.params)
    assert (first.reads, second.reads) == (plain.reads, 0)


def test_a_drawn_seed_is_kept(data):
    assert job(data, seed=None).params.equals(job(data, seed=None).params)


@pytest.mark.parametrize("updating", [False, True])
def test_a_job_stopped_at_any_write_resumes_to_the_same_result(data, monkeypatch, updating):
    """`exact` makes it read several times, so that there are later stages to stop in."""
    folder, before = data.parent / "state", data.parent / "before"
    before.mkdir()
    if updating:
        job(data, exact=True)
        shutil.copytree(folder, before, dirs_exist_ok=True)
        write_parts(make_frame(20_000, seed=1), data, 1, first=9)
    expected, real = job(data, exact=True), SavedState.put
    for stop in range(0, 200, 3):
        shutil.rmtree(folder)
        shutil.copytree(before, folder)
        writes = iter(range(stop))

        def dying(*arguments, writes=writes):
            if next(writes, None) is None:
                raise KeyboardInterrupt
            real(*arguments)

        with monkeypatch.context() as patch:
            patch.setattr(SavedState, "put", dying)
            try:
                job(data, exact=True)
                break
            except KeyboardInterrupt:
                pass
        resumed = job(data, exact=True)
        assert resumed.params.equals(expected.params)
    assert stop > 10
    assert resumed.reads < expected.reads / 2


def test_a_killed_process_leaves_no_lock_and_no_partial_output(data):
    out, folder = data.parent / "model.json", data.parent / "state"
    arguments = [
        "fit",
        data,
        FORMULA,
        "--family",
        "binomial",
        "--size",
        5000,
        "--pilot-size",
        5000,
        "--seed",
        0,
    ]
    arguments += ["--exact", "--state", folder, "--out", out]
    with subprocess.Popen(
        [*COMMAND, *map(str, arguments)], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    ) as process:
        while process.poll() is None and len(list(folder.glob("*/*.entry"))) < 12:
            time.sleep(0.002)
        process.kill()
    assert not out.exists() or json.loads(out.read_text())
    assert run(*arguments).returncode == 0
    assert streamsub.load(out).params.equals(
        streamsub.fit(data, FORMULA, exact=True, seed=0, **OPTIONS).params
    )


@pytest.mark.parametrize("pilot_size", [5000, 60], ids=["one read at first", "a further read at first"])
def test_only_new_and_changed_files_are_read(data, pilot_size):
    assert (job(data, pilot_size=pilot_size).reads > 1.2) == (pilot_size == 60)
    write_parts(make_frame(20_000, seed=1), data, 1, first=9)
    added = job(data, pilot_size=pilot_size)
    assert (added.reads, added.notes) == (0.1, ["Since the last run: 1 file(s) added, 0 changed, 0 removed."])
    assert_current(added, data)

    write_parts(make_frame(20_000, seed=2), data, 1, first=3)
    rewritten = job(data, pilot_size=pilot_size)
    assert rewritten.reads == 0.1
    assert_current(rewritten, data)

    for number in (0, 5):
        (data / f"part-00{number}.parquet").unlink()
    removed = job(data, pilot_size=pilot_size)
    assert removed.reads == 0
    assert_current(removed, data)

    for number in (1, 2, 3, 4, 6, 7):
        (data / f"part-00{number}.parquet").unlink()
    assert_current(job(data, pilot_size=pilot_size), data)


def test_thirty_daily_additions(data):
    job(data)
    reads = []
    for day in range(30):
        write_parts(make_frame(6000, seed=day + 1), data, 1, first=9 + day)
        reads.append((fit := job(data)).reads)
        if day % 10 == 9:
            assert_current(fit, data)
    assert np.median(reads) < 0.03
    assert sum(reads) < 3
    assert len(list((data.parent / "state").glob("*/*.entry"))) <= 4 * 39 + 1


def test_small_data_and_other_commands_update_too(tmp_path):
    data = write_parts(make_frame(9000), tmp_path / "data", 9)
    calls = [
        lambda: streamsub.fit(data, FORMULA, family="binomial", state=tmp_path / "whole"),
        lambda: streamsub.average(
            data, FORMULA + " + e", family="binomial", size=4000, state=tmp_path / "average"
        ),
        lambda: streamsub.fit_many(
            data, [FORMULA, "y ~ a"], family="binomial", size=4000, state=tmp_path / "many"
        ),
        lambda: streamsub.fit(
            data, FORMULA, family="binomial", size=900, estimator="weighted", state=tmp_path / "weighted"
        ),
    ]
    for call in calls:
        call()
    write_parts(make_frame(1000, seed=1), data, 1, first=9)
    assert [(result.nobs, round(result.reads, 3)) for result in (call() for call in calls)] == [
        (10_000, 0.1)
    ] * 3 + [(10_000, 0.2)]


def test_drift_and_a_new_formula_cost_more_reads_and_say_why_and_a_new_level_costs_none(data):
    job(data)
    drifted = make_frame(120_000, seed=1)
    write_parts(drifted.assign(y=1 - drifted["y"]), data, 1, first=9)
    fit = job(data)
    assert "Reading again" in fit.notes[-1]
    assert_current(fit, data)

    write_parts(make_frame(2000, seed=2).assign(g="south"), data, 1, first=10)
    fit = job(data)
    assert fit.reads == pytest.approx(2000 / 302_000)
    assert "g[T.south]" in fit.params
    assert_current(fit, data)

    (data / "part-010.parquet").unlink()
    assert_current(job(data), data)
    fit = job(data, "y ~ a + e")
    assert "another formula" in fit.notes[0]
    assert_current(fit, data, "y ~ a + e")


def test_a_pilot_does_not_outlive_its_files(tmp_path):
    data = write_parts(make_frame(40_000).assign(b=lambda f: f["b"] + 1e7), tmp_path / "data", 1)
    job(data)
    write_parts(make_frame(40_000, seed=1), data, 1, first=1)
    job(data)
    (data / "part-000.parquet").unlink()
    assert_current(job(data), data)


def test_a_file_rewritten_with_its_old_size_and_time_is_noticed(tmp_path):
    frame = make_frame(2000)
    data = write_parts(frame, tmp_path / "data", 1, compression="none")
    before, first = (data / "part-000.parquet").stat(), job(data)
    write_parts(frame.assign(a=-frame["a"]), data, 1, compression="none")
    os.utime(data / "part-000.parquet", ns=(before.st_atime_ns, before.st_mtime_ns))
    assert job(data).params["a"] == pytest.approx(-first.params["a"], abs=0.05)


@pytest.mark.parametrize("damage", ["flip", "truncate", "swap", "empty", "version"])
def test_damaged_or_foreign_state_is_rebuilt(data, monkeypatch, damage):
    expected = job(data)
    entries = sorted((data.parent / "state").glob("*/*.entry"))
    contents = [entry.read_bytes() for entry in entries]
    for number, (entry, content) in enumerate(zip(entries, contents, strict=True)):
        flipped = content[:-9] + bytes([content[-9] ^ 1]) + content[-8:]
        harmed = {"flip": flipped, "truncate": content[:-1], "swap": contents[number - 1], "empty": b""}
        entry.write_bytes(harmed.get(damage, content))
    if damage == "version":
        monkeypatch.setattr(state, "__version__", "99")
    rebuilt = job(data)
    assert rebuilt.params.equals(expected.params)
    assert rebuilt.reads == expected.reads
    assert job(data).reads == 0


def test_state_of_other_data_is_not_used(data, tmp_path):
    job(data)
    other = write_parts(make_frame(180_000, seed=9), tmp_path / "other", 9)
    assert job(other).params.equals(streamsub.fit(other, FORMULA, seed=0, **OPTIONS).params)


def test_state_is_private_and_spares_other_files(data):
    folder = data.parent / "state"
    job(data)
    for path in (folder, *folder.rglob("*")):
        assert stat.S_IMODE(path.stat().st_mode) == (0o700 if path.is_dir() else 0o600)
    foreign = [
        folder / "notes.txt",
        folder / "streamsub-state" / "mine",
        folder / "streamsub-state" / f"{'0' * 32}.entry",
    ]
    for path in foreign:
        path.write_text("keep me")
    job(data, "y ~ a")
    assert [path.read_text() for path in foreign] == ["keep me"] * 3


def test_two_jobs_cannot_share_state(data, monkeypatch):
    real, refusals = passes.read_chunk, []

    def meanwhile(task):
        if not refusals:
            refusals.append(None)
            with pytest.raises(OutputError, match="another job is using it"):
                job(data)
            refusals.append("refused")
        return real(task)

    monkeypatch.setattr(passes, "read_chunk", meanwhile)
    assert isinstance(job(data).params, pd.Series)
    assert refusals[-1] == "refused"


@pytest.mark.parametrize(
    "change",
    [
        lambda f: f.assign(a=f["a"].mask(f.index < 5)),
        lambda f: f.assign(w=f["w"].astype("Int64").mask(f.index < 5)),
        lambda f: f.assign(w=f["w"].astype("int16")),
        lambda f: f.assign(g=f["g"].mask(f.index < 3000, "a new first level")),
    ],
    ids=["a null", "a null in integers", "another width", "a new reference level"],
)
def test_tonights_surprise_costs_only_tonights_rows(tmp_path, change):
    data, formula = (
        write_parts(make_frame(90_000).astype({"w": "int64"}), tmp_path / "data", 9),
        FORMULA + " + w",
    )
    job(data, formula)
    write_parts(change(make_frame(10_000, seed=1).astype({"w": "int64"})), data, 1, first=9)
    fit = job(data, formula)
    assert fit.reads == 0.1
    assert_current(fit, data, formula)


def test_a_zarr_append_costs_only_its_rows(tmp_path):
    rows = 2**17
    frame, group = make_frame(4 * rows), zarr.open_group(data := tmp_path / "data.zarr", mode="w")
    for name in "aby":
        group.create_array(name, data=frame[name].to_numpy()[: 3 * rows], chunks=(rows,))
    job(data, "y ~ a + b")
    for name in "aby":
        group[name].append(frame[name].to_numpy()[3 * rows :])
    fit = job(data, "y ~ a + b")
    assert fit.reads == 0.25
    assert_current(fit, data, "y ~ a + b")


def test_drift_costs_only_the_stale_chunks(data):
    job(data)
    drifted = make_frame(6000, seed=1).assign(g="south", y=lambda f: 1.0 * (f["a"] + f["e"] * 4 > 4))
    write_parts(drifted, data, 1, first=9)
    fit = job(data)
    assert fit.reads < 1
    assert_current(fit, data)
    assert job(data).reads == 0

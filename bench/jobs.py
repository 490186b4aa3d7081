"""Batch jobs on the dense workload: kills at random moments, signals, and nightly updates.

python -m bench.jobs
"""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq

import streamsub
from bench.measure import print_table, verdict
from bench.workloads import DATA, WORKLOADS

DENSE = WORKLOADS["dense"]
KILLS = 20


def interruptions(scratch: Path) -> Iterator[list[str]]:
    out, state = scratch / "model.json", scratch / "state"
    command = [
        sys.executable,
        "-m",
        "streamsub",
        "fit",
        str(DENSE.make()),
        DENSE.formula,
        "--family",
        DENSE.family,
    ]
    command += ["--seed", "1", "--state", str(state), "--out", str(out)]

    def start() -> subprocess.Popen[bytes]:
        shutil.rmtree(state, ignore_errors=True)
        out.unlink(missing_ok=True)
        return subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)

    start().wait()
    began = time.perf_counter()
    start().wait()
    seconds, expected = time.perf_counter() - began, streamsub.load(out).params
    same, reads = 0, []
    for moment in np.random.default_rng(0).uniform(0.2, 1, KILLS) * seconds:
        with start() as process:
            time.sleep(moment)
            process.kill()
        whole = not out.exists() or streamsub.load(out).params.equals(expected)
        subprocess.run(command, capture_output=True, check=True)
        same += whole and streamsub.load(out).params.equals(expected)
        reads.append(streamsub.load(out).reads)
    reached = f"{same} identical; the reruns took {min(reads):.2f} to {max(reads):.2f} reads"
    yield [f"`kill -9` at {KILLS} random moments, then a rerun", reached, verdict(same, least=KILLS)]
    slowest = 0.0
    for number, share in (
        (signal.SIGTERM, 0.3),
        (signal.SIGTERM, 0.7),
        (signal.SIGINT, 0.5),
        (signal.SIGINT, 0.6),
    ):
        process = start()
        time.sleep(share * seconds)
        began = time.perf_counter()
        process.send_signal(number)
        right = process.wait() == 128 + number
        slowest = max(slowest, time.perf_counter() - began if right else np.inf)
    yield ["SIGTERM and Ctrl-C", f"ended within {slowest:.2f} s", verdict(slowest, 2)]


def updates(scratch: Path) -> Iterator[list[str]]:
    data, files, random = scratch / "data", sorted(DENSE.make().glob("*.parquet")), np.random.default_rng(1)
    data.mkdir()

    def nightly(check: bool = True) -> tuple[float, float]:
        options = {"family": DENSE.family, "seed": 1, "quiet": True}
        fit = streamsub.fit(data, DENSE.formula, state=scratch / "nightly", **options)
        if not check:
            return fit.reads, 0.0
        exact = streamsub.fit(data, DENSE.formula, exact=True, **options)
        return fit.reads, float(np.max(np.abs(fit.params - exact.params) / exact.bse))

    def row(what: str, *nights: tuple[float, float]) -> list[str]:
        reads, distance = np.max(nights, axis=0)
        return [
            what,
            f"{reads:.3f} reads, {distance:.3f} standard errors from the exact fit",
            verdict(max(reads / 0.2, distance / 0.35), 1),
        ]

    for file in files[:9]:
        os.link(file, data / file.name)
    nightly()
    os.link(files[9], data / files[9].name)
    yield row("The tenth file added", nightly())
    (data / files[2].name).unlink()
    yield row("A file removed", nightly())
    (data / files[4].name).unlink()
    pq.write_table(DENSE.generate(random, 1_500_000), data / files[4].name, row_group_size=500_000)
    yield row("A file rewritten", nightly())
    nights = []
    for day in range(30):
        pq.write_table(DENSE.generate(random, 250_000), data / f"day-{day:02d}.parquet")
        nights.append(nightly(check=day % 10 == 9))
    yield row("30 daily additions of 250,000 rows, the worst (every tenth compared)", *nights)
    size = sum(path.stat().st_size for path in (scratch / "nightly").rglob("*.entry"))
    yield ["The state after them", f"{size / 1e6:.0f} MB", ""]


if __name__ == "__main__":
    # A shell's background job ignores Ctrl-C, and the fits would inherit that. A handler is not inherited.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    DENSE.make()
    with tempfile.TemporaryDirectory(dir=DATA) as folder:
        print_table(
            ["Case", "Reached", ""], (row for case in (interruptions, updates) for row in case(Path(folder)))
        )

"""Time and peak memory of `streamsub predict` on the dense workload, checked against statsmodels.

Run as `python -m bench.predict`. It fails if the peak reaches 700 MB or a prediction is off by 1e-8.
"""

import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from bench.workloads import WORKLOADS, Workload

MOST_MEGABYTES = 700
MOST_GAP = 1e-8
DENSE = WORKLOADS["dense"]
CASES = {"mean": [], "with intervals and a kept column": ["--interval", "0.95", "--keep", "y"]}


def measure(*arguments: object) -> tuple[float, float, float]:
    """Wall seconds, processor seconds and peak resident megabytes of one command."""
    start = time.perf_counter()
    command = [sys.executable, "-m", "streamsub", *map(str, arguments), "--threads", "2", "--quiet"]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return time.perf_counter() - start, usage.ru_utime + usage.ru_stime, peak / 1e6


def largest_gap(workload: Workload, model: Path, out: Path) -> float:
    """From statsmodels' predictions for the same coefficients, over all rows."""
    # Imported after the measurements, to keep this process small.
    import numpy as np
    import pyarrow.parquet as pq
    import statsmodels.api as sm

    import streamsub

    params = streamsub.load(model).params[["Intercept", *workload.numeric]].to_numpy()
    found = pq.read_table(out, columns=["prediction"])["prediction"].to_numpy()
    oracle = sm.GLM([0, 1], [[1], [1]], sm.families.Binomial())
    expected = [
        oracle.predict(params, np.column_stack([np.ones(len(batch)), *batch.columns]))
        for path in sorted(workload.path.glob("*.parquet"))
        for batch in pq.ParquetFile(path).iter_batches(columns=list(workload.numeric))
    ]
    return float(np.abs(found - np.concatenate(expected)).max())


def write_dense() -> Path:
    return DENSE.make()


def main() -> int:
    # Written by another process, since a child's peak starts at its parent's size.
    with ProcessPoolExecutor(1) as writer:
        data, peaks = writer.submit(write_dense).result(), []
    with tempfile.TemporaryDirectory() as scratch:
        model, out = Path(scratch, "model.json"), Path(scratch, "predictions")
        first = data / "part-0.parquet"
        measure("fit", first, DENSE.formula, "--family", DENSE.family, "--seed", 1, "--out", model)
        # Not counted: it compiles the kernels and fills the page cache.
        measure("predict", model, data, "--out", out)
        for name, flags in CASES.items():
            seconds, processor, peak = measure("predict", model, data, "--out", out, *flags)
            peaks.append(peak)
            print(f"{name}: {DENSE.rows:,} rows, {seconds:.1f} s ({processor:.1f} s CPU), {peak:.0f} MB")
        gap = largest_gap(DENSE, model, out)
    print(f"largest difference from statsmodels: {gap:.1e}")
    return int(max(peaks) >= MOST_MEGABYTES or not gap < MOST_GAP)


if __name__ == "__main__":
    sys.exit(main())

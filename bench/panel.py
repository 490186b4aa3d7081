"""Clustered errors and absorbed effects on a panel, beside pyfixest; and many clusters in little memory.

python -m bench.panel [--repeats N] [--no-peer]
"""

import argparse
import warnings
from functools import cache
from typing import Any

import numpy as np
import pyarrow as pa

from bench import contenders
from bench.measure import Job, hardware, measure, median, print_table
from bench.workloads import Workload, names

USERS, WEEKS, MANY = 1_000_000, 50, 10_000_000
COVARIATES = " + ".join(names(5))
CASES = {
    "Least squares, clustered by user": (f"y ~ {COVARIATES}", "gaussian"),
    "The same, with user and week absorbed": (f"y ~ {COVARIATES} | user + week", "gaussian"),
    "Poisson, with user and week absorbed": (f"count ~ {COVARIATES} | user + week", "poisson"),
}


@cache
def _effects() -> tuple[np.ndarray, np.ndarray]:
    random = np.random.default_rng(0)
    return random.normal(0, 0.5, USERS), random.normal(0, 0.2, WEEKS)


def _panel(random: np.random.Generator, rows: int) -> pa.Table:
    user, week = random.integers(0, USERS, rows), random.integers(0, WEEKS, rows)
    x = random.normal(size=(5, rows)) + _effects()[0][user]
    eta = np.linspace(-0.2, 0.3, 5) @ x + _effects()[0][user] + _effects()[1][week]
    columns = {"user": user, "week": week, "device": random.integers(0, 5 * MANY // 4, rows)}
    responses = {"y": eta + random.normal(size=rows), "count": random.poisson(np.exp(eta - 1))}
    return pa.table(columns | dict(zip(names(5), x, strict=True)) | responses)


PANEL = Workload("panel", 20_000_000, "gaussian", names(5), _panel)


def pyfixest(path: str, formula: str, family: str) -> Job:
    import pandas as pd
    import pyfixest as pf

    fit = {"gaussian": pf.feols, "poisson": pf.fepois}[family]
    fit(
        formula,
        _panel(np.random.default_rng(0), 2000).to_pandas().eval("user = user % 50"),
        vcov={"CRV1": "user"},
    )

    def job() -> dict[str, Any]:
        frame = pd.read_parquet(path, columns=[formula.split()[0], "user", "week", *PANEL.numeric])
        found = fit(formula, frame, vcov={"CRV1": "user"}, copy_data=False, store_data=False, lean=True)
        return {"params": found.coef().tolist(), "bse": found.se().tolist()}

    warnings.simplefilter("ignore")
    return job


def _cells(runs: list[dict[str, Any]]) -> str:
    return f"{median(runs, 'seconds'):.1f} s, {max(run['megabytes'] for run in runs):,.0f} MB"


def rows(repeats: int, peer: bool) -> Any:
    path = PANEL.make()

    def ours(formula: str, family: str, **options: Any) -> list[dict[str, Any]]:
        return [measure(contenders.ours, path, formula, family, seed=0, **options) for _ in range(repeats)]

    for case, (formula, family) in CASES.items():
        runs = ours(formula, family, cluster="user")
        row = [case, _cells(runs), f"{median(runs, 'reads'):.2f}"]
        if peer:
            theirs, own = measure(pyfixest, path, formula, family), runs[0]
            distance = np.abs(np.subtract(own["params"], theirs["params"]) / theirs["bse"]).max()
            gap = np.abs(np.divide(own["bse"], theirs["bse"]) - 1).max()
            row += [
                _cells([theirs]),
                f"{theirs['seconds'] / median(runs, 'seconds'):.0f}",
                f"{distance:.0e}; {gap:.0e}",
            ]
        yield row
    runs = ours(f"y ~ {COVARIATES}", "gaussian", cluster="device", memory_limit="1GB")
    yield ["10M clusters, with `--memory-limit 1GB`", _cells(runs), f"{median(runs, 'reads'):.2f}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--no-peer", action="store_true")
    given = parser.parse_args()
    print(hardware())
    header = ["Case", "streamsub", "Reads", "pyfixest", "Times as fast", "Distance; gap in `bse`"]
    print_table(header, rows(given.repeats, not given.no_peer))

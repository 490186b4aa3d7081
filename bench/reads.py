"""Reads and accuracy at full size, by default and with --exact, as the worst of several seeds.

python -m bench.reads --data DIR [--seeds 10] [--workloads dense,claims,wide,motor,air,taxi]

DIR holds the public tables that bench/real.py names. The full-data fits are glum's for generated data, and
statsmodels' for real data. They are kept beside the data.
"""

import argparse
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import polars as pl
import statsmodels.api as sm
from formulaic import model_matrix

import streamsub
from bench.measure import hardware, print_table
from bench.oracle import FAMILIES, glum_fit, with_finite_effects
from bench.real import REAL_WORKLOADS, RealWorkload
from bench.workloads import DATA, WORKLOADS, Workload

HEADER = [
    "Workload",
    "Reads, median (most)",
    "Seconds",
    "Worst distance",
    "Worst gap in `bse`",
    "Error over `sampling_se`",
    "`--exact`: reads",
    "seconds",
    "distance",
]


def by_statsmodels(workload: RealWorkload, path: Path) -> pd.DataFrame:
    frame = workload.distinct_rows(path)
    formula, _, exposure = workload.formula.partition(" + offset(log(")
    context = {"log1p": np.log1p}
    response = (
        model_matrix(formula.partition("~")[0] + "- 1", frame, context=context).iloc[:, -1].astype(float)
    )
    for factor in [each for each in workload.columns if f"C({each})" in formula]:
        frame = with_finite_effects(frame, response[frame.index], factor, workload.family)
    x = model_matrix(formula.partition("~")[2], frame, context=context).astype(float)
    offset = np.log(frame[exposure.rstrip(")")]) if exposure else None
    model = sm.GLM(
        response[frame.index], x, FAMILIES[workload.family], offset=offset, freq_weights=frame["copies"]
    )
    # IRLS alone settles slowly without a canonical link. Standard errors come from its last round.
    start = model.fit(method="newton", max_start_irls=6, tol=1e-11).params
    fit = model.fit(start_params=start, maxiter=1)
    return pd.DataFrame({"params": fit.params, "bse": fit.bse})


def by_glum(workload: Workload, path: Path) -> pd.DataFrame:
    table = pl.scan_parquet(path / "*.parquet").with_columns(
        pl.col(workload.categorical).cast(pl.Categorical)
    )
    if workload.exposure:
        table = table.with_columns(pl.col(workload.exposure).log())
    frame = table.collect().to_pandas()
    found = glum_fit(frame, "y", workload.numeric, workload.categorical, workload.family, workload.exposure)
    levels = [
        f"{each}[T.{level}]" for each in workload.categorical for level in sorted(frame[each].unique())[1:]
    ]
    return pd.DataFrame(
        dict(zip(("params", "bse"), found, strict=True)), ["Intercept", *workload.numeric, *levels]
    )


def prepared(name: str, tables: Path) -> tuple[Any, pd.DataFrame]:
    """A workload with its files written, and its full-data fit."""
    workload: Any = REAL_WORKLOADS.get(name) or WORKLOADS[name]
    path = workload.make(tables) if name in REAL_WORKLOADS else workload.make()
    if not (kept := DATA / f"{name}-full-fit.csv").exists():
        (by_statsmodels if name in REAL_WORKLOADS else by_glum)(workload, path).to_csv(kept)
    return workload, pd.read_csv(kept, index_col=0)


def study(name: str, tables: Path, seeds: int) -> list[Any]:
    workload, full = prepared(name, tables)

    def fits(exact: bool) -> Iterator[dict[str, float]]:
        for seed in range(seeds):
            start = time.perf_counter()
            with warnings.catch_warnings(action="ignore"):
                fit = streamsub.fit(
                    workload.path, workload.formula, workload.family, seed=seed, exact=exact, quiet=True
                )
            seconds, gap = time.perf_counter() - start, fit.params.dropna() - full["params"]
            assert gap.notna().all(), f"The fits have different terms: {list(gap.index[gap.isna()])}"
            yield {
                "reads": fit.reads,
                "seconds": seconds,
                "distance": (gap / full["bse"]).abs().max(),
                "errors": (fit.bse / full["bse"] - 1).abs().max(),
                "squares": ((gap / fit.sampling_se) ** 2).mean(),
            }

    if not seeds:
        return [name]
    usual, exact = pd.DataFrame(fits(False)), pd.DataFrame(fits(True))
    return [
        name,
        f"{usual.reads.median():.3f} ({usual.reads.max():.3f})",
        f"{usual.seconds.median():.1f}",
        f"{usual.distance.max():.3f}",
        f"{usual.errors.max():.2%}",
        f"{np.sqrt(usual.squares.mean()):.2f}",
        f"{exact.reads.median():.3f} ({exact.reads.max():.3f})",
        f"{exact.seconds.median():.1f}",
        f"{exact.distance.max():.0e}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--data", type=Path, default=Path())
    parser.add_argument("--seeds", type=int, default=10, help="0 makes the data and the full fits only")
    parser.add_argument("--workloads", default="dense,claims,wide,motor,air,taxi")
    arguments = parser.parse_args()
    print(hardware())
    print_table(
        HEADER, (study(name, arguments.data, arguments.seeds) for name in arguments.workloads.split(","))
    )


if __name__ == "__main__":
    main()

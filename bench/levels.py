"""Thousands of levels, and a month of nightly updates.

python -m bench.levels levels      2M rows sorted by level: 50 levels against 4,800
python -m bench.levels nightly     30 files, one a night, with drift, nulls and new levels
"""

import argparse
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import streamsub
from bench.measure import Job, measure, median, print_table
from bench.oracle import glum_fit

_ROWS, _ROWS_A_NIGHT, _NIGHTS = 2_000_000, 300_000, 30


def sorted_by_level(levels: int, family: str) -> pd.DataFrame:
    random = np.random.default_rng(levels)
    shares = random.lognormal(0, 0.8, levels)
    g, x = np.sort(random.choice(levels, _ROWS, p=shares / shares.sum())), random.normal(size=(2, _ROWS))
    eta = random.normal(-0.5, 0.7, levels)[g] + 0.3 * x[0] - 0.2 * x[1]
    y = random.poisson(np.exp(eta)) if family == "poisson" else 1 * (random.random(_ROWS) < expit(eta))
    names = pd.Categorical.from_codes(g, [f"g{code:04}" for code in range(levels)])
    return pd.DataFrame({"y": y, "x": x[0], "z": x[1], "g": names})


def fit_job(path: str, family: str, seed: int) -> Job:
    streamsub.fit({"y": [0, 1, 0, 1], "x": [0.0, 1.0, 2.0, 0.5]}, "y ~ x", family, quiet=True)

    def job() -> dict[str, Any]:
        with warnings.catch_warnings(action="ignore"):
            fit = streamsub.fit(path, "y ~ x + z + g", family, seed=seed, quiet=True)
        return {"reads": fit.reads, "params": fit.params.to_dict(), "bse": fit.bse.to_dict()}

    return job


def many_levels(folder: Path) -> Iterator[list[Any]]:
    for family in ("poisson", "binomial"):
        for levels in (50, 4800):
            frame = sorted_by_level(levels, family)
            frame.to_parquet(path := folder / "levels.parquet", row_group_size=100_000)
            runs = [measure(fit_job, path, family, seed) for seed in range(3)]
            full = glum_fit(frame, "y", ["x", "z"], ["g"], family, errors=False)[0]
            far = max(
                ((pd.Series(run["params"]).dropna().to_numpy() - full) / pd.Series(run["bse"]).dropna())
                .abs()
                .max()
                for run in runs
            )
            most = [max(run[name] for run in runs) for name in ("megabytes", "reads")]
            yield [
                family,
                levels,
                f"{median(runs, 'seconds'):.2f}",
                f"{most[0]:.0f}",
                f"{most[1]:.2f}",
                f"{far:.3f}",
            ]


def night(number: int, rows: int = _ROWS_A_NIGHT) -> pd.DataFrame:
    """The slope and the rate drift, a shop opens every third night, and some nights have nulls."""
    random, shops = np.random.default_rng(number), 20 + number // 3
    g, x, visits = random.integers(0, shops, rows), random.normal(size=rows), random.poisson(3, rows)
    eta = np.sin(g) / 2 + (0.3 + 0.005 * number) * x + 0.05 * visits + 0.01 * number - 1.5
    frame = pd.DataFrame({"y": 1 * (random.random(rows) < expit(eta)), "x": x, "visits": visits})
    frame["visits"] = (
        frame["visits"]
        .astype("Int32" if number % 2 else "Int64")
        .mask(random.random(rows) < 0.01 * (number % 4 == 3))
    )
    return frame.assign(
        g=pd.Categorical.from_codes(g, [f"shop{code:02}" for code in range(shops)]).astype(str)
    )


def nightly(folder: Path, seed: int, rows: int = _ROWS_A_NIGHT) -> list[Any]:
    (data := folder / "data").mkdir(parents=True)
    read = []
    for number in range(_NIGHTS):
        night(number, rows).to_parquet(data / f"{number:02}.parquet", index=False)
        fit = streamsub.fit(
            data, "y ~ x + visits + g", "binomial", seed=seed, state=folder / "state", quiet=True
        )
        read.append(fit.reads * (number + 1) / _NIGHTS)
    frame = pd.concat(night(number, rows) for number in range(_NIGHTS)).dropna()
    full, errors = glum_fit(frame, "y", ["x", "visits"], ["g"], "binomial")
    further = sum(each > 1.001 / _NIGHTS for each in read[1:])
    return [seed, f"{sum(read):.2f}", further, f"{np.abs((fit.params - full) / errors).max():.3f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("study", choices=["levels", "nightly"])
    study = parser.parse_args().study
    with tempfile.TemporaryDirectory() as scratch:
        if study == "levels":
            print_table(
                ["Family", "Levels", "Seconds", "Peak MB", "Reads", "Distance"], many_levels(Path(scratch))
            )
        else:
            header = ["Seed", "Reads of the final data, in all", "Nights that read old files", "Distance"]
            print_table(header, (nightly(Path(scratch) / str(seed), seed) for seed in range(3)))


if __name__ == "__main__":
    main()

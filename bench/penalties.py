"""A cross-validated path on claims beside one fit by glum; and paths against glum's coefficients.

python -m bench.penalties --data DIR [--no-peer]
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bench import contenders
from bench.measure import Job, hardware, measure, print_table
from bench.workloads import WORKLOADS, correlated, names

MOTOR = "VehPower + VehAge + DrivAge + BonusMalus + log(Density) + Area + VehBrand + VehGas + Region"


def path(data: str, formula: str, family: str) -> Job:
    import streamsub

    contenders.ours(data, formula, family)  # which loads the kernels
    return lambda: {"reads": streamsub.path(data, formula, family, seed=0, quiet=True, threads=2).reads}


def _tables(directory: Path) -> Iterator[tuple[str, pd.DataFrame, str, str]]:
    motor = pd.read_parquet(directory / "fremtpl2freq.parquet")
    motor = motor.astype(dict.fromkeys(("Area", "VehBrand", "VehGas", "Region"), object))
    yield (
        "French motor claims",
        motor.assign(y=motor.ClaimNb / motor.Exposure, w=motor.Exposure),
        MOTOR,
        "poisson",
    )
    x = correlated(random := np.random.default_rng(0), 500, 300_000, np.float32)
    events = random.logistic(size=x.shape[1]) < random.normal(0, 0.2, 25) @ x[:25]
    wide = pd.DataFrame(x.T, columns=names(500)).assign(y=1.0 * events, w=1.0)
    yield "500 covariates, 300,000 rows", wide, " + ".join(names(500)), "binomial"


def accuracy(directory: Path) -> Iterator[list[Any]]:
    import glum
    from formulaic import model_matrix

    import streamsub

    for name, frame, right, family in _tables(directory):
        job = {
            "data": frame,
            "formula": f"y ~ {right}",
            "family": family,
            "weights": "w",
            "seed": 0,
            "quiet": True,
        }
        found, errors = streamsub.path(**job), streamsub.fit(**job).bse.to_numpy()
        listed = streamsub.path(**job, penalties=found.penalties[[10, 35, 60]])
        exact = streamsub.fit(**job, lasso=found.best_penalty, exact=True).params.to_numpy()
        x, chosen = (
            np.asarray(model_matrix(right, frame), float)[:, 1:],
            sorted([found.best_penalty, *listed.penalties]),
        )
        peer = glum.GeneralizedLinearRegressor(
            family=family, alpha_search=True, alpha=chosen[::-1], l1_ratio=1, gradient_tol=1e-9, max_iter=1000
        ).fit(x, frame.y, sample_weight=frame.w)
        theirs = dict(
            zip(chosen[::-1], np.column_stack([peer.intercept_path_, peer.coef_path_]), strict=True)
        )
        best = theirs[found.best_penalty]
        yield [
            name,
            f"{found.reads:.2f}",
            f"{np.abs((found.best.params - best) / errors).max():.3f}",
            f"{max(np.abs((listed.params.loc[x] - theirs[x]) / errors).max() for x in listed.penalties):.3f}",
            f"{np.abs(exact - best).max():.0e}; {np.count_nonzero((exact == 0) != (best == 0))} of "
            f"{np.sum(best == 0)}",
        ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the directory of the public tables")
    parser.add_argument("--no-peer", action="store_true")
    given, claims = parser.parse_args(), WORKLOADS["claims"]
    warnings.simplefilter("ignore")
    print(hardware())
    runs = {
        "A path of 100 penalties and 5 folds": measure(path, claims.make(), claims.formula, claims.family)
    }
    runs |= {} if given.no_peer else {"One fit by glum": measure(contenders.glum, claims.name)}
    timings = [
        [name, f"{x['seconds']:.1f}", f"{x['megabytes']:,.0f}", f"{x.get('reads', 1):.2f}"]
        for name, x in runs.items()
    ]
    print_table(["On claims", "Seconds", "Peak MB", "Reads"], timings)
    header = ["Data", "Reads", "Distance at the best", "At three listed", "`--exact`: gap; zeros that differ"]
    print_table(header, accuracy(given.data))

"""Wang, Wang and Hu, "Maximum-Variance-Reduction Stratification for Improved Subsampling", 4 and E.1."""

from collections.abc import Mapping
from functools import cache, partial
from pathlib import Path

import numpy as np
from numpy import ndarray

from bench.papers.cases import bernoulli, equicorrelated, generator, linear_case
from bench.papers.estimates import estimate
from bench.papers.markdown import beside, table
from bench.papers.study import Arm, Case, Key, Panel, Runs, Study
from bench.papers.trials import ANCHORED, Recipe, anchored, fit_once, two_step

ROWS = 500_000
# A tenth of the paper's. The distance from the full-data fit depends on r, and hardly on the rows.
SVM_ROWS = 50_000
# The paper's labels have no noise, so without a penalty the data or its samples are separable.
SVM_RIDGE = 0.01
PILOT = 500
SIZES = (1000, 1500, 2000, 2500)
TRUTH = np.full(15, 0.1)
_unpooled = partial(two_step, pilot_size=PILOT, pool_pilot=False)
RECIPES = {
    "UNIF": _unpooled("uniform"),
    "MVRS-U": _unpooled("uniform", strata=10),
    "OMVRS-U": _unpooled("uniform", strata_by="mass"),
    "OPT": _unpooled("mV"),
    "MVRS-O": _unpooled("mV", strata=10),
    "OMVRS-O": _unpooled("mV", strata_by="mass"),
    ANCHORED: anchored(PILOT),
    "IBOSS": Recipe({"method": "iboss", "estimator": "unweighted", "pilot_size": PILOT}),
    "local case-control": _unpooled("lcc", estimator="unweighted"),
    "MVRS-O, shrinkage 0.2": _unpooled("mV", strata=10, shrinkage=0.2),
}
# The paper's Table 1: the MSE at each of SIZES.
MSES = {
    "UNIF": (0.142, 0.092, 0.068, 0.054),
    "MVRS-U": (0.129, 0.087, 0.065, 0.051),
    "OMVRS-U": (0.130, 0.086, 0.063, 0.050),
    "OPT": (0.117, 0.078, 0.057, 0.045),
    "MVRS-O": (0.111, 0.072, 0.053, 0.042),
    "OMVRS-O": (0.110, 0.072, 0.054, 0.042),
}


def _logistic(rng: np.random.Generator, rows: int) -> tuple[ndarray, ndarray]:
    x = equicorrelated(rng, rows, len(TRUTH) - 1)
    return x, bernoulli(rng, TRUTH[0] + x @ TRUTH[1:])


@cache
def load_logistic(rows: int = ROWS) -> Case:
    return linear_case(*_logistic(generator("mvrs"), rows), "binomial")


def load_fresh(flipped: float, repeat: int) -> Case:
    """IBOSS draws nothing at random, so its error shows only over data sets, against the true values."""
    x, y = _logistic(generator("mvrs", repeat), ROWS)
    if flipped:
        leverage = np.einsum("ij,ij->i", x @ np.linalg.inv(x.T @ x), x)
        y[leverage > np.quantile(leverage, 1 - flipped)] ^= 1
    return linear_case(x, y, "binomial", target=TRUTH)


@cache
def load_svm(boundary: int) -> Case:
    rng, j = generator("svm", boundary), np.arange(1, 11)
    z = equicorrelated(rng, SVM_ROWS, 10) / j + (11 - j) / 2
    pairs = z[:, 0::2] * z[:, 1::2]
    side = {
        1: z.sum(axis=1) + pairs.sum(axis=1),
        2: z @ j + pairs.sum(axis=1),
        3: z.sum(axis=1) + np.sin(pairs[:, :3]).sum(axis=1) + np.exp(pairs[:, 3:]).sum(axis=1),
        4: z.sum(axis=1) + np.sign(pairs[:, :3]).sum(axis=1),
    }[boundary]
    y = side > side.mean()
    first, second = np.triu_indices(10)
    return linear_case(np.hstack([z, z[:, first] * z[:, second]]), y.astype(np.int8), "svm", ridge=SVM_RIDGE)


def table_1(runs: Runs) -> str:
    rows = [
        [
            name,
            *(
                beside(estimate(runs[Key("Case 1", name, size)], "error"), mse, 3)
                for size, mse in zip(SIZES, mses, strict=True)
            ),
        ]
        for name, mses in MSES.items()
    ]
    return table(["Method", *(f"r = {size:,}" for size in SIZES)], rows)


def _arms(repeats: Mapping[int, int], *names: str) -> list[Arm]:
    return [Arm(name, partial(fit_once, RECIPES[name]), repeats) for name in names]


def _svm_panel(boundary: int) -> Panel:
    many, few = {1000: 450, 2500: 50}, {1000: 30, 2500: 30}
    repeats = dict.fromkeys(("UNIF", "MVRS-U", "OPT", "MVRS-O"), many) | dict.fromkeys(
        ("MVRS-O, shrinkage 0.2", ANCHORED), few
    )
    arms = [
        Arm(name, partial(fit_once, Recipe({**RECIPES[name].options, "ridge": SVM_RIDGE})), count)
        for name, count in repeats.items()
    ]
    return Panel(f"Boundary {boundary}", partial(load_svm, boundary), arms)


def studies(data: Path | None) -> list[Study]:
    few = dict.fromkeys(SIZES, 20)
    logistic = _arms(few | {1000: 165}, *MSES) + _arms(few, ANCHORED)
    rivals = _arms({1000: 11, 2500: 11}, "UNIF", "MVRS-O", "IBOSS", "local case-control", ANCHORED)
    gains = [("MVRS-U", "UNIF"), ("MVRS-O", "OPT"), ("OPT", "UNIF"), (ANCHORED, "MVRS-O")]
    return [
        Study("mvrs", [Panel("Case 1", load_logistic, logistic)], gains, own_table=table_1),
        Study(
            "mvrs-iboss",
            [
                Panel(name, partial(load_fresh, flipped), rivals, fresh=True)
                for name, flipped in {"Right model": 0.0, "1% of labels flipped": 0.01}.items()
            ],
            [(name, "MVRS-O") for name in ("IBOSS", "local case-control", ANCHORED)],
            label="MSE from the true values",
        ),
        Study(
            "mvrs-svm",
            [_svm_panel(1), _svm_panel(3)],
            [*gains, ("MVRS-O, shrinkage 0.2", "UNIF")],
        ),
    ]

"""Wang, Wang and Hu, "Maximum-Variance-Reduction Stratification for Improved Subsampling", 4 and E.1."""

from collections.abc import Mapping
from functools import cache, partial
from pathlib import Path

import numpy as np
from numpy import ndarray
from scipy.special import expit, ndtr

from bench.papers.cases import bernoulli, equicorrelated, generator, linear_case
from bench.papers.estimates import estimate
from bench.papers.markdown import beside, table
from bench.papers.study import Arm, Case, Key, Panel, Runs, Study
from bench.papers.transcribed import Mvrs
from bench.papers.trials import ANCHORED, Recipe, anchored, fit_once, two_step

ROWS = 500_000
# A tenth of the paper's. The distance from the full-data fit depends on r, and hardly on the rows.
FEWER_ROWS = 50_000
# Where labels have no noise, the data or its samples are separable without a penalty.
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
GAINS = [("MVRS-U", "UNIF"), ("MVRS-O", "OPT"), ("OPT", "UNIF")]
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


@cache
def load_case(case: int) -> Case:
    """In Cases 5 and 6, we take the two halves to be of the rows."""
    rng = generator("mvrs", "case", case)
    x, second = equicorrelated(rng, FEWER_ROWS, len(TRUTH) - 1), np.arange(FEWER_ROWS) % 2 == 1
    mixed = np.where(second[:, None], rng.integers(2, size=x.shape), x)
    x = {1: x, 2: x + 1.5, 3: x / np.arange(1, len(TRUTH)), 4: rng.exponential(1 / 2, x.shape)}.get(
        case, mixed
    )
    eta = TRUTH[0] + x @ TRUTH[1:]
    mean = np.where(second | (case != 6), expit(eta), ndtr(eta))
    return linear_case(x, (rng.random(FEWER_ROWS) < mean).astype(np.int8), "binomial")


def load_fresh(flipped: float, repeat: int) -> Case:
    """IBOSS draws nothing at random, so its error shows only over data sets, against the true values."""
    x, y = _logistic(generator("mvrs", repeat), ROWS)
    if flipped:
        leverage = np.einsum("ij,ij->i", x @ np.linalg.inv(x.T @ x), x)
        y[leverage > np.quantile(leverage, 1 - flipped)] ^= 1
    return linear_case(x, y, "binomial", target=TRUTH)


@cache
def load_svm(boundary: int, noisy: bool) -> Case:
    """The paper does not say how a boundary gives a label. Its factors of 0.1 would be idle without noise."""
    rng, j = generator("svm", boundary), np.arange(1, 11)
    z = equicorrelated(rng, FEWER_ROWS, 10) / j + (11 - j) / 2
    pairs = z[:, 0::2] * z[:, 1::2]
    side = {
        1: z.sum(axis=1) + pairs.sum(axis=1),
        2: z @ j + pairs.sum(axis=1),
        3: z.sum(axis=1) + np.sin(pairs[:, :3]).sum(axis=1) + np.exp(pairs[:, 3:]).sum(axis=1),
        4: z.sum(axis=1) + np.sign(pairs[:, :3]).sum(axis=1),
    }[boundary]
    y = 0.1 * (side - side.mean()) > noisy * rng.logistic(size=len(side))
    first, second = np.triu_indices(10)
    return linear_case(
        np.hstack([z, z[:, first] * z[:, second]]), y.astype(np.int8), "svm", ridge=0 if noisy else SVM_RIDGE
    )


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


def _svm_studies(noisy: bool) -> list[Study]:
    repeats, name = {1000: 12, 2500: 12}, "mvrs-svm" if noisy else "mvrs-svm-sharp"
    plain = {"UNIF": (False, 1), "MVRS-U": (False, 10), "OPT": (True, 1), "MVRS-O": (True, 10)}
    extra = ANCHORED if noisy else "MVRS-O, shrinkage 0.2"
    kinds = {
        name: (_arms(repeats, *plain, extra), [*GAINS, (extra, "MVRS-O" if noisy else "UNIF")]),
        f"{name}-numpy": ([Arm(arm, Mvrs(*how, PILOT), repeats) for arm, how in plain.items()], GAINS),
    }
    return [
        Study(
            own, [Panel(f"Boundary {n}", partial(load_svm, n, noisy), arms) for n in range(1, 5)], orderings
        )
        for own, (arms, orderings) in kinds.items()
    ]


def _case_panels(count: int, arms: list[Arm]) -> list[Panel]:
    return [Panel(f"Case {case}", partial(load_case, case), arms) for case in range(1, count + 1)]


def studies(data: Path | None) -> list[Study]:
    tabled = _arms(dict.fromkeys(SIZES, 40) | {1000: 120}, *MSES)
    cases = _arms({1000: 50, 2500: 50}, "UNIF", "MVRS-U", "OPT", "MVRS-O") + _arms(
        {1000: 10, 2500: 10}, ANCHORED
    )
    by_strata = [
        Arm(f"k = {k}", partial(fit_once, _unpooled("mV", strata=k)), {1000: 40, 2500: 40})
        for k in (1, 5, 10, 50, 100)
    ]
    rivals = _arms({1000: 12, 2500: 12}, "MVRS-O", "IBOSS", "local case-control")
    return [
        Study("mvrs", [Panel("Case 1", load_logistic, tabled)], own_table=table_1),
        Study(
            "mvrs-cases",
            _case_panels(6, cases),
            [*GAINS, (ANCHORED, "MVRS-O"), *((f"{name}, estimated", name) for name in ("MVRS-U", "MVRS-O"))],
            curves={"error": "{}", "estimated": "{}, estimated"},
        ),
        Study("mvrs-strata", _case_panels(4, by_strata), [("k = 10", "k = 1"), ("k = 100", "k = 10")]),
        *(
            Study(
                name,
                [Panel(title, partial(load_fresh, flipped), rivals, fresh=True)],
                [(rival, "MVRS-O") for rival in ("IBOSS", "local case-control")],
                label="MSE from the true values",
            )
            for name, title, flipped in (
                ("mvrs-iboss", "Right model", 0),
                ("mvrs-outliers", "1% of labels flipped", 0.01),
            )
        ),
        *_svm_studies(noisy=True),
        *_svm_studies(noisy=False),
    ]

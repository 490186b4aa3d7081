"""Yu, Wang and Ai, "A Subsampling Strategy for AIC-based Model Averaging with Generalized Linear Models",
5.1, 5.3, S.5.3 and S.5.4."""

import json
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow.parquet as pq
from numpy import ndarray
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import cholesky, toeplitz
from scipy.special import ndtr

import streamsub
from bench.papers.cases import bernoulli, generator, linear_case
from bench.papers.study import Arm, Case, Panel, Run, Study
from bench.papers.transcribed import Mass, by_gradient, by_loss
from bench.papers.trials import ANCHORED, QUIETLY, Recipe, anchored, coefficients, one_step, two_step

ROWS = 100_000  # a fifth of the paper's, which hardly bears on the distance from the full-data fit
PILOT = 500
SIZES = (1000, 2500)
HOURS = 23
POLLUTED = 75
FULL = "{}, full model"
SCENARIOS: dict[int, dict[str, Any]] = {
    1: {"candidates": "nested"},
    2: {"candidates": "forward", "max_terms": 8},
}
RECIPES = {
    "MASS": two_step("mass", PILOT, shrinkage=0.2),
    "OSMAC": two_step("mVc", PILOT),
    "UNIF": one_step("uniform", PILOT),
    ANCHORED: anchored(PILOT),
}


def _with_average(case: Case, scenario: int) -> Case:
    """The target becomes two rows: the full-data average, and the full-data fit of the full model."""
    options = {
        "family": case.family,
        "exact": True,
        "seed": 0,
        **case.options,
        **SCENARIOS[scenario],
        **QUIETLY,
    }
    averaged = streamsub.average(case.table, case.formula, **options)
    return replace(case, target=np.array([coefficients([averaged]), case.target]))


@cache
def simulated(case: int, rows: int = ROWS, response: str = "logistic") -> Case:
    rng, columns = generator("mass", case, response), 30 if case == 1 else 10
    x = rng.standard_normal((rows, columns))
    x = x + 1 if response == "imbalanced" else x @ cholesky(toeplitz(0.5 ** np.arange(columns)))
    if case == 2:
        x = np.hstack([x, x**2, x**3])
    eta = x[:, :6] @ (2 / np.arange(1, 7))
    if response == "Poisson":
        return linear_case(x, rng.poisson(np.exp(eta / 5)), "poisson", intercept=False)
    if response == "probit":
        return linear_case(
            x, (rng.random(rows) < ndtr(eta)).astype(np.int8), "binomial", intercept=False, link="probit"
        )
    return linear_case(x, bernoulli(rng, eta), "binomial", intercept=False)


@cache
def load(case: int, scenario: int, rows: int = ROWS, response: str = "logistic") -> Case:
    return _with_average(simulated(case, rows, response), scenario)


@cache
def load_air(path: Path) -> Case:
    """Each hour beside the 23 before it at the same station, the latest first."""
    order = ["station", "year", "month", "day", "hour"]
    frame = pq.read_table(path, columns=[*order, "PM2.5"]).to_pandas().sort_values(order)
    series = (station["PM2.5"].to_numpy(float) for _, station in frame.groupby("station", observed=True))
    hours = np.vstack([sliding_window_view(each, HOURS + 1)[:, ::-1] for each in series])
    hours = hours[np.isfinite(hours).all(axis=1)]
    return _with_average(linear_case(hours[:, 1:], (hours[:, 0] > POLLUTED).astype(np.int8), "binomial"), 1)


def _distance(estimates: Any, target: ndarray) -> float:
    return float(np.abs(np.array(estimates, float) - target).sum())


def average_once(recipe: Recipe, scenario: int, case: Case, size: int, seed: int) -> Run:
    fit = streamsub.average(case.table, case.formula, **SCENARIOS[scenario], **recipe.at(case, size, seed))
    full = [row["full_estimate"] for row in json.loads(fit.to_json())["coefficients"]]
    return recipe.judge(
        [fit],
        error=_distance(fit.params, case.target[0]),
        full_error=_distance(full, case.target[1]),
        terms=len(fit.best.params) - 1,
    )


def full_model_once(recipe: Recipe, case: Case, size: int, seed: int) -> Run:
    """The `full_error` of `average_once`, at half the cost."""
    fit = streamsub.fit(case.table, case.formula, **recipe.at(case, size, seed))
    return recipe.judge([fit], error=_distance(fit.params, case.target[1]))


def _air_panel(path: Path) -> Panel:
    """Its errors vary so much that thousands of repeats are needed, so the full model has its own."""
    panel = _panel("Beijing air quality", partial(load_air, path), 1, 24)
    full = [
        Arm(FULL.format(arm.name), partial(full_model_once, RECIPES[arm.name]), arm.repeats)
        for arm in panel.arms
        if arm.name != ANCHORED
    ]
    return replace(panel, arms=[*panel.arms, *full])


def _panel(name: str, loader: Callable[[], Case], scenario: int, count: int, **changes: Any) -> Panel:
    """`changes` are to the paper's methods that have a pilot."""
    recipes = {
        arm: x if arm in ("UNIF", ANCHORED) else Recipe({**x.options, **changes})
        for arm, x in RECIPES.items()
    }
    repeats = dict.fromkeys(SIZES, count)
    return Panel(
        name, loader, [Arm(arm, partial(average_once, x, scenario), repeats) for arm, x in recipes.items()]
    )


def studies(data: Path | None) -> list[Study]:
    claims = [
        ("MASS", "MASS, full model"),
        ("MASS", "UNIF"),
        ("MASS", "OSMAC"),
        ("OSMAC, full model", "MASS, full model"),
    ]
    study = partial(
        Study,
        label="Median l1 error",
        median=True,
        curves={"error": "{}", "full_error": FULL},
    )
    scores = {"MASS": (by_loss, 0.2), "OSMAC": (by_gradient, 0), "UNIF": (by_loss, 1)}
    transcribed = [Arm(name, Mass(*how, PILOT), dict.fromkeys(SIZES, 40)) for name, how in scores.items()]
    found = {
        "mass": [
            _panel(f"Case {case}, Scenario {scenario}", partial(load, case, scenario), scenario, count)
            for case in (1, 2)
            for scenario, count in {1: 16, 2: 8}.items()
        ],
        "mass-numpy": [Panel(f"Case {n}, Scenario 1", partial(simulated, n), transcribed) for n in (1, 2)],
        "mass-families": [
            *(
                _panel(f"{response}, Case {case}", partial(load, case, 1, ROWS, response), 1, 8)
                for response in ("probit", "Poisson")
                for case in (1, 2)
            ),
            _panel("imbalanced", partial(load, 1, 1, ROWS, "imbalanced"), 1, 8, pilot="balanced"),
        ],
    }
    simulations = [
        study(name, panels, claims + [(ANCHORED, "MASS") for arm in panels[0].arms if arm.name == ANCHORED])
        for name, panels in found.items()
    ]
    return simulations + [
        study("mass-air", [_air_panel(path)], [*claims, (ANCHORED, "MASS")], curves={"error": "{}"})
        for path in (data.glob("beijing_air.parquet") if data else ())
    ]

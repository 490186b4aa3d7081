"""Yu, Wang and Ai, "A Subsampling Strategy for AIC-based Model Averaging with Generalized Linear Models",
5.1 and 5.3."""

import json
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow.parquet as pq
from numpy import ndarray
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import cholesky, toeplitz

import streamsub
from bench.papers.cases import bernoulli, generator, linear_case
from bench.papers.study import Arm, Case, Panel, Run, Study
from bench.papers.trials import ANCHORED, QUIETLY, Recipe, anchored, coefficients, one_step, two_step

ROWS = 500_000
PILOT = 500
HOURS = 23
POLLUTED = 75
SCENARIOS: dict[int, dict[str, Any]] = {
    1: {"candidates": "nested"},
    2: {"candidates": "forward", "max_terms": 8},
}
RECIPES = {
    "MASS": two_step("mass", PILOT, shrinkage=0.2),
    "OSMAC": two_step("mVc", PILOT),
    "UNIF": one_step("uniform", PILOT),
    ANCHORED: anchored(PILOT, method="mass"),
}


def _with_average(case: Case, scenario: int) -> Case:
    """The target becomes two rows: the full-data average, and the full-data fit of the full model."""
    options = {"family": case.family, "exact": True, "seed": 0, **SCENARIOS[scenario], **QUIETLY}
    averaged = streamsub.average(case.table, case.formula, **options)
    return replace(case, target=np.array([coefficients([averaged]), case.target]))


@cache
def _simulated(case: int, rows: int) -> Case:
    rng, columns = generator("mass", case), 30 if case == 1 else 10
    x = rng.standard_normal((rows, columns)) @ cholesky(toeplitz(0.5 ** np.arange(columns)))
    if case == 2:
        x = np.hstack([x, x**2, x**3])
    return linear_case(x, bernoulli(rng, x[:, :6] @ (2 / np.arange(1, 7))), "binomial")


@cache
def load(case: int, scenario: int, rows: int = ROWS) -> Case:
    return _with_average(_simulated(case, rows), scenario)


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


def _panel(name: str, loader: Callable[[], Case], scenario: int, repeats: Mapping[int, int]) -> Panel:
    few = dict.fromkeys(repeats, 4)
    arms = [
        Arm(arm, partial(average_once, recipe, scenario), few if arm == ANCHORED else repeats)
        for arm, recipe in RECIPES.items()
    ]
    return Panel(name, loader, arms)


def studies(data: Path | None) -> list[Study]:
    study = partial(
        Study,
        orderings=[
            *((name, f"{name}, full model") for name in ("MASS", "OSMAC", "UNIF")),
            ("MASS", "UNIF"),
            ("MASS", "OSMAC"),
            ("OSMAC, full model", "MASS, full model"),
            (ANCHORED, "MASS"),
        ],
        label="Median l1 error",
        median=True,
        curves={"error": "{}", "full_error": "{}, full model"},
    )
    simulated = [
        _panel(f"Case {case}, Scenario {scenario}", partial(load, case, scenario), scenario, repeats)
        for case in (1, 2)
        for scenario, repeats in {1: {1000: 17, 2500: 17}, 2: {1000: 9, 2500: 9}}.items()
    ]
    air = [
        _panel("Beijing air quality", partial(load_air, path), 1, {1000: 22, 2500: 22})
        for path in (data.glob("beijing_air.parquet") if data else ())
    ]
    return [study(name, panels) for name, panels in {"mass": simulated, "mass-air": air}.items() if panels]

"""Mahendran, Thompson and McGree, "A model robust sub-sampling approach for Generalised Linear Models in Big
data settings", 4.1 and 4.2.1."""

from collections.abc import Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow.parquet as pq

import streamsub
from bench.papers.cases import as_table, bernoulli, generator
from bench.papers.study import Arm, Case, Panel, Run, Study
from bench.papers.trials import (
    ANCHORED,
    FAILED,
    QUIETLY,
    Recipe,
    anchored,
    coefficients,
    fit_once,
    one_step,
    squared_error,
    two_step,
)

ROWS = 10_000
PILOT = 100
SKIN_PILOT = 200
MODELS = streamsub.quadratic_formulas("y", ["x1", "x2"])
SKIN_MODELS = streamsub.quadratic_formulas("y", ["x1", "x2", "x3"])
SQUARES = {"No squares": [], "x1 squared": [0], "x2 squared": [1], "Both squared": [0, 1]}
# The paper's Tables 2 and 3, for normal covariates, in the order of MODELS.
TRUTHS = {
    "logistic": ([-1, 0.5, 0.1], [-1, 0.5, 0.5, 0.7], [-1, 0.5, 0.5, 0.3], [-1, 0.5, 0.5, 0.5, 0.5]),
    "poisson": ([1, 0.5, 0.1], [1, -0.3, 0.3, 0.1], [1, 0.3, -0.3, 0.1], [1, 0.3, 0.3, -0.3, 0.1]),
}


def load(family: str, model: int, repeat: int) -> Case:
    rng, truth = generator("model-robust", family, model, repeat), np.array(TRUTHS[family][model])
    x = rng.standard_normal((ROWS, 2)) * np.sqrt(1.5 if family == "logistic" else 1.0)
    eta = truth[0] + np.hstack([x, x[:, list(SQUARES.values())[model]] ** 2]) @ truth[1:]
    y = bernoulli(rng, eta) if family == "logistic" else rng.poisson(np.exp(eta))
    return Case(as_table(x, y), MODELS[model], family, truth)


@cache
def load_skin(path: Path) -> Case:
    frame = pq.read_table(path).to_pandas()
    x = frame[["Red", "Green", "Blue"]].to_numpy(float)
    table = as_table((x - x.mean(axis=0)) / x.std(axis=0), 1 - frame["Skin_presence"].to_numpy(int))
    fits = streamsub.fit_many(table, SKIN_MODELS, family="logistic", exact=True, seed=0, **QUIETLY)
    return Case(table, SKIN_MODELS[-1], "logistic", coefficients(fits))


def _measured(recipe: Recipe, fits: Sequence[Any], expected: int, case: Case) -> Run:
    if len(fits) < expected:
        return {"status": FAILED}
    return recipe.judge(fits, error=squared_error(fits, case.target))


def robust(recipe: Recipe, case: Case, size: int, seed: int) -> Run:
    """The true model, on the sample for all four."""
    fits = streamsub.fit_many(case.table, MODELS, **recipe.at(case, size, seed))
    return _measured(recipe, [fit for fit in fits if fit.formula == case.formula], 1, case)


def wrong(recipe: Recipe, case: Case, size: int, seed: int) -> Run:
    """The true model, on the sample for one of the other three."""
    others = [formula for formula in MODELS if formula != case.formula]
    formulas = [others[seed % len(others)], case.formula]
    fits = streamsub.fit_many(case.table, formulas, [1, 0], **recipe.at(case, size, seed))
    return _measured(recipe, [fit for fit in fits if fit.formula == case.formula], 1, case)


def skin_together(recipe: Recipe, case: Case, size: int, seed: int) -> Run:
    fits = streamsub.fit_many(case.table, SKIN_MODELS, **recipe.at(case, size, seed))
    return _measured(recipe, fits, len(SKIN_MODELS), case)


def skin_apart(recipe: Recipe, case: Case, size: int, seed: int) -> Run:
    fits = [streamsub.fit(case.table, formula, **recipe.at(case, size, seed)) for formula in SKIN_MODELS]
    return _measured(recipe, fits, len(SKIN_MODELS), case)


def simulation(family: str) -> Study:
    optimal = two_step("mV", PILOT, pilot="balanced" if family == "logistic" else "uniform")
    sizes = (200, 600, 1400)
    many = dict.fromkeys(sizes, 30)
    arms = [
        Arm("model-robust", partial(robust, optimal), many),
        Arm("true model", partial(fit_once, optimal), many),
        Arm("wrong model", partial(wrong, optimal), many),
        Arm("uniform", partial(fit_once, one_step("uniform", PILOT)), many),
        Arm(ANCHORED, partial(robust, anchored(PILOT)), dict.fromkeys(sizes, 8)),
    ]
    panels = [Panel(name, partial(load, family, n), arms, fresh=True) for n, name in enumerate(SQUARES)]
    orderings = [("model-robust", name) for name in ("true model", "wrong model", "uniform")]
    return Study(
        f"model-robust-{family}", panels, [*orderings, (ANCHORED, "model-robust")], "MSE from the true values"
    )


def skin(path: Path) -> Study:
    repeats = dict.fromkeys((200, 800, 1800), 12)
    arms = [
        Arm(f"{name} {method}", partial(trial, two_step(method, SKIN_PILOT, pilot="balanced")), repeats)
        for name, trial in {"model-robust": skin_together, "own model": skin_apart}.items()
        for method in ("mV", "mVc")
    ]
    arms += [
        Arm("uniform", partial(skin_together, one_step("uniform", SKIN_PILOT)), repeats),
        Arm(ANCHORED, partial(skin_together, anchored(SKIN_PILOT)), repeats),
    ]
    orderings = [
        (f"model-robust {method}", rival)
        for method in ("mV", "mVc")
        for rival in (f"own model {method}", "uniform")
    ]
    panel = Panel("Skin segmentation", partial(load_skin, path), arms)
    return Study("model-robust-skin", [panel], orderings, "MSE, summed over 8 models")


def studies(data: Path | None) -> list[Study]:
    real = data.glob("skin_segmentation.parquet") if data else ()
    return [*map(simulation, TRUTHS), *map(skin, real)]

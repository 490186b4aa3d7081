"""The options that make a method, and one measured run of it."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy import ndarray

import streamsub
from bench.papers.study import Case, Run

QUIETLY = {"threads": 1, "quiet": True}
COUNTED, FELL_BACK, READ_AGAIN, FAILED = "counted", "fell back", "read again", "failed"
ANCHORED = "anchored"
# The pilot's slices add a little to one read, and anything else adds a whole one.
_ONE_READ = 1.5


@dataclass(frozen=True)
class Recipe:
    options: Mapping[str, Any] = field(default_factory=dict)
    extra_rows: int = 0

    def at(self, case: Case, size: int, seed: int) -> dict[str, Any]:
        options = {
            "family": case.family,
            "size": size + self.extra_rows,
            "seed": seed,
            **case.options,
            **self.options,
        }
        if options.get("strata_by") == "mass":
            options["strata"] = size
        return options | QUIETLY

    def judge(self, fits: Iterable[Any], **measures: float) -> Run:
        """A run that did not use the method as it is defined gets a status that keeps it out of the means."""
        wanted = self.options["estimator"]
        for fit in fits:
            if fit.estimator != wanted:
                return {"status": FELL_BACK, **measures}
            if wanted == ANCHORED and fit.reads > _ONE_READ:
                return {"status": READ_AGAIN, **measures}
        return {"status": COUNTED if np.isfinite(list(measures.values())).all() else FAILED, **measures}


def two_step(method: str, pilot_size: int, **options: Any) -> Recipe:
    """The published method: no shrinkage, no strata and a random pilot that joins the final fit."""
    plain = {"estimator": "weighted", "shrinkage": 0, "strata": 1, "pilot": "uniform", "pool_pilot": True}
    return Recipe(plain | {"method": method, "pilot_size": pilot_size, **options})


def one_step(method: str, pilot_size: int) -> Recipe:
    """A method that needs no pilot draws the pilot's rows too, so that all methods fit as many rows."""
    return Recipe(two_step(method, pilot_size, pool_pilot=False).options, pilot_size)


def anchored(pilot_size: int, **options: Any) -> Recipe:
    """The default estimator with the paper's scores and sizes, and no further read to meet a tolerance."""
    return Recipe(
        {"estimator": ANCHORED, "method": "mV", "pilot_size": pilot_size, "tolerance": math.inf, **options}
    )


def coefficients(fits: Sequence[Any]) -> ndarray:
    return np.concatenate([fit.params.to_numpy().ravel() for fit in fits])


def squared_error(fits: Sequence[Any], target: ndarray) -> float:
    return float(np.sum((coefficients(fits) - target) ** 2))


def fit_once(recipe: Recipe, case: Case, size: int, seed: int) -> Run:
    fit = streamsub.fit(case.table, case.formula, **recipe.at(case, size, seed))
    run = recipe.judge([fit], error=squared_error([fit], case.target))
    return run | {"estimated": float(np.sum(fit.sampling_se.to_numpy() ** 2))}

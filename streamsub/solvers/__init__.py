"""Minimisers: Newton's method, and its proximal form for an objective that has a lasso."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy import ndarray

from streamsub.objective.linear_algebra import Cholesky
from streamsub.objective.loss import Absolute, Objective, split_absolute
from streamsub.objective.subspace import Subspace
from streamsub.solvers import newton
from streamsub.solvers.newton import Solution
from streamsub.solvers.proximal import Descent

# Squared steps in standard errors. With a Hessian that is kept, the error left is a tenth of the last step.
SETTLED, _LOOSE = 1e-14, 1.0
ITERATIONS = 300


def minimise(
    objective: Objective, start: ndarray, space: Subspace, loss_scale: Callable[[float], float], **rules: Any
) -> Solution | None:
    """The arguments are those of `newton.minimise`. With a lasso the space has every column."""
    smooth, absolute = split_absolute(objective.penalties)
    if absolute is None:
        return newton.minimise(objective, start, space, loss_scale, **rules)
    descent, share = Descent(absolute.to_own @ start), _LOOSE if rules.get("loose") else SETTLED
    rest = replace(objective, penalties=smooth)
    reached = descent.run(
        lambda at, bent: rest(at, curvature=bent),
        absolute,
        lambda value: share * loss_scale(value),
        ITERATIONS,
        rules.get("least_value", -np.inf),
    )
    return _solution(objective, absolute, descent.own) if reached else None


def _solution(objective: Objective, absolute: Absolute, own: ndarray) -> Solution | None:
    if (point := objective(coefficients := absolute.to_internal @ own)) is None:
        return None
    return Solution(coefficients, point, Cholesky(point.hessian), np.zeros(len(own), bool), own)

"""Reading on until the gaps between the AICs of a job's models are those of the full data."""

from collections.abc import Sequence

import numpy as np

from streamsub.errors import FitError
from streamsub.estimators.outcome import Outcome
from streamsub.estimators.refinement import refine
from streamsub.estimators.rereads import run_together
from streamsub.estimators.stopping import aic_within
from streamsub.execution.passes import Runner

# The standard deviation of a gap, over the tolerance. At the usual one, 0.5 is four of them.
_GAP_ERROR = 1.25
# An AIC gap is a difference of sums over all rows, so rounding bounds how well it can be known.
_FINEST_TOLERANCE = 1e-3


def allowed_gap_error(tolerance: float) -> float:
    return _GAP_ERROR * max(tolerance, _FINEST_TOLERANCE)


def allowed_aic_error(tolerance: float) -> float:
    """Two errors that are each within half of the bound from a third are within it of each other."""
    return allowed_gap_error(tolerance) / 2


def sharpen_gaps(
    runner: Runner, outcomes: Sequence[Outcome | FitError], tolerance: float
) -> list[Outcome | FitError]:
    """Errors that the models share cancel in their gaps. Where they do not, each AIC is made precise."""
    found = [each.estimate if isinstance(each, Outcome) else None for each in outcomes]
    estimates = {n: each for n, each in enumerate(found) if each is not None and each.control is not None}
    allowed = allowed_aic_error(tolerance)
    if all(each.inputs.variance.of_total(each.aic_remainders) <= allowed**2 for each in estimates.values()):
        return list(outcomes)
    # A fit may have added certainty units, which come last and have no part in the error.
    rows = min(len(each.aic_remainders) for each in estimates.values())
    shared = sum(each.aic_remainders[:rows] for each in estimates.values()) / len(estimates)
    if all(
        each.inputs.variance.of_total(each.aic_remainders - np.resize(shared, len(each.aic_remainders)))
        <= allowed**2
        for each in estimates.values()
    ):
        return list(outcomes)
    fits = {
        n: refine(each.inputs, each.control, each.space, tolerance, aic_within(allowed))
        for n, each in estimates.items()
        if each.control is not None
    }
    sharpened = list(outcomes)
    for number, result in run_together(runner, fits).items():
        before = outcomes[number]
        assert isinstance(before, Outcome)
        sharpened[number] = result if isinstance(result, FitError) else before.after(result)
    return sharpened

"""Step 3, pilot: a first estimate of each model."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy import ndarray

from streamsub.design.model import Model
from streamsub.estimators.inputs import FitInputs
from streamsub.estimators.refinement import majorization_step, solve_anchored
from streamsub.execution.passes import Runner
from streamsub.objective.moments import MomentSums, WantedSums
from streamsub.objective.variance import StratifiedVariance
from streamsub.objective.weighted_design import WeightedDesign
from streamsub.pipeline.decisions import Journal
from streamsub.pipeline.specification import Specification
from streamsub.pipeline.surveying import check_guess
from streamsub.sampling.pilot import slices
from streamsub.sampling.pilot_fit import PilotFit, first_estimate, weak_prior
from streamsub.sampling.rows import Sample
from streamsub.sampling.sizes import Sizes, rows_for_a_good_anchor

_WORTH_STREAMING = 2  # times the pilot's rows, which halves the anchored error
# A row's information: that of a logistic model where the link gives no scale, and its bounds otherwise.
_USUAL_INFORMATION, _INFORMATION_RANGE = 0.2, (1e-5, 1.0)


def fit_pilots(
    specification: Specification,
    runner: Runner,
    journal: Journal,
    models: Sequence[Model],
    pilot: Sample,
    sizes: Sizes,
) -> list[PilotFit]:
    frame = runner.row_filter.frame(pilot.table)
    check_guess(runner, journal, frame)
    suited = [model.suited_to(frame) for model in models]
    designs = [WeightedDesign(model, model.encode(frame, keep=True), pilot.weight) for model in suited]
    penalties = [specification.penalty.on(each.model, each.total_weight.sum()) for each in designs]
    if (estimates := journal.decisions.estimates) is None:
        estimates = list(map(first_estimate, designs, penalties))
        sliced = specification.estimator.corrects_any_sample and not pilot.is_random
        if sliced and specification.sampler.pilot_size is None and not specification.family.quadratic:
            estimates = _improve(specification, runner, designs, estimates, sizes, journal.decisions.seed)
        journal.record(replace(journal.decisions, estimates=estimates))
    return list(map(PilotFit.at, estimates, designs, penalties))


def _improve(
    specification: Specification,
    runner: Runner,
    pilots: Sequence[WeightedDesign],
    estimates: list[ndarray],
    sizes: Sizes,
    seed: int,
) -> list[ndarray]:
    """Where the pilot is too small for one read, stream longer slices and take one anchored step on them."""
    paired, count = list(zip(pilots, estimates, strict=True)), len(pilots[0].weight)
    wanted = max(
        rows_for_a_good_anchor(each.model, sizes.rows, sizes.sample, _information(each, b))
        for each, b in paired
    )
    if wanted < _WORTH_STREAMING * sizes.pilot:
        return estimates
    sums = [MomentSums(each.model, each.anchor(b), WantedSums()) for each, b in paired]
    used = runner.run("pilot", sums, slices(runner.source, wanted, seed)).used
    if used < _WORTH_STREAMING * count:
        return estimates
    improved = []
    for pilot, longer in zip(pilots, sums, strict=True):
        inputs = FitInputs(
            replace(pilot, weight=np.full(count, used / count)),
            StratifiedVariance(np.zeros(count, int)),
            specification.covariance,
            specification.penalty,
            used,
            longer.total,
            priors=(weak_prior(replace(pilot, weight=np.ones(count))),),
        )
        control, space = inputs.control_variate(longer.anchor, longer.total), pilot.subspace()
        solution = solve_anchored(inputs, control, space, loose=True)
        better = majorization_step(inputs, control, space) if solution is None else solution.coefficients
        improved.append(longer.anchor.coefficients if better is None else better)
    return improved


def _information(pilot: WeightedDesign, estimate: ndarray) -> float:
    """A row's mean curvature over the dispersion."""
    family, losses = pilot.model.family, pilot.losses(estimate)
    if not family.link.unitless:
        return _USUAL_INFORMATION
    curvature, loss = (
        np.average(each, weights=pilot.total_weight) for each in (losses.curvature[0], losses.loss)
    )
    dispersion = 2 * loss if family.has_dispersion else 1.0
    return float(np.clip(np.nan_to_num(curvature / dispersion), *_INFORMATION_RANGE))

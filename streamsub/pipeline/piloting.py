"""Step 3, pilot: a first estimate of each model."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy import ndarray

from streamsub.design.model import Model
from streamsub.design.screen import Frame
from streamsub.estimation.objective import Quadratic, ridge_penalty
from streamsub.estimation.problem import Expansion, Problem
from streamsub.estimation.start import Held, describe_pilot, fit_pilot, pilot_prior
from streamsub.estimation.variance import Variance
from streamsub.families.base import Terms
from streamsub.families.gaussian import Gaussian
from streamsub.pipeline.job import Job
from streamsub.sampling.moments import MomentSums, Needs
from streamsub.sampling.pilot import PilotFit, class_shares, random_pilot, sliced_pilot, slices
from streamsub.sampling.rows import Sample
from streamsub.sampling.sizes import Sizes, rows_for_a_good_anchor

_FEWEST_OF_A_CLASS = 10
_FEWEST_USABLE_SHARE = 0.1
_USUAL_TOLERANCE = 0.1


def take_pilot(job: Job, model: Model, size: int) -> Sample | None:
    """Slices where any pilot will do, and otherwise a true random sample. None if no row is usable."""
    settings = job.settings
    if settings.options.pilot == "auto" and (
        settings.estimator == "anchored" or settings.method.name == "iboss"
    ):
        sliced = sliced_pilot(job.runner, size, 0 if settings.method.name == "iboss" else job.seed)
        lack = _lack(job, model, sliced, size)
        if lack is None:
            return sliced
        job.note(f"Reading once more for a random pilot: the first rows of the chunks have {lack}.")
    return take_random_pilot(job, model, size)


def take_random_pilot(job: Job, model: Model, size: int) -> Sample | None:
    balanced = model.family.has_classes and job.settings.options.pilot != "uniform"
    seed = 0 if job.settings.method.name == "iboss" else job.seed
    return random_pilot(job.runner, size, seed, model if balanced else None, job.prefetch)[0]


def _lack(job: Job, model: Model, pilot: Sample | None, size: int) -> str | None:
    if pilot is None or len(pilot) < _FEWEST_USABLE_SHARE * min(size, job.rows):
        return "too few usable rows"
    if model.family.has_classes:
        counts = class_shares(model, job.runner.screen.frame(pilot.table)).sum(axis=1)
        if counts.min() < min(_FEWEST_OF_A_CLASS, size / 50):
            return "too few rows of a class"
    return None


def penalties(job: Job, model: Model, total_weight: float) -> list[Quadratic]:
    ridge = job.settings.options.ridge
    return [ridge_penalty(model, ridge * total_weight)] if ridge else []


def fit_pilots(
    job: Job, models: Sequence[Model], pilot: Sample, frame: Frame, sizes: Sizes
) -> list[PilotFit]:
    suited = [model.suited_to(frame) for model in models]
    held = [Held(model, model.encode(frame, keep=True), pilot.weight) for model in suited]
    ridges = [penalties(job, each.model, each.total_weight.sum()) for each in held]

    def estimate() -> list[ndarray]:
        estimates = [fit_pilot(each, ridge) for each, ridge in zip(held, ridges, strict=True)]
        return _improve(job, held, estimates, sizes) if _may_improve(job, pilot) else estimates

    estimates = job.state.decide("estimates", estimate)
    return [describe_pilot(*each) for each in zip(held, estimates, ridges, strict=True)]


def _may_improve(job: Job, pilot: Sample) -> bool:
    settings = job.settings
    sliced = settings.estimator == "anchored" and not (pilot.stratum >= 0).any()
    return sliced and settings.options.pilot_size is None and not settings.family.quadratic


def _improve(job: Job, pilots: Sequence[Held], estimates: list[ndarray], sizes: Sizes) -> list[ndarray]:
    """Where the pilot is too small for one read, stream longer slices and take one anchored step on them."""
    wanted = max(
        rows_for_a_good_anchor(
            pilot.model,
            sizes.rows,
            sizes.sample,
            _information(pilot, pilot.terms(estimate)),
            _USUAL_TOLERANCE,
        )
        for pilot, estimate in zip(pilots, estimates, strict=True)
    )
    if wanted < 2 * sizes.pilot:
        return estimates
    sums = [
        MomentSums(each.model, each.anchor(b), Needs()) for each, b in zip(pilots, estimates, strict=True)
    ]
    used = job.runner.run("pilot", sums, slices(job.runner.source, wanted, job.seed)).used
    if used < 2 * len(pilots[0].weight):
        return estimates
    improved = []
    for pilot, longer in zip(pilots, sums, strict=True):
        count = len(pilot.weight)
        prior = pilot_prior(replace(pilot, weight=np.ones(count)))
        held = replace(pilot, weight=np.full(count, used / count))
        quadratics = (prior, *penalties(job, pilot.model, longer.total.weight))
        problem = Problem(held, Variance(np.zeros(count, int)), Needs(), used, quadratics)
        expansion, space = Expansion(problem, longer.anchor, longer.total), pilot.space()
        solution = expansion.anchored(space, rough=True)
        better = expansion.cautious(space) if solution is None else solution.coefficients
        improved.append(longer.anchor.coefficients if better is None else better)
    return improved


def _information(pilot: Held, terms: Terms) -> float:
    """A row's mean curvature over the dispersion, where the link gives that a meaning."""
    family = pilot.model.family
    if not family.link.unitless:
        return 0.2
    curvature, loss = (
        np.average(each, weights=pilot.total_weight) for each in (terms.curvature[0], terms.loss)
    )
    return float(np.clip(np.nan_to_num(curvature / (2 * loss if family.has_dispersion else 1.0)), 1e-5, 1.0))


def exact_gram(job: Job, number: int, pilot: PilotFit, curvature: bool) -> ndarray:
    """One read for the Gram matrix that leverage scores need."""

    def read() -> ndarray:
        model, anchor = pilot.model, pilot.anchor
        if not curvature:
            # The Hessian of least squares is X'WX.
            model = replace(model, family=Gaussian("identity"))
            anchor = replace(anchor, coefficients=np.zeros(model.width), cap=np.inf)
        sums = MomentSums(model, anchor, Needs(information=not model.family.canonical))
        job.runner.run("leverage", [sums])
        return sums.total.grams[-1]

    return job.state.decide(f"gram {number}", read)

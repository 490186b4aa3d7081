"""Options become objects here, once. Each refuses what it cannot be combined with, before any read."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Self, TypeVar

from streamsub.covariance import COVARIANCES, Clustered, Covariance
from streamsub.errors import UsageError
from streamsub.estimators import ESTIMATORS, Anchored, Estimator, Unweighted
from streamsub.estimators.stopping import EXACT_TOLERANCE
from streamsub.families import make_family
from streamsub.families.base import Family
from streamsub.options import Options
from streamsub.penalties import PENALTIES, Penalty
from streamsub.penalties.base import Penalties
from streamsub.sampling.methods import MV, REMAINDER, find_method
from streamsub.sampling.pilot import PilotDesign
from streamsub.sampling.sampler import Method, Sampler
from streamsub.sampling.strata import STRATIFIERS

_T = TypeVar("_T")
_FIRST_SHAPE = 1.0  # for the scan. The coefficients are consistent at any.
# A Hessian in float32 moves a fit by under 0.01 standard errors, a fifth of this tolerance.
_SINGLE_PRECISION_TOLERANCE = 0.05


@dataclass(frozen=True)
class Specification:
    options: Options
    family: Family
    penalty: Penalties
    covariance: Covariance
    sampler: Sampler
    estimator: Estimator

    @classmethod
    def of(
        cls,
        options: Options,
        methods: Sequence[Method] = (MV,),
        usual: type[Estimator] = Anchored,
        penalties: tuple[Penalty, ...] = (),
    ) -> Self:
        """The papers' estimators take the first of the methods that suits the family, by default.
        `penalties` take the place of the options'."""
        alpha = _FIRST_SHAPE if isinstance(options.alpha, str) else options.alpha
        family = make_family(options.family, options.link, alpha=alpha, power=options.power)
        covariance = _covariance(family, options)
        penalty = Penalties(penalties or tuple(filter(None, (each.of(options) for each in PENALTIES))))
        kind = usual if options.estimator is None else _named("estimator", options.estimator, ESTIMATORS)
        methods = (REMAINDER,) if kind.corrects_any_sample else methods
        method = find_method(options.method or next(m.name for m in methods if m.suits(family)), family)
        if method.sampler.moves_anchor and not kind.corrects_any_sample:
            raise UsageError(
                f"The {method.name} method serves the anchored estimator alone. Choose that, or a method "
                "such as mV, mVc or uniform."
            )
        if not method.sampler.random:
            if options.exact or (options.estimator is not None and kind is Anchored):
                raise UsageError(
                    f"{method.name} picks rows without chance, so it has the unweighted estimator only. For "
                    "the anchored estimator or exact, choose a random method such as mV, mVc or uniform."
                )
            kind = Unweighted
        tolerance = min(options.tolerance, EXACT_TOLERANCE) if options.exact else options.tolerance
        precise = tolerance < _SINGLE_PRECISION_TOLERANCE or covariance.sandwich
        estimator = kind(_sampler(options, family, method, kind, precise), tolerance)
        estimator.check(family, options)
        _check_together(options, family, penalty, covariance, kind)
        return cls(options, family, penalty, covariance, estimator.sampler, estimator)

    def check_absorbed(self, alone: bool) -> None:
        if not alone or self.penalty.members:
            raise UsageError(
                "Absorbed effects are for the fit of one model, without a penalty. Otherwise write a factor "
                "as a term, as in '+ C(week)'."
            )


def _check_together(
    options: Options, family: Family, penalty: Penalties, covariance: Covariance, kind: type[Estimator]
) -> None:
    refusals = {
        "standardize changes what a penalty acts on. Add lasso or ridge, or write scale(x) in the formula.": (
            options.standardize and not penalty.members
        ),
        "A lasso fit has no standard errors, clustered or not. Leave cluster out.": (
            penalty.selects and covariance.clusters
        ),
        "To estimate alpha, use the anchored estimator, and a covariance other than quasi.": (
            options.estimates_shape and (covariance.estimates_dispersion or not kind.corrects_any_sample)
        ),
        "A Tweedie log-likelihood needs a power above 1 and up to 2, or of 3.": (
            options.likelihood
            and family.parameter is not None
            and family.has_dispersion
            and not family.has_density
        ),
    }
    for text in (text for text, holds in refusals.items() if holds):
        raise UsageError(text)


def _covariance(family: Family, options: Options) -> Covariance:
    kind = _named("cov", options.cov, COVARIANCES)
    if options.cluster is None:
        return kind.of(family, options)
    if not (kind.sandwich or options.cov == Options.cov):
        raise UsageError(f"cluster gives a covariance of its own, so leave cov={options.cov!r} out.")
    return Clustered.of(family, options)


def _sampler(
    options: Options, family: Family, method: Method, kind: type[Estimator], precise: bool
) -> Sampler:
    if options.pilot == "balanced" and not family.has_classes:
        raise UsageError(
            f"A balanced pilot needs classes, which the {family.name} family lacks. Choose auto or uniform."
        )
    shrinkage = kind.usual_shrinkage if options.shrinkage is None else options.shrinkage
    strata = 1 if method.sampler.moves_anchor else kind.usual_strata
    return method.sampler(
        method=method,
        pilot=PilotDesign(
            sliced=options.pilot == "auto" and (kind.corrects_any_sample or not method.sampler.random),
            balanced=family.has_classes and options.pilot != "uniform",
        ),
        size=options.size,
        pilot_size=options.pilot_size,
        strata=options.strata or min(strata, options.size or strata),
        stratify=STRATIFIERS[options.strata_by],
        shrinkage=shrinkage,
        pools_pilot=kind.can_pool_pilot and options.pool_pilot,
        priority=partial(kind.priority, shrinkage),
        single_precision_scores=kind.corrects_any_sample,
        single_precision_hessian=kind.corrects_any_sample and not precise,
    )


def _named(option: str, name: str, table: Mapping[str, _T]) -> _T:
    if name not in table:
        raise UsageError(f"{option} cannot be {name!r}. The choices are {', '.join(table)}.")
    return table[name]

"""Options taken together: their defaults, and the combinations that are refused before any read."""

from collections.abc import Callable
from dataclasses import dataclass

from streamsub.errors import UsageError
from streamsub.families import make_family
from streamsub.families.base import Family
from streamsub.options import Options
from streamsub.sampling.moments import Needs
from streamsub.sampling.scores import METHODS
from streamsub.sampling.scores.base import Method

EXACT_TOLERANCE = 1e-6
_USUAL_STRATA = 10
_USUAL_SHRINKAGE = 0.2


@dataclass(frozen=True)
class Settings:
    options: Options
    family: Family
    method: Method
    estimator: str
    strata: int
    shrinkage: float
    tolerance: float
    cov: str

    @property
    def needs(self) -> Needs:
        robust = self.cov == "robust"
        return Needs(
            pearson=self.family.has_dispersion or self.cov == "quasi",
            information=not robust and not self.family.canonical,
            meat=robust,
            frequency=self.options.weights is not None and self.options.weight_type == "frequency",
        )

    @property
    def sizes_are_automatic(self) -> bool:
        return self.options.size is None and self.options.pilot_size is None

    @property
    def pools_pilot(self) -> bool:
        return self.estimator == "weighted" and self.options.pool_pilot


def settle(options: Options, command: str) -> Settings:
    """`command` is fit, fit_many, average or sample."""
    family = make_family(options.family, options.link, alpha=options.alpha, power=options.power)
    method = _method(
        options.method or ("mass" if command == "average" and family.name != "svm" else "mV"), family
    )
    estimator = options.estimator or ("weighted" if command == "sample" else "anchored")
    if method.name == "iboss" and options.estimator != "anchored":
        estimator = "unweighted"
    plain = estimator == "unweighted"
    strata = options.strata or (1 if plain else min(_USUAL_STRATA, options.size or _USUAL_STRATA))
    shrinkage = options.shrinkage if options.shrinkage is not None else 0.0 if plain else _USUAL_SHRINKAGE
    cov = "robust" if not family.has_likelihood and options.cov == "model" else options.cov
    tolerance = min(options.tolerance, EXACT_TOLERANCE) if options.exact else options.tolerance
    settings = Settings(options, family, method, estimator, strata, shrinkage, tolerance, cov)
    for applies, message in _REFUSALS:
        if applies(settings, command):
            raise UsageError(message.format(family=family.name, method=method.name, command=command))
    return settings


def _method(name: str, family: Family) -> Method:
    choices = ", ".join(method.name for method in METHODS if method.suits(family.name))
    for method in METHODS:
        if name.lower().replace("_", "-") in (known.lower() for known in (method.name, *method.aliases)):
            if method.suits(family.name):
                return method
            raise UsageError(
                f"The {method.name} method does not suit the {family.name} family. Choose from {choices}."
            )
    raise UsageError(f"There is no method {name!r}. For the {family.name} family, choose from {choices}.")


_REFUSALS: tuple[tuple[Callable[[Settings, str], object], str], ...] = (
    (
        lambda s, _: s.method.name == "iboss" and (s.estimator == "anchored" or s.options.exact),
        "iboss picks rows without chance, so it has the unweighted estimator only. For the anchored "
        "estimator or exact, choose a random method such as mV, mVc or uniform.",
    ),
    (
        lambda s, _: s.options.exact and s.estimator != "anchored",
        "exact needs the anchored estimator: the others fit the sample alone. Leave one of the two out.",
    ),
    (
        lambda s, _: s.estimator == "unweighted" and s.method.name not in ("iboss", "lcc"),
        "The unweighted estimator is biased with {method}. It belongs to iboss and lcc; otherwise choose "
        "anchored or weighted.",
    ),
    (
        lambda s, _: s.estimator == "unweighted" and s.family.link_name != s.family.links[0],
        "Unweighted {method} is defined for the usual link only. Choose mV, mVc or uniform for this link.",
    ),
    (
        lambda s, _: s.estimator == "unweighted" and (s.strata > 1 or s.options.weights is not None),
        "Unweighted {method} takes neither strata nor case weights. Leave them out, or choose mV, mVc or "
        "uniform.",
    ),
    (
        lambda s, _: s.estimator == "unweighted" and s.shrinkage and s.method.name == "lcc",
        "Unweighted lcc takes no shrinkage. Leave it out, or choose the weighted or anchored estimator.",
    ),
    (
        lambda s, command: s.estimator == "unweighted" and command in ("fit_many", "average"),
        "Unweighted {method} serves one model. For several, choose mV, mVc, mass or uniform.",
    ),
    (
        lambda s, command: s.estimator == "unweighted" and command == "sample" and s.method.name == "lcc",
        "A sample carries weights, so it cannot be for the unweighted estimator. Leave the estimator out.",
    ),
    (
        lambda s, command: command == "average" and not s.family.has_likelihood,
        "The {family} family has no likelihood and so no AIC. Use binomial to average classifiers.",
    ),
    (
        lambda s, _: s.cov == "quasi" and s.family.needs_classes,
        "The {family} family has no dispersion, so cov cannot be quasi. Choose model or robust.",
    ),
    (
        lambda s, _: s.options.pilot == "balanced" and not s.family.has_classes,
        "A balanced pilot needs classes, which the {family} family lacks. Choose auto or uniform.",
    ),
    (
        lambda s, _: s.options.size is not None and s.strata > s.options.size,
        "There are more strata than draws. Every stratum needs one: lower strata or raise size.",
    ),
)

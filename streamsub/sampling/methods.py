"""The ways to choose rows."""

from streamsub.errors import UsageError
from streamsub.families.base import Family
from streamsub.families.binomial import Binomial
from streamsub.families.gaussian import Gaussian
from streamsub.sampling.iboss import IbossSampler
from streamsub.sampling.sampler import Method
from streamsub.sampling.scores import leverage, optimal
from streamsub.sampling.scores.case_control import CaseControl, shifted_odds
from streamsub.sampling.scores.likelihood import Likelihood
from streamsub.sampling.stratified import StratifiedSampler
from streamsub.sampling.waves import WaveSampler

METHODS = [
    REMAINDER := Method("remainder", WaveSampler),
    MV := Method("mV", StratifiedSampler, optimal.a_optimal, ("optA", "mMSE"), by_residual=True),
    Method("mVc", StratifiedSampler, optimal.l_optimal, ("optL",), by_residual=True),
    Method("uniform", StratifiedSampler),
    Method("leverage", StratifiedSampler, leverage.plain),
    Method("leverage-adjusted", StratifiedSampler, leverage.adjusted, suits=lambda f: not f.needs_classes),
    Method(
        "lcc",
        StratifiedSampler,
        lambda _: CaseControl(),
        suits=lambda family: isinstance(family, Binomial),
        unweighted=shifted_odds,
    ),
    MASS := Method("mass", StratifiedSampler, lambda _: Likelihood(), suits=lambda f: f.has_likelihood),
    Method(
        "iboss",
        IbossSampler,
        suits=lambda family: isinstance(family, Gaussian | Binomial),
        unweighted=lambda rows, _: rows,
    ),
]


def find_method(name: str, family: Family) -> Method:
    choices = ", ".join(method.name for method in METHODS if method.suits(family))
    for method in METHODS:
        if name.lower().replace("_", "-") in (known.lower() for known in (method.name, *method.aliases)):
            if method.suits(family):
                return method
            raise UsageError(
                f"The {method.name} method does not suit the {family.name} family. Choose from {choices}."
            )
    raise UsageError(f"There is no method {name!r}. For the {family.name} family, choose from {choices}.")

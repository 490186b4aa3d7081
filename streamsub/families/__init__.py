"""The loss, link and valid responses of each model."""

from streamsub.errors import UsageError
from streamsub.families.base import Family
from streamsub.families.binomial import Binomial
from streamsub.families.gaussian import Gaussian
from streamsub.families.negative_binomial import NegativeBinomial
from streamsub.families.poisson import Poisson
from streamsub.families.quasi import QuasiBinomial, QuasiPoisson
from streamsub.families.softmax import Softmax
from streamsub.families.svm import SquaredHinge
from streamsub.families.tweedie import Gamma, InverseGaussian, Tweedie
from streamsub.options import hints

FAMILIES: dict[str, type[Family]] = {
    "gaussian": Gaussian,
    "normal": Gaussian,
    "binomial": Binomial,
    "logistic": Binomial,
    "poisson": Poisson,
    "quasibinomial": QuasiBinomial,
    "quasipoisson": QuasiPoisson,
    "gamma": Gamma,
    "inverse-gaussian": InverseGaussian,
    "negative-binomial": NegativeBinomial,
    "tweedie": Tweedie,
    "softmax": Softmax,
    "svm": SquaredHinge,
}


def make_family(name: str | None, link: str | None = None, **shape: float | None) -> Family:
    """The family that the options name. `shape` holds the options alpha and power."""
    choices = ", ".join(FAMILIES)
    if name is None:
        raise UsageError(f"A family is required (--family). The choices are {choices}.")
    kind = FAMILIES.get(name.lower().replace("_", "-"))
    if kind is None:
        raise UsageError(f"There is no family {name!r}. {hints.unknown_family(name, FAMILIES)}")
    links = {each.name: each for each in kind.links}
    link = kind.links[0].name if link is None else link.lower().replace("_", "-")
    if link not in links:
        raise UsageError(f"The {kind.name} family has no link {link!r}. Choose from {', '.join(links)}.")
    given = {option: value for option, value in shape.items() if value is not None}
    for option in given.keys() - {kind.parameter}:
        owner = next(other.name for other in FAMILIES.values() if other.parameter == option)
        advice = hints.STRAY_PARAMETERS.get(option, "Leave it out.")
        raise UsageError(f"{option} belongs to the {owner} family, not to {kind.name}. {advice}")
    return kind(links[link], **given)

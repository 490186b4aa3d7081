"""R's names for a family whose usual covariance has a Pearson dispersion."""

from dataclasses import dataclass

from streamsub.families.binomial import Binomial
from streamsub.families.poisson import Poisson


@dataclass(frozen=True)
class QuasiPoisson(Poisson):
    quasi = True


@dataclass(frozen=True)
class QuasiBinomial(Binomial):
    quasi = True

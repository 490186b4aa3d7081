"""Penalties on the coefficients, a file for each."""

from streamsub.penalties.base import Penalty
from streamsub.penalties.lasso import Lasso
from streamsub.penalties.ridge import Ridge

# Each is asked whether the options call for it. Those that they do are added together.
PENALTIES: list[type[Penalty]] = [Ridge, Lasso]

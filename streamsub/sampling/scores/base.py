"""What a score is."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from numpy import ndarray

from streamsub.design.matrix import Forms
from streamsub.design.model import Model, Rows
from streamsub.objective.contributions import Contributions
from streamsub.sampling.pilot_fit import PilotFit


class Score(Protocol):
    """A picklable dataclass that gives each row a number, to which its probability is proportional."""

    @property
    def forms(self) -> Forms:
        """The quadratic forms in a row that it needs."""

    def __call__(self, model: Model, rows: Rows, shares: Contributions, forms: ndarray) -> ndarray:
        """Without the case weights. `forms` has the values of those forms."""


class ScoreInputs(NamedTuple):
    """What a score may be built from."""

    pilot: PilotFit
    # Reads the data once for the sum of w(row) x x' in internal columns. w is the expected curvature at
    # the pilot's estimate if the argument is true, and the case weight if not.
    exact_gram: Callable[[bool], ndarray]
    single_precision: bool  # will do

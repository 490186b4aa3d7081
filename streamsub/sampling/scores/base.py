"""What a score is."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from numpy import ndarray

from streamsub.design.matrix import Forms
from streamsub.design.model import Model, Rows
from streamsub.sampling.moments import RowTerms
from streamsub.sampling.pilot import PilotFit


class Score(Protocol):
    """A picklable dataclass that gives each row a number, to which its probability is proportional."""

    @property
    def forms(self) -> Forms:
        """The quadratic forms in a row that it needs."""

    def __call__(self, model: Model, rows: Rows, terms: RowTerms, forms: ndarray) -> ndarray:
        """Without the case weights. `forms` has the values of those forms."""


class Ingredients(NamedTuple):
    """What a score may be built from."""

    pilot: PilotFit
    # Reads the data once for the sum of w(row) x x' in internal columns. w is the expected curvature at
    # the pilot's estimate if the argument is true, and the case weight if not.
    exact_gram: Callable[[bool], ndarray]
    rough: bool  # single precision will do


@dataclass(frozen=True)
class Method:
    name: str
    build: Callable[[Ingredients], Score] | None  # None where rows are not scored
    aliases: tuple[str, ...] = ()
    families: tuple[str, ...] | None = None  # None for all
    not_for: tuple[str, ...] = ()

    def suits(self, family: str) -> bool:
        return family not in self.not_for and (self.families is None or family in self.families)

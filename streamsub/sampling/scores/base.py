"""What a score is."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from numpy import ndarray

from streamsub.design.model import Model, Rows
from streamsub.sampling.moments import RowTerms
from streamsub.sampling.pilot import PilotFit


class Score(Protocol):
    """A picklable dataclass that gives each row a number, to which its probability is proportional."""

    def __call__(self, model: Model, rows: Rows, terms: RowTerms) -> ndarray: ...


# Reads the data once for the sum of w(row) x x' in internal columns. w is the expected curvature at the
# pilot's estimate if the argument is true, and the case weight if not.
ExactGram = Callable[[bool], ndarray]


@dataclass(frozen=True)
class Method:
    name: str
    build: Callable[[PilotFit, ExactGram], Score] | None  # None where rows are not scored
    aliases: tuple[str, ...] = ()
    families: tuple[str, ...] | None = None  # None for all
    not_for: tuple[str, ...] = ()

    def suits(self, family: str) -> bool:
        return family not in self.not_for and (self.families is None or family in self.families)

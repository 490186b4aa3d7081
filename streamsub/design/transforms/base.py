"""What a transform is."""

import abc
import enum
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy import ndarray

from streamsub.design.values import Coded, Level
from streamsub.errors import listing

Learnt = dict[str, Any]  # JSON, as the model file has it


class Action(enum.Enum):
    REFUSE = enum.auto()
    DROP = enum.auto()  # as a row with a missing value is
    KEEP = enum.auto()


class Domain(NamedTuple):
    """What a transform is defined on, and what becomes of rows outside it. Those not refused are counted."""

    extent: str  # such as "the range [0, 1]"
    action: Action
    effect: str = "count as missing"
    advice: str = ""


def is_number(value: Any) -> bool:
    return isinstance(value, int | float) and abs(value) < sys.float_info.max


def is_count(value: Any, least: int, most: int) -> bool:
    return type(value) is int and least <= value <= most


def empty_levels(possible: Sequence[Level], found: Sequence[Level]) -> list[str]:
    empty = [repr(each) for each in possible if each not in found]
    return [f"has no rows in {listing(empty)}, and so no coefficient there"] if empty else []


def in_order(levels: Sequence[Level], order: Sequence[Level]) -> list[Level]:
    """Any that the order lacks come last."""
    rank = {level: number for number, level in enumerate(order)}
    return sorted(levels, key=lambda level: rank.get(level, len(rank)))


@dataclass(frozen=True)
class Transform(abc.ABC):
    """A subclass's fields are the call's arguments after the first. Its `__post_init__` raises ValueError
    for arguments that it cannot use, and for a state that it cannot have learnt.

    Until it is `ready`, a pass over the rows used gives `summarise` each batch's values, `merge` joins the
    summaries in the order of the rows, and `learn` makes the next state of them.
    """

    state: Learnt | None = field(default=None, kw_only=True)

    takes_levels: ClassVar[bool] = False  # so its values come as Coded, and not as floats
    categorical: ClassVar[bool] = False  # so it gives Coded
    gives_integers: ClassVar[bool] = False  # if it is not categorical

    @property
    def ready(self) -> bool:
        return self.state is not None

    @property
    def needs_only_range(self) -> bool:
        """Whether the next pass would learn the same from the lowest and the highest value alone. Its summary
        then starts with those two."""
        return False

    @property
    def may_drop(self) -> bool:
        """Whether `outside` can leave rows out."""
        return False

    def warnings(self, levels: Sequence[Level]) -> Sequence[str]:
        """On a fit in which it gave these levels. Each follows its name."""
        return ()

    def summarise(self, values: Any) -> Any:
        """Lists, numbers and arrays, of a size that does not grow with the rows. No value is missing."""
        raise NotImplementedError

    def summarise_counted(self, values: Any, counts: ndarray) -> Any:
        """The same for a dictionary's entries, each of which stands for so many rows."""
        if isinstance(values, Coded):
            return self.summarise(Coded(np.repeat(values.codes, counts), values.labels))
        return self.summarise(np.repeat(values, counts))

    def merge(self, earlier: Any, later: Any) -> Any:
        raise NotImplementedError

    def learn(self, summary: Any) -> Learnt:
        """Raises ValueError with the reason if the rows do not allow the transform."""
        raise NotImplementedError

    @property
    def suffixes(self) -> Sequence[str]:
        """What the name of each column adds to the call, such as "[1]"."""
        return ("",)

    @property
    def possible(self) -> Sequence[Level] | None:
        """Every level that it can give, if that is known."""
        return None

    def outside(self, values: Any) -> Iterator[tuple[ndarray, Domain]]:
        """The rows beyond each of its limits. Before it is ready, those are the ones that were written."""
        return iter(())

    def order(self, levels: Sequence[Level]) -> Sequence[Level]:
        """A category's sorted levels as its columns have them, the reference first."""
        return levels

    @abc.abstractmethod
    def __call__(self, values: Any) -> Sequence[ndarray] | Coded:
        """A column for each suffix, or a category. The values are a whole batch's, so any may be missing or
        out of range. NaN, or the code -1, is an error in a row that is used and not outside."""

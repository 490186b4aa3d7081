"""What a transform is."""

import abc
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

from numpy import ndarray

from streamsub.design.values import Coded, Level

Learnt = dict[str, Any]  # JSON, as the model file has it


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

    @property
    def ready(self) -> bool:
        return self.state is not None

    def summarise(self, values: Any) -> Any:
        """Lists, numbers and arrays, of a size that does not grow with the rows. No value is missing."""
        raise NotImplementedError

    def merge(self, earlier: Any, later: Any) -> Any:
        raise NotImplementedError

    def learn(self, summary: Any) -> Learnt:
        """Raises ValueError with the reason if the rows do not allow the transform."""
        raise NotImplementedError

    @property
    def suffixes(self) -> Sequence[str]:
        """What the name of each column adds to the call, such as "[1]"."""
        return ("",)

    def order(self, levels: Sequence[Level]) -> Sequence[Level]:
        """A category's sorted levels as its columns have them, the reference first."""
        return levels

    @abc.abstractmethod
    def __call__(self, values: Any) -> Sequence[ndarray] | Coded:
        """A column for each suffix, or a category. The values are a whole batch's, so any may be missing or
        out of range. NaN, or the code -1, is an error in a row that is used."""

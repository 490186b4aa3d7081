"""What a study is made of: a figure of panels, each a data set on which several methods are repeated."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pyarrow as pa
from numpy import ndarray

Run = dict[str, Any]  # a `status`, and the measures of one fit


@dataclass(frozen=True, eq=False)
class Case:
    table: pa.Table
    formula: str
    family: str
    target: ndarray  # the coefficients that errors are measured from
    options: Mapping[str, Any] = field(default_factory=dict)  # of the model, such as its link


@dataclass(frozen=True)
class Arm:
    name: str
    trial: Callable[[Case, int, int], Run]  # of a size and a seed
    repeats: Mapping[int, int]  # by size


@dataclass(frozen=True)
class Panel:
    name: str
    load: Callable[..., Case]
    arms: Sequence[Arm]
    fresh: bool = False  # each repeat has data of its own, and `load` takes the repeat's number


class Key(NamedTuple):
    """The runs of one method at one size."""

    panel: str
    arm: str
    size: int


Runs = Mapping[Key, Sequence[Run]]


@dataclass(frozen=True)
class Study:
    name: str
    panels: Sequence[Panel]
    orderings: Sequence[tuple[str, str]] = ()  # pairs of curves, the one that should be lower first
    label: str = "MSE"
    median: bool = False
    curves: Mapping[str, str] = field(default_factory=lambda: {"error": "{}"})  # a measure's curve names
    drawn: Sequence[str] = ()  # the measures to plot, if not all
    own_table: Callable[[Runs], str] | None = None  # such as the paper's table beside ours

    def curve(self, panel: Panel, name: str) -> tuple[Arm, str]:
        """Its method and its measure."""
        pairs = ((arm, measure) for arm in panel.arms for measure in self.curves)
        return next(pair for pair in pairs if self.curves[pair[1]].format(pair[0].name) == name)

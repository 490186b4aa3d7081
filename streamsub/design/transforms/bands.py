"""`cut` and `qcut`, with pandas' arguments and labels."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, field
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy import ndarray

from streamsub import limits
from streamsub.design.transforms.base import (
    Action,
    Domain,
    Learnt,
    empty_levels,
    in_order,
    is_count,
    is_number,
)
from streamsub.design.transforms.quantiles import FromQuantiles
from streamsub.design.values import Coded, Level

_MOST_PRECISION = 17  # digits of a double
_MOST_QUANTILES = 1000  # each may need a histogram of its own


@dataclass(frozen=True)
class _Bands(FromQuantiles):
    _: KW_ONLY
    right: bool = True
    labels: Any = None  # a name for each band, or False for their numbers
    precision: int = 3
    include_lowest: bool = False
    duplicates: str = "raise"

    gives_integers = True

    def __post_init__(self) -> None:
        if not all(isinstance(each, bool) for each in (self.right, self.include_lowest)):
            raise ValueError("right and include_lowest must be True or False")
        if not is_count(self.precision, 0, _MOST_PRECISION) or self.duplicates not in ("raise", "drop"):
            raise ValueError(
                f"precision must be from 0 to {_MOST_PRECISION}, and duplicates 'raise' or 'drop'"
            )
        if isinstance(self.labels, tuple):
            if not (all(isinstance(each, str) for each in self.labels) or all(map(is_number, self.labels))):
                raise ValueError("the labels must be all text or all numbers")
        elif self.labels is not None and self.labels is not False:
            raise ValueError("labels must be a list, or False for the bands' numbers")
        if self.ready and len(self._names) != len(self._edges) - 1:
            raise ValueError(f"there are {len(self._edges) - 1} band(s) and {len(self._names)} label(s)")

    @property
    def _given_edges(self) -> Sequence[float] | None:
        return None

    @property
    def ready(self) -> bool:
        return self._given_edges is not None or super().ready

    @property
    def categorical(self) -> bool:  # type: ignore[override]
        return self.labels is not False

    @property
    def may_drop(self) -> bool:
        edges = self._given_edges
        return edges is not None and (edges[0], edges[-1]) != (-math.inf, math.inf)

    @cached_property
    def _edges(self) -> list[float]:
        edges = list(self._given_edges or (self.state or {})["edges"])
        if not all(is_number(each) or each in (math.inf, -math.inf) for each in edges):
            raise ValueError("the edges must be numbers")
        if any(first > second for first, second in itertools.pairwise(edges)):
            raise ValueError("the edges must increase")
        distinct = list(dict.fromkeys(edges))
        if len(distinct) < len(edges) and (self.duplicates == "raise" or len(distinct) < 2):
            tie = next(first for first, second in itertools.pairwise(edges) if first == second)
            advice = ". Add duplicates='drop', or ask for fewer bands" if len(distinct) > 1 else ""
            raise ValueError(f"the edge {tie:g} repeats{advice}")
        if not 2 <= len(distinct) <= limits.LEVELS + 1:
            raise ValueError(f"it needs 2 to {limits.LEVELS + 1:,} edges")
        return distinct

    @cached_property
    def _names(self) -> list[Level]:
        if isinstance(self.labels, tuple):
            return list(self.labels)
        empty = pd.cut(
            np.zeros(0), self._edges, self.right, precision=self.precision, include_lowest=self.include_lowest
        )
        return list(map(str, empty.categories))

    @cached_property
    def possible(self) -> Sequence[Level]:
        return list(dict.fromkeys(self._names)) if self.categorical else range(len(self._names))

    def warnings(self, levels: Sequence[Level]) -> Sequence[str]:
        return empty_levels(self.possible, levels) if self.categorical else ()

    def order(self, levels: Sequence[Level]) -> Sequence[Level]:
        return in_order(levels, self.possible) if self.ready else levels

    def _beyond(self, values: ndarray) -> ndarray:
        first, last = self._edges[0], self._edges[-1]
        below = values <= first if self.right and not self.include_lowest else values < first
        return below | (values > last if self.right else values >= last)

    def outside(self, values: ndarray) -> Iterator[tuple[ndarray, Domain]]:
        """Edges that were learnt held every row, so later rows beyond them belong with the nearest."""
        if not self.ready:
            return
        opening = "(" if self.right and not self.include_lowest else "["
        extent = f"the edges {opening}{self._edges[0]:g}, {self._edges[-1]:g}{']' if self.right else ')'}"
        if self._given_edges is None:
            yield self._beyond(values), Domain(extent, Action.KEEP, "count in the nearest band")
        else:
            advice = "Widen the edges, to -inf or inf if need be" + ", or add include_lowest=True" * (
                opening == "("
            )
            yield self._beyond(values), Domain(extent, Action.DROP, advice=advice)

    def __call__(self, values: ndarray) -> Sequence[ndarray] | Coded:
        band = np.searchsorted(np.array(self._edges[1:-1], float), values, "left" if self.right else "right")
        absent = np.isnan(values) | (self._given_edges is not None and self._beyond(values))
        if not self.categorical:
            return [np.where(absent, np.nan, band)]
        levels = {name: code for code, name in enumerate(self.possible)}
        codes = np.array([levels[name] for name in self._names], np.int32)
        return Coded(np.where(absent, np.int32(-1), codes[band]), list(levels))


@dataclass(frozen=True)
class Cut(_Bands):
    bins: Any  # the edges, or the number of bands of equal width
    ordered: bool = field(default=True, kw_only=True)  # pandas needs False for labels that repeat

    def __post_init__(self) -> None:
        if not (self._given_edges or is_count(self.bins, 1, limits.LEVELS)):
            raise ValueError(f"it needs a list of edges, or a number of bands up to {limits.LEVELS:,}")
        super().__post_init__()

    @property
    def _given_edges(self) -> Sequence[float] | None:
        return self.bins if isinstance(self.bins, tuple) else None

    @property
    def probabilities(self) -> Sequence[Fraction]:
        return ()

    def from_quantiles(self, lowest: float, highest: float, quantiles: list[float]) -> Learnt:
        return {"edges": pd.cut(np.array([lowest, highest]), self.bins, self.right, retbins=True)[1].tolist()}


@dataclass(frozen=True)
class QCut(_Bands):
    q: Any  # the number of bands with equal rows, or their edges' probabilities
    right: bool = field(default=True, init=False)
    include_lowest: bool = field(default=True, init=False)

    def __post_init__(self) -> None:
        listed = isinstance(self.q, tuple) and 2 <= len(self.q) <= _MOST_QUANTILES + 1
        listed = listed and all(map(is_number, self.q)) and list(self.q) == sorted(set(self.q))
        listed = listed and (self.q[0], self.q[-1]) == (0, 1)
        if not (listed or is_count(self.q, 1, _MOST_QUANTILES)):
            raise ValueError(
                f"it needs a number of bands up to {_MOST_QUANTILES:,}, or probabilities that rise from 0 to "
                "1"
            )
        super().__post_init__()

    @property
    def probabilities(self) -> Sequence[Fraction]:
        if isinstance(self.q, tuple):
            return [Fraction(str(each)) for each in self.q[1:-1]]
        return [Fraction(step, self.q) for step in range(1, self.q)]

    def from_quantiles(self, lowest: float, highest: float, quantiles: list[float]) -> Learnt:
        return {"edges": [lowest, *quantiles, highest]}

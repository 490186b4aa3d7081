"""`bs`, `cr` and `cc`, with formulaic's arguments and columns.

formulaic gives each basis at a few points between every two knots. The polynomials through those points then
serve every row, many times faster.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from formulaic.transforms import TRANSFORMS as FORMULAIC
from numpy import ndarray

from streamsub.design.transforms.base import Action, Domain, Learnt, Transform, is_count, is_number
from streamsub.design.transforms.distinct import MOST_DISTINCT, distinct_values, merge_distinct
from streamsub.design.transforms.quantiles import FromQuantiles
from streamsub.design.values import Level
from streamsub.kernels.columns import piecewise

MOST_COLUMNS = 200  # of one spline; each is a dense column of the scan
_MOST_DEGREE = 7  # a piece's powers then keep eleven digits
_ROUNDING = 1e-12  # a basis is of order 1, so a coefficient below this stands for zero
_MOST_TALLIED = 8192  # distinct values whose counts every chunk can return
_EFFECTS = {
    "extend": "are extrapolated",
    "clip": "take the value at the nearer end",
    "zero": "have zeros in its columns",
}
_ADVICE = "Widen lower_bound and upper_bound, or add extrapolation='clip', 'extend' or 'na'"


@dataclass(frozen=True)
class _Spline(Transform):
    """The state has the knots, with the bounds as the first and the last."""

    df: int | None = None
    knots: tuple[float, ...] | None = None
    lower_bound: float | None = field(default=None, kw_only=True)
    upper_bound: float | None = field(default=None, kw_only=True)
    extrapolation: str | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.df is not None and self.knots is not None:
            raise ValueError("give df or knots, and not both")
        if self.knots is not None and not (isinstance(self.knots, tuple) and all(map(is_number, self.knots))):
            raise ValueError("knots must be a list of numbers")
        if not all(each is None or is_number(each) for each in (self.lower_bound, self.upper_bound)):
            raise ValueError("lower_bound and upper_bound must be finite numbers")
        if self.extrapolation not in (None, "raise", "na", *_EFFECTS):
            raise ValueError("extrapolation must be 'raise', 'clip', 'na', 'zero' or 'extend'")
        least = max(self._width(0), 1)
        if self.df is not None and not is_count(self.df, least, MOST_COLUMNS):
            raise ValueError(f"df must be a whole number from {least} to {MOST_COLUMNS}")
        if not 1 <= self._width(self._inner_count) <= MOST_COLUMNS:
            raise ValueError(f"a spline must have 1 to {MOST_COLUMNS} columns")
        if self._all_knots is not None:
            self._check_knots(self._all_knots)

    def _width(self, inner_knots: int) -> int:
        raise NotImplementedError

    def _basis(self, values: ndarray, knots: Sequence[float]) -> ndarray:
        """As (values, columns), continued beyond the bounds."""
        raise NotImplementedError

    @property
    def _degree(self) -> int:
        return 3

    @property
    def _inner_count(self) -> int:
        return len(self.knots or ()) if self.df is None else self.df - self._width(0)

    @property
    def _given_bounds(self) -> tuple[float, float]:
        low, high = self.lower_bound, self.upper_bound
        return -math.inf if low is None else low, math.inf if high is None else high

    @property
    def _all_knots(self) -> list[float] | None:
        if self.state is not None and "knots" in self.state:
            return list(self.state["knots"])
        if None in (self.lower_bound, self.upper_bound) or self._knots_to_learn:
            return None
        return self._with_bounds(0, 0, [])

    @property
    def _knots_to_learn(self) -> int:
        return 0 if self.df is None else self._inner_count

    def _with_bounds(self, lowest: float, highest: float, learnt: Sequence[float]) -> list[float]:
        low = lowest if self.lower_bound is None else self.lower_bound
        high = highest if self.upper_bound is None else self.upper_bound
        return list(map(float, [low, *sorted(self.knots or learnt), high]))

    def _check_knots(self, knots: Sequence[float]) -> None:
        if len(knots) != self._inner_count + 2 or not all(map(is_number, knots)):
            raise ValueError("its knots are damaged")
        if not knots[0] < knots[-1]:
            raise ValueError(f"its range, from {knots[0]:g} to {knots[-1]:g}, is empty")
        if list(knots) != sorted(knots):
            stray = next((each for each in knots if not knots[0] <= each <= knots[-1]), knots[1])
            raise ValueError(
                f"the knot {stray:g} is outside its range, from {knots[0]:g} to {knots[-1]:g}. Move the "
                "knot, or give lower_bound and upper_bound"
            )

    @property
    def ready(self) -> bool:
        return self._all_knots is not None

    @property
    def may_drop(self) -> bool:
        return self.extrapolation == "na"

    @cached_property
    def _pieces(self) -> tuple[ndarray, ndarray, ndarray]:
        """As `piecewise` takes them. The upper bound is a piece of its own, since knots may pile up there."""
        knots = self._all_knots or []
        ends, width = np.unique(knots), knots[-1] - knots[0]
        frames = np.array(
            [(ends[0], -width), *zip(ends, np.diff(ends), strict=False), *[(ends[-1], width)] * 2]
        )
        steps = (
            1 - np.cos(np.pi * (np.arange(self._degree + 1) + 0.5) / (self._degree + 1))
        ) / 2  # Chebyshev's
        points = frames[:, :1] + frames[:, 1:] * steps
        points[1:-1] = np.minimum(points[1:-1], np.append(np.nextafter(ends[1:], -np.inf), ends[-1])[:, None])
        values = self._basis(points.ravel(), knots).reshape(*points.shape, -1)
        found = np.array(
            [
                np.linalg.lstsq(np.vander((own - origin) / size), each)[0].T
                for own, (origin, size), each in zip(points, frames, values, strict=True)
            ]
        )
        breaks = np.append(ends, np.nextafter(ends[-1], np.inf))
        return breaks, frames, np.ascontiguousarray(np.where(np.abs(found) < _ROUNDING, 0.0, found))

    @property
    def _bounds(self) -> tuple[float, float]:
        return self._given_bounds if (knots := self._all_knots) is None else (knots[0], knots[-1])

    def outside(self, values: ndarray) -> Iterator[tuple[ndarray, Domain]]:
        low, high = self._bounds
        rows, extent = (values < low) | (values > high), f"the range [{low:g}, {high:g}]"
        if (mode := self.extrapolation or "extend") in _EFFECTS:
            yield rows, Domain(extent, Action.KEEP, _EFFECTS[mode])
        else:
            yield rows, Domain(extent, Action.DROP if mode == "na" else Action.REFUSE, advice=_ADVICE)

    def __call__(self, values: ndarray) -> list[ndarray]:
        (low, high), pieces = self._bounds, self._pieces
        given = np.clip(values, low, high) if self.extrapolation == "clip" else np.ascontiguousarray(values)
        piecewise(given, *pieces, found := np.empty((pieces[-1].shape[1], len(values))))
        if self.extrapolation in ("zero", "na"):
            found[:, (values < low) | (values > high)] = 0.0 if self.extrapolation == "zero" else np.nan
        return list(found)


def _tallied(values: ndarray, counts: ndarray) -> tuple[ndarray, ndarray] | None:
    distinct, places = np.unique(values, return_inverse=True)
    return (distinct, np.bincount(places, counts)) if len(distinct) <= _MOST_TALLIED else None


def _from_formulaic(name: str, values: ndarray, state: dict[str, Any], **arguments: Any) -> ndarray:
    columns = FORMULAIC[name](values, extrapolation="extend", _state=state, **arguments)
    return np.column_stack([each + 0 * values for each in columns.values()])


@dataclass(frozen=True)
class BSpline(_Spline, FromQuantiles):
    degree: int = 3
    include_intercept: bool = False

    def __post_init__(self) -> None:
        if not is_count(self.degree, 0, _MOST_DEGREE) or not isinstance(self.include_intercept, bool):
            raise ValueError(f"degree must be from 0 to {_MOST_DEGREE}, and include_intercept True or False")
        super().__post_init__()

    def _width(self, inner_knots: int) -> int:
        return inner_knots + self.degree + self.include_intercept

    @property
    def _degree(self) -> int:
        return self.degree

    @property
    def suffixes(self) -> Sequence[str]:
        return [f"[{n + (not self.include_intercept)}]" for n in range(self._width(self._inner_count))]

    @property
    def probabilities(self) -> Sequence[Fraction]:
        return [Fraction(step + 1, self._knots_to_learn + 1) for step in range(self._knots_to_learn)]

    @property
    def window(self) -> tuple[float, float]:
        return super().window if self.extrapolation == "extend" else self._given_bounds

    def from_quantiles(self, lowest: float, highest: float, quantiles: list[float]) -> Learnt:
        return {"knots": self._with_bounds(lowest, highest, quantiles)}

    def _basis(self, values: ndarray, knots: Sequence[float]) -> ndarray:
        state = {
            "lower_bound": knots[0],
            "upper_bound": knots[-1],
            "knots": np.pad(knots, self.degree, "edge"),
        }
        return _from_formulaic(
            "bs", values, state, degree=self.degree, include_intercept=self.include_intercept
        )

    def outside(self, values: ndarray) -> Iterator[tuple[ndarray, Domain]]:
        """By default it refuses a value beyond a bound that was written. One that was learnt held every row,
        and must not stop a later update."""
        if self.extrapolation is None:
            low, high = self._given_bounds
            domain = Domain(
                f"the range [{self._bounds[0]:g}, {self._bounds[1]:g}]", Action.REFUSE, advice=_ADVICE
            )
            yield (values < low) | (values > high), domain
        yield from super().outside(values)


@dataclass(frozen=True)
class NaturalSpline(_Spline):
    """Its inner knots are quantiles of the distinct values. With many of those, centring takes another
    pass."""

    constraints: str | None = field(default=None, kw_only=True)

    _name: ClassVar[str] = "cr"
    _ends: ClassVar[int] = 2  # the columns that the bounds add

    def __post_init__(self) -> None:
        if self.constraints not in (None, "center"):
            raise ValueError("constraints must be 'center' or None")
        if self.df is None and self.knots is None:
            raise ValueError("give df or knots")
        super().__post_init__()
        means = (self.state or {}).get("means")
        if means is not None and (
            len(means) != self._inner_count + self._ends or not all(map(is_number, means))
        ):
            raise ValueError("its means are damaged")

    def _check_knots(self, knots: Sequence[float]) -> None:
        super()._check_knots(knots)
        for first, second in itertools.pairwise(knots):
            if first == second:
                raise ValueError(f"the knot {first:g} repeats, or is at an end of the range")
        if len(knots) < 3 + (self._ends == 1):
            raise ValueError(f"it needs at least {3 - self._ends} inner knot(s). Raise df")

    def _width(self, inner_knots: int) -> int:
        return inner_knots + self._ends - (self.constraints is not None)

    @property
    def suffixes(self) -> Sequence[str]:
        return [f"[{n + 1}]" for n in range(self._width(self._inner_count))]

    @property
    def ready(self) -> bool:
        return super().ready and (self.constraints is None or "means" in (self.state or {}))

    @property
    def needs_only_range(self) -> bool:
        return self._all_knots is None and not self._knots_to_learn and not self.constraints

    def warnings(self, levels: Sequence[Level]) -> Sequence[str]:
        thinned = (self.state or {}).get("thinned")
        text = (
            f"has over {MOST_DISTINCT:,} distinct values, so its knots are quantiles of a fixed share of them"
        )
        return [text] if thinned else []

    def summarise(self, values: ndarray) -> Any:
        if self._all_knots is not None:
            return self._totals(values, np.ones(len(values)))
        if self.needs_only_range:
            values = np.array([values.min(), values.max()])
        return self.summarise_counted(*np.unique(values, return_counts=True))

    def summarise_counted(self, values: ndarray, counts: ndarray) -> Any:
        if self._all_knots is not None:
            return self._totals(values, counts)
        low, high = self._given_bounds
        inside = values[(values >= low) & (values <= high)] if self._knots_to_learn else values[:0]
        tally = _tallied(values, counts) if self.constraints else None
        return float(values.min()), float(values.max()), distinct_values(inside), tally

    def _totals(self, values: ndarray, counts: ndarray) -> ndarray:
        return np.append(np.array(self._free(values)) @ counts, counts.sum())

    @cached_property
    def _free(self) -> Transform:
        """The columns before they are centred. formulaic's means ignore that some are then set to zero."""
        mode, (low, *inner, high) = (
            "clip" if self.extrapolation == "clip" else "extend",
            self._all_knots or [],
        )
        return type(self)(None, tuple(inner), lower_bound=low, upper_bound=high, extrapolation=mode)

    def merge(self, earlier: Any, later: Any) -> Any:
        if self._all_knots is not None:
            return earlier + later
        tally = earlier[3] and later[3] and _tallied(*map(np.append, earlier[3], later[3]))
        return (
            min(earlier[0], later[0]),
            max(earlier[1], later[1]),
            merge_distinct(earlier[2], later[2]),
            tally,
        )

    def learn(self, summary: Any) -> Learnt:
        if self._all_knots is not None:
            return (self.state or {}) | {"means": (summary[:-1] / summary[-1]).tolist()}
        lowest, highest, (thinned, values), tally = summary
        if self._knots_to_learn and not len(values):
            raise ValueError("no value lies within its bounds")
        steps = np.linspace(0, 1, self._knots_to_learn + 2)[1:-1]
        knots = self._with_bounds(lowest, highest, np.quantile(values, steps).tolist() if len(steps) else [])
        knotted = replace(self, state={"knots": knots} | ({"thinned": True} if thinned else {}))
        return knotted.learn(knotted.summarise_counted(*tally)) if tally else knotted.state or {}

    def _basis(self, values: ndarray, knots: Sequence[float]) -> ndarray:
        means = (self.state or {}).get("means") if self.constraints else None
        state = {"lower_bound": knots[0], "upper_bound": knots[-1], "knots": knots}
        return _from_formulaic(self._name, values, state | {"constraints": means and np.array([means])})


@dataclass(frozen=True)
class CyclicSpline(NaturalSpline):
    """The curve joins up at the bounds."""

    _name = "cc"
    _ends = 1

    def outside(self, values: ndarray) -> Iterator[tuple[ndarray, Domain]]:
        for rows, domain in super().outside(values):
            yield (
                rows,
                domain._replace(effect="wrap around") if domain.effect == _EFFECTS["extend"] else domain,
            )

    def __call__(self, values: ndarray) -> list[ndarray]:
        low, high = self._bounds
        if self.extrapolation in (None, "extend"):
            values = np.where((values < low) | (values > high), low + (values - low) % (high - low), values)
        return super().__call__(values)

"""Numbers from times: the parts of a date, and the time between two."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from streamsub.design.exact import integers
from streamsub.design.nodes import Fault, Lookup, Node
from streamsub.design.values import Decoded, Level, decoded, missing
from streamsub.sources.times import DAY, SECOND, clock_seconds, counts, tick

UNITS = {"days": DAY // SECOND, "hours": 3600, "minutes": 60, "seconds": 1}
_THURSDAY = 3  # the first day of 1970


def _months(days: ndarray) -> ndarray:
    return days.view("M8[D]").astype("M8[M]").view(np.int64)


def _days_into(period: str) -> Callable[[ndarray], ndarray]:
    return lambda days: 1 + days - days.view("M8[D]").astype(f"M8[{period}]").astype("M8[D]").view(np.int64)


class DatePart(NamedTuple):
    unit: str
    of: Callable[[ndarray], ndarray]  # given whole units since 1970
    values: range | None


PARTS = {
    "year": DatePart("days", lambda days: 1970 + _months(days) // 12, None),
    "quarter": DatePart("days", lambda days: 1 + _months(days) % 12 // 3, range(1, 5)),
    "month": DatePart("days", lambda days: 1 + _months(days) % 12, range(1, 13)),
    "day": DatePart("days", _days_into("M"), range(1, 32)),
    "dayofyear": DatePart("days", _days_into("Y"), range(1, 367)),
    "weekday": DatePart("days", lambda days: (days + _THURSDAY) % 7, range(7)),
    "hour": DatePart("hours", lambda hours: hours % 24, range(24)),
    "minute": DatePart("minutes", lambda minutes: minutes % 60, range(60)),
}
# The other names that pandas has for them.
PART_ALIASES = {"dayofweek": "weekday", "day_of_week": "weekday", "day_of_year": "dayofyear"}


def zone_of(subject: Lookup) -> str | None:
    return getattr(subject.column.value_type, "tz", None)


def _seconds(subject: Lookup, batch: Decoded, on_clocks: bool) -> tuple[ndarray, Any, ndarray | None]:
    """Whole seconds, the nanoseconds beyond them, and the rows that have no time."""
    array = decoded(batch.column(subject.name))
    zone = zone_of(subject) if on_clocks else None
    seconds, rest = clock_seconds(integers(counts(array)), tick(array.type), zone)
    return seconds.astype(np.int64, copy=False), rest, missing(array) if array.null_count else None


@dataclass(frozen=True)
class PartOf(Node):
    """As the clocks of the column's zone showed it."""

    subject: Lookup
    part: str

    @property
    def children(self) -> tuple[Node, ...]:
        return (self.subject,)

    def exact_columns(self, exact: bool) -> set[str]:
        return set()

    @property
    def possible(self) -> Sequence[Level] | None:
        return PARTS[self.part].values

    def evaluate(self, batch: Decoded, faults: list[Fault]) -> ndarray:
        part, (seconds, _, absent) = PARTS[self.part], _seconds(self.subject, batch, True)
        units = seconds // UNITS[part.unit]
        first, last = (int(units.min()), int(units.max())) if len(units) else (0, 0)
        if last - first < len(units):  # the calendar is slow, and most batches span few days
            found = part.of(np.arange(first, last + 1)).astype(np.float64)[units - first]
        else:
            found = part.of(units).astype(np.float64)
        return found if absent is None else np.where(absent, np.nan, found)


@dataclass(frozen=True)
class Elapsed(Node):
    """From a start to an end, or a stored duration. Each is a column, or nanoseconds since 1970.

    Of two columns, if only one has a zone, the other is set against the clocks of that zone.
    """

    end: Lookup | int
    start: Lookup | int
    unit: str

    @property
    def children(self) -> tuple[Lookup, ...]:
        return tuple(each for each in (self.end, self.start) if isinstance(each, Lookup))

    def exact_columns(self, exact: bool) -> set[str]:
        return set()

    def evaluate(self, batch: Decoded, faults: list[Fault]) -> ndarray:
        on_clocks = not all(map(zone_of, self.children))
        end, start = (
            _seconds(each, batch, on_clocks) if isinstance(each, Lookup) else (*divmod(each, SECOND), None)
            for each in (self.end, self.start)
        )
        whole = np.subtract(end[0], start[0], dtype=np.float64)
        found = (whole + np.asarray(end[1] - start[1], np.float64) / SECOND) / UNITS[self.unit]
        for absent in (each[2] for each in (end, start) if each[2] is not None):
            found[absent] = np.nan
        return found

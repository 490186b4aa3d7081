"""Counts of time units to dates and durations, by the CF conventions."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

NOT_A_TIME = np.iinfo(np.int64).min

# With the abbreviations of UDUNITS. Months and years have no fixed length, so their counts stay numbers.
_NANOSECONDS = {
    spelling: length
    for spellings, length in [
        ("days day d", 86_400 * 10**9),
        ("hours hour hrs hr h", 3_600 * 10**9),
        ("minutes minute mins min", 60 * 10**9),
        ("seconds second secs sec s", 10**9),
        ("milliseconds millisecond millisecs millisec msecs msec ms", 10**6),
        ("microseconds microsecond microsecs microsec", 10**3),
        ("nanoseconds nanosecond", 1),
    ]
    for spelling in spellings.split()
}
_MIXED_CALENDARS = ("standard", "gregorian")  # Julian until the reform
_REFORM = (1582, 10, 15)
_DATE = re.compile(r"([+-]?\d+)-(\d\d?)(?:-(\d\d?))?(?!\d)(.*)")
_DAY_SECONDS = 86_400


@dataclass(frozen=True)
class Clock:
    dtype: np.dtype  # of the dates or durations
    tick: int  # one stored unit, in the unit of `dtype`
    epoch: int = 0

    def read(self, counts: np.ndarray) -> np.ndarray:
        """Counts, of which none is missing, as times. Fractions go to the nearest unit of `dtype`."""
        for count in (counts.min().item(), counts.max().item()) if len(counts) else ():
            if not abs(count * self.tick + self.epoch) < 2**63:
                raise ValueError(f"it holds the count {count}, which is out of the range of times")
        if counts.dtype.kind != "f":
            return (counts.astype(np.int64) * self.tick + self.epoch).view(self.dtype)
        # Apart, since the product can have more digits than a double.
        fraction, whole = np.modf(counts.astype(np.float64))
        ticks = whole.astype(np.int64) * self.tick + np.round(fraction * self.tick).astype(np.int64)
        return (ticks + self.epoch).view(self.dtype)


def clock_of(attributes: Mapping[str, Any]) -> Clock | None:
    """None if the numbers are not times, as with 'days since diagnosis'; a ValueError if unusable."""
    unit, since, reference = " ".join(str(attributes.get("units")).split()).partition(" since ")
    length = _NANOSECONDS.get(unit.lower())
    if not since:
        written_as = re.fullmatch(r"timedelta64\[(s|ms|us|ns)]", str(attributes.get("dtype")))
        if not (written_as and length):
            return None
        resolution = (
            written_as[1] if length >= 10**9 else "ns" if length == 1 or written_as[1] == "ns" else "us"
        )
        return Clock(np.dtype(f"m8[{resolution}]"), length // _nanoseconds_in(resolution))
    calendar = str(attributes.get("calendar", "standard")).lower()
    start = _instant(reference, calendar) if length else None
    if length is None or start is None:
        return None
    # Microseconds reach 290,000 years, and nanoseconds only from 1678 to 2262.
    resolution = "ns" if length == 1 or start % 1000 else "us"
    scale = _nanoseconds_in(resolution)
    if abs(start // scale) >= 2**63:
        raise ValueError(f"it counts {unit} from {reference}, which is out of the range of times")
    return Clock(np.dtype(f"M8[{resolution}]"), length // scale, start // scale)


def _nanoseconds_in(unit: str) -> int:
    return {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}[unit]


def _instant(reference: str, calendar: str) -> int | None:
    """Nanoseconds from 1970 to a reference date, or None if the text is not a date."""
    import pandas as pd

    parts = _DATE.fullmatch(reference)
    if parts and len(parts[1]) <= 2 and re.match(r"\d\d?-\d\d?-\d{4}", reference):
        parts = None  # the year comes last
    if not parts:
        try:
            # pandas would also take 'now' and 'May'.
            stamp = pd.Timestamp(reference if re.search(r"\d{4}", reference) else "")
        except ValueError:
            return None
        if stamp is pd.NaT:
            return None
        parts = _DATE.fullmatch(stamp.isoformat())
    assert parts
    if calendar not in (*_MIXED_CALENDARS, "proleptic_gregorian"):
        raise ValueError(f"it counts in the {calendar} calendar, which gives no ordinary dates")
    # The date and the time of day apart, since pandas parses only years of four digits.
    year, month, day = int(parts[1]), int(parts[2]), int(parts[3] or 1)
    days = int(np.datetime64(f"{year:04}-{month:02}-{day:02}", "D").astype(np.int64))
    if calendar in _MIXED_CALENDARS and (year, month, day) < _REFORM:
        if year < 1:
            raise ValueError(f"it counts from the year {year}, which writers number in different ways")
        centuries = (year - (month <= 2)) // 100
        days += centuries - centuries // 4 - 2  # the leap days that only the Julian calendar has
    time = parts[4] if re.match(r"[T ]\d", parts[4]) else f" 00:00{parts[4]}"
    return days * _DAY_SECONDS * 10**9 + pd.Timestamp(f"1970-01-01{time}").value

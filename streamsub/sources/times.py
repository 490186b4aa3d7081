"""Dates and times as whole nanoseconds, so that no unit or range loses any."""

import bisect
import contextlib
import datetime
import functools
import re
import zoneinfo
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy import ndarray

SECOND = 10**9
DAY = 86_400 * SECOND
# What holds the instants of files in nanoseconds together with the far dates of coarser files.
NANOSECONDS = pa.decimal128(38, 0)

_DIGITS = {"s": 0, "ms": 3, "us": 6, "ns": 9}
_EPOCH = datetime.datetime(1970, 1, 1)
_MICROSECOND = datetime.timedelta(microseconds=1)
# The calendar repeats every 400 years, which brings any year within those that Python knows.
_CYCLE_YEARS, _CYCLE = 400, 146_097 * DAY
_FIRST, _LAST = -719_000 * DAY, 2_932_000 * DAY  # in the years 1 and 9997


class Moment(NamedTuple):
    """A time as written: what a clock showed, and how far that clock was ahead of UTC if that is known."""

    clock: int
    offset: int | None = None

    @classmethod
    def of(cls, value: datetime.date) -> "Moment":
        if not isinstance(value, datetime.datetime):
            return cls((value - _EPOCH.date()).days * DAY)
        plain = datetime.datetime.combine(value.date(), value.time())
        offset = value.utcoffset()
        clock = (plain - _EPOCH) // _MICROSECOND * 1000 + getattr(value, "nanosecond", 0)
        return cls(clock, None if offset is None else offset // _MICROSECOND * 1000)

    @property
    def instant(self) -> int:
        return self.clock - (self.offset or 0)


@functools.lru_cache(maxsize=8192)
def parse_moment(text: str) -> Moment | None:
    """An ISO 8601 date or time, of any year and down to nanoseconds."""
    cycles = nanoseconds = 0
    if year := re.match(r"-?[0-9]{4,12}(?=-[0-9]{2}-[0-9]{2})", text):
        cycles = int(year[0]) // _CYCLE_YEARS - 1
        text = f"{int(year[0]) - cycles * _CYCLE_YEARS:04}{text[year.end() :]}"
    if finer := re.search(r"[.,][0-9]{6}([0-9]{1,3})", text):
        nanoseconds = int(finer[1].ljust(3, "0"))
    try:
        clock, offset = Moment.of(datetime.datetime.fromisoformat(text))
    except ValueError:
        return None
    return Moment(clock + cycles * _CYCLE + nanoseconds, offset)


@functools.cache
def find_zone(name: str) -> datetime.tzinfo | None:
    """The zone with this name, or with a fixed offset such as +05:30."""
    with contextlib.suppress(ValueError, KeyError, OSError):
        if name[:1] in ("+", "-"):
            return datetime.datetime.fromisoformat(f"2000-01-01T00:00{name}").tzinfo
        return datetime.UTC if name.upper() in ("UTC", "Z") else zoneinfo.ZoneInfo(name)
    return None


def _within_calendar(nanoseconds: int) -> tuple[datetime.datetime, int]:
    """The same whole second of a year that Python knows, and how many cycles away that is."""
    cycles = max(0, -((_LAST - nanoseconds) // _CYCLE)) + min(0, (nanoseconds - _FIRST) // _CYCLE)
    return _EPOCH + datetime.timedelta(seconds=(nanoseconds - cycles * _CYCLE) // SECOND), cycles


def _offset_at(instant: int, zone: datetime.tzinfo) -> int:
    return Moment.of(_within_calendar(instant)[0].replace(tzinfo=datetime.UTC).astimezone(zone)).offset or 0


def instants_at(clock: int, zone: datetime.tzinfo) -> list[int | Fraction]:
    """When the zone's clocks showed this: once, or twice where they were put back.

    A time that they skipped lies between the last nanosecond before the change and the first after it.
    """
    local = _within_calendar(clock)[0].replace(tzinfo=zone)
    first, second = (clock - (Moment.of(local.replace(fold=fold)).offset or 0) for fold in (0, 1))
    if first <= second:
        return sorted({first, second})
    seconds = range(second // SECOND, first // SECOND + 1)
    change = bisect.bisect(seconds, clock, key=lambda at: at * SECOND + _offset_at(at * SECOND, zone))
    return [seconds[change] * SECOND - Fraction(1, 2)]


def clock_offsets(seconds: ndarray, zone: datetime.tzinfo) -> ndarray:
    """The zone's seconds ahead of UTC at each instant. Arrow knows no summer time after 2037."""
    import pandas as pd

    # Between these years pandas knows every rule. Outside them each distinct second is looked up.
    far = (seconds < -(2**31)) | (seconds >= 2**31 - 366 * 86_400)
    near = np.where(far, 0, seconds).astype(np.int64)
    local = pd.DatetimeIndex(near.view("M8[s]"), tz="UTC").tz_convert(zone).tz_localize(None)
    offsets = local.as_unit("s").asi8 - near
    if far.any():
        distinct, places = np.unique(seconds[far], return_inverse=True)
        offsets[far] = np.array([_offset_at(at * SECOND, zone) // SECOND for at in distinct.tolist()])[places]
    return offsets


def clock_seconds(ticks: ndarray, size: int, zone: str | None) -> tuple[ndarray, Any]:
    """Whole seconds, on the zone's clocks if one is given; and the nanoseconds beyond them."""
    if size >= SECOND:
        seconds, rest = ticks.astype(np.int64) * (size // SECOND), 0
    else:
        seconds, rest = ticks // (SECOND // size), ticks % (SECOND // size) * size
    rules = find_zone(zone) if zone else None
    if rules is None:
        return seconds, rest
    seconds = np.clip(seconds, -(2**62), 2**62)  # a sentinel such as the largest int64 must not wrap around
    return seconds + clock_offsets(seconds, rules), rest


@functools.lru_cache(maxsize=8192)
def spell(instant: int, held: pa.DataType) -> str:
    """As Arrow writes a value of this type, with more digits where the instant needs them."""
    zone = getattr(held, "tz", None)
    offset = _offset_at(instant, find_zone(zone) or datetime.UTC) if zone else 0
    local, cycles = _within_calendar(instant + offset)
    year = local.year + cycles * _CYCLE_YEARS
    text = f"{'-' * (year < 0)}{abs(year):04}-{local.month:02}-{local.day:02}"
    if pa.types.is_date(held):
        return text
    digits = 9 if instant % tick(held) else _DIGITS[held.unit]
    text += f" {local.time()}" + f".{instant % SECOND:09}"[: digits + bool(digits)]
    if zone in (None, "UTC"):
        return text + "Z" * bool(zone)
    minutes = abs(offset) // (60 * SECOND)
    return f"{text}{'-' if offset < 0 else '+'}{minutes // 60:02}{minutes % 60:02}"


def tick(held: pa.DataType) -> int:
    """The nanoseconds that one count of this type stands for."""
    if pa.types.is_decimal(held):
        return 1
    if pa.types.is_date(held):
        return DAY if held == pa.date32() else SECOND // 1000
    return 10 ** (9 - _DIGITS[held.unit])


def counts(array: pa.Array) -> pa.Array:
    """A time column's ticks since 1970."""
    if pa.types.is_decimal(array.type):
        return array
    return array.view(pa.int32() if array.type.bit_width == 32 else pa.int64())

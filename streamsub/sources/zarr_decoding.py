"""Stored numbers to values, by the CF conventions as xarray applies them."""

import base64
import re
import struct
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from streamsub.sources.arrays import arrow_type, to_arrow

_NANOSECONDS = {
    "day": 86_400 * 10**9,
    "hour": 3_600 * 10**9,
    "minute": 60 * 10**9,
    "second": 10**9,
    "millisecond": 10**6,
    "microsecond": 10**3,
    "nanosecond": 1,
}
_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")
_NOT_A_TIME = np.iinfo(np.int64).min


@dataclass(frozen=True)
class Decoding:
    dtype: np.dtype  # of the values
    missing: tuple[Any, ...] = ()  # stored values that stand for null
    view: np.dtype | None = None  # the stored integers' true signedness
    scale: float = 1.0
    offset: float = 0.0
    tick: int = 1  # for times, one stored unit in the unit of `dtype`
    epoch: int | None = None

    @property
    def type(self) -> pa.DataType | None:
        return arrow_type(self.dtype)

    def apply(self, stored: np.ndarray) -> pa.Array:
        mask = np.logical_or.reduce([stored == value for value in self.missing]) if self.missing else None
        values = stored
        if self.view is not None:
            values = values.astype(self.view)
        if self.scale != 1 or self.offset != 0:
            values = values.astype(np.float64) * self.scale + self.offset
        if self.epoch is not None:
            if values.dtype.kind == "f":
                mask = np.isnan(values) if mask is None else mask | np.isnan(values)
                values = np.round(np.where(mask, 0, values).astype(np.float64) * self.tick).astype(np.int64)
            else:
                values = values.astype(np.int64) * self.tick
            values = values + self.epoch
        values = values.astype(self.dtype, copy=False)
        return to_arrow(np.ma.MaskedArray(values, mask) if mask is not None and mask.any() else values)


def decoding_of(dtype: np.dtype, attributes: Mapping[str, Any], fill_value: Any) -> Decoding:
    """How to decode an array; a ValueError says why it cannot be.

    `fill_value` is the array's own where xarray takes that for `_FillValue`, and otherwise None.
    """
    marks = [fill_value, _fill_attribute(attributes.get("_FillValue"), dtype)]
    listed = attributes.get("missing_value")
    marks += listed if isinstance(listed, list) else [listed]
    if dtype.kind not in "iuf":
        text = dtype.kind in "TUO"
        return Decoding(dtype, tuple(mark for mark in marks if text and isinstance(mark, str)))
    marks = [float(mark) if isinstance(mark, str) else mark for mark in marks if mark is not None]
    missing = tuple(dtype.type(mark) if dtype.kind == "f" else mark for mark in marks if mark == mark)

    written_as = str(attributes.get("dtype"))
    if written_as == "bool":
        return Decoding(np.dtype(bool))
    if written_as.startswith("timedelta64"):
        raise ValueError("it holds durations")
    view = None
    if dtype.kind in "iu" and "_Unsigned" in attributes:
        view = np.dtype(f"{'u' if str(attributes['_Unsigned']).lower() == 'true' else 'i'}{dtype.itemsize}")
    scale = float(np.asarray(attributes.get("scale_factor", 1)).item())
    offset = float(np.asarray(attributes.get("add_offset", 0)).item())

    if since := re.fullmatch(r"\s*(\w+?)s? since (.+)", str(attributes.get("units")), re.IGNORECASE):
        unit, tick, epoch = _clock(since[1].lower(), since[2], str(attributes.get("calendar", "standard")))
        missing += (_NOT_A_TIME,) if dtype.kind == "i" and dtype.itemsize == 8 else ()
        return Decoding(np.dtype(f"M8[{unit}]"), missing, view, scale, offset, tick, epoch)
    packed = "scale_factor" in attributes or "add_offset" in attributes
    return Decoding(
        np.dtype(np.float64) if packed else dtype if view is None else view, missing, view, scale, offset
    )


def _fill_attribute(value: Any, dtype: np.dtype) -> Any:
    """JSON has no NaN, so in format 3 xarray writes a float's `_FillValue` as a double in base64."""
    if isinstance(value, str) and dtype.kind == "f" and len(value) == 12 and value.endswith("="):
        return struct.unpack("<d", base64.b64decode(value))[0]
    return value


def _clock(stored_unit: str, reference: str, calendar: str) -> tuple[str, int, int]:
    """The unit of the decoded times, and in it the stored unit and the reference date."""
    import pandas as pd

    if stored_unit not in _NANOSECONDS or calendar.lower() not in _CALENDARS:
        raise ValueError(
            f"it counts {stored_unit}s in the {calendar} calendar, which gives no ordinary dates"
        )
    year, dash, rest = reference.strip().partition("-")
    start = pd.Timestamp(year.zfill(4) + dash + rest)
    if start.year < 1583 and calendar.lower() != "proleptic_gregorian":
        raise ValueError("it counts from a date in the Julian calendar")
    unit = "ns" if stored_unit == "nanosecond" or start.nanosecond else "us"
    epoch = int(start.as_unit(unit).to_datetime64().astype(np.int64))
    return unit, _NANOSECONDS[stored_unit] // (1 if unit == "ns" else 1000), epoch

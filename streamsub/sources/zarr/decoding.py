"""Stored numbers to values, by the CF conventions as xarray applies them."""

import base64
import codecs
import struct
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from streamsub.sources.arrays import arrow_type, to_arrow
from streamsub.sources.zarr.times import NOT_A_TIME, Clock, clock_of

# Counts and codes take these values. The customary marks for missing are negative, or 9, 99 and so on.
_ORDINARY = (*range(9), "", b"", "0")


@dataclass(frozen=True)
class Decoding:
    dtype: np.dtype  # of the values
    missing: tuple[Any, ...] = ()  # stored values that stand for null
    view: np.dtype | None = None  # the stored integers' true signedness
    scale: float = 1.0
    offset: float = 0.0
    clock: Clock | None = None
    charset: str | None = None  # of text that is stored as bytes

    @property
    def type(self) -> pa.DataType | None:
        return arrow_type(self.dtype)

    @property
    def ordinary_marks(self) -> list[Any]:
        """The marks for missing that real values are likely to equal."""
        return [mark for mark in _ORDINARY if mark in self.missing]

    def apply(self, stored: np.ndarray) -> pa.Array:
        mask = np.logical_or.reduce([stored == value for value in self.missing]) if self.missing else None
        values = stored
        if self.view is not None:
            values = values.astype(self.view)
        if self.scale != 1 or self.offset != 0:
            values = values.astype(np.float64) * self.scale + self.offset
        if self.clock:
            mask = np.isnan(values) if mask is None else mask | np.isnan(values)
            times = np.zeros(len(values), self.dtype)
            times[~mask] = self.clock.read(values[~mask])
            values = times
        if self.charset:
            values = np.array([value.decode(self.charset, "backslashreplace") for value in values], object)
        values = values.astype(self.dtype, copy=False)
        return to_arrow(np.ma.MaskedArray(values, mask) if mask is not None and mask.any() else values)


def decoding_of(dtype: np.dtype, attributes: Mapping[str, Any], fill_value: Any) -> Decoding:
    """How to decode an array; a ValueError says why it cannot be.

    `fill_value` is the array's own where xarray takes that for `_FillValue`, and otherwise None.
    """
    marks = [fill_value, _fill_attribute(attributes.get("_FillValue"), dtype)]
    listed = attributes.get("missing_value")
    marks += listed if isinstance(listed, list) else [listed]
    if dtype.kind == "S":
        charset = _charset(attributes["_Encoding"]) if "_Encoding" in attributes else None
        raw = tuple(m.encode() if isinstance(m, str) else m for m in marks if isinstance(m, str | bytes))
        return Decoding(np.dtype(object) if charset else dtype, raw, charset=charset)
    if dtype.kind not in "iuf":
        text = dtype.kind in "TUO"
        return Decoding(dtype, tuple(mark for mark in marks if text and isinstance(mark, str)))

    view = None
    if (dtype.kind, attributes.get("_Unsigned")) in (("i", "true"), ("u", "false")):
        view = np.dtype(f"{'u' if dtype.kind == 'i' else 'i'}{dtype.itemsize}")
    marks = [float(mark) if isinstance(mark, str) else mark for mark in marks if mark is not None]
    missing = tuple(_as_stored(mark, dtype, view) for mark in marks if mark == mark)
    if attributes.get("dtype") == "bool":
        return Decoding(np.dtype(bool), tuple(mark for mark in missing if mark not in (0, 1)))
    scale = float(np.asarray(attributes.get("scale_factor", 1)).item())
    offset = float(np.asarray(attributes.get("add_offset", 0)).item())

    if clock := clock_of(attributes):
        missing += (NOT_A_TIME,) if dtype.kind == "i" and dtype.itemsize == 8 else ()
        return Decoding(clock.dtype, missing, view, scale, offset, clock)
    packed = "scale_factor" in attributes or "add_offset" in attributes
    return Decoding(
        np.dtype(np.float64) if packed else dtype if view is None else view, missing, view, scale, offset
    )


def _as_stored(mark: Any, dtype: np.dtype, view: np.dtype | None) -> Any:
    """Writers give a mark in either signedness, and a float32's with any number of digits."""
    if view is not None and np.iinfo(view).min <= mark <= np.iinfo(view).max:
        return np.array(mark, view).astype(dtype).item()
    return dtype.type(mark) if dtype.kind == "f" else mark


def _charset(name: Any) -> str:
    try:
        b"a".decode(str(name), "ignore")
    except LookupError:
        raise ValueError(f"its text is in the unknown encoding {name!r}") from None
    return codecs.lookup(name).name


def _fill_attribute(value: Any, dtype: np.dtype) -> Any:
    """JSON has no NaN and no bytes, so in format 3 xarray writes such a `_FillValue` in base64."""
    if isinstance(value, str) and dtype.kind == "f" and len(value) == 12 and value.endswith("="):
        return struct.unpack("<d", base64.b64decode(value))[0]
    return base64.b64decode(value) if isinstance(value, str) and dtype.kind == "S" else value

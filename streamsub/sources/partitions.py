"""Hive partitions: `key=value` directories as columns, typed over all paths."""

import contextlib
import datetime
import decimal
import re
from collections.abc import Callable, Collection, Iterable
from typing import Any
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.fs as pafs

from streamsub.sources.locations import Place

_NULL = "__HIVE_DEFAULT_PARTITION__"
# Other spellings of a missing value. Among text they could be real values, so there they stay text.
_NULL_UNLESS_TEXT = frozenset({"NULL", "null", "None", "nan", "NaN", ""})

# A leading zero marks a code, such as a postcode, whose spelling matters. So do more digits than fit.
_WHOLE = r"-?(0|[1-9][0-9]{0,17})"
_DATE = r"[0-9]{4}-[0-9]{2}-[0-9]{2}"
_TIME = _DATE + r"[ T][0-9]{2}:[0-9]{2}(:[0-9]{2}(\.[0-9]+)?)?"
_PLAIN_NUMBER = r"-?[0-9]{1,300}(\.[0-9]+)?"
_NUMBER = _PLAIN_NUMBER + r"([eE][-+]?[0-9]{1,3})?"


def _time(text: str) -> datetime.datetime:
    if not re.search(r"\.[0-9]{6}0{0,2}[1-9]", text):
        return datetime.datetime.fromisoformat(text)
    import pandas as pd

    return pd.Timestamp(text)  # it keeps nanoseconds


_Type = tuple[str, Callable[[str], Any], pa.DataType]
_TYPES: tuple[_Type, ...] = (
    (_WHOLE, int, pa.int64()),
    (_WHOLE + r"(\.[0-9]+([eE][-+]?[0-9]{1,3})?|[eE][-+][0-9]{1,3})?", float, pa.float64()),
    (r"(?i)true|false", lambda text: text.lower() == "true", pa.bool_()),
    (_DATE, datetime.date.fromisoformat, pa.date32()),
    (f"{_DATE}|{_TIME}", _time, pa.timestamp("us")),
    (_TIME + r"(Z|[-+][0-9:]{2,5})", _time, pa.timestamp("us", "UTC")),
)
# Where other files store the key as a number, it is one however it is spelt.
_NUMBER_TYPES: tuple[_Type, ...] = (
    (r"-?[0-9]{1,18}", int, pa.int64()),
    (r"-?[0-9]{1,38}", decimal.Decimal, pa.decimal128(38, 0)),
    (_NUMBER, float, pa.float64()),
)


def partition_texts(directory: str) -> dict[str, str | None]:
    """The keys and values in a directory's path, unescaped."""
    pairs = (segment.partition("=") for segment in directory.split("/"))
    return {
        unquote(key): None if text == _NULL else unquote(text) for key, mark, text in pairs if key and mark
    }


def typed_values(texts: Collection[str], numeric: bool = False) -> tuple[pa.DataType, dict[Any, Any]]:
    """The narrowest type that holds every value of a key, and each text's value in it."""
    present = [text for text in texts if text not in _NULL_UNLESS_TEXT]
    for pattern, parse, stored in _NUMBER_TYPES * numeric + _TYPES:
        if present and all(re.fullmatch(pattern, text) for text in present):
            if parse is float and not numeric and would_merge(present):
                break
            try:
                values = {text: parse(text) for text in present}
            except ValueError:  # shaped like a date, but not one
                break
            if any(getattr(value, "nanosecond", 0) for value in values.values()):
                stored = pa.timestamp("ns", stored.tz)
            return stored, dict.fromkeys(texts) | values
    if numeric and not present:
        return pa.null(), dict.fromkeys(texts)
    return pa.string(), {text: text for text in texts}


def as_number(text: str) -> int | float | None:
    if not re.fullmatch(_NUMBER, text):
        return None
    return int(text) if text.lstrip("-").isdecimal() else float(text)


def would_merge(texts: Iterable[str]) -> bool:
    """Whether two keys that may mean different things are one float, as the versions 1.1 and 1.10 are.

    Writers differ on 1 and 1.0, and on when to use an exponent, so those mean the same.
    """
    values: dict[float, decimal.Decimal] = {}
    spellings: dict[float, str] = {}
    for text in (text.removesuffix(".0") for text in texts if re.fullmatch(_NUMBER, text)):
        if values.setdefault(float(text), decimal.Decimal(text)) != decimal.Decimal(text):
            return True
        if re.fullmatch(_PLAIN_NUMBER, text) and spellings.setdefault(float(text), text) != text:
            return True
    return False


def neighbours(file: Place, key: str) -> list[str]:
    """The key's texts in the directories beside the file's own, whether or not they were named."""
    place = file.parent()
    while place.name and key not in partition_texts(place.name):
        place = place.parent()
    with contextlib.suppress(OSError, pa.ArrowException):  # a user may be let into one partition only
        if place.name and not place.is_http:
            beside = place.filesystem.get_file_info(pafs.FileSelector(place.parent().path))
            return [text for info in beside if (text := partition_texts(info.base_name).get(key))]
    return []

"""Hive partitions: `key=value` directories as columns, typed over all paths."""

import datetime
import re
from collections.abc import Callable, Collection
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

_NULL = "__HIVE_DEFAULT_PARTITION__"
# Other spellings of a missing value. Among text they could be real values, so there they stay text.
_NULL_UNLESS_TEXT = frozenset({"NULL", "null", "None", "nan", "NaN", ""})

# A leading zero marks a code, such as a postcode, whose spelling matters. So do more digits than fit.
_WHOLE = r"-?(0|[1-9][0-9]{0,17})"
_DATE = r"[0-9]{4}-[0-9]{2}-[0-9]{2}"
_TIME = _DATE + r"[ T][0-9]{2}:[0-9]{2}(:[0-9]{2}(\.[0-9]+)?)?"
_TYPES: tuple[tuple[str, Callable[[str], Any], pa.DataType], ...] = (
    (_WHOLE, int, pa.int64()),
    (_WHOLE + r"(\.[0-9]+([eE][-+]?[0-9]+)?|[eE][-+][0-9]+)?", float, pa.float64()),
    (r"(?i)true|false", lambda text: text.lower() == "true", pa.bool_()),
    (_DATE, datetime.date.fromisoformat, pa.date32()),
    (_TIME, datetime.datetime.fromisoformat, pa.timestamp("us")),
    (_TIME + r"(Z|[-+][0-9:]{2,5})", datetime.datetime.fromisoformat, pa.timestamp("us", "UTC")),
)


def partition_texts(directory: str) -> dict[str, str | None]:
    """The keys and values in a directory's path, unescaped."""
    pairs = (segment.partition("=") for segment in directory.split("/"))
    return {
        unquote(key): None if text == _NULL else unquote(text) for key, mark, text in pairs if key and mark
    }


def typed_values(texts: Collection[str]) -> tuple[pa.DataType, dict[Any, Any]]:
    """The narrowest type that holds every value of a key, and each text's value in it."""
    present = [text for text in texts if text not in _NULL_UNLESS_TEXT]
    for pattern, parse, stored in _TYPES:
        if present and all(re.fullmatch(pattern, text) for text in present):
            try:
                return stored, dict.fromkeys(texts) | {text: parse(text) for text in present}
            except ValueError:  # shaped like a date, but not one
                break
    return pa.string(), {text: text for text in texts}

"""The checks of the options that say how data is read."""

import codecs
import io
import numbers
import re
from collections.abc import Mapping
from typing import Any

from streamsub.errors import UsageError
from streamsub.options.hints import wrong_type

_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " "}


def version(name: str, value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | numbers.Integral) or value == "":
        raise wrong_type(name, "a whole number, or the name of a tag or branch", value)
    return str(value)


def delimiter(name: str, value: Any) -> str:
    value = _DELIMITERS.get(value.lower(), value) if isinstance(value, str) else value
    if not (isinstance(value, str) and re.fullmatch(r'(?![\r\n"])[\x01-\x7f]', value)):
        raise wrong_type(name, "one ASCII character, or 'tab'", value)
    return value


def decimal(name: str, value: Any) -> str:
    if value not in (".", ","):
        raise wrong_type(name, "'.' or ','", value)
    return value


def encoding(name: str, value: Any) -> str:
    try:
        io.TextIOWrapper(io.BytesIO(), value)  # which refuses the codecs that are not of text
        return codecs.lookup(value).name
    except (LookupError, TypeError, ValueError):
        raise UsageError(f"{name} must be one that Python knows, such as cp1252, not {value!r}.") from None


def texts(name: str, value: Any) -> tuple[str, ...]:
    """From text with commas, or a list."""
    items = (
        value.split(",")
        if isinstance(value, str)
        else [value]
        if not hasattr(value, "__iter__")
        else list(value)
    )
    if isinstance(value, Mapping) or not all(
        isinstance(x, str | numbers.Real) and not isinstance(x, bool) for x in items
    ):
        raise wrong_type(name, "text with commas, or a list", value)
    return tuple(sorted({str(each).strip() for each in items} - {""}))


def date_format(name: str, value: Any) -> str:
    if not (
        isinstance(value, str)
        and re.fullmatch(r"([^%]|%[aAbBdfHIjmMpSyYz%])+", value)
        and re.search("%[yY]", value)
    ):
        raise wrong_type(name, "a strptime format with a year, such as '%d/%m/%Y'", value)
    return value

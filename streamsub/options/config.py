"""Job files: TOML with the data, the formula and any option."""

import codecs
import os
import re
import tomllib
from collections.abc import Collection
from typing import Any

from streamsub import paths
from streamsub.errors import UsageError
from streamsub.options.hints import unknown_option

_PATHS = ("data", "out", "report", "state")
_LARGEST_FILE = 4 * 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_config(path: str | os.PathLike[str], keys: Collection[str]) -> dict[str, Any]:
    """The file's values by keyword. Paths in it are taken from the file's own directory, if it has one."""
    name = paths.local_only("config", path)
    whole = paths.absolute(name, UsageError)
    try:
        with open(whole, "rb") as file:
            data = file.read(_LARGEST_FILE + 1)
    except OSError as error:
        raise UsageError(f"Cannot read the config file {name}: {error.strerror}.") from None
    if len(data) > _LARGEST_FILE:
        raise UsageError(
            f"The config file {name} is larger than {_LARGEST_FILE >> 20} MiB. Is it the right file?"
        )
    text = _decode(data, name)
    try:
        written = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise UsageError(f"The config file {name} is not valid TOML: {error}.{_hint(text)}") from None
    is_stream = paths.descriptor_of(whole) is not None or not os.path.isfile(whole)
    folder = "" if is_stream else os.path.dirname(whole)
    values: dict[str, Any] = {}
    for key, value in written.items():
        keyword = key.replace("-", "_")
        keyword = "formula" if keyword == "formulas" else keyword
        if isinstance(value, dict):
            raise UsageError(
                f"The config file {name} has the table [{key}]. Write every key at the top level."
            )
        if keyword not in keys:
            raise UsageError(
                f"The config file {name} has the unknown key {key!r}. {unknown_option(key, keys)}"
            )
        if keyword in values:
            raise UsageError(f"The config file {name} sets {keyword} twice.")
        values[keyword] = _located(value, key, name, folder) if keyword in _PATHS else value
    return values


def _decode(data: bytes, name: str) -> str:
    encoding = next((codec for mark, codec in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise UsageError(
            f"Line {line} of the config file {name} is not UTF-8 or UTF-16. Save it as UTF-8."
        ) from None
    return re.sub(r"\r+\n?", "\n", text.lstrip("\ufeff")).rstrip("\x1a")


def _hint(text: str) -> str:
    if re.search("^```", text, re.MULTILINE):
        return " It has a Markdown fence: delete the lines that start with ```."
    if re.search("[\u2018\u2019\u201c\u201d]", text):
        return " It has curly quotes: use straight ones."
    if "\u00a0" in text:
        return " It has no-break spaces: use plain ones."
    return " Put a path with backslashes in single quotes." if "\\" in text else ""


def _located(value: Any, key: str, name: str, folder: str) -> Any:
    if isinstance(value, list) and key == "data":
        return [_located(item, "each of data", name, folder) for item in value]
    if not isinstance(value, str) or not value:
        raise UsageError(f"In the config file {name}, {key} must be a path in quotes, not {value!r}.")
    if not value.isprintable() and re.search(r"[\0-\x1f]", value):
        raise UsageError(
            f"In the config file {name}, {key} is {value!r}: a backslash has become a control character. "
            "Put the path in single quotes, or use forward slashes."
        )
    value = os.path.expanduser(value)
    return value if paths.has_scheme(value) or value.startswith("~/") else os.path.join(folder, value)

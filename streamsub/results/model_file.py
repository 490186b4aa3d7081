"""The model file: a result's record as JSON. docs/model-file.md describes every field."""

import contextlib
import json
import math
import os
from collections.abc import Iterator
from typing import Any

import numpy as np

from streamsub.errors import DataError

FORMAT_VERSION = 1
Record = dict[str, Any]


def to_json(record: Record) -> str:
    """Strict JSON, with a line for each field and for each item of a list of objects or rows."""
    return _layout(_plain(record), "") + "\n"


def from_json(data: bytes, name: str) -> Record:
    try:
        record = json.loads(data)
    except (ValueError, RecursionError) as error:
        raise DataError(f"{name} is not a streamsub model file: it is not valid JSON ({error}).") from None
    version = record.get("format_version") if isinstance(record, dict) else None
    if not isinstance(version, int) or version < 1:
        raise DataError(f"{name} is not a streamsub model file: it has no format_version.")
    if version > FORMAT_VERSION:
        raise DataError(
            f"{name} has format version {version}, and this streamsub reads up to {FORMAT_VERSION}. "
            "Upgrade streamsub."
        )
    return record


@contextlib.contextmanager
def damage(subject: str, *also: type[Exception]) -> Iterator[None]:
    """Turn the errors that a record of the wrong shape causes into a DataError."""
    symptoms: tuple[type[Exception], ...] = (
        LookupError,
        TypeError,
        ValueError,
        AttributeError,
        ArithmeticError,
        *also,
    )
    try:
        yield
    except symptoms as error:
        raise DataError(
            f"{subject} is damaged: {type(error).__name__} {str(error).rstrip('.')}. Fit the model again."
        ) from None


class Symmetric:
    """A symmetric matrix in a record, written as the rows of its lower triangle."""

    def __init__(self, matrix: np.ndarray) -> None:
        self.matrix = np.tril(matrix) + np.tril(matrix, -1).T


def symmetric(value: Symmetric | list[list[float | None]]) -> np.ndarray:
    if isinstance(value, Symmetric):
        return value.matrix
    matrix = np.empty((len(value), len(value)))
    for number, row in enumerate(value):
        if len(row) != number + 1:
            raise ValueError("a covariance must be a lower triangle")
        matrix[number, : number + 1] = matrix[: number + 1, number] = np.array(row, float)
    return matrix


def _plain(value: Any) -> Any:
    if isinstance(value, Symmetric):
        return [_plain(row[: number + 1]) for number, row in enumerate(value.matrix)]
    if isinstance(value, np.ndarray):
        return value.tolist() if np.isfinite(value).all() else _plain(value.tolist())
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _layout(value: Any, indent: str) -> str:
    inner = indent + "  "
    if isinstance(value, dict) and value:
        lines = [f"{inner}{json.dumps(key)}: {_layout(item, inner)}" for key, item in value.items()]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list) and value and isinstance(value[0], dict | list):
        nested = isinstance(value[0], dict) and "format_version" in value[0]
        lines = [
            inner + (_layout(item, inner) if nested else json.dumps(item, allow_nan=False)) for item in value
        ]
        return "[\n" + ",\n".join(lines) + f"\n{indent}]"
    return json.dumps(value, allow_nan=False)

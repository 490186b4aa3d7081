"""Frozen records to and from JSON values. The type of each field says what the reader accepts."""

import contextlib
import dataclasses
import math
import sys
from collections.abc import Iterator, Mapping, Sequence
from functools import cache, cached_property
from types import NoneType, UnionType
from typing import Annotated, Any, Union, dataclass_transform, get_args, get_origin, get_type_hints

import numpy as np

from streamsub.errors import DataError

_SCALARS = {str: "text", int: "a whole number", float: "a number", bool: "true or false"}

# JSON has only null for a number that is not finite. These say what it is read as.
MaybeNaN = Annotated[float, math.nan]
MaybeInfinite = Annotated[float, math.inf]


class Damage(Exception):
    """Says which field is wrong, and how."""


def require(holds: object, field: str, wanted: str) -> None:
    if not holds:
        raise Damage(f"{field} must be {wanted}")


@contextlib.contextmanager
def reporting_damage(subject: str, *also: type[Exception]) -> Iterator[None]:
    symptoms: tuple[type[Exception], ...] = (Damage, *also)
    try:
        yield
    except symptoms as error:
        raise DataError(f"{subject} is damaged: {str(error).rstrip('.')}. Fit the model again.") from None


@dataclass_transform(frozen_default=True, kw_only_default=True)
class Record:
    """A JSON object, with its fields in order. One that has a default is left out while it is None."""

    # The keys that a file had, in its order, with the values of those that this version does not know.
    as_read: Mapping[str, object] | None = None

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, kw_only=True, eq=False)(cls)

    def check(self) -> None:
        """Raise Damage where fields of the right types do not fit together. The reader calls it."""


class Symmetric:
    """A symmetric matrix, written as the rows of its lower triangle."""

    def __init__(self, matrix: Any, unknown: np.ndarray | None = None) -> None:
        """Anything that NumPy can make an array of, with the rows and columns that are to be NaN. It may be
        far smaller than that array, which is made only when asked for."""
        self._given, self._unknown = matrix, unknown

    def __len__(self) -> int:
        return len(self._given)

    @cached_property
    def matrix(self) -> np.ndarray:
        self._given = whole = np.tril(self._given)
        whole += np.tril(whole, -1).T
        if self._unknown is not None:
            whole[self._unknown] = whole[:, self._unknown] = np.nan
        return whole


def encode(value: object) -> Any:
    if isinstance(value, Record):
        kind: type = type(value)
        written = dict(value.as_read or {})
        for key, (name, _, optional) in _fields(kind).items():
            if (item := getattr(value, name)) is not None or not optional:
                written[key] = item
        return encode(written)
    if isinstance(value, Symmetric):
        return [encode(row[: number + 1]) for number, row in enumerate(value.matrix)]
    if isinstance(value, np.ndarray):
        return value.tolist() if np.isfinite(value).all() else encode(value.tolist())
    if isinstance(value, Mapping):
        return {key: encode(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [encode(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    return None if isinstance(value, float) and not math.isfinite(value) else value


def decode(kind: Any, value: Any, path: str = "") -> Any:
    """The value as the type `kind`. `path` names it in messages."""
    if kind in _SCALARS:
        number = kind in (int, float) and type(value) in (int, kind)
        require(abs(value) <= sys.float_info.max if number else type(value) is kind, path, _SCALARS[kind])
        return value
    origin, arguments = get_origin(kind), get_args(kind)
    if origin is Annotated:
        return arguments[1] if value is None else decode(arguments[0], value, path)
    if origin in (Union, UnionType):
        return None if value is None and NoneType in arguments else _one_of(arguments, value, path)
    if origin in (Sequence, tuple):
        require(isinstance(value, list), path, "a list")
        return tuple(decode(arguments[0], item, f"{path}[{n}]") for n, item in enumerate(value))
    if origin is Mapping:
        require(isinstance(value, dict), path, "an object")
        return {key: decode(arguments[1], item, f"{path}[{key!r}]") for key, item in value.items()}
    if kind is np.ndarray:
        return _array(value, path)
    if kind is Symmetric:
        return _triangle(value, path)
    return value if kind is Any else _record(kind, value, path)


@cache
def _fields(kind: Any) -> dict[str, tuple[str, Any, bool]]:
    """By key: the attribute, which is class_ for "class"; its type; and whether it may be left out."""
    types = get_type_hints(kind, include_extras=True)
    return {
        each.name.rstrip("_"): (each.name, types[each.name], each.default is None)
        for each in dataclasses.fields(kind)
    }


def _record(kind: type, value: Any, path: str) -> Record:
    require(isinstance(value, dict), path, "an object")
    fields, prefix, values = _fields(kind), path and f"{path}.", {}
    for key, (name, own, optional) in fields.items():
        require(optional or key in value, prefix + key, "present")
        values[name] = decode(own, value.get(key), prefix + key)
    record = kind(**values)
    object.__setattr__(record, "as_read", {key: None if key in fields else value[key] for key in value})
    try:
        record.check()
    except Damage as error:
        raise Damage(f"{prefix}{error}") from None
    return record


def _one_of(kinds: Sequence[Any], value: Any, path: str) -> Any:
    first, *others = (kind for kind in kinds if kind is not NoneType)
    for kind in others:
        with contextlib.suppress(Damage):
            return decode(kind, value, path)
    return decode(first, value, path)


def _array(value: Any, path: str) -> np.ndarray:
    """A vector or a matrix. A covariance has millions of entries, so they are not decoded one by one."""
    with contextlib.suppress(ValueError, OverflowError):
        rows = value if isinstance(value, list) and value and isinstance(value[0], list) else [value]
        if all(isinstance(row, list) and set(map(type, row)) <= {int, float, NoneType} for row in rows):
            return np.array(value, float)
    raise Damage(f"{path} must be an array of numbers")


def _triangle(value: Any, path: str) -> Symmetric:
    sizes = isinstance(value, list) and [len(row) if isinstance(row, list) else 0 for row in value]
    require(sizes is not False and sizes == list(range(1, len(value) + 1)), path, "a lower triangle")
    matrix = np.zeros((len(value), len(value)))
    for number, row in enumerate(value):
        entries = _array(row, f"{path}[{number}]")
        require(entries.ndim == 1, path, "a lower triangle")
        matrix[number, : number + 1] = entries
    return Symmetric(matrix)

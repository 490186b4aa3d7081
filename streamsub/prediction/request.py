"""What a caller asks to have predicted, checked."""

import numbers
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypedDict, get_args

from streamsub.errors import UsageError
from streamsub.options import Options, hints, parse_options
from streamsub.options.definitions import DATA_OPTIONS
from streamsub.paths import without_file_scheme

# The command's help needs these names before anything slow is imported. A test holds them to `kinds`.
KindName = Literal["mean", "linear", "class"]
Unseen = Literal["error", "null"]
KINDS, UNSEEN = get_args(KindName), get_args(Unseen)
# Those that predicting shares with fitting.
PREDICT_OPTIONS = ("where", "threads", "memory_limit", "scheduler", "quiet", *DATA_OPTIONS)


class PredictKeywords(TypedDict, total=False):
    """The keywords of `predict` that do not change the type of its result."""

    kind: KindName
    unseen: Unseen
    where: str | None
    threads: int | None
    memory_limit: int | str | None
    scheduler: str | None
    client: Any
    quiet: bool | None
    table_version: int | str | None
    delimiter: str | None
    decimal: Literal[".", ","] | None
    encoding: str | None
    na_values: str | Sequence[str | float] | None
    text_columns: str | Sequence[str] | None
    date_format: str | None
    storage_options: Mapping[str, Any] | None
    filesystem: Any


@dataclass(frozen=True)
class PredictionRequest:
    out: str | None
    kind: str
    interval: float | None  # its level
    keep: tuple[str, ...]
    refuse_unseen: bool
    options: Options
    client: Any
    effects: Sequence[Any] = ()  # the `Effects` of each absorbed factor


def reading_request(command: str, given: Mapping[str, Any], unknown: Mapping[str, Any]) -> PredictionRequest:
    """For a pass that takes the options of `predict` on which rows to read, and how."""
    known = [name for name in given if name not in ("self", "data", "unknown")]
    for name in unknown:
        raise UsageError(
            f"{command} has no option {name!r}. {hints.unknown_option(name, known, hints.EVALUATE_OPTIONS)}"
        )
    options = {name: given[name] for name in known if name in PredictKeywords.__annotations__}
    return make_request(None, None, None, options | {"kind": "mean"})


def make_request(out: Any, interval: Any, keep: Any, options: Mapping[str, Any]) -> PredictionRequest:
    known = ("out", "interval", "keep", *PredictKeywords.__annotations__)
    kind, unseen = options["kind"], options["unseen"]
    for name in options.keys() - set(known):
        raise UsageError(
            f"predict has no option {name!r}. {hints.unknown_option(name, known, hints.PREDICT_OPTIONS)}"
        )
    if out is not None and not (isinstance(out, str | os.PathLike) and os.fspath(out)):
        raise UsageError(f"out must be a path, not {out!r}.")
    for name, value, choices in (("kind", kind, KINDS), ("unseen", unseen, UNSEEN)):
        hints.refuse_foreign_value(name, value, choices)
        if not isinstance(value, str) or value not in choices:
            raise UsageError(f"{name} cannot be {value!r}. The choices are {', '.join(choices)}.")
    if interval is not None and not (isinstance(interval, numbers.Real) and 0 < float(interval) < 1):
        raise UsageError(f"interval must be a level between 0 and 1, such as 0.95, not {interval!r}.")
    keep = () if keep is None else keep
    names = [keep] if isinstance(keep, str) or not hasattr(keep, "__iter__") else list(keep)
    if not all(isinstance(name, str) for name in names):
        raise UsageError(f"keep must be a column name or a list of them, not {keep!r}.")
    return PredictionRequest(
        None if out is None else without_file_scheme(out),
        kind,
        None if interval is None else float(interval),
        tuple(dict.fromkeys(names)),
        unseen == "error",
        parse_options({name: options.get(name) for name in PREDICT_OPTIONS}),
        options.get("client"),
    )

"""What a caller asks to have predicted, checked."""

import numbers
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from streamsub.errors import UsageError
from streamsub.options import Options, hints, parse_options
from streamsub.paths import without_file_scheme

KINDS = ("mean", "linear", "class")
UNSEEN = ("error", "null")
# Those that predicting shares with fitting.
PREDICT_OPTIONS = ("where", "threads", "memory_limit", "scheduler", "quiet")


@dataclass(frozen=True)
class PredictionRequest:
    out: str | None
    kind: str
    interval: float | None  # its level
    keep: tuple[str, ...]
    unseen: str
    options: Options
    client: Any


def make_request(
    out: Any, kind: Any, interval: Any, keep: Any, unseen: Any, options: Mapping[str, Any]
) -> PredictionRequest:
    known = ("out", "kind", "interval", "keep", "unseen", *PREDICT_OPTIONS, "client")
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
    if interval is not None and kind == "class":
        raise UsageError("A class has no interval. Ask for the mean or the linear predictor.")
    keep = () if keep is None else keep
    names = [keep] if isinstance(keep, str) or not hasattr(keep, "__iter__") else list(keep)
    if not all(isinstance(name, str) for name in names):
        raise UsageError(f"keep must be a column name or a list of them, not {keep!r}.")
    return PredictionRequest(
        None if out is None else without_file_scheme(out),
        kind,
        None if interval is None else float(interval),
        tuple(dict.fromkeys(names)),
        unseen,
        parse_options({name: options.get(name) for name in PREDICT_OPTIONS}),
        options.get("client"),
    )

"""One call's arguments: the config file's, with the caller's on top."""

import contextlib
import numbers
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from streamsub import limits, paths
from streamsub.errors import OutputError, UsageError
from streamsub.options import hints
from streamsub.options.config import read_config
from streamsub.options.definitions import Options, option_fields, parse_options, written_options

# What each command takes besides the options.
ARGUMENTS = {
    "fit": ("data", "formula", "priors", "out", "report"),
    "average": ("data", "formula", "candidates", "max_terms", "out", "report"),
    "path": ("data", "formula", "l1_ratio", "penalties", "folds", "out", "report"),
    "sample": ("data", "formula", "priors", "keep", "out"),
}
ARGUMENT_HELP = {
    "priors": "A weight for each formula. Default: equal.",
    "candidates": "nested (the default), forward, all, or formulas.",
    "max_terms": "The most terms in a candidate.",
    "l1_ratio": "The lasso's share of each penalty; the rest is a ridge. Default: 1.",
    "penalties": "The strengths to try, which are glum's alphas. Default: a grid of 100.",
    "folds": "Their number, or a column or expression with a value for each. Default: 5.",
    "keep": "Only the model's columns and these. Default: all.",
    "out": "Write the model file here.",
    "report": "Write an HTML report here.",
    "config": "A TOML job file. What is given here wins over it.",
    "client": "Run on this Dask client.",
}
# The command line reads these from the config file itself.
PRESENTATION = ("json", "format", "exponentiate", "log_format")


@dataclass(frozen=True)
class Request:
    data: Any
    formulas: list[str]
    options: Options
    priors: list[float] | None = None
    candidates: str | list[str] = "nested"
    max_terms: int | None = None
    keep: list[str] | None = None
    out: str | None = None
    report: str | None = None
    client: Any = None
    l1_ratio: float = 1.0
    penalties: list[float] | None = None
    folds: int | str = 5


def merge_config(command: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """None stands for not given."""
    values = {name: value for name, value in given.items() if value is not None}
    config = values.pop("config", None)
    if config is None:
        return values
    if not isinstance(config, str | os.PathLike):
        raise UsageError(f"config must be the path of a TOML file, not {config!r}.")
    values = read_config(config, [*ARGUMENTS[command], *written_options(), *PRESENTATION]) | values
    for name in ("out", "report"):
        with contextlib.suppress(OSError, ValueError):
            job, output = os.path.expanduser(paths.without_file_scheme(config)), _path(name, values.get(name))
            if output and os.path.isfile(job) and os.path.samefile(job, os.path.expanduser(output)):
                raise OutputError(f"{output} is the job file. Write somewhere else.")
    return values


def make_request(command: str, given: Mapping[str, Any]) -> Request:
    values = merge_config(command, given)
    for name in ("data", "formula"):
        if name not in values:
            raise UsageError(
                f"The {name} is missing. Give the data and a formula, or a config file that has them."
            )
    hints.refuse_swapped(values["data"], values["formula"])
    paths.check_inputs(values["data"])
    formulas = _texts("formula", values["formula"], limits.MODELS)
    candidates = values.get("candidates", "nested")
    if not isinstance(candidates, str) or "~" in candidates:
        candidates = _texts("candidates", candidates, limits.CANDIDATES)
    max_terms = values.get("max_terms")
    if max_terms is not None and (
        isinstance(max_terms, bool) or not hasattr(max_terms, "__index__") or max_terms < 1
    ):
        raise UsageError(f"max_terms must be a whole number from 1, not {max_terms!r}.")
    return Request(
        values["data"],
        formulas,
        parse_options({name: values[name] for name in values.keys() & option_fields().keys()}),
        _priors(values.get("priors"), len(formulas)),
        candidates,
        max_terms and int(max_terms),
        None if "keep" not in values else _texts("keep", values["keep"], limits.SAMPLE_ROWS, least=0),
        _path("out", values.get("out")),
        _path("report", values.get("report")),
        values.get("client"),
        _l1_ratio(values.get("l1_ratio", Request.l1_ratio)),
        None if "penalties" not in values else _penalties(values["penalties"]),
        _folds(values.get("folds", Request.folds)),
    )


def _numbers(value: Any) -> list[float]:
    """From text with commas, or any sequence. Empty for anything else."""
    try:
        return [
            float(each) for each in (value.replace(",", " ").split() if isinstance(value, str) else value)
        ]
    except (TypeError, ValueError, OverflowError):
        return []


def _l1_ratio(value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 <= float(value) <= 1:
        raise UsageError(f"l1_ratio must be a number from 0 to 1, not {value!r}.")
    return float(value)


def _penalties(value: Any) -> list[float]:
    found = list(dict.fromkeys(_numbers(value)))
    if not (0 < len(found) <= limits.PENALTIES and all(0 < each < 1e100 for each in found)):
        raise UsageError(f"penalties must be a list of 1 to {limits.PENALTIES:,} numbers above 0.")
    return found


def _folds(value: Any) -> int | str:
    value = int(value) if isinstance(value, str) and re.fullmatch(r"-?[0-9]{1,9}", value) else value
    if isinstance(value, str) and value:
        return value
    if not (isinstance(value, numbers.Integral) and 2 <= int(value) <= limits.FOLDS):
        raise UsageError(
            f"folds must be a whole number from 2 to {limits.FOLDS}, or a column. Got {value!r}."
        )
    return int(value)


def _texts(name: str, value: Any, most: int, least: int = 1) -> list[str]:
    texts = [value] if isinstance(value, str) or not hasattr(value, "__iter__") else list(value)
    if len(texts) < least or not all(isinstance(text, str) for text in texts):
        raise hints.wrong_type(name, "text, or a list of texts", value)
    if isinstance(value, dict) and not all("~" in text for text in texts):
        raise UsageError(
            f"{name} takes a list, not a dict. To name the fits, give side_by_side a dict of them."
        )
    if len(texts) > most:
        raise UsageError(f"There are {len(texts):,} formulas; the limit is {most:,}.")
    return texts


def _priors(value: Any, count: int) -> list[float] | None:
    if value is None:
        return None
    priors = _numbers(value)
    if len(priors) != count or not all(0 <= prior < 1e300 for prior in priors) or not any(priors):
        raise UsageError(
            f"priors must be {count} numbers, one a formula, none negative and not all 0. Got {value!r}."
        )
    return priors


def _path(name: str, value: Any) -> str | None:
    if value is not None and (not isinstance(value, str | os.PathLike) or not os.fspath(value)):
        raise UsageError(f"{name} must be a path, not {value!r}.")
    return None if value is None else paths.without_file_scheme(value)

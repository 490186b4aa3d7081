"""The public functions. docs/reference.md lists the options that they share."""

import contextlib
import functools
import itertools
import logging
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, ParamSpec, TypeVar

import pyarrow as pa

from streamsub import limits
from streamsub.errors import StreamsubWarning, UsageError
from streamsub.execution.progress import log
from streamsub.execution.resources import returning_memory
from streamsub.options.hints import refuse_swapped
from streamsub.options.request import Request, make_request
from streamsub.pipeline import commands
from streamsub.results.fit import Fit
from streamsub.results.output import target_of
from streamsub.results.several import AveragedFit, Fits

_P = ParamSpec("_P")
_R = TypeVar("_R")


def _data_first(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Python itself would answer statsmodels' glm(formula, data=frame) with "multiple values"."""

    @functools.wraps(function)
    def checked(*arguments: _P.args, **keywords: _P.kwargs) -> _R:
        if arguments and "data" in keywords:
            refuse_swapped(arguments[0], keywords["data"])
        return function(*arguments, **keywords)

    return checked


@_data_first
def fit(data: Any = None, formula: str | None = None, family: str | None = None, **options: Any) -> Fit:
    """Fit one model to data of any size.

    `data` is a Parquet file, directory, glob, URL or list of them; a Zarr store; an Arrow table, a pandas
    or Polars frame, or a dict of arrays. `formula` is as in statsmodels. Every flag of `streamsub fit` is a
    keyword, with underscores: `link`, `weights`, `where`, `cov`, `exact`, `seed`, `out`, `config`, ...
    """
    request = make_request("fit", {"data": data, "formula": formula, "family": family, **options})
    with _running(request):
        result = commands.fit(request)
    _warn(result.warnings)
    return result


@_data_first
def fit_many(
    data: Any = None,
    formulas: Sequence[str] | None = None,
    priors: Sequence[float] | None = None,
    **options: Any,
) -> Fits:
    """Fit several models on one sample, drawn with their probabilities averaged by the priors.

    The result is a list of fits that prints side by side. A model that fails is left out with a warning.
    """
    request = make_request("fit", {"data": data, "formula": formulas, "priors": priors, **options})
    with _running(request):
        result = commands.fit_many(request)
    _warn(result.warnings)
    return result


@_data_first
def average(
    data: Any = None,
    formula: str | None = None,
    candidates: str | Sequence[str] | None = None,
    max_terms: int | None = None,
    **options: Any,
) -> AveragedFit:
    """Compare sub-models of a formula by AIC, and average them with smoothed-AIC weights.

    `candidates` is "nested" (the default: the first 1, 2, ... terms), "forward", "all" or a list.
    """
    given = {"data": data, "formula": formula, "candidates": candidates, "max_terms": max_terms}
    request = make_request("average", given | options)
    with _running(request):
        result = commands.average(request)
    _warn(result.warnings)
    return result


@_data_first
def sample(data: Any = None, formula: str | Sequence[str] | None = None, **options: Any) -> pa.Table:
    """The rows that the weighted estimator would fit, to fit elsewhere.

    The table has the data's columns (or the model's and those in `keep`), and `_weight`, `_probability`,
    `_stratum`, `_file` and `_row`. Several formulas give the model-robust sample.
    """
    request = make_request("sample", {"data": data, "formula": formula, **options})
    with _running(request):
        table, found = commands.sample(request)
    _warn(found)
    return table


def quadratic_formulas(response: str, covariates: Sequence[str]) -> list[str]:
    """Main effects with every combination of squares, as in Mahendran, Thompson and McGree."""
    if isinstance(covariates, str) or not 1 <= 2 ** len(covariates) // 2 < limits.MODELS:
        raise UsageError(f"covariates must be a list of 1 to {limits.MODELS.bit_length() - 1} column names.")
    left, *names = (name if name.isidentifier() else f"`{name}`" for name in (response, *covariates))
    return [
        f"{left} ~ " + " + ".join([*names, *(f"I({name}**2)" for name in squared)])
        for count in range(len(names) + 1)
        for squared in itertools.combinations(names, count)
    ]


@contextlib.contextmanager
def _running(request: Request) -> Iterator[None]:
    if request.out and request.report and target_of(request.out) == target_of(request.report):
        raise UsageError("out and report name the same file.")
    with returning_memory(request.options.memory_limit), _logging(request):
        yield


@contextlib.contextmanager
def _logging(request: Request) -> Iterator[None]:
    """With `verbose`, show the log even if the caller has not set logging up."""
    if not request.options.verbose or log.handlers:
        yield
        return
    handler, level = logging.StreamHandler(), log.level
    log.addHandler(handler)
    log.setLevel(logging.DEBUG)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


def _warn(texts: Iterable[str]) -> None:
    for text in texts:
        warnings.warn(text, StreamsubWarning, stacklevel=4)

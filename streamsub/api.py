"""The public functions. A keyword that is None is not given, so a job file's value or the default applies."""

import contextlib
import functools
import inspect
import itertools
import logging
import os
import textwrap
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, Literal, ParamSpec, TypeVar

import pyarrow as pa

from streamsub import limits
from streamsub.errors import StreamsubWarning, UsageError
from streamsub.execution.progress import log
from streamsub.execution.resources import returning_memory
from streamsub.options import hints
from streamsub.options.choices import (
    CovarianceName,
    EstimatorName,
    FamilyName,
    LevelOrder,
    LinkName,
    MethodName,
    Missing,
    PilotName,
    StrataBy,
    WeightType,
)
from streamsub.options.definitions import describe, option_fields
from streamsub.options.request import ARGUMENT_HELP, Request, make_request
from streamsub.output import target_of
from streamsub.pipeline import commands
from streamsub.results.fit import Fit
from streamsub.results.path import PenaltyPath
from streamsub.results.several import AveragedFit, Fits
from streamsub.selection.candidates import SEARCHES

_P = ParamSpec("_P")
_R = TypeVar("_R")
_Path = str | os.PathLike[str]


def _public(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Completes the docstring, and answers a wrong call with advice where Python would raise a TypeError."""
    names = list(inspect.signature(function).parameters)

    @functools.wraps(function)
    def checked(*arguments: Any, **keywords: Any) -> _R:
        if arguments and "data" in keywords:  # statsmodels' glm(formula, data=frame)
            hints.refuse_swapped(arguments[0], keywords["data"])
        if "formula" in keywords:  # fit_many takes it for `formulas`, as job files do
            keywords[names[1]] = keywords.pop("formula")
        hints.refuse_unknown(keywords, names)
        if names[2] != "family" and keywords.get("family") is None and any(map(_is_family, arguments[2:3])):
            keywords["family"], arguments = arguments[2], arguments[:2] + arguments[3:]
        return function(*arguments, **keywords)

    checked.__doc__ = function.__doc__ and _with_parameters(inspect.cleandoc(function.__doc__), names)
    return checked


def _is_family(value: Any) -> bool:
    """A word that is neither priors nor candidates, which also come third."""
    return (
        isinstance(value, str) and value[:1].isalpha() and "~" not in value and value.lower() not in SEARCHES
    )


def _with_parameters(docstring: str, names: Sequence[str]) -> str:
    """Adds the help of the parameters that the docstring does not describe itself."""
    texts = ARGUMENT_HELP | {name: describe(option) for name, option in option_fields().items()}
    added = "".join(
        f"\n{name}\n{textwrap.indent(textwrap.fill(texts[name], 75), '    ')}"
        for name in names
        if f"\n{name}\n" not in docstring
    )
    return docstring.replace("\n\nExamples\n", f"{added}\n\nExamples\n")


@_public
def fit(
    data: Any = None,
    formula: str | None = None,
    family: FamilyName | None = None,
    *,
    link: LinkName | None = None,
    alpha: float | Literal["estimate"] | None = None,
    power: float | None = None,
    weights: str | None = None,
    weight_type: WeightType | None = None,
    where: str | None = None,
    missing: Missing | None = None,
    level_order: LevelOrder | None = None,
    ridge: float | None = None,
    lasso: float | None = None,
    standardize: bool | None = None,
    likelihood: bool | None = None,
    cov: CovarianceName | None = None,
    cluster: str | Sequence[str] | None = None,
    tolerance: float | None = None,
    exact: bool | None = None,
    method: MethodName | None = None,
    estimator: EstimatorName | None = None,
    size: int | None = None,
    pilot_size: int | None = None,
    strata: int | None = None,
    strata_by: StrataBy | None = None,
    shrinkage: float | None = None,
    pilot: PilotName | None = None,
    pool_pilot: bool | None = None,
    seed: int | None = None,
    table_version: int | str | None = None,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    na_values: str | Sequence[str | float] | None = None,
    text_columns: str | Sequence[str] | None = None,
    date_format: str | None = None,
    storage_options: Mapping[str, Any] | None = None,
    filesystem: Any = None,
    prefetch: bool | None = None,
    threads: int | None = None,
    memory_limit: int | str | None = None,
    state: _Path | None = None,
    scheduler: str | None = None,
    quiet: bool | None = None,
    verbose: bool | None = None,
    config: _Path | None = None,
    out: _Path | None = None,
    report: _Path | None = None,
    priors: Sequence[float] | None = None,
    client: Any = None,
) -> Fit:
    """Fit one model to data of any size.

    Parameters
    ----------
    data
        Parquet or CSV, as a file, directory, glob, URL or list of them; a Delta or Iceberg table; a Zarr
        store; a table, query or stream of Arrow, pandas, Polars, DuckDB or Dask; or a dict of arrays.
    formula
        As in statsmodels.

    Examples
    --------
    >>> fit = streamsub.fit("claims/", "n_claims ~ age + region", "poisson", cov="robust")
    >>> table = fit.summary()
    """
    with _running("fit", locals()) as request:
        result = commands.fit(request)
    _warn(result.warnings)
    return result


@_public
def fit_many(
    data: Any = None,
    formulas: Sequence[str] | None = None,
    priors: Sequence[float] | FamilyName | None = None,
    family: FamilyName | None = None,
    *,
    link: LinkName | None = None,
    alpha: float | Literal["estimate"] | None = None,
    power: float | None = None,
    weights: str | None = None,
    weight_type: WeightType | None = None,
    where: str | None = None,
    missing: Missing | None = None,
    level_order: LevelOrder | None = None,
    ridge: float | None = None,
    lasso: float | None = None,
    standardize: bool | None = None,
    likelihood: bool | None = None,
    cov: CovarianceName | None = None,
    cluster: str | Sequence[str] | None = None,
    tolerance: float | None = None,
    exact: bool | None = None,
    method: MethodName | None = None,
    estimator: EstimatorName | None = None,
    size: int | None = None,
    pilot_size: int | None = None,
    strata: int | None = None,
    strata_by: StrataBy | None = None,
    shrinkage: float | None = None,
    pilot: PilotName | None = None,
    pool_pilot: bool | None = None,
    seed: int | None = None,
    table_version: int | str | None = None,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    na_values: str | Sequence[str | float] | None = None,
    text_columns: str | Sequence[str] | None = None,
    date_format: str | None = None,
    storage_options: Mapping[str, Any] | None = None,
    filesystem: Any = None,
    prefetch: bool | None = None,
    threads: int | None = None,
    memory_limit: int | str | None = None,
    state: _Path | None = None,
    scheduler: str | None = None,
    quiet: bool | None = None,
    verbose: bool | None = None,
    config: _Path | None = None,
    out: _Path | None = None,
    report: _Path | None = None,
    client: Any = None,
) -> Fits:
    """Fit several models on one sample, drawn with their probabilities averaged by the priors.

    The result is a list of fits that prints side by side. A model that fails is left out with a warning.

    Parameters
    ----------
    data
        As for `fit`.
    formulas
        With one response. The family may follow them directly.

    Examples
    --------
    >>> small, large = streamsub.fit_many("claims/", ["n_claims ~ age", "n_claims ~ age + region"], "poisson")
    """
    with _running("fit", dict(locals(), formula=formulas)) as request:
        result = commands.fit_many(request)
    _warn(result.warnings)
    return result


@_public
def average(
    data: Any = None,
    formula: str | None = None,
    candidates: str | Sequence[str] | None = None,
    max_terms: int | None = None,
    family: FamilyName | None = None,
    *,
    link: LinkName | None = None,
    alpha: float | Literal["estimate"] | None = None,
    power: float | None = None,
    weights: str | None = None,
    weight_type: WeightType | None = None,
    where: str | None = None,
    missing: Missing | None = None,
    level_order: LevelOrder | None = None,
    ridge: float | None = None,
    lasso: float | None = None,
    standardize: bool | None = None,
    likelihood: bool | None = None,
    cov: CovarianceName | None = None,
    cluster: str | Sequence[str] | None = None,
    tolerance: float | None = None,
    exact: bool | None = None,
    method: MethodName | None = None,
    estimator: EstimatorName | None = None,
    size: int | None = None,
    pilot_size: int | None = None,
    strata: int | None = None,
    strata_by: StrataBy | None = None,
    shrinkage: float | None = None,
    pilot: PilotName | None = None,
    pool_pilot: bool | None = None,
    seed: int | None = None,
    table_version: int | str | None = None,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    na_values: str | Sequence[str | float] | None = None,
    text_columns: str | Sequence[str] | None = None,
    date_format: str | None = None,
    storage_options: Mapping[str, Any] | None = None,
    filesystem: Any = None,
    prefetch: bool | None = None,
    threads: int | None = None,
    memory_limit: int | str | None = None,
    state: _Path | None = None,
    scheduler: str | None = None,
    quiet: bool | None = None,
    verbose: bool | None = None,
    config: _Path | None = None,
    out: _Path | None = None,
    report: _Path | None = None,
    client: Any = None,
) -> AveragedFit:
    """Compare sub-models of a formula by AIC, and average them with smoothed-AIC weights.

    Parameters
    ----------
    data
        As for `fit`.
    formula
        The full model. The family may follow it directly.

    Examples
    --------
    >>> averaged = streamsub.average("claims/", "n_claims ~ age + region", "poisson", candidates="all")
    >>> best = averaged.best
    """
    with _running("average", locals()) as request:
        result = commands.average(request)
    _warn(result.warnings)
    return result


@_public
def path(
    data: Any = None,
    formula: str | None = None,
    family: FamilyName | None = None,
    *,
    l1_ratio: float | None = None,
    penalties: Sequence[float] | None = None,
    folds: int | str | None = None,
    link: LinkName | None = None,
    alpha: float | None = None,
    power: float | None = None,
    weights: str | None = None,
    weight_type: WeightType | None = None,
    where: str | None = None,
    missing: Missing | None = None,
    level_order: LevelOrder | None = None,
    standardize: bool | None = None,
    cov: CovarianceName | None = None,
    tolerance: float | None = None,
    exact: bool | None = None,
    method: MethodName | None = None,
    estimator: EstimatorName | None = None,
    size: int | None = None,
    pilot_size: int | None = None,
    strata: int | None = None,
    strata_by: StrataBy | None = None,
    shrinkage: float | None = None,
    pilot: PilotName | None = None,
    pool_pilot: bool | None = None,
    seed: int | None = None,
    table_version: int | str | None = None,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    na_values: str | Sequence[str | float] | None = None,
    text_columns: str | Sequence[str] | None = None,
    date_format: str | None = None,
    storage_options: Mapping[str, Any] | None = None,
    filesystem: Any = None,
    prefetch: bool | None = None,
    threads: int | None = None,
    memory_limit: int | str | None = None,
    state: _Path | None = None,
    scheduler: str | None = None,
    quiet: bool | None = None,
    verbose: bool | None = None,
    config: _Path | None = None,
    out: _Path | None = None,
    report: _Path | None = None,
    client: Any = None,
) -> PenaltyPath:
    """Fit a lasso or an elastic net at many penalties, and choose among them by cross-validation.

    Parameters
    ----------
    data
        As for `fit`.
    formula
        With every term that may be chosen.

    Examples
    --------
    >>> found = streamsub.path("claims/", "n_claims ~ age + region", "poisson", standardize=True)
    >>> coefficients = found.best.params
    """
    with _running("path", locals()) as request:
        result = commands.path(request)
    _warn(result.warnings)
    return result


@_public
def sample(
    data: Any = None,
    formula: str | Sequence[str] | None = None,
    family: FamilyName | None = None,
    *,
    link: LinkName | None = None,
    alpha: float | Literal["estimate"] | None = None,
    power: float | None = None,
    weights: str | None = None,
    weight_type: WeightType | None = None,
    where: str | None = None,
    missing: Missing | None = None,
    level_order: LevelOrder | None = None,
    ridge: float | None = None,
    lasso: float | None = None,
    standardize: bool | None = None,
    likelihood: bool | None = None,
    cov: CovarianceName | None = None,
    cluster: str | Sequence[str] | None = None,
    tolerance: float | None = None,
    exact: bool | None = None,
    method: MethodName | None = None,
    estimator: EstimatorName | None = None,
    size: int | None = None,
    pilot_size: int | None = None,
    strata: int | None = None,
    strata_by: StrataBy | None = None,
    shrinkage: float | None = None,
    pilot: PilotName | None = None,
    pool_pilot: bool | None = None,
    seed: int | None = None,
    table_version: int | str | None = None,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    na_values: str | Sequence[str | float] | None = None,
    text_columns: str | Sequence[str] | None = None,
    date_format: str | None = None,
    storage_options: Mapping[str, Any] | None = None,
    filesystem: Any = None,
    prefetch: bool | None = None,
    threads: int | None = None,
    memory_limit: int | str | None = None,
    state: _Path | None = None,
    scheduler: str | None = None,
    quiet: bool | None = None,
    verbose: bool | None = None,
    config: _Path | None = None,
    out: _Path | None = None,
    priors: Sequence[float] | None = None,
    keep: str | Sequence[str] | None = None,
    client: Any = None,
) -> pa.Table:
    """The rows that the weighted estimator would fit, to fit elsewhere.

    The table has the data's columns, and `_weight`, `_probability`, `_stratum`, `_file` and `_row`.

    Parameters
    ----------
    data
        As for `fit`.
    formula
        Several give the model-robust sample.
    out
        Also write the rows to this Parquet file.

    Examples
    --------
    >>> rows = streamsub.sample("claims/", "n_claims ~ age + region", "poisson", size=1000).to_pandas()
    """
    with _running("sample", locals()) as request:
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
def _running(command: str, arguments: dict[str, Any]) -> Iterator[Request]:
    request = make_request(command, arguments)
    if request.out and request.report and target_of(request.out) == target_of(request.report):
        raise UsageError("out and report name the same file.")
    with returning_memory(request.options.memory_limit), _logging(request):
        yield request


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

"""The result of fitting one model."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, NoReturn, TypeAlias, Unpack, overload

import numpy as np
import pandas as pd
from scipy import special

from streamsub.errors import StreamsubWarning, UsageError
from streamsub.model_file.effects import Effects, LargeEffects, effects_location
from streamsub.model_file.schema import FitRecord, Level
from streamsub.output import has_neighbours
from streamsub.paths import Location, check_inputs
from streamsub.prediction.request import (
    KindName,
    PredictionRequest,
    PredictKeywords,
    Unseen,
    make_request,
    reading_request,
)
from streamsub.report.charts import Charts, Effect
from streamsub.report.tables import Page, Table
from streamsub.results.base import Result
from streamsub.results.evaluation import Evaluation, MarginalEffects
from streamsub.results.hypotheses import TermTests, Tester, TTest, WaldTest
from streamsub.results.summary import accuracy, fit_facts, level_quantile, no_ratios

if TYPE_CHECKING:
    from streamsub.prediction.outline import Outline

ByTerm: TypeAlias = pd.Series | pd.DataFrame
SELECTED = (
    "A lasso fit has no standard errors or p-values. It chose its terms from these rows and shrank them, so "
    "the usual ones would be false. To test those terms, fit them without a penalty on other rows."
)
_FIGURES = ["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]


class ErrorBound(NamedTuple):
    """Theorems 5 and 6 of Ai, Yu, Zhang and Wang, "Optimal Subsampling Algorithms for Big Data
    Generalized Linear Models", with the data's matrices and residuals estimated from the sample."""

    bound: float  # on the norm, over all rows, of the gap between these fitted means and the full-data fit's
    probability: float  # with which it holds, at least
    condition_number: float  # of the design matrix
    alpha: float  # the condition number of the information for mV, and 1 for mVc
    residual_norm: float
    least_size: float  # above which the sample keeps half of the design's smallest squared singular value


class Fit(Result):
    """A fitted model. Coefficients are Series by term; for softmax, DataFrames with a column a class."""

    _record: FitRecord

    def __init__(self, record: FitRecord, large: LargeEffects | None = None) -> None:
        self._record, self._large = record, large or LargeEffects()

    def __repr__(self) -> str:
        return f"<streamsub.{type(self).__name__} {self.family}: {self.formula!r}, {self.nobs:,} rows>"

    @property
    def formula(self) -> str:
        return self._record.formula

    @property
    def classes(self) -> list[Level] | None:
        """The response's levels with the baseline first, or None for a numeric response."""
        return list(self._record.classes or ()) or None

    @property
    def params(self) -> ByTerm:
        return self._labelled(self._column("estimate"))

    @property
    def bse(self) -> ByTerm:
        """Standard errors for inference: the full-data variance plus the sampling variance."""
        return self._labelled(self._column("std_error"))

    @property
    def sampling_se(self) -> ByTerm:
        """The standard deviation, over samples, of each coefficient's distance from the full-data fit."""
        return self._labelled(self._column("sampling_error"))

    @property
    def tvalues(self) -> ByTerm:
        return self.params / self.bse

    @property
    def pvalues(self) -> ByTerm:
        """Two-sided, from the normal distribution."""
        return self._labelled(self._pvalues())

    def cov_params(self) -> pd.DataFrame:
        """For softmax, rows and columns are labelled by class and term."""
        return pd.DataFrame(self._record.covariance.matrix, self._index, self._index, copy=True)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals of level 1 - alpha, in columns 0 and 1."""
        return pd.DataFrame(np.column_stack(self._intervals(level_quantile(alpha))), self._index)

    def tidy(self, exponentiate: bool = False, alpha: float = 0.05, references: bool = False) -> pd.DataFrame:
        """A row for each coefficient: term, estimate, std_error, statistic, p_value, conf_low and conf_high.

        `exponentiate` applies to the estimate and its interval. `references` adds a row for each factor's
        reference level, a column that marks them, and the columns factor and level, as a rating table has.
        For softmax the first column is the class.
        """
        estimate, (low, high) = self._column("estimate"), self._intervals(level_quantile(alpha))
        columns = (estimate, self._column("std_error"), self._scores(), self._pvalues(), low, high)
        frame = pd.DataFrame(np.column_stack(columns), columns=_FIGURES)
        frame.insert(0, "term", [row.term for row in self._record.coefficients])
        classes = (self.classes or [])[1:] if self._record.traits.multinomial else [None]
        width = len(frame) // len(classes)
        if references:
            levels = {
                start + place: each
                for start in range(0, len(frame), width)
                for place, each in self._levels().items()
            }
            added = {
                place: ("{}[{}]".format(*each), 0.0, True) for place, each in levels.items() if place % 1
            }
            rows = pd.DataFrame(list(added.values()), list(added), ["term", "estimate", "reference"])
            frame = pd.concat([frame.assign(reference=False), *[rows] * bool(added)]).sort_index()
            frame[["factor", "level"]] = np.array([levels.get(x, (None, None)) for x in frame.index], object)
            frame = frame.reset_index(drop=True)
        if self._record.traits.multinomial:
            frame.insert(0, "class", [name for name in classes for _ in range(len(frame) // len(classes))])
        if exponentiate:
            with np.errstate(over="ignore"):
                frame[["estimate", "conf_low", "conf_high"]] = np.exp(
                    frame[["estimate", "conf_low", "conf_high"]]
                )
        return frame

    def wald_test(self, constraints: Any) -> WaldTest:
        """The chi-square test that all the constraints hold, as in "age = 0, region[T.north] =
        region[T.west]".

        A softmax coefficient is named by its class and term, as in "b: age". A matrix R, or (R, q), states
        R @ params = q.
        """
        return self._tester().wald_test(constraints)

    def t_test(self, constraints: Any) -> TTest:
        """Each constraint by itself, with the normal distribution. They are written as for `wald_test`."""
        return self._tester().t_test(constraints)

    def wald_test_terms(self) -> TermTests:
        """For each term, such as a factor or a spline, the chi-square test that all its coefficients are
        0."""
        tests = self._tester().terms()
        for text in tests.attrs.get("warnings", ()):
            warnings.warn(text, StreamsubWarning, stacklevel=2)
        return tests

    @property
    def alpha(self) -> float | None:
        """The negative binomial's shape, as it was given or estimated. None for other families."""
        return self._record.alpha

    @property
    def alpha_se(self) -> float:
        """Its standard error, if it was estimated."""
        return _or_nan(self._record.statistics.alpha_error)

    @property
    def n_clusters(self) -> dict[str, int]:
        """By column. It is empty unless the errors are clustered."""
        return dict(self._record.clusters or {})

    def fixef(self) -> dict[str, ByTerm]:
        """By absorbed factor, the effect of each level that has one, in the order of the levels.

        One factor's have the intercept in them, and the others' first level is 0.
        """
        if self._record.absorbed is None:
            raise UsageError("This fit has no absorbed effects. They follow a |, as in 'y ~ x | user'.")
        found, classes = {}, (self.classes or [])[1:] if self._record.traits.multinomial else None
        for factor, own in zip(self._record.absorbed.factors, self._absorbed(), strict=True):
            index = pd.Index(own.labels, name=factor.label)
            table = pd.DataFrame(own.values.T, index, classes) if classes else pd.Series(own.values[0], index)
            found[factor.label] = table.dropna(how="all").sort_index()
        return found

    def _absorbed(self) -> list[Effects]:
        return list(map(self._large.of, self._record.absorbed.factors if self._record.absorbed else ()))

    def _files(self, path: Location) -> dict[Location, bytes]:
        """The large effects come first, so that no model file is without them."""
        large = [
            each for each in (self._record.absorbed.factors if self._record.absorbed else ()) if each.digest
        ]
        if large and not has_neighbours(path):
            warnings.warn(
                f"The effects of {large[0].label} are not saved, since they need a file beside the model's.",
                StreamsubWarning,
                stacklevel=3,
            )
            return super()._files(path)
        return {effects_location(path): self._large.as_parquet(each) for each in large} | super()._files(path)

    @property
    def null_deviance(self) -> float:
        """Of the model with an intercept alone, and the same weights and offsets."""
        return self._since_the_release("null_deviance")

    @property
    def rsquared(self) -> float:
        """1 - deviance / null_deviance. For least squares it is the usual R², as statsmodels has it."""
        return self._since_the_release("rsquared")

    def _since_the_release(self, statistic: str) -> float:
        value = getattr(self._record.statistics, statistic)
        if value is None and not self._record.traits.has_null_model:
            raise UsageError(
                f"This model file predates {statistic}. Fit again, or take null_deviance and d2 from "
                "evaluate(data)."
            )
        return _or_nan(value)

    @property
    def deviance(self) -> float:
        return _or_nan(self._record.statistics.deviance)

    @property
    def llf(self) -> float:
        """The log-likelihood of all rows; NaN where the family has none that one read can give."""
        return _or_nan(self._record.statistics.log_likelihood)

    @property
    def aic(self) -> float:
        return _or_nan(self._record.statistics.aic)

    @property
    def aic_error(self) -> float:
        """The sampling standard deviation of `aic`, and twice that of `llf`."""
        return _or_nan(self._record.statistics.aic_error)

    @property
    def scale(self) -> float:
        """The dispersion."""
        return float(self._record.statistics.dispersion)

    dispersion = scale

    @property
    def df_resid(self) -> float:
        return float(self._record.statistics.df_resid)

    @property
    def condition_number(self) -> float:
        """Of the design matrix, estimated from the sample."""
        return self._record.diagnostics.condition_number

    def error_bound(self, epsilon: float = 0.05) -> ErrorBound:
        """The finite-sample bound for a weighted fit of this size, by mVc or else mV. It fails with
        probability epsilon."""
        traits, found = self._record.traits, self._record.diagnostics
        if not traits.has_bound:
            raise UsageError(
                "The bound is for a GLM fitted on a sample drawn by remainder, mV or mVc. Give a size and "
                "one of those."
            )
        if not 0 < epsilon < 1 / 3:
            raise UsageError(f"epsilon must be between 0 and 1/3, not {epsilon}.")
        kappa, surprise = found.condition_number, math.log(1 / epsilon)
        alpha = found.information_condition_number if traits.bound_has_information else 1.0
        rate = math.sqrt(found.parameters * surprise / self._record.sample.drawn)
        bound = 8 * alpha * kappa * kappa * rate * found.residual_norm
        least = 64 * surprise * (alpha * found.parameters / kappa / kappa) ** 2
        return ErrorBound(bound, 1 - epsilon, kappa, alpha, found.residual_norm, least)

    def required_size(self, precision: float, *, relative: bool = False) -> int:
        """The size at which the largest `sampling_se` would be `precision`, with the same pilot and options.

        With `relative`, the precision is a share of each coefficient's full-data standard error.
        """
        if self._record.traits.fitted_whole or self._record.traits.unweighted:
            raise UsageError("This fit drew no random sample to extrapolate from. Fit with a size first.")
        if not precision > 0:
            raise UsageError(f"precision must be above 0, not {precision}.")
        sample = self._record.sample
        now = self._worst_relative_error() if relative else np.nanmax(self._column("sampling_error"))
        needed = (sample.drawn + sample.pooled) * (now / precision) ** 2 - sample.pooled
        return max(math.ceil(needed), len(self._record.coefficients) + 1)

    @overload
    def predict(
        self,
        data: Any,
        out: None = None,
        *,
        interval: None = None,
        keep: None = None,
        **keywords: Unpack[PredictKeywords],
    ) -> np.ndarray: ...

    @overload
    def predict(
        self,
        data: Any,
        out: None = None,
        *,
        interval: float | None = None,
        keep: Sequence[str] | None = None,
        **keywords: Unpack[PredictKeywords],
    ) -> pd.DataFrame: ...

    @overload
    def predict(
        self,
        data: Any,
        out: Location,
        *,
        interval: float | None = None,
        keep: Sequence[str] | None = None,
        **keywords: Unpack[PredictKeywords],
    ) -> None: ...

    def predict(
        self,
        data: Any,
        out: Location | None = None,
        *,
        kind: KindName = "mean",
        interval: float | None = None,
        keep: str | Sequence[str] | None = None,
        unseen: Unseen = "error",
        where: str | None = None,
        threads: int | None = None,
        memory_limit: int | str | None = None,
        scheduler: str | None = None,
        client: Any = None,
        quiet: bool | None = None,
        table_version: int | str | None = None,
        delimiter: str | None = None,
        decimal: Literal[".", ","] | None = None,
        encoding: str | None = None,
        na_values: str | Sequence[str | float] | None = None,
        text_columns: str | Sequence[str] | None = None,
        date_format: str | None = None,
        storage_options: Mapping[str, Any] | None = None,
        filesystem: Any = None,
        **unknown: object,  # answered with advice; the overloads let a type checker reject them
    ) -> np.ndarray | pd.DataFrame | None:
        """Predict for data of any size, in the order of its rows. A row with a missing input gets null.

        Parameters
        ----------
        data
            Anything that `fit` reads. It needs the formula's columns, but no response or weights.
        out
            A directory, or a .parquet or .csv file, to stream the predictions to. Nothing is returned then.
            Otherwise the result is a NumPy array, or a DataFrame with `interval` or `keep`.
        kind
            "mean" (softmax: each class's probability; SVM: the decision value), "linear" or "class".
        interval
            The level of confidence limits to add, such as 0.95.
        keep
            Columns of the data to copy.
        unseen
            For a level that the fit never saw: "error", or "null" for no prediction.
        where
            Only the rows where this holds. The fit's own filter is not applied.
        threads, memory_limit, scheduler, client, quiet
            As in `fit`.
        table_version, delimiter, decimal, encoding, na_values, text_columns, date_format
            As in `fit`. A model does not remember them.
        storage_options, filesystem
            As in `fit`.

        Examples
        --------
        >>> fit = streamsub.fit("claims/", "n_claims ~ age + region", "poisson")
        >>> table = fit.predict({"age": [25, 60], "region": ["north", "east"]}, interval=0.95)
        >>> fit.predict("claims/", "predictions/", keep="policy")
        """
        keywords = {
            name: value for name, value in locals().items() if name in PredictKeywords.__annotations__
        }
        # Showing a saved model should not wait for the kernels to be imported.
        from streamsub.execution.resources import returning_memory
        from streamsub.prediction.run import predict

        request = make_request(out, interval, keep, keywords | unknown)
        check_inputs(data)
        with returning_memory(request.options.memory_limit):
            result, found = predict(self._record, data, replace(request, effects=self._absorbed()))
        for text in found:
            warnings.warn(text, StreamsubWarning, stacklevel=2)
        return result

    def evaluate(
        self,
        data: Any,
        where: str | None = None,
        by: str | None = None,
        *,
        unseen: Unseen = "error",
        threads: int | None = None,
        memory_limit: int | str | None = None,
        scheduler: str | None = None,
        client: Any = None,
        quiet: bool | None = None,
        table_version: int | str | None = None,
        delimiter: str | None = None,
        decimal: Literal[".", ","] | None = None,
        encoding: str | None = None,
        na_values: str | Sequence[str | float] | None = None,
        text_columns: str | Sequence[str] | None = None,
        date_format: str | None = None,
        storage_options: Mapping[str, Any] | None = None,
        filesystem: Any = None,
        **unknown: NoReturn,  # answered with advice
    ) -> Evaluation:
        """Score the model on data of any size, in one read: deviance, Gini, AUC, lift, and actual against
        expected.

        Parameters
        ----------
        data
            Anything that `fit` reads. It needs the formula's columns, the response and the weights.
        where
            Only the rows where this holds. The fit's own filter is not applied.
        by
            A column or an expression, such as "qcut(age, 10)", for a table of actual against expected.
        unseen
            For a level that the fit never saw: "error", or "null" to leave its rows out.
        threads, memory_limit, scheduler, client, quiet
            As in `fit`. So are the options on how to read the data, from `table_version` on.

        Examples
        --------
        >>> fit = streamsub.fit("claims/", "n_claims ~ age", "poisson", where="fold(policy, 5) != 0")
        >>> scores = fit.evaluate("claims/", where="fold(policy, 5) == 0", by="region")
        >>> print(scores.gini, scores.by)
        """
        request = replace(reading_request("evaluate", locals(), unknown), effects=self._absorbed())
        from streamsub.evaluation.run import evaluate

        if by is not None and not (isinstance(by, str) and by):
            raise UsageError(f"by must be one column, or an expression in columns, not {by!r}.")
        return Evaluation(_reading(request, data, partial(evaluate, self._record, data, request, by)))

    def get_margeff(
        self,
        data: Any = None,
        where: str | None = None,
        *,
        dummy: bool = True,
        contrast: str | None = None,
        unseen: Unseen = "error",
        threads: int | None = None,
        memory_limit: int | str | None = None,
        scheduler: str | None = None,
        client: Any = None,
        quiet: bool | None = None,
        table_version: int | str | None = None,
        delimiter: str | None = None,
        decimal: Literal[".", ","] | None = None,
        encoding: str | None = None,
        na_values: str | Sequence[str | float] | None = None,
        text_columns: str | Sequence[str] | None = None,
        date_format: str | None = None,
        storage_options: Mapping[str, Any] | None = None,
        filesystem: Any = None,
        **unknown: NoReturn,  # answered with advice
    ) -> MarginalEffects:
        """Each column's effect on the mean, averaged over the rows of the data, in one read.

        Each column of the design moves alone, as in statsmodels. With `dummy`, a column of 0 and 1 has the
        change from the one to the other. `contrast` names a factor or a column of 0 and 1, and gives instead
        the mean with every row at each level less that at the reference, interactions included: the average
        treatment effect. Offsets are left out. The other arguments are those of `evaluate`.
        """
        request = reading_request("get_margeff", locals(), unknown)
        from streamsub.evaluation.contrasts import average_contrasts
        from streamsub.evaluation.margins import marginal_effects

        if data is None:
            raise UsageError("A fit keeps no rows. Give the data to average over, as in get_margeff(data).")
        if contrast is None:
            read = partial(marginal_effects, self._record, data, request, bool(dummy))
        elif isinstance(contrast, str):
            read = partial(average_contrasts, self._record, data, request, contrast)
        else:
            raise UsageError(f"contrast must be the name of one variable, not {contrast!r}.")
        found = _reading(request, data, read)
        return MarginalEffects(found, self.classes if self._record.traits.multinomial else None)

    def _column(self, name: str) -> np.ndarray:
        return np.array([getattr(row, name) for row in self._record.coefficients], float)

    @property
    def _index(self) -> pd.Index:
        rows = self._record.coefficients
        if self._record.traits.multinomial:
            return pd.MultiIndex.from_tuples(
                [(row.class_, row.term) for row in rows], names=["class", "term"]
            )
        return pd.Index([row.term for row in rows])

    def _labelled(self, values: np.ndarray) -> ByTerm:
        if not self._record.traits.multinomial:
            return pd.Series(values, self._index)
        classes = (self.classes or [])[1:]
        table = values.reshape(len(classes), -1).T
        return pd.DataFrame(table, [row.term for row in self._record.coefficients[: len(table)]], classes)

    def _intervals(self, quantile: float) -> tuple[np.ndarray, np.ndarray]:
        estimate, reach = self._column("estimate"), quantile * self._column("std_error")
        return estimate - reach, estimate + reach

    def _scores(self) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self._column("estimate") / self._column("std_error")

    def _pvalues(self) -> np.ndarray:
        return 2 * special.ndtr(-np.abs(self._scores()))

    def _worst_relative_error(self) -> float:
        if (share := self._record.statistics.sampling_share) is not None:
            return share
        sampling, whole = self._column("sampling_error"), self._column("std_error")
        with np.errstate(all="ignore"):
            ratios = sampling / np.sqrt(np.maximum(whole**2 - sampling**2, 1e-16 * whole**2))
        return float(np.nanmax(ratios, initial=0.0))

    @cached_property
    def _outline(self) -> "Outline":
        from streamsub.prediction.outline import Outline  # showing a saved model should not wait for it

        return Outline(self._record)

    def _tester(self) -> Tester:
        if self._record.traits.selected:
            raise UsageError(SELECTED)
        return Tester(self._record, self._outline)

    def _levels(self) -> dict[float, tuple[str, Any]]:
        """Each factor's levels, by their places among one class's coefficients. A reference lies between
        two."""
        found = {}
        for term in self._outline.terms:
            for number, each in enumerate(self._outline.levels(term)):
                between = term.positions[0] + number - 0.5 + (number == 0) / 4
                found[between if each.position is None else each.position] = term.name, each.level
        return found

    def _tables(self, exponentiate: bool) -> list[Table]:
        frame, tables = self.tidy(exponentiate, references=exponentiate), []
        for name, own in frame.groupby("class", sort=False) if "class" in frame else [(None, frame)]:
            figures = own.set_index("term")[_FIGURES]
            table = Table.of_ratios(figures) if exponentiate else Table.of_estimates("coef", figures)
            header, rows = (
                ["" if name is None else f"{self._record.response} = {name}", *table.header[1:]],
                table.rows,
            )
            if exponentiate:
                rows = [
                    [*row[:2], "reference", "", "", ""] if reference else row
                    for row, reference in zip(rows, own["reference"], strict=True)
                ]
            if self._record.traits.selected:
                header, rows = header[:2], [row[:2] for row in rows]
            tables.append(Table(header, rows))
        return tables

    def _remarks(self) -> list[str]:
        return [
            *[SELECTED] * self._record.traits.selected,
            *accuracy(self._record, self._worst_relative_error()),
            *(f"Warning: {text}" for text in self.warnings),
        ]

    def _page(self, exponentiate: bool) -> Page:
        frame = partial(self.tidy, exponentiate, references=exponentiate)
        return Page(
            "streamsub regression results",
            fit_facts(self._record),
            self._tables(exponentiate),
            [*self._remarks(), *self._caveats(exponentiate)],
            frame,
        )

    def _caveats(self, exponentiate: bool) -> list[str]:
        return no_ratios(self._record) * exponentiate

    def _effects(self, model: str = "") -> list[Effect]:
        values = zip(self._column("estimate"), *self._intervals(-special.ndtri(0.025)), strict=True)
        return [
            Effect(row.term, model if row.class_ is None else f"{model} {row.class_}".strip(), *numbers)
            for row, numbers in zip(self._record.coefficients, values, strict=True)
        ]

    def _charts(self) -> Charts:
        return Charts.of(self._record, {"": (self._record, self._effects())})


def _reading(request: PredictionRequest, data: Any, read: Callable[[], Any]) -> Any:
    from streamsub.execution.resources import returning_memory

    check_inputs(data)
    with returning_memory(request.options.memory_limit):
        found = read()
    for text in found.warnings:
        warnings.warn(text, StreamsubWarning, stacklevel=3)
    return found


def _or_nan(value: float | None) -> float:
    return math.nan if value is None else float(value)

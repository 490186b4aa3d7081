"""The result of fitting one model."""

import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias, Unpack, overload

import numpy as np
import pandas as pd
from scipy import special

from streamsub.errors import StreamsubWarning, UsageError
from streamsub.model_file.schema import FitRecord, Level
from streamsub.paths import Location, check_inputs
from streamsub.prediction.request import KindName, PredictKeywords, Unseen, make_request
from streamsub.report.charts import Charts, Effect
from streamsub.report.tables import Page, Table, number
from streamsub.results.base import Result
from streamsub.results.summary import accuracy, fit_facts

ByTerm: TypeAlias = pd.Series | pd.DataFrame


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

    def __init__(self, record: FitRecord) -> None:
        self._record = record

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
        if not 0 < alpha < 1:
            raise UsageError(f"alpha must be between 0 and 1, not {alpha}.")
        return pd.DataFrame(np.column_stack(self._intervals(-special.ndtri(alpha / 2))), self._index)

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
        **unknown: object,  # answered with advice; the overloads let a type checker reject them
    ) -> np.ndarray | pd.DataFrame | None:
        """Predict for data of any size, in the order of its rows. A row with a missing input gets null.

        Parameters
        ----------
        data
            Anything that `fit` reads. It needs the formula's columns, but no response or weights.
        out
            A directory or a .parquet file to stream the predictions to. Nothing is returned then.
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
            result, found = predict(self._record, data, request)
        for text in found:
            warnings.warn(text, StreamsubWarning, stacklevel=2)
        return result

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
        sampling, whole = self._column("sampling_error"), self._column("std_error")
        with np.errstate(all="ignore"):
            ratios = sampling / np.sqrt(np.maximum(whole**2 - sampling**2, 1e-16 * whole**2))
        return float(np.nanmax(ratios, initial=0.0))

    def _tables(self) -> list[Table]:
        rows = zip(self._effects(), self._column("std_error"), self._scores(), self._pvalues(), strict=True)
        cells = [
            [term, number(estimate), number(error), _short(z), _short(p), number(low), number(high)]
            for (term, _, estimate, low, high), error, z, p in rows
        ]
        header = ["coef", "std err", "z", "P>|z|", "[0.025", "0.975]"]
        if not self._record.traits.multinomial:
            return [Table(["", *header], cells)]
        classes = (self.classes or [])[1:]
        width = len(cells) // len(classes)
        return [
            Table([f"{self._record.response} = {name}", *header], cells[n * width : (n + 1) * width])
            for n, name in enumerate(classes)
        ]

    def _remarks(self) -> list[str]:
        return [
            *accuracy(self._record, self._worst_relative_error()),
            *(f"Warning: {text}" for text in self.warnings),
        ]

    def _page(self) -> Page:
        return Page("streamsub regression results", fit_facts(self._record), self._tables(), self._remarks())

    def _effects(self, model: str = "") -> list[Effect]:
        values = zip(self._column("estimate"), *self._intervals(-special.ndtri(0.025)), strict=True)
        return [
            Effect(row.term, model if row.class_ is None else f"{model} {row.class_}".strip(), *numbers)
            for row, numbers in zip(self._record.coefficients, values, strict=True)
        ]

    def _charts(self) -> Charts:
        return Charts.of(self._record, self._effects(), {"": self._record})


def _or_nan(value: float | None) -> float:
    return math.nan if value is None else float(value)


def _short(value: float) -> str:
    return "-" if not math.isfinite(value) else f"{value:.3f}" if abs(value) < 1e5 else f"{value:.2e}"

"""The result of cross-validating a path of penalties."""

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from streamsub.model_file.schema import FitRecord, PathRecord
from streamsub.report.charts import Charts
from streamsub.report.tables import Page, Table, number
from streamsub.results.base import Result
from streamsub.results.evaluation import Evaluation
from streamsub.results.fit import Fit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ROWS_SHOWN = 12


class PenaltyPath(Result):
    """Arrays have a value for each penalty, and DataFrames a row."""

    _record: PathRecord

    def __init__(self, record: PathRecord) -> None:
        self._record = record
        own = {each.name: getattr(record, each.name) for each in fields(FitRecord)}  # type: ignore[arg-type]
        self.best, self.sparse = Fit(replace(FitRecord(**own), kind="fit")), Fit(record.sparse)
        self.best_penalty, self.sparse_penalty = record.best_penalty, record.sparse_penalty
        self.penalties, self.l1_ratio = np.array(record.penalties, float), record.l1_ratio
        self.cv_deviance, self.cv_se = np.array(record.cv_deviance, float), np.array(record.cv_error, float)

    def __repr__(self) -> str:
        return f"<streamsub.PenaltyPath {self.family}: {self._record.formula!r}>"

    @property
    def params(self) -> pd.DataFrame:
        return self._by_penalty(self._record.estimates)

    @property
    def sampling_se(self) -> pd.DataFrame:
        """The standard deviation, over samples, of each coefficient's distance from the full-data fit."""
        return self._by_penalty(self._record.sampling_errors)

    def _by_penalty(self, values: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(values, pd.Index(self.penalties, name="penalty"), self.best._index, copy=True)

    def table(self) -> pd.DataFrame:
        """`sampling_error` is the largest of any coefficient, in standard errors."""
        columns = {
            "penalty": self.penalties,
            "not_zero": (np.abs(self._record.estimates) > 0).sum(axis=1),
            "cv_deviance": self.cv_deviance,
            "cv_se": self.cv_se,
            "sampling_error": self._record.sampling_shares,
        }
        return pd.DataFrame(columns)

    def predict(self, *arguments: Any, **keywords: Any) -> Any:
        """As `best.predict`."""
        return self.best.predict(*arguments, **keywords)

    def evaluate(self, *arguments: Any, **keywords: Any) -> Evaluation:
        """As `best.evaluate`."""
        return self.best.evaluate(*arguments, **keywords)

    def plot(self, which: str | Sequence[str] | None = "path", exponentiate: bool = False) -> "Figure":
        """The coefficients and the cross-validated deviance against the penalty; or any plot of `best`."""
        return super().plot(which, exponentiate)

    def _page(self, exponentiate: bool) -> Page:
        table, page = self.table(), self.best._page(exponentiate)
        marks = {self.sparse_penalty: " (within 1 se)", self.best_penalty: " (best)"}
        shown = table.index.isin(np.linspace(0, len(table) - 1, _ROWS_SHOWN).round()) | table.penalty.isin(
            marks
        )
        rows = [
            [
                f"{penalty:.4g}{marks.get(penalty, '')}",
                f"{kept:,}",
                number(mean, 7),
                f"{error:.2g}",
                f"{share:.2g}",
            ]
            for penalty, kept, mean, error, share in table[shown].itertuples(index=False)
        ]
        header = ["penalty", "not zero", "cv deviance", "std err", "sampling error"]
        path = ("Path", f"{len(table)} penalties, l1_ratio {self.l1_ratio:g}, {self._record.folds} folds")
        remark = "The coefficients are those of the best penalty. Sampling errors are in standard errors."
        tables = [Table(header, rows, about_models=True), *page.tables]
        return Page(
            "streamsub penalty path", [*page.facts, path], tables, [remark, *page.remarks], self._frame
        )

    def _frame(self) -> pd.DataFrame:
        names = [": ".join(map(str, each)) if isinstance(each, tuple) else each for each in self.best._index]
        return pd.concat([self.table(), pd.DataFrame(self._record.estimates, columns=names)], axis=1)

    def _charts(self) -> Charts:
        return Charts.of(self._record, {"": (self._record, self.best._effects())})

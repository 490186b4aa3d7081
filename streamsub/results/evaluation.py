"""The results of a model's pass over data: its scores, and its marginal effects."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from streamsub.errors import UsageError
from streamsub.evaluation.record import EvaluationRecord, GroupSums
from streamsub.model_file.text import to_json
from streamsub.report.evaluation import evaluation_plots, render_evaluation
from streamsub.report.page import INSTALL_HINT, drawing
from streamsub.report.tables import Page, Table, number, total
from streamsub.results.summary import Printed, Summary, level_quantile, shape_words, table_page

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from streamsub.evaluation.margins import Margins

_SUMS = ["rows", "weight", "exposure", "actual", "expected"]


class Evaluation(Printed):
    """A model's scores on some rows. One that does not apply is NaN."""

    def __init__(self, record: EvaluationRecord) -> None:
        self._record = record
        self.nobs, self.rows_dropped, self.warnings = record.nobs, record.rows_dropped, list(record.warnings)
        self.deviance, self.null_deviance, self.d2 = map(
            float, (record.deviance, record.null_deviance, record.d2)
        )
        self.rmse, self.gini, self.auc = map(float, (record.rmse, record.gini, record.auc))

    @property
    def lift(self) -> pd.DataFrame:
        """Totals in ten bands of equal exposure, from the lowest prediction up."""
        return _frame(self._record.lift, "band")

    @property
    def by(self) -> pd.DataFrame | None:
        """Totals for each value of the column that was asked for."""
        return None if self._record.by is None else _frame(self._record.levels, self._record.by)

    def summary(self) -> Summary:
        return Summary.of(self._page())

    def to_json(self) -> str:
        return to_json(self._record)

    def to_html(self) -> str:
        """The report: one self-contained page."""
        return render_evaluation(self._page(), self._record)

    def plot(self, which: str | Sequence[str] | None = None) -> "Figure":
        """A matplotlib Figure of "lift", "curve" and "by", or of those named."""
        if (figures := drawing("evaluation_figures")) is None:
            raise UsageError(INSTALL_HINT)
        available = evaluation_plots(self._record)
        names = available if which is None else [which] if isinstance(which, str) else list(which)
        if not names or not set(names) <= set(available):
            raise UsageError(f"This evaluation has no plot {which!r}. It has {', '.join(available)}.")
        found: Figure = figures.figure(self._record, names)
        return found

    def _page(self) -> Page:
        record = self._record
        rows = f"{record.nobs:,} used, {record.rows_dropped:,} dropped"
        facts = [
            ("Formula", record.formula),
            ("Family", f"{record.family}, {record.link} link{shape_words(record.alpha, record.power)}"),
            ("Data", record.data),
            *([("Where", record.where)] if record.where else []),
            ("Rows", rows + f", {record.rows_excluded:,} filtered out" * bool(record.rows_excluded)),
            ("Deviance", total(self.deviance) if math.isfinite(self.deviance) else "infinite"),
            ("Null deviance", total(self.null_deviance)),
        ]
        scores = {
            "Mean deviance": self.deviance / record.weight,
            "D2": self.d2,
            "RMSE": self.rmse,
            "Gini": self.gini,
            "AUC": self.auc,
        }
        facts += [(name, number(value, 5)) for name, value in scores.items() if math.isfinite(value)]
        groups = {"band of prediction": record.lift} | ({record.by: record.levels} if record.by else {})
        tables = [_table(name, each) for name, each in groups.items()]
        remarks = [f"Warning: {text}" for text in record.warnings]
        return Page(
            "streamsub evaluation",
            facts,
            tables,
            remarks,
            lambda: (self.lift if self.by is None else self.by).reset_index(),
        )


def _frame(groups: Sequence[GroupSums], name: str) -> pd.DataFrame:
    index = pd.Index(
        [each.group for each in groups],
        object if any(each.group is None for each in groups) else None,
        name=name,
    )
    if groups[0].class_ is not None:
        index = pd.MultiIndex.from_arrays([[each.class_ for each in groups], index], names=["class", name])
    frame = pd.DataFrame([[getattr(each, field) for field in _SUMS] for each in groups], index, _SUMS)
    return frame.assign(ratio=frame["actual"] / frame["expected"])


def _table(name: str, groups: Sequence[GroupSums]) -> Table:
    """Weights and exposures are shown where they say more than the column before."""
    shown = [
        field
        for before, field in pairwise(_SUMS[:3])
        if any(getattr(x, field) != getattr(x, before) for x in groups)
    ]
    shown += _SUMS[3:]
    rows = [
        [
            ("" if each.class_ is None else f"{each.class_}: ")
            + ("(missing)" if each.group is None else str(each.group)),
            f"{each.rows:,}",
            *(total(getattr(each, field)) for field in shown),
            number(each.actual / each.expected if each.expected else None, 3),
        ]
        for each in groups
    ]
    return Table([name, "rows", *shown, "ratio"], rows)


class MarginalEffects(Printed):
    """Series by term; for softmax, DataFrames with a column for every class."""

    def __init__(self, found: "Margins", classes: Sequence[Any] | None) -> None:
        self._found, self._classes, self.nobs = found, classes, found.rows
        self.margeff, self.margeff_se = (
            pd.DataFrame(each.T, found.names, list(classes)) if classes else pd.Series(each[0], found.names)
            for each in (found.effects, found.errors)
        )
        self.tvalues = self.margeff / self.margeff_se
        self.pvalues = 2 * special.ndtr(-abs(self.tvalues))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        effects, errors = self._found.effects.ravel(), self._found.errors.ravel()
        index = pd.Index(self._found.names, name="term")
        if self._classes:
            index = pd.MultiIndex.from_product([list(self._classes), index], names=["class", "term"])
        scores, reach = np.ravel(self.tvalues.T), level_quantile(alpha) * errors
        columns = [effects, errors, scores, np.ravel(self.pvalues.T), effects - reach, effects + reach]
        names = ["margeff", "margeff_se", "statistic", "pvalue", "conf_low", "conf_high"]
        return pd.DataFrame(np.column_stack(columns), index, names)

    def conf_int(self, alpha: float = 0.05) -> np.ndarray:
        return np.asarray(self.summary_frame(alpha)[["conf_low", "conf_high"]])

    def summary(self) -> Summary:
        frame = self.summary_frame()
        remarks = [f"Averages over {self.nobs:,} rows, without offsets.", *self._found.remarks]
        return Summary.of(
            table_page(
                "streamsub marginal effects",
                Table.of_estimates(self._found.heading, frame),
                frame.reset_index(),
                remarks,
            )
        )

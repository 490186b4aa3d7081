"""Wald tests of linear constraints, with the normal and chi-square distributions."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy import ndarray
from scipy import linalg, special

from streamsub.errors import UsageError, listing
from streamsub.model_file.schema import FitRecord
from streamsub.report.tables import Page, Table, number, short
from streamsub.results.constraints import Constraints, constraints_of
from streamsub.results.summary import Printed, Summary, level_quantile, no_ratios, table_page

if TYPE_CHECKING:
    from streamsub.prediction.outline import Outline

_SINGULAR = 1e-13  # of a variance that is scaled to 1
_ROUNDING = 1e-10  # of constraints that are scaled to 1: what is left of one that follows from the others
_ON_THE_LINK = ["effect", "conf_low", "conf_high"]


class WaldTest(Printed):
    """The joint test of some constraints."""

    def __init__(self, statistic: float, df: int, each: "TTest") -> None:
        self.statistic, self.df, self.constraints, self._each = statistic, df, list(each.constraints), each
        self.df_denom = df  # statsmodels' name for it in a chi-square test
        self.pvalue = float(special.chdtrc(df, statistic))

    def summary(self, exponentiate: bool = False) -> Summary:
        row = ["; ".join(self.constraints), number(self.statistic, 3), str(self.df), short(self.pvalue)]
        frame = pd.DataFrame(
            [(row[0], self.statistic, self.df, self.pvalue)],
            columns=["hypothesis", "statistic", "df", "pvalue"],
        )
        joint = Table(["hypothesis", "chi2", "df", "P>chi2"], [row], about_models=True)
        sizes = self._each._page(exponentiate)
        return Summary.of(Page("streamsub Wald test", [], [joint, *sizes.tables], sizes.remarks, frame.copy))


class TTest(Printed):
    """Each constraint by itself. A field is a number for one constraint, and an array for several."""

    def __init__(self, effect: ndarray, sd: ndarray, constraints: Constraints, no_ratios: list[str]) -> None:
        self._no_ratios = no_ratios
        with np.errstate(all="ignore"):
            scores = (effect - constraints.values) / sd
        self.constraints, self._columns = (
            constraints.texts,
            (effect, sd, scores, 2 * special.ndtr(-np.abs(scores))),
        )
        self.effect, self.sd, self.statistic, self.pvalue = (
            x if len(x) > 1 else float(x[0]) for x in self._columns
        )
        self.tvalue = self.statistic

    def conf_int(self, alpha: float = 0.05) -> ndarray:
        effect, reach = self._columns[0], level_quantile(alpha) * self._columns[1]
        return np.column_stack([effect - reach, effect + reach])

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        names = ["effect", "sd", "statistic", "pvalue", "conf_low", "conf_high"]
        index = pd.Index(self.constraints, name="hypothesis")
        return pd.DataFrame(np.column_stack([*self._columns, self.conf_int(alpha)]), index, names)

    def summary(self, exponentiate: bool = False) -> Summary:
        """With `exponentiate`, a difference of coefficients and its interval are shown as a ratio."""
        return Summary.of(self._page(exponentiate))

    def _page(self, exponentiate: bool) -> Page:
        frame = self.summary_frame()
        if exponentiate:
            with np.errstate(over="ignore"):
                frame[_ON_THE_LINK] = np.exp(frame[_ON_THE_LINK])
        table = Table.of_ratios(frame) if exponentiate else Table.of_estimates("coef", frame)
        remarks = ["The constraints and z are on the scale of the link.", *self._no_ratios] * exponentiate
        return table_page("streamsub tests of constraints", table, frame.reset_index(), remarks)


class TermTests(pd.DataFrame):
    """`statistic`, `pvalue` and `df_constraint` of each whole term."""

    @property
    def table(self) -> pd.DataFrame:
        """As statsmodels has it."""
        return pd.DataFrame(self)

    def summary(self) -> Summary:
        rows = [
            [str(term), number(chi2, 3), f"{df:.0f}", short(p)] for term, (chi2, p, df) in self.iterrows()
        ]
        table = Table(["term", "chi2", "df", "P>chi2"], rows)
        remarks = [f"Warning: {text}" for text in self.attrs.get("warnings", ())]
        return Summary.of(
            table_page("streamsub Wald tests of terms", table, self.table.reset_index(), remarks)
        )


class Tester:
    """It works in the internal columns. The covariance of the user's may have lost most of its digits."""

    def __init__(self, record: FitRecord, outline: "Outline") -> None:
        self._outline, self._covariance = outline, record.internal.covariance.matrix
        self._no_ratios = no_ratios(record)
        # The clusters' gradients add up to zero, so their covariance has one direction fewer.
        self._most = min((record.clusters or {}).values(), default=math.inf) - 1
        self._estimates = np.array([row.estimate for row in record.coefficients], float)
        self._names = [
            row.term if row.class_ is None else f"{row.class_}: {row.term}" for row in record.coefficients
        ]

    def _checked(self, given: Any) -> Constraints:
        found = constraints_of(given, self._names)
        if len(unknown := np.flatnonzero(found.matrix.any(axis=0) & np.isnan(self._estimates))):
            raise UsageError(f"There is no estimate to test for {listing(self._names[n] for n in unknown)}.")
        return found

    def t_test(self, given: Any) -> TTest:
        return self._one_by_one(self._checked(given))

    def _one_by_one(self, found: Constraints) -> TTest:
        internal = found.matrix @ self._outline.to_user
        variances = ((internal @ self._covariance) * internal).sum(axis=1)
        effects = found.matrix @ np.nan_to_num(self._estimates)
        return TTest(effects, np.sqrt(np.maximum(variances, 0)), found, self._no_ratios)

    def wald_test(self, given: Any) -> WaldTest:
        found = self._checked(given)
        sizes = np.linalg.norm(found.matrix, axis=1)
        matrix, values = found.matrix / sizes[:, None], found.values / sizes
        _, upper, order = linalg.qr(matrix.T, mode="economic", pivoting=True)
        kept = order[: np.count_nonzero(np.abs(upper.diagonal()) > _ROUNDING)]
        implied = matrix @ np.linalg.lstsq(matrix[kept], values[kept])[0]
        if np.abs(implied - values).max() > math.sqrt(_ROUNDING) * np.abs(values).max():
            raise UsageError(f"The constraints contradict each other: {listing(found.texts)}.")
        if len(kept) > self._most:
            raise UsageError(
                f"{self._most + 1} clusters can test at most {self._most} constraint(s) together."
            )
        gaps = matrix[kept] @ np.nan_to_num(self._estimates) - values[kept]
        statistic = self._chi_square(matrix[kept] @ self._outline.to_user, gaps)
        return WaldTest(statistic, len(kept), self._one_by_one(found))

    def _chi_square(self, internal: ndarray, gaps: ndarray) -> float:
        """For independent constraints. They are made orthogonal first, since they may be nearly parallel."""
        used = np.flatnonzero(internal.any(axis=0))
        covariance = self._covariance[np.ix_(used, used)]
        if not (0 < len(gaps) <= self._most and np.isfinite(covariance).all()):
            return math.nan
        scale = np.sqrt(np.maximum(covariance.diagonal(), np.finfo(float).tiny))
        basis, upper = linalg.qr((internal[:, used] * scale).T, mode="economic")
        try:
            factor = linalg.cholesky(basis.T @ (covariance / scale / scale[:, None]) @ basis, lower=True)
            scores = linalg.solve_triangular(
                factor, linalg.solve_triangular(upper, gaps, trans="T"), lower=True
            )
        except linalg.LinAlgError:  # a perfect fit has no variance
            return math.nan
        return float(scores @ scores) if factor.diagonal().min() ** 2 > _SINGULAR else math.nan

    def terms(self) -> TermTests:
        """Coefficients without an estimate are left out, with a warning."""
        rows = {}
        for term in self._outline.terms:
            own = self._outline.in_every_class(term.positions)
            own = own[~np.isnan(self._estimates[own])]
            statistic = self._chi_square(self._outline.to_user[own].toarray(), self._estimates[own])
            rows[term.name] = statistic, float(special.chdtrc(len(own), statistic)), len(own)
        index = pd.Index(list(rows), name="term")
        tests = TermTests(list(rows.values()), index, ["statistic", "pvalue", "df_constraint"])
        if lacking := listing(self._names[n] for n in np.flatnonzero(np.isnan(self._estimates))):
            tests.attrs["warnings"] = [
                f"The tests leave out what has no estimate: {lacking}. If separation is the cause, a term "
                "may matter though its p-value is large."
            ]
        return tests

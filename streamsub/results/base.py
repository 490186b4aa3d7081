"""What every result can do: be shown, and be saved."""

import abc
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from typing import TYPE_CHECKING, Any

from streamsub.errors import UsageError, listing
from streamsub.model_file.schema import JobRecord
from streamsub.model_file.text import to_json
from streamsub.output import write_files
from streamsub.paths import Location
from streamsub.report.charts import Charts
from streamsub.report.page import INSTALL_HINT, drawing, render
from streamsub.report.tables import Page
from streamsub.results.summary import Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result(abc.ABC):
    _record: JobRecord

    @abc.abstractmethod
    def _page(self, exponentiate: bool) -> Page: ...

    @abc.abstractmethod
    def _charts(self) -> Charts: ...

    def summary(self, exponentiate: bool = False) -> Summary:
        """The result as a table to print. It also has `as_markdown`, `as_latex`, `as_csv` and `as_html`.

        With `exponentiate` it shows ratios, such as of rates or of odds, and each factor's reference level.
        """
        return Summary.of(self._page(exponentiate))

    def to_json(self) -> str:
        """The text of the model file."""
        return to_json(self._record)

    def to_html(self, exponentiate: bool = False) -> str:
        """The report: one self-contained page. Without matplotlib it has the tables only."""
        return render(self._page(exponentiate), replace(self._charts(), exponentiate=exponentiate))

    def plot(self, which: str | Sequence[str] | None = None, exponentiate: bool = False) -> "Figure":
        """A matplotlib Figure of "coefficients", "calibration", "sample" and "models", or of those named.

        By default it has all that apply to this result. "coefficients" has a panel for each term, and a
        term's name gives that panel alone. A column's name gives those of its terms.
        """
        figures = drawing("figures")
        if figures is None:
            raise UsageError(INSTALL_HINT)
        charts = replace(self._charts(), exponentiate=exponentiate)
        names = charts.available if which is None else [which] if isinstance(which, str) else list(which)
        chosen = list(map(charts.named, names))
        if not (chosen and all(chosen)):
            known = listing(dict.fromkeys([*charts.available, *charts.by_term]), 24)
            raise UsageError(f"This result has no plot {which!r}. It has {known}.")
        found: Figure = figures.figure(charts, list(dict.fromkeys(chain(*chosen))))
        return found

    def save(self, path: Location) -> None:
        """Write the model file, whole or not at all. `path` may be a URL."""
        write_files(self._files(path))

    def _files(self, path: Location) -> dict[Location, bytes]:
        return {path: self.to_json().encode()}

    def __str__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @property
    def family(self) -> str:
        return self._record.family

    @property
    def link(self) -> str:
        return self._record.link

    @property
    def method(self) -> str:
        return self._record.method

    @property
    def estimator(self) -> str:
        """anchored, weighted, unweighted, full where every row was fitted in memory, or absorbed."""
        return self._record.estimator

    @property
    def seed(self) -> int:
        return self._record.seed

    @property
    def nobs(self) -> int:
        """The rows of the data that the model is for."""
        return self._record.rows_used

    rows_used = nobs

    @property
    def rows_dropped(self) -> int:
        """The rows left out for a missing value, and those that absorbed effects would fit perfectly."""
        return self._record.rows_dropped

    @property
    def missing_by_column(self) -> dict[str, int]:
        return dict(self._record.missing_by_column)

    @property
    def reads(self) -> float:
        """Rows decoded with the model's full set of columns, over the rows in the data."""
        return self._record.reads

    @property
    def warnings(self) -> list[str]:
        return list(self._record.warnings)

    @property
    def notes(self) -> list[str]:
        """Why the data was read more than once, or less."""
        return list(self._record.notes)

    @property
    def timings(self) -> dict[str, float]:
        """Seconds by stage: plan, survey, pilot, scan, draw, fit and check."""
        return dict(self._record.timings)

    @property
    def options(self) -> dict[str, Any]:
        """The options that bear on the result, with the sizes that were chosen."""
        return dict(self._record.options)

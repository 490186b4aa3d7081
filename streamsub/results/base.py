"""What every result can do: be shown, and be saved."""

import abc
import importlib
from collections.abc import Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any

from streamsub.errors import UsageError
from streamsub.model_file.schema import JobRecord
from streamsub.model_file.text import to_json
from streamsub.output import write_files
from streamsub.paths import Location
from streamsub.report.charts import Charts
from streamsub.report.page import INSTALL_HINT, render
from streamsub.report.tables import Page
from streamsub.results.summary import Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result(abc.ABC):
    _record: JobRecord

    @abc.abstractmethod
    def _page(self) -> Page: ...

    @abc.abstractmethod
    def _charts(self) -> Charts: ...

    def summary(self) -> Summary:
        """The result as a table to print."""
        return Summary.of(self._page())

    def to_json(self) -> str:
        """The text of the model file."""
        return to_json(self._record)

    def to_html(self) -> str:
        """The report: one self-contained page. Without matplotlib it has the tables only."""
        figures = _figures()
        return render(self._page(), self._charts(), figures.as_svg if figures else None)

    def plot(self, which: str | Sequence[str] | None = None) -> "Figure":
        """A matplotlib Figure of "coefficients", "calibration", "sample" and "models", or of those named.

        By default it has all that apply to this result.
        """
        figures = _figures()
        if figures is None:
            raise UsageError(INSTALL_HINT)
        charts = self._charts()
        names = charts.available if which is None else [which] if isinstance(which, str) else list(which)
        if not names or not all(name in charts.available for name in names):
            raise UsageError(f"This result has no plot {which!r}. It has {', '.join(charts.available)}.")
        return figures.figure(charts, names)

    def save(self, path: Location) -> None:
        """Write the model file, whole or not at all. `path` may be a URL."""
        write_files({path: self.to_json().encode()})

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
        """anchored, weighted, unweighted, or full where every row was fitted in memory."""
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
        """The rows left out for a missing value."""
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


def _figures() -> ModuleType | None:
    """The module that draws, or None without matplotlib."""
    try:
        importlib.import_module("matplotlib.figure")
    except ImportError:
        return None
    return importlib.import_module("streamsub.report.figures")

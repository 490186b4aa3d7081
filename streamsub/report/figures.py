"""Drawing with matplotlib. No pyplot, so no window, backend or global figure is involved."""

import contextlib
import io
import re
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from streamsub.report.charts import MOST_SERIES, Charts
from streamsub.text import abbreviations

# After Okabe and Ito, whose colours stay apart for colour-blind readers.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
_INK, _MUTED, _GRID = "#1f2933", "#7b8794", "#e4e7eb"
_WIDTH = 9.0
_STYLE: Any = {
    "font.size": 9.5,
    "font.family": "sans-serif",
    "text.usetex": False,
    "text.parse_math": True,
    "text.color": _INK,
    "figure.facecolor": "white",
    "axes.facecolor": "white",
    "axes.edgecolor": _MUTED,
    "axes.labelcolor": _INK,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "axes.titlesize": 10.5,
    "axes.titlelocation": "left",
    "axes.formatter.limits": (-4, 6),
    "xtick.color": _INK,
    "ytick.color": _INK,
    "grid.color": _GRID,
    "figure.constrained_layout.wspace": 0.07,
    "legend.frameon": False,
    "svg.fonttype": "none",
}


class NotebookFigure(Figure):
    """Shows in a notebook even if pyplot has never been imported."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        with _styled():
            self.savefig(buffer, format="png", dpi=100)
        return buffer.getvalue()


def figure(charts: Charts, names: Sequence[str]) -> Figure:
    """The named plots, one above the other."""
    heights = [_height(charts, name) for name in names]
    with _styled():
        whole = NotebookFigure((_WIDTH, sum(heights)), layout="constrained")
        panels = whole.subfigures(len(names), squeeze=False, height_ratios=heights)
        for name, panel in zip(names, panels[:, 0], strict=True):
            _PLOTS[name](panel, charts)
    return whole


def as_svg(charts: Charts, name: str) -> str:
    """One plot as an element of a page. Its text stays text, in the reader's fonts."""
    buffer = io.StringIO()
    with _styled(), matplotlib.rc_context({"svg.hashsalt": name}):
        metadata = dict.fromkeys(("Creator", "Date", "Format", "Type"))
        figure(charts, [name]).savefig(buffer, format="svg", metadata=metadata)
    text = buffer.getvalue()
    # Every figure numbers its groups from 1, and the ids of a page must differ.
    return re.sub(r'<g id="[^"]*"', "<g", text[text.index("<svg") :])


@contextlib.contextmanager
def _styled() -> Iterator[None]:
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def _labels(names: Sequence[str], width: int) -> list[str]:
    """Short, unlike each other, and taken literally."""
    labels = abbreviations(names, width)
    return [labels[name].replace("$", r"\$") for name in names]


def _height(charts: Charts, name: str) -> float:
    if name == "coefficients":
        terms, series = (len({each[field] for each in charts.effects}) for field in (0, 1))
        return 1.0 + 0.3 * (series > 1) + terms * (0.15 + 0.09 * series)
    if name == "models" and charts.weights is not None:
        return 1.1 + len(charts.weights.labels) * (0.1 + 0.16 * len(charts.weights.shares))
    return 3.3


def _rows(axes: Any, labels: Sequence[str]) -> None:
    axes.set_yticks(range(len(labels)), labels)
    axes.set_ylim(len(labels) - 0.5, -0.5)
    axes.tick_params(axis="y", length=0)
    axes.spines["left"].set_visible(False)
    axes.grid(axis="x")


def _coefficients(panel: Any, charts: Charts) -> None:
    axes = panel.subplots()
    terms = list(dict.fromkeys(each.term for each in charts.effects))
    series = list(dict.fromkeys(each.series for each in charts.effects))
    for row in range(0, len(terms), 2):
        axes.axhspan(row - 0.5, row + 0.5, color="#f5f7fa", linewidth=0, zorder=0)
    axes.axvline(0, color=_MUTED, linewidth=1)
    marks = []
    for number, (name, colour) in enumerate(zip(series, _COLOURS, strict=False)):
        own = [each for each in charts.effects if each.series == name]
        rows = [terms.index(each.term) + 0.8 * ((number + 0.5) / len(series) - 0.5) for each in own]
        axes.hlines(rows, [each.lower for each in own], [each.upper for each in own], colour, linewidth=1.8)
        marks += axes.plot([each.estimate for each in own], rows, "o", color=colour, markersize=4.5)
    _rows(axes, _labels(terms, 42))
    axes.set_xlabel("estimate, with its 95% interval")
    if len(series) > 1:
        labels = [" " + label for label in _labels(series, 16)]  # a leading underscore would hide an entry
        panel.legend(marks, labels, loc="outside upper right", ncols=len(series), handletextpad=0)


def _calibration(panel: Any, charts: Charts) -> None:
    left, right = panel.subplots(1, 2)
    models = list(charts.calibration.items())[:MOST_SERIES]
    for (name, bins), colour in zip(models, _COLOURS, strict=False):
        style = {"fmt": "o", "color": colour, "markersize": 4, "elinewidth": 1, "label": name}
        left.errorbar(bins.predicted, bins.observed, 1.96 * bins.error, **style)
        right.errorbar(bins.predicted, bins.observed - bins.predicted, 1.96 * bins.error, **style)
    predicted = np.concatenate([bins.predicted for _, bins in models])
    ends = [predicted.min(), predicted.max()]
    left.plot(ends, ends, color=_MUTED, linewidth=1, zorder=1)
    right.axhline(0, color=_MUTED, linewidth=1, zorder=1)
    traits = charts.record.traits
    what = "predicted probability" if traits.multinomial else "decision value" if traits.has_margin else None
    left.set(title="Calibration", xlabel=what or "predicted mean", ylabel="observed mean")
    right.set(title="Binned residuals", xlabel=what or "predicted mean", ylabel="observed less predicted")
    for axes in (left, right):
        axes.grid()
        axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    if len(models) > 1:
        panel.legend(*left.get_legend_handles_labels(), loc="outside upper right", ncols=len(models))


def _sample(panel: Any, charts: Charts) -> None:
    strata, quantiles = charts.strata, charts.weight_quantiles
    assert quantiles is not None
    *others, right = panel.subplots(1, 1 if strata is None else 2, squeeze=False)[0]
    if strata is not None:
        left, position = others[0], np.arange(1, len(strata.rows) + 1)
        for shift, counts, label, colour in (
            (-0.2, strata.rows, "of the rows", "#b8c2cc"),
            (0.2, strata.draws, "of the draws", _COLOURS[0]),
        ):
            left.bar(position + shift, counts / max(counts.sum(), 1), 0.4, color=colour, label=label)
        left.set(title="Strata", xlabel="stratum", ylabel="share", xlim=(0.4, len(position) + 0.6))
        left.xaxis.set_major_locator(MaxNLocator(10, integer=True, min_n_ticks=1))
        left.yaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
        left.margins(y=0.2)
        left.legend(ncols=2, loc="upper center")
        left.grid(axis="y")
    right.plot(np.linspace(0, 1, len(quantiles)), quantiles, "o-", color=_COLOURS[0], markersize=3)
    right.set(title="Sampling weights", xlabel="quantile", ylabel="rows that a sampled row stands for")
    if 0 < 30 * quantiles.min() < quantiles.max():
        right.set_yscale("log")
        right.yaxis.set_major_formatter("{x:,g}")
    else:
        right.set_ylim(0, 1.1 * quantiles.max() or 1)
    right.xaxis.set_major_formatter(PercentFormatter(1))
    right.grid()


def _models(panel: Any, charts: Charts) -> None:
    axes, weights = panel.subplots(), charts.weights
    assert weights is not None
    count = len(weights.shares)
    for number, (name, shares) in enumerate(weights.shares.items()):
        rows = np.arange(len(shares)) + 0.76 * ((number + 0.5) / count - 0.5)
        colour = _COLOURS[0] if number == count - 1 else "#b8c2cc"
        bars = axes.barh(rows, shares, 0.7 / count, color=colour, label=name)
        axes.bar_label(bars, fmt="%.3f", padding=3, fontsize=8.5)
    _rows(axes, _labels(weights.labels, 60))
    axes.set(xlim=(0, 1.1), xlabel="weight")
    if count > 1:
        panel.legend(loc="outside upper right", ncols=count)


_PLOTS = {"coefficients": _coefficients, "calibration": _calibration, "sample": _sample, "models": _models}

"""Drawing a fit."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from streamsub.model_file.schema import PathRecord
from streamsub.report.charts import MOST_SERIES, Charts
from streamsub.report.drawing import (
    COLOURS,
    MUTED,
    PALE,
    NotebookFigure,
    as_rows,
    literal_labels,
    styled,
    to_svg,
)
from streamsub.report.term_figures import PANEL_WIDTH, draw_panel, panel_height
from streamsub.report.terms import Panel

_WIDTH = 2 * PANEL_WIDTH


def figure(charts: Charts, names: Sequence[str]) -> Figure:
    """The named plots, one above the other. Panels of terms come two to a row."""
    rows: list[list[Panel] | str] = []
    for name in names:
        if name in _PLOTS and name in charts.available:
            rows.append(name)
        else:
            rows += _in_pairs(
                list(charts.by_term.values()) if name in charts.available else [charts.by_term[name]], rows
            )
    heights = [_height(charts, row) if isinstance(row, str) else max(map(panel_height, row)) for row in rows]
    width = max(_WIDTH if isinstance(row, str) else PANEL_WIDTH * len(row) for row in rows)
    with styled():
        whole = NotebookFigure((width, sum(heights)), layout="constrained")
        grid = whole.add_gridspec(len(rows), round(width / PANEL_WIDTH), height_ratios=heights)
        for number, row in enumerate(rows):
            if isinstance(row, str):
                _PLOTS[row](whole.add_subfigure(grid[number, :]), charts)
            for column, panel in enumerate(() if isinstance(row, str) else row):
                draw_panel(whole.add_subfigure(grid[number, column]), panel, charts.exponentiate)
    return whole


def _in_pairs(panels: list[Panel], rows: list[list[Panel] | str]) -> list[list[Panel] | str]:
    """The first completes the last of the rows, if that has room."""
    if rows and isinstance(last := rows[-1], list) and len(last) == 1:
        last.append(panels.pop(0))
    return [panels[start : start + 2] for start in range(0, len(panels), 2)]


def as_svg(charts: Charts, name: str) -> str:
    return to_svg(figure(charts, [name]), name)


def panel_as_svg(panel: Panel, exponentiate: bool) -> str:
    with styled():
        draw_panel(
            own := Figure((PANEL_WIDTH, panel_height(panel)), layout="constrained"), panel, exponentiate
        )
    return to_svg(own, ascii(f"term {panel.name}"))


def _height(charts: Charts, name: str) -> float:
    if name == "models" and charts.weights is not None:
        return 1.1 + len(charts.weights.labels) * (0.1 + 0.16 * len(charts.weights.shares))
    return 3.3


def _calibration(panel: Any, charts: Charts) -> None:
    left, right = panel.subplots(1, 2)
    models = list(charts.calibration.items())[:MOST_SERIES]
    for (name, bins), colour in zip(models, COLOURS, strict=False):
        style = {"fmt": "o", "color": colour, "markersize": 4, "elinewidth": 1, "label": name}
        left.errorbar(bins.predicted, bins.observed, 1.96 * bins.error, **style)
        right.errorbar(bins.predicted, bins.observed - bins.predicted, 1.96 * bins.error, **style)
    predicted = np.concatenate([bins.predicted for _, bins in models])
    ends = [predicted.min(), predicted.max()]
    left.plot(ends, ends, color=MUTED, linewidth=1, zorder=1)
    right.axhline(0, color=MUTED, linewidth=1, zorder=1)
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
            (0.2, strata.draws, "of the draws", COLOURS[0]),
        ):
            left.bar(position + shift, counts / max(counts.sum(), 1), 0.4, color=colour, label=label)
        left.set(title="Strata", xlabel="stratum", ylabel="share", xlim=(0.4, len(position) + 0.6))
        left.xaxis.set_major_locator(MaxNLocator(10, integer=True, min_n_ticks=1))
        left.yaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
        left.margins(y=0.2)
        left.legend(ncols=2, loc="upper center")
        left.grid(axis="y")
    right.plot(np.linspace(0, 1, len(quantiles)), quantiles, "o-", color=COLOURS[0], markersize=3)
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
        colour = COLOURS[0] if number == count - 1 else "#b8c2cc"
        bars = axes.barh(rows, shares, 0.7 / count, color=colour, label=name)
        axes.bar_label(bars, fmt="%.3f", padding=3, fontsize=8.5)
    as_rows(axes, literal_labels(weights.labels, 60))
    axes.set(xlim=(0, 1.1), xlabel="weight")
    if count > 1:
        panel.legend(loc="outside upper right", ncols=count)


def _path(panel: Any, charts: Charts) -> None:
    (left, right), record = panel.subplots(1, 2, sharex=True), charts.record
    assert isinstance(record, PathRecord)
    order = np.argsort(record.penalties)
    penalties, estimates = np.array(record.penalties)[order], record.estimates[order]
    names = [x.term if x.class_ is None else f"{x.class_}: {x.term}" for x in record.coefficients]
    # The terms that last longest are named.
    lasting = np.argsort(-(np.abs(estimates) > 0).sum(axis=0), kind="stable").tolist()
    drawn = [n for n in lasting if record.coefficients[n].term != "Intercept"]
    left.plot(penalties, estimates[:, drawn[MOST_SERIES:]], color=PALE, linewidth=0.8)
    for n, label, colour in zip(
        drawn, literal_labels([names[n] for n in drawn[:MOST_SERIES]], 28), COLOURS, strict=False
    ):
        left.plot(penalties, estimates[:, n], color=colour, label=f" {label}")
    deviance, error = np.array(record.cv_deviance)[order], np.array(record.cv_error)[order]
    right.fill_between(
        penalties, deviance - error, deviance + error, color=COLOURS[0], alpha=0.2, linewidth=0
    )
    right.plot(penalties, deviance, ".-", color=COLOURS[0], markersize=3)
    left.set(title="Coefficients")
    right.set(title="Cross-validated mean deviance")
    for axes in (left, right):
        best = axes.axvline(record.best_penalty, color=MUTED, linewidth=1)
        sparse = axes.axvline(record.sparse_penalty, color=MUTED, linewidth=1, linestyle="--")
        axes.set(xscale="log", xlabel="penalty")
    right.legend([best, sparse], ["best", "sparse"], loc="upper left", fontsize=8)
    panel.legend(*left.get_legend_handles_labels(), loc="outside lower left", ncols=3, fontsize=8)


_PLOTS = {"path": _path, "calibration": _calibration, "sample": _sample, "models": _models}

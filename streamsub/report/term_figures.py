"""Drawing a term's panel."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from streamsub.report.charts import MOST_NAMED_LEVELS
from streamsub.report.drawing import COLOURS, MUTED, PALE, as_rows, literal_labels
from streamsub.report.terms import Panel

PANEL_WIDTH = 4.5
_NAMED = 12


def panel_height(panel: Panel) -> float:
    legend = 0.3 * (len(panel.series) > 1 or bool(panel.series[0]))
    if panel.curves or len(panel.labels) > MOST_NAMED_LEVELS:
        return 2.9 + legend + 0.6 * (not panel.curves)
    return 1.05 + legend + len(panel.labels) * (0.12 + 0.08 * min(len(panel.series), len(COLOURS)))


def draw_panel(figure: Any, panel: Panel, exponentiate: bool) -> None:
    axes, series = figure.subplots(), panel.series[: len(COLOURS)]
    shown = np.exp if exponentiate else np.asarray
    scale = (
        ("ratio" if exponentiate else "effect") + ", with its 95% " + ("band" if panel.curves else "interval")
    )
    across = bool(panel.curves) or len(panel.labels) > MOST_NAMED_LEVELS
    (axes.axhline if across else axes.axvline)(shown(0.0), color=MUTED, linewidth=1)
    handles = (_curves if panel.curves else _marks)(axes, panel, series, shown)
    axes.set(**{"ylabel" if across else "xlabel": scale})
    (axes.yaxis if across else axes.xaxis).set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    figure.suptitle(literal_labels([panel.name], 52)[0], x=0.02, ha="left", fontsize=10.5, fontweight="bold")
    if len(series) > 1 or series[0]:
        labels = [
            " " + each for each in literal_labels(series, 14)
        ]  # a leading underscore would hide an entry
        figure.legend(
            handles,
            labels,
            loc="outside lower center",
            ncols=min(len(series), 3),
            handletextpad=0.3,
            fontsize=8.5,
        )


def _curves(axes: Any, panel: Panel, series: Sequence[str], shown: Any) -> list[Any]:
    handles = []
    for name, colour in zip(series, COLOURS, strict=False):
        for curve in (each for each in panel.curves if each.series == name):
            axes.fill_between(
                curve.x, shown(curve.lower), shown(curve.upper), color=colour, alpha=0.2, linewidth=0
            )
            handles += axes.plot(curve.x, shown(curve.estimate), color=colour)
    axes.set_xlabel(literal_labels([panel.axis], 50)[0])
    axes.margins(x=0)
    axes.grid()
    return handles


def _marks(axes: Any, panel: Panel, series: Sequence[str], shown: Any) -> list[Any]:
    labels, handles = panel.labels, []
    places, across = {label: n for n, label in enumerate(labels)}, len(labels) > MOST_NAMED_LEVELS
    order = slice(None, None, -1 if across else 1)
    for number, (name, colour) in enumerate(zip(series, COLOURS, strict=False)):
        own = [each for each in panel.marks if each.series == name]
        place = np.array([places[each.label] for each in own]) + 0.8 * ((number + 0.5) / len(series) - 0.5)
        estimate, lower, upper = shown(np.array([each[2:] for each in own], float)).T
        (axes.vlines if across else axes.hlines)(
            place, lower, upper, colour, linewidth=0.6 if across else 1.8
        )
        handles += axes.plot(*(estimate, place)[order], "o", color=colour, markersize=2 if across else 4.5)
        reference = np.array([each.label in panel.references and each.lower == each.upper for each in own])
        axes.plot(
            *(estimate[reference], place[reference])[order],
            "D",
            color=colour,
            markerfacecolor="white",
            markersize=6,
        )
    names = [
        text + " (reference)" * (each in panel.references)
        for each, text in zip(labels, literal_labels(labels, 14 if across else 22), strict=True)
    ]
    counts = [panel.rows.get(each, 0) for each in labels]
    if across:
        step = len(labels) / _NAMED
        marked = [places[each] for each in panel.references]
        ticks = sorted(
            {
                *marked,
                *(
                    n
                    for n in np.linspace(0, len(labels) - 1, _NAMED).astype(int)
                    if all(abs(n - x) > step / 2 for x in marked)
                ),
            }
        )
        axes.set_xticks(
            ticks, [names[n] for n in ticks], rotation=60, ha="right", rotation_mode="anchor", fontsize=8
        )
        if panel.rows:
            twin = axes.twinx()
            twin.stairs(counts, np.arange(len(labels) + 1) - 0.5, fill=True, color=PALE)
            twin.set(
                ylim=(0, 4 * max(counts)),
                yticks=[0, max(counts)],
                yticklabels=["0", f"{max(counts):,}\nrows"],
            )
            axes.set_zorder(1)
            axes.patch.set_visible(False)
        return handles
    as_rows(axes, names)
    if panel.rows:
        side = axes.secondary_yaxis("right")
        side.set_yticks(range(len(labels)), [f"{each:,}" for each in counts], color=MUTED, fontsize=8.5)
        side.tick_params(length=0)
        side.spines["right"].set_visible(False)
        axes.annotate(
            "rows",
            (1, 1),
            (4, 1),
            xycoords="axes fraction",
            textcoords="offset points",
            color=MUTED,
            fontsize=8.5,
            va="bottom",
        )
    return handles

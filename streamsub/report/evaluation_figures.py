"""Drawing an evaluation."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from streamsub.evaluation.record import EvaluationRecord, GroupSums
from streamsub.report.drawing import COLOURS, MUTED, PALE, NotebookFigure, literal_labels, styled, to_svg

_SIZE = (4.5, 3.4)
_NAMED = 24  # levels along the axis


def figure(record: EvaluationRecord, names: Sequence[str]) -> Figure:
    """The named plots, side by side."""
    widths = [2.0 if name == "by" else 1.0 for name in names]
    with styled():
        whole = NotebookFigure((_SIZE[0] * sum(widths), _SIZE[1]), layout="constrained")
        for name, axes in zip(
            names, whole.subplots(1, len(names), squeeze=False, width_ratios=widths)[0], strict=True
        ):
            _PLOTS[name](axes, record)
    return whole


def as_svg(record: EvaluationRecord, name: str) -> str:
    return to_svg(figure(record, [name]), name)


def _actual_and_expected(axes: Any, groups: Sequence[GroupSums], title: str, joined: bool) -> list[str]:
    """Each for a unit of exposure, over bars of the exposure. Returns the groups' names."""
    classes = list(dict.fromkeys(each.class_ for each in groups))[: len(COLOURS)]
    for name, colour in zip(classes, COLOURS, strict=False):
        own = [each for each in groups if each.class_ == name]
        exposure, actual, expected = np.array([(x.exposure, x.actual, x.expected) for x in own]).T
        prefix, size = (
            "" if name is None else f" {literal_labels([str(name)], 12)[0]}, ",
            4.5 if len(own) <= _NAMED else 2,
        )
        other = COLOURS[1] if name is None else colour
        axes.plot(actual / exposure, "o", color=colour, markersize=size, label=prefix + "actual")
        axes.plot(
            expected / exposure,
            "-" if joined else "_",
            color=other,
            markersize=3 * size,
            markeredgewidth=1.8,
            label="expected" if name is None else None,
        )
    if not joined:
        twin = axes.twinx()
        twin.stairs(exposure, np.arange(len(own) + 1) - 0.5, fill=True, color=PALE)
        twin.set(ylim=(0, 4 * exposure.max()), yticks=[])
        axes.set_zorder(1)
        axes.patch.set_visible(False)
    exposed = any(each.exposure != each.weight for each in groups)
    axes.set(title=title, ylabel="response for a unit of exposure" if exposed else "mean response")
    axes.legend(fontsize=8.5)
    axes.grid(axis="y")
    return ["(missing)" if each.group is None else str(each.group) for each in own]


def _lift(axes: Any, record: EvaluationRecord) -> None:
    _actual_and_expected(axes, record.lift, "Lift", True)
    bands = max(int(each.group or 0) for each in record.lift)
    axes.set_xticks(range(bands), map(str, range(1, bands + 1)))
    axes.set_xlabel("band of prediction")


def _by(axes: Any, record: EvaluationRecord) -> None:
    names = _actual_and_expected(
        axes,
        record.levels,
        f"By {literal_labels([record.by or ''], 50)[0]}, over bars of the exposure",
        False,
    )
    ticks = np.unique(np.linspace(0, len(names) - 1, _NAMED).round().astype(int))
    labels = literal_labels([names[n] for n in ticks], 16)
    tilted = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if sum(map(len, labels)) > 60 else {}
    axes.set_xticks(ticks, labels, fontsize=8.5, **tilted)


def _curve(axes: Any, record: EvaluationRecord) -> None:
    classes, roc = list(dict.fromkeys(each.class_ for each in record.lift)), not np.isnan(record.auc)
    axes.plot([0, 1], [0, 1], color=MUTED, linewidth=1)
    for name, curve, colour in zip(classes, record.curves, COLOURS, strict=False):
        if curve is not None:
            axes.plot(
                *(1 - np.array(curve) if roc else curve),
                color=colour,
                label=f" {literal_labels([str(name)], 12)[0]}",
            )
    if roc:
        axes.set(title=f"ROC curve, AUC {record.auc:.3f}", xlabel="false positives", ylabel="true positives")
    else:
        axes.set(
            title=f"Lorenz curve, Gini {record.gini:.3f}",
            xlabel="exposure, from the lowest prediction up",
            ylabel="response",
        )
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(PercentFormatter(1))
    axes.grid()
    if len(classes) > 1:
        axes.legend(fontsize=8.5)


_PLOTS = {"lift": _lift, "curve": _curve, "by": _by}

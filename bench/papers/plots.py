"""A study's errors against the sample size."""

import io
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter
from PIL import Image

from bench.papers.estimates import Curves, curves
from bench.papers.study import Panel, Runs, Study
from bench.papers.trials import ANCHORED

# Okabe and Ito's colours, which readers with colour blindness can tell apart.
_COLOURS = ("#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9")
_MARKERS = "os^vDP"
_MOST_COLUMNS = 4


def draw(study: Study, runs: Runs, path: Path) -> None:
    """The papers' methods alone: the anchored estimator's errors are on another scale."""
    count = len(study.panels)
    rows = -(-count // _MOST_COLUMNS)
    columns = -(-count // rows)
    figure = Figure((max(6, 2.6 * columns), 2.4 * rows + 0.8), dpi=90, layout="constrained")
    for number, panel in enumerate(study.panels, 1):
        _lines(axes := figure.add_subplot(rows, columns, number), study, panel, curves(study, panel, runs))
        axes.set_title(panel.name, fontsize=10)
    figure.supylabel(study.label, fontsize=10)
    entries = figure.axes[0].get_legend_handles_labels()
    figure.legend(*entries, fontsize=9, loc="outside lower center", ncols=max(2, columns), frameon=False)
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png")
    # A palette makes the file about a third of the size.
    Image.open(buffer).convert("RGB").quantize(64, Image.Quantize.FASTOCTREE).save(path, optimize=True)


def _lines(axes: Axes, study: Study, panel: Panel, found: Curves) -> None:
    for number, arm in enumerate(arm for arm in panel.arms if arm.name != ANCHORED):
        colour, marker = _COLOURS[number], _MARKERS[number]
        for name, line in zip(map(study.curves.get, study.drawn or study.curves), ("-", "--"), strict=False):
            if curve := found.get(label := name.format(arm.name)):
                values, errors = np.array(list(curve.values())).T
                style = {"color": colour, "marker": marker, "linestyle": line, "markersize": 4, "lw": 1}
                axes.errorbar(list(curve), values, errors, label=label, **style)
    axes.set(yscale="log", xticks=list(panel.arms[0].repeats), xlabel="r")
    low, high = axes.get_ylim()
    if high / low < 60:
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 1.5, 2, 3, 5, 7)))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter(NullFormatter())
    axes.tick_params(labelsize=8)
    axes.grid(color="0.9")

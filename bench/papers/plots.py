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


def draw(study: Study, runs: Runs, path: Path) -> None:
    """The top row has the paper's methods. The row below adds the anchored estimator, on a wider scale."""
    count = len(study.panels)
    shape = (2, count) if count > 1 else (1, 2)
    figure = Figure((max(7.5, 2.7 * count), 2.7 * shape[0] + 0.7), dpi=90, layout="constrained")
    grid = figure.subplots(*shape).reshape(2, count)
    for panel, (close, wide) in zip(study.panels, grid.T, strict=True):
        found = curves(study, panel, runs)
        _lines(close, study, panel, {name: each for name, each in found.items() if ANCHORED not in name})
        _lines(wide, study, panel, found)
        close.set_title(panel.name, fontsize=10)
        wide.set_title("with the anchored estimator", fontsize=10)
    figure.supylabel(study.label, fontsize=10)
    entries = grid[1, 0].get_legend_handles_labels()
    figure.legend(*entries, fontsize=9, loc="outside lower center", ncols=4, frameon=False)
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png")
    # A palette makes the file about a third of the size.
    Image.open(buffer).convert("RGB").quantize(64, Image.Quantize.FASTOCTREE).save(path, optimize=True)


def _lines(axes: Axes, study: Study, panel: Panel, found: Curves) -> None:
    for number, arm in enumerate(sorted(panel.arms, key=lambda arm: arm.name == ANCHORED)):
        colour, marker = ("black", "*") if arm.name == ANCHORED else (_COLOURS[number], _MARKERS[number])
        for name, line in zip(study.curves.values(), ("-", "--"), strict=False):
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

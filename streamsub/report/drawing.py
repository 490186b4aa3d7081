"""What all plots share. No pyplot, so no window, backend or global figure is involved."""

import contextlib
import io
import re
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from streamsub.text import abbreviations

# After Okabe and Ito, whose colours stay apart for colour-blind readers.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
_INK, MUTED, _GRID = "#1f2933", "#7b8794", "#e4e7eb"
PALE = "#dfe4ea"
_STYLE: Any = {
    "font.size": 9.5,
    "font.family": "sans-serif",
    "text.usetex": False,
    "text.parse_math": True,
    "text.color": _INK,
    "figure.facecolor": "white",
    "axes.facecolor": "white",
    "axes.edgecolor": MUTED,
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
        with styled():
            self.savefig(buffer, format="png", dpi=100)
        return buffer.getvalue()


def to_svg(figure: Figure, name: str) -> str:
    """As an element of a page. Its text stays text, in the reader's fonts."""
    buffer = io.StringIO()
    with styled(), matplotlib.rc_context({"svg.hashsalt": name}):
        figure.savefig(buffer, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    text = buffer.getvalue()
    # Every figure numbers its groups from 1, and the ids of a page must differ.
    return re.sub(r'<g id="[^"]*"', "<g", text[text.index("<svg") :])


@contextlib.contextmanager
def styled() -> Iterator[None]:
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support|overflow")
        yield


def literal_labels(names: Sequence[str], width: int) -> list[str]:
    """Short, unlike each other, and taken literally."""
    labels = abbreviations(names, width)
    return [labels[name].replace("$", r"\$") for name in names]


def as_rows(axes: Any, labels: Sequence[str]) -> None:
    axes.set_yticks(range(len(labels)), labels)
    axes.set_ylim(len(labels) - 0.5, -0.5)
    axes.tick_params(axis="y", length=0)
    axes.spines["left"].set_visible(False)
    axes.grid(axis="x")

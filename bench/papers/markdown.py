"""Tables and figures as text."""

import math
from collections.abc import Iterable, Sequence

from bench.papers.estimates import Estimate


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = ["| " + " | ".join(cells) + " |" for cells in (header, *rows)]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]])


def with_error(estimate: Estimate) -> str:
    """Rounded to the error's first digit, and to at least two digits of the value."""
    value, error = estimate
    if not (value > 0 and error > 0):
        return "-" if math.isnan(value) else f"{value:.3g}"
    places = max(0, -math.floor(math.log10(error)), 1 - math.floor(math.log10(value)))
    return f"{value:,.{places}f} ± {error:,.{places}f}"


def beside(ours: Estimate, published: float, places: int) -> str:
    """The paper's figure, then ours, then the gap with its Monte Carlo error."""
    gap = f"{100 * (ours.value / published - 1):+.1f} ± {100 * ours.error / published:.1f}%"
    return f"{published:.{places}f} / {ours.value:.{places}f} ({gap})"

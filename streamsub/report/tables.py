"""What a result shows, whether as text or as HTML: facts, tables and remarks."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

# With a sign and a point that is 10 columns, so a row of six figures leaves room for a name within 80.
_MOST_DIGITS = 8


@dataclass(frozen=True)
class Table:
    """The first column is left-aligned and the others right-aligned."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    about_models: bool = False  # rather than about coefficients
    names: int = 1  # how many of the first columns hold names, which may be shortened

    @classmethod
    def of_estimates(cls, heading: str, frame: Any) -> "Table":
        """From a DataFrame of an estimate, its error, z, p, and the ends of its interval."""
        forms = (number, number, short, short, number, number)
        rows = [
            [
                ": ".join(map(str, name)) if isinstance(name, tuple) else name,
                *(form(x) for form, x in zip(forms, row, strict=True)),
            ]
            for name, row in zip(frame.index, frame.to_numpy().tolist(), strict=True)
        ]
        return cls(["", heading, "std err", "z", "P>|z|", "[0.025", "0.975]"], rows)

    @classmethod
    def of_ratios(cls, frame: Any) -> "Table":
        """The same without the standard error, which would be taken for the ratio's own."""
        table = cls.of_estimates("exp(coef)", frame)
        header, *rows = ([*row[:2], *row[3:]] for row in (table.header, *table.rows))
        return cls(header, rows)


@dataclass(frozen=True)
class Page:
    title: str
    facts: Sequence[tuple[str, str]]  # one without a name continues the one before
    tables: Sequence[Table]
    remarks: Sequence[str]
    frame: Callable[[], Any] | None = None  # gives its figures as one DataFrame, with every digit


def number(value: float | None, digits: int = 6) -> str:
    """Fixed decimals where they show the value well, and an exponent where they do not."""
    if value is None or not math.isfinite(value):
        return "-"
    if value == 0 or 10 ** (1 - digits) <= abs(value) < 1e7:
        before = f"{abs(value):.{digits}f}".index(".")
        return f"{value:.{min(digits, _MOST_DIGITS - before)}f}"
    return f"{value:.{3 if 1e-99 <= abs(value) < 1e99 else 2}e}"


def short(value: float) -> str:
    """For a test's statistic or p-value."""
    return "-" if not math.isfinite(value) else f"{value:.3f}" if abs(value) < 1e5 else f"{value:.2e}"


def total(value: float | None) -> str:
    return f"{value:,.2f}" if value is not None and 1 <= abs(value) < 1e15 else number(value)

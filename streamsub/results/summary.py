"""Results as text and as HTML."""

import html
import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from streamsub.results.model_file import Record
from streamsub.text import printable

_LINE = 88


@dataclass(frozen=True)
class Table:
    """The first column is left-aligned and the others right-aligned."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    about_models: bool = False  # rather than about coefficients


@dataclass(frozen=True)
class Page:
    title: str
    facts: Sequence[tuple[str, str]]
    tables: Sequence[Table]
    remarks: Sequence[str]


class Summary(str):
    """A result's summary: text that also shows well at a prompt and in a notebook."""

    _page: Page

    @classmethod
    def of(cls, page: Page) -> "Summary":
        summary = cls(_text(page))
        summary._page = page
        return summary

    def __repr__(self) -> str:
        return str(self)

    def as_text(self) -> str:
        return str(self)

    def as_html(self) -> str:
        return _html(self._page)

    _repr_html_ = as_html


def number(value: Any, digits: int = 6) -> str:
    """Fixed decimals where they show the value well, and an exponent where they do not."""
    if value is None or not math.isfinite(value):
        return "-"
    if value == 0 or 10 ** (1 - digits) <= abs(value) < 1e7:
        return f"{value:.{digits}f}"
    return f"{value:.3e}"


def total(value: Any) -> str:
    return f"{value:,.2f}" if value is not None and 1 <= abs(value) < 1e15 else number(value)


def job_facts(record: Record) -> list[tuple[str, str]]:
    shape = "".join(
        f", {name} {record[name]:g}" for name in ("alpha", "power") if record.get(name) is not None
    )
    dropped = f"{record['rows_dropped']:,} dropped"
    if record["missing_by_column"]:
        dropped += (
            " (missing: " + ", ".join(f"{k} {n:,}" for k, n in record["missing_by_column"].items()) + ")"
        )
    if record["rows_excluded"]:
        dropped += f", {record['rows_excluded']:,} filtered out"
    facts = [
        ("Family", f"{record['family']}, {record['link']} link{shape}"),
        ("Rows", f"{record['rows_used']:,} used, {dropped}"),
    ]
    options = record["options"]
    if options["weights"]:
        facts.append(("Weights", f"{options['weights']} ({options['weight_type']} weights)"))
    facts += [(name.capitalize(), str(options[name])) for name in ("where", "ridge") if options[name]]
    if record["estimator"] != "full":
        sample = record["sample"]
        parts = [f"{sample[kind]:,} {word}" for kind, word in _PARTS if sample[kind]]
        facts.append(("Sample", f"{record['method']}: {', '.join(parts)}; seed {record['seed']}"))
    return facts


_PARTS = (("drawn", "drawn"), ("pooled", "from the pilot"), ("whole", "taken whole"))


def fit_facts(record: Record) -> list[tuple[str, str]]:
    facts = [("Formula", record["formula"]), *job_facts(record)]
    if classes := record["classes"]:
        against = f"{', '.join(map(repr, classes[1:]))} against {classes[0]!r}"
        facts.insert(2, ("Response", f"{record['response']}: models {against}"))
    statistics = record["statistics"]
    covariance = {"model": "model-based", "robust": "robust (HC0)", "quasi": "quasi-likelihood"}[
        record["cov"]
    ]
    if statistics["dispersion"] != 1:
        covariance += f", dispersion {number(statistics['dispersion'], 4)}"
    facts.append(("Covariance", covariance))
    if statistics["deviance"] is not None:
        error = statistics["deviance_error"] or 0
        rough = (
            f" (sampling error {error:,.2g})"
            if 0.005 <= error < 100
            else f" (sampling error {error:,.0f})" * (error >= 100)
        )
        facts.append(
            (
                "Twice the loss" if record["family"] == "svm" else "Deviance",
                total(statistics["deviance"]) + rough,
            )
        )
    if statistics["aic"] is not None:
        facts += [("Log-likelihood", total(statistics["log_likelihood"])), ("AIC", total(statistics["aic"]))]
    return facts


def accuracy(record: Record, worst: float) -> str:
    """One plain line. `worst` is the largest sampling error over the full-data standard error."""
    reads = f"It took {record['reads']:.2f} reads of the data."
    if record["estimator"] == "full":
        return f"This is the full-data fit: every row was held in memory. {reads}"
    if record["estimator"] == "unweighted":
        return (
            f"This unweighted {record['method']} fit relies on the model being right: otherwise it does not "
            f"approach the full-data fit. Its sampling error is up to {worst:.3g} standard errors. {reads}"
        )
    if worst < 1e-5:
        return f"This is the full-data fit to numerical precision. {reads}"
    return (
        f"The {record['estimator']} estimate may differ from the full-data fit by a sampling error of at "
        "most "
        f"{float(f'{worst:.2g}'):g} standard errors. {reads}"
    )


def _text(page: Page) -> str:
    tables = [_aligned(table) for table in page.tables]
    width = max([_LINE, *(len(lines[0]) for lines in tables)])
    label = max(len(name) for name, _ in page.facts) + 3
    lines = [page.title, "=" * width]
    for name, value in page.facts:
        wrapped = textwrap.wrap(printable(value), width - label, break_on_hyphens=False) or [""]
        lines += [f"{name + ':':<{label}}{wrapped[0]}", *(" " * label + more for more in wrapped[1:])]
    for header, *rows in tables:
        lines += ["=" * width, header, "-" * width, *rows]
    return "\n".join([*lines, "=" * width, *map(printable, page.remarks)])


def _aligned(table: Table) -> list[str]:
    rows = [[printable(cell) for cell in row] for row in (table.header, *table.rows)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    widths[0] = max(widths[0], _LINE - sum(width + 2 for width in widths[1:]))
    return [
        "  ".join(
            [row[0].ljust(widths[0]), *(cell.rjust(w) for cell, w in zip(row[1:], widths[1:], strict=True))]
        )
        for row in rows
    ]


def _html(page: Page) -> str:
    def cell(tag: str, text: str, side: str) -> str:
        return f'<{tag} style="text-align:{side}">{html.escape(printable(text))}</{tag}>'

    def row(tag: str, cells: Sequence[str]) -> str:
        return (
            "<tr>"
            + "".join(cell(tag, text, "right" if n else "left") for n, text in enumerate(cells))
            + "</tr>"
        )

    facts = "".join(
        f"<tr>{cell('th', name, 'left')}{cell('td', value, 'left')}</tr>" for name, value in page.facts
    )
    tables = "".join(
        f"<table><thead>{row('th', table.header)}</thead>"
        f"<tbody>{''.join(row('td', cells) for cells in table.rows)}</tbody></table>"
        for table in page.tables
    )
    remarks = "".join(cell("p", remark, "left") for remark in page.remarks)
    return f'<div class="streamsub"><table class="facts">{facts}</table>{tables}{remarks}</div>'

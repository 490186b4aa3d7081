"""A page as Markdown, LaTeX or CSV. In each, users' names stay text."""

import csv
import io
import math
import re
from collections.abc import Sequence
from typing import Any

from streamsub.errors import UsageError
from streamsub.report.tables import Page, Table
from streamsub.text import printable, spreadsheet_text

_MARKDOWN_SIGNS = re.compile(r"[\\`*_\[\]<>|&~#!$@^]|:(?=//)|(?<=www)\.|^[-+=]|(?<=^\d)[.)](?= )")
_FIGURE = re.compile(r"\(?-?[\d,]*\.?\d+(e[-+]\d+)?\)? ?|-")
_LATEX_SIGNS = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    **{sign: f"{{{sign}}}" for sign in "[]*-"},  # after a line break they are options, and hyphens join up
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}",
}


def _markdown(text: str) -> str:
    return text if _FIGURE.fullmatch(text) else _MARKDOWN_SIGNS.sub(r"\\\g<0>", printable(text))


def as_markdown(page: Page) -> str:
    def line(cells: Sequence[str]) -> str:
        return "| " + " | ".join(map(_markdown, cells)) + " |"

    def table(each: Table) -> str:
        rule = "|" + "|".join(":---" if n < each.names else "---:" for n in range(len(each.header))) + "|"
        return "\n".join([line(each.header), rule, *map(line, each.rows)])

    facts = "\n".join(f"- {name and name + ': '}{_markdown(value)}" for name, value in page.facts)
    return "\n\n".join(filter(None, [facts, *map(table, page.tables), *map(_markdown, page.remarks)]))


def _latex(text: str) -> str:
    if _FIGURE.fullmatch(text):
        return text.replace("-", "$-$", 1) if re.match(r"\(?-\d", text) else text
    return "".join(_LATEX_SIGNS.get(each, each) for each in printable(text))


def as_latex(page: Page) -> str:
    """It needs no package."""

    def line(cells: Sequence[str]) -> str:
        return " & ".join(map(_latex, cells)) + r" \\"

    def tabular(columns: str, *lines: str) -> str:
        return "\n".join([rf"\begin{{tabular}}{{{columns}}}", *lines, r"\end{tabular}"])

    facts = [tabular(r"lp{0.7\linewidth}", *map(line, page.facts))] if page.facts else []
    tables = [
        tabular(
            "l" * each.names + "r" * (len(each.header) - each.names),
            r"\hline",
            line(each.header),
            r"\hline",
            *map(line, each.rows),
            r"\hline",
        )
        for each in page.tables
    ]
    return "\n\n".join([*facts, *tables, *map(_latex, page.remarks)])


def as_csv(page: Page) -> str:
    """One table, with every digit. Text is quoted, since a spreadsheet may split at other signs than
    commas."""

    def cell(value: Any) -> Any:
        if isinstance(value, str):
            return spreadsheet_text(value)
        return "" if value is None or math.isnan(value) else value

    if page.frame is None:
        raise UsageError("This summary has no table to write as CSV.")
    frame, out = page.frame(), io.StringIO()
    rows = [list(frame.columns), *frame.astype(object).to_numpy().tolist()]
    csv.writer(out, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n").writerows(
        map(cell, row) for row in rows
    )
    return out.getvalue().removesuffix("\n")

"""How a file is laid out, guessed from its first lines."""

import contextlib
import csv
import itertools
import re
from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

from streamsub.errors import DataError
from streamsub.sources.csv import forms
from streamsub.sources.csv.content import Content

# In a tie the earlier wins: a comma is the likeliest to be part of a value.
_DELIMITERS = "\t;|,"
_HEAD_BYTES, _HEAD_ROWS = 2**16, 60
_FEWEST_LINES, _MOST_HEAD_BYTES = 8, 2**22  # long lines get more bytes
_NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?")
_YEAR = re.compile(r"(19|20)\d\d")


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    newline: bytes
    names: tuple[str, ...]  # of every field; "" where the header gives none
    start: int  # of the rows, in bytes
    first_line: int
    decimal: str | None  # the only mark that the first rows plainly use
    warning: str | None


class _Row(NamedTuple):
    cells: list[str]
    last_line: int


def decoded(text: bytes) -> str:
    """Bytes that are not UTF-8 are most often from Windows."""
    try:
        return text.decode()
    except UnicodeDecodeError:
        return text.decode("cp1252", "backslashreplace")


def read_head(content: Content) -> bytes:
    """Whole lines."""
    head = b""
    while len(head) < _MOST_HEAD_BYTES and (
        len(head) < _HEAD_BYTES or max(head.count(b"\n"), head.count(b"\r")) < _FEWEST_LINES
    ):
        if not (more := content.read(_HEAD_BYTES)):
            return head
        head += more
    return head[: (head.rfind(b"\n") + 1) or (head.rfind(b"\r") + 1) or None]


def sniff(head: bytes, shown: str, delimiter: str | None) -> Dialect:
    if head.count(b"\0") * 100 > len(head):
        raise DataError(f"{shown} is not text. If it is, give its --encoding.")
    lines = head.splitlines(keepends=True)
    tried = {each: _rows(lines, each) for each in delimiter or _DELIMITERS}
    chosen = max(tried, key=lambda each: _fit(tried[each]))
    if not delimiter and not _fit(tried[chosen]):
        chosen = ","
    if not (rows := tried[chosen]):
        raise DataError(f"{shown} has no header: its first line has a quote that is never closed.")
    at = _header(rows)
    names, body = rows[at].cells, [row.cells for row in rows[at + 1 :]]
    names = [names[0].removeprefix("# "), *names[1:]]  # as NumPy writes it
    if _is_data(names):
        raise DataError(
            f"{shown} has no header: line {rows[at].last_line} holds values. Add a line of names, or check "
            "--delimiter."
        )
    if len(names) == 1 and not delimiter and body and all(re.search(r"\S +\S", row.cells[0]) for row in rows):
        advice = f"{shown} has one column. If spaces part its fields, give --delimiter space."
    elif any(sum(map(bool, row.cells)) > 2 and not row.cells[0].startswith("#") for row in rows[:at]):
        advice = (
            f"The header of {shown} is taken to be line {rows[at].last_line}, so those above are skipped."
        )
    else:
        advice = None
    if body and all(len(cells) == len(names) + 1 and not cells[-1] for cells in body[:-1] or body):
        names = [*names, ""]  # each row ends in a delimiter
    elif body and _has_row_names(rows[at:], lines):
        names = ["", *names]
    cells = set(itertools.chain(*body))
    marks = [mark for mark in ".," if any(forms.is_plainly_decimal(cell, mark) for cell in cells)]
    return Dialect(
        chosen,
        b"\n" if b"\n" in lines[rows[at].last_line - 1] or b"\r" not in head else b"\r",
        tuple(names),
        sum(map(len, lines[: rows[at].last_line])),
        rows[at].last_line + 1,
        marks[0] if len(marks) == 1 else None,
        advice,
    )


def _rows(lines: list[bytes], delimiter: str) -> list[_Row]:
    reader, rows = csv.reader(map(decoded, lines), delimiter=delimiter), []
    with contextlib.suppress(csv.Error):  # a field too long for this module; the rows before it will do
        for cells in reader:
            if len(cells) > 1 or "".join(cells).strip():
                rows.append(
                    _Row([re.sub(r'^ +"(.*)" *$', r"\1", cell).strip() for cell in cells], reader.line_num)
                )
            if len(rows) == _HEAD_ROWS:
                break
    return rows


def _has_row_names(rows: list[_Row], lines: list[bytes]) -> bool:
    """R writes them in quotes, with no field for them in the header."""
    header, *body = rows
    return (
        all(len(row.cells) == len(header.cells) + 1 for row in body[:-1] or body)
        and all(lines[row.last_line - 1].startswith(b'"') for row in rows)
        and len({row.cells[0] for row in body}) == len(body)
    )


def _usual_width(rows: list[_Row]) -> tuple[int, int]:
    """And how many rows have it. A title or comments may be many lines, so later rows count first."""
    widths = Counter(len(row.cells) for row in reversed(rows) if not row.cells[0].startswith("#"))
    several = [(width, count) for width, count in widths.items() if width > 1]
    if several and len(rows[-1].cells) > 1:
        return max(several, key=lambda pair: pair[1])
    return (widths.most_common(1) or [(len(rows[0].cells), 1)])[0]


def _fit(rows: list[_Row]) -> float:
    """The share of rows with the usual width, and more if one of them can be a header."""
    if not rows or (usual := _usual_width(rows))[0] == 1:
        return 0
    header = rows[_header(rows)].cells
    sound = len(header) == usual[0] and not any(map(_NUMBER.fullmatch, header))
    return usual[1] / len(rows) * (1 + sound / 4)


def _header(rows: list[_Row]) -> int:
    """The first row of the usual width that is no title, unless that one already holds values."""
    width = _usual_width(rows)[0]

    def may_be(cells: list[str]) -> bool:
        return len(cells) == width and sum(map(bool, cells)) >= min(width, 2)

    def is_comment(at: int) -> bool:
        follows = rows[at + 1].cells if at + 1 < len(rows) else ["0"]
        return rows[at].cells[0].startswith("# ") and not any(map(_NUMBER.fullmatch, follows))

    at = next((n for n, row in enumerate(rows) if may_be(row.cells) and not is_comment(n)), 0)
    if any(_NUMBER.fullmatch(cell) and not _YEAR.fullmatch(cell) for cell in rows[at].cells):
        for above in reversed(range(at)):
            if not any(map(_NUMBER.fullmatch, rows[above].cells)) and any(rows[above].cells[1:]):
                return above
    return at


def _is_data(cells: list[str]) -> bool:
    """Years and positions are names, and fractions are not."""
    filled = list(filter(None, cells))
    numbers = list(filter(_NUMBER.fullmatch, filled))
    if not all(map(str.isdigit, numbers)):
        return 2 * len(numbers) >= len(filled)
    return len(numbers) == len(filled) and numbers != list(map(str, range(len(numbers))))

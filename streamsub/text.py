"""Users' text, made safe to show and measured in the columns of a terminal."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping

from rich.cells import cell_len, chop_cells

# Not the single character: ASCII lacks it, and East Asian terminals draw it two columns wide.
_GAP = "..."
# The rest of a word that two names begin to differ in, so that 2023 and 2024 do not become 3 and 4.
_WORD_END = re.compile(r"[^\W_]{0,4}$")
_WORD_START = re.compile(r"[^\W_]{0,4}")
# A spreadsheet takes these for a formula, a number, a date or a truth value, and drops a leading apostrophe.
_NOT_TEXT = re.compile(r"""\s*([-=+@'"＝＋－＠]|[($€£.]?\d[\d\s.,:/%)eE+-]*$|(?i:true|false)\s*$)""")  # noqa: RUF001


def printable(text: object) -> str:
    """The text with control characters written out, so that it cannot steer a terminal or forge a line."""
    return "".join(each if each.isprintable() else repr(each)[1:-1] for each in str(text))


def spreadsheet_text(text: str) -> str:
    return "'" + text if _NOT_TEXT.match(text := printable(text)) else text


def legible(text: object, encoding: str) -> str:
    """Printable, with what the encoding lacks written out too."""
    return printable(text).encode(encoding, "backslashreplace").decode(encoding)


def wrap(text: str, width: int) -> list[str]:
    """Lines broken at spaces, and within a word only if it is longer than a line."""
    lines = [""]
    for space, word in re.findall(r"( *)([^ ]+)", text):
        if cell_len(lines[-1] + space + word) <= width:
            lines[-1] += space + word
        else:
            lines += chop_cells(word, width)
    return lines if lines[0] else lines[1:] or [""]


def abbreviations(names: Iterable[str], width: int, encoding: str = "utf-8") -> dict[str, str]:
    """A legible label for each name, no wider than `width`. Different names get labels that look different.

    A long name keeps its two ends. Where that makes some alike they show the part in which they differ,
    and if that fails too they are numbered.
    """
    whole = {name: legible(name, encoding) for name in names}
    labels = {name: _ends(text, width) for name, text in whole.items()}
    for alike in _look_alikes(labels):
        long = [name for name in alike if labels[name] != whole[name]]
        if len(long) > 1:
            labels.update(zip(long, _differences([whole[name] for name in long], width), strict=True))
    taken = set(map(_look, labels.values()))
    for alike in _look_alikes(labels):
        number = 0
        for name in alike:
            label = labels[name]
            while _look(label) in taken:
                number += 1
                label = f"{_ends(labels[name], width - len(f'#{number}'))}#{number}"
            labels[name] = label
            taken.add(_look(label))
    return labels


def _look(label: str) -> str:
    """Neither a space at the end nor the way that an accent is composed can be seen."""
    return unicodedata.normalize("NFC", label).rstrip()


def _look_alikes(labels: Mapping[str, str]) -> list[list[str]]:
    groups = defaultdict(list)
    for name, label in labels.items():
        groups[_look(label)].append(name)
    return [group for group in groups.values() if len(group) > 1]


def _differences(texts: list[str], width: int) -> Iterator[str]:
    """Each text's start, and what is left of it without the start and the end that all share."""
    start = len(_WORD_END.sub("", _shared_start(texts)))
    suffix = _shared_start([text[start:][::-1] for text in texts])[::-1]
    end = len(_WORD_START.sub("", suffix, count=1))
    for text in texts:
        head = _head(text[:start], width // 5)
        head += _GAP * (len(head) < start)
        tail = _GAP * (end > 0)
        yield head + _ends(text[start : len(text) - end], width - cell_len(head + tail)) + tail


def _shared_start(texts: list[str]) -> str:
    first, last = min(texts), max(texts)
    return first[: next((n for n, each in enumerate(first) if each != last[n]), len(first))]


def _ends(text: str, width: int) -> str:
    """More of the end than of the start, since a term's name ends in its level."""
    if cell_len(text) <= width:
        return text
    room = width - len(_GAP)
    head = _head(text, 2 * room // 5)
    tail = _head(text[::-1], room - cell_len(head))[::-1]
    # A combining mark whose letter was cut would land on the gap.
    while tail and (not cell_len(tail[0]) or cell_len(head + tail) > room):
        tail = tail[1:]
    return head + _GAP + tail


def _head(text: str, width: int) -> str:
    length = 0
    while length < len(text) and cell_len(text[: length + 1]) <= width:
        length += 1
    return text[:length]

"""One column of one block, from bytes to values."""

import contextlib
import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamsub.sources.columns import CATEGORY
from streamsub.sources.csv import forms
from streamsub.sources.csv.dialect import decoded
from streamsub.sources.csv.forms import Form, Parsing, Sighting

_PROBE = 32  # cells that are tried first: a cast that fails is slow in proportion to its failures
_EXAMPLE_LENGTH = 60
_LARGEST_WHOLE = str(2**63 - 1)
_TIME_TYPES = {
    Parsing.DATE: pa.date32(),
    Parsing.TIME: pa.timestamp("us"),
    Parsing.ZONED: pa.timestamp("us", "UTC"),
}
_ZERO, _POINT = b"0."


@dataclass(frozen=True)
class Conventions:
    """Of one file."""

    markers: Sequence[str] | None  # as the user gave them
    decimal: str | None  # as the user gave it
    settled: str  # the marks that are taken for decimal ones, where they might part thousands
    points_likely: bool
    date_format: str | None


class Cells(NamedTuple):
    values: pa.Array
    reading: Parsing
    seen: dict[Form, Sighting]  # with rows of the block for lines


def convert(
    raw: pa.Array, conventions: Conventions, reading: Parsing | None = None, is_key: bool = False
) -> Cells:
    """In the way that suits these cells, unless one is given. A key's or a level's spelling matters."""
    cells = _converted(raw, conventions, reading, is_key)
    numbers = [float(x) for x in conventions.markers or () if re.fullmatch(r"-?\d+(\.\d*)?", x, re.ASCII)]
    if not numbers or cells.reading not in (Parsing.WHOLE, Parsing.POINT, Parsing.COMMA):
        return cells
    marked = pc.is_in(cells.values.cast(pa.float64(), safe=False), pa.array(numbers))  # as -999.0 for -999
    return cells._replace(values=pc.if_else(marked, None, cells.values))


def _converted(raw: pa.Array, conventions: Conventions, reading: Parsing | None, is_key: bool) -> Cells:
    if raw.null_count == len(raw):
        return Cells(pa.nulls(len(raw)), Parsing.EMPTY, {})
    plain = None if reading is Parsing.TEXT else _plain_numbers(raw, conventions)
    if plain is not None and (reading is None or reading.holds(plain.reading)):
        plain.seen.update(_spellings(raw.view(pa.string())) if is_key else {})
        if reading is not None or forms.judge(plain.seen).reading is not Parsing.TEXT:
            return plain
    coded = raw.dictionary_encode()
    texts, windows = _decode(coded.dictionary)
    # After a space, pyarrow takes a field's quotes for text.
    texts = pc.utf8_trim_whitespace(pc.replace_substring_regex(texts, r'^ +"(.*)" *$', r"\1"))
    found, standard = _classify(texts, conventions)
    # Entries are in the order of their first rows.
    codes = coded.indices.fill_null(len(texts)).to_numpy()
    counts, seen = np.bincount(codes, minlength=len(texts))[: len(texts)], {}
    having = {Form(form): np.flatnonzero(found == form) for form in np.unique(found).tolist()}
    for form, pattern in forms.SPELLINGS.items() if is_key else ():
        having[form] = np.flatnonzero(_true(pc.match_substring_regex(texts, pattern)))
    for form, own in (pair for pair in (having | {Form.WINDOWS: windows}).items() if len(pair[1])):
        example = texts[own[0]].as_py()[:_EXAMPLE_LENGTH]
        seen[form] = Sighting(int(counts[own].sum()), example, int(np.argmax(codes == own[0])))
    reading = forms.judge(seen).reading if reading is None else reading
    missing = pa.array((found == Form.MARKER) | (found == Form.NA))
    entries = pc.if_else(missing, None, texts if reading is Parsing.TEXT else standard)
    if reading is Parsing.TEXT:
        levels = entries.dictionary_encode()
        indices = levels.indices.take(coded.indices)
        return Cells(pa.DictionaryArray.from_arrays(indices, levels.dictionary, safe=False), reading, seen)
    return Cells(_values(entries, reading).take(coded.indices), reading, seen)


def _spellings(texts: pa.Array) -> dict[Form, Sighting]:
    found = {form: pc.match_substring_regex(texts, pattern) for form, pattern in forms.SPELLINGS.items()}
    return {
        form: Sighting(hits.true_count, texts[row := pc.index(hits, True).as_py()].as_py(), row)
        for form, hits in found.items()
        if hits.true_count
    }


def held_type(reading: Parsing) -> pa.DataType:
    return CATEGORY if reading is Parsing.TEXT else _values(pa.array([], pa.string()), reading).type


def _plain_numbers(raw: pa.Array, conventions: Conventions) -> Cells | None:
    """The usual case, without a look at each cell's form. None for any other."""
    offsets = np.frombuffer(raw.buffers()[1], np.int32)[raw.offset :][: len(raw) + 1]
    data, lengths = np.frombuffer(raw.buffers()[2], np.uint8), np.diff(offsets)
    if not (digit_last := (data[offsets[1:] - 1] - _ZERO < 10) & (lengths > 0)).any():
        return None
    marked = {}
    if (filled := int(np.count_nonzero(digit_last))) < len(raw) - raw.null_count:
        odd = raw.filter(pa.array(~digit_last)).drop_null()
        markers = pa.array(forms.MARKERS if conventions.markers is None else (), pa.binary())
        if not pc.all(pc.is_in(odd, markers)).as_py():
            return None
        if (row := pc.index(raw, b"NA").as_py()) >= 0:
            marked = {Form.NA: Sighting(len(odd), "NA", row)}
        raw = pc.if_else(pa.array(digit_last), raw, None)
    starts = offsets[:-1][digit_last & (lengths > 1)]
    if (data[starts[data[starts] == _ZERO] + 1] != _POINT).any():  # a code, or hexadecimal
        return None
    text, fractions = raw.view(pa.string()), False
    if (data[offsets[0] : offsets[-1]] == _POINT).any():
        row = pc.index(pc.match_substring(text.slice(0, _PROBE), "."), True).as_py()
        row = row if row >= 0 else pc.index(pc.match_substring(text, "."), True).as_py()
        fractions = row >= 0  # and not only the marker "."
    if fractions and "." not in conventions.settled:
        probe = enumerate(text.slice(row, _PROBE).to_pylist(), row)
        row = next((n for n, each in probe if forms.is_plainly_decimal(each or "", ".")), -1)
        if row < 0 or conventions.decimal:
            return None
    target, row = (pa.float64(), row) if fractions else (pa.int64(), int(np.argmax(digit_last)))
    try:
        text.slice(row, _PROBE).cast(target)
        values = text.cast(target)
    except pa.ArrowInvalid:
        return None
    form, reading = (Form.POINT, Parsing.POINT) if fractions else (Form.WHOLE, Parsing.WHOLE)
    return Cells(
        values, reading, {form: Sighting(filled, text[row].as_py()[:_EXAMPLE_LENGTH], row), **marked}
    )


def _decode(entries: pa.Array) -> tuple[pa.Array, np.ndarray]:
    """And the positions of those that are not UTF-8."""
    with contextlib.suppress(pa.ArrowInvalid):
        return entries.cast(pa.string()), np.empty(0, np.int64)
    raw = entries.to_pylist()
    texts = list(map(decoded, raw))
    return pa.array(texts), np.flatnonzero([a.encode() != b for a, b in zip(texts, raw, strict=True)])


def _classify(texts: pa.Array, conventions: Conventions) -> tuple[np.ndarray, pa.Array]:
    """Each text's form, and the texts with times in ISO 8601."""
    found = np.full(len(texts), Form.WORD, np.uint8)
    markers = forms.MARKERS if conventions.markers is None else conventions.markers
    found[_true(pc.is_in(texts, pa.array(["", *markers])))] = Form.MARKER
    if conventions.markers is None:
        found[_true(pc.equal(texts, "NA"))] = Form.NA
    standard = texts
    if conventions.date_format:
        standard = _reformatted(texts, found == Form.WORD, conventions.date_format)
    left = np.flatnonzero(found == Form.WORD)
    rest = standard.take(left)
    for form, pattern in forms.patterns(conventions.decimal, conventions.settled, conventions.points_likely):
        if len(left) and (hit := _true(pc.match_substring_regex(rest, f"^(?:{pattern})$"))).any():
            found[left[hit]] = form
            own = rest.filter(pa.array(hit))
            if form is Form.WHOLE:
                digits = pc.utf8_lpad(pc.utf8_ltrim(own, "+-"), len(_LARGEST_WHOLE), "0")
                found[left[hit][_true(pc.greater(digits, _LARGEST_WHOLE))]] = Form.CODE
            elif form in (Form.DATE, Form.TIME, Form.ZONED):
                found[left[hit][_impossible(own, Parsing[form.name])]] = Form.WORD
            left, rest = left[~hit], rest.filter(pa.array(~hit))
    return found, standard


def _true(flags: pa.Array) -> np.ndarray:
    return flags.to_numpy(zero_copy_only=False)


def _reformatted(texts: pa.Array, open_to: np.ndarray, format: str) -> pa.Array:
    """pyarrow's strptime takes 31 February for a day in March. Numbers stay numbers."""
    import pandas as pd

    tried = open_to & _true(pc.match_substring_regex(texts, r"[0-9].*[^0-9.].*[0-9]|[0-9]\..*\."))
    if not tried.any():
        return texts
    zoned = "%z" in format
    parsed = pd.to_datetime(
        texts.filter(pa.array(tried)).to_pylist(), format=format, errors="coerce", utc=zoned
    )
    times = pa.array(parsed).cast(_TIME_TYPES[Parsing.ZONED if zoned else Parsing.TIME], safe=False)
    standard = (times if zoned or re.search("%[HI]", format) else times.cast(pa.date32())).cast(pa.string())
    return pc.coalesce(pc.replace_with_mask(texts, pa.array(tried), standard), texts)


def _impossible(texts: pa.Array, reading: Parsing) -> list[int]:
    """The positions of those that only look like times."""
    with contextlib.suppress(pa.ArrowInvalid):
        _values(texts, reading)
        return []

    def fails(text: str) -> bool:
        try:
            datetime.datetime.fromisoformat(text)
        except ValueError:
            return True
        return False

    return [number for number, text in enumerate(_iso(texts).to_pylist()) if fails(text)]


def _iso(texts: pa.Array) -> pa.Array:
    texts = pc.replace_substring(pc.replace_substring(texts, "/", "-"), " UTC", "Z")
    return pc.replace_substring_regex(
        pc.replace_substring_regex(texts, r"(\.\d{6})\d+", r"\1"), " ([-+])", r"\1"
    )


def _values(texts: pa.Array, reading: Parsing) -> pa.Array:
    if reading is Parsing.EMPTY:
        return pa.nulls(len(texts))
    if reading is Parsing.BOOLEAN:
        return pc.equal(pc.ascii_lower(texts), "true")
    if reading in _TIME_TYPES:
        with contextlib.suppress(pa.ArrowInvalid):
            texts.slice(0, _PROBE).cast(_TIME_TYPES[reading])
            return texts.cast(_TIME_TYPES[reading])
        return _iso(texts).cast(_TIME_TYPES[reading])
    texts = pc.utf8_ltrim(texts, "+")
    if reading is Parsing.WHOLE:
        return texts.cast(pa.int64())
    mark = "," if reading is Parsing.COMMA else "."
    return pc.replace_substring(pc.replace_substring_regex(texts, forms.thousands(mark), ""), mark, ".").cast(
        pa.float64()
    )

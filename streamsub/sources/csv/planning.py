"""CSV files as one data set: which they are, each column's type over all of them, and their copy."""

import contextlib
import dataclasses
import functools
import hashlib
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from streamsub.errors import DataError, UsageError, listing, suggest
from streamsub.sources.base import Column, Source
from streamsub.sources.columns import classify
from streamsub.sources.copies import Copies, Original, not_copied, rehearse_guess
from streamsub.sources.csv import forms
from streamsub.sources.csv.blocks import BLOCK_BYTES, BadLineError, TextBlock
from streamsub.sources.csv.cells import Conventions, convert, held_type
from streamsub.sources.csv.content import open_content
from streamsub.sources.csv.conversion import TextFile, copy, from_state, merge
from streamsub.sources.csv.dialect import read_head, sniff
from streamsub.sources.csv.forms import Form, Parsing, Sighting
from streamsub.sources.discovery import Entry
from streamsub.sources.files import OpenFile
from streamsub.sources.foreign import is_csv
from streamsub.sources.opening import Opening
from streamsub.sources.parquet.passed_over import nothing_to_read, passed_over_warnings, unread_data
from streamsub.sources.parquet.schemas import unified_names
from streamsub.sources.partitions import partition_texts

# Measured: the blocks that wait for a thread, and its own as bytes, cells and values, and the heap's gaps.
_THREAD_BYTES = 25 * BLOCK_BYTES
_MOST_WARNINGS = 3  # of one kind, which many files may share


def plan(opening: Opening, entries: Sequence[Entry]) -> Source:
    found, label, mapper = opening.listing, opening.label, opening.threads(_THREAD_BYTES)
    taken = set(entries)
    unread = unread_data([each for each in found.entries if each not in taken], [])
    looks = list(mapper(functools.partial(_look, opening), entries))
    files = [each for each in looks if each is not None]
    empty = [entry.place.shown for entry, file in zip(entries, looks, strict=True) if file is None]
    if not files:
        raise nothing_to_read(label, found, unread, empty)
    warnings = passed_over_warnings(found, [x for x in unread if not is_csv(x.place.name)], empty, "CSV")
    if notes := [each.place.shown for each in unread if is_csv(each.place.name)]:
        warnings.append(f"Taken for notes, and not read: {listing(notes, 5)}. Name them if they hold rows.")
    warnings += [file.dialect.warning for file in files if file.dialect.warning][:_MOST_WARNINGS]
    if cut := [file.entry.place.shown for file in files if file.ends_in_header]:
        warnings.append(f"Without a line break after the header, so perhaps cut short: {listing(cut, 5)}.")

    names, repeated = _choose_columns(opening, files)
    texts = functools.cache(partition_texts)
    keys = [texts(found.directory_of(file.entry)) for file in files]
    as_text = _text_columns(opening, [*names, *(key for own in keys for key in own)])
    if sum(file.size for file in files) > BLOCK_BYTES:
        guess = _guess(opening, files[0], [*names, *(key for own in keys for key in own)], as_text)
        rehearse_guess(opening, Source(label, "csv", guess, [], len(files), 0, roots=found.roots))

    copies = Copies(opening)
    if new := [file for file in files if not from_state(file, copies)]:
        copy(new, copies, mapper, dict.fromkeys(as_text, Parsing.TEXT))
    verdicts = {name: _verdict(opening, name, seen, name in as_text) for name, seen in _seen(files).items()}
    readings = {name: each.reading for name, each in verdicts.items() if not each.problem}
    if again := [file for file in files if _disagrees(file, readings)]:
        copy(again, copies, mapper, readings)

    warnings += [
        f"{file.entry.place.shown}, line {file.swallowing:,}, opens a quote, so lines that look like rows "
        "are read as one field. If they are rows, quote the fields that hold a quote, and write it twice "
        "within them."
        for file in files
        if file.swallowing
    ][:_MOST_WARNINGS]

    copied = copies.columns(
        [
            Original(file.entry.place, file.entry.key, own, file.folder, file.pieces)
            for file, own in zip(files, keys, strict=True)
        ]
    )
    columns = {name: not_copied(name, label) for name in names} | copied
    for name in verdicts.keys() & copied.keys():
        columns[name] = _described(copied[name], verdicts[name], files, repeated.get(name))
    source = copies.source(label, "csv", columns)
    if not source.rows:
        try:
            opening.wanted.rehearse(source)
        except UsageError:  # which would be about the types that no cell gave
            raise DataError(f"There are no rows in {label}.") from None
    return dataclasses.replace(
        source, files=len(files), warnings=(*found.warnings, *warnings), roots=found.roots
    )


def _head(opening: Opening, file: OpenFile) -> bytes:
    with open_content(file, opening.options.encoding) as content:
        return read_head(content)


def _look(opening: Opening, entry: Entry) -> TextFile | None:
    """None for a file with nothing in it."""
    options, place = opening.options, entry.place
    with place.reading(), OpenFile(place) as file:
        if not (head := _head(opening, file)).strip():
            return None
    dialect = sniff(head, place.shown, options.delimiter)
    likely = dialect.decimal or ("" if dialect.delimiter == ";" else ".")
    # Points go with fields that commas part, and commas with any others. Otherwise a doubt remains.
    settled = options.decimal or (likely if (likely == ".") == (dialect.delimiter == ",") else "")
    conventions = Conventions(options.na_values, options.decimal, settled, likely == ".", options.date_format)
    identity = f"{file.stamp}-{file.touched}-{hashlib.sha256(head).hexdigest()}"
    dated = not re.fullmatch(r"\d+-(None)?", file.stamp)
    cut = dialect.start >= len(head) and not head.endswith((b"\n", b"\r"))
    return TextFile(
        entry, file.size, file.stamp, identity if dated else None, dialect, conventions, options.encoding, cut
    )


def _choose_columns(opening: Opening, files: Sequence[TextFile]) -> tuple[list[str], dict[str, str]]:
    """Set each file's positions. Gives all names, and a file for each name that one has twice."""
    unified = unified_names(
        [[name for name in each if name] for each in dict.fromkeys(f.dialect.names for f in files)]
    )
    wanted = {name for name in set(unified.values()) if name in opening.wanted}
    repeated: dict[str, str] = {}
    for file in files:
        named = [(unified[name], position) for position, name in enumerate(file.dialect.names) if name]
        # The rows are counted even if the job uses no column.
        for name, position in [each for each in named if each[0] in wanted] or named[:1]:
            if file.positions.setdefault(name, position) != position:
                repeated.setdefault(name, file.entry.place.shown)
        file.keys = sorted(filter(opening.wanted.takes_text, file.positions))
    return list(dict.fromkeys(unified.values())), repeated


def _text_columns(opening: Opening, names: Sequence[str]) -> set[str]:
    given = opening.options.text_columns or ()
    for name in given:
        if name not in names:
            raise UsageError(
                f"text_columns names {name!r}, which is no column. {suggest(name, dict.fromkeys(names))}"
            )
    return {*given, *opening.wanted.factors}


def _guess(opening: Opening, file: TextFile, names: Sequence[str], as_text: set[str]) -> dict[str, Column]:
    """The columns, as the first rows suggest."""
    readings = dict.fromkeys(names, Parsing.TEXT)
    with file.entry.place.reading(), OpenFile(file.entry.place) as opened, contextlib.suppress(BadLineError):
        block = TextBlock(_head(opening, opened)[file.dialect.start :], file.dialect)
        arrays = block.parse(list(file.positions.values()), file.conventions.markers or ())
        for name, raw in zip(file.positions, arrays, strict=True):
            readings[name] = Parsing.TEXT if name in as_text else convert(raw, file.conventions).reading
    return {name: Column(name, *classify(held_type(reading))) for name, reading in readings.items()}


def _seen(files: Sequence[TextFile]) -> dict[str, dict[Form, Sighting]]:
    found: dict[str, dict[Form, Sighting]] = {}
    for file in files:
        for name, own in file.seen.items():
            shown = {form: each._replace(file=file.entry.place.shown) for form, each in own.items()}
            merge(found.setdefault(name, {}), shown)
    return found


class _Verdict(NamedTuple):
    reading: Parsing
    problem: str | None
    caveats: list[str]


def _verdict(opening: Opening, name: str, seen: forms.Sightings, is_text: bool) -> _Verdict:
    reading, doubt, caveat = forms.Verdict(Parsing.TEXT) if is_text else forms.judge(seen)
    if opening.wanted.takes_text(name):
        doubt = caveat = None
    problem, caveats = forms.judge_text(seen) if reading is Parsing.TEXT and not doubt else (doubt, [])
    return _Verdict(reading, problem, [*filter(None, [caveat]), *caveats])


def _disagrees(file: TextFile, readings: Mapping[str, Parsing]) -> bool:
    return any(
        not readings[name].holds(each)
        for name in readings.keys() & file.readings.keys()
        for each in file.readings[name]
    )


def _described(
    column: Column, verdict: _Verdict, files: Sequence[TextFile], repeated_in: str | None
) -> Column:
    """With what its cells showed, in place of how the pieces differ."""
    problem, caveats = verdict.problem, list(verdict.caveats)
    if repeated_in:
        problem = f"appears more than once in {repeated_in}. Rename one."
    for file in files:
        if file.unfinished and file.positions.get(column.name) == len(file.dialect.names) - 1:
            caveats.append(
                f"may have lost the end of its last value: {file.entry.place.shown}, line "
                f"{file.unfinished:,}, has no line break. Check that the file is not cut short."
            )
            break
    return dataclasses.replace(
        column,
        problem=f"Column {column.name!r} {problem}" if problem else column.problem,
        drift=None,
        caveats=(*column.caveats, *(f"Column {column.name!r} {each}" for each in caveats)),
    )

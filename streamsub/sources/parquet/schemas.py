"""One set of columns for many Parquet files, whose schemas may have drifted."""

import functools
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pyarrow as pa

from streamsub.errors import listing
from streamsub.sources.base import Column, Kind, Role
from streamsub.sources.columns import CATEGORY, classify, common_type, storage_of, type_name, zone_problem
from streamsub.sources.parquet.footers import UNKNOWN, Field, Footer, read_declared_order
from streamsub.sources.partitions import neighbours, typed_values, would_merge


@dataclass(frozen=True, slots=True)
class FileSchema:
    """A file, as far as its columns go. Files with equal schemas share one `footer.fields`."""

    shown: str
    footer: Footer
    partition: Mapping[str, str | None]


@dataclass(frozen=True, slots=True)
class ColumnMap:
    """Where a file has each column, by unified name."""

    fields: Mapping[str, Field]
    constants: Mapping[str, Any]  # partition values, and None for a column that is null throughout


@dataclass(frozen=True)
class _Family:
    """Files with the same schema, the same columns null throughout, and the same partition keys."""

    parts: list[FileSchema]
    fields: Mapping[str, list[int]]  # unified name to positions in the footer
    keys: Mapping[str, str]  # unified name to the key's spelling
    blank: frozenset[int]

    def field(self, name: str) -> Field:
        return self.parts[0].footer.fields[self.fields[name][0]]


def unify(parts: Sequence[FileSchema]) -> tuple[dict[str, Column], list[ColumnMap]]:
    """The columns of all the files together, and each file's layout."""
    grouped: dict[tuple[int, frozenset[int], tuple[str, ...]], list[FileSchema]] = defaultdict(list)
    for part in parts:
        rows = sum(part.footer.group_rows)
        blank = frozenset(index for index, nulls in enumerate(part.footer.nulls) if rows and nulls == rows)
        grouped[id(part.footer.fields), blank, tuple(part.partition)].append(part)

    firsts = [group[0] for group in grouped.values()]
    stored = [[field.name for field in part.footer.fields] for part in firsts]
    names = unified_names([*stored, *(list(part.partition) for part in firsts)])
    families = []
    for (_, blank, keys), group in grouped.items():
        positions = defaultdict(list)
        for index, field in enumerate(group[0].footer.fields):
            positions[names[field.name]].append(index)
        families.append(_Family(group, dict(positions), {names[key]: key for key in keys}, blank))

    columns: dict[str, Column] = {}
    values: dict[str, dict[Any, Any]] = {}
    for name in dict.fromkeys(names.values()):
        columns[name], values[name] = _column(name, families)

    layouts = {}
    for family in families:
        fields = {name: family.field(name) for name, at in family.fields.items() if at[0] not in family.blank}
        blanks = dict.fromkeys(family.fields.keys() - fields.keys())
        # A key that is also stored in the file is read from there, where it has its true type.
        from_path = {name: key for name, key in family.keys.items() if name not in family.fields}
        for part in family.parts:
            constants = {name: values[name].get(part.partition[key]) for name, key in from_path.items()}
            layouts[id(part)] = ColumnMap(fields, blanks | constants if constants else blanks)
    return columns, [layouts[id(part)] for part in parts]


def unified_names(files: Sequence[Sequence[str]]) -> dict[str, str]:
    """Each spelling's column. Letter case is ignored unless some file tells two columns apart by it."""
    distinct = set()
    for spellings in files:
        first: dict[str, str] = {}
        distinct |= {s.casefold() for s in spellings if first.setdefault(s.casefold(), s) != s}
    chosen: dict[str, str] = {}
    return {
        s: s if s.casefold() in distinct else chosen.setdefault(s.casefold(), s)
        for spellings in files
        for s in spellings
    }


def _column(name: str, families: Sequence[_Family]) -> tuple[Column, dict[Any, Any]]:
    """A unified column, and the values of its partition texts."""
    stored = [family for family in families if name in family.fields]
    keyed = [family for family in families if name in family.keys and name not in family.fields]
    absent = [family for family in families if name not in family.fields and name not in family.keys]

    types: dict[pa.DataType, str] = {}  # each with a file that has it
    for family in stored:
        if family.fields[name][0] not in family.blank:
            types.setdefault(family.field(name).type, family.parts[0].shown)
    path_type, values = _key_values(name, keyed, types)
    if values and path_type != pa.null():
        types.setdefault(path_type, keyed[0].parts[0].shown)

    # Writers give an empty column whatever type they like, so it counts only if there is no other.
    fallback = stored[0].field(name).type if stored else pa.null()
    unified = common_type(types or [fallback])
    kind, held = unified or classify(next(iter(types)))
    named_types = {type_name(one): file for one, file in reversed(types.items())}
    found = listing(f"{shown} in {file}" for shown, file in reversed(named_types.items()))

    problem = None
    if repeated := [family for family in stored if len(family.fields[name]) > 1]:
        problem = f"Column {name!r} appears more than once in {repeated[0].parts[0].shown}. Rename one."
    elif absent:
        files = listing(dict.fromkeys(part.shown for family in absent for part in family.parts), 3)
        problem = (
            f"Column {name!r} is missing from {files}, though {(stored + keyed)[0].parts[0].shown} has it. "
            "Leave out the column, or the files that lack it."
        )
    elif unified is None:
        problem = f"Column {name!r} is {found}. Rewrite the files so that it has one type, or leave it out."
    problem = problem or zone_problem(name, held)

    drifts = [found] if unified and len(named_types) > 1 else []
    spellings = dict.fromkeys([f.field(name).name for f in stored] + [f.keys[name] for f in keyed])
    if len(spellings) > 1:
        drifts.append(f"spelt {listing(map(repr, spellings))}")
    if types and (blank := [family for family in stored if family.fields[name][0] in family.blank]):
        drifts.append(f"null throughout {listing((p.shown for f in blank for p in f.parts), 3)}")

    counts = [part.footer.nulls[family.fields[name][0]] for family in stored for part in family.parts]
    counts += [
        sum(part.footer.group_rows)
        for family in keyed
        for part in family.parts
        if values.get(part.partition[family.keys[name]]) is None
    ]
    nulls = None if absent or UNKNOWN in counts else sum(counts)
    storage = replace(
        storage_of(types, held, found),
        key_texts={} if stored else {value: text for text, value in values.items() if value is not None},
        zone_in_metadata=any(family.field(name).zone_in_metadata for family in stored),
    )
    column = Column(name, kind, held, nulls, problem, "; ".join(drifts) or None, storage=storage)
    zones = {getattr(getattr(one, "value_type", one), "tz", None) for one in types}
    if len(zones) > 1 and unified:
        caveat = f"Column {name!r} is {found}, so a time without a zone is taken to be in UTC."
        column = replace(column, caveats=(caveat,))
    return _with_declarations(column, stored), values


def _key_values(
    name: str, keyed: Sequence[_Family], stored: Iterable[pa.DataType]
) -> tuple[pa.DataType, dict[Any, Any]]:
    """A partition key's type and each text's value, given the types of the files that store it too."""
    found = {part.partition[family.keys[name]] for family in keyed for part in family.parts}
    texts = sorted(text for text in found if text is not None)
    held = [classify(one)[1] for one in stored]
    if texts and CATEGORY not in held:
        numeric = any(classify(getattr(one, "value_type", one))[0] is Kind.NUMBER for one in held)
        path_type, values = typed_values(texts, numeric)
        # The version 1.10 must not become 1.1 just because that one was not named.
        if path_type != pa.float64() or numeric:
            return path_type, values
        if not would_merge([*texts, *neighbours(keyed[0].parts[0].footer.place, keyed[0].keys[name])]):
            return path_type, values
    return pa.string(), {text: text for text in texts}


def _with_declarations(column: Column, stored: Sequence[_Family]) -> Column:
    """Each declaration is taken from the first file that makes it."""
    for family in reversed(stored):
        field, part = family.field(column.name), family.parts[0]
        if field.declared.role is not Role.DATA:
            column = replace(column, role=field.declared.role)
        if field.declared.listed:
            order = functools.partial(read_declared_order, part.footer.place, field)
            column = replace(column, declared_order=order)
        if field.caveat:
            caveat = f"Column {column.name!r} of {part.shown} {field.caveat}."
            column = replace(column, caveats=(caveat, *column.caveats))
    return column

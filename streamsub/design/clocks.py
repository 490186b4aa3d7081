"""The clocks that an expression read its times by. Other data is read by the same, where it can be."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import pyarrow as pa

from streamsub.design.calendar import PARTS, PartOf
from streamsub.design.nodes import Lookup, Node
from streamsub.sources.base import Column

_LOCAL, _DATE = "local", "date"
_HOLDS = {_LOCAL: "times without a zone", _DATE: "dates"}


def _clock(column: Column) -> str | None:
    if pa.types.is_timestamp(held := column.value_type):
        return str(held.tz or _LOCAL)
    return _DATE if pa.types.is_date(held) else None


def clocks_in(node: Node) -> dict[str, str]:
    """By column. A column alone needs none, since its levels are matched by value."""
    inner = (each for each in node.walk() if isinstance(each, Lookup) and each is not node)
    return {each.name: clock for each in inner if (clock := _clock(each.column))}


def on_clocks(columns: Mapping[str, Column], clocks: Mapping[str, str]) -> Mapping[str, Column]:
    """With each column that has a zone in the zone given. Its instants stay as they are."""
    moved = {}
    for name, clock in clocks.items():
        if name in columns and {clock, _clock(column := columns[name]) or _LOCAL}.isdisjoint(_HOLDS):
            held = pa.timestamp(column.value_type.unit, clock)
            coded = pa.types.is_dictionary(column.type)
            moved[name] = replace(column, type=pa.dictionary(pa.int32(), held) if coded else held)
    return {**columns, **moved} if moved else columns


def clock_warnings(node: Node, clocks: Mapping[str, str]) -> Iterator[str]:
    """Where a zone, or a time of day that matters, is on one side only."""
    timed = {x.subject.name for x in node.walk() if isinstance(x, PartOf) and PARTS[x.part].unit != "days"}
    for name, now in clocks_in(node).items():
        then = clocks.get(name, now)
        if (now in _HOLDS) != (then in _HOLDS) or (now != then and name in timed):
            now, then = (_HOLDS.get(each, f"times in {each}") for each in (now, then))
            yield f"Column {name!r} holds {now}, but held {then} in the fit. It is taken as it reads."

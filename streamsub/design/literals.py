"""A literal in a comparison, as a value of the column that it is compared with."""

import math
import operator
from fractions import Fraction
from typing import Any

import pyarrow as pa

from streamsub.design.conditions import Match, MatchNumber, MatchText, MatchTime
from streamsub.design.exact import Comparison
from streamsub.design.nodes import Lookup, Type
from streamsub.errors import UsageError
from streamsub.sources.partitions import as_number
from streamsub.sources.times import find_zone, instants_at, parse_moment, spell

_DATE_CHARACTERS = len("2024-01-31")


def match_literal(subject: Lookup, comparison: Comparison, value: Any) -> Match:
    name, kind = subject.name, subject.type
    if value is None:
        raise UsageError(f"To test {name!r} for missing values, write 'is None' or 'is not None'.")
    if kind in (Type.TEXT, Type.TIME) and not (isinstance(value, str) and value.isprintable()):
        example = "'2024-01-31'" if kind is Type.TIME else repr(str(value))
        raise UsageError(f"Column {name!r} is not numeric. Compare it with quoted text: {example}.")
    if kind is Type.TEXT:
        return MatchText(Type.BOOLEAN, (subject,), comparison, (value,))
    if kind is Type.TIME:
        return MatchTime(Type.BOOLEAN, (subject,), comparison, (instant(value, subject),))
    if isinstance(value, str) and comparison in (operator.eq, operator.ne):
        value = _key_value(value, subject)
    if isinstance(value, str) or not abs(value) < 1e308:
        raise UsageError(f"Column {name!r} is not text. Compare it with a number, not with {value!r}.")
    return MatchNumber(Type.BOOLEAN, (subject,), comparison, (value,))


def _key_value(text: str, subject: Lookup) -> Any:
    """`month == '10'` holds whether or not month=09, which makes the key text, is among the partitions."""
    texts = subject.column.storage.key_texts
    for value, spelling in texts.items():
        if spelling == text:
            return value
    # No key has this fraction, so it equals none. A number that is only spelt otherwise stays an error.
    return math.ulp(0) if texts and as_number(text) not in texts else text


def instant(text: str, subject: Lookup) -> int | Fraction:
    held, moment = subject.column.value_type, parse_moment(text)
    if moment is None:
        raise UsageError(f"{text!r} is not one date or time. Write it as '2024-01-31 12:00:00'.")
    zone = find_zone(held.tz) if getattr(held, "tz", None) else None
    if zone is None:
        if moment.offset is not None and not pa.types.is_date(held):
            raise UsageError(f"Column {subject.name!r} has no time zone, so leave it out of {text!r}.")
        return moment.clock
    if moment.offset is not None:
        return moment.instant
    instants = instants_at(moment.clock, zone)
    if len(text) <= _DATE_CHARACTERS:  # a day has a first instant, even where it has no midnight or two
        return math.ceil(instants[0])
    if len(instants) > 1:
        first, second = (spell(int(each), pa.timestamp("s", held.tz)) for each in instants)
        raise UsageError(f"Clocks in {held.tz} showed {text!r} twice. Write {first!r} or {second!r}.")
    return instants[0]

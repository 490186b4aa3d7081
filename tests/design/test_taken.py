"""Rows copied out of batches are those that Arrow's own `take` gives."""

import datetime
import decimal

import numpy as np
import pyarrow as pa
import pytest

from streamsub.design.taken import Taken, as_table, concatenate, take
from streamsub.design.values import plain

NUMBERS = np.arange(40) * 37 % 101
FLAT = {
    **{
        kind: pa.array(NUMBERS - 50 * (kind[0] != "u"), kind) for kind in ("int8", "uint8", "int16", "uint16")
    },
    **{kind: pa.array(-NUMBERS * 10**7, kind) for kind in ("int32", "int64")},
    "uint64": pa.array(~NUMBERS.astype(np.uint64)),
    "float32": pa.array(NUMBERS / -7, pa.float32()),
    "float64": pa.array(NUMBERS / 7),
    "bool": pa.array(NUMBERS % 3 == 0),
    "time": pa.array(NUMBERS * 10**12, pa.timestamp("us", "Europe/Paris")),
    "date": pa.array([datetime.date(1960 + n, 1, 1) for n in NUMBERS.tolist()]),
}
CODED = {f"coded {name}": each.dictionary_encode() for name, each in FLAT.items()}
CODED["text"] = pa.array([f"é{n % 7}" for n in NUMBERS]).dictionary_encode()


def both(columns, start, rows):
    table = pa.table(columns).slice(start)
    return take(list(columns), [each.chunk(0) for each in table.columns], rows), plain(table.take(rows))


def test_words_keep_every_type_through_offsets_and_dictionaries():
    other = CODED | {"text": pa.array(["x", "é1"] * 20).dictionary_encode()}
    rows = np.array([5, 0, 5, 28, 9])
    found, expected = zip(both(FLAT | CODED, 0, rows), both(FLAT | other, 11, rows), strict=True)
    assert all(isinstance(each, Taken) for each in found)
    assert concatenate([*found, expected[0]]) == pa.concat_tables([*expected, expected[0]])


@pytest.mark.parametrize(
    "odd",
    [
        pa.array(NUMBERS, mask=np.arange(40) == 8),
        pa.array(["a", None] * 20).dictionary_encode(),
        pa.array([decimal.Decimal("1.5")] * 40),
        pa.array(["plain"] * 40),
        pa.nulls(40),
    ],
)
def test_what_does_not_fit_a_word_is_left_to_arrow(odd):
    found, expected = both({"x": FLAT["float64"], "odd": odd}, 3, np.array([5, 0, 4]))
    assert concatenate([found]) == expected


def test_text_keeps_its_codes_with_each_label_once():
    other = {"text": pa.array(["x", "é1"] * 20).dictionary_encode()}
    rows = np.array([5, 0, 5, 28, 9])
    found, expected = zip(both({"text": CODED["text"]}, 0, rows), both(other, 11, rows), strict=True)
    table = as_table(found)
    assert plain(table) == pa.concat_tables(expected)
    assert sorted(table["text"].chunk(0).dictionary.to_pylist()) == ["x", *(f"é{n}" for n in range(7))]

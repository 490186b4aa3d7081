import datetime
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from streamsub.errors import DataError
from streamsub.sources import Kind, open_source
from tests.sources.reading import read, write

NOON = datetime.datetime(2024, 3, 1, 12)
FAR = datetime.datetime(9999, 12, 31)
UTC_NOON = NOON.replace(tzinfo=datetime.UTC)


def write_each(directory, *arrays):
    for index, array in enumerate(arrays):
        write(directory / f"{index}.parquet", {"x": array})
    return open_source(directory)


@pytest.mark.parametrize(
    ("arrays", "held", "values"),
    [
        ([pa.array([1], pa.int8()), pa.array([2**31], pa.uint32())], pa.int64(), [1, 2**31]),
        ([pa.array([-1]), pa.array([2**63], pa.uint64())], pa.float64(), [-1, 2**63]),
        ([[2**60 + 1], pa.array([0.5], pa.float32()), [Decimal("19.99")]], pa.float64(), [2**60, 0.5, 19.99]),
        ([[True], pa.array([2], pa.int8())], pa.int64(), [1, 2]),
        ([pa.nulls(1), [2]], pa.int64(), [None, 2]),
        ([pa.nulls(1, pa.string()), [2.5]], pa.float64(), [None, 2.5]),
        ([pa.nulls(1, pa.int32()), [True]], pa.bool_(), [None, True]),
        ([pa.nulls(1, pa.float64()), ["a"]], pa.dictionary(pa.int32(), pa.string()), [None, "a"]),
        (
            [pa.array([NOON], pa.timestamp("ns")), pa.array([FAR], pa.timestamp("ms")), [FAR.date()]],
            pa.timestamp("us"),
            [NOON, FAR, FAR],
        ),
        (
            [[UTC_NOON], pa.array([UTC_NOON], pa.timestamp("ms", "+02:00"))],
            pa.timestamp("us", "UTC"),
            [UTC_NOON] * 2,
        ),
    ],
)
def test_types_that_drift_are_unified(tmp_path, arrays, held, values):
    source = write_each(tmp_path, *arrays)
    column = source.columns["x"]
    assert (column.type, column.problem) == (held, None)
    assert "0.parquet" in column.drift
    assert read(source) == {"x": values}


@pytest.mark.parametrize("arrays", [([1], ["1"]), ([NOON], [UTC_NOON]), ([1], [[1]]), ([NOON], [1])])
def test_types_that_mean_different_things_are_an_error(tmp_path, arrays):
    source = write_each(tmp_path, *arrays)
    with pytest.raises(DataError, match=r"'x' is .* in .*0\.parquet, .* in .*1\.parquet"):
        read(source)


def test_order_and_case_may_drift(tmp_path):
    write(tmp_path / "0.parquet", {"age": [1], "Size": [2]})
    write(tmp_path / "1.parquet", {"SIZE": [4], "Age": [3]})
    source = open_source(tmp_path)
    assert read(source) == {"age": [1, 3], "Size": [2, 4]}
    assert source.columns["age"].drift == "spelt 'age', 'Age'"


def test_case_matters_where_a_file_has_both_spellings(tmp_path):
    write(tmp_path / "0.parquet", {"x": [1], "X": [2]})
    write(tmp_path / "1.parquet", {"X": [4], "x": [3]})
    assert read(tmp_path) == {"x": [1, 3], "X": [2, 4]}


def test_a_missing_column_is_an_error_only_if_used(tmp_path):
    write(tmp_path / "0.parquet", {"x": [1], "z": [1]})
    write(tmp_path / "1.parquet", {"x": [2]})
    assert read(tmp_path, ["x"]) == {"x": [1, 2]}
    with pytest.raises(DataError, match=r"'z' is missing from \S*1\.parquet"):
        read(tmp_path, ["z"])


def test_a_repeated_name_is_an_error_only_if_used(tmp_path):
    pq.write_table(pa.table([[1], [2], [3]], names=["x", "x", "y"]), tmp_path / "a.parquet")
    assert read(tmp_path, ["y"]) == {"y": [3]}
    with pytest.raises(DataError, match="more than once"):
        read(tmp_path, ["x"])


def test_every_kind_of_text_gives_levels_by_value(tmp_path):
    types = [pa.string(), pa.large_string(), pa.string_view(), pa.binary(), pa.large_binary()]
    narrow = pa.DictionaryArray.from_arrays(
        pa.array([2, None, 1], pa.int8()), ["unused", "a", "é"], ordered=True
    )
    source = write_each(tmp_path, *[pa.array(["é", None, "a"], one) for one in types], narrow)
    assert source.columns["x"].kind is Kind.CATEGORY
    assert read(source) == {"x": ["é", None, "a"] * 6}


def test_narrow_codes_may_differ_by_row_group(tmp_path):
    levels = [[f"{group}-{index}" for index in range(100)] for group in range(3)]
    pieces = [pa.DictionaryArray.from_arrays(np.arange(100, dtype=np.int8), own) for own in levels]
    path = write(tmp_path / "a.parquet", {"x": pa.chunked_array(pieces)}, row_group_size=100)
    assert read(path) == {"x": [level for own in levels for level in own]}


def test_bytes_that_are_not_text_stay_distinct(tmp_path):
    assert read(write_each(tmp_path, [b"caf\xe9", b"caf\xe8"])) == {"x": ["caf\\xe9", "caf\\xe8"]}


def test_categories_of_numbers_stay_categories(tmp_path):
    assert read(write_each(tmp_path, pa.array([2020, 2021]).dictionary_encode())) == {"x": [2020, 2021]}


@pytest.mark.parametrize("stored", [pa.decimal32(7, 2), pa.decimal128(12, 2), pa.decimal256(40, 2)])
def test_decimals_become_the_nearest_double(tmp_path, stored):
    values = [Decimal(cents) / 100 for cents in range(-500, 3000)]
    source = write_each(tmp_path, pa.array([*values, None], stored))
    assert read(source) == {"x": [*map(float, values), None]}


def test_flat_columns_among_nested_ones(tmp_path):
    columns = {
        "a": [{"b": 1, "c": [1, 2]}],
        "pairs": pa.array([[("k", 1)]], pa.map_(pa.string(), pa.int8())),
        "a.b": [7],
        "half": pa.array(np.array([1.5], np.float16)),
        "s": ["text"],
    }
    source = open_source(write(tmp_path / "a.parquet", columns))
    assert [column.kind.value for column in source.columns.values()] == [
        *["other"] * 2,
        *["number"] * 2,
        "category",
        "other",  # the field a.c. The field a.b gives way to the column of that name.
    ]
    assert read(source, ["s", "half", "a.b"]) == {"s": ["text"], "half": [1.5], "a.b": [7]}
    assert read(source, ["a"]) == {"a": columns["a"]}


def test_sparks_far_dates_do_not_wrap(tmp_path):
    path = write(
        tmp_path / "a.parquet", {"x": [FAR]}, use_deprecated_int96_timestamps=True, store_schema=False
    )
    assert read(path) == {"x": [FAR]}

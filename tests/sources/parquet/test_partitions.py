import datetime
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pytest

from streamsub.errors import DataError
from streamsub.sources import open_source
from tests.sources.reading import between, bounds_offered, read, write

NULL = "__HIVE_DEFAULT_PARTITION__"
DAY = datetime.date(2024, 3, 1)
NOON = datetime.datetime(2024, 3, 1, 12)


@pytest.mark.parametrize(
    "values",
    [
        {"-3": -3, "20": 20, NULL: None, "NULL": None},
        {"1": 1.0, "2.5": 2.5, "1e-05": 1e-5},
        {"true": True, "False": False},
        {"2024-03-01": DAY, NULL: None},
        {"2024-03-01%2012%3A00%3A00": NOON},
        {"01001": "01001", "2A001": "2A001", "75001": "75001"},
        {"01": "01", "1": "1"},
        {"1E5": "1E5", "7": "7"},
        {"12345678901234567890": "12345678901234567890"},
        {"2024-13-45": "2024-13-45"},
        {"a%2Fb%3Dc": "a/b=c", "c%C3%B4te+d": "côte+d", "NULL": "NULL", "": "", NULL: None},
        {NULL: None},
    ],
)
def test_keys_are_typed_over_all_paths(tmp_path, values):
    for text in values:
        write(tmp_path / f"k={text}" / "part.parquet", {"text": [text]})
    source = open_source(tmp_path)
    found = read(source)
    assert {t: (k, type(k)) for t, k in zip(*found.values(), strict=True)} == {
        text: (value, type(value)) for text, value in values.items()
    }
    assert source.columns["k"].nulls == list(values.values()).count(None)


def test_a_key_also_stored_in_files_has_their_type(tmp_path):
    write(tmp_path / "k=1" / "part.parquet", {"x": [1], "k": ["1"]})
    write(tmp_path / "K=2" / "part.parquet", {"x": [2]})
    assert read(tmp_path) == {"x": [2, 1], "k": ["2", "1"]}


def test_a_file_outside_the_partitions_is_named(tmp_path):
    write(tmp_path / "k=1" / "part.parquet", {"x": [1]})
    write(tmp_path / "stray.parquet", {"x": [2]})
    with pytest.raises(DataError, match=r"'k' is missing from \S*stray\.parquet"):
        read(tmp_path)


@pytest.mark.parametrize("named", ["a=1", "a=1/_b=2/part.parquet", "a=1/*/*.parquet"])
def test_part_of_a_data_set_keeps_its_columns_and_keys(tmp_path, named):
    root = tmp_path / "run=7" / "data"
    write(root / "a=1" / "_b=2" / "part.parquet", {"x": [1]})
    source = open_source(root / named)
    assert read(source) == read(root) == {"x": [1], "a": [1], "_b": [2]}
    assert source.chunks[0].key == open_source(root).chunks[0].key


def test_partitions_and_row_groups_are_pruned_together(tmp_path):
    for key in (1, 2, NULL):
        write(tmp_path / f"k={key}" / "part.parquet", {"x": [0, 1, 50, 51, 2, 3, 4, 5]}, row_group_size=2)
    calls = []

    def may_match(bounds):
        return ("k" not in bounds or bounds["k"].low == 2) and ("x" not in bounds or bounds["x"].low < 10)

    source = open_source(
        tmp_path, prune=lambda columns: calls.append(list(columns)) or (["k", "x"], may_match)
    )

    assert calls == [["x", "k"]]
    assert source.rows == 24
    assert [(chunk.first_row, chunk.rows) for chunk in source.chunks] == [(0, 2), (4, 4)] * 2
    assert read(source) == {"x": [0, 1, 2, 3, 4, 5] * 2, "k": [2] * 6 + [None] * 6}


def test_everything_may_be_pruned(tmp_path):
    source = open_source(write(tmp_path / "a.parquet", {"x": [1]}), prune=between("x", 5, 6))
    assert (source.rows, list(source.chunks)) == (1, [])


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ([3.0, None, np.nan, -1.0], (-1.0, 3.0)),
        (pa.array([1, 2**64 - 1], pa.uint64()), (1, 2**64 - 1)),
        ([Decimal("-0.07"), Decimal("19.99")], (-0.07, 19.99)),
        (["é", "z"], ("z", "é")),
        ([True, False], (False, True)),
        ([DAY], (DAY, DAY)),
        ([NOON.replace(tzinfo=datetime.UTC)], (NOON.replace(tzinfo=datetime.UTC),) * 2),
        (np.array(["2024-03-01T12:00:00.000000001"], "M8[ns]"), (NOON, NOON.replace(microsecond=1))),
        ([np.nan], None),
        ([b"\xff"], None),
        (np.array([1.0, -2.0], np.float16), None),
        (pa.array([9, 10]).dictionary_encode(), (9, 10)),
    ],
)
def test_bounds_are_python_values_that_hold(tmp_path, values, expected):
    assert bounds_offered(write(tmp_path / "a.parquet", {"x": values}), "x") == [expected]


def test_bounds_have_the_unified_type_or_are_absent(tmp_path):
    write(tmp_path / "0.parquet", {"x": [DAY]})
    write(tmp_path / "1.parquet", {"x": [NOON]}, write_statistics=False)
    assert bounds_offered(tmp_path, "x") == [(NOON.replace(hour=0),) * 2, None]

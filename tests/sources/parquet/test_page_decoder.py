"""Our own Parquet page decoder against pyarrow's."""

from collections import Counter
from dataclasses import replace

import duckdb
import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from streamsub import DataError
from streamsub.design.taken import concatenate
from streamsub.sources import open_source
from streamsub.sources.columns import known_ordinary
from streamsub.sources.parquet import direct

ROWS = 30_000


@pytest.fixture(autouse=True)
def decoded(monkeypatch):
    """The rows of each column that our decoder gave, even for small row groups."""
    rows, real = Counter(), direct.Decoder.next

    def counting(self, count):
        arrays = real(self, count)
        rows.update(
            {c.name: count for c, each in zip(self._columns, arrays, strict=True) if each is not None}
        )
        return arrays

    monkeypatch.setattr(direct, "FEWEST_GROUP_ROWS", 1)
    monkeypatch.setattr(direct.Decoder, "next", counting)
    return rows


def numbers(rows=ROWS):
    random = np.random.default_rng(0)
    return pa.table(
        {
            "noise": random.normal(size=rows),
            "text": random.choice(["a", "", "größe"], rows),
            "rounded": random.normal(size=rows).round(1),
            "single": random.normal(size=rows).astype(np.float32),
            "runs": np.sort(random.integers(-20, 20, rows)),
            "small": random.integers(-3, 3, rows).astype(np.int8),
            "unsigned": random.integers(0, 2**32, rows).astype(np.uint32),
            "constant": np.full(rows, 7, np.int32),
            "period": np.resize(np.arange(5.0), rows),
            "gaps": pa.array(random.integers(0, 9, rows) / 2, mask=random.random(rows) < 0.1),
            "flag": random.random(rows) < 0.3,
            "day": random.integers(0, 9000, rows).astype("M8[D]"),
            "counter": np.arange(rows),
        }
    )


def read(path, batch_rows=4099, limit=None):
    source = open_source(path)
    batches = [
        b for chunk in source.chunks for b in chunk.batches(list(source.columns.values()), batch_rows, limit)
    ]
    return pa.Table.from_batches(batches)


def same_numbers(found, expected):
    return found["text"].to_pylist() == expected["text"].to_pylist() and all(
        np.array_equal(found[name].to_numpy(), expected[name].to_numpy(), equal_nan=True)
        for name in expected.column_names
        if name != "text"
    )


def required(table):
    return table.cast(pa.schema([field.with_nullable(field.name == "gaps") for field in table.schema]))


WRITERS = {
    "default": pq.write_table,
    "plain": lambda t, p: pq.write_table(t, p, use_dictionary=False),
    "uncompressed": lambda t, p: pq.write_table(t, p, compression="none"),
    "zstd": lambda t, p: pq.write_table(t, p, compression="zstd", data_page_size=9000),
    "required": lambda t, p: pq.write_table(required(t), p),
    "small pages": lambda t, p: pq.write_table(t, p, data_page_size=700, write_batch_size=77),
    "dictionary overflows": lambda t, p: pq.write_table(t, p, dictionary_pagesize_limit=9000),
    "row groups": lambda t, p: pq.write_table(t, p, row_group_size=7001),
    "format 1": lambda t, p: pq.write_table(t, p, version="1.0"),
    "version 2": lambda t, p: pq.write_table(t, p, data_page_version="2.0"),
    "checksums, as Spark writes": lambda t, p: pq.write_table(t, p, write_page_checksum=True),
    "gzip": lambda t, p: pq.write_table(t, p, compression="gzip"),
    "polars, zstd": lambda t, p: pl.from_arrow(t).write_parquet(p),
    "polars": lambda t, p: pl.from_arrow(t).write_parquet(p, compression="snappy"),
    "duckdb": lambda t, p: duckdb.from_arrow(t).write_parquet(str(p)),
}


@pytest.mark.parametrize("writer", WRITERS)
def test_decodes_what_each_writer_writes(tmp_path, decoded, writer):
    table, path = numbers(), tmp_path / "a.parquet"
    WRITERS[writer](table, path)
    found = read(path)
    assert same_numbers(found, table)
    assert decoded.keys() >= set(table.column_names) - {"text"}
    assert set(decoded.values()) == {ROWS}
    assert same_numbers(read(path, limit=5000), table.slice(0, 5000))


@pytest.mark.parametrize("writer", ["default", "dictionary overflows", "polars", "version 2"])
def test_codes_and_rows_from_the_middle_of_a_group(tmp_path, decoded, writer):
    WRITERS[writer](table := numbers(), tmp_path / "a.parquet")
    source = open_source(tmp_path)
    columns = [replace(each, may_be_coded=True) for each in source.columns.values()]
    for skip in (0, 7, 20_001):
        batches = list(replace(source.chunks[0], skip=skip, rows=9000).batches(columns, 4099))
        assert pa.types.is_dictionary(batches[0]["small"].type)
        assert same_numbers(concatenate(pa.table(each) for each in batches), table.slice(skip, 9000))
    assert decoded["gaps"] == 27_000


@pytest.mark.parametrize("coded", [False, True])
@pytest.mark.parametrize("compression", ["snappy", "zstd", "gzip"])
def test_a_batch_runs_across_row_groups_whose_dictionaries_differ(tmp_path, decoded, compression, coded):
    late = np.arange(ROWS) >= 20_000
    table = (
        numbers()
        .sort_by("text")
        .append_column("grows", [np.where(late, np.arange(ROWS) / 3, np.arange(ROWS) % 4)])
        .append_column("late gaps", pa.array(np.arange(ROWS) % 7 / 2, mask=late))
    )
    pq.write_table(table, tmp_path / "a.parquet", row_group_size=4000, compression=compression)
    source = open_source(tmp_path)
    columns = [replace(each, may_be_coded=coded) for each in source.columns.values()]
    for batch_rows in (ROWS, 9001):
        batches = list(source.chunks[0].batches(columns, batch_rows))
        assert len(batches[0]) == batch_rows
        assert same_numbers(concatenate(pa.table(each) for each in batches), table)
    assert set(decoded.values()) == {2 * ROWS}
    labels = batches[0]["text"].dictionary.to_pylist()
    assert coded or len(set(labels)) == len(labels)


def test_zstd_is_read_where_its_function_cannot_be_found(tmp_path, decoded, monkeypatch):
    monkeypatch.setattr("streamsub.kernels.zstd.zstd_address", lambda: 0)
    pq.write_table(numbers(), tmp_path / "a.parquet", compression="zstd", row_group_size=7001)
    assert same_numbers(read(tmp_path), numbers())
    assert set(decoded.values()) == {ROWS}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf, "largest"])
def test_only_floats_without_extremes_are_vouched_for(tmp_path, dtype, value):
    x = np.random.default_rng(0).normal(size=ROWS).astype(dtype)
    x[15_000] = -np.finfo(dtype).max if value == "largest" else value
    pq.write_table(pa.table({"x": x}), tmp_path / "a.parquet")
    source = open_source(tmp_path)
    batches = source.chunks[0].batches([replace(source.columns["x"], may_be_coded=True)], 10_000)
    assert [each["x"].buffers()[1].address in known_ordinary(each) for each in batches] == [True, False, True]


def test_a_wrong_checksum_is_an_error(tmp_path):
    pq.write_table(numbers(), path := tmp_path / "a.parquet", write_page_checksum=True, compression="none")
    damaged = bytearray(path.read_bytes())
    damaged[5000] ^= 1
    path.write_bytes(damaged)
    with pytest.raises(DataError, match="checksum"):
        read(path)


def test_readers_of_one_thread_do_not_share_buffers(tmp_path):
    pq.write_table(numbers(), tmp_path / "a.parquet")
    pq.write_table(numbers().sort_by("noise"), tmp_path / "b.parquet")
    source = open_source(tmp_path)
    in_turns = zip(
        *(chunk.batches(list(source.columns.values()), 999) for chunk in source.chunks), strict=True
    )
    first, second = map(pa.Table.from_batches, zip(*in_turns, strict=True))
    assert same_numbers(first, numbers())
    assert same_numbers(second, numbers().sort_by("noise"))


def test_pyarrow_carries_on_with_the_one_column_that_fails(tmp_path, decoded):
    names = np.where(np.arange(ROWS) < 20_000, "same", np.arange(ROWS).astype(str))
    pq.write_table(
        table := numbers().set_column(1, "text", [names]),
        tmp_path / "a.parquet",
        dictionary_pagesize_limit=9000,
    )
    assert same_numbers(read(tmp_path / "a.parquet"), table)
    assert 0 < decoded.pop("text") < ROWS
    assert set(decoded.values()) == {ROWS}


@pytest.mark.parametrize("compression", ["snappy", "zstd", "none"])
def test_a_damaged_page_gives_an_error_or_the_values_that_pyarrow_sees(tmp_path, compression):
    path, random = tmp_path / "a.parquet", np.random.default_rng(1)
    pq.write_table(
        numbers(300), path, compression=compression, dictionary_pagesize_limit=500, row_group_size=120
    )
    whole = path.read_bytes()
    pages = len(whole) - pq.read_metadata(path).serialized_size - 8
    outcomes = set()
    for _ in range(400):
        damaged = bytearray(whole)
        damaged[random.integers(4, pages)] = random.integers(256)
        path.write_bytes(damaged)
        try:
            found = read(path)
        except DataError:
            outcomes.add("error")
            continue
        try:
            expected = pq.read_table(path)
            expected.validate(full=True)
        except (OSError, pa.ArrowException) as error:
            if "Invalid UTF8" in str(error):  # which we escape
                continue
            # The damage is in something that we have no use for, such as a page's statistics.
            expected = numbers(300)
        assert same_numbers(found, expected)
        outcomes.add("values")
    assert outcomes == {"error", "values"}

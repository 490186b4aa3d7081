"""Our own Parquet page decoder against pyarrow's."""

import duckdb
import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from streamsub import DataError
from streamsub.sources import open_source
from streamsub.sources.parquet import direct

ROWS = 30_000


@pytest.fixture(autouse=True)
def decoded(monkeypatch):
    """The row counts of the pieces that our decoder gave, even for small row groups."""
    pieces, real = [], direct.read_directly

    def counting(*arguments):
        for piece in real(*arguments):
            pieces.append(piece.num_rows)
            yield piece

    monkeypatch.setattr(direct, "_FEWEST_GROUP_ROWS", 1)
    monkeypatch.setattr(direct, "read_directly", counting)
    return pieces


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
    return table.cast(pa.schema([field.with_nullable(False) for field in table.schema]))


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
    "polars": lambda t, p: pl.from_arrow(t).write_parquet(p, compression="snappy"),
    "duckdb": lambda t, p: duckdb.from_arrow(t).write_parquet(str(p)),
}


@pytest.mark.parametrize("writer", WRITERS)
def test_decodes_what_each_writer_writes(tmp_path, decoded, writer):
    table, path = numbers(), tmp_path / "a.parquet"
    WRITERS[writer](table, path)
    found = read(path)
    assert same_numbers(found, table)
    assert sum(decoded) == ROWS
    assert same_numbers(read(path, limit=5000), table.slice(0, 5000))


@pytest.mark.parametrize(
    "options", [{"data_page_version": "2.0"}, {"write_page_checksum": True}, {"compression": "gzip"}], ids=str
)
def test_leaves_other_pages_to_pyarrow(tmp_path, decoded, options):
    pq.write_table(numbers(), tmp_path / "a.parquet", **options)
    assert same_numbers(read(tmp_path / "a.parquet"), numbers())
    assert not decoded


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


def test_pyarrow_carries_on_from_a_null_that_the_footer_did_not_announce(tmp_path, decoded):
    table = numbers().append_column("gap", pa.array(np.arange(ROWS) / 2, mask=np.arange(ROWS) == 25_000))
    pq.write_table(table, tmp_path / "a.parquet", write_statistics=False, data_page_size=8000)
    assert same_numbers(read(tmp_path / "a.parquet"), table)
    assert 0 < sum(decoded) < ROWS


@pytest.mark.parametrize("compression", ["snappy", "zstd", "none"])
def test_a_damaged_page_gives_an_error_or_the_values_that_pyarrow_sees(tmp_path, compression):
    path, random = tmp_path / "a.parquet", np.random.default_rng(1)
    pq.write_table(numbers(300), path, compression=compression, dictionary_pagesize_limit=500)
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
        except (OSError, pa.ArrowException):
            # The damage is in something that we have no use for, such as a page's statistics.
            expected = numbers(300)
        assert same_numbers(found, expected)
        outcomes.add("values")
    assert outcomes == {"error", "values"}

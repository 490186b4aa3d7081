"""Our page decoder against pyarrow, on seeded tables that are whole or damaged."""

import duckdb
import fastparquet
import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from streamsub import DataError
from streamsub.sources.parquet import direct
from tests.sources.parquet.test_parquet import PUBLIC_FILES
from tests.sources.reading import read_table

CODECS = ["snappy", "zstd", "uncompressed"]


def pick(random, choices):
    return choices[random.integers(len(choices))]


def column(random, rows):
    """Any bit patterns, from a pool whose size sets the width of the codes, in runs or not."""
    dtype = pick(random, ["f8", "f4", "i8", "i4", "i2", "i1", "u4", "u8", "u1", "?", "text"])
    size = pick(random, [1, 2, 3, 17, 255, 256, 257, 5000])
    if dtype == "text":
        pool = np.array(["é" * (number % 5) + str(number or "") for number in range(size)])
    else:
        pool = np.frombuffer(random.bytes(8 * size), dtype.replace("?", "i1"))[:size]
        pool = pool > 0 if dtype == "?" else pool
    codes = np.repeat(random.integers(size, size=rows), pick(random, [1, 1, 7, 8, 9, 300]))[:rows]
    nulls = random.random(rows) < pick(random, [0.002, 0.3, 0.99]) if random.random() < 0.4 else None
    return pa.array(pool[codes], mask=nulls)


def by_pyarrow(table, path, random):
    fields = [
        field.with_nullable(bool(table[field.name].null_count or random.integers(2)))
        for field in table.schema
    ]
    choices = {
        "compression": ["snappy", "zstd", "gzip", "none"],
        "use_dictionary": [True, True, False],
        "data_page_size": [1, 200, 5000, None],
        "write_batch_size": [13, 64, 1024],
        "dictionary_pagesize_limit": [64, 4000, None],
        "row_group_size": [333, 1024, None],
        "version": ["1.0", "2.6"],
        "data_page_version": ["1.0", "2.0"],
        "write_page_checksum": [True, False],
        "write_statistics": [True, False],
        "write_page_index": [True, False],
    }
    pq.write_table(table.cast(pa.schema(fields)), path, **{k: pick(random, v) for k, v in choices.items()})


def by_polars(table, path, random):
    options = {"data_page_size": pick(random, [200, None]), "row_group_size": pick(random, [333, None])}
    pl.from_arrow(table).write_parquet(path, compression=pick(random, CODECS), **options)


def by_duckdb(table, path, random):
    narrow = any(kind in (pa.int32(), pa.uint32()) for kind in table.schema.types)  # see the test of these
    version = "v1" if narrow else pick(random, ["v1", "v2"])
    options = f"compression {pick(random, CODECS)}, parquet_version {version}"
    duckdb.connect().register("given", table).sql(f"copy given to '{path}' ({options})")


def by_fastparquet(table, path, random):
    frame = table.to_pandas(strings_to_categorical=bool(random.integers(2)))
    options = {"compression": pick(random, CODECS), "row_group_offsets": pick(random, [333, 10**6])}
    fastparquet.write(str(path), frame, **options)


WRITERS = [by_pyarrow, by_polars, by_duckdb, by_fastparquet]


def generate(writer, path, random, most_rows):
    rows = pick(random, [1, 8, 9, *random.integers(10, most_rows, 6)])
    writer(pa.table({f"c{n}": column(random, rows) for n in range(random.integers(1, 5))}), path, random)


@pytest.fixture
def decoded(monkeypatch):
    """The rows that our decoder gave, even for small row groups."""
    rows, real = [], direct.Decoder.next

    def counting(self, count):
        arrays = real(self, count)
        rows.append(count * all(each is not None for each in arrays))
        return arrays

    monkeypatch.setattr(direct, "FEWEST_GROUP_ROWS", 0)
    monkeypatch.setattr(direct.Decoder, "next", counting)
    return rows


def values(table):
    """As text, so that NaN equals NaN and 0.0 differs from -0.0."""
    return {name: repr(table[name].to_pylist()) for name in table.column_names}


@pytest.mark.parametrize("writer", WRITERS)
def test_generated_files_read_as_pyarrow_reads_them(tmp_path, decoded, writer):
    path, random, ours = tmp_path / "a.parquet", np.random.default_rng(0), 0
    for case in range(50):
        generate(writer, path, random, 3000)
        decoded.clear()
        found = read_table(path, batch_rows=pick(random, [31, 256, 1000, 4096]))
        assert values(found) == values(pq.ParquetFile(path).read()), case
        ours += sum(decoded) == found.num_rows
    assert ours > 20


def test_duckdbs_wide_differences_are_read_or_refused_with_the_cause(tmp_path):
    duckdb.sql(f"copy (select 4000000000::uinteger x) to '{tmp_path}/a.parquet' (parquet_version v2)")
    try:
        found = read_table(tmp_path)["x"].to_pylist()
    except DataError as error:
        found = str(error)
    assert found == [4_000_000_000] or "PARQUET_VERSION v2" in found


def damage(pages, random):
    """The same length, so that the footer still points to them."""
    at, length = random.integers(4, len(pages)), pick(random, [2, 3, 8, 40])
    damaged = pick(
        random,
        [
            pages[:at] + random.bytes(length) + pages[at + length :],
            pages[:at] + b"\xff" * length + pages[at + length :],
            pages[:at] + pages[at + length :],
            pages[:at] + random.bytes(length) + pages[at:],
            pages[:at],
        ],
    )
    return damaged[: len(pages)].ljust(len(pages), b"\0")


@pytest.mark.parametrize("writer", WRITERS)
def test_damaged_pages_give_an_error_or_what_pyarrow_sees(tmp_path, decoded, monkeypatch, writer):
    path, random, outcomes = tmp_path / "a.parquet", np.random.default_rng(1), set()
    for case in range(10):
        generate(writer, path, random, 400)
        whole, sound = path.read_bytes(), values(read_table(path))
        footer = len(whole) - int.from_bytes(whole[-8:-4], "little") - 8
        for _ in range(25):
            path.write_bytes(damage(whole[:footer], random) + whole[footer:])
            found = outcome(path)
            with monkeypatch.context() as patch:
                patch.setattr(direct, "_can_run", lambda: False)
                # Damage to what we have no use for, such as a page's statistics, does no harm.
                assert found in (None, sound) or found == outcome(path), case
            outcomes.add(found is None)
        for cut in (whole[: random.integers(4, len(whole))], whole[: footer // 2] + whole[footer:]):
            path.write_bytes(cut)
            assert outcome(path) in (None, sound), case
    assert outcomes == {True, False}
    assert decoded or writer is by_fastparquet


def test_a_file_that_lost_its_middle_does_not_give_its_footer_as_values(tmp_path):
    path = tmp_path / "a.parquet"
    pq.write_table(pa.table({"x": np.arange(1000.0)}), path, compression="none", use_dictionary=False)
    path.write_bytes(path.read_bytes()[:4000] + path.read_bytes()[4100:])
    with pytest.raises(DataError, match="shorter than its footer says"):
        read_table(path)


def outcome(path):
    try:
        return values(read_table(path))
    except DataError as error:
        message = str(error)
    assert path.name in message
    return None


@pytest.mark.parametrize("path", PUBLIC_FILES, ids=lambda path: path.stem)
def test_public_files_read_alike_through_both_decoders(path, monkeypatch):
    expected = read_table(path, batch_rows=4096)
    monkeypatch.setattr(direct, "FEWEST_GROUP_ROWS", 0)
    found = read_table(path, batch_rows=4096)
    for name in expected.column_names:
        assert found[name].equals(expected[name]) or values(found.select([name])) == values(
            expected.select([name])
        )

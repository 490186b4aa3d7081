import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest

from streamsub.errors import DataError
from streamsub.sources import Kind, open_source
from streamsub.sources.base import Role
from streamsub.sources.parquet import chunk as parquet_chunk
from tests.sources.reading import batches, between, read, read_table, write
from tests.sources.writers import with_duckdb
from tests.support import ROOT

PUBLIC_FILES = sorted((ROOT.parent / "shared" / "data" / "parquet-testing").glob("*.parquet"))


def write_groups(path, sizes):
    table = pa.table({"x": np.arange(sum(sizes))})
    with pq.ParquetWriter(path, table.schema) as writer:
        for start, size in zip(np.cumsum([0, *sizes]), sizes, strict=False):
            writer.write_table(table.slice(start, size), row_group_size=max(size, 1))
    return path


def test_chunks_are_runs_of_row_groups(tmp_path):
    source = open_source(write_groups(tmp_path / "a.parquet", [0, 60_000, 0, 60_000, 60_000, 200_000, 5, 0]))
    assert [(chunk.first_row, chunk.rows) for chunk in source.chunks] == [
        (0, 120_000),
        (120_000, 60_000),
        (180_000, 200_000),
        (380_000, 5),
    ]
    assert read(source, batch_rows=50_000)["x"] == list(range(380_005))


@pytest.mark.parametrize("limit", [0, 1, 7, 64, 65, 300, 10_000])
def test_tiny_row_groups_with_their_own_dictionaries_fill_batches(tmp_path, limit):
    texts = [None if index % 11 == 0 else f"level {index // 2}" for index in range(300)]
    source = open_source(write(tmp_path / "a.parquet", {"s": texts}, row_group_size=7))
    found = list(source.chunks[0].batches([source.columns["s"]], 64, limit))
    assert all(batch.num_rows == 64 for batch in found[:-1])
    assert [text for batch in found for text in batch["s"].to_pylist()] == texts[:limit]


def test_the_first_row_brings_its_row_groups_whole_dictionary(tmp_path):
    source = open_source(write(tmp_path / "a.parquet", {"s": list("abc") * 5}))
    (batch,) = source.chunks[0].batches([source.columns["s"]], 100, limit=1)
    assert batch["s"].dictionary.to_pylist() == ["a", "b", "c"]


def test_a_footer_is_parsed_once_for_all_its_chunks(tmp_path, monkeypatch):
    source = open_source(write_groups(tmp_path / "a.parquet", [70_000] * 4))
    parsed, parse = [], parquet_chunk.parse
    monkeypatch.setattr(parquet_chunk, "parse", lambda footer: parsed.append(1) or parse(footer))
    batches(source, batch_rows=70_000)
    assert (len(source.chunks), len(parsed)) == (4, 1)


def test_a_large_row_group_is_streamed(tmp_path):
    rows = 4_000_000
    columns = {"x": np.arange(rows, dtype=float)}
    source = open_source(write(tmp_path / "a.parquet", columns, row_group_size=rows, compression="none"))
    (chunk,), wanted = source.chunks, [source.columns["x"]]
    before = pa.total_allocated_bytes()
    peak = max(pa.total_allocated_bytes() for _ in chunk.batches(wanted, 8192)) - before
    assert peak < chunk.reader_bytes(wanted) < 8 * rows / 4


@pytest.mark.skipif(not os.path.isdir("/dev/fd"), reason="open files cannot be counted here")
def test_many_files_share_one_schema_and_stay_closed(tmp_path):
    for index in range(300):
        write(tmp_path / f"{index:03}.parquet", {"x": [index]})
    before = len(os.listdir("/dev/fd"))
    source = open_source(tmp_path)
    assert read(source) == {"x": list(range(300))}
    abandoned = source.chunks[0].batches([source.columns["x"]], 1)
    next(abandoned)
    abandoned.close()
    assert len(os.listdir("/dev/fd")) <= before
    assert len({id(chunk.part.layout.fields) for chunk in source.chunks}) == 1


def test_footers_can_be_read_in_another_process(tmp_path):
    for index in range(3):
        write(tmp_path / f"{index}.parquet", {"x": [index], "s": ["a"]})
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        source = open_source(tmp_path, mapper=pool.map, prune=between("x", 1, 5))
    assert read(source) == {"x": [1, 2], "s": ["a", "a"]}


@pytest.mark.parametrize("name", ["bad.parquet", "bad"])
@pytest.mark.parametrize(
    "damage",
    [
        lambda content: content[: len(content) // 2],
        lambda content: content[:4],
        lambda content: content[:-8] + b"\xff\xff\xff\x7fPAR1",
        lambda content: content[:-200] + b"\xff" * 192 + content[-8:],
        lambda content: content[:4] + b"\xff" * 30 + content[34:],
        lambda content: content[:-4] + b"PARE",
    ],
)
def test_a_damaged_part_is_named(tmp_path, name, damage):
    good = write(tmp_path / "a.parquet", {"x": np.arange(100)})
    (tmp_path / name).write_bytes(damage(good.read_bytes()))
    with pytest.raises(DataError, match=f"/{name}"):
        read(tmp_path)


@pytest.mark.parametrize("bit", [1, 2, 16])
@pytest.mark.parametrize("histograms", [False, True])
def test_a_footer_with_a_flipped_bit_is_read_or_named(tmp_path, bit, histograms):
    table = pa.table({"x": [1.5, None], "s": ["a", "b"]})
    path = (
        write(tmp_path / "data.parquet", table, store_schema=False)
        if histograms
        else with_duckdb(table, tmp_path)
    )
    content = path.read_bytes()
    messages = []
    for position in range(len(content) - 8 - pq.read_metadata(path).serialized_size, len(content)):
        path.write_bytes(content[:position] + bytes([content[position] ^ bit]) + content[position + 1 :])
        try:
            source = open_source(path, prune=lambda columns: (list(columns), lambda bounds: True))
            for chunk in source.chunks:
                list(chunk.batches(list(source.columns.values()), 10))
        except DataError as error:
            messages.append(str(error))
    assert messages
    assert all("data.parquet" in message for message in messages)


def test_page_checksums_are_verified(tmp_path):
    options = {"compression": "none", "use_dictionary": False, "write_page_checksum": True}
    path = write(tmp_path / "a.parquet", {"x": np.arange(1000)}, **options)
    content = bytearray(path.read_bytes())
    content[4000] ^= 1
    path.write_bytes(content)
    with pytest.raises(DataError, match=r"a\.parquet.*checksum"):
        read(path)


def test_a_rewrite_with_the_same_size_and_time_is_caught(tmp_path):
    path = write(tmp_path / "a.parquet", {"x": [1, 2]}, compression="none")
    source, status = open_source(path), path.stat()
    assert read(source) == {"x": [1, 2]}

    os.replace(write(tmp_path / "b", {"x": [3, 4]}, compression="none"), path)
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))

    assert path.stat().st_size == status.st_size
    assert open_source(path).chunks[0].version != source.chunks[0].version
    with pytest.raises(DataError, match=r"a\.parquet changed"):
        read(source)


def test_new_permissions_are_not_a_change(tmp_path):
    path = write(tmp_path / "a.parquet", {"x": [1, 2]})
    source = open_source(path)
    path.chmod(0o400)
    assert open_source(path).chunks[0].version == source.chunks[0].version
    assert read(source) == {"x": [1, 2]}


@pytest.mark.parametrize("rows", [10, 200_000])
def test_a_change_in_the_middle_of_a_read_is_caught(tmp_path, rows):
    path = write(tmp_path / "a.parquet", {"x": np.arange(100_000)})
    source = open_source(path)
    stream = source.chunks[0].batches([source.columns["x"]], 1000)
    next(stream)
    write(path, {"x": np.arange(rows)})
    with pytest.raises(DataError, match=r"a\.parquet changed"):
        list(stream)


def test_a_file_that_goes_away_is_named(tmp_path):
    source = open_source(write(tmp_path / "a.parquet", {"x": [1]}))
    (tmp_path / "a.parquet").unlink()
    with pytest.raises(DataError, match=r"a\.parquet: it does not exist"):
        read(source)


@pytest.mark.parametrize("path", PUBLIC_FILES, ids=lambda path: path.stem)
def test_public_files_read_with_pyarrows_values(path):
    expected = pq.ParquetFile(path, coerce_int96_timestamp_unit="us").read()
    source = open_source(path)
    found = read_table(source, batch_rows=4096)
    assert [
        name for name, each in source.columns.items() if each.role is not Role.FIELD
    ] == expected.column_names
    for name, column in source.columns.items():
        top, *fields = name.split(".") if column.role is Role.FIELD else [name]
        ours, theirs = found[name], pc.struct_field(expected[top], fields) if fields else expected[top]
        if column.kind is Kind.NUMBER and pa.types.is_floating(column.type):
            assert ours.is_null().equals(theirs.is_null())
            values = [None if value is None else float(value) for value in theirs.to_pylist()]
            np.testing.assert_allclose(ours.to_numpy(), np.array(values, float), rtol=1e-15)
        elif column.kind is Kind.CATEGORY:
            raw = theirs.cast(pa.binary()).to_pylist()
            assert ours.to_pylist() == [
                None if v is None else v.decode(errors="backslashreplace") for v in raw
            ]
        else:
            assert ours.equals(theirs)
        if column.kind is not Kind.OTHER:
            assert column.nulls in (None, theirs.null_count)


@pytest.mark.parametrize("path", PUBLIC_FILES, ids=lambda path: path.stem)
def test_public_files_never_have_a_value_pruned(path):
    source = open_source(path)
    for name, column in source.columns.items():
        if column.kind in (Kind.NUMBER, Kind.CATEGORY, Kind.BOOLEAN):
            values = [
                value for value in read(source, [name], 50_000)[name] if value is not None and value == value
            ]
            for value in {min(values), max(values)} if values else ():
                pruned = open_source(path, prune=between(name, value, value))
                assert read(pruned, [name], 50_000)[name].count(value) == values.count(value)

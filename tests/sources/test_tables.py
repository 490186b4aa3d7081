"""Delta and Iceberg tables, written by their libraries, give the rows that those libraries give."""

import json
import shutil
import struct
import sys
import uuid
import zlib

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, write_deltalake
from pyiceberg.catalog.sql import SqlCatalog
from pyiceberg.manifest import DataFile, DataFileContent, FileFormat, ManifestContent, ManifestWriterV2
from pyiceberg.typedef import Record
from pyiceberg.types import DoubleType, LongType
from pyroaring import BitMap64

import streamsub
from streamsub import DataError, StreamsubWarning, UsageError
from tests.sources.reading import rows_of
from tests.support import FORMULA, make_frame

FRAME = make_frame(3000, "poisson").assign(n=np.arange(3000, dtype="int32"))
FRAME["g"] = FRAME["g"].replace("west", "we st/%41")
FRAME["day"] = (pd.Timestamp("2024-01-01") + pd.to_timedelta(FRAME["n"] // 1000, "D")).dt.date
TABLE = pa.table(FRAME).replace_schema_metadata()


def fit(data, formula=FORMULA, **options):
    return streamsub.fit(data, formula, family="poisson", exact=True, **options)


def same(data, rows, formula=FORMULA, where=None, **options):
    found, wanted = fit(data, formula, where=where, **options), fit(rows, formula, where=where)
    pd.testing.assert_series_equal(found.params, wanted.params, rtol=1e-9)
    assert found.nobs == wanted.nobs
    assert streamsub.inspect(data, **options)["rows"] == len(rows)


def commit(root, *actions):
    """What Spark writes, and deltalake only reads."""
    path = root / "_delta_log" / f"{DeltaTable(root).version() + 1:020d}.json"
    path.write_text("".join(json.dumps(each) + "\n" for each in actions))


def logged(root, kind):
    lines = (root / "_delta_log" / f"{0:020d}.json").read_text().splitlines()
    return [each[kind] for each in map(json.loads, lines) if kind in each]


def test_delta_history(tmp_path):
    root = tmp_path / "a table"
    write_deltalake(root, TABLE[:1000], partition_by=["g", "day"])
    write_deltalake(root, TABLE[1000:2000], mode="append")
    DeltaTable(root).delete("b > 2.5")
    write_deltalake(
        root, TABLE[2000:].append_column("late", [np.arange(1000.0) % 3]), mode="append", schema_mode="merge"
    )
    DeltaTable(root).create_checkpoint()
    same(root, DeltaTable(root).to_pyarrow_table(), FORMULA + " + late")
    same(root, DeltaTable(root).to_pyarrow_table(), where="day > '2024-01-01' and g != 'east'")
    write_deltalake(root, TABLE[500:900], mode="overwrite", schema_mode="overwrite")
    same(root, TABLE[500:900])
    for version in range(4):
        same(root, DeltaTable(root, version).to_pyarrow_table(), table_version=version)
    same(DeltaTable(root, 1), TABLE[:2000])
    with pytest.raises(DataError, match="version 9"):
        fit(root, table_version=9)
    with pytest.raises(DataError, match="Name the table itself"):
        fit(root / "g=east")


def test_delta_prunes_partitions_before_their_files_are_opened(tmp_path):
    write_deltalake(tmp_path, TABLE, partition_by=["g"])
    shutil.rmtree(tmp_path / "g=east")
    assert fit(tmp_path, where="g != 'east'").nobs == (FRAME["g"] != "east").sum()
    with pytest.raises(DataError, match="g=east"):
        fit(tmp_path)


def test_delta_columns_that_swap_names(tmp_path):
    root, state = tmp_path / "t", tmp_path / "state"
    write_deltalake(root, TABLE, partition_by=["g"], configuration={"delta.columnMapping.mode": "name"})
    options = {"family": "poisson", "state": state, "size": 900, "pilot_size": 900, "exact": True}
    before = streamsub.fit(root, FORMULA, **options)
    (metadata,) = logged(root, "metaData")
    swapped = metadata["schemaString"].replace('"a"', '"?"').replace('"b"', '"a"').replace('"?"', '"b"')
    commit(root, {"metaData": metadata | {"schemaString": swapped}})
    same(root, FRAME.rename(columns={"a": "b", "b": "a"}))
    assert streamsub.fit(root, FORMULA, **options).params["b"] == pytest.approx(before.params["a"])


def test_delta_deletion_vectors(tmp_path):
    root = tmp_path / "a b"
    write_deltalake(root, TABLE, configuration={"delta.enableDeletionVectors": "true"})
    (added,), gone = logged(root, "add"), [*range(0, 1200, 3), 2500]
    vector = struct.pack("<I", 1681511377) + BitMap64(gone).serialize()
    (file := root / "vector.bin").write_bytes(
        b"\1" + struct.pack(">I", len(vector)) + vector + struct.pack(">I", zlib.crc32(vector))
    )
    described = {
        "storageType": "p",
        "pathOrInlineDv": file.as_uri(),
        "offset": 1,
        "sizeInBytes": len(vector),
        "cardinality": len(gone),
    }
    commit(
        root,
        {"remove": {"path": added["path"], "dataChange": True}},
        {"add": added | {"deletionVector": described}},
    )
    same(root, live := FRAME.drop(index=gone), "y ~ bs(n, df=4) + g")
    assert rows_of(root)["n"].to_pylist() == list(live["n"])
    sampled = streamsub.fit(root, FORMULA, family="poisson", size=600, pilot_size=300, exact=True)
    np.testing.assert_allclose(sampled.predict(root), fit(live).predict(live), rtol=1e-6)


def test_an_unknown_delta_feature_is_refused_by_name(tmp_path):
    write_deltalake(tmp_path, TABLE)
    features = {"readerFeatures": ["rowFolding"], "writerFeatures": ["rowFolding"]}
    commit(tmp_path, {"protocol": {"minReaderVersion": 3, "minWriterVersion": 7, **features}})
    with pytest.raises(DataError, match="rowFolding"):
        fit(tmp_path)


def test_a_commit_costs_only_its_new_files(tmp_path, visits):
    rows = pa.table(make_frame(66_000, "poisson"))
    options = {"family": "poisson", "state": tmp_path / "state", "size": 4000, "pilot_size": 2000, "seed": 1}
    write_deltalake(root := tmp_path / "t", rows[:60_000])
    streamsub.fit(root, FORMULA, **options)
    old = {key for _, key, _ in visits}
    write_deltalake(root, rows[60_000:], mode="append")
    visits.clear()
    assert streamsub.fit(root, FORMULA, **options).nobs == 66_000
    assert {key in old for _, key, _ in visits} == {False}


@pytest.fixture
def table(tmp_path):
    catalog = SqlCatalog("c", uri="sqlite:///:memory:", warehouse=f"file://{tmp_path}/house")
    catalog.create_namespace("n")
    return catalog.create_table("n.t", TABLE.schema)


@pytest.mark.filterwarnings("ignore")
def test_iceberg_history(table, tmp_path):
    table.append(TABLE[:1000])
    first = table.current_snapshot().snapshot_id
    table.manage_snapshots().create_tag(first, "first").commit()
    table.update_spec().add_identity("g").add_identity("day").commit()
    table.append(TABLE[1000:2000])
    table.delete("b > 2.5")
    table.update_schema().rename_column("a", "old").delete_column("w").update_column("n", LongType()).commit()
    table.update_schema().add_column("a", DoubleType()).add_column("w", DoubleType()).commit()
    table.append(
        TABLE[2000:]
        .append_column("old", TABLE["e"][2000:])
        .set_column(6, "n", pc.cast(TABLE["n"][2000:], "int64"))
    )
    rows, root = table.scan().to_arrow(), tmp_path / "house" / "n" / "t"
    for data in (table, root, table.metadata_location):
        same(data, rows, "y ~ old + g + n", where="day > '2024-01-01' or b > 0")
    same(root, rows, "y ~ a + w")
    for version in (first, "first"):
        same(root, TABLE[:1000], table_version=version)
    table.overwrite(rows[:700])
    with pytest.warns(StreamsubWarning, match="Only its catalog knows"):
        same(shutil.move(root, tmp_path / "moved"), rows[:700], "y ~ old + b")
    with pytest.raises(UsageError, match=r"no snapshot, tag or branch 'last'.*first"):
        fit(tmp_path / "moved", table_version="last")


def test_iceberg_partitions_of_doubles_keep_their_digits(table):
    table.update_spec().add_identity("w").commit()
    table.append(rows := pa.table(FRAME.assign(w=FRAME["w"] + 20240100)))
    same(table, rows, "y ~ C(w)", where="w != 20240102")


def test_iceberg_files_without_ids(table, tmp_path):
    pq.write_table(TABLE, path := tmp_path / "added.parquet")
    table.add_files([str(path)])
    table.update_schema().rename_column("a", "age").commit()
    same(table, FRAME.rename(columns={"a": "age"}), "y ~ age + g")


def add_deletes(table, path, monkeypatch, content, format=FileFormat.PARQUET):
    """pyiceberg writes no delete files, so its writer of manifests is made to."""
    meta = ManifestWriterV2._meta
    with monkeypatch.context() as patch:
        patch.setattr(ManifestWriterV2, "content", lambda _: ManifestContent.DELETES)
        patch.setattr(
            ManifestWriterV2, "_meta", property(lambda self: meta.fget(self) | {"content": "deletes"})
        )
        file = DataFile.from_args(
            content=content,
            file_path=str(path),
            file_format=format,
            partition=Record(),
            record_count=1,
            file_size_in_bytes=1,
            equality_ids=[1],
        )
        file.spec_id = 0
        with table.transaction() as change, change.update_snapshot().fast_append() as append:
            append.append_data_file(file)


def test_iceberg_delete_files(table, tmp_path, monkeypatch):
    table.append(TABLE)
    (task,), gone = table.scan().plan_files(), list(range(5, 2000, 2))
    pq.write_table(
        pa.table({"file_path": [task.file.file_path] * len(gone), "pos": gone}),
        path := tmp_path / f"{uuid.uuid4()}.parquet",
    )
    add_deletes(table, path, monkeypatch, DataFileContent.POSITION_DELETES)
    live = table.scan().to_arrow()
    assert len(live) == 3000 - len(gone)
    same(table, live)
    for content, format, message in (
        (DataFileContent.POSITION_DELETES, FileFormat.PUFFIN, "deletion vectors"),
        (DataFileContent.EQUALITY_DELETES, FileFormat.PARQUET, "equality delete files"),
    ):
        add_deletes(table, path.with_suffix(f".{format.name}"), monkeypatch, content, format)
        with pytest.raises(DataError, match=message):
            fit(table)


def test_a_missing_extra_gives_its_command(table, tmp_path, monkeypatch):
    write_deltalake(tmp_path / "t", TABLE)
    for module, extra, data in (
        ("deltalake", "delta", tmp_path / "t"),
        ("pyiceberg", "iceberg", table.location()),
    ):
        monkeypatch.setitem(sys.modules, module, None)
        with pytest.raises(UsageError, match=rf'pip install "\.\[{extra}\]"'):
            fit(data)

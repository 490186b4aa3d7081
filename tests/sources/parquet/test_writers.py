import json
import pickle

import pyarrow as pa
import pytest

from streamsub import inspect
from streamsub.sources import Kind, open_source
from tests.sources.reading import batches, read, write
from tests.sources.writers import WRITERS, example_table


@pytest.mark.parametrize("writer", WRITERS)
def test_every_writer_gives_the_same_table(writer, tmp_path):
    table = example_table()
    source = open_source(WRITERS[writer](table, tmp_path))

    assert source.rows == table.num_rows
    assert {name: column.kind for name, column in source.columns.items()} == {
        **dict.fromkeys(["id", "y", "x", "visits"], Kind.NUMBER),
        "member": Kind.BOOLEAN,
        "region": Kind.CATEGORY,
    }
    assert pa.table(read(source, table.column_names)).sort_by("id").to_pydict() == table.to_pydict()

    columns = [source.columns["region"], source.columns["x"]]
    chunk = pickle.loads(pickle.dumps(source.chunks[0]))
    assert (chunk.key, chunk.version) == (source.chunks[0].key, source.chunks[0].version)
    first = pa.Table.from_batches(chunk.batches(columns, 4, limit=10))
    assert first.to_pydict() == batches(source, ["region", "x"])[0].slice(0, 10).to_pydict()
    assert sum(batch.num_rows for batch in batches(source, [])) == table.num_rows
    assert chunk.reader_bytes(columns) > chunk.reader_bytes([])


def test_description_gives_types_nulls_drift_and_problems(tmp_path):
    write(tmp_path / "a.parquet", {"x": [1, None], "s": ["u", "v"], "extra": [True, False]})
    write(tmp_path / "b.parquet", {"x": [0.5, None, None], "s": ["u", None, "w"]})
    (tmp_path / "c.parquet").touch()

    found = json.loads(json.dumps(inspect(tmp_path)))

    assert (found["format"], found["files"], found["rows"], found["chunks"]) == ("parquet", 2, 5, 2)
    x, s, extra = found["columns"]
    assert (x["type"], x["kind"], x["nulls"]) == ("float64", "number", 3)
    assert x["drift"] == f"int64 in {tmp_path}/a.parquet, float64 in {tmp_path}/b.parquet"
    assert s == {"name": "s", "type": "text", "kind": "category", "nulls": 1, "drift": None, "problem": None}
    assert "b.parquet" in extra["problem"]
    assert "c.parquet" in found["warnings"][0]

"""Sound files with unusual dictionaries, through both decoders and from a remote store."""

import duckdb
import fastparquet
import fsspec
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import streamsub
from streamsub.sources import open_source
from streamsub.sources.parquet import direct
from tests.sources.reading import read, write

LEVELS = ["a", "b", "c", "d", "e", "f"]


def with_duckdb(labels, path):
    given = pa.table({"g": pa.array(labels, pa.string())})  # noqa: F841
    duckdb.sql(f"copy (select g::enum{tuple(LEVELS)} g from given) to '{path}' (row_group_size 2048)")


def categorical(labels):
    return pd.DataFrame({"g": pd.Categorical(labels, LEVELS)})


WRITERS = {
    "duckdb": with_duckdb,
    "polars enum": lambda g, p: pl.DataFrame({"g": g}, {"g": pl.Enum(LEVELS)}).write_parquet(
        p, row_group_size=2048
    ),
    "polars categorical": lambda g, p: pl.DataFrame({"g": g}, {"g": pl.Categorical}).write_parquet(p),
    "fastparquet": lambda g, p: fastparquet.write(str(p), categorical(g), row_group_offsets=2048),
    "pyarrow": lambda g, p: categorical(g).to_parquet(p, row_group_size=2048),
}
LABELS = {
    "first levels unused": ["c", "d"] * 2500,
    # The first batches have only codes that are in range, and would get the wrong label.
    "last level comes late": ["c"] * 1500 + ["d", "e", "f"] * 1000,
    "gaps in a later group": LEVELS * 400 + ["a", "f", None] * 1500,
    "a group of nulls": [None] * 2500 + ["e"] * 2500,
}


@pytest.mark.parametrize("labels", LABELS)
@pytest.mark.parametrize("writer", WRITERS)
def test_unused_levels_leave_the_labels_right(tmp_path, monkeypatch, writer, labels):
    path, labels = tmp_path / "a.parquet", LABELS[labels]
    WRITERS[writer](labels, path)
    fsspec.filesystem("memory").pipe("/levels.parquet", path.read_bytes())
    assert read("memory://levels.parquet") == read(path) == {"g": labels}
    fsspec.filesystem("memory").rm("/levels.parquet")
    source = open_source(path)
    (first,) = source.chunks[0].batches([source.columns["g"]], 10, limit=10)
    assert first["g"].to_pylist() == labels[:10]
    monkeypatch.setattr(direct, "FEWEST_GROUP_ROWS", 1)
    assert read(path) == {"g": labels}


def test_any_writers_repeated_entries_are_read(tmp_path):
    columns = {"n": [[1], [], [2], [3]], "g": ["one", "two", "six", "ten"], "h": ["u", "v", "u", "v"]}
    path = write(tmp_path / "a.parquet", columns, compression="none", write_statistics=False)
    path.write_bytes(path.read_bytes().replace(b"two", b"one"))
    assert read(path, batch_rows=1) == columns | {"g": ["one", "one", "six", "ten"]}


def test_a_categorical_is_read_whatever_its_encoding(tmp_path):
    labels = ["one", "two", "six", "ten"]
    times = pa.array(range(4), pa.timestamp("s", "Asia/Tokyo"))
    columns = {
        "g": pa.array(labels).dictionary_encode(),
        "t": times,
        "d": pa.array(range(4), pa.duration("s")),
    }
    path = write(
        tmp_path / "a.parquet", columns, use_dictionary=False, column_encoding={"g": "DELTA_BYTE_ARRAY"}
    )
    assert read(path) == pa.table(columns).to_pydict()
    write(path, columns, compression="none", write_statistics=False)
    path.write_bytes(path.read_bytes().replace(b"two", b"one"))
    assert read(path)["g"] == ["one", "one", "six", "ten"]


def test_lists_of_categories_are_read_across_row_groups(tmp_path):
    lists = {"l": [["a"], ["b", "c"], []] * 400}
    pl.DataFrame(lists, {"l": pl.List(pl.Categorical)}).write_parquet(
        tmp_path / "a.parquet", row_group_size=300
    )
    assert read(tmp_path) == lists


def test_what_pyarrow_cannot_decode_is_not_called_damage(tmp_path):
    fastparquet.write(str(tmp_path / "a.parquet"), pd.DataFrame({"g": pd.Categorical([True, False])}))
    with pytest.raises(streamsub.DataError, match=r"boolean type\. pyarrow cannot decode"):
        read(tmp_path)


def test_a_code_past_the_dictionary_is_damage(tmp_path):
    path = write(tmp_path / "a.parquet", {"g": ["a"] * 64 + ["b"] * 64 + ["c"] * 64}, compression="none")
    run_of_c = b"\x80\x01\x02"
    assert path.read_bytes().count(run_of_c) == 1
    path.write_bytes(path.read_bytes().replace(run_of_c, b"\x80\x01\x03"))
    with pytest.raises(streamsub.DataError, match=r"a\.parquet"):
        read(path)


def test_an_enum_is_fitted_across_both_decoders(tmp_path):
    rows = "select 1.0 + 2 * (i % 2) + (i % 4) // 2 y, ['c', 'd'][i % 2 + 1]::enum('a', 'b', 'c', 'd') g"
    duckdb.sql(f"copy ({rows} from range(150000) t(i)) to '{tmp_path}/a.parquet'")
    assert pq.read_metadata(tmp_path / "a.parquet").num_row_groups == 2
    fit = streamsub.fit(tmp_path, "y ~ g", family="gaussian", exact=True)
    assert list(fit.params.index) == ["Intercept", "g[T.d]"]
    np.testing.assert_allclose(fit.params, [1.5, 2])

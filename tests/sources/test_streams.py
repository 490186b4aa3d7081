"""Lazy tables and streams give the fit of the same rows in Parquet, and are run once."""

import decimal

import dask.dataframe as dd
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.fs as pafs
import pyarrow.parquet as pq
import pytest
from distributed import Client

import streamsub
from streamsub import DataError, UsageError
from streamsub.sources.streams import planning
from tests.sources.reading import rows_of
from tests.support import FORMULA, make_frame, write_parts

FRAME = make_frame(3000, "poisson").assign(a=lambda x: x["a"].where(x.index % 11 > 0))
TABLE = pa.table(FRAME)


class Capsule:
    def __arrow_c_stream__(self, requested_schema=None):
        return TABLE.__arrow_c_stream__(requested_schema)


KINDS = {
    "LazyFrame": lambda: pl.from_arrow(TABLE).lazy(),
    "relation": lambda: duckdb.connect().from_arrow(TABLE),
    "dask": lambda: dd.from_pandas(FRAME, 3),
    "dataset": lambda: ds.dataset(TABLE),
    "scanner": lambda: ds.dataset(TABLE).scanner(),
    "reader": lambda: TABLE.to_reader(100),
    "capsule": Capsule,
}


def fit(data, formula=FORMULA, **options):
    return streamsub.fit(data, formula, family="poisson", exact=True, **options)


def same(found, wanted):
    pd.testing.assert_series_equal(found.params, wanted.params, rtol=1e-9)
    pd.testing.assert_series_equal(found.bse, wanted.bse, rtol=1e-7)


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(planning, "CHUNK_ROWS", 700)


@pytest.mark.parametrize("kind", KINDS)
def test_every_command_takes_it(kind):
    make, options = KINDS[kind], {"weights": "w", "where": "e > 0.3"}
    same(found := fit(make(), **options), fit(FRAME, **options))
    np.testing.assert_allclose(found.predict(make(), keep="e"), found.predict(FRAME, keep="e"))
    assert found.evaluate(make(), by="g").deviance == pytest.approx(found.evaluate(FRAME).deviance)
    described = streamsub.inspect(make())
    assert (described["rows"], [each["name"] for each in described["columns"]]) == (3000, list(FRAME))
    drawn = streamsub.sample(make(), FORMULA, family="poisson", size=300, pilot_size=300, seed=1).to_pandas()
    assert set(drawn["e"]) <= set(FRAME["e"])


def test_a_query_runs_once_and_only_for_the_columns_used():
    rows = []

    def count(values):
        rows.append(len(values))
        return values

    def fail(values):
        raise AssertionError("an unused column was computed")

    lazy = (
        pl.from_arrow(TABLE)
        .lazy()
        .with_columns(
            pl.col("a").map_batches(count, pl.Float64, is_elementwise=True),
            pl.col("e").map_batches(fail, pl.Float64, is_elementwise=True),
        )
    )
    connection = duckdb.connect()
    connection.create_function("counted", count, ["DOUBLE"], "DOUBLE", type="arrow", null_handling="special")
    relation = connection.from_arrow(TABLE).project("y, counted(a) a, b, g, error('unused')::DOUBLE e")
    frame = dd.from_pandas(FRAME, 3)
    shuffled = frame.map_partitions(count, meta=frame._meta).shuffle("g", shuffle_method="tasks")
    for query in (lazy, relation, shuffled):
        rows.clear()
        same(fit(query, "y ~ bs(a, df=4) + g", cluster="b"), fit(FRAME, "y ~ bs(a, df=4) + g", cluster="b"))
        assert sum(rows) == len(FRAME)


def test_a_dask_frame_on_a_cluster():
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with Client(processes=False, n_workers=1, threads_per_worker=1, **local) as client:
        same(fit(dd.from_pandas(FRAME, 3), client=client), fit(FRAME))


def test_a_slip_leaves_a_stream_unread():
    reader = TABLE.to_reader(100)
    with pytest.raises(UsageError, match="'age'"):
        fit(reader, "y ~ age")
    same(fit(reader), fit(FRAME))
    with pytest.raises(DataError, match="no rows in the Arrow stream"):
        fit(reader)


def test_a_failing_query_is_named():
    with pytest.raises(DataError, match=r"Cannot read the DuckDB relation: .*boom"):
        fit(duckdb.sql("select 1 y, error('boom')::DOUBLE a"), "y ~ a")


def test_types_survive_the_copy():
    key = decimal.Decimal("12345678901234567890123")
    lazy = pl.LazyFrame(
        {
            "size": pl.Series(["small", "large"], dtype=pl.Enum(["small", "large"])),
            "key": [key, key + 1],
            "at": [{"zone": "a", "n": 1}, {"zone": "b", "n": 2}],
            "y": [1, 3],
        }
    )
    assert rows_of(lazy).select(["at.zone"]).to_pydict() == {"at.zone": ["a", "b"]}
    many = pl.concat([lazy] * 9)
    for formula in ("y ~ size", "y ~ C(key)", "y ~ at.zone"):
        same(fit(many, formula), fit(many.collect(), formula))
    assert list(fit(many, "y ~ size").predict(lazy, keep="key")["key"]) == [key, key + 1]
    coded = FRAME.assign(w=FRAME["w"].astype(int).astype("category")).set_index("e")
    same(fit(dd.from_pandas(coded, 2), "y ~ w + e"), fit(coded, "y ~ w + e"))


def test_the_state_knows_rows_that_it_has_seen(tmp_path):
    options = {
        "family": "poisson",
        "state": tmp_path,
        "size": 500,
        "pilot_size": 500,
        "seed": 1,
        "tolerance": 9,
    }
    first, again = (streamsub.fit(KINDS["LazyFrame"](), FORMULA, **options) for _ in range(2))
    same(again, first)
    changed = KINDS["LazyFrame"]().with_columns(pl.col("y") * 2)
    assert streamsub.fit(changed, FORMULA, **options).params["Intercept"] > first.params["Intercept"] + 0.5


def test_a_parquet_dataset_is_read_in_place_unless_it_says_more(tmp_path):
    for level, rows in FRAME.groupby("g"):
        write_parts(rows.drop(columns="g"), tmp_path / level, 2, row_group_size=200)
    dataset = ds.dataset(tmp_path, partitioning=["g"])
    assert streamsub.inspect(dataset)["format"] == "parquet"
    same(fit(dataset), fit(FRAME))
    same(fit(dataset, where="g != 'west'"), fit(FRAME[FRAME["g"] != "west"]))
    cast = pa.schema([each.with_type(pa.string()) if each.name == "w" else each for each in dataset.schema])
    firsts = [each.subset(row_group_ids=[0]) for each in dataset.get_fragments()]
    for other in (
        dataset.filter(ds.field("b") > 0),
        ds.dataset(tmp_path, cast, partitioning=["g"]),
        ds.FileSystemDataset(firsts, dataset.schema, dataset.format, dataset.filesystem),
    ):
        same(fit(other, FORMULA + " + w"), fit(other.to_table(), FORMULA + " + w"))


def test_a_file_system_of_the_callers(tmp_path):
    import fsspec

    memory = fsspec.filesystem("memory")
    pq.write_table(TABLE, "/rows/a.parquet", filesystem=memory)
    memory.pipe("/text/a.csv", FRAME.to_csv(index=False).encode())
    for data in ("/rows", "/text"):
        same(fit(data, filesystem=memory), fit(FRAME))
    same(fit(ds.dataset("/rows", filesystem=memory)), fit(FRAME))
    write_parts(FRAME, tmp_path / "rows")
    same(fit("rows", filesystem=pafs.SubTreeFileSystem(str(tmp_path), pafs.LocalFileSystem())), fit(FRAME))

"""`storage_options` and `filesystem` reach every format in a store, and nothing that a job leaves."""

import gzip
import logging
import os

import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.fs as pafs
import pytest
from deltalake import DeltaTable, write_deltalake
from pyiceberg.catalog.sql import SqlCatalog

import streamsub
from streamsub import DataError, UsageError
from tests.s3_server import ACCESS_KEY, SECRET_KEY, s3_server
from tests.support import FORMULA, make_frame, write_parts

FRAME = make_frame(900, "poisson")


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    root = tmp_path_factory.mktemp("formats")
    write_parts(FRAME, root / "parquet")
    (root / "csv").mkdir()
    (root / "csv" / "a.csv.gz").write_bytes(gzip.compress(FRAME.to_csv().encode()))
    write_deltalake(root / "delta", FRAME, partition_by=["g"])
    catalog = SqlCatalog("c", uri="sqlite:///:memory:", warehouse=f"file://{root}")
    catalog.create_namespace("iceberg")
    catalog.create_table("iceberg.t", pa.table(FRAME).schema).append(pa.table(FRAME))
    with s3_server() as running:
        running.upload(root, "all")
        yield running


@pytest.fixture
def options(server, monkeypatch):
    """The environment keeps its endpoint, so that no request can go elsewhere."""
    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
        monkeypatch.delenv(name)
    return {
        "key": ACCESS_KEY,
        "secret": SECRET_KEY,
        "client_kwargs": {"endpoint_url": os.environ["AWS_ENDPOINT_URL"]},
    }


def slope(data, **options):
    return streamsub.fit(data, FORMULA, family="poisson", **options).params["a"]


@pytest.mark.filterwarnings("ignore:Only its catalog")
@pytest.mark.parametrize("name", ["parquet", "csv", "delta", "iceberg/t"])
def test_storage_options(server, options, name, tmp_path, caplog):
    caplog.set_level(logging.DEBUG, "streamsub")
    url, outputs = server.url(f"all/{name}"), {"out": tmp_path / "m.json", "report": tmp_path / "r.html"}
    found = slope(url, storage_options=options, state=tmp_path / "state", **outputs)
    assert found == pytest.approx(slope(FRAME), rel=1e-9)
    streamsub.load(outputs["out"]).predict(url, out := server.url(f"{name}.csv"), storage_options=options)
    assert streamsub.inspect(out, storage_options=options)["rows"] == len(FRAME)
    with pytest.raises(DataError) as error:
        slope(f"{url}/absent", storage_options=options)
    left = [path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()]
    for text in (*left, caplog.text.encode(), str(error.value).encode()):
        assert SECRET_KEY.encode() not in text
        assert ACCESS_KEY.encode() not in text


def test_objects_bring_their_own(server, options):
    endpoint, wanted = options["client_kwargs"]["endpoint_url"], pytest.approx(slope(FRAME), rel=1e-9)
    own = pafs.S3FileSystem(access_key=ACCESS_KEY, secret_key=SECRET_KEY, endpoint_override=endpoint)
    path = server.url("all").removeprefix("s3://")
    assert slope(f"{path}/csv", filesystem=own) == wanted
    assert slope(ds.dataset(f"{path}/parquet", filesystem=own)) == wanted
    settings = {
        "AWS_ACCESS_KEY_ID": ACCESS_KEY,
        "AWS_SECRET_ACCESS_KEY": SECRET_KEY,
        "AWS_ALLOW_HTTP": "true",
    }
    settings |= {"AWS_ENDPOINT_URL": endpoint, "AWS_S3_ALLOW_UNSAFE_RENAME": "true"}
    assert slope(DeltaTable(server.url("all/delta"), storage_options=settings)) == wanted
    with pytest.raises(UsageError, match="not both"):
        slope(path, filesystem=own, storage_options=options)

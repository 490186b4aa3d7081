import collections
import shutil

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr
import zarr

from streamsub.errors import DataError
from streamsub.sources import open_source
from tests.sources.reading import batches, read

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:The data type")
both_formats = pytest.mark.parametrize("zarr_format", [2, 3])


def store(path, zarr_format=3, **arrays):
    """Each array is values, or values and how to store them."""
    group = zarr.create_group(path, zarr_format=zarr_format)
    for name, given in arrays.items():
        values, options = given if isinstance(given, tuple) else (given, {})
        group.create_array(name, data=np.asarray(values), **options)
    return path


def matrix(source, names):
    return np.column_stack(pa.Table.from_batches(batches(source, names, 30_000)).columns)


@pytest.fixture
def fetched(monkeypatch):
    counts, get = collections.Counter(), zarr.storage.LocalStore.get

    async def counting(self, key, *args, **options):
        counts[key] += "/c/" in key
        return await get(self, key, *args, **options)

    monkeypatch.setattr(zarr.storage.LocalStore, "get", counting)
    return counts


@pytest.mark.parametrize(
    ("zarr_format", "dtype", "options"),
    [
        (3, "<f4", {"chunks": (50_000, 3)}),
        (3, "<f8", {"chunks": (70_000, 1), "shards": (140_000, 2)}),
        (3, ">i4", {"chunks": (50_000, 2), "serializer": zarr.codecs.BytesCodec(endian="big")}),
        (2, ">f8", {"chunks": (50_000, 2), "order": "F"}),
        (2, "<u4", {"chunks": (50_000, 3), "chunk_key_encoding": {"name": "v2", "separator": "/"}}),
    ],
)
def test_a_matrix_beside_a_vector(tmp_path, zarr_format, dtype, options):
    X = np.arange(600_000).reshape(-1, 3).astype(dtype)
    source = open_source(store(tmp_path, zarr_format, X=(X, options), y=(X[:, 0] + 5, {"chunks": (10_000,)})))
    assert source.groups == {"X": ("X[0]", "X[1]", "X[2]")}
    assert len(source.chunks) == 2
    np.testing.assert_array_equal(matrix(source, source.groups["X"]), X)
    np.testing.assert_array_equal(matrix(source, ["X[2]", "y"]), np.c_[X[:, 2], X[:, 0] + 5])


@pytest.mark.parametrize("sizes", [(65_536, 8_192), (100_000, 30_000), (150_000, 140_000), (900_000, 50_000)])
def test_each_stored_chunk_is_decoded_about_once(tmp_path, fetched, sizes):
    values = np.arange(1, 900_001, dtype=np.int32)
    source = open_source(
        store(tmp_path, a=(values, {"chunks": sizes[:1]}), b=(-values, {"chunks": sizes[1:]}))
    )
    fetched.clear()
    np.testing.assert_array_equal(matrix(source, ["a", "b"]), np.c_[values, -values])
    for name, size in zip("ab", sizes, strict=True):
        assert sum(n for key, n in fetched.items() if key[0] == name) <= 1.25 * -(-len(values) // size)


def test_only_the_needed_stored_chunks_are_read(tmp_path, fetched):
    source = open_source(store(tmp_path, X=(np.ones((300_000, 4), "i1"), {"chunks": (32_768, 1)})))
    fetched.clear()
    list(source.chunks[1].batches([source.columns["X[2]"]], 1000, limit=2000))
    assert +fetched == {"X/c/4/2": 1}


@both_formats
def test_a_plain_fill_value_is_a_value(tmp_path, zarr_format):
    path = store(
        tmp_path, zarr_format, x=([0, 0, 1, 0], {"chunks": (2,), "fill_value": 0}), s=["", "a", "é", ""]
    )
    assert read(path) == {"s": ["", "a", "é", ""], "x": [0, 0, 1, 0]}


@both_formats
def test_xarrays_encodings_are_undone_as_xarray_does(tmp_path, zarr_format):
    gaps = np.array([1.25, np.nan, 0.0, -3.5])
    times = pd.to_datetime(["2024-03-01 12:00", None, "1999-01-01 00:00", "2024-03-02 00:00"])
    values = {"packed": gaps, "marked": gaps, "listed": gaps, "single": gaps.astype("f4"), "whole": gaps // 1}
    values |= {"zero": [0, 1, 0, 2], "flag": gaps > 0, "time": times, "days": times, "byte": [0, 200, 255, 3]}
    encoding = {
        "packed": {"dtype": "int16", "scale_factor": 0.01, "add_offset": 10, "_FillValue": -9999},
        "marked": {"_FillValue": -999.0},
        "listed": {"missing_value": -1.0, "_FillValue": None},
        "single": {"_FillValue": 1e20},
        "whole": {"dtype": "int8", "_FillValue": 99},
        "days": {"dtype": "float64", "units": "days since 2000-01-01"},
    }
    dataset = xr.Dataset({name: ("row", np.asarray(column)) for name, column in values.items()})
    dataset["byte"] = dataset["byte"].astype("i1").assign_attrs(_Unsigned="true")
    dataset.to_zarr(tmp_path, zarr_format=zarr_format, encoding=encoding)

    found, expected = read(tmp_path), xr.open_zarr(tmp_path, chunks=None)

    assert found["marked"] == [1.25, None, 0.0, -3.5]
    for name in values:
        np.testing.assert_array_equal(np.array(found[name], expected[name].dtype), expected[name], name)


@both_formats
def test_xarrays_coordinates_and_other_dimensions(tmp_path, zarr_format):
    X = np.arange(6.0).reshape(3, 2)
    variables = {"y": ("row", [1, 0, 1]), "X": (("row", "feature"), X), "T": (("feature", "row"), X.T)}
    variables |= {"mean": ("feature", [2.0, 3.0]), "cube": (("row", "feature", "depth"), X[:, :, None])}
    coordinates = {"row": [10, 20, 30], "feature": ["a", "b"], "unit": ("feature", ["m", "s"]), "height": 2}
    xr.Dataset(variables, coordinates).to_zarr(tmp_path, zarr_format=zarr_format)

    source = open_source(tmp_path)

    assert set(source.columns) == {"y", "row", "X[0]", "X[1]", "T[0]", "T[1]", "mean", "cube"}
    assert read(source, ["row", "X[1]", "T[1]"]) == {
        "row": [10, 20, 30],
        "X[1]": [1, 3, 5],
        "T[1]": [1, 3, 5],
    }
    with pytest.raises(DataError, match=r"'mean'.* 2 values.*'y' has 3"):
        read(source, ["mean"])
    with pytest.raises(DataError, match=r"'cube'.* 3 dimensions"):
        read(source, ["cube"])


def test_unequal_lengths_are_named(tmp_path):
    with pytest.raises(DataError, match=r"3 \('X'\), 4 \('y'\)"):
        open_source(store(tmp_path, X=np.ones((3, 2)), y=np.ones(4)))


def test_labels_of_a_matrixs_columns_are_not_rows(tmp_path):
    assert list(read(store(tmp_path, X=np.ones((3, 2)), names=["a", "b"]))) == ["X[0]", "X[1]"]


def test_stores_groups_and_zipped_directories(tmp_path):
    path = tmp_path / "outer.zarr"
    inner = zarr.create_group(path).create_group("inner")
    inner.create_array("x", data=np.arange(3))
    zipped = shutil.make_archive(tmp_path / "zipped", "zip", path, "inner")
    in_memory = store(zarr.storage.MemoryStore(), x=np.arange(3))
    for data in (
        inner,
        path / "inner",
        [path / "inner"],
        zarr.storage.LocalStore(path / "inner"),
        zipped,
        in_memory,
    ):
        assert read(data) == {"x": [0, 1, 2]}
    with pytest.raises(DataError, match="Name one of its groups: inner"):
        open_source(path)
    for array in (inner["x"], path / "inner" / "x"):
        with pytest.raises(DataError, match="single Zarr array"):
            open_source(array)
    with pytest.raises(DataError, match="Name it alone"):
        open_source([path, tmp_path])


@both_formats
def test_appended_rows_are_seen_and_leave_earlier_chunks_alone(tmp_path, zarr_format):
    store(tmp_path, zarr_format, x=(np.ones(140_000, "i1"), {"chunks": (65_536,)}))
    zarr.consolidate_metadata(tmp_path)
    before = open_source(tmp_path)
    zarr.open_array(tmp_path / "x").append(np.ones(10, "i1"))
    after = open_source(tmp_path)
    assert after.rows == 140_010
    assert [a.version == b.version for a, b in zip(after.chunks, before.chunks, strict=True)] == [True, False]


def test_a_change_during_the_fit_is_caught(tmp_path):
    source = open_source(store(tmp_path, x=(np.arange(1, 9), {"chunks": (4,)})))
    (tmp_path / "x" / "c" / "1").unlink()
    with pytest.raises(DataError, match="/x changed"):
        read(source)


@pytest.mark.parametrize("damaged", ["x/c/0", "x/zarr.json", "zarr.json"])
def test_damage_is_named(tmp_path, damaged):
    path = store(tmp_path / "data.zarr", x=np.arange(100))
    (path / damaged).write_bytes((path / damaged).read_bytes()[:20])
    with pytest.raises(DataError, match=r"data\.zarr"):
        read(path)

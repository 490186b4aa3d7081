import io

import dask.array
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
import xarray as xr

import streamsub

FRAME = pd.DataFrame({"x": [1.0, 2.0, 3.0], "y": [1.0, 0.0, 2.0]})
SparkFrame = type("DataFrame", (), {"__module__": "pyspark.sql.connect.dataframe"})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: dask.array.ones(3), r"Dask array.*to_zarr"),
        (lambda: pl.Series([1]), r"Polars Series.*DataFrame"),
        (duckdb.connect, r"DuckDB connection.*sql"),
        (lambda: pa.chunked_array([[1]]), r"ChunkedArray.*by name"),
        (SparkFrame, r"Spark DataFrame.*write\.parquet"),
        (lambda: xr.Dataset({"y": (("a", "b", "c"), np.ones((2, 2, 2)))}), r"xarray Dataset.*to_zarr"),
        (lambda: xr.Dataset({"y": ("a", [1, 2]), "x": ("b", [1, 2])}), r"xarray Dataset.*to_zarr"),
        (lambda: xr.DataArray([1]), r"xarray DataArray"),
        (FRAME.to_numpy, r"NumPy array.*'X': X"),
        (lambda: FRAME["y"], r"pandas Series.*to_frame"),
        (lambda: scipy.sparse.eye(2), r"sparse.*toarray"),
        (io.BytesIO, r"open file.*path"),
        (lambda: [FRAME, FRAME], r"list that holds pandas\.DataFrame"),
        (lambda: pd.Timestamp(0), r"type pandas\.Timestamp.*Give a path"),
    ],
)
def test_the_refusal_names_the_library_and_the_way(make, message):
    with pytest.raises(streamsub.UsageError, match=message):
        streamsub.inspect(make())


def test_an_xarray_dataset_that_is_a_table_is_read():
    assert streamsub.inspect(FRAME.to_xarray())["rows"] == 3

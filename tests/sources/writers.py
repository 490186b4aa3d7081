"""One Arrow table, written as each real writer would leave it.

`WRITERS[name](table, directory)` gives what to pass as data. Partitioned writers split on the
table's first text column, which reorders the rows. Zarr has no null, so give those writers none.
"""

import functools
import warnings

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

PACKING_STEP = 2.0**-10  # packed floats are rounded to this, so multiples of it come back exactly


def example_table(rows=3000, seed=0):
    """Rows for a logistic or Poisson model, which every writer stores exactly."""
    random = np.random.default_rng(seed)
    x = np.round(random.normal(size=rows) / PACKING_STEP) * PACKING_STEP
    visits = random.integers(0, 6, rows)
    region = random.choice(["north", "south", "côte d'or", "a/b=c"], rows)
    member = random.random(rows) < 0.4
    predictor = 0.6 * x - 0.2 * visits + 0.5 * (region == "south") + 0.3 * member
    y = (random.random(rows) < 1 / (1 + np.exp(-predictor))).astype(np.int64)
    return pa.table(
        {"id": np.arange(rows), "y": y, "x": x, "visits": visits, "member": member, "region": region}
    )


def _key(table):
    return next(field.name for field in table.schema if pa.types.is_string(field.type))


def with_pyarrow(table, directory, partitioned=False):
    if partitioned:
        pq.write_to_dataset(table, directory / "data", partition_cols=[_key(table)])
        return directory / "data"
    pq.write_table(table, directory / "data.parquet", row_group_size=700, write_page_checksum=True)
    return directory / "data.parquet"


def with_pandas(table, directory, partitioned=False):
    frame = table.to_pandas().astype({_key(table): "category"})
    frame.index = np.arange(len(frame)) ** 2  # not a range, so pandas stores it
    target = directory / ("data" if partitioned else "data.parquet")
    frame.to_parquet(target, partition_cols=[_key(table)] if partitioned else None)
    return target


def with_polars(table, directory, partitioned=False):
    import polars

    target = directory / ("data" if partitioned else "data.parquet")
    polars.from_arrow(table).write_parquet(target, partition_by=_key(table) if partitioned else None)
    return target


def with_duckdb(table, directory, partitioned=False, options=""):
    import duckdb

    target = directory / ("data" if partitioned else "data.parquet")
    options += f', PARTITION_BY ("{_key(table)}")' if partitioned else ""
    with duckdb.connect(config={"autoinstall_known_extensions": False}) as connection:
        connection.register("given", table)
        connection.execute(f"COPY given TO '{target}' (FORMAT parquet{options})")
    return target


def _arrays(table):
    return {name: table[name].to_numpy() for name in table.column_names}


def with_zarr(table, directory, zarr_format=3, sharded=False, zipped=False):
    import zarr

    target = directory / ("data.zarr.zip" if zipped else "data.zarr")
    with zarr.storage.ZipStore(target, mode="w") if zipped else zarr.storage.LocalStore(target) as store:
        group = zarr.create_group(store, zarr_format=zarr_format)
        for name, values in _arrays(table).items():
            dtype = str if values.dtype == object else values.dtype
            layout = {"chunks": (700,), "shards": (2100,) if sharded else None}
            group.create_array(name, shape=values.shape, dtype=dtype, **layout)[:] = values
    return target


def with_xarray(table, directory, zarr_format=3, sharded=False, packed=False):
    import xarray

    arrays = _arrays(table)
    encoding = {name: {"chunks": (700,)} | ({"shards": (2100,)} if sharded else {}) for name in arrays}
    for name, values in arrays.items():
        if packed and values.dtype.kind == "f":
            encoding[name] |= {
                "dtype": "int32",
                "scale_factor": PACKING_STEP,
                "add_offset": 2.0,
                "_FillValue": -(2**31),
            }
    dataset = xarray.Dataset({name: ("row", values) for name, values in arrays.items()})
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")
        dataset.to_zarr(directory / "data.zarr", zarr_format=zarr_format, encoding=encoding)
    return directory / "data.zarr"


PARQUET_WRITERS = {
    f"{name}-{'partitioned' if partitioned else 'flat'}": functools.partial(write, partitioned=partitioned)
    for name, write in [
        ("pyarrow", with_pyarrow),
        ("pandas", with_pandas),
        ("polars", with_polars),
        ("duckdb", with_duckdb),
    ]
    for partitioned in (False, True)
} | {"duckdb-v2": functools.partial(with_duckdb, options=", PARQUET_VERSION v2, DICTIONARY_SIZE_LIMIT 1")}

ZARR_WRITERS = {
    "zarr-2": functools.partial(with_zarr, zarr_format=2),
    "zarr-3": with_zarr,
    "zarr-sharded": functools.partial(with_zarr, sharded=True),
    "zarr-zipped": functools.partial(with_zarr, zipped=True),
    "xarray-2": functools.partial(with_xarray, zarr_format=2),
    "xarray-3": with_xarray,
    "xarray-sharded": functools.partial(with_xarray, sharded=True),
    "xarray-2-packed": functools.partial(with_xarray, zarr_format=2, packed=True),
    "xarray-3-packed": functools.partial(with_xarray, packed=True),
}

WRITERS = PARQUET_WRITERS | ZARR_WRITERS

"""Refusing data of a type that is not read, with the way to hand it over."""

import os
from typing import Any

from streamsub.errors import UsageError

_ACCEPTED = (
    "Give a path, glob or URL (or a list of them), a Zarr store or group, an Arrow table, dataset or "
    "stream, a pandas, Polars or Dask frame, a DuckDB relation, a Delta or Iceberg table, or a dict of "
    "NumPy arrays."
)
_AS_COLUMNS = "Give the response and the predictors by name, as in {'y': y, 'X': X} with the formula 'y ~ X'."
_XARRAY = (
    "Give the path of a Zarr store, written with .to_zarr(path), whose variables run along one dimension; "
    ".stack(row=[...]).reset_index('row') makes one of several. If it fits in memory, give "
    ".to_dataframe().reset_index()."
)


# By top-level package and the name of a class or of one of its bases, so that nothing is imported.
_KNOWN = {
    ("dask", "Series"): ("a Dask Series", "Give the DataFrame that holds all the columns."),
    ("dask", "Array"): (
        "a Dask array",
        "Write each array into one Zarr group with .to_zarr(path, component=name), and give that path.",
    ),
    ("polars", "Series"): (
        "a Polars Series",
        "Give the DataFrame that holds all the columns, or .to_frame().",
    ),
    ("pandas", "Series"): (
        "a pandas Series",
        "Give the DataFrame that holds all the columns, or .to_frame(). For one row, write df.iloc[[0]].",
    ),
    ("duckdb", "DuckDBPyConnection"): ("a DuckDB connection", "Give a relation: its .sql(query)."),
    ("pyarrow", "ParquetDataset"): ("a pyarrow ParquetDataset", "Give its path, or the list in .files."),
    ("pyarrow", "ParquetFile"): ("a pyarrow ParquetFile", "Give its path."),
    ("pyarrow", "Array"): ("a pyarrow Array", _AS_COLUMNS),
    ("pyarrow", "ChunkedArray"): ("a pyarrow ChunkedArray", _AS_COLUMNS),
    ("pyspark", "DataFrame"): (
        "a Spark DataFrame",
        "Write it with .write.parquet(path) and give that path, or give .toPandas() if it fits in memory.",
    ),
    ("xarray", "Dataset"): ("an xarray Dataset whose variables do not share their rows", _XARRAY),
    ("xarray", "DataArray"): (
        "an xarray DataArray",
        f"Put it in a Dataset with the other variables. {_XARRAY}",
    ),
    ("numpy", "ndarray"): ("a NumPy array, which has no column names", _AS_COLUMNS),
    ("scipy", "_spbase"): ("a SciPy sparse matrix", f"Make it dense with .toarray(). {_AS_COLUMNS}"),
    ("io", "_IOBase"): ("an open file", "Give its path or URL."),
}


def _package(kind: type) -> str:
    return str(kind.__module__).partition(".")[0].lstrip("_").removesuffix("_expr")


def _known(data: Any) -> tuple[str, str] | None:
    keys = ((_package(kind), kind.__name__) for kind in type(data).__mro__)
    return next((_KNOWN[key] for key in keys if key in _KNOWN), None)


def is_known(data: Any) -> bool:
    """A single column can be an Arrow stream too."""
    return _known(data) is not None


def is_gridded(data: Any) -> bool:
    """An xarray Dataset is a mapping, and is read like a dict of arrays only where it is a table."""
    if (_package(type(data)), type(data).__name__) != ("xarray", "Dataset"):
        return False
    variables = data.data_vars.values()
    return any(each.ndim not in (1, 2) for each in variables) or len({each.dims[0] for each in variables}) > 1


def refusal(data: Any) -> UsageError:
    if isinstance(data, list | tuple):
        item = next(each for each in data if not isinstance(each, str | os.PathLike))
        return UsageError(
            f"Cannot read a {type(data).__name__} that holds {_type_name(item)}: it can only hold paths, "
            f"globs and URLs. Join tables into one first. {_AS_COLUMNS}"
        )
    what, advice = _known(data) or (f"data of type {_type_name(data)}", _ACCEPTED)
    return UsageError(f"Cannot read {what}. {advice}")


def _type_name(data: Any) -> str:
    kind = type(data)
    return kind.__name__ if _package(kind) == "builtins" else f"{_package(kind)}.{kind.__name__}"

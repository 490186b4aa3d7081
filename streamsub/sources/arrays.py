"""NumPy arrays as Arrow columns."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa

from streamsub.errors import DataError, listing

_TILE_BYTES = 128 * 1024


def member_names(name: str, width: int) -> tuple[str, ...]:
    """The names of a 2-D array's columns."""
    return tuple(f"{name}[{index}]" for index in range(width))


def common_length(lengths: Mapping[str, int], where: str) -> int:
    """The number of rows that all the arrays have."""
    names = defaultdict(list)
    for name, rows in lengths.items():
        names[rows].append(repr(name))
    if len(names) > 1:
        found = listing((f"{rows:,} ({listing(some, 4)})" for rows, some in names.items()), 6)
        raise DataError(
            f"The arrays of {where} have unequal numbers of rows: {found}. Give them all the same."
        )
    return next(iter(names))


def _arrow_ready(dtype: np.dtype) -> np.dtype:
    """The nearest dtype that Arrow converts."""
    if dtype.kind == "M" and np.datetime_data(dtype) not in [
        (unit, 1) for unit in ("D", "s", "ms", "us", "ns")
    ]:
        unit = np.datetime_data(dtype)[0]
        return np.dtype(
            "M8[D]" if unit in "YMW" else "M8[ns]" if unit in ("ns", "ps", "fs", "as") else "M8[us]"
        )
    if dtype.kind == "f" and dtype.itemsize > 8:
        return np.dtype(np.float64)
    if dtype.kind in "TS":  # Arrow would cut fixed-width bytes at their first zero
        return np.dtype(object)
    return dtype if dtype.isnative else dtype.newbyteorder("=")


def arrow_type(dtype: np.dtype) -> pa.DataType | None:
    """The Arrow type of a dtype's values, if there is one."""
    if dtype.kind in "TUSO":
        return pa.string()
    try:
        return pa.from_numpy_dtype(_arrow_ready(dtype))
    except pa.ArrowException:
        return None


def to_arrow(values: np.ndarray) -> pa.Array:
    """A 1-D array's values, sharing its memory where the layouts agree."""
    values = values.astype(_arrow_ready(values.dtype), copy=False)
    if values.dtype.kind == "O" and isinstance(values, np.ma.MaskedArray):
        values = np.where(np.ma.getmaskarray(values), np.array(None), values.data)
    array = pa.array(values, from_pandas=values.dtype.kind == "O")
    return array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array


def split_columns(block: np.ndarray, members: Sequence[int]) -> list[np.ndarray]:
    """Some columns of a 2-D array, each contiguous."""
    if block.strides[0] == block.itemsize or block.dtype.kind not in "biuf" or np.ma.isMaskedArray(block):
        return [block[:, member] for member in members]
    # Taking one whole column at a time would pull the block through the cache once for each.
    columns = np.empty((len(members), len(block)), block.dtype.newbyteorder("="))
    chosen = slice(None) if list(members) == list(range(block.shape[1])) else list(members)
    step = max(_TILE_BYTES // (block.shape[1] * block.itemsize), 64)
    for start in range(0, len(block), step):
        columns[:, start : start + step] = block[start : start + step, chosen].T
    return list(columns)

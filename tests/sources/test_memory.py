import datetime
import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from streamsub.errors import DataError, UsageError
from streamsub.sources import open_source
from tests.sources.reading import batches, read
from tests.sources.writers import example_table

FORMS = {
    "table": lambda table: pa.concat_tables([table.slice(0, 1234), table.slice(0, 0), table.slice(1234)]),
    "batch": lambda table: table.to_batches()[0],
    "pandas": lambda table: table.to_pandas().set_axis(np.arange(len(table))[::-1]),
    "pandas-object": lambda table: table.to_pandas().astype(object),
    "pandas-nullable": lambda table: table.to_pandas().convert_dtypes(),
    "pandas-arrow": lambda table: table.to_pandas(types_mapper=pd.ArrowDtype),
    "pandas-category": lambda table: table.to_pandas(strings_to_categorical=True),
    "polars": pl.from_arrow,
    "polars-category": lambda table: pl.from_arrow(table).cast({"region": pl.Categorical}),
    "arrays": lambda table: {name: table[name].to_numpy() for name in table.column_names},
    "lists": lambda table: table.to_pydict(),
    "records": lambda table: table.to_pandas().to_records(index=False),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_table(form):
    table = example_table()
    source = open_source(FORMS[form](table))
    assert read(source) == table.to_pydict()
    copy = pickle.loads(pickle.dumps(source.chunks[0]))
    assert pa.Table.from_batches(copy.batches(list(source.columns.values()), 999)).to_pydict() == read(source)
    assert copy.version == source.chunks[0].version


@pytest.mark.parametrize(
    "wrap", [dict, pa.table, pl.DataFrame, lambda columns: pd.DataFrame(columns, copy=False)]
)
def test_numbers_are_not_copied_and_a_chunk_pickles_alone(wrap):
    values = np.arange(1_000_000.0)
    source = open_source(wrap({"x": values}))
    last = source.chunks[-1]
    batch = next(last.batches([source.columns["x"]], 100))
    assert np.shares_memory(batch["x"].to_numpy(), values)
    assert batch["x"][0].as_py() == last.first_row
    assert len(pickle.dumps(last)) < 1.1 * 8 * last.rows


@pytest.mark.parametrize(("order", "dtype"), [("C", "<f8"), ("F", "<f4"), ("C", ">i4"), ("F", ">f8")])
def test_a_two_dimensional_memory_map_is_a_group(tmp_path, order, dtype):
    matrix = np.arange(3 * 140_000).reshape(-1, 3).astype(dtype, order=order)
    np.save(tmp_path / "X.npy", matrix)
    source = open_source({"X": np.load(tmp_path / "X.npy", mmap_mode="r"), "y": np.zeros(len(matrix))})
    assert source.groups == {"X": ("X[0]", "X[1]", "X[2]")}
    for members in ([0, 1, 2], [2, 0]):
        found = pa.Table.from_batches(batches(source, [f"X[{member}]" for member in members], 50_000))
        np.testing.assert_array_equal(np.column_stack(found.columns), matrix[:, members])


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (np.ma.array([1, 2], mask=[False, True]), [1, None]),
        (np.ma.array(["a", "b"], mask=[False, True]), ["a", None]),
        (np.array(["a", np.nan, None, pd.NA], object), ["a", None, None, None]),
        (["a", np.nan], ["a", None]),
        ([1, None], [1, None]),
        ([2**70, 1], [2.0**70, 1]),
        ([1, 2.5, None], [1, 2.5, None]),
        ([True, None], [True, None]),
        ([Decimal("19.99"), None], [19.99, None]),
        ([datetime.date(2024, 3, 1), None], [datetime.date(2024, 3, 1), None]),
        ([datetime.datetime(2024, 3, 1, 5), None], [datetime.datetime(2024, 3, 1, 5), None]),
        (np.array(["2024-03", "NaT"], "M8[M]"), [datetime.date(2024, 3, 1), None]),
        (np.array([b"a\0b", b"c"]), ["a\0b", "c"]),
        (np.array(["é"], np.dtypes.StringDType()), ["é"]),
        (np.array([1.5], np.longdouble), [1.5]),
        (pd.array([1, None], "Int8"), [1, None]),
        (pd.Categorical([2020, None]), [2020, None]),
        (pd.cut([1, 7], [0, 5, 10]), ["(0, 5]", "(5, 10]"]),
        (pd.arrays.SparseArray([0.0, 2.0], fill_value=0), [0, 2]),
        (pl.Series(["b", None], dtype=pl.Enum(["a", "b"])), ["b", None]),
        (pa.array(["a", None]).dictionary_encode(null_encoding="encode"), ["a", None]),
        (pa.array(["a", None], pa.string_view()), ["a", None]),
        (pa.RunEndEncodedArray.from_arrays([2], [1.5]), [1.5, 1.5]),
    ],
)
def test_unusual_columns(values, expected):
    assert read({"x": values}) == read({"x": values}, batch_rows=1) == {"x": expected}


@pytest.mark.parametrize("values", [[1, "a"], np.array([1j, 2j]), [object(), object()]])
def test_an_unreadable_column_is_an_error_only_if_used(values):
    data = {"x": values, "y": [1, 2]}
    assert read(data, ["y"]) == {"y": [1, 2]}
    assert pickle.loads(pickle.dumps(open_source(data).chunks[0])).version
    with pytest.raises(DataError, match="'x'"):
        read(data, ["x"])


def test_tables_of_the_wrong_shape_are_explained():
    with pytest.raises(DataError, match=r"3 \('x'\), 2 \('y'\)"):
        open_source({"x": np.zeros(3), "y": np.zeros(2)})
    with pytest.raises(UsageError, match="'x' has 3 dimensions"):
        open_source({"x": np.zeros((2, 2, 2))})
    with pytest.raises(DataError, match="more than once"):
        read(pd.DataFrame([[1, 2]], columns=["x", "x"]))
    with pytest.raises(DataError, match="no columns"):
        open_source({})


def test_the_version_follows_the_values():
    values = np.zeros(5)
    before = open_source({"x": values}).chunks[0].version
    assert open_source({"x": values.copy()}).chunks[0].version == before
    values[3] = 1
    assert open_source({"x": values}).chunks[0].version != before

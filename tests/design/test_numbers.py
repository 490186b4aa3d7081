import math
import operator
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamsub import DataError
from streamsub.sources.columns import conform
from tests.design.support import fit, levels_of, rows_where, write_files

COMPARISONS = ["==", "!=", "<", "<=", ">", ">="]
INTEGERS = [pa.type_for_alias(f"{sign}int{bits}") for sign in ("", "u") for bits in (8, 16, 32, 64)]
DECIMALS = [pa.decimal128(12, 0), pa.decimal128(38, 0), pa.decimal128(38, 10), pa.decimal256(50, 0)]
EDGES = [sign * 2**power + step for sign in (1, -1) for power in (1, 31, 53, 63, 64) for step in (-1, 0, 1)]
PYTHON = {"minimum": min, "maximum": max, "floor": math.floor, "ceil": math.ceil}


def whole_numbers(low, high):
    return st.sampled_from([x for x in [0, *EDGES] if low <= x <= high]) | st.integers(low, high)


@st.composite
def whole_columns(draw, rows=6):
    stored = draw(st.sampled_from([*INTEGERS, pa.int64(), pa.uint64(), *DECIMALS]))
    if pa.types.is_decimal(stored):
        high = 10 ** min(stored.precision - stored.scale, 25) - 1
        low = -high
    else:
        low, high = int(np.iinfo(str(stored)).min), int(np.iinfo(str(stored)).max)
    values = draw(st.lists(whole_numbers(low, high), min_size=rows, max_size=rows))
    return [*values, None], pa.array([*values, None], stored)


EXPRESSIONS = st.recursive(
    st.sampled_from(["a", "b", "a", "b", "3", "10", str(2**53 + 1), str(-(2**63))]),
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from("+-*"), inner)
        | st.builds("({} {} {})".format, inner, st.sampled_from(["//", "%"]), st.sampled_from(["7", "-3"]))
        | st.builds("({} {} (abs({}) + 1))".format, inner, st.sampled_from(["//", "%"]), inner)
        | st.builds("{}({}, {})".format, st.sampled_from(["minimum", "maximum"]), inner, inner)
        | st.builds("{}({})".format, st.sampled_from(["abs", "floor", "ceil", "-"]), inner)
        | st.builds("({}) ** 2".format, st.sampled_from("ab"))
    ),
    max_leaves=4,
)


def in_python(text, **columns):
    """Each row's value, or None where a column that is used is null."""
    used = [name for name in columns if name in compile(text, "", "eval").co_names]
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    return [None if any(row[n] is None for n in used) else eval(text, PYTHON | row) for row in rows]


def true_rows(results):
    return [row for row, result in enumerate(results) if result]


@settings(max_examples=120)
@given(whole_columns(), whole_columns(), EXPRESSIONS, EXPRESSIONS, st.sampled_from(COMPARISONS))
def test_whole_number_arithmetic_is_pythons(a, b, left, right, comparison):
    table = pa.table({"a": a[1], "b": b[1], "row": range(7)})
    assert levels_of(table, left) == [x for x in in_python(left, a=a[0], b=b[0]) if x is not None]
    for where in (f"{left} {comparison} {right}", f"{left} {comparison} {left} + 1"):
        assert rows_where(table, where) == true_rows(in_python(where, a=a[0], b=b[0]))


@settings(max_examples=60)
@given(whole_columns(), whole_columns(), st.data())
def test_files_of_any_two_types_are_filtered_and_pruned_exactly(tmp_path_factory, first, second, data):
    values = first[0] + second[0]
    floats = [None if x is None else float(x) for x in values]
    tables = ({"a": first[1], "f": floats[:7]}, {"a": second[1], "f": floats[7:]})
    path = write_files(tmp_path_factory.mktemp("numbers"), *tables, row_group_size=2)
    present = [x for x in values if x is not None]
    near = data.draw(st.sampled_from(present)) + data.draw(st.integers(-1, 1))
    literal = data.draw(st.sampled_from([near, float(near), near + 0.5, 2**70, -(2**70)]))
    comparison = data.draw(st.sampled_from(COMPARISONS))
    assert levels_of(path, "a") == present
    for where in (
        f"a {comparison} {literal}",
        f"f {comparison} {literal}",
        f"a {comparison} f",
        f"a not in [{near}, {literal}, 0.5]",
    ):
        assert rows_where(path, where) == true_rows(in_python(where, a=values, f=floats)), where


@settings(max_examples=200)
@given(
    st.sampled_from([(pa.decimal32, 9), (pa.decimal64, 18), (pa.decimal128, 38), (pa.decimal256, 76)]),
    st.data(),
)
def test_a_decimal_is_its_nearest_double(kind, data):
    make, precision = kind
    scale, zeros = data.draw(st.integers(-5, precision)), data.draw(st.integers(0, precision - 1))
    largest = 10 ** data.draw(st.integers(1, precision - zeros)) - 1
    digits = data.draw(st.lists(st.integers(-largest, largest), min_size=1, max_size=6))
    unscaled = pa.array([0, None, *(x * 10**zeros for x in digits)], make(precision, 0))
    found = conform(unscaled.view(make(precision, scale))[1:], pa.float64()).to_pylist()
    assert found == [None, *(float(x * Fraction(10) ** (zeros - scale)) for x in digits)]


BIG = [2**60, 2**60 + 1, 2**60 + 2]


def test_large_identifiers_serve_in_a_fit(tmp_path):
    ids = np.random.default_rng(0).integers(2**60, 2**61, 400)
    path = write_files(tmp_path, {"y": ids % 3 * 1.0, "id": ids, "other": ids + np.arange(400) % 2})
    assert fit(path, where="id % 2 == 0").nobs == (ids % 2 == 0).sum()
    assert fit(path, where="id == other").nobs == 200
    assert fit(path, where="id % 1e3 == 7 or id % 2.0 == 1").nobs == (ids % 2).sum()
    expected = {"Intercept": 0, "C(id % 3)[T.1]": 1, "C(id % 3)[T.2]": 2}
    assert fit(path, "y ~ C(id % 3)").params.to_dict() == pytest.approx(expected)
    assert fit(path, "I(other - id) ~ 1").params.iloc[0] == pytest.approx(0.5)


@pytest.mark.parametrize(
    "values",
    [
        [*BIG, float("nan")],
        np.array([x + 2**63 for x in BIG], object),
        np.array([x + 2**90 for x in BIG], object),
        np.array([Decimal(BIG[0]), BIG[1], Decimal(BIG[2]), None], object),
        pd.array([*BIG, None], "Int64"),
        pl.Series([x + 2**90 for x in BIG], dtype=pl.Int128),
    ],
)
def test_large_python_numbers_are_exact(values):
    data = {"a": values, "row": np.arange(len(values))}
    assert rows_where(data, "a % 4 == 1") == rows_where(data, f"a == {values[1]}") == [1]
    assert levels_of(data, "a") == list(values)[:3]


def test_large_integers_beside_floats_are_numbers_but_are_never_taken_for_equal(tmp_path):
    path = write_files(tmp_path, {"a": BIG}, {"a": [0.5]})
    assert rows_where(path, "a > 1") == [0, 1, 2]
    assert fit(path, "a ~ 1").params.iloc[0] == pytest.approx(0.75 * 2**60)
    for formula, where in (("row ~ C(a)", None), ("row ~ 1", "a % 2 == 0"), ("row ~ 1", f"a == {BIG[1]}")):
        with pytest.raises(DataError, match=r"'a' is int64 in .*0\.parquet, float64 in .*1\.parquet"):
            fit(path, formula, where=where)


def test_a_result_past_any_double_is_an_error():
    with pytest.raises(DataError, match="no finite value"):
        fit({"y": [1.0, 2.0, 3.0], "a": BIG}, "y ~ I(a ** 1000000000000 % 7)")


@pytest.mark.parametrize("types", [["float16"], ["float32"], ["float32", "float64"], ["float16", "float32"]])
@pytest.mark.parametrize("comparison", [operator.eq, operator.le, operator.lt])
def test_a_fraction_is_the_same_in_every_width(tmp_path, types, comparison):
    values = [0.1, 0.3, 0.7]
    path = write_files(tmp_path, *({"a": np.array(values, one)} for one in types), row_group_size=1)
    symbol = {operator.eq: "==", operator.le: "<=", operator.lt: "<"}[comparison]
    assert rows_where(path, f"a {symbol} 0.3") == true_rows(comparison(x, 0.3) for x in values * len(types))
    assert len(set(levels_of(path, "a"))) == 3


def test_an_integer_is_not_rounded_to_suit_a_float_column():
    assert rows_where({"a": np.array([2**24], "f4"), "row": [0]}, f"a < {2**24 + 1}") == [0]

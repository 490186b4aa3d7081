import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.design.support import fit, rows_where

pytestmark = pytest.mark.filterwarnings("ignore:The 'fastparquet' engine")
CODES = np.arange(30) % 3
FRAME = pd.DataFrame({"y": CODES + np.sin(np.arange(30)), "x": np.cos(np.arange(30))})
FORMS = {
    "pandas": lambda frame, path: frame,
    "arrow": lambda frame, path: pa.Table.from_pandas(frame),
    "pyarrow": lambda frame, path: frame.to_parquet(path) or path,
    "fastparquet": lambda frame, path: frame.to_parquet(path, engine="fastparquet") or path,
}


@pytest.fixture(params=FORMS)
def form(request, tmp_path):
    return lambda frame: FORMS[request.param](frame, tmp_path / "a.parquet")


@pytest.mark.parametrize("ordered", [False, True])
def test_a_declared_order_is_mentioned_where_it_would_matter(form, ordered):
    g, h = (
        pd.Categorical.from_codes(CODES, names, ordered) for names in (["low", "mid", "high"], list("abc"))
    )
    data = form(FRAME.assign(g=g, h=h))
    model = fit(data, "y ~ g")
    assert list(model.params.index) == ["Intercept", "g[T.low]", "g[T.mid]"]
    assert ["C(g, Treatment('low'))" in text for text in model.warnings] == [True]
    assert "'low', 'mid', 'high'" in fit(data, "g ~ 1", "softmax").warnings[0]
    assert fit(data, "y ~ C(g, Treatment('low'))").warnings == []
    assert fit(data, "y ~ h", where="g != 'mid'").warnings == []


def test_only_an_enum_of_polars_declares_an_order(tmp_path):
    names = np.array(["mid", "low", "high"])[CODES]
    enum = pl.Series(names, dtype=pl.Enum(["low", "mid", "high"]))
    frame = pl.DataFrame({"y": FRAME["y"], "g": enum, "h": pl.Series(names, dtype=pl.Categorical)})
    frame.write_parquet(tmp_path / "a.parquet")
    for data in (frame, tmp_path):
        assert "Treatment('low')" in fit(data, "y ~ g").warnings[0]
        assert fit(data, "y ~ h").warnings == []


def test_a_categorical_of_numbers_is_one_and_no_row_is_pruned_by_its_order(form):
    sizes = pd.Categorical.from_codes(CODES, [2, 10, 5], ordered=True)
    data = form(FRAME.assign(size=sizes, row=range(30)))
    model = fit(data, "y ~ size")
    assert list(model.params.index) == ["Intercept", "size[T.5]", "size[T.10]"]
    assert "declares an order" in model.warnings[0]
    assert rows_where(data, "size > 7") == list(range(1, 30, 3))


def test_an_unnamed_index_is_no_covariate(form):
    model = fit(form(FRAME.query("x > -0.5")), "y ~ .")
    assert (list(model.params.index), model.warnings) == (["Intercept", "x"], [])


def test_a_named_index_can_be_used_and_a_dot_says_what_it_does_with_it(form):
    data = form(FRAME.set_index(pd.Index(np.arange(30) ** 2, name="id")))
    model = fit(data, "y ~ .")
    assert ["'id'" in text and "index" in text for text in model.warnings] == [True]
    assert ("id" in model.params) == ("includes" in model.warnings[0])
    assert fit(data, "y ~ . - id").warnings == []
    assert fit(data, "y ~ x", where="id < 100").nobs == 10


def test_the_dot_names_what_it_leaves_out():
    days = [datetime.date(2024, 1, 1 + code) for code in CODES]
    data = FRAME.assign(day=days, mixed=[1, "a"] * 15, wait=pd.to_timedelta(CODES, "s"))
    assert "'day' (date), 'mixed' (unreadable), 'wait' (duration" in fit(data, "y ~ .").warnings[0]
    assert fit(data, "y ~ . + C(day) - mixed - wait").warnings == []


def test_damaged_pandas_metadata_is_passed_over(tmp_path):
    for metadata in (b"{", b"[]", b'{"columns": [{"name": "x"}]}', b"\xff"):
        table = pa.table(dict(FRAME.items())).replace_schema_metadata({b"pandas": metadata})
        pq.write_table(table, tmp_path / "a.parquet")
        assert fit(tmp_path, "y ~ .").nobs == fit(table, "y ~ .").nobs == 30

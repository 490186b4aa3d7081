import contextlib
import datetime
import re

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamsub import StreamsubError, UsageError
from streamsub.design.formula import parse_formula
from streamsub.design.frame import BatchOrigin
from streamsub.design.row_filter import RowFilter
from streamsub.families import make_family
from streamsub.sources import open_source
from tests.design.support import fit, rows_where

TABLE = pa.table(
    {
        "y": [1.0, 2.0, 4.0, 3.0],
        "x": [0.5, None, -1.0, 2.0],
        "n": [2**62, 0, -3, 1],
        "g": ["a", "b", None, "a"],
        "t": pa.array([0, 1, None, 2**62], pa.timestamp("ns", "Europe/Paris")),
        "d": [datetime.date(2024, 1, 31)] * 4,
        "row": range(4),
    }
)


@pytest.mark.parametrize(
    ("where", "hint"),
    [
        ("x is not null", "x is not None"),
        ("x IS NULL", "x is None"),
        ("x == NULL", "x is None"),
        ("x != NA", "x is None"),
        ("!is.na(x)", "x is not None"),
        ("x.notna()", "x is not None"),
        ("x > 0 AND n < 1", "'and'"),
        ("NOT x > 0", "'not'"),
        ("x > 0 && n < 1", "'and'"),
        ("x > 0 || n < 1", "'or'"),
        ("g = 'a'", "=="),
        ("n <> 1", "!="),
        ("x BETWEEN 1 AND 2", "1 <= x <= 2"),
        ("x.between(1, 2)", "1 <= x <= 2"),
        ("g LIKE 'a%'", "g in ['a', 'b']"),
        ("g.str.startswith('a')", "g in ['a', 'b']"),
        ("g NOT IN ('a', 'b')", "x not in [1, 2]"),
        ("g %in% c('a', 'b')", "x in [1, 2]"),
        ("g.isin(['a'])", "x in [1, 2]"),
        ("n == TRUE", "True"),
        ("x^2 > 1", "**"),
        ("n %% 2 == 0", "remainder is %"),
        ("d > DATE '2024-01-01'", "quoted text"),
        ("d > 2024-01-01", "quoted text"),
        ("d > 2024-11-11", "quoted text"),
        ("g == a", "quotes"),
    ],
)
def test_a_filter_in_another_language_is_answered_in_ours(where, hint):
    with pytest.raises(UsageError, match=re.escape(hint)):
        rows_where(TABLE, where)


@pytest.mark.parametrize(
    ("formula", "hint"),
    [
        ("y ~ x | g | x ~ g", "no instruments"),
        ("y ~ x + (1 | g)", "y ~ x | group"),
        ("y ~ factor(n)", "C(x)"),
        ("y ~ as.factor(n)", "C(x)"),
        ("y ~ relevel(g, ref='b')", "Treatment"),
        ("y ~ I(x^2)", "I(x**2)"),
        ("y ~ pow(x, 2)", "I(x**2)"),
        ("y ~ ns(x, 4)", "cr(x, df=4"),
        ("y ~ ntile(x, 4)", "qcut(x, 10)"),
        ("y ~ coalesce(x, 0)", "fillna(x, value)"),
        ("y ~ cut(x, c(0, 1))", "[1, 2, inf]"),
        ("y ~ cut(x, breaks=3)", "cut(x, bins"),
        ("y ~ date_part('hour', x)", "hour(t)"),
        ("y ~ cbind(x, n)", "left of ~"),
        ("y ~ ifelse(x > 0, 1, 0)", "where(x > 0, a, b)"),
        ("y ~ ln(x)", "logarithm is log"),
        ("y + n ~ x", "cbind(s, f) ~ x"),
        ("cbind(y, n) ~ x", "for the binomial family"),
        ("y = x", "Put ~"),
    ],
)
def test_a_formula_in_another_language_is_answered_in_ours(formula, hint):
    with pytest.raises(UsageError, match=re.escape(hint)):
        fit(TABLE, formula)


def test_quoted_text_draws_no_hint():
    with pytest.raises(UsageError, match=r"invalid syntax\.$"):
        rows_where(TABLE, "g == 'x AND y = z' +")


def test_a_power_that_changes_nothing_is_mentioned():
    assert "I(x**2)" in fit(TABLE, "y ~ x + x^2").warnings[0]
    assert not [text for text in fit(TABLE, "y ~ (x + row)^2").warnings if "I(" in text]


ATOMS = [
    "x",
    "n",
    "g",
    "t",
    "d",
    "0",
    "-1",
    "2.5",
    "1e308",
    str(10**30),
    "True",
    "None",
    "'a'",
    "'2024-01-31'",
]
ATOMS += ["'9999-12-31T23:59:59.999999999-23:59'", "'0000-01-01'", "''", "'\\ud800'"]
OPERATORS = ["+", "-", "*", "/", "//", "%", "**", "==", "<", ">=", "and", "|", "is", "in"]
EXPRESSIONS = st.recursive(
    st.sampled_from(ATOMS),
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from(OPERATORS), inner)
        | st.builds("{}({})".format, st.sampled_from(["log", "abs", "floor", "not ", "-", "C", "I"]), inner)
        | st.builds("({} in [{}, {}])".format, inner, inner, inner)
        | st.builds("minimum({}, {})".format, inner, inner)
    ),
    max_leaves=5,
)


@settings(max_examples=300)
@given(EXPRESSIONS, EXPRESSIONS, st.integers(0, 60), st.none() | st.text("()[]'`~.,=|\\^ é", max_size=2))
def test_generated_and_damaged_text_gives_values_or_an_error(first, second, place, damage):
    def damaged(text):
        return text if damage is None else text[:place] + damage + text[place + 1 :]

    with contextlib.suppress(StreamsubError):
        assert set(rows_where(TABLE, damaged(f"{first} < {second}"))) <= {0, 1, 2, 3}
    source, family = open_source(TABLE), make_family("gaussian", None)
    with contextlib.suppress(StreamsubError), np.errstate(all="ignore"):
        formula = parse_formula(damaged(f"y ~ C({first}):I({second})"), family, source.columns, {})
        row_filter = RowFilter.over(formula.variables, source.columns)
        frame = row_filter.apply(next(source.chunks[0].batches(row_filter.columns, 4)), BatchOrigin())
        assert len(frame) + frame.dropped == 4

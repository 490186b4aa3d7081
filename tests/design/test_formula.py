"""Formulas and filters: the same columns as formulaic, clear errors, and never any code."""

import datetime
import sys

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix
from hypothesis import given, settings
from hypothesis import strategies as st

import streamsub
from streamsub import DataError, StreamsubError, UsageError
from streamsub.design.formula import parse_formula
from streamsub.design.model import Model
from streamsub.design.row_filter import RowFilter
from streamsub.execution.passes import frames
from streamsub.families import make_family
from streamsub.sampling.survey import levels_in
from streamsub.sources import open_source
from tests.support import gap, make_frame, oracle, write_parts

pytestmark = pytest.mark.filterwarnings("ignore::streamsub.StreamsubWarning")

RANDOM = np.random.default_rng(0)
FRAME = make_frame(200, "gaussian").assign(
    h=RANDOM.choice(["Z", "a", "é", "b c"], 200),
    k=RANDOM.choice([10, 2, -1], 200),
    f=RANDOM.choice([1.0, 2.5], 200),
    **{"odd name": RANDOM.normal(1000, 1, 200)},
)
FACTORS = [
    "a",
    "b",
    "g",
    "h",
    "C(k)",
    "C(f)",
    "`odd name`",
    "log(e)",
    "I(a**2)",
    "I(a*b+1)",
    "exp(b)",
    "np.sqrt(e)",
]
FACTORS += ["C(g, contr.treatment('north'))", "{a/e}", "np.abs(a)", "k"]


def design(text, frame):
    """Our matrix in the user's columns, by way of the internal basis."""
    source, family = open_source(frame), make_family("gaussian")
    formula = parse_formula(text, family, source.columns, source.groups)
    (rows,) = frames(source.chunks[0], RowFilter.over(formula.variables, source.columns))
    model = Model.build(formula, family, levels_in(rows, formula.variables)).suited_to(rows)
    np.testing.assert_allclose((model.to_user @ model.to_internal).toarray(), np.eye(model.width), atol=1e-5)
    return pd.DataFrame(
        model.encode(rows).matrix.times(model.to_internal.T.toarray()).T, columns=model.layout.names
    )


@st.composite
def formulas(draw):
    def term():
        factors = draw(st.lists(st.sampled_from(FACTORS), min_size=1, max_size=3, unique=True))
        shape = draw(st.sampled_from([":", "*", "**", "/"]))
        return f"({' + '.join(factors)})**2" if shape == "**" else shape.join(factors)

    terms = " + ".join(term() for _ in range(draw(st.integers(1, 3))))
    without, change = (
        draw(st.sampled_from(["", "", "0 + "])),
        draw(st.sampled_from(["", "", " - 1", " + e - a"])),
    )
    return f"y ~ {without}{terms}{change}"


@settings(max_examples=120)
@given(formulas())
def test_the_design_matrix_is_formulaics(text):
    expected, found = model_matrix(text, FRAME).rhs, design(text, FRAME)
    assert list(found.columns) == list(expected.columns)
    np.testing.assert_allclose(found, expected.astype(float), rtol=1e-7, atol=1e-6)


def test_statsmodels_names_for_booleans_references_and_the_dot():
    frame = FRAME.assign(flag=FRAME["b"] > 1)
    text = "y ~ flag + I(a > 0) + C(h, Treatment(reference='a')) + np.log(e)"
    assert gap(streamsub.fit(frame, text, family="gaussian"), oracle(frame, text, "gaussian")) < 1e-8
    dotted = streamsub.fit(
        frame[["y", "a", "g", "w", "b"]].assign(day=datetime.date.today()),
        "y ~ . - b",
        "gaussian",
        weights="w",
    )
    assert list(dotted.params.index) == ["Intercept", "a", "g[T.north]", "g[T.west]"]


def test_a_matrix_stands_for_its_columns():
    data = {"X": FRAME[["a", "b"]].to_numpy(), "y": FRAME["y"].to_numpy()}
    fit = streamsub.fit(data, "y ~ X + I(X[0]**2)", family="gaussian")
    assert list(fit.params.index) == ["Intercept", "X[0]", "X[1]", "I(X[0] ** 2)"]
    np.testing.assert_allclose(
        fit.params, streamsub.fit(FRAME, "y ~ a + b + I(a**2)", family="gaussian").params
    )


EXECUTED = []


def _audit(event, arguments):
    if (
        EXECUTED
        and event == "exec"
        and arguments[0].co_filename in ("<string>", "<unknown>", "<formula>", "")
    ):
        EXECUTED.append(arguments[0])


sys.addaudithook(_audit)
TOKENS = [
    *"yabgk.~+-*:/^()[]{},`'\"|&<>=% \n\\01",
    "**",
    "==",
    "C(",
    "I(",
    "log(",
    "offset(",
    "Q(",
    "2",
    "1e999",
    " in ",
]
TOKENS += [
    "__import__('os')",
    "lambda:",
    ".__class__",
    "open('x','w')",
    "for a in b",
    " if ",
    "None",
    "'east'",
    "\x00",
    "µ",
]


@pytest.fixture(scope="module")
def imported():
    """Importing a module runs code of its own."""
    streamsub.fit(FRAME, "y ~ a + g", family="gaussian", where="b > 0")


@settings(max_examples=800)
@given(
    st.sampled_from(["", "y ~ ", "y ~ a + I(", "y ~ C(", "I("]),
    st.lists(st.sampled_from(TOKENS), max_size=8).map("".join) | st.text(max_size=12),
    st.sampled_from(["", ")", ") ~ a"]),
    st.booleans(),
)
def test_any_text_gives_a_fit_or_an_error_and_runs_nothing(imported, start, middle, end, as_filter):
    text, options = ("y ~ a", {"where": middle}) if as_filter else (start + middle + end, {})
    EXECUTED[:] = ["watching"]
    try:
        assert streamsub.fit(FRAME, text, family="gaussian", **options).nobs
    except StreamsubError as error:
        assert str(error)  # noqa: PT017
    finally:
        executed, EXECUTED[:] = EXECUTED[1:], []
    assert not executed


@pytest.mark.parametrize(
    "code",
    [
        "I(open({0!r}, 'w'))",
        "{{__import__('pathlib').Path({0!r}).touch()}}",
        "C(g, open({0!r}, 'w'))",
        "center(open({0!r}, 'w'))",
    ],
)
def test_code_is_refused(tmp_path, code):
    code = code.format(str(tmp_path / "made"))
    for text, where in ((f"y ~ {code}", None), (f"{code} ~ .", None), (f"{code} ~ a", None), ("y ~ a", code)):
        with pytest.raises(UsageError):
            streamsub.fit(FRAME, text, family="gaussian", where=where)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y ~ odd_name", "Did you mean 'odd name'"),
        ("y ~ log(g)", "holds text"),
        ("a + b", "one response"),
        ("y + a ~ b", "one response"),
        ("g ~ a", "is categorical"),
        ("y ~ C(g, Treatment('south'))", "no level 'south'"),
        ("y ~ C(g, Sum)", "treatment coding"),
        ("y ~ a:offset(b)", "offset cannot"),
        ("y ~ 0", "no terms"),
        ("y ~ te(a)", "not allowed"),
        ("y ~ (a + b)**99", "whole number up to 8"),
        ("y ~ " + "(" * 101 + "a" + ")" * 101, "nested more than 100"),
        ("y ~ I(" + "-" * 5000 + "a)", "nested|Cannot read"),
        ("y ~ " + "a + " * 30_000 + "a", "limit is 100,000"),
        ("y ~ " + "*".join(f"x{n}" for n in range(40)), "too many terms"),
        ("y ~ (" + "+".join(f"x{n}" for n in range(200)) + ")**3", "too many terms"),
        ("y ~ a:b:g:h:k:f:e:w:log(e)", "limit is 8"),
    ],
    ids=lambda value: value[:30],
)
def test_a_wrong_formula_says_what_is_wrong(text, message):
    with pytest.raises(UsageError, match=message):
        streamsub.fit(FRAME, text, family="gaussian")


@pytest.fixture(scope="module")
def filtered(tmp_path_factory):
    """Sorted row groups and partitions, so that filters prune, with nulls in both kinds of column."""
    frame = make_frame(6000, "gaussian").sort_values("b", ignore_index=True)
    frame["n"] = np.where(RANDOM.random(6000) < 0.1, np.nan, np.arange(6000) // 500)
    frame["t"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(np.arange(6000), "h")
    frame["zoned"], frame["day"] = (
        frame["t"].dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"),
        frame["t"].dt.date,
    )
    frame["s"], frame["flag"] = frame["g"].where(frame["a"] > -1), frame["b"] > 2
    frame["single"], frame["big"] = (frame["n"] / 10).astype(np.float32), 2**60 + np.arange(6000)
    directory = tmp_path_factory.mktemp("filtered")
    for name, part in frame.groupby("g"):
        write_parts(part.drop(columns="g"), directory / f"g={name}", 1, row_group_size=100)
    return frame, directory


@pytest.mark.parametrize(
    ("where", "twin", "prunes"),
    [
        ("b > 2", "b > 2", True),
        ("0 < b <= 1 and g != 'west'", "0 < b <= 1 and g != 'west'", True),
        ("g in ['east', 'west']", "g != 'north'", True),
        ("not (n in (1, 3))", "n == n and n != 1 and n != 3", True),
        ("n not in [1, 2.5] or a > 1", "(n == n and n != 1) or a > 1", False),
        ("(n >= 4) & ~(s == 'east')", "n >= 4 and s == s and s != 'east'", True),
        ("n is None", "n != n", False),
        ("s is not None and s == g", "s == s", False),
        ("t >= '2024-05-01 12:00'", "t >= '2024-05-01 12:00'", True),
        ("zoned < '2024-03-01'", "t < '2024-02-29 15:00'", True),
        (
            "day == '2024-02-02' or day > '2024-09-01T06:00'",
            "'2024-02-02' <= t < '2024-02-03' or t >= '2024-09-02'",
            False,
        ),
        ("flag", "flag", True),
        ("single == 0.3", "n == 3", True),
        (f"big < {2**60 + 777}", "index < 777", False),
        ("log(a) > -1 and b + 1 < 2 * e", "a > exp(-1) and b + 1 < 2 * e", False),
    ],
)
def test_filters_keep_the_rows_that_pandas_keeps(filtered, where, twin, prunes):
    frame, directory = filtered
    rows = frame.query(twin)
    fit = streamsub.fit(directory, "y ~ 1", family="gaussian", where=where)
    assert (fit.nobs, fit.params.iloc[0]) == pytest.approx((len(rows), rows["y"].mean()))
    assert fit.reads < 0.99 or not prunes


@pytest.mark.parametrize(
    ("where", "error", "message"),
    [
        ("b = 1", UsageError, "Equality is =="),
        ("a > 1 & b < 2", UsageError, "parentheses"),
        ("g == 1", UsageError, "quoted text"),
        ("t > 'May'", UsageError, "not one date"),
        ("b > 99", DataError, "No row can match"),
        ("a + b > 99", DataError, "6,000 fail the filter"),
    ],
)
def test_a_wrong_filter_says_what_is_wrong(filtered, where, error, message):
    with pytest.raises(error, match=message):
        streamsub.fit(filtered[1], "y ~ a", family="gaussian", where=where)

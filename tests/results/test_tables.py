"""Tables fit the terminal, and shortened names stay apart."""

import io
import re
import unicodedata

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rich.cells import cell_len

import streamsub
from streamsub.cli.inspection import inspection
from streamsub.report.tables import number
from streamsub.text import abbreviations, wrap
from tests.support import FORMULA, make_frame

YEARS = range(2021, 2025)
LONG = [f"{'policy holder ' * 4}since {year} {'with no claims ' * 4}" for year in YEARS]
WIDE = ["a", "北京市朝阳区", "cafe\u0301", "東京都" * 20, "\U0001f697"]
NAME = "a_measurement_that_has_a_very_long_name_" * 2


@pytest.fixture(scope="module")
def frame():
    random, frame = np.random.default_rng(0), make_frame(600, "gaussian")
    numbers = {f"{NAME}{n}_{NAME}": random.normal(size=600) for n in range(3)}
    return frame.assign(long=random.choice(LONG, 600), wide=random.choice(WIDE, 600), **numbers)


@pytest.fixture(autouse=True)
def narrow(monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")


def tables(text):
    """The rows of each table, once it is checked that all lines fit and all rows are aligned."""
    assert max(map(cell_len, text.splitlines())) == 80
    found = [body.splitlines() for body in re.findall(r"^-{80}\n(.*?)\n={80}", text, re.S | re.M)]
    assert {cell_len(row) for rows in found for row in rows} == {80}
    return found


def labels(rows, figures=6):
    return [row.rsplit(None, figures)[0] for row in rows]


def test_long_and_wide_names_fit_and_stay_apart(frame):
    fit = streamsub.fit(frame, "y ~ a + long * wide", "gaussian")
    shown = labels(tables(fit.summary())[0])
    assert len(set(shown)) == len(fit.params)
    assert {"Intercept", "a", "wide[T.北京市朝阳区]", "wide[T.cafe\u0301]"} <= set(shown)
    assert [year for label in shown[2:5] for year in YEARS if str(year) in label] == [2022, 2023, 2024]
    assert "Long names are shortened" in fit.summary()
    assert LONG[1] in fit.summary().as_html()


def test_a_wider_terminal_shows_names_whole(frame, monkeypatch):
    monkeypatch.setenv("COLUMNS", "300")
    fit = streamsub.fit(frame, "y ~ long", "gaussian")
    assert all(name in fit.summary() for name in fit.params.index)
    assert "shortened" not in fit.summary()
    tables(streamsub.fit(frame, "y ~ a", "gaussian").summary())


def test_every_kind_of_table_fits(frame):
    terms = [name for name in frame if NAME in name]
    classes = streamsub.fit(frame, "long ~ a + wide", "softmax").summary()
    first, *others = map(labels, tables(classes))
    assert others == [first, first]
    assert len(set(re.findall(r"^(.*?) +coef ", classes, re.M))) == 3
    formulas = [f"y ~ {term}" for term in [*terms, "wide", "long"]]
    assert len(tables(streamsub.fit_many(frame, formulas, family="gaussian").summary())) == 3
    average = streamsub.average(frame, "y ~ " + " + ".join(terms), "all", family="gaussian")
    _, ranking, weights = tables(average.summary())
    assert (len(set(labels(ranking, 2))), len(set(labels(weights, 1)))) == (8, 3)
    nested = frame.assign(nested=[{NAME: 1, "b": [2.0]}] * 600, at=pd.Timestamp("2024", tz="Europe/Rome"))
    (columns,) = tables(inspection(nested, False, {}))
    assert len({row.split()[0] for row in columns}) == nested.shape[1]


@pytest.mark.parametrize(("response", "covariate"), [(1e6, 1), (1e60, 1e-60), (1e-60, 1e60)])
def test_extreme_numbers_fit(frame, response, covariate):
    scaled = frame.assign(y=(1e-4 * frame.y - 5 * frame.a - 3) * response, a=frame.a * covariate)
    fit = streamsub.fit(scaled, "y ~ a + b", "gaussian")
    (rows,) = tables(fit.summary())
    assert [float(row.split()[1]) for row in rows] == pytest.approx(fit.params.tolist(), rel=5e-3, abs=0)


def test_an_ascii_stream_gets_an_aligned_table(frame, monkeypatch):
    fit = streamsub.fit(frame, "y ~ wide", "gaussian")
    monkeypatch.setattr("sys.stdout", io.TextIOWrapper(io.BytesIO(), "ascii"))
    assert fit.summary().isascii()
    assert r"wide[T.cafe\u0301]" in labels(tables(fit.summary())[0])


def test_labels_in_plots_stay_apart(frame):
    axes = streamsub.fit(frame, "y ~ long", "gaussian").plot("coefficients").axes[0]
    assert len({label.get_text() for label in axes.get_yticklabels()}) == 4
    figure = streamsub.fit(frame, "long ~ a", "softmax").plot("coefficients")
    assert len({text.get_text() for text in figure.subfigs[0].legends[0].texts}) == 3


def test_the_closing_lines_give_a_standard_deviation_and_no_bound():
    options = {"estimator": "weighted", "size": 1000, "pilot_size": 500, "seed": 1}
    fit = streamsub.fit(make_frame(8000), FORMULA, "binomial", **options)
    tables(fit.summary())
    shown = re.search(r"Largest sampling standard deviation of a coefficient: (\S+)", fit.summary())
    worst = (fit.sampling_se / np.sqrt(fit.bse**2 - fit.sampling_se**2)).max()
    assert float(shown[1]) == float(f"{worst:.2g}")
    assert not re.search("at most|up to", fit.summary())
    assert fit.summary().endswith("reads of the data.")


PIECES = ["a", "b", " ", "...", "#1", "北", "é", "e\u0301", "\n", "\\n", "\u2764\ufe0f", "x" * 30]
TEXTS = st.lists(st.sampled_from(PIECES), max_size=12).map("".join)


@given(st.sets(TEXTS, max_size=30), st.integers(12, 40), st.sampled_from(["", "p" * 50]))
def test_any_names_get_distinct_labels_that_fit(cores, width, padding):
    found = abbreviations([padding + core + padding for core in cores], width).values()
    assert len({unicodedata.normalize("NFC", label).rstrip() for label in found}) == len(cores)
    assert all(cell_len(label) <= width for label in found)


@given(TEXTS.map(repr), st.integers(12, 40))
def test_wrapping_loses_only_spaces(text, width):
    lines = wrap(text, width)
    assert "".join(lines).replace(" ", "") == text.replace(" ", "")
    assert max(map(cell_len, lines)) <= width


@given(st.floats(-1e300, 1e300, allow_subnormal=False))
def test_any_number_takes_ten_columns(value):
    assert len(number(value)) <= 10
    assert float(number(value)) == pytest.approx(value, rel=0.05, abs=0)

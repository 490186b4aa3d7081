"""Splines, polynomials, bands and lumps: what they learn, and what becomes of rows outside it."""

import json
from dataclasses import replace
from fractions import Fraction
from functools import reduce

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix

import streamsub
from streamsub import DataError, StreamsubWarning, UsageError
from streamsub.design.calls import parse_transform
from streamsub.design.expression import Parsed
from streamsub.design.transforms import distinct, factors, quantiles, splines
from streamsub.design.values import Coded
from tests.design.oracles import CONTEXT, assert_same, reference
from tests.support import make_frame, write_parts

RANDOM = np.random.default_rng(0)
COLUMNS = {
    "normal": RANDOM.normal(size=3000),
    "ties at both ends": np.clip(RANDOM.integers(-40, 60, 3000), 0, 20).astype(float),
    "instants": 1.7e9 + RANDOM.uniform(0, 1e6, 3000),
    "long tail": RANDOM.lognormal(0, 2, 3000) * RANDOM.choice([0, -1, 1, 1], 3000),
}
EXACT = {"exact": True, "size": 3000, "seed": 0}


def learnt(call, batches):
    parsed, passes = Parsed(call, {}), 0
    transform = parse_transform(parsed, parsed.root)
    while not transform.ready:
        state = transform.learn(reduce(transform.merge, map(transform.summarise, batches)))
        transform, passes = (
            replace(transform, state=json.loads(json.dumps(state))),
            passes + 1,
        )
    return transform, passes


@pytest.mark.parametrize("column", COLUMNS)
@pytest.mark.parametrize(
    "call",
    [
        "bs(x)",
        "bs(x, df=9)",
        "bs(x, 6, degree=1, include_intercept=True)",
        "bs(x, df=4, degree=0)",
        "cr(x, df=3)",
        "cr(x, 6, constraints='center')",
        "cc(x, df=5)",
        "poly(x, 1)",
        "poly(x, 5)",
        "poly(x, 2, raw=True)",
    ],
)
def test_columns_are_formulaics(call, column):
    x = COLUMNS[column]
    transform, _ = learnt(call, np.array_split(np.sort(x), 7))
    expected = model_matrix(f"0 + {call}", pd.DataFrame({"x": x}))
    assert [call + each for each in transform.suffixes] == list(expected.columns)
    np.testing.assert_allclose(np.transpose(transform(x)), expected, atol=1e-9)


@pytest.mark.parametrize("mode", ["extend", "clip", "zero", "na"])
@pytest.mark.parametrize("name", ["bs", "cr", "cc"])
def test_beyond_its_bounds_a_spline_does_as_formulaics(name, mode):
    x, call = COLUMNS["normal"], f"{name}(x, df=5, lower_bound=-1, upper_bound=1.5, extrapolation='{mode}')"
    expected = model_matrix(f"0 + {call}", pd.DataFrame({"x": x}), na_action="ignore").to_numpy()
    np.testing.assert_allclose(np.transpose(learnt(call, np.array_split(x, 3))[0](x)), expected, atol=1e-9)


@pytest.mark.parametrize("column", COLUMNS)
@pytest.mark.parametrize(
    "call",
    [
        "cut(x, [-inf, 0, 10, inf])",
        "cut(x, range(0, 20, 5), right=False)",
        "cut(x, [0, 0.123456, 20], include_lowest=True, precision=2)",
        "cut(x, 4)",
        "qcut(x, 7, duplicates='drop')",
        "qcut(x, [0, 0.1, 0.55, 1], duplicates='drop')",
    ],
)
def test_bands_are_those_of_pandas(call, column):
    x = COLUMNS[column]
    codes, labels = learnt(call, np.array_split(x, 5))[0](x)
    expected = eval(call, CONTEXT | {"x": x})
    assert labels == list(map(str, expected.categories))
    np.testing.assert_array_equal(codes, expected.codes)


@pytest.mark.parametrize("column", COLUMNS)
def test_quantiles_are_exact_with_few_bins(monkeypatch, column):
    monkeypatch.setattr(quantiles, "_FIRST_BINS", 8)
    monkeypatch.setattr(quantiles, "_LATER_BINS", 100)
    x = COLUMNS[column]
    transform, passes = learnt("bs(x, df=7)", np.array_split(x, 9))
    assert transform.probabilities == [Fraction(n, 5) for n in range(1, 5)]
    np.testing.assert_allclose(
        transform.state["knots"], np.quantile(x, np.arange(6) / 5), rtol=1e-14, atol=1e-14
    )
    assert passes > 1


def test_many_distinct_values_are_centred_by_a_further_pass(monkeypatch):
    call, batches = "cr(x, df=4, constraints='center')", np.array_split(COLUMNS["normal"], 5)
    at_once = learnt(call, batches)
    monkeypatch.setattr(splines, "_MOST_TALLIED", 1000)
    in_two = learnt(call, batches)
    assert (at_once[1], in_two[1]) == (1, 2)
    np.testing.assert_allclose(in_two[0].state["means"], at_once[0].state["means"], rtol=1e-12)


def test_past_their_limit_distinct_values_are_sampled_the_same_in_any_order(monkeypatch):
    monkeypatch.setattr(distinct, "MOST_DISTINCT", 1000)
    x = np.append(COLUMNS["normal"], np.zeros(9000))
    first, second = (learnt("cr(x, df=5)", np.array_split(each, 6))[0] for each in (x, np.sort(x)))
    assert first.state == second.state
    np.testing.assert_allclose(
        first.state["knots"], np.quantile(COLUMNS["normal"], np.arange(5) / 4), atol=0.15
    )
    assert "fixed share" in first.warnings(())[0]


def test_frequent_levels_are_found_exactly_with_few_counters(monkeypatch):
    monkeypatch.setattr(factors, "_COUNTERS", 60)
    codes = np.random.default_rng(0).zipf(1.3, 20_000).clip(max=2999)
    batches = [Coded(each, list(range(3000))) for each in np.array_split(codes, 20)]
    least = int(np.sort(np.bincount(codes))[-12]) + 1
    transform, passes = learnt(f"lump(x, {least})", batches)
    assert (transform.state["kept"], passes) == (np.flatnonzero(np.bincount(codes) >= least).tolist(), 2)
    with pytest.raises(ValueError, match="Ask for more rows"):
        learnt("lump(x, 3)", batches)


@pytest.fixture(scope="module")
def frame():
    found = make_frame(90_000, "poisson").sort_values("b", ignore_index=True).astype({"g": object})
    return found.assign(e=found["e"].mask(found["a"] > 1.5))


def test_states_come_from_the_rows_used_alone(frame, tmp_path):
    formula = "y ~ bs(a, df=5) + qcut(a, 3):g + cut(b, [0, 1, 2.5]) + poly(b, 2) + e"
    used = frame.dropna().query("0 < b <= 2.5 and w > 1")
    outside = len(frame.dropna().query("w > 1")) - len(used)
    with pytest.warns(
        StreamsubWarning, match=rf"{outside:,} row\(s\) lie outside the edges \(0, 2.5\] of cut"
    ):
        fit = streamsub.fit(write_parts(frame, tmp_path), formula, "poisson", where="w > 1", **EXACT)
    assert_same(fit, reference(used, formula, "poisson"))
    with pytest.raises(DataError, match=r"meets the value -0\.9.* row \d"):
        streamsub.fit(frame, "y ~ cut(b, [0, 1, 3])", "poisson", missing="error")


@pytest.mark.parametrize(
    ("term", "chunks"),
    [
        ("cut(b, [-1, 0, 3]) + C(g, levels=['west', 'east', 'north']) + C(fold(w, 2))", 0),
        ("bs(b, knots=[1], lower_bound=-1, upper_bound=3)", 0),
        ("bs(b, knots=[1])", 2),
        ("bs(b, knots=[1]) + poly(a, 2) + scale(w)", 6),
    ],
)
def test_what_is_written_out_costs_no_pass(frame, tmp_path, visits, term, chunks):
    assert streamsub.fit(write_parts(frame, tmp_path, 6), f"y ~ {term}", "poisson", size=5000, seed=0).nobs
    assert sum(kind in ("_Summary", "Survey") for kind, *_ in visits) == chunks


def test_a_range_that_the_metadata_overstates_is_found_by_a_pass(frame, tmp_path):
    formula = "y ~ bs(a, knots=[0]) + e"
    fit = streamsub.fit(write_parts(frame, tmp_path, 6), formula, "poisson", **EXACT)
    assert_same(fit, reference(frame.dropna(), formula, "poisson"))


@pytest.mark.parametrize(
    ("term", "effect"),
    [
        ("bs(b, df=4)", "are extrapolated"),
        ("cr(b, df=3, constraints='center')", "are extrapolated"),
        ("poly(b, 2)", "are extrapolated"),
        ("bs(b, df=4, extrapolation='clip')", "take the value at the nearer end"),
        ("bs(b, df=4, extrapolation='na')", "count as missing"),
        ("qcut(b, 3)", "count in the nearest band"),
        ("cut(b, [-1, 0, 3])", "count as missing"),
    ],
)
def test_predictions_count_the_rows_outside(frame, term, effect):
    fit = streamsub.fit(frame[::20], f"y ~ {term}", "poisson")
    with pytest.warns(StreamsubWarning, match=rf"2 row\(s\) lie outside .* and {effect}"):
        found = fit.predict({"b": [-1.5, 1.0, 3.5, np.nan]})
    assert np.isnan(found).tolist() == ["missing" in effect, False, "missing" in effect, True]


@pytest.mark.parametrize("rule", ["upper_bound=3", "extrapolation='raise'"])
def test_a_bound_that_was_asked_for_refuses_with_the_value(frame, rule):
    fit = streamsub.fit(frame[::20], f"y ~ bs(b, df=4, {rule})", "poisson")
    with pytest.raises(DataError, match=r"meets the value 3\.25 in .* row 1"):
        fit.predict({"b": [1.0, 3.25]})


def test_unseen_and_unlisted_levels_in_predictions(frame):
    own = frame[::20].assign(n=lambda x: (3 * x["a"]).round().astype(int))
    lumped = streamsub.fit(own, "y ~ lump(n, 300)", "poisson")
    rare, unseen, usual = lumped.predict({"n": [8.0, 99.0, 0.0]})
    assert rare == unseen != usual == lumped.predict({"n": ["0"]})[0]
    with pytest.warns(StreamsubWarning) as caught:
        listed = streamsub.fit(own, "y ~ C(g, levels=['west', 'south', 'east'])", "poisson")
    assert ["outside the levels" in str(caught[0].message), "'south'" in str(caught[1].message)] == [
        True,
        True,
    ]
    assert list(listed.params.index)[1].endswith("[T.east]")


def test_a_nightly_update_keeps_the_states_and_reads_only_its_rows(frame, tmp_path):
    formula = "y ~ bs(a, df=5) + qcut(b, 4) + lump(g, 20000)"
    job = {"family": "poisson", "state": tmp_path / "state", "seed": 0, "size": 20_000}
    first = streamsub.fit(write_parts(frame, tmp_path / "data", 9), formula, **job)
    tonight = frame.sample(10_000, random_state=0, ignore_index=True)
    tonight.loc[0, ["a", "b", "g"]] = frame["a"].max() + 0.01, 3.5, "new"
    write_parts(tonight, tmp_path / "data", 1, first=9)
    with pytest.warns(StreamsubWarning, match=r"1 row\(s\) lie outside"):
        second = streamsub.fit(tmp_path / "data", formula, **job)
    states = [
        [x.get("state") for x in json.loads(each.to_json())["design"]["variables"]]
        for each in (first, second)
    ]
    assert states[0] == states[1]
    assert (second.nobs, second.reads) == (100_000, pytest.approx(0.1))
    with pytest.warns(StreamsubWarning, match="lie outside"):
        checked = streamsub.fit(tmp_path / "data", f"{formula} + w", **job | {"seed": 1, "cov": "robust"})
    assert [x.get("state") for x in json.loads(checked.to_json())["design"]["variables"]][:3] == states[0]
    assert "kept from an earlier run" in checked.notes[0]


@pytest.mark.parametrize(
    ("term", "column"),
    [
        ("fillna(center(e), 0)", lambda x: (x.e - x.e.mean()).fillna(0)),
        ("where(b > 0, center(log(b)), 0)", lambda x: (y := np.log(x.b[x.b > 0])) - y.mean()),
        ("I(fillna(lump(h, 9000), 'none') == 'other')", lambda x: 1.0 * (x.h == "west")),
        ("fillna(scale(e), 0):fillna(center(f), 1)", lambda x: ((x.e - x.e.mean()) / x.e.std()).fillna(0)),
    ],
)
@pytest.mark.parametrize("missing", ["drop", "error"])
def test_a_transform_that_a_row_can_do_without_leaves_the_others_their_rows(
    frame, tmp_path, term, column, missing
):
    rows = frame[::2].assign(h=lambda x: x.g.mask(x.e.isna()), f=lambda x: x.a.where(x.e.isna()))
    fit = streamsub.fit(write_parts(rows, tmp_path), f"y ~ center(a) + {term}", "gaussian", missing=missing)
    expected = reference(rows.assign(own=column(rows)).fillna({"own": 0}), "y ~ center(a) + own", "gaussian")
    np.testing.assert_allclose(fit.params, expected.params, rtol=1e-8)


def test_lump_names_a_value_that_it_has_no_level_for(frame):
    fit = streamsub.fit(frame[::20], "y ~ lump(g, 10)", "poisson")
    with pytest.raises(DataError, match="level 'other' for the value 'zz'"):
        fit.predict({"g": ["east", "zz"]})
    with pytest.raises(DataError, match=r"1\.5 .* outside its levels, which are text"):
        fit.predict({"g": [1.5]})
    with pytest.raises(DataError, match=r"'east' .* outside its levels, which are numbers"):
        streamsub.fit(frame[::20], "y ~ lump(w, 10)", "poisson").predict({"w": ["east"]})


def test_a_band_is_never_cut_short_in_a_table(frame):
    rows = frame[::20].rename(columns={"b": "population_density"})
    fit = streamsub.fit(rows, "y ~ qcut(population_density, 3) + bs(a, df=4):g", "poisson")
    lines = str(fit).splitlines()
    assert max(map(len, lines)) == 80
    assert all(any(line.startswith(name) for line in lines) for name in fit.params.index)


def test_a_spline_enters_or_leaves_an_average_whole(frame):
    own = frame.assign(u=np.random.default_rng(3).normal(size=len(frame)))[::3]
    average = streamsub.average(
        own, "y ~ bs(a, df=4) + cut(b, 3) + bs(u, df=5)", family="poisson", candidates="all"
    )
    assert len(average.models) in (7, 8)
    assert average.best.formula == "y ~ bs(a, df=4) + cut(b, 3)"
    expected = reference(own, average.best.formula, "poisson")
    np.testing.assert_allclose(average.best.predict(own[["a", "b"]]), expected.mu, rtol=1e-6)


@pytest.mark.parametrize(
    ("term", "error", "message"),
    [
        ("bs(a, df=2)", UsageError, "from 3 to"),
        ("bs(a, df=5, knots=[1])", UsageError, "not both"),
        ("bs(a, knots=[9])", DataError, "the knot 9 is outside"),
        ("bs(I(0 * a), df=4)", DataError, "is empty"),
        ("cr(a)", UsageError, "give df or knots"),
        ("poly(w, 4)", DataError, "distinct values, 4"),
        ("qcut(w, 9)", DataError, "duplicates='drop'"),
        ("qcut(a, 10**9)", UsageError, "cannot run code"),
        ("qcut(a, 5000)", UsageError, "up to 1,000"),
        ("cut(a, [2, 1])", UsageError, "must increase"),
        ("cut(a, range(99999999999))", UsageError, "2 to 5,001 edges"),
        ("cut(a, [0, 1, 2], labels=['x'])", UsageError, r"2 band\(s\) and 1 label"),
        ("cut(g, 3)", UsageError, "holds text"),
        ("lump(g)", UsageError, r"lump\(x, min_rows"),
        ("lump(a, 1)", DataError, "the limit is 5,000"),
        ("C(g, levels=['a', 'a'])", UsageError, "distinct"),
    ],
)
def test_refusals(frame, term, error, message):
    with pytest.raises(error, match=message):
        streamsub.fit(frame[::10], f"y ~ {term}", "poisson")


@pytest.mark.parametrize(
    "term", ["bs(a, df=4)", "qcut(a, 3)", "poly(a, 2)", "lump(g, 900)", "I(center(a)**2)"]
)
def test_a_damaged_state_is_refused(frame, tmp_path, term):
    record = json.loads(streamsub.fit(frame[::20], f"y ~ {term}", "poisson").to_json())
    (variable,) = record["design"]["variables"]
    state = variable.get("state") or variable["inner_states"]["center(a)"]
    state[next(iter(state))] = [None]
    (tmp_path / "m.json").write_text(json.dumps(record))
    with pytest.raises(DataError, match="the state of"):
        streamsub.load(tmp_path / "m.json").predict(frame[:5])

"""Choices, times, folds, fields, counts and orders in formulas and filters."""

import datetime
import decimal
import struct

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import statsmodels.api as sm
from scipy import stats

import streamsub
from streamsub import DataError, StreamsubWarning, UsageError
from streamsub.design.expression import Parsed
from streamsub.design.row_filter import RowFilter
from streamsub.design.values import Decoded
from streamsub.design.variables import Variable
from streamsub.sources import open_source
from tests.design.oracles import CONTEXT, assert_same, reference
from tests.support import make_frame, write_parts

EXACT = {"exact": True, "size": 3000, "seed": 0}


def values(text, data):
    source = open_source(data)
    node = (parsed := Parsed(text, source.columns)).node(parsed.root)
    columns = RowFilter.over([Variable(text, text, node, False)], source.columns).columns
    batches = (batch for chunk in source.chunks for batch in chunk.batches(columns, 10**6))
    arrays = (Decoded(dict(zip(each.schema.names, each.columns, strict=True)), len(each)) for each in batches)
    with np.errstate(all="ignore"):
        return np.concatenate([node.evaluate(each, []) for each in arrays])


@pytest.fixture(scope="module")
def gaps():
    frame, random = make_frame(60_000, "gaussian"), np.random.default_rng(1)
    frame["n"] = random.integers(0, 4, len(frame)).astype(float)
    for name in ("a", "g", "e", "n"):
        frame[name] = frame[name].mask(random.random(len(frame)) < 0.2)
    return frame.astype({"g": object})


@pytest.mark.parametrize(
    "terms",
    [
        "fillna(a, 0) + fillna(g, 'unknown') * b",
        "fillna(a, e) + C(fillna(n, -1))",
        "where(b > 0, log(b), e) + a.clip(upper=1) + round(b, 1) + e.fillna(0.5)",
        "where(b > 1, g, 'low') + np.clip(b, None, 2)",
    ],
)
def test_only_rows_that_are_left_without_a_value_are_dropped(gaps, tmp_path, terms):
    expected, path = reference(gaps, f"y ~ {terms}", "gaussian"), write_parts(gaps, tmp_path, 3)
    assert_same(fit := streamsub.fit(path, f"y ~ {terms}", "gaussian", **EXACT), expected)
    assert fit.rows_dropped == len(gaps) - expected.nobs
    np.testing.assert_allclose(fit.predict(gaps), expected.fittedvalues.reindex(gaps.index), atol=1e-8)


def test_a_filled_column_may_be_tested_for_its_gaps(gaps):
    fit = streamsub.fit(gaps, "y ~ fillna(a, 0) + I(a is None) + fillna(n, 'unknown')", "gaussian")
    own = gaps.assign(gap=gaps["a"].isna())
    expected = reference(own, "y ~ fillna(a, 0) + gap + C(fillna(n, 9))", "gaussian")
    np.testing.assert_allclose(fit.params, expected.params, atol=1e-8)
    assert [name.partition("[")[2] for name in fit.params.index[3:]] == ["T.1]", "T.2]", "T.3]", "T.unknown]"]
    with pytest.raises(UsageError, match="fillna"):
        streamsub.fit(gaps, "y ~ a + I(a is None)", "gaussian")


def test_a_fault_counts_only_on_the_side_that_is_taken(gaps):
    with pytest.raises(DataError, match=r"log\(b\) has no finite value"):
        streamsub.fit(gaps, "y ~ where(b > -0.5, log(b), 0)", "gaussian")


def test_whole_numbers_stay_exact():
    large = {"n": pa.array([2**62 + 5, 2**62 + 15, None, -25])}
    for text, expected in {
        "round(n, -1) - 2**62": [6, 16, np.nan, -(2**62) - 20],
        "fillna(n, 2**62 + 1) % 7": [(2**62 + k) % 7 for k in (5, 15, 1)] + [3],
        "clip(n, 0, 2**62 + 9) % 16": [5, 9, np.nan, 0],
    }.items():
        np.testing.assert_array_equal(values(text, large), np.array(expected, float))


@pytest.mark.parametrize("zone", [None, "UTC", "America/New_York", "Asia/Kathmandu"])
@pytest.mark.parametrize("unit", ["s", "us", "ns"])
@pytest.mark.parametrize("years", [0.01, 120])
def test_the_parts_of_a_time_are_those_of_pandas(zone, unit, years):
    seconds = np.random.default_rng(0).uniform(-years * 3e7, years * 3e7, 2000)
    times = pd.Series(pd.to_datetime(seconds, unit="s", utc=True)).dt.as_unit(unit).dt.tz_convert(zone)
    frame = pd.DataFrame({"t": times.mask(times.index % 50 == 0), "u": times[::-1].to_numpy()})
    frame["span"] = frame["t"] - frame["u"]
    for part in ("year", "quarter", "month", "day", "weekday", "hour", "minute", "dayofyear"):
        expected = getattr(frame["t"].dt, part).to_numpy(float)
        np.testing.assert_array_equal(values(f"{part}(t)", frame), expected)
        np.testing.assert_array_equal(values(f"t.dt.{part}", frame), expected)
    for name in ("days", "hours", "minutes", "seconds"):
        np.testing.assert_allclose(values(f"{name}(t)", frame), CONTEXT[name](frame["t"]), rtol=1e-13)
        for span in ("t - u", "span"):
            np.testing.assert_allclose(
                values(f"{name}({span})", frame), CONTEXT[name](frame["span"]), rtol=1e-13
            )
    since = (frame["t"] - pd.Timestamp("2001-02-03", tz=zone)).dt.days
    np.testing.assert_array_equal(values("(t - '2001-02-03').dt.days", frame), since)


def test_a_date_is_set_against_the_clocks_of_a_zoned_time():
    frame = {
        "day": [datetime.date(2024, 7, 1)],
        "t": pd.to_datetime(["2024-07-01 06:00"]).tz_localize("Asia/Tokyo"),
    }
    assert values("hours(t - day)", frame) == values("hour(t)", frame) == 6
    assert values("weekday(day)", frame) == 0


def documented_fold(key, folds):
    z = (key + 0x9E3779B97F4A7C15) % 2**64
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
    return (z ^ z >> 31) % folds


def test_a_fold_is_the_documented_hash():
    assert documented_fold(0, 2**64) == 0xE220A8397B1DCDAF  # the generator's published first output
    fnv = {"": 0xCBF29CE484222325, "a": 0xAF63DC4C8601EC8C, "foobar": 0x85944171F73967E8}  # published too
    for column, keys in (
        (list(fnv), fnv.values()),
        ([-3, 0, 2**63 - 1], [-3, 0, 2**63 - 1]),
        ([0.5, -0.0, 1e30], [struct.unpack("<Q", struct.pack("<d", 0.5))[0], 0, int(1e30)]),
        ([datetime.date(1970, 1, 2)], [86_400 * 10**9]),
    ):
        assert values("fold(x, 997)", {"x": pa.array(column)}).tolist() == [
            documented_fold(x, 997) for x in keys
        ]


@pytest.mark.parametrize("kind", ["consecutive", "spaced", "random", "text"])
@pytest.mark.parametrize("folds", [2, 10, 16])
def test_folds_are_even(kind, folds):
    steps = np.arange(40_000)
    ids = {
        "consecutive": steps,
        "spaced": 2**62 + (steps << 22),
        "random": np.random.default_rng(0).integers(0, 2**64, len(steps), np.uint64),
        "text": [f"user-{n:07}" for n in steps],
    }[kind]
    found = values(f"fold(x, {folds})", {"x": ids}).astype(int)
    assert stats.chisquare(np.bincount(found, minlength=folds)).pvalue > 0.001
    assert stats.chi2_contingency(pd.crosstab(found[1:], found[:-1])).pvalue > 0.001


@pytest.mark.parametrize("numbers", [[0, 7, -100, None], [2**63 - 1, 2**53 + 1, 5, None]])
def test_a_value_has_one_fold_however_it_is_stored(tmp_path, numbers):
    plain, small = pa.array(numbers), numbers[0] == 0
    forms = [plain.dictionary_encode(), plain.cast(pa.string()), plain.cast(pa.string()).dictionary_encode()]
    forms.append(pa.array([x if x is None else decimal.Decimal(x) for x in numbers], pa.decimal128(30, 2)))
    forms += map(plain.cast, ["int8", "int32", "float32", "float64"] if small else ["uint64"])
    expected = values("fold(x, 1000)", {"x": plain})
    for form in forms:
        pq.write_table(pa.table({"x": form}), tmp_path / "x.parquet")
        for data in ({"x": form}, tmp_path / "x.parquet"):
            np.testing.assert_array_equal(values("fold(x, 1000)", data), expected)
    times = pa.array([86_400, 0], pa.timestamp("s"))
    found = {
        tuple(values("fold(x, 1000)", {"x": times.cast(x)})) for x in ("timestamp[ns]", "date32", times.type)
    }
    assert len(found) == 1


@pytest.mark.parametrize(
    ("where", "expected"),
    [
        (
            "hour(t) in [1, 2] or t.dt.weekday == 6",
            lambda x: x.t.dt.hour.isin([1, 2]) | (x.t.dt.weekday == 6),
        ),
        ("fillna(g, 'none') in ['none', 'east']", lambda x: x.g.isna() | (x.g == "east")),
        ("cut(b, [0, 1, 2]) != '(0, 1]'", lambda x: (x.b > 1) & (x.b <= 2)),
        ("clip(fillna(a, 5), 0, 1) == 1", lambda x: x.a.isna() | (x.a >= 1)),
        ("days(t - '2024-01-01') < 9.5", lambda x: x.t < "2024-01-10 12:00"),
    ],
)
def test_filters(gaps, where, expected):
    frame = gaps.assign(t=pd.date_range("2024-01-01", periods=len(gaps), freq="min"))
    fit = streamsub.fit(frame, "y ~ b", "gaussian", where=where)
    assert fit.nobs == expected(frame).sum()
    assert len(fit.predict(frame, where=where)) == fit.nobs


def test_folds_split_the_rows(gaps):
    frame = gaps.assign(id=gaps.index // 3)
    counts = [
        streamsub.fit(frame, "y ~ b", "gaussian", where=f"fold(id, 10) {x} 0").nobs for x in ("!=", "==")
    ]
    assert sum(counts) == len(frame)
    assert counts[1] % 3 == 0
    assert counts[1] == pytest.approx(len(frame) / 10, rel=0.1)


@pytest.mark.parametrize("form", ["parquet", "small groups", "required", "arrow", "polars"])
def test_the_fields_of_a_struct(gaps, tmp_path, form):
    gone = np.arange(len(gaps)) % 11 * (form != "required") == 1
    flat = gaps.dropna() if form == "required" else gaps
    inner = pa.StructArray.from_arrays(
        [pa.array(flat["a"])], fields=[pa.field("lat", "f8", form != "required")]
    )
    members = [pa.array([[1]] * len(flat)), pa.array(flat["g"], pa.string(), from_pandas=True), inner]
    address = pa.StructArray.from_arrays(members, ["tags", "zone", "at"], mask=pa.array(gone[: len(flat)]))
    data = table = pa.table({"y": flat["y"].to_numpy(), "address": address, "b": flat["b"].to_numpy()})
    if form == "polars":
        data = pl.from_arrow(table)
    elif form != "arrow":
        pq.write_table(table, data := tmp_path / "a.parquet", row_group_size=700 if "small" in form else None)
    fit = streamsub.fit(
        data, "y ~ address.zone + b + I(address.at.lat)", "gaussian", where="address.at.lat < 1", **EXACT
    )
    used = flat[~gone[: len(flat)]].query("a < 1")
    expected = reference(used, "y ~ g + b + a", "gaussian")
    np.testing.assert_allclose(fit.params, expected.params, atol=1e-8)
    assert (fit.nobs, fit.params.index[1]) == (expected.nobs, "address.zone[T.north]")
    if form != "polars":
        assert list(fit.predict(data, keep=["address"])["address"].iloc[0]) == ["tags", "zone", "at"]
    with pytest.warns(StreamsubWarning, match="leaves out 'address'"):
        assert list(streamsub.fit(data, "y ~ .", "gaussian").params.index) == ["Intercept", "b"]
    with pytest.raises(DataError, match=r"as in address\.tags"):
        streamsub.fit(data, "y ~ address", "gaussian")


@pytest.fixture(scope="module")
def counts():
    frame, random = make_frame(60_000), np.random.default_rng(2)
    trials = random.integers(0, 6, len(frame))
    successes = random.binomial(trials, 1 / (1 + np.exp(-frame["a"])))
    return frame.assign(s=successes, f=trials - successes)[["s", "f", "a", "b"]]


@pytest.mark.parametrize(
    ("formula", "weights"), [("cbind(s, f) ~ .", None), ("I(s / (s + f)) ~ a + b", "s + f")]
)
def test_binomial_counts(counts, formula, weights):
    used = counts.query("s + f > 0")
    expected = sm.GLM(used[["s", "f"]], sm.add_constant(used[["a", "b"]]), sm.families.Binomial()).fit()
    fit = streamsub.fit(counts, formula, "binomial", weights=weights, **EXACT)
    np.testing.assert_allclose([*fit.params, *fit.bse], [*expected.params, *expected.bse], rtol=1e-6)
    assert (fit.nobs, fit.deviance, fit.llf) == pytest.approx((len(used), expected.deviance, expected.llf))
    np.testing.assert_allclose(fit.predict(used[["a", "b"]]), expected.mu, rtol=1e-6)


def test_counts_that_make_no_sense_are_refused(counts):
    with pytest.raises(DataError, match=r"cbind\(s, f\) has no finite value for -1 and 1"):
        streamsub.fit(pd.concat([counts, counts[:1].assign(s=-1, f=1)]), "cbind(s, f) ~ a", "binomial")
    with pytest.raises(UsageError, match=r"cbind\(w \* s"):
        streamsub.fit(counts, "cbind(s, f) ~ a", "binomial", weights="s")
    with pytest.raises(DataError, match="zero or more"):
        streamsub.fit(counts, "b ~ a", "gaussian", weights="s - f")


@pytest.mark.parametrize("form", ["pandas", "parquet", "polars", "polars parquet"])
@pytest.mark.filterwarnings("error::streamsub.StreamsubWarning")
def test_a_declared_order_is_used_on_request(tmp_path, form):
    frame, order = make_frame(60_000, "gaussian"), ["west", "east", "north"]
    data = ordered = frame.assign(g=pd.Categorical(frame["g"], order, ordered=True))
    if "polars" in form:
        data = pl.DataFrame(frame.to_dict("list"), schema_overrides={"g": pl.Enum(order)})
    if "parquet" in form:
        getattr(data, "write_parquet" if "polars" in form else "to_parquet")(data := tmp_path / "a.parquet")
    fit = streamsub.fit(data, "y ~ a * g", "gaussian", level_order="declared", **EXACT)
    assert_same(fit, expected := reference(ordered, "y ~ a * g", "gaussian"))
    fit.save(tmp_path / "m.json")
    np.testing.assert_allclose(streamsub.load(tmp_path / "m.json").predict(frame), expected.mu, atol=1e-8)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("hour(b)", "dates or times, and b is a number"),
        ("t", r"hour\(t\)"),
        ("I(t - t)", r"days\(end - start\)"),
        ("I(t.dt.week)", "The parts are"),
        ("fold(b, 2.5)", "whole number"),
        ("clip(b)", "lower or an upper"),
        ("round(b, a)", "whole number"),
        ("where(b, 1, 2)", "not true or false"),
        ("fillna(t, '2024-01-01')", "cannot give a time"),
        ("fillna(b)", r"fillna\(x, value\)"),
        ("I(cut(b, [0, 1]) == '(0.0, 1.0]')", r"levels are '\(0, 1\]'"),
        ("I(hour(t) == '3')", "a number with a text"),
        ("cut(b, __import__('os').getpid())", "cannot run code"),
        ("I(b.clip(0, 1).to_csv('x'))", "not allowed"),
    ],
)
def test_refusals(gaps, term, message):
    with pytest.raises(UsageError, match=message):
        streamsub.fit(gaps[:50].assign(t=pd.Timestamp("2024-01-01")), f"y ~ {term}", "gaussian")

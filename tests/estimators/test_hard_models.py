"""Awkward values and models: a result within tolerance, or a clear account of why not."""

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix
from scipy.special import expit

import streamsub
from streamsub import DataError, FitError, StreamsubWarning, UsageError
from tests.support import FORMULA, error_gap, gap, make_frame, oracle, write_parts

SAMPLED = {"size": 4000, "pilot_size": 2000, "seed": 3}
both_ways = pytest.mark.parametrize("sizes", [{}, SAMPLED], ids=["whole", "sampled"])


def close(fit, reference):
    return gap(fit, reference) < 0.35 and error_gap(fit, reference) < 0.02


@both_ways
def test_missing_values_are_dropped_and_counted(tmp_path, sizes):
    frame = make_frame(30_000)
    frame.loc[:99, "a"], frame.loc[50:249, "g"], frame.loc[29_990:, "y"], frame.loc[:9999, "e"] = (
        np.nan,
        None,
        np.nan,
        np.nan,
    )
    for data in (write_parts(frame, tmp_path), {name: frame[name].to_numpy() for name in frame}):
        fit = streamsub.fit(data, FORMULA, family="binomial", **sizes)
        assert (fit.nobs, fit.rows_dropped, fit.missing_by_column) == (
            29_740,
            260,
            {"a": 100, "g": 200, "y": 10},
        )
        assert close(fit, oracle(frame, FORMULA, "binomial"))
    with pytest.raises(DataError, match=r"'a' has a missing value in .*part-000.parquet, row 0"):
        streamsub.fit(tmp_path, FORMULA, family="binomial", missing="error", **sizes)


@both_ways
def test_a_level_that_only_dropped_rows_have_is_no_level(sizes):
    frame = make_frame(30_000)
    frame.loc[20_000:20_100, ["g", "a"]] = ["a first level", np.nan]
    assert close(
        streamsub.fit(frame, FORMULA, family="binomial", **sizes), oracle(frame.dropna(), FORMULA, "binomial")
    )


@both_ways
@pytest.mark.parametrize(
    ("column", "value", "formula", "options", "message"),
    [
        ("a", np.inf, FORMULA, {}, "Column 'a' has the value inf"),
        ("a", -np.inf, "y ~ I(1 / a)", {}, "Column 'a' has the value -inf"),
        ("a", 1e200, FORMULA, {}, r"Column 'a' has the value 1e\+200"),
        ("e", 0.0, "y ~ a + offset(log(e))", {}, r"log\(e\) has no finite value for 0 \(column 'e'\)"),
        ("e", -2.0, "y ~ I(sqrt(e) > 0.5)", {}, r"sqrt\(e\) has no finite value for -2 \(column 'e'\)"),
        ("w", -1.0, FORMULA, {"weights": "w"}, "'w' has the value -1"),
        ("y", 2.0, FORMULA, {}, "'y' has the value 2"),
        ("y", -1.0, FORMULA, {"family": "poisson"}, "'y' has the value -1"),
    ],
)
def test_a_bad_value_is_named_with_its_file_and_row(
    tmp_path, sizes, column, value, formula, options, message
):
    frame = make_frame(20_000)
    frame.loc[17_123, column], frame.loc[15_000:15_050, "y"] = value, np.nan
    write_parts(frame, tmp_path)
    options = {"family": "binomial"} | options | sizes
    with pytest.raises(DataError, match=message + r" in .*part-003.parquet, row 2123"):
        streamsub.fit(tmp_path, formula, **options)
    assert streamsub.fit(tmp_path, formula, where=f"b != {frame['b'][17_123]!s}", **options).nobs == 19_948


@both_ways
def test_nothing_to_fit(sizes):
    frame = make_frame(20_000)
    for data, family, message in [
        (frame[:0], "binomial", "no rows"),
        (frame.assign(a=np.nan), "binomial", "20,000 lack 'a'"),
        (frame.assign(g=None), "binomial", "20,000 lack 'g'"),
        (frame.assign(y=1.0), "binomial", "one class only"),
        (frame.assign(y=0.0), "poisson", "one class only"),
        (frame.assign(y="yes"), "softmax", "one class only"),
        (frame.assign(y=frame["g"]), "binomial", "3 classes"),
    ]:
        with pytest.raises(DataError, match=message):
            streamsub.fit(data, FORMULA, family=family, **sizes)


@both_ways
@pytest.mark.parametrize("family", ["gaussian", "binomial", "gamma"])
def test_collinear_and_constant_columns_are_dropped_as_r_does(sizes, family):
    frame = make_frame(30_000, family).assign(
        one=0.1, copy=lambda f: f["g"].str.upper(), west=lambda f: 1.0 * (f["g"] == "west")
    )
    with pytest.warns(
        StreamsubWarning, match=r"one, I\(a - 3 \* b \+ 2\), west, copy\[T.NORTH\], copy\[T.WEST\]"
    ):
        fit = streamsub.fit(
            frame, "y ~ a + one + b + I(a - 3*b + 2) + g + west + copy", family=family, **sizes
        )
    reference = oracle(frame, FORMULA, family)
    assert fit.params.isna().sum() == fit.bse.isna().sum() == 5
    assert (abs(fit.params - reference.params) / reference.bse).dropna().lt(0.35).sum() == 5
    assert fit.df_resid == reference.df_resid
    assert '"estimate": null' in fit.to_json()


@pytest.mark.parametrize("estimator", ["anchored", "weighted"])
@pytest.mark.filterwarnings("ignore:The sample alone")
def test_a_column_that_differs_in_a_few_rows_is_not_collinear(estimator):
    frame = make_frame(60_000, "gaussian").assign(twin=lambda f: f["a"])
    frame.loc[50_000:50_004, "twin"] += 1
    fit = streamsub.fit(
        frame,
        "y ~ a + twin",
        family="gaussian",
        estimator=estimator,
        method="uniform",
        size=300,
        pilot_size=200,
        seed=0,
    )
    assert gap(fit, oracle(frame, "y ~ a + twin", "gaussian")) < 1e-6


@both_ways
@pytest.mark.parametrize("family", ["binomial", "svm", "softmax"])
def test_complete_separation_is_an_error_that_a_ridge_mends(sizes, family):
    frame = make_frame(20_000).assign(y=lambda f: 1 * (f["a"] > 0.3))
    with pytest.raises(FitError, match=r"(?s)\ba\b.*--ridge"):
        streamsub.fit(frame, FORMULA, family=family, **sizes)
    assert np.isfinite(streamsub.fit(frame, FORMULA, family=family, ridge=1e-3, **sizes).bse).all(axis=None)


@both_ways
@pytest.mark.parametrize(
    ("family", "link"), [("binomial", "logit"), ("binomial", "probit"), ("poisson", "log")]
)
@pytest.mark.parametrize(("level", "rows"), [("zero", 15), ("zero", 9000), ("a reference", 9000)])
def test_a_level_without_events_has_no_estimate_and_the_others_stand(sizes, family, link, level, rows):
    frame = make_frame(40_000, family)
    chosen = np.random.default_rng(0).choice(40_000, rows, replace=False)
    frame.loc[chosen, ["g", "y"]] = [level, 0.0]
    with pytest.warns(StreamsubWarning, match=r"Separation.*g\[T\..*--ridge"):
        fit = streamsub.fit(frame, FORMULA, family=family, link=link, **sizes)
    reference = oracle(frame.drop(chosen), FORMULA, family, link)
    standing = list(reference.params.index)
    assert set(fit.params.dropna().index) == set(standing)
    assert (abs(fit.params - reference.params) / reference.bse)[standing].max() < 0.35
    assert abs(fit.bse / reference.bse - 1)[standing].max() < 0.02
    assert fit.reads < 2.2


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.filterwarnings("ignore::streamsub.StreamsubWarning")
def test_separation_is_seen_even_where_a_step_overshoots_into_rounding(seed):
    frame = make_frame(200_000, "poisson")
    frame["y"] *= 20 * (frame["g"] != "east")
    formula = "y ~ a + b + C(g, Treatment('east'))"
    fit = streamsub.fit(frame, formula, family="poisson", estimator="weighted", **(SAMPLED | {"seed": seed}))
    assert list(fit.params.dropna().index) == ["a", "b"]


@pytest.mark.parametrize("estimator", ["anchored", "weighted"])
@pytest.mark.filterwarnings("ignore:The sample alone")
def test_separation_in_the_sample_only_gives_a_good_fit(estimator):
    frame = make_frame(100_000)
    frame["y"] = 1.0 * (np.random.default_rng(1).random(100_000) < expit(300 * frame["a"]))
    options = {"estimator": estimator, "method": "uniform", "size": 100, "pilot_size": 50, "seed": 0}
    assert close(
        streamsub.fit(frame, "y ~ a + b", family="binomial", **options),
        oracle(frame, "y ~ a + b", "binomial"),
    )


@both_ways
@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_extreme_scales(sizes, family):
    frame = make_frame(30_000, family)
    frame["b"] = (frame["b"] + 1e9) - 1e9
    moved = frame.assign(a=frame["a"] * 1e-8, b=frame["b"] + 1e9, e=frame["e"] * 1e8)
    scales = pd.Series({"a": 1e-8, "b": 1, "e": 1e8, "b:g[T.north]": 1, "b:g[T.west]": 1})
    fit, reference = (
        streamsub.fit(moved, "y ~ a + b * g + e", family=family, **sizes),
        oracle(frame, "y ~ a + b * g + e", family),
    )
    assert (abs(fit.params * scales - reference.params) / reference.bse)[scales.index].max() < 0.35
    assert abs(fit.bse * scales / reference.bse - 1)[scales.index].max() < 0.02


@both_ways
def test_powers_of_a_year_are_not_lost_to_rounding(sizes):
    frame = make_frame(30_000).assign(b=lambda f: (5 * f["b"]).round())
    text = "y ~ a + b + I(b**2) + I(b**3)"
    fit = streamsub.fit(frame.assign(b=frame["b"] + 2000), text, family="binomial", **sizes)
    reference = oracle(frame, text, "binomial")
    assert abs(fit.params.iloc[-1] - reference.params.iloc[-1]) < 0.35 * reference.bse.iloc[-1]
    assert fit.bse.iloc[-1] == pytest.approx(reference.bse.iloc[-1], rel=0.02)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "gamma"])
@pytest.mark.parametrize("row", [0, 25_000], ids=["in the pilot", "outside it"])
@pytest.mark.parametrize(("column", "value"), [("a", 1e6), ("a", -1e6), ("b", 1e3), ("y", 1e7)])
def test_one_wild_outlier(family, row, column, value):
    frame = make_frame(30_000, family)
    frame.loc[row, column] = 1.0 if (family, column) == ("binomial", "y") else value
    whole = streamsub.fit(frame, FORMULA, family=family)
    # statsmodels' own iteration fails on most of these, so the score equations are the oracle.
    x = model_matrix("a + b + g", frame).to_numpy()
    eta, y = x @ whole.params.to_numpy(), frame["y"].to_numpy()
    with np.errstate(over="ignore"):
        slope = {
            "gaussian": eta - y,
            "binomial": expit(eta) - y,
            "poisson": np.exp(eta) - y,
            "gamma": 1 - y * np.exp(-eta),
        }
    assert (np.abs(x.T @ slope[family]) < 1e-6 * np.abs(x.T) @ np.abs(slope[family])).all()
    assert close(streamsub.fit(frame, FORMULA, family=family, **SAMPLED), whole)


@both_ways
@pytest.mark.parametrize("link", ["probit", "cloglog"])
def test_means_that_round_to_one_carry_no_information(sizes, link):
    frame = make_frame(30_000)
    frame["y"] = 1.0 * (np.random.default_rng(1).normal(size=30_000) < 3 * frame["a"])
    frame["y"] = frame["y"].where(frame["a"] < 0.7, 1.0)
    fit = streamsub.fit(frame, "y ~ a", family="binomial", link=link, **sizes)
    assert close(fit, oracle(frame[frame["a"] < 1.8], "y ~ a", "binomial", link))


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(("family", "options"), [("svm", {}), ("tweedie", {"power": 1.9})])
def test_a_level_of_one_class_under_flat_and_slow_losses(seed, family, options):
    frame = make_frame(30_000)
    frame.loc[seed * 50 : seed * 50 + 19, ["g", "y"]] = ["zero", 0.0]
    with pytest.warns(StreamsubWarning, match=r"Separation.*: g\[T.zero\] would"):
        streamsub.fit(frame, FORMULA, family=family, **options, **(SAMPLED | {"seed": seed}))


def test_a_steep_fit_is_not_separation():
    frame = make_frame(40_000).assign(y=lambda f: 1.0 * (f["a"] > 0))
    frame.loc[frame["a"].where(frame["a"] > 0.02).idxmin(), "y"] = 0.0
    assert streamsub.fit(frame, "y ~ a", family="binomial").params["a"] > 500


@pytest.mark.parametrize("seed", range(4))
def test_robust_errors_with_one_huge_response(seed):
    frame = make_frame(200_000, "gamma")
    frame.loc[150_000, "y"] = 30_000
    options = {"family": "gamma", "cov": "robust", "seed": seed}
    assert close(
        streamsub.fit(frame, FORMULA, **options), streamsub.fit(frame, FORMULA, exact=True, **options)
    )


def test_far_rows_do_not_trap_a_loss_that_is_not_convex():
    frame = make_frame(20_000)
    frame["y"] = np.random.default_rng(1).wald(np.exp(0.5 * frame["b"]), 5)
    clean = streamsub.fit(frame, "y ~ b", family="inverse-gaussian")
    frame.loc[:4, "b"] = 1e5
    assert gap(streamsub.fit(frame, "y ~ b", family="inverse-gaussian"), clean) < 0.35


def test_a_perfect_fit_and_a_fit_without_spare_rows():
    frame = make_frame(30_000).assign(y=lambda f: 2 * f["a"] + 1)
    for sizes in ({}, SAMPLED):
        np.testing.assert_allclose(
            streamsub.fit(frame, "y ~ a + b", family="gaussian", **sizes).params, [1, 2, 0], atol=1e-12
        )
    with pytest.warns(StreamsubWarning, match="no standard errors"):
        assert streamsub.fit(frame[:2], "y ~ a", family="gaussian").bse.isna().all()


def test_limits_are_refused_with_the_column_and_the_count(tmp_path, visits):
    frame = make_frame(400_000).assign(
        id=lambda f: f.index.astype(str), n=lambda f: f.index % 100, m=lambda f: f.index % 99
    )
    write_parts(frame, tmp_path, 40)
    with pytest.raises(DataError, match="id has at least 10,000 levels; the limit is 5,000"):
        streamsub.fit(tmp_path, "y ~ a + id", family="binomial")
    assert len(visits) < 10
    with pytest.raises(DataError, match=r"9,900 parameters, 9,702 of them from C\(n\):C\(m\)"):
        streamsub.fit(tmp_path, "y ~ C(n) * C(m)", family="binomial")
    with pytest.raises(DataError, match="100 classes"):
        streamsub.fit(tmp_path, "n ~ a", family="softmax")
    with pytest.raises(UsageError, match="too small for 5 parameters"):
        streamsub.fit(tmp_path, FORMULA, family="binomial", size=4)
    assert {kind for kind, *_ in visits} == {"Survey"}

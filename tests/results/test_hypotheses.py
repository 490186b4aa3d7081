"""Tidy tables, null models, tests and further links, against statsmodels."""

import json
import warnings

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import streamsub
from streamsub import UsageError
from tests.support import FORMULA, ROOT, make_frame, oracle, run, write_parts

FRAME = make_frame(4000, "poisson")


@pytest.fixture(scope="module")
def fits():
    formula = "y ~ a + b * g"
    return streamsub.fit(FRAME, formula, "poisson"), oracle(FRAME, formula, "poisson")


def test_tidy(fits):
    fit, expected = fits
    found = fit.tidy().set_index("term").loc[expected.params.index]
    assert list(found) == ["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]
    figures = np.c_[expected.params, expected.bse, expected.tvalues, expected.pvalues, expected.conf_int()]
    assert_allclose(found, figures, rtol=1e-6, atol=1e-12)
    ratios = fit.tidy(exponentiate=True).set_index("term").loc[found.index]
    assert_allclose(ratios.iloc[:, [0, 4, 5]], np.exp(figures[:, [0, 4, 5]]), rtol=1e-6)


def test_a_reference_is_shown_in_its_place():
    fit = streamsub.fit(FRAME, "y ~ C(g, Treatment('north')) + C(w) + a", "poisson")
    table = fit.tidy(exponentiate=True, references=True)
    assert np.flatnonzero(table["reference"]).tolist() == [2, 4]
    assert table.loc[[2, 4], "estimate"].tolist() == [1, 1]
    assert table["factor"][1:5].tolist() == [*["C(g, Treatment('north'))"] * 3, "C(w)"]
    assert table["level"][1:5].tolist() == ["east", "north", "west", 1.0]
    assert table.loc[table["term"].isin(["Intercept", "a"]), ["factor", "level"]].isna().all(axis=None)
    assert "C(w)[1.0]" in next(
        x for x in str(fit.summary(exponentiate=True)).splitlines()[::-1] if "reference" in x
    )


@pytest.mark.parametrize(
    "text", ["a = 0.6", "a = 0.6, g[T.north] = -g[T.west]", "2 * (a + b) = 1 - b:g[T.west] / 4", "b = a = 0"]
)
def test_constraints(fits, text):
    fit, expected = fits
    joint, each = expected.wald_test(text, scalar=True, use_f=False), expected.t_test(text)
    found = fit.wald_test(text)
    assert_allclose(
        [found.statistic, found.pvalue, found.df],
        [joint.statistic, joint.pvalue, joint.df_denom],
        1e-6,
        1e-12,
    )
    assert_allclose(fit.t_test(text).summary_frame(), each.summary_frame(), 1e-6, 1e-12)


def test_whole_terms(fits):
    fit, expected = fits
    table = expected.wald_test_terms(scalar=True).table
    assert_allclose(fit.wald_test_terms().loc[table.index], table.astype(float), 1e-6, 1e-12)


def test_whole_terms_of_softmax_and_with_a_dropped_column():
    frame = make_frame(4000, "softmax")
    fit = streamsub.fit(frame, FORMULA, "softmax")
    expected = fit.wald_test("1: g[T.north], 1: g[T.west], 2: g[T.north], 2: g[T.west]")
    assert fit.wald_test_terms().loc["g"].tolist() == pytest.approx([expected.statistic, expected.pvalue, 4])
    with pytest.warns(streamsub.StreamsubWarning):
        fit = streamsub.fit(FRAME, "y ~ I(g == 'west') + g", "poisson")
    with pytest.warns(streamsub.StreamsubWarning, match="leave out"):
        assert fit.wald_test_terms().loc["g", "df_constraint"] == 1
    with pytest.raises(UsageError, match=r"no estimate to test for g\[T.west\]"):
        fit.t_test("g[T.west]")


def test_a_test_keeps_its_digits_far_from_zero():
    near, far = (streamsub.fit(FRAME.assign(b=FRAME.b + x), "y ~ b * g", "poisson") for x in (0, 1e7))
    text = "g[T.north], g[T.west], b:g[T.north], b:g[T.west]"
    assert far.wald_test(text).statistic == pytest.approx(near.wald_test(text).statistic, rel=1e-5)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("aa = 0", "no coefficient 'aa'"),
        ("a * b = 0", "multiplied or divided by a number"),
        ("a = 0, a = 1", "contradict"),
        ("1 = 0", "needs a coefficient"),
        ("", "missing"),
        ("(" * 500 + "a", "too deep"),
        ("__import__('os')", "no coefficient"),
        ([[1, 0]], "matrix of 7 columns"),
    ],
)
def test_refusals(fits, text, message):
    with pytest.raises(UsageError, match=message):
        fits[0].wald_test(text)


def test_show_tests_a_saved_model(fits, tmp_path):
    fits[0].save(path := tmp_path / "m.json")
    printed = json.loads(run("show", path, "--test", "a = 0.6, b = 0", "--json").stdout)
    assert printed["statistic"] == fits[0].wald_test("a = 0.6, b = 0").statistic
    assert "b:g" in run("show", path, "--terms").stdout


@pytest.mark.parametrize(
    ("family", "response", "within"),
    [
        ("gaussian", "gaussian", 1e-9),
        ("poisson", "poisson", 1e-6),
        ("tweedie", "poisson", 1e-6),
        ("gamma", "gamma", 1e-6),
        ("binomial", "binomial", 1e-6),
        ("negative-binomial", "poisson", 1e-6),
    ],
)
@pytest.mark.parametrize("offset", [False, True])
def test_the_null_deviance_is_of_all_rows(family, response, within, offset, tmp_path):
    frame = make_frame(60_000, response).sort_values("e")
    formula, path = FORMULA + " + offset(log(e))" * offset, write_parts(frame, tmp_path)
    fit = streamsub.fit(path, formula, family, weights="w", size=3000, seed=0)
    null = oracle(frame, "y ~ 1", family, var_weights=frame.w, offset=np.log(frame.e) * offset)
    assert fit.null_deviance == pytest.approx(null.deviance, rel=within)
    assert fit.rsquared == pytest.approx(1 - fit.deviance / null.deviance, abs=1e-5)


@pytest.mark.parametrize("formula", [FORMULA, "y ~ 0 + a + b", "y ~ 0 + g + a"])
def test_r_squared_of_least_squares(formula):
    frame = make_frame(3000, "gaussian")
    expected = smf.wls(formula, frame, weights=frame.w).fit().rsquared
    assert streamsub.fit(frame, formula, "normal", weights="w").rsquared == pytest.approx(expected, rel=1e-9)


def test_a_model_file_of_the_release_says_what_it_lacks():
    fit = streamsub.load(ROOT / "data_fixtures" / "format-1" / "fit.json")
    with pytest.raises(UsageError, match="predates null_deviance"):
        _ = fit.null_deviance
    assert "reference" in str(fit.summary(exponentiate=True))
    assert fit.wald_test_terms()["df_constraint"].sum() == fit.params.count()
    assert "predates the counts of levels" in fit.to_html()


@pytest.mark.parametrize(
    ("family", "link", "expected", "scale"),
    [
        ("poisson", "sqrt", sm.families.Poisson(sm.families.links.Sqrt()), None),
        ("inverse-gaussian", "inverse-squared", sm.families.InverseGaussian(), None),
        ("quasipoisson", None, sm.families.Poisson(), "X2"),
        ("quasibinomial", None, sm.families.Binomial(), "X2"),
        ("normal", None, sm.families.Gaussian(), None),
    ],
)
def test_further_links_and_names(family, link, expected, scale, tmp_path):
    frame, random = make_frame(40_000), np.random.default_rng(1)
    mean = 1 / np.sqrt(1 + 0.2 * frame.b + 0.3 * (frame.g == "west"))
    if family != "quasibinomial":
        frame["y"] = random.poisson(3 * mean) if "poisson" in family else random.wald(mean, 8)
    with warnings.catch_warnings(action="ignore"):
        reference = smf.glm(FORMULA, frame, family=expected).fit(scale=scale, tol=1e-12)
    for exact, within in ((True, 1e-5), (False, 0.35)):
        fit = streamsub.fit(
            write_parts(frame, tmp_path), FORMULA, family, link=link, size=3000, exact=exact, seed=0
        )
        assert ((fit.params - reference.params) / reference.bse).abs().max() < within
        assert (fit.bse / reference.bse - 1).abs().max() < min(within, 0.02)


def test_the_null_deviance_does_not_depend_on_the_sample(tmp_path):
    frame, random = make_frame(60_000), np.random.default_rng(2)
    frame["o"] = random.normal(0, 2, len(frame))
    frame["y"] = 1.0 * (frame.o + random.normal(size=len(frame)) > 1)
    options = {"link": "probit", "size": 2000, "pilot_size": 1000, "seed": 3, "state": tmp_path / "state"}
    fit = streamsub.fit(write_parts(frame, tmp_path / "data"), "y ~ a + offset(o)", "binomial", **options)
    expected = oracle(frame, "y ~ 1", "binomial", "probit", offset=frame.o).deviance
    assert fit.null_deviance == pytest.approx(expected, rel=1e-6)


def test_constraints_may_stand_in_parentheses(fits):
    fit, expected = fits
    text = "(a = 0), ((a + b) / 2 = 0.1)"
    assert fit.wald_test(text).statistic == pytest.approx(expected.wald_test(text, scalar=True).statistic)
    assert fit.t_test("(a + b) / 2 = 0.1").constraints == ["0.5 * a + 0.5 * b = 0.1"]
    with pytest.raises(UsageError, match="not closed"):
        fit.wald_test("(a = 0")
    with pytest.raises(UsageError, match="no coefficient 'a:b'"):
        fit.wald_test("a:b = 0")


def test_a_difference_is_exponentiated_to_a_ratio(fits, tmp_path):
    fit, expected = fits
    fit.save(tmp_path / "m.json")
    test = expected.t_test("a - b")
    ratios = np.exp([test.effect[0], *test.conf_int()[0]])
    printed = run("show", tmp_path / "m.json", "--test", "a = b", "--exponentiate").stdout
    assert all(f"{each:.6f}" in printed for each in ratios)
    assert "no ratio" not in printed
    linear = streamsub.fit(FRAME, "y ~ a + b", "gaussian")
    assert "no ratio" in linear.t_test("a = b").summary(exponentiate=True)


def test_term_tests_name_a_cell_without_events():
    frame = FRAME.assign(treated=FRAME.index % 2)
    frame.loc[(frame.treated == 1) & (frame.g == "north"), "y"] = 0
    with pytest.warns(streamsub.StreamsubWarning):
        fit = streamsub.fit(frame, "y ~ treated * g", "poisson")
    with pytest.warns(streamsub.StreamsubWarning, match=r"leave out .*treated:g\[T.north\]"):
        tests = fit.wald_test_terms()
    assert "leave out" in tests.summary().as_markdown()

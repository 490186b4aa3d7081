"""Every family and link against finite differences, statsmodels and scikit-learn."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from formulaic import model_matrix
from sklearn.linear_model import LogisticRegression, PoissonRegressor
from sklearn.svm import LinearSVC

import streamsub
from streamsub.design.formula import parse_formula
from streamsub.design.model import Model
from streamsub.design.row_filter import RowFilter
from streamsub.execution.passes import frames
from streamsub.families import FAMILIES, make_family
from streamsub.objective.contributions import Anchor, WantedSums
from streamsub.objective.moments import moments_of
from streamsub.sampling.survey import levels_in
from streamsub.sources import open_source
from tests.support import FORMULA, error_gap, gap, make_frame, oracle

EVERY = [(name, link.name) for name, kind in FAMILIES.items() if name == kind.name for link in kind.links]
GLMS = [(name, link) for name, link in EVERY if name not in ("softmax", "svm")]
SAMPLED = {"size": 3000, "pilot_size": 2000, "seed": 1}


def frame_for(family, link, rows):
    """Means that every link can reach without leaving its range."""
    frame, random = make_frame(rows), np.random.default_rng(1)
    frame["a"] = frame["a"].clip(-2.5, 2.5)
    mean = np.exp(0.15 * frame["a"] - 0.1 * frame["b"] + 0.1 * (frame["g"] == "north")).to_numpy()
    mean = np.sqrt(mean) if link == "inverse-squared" else mean
    frame["y"] = {
        "gaussian": lambda: 3 * mean + random.normal(0, 0.5, rows),
        "binomial": lambda: 1.0 * (random.random(rows) < 0.35 * mean),
        "poisson": lambda: random.poisson(2 * mean),
        "negative-binomial": lambda: random.poisson(random.exponential(2 * mean)),
        "gamma": lambda: random.gamma(3, mean),
        "inverse-gaussian": lambda: random.wald(mean, 5),
        "tweedie": lambda: random.gamma(random.poisson(mean), 1.0),
        "softmax": lambda: random.integers(0, 3, rows),
        "svm": lambda: random.integers(0, 2, rows),
    }[family]()
    return frame


@pytest.mark.parametrize(("name", "link"), EVERY)
def test_gradient_and_hessian_agree_with_finite_differences(name, link):
    source, family = open_source(frame_for(name, link, 300)), make_family(name, link)
    formula = parse_formula("y ~ a * g", family, source.columns, {})
    (frame,) = frames(source.chunks[0], RowFilter.over(formula.variables, source.columns))
    model = Model.build(formula, family, levels_in(frame, formula.variables))
    rows = model.encode(frame)._replace(weight=np.linspace(0.5, 2, 300))
    point = np.random.default_rng(0).normal(0, 0.01, (model.family.predictors, model.width))
    point[:, 0] = model.family.null_predictor(rows.y, rows.weight)

    def at(coefficients):
        return moments_of(model, rows, Anchor(coefficients), WantedSums())

    centre, steps = at(point.ravel()), 1e-6 * np.eye(model.parameters)
    sides = [(at(point.ravel() + step), at(point.ravel() - step)) for step in steps]
    np.testing.assert_allclose(
        centre.gradient, [(up.loss - down.loss) / 2e-6 for up, down in sides], rtol=1e-5, atol=1e-5
    )
    differences = [(up.gradient - down.gradient) / 2e-6 for up, down in sides]
    np.testing.assert_allclose(centre.hessian, differences, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(("family", "link"), GLMS)
def test_every_glm_matches_statsmodels(family, link):
    frame = frame_for(family, link, 30_000)
    reference = oracle(frame, FORMULA, family, link)
    exact = streamsub.fit(frame, FORMULA, family=family, link=link, exact=True, **SAMPLED)
    assert gap(exact, reference) < 1e-5
    assert error_gap(exact, reference) < 1e-6
    assert exact.deviance == pytest.approx(reference.deviance, rel=1e-9)
    assert exact.scale == pytest.approx(reference.scale, rel=1e-6)
    if family != "tweedie":
        assert exact.llf == pytest.approx(reference.llf, rel=1e-8)
        assert exact.aic == pytest.approx(reference.aic, rel=1e-8)

    sampled = streamsub.fit(frame, FORMULA, family=family, link=link, **SAMPLED)
    assert sampled.estimator == "anchored"
    assert gap(sampled, reference) < 0.35
    assert error_gap(sampled, reference) < 0.02
    assert gap(streamsub.fit(frame, FORMULA, family=family, link=link), reference) < 1e-5


@pytest.mark.parametrize(
    ("family", "link"), [("gaussian", None), ("poisson", None), ("binomial", "probit"), ("gamma", None)]
)
@pytest.mark.parametrize("cov", ["robust", "quasi"])
def test_covariances(family, link, cov):
    frame = make_frame(30_000, family)
    reference = oracle(
        frame, FORMULA, family, link, {"cov_type": "HC0"} if cov == "robust" else {"scale": "X2"}
    )
    options = {"family": family, "link": link, "cov": cov, **SAMPLED}
    exact = streamsub.fit(frame, FORMULA, exact=True, **options)
    names = exact.params.index
    np.testing.assert_allclose(
        exact.cov_params(), reference.cov_params().loc[names, names], rtol=1e-5, atol=1e-11
    )
    assert error_gap(streamsub.fit(frame, FORMULA, **options), reference) < 0.02


@pytest.mark.parametrize("family", ["gaussian", "poisson", "gamma"])
@pytest.mark.parametrize(("kind", "keyword"), [("variance", "var_weights"), ("frequency", "freq_weights")])
def test_weights(family, kind, keyword):
    frame = make_frame(20_000, family)
    reference = oracle(frame, FORMULA, family, **{keyword: frame["w"]})
    fit = streamsub.fit(frame, FORMULA, family=family, weights="w", weight_type=kind, exact=True, **SAMPLED)
    assert gap(fit, reference) < 1e-5
    assert error_gap(fit, reference) < 1e-6
    if (family, kind) != ("gamma", "variance"):
        assert fit.llf == pytest.approx(reference.llf, rel=1e-8)


@pytest.mark.parametrize("cov", ["model", "robust"])
def test_frequency_weights_are_repeated_rows(cov):
    frame = make_frame(2000, "gaussian")
    frame.loc[:99, "w"] = 0
    weighted = streamsub.fit(frame, FORMULA, family="gaussian", weights="w", weight_type="frequency", cov=cov)
    repeated = streamsub.fit(
        frame.loc[frame.index.repeat(frame["w"].astype(int))], FORMULA, family="gaussian", cov=cov
    )
    assert gap(weighted, repeated) < 1e-9
    assert error_gap(weighted, repeated) < 1e-9


def test_proportions_with_trials_as_weights():
    frame = make_frame(20_000)
    frame["wins"] = np.random.default_rng(2).binomial(frame["w"].astype(int), 0.3 + 0.1 * np.tanh(frame["a"]))
    frame["losses"] = frame["w"] - frame["wins"]
    reference = oracle(frame, "wins + losses ~ a + g", "binomial")
    fit = streamsub.fit(frame, "I(wins / w) ~ a + g", family="binomial", weights="w", exact=True, **SAMPLED)
    assert gap(fit, reference) < 1e-5
    assert error_gap(fit, reference) < 1e-6
    assert (fit.deviance, fit.llf) == pytest.approx((reference.deviance, reference.llf), rel=1e-9)


def test_offset_and_shape_options():
    frame = make_frame(20_000, "poisson")
    for options, family in [
        ({"family": "poisson"}, sm.families.Poisson()),
        ({"family": "negative-binomial", "alpha": 0.3}, sm.families.NegativeBinomial(alpha=0.3)),
        ({"family": "tweedie", "power": 1.2}, sm.families.Tweedie(var_power=1.2)),
    ]:
        reference = smf.glm(FORMULA, frame, family=family, offset=np.log(frame["e"])).fit(tol=1e-13)
        assert (
            gap(
                streamsub.fit(frame, FORMULA + " + offset(log(e))", exact=True, **options, **SAMPLED),
                reference,
            )
            < 1e-4
        )


@pytest.mark.parametrize("labels", [[0, 1, 2], ["ant", "bee", "cat"]], ids=str)
def test_softmax(labels):
    frame = make_frame(30_000, "softmax")
    reference = smf.mnlogit(FORMULA, frame).fit(disp=False, tol=1e-12)
    frame["y"] = np.array(labels)[frame["y"]]
    for options, limit, error_limit in (
        ({"exact": True}, 1e-5, 1e-6),
        ({}, 0.35, 0.02),
        ({"method": "optL"}, 0.35, 0.02),
    ):
        fit = streamsub.fit(frame, FORMULA, family="softmax", **SAMPLED, **options)
        assert list(fit.params.columns) == labels[1:]
        params, errors = (each.loc[fit.params.index].to_numpy() for each in (reference.params, reference.bse))
        assert np.abs((fit.params.to_numpy() - params) / errors).max() < limit
        assert np.abs(fit.bse.to_numpy() / errors - 1).max() < error_limit
    assert fit.llf == pytest.approx(reference.llf, abs=2)
    assert fit.conf_int().loc[(labels[2], "a"), 0] < fit.params.loc["a", labels[2]]


def test_svm_matches_scikit_learn_with_a_vanishing_penalty():
    frame = make_frame(30_000)
    x = model_matrix("a + b + g", frame)
    reference = LinearSVC(C=1e6, dual=False, tol=1e-12, fit_intercept=False).fit(x, frame["y"]).coef_[0]
    frame["y"] = 2 * frame["y"] - 1
    exact = streamsub.fit(frame, FORMULA, family="svm", exact=True, **SAMPLED)
    np.testing.assert_allclose(exact.params, reference, atol=1e-6)
    assert gap(streamsub.fit(frame, FORMULA, family="svm", **SAMPLED), exact) < 0.35
    assert "robust" in exact.summary()


def test_ridge_is_scikit_learns_and_spares_the_intercept():
    frame = make_frame(20_000, "poisson")
    frame["b"] = 10 * frame["b"] + 50
    x = model_matrix("a + b + g", frame).iloc[:, 1:]
    solver = {"solver": "newton-cholesky", "tol": 1e-12}
    for text, family, reference in [
        (FORMULA, "poisson", PoissonRegressor(alpha=0.1, **solver).fit(x, frame["y"])),
        ("I(y > 0) ~ a + b + g", "binomial", LogisticRegression(C=1 / 2000, **solver).fit(x, frame["y"] > 0)),
    ]:
        fit = streamsub.fit(frame, text, family=family, ridge=0.1, exact=True, **SAMPLED)
        np.testing.assert_allclose(fit.params, np.append(reference.intercept_, reference.coef_), atol=1e-7)


def test_a_text_response_models_the_later_level():
    frame = make_frame(3000)
    words = frame.assign(y=pd.Series(np.where(frame["y"] == 1, "yes", "no")))
    fit = streamsub.fit(words, FORMULA, family="logistic")
    assert gap(fit, oracle(frame, FORMULA, "binomial")) < 1e-6
    assert "models 'yes' against 'no'" in fit.summary()
    np.testing.assert_allclose(
        streamsub.fit(words, "C(y, Treatment('yes')) ~ a + b + g", "binomial").params, -fit.params
    )

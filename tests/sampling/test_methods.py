"""Each published method beside a direct NumPy transcription of its paper's formulas."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from formulaic import model_matrix
from scipy import special, stats

import streamsub
from streamsub import UsageError
from streamsub.pipeline import steps
from streamsub.sampling import pilot_fit
from tests.support import FORMULA, gap, make_frame, oracle

PUBLISHED = {"shrinkage": 0, "strata": 1, "size": 500, "pilot_size": 400, "seed": 0}


@pytest.fixture
def pilots(monkeypatch):
    """The pilot estimates of the test, in the user's coefficients, with the light ridge all but off."""
    found, real = [], steps._fit_pilots

    def recording(*arguments):
        fits = real(*arguments)
        found[:] = [
            each.anchor.coefficients.reshape(-1, each.model.width) @ each.model.to_user.T for each, *_ in fits
        ]
        return fits

    monkeypatch.setattr(steps, "_fit_pilots", recording)
    monkeypatch.setattr(pilot_fit, "_NUMERIC_PRECISION", 1e-12)
    monkeypatch.setattr(pilot_fit, "_LEVEL_PRECISION", 1e-12)
    return found


def table(family):
    frame = make_frame(2000, family)
    return frame.assign(b=3 * frame["b"] + 10)


def drawn_with_pilot(frame, formula, **options):
    """The second-stage rows with their probabilities, and the pilot's rows with their weights."""
    sample = streamsub.sample(frame, formula, **(PUBLISHED | options)).to_pandas()
    drawn, pilot = sample[sample["_stratum"] >= 0], sample[sample["_stratum"] == -1]
    return (
        drawn["_row"].to_numpy(),
        drawn["_probability"].to_numpy(),
        pilot["_row"].to_numpy(),
        pilot["_weight"].to_numpy(),
    )


def glm_scores(method, link, x, y, beta, pilot, weight):
    eta = x @ beta
    if link == "probit":
        mean, density = stats.norm.cdf(eta), stats.norm.pdf(eta)
        gain, variance = density / (mean * (1 - mean)), mean * (1 - mean)
        gain_slope = -eta * gain - gain**2 * (1 - 2 * mean)
        natural = y * np.log(mean) + (1 - y) * np.log1p(-mean)
    else:
        mean = np.exp(eta) if link == "log" else special.expit(eta)
        gain, gain_slope, variance = 1.0, 0.0, mean if link == "log" else mean * (1 - mean)
        natural = y * eta - (mean if link == "log" else np.logaddexp(0, eta))
    curvature = (variance * gain**2 + gain_slope * (mean - y))[pilot]
    information = x[pilot].T * (weight * curvature) @ x[pilot]
    residual = np.maximum(np.abs(y - mean), 1e-6) * gain
    adjusted = x * np.sqrt(variance * gain**2)[:, None]
    return {
        "mV": lambda: residual * np.linalg.norm(x @ np.linalg.inv(information), axis=1),
        "mVc": lambda: residual * np.linalg.norm(x, axis=1),
        "uniform": lambda: np.ones(len(y)),
        "leverage": lambda: np.einsum("ij,ji->i", x, np.linalg.solve(x.T @ x, x.T)),
        "leverage-adjusted": lambda: np.einsum(
            "ij,ji->i", adjusted, np.linalg.solve(adjusted.T @ adjusted, adjusted.T)
        ),
        "lcc": lambda: np.abs(y - mean),
        "mass": lambda: np.abs(natural),
    }[method]()


@pytest.mark.parametrize("shrinkage", [0, 0.3])
@pytest.mark.parametrize(
    ("family", "link"), [("poisson", "log"), ("binomial", "logit"), ("binomial", "probit")]
)
@pytest.mark.parametrize("method", ["mV", "mVc", "uniform", "leverage", "leverage-adjusted", "lcc", "mass"])
def test_glm_probabilities(pilots, method, family, link, shrinkage):
    frame, options = table(family), {"family": family, "link": link, "method": method, "shrinkage": shrinkage}
    if (method, family) == ("lcc", "poisson"):
        with pytest.raises(
            UsageError, match="Choose from remainder, mV, mVc, uniform, leverage, leverage-adjusted, mass"
        ):
            streamsub.fit("no such data", FORMULA, **options)
        return
    rows, probabilities, *pilot = drawn_with_pilot(frame, FORMULA, **options)
    x = model_matrix("a + b + g", frame).to_numpy()
    scores = glm_scores(method, link, x, frame["y"].to_numpy(), pilots[0][0], *pilot)
    np.testing.assert_allclose(
        probabilities, ((1 - shrinkage) * scores / scores.sum() + shrinkage / 2000)[rows], rtol=1e-8
    )


def test_model_robust_probabilities_are_the_average_over_the_models(pilots):
    frame, priors = table("poisson"), [0.5, 0.2, 0.3]
    sides = ["a + b", "a + I(a**2)", "b * g"]
    rows, probabilities, *pilot = drawn_with_pilot(
        frame, [f"y ~ {side}" for side in sides], family="poisson", priors=priors
    )
    each = [
        glm_scores("mV", "log", model_matrix(side, frame).to_numpy(), frame["y"].to_numpy(), beta[0], *pilot)
        for side, beta in zip(sides, pilots, strict=True)
    ]
    np.testing.assert_allclose(
        probabilities, (priors @ (each / np.sum(each, axis=1)[:, None]))[rows], rtol=1e-8
    )


@pytest.mark.parametrize("method", ["optA", "optL"])
def test_softmax_probabilities_and_the_balanced_pilot(pilots, method):
    frame = table("softmax")
    rows, probabilities, pilot, weight = drawn_with_pilot(frame, FORMULA, family="softmax", method=method)
    x, y = model_matrix("a + b + g", frame).to_numpy(), frame["y"].to_numpy()
    np.testing.assert_allclose(weight, 3 * np.bincount(y)[y[pilot]] / 900)
    shares = special.softmax(np.column_stack([np.zeros(2000), x @ pilots[0].T]), axis=1)[:, 1:]
    gradients = np.array([np.kron(s, row) for s, row in zip(np.eye(3)[y, 1:] - shares, x, strict=True)])
    blocks = [
        np.kron(np.diag(p) - np.outer(p, p), np.outer(row, row))
        for p, row in zip(shares[pilot], x[pilot], strict=True)
    ]
    change = np.linalg.inv(np.tensordot(weight, blocks, 1)) if method == "optA" else np.eye(10)
    scores = np.linalg.norm(gradients @ change, axis=1)
    np.testing.assert_allclose(probabilities, (scores / scores.sum())[rows], rtol=1e-8)


def test_svm_probabilities_and_mvrs_strata(pilots):
    frame = table("binomial")
    options = PUBLISHED | {"strata": 4, "pilot": "uniform"}
    sample = streamsub.sample(frame, FORMULA, family="svm", **options).to_pandas()
    drawn, pilot = sample[sample["_stratum"] >= 0], sample["_row"][sample["_stratum"] == -1]
    x, sign = model_matrix("a + b + g", frame).to_numpy(), 2 * frame["y"].to_numpy() - 1
    shortfall = np.maximum(1 - sign * (x @ pilots[0][0]), 0)
    inverse = np.linalg.inv(x[pilot].T * (shortfall > 0)[pilot] @ x[pilot])
    scores = np.maximum(2 * shortfall, 1e-6) * np.linalg.norm(x @ inverse, axis=1)
    np.testing.assert_allclose(drawn["_probability"], (scores / scores.sum())[drawn["_row"]], rtol=1e-8)

    influence = -(sign * shortfall)[:, None] * x @ inverse
    direction = np.linalg.eigh(influence[pilot].T @ influence[pilot])[1][:, -1]
    variable = influence @ (direction * np.sign(direction[np.abs(direction).argmax()]))
    stratum = np.searchsorted(np.sort(variable[pilot])[[99, 199, 299]], variable)
    np.testing.assert_array_equal(drawn["_stratum"], stratum[drawn["_row"]])
    assert (
        np.abs(np.bincount(drawn["_stratum"]) - 500 * np.bincount(stratum, scores) / scores.sum()).max() < 1
    )


def test_the_weighted_covariance_is_the_papers_sandwich():
    frame, options = table("poisson"), PUBLISHED | {"family": "poisson"}
    fit, sample = (
        streamsub.fit(frame, FORMULA, estimator="weighted", **options),
        streamsub.sample(frame, FORMULA, **options),
    )
    x, weight = (
        model_matrix("a + b + g", sample.to_pandas()).to_numpy(),
        1 / (900 * sample["_probability"].to_numpy()),
    )
    mean = np.exp(x @ fit.params.to_numpy())
    bread = np.linalg.inv(x.T * (weight * mean) @ x)
    covariance = bread @ (x.T * (weight * (sample["y"].to_numpy() - mean)) ** 2 @ x) @ bread
    np.testing.assert_allclose(fit.sampling_se, np.sqrt(covariance.diagonal()), rtol=1e-7)
    np.testing.assert_allclose(fit.cov_params(), covariance + bread, rtol=1e-6)


def ends_in_turn(x, eligible, each):
    chosen = []
    for column in x.T:
        for order in (np.argsort(column, kind="stable"), np.argsort(-column, kind="stable")):
            chosen += [row for row in order if eligible[row] and row not in chosen][:each]
    return chosen


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_iboss_takes_the_ends_of_each_covariate_in_turn(pilots, family):
    frame = table(family).assign(c=lambda f: (f["a"] + f["e"]).round(1))
    options, formula = {"family": family, "method": "iboss", "size": 120, "pilot_size": 2000}, "y ~ a + b + c"
    rows = streamsub.sample(frame, formula, **options)["_row"].to_pylist()
    x, eligible = frame[["a", "b", "c"]].to_numpy(), np.ones(2000, bool)
    if family == "binomial":
        grid = np.linspace(0, 4, 400_001)
        best = grid[np.argmax(grid**2 * (special.expit(grid) * special.expit(-grid)) ** 4)]
        distance = np.abs(np.abs(sm.add_constant(x) @ pilots[0][0]) - best)
        eligible = distance <= np.sort(distance)[599]
    assert rows == ends_in_turn(x, eligible, 20)
    fit, reference = streamsub.fit(frame, formula, **options), oracle(frame.iloc[rows], formula, family)
    pd.testing.assert_series_equal(fit.bse, reference.bse, rtol=1e-6)
    assert gap(fit, reference) < 1e-6
    assert streamsub.fit(frame, formula, **options).params.equals(fit.params)
    assert "relies on the model being right" in fit.summary()


def test_local_case_control_as_published_is_unweighted_and_adds_the_pilot_back(pilots):
    frame, options = (
        table("binomial"),
        PUBLISHED | {"family": "binomial", "method": "lcc", "pool_pilot": False},
    )
    drawn = streamsub.sample(frame, FORMULA, **options).to_pandas()
    fit = streamsub.fit(frame, FORMULA, estimator="unweighted", **options)
    np.testing.assert_allclose(
        fit.params, oracle(drawn, FORMULA, "binomial").params[fit.params.index] + pilots[0][0], atol=1e-7
    )


@pytest.mark.parametrize("method", ["mV", "mVc"])
def test_the_finite_sample_bound(method):
    frame = make_frame(50_000, "poisson")
    fit = streamsub.fit(
        frame, FORMULA, family="poisson", method=method, estimator="weighted", size=10_000, seed=0
    )
    reference = oracle(frame, FORMULA, "poisson")
    x, mean, found = reference.model.exog, reference.fittedvalues.to_numpy(), fit.error_bound(0.1)
    kappa, alpha = np.linalg.cond(x), np.linalg.cond(x.T * mean @ x) if method == "mV" else 1
    bound = 8 * alpha * kappa**2 * np.sqrt(5 * np.log(10) / 10_000) * np.linalg.norm(frame["y"] - mean)
    assert (found.condition_number, found.alpha, found.bound) == pytest.approx(
        (kappa, alpha, bound), rel=0.06
    )
    assert found.least_size == pytest.approx(64 * alpha**2 * np.log(10) * 25 / kappa**4, rel=0.12)
    assert np.linalg.norm(np.exp(x @ fit.params[reference.params.index]) - mean) < found.bound


def test_the_required_size_delivers_the_precision():
    frame = make_frame(100_000)
    options = {
        "family": "binomial",
        "estimator": "weighted",
        "pilot_size": 1000,
        "pool_pilot": False,
        "seed": 0,
    }
    size = streamsub.fit(frame, FORMULA, size=2000, **options).required_size(0.03)
    assert streamsub.fit(frame, FORMULA, size=size, **options).sampling_se.max() == pytest.approx(
        0.03, rel=0.06
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": None}, "family is required"),
        ({"family": "poison"}, "Did you mean 'poisson'"),
        ({"link": "probit"}, "Choose from log, identity, inverse"),
        ({"alpha": 1}, "belongs to the negative-binomial"),
        ({"family": "tweedie", "power": 0.5}, "from 1 to 5"),
        ({"method": "best"}, "choose from remainder, mV"),
        ({"method": "iboss"}, "does not suit"),
        ({"family": "gaussian", "method": "iboss", "strata": 5}, "neither strata"),
        ({"family": "gaussian", "method": "iboss", "estimator": "anchored"}, "unweighted estimator only"),
        ({"estimator": "unweighted"}, "biased"),
        ({"estimator": "weighted", "exact": True}, "needs the anchored"),
        ({"pilot": "balanced"}, "needs classes"),
        ({"family": "softmax", "cov": "quasi"}, "no dispersion"),
        ({"size": 10, "strata": 11}, "more strata than draws"),
        ({"size": 0}, "from 1 to"),
        ({"size": True}, "whole number"),
        ({"shrinkage": 1.5}, "from 0 to 1"),
        ({"tolerance": float("nan")}, "at least"),
        ({"memory_limit": "lots"}, "such as 512MB"),
        ({"pilotsize": 5}, "Did you mean 'pilot_size'"),
    ],
    ids=str,
)
def test_what_makes_no_sense_is_refused_before_any_data_is_touched(options, message):
    with pytest.raises(UsageError, match=message):
        streamsub.fit("no such data", FORMULA, **({"family": "poisson"} | options))

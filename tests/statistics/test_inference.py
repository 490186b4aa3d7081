"""Standard errors, degrees of freedom and p-values of the full-data fit."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import special

import streamsub
from tests.statistics.oracles import BOTH_WAYS, SAMPLED, design, deviance, gram, mean_and_variance
from tests.support import FORMULA, make_frame, oracle

both_ways = pytest.mark.parametrize("sizes", BOTH_WAYS, ids=["whole", "sampled"])


@both_ways
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize(("kind", "power"), [("variance", 2), ("frequency", 1)])
def test_the_hc0_meat_squares_variance_weights_and_not_frequencies(family, kind, power, sizes):
    frame = make_frame(8000, family)
    fit = streamsub.fit(frame, FORMULA, family, weights="w", weight_type=kind, cov="robust", **sizes)
    x, y, w = design(frame), frame["y"].to_numpy(), frame["w"].to_numpy()
    mean, variance = mean_and_variance(family, x @ fit.params.to_numpy())
    bread = np.linalg.inv(gram(x, w * variance))
    np.testing.assert_allclose(
        fit.cov_params(), bread @ gram(x, w**power * (y - mean) ** 2) @ bread, rtol=1e-4
    )


@both_ways
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_ridge_counts_its_effective_degrees_of_freedom(family, sizes):
    frame, ridge = make_frame(8000, family), 0.5
    fit = streamsub.fit(frame, FORMULA, family, ridge=ridge, **sizes)
    x, y = design(frame), frame["y"].to_numpy()
    mean, variance = mean_and_variance(family, x @ fit.params.to_numpy())
    information = gram(x, variance)
    effective = np.trace(
        np.linalg.solve(information + ridge * len(x) * np.diag([0, 1, 1, 1, 1]), information)
    )
    assert effective < 4
    assert len(x) - fit.df_resid == pytest.approx(effective, rel=1e-5)
    assert fit.aic / 2 + fit.llf == pytest.approx(effective, rel=1e-5)
    if family == "gaussian":
        assert fit.scale == pytest.approx(deviance(family, y, mean) / (len(x) - effective), rel=1e-7)


def test_p_values_and_intervals_are_two_sided_and_normal():
    frame, formula = make_frame(300), "y ~ a + b + e + w"
    fit, reference = streamsub.fit(frame, formula, "binomial"), oracle(frame, formula, "binomial")
    np.testing.assert_allclose(fit.tvalues, reference.tvalues, rtol=1e-5)
    np.testing.assert_allclose(fit.pvalues, reference.pvalues, rtol=1e-4)
    np.testing.assert_allclose(fit.conf_int(0.2), reference.conf_int(0.2), rtol=1e-5)


@both_ways
def test_an_average_adds_the_variance_between_models(sizes):
    # e is noise, so the two candidates share the weight and disagree on it.
    frame, formulas = make_frame(8000, "poisson", seed=3), ["y ~ a + b + g", "y ~ a + b + g + e"]
    averaged = streamsub.average(frame, formulas[1], formulas, family="poisson", **sizes)
    fits, terms = [oracle(frame, formula, "poisson") for formula in formulas], averaged.params.index
    weights = special.softmax([-fit.aic / 2 for fit in fits])
    estimates = np.array([fit.params.reindex(terms, fill_value=0) for fit in fits])
    within = weights @ np.array([fit.bse.reindex(terms, fill_value=0) ** 2 for fit in fits])
    between = weights @ (estimates - weights @ estimates) ** 2
    assert between[-1] > 0.2 * within[-1]
    np.testing.assert_allclose(averaged.params, weights @ estimates, rtol=1e-3)
    np.testing.assert_allclose(averaged.bse, np.sqrt(within + between), rtol=1e-3)


def test_the_p_values_of_an_average_agree_with_its_intervals():
    averaged = streamsub.average(make_frame(500, "poisson"), "y ~ b + e + w", "all", family="poisson")
    for term in ("e", "w"):
        assert np.abs(averaged.conf_int(averaged.pvalues[term]).loc[term]).min() < 1e-9


@pytest.mark.parametrize("sizes", [{}, SAMPLED], ids=["whole", "sampled"])
def test_calibration_bins_stand_for_the_weighted_rows_of_the_data(sizes):
    frame = make_frame(8000, "poisson")
    fit = streamsub.fit(frame, FORMULA, "poisson", weights="w", **sizes)
    bins = pd.DataFrame(json.loads(fit.to_json())["diagnostics"]["calibration"])
    assert bins["weight"].sum() == pytest.approx(frame["w"].sum(), rel=0.08)
    for column in ("predicted", "observed"):
        assert np.average(bins[column], weights=bins["weight"]) == pytest.approx(
            np.average(frame["y"], weights=frame["w"]), rel=0.08
        )


@pytest.mark.parametrize("family", ["negative-binomial", "inverse-gaussian"])
@pytest.mark.parametrize(("kind", "keyword"), [("variance", "var_weights"), ("frequency", "freq_weights")])
def test_the_log_likelihood_has_the_case_weights_in_every_term(family, kind, keyword):
    frame = make_frame(1000, "poisson")
    frame["y"] += 1
    fit = streamsub.fit(frame, FORMULA, family, weights="w", weight_type=kind)
    assert fit.llf == pytest.approx(oracle(frame, FORMULA, family, **{keyword: frame["w"]}).llf, rel=1e-7)

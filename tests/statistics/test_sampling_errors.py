"""What a fit says of its distance from the full-data fit, beside the formula or the distance itself."""

import json

import numpy as np
import pytest

import streamsub
from tests.statistics.oracles import (
    SAMPLED,
    design,
    deviance,
    gram,
    relative_sampling_error,
    root_mean_square,
)
from tests.support import FORMULA, make_frame, oracle

# A small pilot leaves the anchor far enough off for the sample to matter.
ONE_READ = {"size": 1000, "pilot_size": 300, "tolerance": np.inf}


@pytest.fixture(scope="module")
def frame():
    return make_frame(20_000, "poisson")


@pytest.fixture(scope="module")
def repeats(frame):
    return [streamsub.fit(frame, FORMULA, "poisson", seed=seed, **ONE_READ) for seed in range(40)]


def test_the_error_of_the_deviance_is_its_spread_about_the_sum_over_all_rows(frame, repeats):
    x, y = design(frame), frame["y"].to_numpy()
    scores = [
        (fit.deviance - deviance("poisson", y, np.exp(x @ fit.params.to_numpy())))
        / json.loads(fit.to_json())["statistics"]["deviance_error"]
        for fit in repeats
    ]
    assert 0.7 < root_mean_square(scores) < 1.4


def test_anchored_sampling_errors_are_the_spread_about_the_full_data_fit(frame, repeats):
    full = oracle(frame, FORMULA, "poisson").params
    scores = [(fit.params - full) / fit.sampling_se for fit in repeats]
    assert 0.75 < root_mean_square(scores) < 1.3


def test_the_default_ten_strata_are_each_centred(frame):
    """Wang, Wang and Hu's (8), with n_j - 1 in place of n_j."""
    options = {"family": "poisson", "estimator": "weighted", "pool_pilot": False, **SAMPLED}
    fit, rows = (
        streamsub.fit(frame, FORMULA, **options),
        streamsub.sample(frame, FORMULA, **options).to_pandas(),
    )
    x, weight, stratum = design(rows), rows["_weight"].to_numpy(), rows["_stratum"].to_numpy()
    mean = np.exp(x @ fit.params.to_numpy())
    bread = np.linalg.inv(gram(x, weight * mean))
    influence = (x * (weight * (rows["y"].to_numpy() - mean))[:, None]) @ bread
    strata = [influence[stratum == number] for number in range(10)]
    draws = sum(map(len, strata))
    variance = sum(len(own) * own.var(axis=0, ddof=1) for own in strata) * draws / (draws - x.shape[1])
    assert (variance / (influence**2).sum(axis=0)).min() < 0.5
    np.testing.assert_allclose(fit.sampling_se**2, variance, rtol=1e-6)
    np.testing.assert_allclose(fit.bse**2, variance + bread.diagonal(), rtol=1e-6)


@pytest.mark.parametrize("share", [0.4, 0.8])
def test_a_fit_never_stops_above_its_tolerance(share):
    """Each tolerance is a little below what one read gives."""
    frame = make_frame(200_000, "poisson")
    for seed in range(4):
        options = {"size": 1000, "pilot_size": 100, "seed": seed}
        tolerance = share * relative_sampling_error(
            streamsub.fit(frame, FORMULA, "poisson", tolerance=np.inf, **options)
        )
        fit = streamsub.fit(frame, FORMULA, "poisson", tolerance=tolerance, **options)
        assert relative_sampling_error(fit) <= tolerance


def test_standard_errors_are_read_to_precision_even_where_the_coefficients_are_exact():
    """Least squares has no sampling error after one read, but its HC0 meat is at the anchor's residuals."""
    frame = make_frame(20_000, "gaussian")
    reference = oracle(frame, FORMULA, "gaussian", fit={"cov_type": "HC0"})
    for seed in range(5):
        fit = streamsub.fit(
            frame, FORMULA, "gaussian", cov="robust", size=100, pilot_size=30, tolerance=0.02, seed=seed
        )
        assert np.abs(fit.bse / reference.bse - 1).max() < 0.005


def test_the_dispersion_is_that_at_the_estimate_and_not_at_the_anchor():
    frame, gaps = make_frame(20_000, "gamma"), []
    for seed in range(8):
        fit = streamsub.fit(frame, FORMULA, "gamma", size=4000, pilot_size=60, tolerance=np.inf, seed=seed)
        pearson = np.sum((frame["y"] / np.exp(design(frame) @ fit.params.to_numpy()) - 1) ** 2)
        gaps.append(fit.scale * fit.df_resid / pearson - 1)
    assert root_mean_square(gaps) < 0.03


def test_the_sampling_variance_of_iboss_is_what_it_loses_against_all_rows():
    frame = make_frame(8000, "gaussian")
    fit = streamsub.fit(frame, "y ~ a + b", "gaussian", method="iboss", **SAMPLED)
    x = design(frame)[:, :3]
    full = fit.scale * np.linalg.inv(x.T @ x).diagonal()
    np.testing.assert_allclose(fit.bse**2 - fit.sampling_se**2, full, rtol=1e-5)


def test_the_required_size_counts_the_pooled_pilot(frame):
    fit = streamsub.fit(frame, FORMULA, "poisson", estimator="weighted", **SAMPLED)
    sample = json.loads(fit.to_json())["sample"]
    assert sample["pooled"] > 500
    total = fit.required_size(fit.sampling_se.max() / 2) + sample["pooled"]
    assert total == pytest.approx(4 * (sample["drawn"] + sample["pooled"]), abs=1)

"""Models that are close share one sweep, and each is still its own full-data fit."""

import numpy as np
import pytest

import streamsub
from streamsub.pipeline import steps
from tests.support import error_gap, gap, make_frame, oracle

SAMPLED = {"size": 8000, "pilot_size": 20_000, "seed": 1}


@pytest.fixture
def members(monkeypatch):
    found, real = [], steps.share_sweeps

    def recording(*arguments):
        sweeps = real(*arguments)
        found[:] = [each.members for each in sweeps]
        return sweeps

    monkeypatch.setattr(steps, "share_sweeps", recording)
    return found


def with_noise(family):
    frame, random = make_frame(120_000, family), np.random.default_rng(5)
    return frame.assign(u=random.normal(size=len(frame)), h=random.choice(list("pqr"), len(frame)))


@pytest.mark.parametrize("cov", ["model", "robust"])
@pytest.mark.parametrize("family", ["binomial", "poisson", "gamma"])
def test_models_that_differ_by_idle_terms_share_a_sweep(members, family, cov):
    frame, base = with_noise(family), "y ~ a + b + g"
    formulas = [base, f"{base} + u", "y ~ h + g + b + a", "y ~ 0 + g + a + b + u:h"]
    fits = streamsub.fit_many(frame, formulas, family=family, cov=cov, **SAMPLED)
    assert members == [[0, 1, 2, 3]]
    rules = {"cov_type": "HC0"} if cov == "robust" else {}
    references = [
        oracle(frame, each, family, "log" if family == "gamma" else None, rules) for each in formulas
    ]
    for fit, reference in zip(fits, references, strict=True):
        assert gap(fit, reference) < 0.35
        assert error_gap(fit, reference) < 0.02
        assert fit.aic - fits[0].aic == pytest.approx(reference.aic - references[0].aic, abs=0.5)
    assert fits[0].reads < 1.3 or cov == "robust"


def test_least_squares_shares_whatever_the_terms_and_is_exact(members):
    frame = with_noise("gaussian").assign(year=lambda x: 2000 + (5 * x["u"]).round())
    formulas = ["y ~ a + year + I(year**2) + I(year**3)", "y ~ b * g + year", "y ~ 0 + a + g + I(year**2)"]
    fits = streamsub.fit_many(frame, formulas, family="gaussian", **SAMPLED)
    assert members == [[0, 1, 2]]
    for fit, formula in zip(fits, formulas, strict=True):
        alone = streamsub.fit(frame, formula, family="gaussian", **SAMPLED)
        np.testing.assert_allclose((fit.params - alone.params) / alone.bse, 0, atol=1e-4)
        np.testing.assert_allclose(fit.bse, alone.bse, rtol=1e-6)
        assert fit.reads == alone.reads


def test_a_level_without_events_is_set_aside_in_each_member(members):
    frame = with_noise("poisson")
    frame.loc[frame.index % 997 == 0, ["h", "y"]] = "a first", 0
    formulas = ["y ~ a + b + g + h", "y ~ a + b + g + h + u"]
    with pytest.warns(streamsub.StreamsubWarning):
        fits = streamsub.fit_many(frame, formulas, family="poisson", **SAMPLED)
    assert members == [[0, 1]]
    for fit, formula in zip(fits, formulas, strict=True):
        reference = oracle(frame[frame["h"] != "a first"], formula, "poisson")
        assert fit.params.isna().sum() == 1
        assert ((fit.params - reference.params) / reference.bse).abs().max() < 0.35


def test_models_that_differ_plainly_have_a_sweep_each(members):
    streamsub.fit_many(with_noise("poisson"), ["y ~ a + b + g", "y ~ b + g"], family="poisson", **SAMPLED)
    assert members == [[0], [1]]


@pytest.mark.parametrize("family", ["binomial", "poisson", "gamma"])
def test_many_that_differ_plainly_share_the_scan_and_one_further_read(members, family):
    frame, base = with_noise(family), "y ~ a + b + g"
    formulas = [base, "y ~ b + g", "y ~ a + g", "y ~ a + b", f"{base} + u"]
    sizes = SAMPLED | {"size": 16_000}  # with half, one seed in three leaves Gamma's AICs too close to call
    fits, serial = (
        streamsub.fit_many(frame, formulas, family=family, threads=threads, **sizes) for threads in (3, 1)
    )
    assert members == [[0, 1, 2, 3, 4]]
    assert 1.5 < fits[0].reads < 2.5
    references = [oracle(frame, each, family, "log" if family == "gamma" else None) for each in formulas]
    for fit, same, reference in zip(fits, serial, references, strict=True):
        assert gap(fit, reference) < 0.35
        assert error_gap(fit, reference) < 0.02
        assert fit.aic - fits[0].aic == pytest.approx(reference.aic - references[0].aic, abs=0.5)
        np.testing.assert_array_equal(fit.params, same.params)

"""The negative binomial's alpha, and the likelihoods that need the dispersion, against statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import streamsub
from streamsub import FitError, UsageError
from tests.support import FORMULA, make_frame, real_data, run, write_parts

SAMPLED = {"size": 2000, "pilot_size": 1000, "seed": 0}


def overdispersed():
    frame, random = make_frame(20_000), np.random.default_rng(1)
    return frame.assign(
        y=random.poisson(frame.e * np.exp(0.5 + frame.a / 2) * random.gamma(2.5, 0.4, len(frame)))
    )


def reference(formula, frame, cov="nonrobust", **model):
    start = (nb := smf.negativebinomial(formula, frame, **model)).fit(disp=0, maxiter=500).params
    return nb.fit(start, "newton", disp=0, tol=1e-12, cov_type=cov)


def distances(fit, expected):
    params, errors = (
        {**own, "alpha": shape} for own, shape in ((fit.params, fit.alpha), (fit.bse, fit.alpha_se))
    )
    gaps = (pd.Series(params) - expected.params) / expected.bse, pd.Series(errors) / expected.bse - 1
    return [each.abs().max(skipna=False) for each in gaps]


@pytest.mark.parametrize("cov", ["model", "HC0"])
def test_alpha_and_its_error(cov, tmp_path):
    frame = overdispersed().sort_values("a")
    expected = reference(FORMULA, frame, "nonrobust" if cov == "model" else cov, exposure=frame.e)
    job = {
        "formula": f"{FORMULA} + offset(log(e))",
        "family": "negative-binomial",
        "alpha": "estimate",
        "cov": cov,
    }
    for fit in (
        streamsub.fit(frame, **job),
        streamsub.fit(write_parts(frame, tmp_path), **job, **SAMPLED, exact=True),
    ):
        assert max(distances(fit, expected)) < 1e-5
        assert [fit.llf, fit.aic] == pytest.approx([expected.llf, expected.aic], rel=1e-9)
        given = streamsub.fit(frame, **job | {"alpha": fit.alpha})
        assert [fit.deviance, fit.null_deviance] == pytest.approx(
            [given.deviance, given.null_deviance], rel=1e-6
        )
    assert np.less(distances(streamsub.fit(tmp_path, **job, **SAMPLED), expected), [0.35, 0.02]).all()


def test_doctors_visits():
    frame = pd.read_parquet(real_data("nmes1988")).astype(
        dict.fromkeys(("health", "gender", "insurance"), object)
    )
    formula = "visits ~ hospital + health + chronic + gender + school + insurance"
    fit = streamsub.fit(frame, formula, "negative-binomial", alpha="estimate")
    assert max(distances(fit, reference(formula, frame))) < 1e-6


def test_the_flag_with_a_state_and_several_models(tmp_path):
    path = write_parts(overdispersed(), tmp_path / "data")
    job = [
        "fit",
        path,
        "y ~ a",
        "y ~ b",
        "--family",
        "negative-binomial",
        "--alpha",
        "estimate",
        "--size",
        2000,
    ]
    found = []
    for _ in range(2):
        assert run(*job, "--state", tmp_path / "state", "--out", tmp_path / "m.json").returncode == 0
        found.append(streamsub.load(tmp_path / "m.json"))
    assert [each.alpha for each in found[0]] == [each.alpha for each in found[1]]
    assert (found[0][0].alpha < found[0][1].alpha, found[1].reads) == (True, 0)


def test_refusals():
    with pytest.raises(FitError, match="Use the poisson family"):
        streamsub.fit(make_frame(3000), FORMULA, "negative-binomial", alpha="estimate")
    with pytest.raises(UsageError, match="a number, or 'estimate'"):
        streamsub.fit(make_frame(30), FORMULA, "negative-binomial", alpha="auto")
    with pytest.raises(UsageError, match="needs a power"):
        streamsub.fit(make_frame(30), FORMULA, "tweedie", power=2.5, likelihood=True)


@pytest.mark.parametrize("power", [1.05, 1.5, 1.9, 2])
@pytest.mark.parametrize("weights", ["variance", "frequency"])
def test_likelihoods_that_take_a_read(power, weights, tmp_path):
    frame, random = make_frame(20_000, "gamma"), np.random.default_rng(1)
    frame["y"] *= random.poisson(2, len(frame)) if power < 2 else 1
    family = sm.families.Tweedie(var_power=power) if power < 2 else sm.families.Gamma(sm.families.links.Log())
    expected = smf.glm(FORMULA, frame, family=family, **{f"{weights[:4].rstrip('i')}_weights": frame.w}).fit(
        tol=1e-12
    )
    job = {"weights": "w", "weight_type": weights} | (
        {"family": "tweedie", "power": power} if power < 2 else {"family": "gamma"}
    )
    assert streamsub.fit(frame, FORMULA, **job).aic == pytest.approx(expected.aic, rel=1e-8)
    plain = streamsub.fit(path := write_parts(frame, tmp_path), FORMULA, **job, **SAMPLED)
    asked = streamsub.fit(path, FORMULA, **job, **SAMPLED, likelihood=True)
    assert asked.reads - plain.reads == pytest.approx(float(np.isnan(plain.llf)))
    assert abs(asked.aic - expected.aic) < 4 * asked.aic_error + 1e-6


def test_an_alpha_near_zero_is_found_or_refused_as_on_all_rows():
    frame, random = make_frame(20_000), np.random.default_rng(3)
    options = {"family": "negative-binomial", "alpha": "estimate"}
    with pytest.raises(FitError, match="best alpha is 0"):
        streamsub.fit(frame, FORMULA, **options, **SAMPLED)
    frame["y"] = random.poisson(random.gamma(50, 1 / 50, len(frame)))
    reference = smf.negativebinomial("y ~ a", frame).fit(method="newton", start_params=[0, 0, 0.02], disp=0)
    found = streamsub.fit(frame, "y ~ a", **options, **SAMPLED)
    assert found.alpha == pytest.approx(reference.params["alpha"], abs=0.1 * reference.bse["alpha"])
    assert found.alpha_se == pytest.approx(reference.bse["alpha"], rel=0.02)

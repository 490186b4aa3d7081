"""The lasso and its path, against glum and scikit-learn, and by the conditions for a minimum."""

import glum
import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special
from sklearn.metrics import mean_poisson_deviance

import streamsub
from streamsub import DataError, UsageError
from streamsub.design.values import mixed
from streamsub.solvers.proximal import minimise_quadratic
from tests.support import make_frame, oracle, real_data, run, write_parts

pytestmark = pytest.mark.filterwarnings("ignore:The best penalty is the weakest")

RIGHT = "a + b * g + c + d + C(k)"
SAMPLED = {"size": 4000, "pilot_size": 2000, "seed": 0}
GLUM = {
    "negative-binomial": "negative.binomial",
    "inverse-gaussian": "inverse.gaussian",
    "tweedie": "tweedie (1.5)",
}


def rows(response, count=30_000):
    frame, random = make_frame(count, response), np.random.default_rng(1)
    extra = {"c": 10 * random.normal(size=count) + 100, "d": frame.a + random.normal(size=count) / 3}
    return frame.assign(**extra, k=random.integers(0, 6, count), g=frame.g.astype(object)).sort_values(
        "b", ignore_index=True
    )


def glums(frame, family, lasso, ridge=0.0, right=RIGHT, **options):
    x = model_matrix(right, frame)
    link = "auto" if family in ("gaussian", "binomial") else "log"
    model = glum.GeneralizedLinearRegressor(
        family=GLUM.get(family, family),
        link=link,
        alpha=lasso + ridge,
        l1_ratio=lasso / (lasso + ridge),
        gradient_tol=1e-10,
        **options,
    ).fit(x.to_numpy()[:, 1:], frame.y, sample_weight=frame.w)
    return pd.Series([model.intercept_, *model.coef_], x.columns)


def assert_same(params, expected):
    assert_allclose(params, expected, atol=1e-5)
    assert list(params == 0) == list(expected == 0)


@pytest.mark.parametrize(
    ("family", "response", "ridge", "standardize"),
    [
        ("gaussian", "gaussian", 0, False),
        ("binomial", "binomial", 0.01, True),
        ("poisson", "poisson", 0, True),
        ("gamma", "gamma", 0.02, False),
        ("tweedie", "poisson", 0, False),
        ("negative-binomial", "poisson", 0, True),
    ],
)
def test_fits_are_glums(family, response, ridge, standardize, tmp_path):
    frame = rows(response)
    expected, path = (
        glums(frame, family, 0.003, ridge, scale_predictors=standardize),
        write_parts(frame, tmp_path),
    )
    job = {"family": family, "lasso": 0.003, "ridge": ridge, "standardize": standardize, "weights": "w"}
    assert 0 < (expected == 0).sum() < len(expected) - 2
    assert_same(streamsub.fit(frame, f"y ~ {RIGHT}", **job).params, expected)
    assert_same(streamsub.fit(path, f"y ~ {RIGHT}", exact=True, **job, **SAMPLED).params, expected)
    errors = oracle(frame, f"y ~ {RIGHT}", family, var_weights=frame.w).bse
    assert (
        (streamsub.fit(path, f"y ~ {RIGHT}", **job, **SAMPLED).params - expected) / errors
    ).abs().max() < 0.35


@pytest.mark.parametrize("family", ["softmax", "svm"])
def test_fits_of_classes_meet_the_conditions_for_a_minimum(family, tmp_path):
    frame = rows("softmax" if family == "softmax" else "binomial")
    fit = streamsub.fit(
        write_parts(frame, tmp_path), f"y ~ {RIGHT}", family, lasso=0.004, exact=True, **SAMPLED
    )
    x, params = model_matrix(RIGHT, frame).to_numpy(), fit.params.to_numpy().reshape(len(fit.params), -1)
    if family == "softmax":
        residuals = (special.softmax(np.c_[0 * frame.y, x @ params], axis=1) - np.eye(3)[frame.y])[:, 1:]
    else:
        sign = 2 * frame[["y"]].to_numpy() - 1
        residuals = -2 * sign * np.maximum(1 - sign * (x @ params), 0)
    gradient, zero = (x.T @ residuals / len(x))[1:], params[1:] == 0
    assert 0 < zero.mean() < 1
    assert np.abs(gradient[zero]).max() <= 0.004
    assert_allclose(gradient[~zero], -0.004 * np.sign(params[1:][~zero]), atol=1e-7)


@given(st.integers(0, 10**6), st.integers(1, 12), st.integers(1, 30))
def test_a_quadratic_is_minimised_even_where_it_is_singular(seed, size, count):
    random = np.random.default_rng(seed)
    x, y = random.normal(size=(count, size)) * np.exp(random.normal(size=size) * 3), random.normal(size=count)
    x[:, -1] = x[:, 0]
    at, weights = random.normal(size=size), random.exponential(size=size) * (np.arange(size) > 0)
    found = minimise_quadratic(x.T @ x, x.T @ (x @ at - y), at, weights)
    gradient, rounding = x.T @ (x @ found - y), 1e-8 * (1 + np.abs(x.T @ x).sum(axis=0))
    assert (
        np.where(found == 0, np.abs(gradient) - weights, np.abs(gradient + weights * np.sign(found)))
        < rounding
    ).all()


def test_the_penalty_is_on_the_users_coefficients():
    frame = rows("poisson").assign(d=lambda x: x.a + x.c / 1e4)
    near, far = (
        streamsub.fit(frame.assign(c=frame.c + x), "y ~ a + d + c", "poisson", lasso=0.01) for x in (0, 1e9)
    )
    assert_same(far.params[1:], near.params[1:])
    assert (near.params == 0).any()


def test_a_lasso_shows_nothing_that_selection_makes_false(tmp_path):
    streamsub.fit(
        rows("poisson", 3000),
        f"y ~ {RIGHT}",
        "poisson",
        lasso=0.01,
        out=tmp_path / "m.json",
        report=tmp_path / "r.html",
    )
    fit = streamsub.load(tmp_path / "m.json")
    assert fit.tidy().iloc[:, 2:].isna().all(axis=None)
    assert ("P>|z|" in str(fit), "usual ones would be false" in " ".join(str(fit).split())) == (False, True)
    assert fit.df_resid == 3000 - (fit.params != 0).sum()
    for refused in (fit.wald_test_terms, lambda: fit.predict(rows("poisson", 9), interval=0.9)):
        with pytest.raises(UsageError, match="no standard errors"):
            refused()


@pytest.fixture(scope="module")
def counts(tmp_path_factory):
    frame = rows("poisson").assign(part=lambda x: mixed(np.arange(len(x), dtype=np.uint64)) % np.uint64(3))
    return frame, write_parts(frame, tmp_path_factory.mktemp("counts"), 6)


@pytest.mark.parametrize(("whole", "folds"), [(True, 3), (False, 3), (False, "part")])
def test_cross_validation_is_that_of_refitting_each_fold(counts, whole, folds):
    (frame, data), penalties = counts, [0.002, 0.3, 0.02]
    job = {"l1_ratio": 0.8, "penalties": penalties, "folds": folds, "weights": "w"}
    found = streamsub.path(
        data, f"y ~ {RIGHT}", "poisson", **job, **({} if whole else SAMPLED | {"exact": True})
    )
    x, weights = model_matrix(RIGHT, frame), frame.groupby("part").w.sum()
    assert found.penalties.tolist() == penalties
    for number, each in enumerate(penalties):
        assert_same(found.params.iloc[number], glums(frame, "poisson", 0.8 * each, 0.2 * each))
        means = []
        for part, held in frame.groupby("part"):
            mean = np.exp(
                x.loc[held.index] @ glums(frame[frame.part != part], "poisson", 0.8 * each, 0.2 * each)
            )
            means.append(mean_poisson_deviance(held.y, mean, sample_weight=held.w))
        # A fold's fit is a step of √(parameters / rows) from the anchor. The sample estimates the cubic
        # term of that step, which is 1e-5 of the deviance here.
        assert found.cv_deviance[number] == pytest.approx(
            np.average(means, weights=weights), rel=1e-6 if whole else 1e-5
        )
        assert found.cv_se[number] == pytest.approx(
            np.sqrt(np.cov(means, aweights=weights, ddof=0) / 2), rel=1e-3
        )


def test_the_default_path_and_its_errors(counts):
    frame, data = counts
    job = {"formula": "y ~ a + b * g + d", "family": "poisson", "weights": "w", "folds": 2}
    exact, errors = (
        streamsub.path(frame, **job),
        oracle(frame, job["formula"], "poisson", var_weights=frame.w).bse,
    )
    x = model_matrix(job["formula"], frame).rhs.to_numpy()[:, 1:]
    peer = glum.GeneralizedLinearRegressor(family="poisson", alpha_search=True, l1_ratio=1).fit(
        x, frame.y, frame.w
    )
    assert_allclose(exact.penalties, peer._alphas, rtol=1e-6)
    assert (exact.params.iloc[:2] != 0).sum(axis=1).tolist()[0] == 1 < (exact.params.iloc[1] != 0).sum()
    within = exact.cv_deviance <= exact.cv_deviance.min() + exact.cv_se[exact.cv_deviance.argmin()]
    assert (exact.best_penalty, exact.sparse_penalty) == (
        exact.penalties[exact.cv_deviance.argmin()],
        exact.penalties[within].max(),
    )
    scores = []
    for seed in range(4):
        found = streamsub.path(data, **job, size=500, pilot_size=500, seed=seed, tolerance=0.3)
        gaps, stated = found.params.to_numpy() - exact.params.to_numpy(), found.sampling_se.to_numpy()
        assert np.abs(gaps / errors[found.params.columns].to_numpy()).max() < 0.35
        assert_allclose(found.cv_deviance, exact.cv_deviance, rtol=1e-3)
        scores += list(
            (gaps / np.where(stated > 0, stated, np.nan))[
                stated > 0.01 * errors[found.params.columns].to_numpy()
            ]
        )
    assert 0.5 < np.sqrt(np.mean(np.square(scores))) < 1.5


def test_the_command_and_its_model_file(counts, tmp_path):
    frame, data = counts
    (tmp_path / "job.toml").write_text(
        'family = "poisson"\nl1-ratio = 0.5\npenalties = [0.1, 0.01, 1e-3]\nfolds = "part"\n'
    )
    done = run(
        "path",
        data,
        "y ~ . - e - w",
        "--config",
        "job.toml",
        "--out",
        "p.json",
        "--report",
        "p.html",
        cwd=tmp_path,
    )
    found = streamsub.load(tmp_path / "p.json")
    assert ("(best)" in done.stdout, "part" in found.params, found.l1_ratio) == (True, False, 0.5)
    assert "Cross-validated mean deviance" in (tmp_path / "p.html").read_text()
    assert_allclose(found.params.loc[found.best_penalty], found.best.params)
    assert (
        run("predict", "p.json", data, "--model", "sparse", "--out", "p.parquet", cwd=tmp_path).returncode
        == 0
    )
    assert_allclose(pd.read_parquet(tmp_path / "p.parquet").iloc[:, 0], found.sparse.predict(frame))
    found.best.save(tmp_path / "best.json")
    assert streamsub.load(tmp_path / "best.json").evaluate(data).deviance == found.evaluate(data).deviance


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"folds": 1}, UsageError, "from 2 to 20"),
        ({"folds": "a"}, DataError, r"fold\(a, 5\)"),
        ({"folds": "I(a > 100)"}, DataError, "at least two folds"),
        ({"penalties": [0.1, 0]}, UsageError, "above 0"),
        ({"l1_ratio": 2}, UsageError, "from 0 to 1"),
        ({"estimator": "weighted"}, UsageError, "anchored"),
    ],
)
def test_refusals(counts, options, error, message):
    with pytest.raises(error, match=message):
        streamsub.path(counts[0], "y ~ a + b", "poisson", **options)


def test_motor_claims():
    frame = pd.read_parquet(path := real_data("fremtpl2freq")).astype({"Region": object, "VehBrand": object})
    right, frame = (
        "BonusMalus + VehAge + VehBrand + Region",
        frame.assign(y=frame.ClaimNb / frame.Exposure, w=frame.Exposure),
    )
    fit = streamsub.fit(
        path, f"I(ClaimNb / Exposure) ~ {right}", "poisson", weights="Exposure", lasso=1e-4, exact=True
    )
    assert_same(fit.params, glums(frame, "poisson", 1e-4, right=right))


def test_a_rare_level_does_not_stall_a_path():
    frame = pd.read_parquet(real_data("nyc_green_taxi_2022_03")).drop(columns="ehail_fee").dropna()
    formula = "I(tip_amount > 0) ~ trip_distance + fare_amount + C(payment_type) + C(RatecodeID)"
    options = {"standardize": True, "penalties": [1e-2, 1e-4, 1e-6], "seed": 2}
    found, whole = (streamsub.path(frame, formula, "binomial", size=n, **options) for n in (None, 10**6))
    assert found.reads < 5
    assert_allclose(found.cv_deviance, whole.cv_deviance, atol=0.05 * whole.cv_se.min())


def test_one_listed_penalty_is_no_count():
    with pytest.warns(streamsub.StreamsubWarning, match="Only the penalty 20 was tried"):
        streamsub.path(rows("poisson", 500), "y ~ a", "poisson", penalties=[20])

"""Several models on one sample, AIC selection and averaging."""

import itertools
import json

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix
from scipy.special import expit

import streamsub
from streamsub import FitError, StreamsubWarning, UsageError
from tests.support import error_gap, gap, make_frame, oracle

SAMPLED = {"size": 5000, "pilot_size": 4000, "seed": 2}
TERMS = ["a", "b", "g", "e", "w"]
FULL = "y ~ " + " + ".join(TERMS)


def smoothed(aics):
    weights = np.exp(-0.5 * (np.array(aics) - min(aics)))
    return weights / weights.sum()


def full_data_average(frame, formulas, family, link=None):
    fits = [oracle(frame, formula, family, link) for formula in formulas]
    weights = smoothed([fit.aic for fit in fits])
    return fits, weights, pd.concat([fit.params for fit in fits], axis=1).fillna(0) @ weights


def test_each_of_several_models_is_its_own_full_data_fit_from_one_scan(visits):
    frame = make_frame(100_000, "poisson")
    frame.loc[:499, "e"] = np.nan
    formulas = ["y ~ a + g", "y ~ b * g + offset(log(e))", "y ~ 0 + g + I(a**2)"]
    fits = streamsub.fit_many(frame, formulas, priors=[2, 1, 1], family="poisson", seed=0)
    assert [kind for kind, *_ in visits].count("Scan") == 1
    assert [fit.formula for fit in fits] == list(fits.table().columns) == formulas
    used = frame.dropna()
    for fit, formula in zip(fits, formulas, strict=True):
        offset = np.log(used["e"]) if "offset" in formula else None
        reference = oracle(used, formula.replace(" + offset(log(e))", ""), "poisson", offset=offset)
        assert (fit.nobs, fit.rows_dropped) == (99_500, 500)
        assert gap(fit, reference) < 0.35
        assert error_gap(fit, reference) < 0.02


def test_the_papers_model_set():
    assert streamsub.quadratic_formulas("y", ["a", "b c"]) == [
        "y ~ a + `b c`",
        "y ~ a + `b c` + I(a**2)",
        "y ~ a + `b c` + I(`b c`**2)",
        "y ~ a + `b c` + I(a**2) + I(`b c`**2)",
    ]


@pytest.mark.parametrize(
    "sizes", [{}, SAMPLED, SAMPLED | {"estimator": "weighted"}], ids=["whole", "anchored", "weighted"]
)
@pytest.mark.filterwarnings("ignore:The sample alone")
def test_a_model_that_fails_is_reported_and_left_out(sizes):
    frame = make_frame(20_000).assign(leak=lambda f: f["y"] + 0.1 * f["e"])
    formulas = ["y ~ a", "y ~ a + leak", "y ~ a + b"]
    with pytest.warns(StreamsubWarning, match=r"Left out y ~ a \+ leak"):
        fits = streamsub.fit_many(frame, formulas, family="binomial", **sizes)
    assert ([fit.formula for fit in fits], list(fits.failed)) == (formulas[::2], formulas[1:2])
    with pytest.warns(StreamsubWarning, match=r"Left out y ~ a \+ leak|full model has no fit"):
        average = streamsub.average(frame, "y ~ a + b + leak", formulas, family="binomial", **sizes)
    assert (average.models["formula"].tolist(), list(average.failed)) == (formulas[::2], formulas[1:2])
    assert average.params["leak"] == 0
    with pytest.raises(FitError, match="No model could be fitted"):
        streamsub.fit_many(frame, formulas[1:2], family="binomial", **sizes)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_the_subsample_aic_and_its_average_are_the_papers(family):
    frame = make_frame(50_000, family)
    options = {
        "family": family,
        "method": "mass",
        "size": 1500,
        "pilot_size": 500,
        "strata": 1,
        "pool_pilot": False,
        "seed": 1,
    }
    average = streamsub.average(frame, "y ~ a + b + e + w", estimator="weighted", **options)
    drawn = streamsub.sample(frame, "y ~ a + b + e + w", **options).to_pandas()
    n, r, pi, y = 50_000, 1500, drawn["_probability"].to_numpy(), drawn["y"].to_numpy()
    aics, estimates = [], []
    for formula in average.models["formula"]:
        estimates.append(oracle(drawn, formula, family, var_weights=1 / pi / n).params)
        x = model_matrix(formula, drawn).rhs.to_numpy()
        eta = x @ estimates[-1].to_numpy()
        psi, mean = (np.logaddexp(0, eta), expit(eta)) if family == "binomial" else (np.exp(eta),) * 2
        a = x.T * (mean * (1 - mean * (family == "binomial")) / pi) @ x / (n * r)
        v = x.T * ((y - mean) / pi) ** 2 @ x / (n**2 * r)
        aics.append(
            -2 * np.sum((y * eta - psi) / pi) / n
            + 2 * np.trace(v @ np.linalg.inv(a))
            + 2 * r * x.shape[1] / n
        )
    np.testing.assert_allclose(average.models["aic"], aics, rtol=1e-9)
    np.testing.assert_allclose(average.models["weight"], smoothed(aics), atol=1e-7)
    np.testing.assert_allclose(
        average.params, pd.concat(estimates, axis=1).fillna(0) @ smoothed(aics), atol=1e-7
    )


@pytest.mark.parametrize("estimator", ["anchored", "weighted"])
@pytest.mark.parametrize(
    ("family", "method"), [("gaussian", "mass"), ("gaussian", "mVc"), ("gamma", "uniform")]
)
def test_weights_do_not_depend_on_the_units_of_the_response(estimator, family, method):
    frame, options = (
        make_frame(40_000, family),
        SAMPLED | {"family": family, "method": method, "estimator": estimator},
    )
    usual = streamsub.average(frame, FULL, **options).models["weight"]
    assert (usual > 0.01).sum() > 1
    for factor in (1e-5, 1000):
        rescaled = streamsub.average(frame.assign(y=frame["y"] * factor), FULL, **options)
        np.testing.assert_allclose(rescaled.models["weight"], usual, atol=1e-5)


@pytest.mark.parametrize("sizes", [{}, SAMPLED], ids=["whole", "anchored"])
@pytest.mark.parametrize(
    ("family", "link", "candidates", "max_terms", "count"),
    [
        ("binomial", "logit", "nested", None, 5),
        ("binomial", "probit", "forward", None, 6),
        ("poisson", "log", "forward", 2, 3),
        ("binomial", "logit", "all", 1, 6),
        ("gaussian", "identity", "all", 4, 31),
        ("poisson", "log", ["y ~ a + e", "y ~ a + w", "y ~ a"], None, 3),
    ],
    ids=str,
)
def test_the_average_is_that_of_every_candidate_fitted_on_all_rows(
    sizes, family, link, candidates, max_terms, count
):
    frame = make_frame(15_000, family)
    average = streamsub.average(frame, FULL, candidates, max_terms, family=family, link=link, **sizes)
    fits, weights, expected = full_data_average(frame, average.models["formula"], family, link)
    errors = oracle(frame, FULL, family, link).bse
    assert len(fits) == count
    assert (abs(average.params - expected.reindex(errors.index, fill_value=0)) / errors).max() < 0.35
    np.testing.assert_allclose(average.models["weight"], weights, atol=0.05)
    assert average.best.formula == average.models["formula"][weights.argmax()]
    assert gap(average.best, fits[weights.argmax()]) < 0.35
    error = json.loads(average.best.to_json())["statistics"]["deviance_error"]
    assert average.models["aic"].min() == pytest.approx(min(fit.aic for fit in fits), abs=4 * error + 1e-6)
    has = [[term in formula.split() for formula in average.models["formula"]] for term in TERMS]
    np.testing.assert_allclose(average.term_weights[TERMS], has @ average.models["weight"].to_numpy())
    assert average.reads < 3.2


def test_forward_selection_takes_the_path_of_the_full_data():
    frame, path = make_frame(30_000, "poisson"), []
    for _ in range(3):
        rivals = {
            term: oracle(frame, "y ~ " + " + ".join([*path, term]), "poisson").aic
            for term in TERMS
            if term not in path
        }
        path.append(min(rivals, key=rivals.get))
    average = streamsub.average(frame, "y ~ w + e + g + b + a", "forward", 3, family="poisson", **SAMPLED)
    assert [set(formula.split()[2::2]) for formula in average.models["formula"]] == [
        {"1"},
        *(set(path[:n]) for n in (1, 2, 3)),
    ]


def test_an_interaction_enters_after_its_margins_and_a_category_whole():
    average = streamsub.average(make_frame(5000), "y ~ a * g", "all", family="binomial")
    assert average.models["formula"].tolist() == ["y ~ 1", "y ~ a", "y ~ g", "y ~ a + g", "y ~ a + g + a:g"]


@pytest.mark.parametrize("family", ["gamma", "inverse-gaussian", "negative-binomial", "tweedie", "softmax"])
def test_every_family_can_be_averaged(family):
    frame = make_frame(
        20_000, {"softmax": "softmax", "gamma": "gamma", "inverse-gaussian": "gamma"}.get(family, "poisson")
    )
    frame["y"] += 0.3 * (family == "inverse-gaussian")
    whole, sampled = (streamsub.average(frame, FULL, family=family, **sizes) for sizes in ({}, SAMPLED))
    assert whole.term_weights["g"] > 0.999
    np.testing.assert_allclose(sampled.models["weight"], whole.models["weight"], atol=0.05)
    assert (abs(sampled.params - whole.params) / streamsub.fit(frame, FULL, family=family).bse).max(
        axis=None
    ) < 0.35


def test_heavy_tails_do_not_hand_the_weight_to_noise():
    frame = make_frame(20_000).assign(y=np.random.default_rng(5).lognormal(0, 2.5, 20_000))
    average = streamsub.average(frame, "y ~ a + b + e", "forward", family="gamma")
    scores = streamsub.fit(frame, "y ~ a + b + e", family="gamma").tvalues[1:]
    assert average.models["aic"].iloc[0] - average.models["aic"].iloc[-1] == pytest.approx(
        scores @ scores - 6, abs=1.5
    )


@pytest.mark.filterwarnings("ignore:Separation")
def test_a_candidate_with_a_level_without_events_keeps_its_aic():
    frame = make_frame(5000).assign(y=lambda f: f["y"] * (f["w"] > 1))
    average = streamsub.average(frame, "y ~ I(w > 1) + e", family="binomial")
    assert (len(average.models), average.failed, average.params.notna().tolist()) == (
        2,
        {},
        [False, False, True],
    )


def test_intervals_keep_their_level_where_the_choice_of_model_is_hardest():
    """A slope of 1.5 standard errors, correlated with its neighbour: the best model's intervals fail."""
    random, covered = np.random.default_rng(0), []
    for _ in range(300):
        a = random.normal(size=400)
        b = 0.8 * a + 0.6 * random.normal(size=400)
        average = streamsub.average(
            {"a": a, "b": b, "y": a + 0.125 * b + random.normal(size=400)}, "y ~ a + b", family="gaussian"
        )
        covered.append(
            [low <= 1 <= high for low, high in (each.conf_int().loc["a"] for each in (average, average.best))]
        )
        low, high = average.conf_int().loc["b"]
        assert (average.pvalues["b"] < 0.05) == (not low <= 0 <= high)
    averaged, chosen = np.mean(covered, axis=0)
    assert chosen < 0.85 < 0.93 < averaged


def test_searches_past_the_limit_are_refused(visits):
    data = {f"x{n}": np.zeros(9) for n in range(200)} | {"y": np.ones(9)}
    for formula, candidates in (
        ("y ~ " + " + ".join(itertools.islice(data, 15)), "all"),
        ("y ~ .", "forward"),
    ):
        with pytest.raises(UsageError, match="the limit is 16,384"):
            streamsub.average(data, formula, candidates, family="gaussian")
    with pytest.raises(UsageError, match="same response"):
        streamsub.fit_many(data, ["y ~ x1", "x2 ~ x1"], family="gaussian")
    with pytest.raises(UsageError, match="priors must be 2 numbers"):
        streamsub.fit_many(data, ["y ~ x1", "y ~ x2"], [1], family="gaussian")
    assert not visits

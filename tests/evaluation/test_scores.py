"""`evaluate` against scikit-learn, statsmodels and pandas."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn import metrics

import streamsub
from streamsub import DataError, StreamsubWarning, UsageError
from streamsub.evaluation import ranking
from tests.support import FORMULA, ROOT, make_frame, oracle, real_data, run, write_parts

GLMS = [
    ("gaussian", None, "gaussian"),
    ("binomial", None, "binomial"),
    ("binomial", "cloglog", "binomial"),
    ("poisson", None, "poisson"),
    ("negative-binomial", None, "poisson"),
    ("tweedie", None, "poisson"),
    ("gamma", None, "gamma"),
    ("inverse-gaussian", None, "gamma"),
]


def lorenz_gini(rate, actual, exposure):
    """As in scikit-learn's examples on insurance claims, with tied rows taken together."""
    sums = pd.DataFrame({"across": exposure, "up": actual}).groupby(np.asarray(rate)).sum()
    across, up = (np.append(0, sums[each].cumsum() / sums[each].sum()) for each in sums)
    return 1 - 2 * metrics.auc(across, up)


@pytest.mark.parametrize(("family", "link", "response"), GLMS)
@pytest.mark.parametrize("weighted", [False, True])
def test_scores_of_held_out_rows(family, link, response, weighted, tmp_path):
    train, test = make_frame(3000, response), make_frame(30_000, response, 1).sort_values("a")
    formula = FORMULA + " + offset(log(e))" * weighted
    fit = streamsub.fit(train, formula, family, link=link, weights="w" if weighted else None)
    found = fit.evaluate(write_parts(test, tmp_path, 5), by="g")
    weight, exposure = (test.w, test.e) if weighted else (np.ones(len(test)),) * 2
    mean, null = (
        fit.predict(test),
        oracle(test, "y ~ 1", family, link, var_weights=weight, offset=np.log(exposure)),
    )
    deviance = null.family.deviance(test.y, mean, weight)
    assert found.nobs == len(test)
    assert_allclose([found.deviance, found.null_deviance], [deviance, null.deviance], rtol=1e-6)
    assert found.d2 == pytest.approx(1 - deviance / null.deviance, abs=1e-6)
    assert found.rmse == pytest.approx(metrics.root_mean_squared_error(test.y, mean, sample_weight=weight))
    sums = pd.DataFrame({"rows": 1, "weight": weight, "actual": weight * test.y, "expected": weight * mean})
    assert_allclose(found.by[sums.columns], sums.groupby(test.g).sum(), rtol=1e-9)
    assert_allclose(found.lift[sums.columns].sum(), sums.sum(), rtol=1e-9)
    assert_allclose(found.lift["exposure"], found.lift["exposure"].mean(), rtol=0.02)
    if family == "binomial":
        assert found.auc == pytest.approx(metrics.roc_auc_score(test.y, mean, sample_weight=weight), abs=1e-4)
        assert found.gini == pytest.approx(2 * found.auc - 1)
    elif family != "gaussian":
        assert found.gini == pytest.approx(
            lorenz_gini(mean / exposure, weight * test.y, weight * exposure), abs=1e-4
        )
        assert np.isnan(found.auc)


def test_softmax_and_svm():
    train, test = make_frame(3000, "softmax"), make_frame(9000, "softmax", 1)
    fit = streamsub.fit(train, FORMULA, "softmax")
    found, shares = fit.evaluate(test, by="g"), fit.predict(test)
    assert found.deviance == pytest.approx(2 * metrics.log_loss(test.y, shares, normalize=False))
    assert found.d2 == pytest.approx(metrics.d2_log_loss_score(test.y, shares))
    assert found.auc == pytest.approx(metrics.roc_auc_score(test.y, shares, multi_class="ovr"), abs=1e-4)
    assert found.by.loc[(2, "west"), "actual"] == ((test.y == 2) & (test.g == "west")).sum()
    machine = streamsub.fit(train, "I(y == 1) ~ a + b", "svm")
    expected = metrics.roc_auc_score(test.y == 1, machine.predict(test))
    assert machine.evaluate(test).auc == pytest.approx(expected, abs=1e-4)


def test_an_average_and_its_candidates_are_scored_by_their_predictions():
    train, test = make_frame(300, "poisson"), make_frame(5000, "poisson", 1)
    averaged = streamsub.average(train, "y ~ a + b + g + w", "all", family="poisson")
    several = streamsub.fit_many(train, ["y ~ a", "y ~ b + g"], family="poisson")
    for fit in (averaged, averaged.best, *several):
        expected = metrics.mean_poisson_deviance(test.y, fit.predict(test)) * len(test)
        assert fit.evaluate(test).deviance == pytest.approx(expected)


@pytest.mark.parametrize("order", ["random", "sorted", "tied", "outliers"])
def test_ranks_hold_when_points_are_joined(order, monkeypatch, tmp_path):
    monkeypatch.setattr(ranking, "_MOST_HELD", 30_000)
    frame = make_frame(200_000)
    fit = streamsub.fit(frame[:5000], "y ~ g + C(w)" if order == "tied" else "y ~ a + b", "binomial")
    if order == "outliers":
        frame.loc[::997, "a"] *= 30
    frame = frame.iloc[np.argsort(fit.predict(frame))] if order == "sorted" else frame
    found = fit.evaluate(write_parts(frame, tmp_path, 20))
    assert found.auc == pytest.approx(metrics.roc_auc_score(frame.y, fit.predict(frame)), abs=1e-4)


def test_counts_of_successes_score_as_their_trials_do():
    trials = make_frame(20_000)
    counts = trials.groupby(["g", "w"], as_index=False).y.agg(s="sum", n="size")
    grouped = streamsub.fit(counts, "cbind(s, n - s) ~ g + w", "binomial").evaluate(counts)
    assert grouped.auc == pytest.approx(streamsub.fit(trials, "y ~ g + w", "binomial").evaluate(trials).auc)


def test_filters_gaps_and_groups():
    frame = make_frame(4000, "poisson").assign(id=np.arange(4000))
    frame = frame.assign(a=frame.a.mask(frame.id % 50 == 0), h=frame.g.mask(frame.id % 7 == 0))
    fit = streamsub.fit(frame, FORMULA, "poisson", where="id < 2000")
    found, used = fit.evaluate(frame, where="id >= 2000", by="h"), frame[2000:].dropna(subset="a")
    assert (found.nobs, found.rows_dropped) == (len(used), 40)
    assert list(found.by.index) == ["east", "north", "west", None]
    assert found.by["rows"].tolist() == used.groupby("h", dropna=False).size().tolist()
    bands = fit.evaluate(frame, where="id >= 2000", by="qcut(b, 4)").by
    assert_allclose(bands["actual"], used.groupby(pd.qcut(used.b, 4), observed=True).y.sum())
    with pytest.raises(DataError, match=r"over 5,000 values.*qcut\(a, 10\)"):
        fit.evaluate(make_frame(6000, "poisson"), by="a")
    with pytest.raises(DataError, match="needs the model's response"):
        fit.evaluate(frame.drop(columns="y"))
    with pytest.raises(DataError, match="poisson response must be"):
        fit.evaluate(frame.assign(y=-1))
    with pytest.raises(UsageError, match="no column 'gg'"):
        fit.evaluate(frame, by="gg")


def test_levels_that_the_fit_did_not_know():
    frame = make_frame(2000, "poisson")
    with pytest.warns(StreamsubWarning):
        fit = streamsub.fit(frame.assign(y=frame.y.mask(frame.g == "west", 0)), FORMULA, "poisson")
    with pytest.warns(StreamsubWarning, match="deviance is infinite"):
        assert fit.evaluate(frame).deviance == np.inf
    other = frame.replace("west", "south")
    with pytest.raises(DataError, match="'south'"):
        fit.evaluate(other)
    with pytest.warns(StreamsubWarning, match="never saw"):
        assert fit.evaluate(other, unseen="null").nobs == (frame.g != "west").sum()


def test_one_read_and_the_same_bits_on_any_threads(tmp_path, visits):
    frame = make_frame(9000)
    fit, path = streamsub.fit(frame, FORMULA, "binomial"), write_parts(frame, tmp_path)
    visits.clear()
    first = fit.evaluate(path, by="g", threads=1).to_json()
    assert sum(rows for _, _, rows in visits) == len(frame)
    assert fit.evaluate(path, by="g", threads=3).to_json() == first


def test_the_command(tmp_path):
    path = write_parts(make_frame(2000), tmp_path / "data")
    fit = streamsub.fit(path, FORMULA, "binomial", out=tmp_path / "m.json")
    done = run("evaluate", "m.json", path, "--by", "g", "--json", "--report", "r.html", cwd=tmp_path)
    found, expected = json.loads(done.stdout), fit.evaluate(path, by="g")
    assert (found["auc"], found["nobs"]) == (expected.auc, 2000)
    assert (tmp_path / "r.html").read_text() == expected.to_html()
    assert expected.to_html().count("<svg") == 3
    assert all(word in str(expected) for word in ("AUC", "north", "band of prediction"))


def test_a_model_file_of_the_release_is_scored():
    folder = ROOT / "data_fixtures" / "format-1"
    for name in ("fit", "average", "softmax"):
        fit = streamsub.load(folder / f"{name}.json")
        assert 0 < fit.evaluate(folder / "rows.parquet").d2 < 1


def test_motor_claims():
    frame = pd.read_parquet(path := real_data("fremtpl2freq"))
    fit = streamsub.fit(path, "ClaimNb ~ VehGas + Area + BonusMalus + offset(log(Exposure))", "poisson")
    found, rate = fit.evaluate(path), fit.predict(frame.assign(Exposure=1.0))
    expected = metrics.d2_tweedie_score(
        frame.ClaimNb / frame.Exposure, rate, sample_weight=frame.Exposure, power=1
    )
    assert found.d2 == pytest.approx(expected, rel=1e-6)
    assert found.gini == pytest.approx(lorenz_gini(rate, frame.ClaimNb, frame.Exposure), abs=1e-4)


def test_scores_that_the_rows_cannot_give():
    frame = make_frame(3000, "poisson")
    fit = streamsub.fit(frame, "y ~ a + offset(log(e))", "poisson")
    assert np.isnan(fit.evaluate(frame, where="y == 0").d2)
    rooted, far = streamsub.fit(frame, "y ~ b", "poisson", link="sqrt"), frame.assign(b=50 * frame.b)
    with pytest.warns(StreamsubWarning, match="sqrt link gives no valid mean"):
        rooted.evaluate(far)
    with pytest.raises(DataError, match="sqrt link gives no valid mean"):
        rooted.get_margeff(far)

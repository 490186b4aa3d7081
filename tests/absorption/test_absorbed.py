"""Absorbed effects against pyfixest, and against the same models with dummies."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pyfixest as pf
import pytest
from numpy.testing import assert_allclose

import streamsub
from streamsub import DataError, FitError, OutputError, StreamsubWarning, UsageError, limits, scratch
from streamsub.absorption import gathering, panel, profile
from streamsub.execution import budget
from streamsub.pipeline import absorbing
from tests.support import make_panel, oracle, real_data, run, write_parts

pytestmark = pytest.mark.filterwarnings("ignore:Dropped:streamsub.StreamsubWarning")

PANEL = make_panel(30_000, 9000).assign(name=lambda x: ("u" + x.user.astype(str)).astype(object))
# Week 90 has one row. Without it user -1 has one, and so on along the chain.
CHAIN = pd.DataFrame({"user": [-1, -1, -2, -2, -3, -3], "week": [90, 91, 91, 92, 92, 0]})
PANEL = pd.concat(
    [PANEL, PANEL.dropna()[:6].reset_index(drop=True).assign(**CHAIN, name=list("aabbcc"))], ignore_index=True
)
PANEL = PANEL.assign(n=PANEL.n.mask(PANEL.week == 7, 0), name=PANEL.name.astype(object))


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return write_parts(PANEL, tmp_path_factory.mktemp("panel"), 6)


def peer(formula, frame=PANEL, **options):
    poisson = formula.startswith(("n ", "ClaimNb"))
    with warnings.catch_warnings(action="ignore"):
        precise = {"demeaner": pf.MapDemeaner(fixef_tol=1e-11)} | ({"iwls_tol": 1e-13} if poisson else {})
        return (pf.fepois if poisson else pf.feols)(formula, frame, **precise, **options)


def assert_same(fit, expected, within=1e-5):
    assert (list(fit.params.dropna().index), fit.nobs) == (list(expected.coef().index), expected._N)
    assert ((fit.params - expected.coef()) / expected.se()).abs().max() < within
    assert (fit.bse / expected.se() - 1).abs().max() < within


@pytest.mark.parametrize(("response", "family"), [("y", "gaussian"), ("n", "poisson")])
@pytest.mark.parametrize(
    ("effects", "ours", "theirs"),
    [
        ("user + week", {}, {"vcov": "iid"}),
        ("week + name", {"cov": "HC1", "weights": "w"}, {"vcov": "hetero", "weights": "w"}),
        ("user + week", {"cluster": "user"}, {"vcov": {"CRV1": "user"}}),
        ("user", {"cluster": "state", "weights": "w"}, {"vcov": {"CRV1": "state"}, "weights": "w"}),
        ("name + week", {"cluster": "user,week"}, {"vcov": {"CRV1": "user+week"}}),
        ("state^week + g", {"cluster": "user"}, {"vcov": {"CRV1": "user"}}),
    ],
)
def test_fits_are_pyfixests(data, response, family, effects, ours, theirs):
    formula = f"{response} ~ x + z{' + g' * ('g' not in effects)} | {effects}"
    with warnings.catch_warnings(action="ignore"):
        fit = streamsub.fit(data, formula, family, **ours)
    assert_same(fit, peer(formula, **theirs))
    assert (fit.reads, fit.nobs + fit.rows_dropped) == (1, len(PANEL))


@pytest.mark.parametrize("way", ["many partitions", "blocks of a partition", "sparse totals"])
def test_rows_on_disk_give_the_same_fit(data, monkeypatch, way):
    job = {
        "formula": "n ~ I(x + 1000 * (user % 5)) + z | user + week",
        "family": "poisson",
        "cluster": "state",
        "weights": "w",
    }
    expected = streamsub.fit(data, **job)
    monkeypatch.setattr(budget, "_MOST_ROOM", 2_000_000)
    monkeypatch.setattr(panel, "BLOCK_BYTES", 400_000)
    monkeypatch.setattr(absorbing, "_ALWAYS_EXACT", 0)
    monkeypatch.setattr(absorbing, "MOST_PARTITIONS", 4 if way == "blocks of a partition" else 1024)
    monkeypatch.setattr(profile, "_DENSE_WIDTH", 0 if way == "sparse totals" else 400)
    for exact, within in ((True, 1e-6), (False, 0.01)):
        fit = streamsub.fit(data, **job, exact=exact)
        assert_allclose(fit.params, expected.params, atol=within * expected.bse.min())
        assert_allclose(
            [*fit.bse, fit.deviance, fit.llf], [*expected.bse, expected.deviance, expected.llf], within
        )


@pytest.mark.parametrize(("response", "family"), [("y", "gaussian"), ("n", "poisson"), ("cost", "gamma")])
def test_statistics_effects_and_predictions_are_those_of_dummies(response, family):
    rows = PANEL.query("week not in [7, 90, 91, 92]").assign(cost=lambda x: np.exp(x.y / 4))
    right = "x + g + offset(log(e))"
    fit = streamsub.fit(rows, f"{response} ~ {right} | state + week", family, weights="w", cov="HC0")
    dummies = streamsub.fit(
        rows, f"{response} ~ {right} + C(state) + C(week)", family, weights="w", cov="HC0"
    )
    for name in ("deviance", "null_deviance", "llf", "aic", "df_resid", "scale"):
        assert getattr(fit, name) == pytest.approx(getattr(dummies, name), rel=1e-7, nan_ok=True)
    assert_allclose(fit.bse, dummies.bse[fit.bse.index], rtol=1e-6)
    effects = fit.fixef()
    assert effects["week"][3] - effects["week"][0] == pytest.approx(dummies.params["C(week)[T.3]"])
    assert effects["state"][0] + effects["week"][0] == pytest.approx(dummies.params["Intercept"])
    assert_allclose(fit.predict(rows), dummies.predict(rows), atol=1e-7)
    assert fit.evaluate(rows).deviance == pytest.approx(fit.deviance)
    assert fit.wald_test_terms().loc["g", "statistic"] == pytest.approx(
        dummies.wald_test_terms().loc["g", "statistic"], 1e-5
    )


def test_other_families_hide_their_dummies(data):
    formula = "I(n > 1) ~ x + g | state"
    fit = streamsub.fit(data, formula, "binomial", cluster="state", size=4000, exact=True)
    expected = oracle(
        PANEL.assign(y=1 * (PANEL.n > 1)),
        "y ~ x + g + C(state)",
        "binomial",
        fit={"cov_type": "cluster", "cov_kwds": {"groups": PANEL.state}},
    )
    nested = np.sqrt((len(PANEL) - 63) / (len(PANEL) - 4))  # pyfixest does not count such effects
    assert_allclose(fit.bse, nested * expected.bse[["x", "g[T.b]", "g[T.c]"]], rtol=1e-5)
    classes = streamsub.fit(PANEL, "g ~ x | state", "softmax")
    assert classes.fixef()["state"].shape == (60, 2)
    assert_allclose(
        classes.predict(PANEL), streamsub.fit(PANEL, "g ~ x + C(state)", "softmax").predict(PANEL), 1e-6
    )
    with pytest.raises(DataError, match=r"user has at least .* Only least squares"):
        streamsub.fit(data, "I(n > 1) ~ x | user", "binomial")


def test_covariates_that_the_effects_absorb_are_named():
    rows = PANEL.assign(age=PANEL.week + PANEL.user % 17, far=1e9 + 1e3 * PANEL.user + PANEL.x)
    with pytest.warns(StreamsubWarning) as caught:
        fit = streamsub.fit(rows, "y ~ I(user / 3) + x + age + C(week) | user + week", "gaussian")
    assert "without an estimate: I(user / 3), age, C(week)[T.1]" in str(caught[-1].message)
    expected = streamsub.fit(rows, "y ~ x | user + week", "gaussian")
    assert fit.params.dropna().to_dict() == pytest.approx(expected.params.to_dict())
    with pytest.raises(FitError, match="absorb every covariate"):
        streamsub.fit(rows, "y ~ I(user / 3) | user", "gaussian")


@pytest.mark.parametrize(("response", "family"), [("y", "gaussian"), ("n", "poisson")])
@pytest.mark.parametrize("spread", [1e4, 1e7])
def test_a_covariate_may_vary_far_more_between_levels_than_within(response, family, spread):
    rows = PANEL.assign(far=1e9 + spread * (PANEL.user % 7) + PANEL.x)
    fit, expected = (streamsub.fit(rows, f"{response} ~ {x} + z | user", family) for x in ("far", "x"))
    assert_allclose([*fit.params, *fit.bse], [*expected.params, *expected.bse], rtol=1e-5)
    with pytest.warns(StreamsubWarning, match="fit dropped"):
        assert_allclose(fit.predict(rows), expected.predict(rows), 1e-5, 1e-5)


def test_a_covariate_that_separates_has_no_estimate():
    rows = PANEL.assign(flag=1.0 * ((PANEL.n == 0) & (PANEL.index % 9 == 0)))
    with pytest.warns(StreamsubWarning) as caught:
        fit = streamsub.fit(rows, "n ~ x + flag | state", "poisson")
    assert "without an estimate: flag" in str(caught[-1].message)
    assert fit.nobs == (rows.flag == 0).sum()
    expected = streamsub.fit(rows, "n ~ x | state", "poisson", where="flag == 0")
    assert fit.params.dropna().to_dict() == pytest.approx(expected.params.to_dict())


def test_rows_that_two_factors_separate_together_are_dropped():
    rows = make_panel(4000, 100).assign(week=lambda x: x.week % 5 + 5 * (x.user >= 30))
    rows.loc[rows.index[rows.user < 30][:10], ["week", "n"]] = 7, 0
    with pytest.warns(StreamsubWarning, match="unconnected sets"):
        fit = streamsub.fit(rows, "n ~ x | user + week", "poisson")
    assert_same(fit, peer("n ~ x | user + week", rows.drop(rows.index[rows.user < 30][:10])))
    with pytest.warns(StreamsubWarning, match="only for combinations"):
        assert fit.evaluate(rows, where="user >= 30 or week < 5").deviance == pytest.approx(fit.deviance)


@pytest.mark.parametrize(("response", "family"), [("y", "gaussian"), ("n", "poisson")])
def test_a_covariate_may_trend_with_the_smaller_factor(response, family):
    fit, expected = (
        streamsub.fit(PANEL, f"{response} ~ {x} | user + week", family) for x in ("I(x + 1000 * week)", "x")
    )
    assert_allclose([*fit.params, *fit.bse], [*expected.params, *expected.bse], rtol=1e-5)


def test_a_nested_dummy_leaves_clustered_errors_alone():
    rows = make_panel(3000, 200).assign(cost=lambda x: np.exp(x.y / 4))
    fits = [
        streamsub.fit(rows, f"cost ~ x | {each}", "gamma", cluster="state")
        for each in ("user", "user + state")
    ]
    assert_allclose(*(each.bse for each in fits))


def test_many_effects_lie_beside_a_small_model_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_parts(PANEL, tmp_path / "data", 2)
    assert (
        run(
            "fit",
            "data",
            "y ~ x | name + week",
            "--family",
            "gaussian",
            "--out",
            "m.json",
            "--report",
            "r.html",
        ).returncode
        == 0
    )
    assert (tmp_path / "m.json").stat().st_size < 15_000
    fit, expected = pickle.loads(pickle.dumps(streamsub.load("m.json"))), peer("y ~ x | name + week")
    with pytest.warns(StreamsubWarning, match="a level that the fit dropped"):
        assert_allclose(fit.predict("data")[expected._data.index], expected.predict(), atol=1e-7)
    assert list(fit.fixef()["name"].index) == sorted(set(expected._data.name))
    new = {"x": [0.0], "name": ["nobody"], "week": [3.0]}
    with pytest.raises(DataError, match="name has the level 'nobody'"):
        fit.predict(new)
    with pytest.warns(StreamsubWarning, match="never saw"):
        assert np.isnan(fit.predict(new, unseen="null")[0])
    with pytest.raises(UsageError, match="no intervals"):
        fit.predict(new, interval=0.9)
    streamsub.fit(PANEL, "y ~ z | name", "gaussian").save("other.json")
    (tmp_path / "other.effects").replace("m.effects")
    with pytest.raises(DataError, match="another fit's"):
        streamsub.load("m.json").fixef()
    with pytest.raises(DataError, match=r"other\.effects, beside the model file\. It is missing"):
        streamsub.load("other.json").predict(PANEL)


def test_dates_as_effects():
    rows = PANEL.assign(day=pd.Timestamp("2024-01-01", tz="Asia/Tokyo") + pd.to_timedelta(PANEL.week, "D"))
    for effects in ("day + user", "day"):
        with warnings.catch_warnings(action="ignore"):
            fits = [
                streamsub.fit(rows, f"y ~ x | {each}", "gaussian")
                for each in (effects, effects.replace("day", "week"))
            ]
            assert_allclose(
                *(each.predict(rows.assign(day=rows.day.dt.tz_convert("UTC"))) for each in fits), atol=1e-9
            )


def test_a_state_reads_only_new_files_whatever_their_levels(tmp_path):
    job = {"formula": "n ~ x + g | name + week", "family": "poisson", "state": tmp_path / "state"}
    streamsub.fit(write_parts(PANEL[PANEL.week < 29], tmp_path / "data"), **job)
    fit = streamsub.fit(write_parts(tonight := PANEL[PANEL.week >= 29], tmp_path / "data", 1, first=4), **job)
    assert fit.reads == pytest.approx(len(tonight) / len(PANEL))
    assert_same(fit, peer(job["formula"]))


def test_a_factor_whose_levels_come_late_is_still_the_largest(monkeypatch):
    monkeypatch.setattr(gathering, "_PROBED_ROWS", 100)
    fit = streamsub.fit(PANEL.sort_values("user"), "y ~ x | week + user", "gaussian")
    assert "it is user that has the most levels" in fit.notes[0]
    assert_same(fit, peer("y ~ x | week + user"))


def test_limits(monkeypatch):
    with pytest.raises(DataError, match="too many levels together"):
        streamsub.fit(PANEL.assign(a=PANEL.index, b=PANEL.index // 1.2), "y ~ x | a + b", "gaussian")
    monkeypatch.setattr(budget, "_MOST_ROOM", 1000)
    with monkeypatch.context() as patch, pytest.raises(OutputError, match="GB free"):  # noqa: PT012
        patch.setattr(scratch.shutil, "disk_usage", lambda _: type("Usage", (), {"free": 10}))
        streamsub.fit(PANEL, "y ~ x | user", "gaussian")
    monkeypatch.setattr(limits, "ABSORBED_LEVELS", 7000)
    with pytest.raises(DataError, match="user has over 7,000 levels"):
        streamsub.fit(PANEL, "y ~ x | user", "gaussian")


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x | usr", {}, "no column 'usr'"),
        ("y ~ x |", {}, "List factors"),
        ("y ~ x | user | z ~ w", {}, "no instruments"),
        ("y ~ x + (1 | user)", {}, "no random effects"),
        ("y ~ 1 | user", {}, "no terms"),
        ("y ~ x | qcut(z, 3)", {}, "learnt from the rows"),
        ("y ~ x | user", {"ridge": 1}, "without a penalty"),
        ("y ~ z | x", {}, "all are singletons"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(streamsub.StreamsubError, match=message):
        streamsub.fit(PANEL[:-6], formula, "gaussian", **options)


def test_motor_claims():
    frame = pd.read_parquet(real_data("fremtpl2freq"))[::4].astype({"Region": object, "VehGas": object})
    formula = "ClaimNb ~ BonusMalus + DrivAge + VehGas | Density + Region"
    with warnings.catch_warnings(action="ignore"):
        assert_same(
            streamsub.fit(frame, formula, "poisson", cluster="Region"),
            peer(formula, frame, vcov={"CRV1": "Region"}),
        )

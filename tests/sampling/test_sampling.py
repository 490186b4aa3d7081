"""The draw: its probabilities, its reproducibility, and what it reads."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import streamsub
from streamsub.kernels.sweep import EXCLUDED
from streamsub.objective.sweep import Sweep
from streamsub.sampling import stratified
from streamsub.sampling.draw import DrawPlan, share_out
from streamsub.sampling.renewal import LevelShifts
from tests.support import FORMULA, make_frame, oracle, write_parts


@pytest.fixture(scope="module")
def parts(tmp_path_factory):
    return write_parts(make_frame(120_000), tmp_path_factory.mktemp("parts"), 12, row_group_size=3000)


@pytest.mark.parametrize(
    "options", [{"strata": 1}, {"strata": 5}, {"strata": 1, "method": "mVc", "shrinkage": 0}], ids=str
)
def test_rows_are_drawn_as_often_as_their_probabilities_say(tmp_path, options):
    write_parts(make_frame(600).assign(id=np.arange(600)), tmp_path, 5)
    drawn = streamsub.sample(
        tmp_path,
        "y ~ a + b",
        family="binomial",
        size=300_000,
        pilot_size=300,
        pool_pilot=False,
        seed=0,
        **options,
    ).to_pandas()
    rows = drawn.groupby("id").agg(
        count=("id", "size"), probability=("_probability", "first"), weight=("_weight", "first")
    )
    assert len(rows) == 600
    assert rows["probability"].sum() == pytest.approx(1)
    assert rows["probability"].max() > 5 * rows["probability"].min()
    assert stats.chisquare(rows["count"], 300_000 * rows["probability"]).pvalue > 0.01
    np.testing.assert_allclose(rows["weight"] * rows["probability"], 1 / 300_000, rtol=1e-4)


@pytest.mark.parametrize("estimator", ["anchored", "weighted"])
def test_one_seed_gives_the_same_bits_whatever_the_threads_and_prefetch(parts, estimator):
    options = {"family": "binomial", "estimator": estimator, "size": 3000, "pilot_size": 1000}
    ways = [{"threads": threads, "prefetch": prefetch} for threads in (1, 2, 5) for prefetch in (True, False)]
    fits = [streamsub.fit(parts, FORMULA, seed=7, **options, **way) for way in ways]
    samples = [streamsub.sample(parts, FORMULA, seed=7, **options, **way) for way in ways]
    assert all(fit.params.equals(fits[0].params) and fit.bse.equals(fits[0].bse) for fit in fits)
    assert all(sample.equals(samples[0]) for sample in samples)
    assert not streamsub.fit(parts, FORMULA, seed=8, **options).params.equals(fits[0].params)


def test_a_drawn_seed_is_recorded(parts):
    first = streamsub.fit(parts, FORMULA, family="binomial", size=2000)
    assert streamsub.fit(parts, FORMULA, family="binomial", size=2000, seed=first.seed).params.equals(
        first.params
    )


def test_pass_two_reads_only_chunks_with_a_selected_row_and_with_prefetch_none(tmp_path, visits):
    write_parts(make_frame(40_000), tmp_path, 200)
    options = {"family": "binomial", "size": 40, "pilot_size": 500, "strata": 2, "seed": 1, "keep": []}
    options |= {"estimator": "anchored"}

    def after_the_scan():
        last = max(number for number, visit in enumerate(visits) if visit[0] == "Scan")
        assert sum(visit[0] == "Scan" for visit in visits) == 200
        later, visits[:] = visits[last + 1 :], []
        return sorted(key.partition("#")[0] for _, key, _ in later)

    sample = streamsub.sample(tmp_path, "y ~ a + b", prefetch=False, **options)
    holding = sorted({name.rpartition("/")[2] for name in sample["_file"].to_pylist()})
    assert after_the_scan() == holding
    assert len(holding) < 50
    streamsub.sample(tmp_path, "y ~ a + b", **options)
    assert after_the_scan() == []


def test_a_default_fit_takes_one_read(parts):
    fit = streamsub.fit(parts, FORMULA, family="binomial", seed=0)
    assert fit.estimator == "anchored"
    assert fit.reads == pytest.approx(1 + fit.options["pilot_size"] / 120_000, abs=0.001)
    assert list(fit.timings) == ["plan", "survey", "pilot", "scan", "draw", "fit", "check"]


def test_keeping_too_few_draws_costs_a_read_and_changes_nothing(parts, monkeypatch):
    options = {"family": "binomial", "size": 5000, "pilot_size": 3000, "seed": 2, "method": "mV"}
    usual = streamsub.fit(parts, FORMULA, **options)
    monkeypatch.setattr(stratified, "_LEAST_SHARE_OF_ESTIMATE", 50.0)
    misled = streamsub.fit(parts, FORMULA, **options)
    assert misled.params.equals(usual.params)
    assert misled.reads == pytest.approx(usual.reads + 1)


def test_the_rows_kept_do_not_grow_with_the_data():
    plan = DrawPlan((0, ""), 50_000, np.array([0.2, 0.8]), 10, np.zeros(2), True)
    for rows in (1e6, 1e11):
        mass = rows * np.random.default_rng(0).random((10, 2))
        assert 50_000 < (plan.horizon(mass) * mass).sum() <= plan.most_kept + 1 < 65_000


@given(st.lists(st.floats(1e-12, 1) | st.just(0.0), min_size=1, max_size=30).filter(any), st.integers(0, 500))
def test_every_stratum_with_mass_gets_draws_and_they_add_up(masses, spare):
    mass = np.array(masses) / sum(masses)
    size = np.count_nonzero(mass) + spare
    counts = share_out(size, mass)
    assert counts.sum() == size
    np.testing.assert_array_equal(counts > 0, mass > 0)
    assert (counts <= size * mass + 3).all()


@pytest.mark.parametrize("method", ["mV", "uniform", "lcc"])
def test_equal_count_and_equal_mass_strata(parts, method):
    options = {
        "family": "binomial",
        "method": method,
        "size": 400,
        "pilot_size": 4000,
        "pool_pilot": False,
        "seed": 0,
    }

    def draw(**strata):
        return streamsub.sample(parts, "y ~ a + b", **options, **strata).to_pandas()

    by_count = streamsub.fit(
        parts, "y ~ a + b", estimator="weighted", strata=4, **options
    )._record.sample.strata
    np.testing.assert_allclose([stratum.rows for stratum in by_count], 30_000, rtol=0.1)
    assert draw(strata=8, strata_by="mass")["_stratum"].value_counts().between(49, 51).all()
    single = draw(strata=400, strata_by="mass")
    assert single["_stratum"].is_unique
    assert not single.duplicated(["_file", "_row"]).any()
    np.testing.assert_allclose(single["_weight"] * single["_probability"], 1 / 400, rtol=0.25)


@pytest.mark.parametrize(
    "options", [{}, {"pool_pilot": False, "method": "mVc"}, {"pilot": "uniform", "strata": 1}], ids=str
)
def test_a_weighted_statsmodels_fit_of_the_sample_is_the_weighted_estimate(tmp_path, options):
    frame = make_frame(60_000)
    frame.loc[59_970:, "g"] = "rare"
    options = {"family": "binomial", "size": 4000, "pilot_size": 1000, "seed": 5} | options
    drawn = streamsub.sample(
        write_parts(frame, tmp_path / "data"), FORMULA, out=tmp_path / "rows.parquet", **options
    ).to_pandas()
    assert drawn["_weight"].sum() == pytest.approx(60_000, rel=0.04)
    assert drawn.loc[drawn["g"] == "rare", "_weight"].tolist() == [1.0] * 30
    reference = smf.glm(FORMULA, drawn, family=sm.families.Binomial(), var_weights=drawn["_weight"]).fit(
        tol=1e-13
    )
    fit = streamsub.fit(tmp_path / "data", FORMULA, estimator="weighted", **options)
    np.testing.assert_allclose(fit.params, reference.params[fit.params.index], atol=1e-8)

    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "rows.parquet"), drawn)
    for name, rows in drawn.groupby("_file"):
        pd.testing.assert_frame_equal(
            pd.read_parquet(name).iloc[rows["_row"]].set_index(rows.index), rows[frame.columns]
        )


@pytest.fixture(scope="module")
def population():
    frame = make_frame(50_000, seed=4)
    return {name: frame[name].to_numpy() for name in "aby"}, oracle(frame, "y ~ a + b + I(a * b)", "binomial")


@pytest.mark.parametrize("estimator", ["anchored", "weighted"])
@pytest.mark.parametrize(
    "strata", [{"strata": 1}, {"strata": 10}, {"strata": 1000, "strata_by": "mass"}], ids=str
)
def test_sampling_intervals_cover_the_full_data_fit(population, estimator, strata):
    data, reference = population
    options = {
        "estimator": estimator,
        "size": 1000,
        "pilot_size": 500,
        "tolerance": np.inf,
        "threads": 1,
        **strata,
    }
    fits = [
        streamsub.fit(data, "y ~ a + b + I(a * b)", family="binomial", seed=seed, **options)
        for seed in range(200)
    ]
    scores = np.array([(fit.params - reference.params) / fit.sampling_se for fit in fits])
    assert 0.92 <= np.mean(np.abs(scores) < 1.96) <= 0.98
    assert estimator == "weighted" or max(fit.reads for fit in fits) < 1.1 + ("strata_by" in strata)
    np.testing.assert_allclose(
        np.mean([fit.bse**2 - fit.sampling_se**2 for fit in fits], axis=0), reference.bse**2, rtol=0.03
    )


def test_a_step_that_is_taken_back_leaves_the_scores_of_the_last_good_one():
    """A sweep writes over its scores, so the one that is returned must be the last that was made."""
    made = []

    def sweep(effects):
        """A parabola with its minimum at 3, and rows that are excluded beyond 1."""
        totals = np.zeros(-EXCLUDED)
        totals[EXCLUDED] = effects[0, 1] > 1
        made.append(
            SimpleNamespace(
                effect=effects[0, 1],
                totals=totals,
                column_counts=np.array([0, 1000]),
                total=lambda _: 1000,
                along=lambda model, own: (100 * (effects[:, own] - 3), np.full((1, 1), 100)),
            )
        )
        return made[-1]

    model = SimpleNamespace(
        family=SimpleNamespace(predictors=1),
        layout=SimpleNamespace(coded=[SimpleNamespace(numeric=(), table=np.array([1]))]),
    )
    found = LevelShifts(np.zeros(2), np.zeros(2), np.ones(2), 1.0)(model, sweep(np.zeros((1, 2))), sweep)
    assert any(each.totals[EXCLUDED] for each in made)
    assert found is made[-1]
    assert found.effect == 1


@pytest.mark.parametrize("by_response", [False, True])
def test_a_head_start_halves_the_sweeps_of_partitions_with_new_levels(tmp_path, monkeypatch, by_response):
    random, rows, parts = np.random.default_rng(0), 120_000, []
    for key, rate in zip("abcd", (-1.0, 0.5, -2.0, 0.0), strict=True):
        x = random.normal(size=rows)
        part = pd.DataFrame({"x": x, "y": random.poisson(np.exp(rate + 0.3 * x))})
        part = part.assign(x=part.x.mask(part.index % 50 == 0)).sort_values("y" if by_response else "x")
        (tmp_path / f"g={key}").mkdir()
        part.to_parquet(tmp_path / f"g={key}" / "0.parquet", index=False)
        parts.append(part.assign(g=key))
    calls, real = [], Sweep.__call__

    def counting(*arguments, every=1):
        calls.append(every)
        return real(*arguments, every=every)

    monkeypatch.setattr(Sweep, "__call__", counting)
    options = {"seed": 0, "size": 5000, "pilot_size": 2000, "tolerance": np.inf}
    fit, whole = streamsub.fit(tmp_path, "y ~ x + g", "poisson", **options), calls.count(1)
    calls.clear()
    monkeypatch.setattr(LevelShifts, "head_start", lambda *_: None)
    streamsub.fit(tmp_path, "y ~ x + g", "poisson", **options)
    assert whole <= len(calls) / 2
    full = oracle(pd.concat(parts, ignore_index=True).dropna(), "y ~ x + g", "poisson")
    assert ((fit.params - full.params).abs() < 5 * fit.sampling_se + 1e-3 * full.bse).all()

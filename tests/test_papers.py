"""The papers' simulations with few repeats.

A bound on a figure adds three Monte Carlo standard errors to the benchmark's own. An ordering is tested
where the benchmark finds a gap of about three standard errors at these repeats, or more.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy import stats

from bench.papers import glm, mass, model_robust, mvrs, softmax
from bench.papers.cases import linear_case
from bench.papers.estimates import estimate, ratio
from bench.papers.runner import Runner
from bench.papers.study import Arm, Key, Panel, Study
from bench.papers.trials import ANCHORED, COUNTED, FELL_BACK, fit_once, two_step


def reduced(study, panel, methods, size, load=None):
    """One panel of a study, with some of its methods at one size."""
    (chosen,) = (each for each in study.panels if each.name == panel)
    arms = [replace(arm, repeats={size: 1}) for arm in chosen.arms if arm.name in methods]
    return replace(study, panels=[replace(chosen, arms=arms, load=load or chosen.load)])


@pytest.fixture
def rerun(tmp_path):
    def run(study, repeats):
        runner = Runner(tmp_path, repeats)
        runner.run([study])
        return runner.runs(study)

    return run


def assert_lower(study, runs, first, second, by=1):
    value, error = ratio(study, study.panels, runs, first, second)
    assert value * by < 1, f"{first} / {second} = {value:.2f} ± {error:.2f}"


def test_glm_intervals_have_the_published_lengths_and_cover(rerun):
    (study,), covered = glm.studies(None), []
    for case in (1, 2, 3, 4):
        runs = rerun(reduced(study, f"Case {case}", glm.TABLED, 1000), 12)
        for method, published in zip(glm.TABLED, glm.LENGTHS[case, 1000], strict=True):
            cell = runs[Key(f"Case {case}", method, 1000)]
            length, error = estimate(cell, "length")
            assert length == pytest.approx(published, abs=0.04 * published + 3 * error), (case, method)
            covered += [run["covered"] for run in cell]
    assert sum(covered) >= stats.binom.ppf(stats.norm.cdf(-3), len(covered), 0.95)


@pytest.mark.parametrize("method", mvrs.MSES)
def test_mvrs_errors_are_the_published_ones(rerun, method):
    study = reduced(mvrs.studies(None)[0], "Case 1", [method], 1000, partial(mvrs.load_logistic, 20_000))
    (cell,) = rerun(study, 24).values()
    # A squared error in 15 directions of equal variance has a relative deviation of (2 / 15)^0.5.
    allowed = 0.08 + 3 * (2 / 15 / len(cell)) ** 0.5
    assert estimate(cell, "error").value == pytest.approx(mvrs.MSES[method][0], rel=allowed)


def test_anchored_is_far_closer_than_two_step_in_one_read(rerun):
    study = reduced(glm.studies(None)[0], "Case 1", [ANCHORED, "mV"], 1000)
    runs = rerun(study, 8)
    assert {run["status"] for cell in runs.values() for run in cell} == {COUNTED}
    assert_lower(study, runs, ANCHORED, "mV", by=100)


def test_softmax_optimal_beats_uniform(rerun):
    study = reduced(softmax.studies(None)[0], "Case 2", ["optA", "optL", "uniform"], 1000)
    runs = rerun(study, 20)
    for method in ("optA", "optL"):
        assert_lower(study, runs, method, "uniform")


def test_model_robust_sample_beats_uniform(rerun):
    study = reduced(model_robust.simulation("poisson"), "x1 squared", ["model-robust", "uniform"], 600)
    assert_lower(study, rerun(study, 100), "model-robust", "uniform")


def test_averaging_beats_the_full_model(rerun):
    load = partial(mass.load, 1, 1, 20_000)
    study = reduced(mass.studies(None)[0], "Case 1, Scenario 1", ["MASS"], 1000, load)
    assert_lower(study, rerun(study, 8), "MASS", "MASS, full model", by=1.5)


def test_air_quality_lags_stay_within_a_station_and_skip_gaps(tmp_path):
    hours = 400
    readings = np.random.default_rng(0).uniform(0, 150, (2, hours))
    readings[1, 100] = np.nan
    columns = {"station": np.repeat(["a", "b"], hours), "hour": np.tile(np.arange(hours), 2)}
    columns |= {name: np.ones(2 * hours) for name in ("year", "month", "day")} | {"PM2.5": readings.ravel()}
    pq.write_table(pa.table(columns), tmp_path / "air.parquet")
    table = mass.load_air(tmp_path / "air.parquet").table
    assert len(table) == 2 * (hours - 23) - 24
    last = table.to_pylist()[-1]
    assert (last["y"], last["x1"], last["x23"]) == (readings[1, -1] > 75, readings[1, -2], readings[1, -24])


def test_a_separated_sample_is_counted_apart(rerun):
    x = np.linspace(-1, 1, 20_000)[:, None]
    y = (x[:, 0] > 0).astype(int)
    y[[9_000, 11_000]] ^= 1
    arm = Arm("uniform", partial(fit_once, two_step("uniform", 50)), {50: 1})
    panel = Panel("nearly separated", partial(linear_case, x, y, "binomial"), [arm])
    (cell,) = rerun(Study("separated", [panel]), 3).values()
    assert [run["status"] for run in cell] == [FELL_BACK] * 3
    assert estimate([*cell, *({"status": COUNTED, "error": n} for n in (1, 3))], "error") == (2, 1)


def test_an_interrupted_run_resumes_to_the_same_results(tmp_path):
    study = reduced(softmax.studies(None)[0], "Case 1", ["optL"], 200)
    whole, resumed = Runner(tmp_path / "whole", 4), Runner(tmp_path / "resumed", 4)
    whole.run([study])
    replace(resumed, repeats=3).run([study])
    path = resumed.cache / "softmax.jsonl"
    path.write_text(path.read_text()[:-10])
    resumed.run([study])
    assert resumed.runs(study) == whole.runs(study)
    # Two batches were kept, one was cut short, and only that one and the fourth ran again.
    assert len(path.read_text().strip().splitlines()) == 5


def test_the_command_prints_tables_and_draws(tmp_path, capsys):
    pytest.importorskip("matplotlib")
    from bench.papers.__main__ import main

    main(["--papers", "softmax", "--repeats", "2", "--cache", str(tmp_path)])
    assert "| optA / optL |" in capsys.readouterr().out
    assert (tmp_path / "papers-softmax.png").read_bytes().startswith(b"\x89PNG")

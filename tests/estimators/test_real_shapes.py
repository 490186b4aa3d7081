"""Data as it comes: sorted, long-tailed, with levels that have no events, and with thousands of levels."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import streamsub
from bench import sweep
from streamsub import StreamsubWarning
from streamsub.design import matrix
from streamsub.execution import passes
from streamsub.sampling.ledger import spread_order
from tests.support import FORMULA, error_gap, gap, make_frame, oracle, write_parts

SAMPLED = {"size": 6000, "pilot_size": 3000, "seed": 1}
both_ways = pytest.mark.parametrize("sizes", [{}, SAMPLED], ids=["whole", "sampled"])


def test_a_small_sweep(tmp_path):
    found = [
        run
        for case in sweep.CASES[1::7]
        for run in sweep.runs(case, tmp_path, 60_000, range(2), size=6000, pilot_size=3000)
    ]
    figures = sweep.summary(found)
    assert (figures["Fits"], figures["Refused"]) == (32, 0)
    assert figures["Most reads"] <= 4
    assert figures["Median reads"] < 1.2
    assert figures["Worst distance"] < 0.35
    assert figures["Worst gap in errors"] < 0.02
    # The coefficients of one fit err together, so 32 fits pin this down only to a few points.
    assert 0.88 < figures["Coverage"] < 0.995


@pytest.mark.parametrize("count", [1, 2, 7, 190])
def test_any_first_part_of_the_order_is_spread_over_the_chunks(count):
    order = spread_order(count, 3)
    assert sorted(order) == list(range(count))
    for first in range(8, count):
        assert np.diff([-1, *sorted(order[:first]), count]).max() <= 3 * count / first + 1


def test_only_the_stale_chunks_are_read_again(tmp_path):
    frame = make_frame(200_000)
    fit = streamsub.fit(
        write_parts(frame, tmp_path, 40),
        FORMULA,
        "binomial",
        size=3000,
        pilot_size=60,
        tolerance=0.02,
        seed=0,
    )
    assert 1.02 < fit.reads < 1.5
    assert "% of the rows" in fit.notes[0]
    assert gap(fit, oracle(frame, FORMULA, "binomial")) < 0.35


def test_a_level_with_no_usable_row_costs_no_read(tmp_path):
    frame = make_frame(80_000)
    frame.loc[:99, ["g", "a"]] = "absent", np.nan
    fit = streamsub.fit(write_parts(frame, tmp_path), FORMULA, "binomial", **SAMPLED)
    assert fit.reads < 1.1
    assert gap(fit, oracle(frame.dropna(), FORMULA, "binomial")) < 0.35


@both_ways
def test_a_reference_level_without_events_gives_way_to_the_next(sizes, tmp_path):
    frame = make_frame(30_000, "poisson")
    frame.loc[:299, ["g", "y"]] = "aaa", 0.0
    with pytest.warns(StreamsubWarning):
        fit = streamsub.fit(frame, FORMULA, "poisson", **sizes)
    assert "reference level of g is 'east', since 'aaa'" in fit.warnings[0]
    assert "having no events: g = 'aaa' (300 rows)" in fit.warnings[1]
    reference = oracle(frame[300:], FORMULA, "poisson")
    assert ((fit.params - reference.params) / reference.bse).abs().max() < 0.35
    assert list(fit.params.index[fit.params.isna()]) == ["g[T.aaa]"]
    fit.save(tmp_path / "model.json")
    means = streamsub.load(tmp_path / "model.json").predict(frame[300:310])
    np.testing.assert_allclose(means, reference.predict(frame[300:310]), rtol=0.02)


@both_ways
def test_cells_of_an_interaction_with_no_events_or_only_events_are_named(sizes):
    frame = make_frame(40_000).assign(h=lambda f: np.where(f["w"] > 2, "high", "low"))
    none, only = (
        (frame["g"] == "north") & (frame["h"] == "low"),
        (frame["g"] == "west") & (frame["h"] == "high"),
    )
    frame["y"] = frame["y"].mask(none, 0.0).mask(only, 1.0)
    with pytest.warns(StreamsubWarning):
        fit = streamsub.fit(frame, "y ~ a + g * h", "binomial", **sizes)
    said = " ".join(fit.warnings)
    assert f"no events: g = 'north' and h = 'low' ({none.sum():,} rows)" in said
    assert "only events: g = 'west' and h = 'high'" in said
    reference = oracle(
        frame[~none & ~only].assign(cell=lambda f: f["g"] + f["h"]), "y ~ a + cell", "binomial"
    )
    assert abs(fit.params["a"] - reference.params["a"]) < 0.35 * reference.bse["a"]
    assert fit.bse["a"] == pytest.approx(reference.bse["a"], rel=0.02)
    assert fit.reads < 2.2


def test_a_steep_slope_is_not_called_separation(tmp_path):
    random = np.random.default_rng(0)
    x = np.sort(random.normal(0, 30, 100_000))
    frame = pd.DataFrame({"x": x, "y": 1.0 * (random.random(len(x)) < expit(x))})
    fit = streamsub.fit(write_parts(frame, tmp_path, 10), "y ~ x", "binomial", **SAMPLED)
    assert not fit.warnings
    assert gap(fit, oracle(frame, "y ~ x", "binomial")) < 0.35


def test_a_few_huge_counts_do_not_escape_the_dispersion():
    frame = make_frame(100_000, "poisson")
    frame.loc[[17, 50_000, 99_000], "y"] = 900.0
    reference = oracle(frame, FORMULA, "poisson", fit={"scale": "X2"})
    for seed in range(3):
        fit = streamsub.fit(frame, FORMULA, "poisson", cov="quasi", **(SAMPLED | {"seed": seed}))
        assert fit.scale == pytest.approx(reference.scale, rel=0.02)
        assert error_gap(fit, reference) < 0.02


def test_the_svms_sampling_errors_cover_its_gaps():
    frame = make_frame(60_000).assign(g=lambda f: (f.index % 25).astype(str))
    whole = streamsub.fit(frame, FORMULA, "svm", exact=True, **SAMPLED)
    fits = [streamsub.fit(frame, FORMULA, "svm", **(SAMPLED | {"seed": seed})) for seed in range(4)]
    assert max(((fit.params - whole.params) / fit.sampling_se).abs().max() for fit in fits) < 4


def test_a_gammas_aic_says_how_far_off_it_may_be_and_gaps_are_precise(tmp_path):
    frame = make_frame(120_000, "gamma").sort_values("b")
    formulas, data = [FORMULA, FORMULA + " + e", FORMULA + " + w"], write_parts(frame, tmp_path, 8)
    aics = np.array([oracle(frame, each, "gamma").aic for each in formulas])
    for seed in range(3):
        fits = streamsub.fit_many(data, formulas, "gamma", size=2000, pilot_size=500, seed=seed)
        found = np.array([fit.aic for fit in fits])
        np.testing.assert_allclose(found - found[0], aics - aics[0], atol=0.5)
        fit = streamsub.fit(data, FORMULA, "gamma", size=2000, pilot_size=500, seed=seed)
        assert abs(fit.aic - aics[0]) < 4 * fit.aic_error
        assert f"{fit.aic:,.2f} (sampling standard deviation" in fit.summary()


def test_a_polynomial_as_ill_conditioned_as_filips_keeps_every_term():
    x = np.linspace(-8.8, -3.1, 82)
    y = np.sin(x) + np.random.default_rng(0).normal(0, 0.003, len(x))
    expected = np.polynomial.Polynomial.fit(x, y, 10).convert().coef
    formula = "y ~ x" + "".join(f" + I(x**{power})" for power in range(2, 11))
    np.testing.assert_allclose(
        streamsub.fit({"y": y, "x": x}, formula, "gaussian").params, expected, rtol=1e-5
    )


@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("poisson", SAMPLED),
        ("poisson", {"cov": "robust", "weights": "w", "exact": True} | SAMPLED),
        ("gamma", {"ridge": 1e-4, "method": "mV"} | SAMPLED),
        ("gamma", {}),
    ],
    ids=str,
)
def test_a_wide_factor_gives_what_dense_matrices_give(family, options, tmp_path, monkeypatch):
    frame = make_frame(48_000, family)
    frame["g"] = (frame.index // 120).map("g{:03}".format)
    frame["b"] = (frame.index // 120) % 7  # constant within levels
    if family == "poisson":
        frame.loc[frame["g"].isin(["g000", "g123"]), "y"] = 0.0
    data = write_parts(frame, tmp_path / "data", 8)
    with pytest.warns(StreamsubWarning) if "ridge" not in options else np.errstate():
        compact = streamsub.fit(data, FORMULA, family, state=tmp_path / "state", **options)
        monkeypatch.setattr(matrix, "_WIDE_FACTOR", 5000)
        dense = streamsub.fit(data, FORMULA, family, **(options | {"exact": True}))
    assert compact.params.isna().equals(dense.params.isna())
    assert ((compact.params - dense.params) / dense.bse).abs().max() < 0.35
    scale = np.outer(dense.bse, dense.bse)
    np.testing.assert_allclose(compact.cov_params() / scale, dense.cov_params() / scale, atol=0.04)


def test_a_first_cell_without_events_gives_way_to_other_references():
    frame = make_frame(30_000, "poisson").assign(h=lambda f: np.where(f["w"] > 2, "high", "low"))
    frame.loc[(frame["g"] == "east") & (frame["h"] == "high"), "y"] = 0.0
    with pytest.warns(StreamsubWarning):
        fit = streamsub.fit(frame, "y ~ a + g * h", "poisson")
    assert list(fit.params.index[fit.params.isna()]) == ["g[T.east]:h[T.high]"]
    assert "reference level of h is 'low'" in " ".join(fit.warnings)


def test_a_numeric_flag_without_events_takes_few_reads(tmp_path):
    frame = make_frame(80_000, "poisson").assign(flag=lambda f: 1.0 * (f.index % 100 == 0))
    frame["y"] *= 1 - frame["flag"]
    with pytest.warns(StreamsubWarning, match="flag would grow"):
        fit = streamsub.fit(write_parts(frame, tmp_path), FORMULA + " + flag", "poisson", **SAMPLED)
    reference = oracle(frame[frame["flag"] == 0], FORMULA, "poisson")
    assert ((fit.params - reference.params) / reference.bse).abs().max() < 0.35
    assert fit.reads < 5.5


def test_rows_that_are_set_aside_do_not_dilute_the_dispersion():
    frame = make_frame(20_000, "poisson")
    frame.loc[:4999, ["g", "y"]] = "zzz", 0.0
    with pytest.warns(StreamsubWarning):
        fit = streamsub.fit(frame, FORMULA, "poisson", cov="quasi")
    reference = oracle(frame[5000:], FORMULA, "poisson", fit={"scale": "X2"})
    assert fit.scale == pytest.approx(reference.scale, rel=1e-6)


@pytest.mark.parametrize("command", [streamsub.fit, streamsub.average])
def test_rows_at_the_edge_of_the_links_range_join_the_sample(command, tmp_path):
    """The inverse link is wrong for these means, so the fit all but touches zero at the furthest rows."""
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.normal(size=(100_000, 6)), columns=list("abcdef"))
    frame["y"] = random.gamma(2, np.exp(0.3 * frame.sum(axis=1)))
    formula, options = "y ~ a + b + c + d + e + f", {"link": "inverse", "seed": 0}
    fit = command(write_parts(frame, tmp_path), formula, "gamma", size=150, pilot_size=200, **options)
    x = np.column_stack([np.ones(len(frame)), frame[list("abcdef")]])
    best = fit.params.to_numpy()
    for _ in range(50):  # Newton's method on all rows, damped as for a self-concordant function
        gradient, scaled = x.T @ (frame["y"] - 1 / (x @ best)), x / (x @ best)[:, None]
        step = np.linalg.solve(scaled.T @ scaled, gradient)
        best = best - step / (1 + np.sqrt(gradient @ step))
    assert (x @ best).min() > 0
    assert np.abs((fit.params - best) / fit.bse).max() < 0.35


def test_sums_that_tasks_pool_give_the_bits_that_a_state_gives(tmp_path, monkeypatch):
    monkeypatch.setattr(passes, "_BYTES_A_CHUNK", 1)
    monkeypatch.setattr(passes, "_FEWEST_TASKS", 2)
    data, lengths, read = write_parts(make_frame(40_000), tmp_path / "data", 100), [], passes.read_chunks
    stored = streamsub.fit(data, FORMULA, "binomial", state=tmp_path / "state", exact=True, **SAMPLED)
    monkeypatch.setattr(passes, "read_chunks", lambda tasks: lengths.append(len(tasks)) or read(tasks))
    assert streamsub.fit(data, FORMULA, "binomial", exact=True, **SAMPLED).params.equals(stored.params)
    assert max(lengths) == 4

"""Slips that leave a valid job with another answer than the one meant."""

import logging
import shutil
import warnings
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

import streamsub
from tests.support import FORMULA, make_frame, write_parts


def test_most_rows_dropped():
    frame = make_frame(2000)
    assert not streamsub.fit(frame.assign(a=frame.a.mask(frame.index < 900)), FORMULA, "binomial").warnings
    with pytest.warns(streamsub.StreamsubWarning, match="1,100 of 2,000, and 1,100 lack 'a'"):
        streamsub.fit(frame.assign(a=frame.a.mask(frame.index < 1100)), FORMULA, "binomial")


@pytest.mark.parametrize("ending", [".bak", "~", ".2024-01-31.old"])
def test_a_backup_among_the_parts(tmp_path, ending):
    part = next(write_parts(make_frame(2000), tmp_path, 2).glob("*.parquet"))
    shutil.copy(part, f"{part}{ending}")
    with pytest.warns(streamsub.StreamsubWarning, match="named like backups"):
        assert streamsub.fit(tmp_path, FORMULA, "binomial").nobs == 3000
    part.unlink()
    assert not streamsub.fit(tmp_path, FORMULA, "binomial").warnings


@pytest.mark.parametrize(
    "where", ["g != 'nroth'", "g in ['east', 'nroth', 'east']", "a > 0 or not g == 'nroth'"]
)
@pytest.mark.parametrize("partitioned", [False, True])
def test_text_in_a_filter_that_no_row_has(tmp_path, where, partitioned):
    frame = make_frame(40_000).sort_values("g")
    frame.to_parquet(tmp_path / "data", partition_cols=["g"] if partitioned else None, row_group_size=5000)
    data, fit = tmp_path / "data", streamsub.fit(frame, "y ~ a", "binomial")
    sampled = {"family": "binomial", "size": 2000, "pilot_size": 1000}
    for job in (
        partial(streamsub.fit, data, "y ~ a", "binomial"),
        partial(streamsub.fit, data, "y ~ a", **sampled, state=tmp_path / "state"),
        partial(streamsub.sample, data, "y ~ a", **sampled),
        partial(fit.evaluate, data),
        partial(fit.predict, data),
    ):
        for _ in range(1 + ("state" in job.keywords)):
            with pytest.warns(streamsub.StreamsubWarning, match="read has: 'nroth' in 'g'. Check"):
                job(where=where)
        # The rows that have it may all be pruned.
        with warnings.catch_warnings(action="error"):
            job(where=where.replace("nroth", "north") + " and g < 'zzz'")


@pytest.mark.parametrize("rows", [2000, 60_000])
def test_a_new_file_that_changes_a_reference_level(tmp_path, rows):
    frame = make_frame(rows)
    frame[frame.g != "east"].to_parquet(tmp_path / "1.parquet")

    def run(formula):
        files, state = sorted(tmp_path.glob("*.parquet")), tmp_path / str(len(formula))
        size = {"size": 5000} if rows > 5000 else {}
        with warnings.catch_warnings(action="ignore"):
            return streamsub.fit(files, formula, "binomial", state=state, **size).warnings

    usual, fixed = "y ~ g", "y ~ C(g, Treatment('north'))"
    assert not run(usual) + run(fixed)
    frame.to_parquet(tmp_path / "2.parquet")
    assert not run(fixed)
    for _ in range(2):  # as when a job is retried
        assert "reference level of g was 'north' in the last run, and is now 'east'" in run(usual)[0]
    frame.to_parquet(tmp_path / "3.parquet")
    assert not run(usual)


def test_formulas_in_a_dict():
    with pytest.raises(streamsub.UsageError, match=r"not a dict.*side_by_side"):
        streamsub.fit_many(make_frame(100), {"plain": "y ~ a"}, family="binomial")


def test_predictions_for_no_rows(tmp_path):
    fit = streamsub.fit(frame := make_frame(2000), FORMULA, "binomial")
    with pytest.warns(streamsub.StreamsubWarning, match="no rows to predict"):
        fit.predict(frame, tmp_path / "p.parquet", where="a > 100")


def test_written_predictions_that_are_mostly_null(tmp_path):
    fit = streamsub.fit(frame := make_frame(2000), FORMULA, "binomial")
    with pytest.warns(streamsub.StreamsubWarning, match="1,500 of 2,000 lack an input"):
        fit.predict(frame.assign(a=frame.a.where(frame.index < 500)), tmp_path / "p.parquet")


@pytest.mark.parametrize(("text", "warned"), [("y,a", 1), ("y", 1), ("y,a,b", 1), ("y,a,b\r\n", 0)])
def test_a_csv_file_that_ends_in_its_header(text, warned, tmp_path):
    make_frame(500)[["y", "a", "b"]].to_csv(tmp_path / "1.csv", index=False)
    (tmp_path / "2.csv").write_text(text)
    with warnings.catch_warnings(action="ignore"):
        fit = streamsub.fit(tmp_path, "y ~ a + b", "binomial")
    assert sum("cut short" in each and "2.csv" in each for each in fit.warnings) == warned


def test_a_rerun_says_what_it_took_from_the_state_and_why_it_read(tmp_path, caplog):
    data, state = write_parts(make_frame(100_000), tmp_path / "data"), tmp_path / "state"

    def run():
        return streamsub.fit(data, FORMULA, "binomial", size=2000, seed=0, state=state)

    run()
    with caplog.at_level(logging.INFO, "streamsub"):
        assert not run().notes
    assert "100,000 of them from the state" in caplog.text
    for entry in state.rglob("*.entry"):
        if b"Decisions" not in entry.read_bytes():
            entry.unlink()
    assert "Read unchanged data again" in run().notes[-1]


def test_models_side_by_side_show_how_they_differ():
    frame = make_frame(2000).assign(user=lambda f: f.index // 4)
    plain = streamsub.fit(frame, FORMULA, "binomial")
    other = streamsub.fit(frame, FORMULA, "gaussian", where="a > 0", cluster="user")
    text = streamsub.side_by_side([plain, other], exponentiate=True)
    assert "(2):  where a > 0; clustered by user" in text
    assert "(2) With the identity link" in text
    assert "(1) With" not in text
    several = streamsub.fit_many(frame, [FORMULA, "y ~ a"], family="gaussian", cluster="user").summary(True)
    assert "Clustered by:" in several
    assert "no ratio" in several


def test_a_contrast_is_shown_whole_with_its_size():
    frame = make_frame(2000).rename(columns={"g": "arm_of_the_experiment"})
    base, first, second, *_ = sorted(set(frame["arm_of_the_experiment"]))
    arm = f"C(arm_of_the_experiment, Treatment('{base}'))"
    fit = streamsub.fit(frame, f"y ~ {arm}", "binomial")
    text = fit.wald_test(contrast := f"{arm}[T.{first}] - {arm}[T.{second}]").summary()
    assert "..." not in text
    assert fit.wald_test(contrast.replace(arm, "arm_of_the_experiment")).summary() == text
    assert f"{fit.t_test(contrast).effect:.4f}"[:-1] in text
    with pytest.raises(streamsub.UsageError, match=rf"Treatment.*\[T.{base}\].*reference level"):
        fit.t_test(f"{arm}[T.{first}] - {arm}[T.{base}]")

    margins = fit.get_margeff(frame, where=f"arm_of_the_experiment == '{base}'")
    means = frame.groupby("arm_of_the_experiment")["y"].mean()
    assert_allclose(margins.margeff, means.iloc[1:] - means.iloc[0], atol=1e-8)
    assert "use --contrast" in " ".join(margins.summary().split())
    assert_allclose(fit.get_margeff(frame, contrast="arm_of_the_experiment").margeff, margins.margeff)


def test_conditions_joined_as_in_pandas_without_parentheses():
    with pytest.raises(streamsub.UsageError, match="parentheses around &"):
        streamsub.fit(make_frame(100), FORMULA, "binomial", where="g == 'a' & g == 'b'")


def test_an_exposure_without_its_log_gets_a_warning():
    frame = make_frame(500, "poisson").rename(columns={"e": "Exposure"})
    frame["log_exposure"] = np.log(frame["Exposure"])
    with pytest.warns(streamsub.StreamsubWarning, match="'Exposure' is added to the log of the mean"):
        streamsub.fit(frame, "y ~ a + offset(Exposure)", "poisson")
    for offset, family in (
        ("log(Exposure)", "poisson"),
        ("log_exposure", "poisson"),
        ("Exposure", "gaussian"),
    ):
        assert not streamsub.fit(frame, f"y ~ a + offset({offset})", family).warnings

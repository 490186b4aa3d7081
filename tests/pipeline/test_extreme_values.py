"""No finite value corrupts memory: each gives a fit or a StreamsubError."""

import os
import subprocess
import sys

import numpy as np
import pytest

import streamsub
from streamsub import FitError
from streamsub.objective.linear_algebra import Cholesky
from tests.support import ROOT, make_frame, write_parts

JOBS = 250


def test_any_finite_values_give_a_fit_or_a_refusal_with_bounds_checks_on():
    done = subprocess.run(
        [sys.executable, "-m", "tests.pipeline.extreme_values", str(JOBS)],
        cwd=ROOT,
        env=os.environ | {"NUMBA_BOUNDSCHECK": "1"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, f"seed {done.stdout.splitlines()[-1:]}: {done.stderr[-3000:]}"
    assert done.stdout.count("result") + done.stdout.count("refusal") == JOBS
    assert done.stdout.count("result") > JOBS / 2


@pytest.mark.parametrize("fill", [9.96921e36, -3.4e38, 1e99])
def test_a_fill_value_in_a_covariate_gives_the_least_squares_fit(tmp_path, fill):
    frame = make_frame(120_000, "gaussian")
    frame.loc[50_000, "a"] = fill
    fit = streamsub.fit(write_parts(frame, tmp_path), "y ~ a + b", family="gaussian", seed=1)
    x = np.column_stack([np.ones(len(frame)), frame["a"] / fill, frame["b"]])
    assert fit.estimator == "anchored"
    np.testing.assert_allclose(fit.params * [1, fill, 1], np.linalg.lstsq(x, frame["y"])[0], rtol=1e-8)


def test_sums_that_overflow_are_a_refusal():
    with pytest.raises(FitError, match="overflow"):
        Cholesky(np.array([[np.inf, 1.0], [1.0, 1.0]]))

"""Published results and real data. These skip where the data is absent."""

import functools

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import statsmodels.formula.api as smf

import streamsub
from bench.accuracy import REAL, full_fit
from tests.support import error_gap, gap, real_data

# Zeileis, Kleiber and Jackman, "Regression Models for Count Data in R": estimate, error, sandwich error.
NMES = {
    "Intercept": (1.028874, 0.023785, 0.064530),
    "hospital": (0.164797, 0.005997, 0.021945),
    "health[T.poor]": (0.248307, 0.017845, 0.054022),
    "health[T.excellent]": (-0.361993, 0.030304, 0.077449),
    "chronic": (0.146639, 0.004580, 0.012908),
    "gender[T.male]": (-0.112320, 0.012945, 0.035343),
    "school": (0.026143, 0.001843, 0.005084),
    "insurance[T.yes]": (0.201687, 0.016860, 0.043128),
}
NMES_FORMULA = "visits ~ hospital + health + chronic + gender + school + insurance"
SEEDS = 3  # bench/accuracy.py runs 20


@pytest.mark.parametrize(
    "options", [{}, {"size": 1000, "pilot_size": 500, "exact": True}], ids=["whole", "sampled"]
)
def test_the_published_table_for_medical_visits(options):
    fit = functools.partial(
        streamsub.fit, real_data("nmes1988"), NMES_FORMULA, family="poisson", seed=0, **options
    )
    usual, (estimates, errors, sandwich) = fit(), np.array(list(NMES.values())).T
    np.testing.assert_allclose(usual.params[list(NMES)], estimates, atol=5e-7)
    np.testing.assert_allclose(usual.bse[list(NMES)], errors, atol=5e-7)
    np.testing.assert_allclose(fit(cov="robust").bse[list(NMES)], sandwich, atol=2e-6)
    assert (round(usual.deviance), round(usual.aic), round(fit(cov="quasi").scale, 3)) == (
        23168,
        35959,
        6.706,
    )


@pytest.mark.parametrize("name", REAL)
def test_defaults_reach_the_full_data_fit_however_the_rows_are_stored(tmp_path, name):
    (family, formula, sort_by), path = REAL[name], real_data(name)
    frame, exact = pd.read_parquet(path), streamsub.fit(path, formula, family=family, exact=True, seed=0)
    reference = full_fit(frame, formula, family)
    assert gap(exact, reference) < 0.001

    rewritten = tmp_path / "sorted.parquet"
    pq.write_table(
        pa.Table.from_pandas(frame.sort_values(sort_by), preserve_index=False), rewritten, row_group_size=2000
    )
    for data in (path, rewritten):
        for seed in range(SEEDS):
            fit = streamsub.fit(data, formula, family=family, seed=seed)
            assert gap(fit, reference) < 0.35
            assert error_gap(fit, reference) < 0.02
            assert fit.nobs == reference.nobs


def test_softmax_on_forest_cover():
    path, formula = real_data("covertype_sample"), "V55 ~ " + " + ".join(f"V{n}" for n in range(1, 11))
    reference = smf.mnlogit(formula, pd.read_parquet(path)).fit(disp=False, maxiter=100)
    for seed in range(SEEDS):
        fit = streamsub.fit(path, formula, family="softmax", size=2000, pilot_size=1000, seed=seed)
        assert fit.estimator == "anchored"
        assert (
            np.abs((fit.params.to_numpy() - reference.params.to_numpy()) / reference.bse.to_numpy()).max()
            < 0.35
        )
        np.testing.assert_allclose(fit.bse, reference.bse, rtol=0.02)

"""A refusal points the right way for those who write what another library taught them."""

import numpy as np
import pytest
from statsmodels.api import families

import streamsub
from streamsub import UsageError
from tests.support import FORMULA, make_frame


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({"family": "OLS"}, 'Use family="gaussian"'),
        ({"family": "logit"}, 'Use family="binomial"'),
        ({"family": "multinomial"}, 'Use family="softmax"'),
        ({"family": "inverse.gaussian"}, 'Use family="inverse-gaussian"'),
        ({"family": 'binomial(link = "probit")'}, 'family="binomial" with link="probit"'),
        ({"family": "tweedie (1.2)"}, 'family="tweedie" with power=1.2'),
        ({"family": "ordinal"}, "'ordinal'. The choices are gaussian"),
        ({"family": families.Gamma()}, 'family="gamma" with link="inverse"'),
        ({"family": families.Poisson}, 'Use family="poisson"'),
        (
            {"family": families.NegativeBinomial(alpha=0.3)},
            '"negative-binomial" with link="log" and alpha=0.3',
        ),
        ({"family": families.Tweedie(var_power=1.7)}, "power=1.7"),
        ({"link": families.links.CLogLog()}, 'Use link="cloglog"'),
        ({"alpha": 1e-4}, "use ridge"),
        ({"l1_ratio": 0.5}, "ridge=.*lasso="),
        ({"offset": np.zeros(3)}, r"offset\(column\)"),
        ({"exposure": "e"}, r"offset\(log\(exposure\)\)"),
        ({"sample_weight": "w"}, 'weights="w"'),
        ({"var_weights": "w"}, 'weights="w"'),
        ({"freq_weights": "w"}, 'weight_type="frequency"'),
        ({"weights": np.ones(500)}, "type ndarray. Name a column"),
        ({"where": make_frame(5).a > 0}, "type Series. Give the condition as text"),
        ({"cov_type": "HC0"}, 'cov="robust"'),
        ({"cov": "HC3"}, 'cov="HC1"'),
        ({"cov": "clustered"}, 'cluster="user"'),
        ({"subset": "a > 0"}, "where="),
        ({"random_state": 0}, "seed="),
        ({"n_jobs": -1}, "threads="),
        ({"threads": -1}, "Leave it out to use all"),
        ({"fit_intercept": False}, r"y ~ 0 \+ x"),
        ({"missing": "raise"}, 'missing="error"'),
        ({"method": "IRLS"}, "how rows are sampled"),
    ],
)
def test_options_of_other_libraries(options, advice):
    with pytest.raises(UsageError, match=advice):
        streamsub.fit("no such data", FORMULA, **({"family": "poisson"} | options))


@pytest.mark.parametrize("function", [streamsub.fit, streamsub.fit_many, streamsub.average, streamsub.sample])
def test_the_formula_first(function, data):
    for given in (make_frame(5), data, str(data), [str(data)], "~/data"):
        with pytest.raises(UsageError, match="swapped"):
            function(FORMULA, given, family="poisson")
        with pytest.raises(UsageError, match="swapped"):
            function(FORMULA, data=given, family="poisson")


def test_arrays_in_place_of_a_formula():
    with pytest.raises(UsageError, match='"y ~ X"'):
        streamsub.fit(np.ones((50, 2)), np.ones(50), "poisson")


def test_a_tilde_in_a_path_is_no_formula(data, tmp_path):
    (tmp_path / "a ~ b").symlink_to(data)
    assert streamsub.fit(f"{tmp_path}/a ~ b/*.parquet", "I(y/e)~a", "poisson").nobs == 400


def test_predicting(data):
    fit = streamsub.fit(data, FORMULA, "poisson")
    for options, advice in (({"type": "response"}, "kind="), ({"kind": "link"}, 'kind="linear"')):
        with pytest.raises(UsageError, match=advice):
            fit.predict(data, **options)


@pytest.mark.parametrize(
    ("arguments", "advice"),
    [
        (["fit", FORMULA, "DATA", "--family", "poisson"], "swapped"),
        (["fit", "DATA", FORMULA, "--offset", "e"], "offset(column)"),
        (["average", "DATA", FORMULA, "--freq-weights=w"], "--weights n with --weight-type frequency"),
        (["sample", "DATA", FORMULA, "--subset", "a > 0"], '--where "year >= 2024"'),
        (["fit", "--formula", FORMULA], "without flags"),
        (["fit", "DATA", FORMULA, "--famly", "poisson"], "--family"),
        (["predict", "m.json", "DATA", "--type", "link"], "--kind linear"),
        (["predict", "DATA", "m.json", "--out", "p"], "swapped"),
    ],
)
def test_flags(invoke, data, arguments, advice):
    result = invoke(*(data if each == "DATA" else each for each in arguments))
    assert (result.exit_code, result.stdout) == (2, "")
    assert advice in result.stderr


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ("random-state = 1", "seed=1"),
        ('cov = "sandwich"', 'cov="robust"'),
        ("alpha = 1", "ridge"),
        ('size = "20"', "Leave out the quotes"),
        ("```", "Markdown fence"),
    ],
)
def test_job_files(invoke, tmp_path, line, advice):
    (job := tmp_path / "job.toml").write_text(f'data = "d"\nformula = "y ~ a"\nfamily = "poisson"\n{line}')
    result = invoke("fit", "--config", job)
    assert result.exit_code == 2
    assert advice in result.stderr

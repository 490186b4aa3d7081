"""Average marginal effects against statsmodels."""

import json

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import streamsub
from tests.support import make_frame, run, write_parts

FORMULA = "y ~ a + b + g + flag + a:b"


def rows(family):
    frame = make_frame(5000, family)
    return frame.assign(flag=1.0 * (frame.w > 2), b=frame.b + 100).sort_values("flag")


@pytest.mark.parametrize("dummy", [True, False])
@pytest.mark.parametrize(
    ("model", "family", "link"),
    [(smf.logit, "binomial", None), (smf.probit, "binomial", "probit"), (smf.poisson, "poisson", None)],
)
def test_effects_and_their_errors(model, family, link, dummy, tmp_path):
    frame = rows(family)
    fit = streamsub.fit(frame, FORMULA, family, link=link)
    reference = model(FORMULA, frame).fit(disp=0, tol=1e-12)
    # Probit's own covariance is from the observed information, and a GLM's from the expected.
    names = reference.params.index
    reference._results.normalized_cov_params = fit.cov_params().loc[names, names].to_numpy()
    expected = reference.get_margeff(dummy=dummy).summary_frame()
    found = fit.get_margeff(write_parts(frame, tmp_path), dummy=dummy)
    assert_allclose(found.margeff[expected.index], expected.iloc[:, 0], rtol=1e-6)
    assert_allclose(found.margeff_se[expected.index], expected.iloc[:, 1], rtol=1e-6)


def test_softmax():
    frame, formula = rows("softmax"), "y ~ a + b + g"
    reference = smf.mnlogit(formula, frame).fit(disp=0, tol=1e-12)
    expected, names = reference.get_margeff(), reference.params.index[1:]
    found = streamsub.fit(frame, formula, "softmax").get_margeff(frame, dummy=False)
    assert_allclose(found.margeff.loc[names], expected.margeff, rtol=1e-6)
    assert_allclose(found.margeff_se.loc[names], expected.margeff_se, rtol=1e-6)


def test_frequency_weights_count_as_rows():
    frame = rows("binomial")
    repeated = frame.loc[np.repeat(frame.index, frame.w.astype(int))]
    found = streamsub.fit(frame, FORMULA, "binomial", weights="w", weight_type="frequency").get_margeff(frame)
    expected = streamsub.fit(repeated, FORMULA, "binomial").get_margeff(repeated)
    assert_allclose(found.summary_frame(), expected.summary_frame(), rtol=1e-6, atol=1e-12)


def test_the_command_and_refusals(tmp_path):
    path = write_parts(rows("binomial"), tmp_path / "data")
    fit = streamsub.fit(path, FORMULA, "binomial", out=tmp_path / "m.json")
    printed = json.loads(run("margins", tmp_path / "m.json", path, "--json").stdout)
    assert {each["term"]: each["margeff"] for each in printed} == fit.get_margeff(path).margeff.to_dict()
    with pytest.raises(streamsub.UsageError, match="keeps no rows"):
        fit.get_margeff()
    with pytest.raises(streamsub.UsageError, match="SVM has no mean"):
        streamsub.fit(path, "y ~ a", "svm").get_margeff(path)


def test_a_flag_is_switched_in_rows_that_all_lack_it():
    frame = rows("poisson")
    plain, coded = (streamsub.fit(frame, f"y ~ a + {each}", "poisson") for each in ("flag", "C(flag)"))
    assert_allclose(*(each.get_margeff(frame, where="flag == 0").margeff for each in (plain, coded)))

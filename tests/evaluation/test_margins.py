"""Average marginal effects against statsmodels."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special
from statsmodels.tools.numdiff import approx_fprime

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


def standardised(fit, reference, frame, column, levels, mean):
    """Contrasts from statsmodels' own design, with numerical derivatives and this fit's covariance."""
    formula, names = reference.model.formula, reference.model.exog_names
    # The frame's own rows keep every level in the design.
    stacked = pd.concat([*(frame.assign(**{column: each}) for each in levels), frame], ignore_index=True)
    designs = smf.ols(formula, stacked).exog.reshape(len(levels) + 1, len(frame), -1)[:-1]

    def contrasts(coefficients):
        means = mean(designs @ coefficients).mean(axis=1)
        return means[1:] - means[0]

    gradients = approx_fprime(reference.params.to_numpy(), contrasts, 1e-7, centered=True)
    gradients = gradients.reshape(len(levels) - 1, -1)
    covariance = fit.cov_params().loc[names, names].to_numpy()
    return contrasts(reference.params.to_numpy()), np.sqrt(np.diag(gradients @ covariance @ gradients.T))


@pytest.mark.parametrize("column", ["g", "flag"])
@pytest.mark.parametrize(
    ("model", "family", "mean"), [(smf.logit, "binomial", special.expit), (smf.poisson, "poisson", np.exp)]
)
def test_a_contrast_moves_the_interactions_too(model, family, mean, column, tmp_path):
    frame, formula = rows(family), "y ~ a * g + b * flag + g:flag"
    fit, reference = streamsub.fit(frame, formula, family), model(formula, frame).fit(disp=0, tol=1e-12)
    path = write_parts(frame.assign(a=frame.a.mask(frame.index % 9 == 0)), tmp_path)
    used = frame[frame.index % 9 != 0]
    effects, errors = standardised(fit, reference, used, column, sorted(set(frame[column])), mean)
    found = fit.get_margeff(path, contrast=column)
    assert set(found.margeff.index) <= set(fit.params.index)
    assert_allclose(found.margeff, effects, rtol=1e-6)
    assert_allclose(found.margeff_se, errors, rtol=1e-5)


def test_without_interactions_a_flags_contrast_is_its_marginal_effect(tmp_path):
    path = write_parts(rows("softmax"), tmp_path)
    fit = streamsub.fit(path, "y ~ a + g + flag", "softmax", weights="w", weight_type="frequency")
    found, expected = fit.get_margeff(path, contrast="flag"), fit.get_margeff(path)
    assert_allclose(found.margeff.loc["flag"], expected.margeff.loc["flag"])
    assert_allclose(found.margeff_se.loc["flag"], expected.margeff_se.loc["flag"])
    assert "Warning" not in expected.summary()


def test_a_contrast_from_the_command_is_against_the_chosen_reference(tmp_path):
    frame = rows("poisson")
    path, last = write_parts(frame, tmp_path / "data"), max(frame.g)
    fit = streamsub.fit(path, f"y ~ a * C(g, Treatment({last!r}))", "poisson", out=tmp_path / "m.json")
    printed = json.loads(run("margins", tmp_path / "m.json", path, "--contrast", "g", "--json").stdout)
    means = [fit.predict(frame.assign(g=each)).mean() for each in sorted(set(frame.g))]
    assert_allclose([each["margeff"] for each in printed], np.subtract(means[:-1], means[-1]))
    assert "no row here is the whole effect of a, g" in " ".join(fit.get_margeff(path).summary().split())


@pytest.mark.filterwarnings("ignore::streamsub.StreamsubWarning")
@pytest.mark.parametrize(
    ("formula", "contrast", "reason"),
    [
        ("y ~ a + g", "a", "a is neither"),
        ("y ~ center(flag)", "center(flag)", "is neither"),
        ("y ~ I(flag == 0)", "flag", r"no variable 'flag'.*I\(flag == 0\)"),
        ("y ~ flag + offset(flag / 2)", "flag", "share a column"),
        ("y ~ flag + C(w)", "flag", "depend on which column was dropped"),
        ("y ~ a + flag", "flg", "Did you mean 'flag'"),
        ("y ~ flag + I(flag * a)", "flag", "share a column"),
        ("y ~ a + flag", ["flag"], "one variable"),
        ("I(y * flag) ~ a + C(flag, Treatment(1.0))", "flag", "no estimate"),
        ("y ~ C(many)", "many", "takes 2 to 100"),
    ],
)
def test_contrasts_that_would_mislead_are_refused(formula, contrast, reason):
    frame = rows("poisson").assign(many=np.arange(5000) % 101)
    fit = streamsub.fit(frame, formula, "poisson")
    with pytest.raises(streamsub.UsageError, match=reason):
        fit.get_margeff(frame, contrast=contrast)


@pytest.mark.parametrize(("fitted", "averaged"), [("w", "1"), ("flag", "w")])
def test_a_number_must_be_0_or_1_in_the_fit_and_in_the_rows(fitted, averaged):
    frame = rows("poisson")
    fit = streamsub.fit(frame.assign(dose=frame.eval(fitted)), "y ~ a + dose", "poisson")
    with pytest.raises(streamsub.UsageError, match="dose is neither"):
        fit.get_margeff(frame.assign(dose=frame.eval(averaged)), contrast="dose")

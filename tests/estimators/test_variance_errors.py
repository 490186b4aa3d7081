import numpy as np
import pytest

import streamsub
from streamsub.estimators import stopping, variance_errors
from tests.support import make_frame, write_parts


@pytest.mark.parametrize(
    ("formula", "family", "options"),
    [
        ("y ~ a + b + g", "binomial", {}),
        ("y ~ a + b + g", "binomial", {"link": "probit", "cov": "robust"}),
        ("g ~ a + y", "softmax", {"cov": "robust"}),
    ],
)
def test_a_variances_error_is_the_same_from_its_terms_as_from_many_random_signs(
    tmp_path, monkeypatch, formula, family, options
):
    found = []

    def compare(estimate, control, allowed):
        errors = variance_errors.VarianceErrors(estimate, control)
        exact = [np.sqrt(errors.by_group(n).sum()) for n in range(len(estimate.coefficients))]
        found.append((errors.rough(allowed)[0], exact))
        return np.zeros((0, len(control.expansion.groups)))

    monkeypatch.setattr(variance_errors, "_PATTERNS_A_ROUND", 1000)
    monkeypatch.setattr(variance_errors, "_MOST_PATTERNS", 1000)
    monkeypatch.setattr(stopping, "_variance_loads", compare)
    data = write_parts(make_frame(30_000), tmp_path, 6)
    streamsub.fit(data, formula, family, size=2000, pilot_size=500, seed=0, **options)
    rough, exact = found[0]
    assert min(exact) > 0
    np.testing.assert_allclose(rough, exact, rtol=0.08)  # 3.5 standard errors of 1,000 patterns


@pytest.mark.parametrize("few", [0, 8])
def test_an_error_that_is_twice_the_allowed_one_is_in_doubt(tmp_path, monkeypatch, few):
    found = []

    def compare(estimate, control, allowed):
        errors = variance_errors.VarianceErrors(estimate, control)
        exact = np.sqrt([errors.by_group(n).sum() for n in range(len(estimate.coefficients))])
        found.append((exact.argmax(), errors.rough(exact.max() / 2)[1], errors.rough(20 * exact.max())[1]))
        return np.zeros((0, len(control.expansion.groups)))

    monkeypatch.setattr(variance_errors, "_FEW_IN_DOUBT", few)
    monkeypatch.setattr(stopping, "_variance_loads", compare)
    data = write_parts(make_frame(30_000), tmp_path, 6)
    streamsub.fit(data, "y ~ a + b + g", "binomial", size=2000, pilot_size=500, seed=0)
    worst, doubtful, none = found[0]
    assert worst in doubtful
    assert not len(none)

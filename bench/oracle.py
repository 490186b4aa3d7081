"""Full-data fits by statsmodels, scikit-learn and glum."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
from formulaic import model_matrix
from sklearn.svm import LinearSVC

FAMILIES = {
    "gaussian": sm.families.Gaussian(),
    "binomial": sm.families.Binomial(),
    "poisson": sm.families.Poisson(),
    "gamma": sm.families.Gamma(sm.families.links.Log()),
    "inverse-gaussian": sm.families.InverseGaussian(sm.families.links.Log()),
    "negative-binomial": sm.families.NegativeBinomial(alpha=1.0),
    "tweedie": sm.families.Tweedie(var_power=1.5),
}
_STEPS, _SETTLED = 25, 1e-8  # of Newton's method, and its squared last step in standard errors


def with_finite_effects(frame: pd.DataFrame, response: pd.Series, factor: str, family: str) -> pd.DataFrame:
    """Without the levels that have no events or only events, which no finite effect fits."""
    by_level = response.groupby(frame[factor], observed=True)
    if family in ("binomial", "svm", "softmax"):
        return frame[by_level.transform("nunique") == response.nunique()]
    return frame if family == "gaussian" else frame[by_level.transform("max") > 0]


def full_fit(frame: pd.DataFrame, formula: str, family: str, start: np.ndarray) -> tuple[np.ndarray, Any]:
    """The coefficients in the order of `start`, and their standard errors where the library gives them.

    The start only saves time: Newton's method runs until statsmodels' own gradient vanishes.
    """
    y, x = model_matrix(formula, frame)
    y, x, b = y.to_numpy(float).ravel(), x.to_numpy(float), start
    if family == "svm":
        return LinearSVC(C=1e6, dual=False, tol=1e-12, fit_intercept=False).fit(x, y).coef_[0], None
    with warnings.catch_warnings(action="ignore"):
        model = sm.MNLogit(y, x) if family == "softmax" else sm.GLM(y, x, FAMILIES[family])
        model.scaletype = None
        for _ in range(_STEPS):
            gradient = model.score(b)
            b = b - (step := np.linalg.solve(hessian := model.hessian(b), gradient))
            if abs(gradient @ step) < _SETTLED:
                hessian = hessian if family == "softmax" else model.hessian(b, observed=False)
                return b, np.sqrt(np.diag(np.linalg.inv(-hessian)))
    raise RuntimeError(f"statsmodels did not converge on {formula}")


def _sorted_levels(column: pd.Series) -> pd.Categorical:
    return pd.Categorical(column, categories=sorted(column.unique()))


def glum_fit(
    frame: pd.DataFrame,
    response: str,
    numeric: Sequence[str],
    factors: Sequence[str],
    family: str,
    offset: str | None = None,
    errors: bool = True,
) -> tuple[np.ndarray, Any]:
    """The intercept, the numbers' coefficients and the factors', with model-based standard errors."""
    import tabmat
    from glum import GeneralizedLinearRegressor

    for factor in factors:
        frame = with_finite_effects(frame, frame[response], factor, family)
    coded = [tabmat.CategoricalMatrix(_sorted_levels(frame[each]), drop_first=True) for each in factors]
    x = tabmat.DenseMatrix(frame[list(numeric)].to_numpy(float))
    x = tabmat.SplitMatrix([x, *coded]) if coded else x
    y, offsets = frame[response].to_numpy(float), None if offset is None else frame[offset].to_numpy(float)
    # Rounding can keep the gradient of many rows above its tolerance, and the line search then crawls.
    stop = {"gradient_tol": 1e-9, "step_size_tol": 1e-9, "max_iter": 20}
    model = GeneralizedLinearRegressor(family=family, link="auto", alpha=0, solver="irls-ls", **stop)
    with warnings.catch_warnings(action="ignore"):
        coefficients = np.append(model.fit(x, y, offset=offsets).intercept_, model.coef_)
        if not errors:
            return coefficients, None
        # glum scales a covariance by n / (n - p), and by a dispersion that it would otherwise estimate.
        dispersion = None if family == "gamma" else 1.0
        found = model.std_errors(
            x, y, offset=offsets, robust=False, expected_information=True, dispersion=dispersion
        )
    return coefficients, found * np.sqrt(1 - len(coefficients) / len(y))

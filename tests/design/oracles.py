"""A formula's columns from formulaic and pandas, and statsmodels' fit of them."""

import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm
from formulaic import model_matrix

_FAMILIES = {
    "gaussian": sm.families.Gaussian(),
    "poisson": sm.families.Poisson(),
    "binomial": sm.families.Binomial(),
    "gamma": sm.families.Gamma(sm.families.links.Log()),
}


def _lump(values, least):
    return values.astype(str).where(values.map(values.value_counts()) >= least, "other").astype(object)


def _elapsed(unit):
    def since(span):
        if span.dtype.kind == "M":
            span = span - pd.Timestamp(0, tz=span.dt.tz)
        return span / pd.Timedelta(1, unit)

    return since


def _where(condition, first, second):
    found = pd.Series(np.where(condition, first, second), condition.index)
    return found if found.dtype.kind in "fi" else found.astype(object)


CONTEXT = {
    "pd": pd,
    "inf": np.inf,
    "cut": pd.cut,
    "qcut": pd.qcut,
    "lump": _lump,
    "where": _where,
    "fillna": lambda values, value: values.fillna(value),
    **{name: getattr(np, name) for name in ("clip", "round", "sign", "log1p", "sqrt")},
    **{
        part: lambda times, part=part: getattr(times.dt, part)
        for part in ("year", "quarter", "month", "day", "weekday", "hour", "minute", "dayofyear")
    },
    **{
        name: _elapsed(unit)
        for name, unit in (("days", "D"), ("hours", "h"), ("minutes", "min"), ("seconds", "s"))
    },
}


def reference(frame, formula, family, **model):
    """Of the rows that formulaic keeps."""
    with warnings.catch_warnings(action="ignore"):
        y, x = model_matrix(formula, frame, context=CONTEXT)
        return sm.GLM(y.iloc[:, -1].astype(float), pd.DataFrame(x), _FAMILIES[family], **model).fit(tol=1e-12)


def assert_same(fit, expected, within=1e-5):
    assert list(fit.params.index) == list(expected.params.index)
    assert fit.nobs == expected.nobs
    assert ((fit.params - expected.params) / expected.bse).abs().max(skipna=False) < within
    np.testing.assert_allclose(fit.bse, expected.bse, rtol=min(within, 0.02))

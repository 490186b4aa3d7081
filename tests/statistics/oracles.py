"""Textbook formulas in plain NumPy, for canonical links."""

import numpy as np
from scipy import special

SAMPLED = {"size": 1500, "pilot_size": 1000, "seed": 1}
# For a statistic that must be the same whether the rows are held whole, or sampled and read to precision.
BOTH_WAYS = [{}, {"exact": True, **SAMPLED}]


def design(frame):
    """The columns of y ~ a + b + g, in its order."""
    columns = [np.ones(len(frame)), frame["a"], frame["b"], frame["g"] == "north", frame["g"] == "west"]
    return np.column_stack(columns).astype(float)


def mean_and_variance(family, eta):
    if family == "gaussian":
        return eta, np.ones_like(eta)
    mean = np.exp(eta) if family == "poisson" else special.expit(eta)
    return mean, mean if family == "poisson" else mean * (1 - mean)


def deviance(family, y, mean):
    if family == "gaussian":
        return np.sum((y - mean) ** 2)
    return 2 * np.sum(
        special.kl_div(y, mean) + (special.kl_div(1 - y, 1 - mean) if family == "binomial" else 0)
    )


def gram(x, weights):
    return x.T * weights @ x


def root_mean_square(values, axis=None):
    return np.sqrt(np.mean(np.square(values), axis=axis))


def relative_sampling_error(fit):
    """The largest, as a share of the standard error that the full-data fit would have."""
    return float(np.max(fit.sampling_se / np.sqrt(fit.bse**2 - fit.sampling_se**2)))

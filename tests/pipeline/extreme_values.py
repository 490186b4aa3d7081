"""Jobs on generated data with extreme finite values. Run as a script, so that numba can check bounds."""

import sys
import warnings

import numpy as np

import streamsub

ROWS = 1500
MAGNITUDES = [5e-324, 1e-300, 1e-150, 1e-40, 1e9, 1e19, 9.96921e36, 3e38, 1e60, 9e99, 1e100, 1e160, 1.7e308]
FAMILIES = [
    *({"family": name} for name in ("gaussian", "poisson", "gamma", "tweedie", "binomial", "softmax", "svm")),
    {"family": "negative-binomial"},
    {"family": "inverse-gaussian"},
    {"family": "binomial", "link": "probit"},
    {"family": "binomial", "link": "cloglog"},
    {"family": "gaussian", "link": "log"},
    {"family": "gamma", "link": "inverse"},
    {"family": "poisson", "link": "identity"},
]
FORMULAS = ["y ~ x + z", "y ~ x * g + z", "y ~ x + g + offset(e)", "y ~ 0 + x + z + x:z", "y ~ z + I(x**2)"]
OPTIONS = [
    {},
    {},
    {"exact": True},
    {"cov": "robust"},
    {"ridge": 0.01},
    {"strata_by": "mass"},
    {"estimator": "weighted"},
    {"estimator": "weighted", "shrinkage": 0, "method": "mVc"},
    {"estimator": "unweighted", "method": "lcc"},
    *({"method": name} for name in ("mV", "uniform", "leverage", "leverage-adjusted", "mass", "iboss")),
]


def job(seed):
    """The function, the data, the formula and the options of one job."""
    random = np.random.default_rng(seed)

    def one_of(choices):
        return choices[random.integers(len(choices))]

    options = one_of(FAMILIES) | one_of(OPTIONS) | one_of([{}, {"weights": "w"}])
    x, z = random.normal(size=(2, ROWS))
    y = random.gamma(3, np.exp(0.2 * x + 0.1 * z) / 3)
    classes = {"binomial": [1], "svm": [1], "softmax": [0.7, 1.2]}.get(options["family"])
    data = {"x": x, "z": z, "w": random.uniform(1, 2, ROWS), "e": random.uniform(0, 0.1, ROWS)}
    data |= {"y": np.digitize(y, classes) / 1 if classes else y, "g": random.choice(list("abc"), ROWS)}
    for _ in range(random.integers(1, 3)):
        name, magnitude = one_of("xxzwe" if classes else "xxzweyy"), one_of(MAGNITUDES)
        sign = 1 if name in "wy" else one_of([1, -1])
        rows = one_of([[0], [ROWS - 9], slice(None, None, 50), slice(ROWS // 2, None), slice(None)])
        with np.errstate(all="ignore"):
            data[name][rows] = np.nan_to_num(sign * magnitude * one_of([1, data[name][rows]]))
            if np.abs(data[name]).max() < 3.4e38 and random.random() < 0.3:
                data[name] = data[name].astype(np.float32)
    function = one_of([streamsub.fit] * 5 + [streamsub.average, streamsub.fit_many, streamsub.sample])
    sizes = one_of([{"size": 300, "pilot_size": 200}] * 4 + [{}])
    return function, data, one_of(FORMULAS), options | sizes | {"seed": seed, "threads": 1}


def outcome(seed):
    function, data, formula, options = job(seed)
    try:
        result = function(data, formula, **options)
        if function is streamsub.sample:
            assert np.isfinite(result["_weight"]).all()
            return "result"
        fit = result[0] if isinstance(result, list) else result
        assert fit.warnings or np.isfinite([fit.params, fit.bse]).all()
        assert result.summary()
        assert result.to_json()
        fit.predict(data, interval=0.95, threads=1)
    except streamsub.StreamsubError:
        return "refusal"
    return "result"


if __name__ == "__main__":
    warnings.simplefilter("ignore", streamsub.StreamsubWarning)
    for seed in range(*map(int, sys.argv[1:])):
        print(seed, end=" ", flush=True)
        print(outcome(seed))

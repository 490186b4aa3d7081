"""A digest of seeded results over every family, estimator, method and command.

A change that should leave the arithmetic alone must leave this output alone:

python -m bench.same_bits > before.txt    and after the change, compare
"""

import hashlib
import itertools
import json
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import streamsub

FAMILIES = {
    "gaussian": ("amount", "identity", "log", "inverse"),
    "binomial": ("event", "logit", "probit", "cloglog", "log"),
    "poisson": ("count", "log", "identity"),
    "negative-binomial": ("count", "log"),
    "gamma": ("amount", "log", "inverse"),
    "inverse-gaussian": ("amount", "log"),
    "tweedie": ("count", "log"),
    "softmax": ("kind", "logit"),
    "svm": ("event", "identity"),
}
METHODS = ("mV", "mVc", "uniform", "leverage", "leverage-adjusted", "lcc", "mass", "iboss")
ESTIMATORS = ("anchored", "weighted", "unweighted")
VARIATIONS = (
    {"size": None, "pilot_size": None},
    {"exact": True},
    {"cov": "robust", "weights": "w"},
    {"cov": "robust", "weights": "w", "weight_type": "frequency", "estimator": "weighted"},
    {"cov": "quasi", "where": "a < 2"},
    {"ridge": 0.01, "strata_by": "mass", "prefetch": False},
    {"estimator": "weighted", "shrinkage": 0, "strata": 1, "pool_pilot": False, "pilot": "uniform"},
)
SIZES = {"size": 800, "pilot_size": 400}
# What a result says of its run in words, or of the machine, is not arithmetic.
UNCOMPARED = ("created", "timings", "versions", "input", "warnings", "notes")


def write(directory: Path, rows: int, files: range) -> Path:
    directory.mkdir(exist_ok=True)
    for number in files:
        random = np.random.default_rng(number)
        a, b, g = random.normal(size=rows), random.uniform(0, 2, rows), random.geometric(0.5, rows).clip(0, 9)
        mean = np.exp(-2 + 0.2 * a + 0.2 * b + 0.03 * g + 0.05 * number)
        columns = {
            "a": pa.array(a, mask=random.random(rows) < 0.01),
            "b": b,
            "g": g.astype(str),
            "w": random.integers(1, 4, rows),
            "amount": random.gamma(8, mean),
            "event": 1 * (random.random(rows) < mean),
            "count": random.poisson(9 * mean),
            "kind": np.digitize(a + random.logistic(size=rows), [-1, 1]),
        }
        pq.write_table(pa.table(columns), directory / f"part-{number}.parquet")
    return directory


def jobs(folder: Path):
    small, large = write(folder / "small", 3000, range(3)), write(folder / "large", 200_000, range(4))
    for family, (y, *links) in FAMILIES.items():
        formula, options = f"{y} ~ a + b + g", SIZES | {"family": family}
        for link, variation in itertools.product(links, VARIATIONS):
            yield streamsub.fit, small, formula, options | {"link": link} | variation
        for method, estimator in itertools.product(METHODS, ESTIMATORS):
            text = f"{y} ~ a + b" if method == "iboss" else formula
            yield streamsub.fit, small, text, options | {"method": method, "estimator": estimator}
        for method in ("mV", "iboss"):
            yield streamsub.sample, small, f"{y} ~ a + b", options | {"method": method}
        for variation in ({}, {"estimator": "weighted"}, VARIATIONS[0]):
            yield streamsub.fit_many, small, [formula, f"{y} ~ a * g + I(2 * a)"], options | variation
            yield streamsub.average, small, formula, options | variation
        for candidates in ("forward", "all", [f"{y} ~ a", f"{y} ~ b + w"]):
            yield streamsub.average, small, formula, options | {"candidates": candidates}
    for family, side in (("binomial", "a + b"), ("poisson", "a + g"), ("gamma", "a + g")):
        yield streamsub.fit, large, f"{FAMILIES[family][0]} ~ {side}", {"family": family}
    for night, estimator in itertools.product(range(3), ESTIMATORS[:2]):
        nightly = write(folder / estimator, 3000, range(2 * night, 2 * night + 2))
        options = {"family": "poisson", "estimator": estimator, "state": folder / f"state-{estimator}"}
        yield streamsub.fit, nightly, "count ~ a + g", SIZES | options


def numbers(value):
    if isinstance(value, dict):
        return {key: numbers(item) for key, item in value.items() if key not in (*UNCOMPARED, "reason")}
    return list(map(numbers, value)) if isinstance(value, list) else value


def digest(result, data: Path) -> str:
    if isinstance(result, pa.Table):
        found = result.drop_columns("_file").to_pydict()
    else:
        fit = result[0] if isinstance(result, list) else result
        predicted = fit.predict(pq.read_table(data / "part-0.parquet")[:20], interval=0.9)
        found = [numbers(json.loads(result.to_json())), len(result.warnings), predicted.to_dict()]
    return hashlib.sha256(json.dumps(found, sort_keys=True).encode()).hexdigest()[:16]


def main() -> None:
    warnings.simplefilter("ignore", streamsub.StreamsubWarning)
    with tempfile.TemporaryDirectory() as folder:
        for function, data, formula, options in jobs(Path(folder)):
            try:
                found = digest(function(data, formula, seed=1, quiet=True, **options), data)
            except streamsub.StreamsubError as error:
                found = type(error).__name__
            print(found, function.__name__, formula, {k: v for k, v in options.items() if k != "state"})


if __name__ == "__main__":
    main()

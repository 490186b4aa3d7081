"""Reads and accuracy over families, row orders, long-tailed factors, rare events and outliers.

python -m bench.sweep [--seeds 5] [--every 1]

Each of 108 data sets is fitted with several seeds, and compared with the full-data fit of bench/oracle.py.
"""

import argparse
import itertools
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, softmax
from threadpoolctl import threadpool_limits

import streamsub
from bench.measure import print_table
from bench.oracle import FAMILIES, full_fit, with_finite_effects

ORDERS = {"shuffled": None, "by level": "g", "by time": "t", "by response": "y"}
KINDS = ("long tail", "rare events", "outliers")
FORMULA = "y ~ x + z + t + g"
_FILES = 40
# A likelihood that is not concave can have several maxima. A fit this many standard errors from the first
# seed's is counted, and compared with the maximum that statsmodels reaches from it.
_OTHER_MAXIMUM = 10
_RESOLVED = 1e-4  # in standard errors: below this, a sampling error is within the oracle's own precision


class Case(NamedTuple):
    family: str
    order: str
    kind: str


class Run(NamedTuple):
    case: Case
    reads: float  # infinite where the fit was refused
    distance: float  # of the worst coefficient, in standard errors
    error_gap: float  # the worst relative error of a standard error
    ratios: np.ndarray  # of the coefficients' errors to their sampling errors
    other_maximum: bool = False  # than the first seed's


CASES = list(itertools.starmap(Case, itertools.product([*FAMILIES, "softmax", "svm"], ORDERS, KINDS)))


def generate(case: Case, rows: int) -> pd.DataFrame:
    """The slope of x drifts with time and the model leaves that out, so that chunks disagree."""
    random = np.random.default_rng(CASES.index(case))
    levels = 40 if case.kind == "long tail" else 8
    shares = np.arange(1.0, levels + 1) ** -1.5
    g = random.choice(levels, rows, p=random.permutation(shares / shares.sum()))
    t, x, z = random.random(rows), random.normal(size=rows), random.normal(size=rows)
    effects = random.normal(0, 0.6, levels)
    eta = (0.3 + 0.2 * t) * x - 0.3 * z + 0.5 * t + effects[g] - 4 * (case.kind == "rare events")
    frame = pd.DataFrame({"y": _response(random, case.family, eta), "x": x, "z": z, "t": t})
    frame["g"] = pd.Categorical.from_codes(g, [f"g{code:02}" for code in range(levels)]).astype(str)
    if case.kind == "outliers":  # recording errors: the response is as it would have been without
        frame.loc[random.choice(rows, 20), "z"] *= 30
        frame.loc[random.choice(rows, 3), "x"] = [40.0, -60.0, 25.0]
    return frame if (key := ORDERS[case.order]) is None else frame.sort_values(key, kind="stable")


def _response(random: np.random.Generator, family: str, eta: np.ndarray) -> np.ndarray:
    mean, rows = np.exp(eta), len(eta)
    draw = {
        "gaussian": lambda: eta + random.standard_t(5, rows),
        "binomial": lambda: 1 * (random.random(rows) < expit(eta)),
        "poisson": lambda: random.poisson(mean),
        "gamma": lambda: random.gamma(2, mean / 2),
        "inverse-gaussian": lambda: random.wald(mean, 4 * np.median(mean)),
        "negative-binomial": lambda: random.negative_binomial(1, 1 / (1 + mean)),
        "tweedie": lambda: random.gamma(random.poisson(2 * np.sqrt(mean)), np.sqrt(mean) / 2),
        "softmax": lambda: (random.random(rows) > softmax([0 * eta, eta, -eta / 4], 0).cumsum(0)[:-1]).sum(0),
    }
    return draw.get(family, draw["binomial"])()


def runs(case: Case, folder: Path, rows: int, seeds: Sequence[int], **options: int) -> Iterator[Run]:
    frame = generate(case, rows)
    usable = with_finite_effects(frame, frame["y"], "g", case.family)
    if case.family == "softmax":  # such a level's rows still bear on the other classes
        frame = usable
    for number, part in enumerate(np.array_split(np.arange(len(frame)), _FILES)):
        frame.iloc[part].to_parquet(folder / f"{number:02}.parquet", index=False)
    formula = FORMULA.replace("g", f"C(g, Treatment('{usable['g'].min()}'))")
    family, full = {"family": case.family} | ({"power": 1.5} if case.family == "tweedie" else {}), None
    for seed in seeds:
        try:
            with warnings.catch_warnings(action="ignore"):
                fit = streamsub.fit(folder, formula, seed=seed, quiet=True, **family, **options)
        except streamsub.FitError:
            yield Run(case, np.inf, 0.0, 0.0, np.zeros(0))
            continue
        columns = np.array([each.to_numpy().ravel("F") for each in (fit.params, fit.bse, fit.sampling_se)])
        estimates, total, sampling = columns[:, np.isfinite(columns[0])]
        full = full or full_fit(usable, FORMULA, case.family, estimates)
        other = full[1] is not None and bool(np.abs((estimates - full[0]) / full[1]).max() > _OTHER_MAXIMUM)
        coefficients, errors = full_fit(usable, FORMULA, case.family, estimates) if other else full
        gap, own = estimates - coefficients, np.sqrt(total**2 - sampling**2)
        errors = own if errors is None else errors
        ratios = (gap / np.maximum(sampling, 1e-300))[sampling > _RESOLVED * errors]
        yield Run(case, fit.reads, np.abs(gap / errors).max(), np.abs(own / errors - 1).max(), ratios, other)


def summary(found: Sequence[Run]) -> dict[str, float]:
    reads, ratios = [each.reads for each in found], np.concatenate([each.ratios for each in found])
    return {
        "Fits": len(found),
        "Refused": int(np.isinf(reads).sum()),
        "Other maximum": sum(each.other_maximum for each in found),
        "Median reads": float(np.median(reads)),
        "Most reads": max(reads),
        "Worst distance": max(each.distance for each in found),
        "Worst gap in errors": max(each.error_gap for each in found),
        "Coverage": float(np.mean(np.abs(ratios) < 1.96)) if len(ratios) else np.nan,
    }


def study(rows: int, seeds: int, case: Case) -> list[Run]:
    """A sample of the default size would be an eighth of the rows, which is too easy."""
    with tempfile.TemporaryDirectory() as folder:
        return list(
            runs(case, Path(folder), rows, range(seeds), size=rows // 25, pilot_size=rows // 50, threads=1)
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--rows", type=int, default=400_000)
    parser.add_argument("--every", type=int, default=1, help="take one data set in so many")
    arguments = parser.parse_args()
    with ProcessPoolExecutor() as pool, threadpool_limits(1):
        studies = pool.map(partial(study, arguments.rows, arguments.seeds), CASES[:: arguments.every])
        found = [run for each in studies for run in each]
    for run in sorted(found, key=lambda each: -max(each.distance / 0.35, each.reads / 4))[:5]:
        print(f"{', '.join(run.case)}: {run.reads:.2f} reads, {run.distance:.2f} standard errors")
    parts = {
        name: [each for each in found if name in each.case]
        for name in (*FAMILIES, "softmax", "svm", *ORDERS, *KINDS)
    }
    table = {name: summary(own) for name, own in (parts | {"all": found}).items() if own}
    print_table(
        ["", *table["all"]], ([name, *(f"{x:.3g}" for x in row.values())] for name, row in table.items())
    )


if __name__ == "__main__":
    main()

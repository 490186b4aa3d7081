"""Distance from statsmodels' full-data fit at the defaults, over many seeds.

python -m bench.accuracy hard                 five awkward data sets of 5M rows
python -m bench.accuracy real --data DIR      the real data sets in DIR, as published and rewritten
python -m bench.accuracy average              30 nested models on 500,000 rows
python -m bench.accuracy coverage             how often sampling intervals hold the full-data fit
"""

import argparse
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
from formulaic import model_matrix
from scipy.special import expit

import streamsub
from bench.measure import print_table, verdict
from bench.oracle import FAMILIES
from bench.workloads import correlated, names

_MOTOR = "ClaimNb ~ VehPower + VehAge + DrivAge + BonusMalus + VehGas + Area + VehBrand + Region"
# Each with a column of few values to sort by.
REAL = {
    "skin_segmentation": ("binomial", "Skin_presence ~ Red + Green + Blue", "Red"),
    "fremtpl2freq": ("poisson", _MOTOR + " + offset(log(Exposure))", "Region"),
    "electric_consumption": (
        "gaussian",
        "Intensity ~ Voltage + EE_Kitchen + EE_Laundry + EE_WH_AC",
        "EE_Kitchen",
    ),
    "nyc_green_taxi_2022_03": (
        "gaussian",
        "tip_amount ~ fare_amount + passenger_count + C(payment_type)",
        "payment_type",
    ),
    "beijing_air": ("gamma", "`PM2.5` ~ TEMP + PRES + DEWP + RAIN + WSPM + station", "station"),
}
HEADER = ["Data", "Worst distance", "Worst gap in errors", "Reads, median (most)", "`--exact` distance", ""]
_ROWS, _FILES = 5_000_000, 10


def full_fit(frame: pd.DataFrame, formula: str, family: str) -> Any:
    """Newton's method after a few rounds of IRLS, which alone does not settle on every data set."""
    formula, _, exposure = formula.partition(" + offset(log(")
    y, x = model_matrix(formula, frame)
    offset = np.log(frame.loc[x.index, exposure.rstrip(")")]) if exposure else None
    model = sm.GLM(y, x.astype(float), FAMILIES[family], offset=offset)
    with warnings.catch_warnings(action="ignore"):
        if family == "binomial":
            # GLM overflows on the far rows of heavy-tailed covariates.
            return sm.Logit(y, x.astype(float)).fit(disp=False, maxiter=100)
        near = model.fit(maxiter=4, wls_method="lstsq").params
        settled = model.fit(
            start_params=near, method="newton", max_start_irls=0, maxiter=60, disp=False
        ).params
        return model.fit(start_params=settled, maxiter=1)


def judge(label: str, data: Path, formula: str, family: str, reference: Any, seeds: int) -> list[str]:
    def distance(fit: streamsub.Fit) -> float:
        return float(np.max(np.abs((fit.params - reference.params) / reference.bse).to_numpy()))

    fits = [streamsub.fit(data, formula, family=family, seed=seed, quiet=True) for seed in range(seeds)]
    worst, exact = (
        max(map(distance, fits)),
        distance(streamsub.fit(data, formula, family=family, exact=True, seed=0)),
    )
    errors = max(np.abs(fit.bse / reference.bse - 1).max() for fit in fits)
    reads = [fit.reads for fit in fits]
    met = verdict(max(worst / 0.35, errors / 0.02, exact / 0.001), 1)
    return [
        label,
        f"{worst:.3f}",
        f"{errors:.2%}",
        f"{np.median(reads):.2f} ({max(reads):.2f})",
        f"{exact:.0e}",
        met,
    ]


def real(scratch: Path, folder: Path, seeds: int) -> Iterator[list[str]]:
    for name, (family, formula, sort_by) in REAL.items():
        if (path := folder / f"{name}.parquet").exists():
            frame = pd.read_parquet(path)
            reference = full_fit(frame, formula, family)
            # The default sort leaves ties in an order that depends on the processor.
            frame.sort_values(sort_by, kind="stable").to_parquet(
                scratch / "sorted.parquet", index=False, row_group_size=2000
            )
            yield judge(name, path, formula, family, reference, seeds)
            yield judge(
                f"{name}, sorted by {sort_by}", scratch / "sorted.parquet", formula, family, reference, seeds
            )


def hard_frames() -> Iterator[tuple[str, pd.DataFrame]]:
    random, slopes = np.random.default_rng(0), np.array([0.5, -0.4, 0.3, 0.2, -0.1])

    def logistic(x: np.ndarray, rest: Any, **others: Any) -> pd.DataFrame:
        y = (random.random(_ROWS) < expit(slopes @ x + rest)).astype(np.int8)
        return pd.DataFrame(dict(zip(names(5), x, strict=True)) | others | {"y": y})

    x = correlated(random, 5, _ROWS)
    yield "Events 1 in 100,000", logistic(x, -11.7)
    codes = random.integers(0, 3, _ROWS)
    codes[random.choice(_ROWS // _FILES, 20, replace=False) - _ROWS // _FILES] = 3
    levels = pd.Categorical.from_codes(codes, ["a", "b", "c", "rare"])
    yield "A 20-row level in the last file", logistic(x, 0.2 * codes - 0.5, g=levels)
    yield "Sorted by response", logistic(x, -1).sort_values("y", kind="stable", ignore_index=True)
    file = np.arange(_ROWS) // (_ROWS // _FILES) - 4.5
    yield "Coefficients that drift by file", logistic(x, 0.3 * file * x[0] + 0.2 * file)
    yield (
        "Covariates from t with 3 degrees of freedom",
        logistic(x / np.sqrt(random.chisquare(3, _ROWS) / 3), -0.5),
    )


def hard(scratch: Path, seeds: int) -> Iterator[list[str]]:
    for label, frame in hard_frames():
        formula = "y ~ " + " + ".join(frame.columns.drop("y"))
        for number, rows in enumerate(np.array_split(np.arange(_ROWS), _FILES)):
            part = frame.iloc[rows].astype(dict.fromkeys(frame.select_dtypes("category"), str))
            part.to_parquet(scratch / f"part-{number}.parquet", index=False, row_group_size=500_000)
        yield judge(label, scratch, formula, "binomial", full_fit(frame, formula, "binomial"), seeds)


def average(seeds: int) -> Iterator[list[str]]:
    """Slopes fade into the noise, so that several models share the weight."""
    random, rows = np.random.default_rng(0), 500_000
    x = correlated(random, 30, rows)
    y = 1.0 * (random.random(rows) < expit(0.5 * (-0.7) ** np.arange(30) @ x))
    design, start, fits = sm.add_constant(x.T), np.zeros(1), []
    for terms in range(1, 31):
        fit = sm.Logit(y, design[:, : terms + 1]).fit(np.append(start, 0), disp=False)
        fits.append((fit.aic, np.pad(start := fit.params, (0, 30 - terms))))
    aics = np.array([aic for aic, _ in fits])
    weights = np.exp(-(aics - aics.min()) / 2) / np.exp(-(aics - aics.min()) / 2).sum()
    expected, data = weights @ [params for _, params in fits], dict(zip(names(30), x, strict=True)) | {"y": y}
    found = [
        streamsub.average(data, "y ~ .", family="binomial", seed=seed, quiet=True) for seed in range(seeds)
    ]
    worst = max(np.max(np.abs(each.params.to_numpy() - expected) / fit.bse) for each in found)
    same = sum(each.models["aic"].argmin() == aics.argmin() for each in found)
    gap, reads = np.diff(np.sort(aics))[0], max(each.reads for each in found)
    yield [
        f"{worst:.3f}",
        f"{same} of {seeds}",
        f"{gap:.2f}",
        f"{weights.max():.2f}",
        f"{reads:.2f}",
        verdict(worst, 0.35),
    ]


def coverage() -> Iterator[list[str]]:
    random, rows = np.random.default_rng(0), 200_000
    x = correlated(random, 6, rows)
    frame = pd.DataFrame(
        dict(zip(names(6), x, strict=True))
        | {"y": 1.0 * (random.random(rows) < expit(0.3 * x.sum(axis=0) - 1))}
    )
    formula = "y ~ " + " + ".join(names(6))
    reference = full_fit(frame, formula, "binomial")
    for estimator in ("anchored", "weighted"):
        for strata in (1, 10):
            options = {
                "estimator": estimator,
                "strata": strata,
                "size": 2000,
                "pilot_size": 1000,
                "tolerance": np.inf,
            }
            fits = [
                streamsub.fit(frame, formula, family="binomial", seed=seed, **options) for seed in range(200)
            ]
            held = np.array([np.abs(fit.params - reference.params) < 1.96 * fit.sampling_se for fit in fits])
            each = f"{held.mean(axis=0).min():.3f} to {held.mean(axis=0).max():.3f}"
            yield [estimator, str(strata), f"{held.mean():.3f}", each, verdict(held.mean(), 0.98, 0.92)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("study", choices=["hard", "real", "average", "coverage"])
    parser.add_argument("--data", type=Path, default=Path())
    parser.add_argument("--seeds", type=int, default=20)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        if arguments.study == "hard":
            print_table(HEADER, hard(Path(scratch), arguments.seeds))
        elif arguments.study == "real":
            print_table(HEADER, real(Path(scratch), arguments.data, arguments.seeds))
        elif arguments.study == "average":
            header = ["Worst distance", "Same best model", "AIC gap", "Largest weight", "Most reads", ""]
            print_table(header, average(arguments.seeds))
        else:
            print_table(["Estimator", "Strata", "Coverage", "By coefficient", ""], coverage())


if __name__ == "__main__":
    main()

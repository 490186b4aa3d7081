"""Means, medians and ratios over repeated runs, with their Monte Carlo standard errors."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bench.papers.study import Key, Panel, Run, Runs, Study
from bench.papers.trials import COUNTED

_RESAMPLES = 400
# Three errors and not two, since repeats are added until a comparison is settled, and it gets several looks.
_SIGNIFICANT = 3
_SMALL = math.log(1.05)
LOWER, HIGHER, LEVEL, OPEN = "lower", "higher", "within 5%", "not settled"


class Estimate(NamedTuple):
    value: float
    error: float


Curves = dict[str, dict[int, Estimate]]  # by name and size


def _values(runs: Sequence[Run], measure: str) -> np.ndarray:
    """NaN for a run that does not count."""
    return np.array([run[measure] if run["status"] == COUNTED else math.nan for run in runs], float)


def _resampled(values: np.ndarray, median: bool, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Each row's mean or median, and the same for resamples of the columns."""
    centre = np.median if median else np.mean
    picks = np.random.default_rng(seed).integers(values.shape[1], size=(_RESAMPLES, values.shape[1]))
    return centre(values, axis=-1), centre(values[:, picks], axis=-1)


def estimate(runs: Sequence[Run], measure: str, median: bool = False) -> Estimate:
    """Over the runs that count. NaN where there are too few of them to give an error."""
    values = (values := _values(runs, measure))[~np.isnan(values)]
    if len(values) < 2:
        return Estimate(math.nan, math.nan)
    if not median:
        return Estimate(float(values.mean()), float(values.std(ddof=1)) / math.sqrt(len(values)))
    return Estimate(float(np.median(values)), float(_resampled(values[None], True)[1].std()))


def curves(study: Study, panel: Panel, runs: Runs) -> Curves:
    return {
        name.format(arm.name): {
            size: estimate(runs[Key(panel.name, arm.name, size)], measure, study.median)
            for size in arm.repeats
        }
        for arm in panel.arms
        for measure, name in study.curves.items()
    }


def ratio(study: Study, panels: Sequence[Panel], runs: Runs, first: str, second: str) -> Estimate:
    """The geometric mean of first over second, across panels and sizes.

    Runs with one number have one seed, and so one pilot, and are compared in pairs.
    """
    logs, variances = [], []
    for panel in panels:
        (arm, measure), (rival, other) = study.curve(panel, first), study.curve(panel, second)
        for size in arm.repeats:
            both = [
                _values(runs[Key(panel.name, x.name, size)], own)
                for x, own in ((arm, measure), (rival, other))
            ]
            pairs = np.array([each[: min(map(len, both))] for each in both])
            if (pairs := pairs[:, ~np.isnan(pairs).any(axis=0)]).shape[1] > 1:
                whole, resampled = _resampled(pairs, study.median)
                logs.append(math.log(whole[0] / whole[1]))
                variances.append(np.log(resampled[0] / resampled[1]).var(ddof=1))
    if not logs:
        return Estimate(math.nan, math.nan)
    return Estimate(mean := math.exp(np.mean(logs)), mean * math.sqrt(sum(variances)) / len(logs))


def verdict(found: Estimate) -> str:
    gap, error = math.log(found.value), found.error / found.value
    if abs(gap) >= _SIGNIFICANT * error:
        return LOWER if gap < 0 else HIGHER
    return LEVEL if abs(gap) + 2 * error <= _SMALL else OPEN

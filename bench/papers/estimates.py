"""Means, medians and ratios over repeated runs, with their Monte Carlo standard errors."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from bench.papers.study import Key, Panel, Run, Runs, Study
from bench.papers.trials import COUNTED

_RESAMPLES = 400


class Estimate(NamedTuple):
    value: float
    error: float


Curves = dict[str, dict[int, Estimate]]  # by name and size


def estimate(runs: Sequence[Run], measure: str, median: bool = False) -> Estimate:
    """Over the runs that count. NaN where there are too few of them to give an error."""
    values = np.array([run[measure] for run in runs if run["status"] == COUNTED], float)
    if len(values) < 2:
        return Estimate(math.nan, math.nan)
    if not median:
        return Estimate(float(values.mean()), float(values.std(ddof=1)) / math.sqrt(len(values)))
    resampled = np.random.default_rng(0).choice(values, (_RESAMPLES, len(values)))
    return Estimate(float(np.median(values)), float(np.median(resampled, axis=1).std()))


def curves(study: Study, panel: Panel, runs: Runs) -> Curves:
    return {
        name.format(arm.name): {
            size: estimate(runs[Key(panel.name, arm.name, size)], measure, study.median)
            for size in arm.repeats
        }
        for arm in panel.arms
        for measure, name in study.curves.items()
    }


def ratio(panels: Iterable[Curves], first: str, second: str) -> Estimate:
    """The geometric mean of first over second, across panels and sizes, taking the runs as independent."""
    pairs = np.array([(each[first][size], each[second][size]) for each in panels for size in each[first]])
    pairs = pairs[np.isfinite(pairs).all(axis=(1, 2))]
    if not len(pairs):
        return Estimate(math.nan, math.nan)
    values, errors = pairs[..., 0], pairs[..., 1]
    mean = math.exp(np.log(values[:, 0] / values[:, 1]).mean())
    return Estimate(mean, mean * float(np.linalg.norm(errors / values)) / len(pairs))

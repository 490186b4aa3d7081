"""The numbers behind each plot, taken from a record."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from streamsub.model_file.schema import FitRecord, JobRecord

MOST_SERIES = 6
MOST_MODELS = 15
_MOST_TERMS = 40
_MOST_MARKS = 80


class Effect(NamedTuple):
    term: str
    series: str  # the class or the model; empty where there is one
    estimate: float
    lower: float
    upper: float

    @property
    def strength(self) -> float:
        """In proportion to |z|."""
        width = self.upper - self.lower
        return abs(self.estimate) / width if width > 0 else 0.0


class Bins(NamedTuple):
    """Rows grouped by their prediction."""

    predicted: ndarray
    observed: ndarray
    error: ndarray
    weight: ndarray


class StratumTotals(NamedTuple):
    rows: ndarray
    mass: ndarray
    draws: ndarray


@dataclass(frozen=True)
class Weights:
    """The heaviest models, in the order given."""

    labels: list[str]
    shares: dict[str, ndarray]
    models: int

    @classmethod
    def of(cls, labels: Sequence[str], shares: Mapping[str, Sequence[float]]) -> "Weights":
        arrays = {name: np.array(values, float) for name, values in shares.items()}
        chosen = np.sort(np.argsort(-[*arrays.values()][-1], kind="stable")[:MOST_MODELS])
        return cls([labels[n] for n in chosen], {k: v[chosen] for k, v in arrays.items()}, len(labels))


@dataclass(frozen=True)
class Charts:
    record: JobRecord
    effects: list[Effect]  # those that are drawn
    omissions: list[str]  # sentences on those that are not
    calibration: dict[str, Bins]  # by model
    strata: StratumTotals | None
    weight_quantiles: ndarray | None  # None for data fitted whole
    weights: Weights | None

    @classmethod
    def of(
        cls,
        record: JobRecord,
        effects: list[Effect],
        fits: Mapping[str, FitRecord],
        weights: Weights | None = None,
    ) -> "Charts":
        calibration = {}
        for name, fit in fits.items():
            rows = [
                (row.predicted, row.observed, row.error, row.weight) for row in fit.diagnostics.calibration
            ]
            table = np.array(rows, float).reshape(len(rows), len(Bins._fields))
            if len(table := table[np.isfinite(table).all(axis=1)]):
                calibration[name] = Bins(*table.T)
        strata = quantiles = None
        if not record.traits.fitted_whole:
            quantiles = np.array(record.sample.weight_quantiles, float)
            if totals := [(each.rows, each.mass, each.draws) for each in record.sample.strata]:
                strata = StratumTotals(*np.array(totals, float).T)
        return cls(record, *_readable(effects), calibration, strata, quantiles, weights)

    @property
    def available(self) -> list[str]:
        present = {
            "coefficients": bool(self.effects),
            "calibration": bool(self.calibration),
            "sample": self.weight_quantiles is not None,
            "models": self.weights is not None,
        }
        return [name for name, there in present.items() if there]


def _readable(effects: list[Effect]) -> tuple[list[Effect], list[str]]:
    """As many effects as a plot can show, in their order."""
    omissions = []
    shown = [each for each in effects if math.isfinite(each.estimate)]
    if len(shown) < len(effects):
        omissions.append(f"Not drawn: {len(effects) - len(shown):,} without an estimate.")
    slopes = [each for each in shown if each.term != "Intercept"]
    if 0 < len(slopes) < len(shown):
        shown = slopes
        omissions.append("The intercept is left out, as it would set the scale.")
    series = len({each.series for each in shown})
    if series > MOST_SERIES:
        shown, series = [each._replace(term=f"{each.series}: {each.term}", series="") for each in shown], 1
    strength: dict[str, float] = {}
    for each in shown:
        strength[each.term] = max(strength.get(each.term, 0.0), each.strength)
    most = min(_MOST_TERMS, _MOST_MARKS // max(series, 1))
    if len(strength) > most:
        chosen = set(sorted(strength, key=lambda term: -strength[term])[:most])
        shown = [each for each in shown if each.term in chosen]
        omissions.append(f"Of {len(strength):,} terms, the {most} with the largest |z| are drawn.")
    return shown, omissions

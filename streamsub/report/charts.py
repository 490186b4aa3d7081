"""The numbers behind each plot, taken from a record."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy import ndarray

from streamsub.model_file.schema import FitRecord, JobRecord, PathRecord

if TYPE_CHECKING:
    from streamsub.report.terms import Panel

MOST_SERIES = 6
MOST_MODELS = 15
MOST_NAMED_LEVELS = 50  # a factor with more is drawn from left to right, with a few of them named
# A column in a term's name, plain or quoted. Texts, numbers, functions and keywords match outside the groups.
_COLUMN = re.compile(r"""`([^`]*)`|Q\('([^']*)'\)|'[^']*'|"[^"]*"|[\w.]+[(=]|([^\W\d][\w.]*)|[\w.]+""")


class Effect(NamedTuple):
    term: str
    series: str  # the class or the model; empty where there is one
    estimate: float
    lower: float
    upper: float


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
    fits: Mapping[str, tuple[FitRecord, Sequence[Effect]]]  # by model
    calibration: dict[str, Bins]  # by model
    strata: StratumTotals | None
    weight_quantiles: ndarray | None  # None for data fitted whole
    weights: Weights | None
    exponentiate: bool = False

    @classmethod
    def of(
        cls,
        record: JobRecord,
        fits: Mapping[str, tuple[FitRecord, Sequence[Effect]]],
        weights: Weights | None = None,
    ) -> "Charts":
        calibration = {}
        for name, (fit, _) in fits.items():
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
        return cls(record, fits, calibration, strata, quantiles, weights)

    @cached_property
    def _terms(self) -> tuple[list["Panel"], list[str]]:
        from streamsub.report.terms import panels  # it rebuilds the design, which a summary need not wait for

        return panels(self.fits)

    @property
    def by_term(self) -> dict[str, "Panel"]:
        return {each.name: each for each in self._terms[0]}

    def named(self, name: object) -> list[str]:
        """The plot or the term of this name, however it is spaced; or else the terms with this column."""
        if name in self.available:
            return [str(name)]
        if same := [each for each in self.by_term if "".join(each.split()) == "".join(str(name).split())]:
            return [str(name)] if name in same else same
        return [each for each in self.by_term if name and name in [*map("".join, _COLUMN.findall(each))]]

    @property
    def omissions(self) -> list[str]:
        """Sentences on the terms that are not drawn."""
        return self._terms[1]

    @property
    def available(self) -> list[str]:
        present = {
            "path": isinstance(self.record, PathRecord),
            "coefficients": True,
            "calibration": bool(self.calibration),
            "sample": self.weight_quantiles is not None,
            "models": self.weights is not None,
        }
        return [name for name, there in present.items() if there]

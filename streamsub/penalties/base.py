"""What a penalty is."""

import abc
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
from numpy import ndarray

from streamsub.design.model import Model
from streamsub.objective.loss import Smooth
from streamsub.objective.spreads import Spreads
from streamsub.options import Options


class Penalty(abc.ABC):
    selects: ClassVar[bool] = False  # it sets coefficients to zero, and `on` gives an `Absolute`

    @classmethod
    @abc.abstractmethod
    def of(cls, options: Options) -> Self | None:
        """The penalty that the options ask for, if any. Raises UsageError where they contradict it."""

    @abc.abstractmethod
    def on(self, model: Model, total_weight: float, units: ndarray) -> Smooth:
        """The penalty as a function of internal coefficients, on the scale of a loss summed over this weight.
        It acts on the user's coefficients times their `units`, which are 0 for the intercept."""


@dataclass(frozen=True)
class Penalties:
    """Those of one fit, which may be none."""

    members: tuple[Penalty, ...] = ()
    spreads: Spreads | None = None  # of the columns, where they are standardised

    @property
    def selects(self) -> bool:
        return any(each.selects for each in self.members)

    def on(self, model: Model, total_weight: float) -> tuple[Smooth, ...]:
        if not self.members:
            return ()
        units = np.array([1.0 * bool(model.formula.terms[term]) for term in model.layout.terms])
        units = units if self.spreads is None else units * self.spreads.of(model)
        return tuple(penalty.on(model, total_weight, units) for penalty in self.members)

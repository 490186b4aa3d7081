"""What a penalty is."""

import abc
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Self

from streamsub.design.model import Model
from streamsub.objective.loss import Smooth
from streamsub.options import Options
from streamsub.solvers import newton

Solver = Callable[..., newton.Solution | None]


class Penalty(abc.ABC):
    # A penalty with a part that is not smooth brings a minimiser for it, with the arguments of Newton's.
    solver: ClassVar[Solver | None] = None

    @classmethod
    @abc.abstractmethod
    def of(cls, options: Options) -> Self | None:
        """The penalty that the options ask for, if any. Raises UsageError where they contradict it."""

    @abc.abstractmethod
    def on(self, model: Model, total_weight: float) -> Smooth:
        """The penalty as a function of internal coefficients, on the scale of a loss summed over this
        weight."""


@dataclass(frozen=True)
class Penalties:
    """Those of one fit, which may be none."""

    members: tuple[Penalty, ...] = ()

    def on(self, model: Model, total_weight: float) -> tuple[Smooth, ...]:
        return tuple(penalty.on(model, total_weight) for penalty in self.members)

    @property
    def solver(self) -> Solver:
        return next(filter(None, (type(penalty).solver for penalty in self.members)), newton.minimise)

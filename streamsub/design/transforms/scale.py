"""`center` and `scale`, with formulaic's arguments."""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy import ndarray

from streamsub.design.transforms.base import Learnt, Transform, is_number

_Moments = tuple[int, float, float]  # the count, the mean, and the sum of squares around it


@dataclass(frozen=True)
class Scale(Transform):
    # True to learn it, False to go without, or a number.
    center: bool | float = True
    scale: bool | float = True
    ddof: float = 1

    def __post_init__(self) -> None:
        given = (self.center, self.scale, self.ddof)
        if not all(map(is_number, (*given, *self._constants))):
            raise ValueError("center, scale and ddof must be finite numbers, or True or False")
        if not self._constants[1]:
            raise ValueError("its scale is 0")

    @property
    def _constants(self) -> tuple[float, float]:
        if self.state is not None:
            return self.state["center"], self.state["scale"]
        return self.center, 1 if self.scale is False else self.scale

    @property
    def ready(self) -> bool:
        return super().ready or (self.center is not True and self.scale is not True)

    def summarise(self, values: ndarray) -> _Moments:
        shifted = values - values[0]  # so that a constant has no spread at all
        mean = shifted.mean()
        shifted -= mean
        return len(values), float(values[0] + mean), float(shifted @ shifted)

    def summarise_counted(self, values: ndarray, counts: ndarray) -> _Moments:
        shifted = values - values[0]
        mean = np.average(shifted, weights=counts)
        return int(counts.sum()), float(values[0] + mean), float((shifted - mean) ** 2 @ counts)

    def merge(self, earlier: _Moments, later: _Moments) -> _Moments:
        """Sums of squares add up once each is moved to the common mean."""
        count, gap = earlier[0] + later[0], later[1] - earlier[1]
        share = later[0] / count
        return count, earlier[1] + share * gap, earlier[2] + later[2] + earlier[0] * share * gap * gap

    def learn(self, summary: _Moments) -> Learnt:
        (count, mean, squares), (center, scale) = summary, self._constants
        if self.center is True:
            center = mean
        if self.scale is True:
            if count <= self.ddof:
                raise ValueError(f"it needs more than {self.ddof:g} row(s)")
            scale = math.sqrt((squares + count * (mean - center) * (mean - center)) / (count - self.ddof))
            if not scale:
                raise ValueError(f"every value is {mean:g}")
        return {"center": float(center), "scale": float(scale)}

    def __call__(self, values: ndarray) -> list[ndarray]:
        center, scale = self._constants
        return [values - center if scale == 1 else (values - center) / scale]


@dataclass(frozen=True)
class Center(Scale):
    center: bool = field(default=True, init=False)
    scale: bool = field(default=False, init=False)
    ddof: float = field(default=1, init=False)

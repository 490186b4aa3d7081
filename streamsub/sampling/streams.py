"""One batch's part in each cell's stream of draws: its mass, and then its arrivals before a horizon."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from streamsub.kernels import draws

_NO_SCORES, _ALL_ROWS = np.zeros(0), np.zeros(0, bool)


@dataclass(frozen=True)
class Uniform:
    """Stands for a score of 1 in each used row."""

    used: ndarray | None = None

    def __getitem__(self, rows: ndarray) -> ndarray:
        """Of rows that were picked, and so are used."""
        return np.ones(len(rows))


class BlockStreams:
    """Without strata a block of rows is drawn first, so that no row needs a running total."""

    def __init__(self, scores: Sequence[ndarray | Uniform], rows: int) -> None:
        running = np.empty((len(scores), -(-rows // draws.BLOCK)))
        self._components = [
            (_NO_SCORES, _ALL_ROWS if each.used is None else each.used, rows, own)
            if isinstance(each, Uniform)
            else (each, _ALL_ROWS, rows, own)
            for each, own in zip(scores, running, strict=True)
        ]
        self.mass = np.array([[draws.block_totals(*each) for each in self._components]])

    def arrivals(self, horizon: ndarray, key: np.uint64, *picks: ndarray) -> int:
        """Fill in their times, cells and rows, and return their number, even if not all fit."""
        found = 0
        for cell, each in enumerate(self._components):
            found = draws.block_arrivals(*each, horizon[0, cell], key, cell, found, *picks)
        return found


class StratumStreams:
    def __init__(self, scores: Sequence[ndarray | Uniform], stratum: ndarray, strata: int) -> None:
        units = np.empty((len(scores), len(stratum)))
        for own, each in zip(units, scores, strict=True):
            own[:] = (1.0 if each.used is None else each.used) if isinstance(each, Uniform) else each
        self.mass = np.empty((strata, len(scores)))
        self._sorted = np.zeros(strata + 1, np.int64), np.empty(len(stratum), np.uint32), np.empty_like(units)
        draws.cumulate(units, stratum, *self._sorted, self.mass)

    def arrivals(self, horizon: ndarray, key: np.uint64, *picks: ndarray) -> int:
        return int(draws.arrivals(*self._sorted, self.mass, horizon, key, *picks))

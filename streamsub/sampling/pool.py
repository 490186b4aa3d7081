"""The rows that a pass keeps: for each cell, those with the earliest times."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from numpy import ndarray

from streamsub.design.frame import ModelFrame
from streamsub.design.taken import Taken, as_table, join
from streamsub.execution.passes import Runner
from streamsub.execution.records import storable
from streamsub.sampling.rows import fetch
from streamsub.sampling.streams import Uniform

_SLACK = 1.6  # rows held over rows wanted, at which copying the wanted ones pays
_GROWTH = 1.3  # of the rows held between two looks at them, so that looking costs a constant a row
_FEW = 8192  # rows that are not worth a look
_MOST_PIECES = 256  # each Arrow table has a fixed cost, however few its rows
_ROWS_A_PIECE = 500  # copying fewer costs less than that
_FEW_CELLS = 4  # finding the picks of so many costs as much as counting those of all


@storable
@dataclass(frozen=True)
class Picks:
    cell: ndarray
    time: ndarray
    chunk: ndarray
    row: ndarray  # within the chunk
    scores: ndarray  # (picks, components)
    table: Taken | pa.Table | None  # None without prefetch

    def __len__(self) -> int:
        return len(self.cell)

    @property
    def _arrays(self) -> tuple[ndarray, ...]:
        return self.cell, self.time, self.chunk, self.row, self.scores

    def take(self, picks: ndarray) -> "Picks":
        cell, time, chunk, row, scores = (array.take(picks, 0) for array in self._arrays)
        return Picks(cell, time, chunk, row, scores, None if self.table is None else self.table.take(picks))

    def rows(self, runner: Runner) -> pa.Table:
        """Without prefetch, this is a second pass."""
        if self.table is None:
            return fetch(runner, self.chunk, self.row, runner.row_filter.columns)
        return as_table([self.table])

    @staticmethod
    def join(parts: Sequence["Picks"]) -> "Picks":
        cell, time, chunk, row, scores = (
            each[0] if len(parts) == 1 else np.concatenate(each)
            for each in zip(*(part._arrays for part in parts), strict=True)
        )
        table = None if parts[0].table is None else join([part.table for part in parts])
        return Picks(cell, time, chunk, row, scores, table)


class Pool:
    """A cell keeps its picks up to its horizon, and no more of them than its quota.

    Horizons only fall. Among equal times the pick that came first stays, so what is kept in the end does
    not depend on when horizons fell.
    """

    def __init__(self, horizon: ndarray, quota: ndarray, prefetch: bool) -> None:
        self.horizon, self.quota, self.prefetch = horizon.copy(), quota, prefetch
        self._parts: list[Picks] = []
        self._count, self._next_look = 0, _FEW
        self._mixed = False  # it has had more than one batch's picks

    def earliest(self, cell: int, times: ndarray) -> ndarray:
        """Which of a batch's rows can be among a cell's quota, in order."""
        rows = np.flatnonzero(times < self.horizon[cell])
        if len(rows) > self.quota[cell]:
            rows = rows[self._within_quota(cell, times[rows])]
        return rows

    def _within_quota(self, cell: int, times: ndarray) -> ndarray:
        """Of at least as many times as the quota. The horizon falls to the last that is."""
        quota = int(self.quota[cell])
        last = self.horizon[cell] = np.partition(times, quota - 1)[quota - 1]
        keep = times < last
        keep[np.flatnonzero(times == last)[: quota - np.count_nonzero(keep)]] = True
        return keep

    def add(
        self,
        frame: ModelFrame,
        cell: ndarray,
        time: ndarray,
        rows: ndarray,
        scores: Sequence[ndarray | Uniform],
    ) -> None:
        if len(rows):
            row = frame.positions(rows).astype(np.int64) + frame.origin.start
            table = frame.take(rows) if self.prefetch else None
            own = np.empty((len(rows), len(scores)))
            for column, each in zip(own.T, scores, strict=True):
                column[:] = each[rows]
            self._append(Picks(cell, time, np.zeros_like(row), row, own, table))

    def merge(self, picks: Picks | None, index: int) -> None:
        if picks is not None:
            self._mixed = True
            self._append(
                Picks(
                    picks.cell, picks.time, np.full(len(picks), index), picks.row, picks.scores, picks.table
                )
            )

    def picks(self) -> Picks | None:
        """What is wanted, in the order that it came."""
        if self._mixed:  # a batch adds only what is wanted
            self._thin(self._wanted(), joined=True)
        return Picks.join(self._parts) if self._parts else None

    def _wanted(self) -> ndarray:
        """Which of the picks that are held."""
        cells = np.concatenate([each.cell for each in self._parts])
        times = np.concatenate([each.time for each in self._parts])
        wanted = times <= self.horizon.take(cells)
        limited = np.flatnonzero(self.quota <= len(cells))
        if len(limited) > _FEW_CELLS:
            limited = np.flatnonzero(np.bincount(cells, wanted, len(self.quota)) >= self.quota)
        for cell in limited.tolist():
            if len(own := np.flatnonzero(wanted & (cells == cell))) >= self.quota[cell]:
                wanted[own] = self._within_quota(cell, times.take(own))
        return wanted

    def _thin(self, wanted: ndarray, joined: bool) -> None:
        """A part at a time, so that what goes is never copied."""
        if len(wanted) < _ROWS_A_PIECE * len(self._parts):
            self._parts = [Picks.join(self._parts)]
        start = 0
        for number, part in enumerate(self._parts):
            if len(own := np.flatnonzero(wanted[start : start + len(part)])) < len(part):
                self._parts[number] = part.take(own)
            start += len(part)
        if joined:
            self._parts = [Picks.join(self._parts)]
        self._count = sum(map(len, self._parts))

    def _append(self, picks: Picks) -> None:
        self._parts.append(picks)
        self._count += len(picks)
        self._mixed |= len(self._parts) > 1
        crowded = len(self._parts) >= _MOST_PIECES
        if self._count < self._next_look and not crowded:
            return
        wanted = self._wanted()
        if crowded or self._count > _SLACK * np.count_nonzero(wanted):
            self._thin(wanted, crowded)
        self._next_look = int(_GROWTH * self._count) + _FEW

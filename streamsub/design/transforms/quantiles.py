"""Exact quantiles in bounded memory, whatever the order of the rows.

A pass counts values by the leading bits of a key that sorts as they do, with as many bits as leave few enough
bins. A bin with all the bits is one value. Any other that holds a sought rank is split by a further pass.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np
from numpy import ndarray

from streamsub.design.transforms.base import Learnt, Transform

# Every chunk returns the first pass's bins, so they are few, and yet hold most real columns' distinct values.
# The later ones, shared among the ranks, settle some tens of millions of distinct values in a second pass.
_FIRST_BINS, _LATER_BINS = 1 << 13, 1 << 19
_Histogram = tuple[int, ndarray, ndarray]  # the bits that were dropped, and each bin's key and count
_Summary = tuple[float, float, Sequence[_Histogram]]  # with the lowest and the highest value


def _flipped(bits: ndarray) -> ndarray:
    """Negative doubles sort backwards by their bits. This is its own inverse."""
    return bits ^ (bits >> 63 & np.iinfo(np.int64).max)


def _binned(dropped: int, keys: ndarray, counts: ndarray, most: int) -> _Histogram:
    """Of sorted keys, which may repeat."""
    if not len(keys):
        return dropped, keys, counts
    changes = (keys[1:] ^ keys[:-1]).view(np.uint64)
    steps = changes[changes > 0]
    more = int(np.partition(steps, -most)[-most]).bit_length() if len(steps) >= most else 0
    starts = np.append(0, 1 + np.flatnonzero(changes >> np.uint64(more)))
    return dropped + more, keys[starts] >> more, np.add.reduceat(counts, starts)


def _joined(first: _Histogram, second: _Histogram, most: int) -> _Histogram:
    dropped = max(first[0], second[0])
    keys = np.append(first[1] >> dropped - first[0], second[1] >> dropped - second[0])
    order = np.argsort(keys, kind="stable")
    return _binned(dropped, keys[order], np.append(first[2], second[2])[order], most)


@dataclass(frozen=True)
class FromQuantiles(Transform):
    """Learns from the range of the values, and from their quantiles as NumPy interpolates them."""

    @property
    def probabilities(self) -> Sequence[Fraction]:
        raise NotImplementedError

    @property
    def window(self) -> tuple[float, float]:
        """Values outside it have no part in the quantiles."""
        return -math.inf, math.inf

    def from_quantiles(self, lowest: float, highest: float, quantiles: list[float]) -> Learnt:
        raise NotImplementedError

    @property
    def ready(self) -> bool:
        return self.state is not None and "sought" not in self.state

    @property
    def needs_only_range(self) -> bool:
        return not self.probabilities

    @cached_property
    def _open_bins(self) -> list[tuple[int, int]]:
        """Each as its dropped bits and its key."""
        sought = (self.state or {}).get("sought", ())
        return sorted({(dropped, key) for _, dropped, key in sought if dropped})

    @property
    def _most_bins(self) -> int:
        return _LATER_BINS // len(self._open_bins) if self._open_bins else _FIRST_BINS

    def summarise(self, values: ndarray) -> _Summary:
        if self.needs_only_range:
            return float(values.min()), float(values.max()), []
        return self._of_sorted(np.sort(values), np.ones(len(values), np.int64))

    def summarise_counted(self, values: ndarray, counts: ndarray) -> _Summary:
        order = np.argsort(values)
        return self._of_sorted(values[order], counts[order])

    def _of_sorted(self, values: ndarray, counts: ndarray) -> _Summary:
        low, high = self.window
        inside = slice(np.searchsorted(values, low), np.searchsorted(values, high, "right"))
        keys, counts = _flipped((values[inside] + 0.0).view(np.int64)), counts[inside]
        spans = [
            slice(
                np.searchsorted(keys, key << dropped),
                np.searchsorted(keys, (key + 1 << dropped) - 1, "right"),
            )
            for dropped, key in self._open_bins
        ]
        found = [_binned(0, keys[each], counts[each], self._most_bins) for each in spans or [slice(None)]]
        return float(values[0]), float(values[-1]), found[: len(found) * (not self.needs_only_range)]

    def merge(self, earlier: _Summary, later: _Summary) -> _Summary:
        most = self._most_bins
        joined = [_joined(first, second, most) for first, second in zip(earlier[2], later[2], strict=True)]
        return min(earlier[0], later[0]), max(earlier[1], later[1]), joined

    def learn(self, summary: _Summary) -> Learnt:
        lowest, highest, histograms = summary
        if self.needs_only_range:
            return self.from_quantiles(lowest, highest, [])
        if self.state is None and not len(histograms[0][1]):
            raise ValueError("no value lies within its bounds")
        rows: int = int(histograms[0][2].sum()) if self.state is None else self.state["rows"]
        places = [(rows - 1) * each for each in self.probabilities]
        sought: list[Any] = []
        if self.state is None:
            ranks = (end(place) for place in places for end in (math.floor, math.ceil))
            sought = [_narrowed(rank, histograms[0]) for rank in ranks]
        else:
            split = dict(zip(self._open_bins, histograms, strict=True))
            for rank, dropped, key in self.state["sought"]:
                sought.append(_narrowed(rank, split[dropped, key]) if dropped else [rank, dropped, key])
        if any(dropped for _, dropped, _ in sought):
            return {"rows": rows, "sought": sought}
        pairs = _flipped(np.array([key for _, _, key in sought])).view(np.float64).reshape(-1, 2)
        found = [
            float(np.quantile(pair, float(place % 1))) for pair, place in zip(pairs, places, strict=True)
        ]
        return self.from_quantiles(lowest, highest, found)


def _narrowed(rank: int, histogram: _Histogram) -> list[int]:
    """The rank within its bin, and that bin's dropped bits and key."""
    dropped, keys, counts = histogram
    ends = np.cumsum(counts)
    if (place := int(np.searchsorted(ends, rank, "right"))) == len(ends):
        raise ValueError("the data changed while it was read")
    return [rank - int(ends[place] - counts[place]), dropped, int(keys[place])]

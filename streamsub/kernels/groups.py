"""Weighted sums by group."""

import numpy as np
from numba import float64, int32
from numpy import ndarray

from streamsub.kernels.jit import filled, given, kernel

GROUP_SUMS = 5


@kernel(given(int32), *[given(float64)] * 4, filled(float64, 2))
def add_by_group(
    group: ndarray, weight: ndarray, first: ndarray, second: ndarray, third: ndarray, out: ndarray
) -> None:
    """Add to each group its rows, their weights, and the weighted sums of three columns. An empty one is
    1."""
    rows = len(group)
    whole = len(weight) in (0, rows) and len(first) in (0, rows)
    if not (whole and len(second) == len(third) == rows and out.shape[1] == GROUP_SUMS):
        raise ValueError("add_by_group: the shapes do not agree")
    for i in range(rows):
        if np.uint64(group[i]) >= np.uint64(len(out)):
            raise ValueError("add_by_group: a group is out of range")
        own, w = out[np.uint64(group[i])], weight[i] if len(weight) else 1.0
        own[0] += 1.0
        own[1] += w
        own[2] += w * first[i] if len(first) else w
        own[3] += w * second[i]
        own[4] += w * third[i]


def sums_by_group(group: ndarray, groups: int, *columns: ndarray | None) -> ndarray:
    """The same, for columns of any type."""
    given = (np.zeros(0) if each is None else np.ascontiguousarray(each, float) for each in columns)
    add_by_group(np.ascontiguousarray(group, np.int32), *given, out := np.zeros((groups, GROUP_SUMS)))
    return out

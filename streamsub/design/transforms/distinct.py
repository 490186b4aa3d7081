"""The distinct values of a column, in bounded memory.

Past a limit, only those are kept whose hash starts with enough zeros. That is a uniform sample of the
distinct values, and depends on neither the seed nor the order of the rows.
"""

import numpy as np
from numpy import ndarray

from streamsub.design.values import mixed

MOST_DISTINCT = 2_000_000  # 16 MB. Half as many give a quantile to a twentieth of a percent.
Distinct = tuple[int, ndarray]  # the zeros that a hash needs, and the sorted values


def distinct_values(values: ndarray) -> Distinct:
    return _thinned(0, np.unique(values + 0.0))


def merge_distinct(earlier: Distinct, later: Distinct) -> Distinct:
    zeros = max(earlier[0], later[0])
    parts = [values if own == zeros else _passing(zeros, values) for own, values in (earlier, later)]
    values = np.sort(np.concatenate(parts), kind="stable")  # which merges two sorted runs in one pass
    return _thinned(zeros, values[np.append(True, values[1:] != values[:-1])[: len(values)]])


def _passing(zeros: int, values: ndarray) -> ndarray:
    return values[mixed(values.view(np.uint64)) >> np.uint64(64 - zeros) == 0]


def _thinned(zeros: int, values: ndarray) -> Distinct:
    while len(values) > MOST_DISTINCT:
        values = _passing(zeros := zeros + 1, values)
    return zeros, values

"""What several kernels check of their arguments."""

from typing import Any

import numpy as np
from numpy import ndarray

from streamsub.kernels.jit import helper


@helper
def all_below(indices: ndarray, stop: int) -> bool:
    """Whether 32-bit indices are all from 0 and below `stop`. It is a maximum, so that it vectorises."""
    largest: Any = np.uint32(0)
    for i in range(len(indices)):
        largest = max(largest, np.uint32(indices[i]))
    return len(indices) == 0 or largest < stop


@helper
def check_columns(columns: ndarray, rows: int) -> None:
    """All that can be seen of a table of addresses: how much lies at one is the caller's word."""
    if columns.shape[1] < 2 or rows < 0:
        raise ValueError("The table of columns has the wrong shape")
    for a in range(len(columns)):
        address, size = columns[a, 0], columns[a, 1]
        if size != 0 and ((size != 4 and size != 8) or (address == 0 and rows > 0)):
            raise ValueError("A column has no address, or values of an unknown size")

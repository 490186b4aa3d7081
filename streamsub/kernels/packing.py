"""From columns of values to the parts of a design matrix."""

from numba import boolean, float32, float64, int32, int64, uint32
from numpy import ndarray

from streamsub.kernels.jit import filled, given, helper, kernel
from streamsub.kernels.products import TILE


@helper()
def _pack(values: ndarray, shift: float, dense: ndarray, column: int) -> None:
    for t in range(len(dense)):
        part, target = values[t * TILE : (t + 1) * TILE], dense[t, column]
        for i in range(len(part)):
            target[i] = part[i] - shift
        for i in range(len(part), TILE):
            target[i] = 0.0


@kernel(given(float64), float64, filled(float64, 3), int64)
def pack_doubles(values: ndarray, shift: float, dense: ndarray, column: int) -> None:
    """Write values - shift as one column of the tiles."""
    _pack(values, shift, dense, column)


@kernel(given(float32), float64, filled(float64, 3), int64)
def pack_singles(values: ndarray, shift: float, dense: ndarray, column: int) -> None:
    _pack(values, shift, dense, column)


@kernel(given(int32), given(uint32), filled(uint32))
def translate(codes: ndarray, table: ndarray, out: ndarray) -> None:
    """out = table[codes]. Every code must be in range."""
    for i in range(len(codes)):
        out[i] = table[uint32(codes[i])]


@kernel(given(int32), filled(boolean))
def mark_used(codes: ndarray, used: ndarray) -> None:
    """used[codes] = True. Every code must be in range."""
    left = len(used)
    for i in range(len(codes)):
        code = uint32(codes[i])
        if not used[code]:
            used[code] = True
            left -= 1
            if left == 0:
                return

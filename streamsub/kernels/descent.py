"""Coordinate descent for a quadratic plus a weighted sum of absolute values (Friedman, Hastie and
Tibshirani, "Regularization Paths for Generalized Linear Models via Coordinate Descent", 2010)."""

from numba import float64, int64
from numpy import ndarray

from streamsub.kernels.jit import filled, given, kernel


@kernel(given(float64, 2), given(float64), int64, filled(float64), filled(float64))
def cycle(hessian: ndarray, weights: ndarray, cycles: int, point: ndarray, gradient: ndarray) -> None:
    """Minimise along each coordinate in turn. `gradient` is the quadratic's at the point, and stays so."""
    size = len(point)
    if not (hessian.shape == (size, size) and len(weights) == len(gradient) == size):
        raise ValueError("cycle: the shapes do not agree")
    for _ in range(cycles):
        for j in range(size):
            row, pull = hessian[j], hessian[j, j] * point[j] - gradient[j]
            excess = abs(pull) - weights[j]
            best = (excess if pull > 0.0 else -excess) / row[j] if excess > 0.0 and row[j] > 0.0 else 0.0
            step, point[j] = best - point[j], best
            for k in range(size if step != 0.0 else 0):
                gradient[k] += step * row[k]

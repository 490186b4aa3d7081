"""The functions and operators of the expression language."""

import ast
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from streamsub.kernels.losses import BLOCK, logarithm


class Operation(NamedTuple):
    on_floats: Callable[..., ndarray]
    arguments: int = 1
    on_integers: Callable[..., Any] | None = None  # where whole numbers give a whole number
    integer_levels: bool = False  # and that number is named 2 rather than 2.0 as a level
    cancels: bool = False  # the result may be much smaller than the operands, so it needs all their digits
    rule: str = ""  # for the message on operands that leave no value


def _log(values: ndarray) -> ndarray:
    """The kernel is several times as fast. A row's value does not depend on which rows share its batch."""
    flat = np.ascontiguousarray(values).reshape(-1)
    out = np.empty_like(flat)
    if not logarithm(flat, np.empty(BLOCK), out):
        odd = ~((flat > 1e-300) & (flat < 1e300))
        out[odd] = np.log(flat[odd])
    return out.reshape(values.shape)


def _trials(successes: ndarray, failures: ndarray) -> ndarray:
    return np.where((successes < 0) | (failures < 0), np.nan, successes + failures)


def _share(successes: ndarray, failures: ndarray) -> ndarray:
    return successes / (successes + failures)


def _round(values: ndarray, decimals: ndarray) -> ndarray:
    return np.round(values, int(decimals))


def _round_whole(values: ndarray, decimals: ndarray) -> ndarray:
    """Half to even, as NumPy rounds, without its detour through doubles."""
    found = (
        np.frompyfunc(round, 2, 1)(values.astype(object), min(int(decimals[0]), 0))
        if decimals[0] < 0
        else values
    )
    return np.asarray(found)


FUNCTIONS = {
    "log": Operation(_log),
    "log1p": Operation(np.log1p),
    "log2": Operation(np.log2),
    "log10": Operation(np.log10),
    "exp": Operation(np.exp),
    "sqrt": Operation(np.sqrt),
    "abs": Operation(np.abs, 1, np.abs, True),
    "sin": Operation(np.sin),
    "cos": Operation(np.cos),
    "floor": Operation(np.floor, 1, operator.pos),
    "ceil": Operation(np.ceil, 1, operator.pos),
    "sign": Operation(np.sign, 1, np.sign, True),
    "minimum": Operation(np.minimum, 2, np.minimum, True),
    "maximum": Operation(np.maximum, 2, np.maximum, True),
}
ROUND = Operation(_round, 2, _round_whole, True)
# For `cbind`.
TRIALS, SHARE = (Operation(each, 2, rule="A count must be zero or more. ") for each in (_trials, _share))
NEGATIVE = Operation(np.negative, 1, operator.neg, True)
POWER = Operation(operator.pow, 2, operator.pow, True)
OPERATORS = {
    ast.Add: Operation(np.add, 2, operator.add, True, cancels=True),
    ast.Sub: Operation(np.subtract, 2, operator.sub, True, cancels=True),
    ast.Mult: Operation(np.multiply, 2, operator.mul, True),
    ast.Div: Operation(np.divide, 2),
    ast.FloorDiv: Operation(np.floor_divide, 2, operator.floordiv, True, cancels=True),
    ast.Mod: Operation(np.remainder, 2, operator.mod, True, cancels=True),
    ast.Pow: POWER,
}

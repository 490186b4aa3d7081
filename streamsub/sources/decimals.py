"""Arrow decimals as their nearest doubles. Arrow's own cast can miss, and then `price == 19.99` fails."""

import math

import numpy as np
import pyarrow as pa

EXACT_BELOW = 2**53  # a double holds every whole number up to this size
_EXACT_POWERS = 22  # of ten, in a double
_WORD_DIGITS = 19  # numbers that differ by at most 10**19 and end in the same 64 bits are equal


def nearest_doubles(array: pa.Array) -> pa.Array:
    """One division of two exact doubles rounds correctly. Values with too many digits go by way of text."""
    scale, width = array.type.scale, array.type.byte_width
    rough = array.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    present = ~np.isnan(rough)
    largest = float(np.abs(rough).max(initial=0, where=present))
    # Three bits to spare keep the cast's few units of error from reaching the last digit.
    room = math.floor(math.log10(EXACT_BELOW / 8) - math.log10(largest)) if 0 < largest < math.inf else 0
    places = min(scale, room, _EXACT_POWERS)
    values, settled = np.full(len(array), np.nan), ~present
    if places >= 0 and scale - places <= _WORD_DIGITS and largest < math.inf and present.any():
        digits = np.rint(rough * 10.0**places)
        step = max(width // 8, 1)
        words = np.frombuffer(array.buffers()[1], f"i{min(width, 8)}", (array.offset + len(array)) * step)
        low = words[array.offset * step :: step].astype(np.int64, copy=False)
        guess = np.where(present, digits, 0).astype(np.int64).view(np.uint64) * 10 ** (scale - places)
        values, settled = digits / 10.0**places, settled | (guess == low.view(np.uint64))
    if not settled.all():
        values[~settled] = array.filter(pa.array(~settled)).cast(pa.string()).cast(pa.float64()).to_numpy()
    return pa.array(values, from_pandas=True)


def decimal_type(digits: int, scale: int) -> pa.DataType | None:
    """A decimal with room for these digits before and after the point, if there is one."""
    if digits + scale <= 38:
        return pa.decimal128(38, scale)
    return pa.decimal256(76, scale) if digits + scale <= 76 else None

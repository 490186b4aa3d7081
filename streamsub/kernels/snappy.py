"""Undoing Snappy, as its format description has it. Buffers end with SLACK spare bytes."""

from numpy import ndarray

from streamsub.kernels.jit import helper
from streamsub.kernels.vectors import NARROW, SHORT, load, load_short, store, word_at

SLACK = 128  # so that short copies and reads may overshoot


@helper
def varint(data: ndarray, at: int, stop: int) -> tuple[int, int]:
    """The number and the position after it. The number is negative if it is cut off or too long."""
    value = 0
    for shift in range(0, 56, 7):
        if at >= stop:
            break
        byte = word_at(data, at) & 255
        value, at = value | (byte & 127) << shift, at + 1
        if byte < 128:
            return value, at
    return -1, at


@helper
def copy_bytes(source: ndarray, start: int, target: ndarray, to: int, count: int) -> None:
    """Forwards, and up to NARROW - 1 bytes too far."""
    for step in range(0, count, NARROW):
        store(target, to + step, load(source, start + step))


@helper
def unsnap(source: ndarray, at: int, stop: int, target: ndarray, size: int, wanted: int) -> bool:
    """Decompress a block of this size, or at least its first `wanted` bytes."""
    declared, at = varint(source, at, stop)
    done = 0
    while at < stop and (done < wanted or wanted == size):
        word = word_at(source, at)
        kind, count = word & 3, (word >> 2 & 63) + 1
        if kind == 0:
            extra = max(count - 60, 0)
            count = (word >> 8 & (1 << 8 * extra) - 1) + 1 if extra else count
            at += 1 + extra
            if at + count > stop or done + count > size:
                return False
            store(target, done, load_short(source, at))
            copy_bytes(source, at, target, done, count if count > SHORT else 0)
            at += count
        else:
            back = word >> 8 & (0xFFFF if kind == 2 else 0xFFFFFFFF)
            if kind == 1:
                count, back = (word >> 2 & 7) + 4, (word & 0xE0) << 3 | word >> 8 & 0xFF
            at += 5 if kind == 3 else kind + 1
            if at > stop or not 0 < back <= done or done + count > size:
                return False
            # A copy may overlap what it writes. Each step is right for `back` bytes, so the pattern doubles.
            copied = 0
            while copied < count:
                store(target, done + copied, load_short(target, done + copied - back))
                copied, back = copied + min(back, SHORT), back * (2 if back < SHORT else 1)
        done += count
    return done >= wanted and size == declared

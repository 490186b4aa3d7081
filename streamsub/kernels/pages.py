"""Decoding the commonest Parquet pages: 4- and 8-byte numbers and dictionary text, without nulls.

Snappy is undone here; for other codecs the kernel pauses, and the caller decompresses.

pyarrow spends most of its time on such pages in definition levels and copies, several times what reading
the bytes costs. Every length and index is checked here. Anything else, or anything amiss, gives up, and the
caller lets pyarrow read those rows and judge them. The formats are those of apache/parquet-format, Thrift's
compact protocol, and Snappy's format description.
"""

from typing import Any

import numpy as np
from numba import int64, types, uint8, uint32, uint64
from numpy import ndarray

from streamsub.kernels.jit import filled, helper, kernel
from streamsub.kernels.vectors import NARROW, load, store, word_at

# Buffers end with this many spare bytes, so that short copies and reads may overshoot.
SLACK = 2 * NARROW

# A column's state. The caller sets the first seven, and zeros the rest, for each row group. For TEXT the
# result is the indices, and the dictionary page is left for the caller: ENTRIES of them in TEXT_BYTES.
OFFSET, END, CODEC, SIZE, NULLABLE, ROWS_WANTED, TEXT = range(7)
DONE, ENTRIES, TEXT_BYTES, _LEFT, _AT, _STOP, _BITS, _RUN, _REPEATED, _BIT, _PAUSED = range(7, 18)
FIELDS = 18
UNCOMPRESSED, SNAPPY, OTHER_CODEC = range(3)
# What `decode` returns, besides the number of a column whose page is to be decompressed.
FINISHED, GAVE_UP = -1, -2

# Page header fields by number; those of its inner header follow from _INNER on.
KIND, PAGE_SIZE, STORED_SIZE, _CHECKSUM, _INNER = 1, 2, 3, 4, 16
_VALUES, _ENCODING, _LEVEL_ENCODING = _INNER + 1, _INNER + 2, _INNER + 3
HEADER_FIELDS = 2 * _INNER + 4
_HEADER_BYTES = 512
_SNAPPY_BLOCK = 66_000  # the longest literal that encoders write, and a little more
_DATA_PAGE, DICTIONARY_PAGE = 0, 2
_PLAIN, _PLAIN_DICTIONARY, _RLE, _RLE_DICTIONARY = 0, 2, 3, 8
_TRUE, _FALSE, _I32, _I64, _BINARY, _STRUCT = 1, 2, 5, 6, 8, 12
_NO_DICTIONARY = -1
_LONGEST_RUN = 8 << 31  # what a run's header of 32 bits can declare

_pread: Any = types.ExternalFunction("pread", types.intp(types.intc, types.uintp, types.intp, types.int64))


@helper
def _varint(data: ndarray, at: int, stop: int) -> tuple[int, int]:
    """The number and the position after it. The number is negative if it is cut off or too long."""
    value: Any = 0
    for shift in range(0, 56, 7):
        if at >= stop:
            break
        byte = np.int64(data[at])
        value, at = value | (byte & 127) << shift, at + 1
        if byte < 128:
            return value, at
    return -1, at


@helper
def _header(data: ndarray, stop: int, fields: ndarray) -> int:
    """Fill in the header's numbers, -1 where absent. Returns its length, or -1."""
    for number in range(len(fields)):
        fields[number] = -1 if number < 2 * _INNER else 0
    at = depth = 0
    while at < stop:
        byte, at = np.int64(data[at]), at + 1
        if byte == 0:
            if depth == 0:
                return at
            fields[2 * _INNER + depth] = 0
            depth -= 1
            continue
        number, kind = fields[2 * _INNER + depth] + (byte >> 4), byte & 15
        fields[2 * _INNER + depth] = number
        if byte < 16 or number >= _INNER:
            return -1
        if kind == _STRUCT and depth < 2:
            depth += 1
        elif kind in (_I32, _I64, _BINARY):
            value, at = _varint(data, at, stop)
            if value < 0 or (kind != _BINARY and value & 1):
                return -1
            if kind == _BINARY:
                at += value
            elif depth < 2:
                fields[depth * _INNER + number] = value >> 1
        elif kind not in (_TRUE, _FALSE):
            return -1
    return -1


@helper
def _copy(source: ndarray, start: int, target: ndarray, to: int, count: int) -> None:
    """Forwards, and up to NARROW - 1 bytes too far."""
    for step in range(0, count, NARROW):
        store(target, to + step, load(source, start + step))


@helper
def _unsnap(source: ndarray, stop: int, target: ndarray, size: int, wanted: int) -> bool:
    """Decompress a page of this size, or at least its first `wanted` bytes."""
    declared, at = _varint(source, 0, stop)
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
            _copy(source, at, target, done, count)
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
                _copy(target, done + copied - back, target, done + copied, NARROW)
                copied, back = copied + min(back, NARROW), back * (2 if back < NARROW else 1)
        done += count
    return done >= wanted and size == declared


@helper
def _after_levels(page: ndarray, stop: int, values: int) -> int:
    """Where the values start, if every definition level says that its value is there; or -1."""
    at, end = 4, 4 + (word_at(page, 0) & 0xFFFFFFFF)
    if end > stop:
        return -1
    while values > 0:
        header, at = _varint(page, at, end)
        count = header >> 1
        if count <= 0 or at + (count if header & 1 else 1) > end:
            return -1
        if header & 1:
            for byte in range(min(count, (values + 7) // 8)):
                wanted = (1 << min(values - 8 * byte, 8)) - 1
                if page[at + byte] & wanted != wanted:
                    return -1
            at, values = at + count, values - 8 * count
        elif page[at] == 1:
            at, values = at + 1, values - count
        else:
            return -1
    return end


@helper
def _read_page(
    file: int, state: ndarray, fields: ndarray, raw: ndarray, page: ndarray, dictionary: ndarray
) -> bool:
    """Bring the next page into its buffer, or into `raw` if it has another codec."""
    wanted = min(_HEADER_BYTES, state[END] - state[OFFSET])
    if wanted <= 0 or _pread(file, raw.ctypes.data, wanted, state[OFFSET]) != wanted:
        return False
    length = _header(raw, wanted, fields)
    kind, size, stored, values = fields[KIND], fields[PAGE_SIZE], fields[STORED_SIZE], fields[_VALUES]
    start = state[OFFSET] + length
    if min(length, size, stored, values) < 0 or fields[_CHECKSUM] >= 0 or start + stored > state[END]:
        return False
    if max(size, stored, values) > len(page) - SLACK or kind not in (_DATA_PAGE, DICTIONARY_PAGE):
        return False
    state[OFFSET], target, wanted = start + stored, page, size
    if kind == DICTIONARY_PAGE:
        if state[ENTRIES] or not (state[TEXT] or values * state[SIZE] == size):
            return False
        # Most writers number entries as they meet them, so the first n rows need n entries at most.
        state[ENTRIES] = values if state[TEXT] else min(values, state[ROWS_WANTED])
        state[TEXT_BYTES], target = size, dictionary
        if state[CODEC] == SNAPPY and not state[TEXT]:
            wanted = state[ENTRIES] * state[SIZE]
            stored = min(stored, 2 * wanted + _SNAPPY_BLOCK)
    if _pread(file, (target if state[CODEC] == UNCOMPRESSED else raw).ctypes.data, stored, start) != stored:
        return False
    if state[CODEC] == SNAPPY:
        return _unsnap(raw, stored, target, size, wanted)
    return state[CODEC] == OTHER_CODEC or stored == size


@helper
def _open_page(state: ndarray, fields: ndarray, page: ndarray) -> bool:
    size, values, encoding = fields[PAGE_SIZE], fields[_VALUES], fields[_ENCODING]
    if fields[KIND] == DICTIONARY_PAGE:
        return encoding in (_PLAIN, _PLAIN_DICTIONARY)
    at = _after_levels(page, size, values) if state[NULLABLE] else 0
    if at < 0 or (state[NULLABLE] and fields[_LEVEL_ENCODING] != _RLE):
        return False
    state[_LEFT], state[_STOP], state[_RUN] = values, size, 0
    if encoding == _PLAIN:
        state[_AT], state[_BITS] = at, _NO_DICTIONARY
        return at + values * state[SIZE] == size and not state[TEXT]
    state[_AT], state[_BITS] = at + 1, page[at]
    return encoding in (_PLAIN_DICTIONARY, _RLE_DICTIONARY) and at < size and state[_BITS] <= 32


@helper
def _look_up(state: ndarray, page: ndarray, dictionary: ndarray, out: ndarray) -> bool:
    """Fill out from runs of indices, each one index repeated or many packed into bits."""
    bits, entries, text, done = state[_BITS], state[ENTRIES], state[TEXT], 0
    mask = (1 << bits) - 1
    while done < len(out):
        if not state[_RUN]:
            header, at = _varint(page, state[_AT], state[_STOP])
            if header < 2 or header >> 32:
                return False
            packed = header & 1
            state[_RUN], state[_BIT] = (header >> 1) * (8 if packed else 1), 8 * at
            state[_REPEATED] = -1 if packed else word_at(page, at) & (1 << (bits + 7) // 8 * 8) - 1
            state[_AT] = at + ((header >> 1) * bits if packed else (bits + 7) // 8)
            if state[_AT] > state[_STOP] or state[_REPEATED] >= entries:
                return False
        part, bit = out[done : done + state[_RUN]], state[_BIT]
        if state[_REPEATED] >= 0:
            value = np.uint64(state[_REPEATED]) if text else dictionary[state[_REPEATED]]
            for i in range(len(part)):
                part[i] = value
        else:
            for i in range(len(part)):
                index = word_at(page, bit >> 3) >> (bit & 7) & mask
                if index >= entries:
                    return False
                part[i], bit = np.uint64(index) if text else dictionary[np.uint64(index)], bit + bits
        state[_RUN], state[_BIT], done = state[_RUN] - len(part), bit, done + len(part)
    return True


@helper
def _resumable(state: ndarray, fields: ndarray, room: int) -> bool:
    """Whether a column's state keeps within buffers of this size, as any that `decode` leaves does."""
    size, left, stop, bits, run = state[SIZE], state[_LEFT], state[_STOP], state[_BITS], state[_RUN]
    if (size != 4 and size != 8) or not UNCOMPRESSED <= state[CODEC] <= OTHER_CODEC:
        return False
    if min(state[OFFSET], state[END], state[DONE], state[ENTRIES], left) < 0:
        return False
    if state[ROWS_WANTED] < 0 or state[ENTRIES] > (room if state[TEXT] else room // size):
        return False
    if state[_PAUSED] and not (0 <= fields[PAGE_SIZE] <= room and 0 <= fields[_VALUES] <= room):
        return False
    if left == 0:
        return True
    if not 0 <= state[_AT] <= stop <= room:
        return False
    if bits == _NO_DICTIONARY:
        return left <= (stop - state[_AT]) // size
    if not 0 <= bits <= 32 or not 0 <= run <= _LONGEST_RUN:
        return False
    if state[_REPEATED] >= 0:
        return run == 0 or state[_REPEATED] < state[ENTRIES]
    return run == 0 or 0 <= state[_BIT] <= 8 * stop - run * bits


@kernel(
    int64,
    int64,
    filled(int64, 2),
    filled(int64),
    filled(uint8),
    filled(uint8, 2),
    filled(uint8, 2),
    filled(uint32, 2),
    filled(uint64, 2),
    filled(uint8),
    filled(uint32),
    filled(uint64),
)
def decode(
    file: int,
    rows: int,
    states: ndarray,
    fields: ndarray,
    raw: ndarray,
    pages: ndarray,
    dictionaries: ndarray,
    dictionaries4: ndarray,
    dictionaries8: ndarray,
    out: ndarray,
    out4: ndarray,
    out8: ndarray,
) -> int:
    """Each column's next rows, one after another, each followed by SLACK bytes and rounded up to that.

    Names that end in 4 and 8 are the same memory as words of that size. Every column's DONE must be zero
    at first. If a column's number is returned, decompress `raw` into its page or dictionary, as `fields`
    describes it, and call again.
    """
    columns, room = len(states), len(raw)
    if (
        states.shape[1] != FIELDS
        or len(fields) != HEADER_FIELDS
        or room < _HEADER_BYTES + SLACK
        or not pages.shape == dictionaries.shape == (columns, room)
        or dictionaries4.shape != (columns, room // 4)
        or dictionaries8.shape != (columns, room // 8)
    ):
        raise ValueError("decode: the buffers differ in shape")
    start, space = 0, min(len(out), 4 * len(out4), 8 * len(out8))
    for column in range(len(states)):
        state, page = states[column], pages[column]
        if not _resumable(state, fields, room - SLACK):
            return GAVE_UP
        size = state[SIZE]
        end = start + (rows * size // SLACK + 2) * SLACK
        if not 0 <= rows <= space or end > space:
            raise ValueError("decode: the rows do not fit the output")
        while state[DONE] < rows:
            done = state[DONE]
            if not state[_LEFT]:
                if not state[_PAUSED] and not _read_page(
                    file, state, fields, raw, page, dictionaries[column]
                ):
                    return GAVE_UP
                state[_PAUSED] = state[CODEC] == OTHER_CODEC and not state[_PAUSED]
                if state[_PAUSED]:
                    return column
                if not _open_page(state, fields, page):
                    return GAVE_UP
                continue
            count, first = min(state[_LEFT], rows - done), start // size + done
            if state[_BITS] == _NO_DICTIONARY:
                _copy(page, state[_AT], out, first * size, count * size)
                state[_AT] += count * size
            elif not (
                _look_up(state, page, dictionaries4[column], out4[first : first + count])
                if size == 4
                else _look_up(state, page, dictionaries8[column], out8[first : first + count])
            ):
                return GAVE_UP
            state[_LEFT], state[DONE] = state[_LEFT] - count, done + count
        start = end
    return FINISHED

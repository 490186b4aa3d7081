"""Decoding Parquet pages of flat columns: 4- and 8-byte values, booleans and dictionary text.

Snappy is undone here, and zstd by its own library. For other codecs, and for pages with a checksum, the
kernel pauses for the caller.

Every length and index is checked. At anything else, or anything amiss, a column fails, and the caller lets
pyarrow read its rows and judge them. The formats are those of apache/parquet-format and Thrift's compact
protocol.
"""

from typing import Any

import numpy as np
from numba import int64, types, uint8, uint32, uint64
from numpy import ndarray

from streamsub.kernels.checks import all_below
from streamsub.kernels.jit import filled, given, helper, kernel
from streamsub.kernels.snappy import SLACK, copy_bytes, unsnap, varint
from streamsub.kernels.vectors import lanes_of, load, store, unpack_eight, unpack_long_eight, word_at
from streamsub.kernels.zstd import ZSTD_BLOCK, call_zstd

# A column's state. At first the caller sets those before DONE, and zeros the rest. A column gives codes while
# no row group's dictionary has more than MOST_CODED entries. Those pages are left for the caller, end to end:
# ENTRIES of them in DICTIONARY_BYTES. NULLS counts those among the rows that are DONE, and
# EXTREME is 0 if they are floats, none of them NaN or huge.
CODEC, SIZE, NULLABLE, HOLDS, SKIP, ROWS_WANTED, MOST_CODED = range(7)
DONE, NULLS, EXTREME, FAILED, CODED, ENTRIES, DICTIONARY_BYTES, _LEFT, _PAUSED = range(7, 16)
# Of the open row group: its bytes and rows still to come, as `groups` has them; how many groups have been
# opened; and its dictionary's place among the entries.
_OFFSET, _END, _UNREAD, _OPENED, _FIRST_CODE, _OWN_ENTRIES = range(16, 22)
# Then two cursors over runs, of values and of definition levels.
_AT, _STOP, _BITS, _RUN, _REPEATED, _BIT, _CURSOR = range(7)
_VALUE_CURSOR = 22
_LEVEL_CURSOR = _VALUE_CURSOR + _CURSOR
FIELDS = _LEVEL_CURSOR + _CURSOR
UNCOMPRESSED, SNAPPY, ZSTD, OTHER_CODEC = range(4)
INTEGERS, FLOATS, TEXT, BOOLEANS = range(4)
FINISHED = -1
BLOCK = 4096  # rows that are decoded at once, so that their codes and levels stay in the first cache

# Page header fields by number; those of its inner header follow from _INNER on.
KIND, PAGE_SIZE, STORED_SIZE, CHECKSUM, _INNER = 1, 2, 3, 4, 16
_VALUES, _ENCODING, _LEVEL_ENCODING = _INNER + 1, _INNER + 2, _INNER + 3
_ENCODING_2, _LEVEL_BYTES, _REPETITION_BYTES, _COMPRESSED = range(_INNER + 4, _INNER + 8)
# Then the reader's own: how many of the page's first bytes are stored as they are, how many are needed, and
# where in its buffer the page goes.
PLAIN_BYTES, WANTED_BYTES, TARGET = range(2 * _INNER + 4, 2 * _INNER + 7)
HEADER_FIELDS = TARGET + 1
_HEADER_BYTES = 1024
_SNAPPY_BLOCK = 66_000  # the longest literal that encoders write, and a little more
_DATA_PAGE, DICTIONARY_PAGE, _DATA_PAGE_2 = 0, 2, 3
_PLAIN, _PLAIN_DICTIONARY, _RLE, _RLE_DICTIONARY = 0, 2, 3, 8
_TRUE, _FALSE, _I32, _I64, _BINARY, _STRUCT = 1, 2, 5, 6, 8, 12
_NO_RUNS = -1  # in place of the bits of a code
_LONGEST_RUN = 8 << 31  # what a run's header of 32 bits can declare
_FAIL, _READY, _PAUSE = range(3)
_STRETCH = 32  # codes that are looked up together: whole vectors, and few enough that most have no repeat

# The bits of 2^50 in float32, and of 2^300 in float64. A batch's squares of less have a finite sum.
_HUGE_SINGLE, _HUGE_DOUBLE = 127 + 50 << 23, 1023 + 300 << 52

_pread: Any = types.ExternalFunction("pread", types.intp(types.intc, types.uintp, types.intp, types.int64))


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
            value, at = varint(data, at, stop)
            signed = depth == 0 and number == CHECKSUM
            if value < 0 or (kind != _BINARY and value & 1 and not signed):
                return -1
            if kind == _BINARY:
                at += value
            elif depth < 2:
                fields[depth * _INNER + number] = (
                    (value >> 1 ^ -(value & 1)) & 0xFFFFFFFF if signed else value >> 1
                )
        elif kind not in (_TRUE, _FALSE):
            return -1
        elif depth < 2:
            fields[depth * _INNER + number] = kind == _TRUE
    return -1


@helper
def _read_page(
    file: int,
    zstd: int,
    groups: ndarray,
    state: ndarray,
    fields: ndarray,
    raw: ndarray,
    page: ndarray,
    dictionary: ndarray,
) -> int:
    """Bring the next page that has wanted rows into its buffer, or into `raw` for the caller."""
    while True:
        if state[_UNREAD] <= 0:
            if state[_OPENED] >= len(groups):
                return _FAIL
            state[_OFFSET], state[_END], state[_UNREAD] = groups[state[_OPENED]]
            state[_OPENED], state[_OWN_ENTRIES] = state[_OPENED] + 1, 0
        wanted = min(_HEADER_BYTES, state[_END] - state[_OFFSET])
        if wanted <= 0 or _pread(file, raw.ctypes.data, wanted, state[_OFFSET]) != wanted:
            return _FAIL
        length = _header(raw, wanted, fields)
        kind, size, stored, values = fields[KIND], fields[PAGE_SIZE], fields[STORED_SIZE], fields[_VALUES]
        start, has_rows = state[_OFFSET] + length, kind in (_DATA_PAGE, _DATA_PAGE_2)
        state[_OFFSET], state[_UNREAD] = start + stored, state[_UNREAD] - values * has_rows
        if min(length, size, stored, values, state[_UNREAD]) < 0 or start + stored > state[_END]:
            return _FAIL
        if not has_rows or values > state[SKIP]:
            break
        state[SKIP] -= values
    plain, target, fields[TARGET] = 0, page, 0
    # Levels take under two bits a row, and a value or a code at most eight bytes.
    wanted = min(size, values // 4 + 8 * (state[SKIP] + state[ROWS_WANTED]) + SLACK)
    if kind == DICTIONARY_PAGE:
        numbers = state[HOLDS] <= FLOATS
        if state[_OWN_ENTRIES] or values > size or (numbers and values * state[SIZE] != size):
            return _FAIL
        if not state[CODED]:
            state[ENTRIES] = state[DICTIONARY_BYTES] = 0
            state[CODED] = not numbers or (values <= state[MOST_CODED] and state[_OPENED] == 1)
        if size > _SNAPPY_BLOCK and not state[CODED] and not state[SKIP]:
            # Most writers number entries as they meet them, so the first n rows need n entries at most.
            values = min(values, state[ROWS_WANTED])
        state[_FIRST_CODE], state[_OWN_ENTRIES] = state[ENTRIES], values
        fields[TARGET], target = state[DICTIONARY_BYTES], dictionary[state[DICTIONARY_BYTES] :]
        state[ENTRIES], state[DICTIONARY_BYTES] = state[ENTRIES] + values, state[DICTIONARY_BYTES] + size
        wanted = values * state[SIZE] if numbers else size
    elif kind == _DATA_PAGE_2:
        if fields[_REPETITION_BYTES] or not 0 <= fields[_LEVEL_BYTES] <= min(size, stored):
            return _FAIL
        plain = fields[_LEVEL_BYTES] if fields[_COMPRESSED] and fields[_LEVEL_BYTES] < stored else stored
    elif kind != _DATA_PAGE:
        return _FAIL
    plain = stored if state[CODEC] == UNCOMPRESSED else plain
    if max(fields[TARGET] + size, stored) > len(page) - SLACK or (plain == stored and stored != size):
        return _FAIL
    wanted = max(wanted, plain) if plain < stored else wanted
    fields[PLAIN_BYTES], fields[WANTED_BYTES] = plain, wanted
    # Only the caller can stop part of the way through a zstd page.
    ours = state[CODEC] == SNAPPY or (
        state[CODEC] == ZSTD and zstd != 0 and 3 * (wanted + ZSTD_BLOCK) >= size
    )
    if fields[CHECKSUM] >= 0 or (plain < stored and not ours):
        return _PAUSE if _pread(file, raw.ctypes.data, stored, start) == stored else _FAIL
    if plain == stored:
        return _READY if _pread(file, target.ctypes.data, wanted, start) == wanted else _FAIL
    stored = min(stored, 2 * wanted + _SNAPPY_BLOCK) if state[CODEC] == SNAPPY else stored
    if _pread(file, raw.ctypes.data, stored, start) != stored:
        return _FAIL
    copy_bytes(raw, 0, target, 0, plain)
    if state[CODEC] == SNAPPY:
        return _READY if unsnap(raw, plain, stored, target[plain:], size - plain, wanted - plain) else _FAIL
    written = call_zstd(
        zstd, target.ctypes.data + plain, size - plain, raw.ctypes.data + plain, stored - plain
    )
    return _READY if written == size - plain else _FAIL


@helper
def _start(cursor: ndarray, at: int, stop: int, bits: int) -> None:
    cursor[_AT], cursor[_STOP], cursor[_BITS], cursor[_RUN] = at, stop, bits, 0


@helper
def _start_levels(cursor: ndarray, page: ndarray, at: int, stop: int, rows: int) -> None:
    """A page without nulls has one run of ones, which need never be written out."""
    _start(cursor, at, stop, 1)
    header, last = varint(page, at, stop)
    if header == 2 * rows and last == stop - 1 and page[last] == 1:
        cursor[_AT], cursor[_RUN], cursor[_REPEATED] = stop, rows, 1


@helper
def _open_page(state: ndarray, fields: ndarray, page: ndarray) -> bool:
    stop, encoding = fields[WANTED_BYTES], fields[_ENCODING]
    if fields[KIND] == DICTIONARY_PAGE:
        return encoding in (_PLAIN, _PLAIN_DICTIONARY) and state[HOLDS] != BOOLEANS
    first = at = 0
    if fields[KIND] == _DATA_PAGE_2:
        at, encoding = fields[_LEVEL_BYTES], fields[_ENCODING_2]
    elif state[NULLABLE]:
        first, at = 4, 4 + (word_at(page, 0) & 0xFFFFFFFF) if fields[_LEVEL_ENCODING] == _RLE else -1
    if not 0 <= at <= stop:
        return False
    values = state[_VALUE_CURSOR:_LEVEL_CURSOR]
    _start_levels(state[_LEVEL_CURSOR:], page, first, at, fields[_VALUES])
    state[_LEFT] = fields[_VALUES]
    if state[HOLDS] == BOOLEANS:
        state[CODED], state[_OWN_ENTRIES] = 1, 2
        if encoding == _RLE:
            _start(values, min(at + 4, stop), stop, 1)
        else:  # one packed run, without a header
            _start(values, stop, stop, 1)
            values[_RUN], values[_REPEATED], values[_BIT] = 8 * (stop - at), -1, 8 * at
        return encoding in (_PLAIN, _RLE)
    if encoding == _PLAIN:
        _start(values, at, stop, _NO_RUNS)
        return state[HOLDS] <= FLOATS
    bits = word_at(page, at) & 255 if at < stop else 0  # a page of nulls may end here
    _start(values, min(at + 1, stop), stop, bits)
    return encoding in (_PLAIN_DICTIONARY, _RLE_DICTIONARY) and bits <= 32


@helper
def _runs(cursor: ndarray, page: ndarray, out: ndarray, count: int, whole: bool) -> bool:
    """Write the next numbers, and up to 15 more of no meaning. A run repeats one, or packs many into bits.

    Unless runs must be `whole`, the last may be cut short: by a writer that leaves out its padding, or since
    only the start of the page was wanted.
    """
    at, stop, bits, run = cursor[_AT], cursor[_STOP], cursor[_BITS], cursor[_RUN]
    repeated, bit, mask, done = cursor[_REPEATED], cursor[_BIT], (1 << bits) - 1, 0
    while done < count:
        if run == 0:
            header, at = varint(page, at, stop)
            if header < 2 or header >> 32:
                return False
            if header & 1:
                run, repeated, bit, end = 8 * (header >> 1), -1, 8 * at, at + (header >> 1) * bits
                if end > stop:
                    if whole:
                        return False
                    run, end = 8 * (stop - at) // bits, stop
                at = end
            else:
                run, repeated = header >> 1, word_at(page, at) & (1 << (bits + 7) // 8 * 8) - 1
                at += (bits + 7) // 8
                if at > stop:
                    return False
        end = min(done + run, count)
        run -= end - done
        if repeated >= 0:
            for first in range(done, end, 16):
                for i in range(16):
                    out[np.uint64(first + i)] = repeated
        else:
            while done < end and (bit & 7 or bits > 28):
                out[np.uint64(done)] = word_at(page, bit >> 3) >> (bit & 7) & mask
                done, bit = done + 1, bit + bits
            byte = bit >> 3
            for first in range(done, end if bits <= 16 else 0, 8):
                unpack_eight(page, byte, bits, out, first)
                byte += bits
            for first in range(done, end if bits > 16 else 0, 8):
                unpack_long_eight(page, byte, bits, out, first)
                byte += bits
            bit += (end - done) * bits
        done = end
    cursor[_AT], cursor[_RUN], cursor[_REPEATED], cursor[_BIT] = at, run, repeated, bit
    return True


@helper
def _levels(state: ndarray, page: ndarray, count: int, scratch: ndarray, valid: ndarray) -> int:
    """How many of the next rows have values, or -1. Once a row has none, `valid` marks all that have."""
    cursor, done, present = state[_LEVEL_CURSOR:], state[DONE], count
    own = valid[done : done + count]
    if state[NULLABLE] and not (cursor[_REPEATED] == 1 and cursor[_RUN] >= count):
        if not (_runs(cursor, page, scratch, count, True) and all_below(scratch[:count], 2)):
            return -1
        present = 0
        for i in range(count):
            own[i] = scratch[i]
            present += own[i] != 0
    else:
        cursor[_RUN] -= count if state[NULLABLE] else 0
        for i in range(count if state[NULLS] else 0):
            own[i] = 1
    for i in range(done if present < count and not state[NULLS] else 0):
        valid[i] = 1
    state[NULLS] += count - present
    return present


@helper
def _look_up(codes: ndarray, dictionary: ndarray, out: ndarray, count: int) -> None:
    """Of codes that have been checked. A writer numbers entries as it meets them, so where nearly all values
    differ, most codes follow on from the one before, and their entries are a plain copy."""
    lanes, done = lanes_of(out), 0
    while done + _STRETCH <= count:
        own, breaks = codes[done : done + _STRETCH], 0
        first: Any = np.int64(own[0])
        for i in range(len(own) if own[-1] == first + _STRETCH - 1 else 0):
            breaks += own[i] != first + i
        if breaks == 0 and own[-1] == first + _STRETCH - 1:
            for i in range(0, _STRETCH, lanes):
                store(out, done + i, load(dictionary, first + i))
        else:
            for i in range(len(own)):
                out[np.uint64(done + i)] = dictionary[own[i]]
        done += _STRETCH
    for i in range(done, count):
        out[np.uint64(i)] = dictionary[codes[np.uint64(i)]]


@helper
def _replace_codes(codes: ndarray, dictionary: ndarray, out: ndarray, count: int) -> None:
    """Backwards, so that the values may take the place of the codes."""
    last = np.uint32(len(dictionary) - 1)
    for step in range(count):
        i = np.uint64(count - 1 - step)
        out[i] = dictionary[min(codes[i], last)]


@helper
def _spread(valid: ndarray, present: int, out: ndarray) -> None:
    """Move the values to their rows, and give the others zeros."""
    for step in range(len(valid) if present < len(valid) else 0):
        i = np.uint64(len(valid) - 1 - step)
        present -= valid[i] != 0
        out[i] = out[np.uint64(present)] * valid[i]


@helper
def _has_extremes(singles: ndarray, doubles: ndarray) -> bool:
    """From the floats' bits, while they are in the cache. A large exponent carries into the sign."""
    narrow: Any = np.uint32(0)
    wide: Any = np.uint64(0)
    for i in range(len(singles)):
        narrow = np.uint32(narrow | (singles[i] & np.uint32(2**31 - 1)) + np.uint32(2**31 - _HUGE_SINGLE))
    for i in range(len(doubles)):
        wide |= (doubles[i] & np.uint64(2**63 - 1)) + np.uint64(2**63 - _HUGE_DOUBLE)
    return narrow >= np.uint32(2**31) or wide >= np.uint64(2**63)


@helper
def _values(
    state: ndarray,
    page: ndarray,
    dictionary4: ndarray,
    dictionary8: ndarray,
    count: int,
    scratch: ndarray,
    valid: ndarray,
    out: ndarray,
    out4: ndarray,
    out8: ndarray,
) -> bool:
    """Decode the next rows of the open page, after those that are done."""
    cursor, done, size = state[_VALUE_CURSOR:_LEVEL_CURSOR], state[DONE], state[SIZE]
    present = _levels(state, page, count, scratch, valid)
    if present < 0:
        return False
    plain, first = cursor[_BITS] == _NO_RUNS, state[_FIRST_CODE]
    if state[CODED] and state[HOLDS] <= FLOATS and (plain or state[_OWN_ENTRIES] > state[MOST_CODED]):
        state[CODED] = 0
        if size == 4:
            _replace_codes(out4, dictionary4, out4, done)
        else:
            _replace_codes(out4, dictionary8, out8, done)
    if plain:
        if cursor[_AT] + present * size > cursor[_STOP]:
            return False
        copy_bytes(page, cursor[_AT], out, done * size, present * size)
        cursor[_AT] += present * size
    else:
        codes = out4[done:] if state[CODED] else scratch
        if not (
            _runs(cursor, page, codes, present, False) and all_below(codes[:present], state[_OWN_ENTRIES])
        ):
            return False
        if state[CODED]:
            for i in range(present if first else 0):
                codes[i] += np.uint32(first)
        elif size == 4:
            _look_up(codes, dictionary4[first:], out4[done:], present)
        else:
            _look_up(codes, dictionary8[first:], out8[done:], present)
    if state[CODED] or size == 4:
        _spread(valid[done : done + count], present, out4[done:])
    else:
        _spread(valid[done : done + count], present, out8[done:])
    if state[CODED] or state[HOLDS] != FLOATS:
        state[EXTREME] = 1
    else:
        singles, doubles = out4[done : done + count * (size == 4)], out8[done : done + count * (size == 8)]
        state[EXTREME] |= _has_extremes(singles, doubles)
    return True


@helper
def _can_resume(cursor: ndarray, room: int) -> bool:
    bits, run, stop = cursor[_BITS], cursor[_RUN], cursor[_STOP]
    if not (0 <= cursor[_AT] <= stop <= room and _NO_RUNS <= bits <= 32 and 0 <= run <= _LONGEST_RUN):
        return False
    return run == 0 or cursor[_REPEATED] >= 0 or 0 <= cursor[_BIT] <= 8 * stop - run * max(bits, 0)


@helper
def _resumable(state: ndarray, fields: ndarray, room: int) -> bool:
    """Whether a column's state keeps within buffers of this size, as any that `decode` leaves does."""
    if min(state[_OFFSET], state[_END], state[_OPENED], state[DONE], state[_LEFT]) < 0:
        return False
    first, most = state[_FIRST_CODE], room // (state[SIZE] if state[HOLDS] <= FLOATS else 1)
    if not (0 <= first <= most and 0 <= state[_OWN_ENTRIES] <= most - first):
        return False
    if not (0 <= state[ENTRIES] <= most and 0 <= state[DICTIONARY_BYTES] <= room):
        return False
    if state[HOLDS] > FLOATS and state[_LEFT] and not state[CODED]:
        return False
    if not (0 <= state[SKIP] < 2**56 and 0 <= state[ROWS_WANTED] < 2**56):
        return False
    if state[_PAUSED] and not (0 <= fields[WANTED_BYTES] <= room and fields[_VALUES] >= 0):
        return False
    levels = state[_LEVEL_CURSOR:]
    return (
        _can_resume(state[_VALUE_CURSOR:_LEVEL_CURSOR], room)
        and _can_resume(levels, room)
        and levels[_BITS] >= 0
    )


@kernel(
    int64,
    int64,
    int64,
    given(int64, 3),
    filled(int64, 2),
    filled(int64),
    filled(uint8),
    filled(uint32),
    filled(uint8, 2),
    filled(uint8, 2),
    filled(uint32, 2),
    filled(uint64, 2),
    filled(uint8, 2),
    filled(uint8),
    filled(uint32),
    filled(uint64),
)
def decode(
    file: int,
    zstd: int,
    rows: int,
    groups: ndarray,
    states: ndarray,
    fields: ndarray,
    raw: ndarray,
    scratch: ndarray,
    pages: ndarray,
    dictionaries: ndarray,
    dictionaries4: ndarray,
    dictionaries8: ndarray,
    valid: ndarray,
    out: ndarray,
    out4: ndarray,
    out8: ndarray,
) -> int:
    """Each column's next rows, one after another, each followed by SLACK bytes and rounded up to that.

    `groups` has, for each column and row group, where its pages start and end, and its rows. `zstd` is the
    address of ZSTD_decompress, or 0. Names that end in 4 and 8 are the same memory as words of that size.
    Every column's DONE, NULLS and EXTREME must be zero at first. If a column's number is returned, check
    `raw` and decompress it into the page or the dictionary, as `fields` describes it, and call again.
    """
    columns, room = len(states), len(raw)
    if (
        states.shape[1] != FIELDS
        or len(fields) != HEADER_FIELDS
        or room < _HEADER_BYTES + SLACK
        or len(scratch) < BLOCK + SLACK
        or not pages.shape == dictionaries.shape == (columns, room)
        or dictionaries4.shape != (columns, room // 4)
        or dictionaries8.shape != (columns, room // 8)
        or len(valid) != columns
        or groups.shape != (columns, groups.shape[1], 3)
    ):
        raise ValueError("decode: the buffers differ in shape")
    end, space = 0, min(len(out), 4 * len(out4), 8 * len(out8))
    for column in range(len(states)):
        state, page, size, start = states[column], pages[column], states[column, SIZE], end
        end = start + (rows * size // SLACK + 2) * SLACK
        if not 0 <= rows <= min(space, valid.shape[1]) or end > space or (size != 4 and size != 8):
            raise ValueError("decode: the rows do not fit the output")
        sound = not state[FAILED] and _resumable(state, fields, room - SLACK)
        while sound and state[DONE] < rows:
            if not state[_LEFT]:
                found = (
                    _READY
                    if state[_PAUSED]
                    else _read_page(
                        file, zstd, groups[column], state, fields, raw, page, dictionaries[column]
                    )
                )
                state[_PAUSED] = found == _PAUSE
                if state[_PAUSED]:
                    return column
                sound = found == _READY and _open_page(state, fields, page)
                continue
            count = min(state[_LEFT], rows - state[DONE], BLOCK, state[SKIP] if state[SKIP] else BLOCK)
            sound = _values(
                state,
                page,
                dictionaries4[column],
                dictionaries8[column],
                count,
                scratch,
                valid[column],
                out[start:],
                out4[start // 4 :],
                out8[start // 8 :],
            )
            state[_LEFT] -= count
            if state[SKIP]:
                state[SKIP], state[NULLS] = state[SKIP] - count, 0
            else:
                state[DONE], state[ROWS_WANTED] = state[DONE] + count, max(state[ROWS_WANTED] - count, 0)
        state[FAILED] = not sound
    return FINISHED

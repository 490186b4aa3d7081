"""Random draws: cell masses, each cell's stream of rows, and the alias table.

Random numbers are a hash of a key and a counter (the SplitMix64 generator of Steele, Lea and Flood),
so a draw does not depend on which thread makes it or on how many others were made.
"""

import numpy as np
from numba import boolean, float64, int64, uint32, uint64
from numpy import ndarray

from streamsub.kernels.checks import all_below
from streamsub.kernels.jit import REORDERED, filled, given, helper, kernel
from streamsub.kernels.vectors import prefetch

BLOCK = 64  # rows: their sum is a few vector additions, and a search among them is short
_STEP = 8  # of that search
_TOGETHER = 64  # searches that go step by step, so that none waits for its own last step
_AHEAD = 6  # picks, in whose time a block comes from memory
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_MIX_1, _MIX_2 = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)
# Twenty times the largest sample. A cell that expects more has an infinite or absurd mass or horizon.
_MOST_ARRIVALS = 1e9
_LATEST_TIME = float(np.finfo(np.float64).max)
# How many picks there are, and room for each one's time, cell and row.
_PICKS = (int64, filled(float64), filled(int64), filled(int64))


@helper
def _hash(key: np.uint64, counter: int) -> np.uint64:
    z = np.uint64(key) + np.uint64(counter + 1) * _GOLDEN
    z = (z ^ (z >> np.uint64(30))) * _MIX_1
    z = (z ^ (z >> np.uint64(27))) * _MIX_2
    return z ^ (z >> np.uint64(31))


@helper
def _uniform(key: np.uint64, counter: int) -> float:
    """Strictly between 0 and 1."""
    return (np.float64(_hash(key, counter) >> np.uint64(12)) + 0.5) * 2.0**-52


@helper
def _check_ends(mass: float, horizon: float) -> None:
    # A tiny mass has an infinite horizon, and its times soon overflow too.
    if horizon > 0.0 and min(horizon, _LATEST_TIME) > _MOST_ARRIVALS / mass:
        raise ValueError("A cell's draws would never end")


@helper
def _first_reaching(running: ndarray, start: int, stop: int, target: float) -> int:
    """The first position whose running total reaches the target, or else the last. It does not branch."""
    count = stop - start
    while count > 1:
        half = count >> 1
        start += half * (running[np.uint64(start + half - 1)] < target)
        count -= half
    return start


@kernel(
    given(float64, 2),
    given(uint32),
    filled(int64),
    filled(uint32),
    filled(float64, 2),
    filled(float64, 2),
)
def cumulate(
    scores: ndarray, stratum: ndarray, starts: ndarray, order: ndarray, running: ndarray, mass: ndarray
) -> None:
    """Group rows by stratum and add up each score component within it.

    The rows of stratum j are order[starts[j]:starts[j + 1]]; running[c] holds their running total
    of component c, and mass[j, c] its end.
    """
    shaped = scores.shape == running.shape == (mass.shape[1], len(stratum))
    if not (shaped and len(order) == len(stratum) and len(starts) == len(mass) + 1):
        raise ValueError("cumulate: the shapes do not agree")
    if not all_below(stratum, len(mass)):
        raise ValueError("cumulate: a stratum is out of range")
    for j in range(len(starts)):
        starts[j] = 0
    for i in range(len(stratum)):
        starts[stratum[i]] += 1
    for j in range(len(mass)):
        starts[j + 1] += starts[j]
    for i in range(len(stratum) - 1, -1, -1):
        j = stratum[np.uint64(i)]
        starts[j] -= 1
        order[np.uint64(starts[j])] = i
    for c in range(len(scores)):
        score = scores[c]
        for j in range(len(mass)):
            rows, totals = order[starts[j] : starts[j + 1]], running[c, starts[j] : starts[j + 1]]
            total = 0.0
            for i in range(len(rows)):
                total += score[rows[i]]
                totals[i] = total
            mass[j, c] = total


@kernel(
    given(int64),
    given(uint32),
    given(float64, 2),
    given(float64, 2),
    given(float64, 2),
    uint64,
    filled(float64),
    filled(int64),
    filled(int64),
)
def arrivals(
    starts: ndarray,
    order: ndarray,
    running: ndarray,
    mass: ndarray,
    horizon: ndarray,
    key: np.uint64,
    times: ndarray,
    cells: ndarray,
    rows: ndarray,
) -> int:
    """Each cell's draws that arrive before its horizon. Returns their number, even if not all fit.

    Draws arrive as a Poisson process whose rate is the cell's mass, and inverse-CDF search picks
    each one's row. Merged over batches by time, they are independent draws from the whole cell. A cell whose
    mass or horizon is NaN has none.
    """
    found, components = 0, mass.shape[1]
    shaped = horizon.shape == mass.shape and running.shape == (components, len(order))
    if not (shaped and len(starts) == len(mass) + 1 and len(times) == len(cells) == len(rows)):
        raise ValueError("arrivals: the shapes do not agree")
    for j in range(len(mass)):
        for c in range(components):
            if not mass[j, c] > 0.0:
                continue
            if not 0 <= starts[j] < starts[j + 1] <= len(order):
                raise ValueError("arrivals: a cell with mass has no rows, or rows out of range")
            _check_ends(mass[j, c], horizon[j, c])
            cell = j * components + c
            stream, counter = _hash(key, cell), 0
            time = -np.log(_uniform(stream, counter)) / mass[j, c]
            while time < horizon[j, c]:
                if found < len(times):
                    target = _uniform(stream, counter + 1) * mass[j, c]
                    low = _first_reaching(running[c], starts[j], starts[j + 1], target)
                    times[found], cells[found], rows[found] = time, cell, order[low]
                found += 1
                counter += 2
                time -= np.log(_uniform(stream, counter)) / mass[j, c]
    return found


@kernel(given(float64, 2), given(int64), uint64, filled(float64), filled(int64, 2), filled(int64, 2))
def alias_counts(
    mass: ndarray, draws: ndarray, key: np.uint64, keep: ndarray, scratch: ndarray, out: ndarray
) -> None:
    """Share draws[j] among the cells of stratum j in proportion to mass[j], by Vose's alias table."""
    size = mass.shape[1]
    shaped = out.shape == mass.shape and scratch.shape == (3, size)
    if not (shaped and len(draws) == len(mass) and len(keep) == size > 0):
        raise ValueError("alias_counts: the shapes do not agree")
    alias, small, large = scratch[0], scratch[1], scratch[2]
    for j in range(len(mass)):
        total, heaviest = 0.0, 0
        for c in range(size):
            total += mass[j, c]
            heaviest = c if mass[j, c] > mass[j, heaviest] else heaviest
            out[j, c] = 0
        smalls = larges = 0
        for c in range(size):
            keep[c], alias[c] = mass[j, c] * size / total, heaviest
            if keep[c] < 1.0:
                small[smalls], smalls = c, smalls + 1
            else:
                large[larges], larges = c, larges + 1
        while smalls and larges:
            smalls -= 1
            light, heavy = small[smalls], large[larges - 1]
            alias[light] = heavy
            keep[heavy] -= 1.0 - keep[light]
            if keep[heavy] < 1.0:
                larges -= 1
                small[smalls], smalls = heavy, smalls + 1
        stream = _hash(key, j)
        for draw in range(draws[j]):
            point = _uniform(stream, draw) * size
            c = min(int(point), size - 1)
            out[j, c if point - c < keep[c] else alias[c]] += 1


@kernel(given(float64, 2), given(float64), given(float64), float64, filled(float64, 2), brief=True)
def horizons(mass: ndarray, least: ndarray, wanted: ndarray, spare: float, out: ndarray) -> None:
    """The times by which each component expects its `wanted` draws, if it has at least the `least` mass, and
    each cell `spare` more."""
    if not (mass.shape == out.shape and len(least) == len(wanted) == mass.shape[1]):
        raise ValueError("horizons: the shapes do not agree")
    for c in range(len(wanted)):
        total = 0.0
        for j in range(len(mass)):
            total += mass[j, c]
        for j in range(len(mass)):
            out[j, c] = wanted[c] / max(total, least[c]) + spare / mass[j, c] if wanted[c] > 0.0 else 0.0


@helper
def _rows_of(scores: ndarray, used: ndarray, rows: int, running: ndarray) -> None:
    if len(scores) not in (0, rows) or len(used) not in (0, rows) or len(running) != -(-rows // BLOCK):
        raise ValueError("The rows and their blocks do not agree")


@kernel(given(float64), given(boolean), int64, filled(float64), fastmath=REORDERED)
def block_totals(scores: ndarray, used: ndarray, rows: int, running: ndarray) -> float:
    """The running total of the scores after each BLOCK rows, and its end. Without scores, each used row has
    1, and without `used` all rows are."""
    _rows_of(scores, used, rows, running)
    total = 0.0
    for b in range(len(running)):
        own, marks = scores[b * BLOCK : (b + 1) * BLOCK], used[b * BLOCK : (b + 1) * BLOCK]
        found, count = 0.0, 0 if len(scores) or len(used) else min(BLOCK, rows - b * BLOCK)
        for i in range(len(own)):
            found += own[i]
        for i in range(0 if len(scores) else len(marks)):
            count += marks[i]
        total += found + count
        running[b] = total
    return total


@helper
def _row_reaching(scores: ndarray, left: float) -> int:
    """The first row with a score at which their total reaches this, or else the last that has one."""
    start = 0
    while start + _STEP < len(scores):
        step = 0.0
        for i in range(_STEP):
            step += scores[np.uint64(start + i)]
        if not step < left:
            break
        start, left = start + _STEP, left - step
    for i in range(start, len(scores)):
        left -= scores[np.uint64(i)]
        if left <= 0.0 and scores[np.uint64(i)] > 0.0:
            return i
    last = len(scores) - 1
    while last > 0 and not scores[last] > 0.0:
        last -= 1
    return last


@kernel(given(float64), given(boolean), int64, given(float64), float64, uint64, int64, *_PICKS)
def block_arrivals(
    scores: ndarray,
    used: ndarray,
    rows: int,
    running: ndarray,
    horizon: float,
    key: np.uint64,
    cell: int,
    found: int,
    times: ndarray,
    cells: ndarray,
    picked: ndarray,
) -> int:
    """As `arrivals`, for one cell that `block_totals` has summed. They follow those already `found`."""
    _rows_of(scores, used, rows, running)
    if not (len(times) == len(cells) == len(picked) and found >= 0):
        raise ValueError("block_arrivals: the shapes do not agree")
    mass = running[-1] if len(running) else 0.0
    if not mass > 0.0:
        return found
    _check_ends(mass, horizon)
    stream, counter, first = _hash(key, cell), 0, found
    time = -np.log(_uniform(stream, 0)) / mass
    while time < horizon:
        if found < len(times):
            times[found], picked[found] = time, 0
        found, counter = found + 1, counter + 2
        time -= np.log(_uniform(stream, counter)) / mass
    stop = min(found, len(times))
    for start in range(first, stop, _TOGETHER):
        blocks, count = picked[start : min(start + _TOGETHER, stop)], len(running)
        targets = cells[start : start + len(blocks)]  # as bits, until the search is over
        for d in range(len(blocks)):
            targets[d] = np.float64(_uniform(stream, 2 * (start + d - first) + 1) * mass).view(np.int64)
        while count > 1:
            half = count >> 1
            for d in range(len(blocks)):
                below = running[np.uint64(blocks[d] + half - 1)] < np.int64(targets[d]).view(np.float64)
                blocks[d] += half * below
            count -= half
    for d in range(first, stop):
        block, coming, cells[d] = picked[d], picked[min(d + _AHEAD, stop - 1)], cell
        for step in range(0, BLOCK if len(scores) else 0, 8):
            prefetch(scores.ctypes.data + 8 * (coming * BLOCK + step))
        left = _uniform(stream, 2 * (d - first) + 1) * mass - (running[block - 1] if block else 0.0)
        own = slice(block * BLOCK, min((block + 1) * BLOCK, rows))
        if len(scores):
            picked[d] = own.start + _row_reaching(scores[own], left)
        elif len(used):
            picked[d] = own.start + _row_reaching(used[own], left)
        else:
            picked[d] = min(own.start + max(int(np.ceil(left)), 1), own.stop) - 1
    return found


@kernel(given(float64), float64, int64, *_PICKS)
def above(
    priority: ndarray,
    threshold: float,
    cell: int,
    found: int,
    times: ndarray,
    cells: ndarray,
    picked: ndarray,
) -> int:
    """The rows whose priority is above the threshold, in the same form. The higher, the earlier."""
    if not (len(times) == len(cells) == len(picked) and found >= 0):
        raise ValueError("above: the shapes do not agree")
    for start in range(0, len(priority), BLOCK):
        own, count = priority[start : start + BLOCK], 0
        for i in range(len(own)):
            count += own[i] > threshold
        for i in range(len(own) if count else 0):
            if own[i] > threshold:
                if found < len(times):
                    times[found], cells[found], picked[found] = -own[i], cell, start + i
                found += 1
    return found

"""One sweep from a batch's decoded columns to its sums and scores, a tile at a time while it is in cache.

`objective.sweep_plan` describes the model in the tables that the kernel follows:

- `columns`: a row for each numeric input, with the fields below. It fills a row of the tile `x`, which has
  the dense columns, the numbers that multiply factors, and then the last four.
- `factors`: the same for codes. Several factors share the cells of one `joints` row, so that a row costs one
  lookup and one vector addition however many they are.
- `terms`: the tile of what is summed. The family's rows come first, and `term_rows` places the others.
- `planes`: products of a term and two rows of `x`, which are summed by cell. `moves` then take each cell's
  sums to their places in the result, through `members`, which has each cell's columns.
- `crosses`: the pairs of factors in different joints, which are summed row by row.

A row that is not used has the weight 0, whatever its columns hold. Loops run to an array's length and not to
TILE, or the compiler would unroll them all, and overflow the instruction cache.
"""

import numpy as np
from numba import boolean, float32, float64, int64, uint32
from numpy import ndarray

from streamsub.kernels.jit import apart, filled, given, helper, kernel
from streamsub.kernels.losses import call_loss
from streamsub.kernels.products import CACHE_LINE, GROUP, LANES, TILE, dense_gram, narrowed
from streamsub.kernels.vectors import (
    WIDE,
    add_to_rows,
    doubles_at,
    gather,
    ints_at,
    load,
    load_wide,
    longs_at,
    prefetch,
    singles_at,
    store,
    total,
    zeros_like,
)

# A column's fields. Its values lie at ADDRESS; coded ones are positions in a table of ENTRIES doubles.
ADDRESS, SIZE, FORM, TABLE, ENTRIES, TARGET, OPERATION = range(7)
FLOATS, INTEGERS, CODES = range(3)
SET, MULTIPLY, ADD = range(3)
ONES, RESPONSE, WEIGHT, OFFSET = range(-4, 0)
# The places of these terms, in `term_rows`. They are -1 where not wanted.
PEARSON, SLOPE, MEAT, MOVE, BEND, CASE_WEIGHT, USED, OUTCOMES = range(8)
# The numbers in `rules`.
SHAPE, CAP, MEAT_POWER, USUAL_DISTANCE, FURTHEST, FAR_LOSS, LARGEST_SCORE = range(7)
# What `totals` gets after the sum of each term.
EXCLUDED, SWAMPING, UNKNOWN, LOWEST, HIGHEST = range(-5, 0)
# The rows of `scratch`.
_KEPT, _DISTANCE, _FAR, _SPARE = range(4)
_LARGEST_LOSS = 1e305  # where the cap times a large weight overflows
# The fields of the other tables. A joint has its cells, its first plane, its planes, and where its sums
# start.
_CELLS, _FIRST_PLANE, _SPAN, _BASE = range(4)
# A lookup has a joint, the row of `x` that it multiplies, and where its table starts.
_JOINT, _ENTRY, _START = range(3)
# A cross has a pair each of joints, of rows of `members`, and of rows of `x`.
_JOINTS, _MEMBERS, _ENTRIES = 0, 2, 4


@helper
def _find_places(column: ndarray, start: int, count: int, places: ndarray) -> None:
    """A tile's codes as places in their table. That of a null row may be out of range."""
    codes, last = ints_at(column[ADDRESS] + 4 * start, count), np.uint32(column[ENTRIES] - 1)
    for i in range(count):
        places[i] = min(np.uint32(codes[i]), last)
    for i in range(count, len(places)):
        places[np.uint64(i)] = 0


@helper
def _load(column: ndarray, start: int, count: int, centre: float, places: ndarray, out: ndarray) -> None:
    address = column[ADDRESS] + start * column[SIZE]
    if column[FORM] == CODES:
        _find_places(column, start, count, places)
        table = doubles_at(column[TABLE], column[ENTRIES])
        for i in range(0, len(out), LANES):
            store(out, i, -centre + gather(table, places, i))
    elif column[FORM] == FLOATS and column[SIZE] == 8:
        doubles = doubles_at(address, count)
        for i in range(count):
            out[i] = doubles[i] - centre
    elif column[FORM] == FLOATS:
        singles = singles_at(address, count)
        for i in range(count):
            out[i] = np.float64(singles[i]) - centre
    elif column[SIZE] == 8:
        longs = longs_at(address, count)
        for i in range(count):
            out[i] = np.float64(longs[i]) - centre
    else:
        ints = ints_at(address, count)
        for i in range(count):
            out[i] = np.float64(ints[i]) - centre


@helper
def _fill(value: float, out: ndarray) -> None:
    for i in range(len(out)):
        out[i] = value


@helper
def _scale(factor: ndarray, out: ndarray) -> None:
    """A factor of zero gives zero, even from NaN."""
    for i in range(len(out)):
        product = out[i] * factor[i]
        out[i] = product if factor[i] != 0.0 else 0.0


@helper
def _product(first: ndarray, second: ndarray, out: ndarray) -> None:
    for i in range(0, len(out), LANES):
        store(out, i, load(first, i) * load(second, i))


@helper
def _add_product(first: ndarray, second: ndarray, out: ndarray) -> None:
    for i in range(0, len(out), LANES):
        store(out, i, load(out, i) + load(first, i) * load(second, i))


@helper
def _add_multiple(factor: float, values: ndarray, out: ndarray) -> None:
    for i in range(0, len(out), LANES):
        store(out, i, load(out, i) + factor * load(values, i))


@helper
def _dot(first: ndarray, second: ndarray) -> float:
    sums = zeros_like(load_wide(first, 0))
    for i in range(0, len(first), WIDE // 8):
        sums += load_wide(first, i) * load_wide(second, i)
    return total(sums)


@helper
def _copy(source: ndarray, out: ndarray) -> None:
    count = min(len(source), len(out))
    for i in range(0, count - LANES + 1, LANES):
        store(out, i, load(source, i))
    for i in range(count - count % LANES, count):
        out[i] = source[i]


@apart
def _load_tile(
    columns: ndarray,
    centres: ndarray,
    start: int,
    count: int,
    mask: ndarray,
    gaps: bool,
    x: ndarray,
    places: ndarray,
    spare: ndarray,
) -> None:
    for c in range(len(columns)):
        target, operation, centre = x[columns[c, TARGET]], columns[c, OPERATION], centres[c]
        _load(
            columns[c],
            start,
            count,
            centre if operation == SET else 0.0,
            places,
            target if operation == SET else spare,
        )
        for i in range(count if operation == MULTIPLY else 0):
            target[i] = target[i] * spare[i] - centre
        for i in range(count if operation == ADD else 0):
            target[i] += spare[i]
        if gaps:
            _scale(mask, target)
    response = x[RESPONSE]
    for i in range(len(mask) if gaps else 0):
        response[i] += 1.0 - mask[i]  # every family takes a response of 1


@helper
def _whiten(whitening: ndarray, x: ndarray, spare: ndarray) -> None:
    for a in range(len(whitening) - 1, 0, -1):
        _fill(0.0, spare)
        for b in range(a + 1):
            if whitening[a, b] != 0.0:
                _add_multiple(whitening[a, b], x[b], spare)
        _copy(spare, x[a])


@apart
def _find_cells(
    factors: ndarray, joints: ndarray, start: int, count: int, mask: ndarray, cells: ndarray
) -> int:
    """Returns how many used rows have a level that is unknown. A factor's table has its part of the cell."""
    unknown, places = 0, cells[len(joints)]
    for g in range(len(joints)):
        own, size, constant, begun = cells[g], joints[g, _CELLS], 0, False
        for f in range(len(factors)):
            if factors[f, TARGET] != g:
                continue
            table = longs_at(factors[f, TABLE], factors[f, ENTRIES])
            if len(table) == 1:
                constant += table[0]
                continue
            _find_places(factors[f], start, count, places)
            for i in range(0, len(own), LANES):
                found = gather(table, places, i)
                store(own, i, found + load(own, i) if begun else found)
            for at in range(0, 4 * TILE, CACHE_LINE):
                prefetch(factors[f, ADDRESS] + 4 * (start + TILE) + at)
            begun = True
        for i in range(len(mask)):
            cell = constant + (own[i] if begun else 0)
            known = np.uint64(cell) < np.uint64(size)
            unknown += (mask[i] != 0.0) & (not known)
            own[i] = cell if known else 0
    return unknown


@apart
def _add_predictor(
    x: ndarray,
    by_column: ndarray,
    lookups: ndarray,
    table: ndarray,
    cells: ndarray,
    start: ndarray,
    out: ndarray,
) -> None:
    """`start` plus each row's columns times a vector: `by_column` by dense column and `table` by cell."""
    for i in range(0, len(out), 2 * WIDE // 8):
        low, high = load_wide(start, i), load_wide(start, i + WIDE // 8)
        for a in range(len(by_column)):
            low += by_column[a] * load_wide(x, a * TILE + i)
            high += by_column[a] * load_wide(x, a * TILE + i + WIDE // 8)
        store(out, i, low)
        store(out, i + WIDE // 8, high)
    for k in range(len(lookups)):
        own, entry, values = cells[lookups[k, _JOINT]], x[lookups[k, _ENTRY]], table[lookups[k, _START] :]
        for i in range(0, len(out), LANES):
            store(out, i, load(out, i) + gather(values, own, i) * load(entry, i))


@apart
def _distances(
    x: ndarray, by_column: ndarray, lookups: ndarray, table: ndarray, cells: ndarray, scratch: ndarray
) -> None:
    """The same with the squares, for two vectors. The second has no part by cell."""
    distance, far, first, second = scratch[_DISTANCE], scratch[_FAR], by_column[0], by_column[1]
    for i in range(0, len(far), WIDE // 8):
        by_first = by_second = zeros_like(load_wide(far, i))
        for a in range(len(first)):
            square = load_wide(x, a * TILE + i) * load_wide(x, a * TILE + i)
            by_first, by_second = by_first + first[a] * square, by_second + second[a] * square
        store(distance, i, by_first)
        store(far, i, by_second)
    for k in range(len(lookups)):
        own, entry, values = cells[lookups[k, _JOINT]], x[lookups[k, _ENTRY]], table[lookups[k, _START] :]
        for i in range(0, len(distance), LANES):
            square = load(entry, i) * load(entry, i)
            store(distance, i, load(distance, i) + gather(values, own, i) * square)


@apart
def _family_terms(loss: int, rules: ndarray, rows: ndarray, x: ndarray, eta: ndarray, terms: ndarray) -> None:
    """Without the case weights."""
    size = len(eta)
    last = size + size * (size + 1) // 2 + 3
    call_loss(loss, eta, x[RESPONSE], rules[SHAPE], terms[:last])
    if rows[PEARSON] >= 0:
        gradient, information, variance = terms[1], terms[last - 2], terms[last - 1]
        pearson, slope = terms[rows[PEARSON]], terms[rows[SLOPE]]
        for i in range(len(eta[0])):
            pearson[i] = gradient[i] * gradient[i] / (information[i] if information[i] > 1e-307 else 1e-307)
            slope[i] = 2.0 * gradient[i] - pearson[i] * variance[i]
    pair = rows[MEAT]
    for k in range(size if pair >= 0 else 0):
        for m in range(k, size):
            _product(terms[1 + k], terms[1 + m], terms[pair])
            if rules[MEAT_POWER] == 2.0:
                _product(terms[pair], x[WEIGHT], terms[pair])
            pair += 1


@apart
def _add_null(
    loss: int, shape: float, x: ndarray, weight: ndarray, eta: ndarray, terms: ndarray, null: ndarray
) -> None:
    """The terms of the model with intercepts alone, which are the first row of `null`, to its second."""
    size, offset = len(eta), x[OFFSET]
    for k in range(size):
        own, intercept = eta[k], null[0, k]
        for i in range(len(own)):
            own[i] = offset[i] + intercept
    call_loss(loss, eta, x[RESPONSE], shape, terms[: null.shape[1] + 1])
    for r in range(null.shape[1] - 1):
        null[1, r] += _dot(terms[r], weight)
    null[1, -1] += _dot(weight, x[ONES])


@apart
def _exclude(
    rules: ndarray,
    mask: ndarray,
    loss: ndarray,
    curvature: ndarray,
    scale: ndarray,
    scratch: ndarray,
    totals: ndarray,
) -> int:
    """Find the rows that are kept in the sums, and count the used ones that are not. `scale` is the weight
    that the losses have."""
    kept, far = scratch[_KEPT], scratch[_FAR]
    cap, usual, furthest, most = rules[CAP], rules[USUAL_DISTANCE], rules[FURTHEST], rules[FAR_LOSS]
    excluded = swamping = 0
    for i in range(len(mask)):
        sound = (loss[i] <= cap * scale[i]) & (loss[i] < _LARGEST_LOSS) & (curvature[i] - curvature[i] == 0.0)
        swamps = (far[i] > usual) & ((far[i] > furthest) | (not loss[i] <= most * scale[i]))
        used = mask[i] != 0.0
        kept[i] = 1.0 if used & sound & (not swamps) else 0.0
        excluded += used & (swamps | (not sound))
        swamping += used & swamps
    totals[EXCLUDED] += excluded
    totals[SWAMPING] += swamping
    return excluded


@apart
def _extrapolate(rows: ndarray, shift: ndarray, terms: ndarray, spare: ndarray) -> None:
    """Take the terms back to the anchor, from where they were expanded."""
    size = len(shift)
    bends, pair = terms[rows[BEND] : rows[BEND] + size], 1 + size
    for k in range(size):
        _fill(0.0, bends[k])
    for k in range(size):
        for m in range(k, size):
            _add_product(terms[pair], shift[m], bends[k])
            if m != k:
                _add_product(terms[pair], shift[k], bends[m])
            pair += 1
    loss, move = terms[0], terms[rows[MOVE]]
    _fill(0.0, move)
    for k in range(size):
        gradient, bend, own = terms[1 + k], bends[k], shift[k]
        for i in range(len(spare)):
            half = 0.5 * bend[i] * own[i]
            move[i], loss[i] = move[i] + half, loss[i] + half - gradient[i] * own[i]
            gradient[i], bend[i] = gradient[i] - bend[i], -bend[i]
    if rows[PEARSON] >= 0:
        _product(terms[rows[SLOPE]], shift[0], spare)
        _add_multiple(-1.0, spare, terms[rows[PEARSON]])


@apart
def _score(
    sizes: ndarray,
    largest: float,
    mask: ndarray,
    terms: ndarray,
    eta: ndarray,
    scratch: ndarray,
    start: int,
    out: ndarray,
) -> None:
    """A remainder goes as the size of a row's terms times its distance cubed."""
    kept, distance, size = scratch[_KEPT], scratch[_DISTANCE], scratch[_SPARE]
    _fill(0.0, size)
    for r in range(len(sizes)):
        factor, term = sizes[r], terms[r]
        for i in range(len(mask) if factor != 0.0 else 0):
            size[i] += factor * abs(term[i])
    score, priority = out[0, start : start + TILE], out[1, start : start + TILE]
    for i in range(len(priority)):
        own = size[i] * distance[i] * np.sqrt(distance[i])
        priority[i] = own if kept[i] == mask[i] else np.inf
    for i in range(len(score)):
        score[i] = priority[i] if priority[i] < largest else largest
    far, target = scratch[_FAR], out[2, start : start + TILE]
    for i in range(len(target)):
        own = far[i]
        target[i] = own if mask[i] != 0.0 else 0.0
    for r in range(len(out)):  # a store that misses the cache would hold up those behind it
        for at in range(0, 8 * TILE, CACHE_LINE):
            prefetch(out[r].ctypes.data + 8 * (start + TILE) + at)
    for k in range(len(eta)):
        predictor, target = eta[k], out[3 + k, start : start + TILE]
        for i in range(len(target)):
            target[i] = predictor[i] + (0.0 if kept[i] != 0.0 else np.nan)


@apart
def _count(rows: ndarray, cuts: ndarray, response: ndarray, terms: ndarray, totals: ndarray) -> None:
    mask = terms[rows[USED]]
    for k in range(len(cuts)):
        above, cut = terms[rows[OUTCOMES] + k], cuts[k]
        for i in range(len(mask)):
            above[i] = mask[i] * (1.0 if response[i] > cut else 0.0)
    # Two responses that differ are all that is wanted.
    for i in range(0 if totals[LOWEST] < totals[HIGHEST] else len(mask)):
        if mask[i] != 0.0:
            totals[LOWEST], totals[HIGHEST] = (
                min(totals[LOWEST], response[i]),
                max(totals[HIGHEST], response[i]),
            )


@helper
def _fill_plane(plane: ndarray, x: ndarray, terms: ndarray, out: ndarray) -> None:
    term = terms[plane[0]]
    for side in range(1, 3):
        if plane[side] != ONES:
            _product(term, x[plane[side]], out)
            term = out
    if plane[1] == plane[2] == ONES:
        _copy(term, out)


@apart
def _add_by_cell(
    joints: ndarray,
    planes: ndarray,
    x: ndarray,
    terms: ndarray,
    cells: ndarray,
    block: ndarray,
    sums: ndarray,
) -> None:
    """Joints mostly have the same planes, which are then worked out once."""
    for offset in range(0, len(planes), LANES):
        last = -1
        for g in range(len(joints)):
            own, first, span = cells[g], joints[g, _FIRST_PLANE] + offset, joints[g, _SPAN]
            if offset >= span:
                continue
            for lane in range(LANES):
                plane, known = planes[first + lane], last >= 0
                for field in range(len(plane) if known else 0):
                    known &= plane[field] == planes[last + lane, field]
                if not known:
                    _fill_plane(plane, x, terms, block[lane])
            last, target = first, sums[joints[g, _BASE] + offset :]
            for i in range(0, len(own), LANES):
                add_to_rows(block, i, target, own, span)


@apart
def _add_crosses(
    crosses: ndarray,
    members: ndarray,
    grams: ndarray,
    x: ndarray,
    terms: ndarray,
    cells: ndarray,
    spare: ndarray,
    out: ndarray,
) -> None:
    size = len(out) // len(grams)
    last, places = np.uint64(size - 1), cells[-1]
    for c in range(len(crosses)):
        left, right = cells[crosses[c, _JOINTS]], cells[crosses[c, _JOINTS + 1]]
        row, column = members[crosses[c, _MEMBERS]], members[crosses[c, _MEMBERS + 1]]
        # In a loop of their own, or each sum would wait for the place of the one before.
        for i in range(len(places)):
            places[i] = min(np.uint64(row[np.uint64(left[i])]) + np.uint64(column[np.uint64(right[i])]), last)
        for k in range(len(grams)):
            term, own = terms[grams[k]], out[k * size :]
            for side in range(_ENTRIES, _ENTRIES + 2):
                if crosses[c, side] != ONES:
                    _product(term, x[crosses[c, side]], spare)
                    term = spare
            for i in range(len(term)):
                own[np.uint64(places[i])] += term[i]


@helper
def _within(table: ndarray, field: int, low: int, stop: int) -> None:
    for r in range(len(table)):
        if not low <= table[r, field] < stop:
            raise ValueError("sweep: a table has an entry out of range")


@helper
def _check_inputs(table: ndarray, targets: int, least: int, coded: bool) -> None:
    """All that can be seen of them: how much lies at an address is the caller's word."""
    if table.shape[1] != OPERATION + 1:
        raise ValueError("sweep: a table of inputs has the wrong shape")
    _within(table, TARGET, least, targets)
    for r in range(len(table)):
        size, codes = table[r, SIZE], coded or table[r, FORM] == CODES
        if table[r, ADDRESS] == 0 or not (size == 4 or (size == 8 and not codes)):
            raise ValueError("sweep: an input has no address, or values of an unknown size")
        if codes and (table[r, TABLE] == 0 or not 0 < table[r, ENTRIES] < 2**31):
            raise ValueError("sweep: a coded input has no table")


@helper
def _check_joints(joints: ndarray, planes: ndarray, members: ndarray, sums: ndarray) -> None:
    if joints.shape[1] != 4 or planes.shape[1] != 3:
        raise ValueError("sweep: the joints have the wrong shape")
    _within(joints, _CELLS, 1, members.shape[1] + 1)
    _within(joints, _FIRST_PLANE, 0, len(planes))
    _within(joints, _SPAN, LANES, len(planes) + 1)
    _within(joints, _BASE, 0, len(sums))
    for g in range(len(joints)):
        size, first, span, base = (
            joints[g, _CELLS],
            joints[g, _FIRST_PLANE],
            joints[g, _SPAN],
            joints[g, _BASE],
        )
        if span % LANES or first + span > len(planes) or base + size * span > len(sums):
            raise ValueError("sweep: a joint does not fit its planes or sums")


@kernel(
    int64,
    given(boolean),
    given(int64, 2),
    given(float64),
    given(int64, 2),
    given(float64, 2),
    int64,
    given(float64, 2),
    given(float64),
    given(float64, 2),
    given(float64, 2),
    given(float64),
    given(float64),
    given(float64, 2),
    *[given(int64)] * 3,
    given(float64),
    *[given(int64, 2)] * 4,
    given(uint32, 2),
    *[filled(float64, 2)] * 4,
    filled(float32, 2),
    filled(int64, 2),
    filled(float64),
    filled(float64, 2),
    filled(float64, 3),
    *[filled(float64)] * 2,
    *[filled(float64, 2)] * 2,
)
def sweep(
    rows: int,
    used: ndarray,
    columns: ndarray,
    centres: ndarray,
    factors: ndarray,
    whitening: ndarray,
    loss: int,
    known_terms: ndarray,
    rules: ndarray,
    by_column: ndarray,
    by_cell: ndarray,
    sizes: ndarray,
    limits: ndarray,
    shift_by_cell: ndarray,
    term_rows: ndarray,
    vectors: ndarray,
    grams: ndarray,
    cuts: ndarray,
    joints: ndarray,
    lookups: ndarray,
    planes: ndarray,
    crosses: ndarray,
    members: ndarray,
    x: ndarray,
    predictors: ndarray,
    terms: ndarray,
    scratch: ndarray,
    narrow: ndarray,
    cells: ndarray,
    totals: ndarray,
    dense_gradients: ndarray,
    dense_grams: ndarray,
    cell_sums: ndarray,
    halves: ndarray,
    null: ndarray,
    scores: ndarray,
) -> None:
    """Add the rows to `totals` and to the four arrays after it, and score them unless `scores` is empty.

    `used` is empty where all rows are. `loss` is the address of one of `kernels.losses`, or 0 where the terms
    are known, with their case weights. `by_column` and `by_cell` have each predictor's coefficients, and then
    the precisions of two distances. `shift_by_cell`, unless empty, moves the points of expansion. `limits`
    are those of `products.over_rows`. `scores` gets the capped and the whole priority, the second distance,
    and the points of expansion. `x` comes with what no column fills, such as its ones. `null`, unless
    empty, is as `_add_null` has it.
    """
    size, dense, count_of_terms = len(predictors) // 2, by_column.shape[1], len(terms)
    width = -(-dense // GROUP) * GROUP
    pairs, inputs = size * (size + 1) // 2, len(x)
    tiled = x.shape[1] == predictors.shape[1] == terms.shape[1] == TILE and cells.shape == (
        len(joints) + 1,
        TILE,
    )
    tiled &= scratch.shape == (_SPARE + 1 + max(LANES, GROUP), TILE) and narrow.shape == (
        width + 1 + GROUP,
        TILE,
    )
    modelled = size > 0 and width - ONES <= inputs and len(rules) == LARGEST_SCORE + 1
    modelled &= len(by_column) == len(by_cell) == size + 2 and len(term_rows) == OUTCOMES + 1
    modelled &= len(whitening) == whitening.shape[1] <= width and len(centres) == len(columns)
    modelled &= len(shift_by_cell) == 0 or shift_by_cell.shape == (size, by_cell.shape[1])
    modelled &= lookups.shape[1] == 3 and crosses.shape[1] == 6 and len(limits) in (0, width + 1)
    summed = dense_gradients.shape == (len(vectors), width) and dense_grams.shape == (
        len(grams),
        width,
        width,
    )
    summed &= (
        len(totals) == count_of_terms - EXCLUDED
        and len(sizes) <= count_of_terms
        and 0 < len(grams) <= len(halves)
    )
    sized = rows >= 0 and len(used) in (0, rows) and (len(scores) == 0 or scores.shape == (3 + size, rows))
    sized &= len(null) == 0 or (loss != 0 and null.shape == (2, size + pairs + 2))
    sized &= loss != 0 or known_terms.shape[1] == rows
    if not (tiled and modelled and summed and sized):
        raise ValueError("sweep: the shapes do not agree")
    own_terms = size + pairs + 3
    weighted = term_rows[MOVE]  # the terms before this have the case weights
    placed = own_terms <= weighted <= count_of_terms and (loss != 0 or len(known_terms) == weighted)
    for field in range(OUTCOMES + 1):
        span = pairs if field == MEAT else size if field == BEND else len(cuts) if field == OUTCOMES else 1
        placed &= term_rows[field] >= (-1 if field <= MEAT else 0)
        placed &= term_rows[field] < 0 or term_rows[field] + span <= count_of_terms
    for r in range(len(vectors) + len(grams)):
        placed &= 0 <= (vectors[r] if r < len(vectors) else grams[r - len(vectors)]) < count_of_terms
    if not placed:
        raise ValueError("sweep: a term is out of range")
    _check_inputs(columns, inputs, ONES, False)
    _check_inputs(factors, len(joints), 0, True)
    _check_joints(joints, planes, members, cell_sums)
    _within(planes, 0, 0, count_of_terms)
    _within(lookups, 0, 0, len(joints))
    _within(lookups, 1, ONES, inputs)
    for k in range(len(lookups)):
        _within(lookups[k : k + 1], 2, 0, by_cell.shape[1] - joints[lookups[k, _JOINT], 0] + 1)
    for side in range(2):
        _within(planes, 1 + side, ONES, inputs)
        _within(crosses, side, 0, len(joints))
        _within(crosses, 2 + side, 0, len(members))
        _within(crosses, 4 + side, ONES, inputs)

    eta, shift, mask = predictors[:size], predictors[size : 2 * size], terms[term_rows[USED]]
    kept, spare, block = scratch[_KEPT], scratch[_SPARE], scratch[_SPARE + 1 :]
    _fill(0.0, scratch[_FAR])
    _fill(1.0, mask)
    has_weights, idle = False, own_terms - 2  # the family's last two rows are not summed, unless asked for
    for k in range(len(grams)):
        idle = max(idle, grams[k] + 1) if grams[k] < own_terms else idle
    for c in range(len(columns)):
        has_weights |= columns[c, TARGET] == WEIGHT
    for start in range(0, rows, TILE):
        count, present = min(TILE, rows - start), 0
        own = used[start : start + count]
        for i in range(len(own)):
            mask[i] = own[i]
            present += own[i]
        if count < TILE:
            _fill(0.0, mask[count:])
        present = present if len(used) else count
        if present == 0:
            for r in range(len(scores)):
                _copy(mask, scores[r, start:])
            continue
        _load_tile(columns, centres, start, count, mask, present < TILE, x, cells[len(joints)], spare)
        _product(mask, x[WEIGHT], terms[term_rows[CASE_WEIGHT]])
        if len(null):
            _add_null(loss, rules[SHAPE], x, terms[term_rows[CASE_WEIGHT]], eta, terms, null)
        _whiten(whitening, x, spare)
        totals[UNKNOWN] += _find_cells(factors, joints, start, count, mask, cells)
        for k in range(size):
            _add_predictor(x, by_column[k], lookups, by_cell[k], cells, x[OFFSET], eta[k])
            if len(shift_by_cell):
                _fill(0.0, shift[k])
                _add_predictor(x, by_column[k, :0], lookups, shift_by_cell[k], cells, shift[k], shift[k])
                _add_multiple(1.0, shift[k], eta[k])
        if len(scores):
            _distances(x, by_column[size:], lookups, by_cell[size], cells, scratch)
        if loss != 0:
            _family_terms(loss, rules, term_rows, x, eta, terms)
        for r in range(0 if loss else weighted):
            _copy(known_terms[r, start:], terms[r])
        excluded = _exclude(
            rules, mask, terms[0], terms[1 + size], x[ONES if loss else WEIGHT], scratch, totals
        )
        if has_weights or excluded or present < TILE:
            _product(kept, x[WEIGHT if loss else ONES], spare)
            for r in range(weighted):
                if not idle <= r < own_terms:
                    _scale(spare, terms[r])
        if len(scores):
            _score(sizes, rules[LARGEST_SCORE], mask, terms, eta, scratch, start, scores)
        if len(shift_by_cell):
            _extrapolate(term_rows, shift, terms, spare)
        _count(term_rows, cuts, x[RESPONSE], terms, totals)
        for r in (0, term_rows[PEARSON], term_rows[MOVE], term_rows[CASE_WEIGHT], term_rows[USED]):
            if r >= 0:
                totals[r] += _dot(terms[r], x[ONES])
        for k in range(len(vectors)):
            for a in range(dense):
                dense_gradients[k, a] += _dot(terms[vectors[k]], x[a])
        ordinary = len(limits) > 0
        for a in range(width if ordinary else 0):
            ordinary &= narrowed(x[a], limits[a], narrow[a])
        for k in range(len(grams)):
            coming, ahead, term = columns[: 0 if k else len(columns)], start + TILE, terms[grams[k]]
            if ordinary and narrowed(term, limits[width], narrow[width]):
                dense_gram(narrow[:width], narrow[width], narrow[width + 1 :], coming, ahead, dense_grams[k])
            else:
                grouped = dense - 1 if dense % GROUP == 1 else width  # one column does not repay a group
                dense_gram(x[:grouped], term, block, coming, ahead, dense_grams[k])
                if grouped < dense:
                    _product(term, x[grouped], spare)
                    for a in range(dense):
                        dense_grams[k, a, grouped] += _dot(spare, x[a])
        _add_by_cell(joints, planes, x, terms, cells, block, cell_sums)
        _add_crosses(crosses, members, grams, x, terms, cells, spare, halves)


@kernel(given(int64, 2), given(int64, 2), given(uint32, 2), given(float64), filled(float64))
def unfold(joints: ndarray, moves: ndarray, members: ndarray, cell_sums: ndarray, out: ndarray) -> None:
    """For each move (joint, plane, two rows of members, base) and each cell that has rows, as its first plane
    counts them, add the plane's sum to `out` at the base plus the cell's two members."""
    if joints.shape[1] != 4 or moves.shape[1] != 5:
        raise ValueError("unfold: the shapes do not agree")
    _within(joints, _CELLS, 1, members.shape[1] + 1)
    _within(joints, _SPAN, 1, len(cell_sums) + 1)
    _within(joints, _BASE, 0, len(cell_sums))
    _within(moves, 2, 0, len(members))
    _within(moves, 3, 0, len(members))
    _within(moves, 4, 0, len(out))
    first = 0
    for g in range(len(joints)):
        size, span, base, stop = joints[g, _CELLS], joints[g, _SPAN], joints[g, _BASE], first
        while stop < len(moves) and moves[stop, 0] == g:
            stop += 1
        own, first = moves[first:stop], stop
        _within(own, 1, 0, span if base + size * span <= len(cell_sums) else 0)
        for cell in range(size if len(own) else 0):
            sums = cell_sums[base + cell * span :]
            for m in range(len(own) if sums[0] != 0.0 else 0):
                place = own[m, 4] + members[own[m, 2], cell] + members[own[m, 3], cell]
                if place >= len(out):
                    raise ValueError("unfold: a place is out of range")
                out[place] += sums[own[m, 1]]

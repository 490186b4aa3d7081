"""Kernels handed wrong shapes, indices out of range, and values that are not numbers."""

import contextlib
from unittest import mock

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from streamsub.design.matrix import Forms, GramShape, Matrix
from streamsub.design.values import address
from streamsub.kernels import (
    columns,
    descent,
    draws,
    groups,
    keyed,
    losses,
    packing,
    pages,
    products,
    ranks,
    scores,
    sweep,
)
from streamsub.kernels.products import GROUP, TILE
from streamsub.objective import sweep_plan
from streamsub.objective.contributions import Anchor, WantedSums
from streamsub.objective.moments import MomentSums
from streamsub.objective.sweep import Scoring
from tests.kernels.test_sweep import prepared

ROWS = TILE + 5
COLUMN = np.linspace(1, 2, ROWS)
LOSSES = ("gaussian", "squared_hinge", "logistic", "poisson", "gamma", "tweedie", "negative_binomial")
ODD_VALUES = (np.nan, np.inf, -np.inf, -1.0, 0.0, 5e-324, 1e308)
# The margin of known bytes on either side of an array, in which a stray write shows.
FENCE, PAINT = 4096, 0xA5


def handed(module, name, caller):
    """Copies of the arguments with which a caller first calls a kernel."""
    calls, kernel = [], getattr(module, name)

    def spy(*arguments):
        calls.append([each.copy() if isinstance(each, np.ndarray) else each for each in arguments])
        return kernel(*arguments)

    with mock.patch.object(module, name, spy):
        caller()
    return calls[0]


def matrix():
    """Columns 0 and 1 are dense, 2 is a code with values, 3 a plain code, and 4 the spare."""
    index = np.empty((2, 2, TILE), np.uint32)
    index[:] = [[2], [3]]
    parts = (np.ones((2, GROUP, TILE)), np.array([0, 1, 4], np.uint32), index, np.ones((2, 1, TILE)))
    return Matrix(
        *parts, ROWS, 3, 5, np.array([0.0, 0, 0, 1, 0]), GramShape(np.arange(5, dtype=np.uint32), 3)
    )


def valid(name):
    """A kernel's arguments by name."""
    x, ones, key = matrix(), np.ones, np.uint64(1)
    table, codes = np.array([address(COLUMN)]), np.arange(ROWS, dtype=np.int32) % 3
    cells = [np.array([0, 2, 6]), np.arange(6, dtype=np.uint32), ones((3, 6)), ones((2, 3))]
    picks = [0, ones(4), ones(4, np.int64), ones(4, np.int64)]
    forms = Forms.of(np.eye(3)[None], x.position, x.counted, False)
    values = {
        "cumulate": lambda: [ones((3, 6)), np.array([0, 0, 1, 1, 1, 1], np.uint32), *cells],
        "arrivals": lambda: [*cells, ones((2, 3)), key, ones(4), ones(4, np.int64), ones(4, np.int64)],
        "alias_counts": lambda: [
            ones((2, 4)),
            np.array([9, 9]),
            key,
            ones(4),
            ones((3, 4), np.int64),
            ones((2, 4), np.int64),
        ],
        **dict.fromkeys(LOSSES, lambda: [ones((1, 9)), ones(9), 1.5, ones((5, 9))]),
        "softmax": lambda: [ones((2, 9)), ones(9), 0.0, ones((8, 9))],
        "horizons": lambda: [ones((2, 3)), ones(3), ones(3), 1.0, ones((2, 3))],
        "block_totals": lambda: [ones(65), ones(65, bool), 65, ones(2)],
        "block_arrivals": lambda: [ones(65), ones(65, bool), 65, np.array([64.0, 65]), 1.0, key, 0, *picks],
        "above": lambda: [ones(65), 0.5, 0, *picks],
        "tally_codes": lambda: [codes, ones(ROWS, bool), ones((packing.TALLIES, 3), np.int64)],
        "take_words": lambda: [
            np.array([[table[0, 0], 0, 64, 0, 0, 0, 0, 0]]),
            ROWS,
            np.arange(3),
            ones((1, 3), np.int64),
        ],
        "bin_scores": lambda: [*ones((5, 9)), 0.0, 1.0, ones((ranks.BINS, ranks.FIELDS)), ones(9, np.uint16)],
        "add_by_group": lambda: [codes, *ones((4, ROWS)), ones((3, groups.GROUP_SUMS))],
        "number_keys": lambda: [ones(9, np.uint64), 0, 5, np.zeros((8, 2), np.uint64), ones(9, np.int32)],
        "add_products": lambda: [codes, ones((5, ROWS)), 1, np.array([0, 2]), 1, ones((3, 3))],
        "deal": lambda: [
            ones(9, np.uint64),
            ones((2, 9), np.uint64),
            0,
            ones(1025, np.int64),
            ones((9, 3), np.uint64),
        ],
        "transpose": lambda: [ones((9, 2), np.uint64), 0, ones((2, 9), np.uint64)],
        "cycle": lambda: [np.eye(3), ones(3), 2, ones(3), ones(3)],
        "text_keys": lambda: [ones(9, np.uint8), np.array([0, 4, 9]), ones(2, np.uint64)],
        "piecewise": lambda: [ones(9), ones(2), ones((3, 2)), ones((3, 2, 4)), ones((2, 9))],
        "logarithm": lambda: list(ones((3, 9))),
        "residual_norms": lambda: [ones((2, 9)), ones((3, 9)), 0.1, ones(9)],
        "strata": lambda: [ones(9), np.arange(40.0), ones(9, np.uint32)],
        "sums_of_squares": lambda: [table, ROWS, ones(1)],
        "translate": lambda: [codes, ones(3, np.uint32), np.uint32(4), 1, x.index],
        "count_codes": lambda: [
            codes,
            np.arange(3, dtype=np.uint32),
            ones(ROWS, np.uint8),
            ones((3, 2), np.int64),
        ],
        "mark_used": lambda: [codes, ones(ROWS, bool), np.zeros(3, bool)],
        "pack": lambda: [table, ones(1), ROWS, ones((2, 1, TILE))],
        "per_row": lambda: handed(products, name, lambda: x.per_row(ones((1, 3)), ones((1, 5)), forms)),
        "over_rows": lambda: handed(
            products,
            name,
            lambda: x.add_sums(ones((1, ROWS)), ones((1, ROWS)), ones((1, 5, 5)), ones(GROUP + 1)),
        ),
        "group_totals": lambda: handed(products, name, lambda: x.group_totals(COLUMN, codes, 3)),
    }[name]()
    return dict(zip(KERNELS[name].py_func.__code__.co_varnames, values, strict=False))


KERNELS = {
    name: value
    for module in (columns, descent, draws, groups, keyed, losses, packing, products, ranks, scores)
    for name, value in vars(module).items()
    if hasattr(value, "py_func") and "nogil" in value.targetoptions
}
# Dimensions that may have any length, or that this call does not use, as (kernel, argument, axis).
FREE = {
    ("strata", "cuts", 0),
    ("transpose", "rows", 0),
    ("add_products", "position", 0),  # the column then counts among the coded ones
    ("above", "priority", 0),
    ("piecewise", "coefficients", 2),
    ("tally_codes", "counts", 1),
    ("group_totals", "out", 0),
    ("logarithm", "spare", 0),
    *((name, "shifts", 0) for name in ("per_row", "over_rows")),
    *((name, "value", 1) for name in ("per_row", "over_rows", "group_totals")),
    *(("per_row", "single", axis) for axis in (1, 2)),
    ("group_totals", "index", 1),
    ("translate", "codes", 0),
    ("count_codes", "counts", 1),  # the last column takes any outcome beyond it
    ("count_codes", "cells", 0),  # the last takes any code beyond it
    ("mark_used", "used", 0),  # it has marked them all before it meets the code beyond
    ("pack", "columns", 0),
}


def call(kernel, arguments):
    """Call it with every array between fences, and see that they stand."""
    blocks, placed = [], []
    for value in arguments.values():
        if isinstance(value, np.ndarray):
            blocks.append(np.full(value.nbytes + 2 * FENCE, PAINT, np.uint8))
            inside = blocks[-1][FENCE:-FENCE].view(value.dtype).reshape(value.shape)
            inside[...], value = value, inside
        placed.append(value)
    try:
        return kernel(*placed)
    finally:
        assert all((block[:FENCE] == PAINT).all() and (block[-FENCE:] == PAINT).all() for block in blocks)


def arrays(arguments):
    return [(key, value) for key, value in arguments.items() if isinstance(value, np.ndarray)]


@pytest.mark.parametrize("name", KERNELS)
def test_an_array_that_is_short_in_any_dimension_is_refused(name):
    arguments, accepted = valid(name), set()
    call(KERNELS[name], arguments)
    for key, value in arrays(arguments):
        for axis in np.flatnonzero(value.shape).tolist():
            with contextlib.suppress(ValueError):
                call(KERNELS[name], arguments | {key: np.delete(value, -1, axis)})
                accepted.add((name, key, axis))
    assert accepted - FREE == set()


@pytest.mark.filterwarnings("ignore:overflow encountered in cast")
@pytest.mark.parametrize("name", KERNELS)
def test_longer_or_empty_arrays_and_odd_values_are_safe_or_refused(name):
    arguments = valid(name)
    for key, value in arrays(arguments):
        changed = [np.full_like(value, odd) for odd in ODD_VALUES] if value.dtype.kind == "f" else []
        for axis in range(value.ndim):
            changed += [np.repeat(value, 2, axis), np.repeat(value, 0, axis)]
        for other in changed:
            with contextlib.suppress(ValueError):
                call(KERNELS[name], arguments | {key: other})


@pytest.mark.parametrize(
    ("name", "key", "least_wrong"),
    [
        ("cumulate", "stratum", 2),
        ("arrivals", "starts", 7),
        ("translate", "codes", 3),
        ("mark_used", "codes", 3),
        ("add_by_group", "group", 3),
        ("take_words", "rows", ROWS),
        ("count_codes", "cells", 3),
        ("per_row", "stops", GROUP + 1),
        ("group_totals", "group", 3),
        *(
            (name, key, 5)
            for name in ("per_row", "over_rows", "group_totals")
            for key in ("position", "index")
        ),
    ],
)
def test_an_index_out_of_range_is_refused(name, key, least_wrong):
    for wrong in (least_wrong, 2**31 - 1, -1):
        arguments = valid(name)
        arguments[key].flat[1 if name == "mark_used" else -1] = np.int64(wrong).astype(arguments[key].dtype)
        with pytest.raises(ValueError, match="out of range"):
            call(KERNELS[name], arguments)


@pytest.mark.parametrize("name", ["sums_of_squares", "pack"])
def test_a_table_of_columns_is_checked(name):
    for change in ({"columns": np.array([[0, 8]])}, {"columns": np.array([[8, 2]])}, {"rows": -1}):
        with pytest.raises(ValueError, match="column"):
            call(KERNELS[name], valid(name) | change)


def test_a_column_of_ones_has_no_address():
    packing.sums_of_squares(np.zeros((1, 2), np.int64), 7, out := np.empty(1))
    assert out[0] == 7


def test_outputs_need_not_come_as_zeros():
    arguments = valid("cumulate")
    for _ in range(2):
        draws.cumulate(*arguments.values())
        assert arguments["starts"].tolist() == [0, 2, 6]
        assert arguments["mass"].tolist() == [[2] * 3, [4] * 3]
    scores.strata(np.array([0.5, np.nan, 3]), np.arange(2.0), out := np.full(3, 9, np.uint32))
    assert out.tolist() == [1, 0, 2]


def test_arrivals_end():
    def found(mass, horizon):
        return call(
            draws.arrivals,
            valid("arrivals") | {"mass": np.full((2, 3), mass), "horizon": np.full((2, 3), horizon)},
        )

    assert [
        found(np.nan, 1.0),
        found(1.0, np.nan),
        found(np.inf, np.nan),
        found(0.0, np.inf),
        found(5e-324, np.inf),
    ] == [0] * 5
    for mass, horizon in ((np.inf, 1e-300), (1.0, np.inf), (1e200, 1.0), (np.inf, np.inf)):
        with pytest.raises(ValueError, match="never end"):
            found(mass, horizon)


def test_a_matrix_refuses_vectors_of_another_length():
    x = matrix()
    for product in (
        lambda: x.times(np.ones((1, 2))),
        lambda: x.squares(np.ones(3)),
        lambda: x.grams(np.ones((1, ROWS + 1))),
        lambda: x.group_totals(COLUMN[1:], np.zeros(ROWS - 1), 1),
    ):
        with pytest.raises(ValueError, match="length"):
            product()


@pytest.fixture
def decoding(tmp_path):
    """The decoder's arguments part-way through a plain page and a page of dictionary indices."""
    table = pa.table({"plain": np.arange(900.0), "coded": np.arange(900, dtype=np.int32) % 7})
    pq.write_table(table, path := tmp_path / "rows.parquet", use_dictionary=["coded"])
    room, out = 8192, np.zeros(2048, np.uint8)
    states, dictionaries = np.zeros((2, pages.FIELDS), np.int64), np.zeros((2, room), np.uint8)
    groups = np.zeros((2, 1, 3), np.int64)
    for column, size in enumerate((8, 4)):
        chunk = pq.read_metadata(path).row_group(0).column(column)
        first = chunk.dictionary_page_offset or chunk.data_page_offset
        groups[column] = first, first + chunk.total_compressed_size, 900
        states[column, : pages.DONE] = pages.SNAPPY, size, 1, pages.INTEGERS, 0, 900, 0
    buffers = [
        np.zeros(pages.HEADER_FIELDS, np.int64),
        np.zeros(room, np.uint8),
        np.zeros(pages.BLOCK + pages.SLACK, np.uint32),
        np.zeros((2, room), np.uint8),
        *(dictionaries, dictionaries.view(np.uint32), dictionaries.view(np.uint64)),
        np.zeros((2, 100), np.uint8),
        *(out, out.view(np.uint32), out.view(np.uint64)),
    ]
    with open(path, "rb") as file:
        assert pages.decode(file.fileno(), 0, 100, groups, states, *buffers) == pages.FINISHED
        states[:, pages.DONE] = 0
        yield dict(
            zip(
                pages.decode.py_func.__code__.co_varnames,
                [file.fileno(), 0, 100, groups, states, *buffers],
                strict=False,
            )
        )


def test_the_decoder_refuses_buffers_that_do_not_fit(decoding):
    assert call(pages.decode, decoding) == pages.FINISHED
    changes = [{"rows": rows} for rows in (-1, 800, 2**61)]
    for key, value in arrays(decoding):
        axes = (0, 2) if key == "groups" else range(value.ndim)  # there may be any number of row groups
        changes += [{key: value.take(range(value.shape[axis] // 2), axis)} for axis in axes]
    for change in changes:
        with pytest.raises(ValueError, match="decode"):
            call(pages.decode, decoding | change)


def test_the_decoder_is_safe_in_any_state(decoding):
    random, ends = np.random.default_rng(0), set()
    for _ in range(3000):
        states = decoding["states"].copy()
        for place in random.integers(0, states.size, random.integers(1, 4)):
            states.flat[place] = random.choice([-(2**63), -(2**40), -1, 0, 1, 33, 8191, 2**40, 2**63 - 1])
        with contextlib.suppress(ValueError):
            ends.add(call(pages.decode, decoding | {"states": states}))
    assert {pages.FINISHED} <= ends <= {pages.FINISHED, 0, 1}


def test_the_sweep_is_safe_whatever_its_tables_and_shapes():
    """Addresses, and how much lies at them, are the caller's word. So they are left alone."""
    model, frame, _ = prepared("y ~ a * g + b + h + C(m)", "poisson")
    with mock.patch.object(sweep_plan, "_MOST_CELLS", 5):
        run = MomentSums(model, Anchor(np.zeros(model.parameters)), WantedSums()).sweep(frame)
        scoring = Scoring(np.ones((2, model.layout.padded)), [1.0, 1.0], 9.0)
        found = {
            kernel: handed(sweep, kernel.__name__, lambda: run(scoring, scoring.precision[:1]))
            for kernel in (sweep.sweep, sweep.unfold)
        }
    random, refused = np.random.default_rng(0), 0
    for kernel, values in found.items():
        arguments = dict(zip(kernel.py_func.__code__.co_varnames, values, strict=False))
        for key, value in arrays(arguments):
            changed = [np.repeat(value, times, axis) for axis in range(value.ndim) for times in (0, 2)]
            changed += [np.delete(value, -1, axis) for axis in np.flatnonzero(value.shape)]
            if key in ("columns", "factors"):
                changed = changed[:1]
            elif value.dtype.kind in "iu" and value.size:
                for wrong in random.choice([-(2**40), -5, -1, 0, 9, 300, 2**31, 2**62], 25):
                    changed.append(value.copy())
                    changed[-1].flat[random.integers(value.size)] = wrong.astype(value.dtype)
            for other in changed:
                try:
                    call(kernel, arguments | {key: other})
                except ValueError:
                    refused += 1
    assert refused > 200

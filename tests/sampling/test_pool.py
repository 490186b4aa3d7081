"""What a pass keeps of its picks, beside a plain sort of them all."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest

from streamsub.design.taken import concatenate, take
from streamsub.objective.variance import CERTAINTY
from streamsub.sampling.draw import count_certainty_units_once
from streamsub.sampling.pool import Picks, Pool
from streamsub.sampling.rows import Sample


@pytest.mark.parametrize("kind", [pa.float64(), pa.float32()])
@pytest.mark.parametrize(("parts", "rows", "cells"), [(12, 4000, 3), (700, 30, 3), (12, 4000, 9)])
def test_a_pool_keeps_the_earliest_picks_with_their_rows(parts, rows, cells, kind):
    random, count = np.random.default_rng(0), parts * rows
    cell, time = random.integers(cells, size=count), random.integers(500, size=count).astype(float)
    text = np.char.add("level ", random.integers(40, size=count).astype(str))
    whole = pa.table({"number": pa.array(np.arange(count), kind), "text": text})
    pool = Pool(np.r_[100, np.full(cells - 1, np.inf)], np.r_[np.inf, np.full(cells - 1, 150)], True)
    for part in range(parts):
        own = np.arange(part * rows, (part + 1) * rows)
        arrays = [pa.array(own, kind), pa.array(text[own]).dictionary_encode()]
        table = take(whole.column_names, arrays, np.arange(rows))
        table = concatenate([table]) if part == 7 else table  # as from a state
        pool.merge(Picks(cell[own], time[own], 0 * own, own, own[:, None] / 2, table), part)

    ranked = [np.flatnonzero(cell == each) for each in range(cells)]
    ranked = [each[np.argsort(time[each], kind="stable")] for each in ranked]
    expected = np.sort(np.concatenate([ranked[0][time[ranked[0]] <= 100], *(x[:150] for x in ranked[1:])]))
    found = pool.picks()
    np.testing.assert_array_equal([found.row, found.chunk], [expected, expected // rows])
    np.testing.assert_array_equal(found.scores[:, 0], expected / 2)
    assert concatenate([found.table]) == whole.take(expected)


def test_a_draw_weighs_nothing_only_where_it_is_a_certainty_unit():
    random, count = np.random.default_rng(1), 50_000
    chunk, row = random.integers(30, size=count), random.integers(400, size=count) << 18
    stratum = np.where(np.arange(count) < 3000, CERTAINTY, 0)
    sample = Sample(pa.table({}), chunk, row, np.ones(count), np.ones(count), stratum)
    units = set(zip(chunk[:3000], row[:3000], strict=True))
    expected = [1] * 3000 + [each not in units for each in zip(chunk[3000:], row[3000:], strict=True)]
    np.testing.assert_array_equal(count_certainty_units_once(sample).weight, expected)
    assert count_certainty_units_once(replace(sample, stratum=0 * stratum)).weight.all()

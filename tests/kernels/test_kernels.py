"""Each kernel beside a slow, obvious NumPy twin. The test script runs this file with the JIT off too."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

from streamsub.design.matrix import Forms, GramShape, Matrix
from streamsub.design.values import address
from streamsub.families import make_family
from streamsub.families.base import Compiled, pairs
from streamsub.kernels import draws, losses, packing, products, scores
from streamsub.kernels.products import GROUP, TILE

pytestmark = pytest.mark.filterwarnings("ignore:overflow encountered")


def square(padded, width):
    return GramShape(np.arange(padded, dtype=np.uint32), width)


def tiled(columns, fill=0):
    rows = columns.shape[1]
    padded = np.pad(columns, ((0, 0), (0, -rows % TILE)), constant_values=fill)
    return np.ascontiguousarray(
        padded.reshape(len(columns), padded.shape[1] // TILE, TILE).transpose(1, 0, 2)
    )


@pytest.fixture(
    params=[
        (1, 1, ()),
        (TILE + 5, 7, ()),
        (TILE + 5, 4, (3, 5, 2)),
        (TILE, 0, (4,)),
        (40, 8, (2, 3)),
        (40, 7, (2, 3)),
    ],
    ids=str,
)
def matrix(request):
    """A matrix in the kernels' form, and the same as a plain array with its hidden columns."""
    rows, numeric, levels = request.param
    random = np.random.default_rng(0)
    width = numeric + sum(levels) - len(levels)
    padded = width + len(levels) + 1
    shuffled = list(random.permutation(width))
    position = np.array(
        [shuffled.pop() for _ in range(numeric)] + [padded - 1] * (-numeric % GROUP), np.uint32
    )
    dense, plain = np.zeros((len(position), rows)), np.zeros((rows, padded))
    plain[:, position[:numeric]] = random.normal(size=(rows, numeric))
    dense[:numeric] = plain[:, position[:numeric]].T
    index, value = np.zeros((len(levels), rows), np.uint32), random.normal(size=(min(1, len(levels)), rows))
    counted = np.zeros(padded)
    for slot, count in enumerate(levels):
        index[slot] = random.choice([width + slot] + [shuffled.pop() for _ in range(count - 1)], rows)
        counted[index[slot]] = slot >= len(value)
        plain[np.arange(rows), index[slot]] = value[slot] if slot < len(value) else 1
    return Matrix(
        tiled(dense),
        position,
        tiled(index, padded - 1),
        tiled(value),
        rows,
        width,
        padded,
        counted,
        square(padded, width),
    ), plain


@pytest.mark.parametrize("rough", [False, True])
def test_per_row_products(matrix, rough):
    matrix, padded = matrix
    x, random = padded[:, : matrix.width], np.random.default_rng(1)
    vectors, weights = random.normal(size=(2, matrix.width)), random.normal(size=(1, matrix.padded))
    forms = random.normal(size=(2, matrix.width, matrix.width))
    forms[1] = np.diag(forms[1].diagonal())
    for chosen in (forms, forms[1:]):
        packed = Forms.of(chosen, matrix.position, matrix.counted, rough)
        linear, squares, quadratic = matrix.per_row(vectors, weights, packed)
        np.testing.assert_allclose(linear, vectors @ x.T, atol=1e-12)
        np.testing.assert_allclose(squares, weights @ padded.T**2, atol=1e-12)
        twin = np.einsum("ni,kij,nj->kn", x, chosen, x)
        np.testing.assert_allclose(quadratic, twin, atol=1e-4 if rough else 1e-11)


def test_sums_over_rows(matrix):
    matrix, padded = matrix
    x, random = padded[:, : matrix.width], np.random.default_rng(2)
    slopes, weights = random.normal(size=(2, 2, matrix.rows))
    gradients, grams = matrix.sums(slopes, weights)
    np.testing.assert_allclose(gradients, slopes @ x, atol=1e-11)
    np.testing.assert_allclose(grams, np.einsum("kn,ni,nj->kij", weights, x, x), atol=1e-11)
    group = random.integers(0, 3, matrix.rows)
    twin = [(slopes[0] * (group == each)) @ x for each in range(3)]
    np.testing.assert_allclose(matrix.group_totals(slopes[0], group, 3), twin, atol=1e-11)
    np.testing.assert_allclose(matrix.sparse_totals(slopes[0], group, 3).toarray(), twin, atol=1e-11)
    for wide in range(matrix.index.shape[1]):
        others = ~np.isin(np.arange(matrix.padded), matrix.by_row(matrix.index, wide))
        shape = GramShape(np.where(others, others.cumsum(), 0).astype(np.uint32), matrix.width, wide)
        compact = replace(matrix, shape=shape).grams(weights)
        np.testing.assert_allclose(list(map(np.asarray, compact)), grams, atol=1e-11)


def test_columns_read_in_place_and_single_precision_within_limits():
    random, rows = np.random.default_rng(3), 2 * TILE + 3
    x, weights = random.normal(size=(2, rows)), random.random((1, rows))
    x[0, TILE + 1], weights[0, -1] = 1e7, 1e7
    columns, tiles = np.array([address(x[0]), address(x[1])]), np.zeros((3, 0, TILE))
    parts = (np.empty((1, GROUP, TILE)), np.array([0, 1, 2], np.uint32), tiles.astype(np.uint32), tiles)
    matrix = Matrix(*parts, rows, 2, 3, np.zeros(3), square(3, 2), columns, np.array([0.0, 0.5]))
    twin = x - [[0], [0.5]]
    np.testing.assert_allclose(matrix.times(np.eye(2)), twin)
    for tile, ordinary in enumerate([True, False, False]):
        own, halves = weights * (np.arange(rows) // TILE == tile), np.zeros((1, 3, 3))
        matrix.add_sums(own[:0], own, halves, np.full(GROUP + 1, 50.0))
        exact = twin * own @ twin.T
        gap = np.abs(
            (matrix.shape.completed(halves)[0] - exact)
            / np.sqrt(np.outer(exact.diagonal(), exact.diagonal()))
        ).max()
        assert 1e-10 < gap < 1e-6 if ordinary else gap < 1e-14


def test_packing():
    random, rows = np.random.default_rng(3), 9 * TILE + 3
    doubles, singles = random.normal(size=rows), random.normal(size=rows).astype(np.float32)
    table, tiles = np.array([address(doubles), address(singles), (0, 0)]), np.full((10, 4, TILE), np.nan)
    products.pack(table, np.array([1e9, 0.1, 0]), rows, tiles)
    twin = np.array([doubles - 1e9, singles.astype(float) - 0.1, np.ones(rows), np.zeros(rows)])
    np.testing.assert_array_equal(tiles, tiled(twin))

    squares = np.empty(2)
    packing.sums_of_squares(table[:2], rows, squares)
    np.testing.assert_allclose(squares, [doubles @ doubles, singles @ singles], rtol=1e-4)
    doubles[-1], singles[7] = np.nan, -np.inf
    packing.sums_of_squares(table[:2], rows, squares)
    assert not np.isfinite(squares).any()


def test_codes():
    codes = np.random.default_rng(4).choice(np.array([0, 2, 3], np.int32), TILE + 9)
    table, index = np.array([7, 8, 9, 5], np.uint32), np.zeros((2, 1, TILE), np.uint32)
    packing.translate(codes, table, 11, 0, index)
    np.testing.assert_array_equal(index, tiled(table[codes][None], 11))
    used = np.zeros(5, bool)
    packing.mark_used(codes, np.zeros(0, bool), used)
    assert used.tolist() == [True, False, True, True, False]
    for outcome in (np.zeros(0, np.uint8), (np.arange(len(codes)) % 3).astype(np.uint8)):
        counts, twin = np.zeros((2, 10, 3), np.int64)
        packing.count_codes(codes, table, outcome, counts)
        np.add.at(twin, (table[codes], outcome if len(outcome) else 0), 1)
        np.testing.assert_array_equal(counts, twin)


def compiled(kernel, eta, y):
    kernel(eta[None], y, 0.0, out := np.empty((5, len(y))))
    return out[:3]


def test_logistic_loss_keeps_its_precision_in_the_tails():
    eta = np.concatenate([np.linspace(-40, 40, 801), [-700, 700]])
    for y, sign in ((0.0, 1), (1.0, -1)):
        twin = [
            np.logaddexp(0, sign * eta),
            sign * special.expit(sign * eta),
            special.expit(eta) * special.expit(-eta),
        ]
        np.testing.assert_allclose(compiled(losses.logistic, eta, np.full(len(eta), y)), twin, rtol=1e-14)
    assert compiled(losses.logistic, np.array([-1e9]), np.ones(1))[:2, 0].tolist() == [1e9, -1]


def test_poisson_loss():
    random = np.random.default_rng(5)
    eta, y = random.uniform(-30, 30, 500), random.choice([0, 1, 0.5, 7], 500)
    twin = [special.kl_div(y, np.exp(eta)), np.exp(eta) - y, np.exp(eta)]
    np.testing.assert_allclose(compiled(losses.poisson, eta, y), twin, rtol=1e-13, atol=1e-14)
    assert compiled(losses.poisson, np.array([1e4]), np.ones(1))[0, 0] == np.inf


@pytest.mark.parametrize("classes", [2, 4])
def test_softmax_loss(classes):
    random, rows = np.random.default_rng(6), 600
    eta = random.normal(size=(classes - 1, rows)) * random.choice([1, 10, 1000], rows)
    y = random.integers(0, classes, rows)
    out = Compiled(losses.softmax)(eta, y.astype(float))
    logs = special.log_softmax(np.vstack([np.zeros(rows), eta]), axis=0)
    shares = np.exp(logs[1:])
    curvature = [shares[k] * ((k == m) - shares[m]) for k, m in pairs(classes - 1)]
    for found, twin in zip(
        out, (-logs[y, np.arange(rows)], shares - np.eye(classes)[1:, y], curvature), strict=True
    ):
        np.testing.assert_allclose(found, twin, rtol=1e-12, atol=1e-12)


def test_logarithm():
    values, out = np.append(np.geomspace(1e-250, 1e250, 999), np.linspace(0.5, 2, 301)), np.empty(1300)
    assert losses.logarithm(values, spare := np.empty(50), out)
    np.testing.assert_allclose(out, np.log(values), rtol=1e-15, atol=3e-16)
    assert not any(losses.logarithm(np.array([odd]), spare, out[:1]) for odd in (0.0, -1.0, np.nan, np.inf))


def test_residual_norms():
    random = np.random.default_rng(7)
    slope, x, change = (
        random.normal(size=(2, 1100)),
        random.normal(size=(1100, 3)),
        random.normal(size=(6, 6)),
    )
    blocks = (change.T @ change).reshape(2, 3, 2, 3)
    forms = np.array([np.einsum("ni,ij,nj->n", x, blocks[k, :, m], x) for k, m in pairs(2)])
    out = np.empty(1100)
    scores.residual_norms(slope, forms, 1e-6, out)
    np.testing.assert_allclose(
        out, [np.linalg.norm(change @ np.kron(s, row)) for s, row in zip(slope.T, x, strict=True)]
    )
    scores.residual_norms(slope, (x**2).sum(axis=1)[None], 0.5, out)
    np.testing.assert_allclose(
        out, np.maximum(np.linalg.norm(slope, axis=0), 0.5) * np.linalg.norm(x, axis=1)
    )


@pytest.mark.parametrize("count", [0, 9, 33, 100])
def test_strata(count):
    random = np.random.default_rng(8)
    cuts, values = (
        np.sort(random.choice(200, count, replace=False)) / 1.0,
        random.integers(-5, 205, 1100) / 1.0,
    )
    out = np.zeros(1100, np.uint32)
    scores.strata(values, cuts, out)
    np.testing.assert_array_equal(out, np.searchsorted(cuts, values))


def cumulated(score, stratum, strata):
    parts = (
        np.zeros(strata + 1, np.int64),
        np.empty(len(stratum), np.uint32),
        np.empty_like(score),
        np.empty((strata, len(score))),
    )
    draws.cumulate(score, stratum, *parts)
    return parts


def test_cell_masses():
    random = np.random.default_rng(9)
    score, stratum = random.random((2, 300)), random.choice(np.array([0, 1, 3], np.uint32), 300)
    starts, order, running, mass = cumulated(score, stratum, 4)
    np.testing.assert_array_equal(order, np.argsort(stratum, kind="stable"))
    for number in range(4):
        own = score[:, stratum == number]
        np.testing.assert_allclose(running[:, starts[number] : starts[number + 1]], own.cumsum(axis=1))
        np.testing.assert_allclose(mass[number], own.sum(axis=1))


def test_arrivals_are_a_poisson_process_with_each_rows_score_as_its_rate():
    score, stratum = np.array([[0.0, 1, 2, 0, 3, 4, 0]]), np.array([0, 0, 1, 1, 0, 1, 1], np.uint32)
    parts = cumulated(score, stratum, 2)

    def until(horizon):
        out = np.empty(9000), np.empty(9000, np.int64), np.empty(9000, np.int64)
        found = draws.arrivals(*parts, np.full((2, 1), horizon), np.uint64(5), *out)
        return [each[:found] for each in out]

    times, cells, rows = until(500.0)
    np.testing.assert_array_equal(cells, stratum[rows])
    counts, expected = np.bincount(rows, minlength=7), 500 * score[0]
    assert not counts[expected == 0].any()
    assert stats.chi2.sf(((counts - expected)[expected > 0] ** 2 / expected[expected > 0]).sum(), 4) > 0.01
    assert stats.kstest(np.diff(times[cells == 1]) * 6, "expon").pvalue > 0.01
    np.testing.assert_array_equal(until(100.0)[2], rows[times < 100])


@pytest.mark.parametrize("form", ["scores", "used", "all"])
def test_rows_arrive_from_blocks_at_the_rate_of_their_scores(form):
    rows = 2 * draws.BLOCK + 6
    score = np.resize({"scores": [0.0, 1, 3], "used": [1.0, 0, 1], "all": [1.0]}[form], rows)
    given = score[: rows * (form == "scores")], score[: rows * (form == "used")] > 0, rows, np.empty(3)
    assert draws.block_totals(*given) == score.sum()
    np.testing.assert_array_equal(given[-1], np.cumsum(score)[[draws.BLOCK - 1, 2 * draws.BLOCK - 1, -1]])
    times, cells, picked = np.empty(9000), *np.empty((2, 9000), np.int64)
    found = draws.block_arrivals(*given, 30.0, np.uint64(3), 7, 2, times, cells, picked)
    counts, expected = np.bincount(picked[2:found], minlength=rows), 30 * score[score > 0]
    assert not counts[score == 0].any()
    assert stats.chi2.sf(((counts[score > 0] - expected) ** 2 / expected).sum(), len(expected)) > 0.01
    assert (cells[2:found] == 7).all()
    assert stats.kstest(times[2:found] / 30, "uniform").pvalue > 0.01


def test_rows_above_a_threshold_are_counted_even_where_there_is_no_room():
    priority = np.random.default_rng(0).random(200)
    times, cells, picked = np.empty(9), *np.empty((2, 9), np.int64)
    wanted = np.flatnonzero(priority > 0.9)
    assert draws.above(priority, 0.9, 3, 1, times, cells, picked) == 1 + len(wanted) > 9
    np.testing.assert_array_equal([picked[1:], -times[1:]], [wanted[:8], priority[wanted[:8]]])


def test_horizons_and_tallies_equal_their_formulas():
    mass, least, wanted = np.array([[1.0, 4, 2], [3, 0, 2]]), np.array([8.0, 1, 1]), np.array([10.0, 20, 0])
    with np.errstate(divide="ignore"):
        draws.horizons(mass, least, wanted, 5.0, found := np.empty((2, 3)))
        np.testing.assert_allclose(found, (wanted > 0) * (wanted / np.maximum(mass.sum(0), least) + 5 / mass))
    codes, used = np.arange(50, dtype=np.int32) % 7, np.arange(50) % 3 > 0
    packing.tally_codes(codes, used, counts := np.zeros((packing.TALLIES, 7), np.int64))
    np.testing.assert_array_equal(counts.sum(axis=0), np.bincount(codes[used]))


@pytest.mark.parametrize(
    "name", ["gaussian", "binomial", "poisson", "gamma", "tweedie", "inverse-gaussian", "negative-binomial"]
)
def test_compiled_losses_are_those_that_follow_from_the_link_and_the_variance(name):
    family, random = make_family(name), np.random.default_rng(0)
    eta, y = (
        random.normal(0, 2, (1, 300)),
        random.choice([0, 0.25, 1], 300) * (1 if name == "binomial" else 9),
    )
    y += 0.1 * (name in ("gamma", "inverse-gaussian"))
    family.compiled.kernel(eta, y, family.compiled.shape, out := np.empty((5, 300)))
    twin = family.uncompiled_losses(eta, y)
    variance = family.log_variance_gradient(eta) + 0 * eta
    np.testing.assert_allclose(
        out, np.vstack([*twin, family.information(eta, twin), variance]), rtol=1e-9, atol=1e-12
    )


def test_alias_table():
    mass, out = (
        np.array([[5.0, 0, 1, 2.5, 0.5], [0, 0, 0, 0, 0], [0, 3, 0, 0, 0]]),
        np.empty((3, 5), np.int64),
    )
    with np.errstate(invalid="ignore"):
        draws.alias_counts(
            mass, np.array([9000, 0, 7]), np.uint64(1), np.empty(5), np.empty((3, 5), np.int64), out
        )
    assert out[1:].tolist() == [[0] * 5, [0, 7, 0, 0, 0]]
    assert out[0, 1] == 0
    assert stats.chisquare(out[0, mass[0] > 0], 1000 * mass[0, mass[0] > 0]).pvalue > 0.01

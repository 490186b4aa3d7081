"""The sweep beside the sums that NumPy gives from a plain matrix. The test script runs it with the JIT off
too."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from formulaic import model_matrix

from streamsub.covariance.robust import Meat
from streamsub.design import matrix
from streamsub.design.formula import parse_formula
from streamsub.design.frame import BatchOrigin
from streamsub.design.model import Model, UnseenLevelError
from streamsub.design.row_filter import RowFilter
from streamsub.design.variables import column_variable
from streamsub.families import make_family
from streamsub.families.base import apply
from streamsub.kernels.products import TILE
from streamsub.objective import sweep_plan
from streamsub.objective.cells import CellCounts
from streamsub.objective.contributions import Anchor, Information, WantedSums, contributions
from streamsub.objective.moments import MomentSums, assemble
from streamsub.objective.sweep import Scoring
from streamsub.sampling.survey import levels_in
from streamsub.sources import open_source

ROWS = 2 * TILE + 37
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def make_table(family):
    random = np.random.default_rng(0)
    counts = random.poisson(1.5, ROWS)
    y = {"binomial": counts.clip(0, 2) / 2, "svm": counts % 2, "softmax": counts % 3, "gamma": counts + 0.5}
    frame = pd.DataFrame(
        {
            "y": y.get(family, counts),
            "a": random.normal(size=ROWS),
            "b": random.normal(size=ROWS).astype(np.float32),
            "n": random.integers(1, 9, ROWS).astype(np.int32),
            "m": random.integers(0, 4, ROWS),
            "w": random.choice([0, 0.5, 2.0], ROWS),
            "g": random.choice(list("pqrs"), ROWS),
            "h": random.choice(list("uvw"), ROWS),
        }
    )
    gaps = {"a": np.arange(ROWS) % 11 == 0, "g": np.arange(ROWS) // TILE == 1, "n": np.arange(ROWS) % 13 == 5}
    return pa.table({name: pa.array(frame[name].to_numpy(), mask=gaps.get(name)) for name in frame})


def prepared(formula, family, weights=None, coded=(), link=None):
    table, kind = make_table(family), make_family(family, link)
    source = open_source(table)
    parsed = parse_formula(formula, kind, source.columns, {}, None)
    weights = weights and column_variable(weights, source.columns)
    rules = RowFilter.over(
        parsed.variables, source.columns, weights=weights, response=parsed.response, family=kind
    )
    batch = next(source.chunks[0].batches(rules.columns, ROWS))
    for name in set(coded) & set(batch.schema.names):
        batch = batch.set_column(batch.schema.names.index(name), name, batch[name].dictionary_encode())
    frame = rules.apply(batch, BatchOrigin())
    return Model.build(parsed, kind, levels_in(frame, rules.factors)).suited_to(frame), frame, table


def check(model, frame, table, wanted, shifted=False):
    """Everything that the sweep gives, against formulaic's matrix of the used rows."""
    random, size = np.random.default_rng(1), model.family.predictors
    used = table.to_pandas()[slice(None) if frame.used is None else frame.used].astype({"b": float})
    right = model.formula.text.partition("~")[2].partition("+ offset")[0]
    x = (
        model_matrix(right, used.astype({name: int for name in "mn" if used[name].notna().all()}))[
            list(model.layout.names)
        ].to_numpy(float)
        @ model.to_user
    )
    anchor = Anchor(random.normal(0, 0.2, model.parameters) / np.tile(np.abs(x).max(axis=0) + 1, size))
    rows, shift = model.encode(frame), random.normal(0, 0.3, (size, model.layout.padded)) * model.counted
    eta = anchor.coefficients.reshape(size, -1) @ x.T + (0 if rows.offset is None else rows.offset)
    slots = range(rows.matrix.index.shape[1])
    move = -sum((shift[:, rows.matrix.by_row(rows.matrix.index, n)] for n in slots), 0 * eta) * shifted
    own = contributions(model, rows, anchor, wanted, eta - move)
    twin, precision = own.extrapolated(move), random.random((2, model.layout.padded))
    precision[1, model.layout.padded - 1 - np.arange(len(model.layout.coded) + 1)] = 0.0
    for block in model.layout.coded:
        precision[1, block.table] = 0.0
    factors = np.zeros(size * (1 + len(wanted.grams)) + (own.pearson is not None) + 1)
    factors[[0, -1]] = 2.0, 0.5

    sums = MomentSums(model, anchor, wanted)
    swept = sums.sweep(frame)(Scoring(precision, factors, 30.0), shift if shifted else None)
    sums.add_swept(frame, swept)
    found, close = sums.summary(), lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-9, atol=1e-9)
    close(found.loss, twin.loss.sum())
    close(found.gradient, (twin.gradient @ x).ravel())
    close(found.pearson, 0 if twin.pearson is None else twin.pearson.sum())
    close(found.moved[0], (apply(own.curvature, move) * move).sum())
    close(found.moved[1], (apply(own.curvature, move) @ x).ravel())
    close(found.weight, rows.weighted(np.ones(len(x))).sum())
    close(found.constant, model.family.likelihood_constant(rows.y, rows.weight, False))
    for name, weights in own.grams.items():
        close(np.asarray(found.grams[name]), assemble(np.einsum("kn,ni,nj->kij", weights, x, x), size))
    distances = rows.matrix.per_row(squares=precision)[1]
    priority = (2 * np.abs(own.curvature[0]) + 0.5 * rows.weighted(1.0)) * distances[0] ** 1.5
    close(
        swept.scores[:, frame.positions(np.arange(len(x)))],
        [np.minimum(priority, 30), priority, distances[1], *own.eta],
    )
    assert frame.used is None or not swept.scores[:3, ~frame.used].any()
    (counts := CellCounts(model)).add(frame.using(frame.used))
    for factors, expected in counts.tables.items():
        np.testing.assert_array_equal(swept.counts[factors], expected)


@pytest.mark.parametrize("shifted", [False, True])
@pytest.mark.parametrize(
    ("family", "link"),
    [
        *(
            (name, None)
            for name in ("gaussian", "binomial", "poisson", "gamma", "tweedie", "negative-binomial")
        ),
        *[("softmax", None), ("svm", None), ("binomial", "probit")],
    ],
)
def test_each_family_with_each_kind_of_sum(family, link, shifted):
    model, frame, table = prepared("y ~ a + b + g + h", family, "w", link=link)
    grams = (Meat(False),) if model.family.canonical else (Information(), Meat(False))
    check(model, frame, table, WantedSums(grams, not model.family.needs_classes), shifted)


@pytest.mark.parametrize("coded", [(), ("y", "n", "m", "a", "w")], ids=["plain", "coded"])
@pytest.mark.parametrize("most_cells", [4096, 5])
@pytest.mark.parametrize(
    "formula",
    [
        "y ~ 1",
        "y ~ b + m",
        "y ~ 0 + g",
        "y ~ a * b + np.log(n) + I(m * 2) + offset(log(n)) + offset(b)",
        "y ~ g * h + C(m) + n",
        "y ~ a * g + b * h + a:b:h",
        "y ~ n + I(n**2) + I(n**3) + I(n**4) + I(n**5) + I(n**6) + h",
    ],
)
def test_each_kind_of_column(formula, most_cells, coded, monkeypatch):
    monkeypatch.setattr(sweep_plan, "_MOST_CELLS", most_cells)
    check(*prepared(formula, "poisson", coded=coded), WantedSums())


@pytest.mark.parametrize("most_cells", [4096, 5])
def test_a_wide_factor(most_cells, monkeypatch):
    monkeypatch.setattr(sweep_plan, "_MOST_CELLS", most_cells)
    monkeypatch.setattr(matrix, "_WIDE_FACTOR", 2)
    monkeypatch.setattr(matrix, "_WIDE_SHARE", 0)
    model, frame, table = prepared("y ~ a + h + C(n) + g", "poisson")
    assert model.gram_shape.compact
    check(model, frame, table, WantedSums(), shifted=True)


def test_an_unseen_level_is_an_error_only_in_a_used_row():
    model, frame, _ = prepared("y ~ a + h", "poisson")
    fewer = Model.build(model.formula, model.family, {key: each[:2] for key, each in model.levels.items()})
    sums = MomentSums(fewer, Anchor(np.zeros(fewer.parameters)), WantedSums())
    with pytest.raises(UnseenLevelError, match="'w'"):
        sums.add(frame)
    sums.add(frame.using(known := frame.used & (np.array(frame.batch["h"]) != "w")))
    assert sums.total.weight == known.sum()


def test_a_row_whose_loss_passes_the_cap_is_excluded_and_gets_the_highest_priority():
    model, frame, _ = prepared("y ~ b", "poisson")
    anchor, rows = Anchor(np.array([0.0, 1.0]), 5.0), model.encode(frame)
    twin, sums = contributions(model, rows, anchor, WantedSums()), MomentSums(model, anchor, WantedSums())
    sums.add_swept(frame, swept := sums.sweep(frame)(Scoring(np.ones((2, 3)), [1.0, 1.0], 9.0)))
    assert sums.total.excluded == twin.excluded.sum() > 0
    assert sums.total.loss == pytest.approx(twin.loss.sum())
    np.testing.assert_array_equal([np.isinf(swept.scores[1]), np.isnan(swept.scores[3])], [twin.excluded] * 2)

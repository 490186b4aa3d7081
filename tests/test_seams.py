"""A toy of each kind that docs/development.md says how to add, through its table alone."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import statsmodels.api as sm
from formulaic import model_matrix
from formulaic.utils.stateful_transforms import stateful_transform
from scipy import special

import streamsub
from streamsub.covariance import COVARIANCES, Covariance
from streamsub.design.matrix import NO_FORMS
from streamsub.design.transforms import TRANSFORMS, Transform
from streamsub.design.values import Coded
from streamsub.families import FAMILIES
from streamsub.families.exponential import Exponential
from streamsub.families.links import LOG
from streamsub.objective.loss import Quadratic
from streamsub.penalties import PENALTIES, Penalty
from streamsub.sampling.methods import METHODS
from streamsub.sampling.sampler import Method
from streamsub.sampling.stratified import StratifiedSampler
from streamsub.sources import FORMATS, Column, Kind, Source, SourceFormat
from tests.support import FORMULA, error_gap, gap, make_frame, oracle, write_parts

FRAME = make_frame(12_000, "poisson").sort_values("b", ignore_index=True)
NEW = make_frame(50, "poisson", seed=1)


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return write_parts(FRAME, tmp_path_factory.mktemp("seams"), 6)


@pytest.fixture
def listed():
    """Puts an item first in a table that is a list, for one test."""
    tables = []
    yield lambda table, item: (table.insert(0, item), tables.append(table))
    for table in tables:
        del table[0]


@pytest.fixture
def check(tmp_path):
    """The fit in memory, sampled and exact, and then its saved predictions, against the oracle's."""

    def check(data, formula, expected, predictions, family="poisson", **options):
        whole = streamsub.fit(data, formula, family, **options)
        sampled = streamsub.fit(data, formula, family, size=2000, seed=1, **options)
        exact = streamsub.fit(data, formula, family, size=2000, seed=1, exact=True, **options)
        assert [each.estimator for each in (whole, sampled, exact)] == ["full", "anchored", "anchored"]
        assert gap(sampled, expected) < 0.35
        assert error_gap(sampled, expected) < 0.02
        for fit in (whole, exact):
            assert max(gap(fit, expected), error_gap(fit, expected)) < 1e-4
        exact.save(tmp_path / "model.json")
        loaded = streamsub.load(tmp_path / "model.json")
        assert loaded.summary() == exact.summary()
        np.testing.assert_allclose(np.ravel(loaded.predict(NEW)), predictions, rtol=1e-5)
        return loaded

    return check


@dataclass(frozen=True)
class Geometric(Exponential):
    name = "geometric"
    links = (LOG,)

    def variance(self, mean):
        return mean + mean**2, 1 + 2 * mean

    def half_deviance(self, mean, y):
        return special.xlogy(y, y / mean) - (1 + y) * np.log((1 + y) / (1 + mean))


def test_a_family(data, check, monkeypatch):
    monkeypatch.setitem(FAMILIES, "geometric", Geometric)
    expected = oracle(FRAME, FORMULA, "negative-binomial")
    fit = check(data, FORMULA, expected, expected.predict(NEW), "geometric")
    assert (fit.family, fit.deviance) == ("geometric", pytest.approx(expected.deviance))


@dataclass(frozen=True)
class KnownMeat:
    name: ClassVar[str] = "known"

    def weights(self, family, rows, eta, losses):
        return losses.curvature * rows.extra["w"]


@dataclass(frozen=True)
class KnownDispersion(Covariance):
    """A sandwich for rows whose dispersion is in the column w."""

    name = "known"
    sandwich = True
    columns = ("w",)
    grams = (KnownMeat(),)

    def matrix(self, fit):
        return fit.inverse @ fit.gram("known") @ fit.inverse

    def differential(self, fit):
        return self.matrix(fit), {"hessian": -2 * self.matrix(fit), "known": fit.inverse}


@dataclass
class Expected:
    params: pd.Series
    bse: pd.Series


def test_a_covariance(data, check, monkeypatch):
    monkeypatch.setitem(COVARIANCES, "known", KnownDispersion)
    plain = oracle(FRAME, FORMULA, "poisson")
    x, bread = plain.model.exog, plain.cov_params().to_numpy()
    matrix = bread @ (x.T * (plain.mu * FRAME.w.to_numpy())) @ x @ bread
    expected = Expected(plain.params, pd.Series(np.sqrt(matrix.diagonal()), plain.params.index))
    check(data, FORMULA, expected, plain.predict(NEW), cov="known")


class TowardOne(Penalty):
    """50 times the squared distance of the coefficient of b from 1."""

    @classmethod
    def of(cls, options):
        return cls()

    def on(self, model, total_weight, units):
        column = model.layout.names.index("b")
        row = model.to_user.toarray()[column]
        return Quadratic.with_minimum_at(model.to_internal.toarray()[:, column], 100 * np.outer(row, row))


def test_a_penalty(data, check, listed):
    listed(PENALTIES, TowardOne)
    y, x = model_matrix(FORMULA, FRAME)
    on_b, params = 100 * np.diag(x.columns == "b"), np.zeros(x.shape[1])
    glm = sm.GLM(y, x, sm.families.Poisson())
    for _ in range(20):
        inverse = np.linalg.inv(on_b - glm.hessian(params, scale=1))
        params += inverse @ (glm.score(params, scale=1) - on_b @ (params - 1))
    expected = Expected(*(pd.Series(each, x.columns) for each in (params, np.sqrt(inverse.diagonal()))))
    assert gap(oracle(FRAME, FORMULA, "poisson"), expected) > 1
    check(data, FORMULA, expected, np.exp(x.model_spec.get_model_matrix(NEW) @ params))


@dataclass(frozen=True)
class Hinges(Transform):
    """The powers of the distances below and above the middle of the range."""

    power: int = 1
    suffixes = ("[1]", "[2]")

    def summarise(self, values):
        return values.min(), values.max()

    def merge(self, earlier, later):
        return min(earlier[0], later[0]), max(earlier[1], later[1])

    def learn(self, summary):
        return {"knot": float(np.mean(summary))}

    def __call__(self, values):
        return [np.maximum(sign * (values - self.state["knot"]), 0) ** self.power for sign in (-1, 1)]


@stateful_transform
def hinges(x, power=1, _state=None):
    knot = _state.setdefault("knot", (x.min() + x.max()) / 2)
    return {1: (knot - x).clip(0) ** power, 2: (x - knot).clip(0) ** power}


@pytest.mark.parametrize(
    "terms", ["hinges(b) * g + a", "e + g:hinges(b, power=2) + hinges(a):hinges(b)"], ids=["first", "last"]
)
def test_a_transform(data, check, monkeypatch, terms):
    monkeypatch.setitem(TRANSFORMS, "hinges", Hinges)
    y, x = model_matrix(f"y ~ {terms}", FRAME, context={"hinges": hinges})
    expected = sm.GLM(y, x, sm.families.Poisson()).fit(tol=1e-12)
    new = x.model_spec.get_model_matrix(NEW, context={"hinges": hinges})
    fit = check(data, f"y ~ {terms}", expected, expected.predict(new))
    assert list(fit.params.index) == list(x.columns)


def test_a_transform_enters_or_leaves_an_average_whole(data, monkeypatch):
    monkeypatch.setitem(TRANSFORMS, "hinges", Hinges)
    result = streamsub.average(data, "y ~ a + b + g + hinges(e)", "poisson", "all", size=2000, seed=1)
    assert result.to_json().count('"hinges(e)[1]"') == result.to_json().count('"hinges(e)[2]"') > 0
    expected = oracle(FRAME, FORMULA, "poisson")
    assert gap(result.best, expected) < 0.35
    np.testing.assert_allclose(np.ravel(result.best.predict(NEW)), expected.predict(NEW), rtol=0.02)


@dataclass(frozen=True)
class Bands(Transform):
    """A category that needs no state, and whose order is not that of its labels."""

    edges: tuple
    categorical = ready = True
    labels = ("low", "middle", "high")

    def order(self, levels):
        return sorted(levels, key=self.labels.index)

    def __call__(self, values):
        codes = np.searchsorted(self.edges, values).astype(np.int32) - 1
        return Coded(np.where(codes < len(self.labels), codes, -1).astype(np.int32), list(self.labels))


def test_a_transform_to_a_category(data, check, monkeypatch):
    monkeypatch.setitem(TRANSFORMS, "bands", Bands)
    call = "bands(b, [-1, 0, 2, inf])"
    fitted, new = (f.assign(k=pd.cut(f.b, [-1, 0, 2, np.inf], labels=Bands.labels)) for f in (FRAME, NEW))
    plain = oracle(fitted, "y ~ a + k", "poisson")
    expected = Expected(*(s.rename(lambda n: n.replace("k[", f"{call}[")) for s in (plain.params, plain.bse)))
    fit = check(data, f"y ~ a + {call}", expected, plain.predict(new))
    chosen = f"C({call}, 'high')"
    assert streamsub.fit(data, f"y ~ {chosen}", "poisson").params.index[1] == f"{chosen}[T.low]"
    with pytest.raises(streamsub.DataError, match=r"no finite value for -7 \(column 'b'\)"):
        fit.predict(NEW.assign(b=-7.0))


@dataclass(frozen=True)
class Response:
    forms = NO_FORMS

    def __call__(self, model, rows, shares, forms):
        return 1 + rows.y


def test_a_score(data, check, listed):
    listed(METHODS, Method("response", StratifiedSampler, lambda _: Response()))
    expected = oracle(FRAME, FORMULA, "poisson")
    assert check(data, FORMULA, expected, expected.predict(NEW), method="response").method == "response"
    rows = streamsub.sample(
        data, FORMULA, "poisson", method="response", size=500, strata=1, shrinkage=0, pool_pilot=False, seed=1
    ).to_pandas()
    drawn = rows[rows._stratum >= 0]
    np.testing.assert_allclose(drawn._probability, (1 + drawn.y) / (1 + FRAME.y).sum(), rtol=0.01)


@dataclass(frozen=True)
class Rows:
    """A chunk of a source whose data is a range of FRAME's rows."""

    first_row: int
    rows: int
    version = file = "FRAME"

    @property
    def key(self):
        return f"FRAME#{self.first_row}"

    def batches(self, columns, batch_rows, limit=None):
        part = FRAME[self.first_row :][: self.rows][:limit]
        yield from pa.table({each.name: part[each.name] for each in columns}).to_batches(batch_rows)

    def reader_bytes(self, columns):
        return 0


def plan_range(opening):
    data = opening.data
    columns = {name: Column(name, Kind.NUMBER, pa.float64()) for name in "yab"}
    chunks = [Rows(start, data.step) for start in data]
    return Source("a range", "range", columns, chunks, 0, len(data) * data.step)


def test_a_source(check, listed):
    listed(FORMATS, SourceFormat(lambda opening: isinstance(opening.data, range), plan_range))
    expected = oracle(FRAME[2000:], "y ~ a + b", "poisson")
    fit = check(range(2000, 12_000, 1000), "y ~ a + b", expected, expected.predict(NEW))
    np.testing.assert_allclose(
        np.ravel(fit.predict(range(0, 100, 50))), expected.predict(FRAME[:100]), rtol=1e-5
    )

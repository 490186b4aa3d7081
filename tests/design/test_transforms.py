"""center and scale, against formulaic's columns fitted by statsmodels."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from formulaic import model_matrix

import streamsub
from streamsub import DataError, UsageError
from streamsub.execution import learning
from tests.design.support import fit
from tests.support import error_gap, gap, make_frame, write_parts

FORMULA = "y ~ center(b) * g + scale(a) + scale(a):center(np.log(e))"
SMALL = make_frame(200, "poisson")


@pytest.fixture(scope="module")
def frame():
    """Sorted, so that no chunk looks like the whole, and with gaps and zero weights that move the means."""
    frame = make_frame(12_000, "poisson").sort_values("b", ignore_index=True)
    frame.loc[frame.index % 7 == 0, "a"] = np.nan
    frame.loc[(frame.b > 2) & (frame.index % 2 == 0), "y"] = np.nan
    frame.loc[(frame.a > 1) & (frame.index % 3 == 0), "g"] = None
    frame.loc[frame.a < -1.5, "w"] = 0
    return frame


@pytest.fixture(scope="module")
def parts(frame, tmp_path_factory):
    return write_parts(frame, tmp_path_factory.mktemp("transforms"), 12)


def reference(rows, formula=FORMULA, **options):
    y, x = model_matrix(formula, rows)
    return sm.GLM(y, x, sm.families.Poisson(), **options).fit(tol=1e-12), x.model_spec


def test_fits_and_predictions_are_formulaics_on_the_rows_used(frame, parts, tmp_path):
    used = frame.query("b > 0 and w > 0").dropna()
    expected, spec = reference(used, var_weights=used.w)
    options = {"where": "b > 0", "weights": "w", "size": 2000, "seed": 1}
    exact = fit(parts, FORMULA, "poisson", exact=True, **options)
    assert (exact.estimator, exact.nobs) == ("anchored", len(used))
    assert list(exact.params.index) == list(expected.params.index)
    assert max(gap(exact, expected), error_gap(exact, expected)) < 1e-5
    assert gap(fit(parts, FORMULA, "poisson", **options), expected) < 0.35
    exact.save(tmp_path / "model.json")
    new = SMALL.assign(b=SMALL.b + 1)
    predicted = streamsub.load(tmp_path / "model.json").predict(new)
    np.testing.assert_allclose(np.ravel(predicted), expected.predict(spec.get_model_matrix(new)), rtol=1e-6)


@pytest.mark.parametrize(
    "term",
    [
        "scale(a, ddof=0)",
        "scale(a, False)",
        "scale(a, center=2, scale=True)",
        "scale(a, scale=False)",
        "scale(a, -1, 2.5)",
        "center(a > 0)",
        "center(n)",
        "scale(far)",
    ],
)
def test_arguments_and_types(term):
    rows = SMALL.assign(n=SMALL.w.astype("int8"), far=SMALL.a + 1e8)
    assert gap(fit(rows, f"y ~ {term}", "poisson"), reference(rows, f"y ~ {term}")[0]) < 1e-5


def test_a_pass_reads_only_what_decides_and_none_is_made_without_need(tmp_path, monkeypatch):
    data, read = write_parts(SMALL.assign(y=SMALL.y.astype(int)), tmp_path), set()
    add = learning._Summary.add
    monkeypatch.setattr(
        learning._Summary, "add", lambda self, rows: read.update(rows.batch.schema.names) or add(self, rows)
    )
    assert fit(data, "y ~ scale(a, 1, 2) + g").reads == 1
    assert not read
    assert fit(data, "y ~ scale(a) + center(b) + g").reads == 1
    assert read == {"a", "b"}


def test_average_takes_them_with_candidates_of_its_own(frame, parts):
    result = streamsub.average(parts, "y ~ center(b)", ["y ~ center(b)", "y ~ scale(a)"], family="poisson")
    expected, spec = reference(frame.dropna(subset=["y", "a"]), "y ~ scale(a)")
    assert gap(result.best, expected) < 1e-4
    predicted = np.ravel(result.best.predict(SMALL[["a"]]))
    np.testing.assert_allclose(predicted, expected.predict(spec.get_model_matrix(SMALL)), rtol=1e-6)


def test_a_state_directory_keeps_what_was_learnt(frame, tmp_path):
    rows, formula = frame.dropna().sample(frac=1, random_state=0), "y ~ scale(a) + b"
    first, later = rows[:8000], rows[8000:].assign(a=lambda each: each.a + 0.2)
    options = {"state": tmp_path / "state", "size": 2000, "seed": 1, "tolerance": np.inf}
    fit(write_parts(first, tmp_path / "data"), formula, **options)
    data, both = write_parts(later, tmp_path / "data", 1, first=4), pd.concat([first, later])
    updated = fit(data, formula, **options)
    assert updated.reads == pytest.approx(len(later) / len(both))
    slope = np.linalg.lstsq(np.c_[both.a, both.b, np.ones(len(both))], both.y)[0][0]
    assert updated.params["scale(a)"] == pytest.approx(slope * first.a.std(), rel=1e-4)
    # If only the learnt state is lost, the sums in its units must not be used with the new one.
    (entry,) = (path for path in (tmp_path / "state").rglob("*.entry") if b'"center"' in path.read_bytes())
    entry.unlink()
    assert fit(data, formula, **options).params["scale(a)"] == pytest.approx(slope * both.a.std(), rel=1e-4)


@pytest.mark.parametrize(
    ("formula", "where", "error", "message"),
    [
        ("y ~ scale(a * 0 + 0.1)", None, DataError, "every value is 0.1"),
        ("y ~ scale(a, ddof=200)", None, DataError, "more than 200 row"),
        ("y ~ center(a)", "a > 99", DataError, "No rows are left"),
        ("y ~ center(log(a))", None, DataError, r"log\(a\) has no finite value"),
        ("y ~ center(g)", None, UsageError, "holds text"),
        ("y ~ center(1)", None, UsageError, "needs a column"),
        ("y ~ center()", None, UsageError, "needs a column"),
        ("y ~ center(a, 1)", None, UsageError, r"center\(x\)"),
        ("y ~ scale(a, state=1)", None, UsageError, r"scale\(x, center, scale, ddof\)"),
        ("y ~ scale(a, b)", None, UsageError, "b is not a number"),
        ("y ~ scale(a, 'b')", None, UsageError, "finite numbers"),
        ("y ~ scale(a, -inf)", None, UsageError, "finite numbers"),
        ("y ~ scale(a, scale=0)", None, UsageError, "scale is 0"),
        ("y ~ I(bs(a, df=4)**2)", None, UsageError, "whole factor"),
        ("y ~ C(poly(a, 1))", None, UsageError, "whole factor"),
        ("y ~ a", "center(a) > 0", UsageError, "part of a filter"),
        ("scale(y) ~ a", None, UsageError, "part of the response"),
    ],
)
def test_refusals(formula, where, error, message):
    with pytest.raises(error, match=message):
        fit(SMALL, formula, where=where)


@pytest.mark.parametrize("state", [None, {}, [1], {"center": "1", "scale": 1}, {"center": 1, "scale": 0}])
def test_a_damaged_state_is_refused(state, tmp_path):
    record = json.loads(fit(SMALL, "y ~ scale(a) + b").to_json())
    scaled, plain = record["design"]["variables"]
    assert scaled["state"] == pytest.approx({"center": SMALL.a.mean(), "scale": SMALL.a.std()})
    assert "state" not in plain
    scaled["state"] = state
    (tmp_path / "model.json").write_text(json.dumps(record))
    with pytest.raises(DataError, match="damaged"):
        streamsub.load(tmp_path / "model.json").predict(SMALL)

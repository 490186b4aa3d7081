"""Clustered errors and HC1 against statsmodels."""

import datetime
import decimal
import os
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import streamsub
from streamsub import DataError, OutputError, StreamsubWarning, UsageError
from streamsub.covariance.cluster_sums import ClusterSums, Gradients
from streamsub.design.identifiers import KeyTable
from streamsub.execution import budget
from tests.support import error_gap, gap, make_panel, oracle, run, write_parts

PANEL = make_panel(40_000, 9000).assign(
    event=lambda x: 1.0 * (x.n > 0), cost=lambda x: np.exp(x.y / 4), day=lambda x: x.index % 70
)
SAMPLED = {"size": 4000, "pilot_size": 2000, "seed": 0}
RIGHT = "x + z + g"


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return write_parts(PANEL, tmp_path_factory.mktemp("panel"), 8)


def reference(formula, family, by, link=None, frame=PANEL, **model):
    rows = frame.dropna()
    groups = rows[by].to_numpy() if len(by) == 2 else rows[by[0]].to_numpy()
    model = {name: rows[column] for name, column in model.items()}
    return oracle(
        rows, formula, family, link, {"cov_type": "cluster", "cov_kwds": {"groups": groups}}, **model
    )


@pytest.mark.parametrize(
    ("response", "family", "link", "by", "weights"),
    [
        ("y", "gaussian", None, ["user"], None),
        ("y", "gaussian", None, ["state", "day"], "w"),
        ("n", "poisson", None, ["user", "day"], None),
        ("n", "negative-binomial", None, ["state"], "w"),
        ("event", "binomial", "probit", ["user"], "w"),
        ("cost", "gamma", None, ["state"], None),
    ],
)
def test_errors_are_statsmodels(data, response, family, link, by, weights):
    formula, options = f"{response} ~ {RIGHT}", {"link": link, "cluster": by, "weights": weights}
    expected = reference(formula, family, by, link, **{"var_weights": weights} if weights else {})
    for fit in (
        streamsub.fit(PANEL, formula, family, **options),
        streamsub.fit(data, formula, family, exact=True, **options, **SAMPLED),
    ):
        assert max(gap(fit, expected), error_gap(fit, expected)) < 1e-5
        assert fit.n_clusters == PANEL.dropna()[by].nunique().to_dict()
    default = streamsub.fit(data, formula, family, **options, **SAMPLED)
    assert (gap(default, expected) < 0.35, error_gap(default, expected) < 0.02) == (True, True)


def test_softmax_and_svm(data):
    rows = PANEL.assign(k=PANEL.n.clip(upper=2))
    expected = smf.mnlogit("k ~ x + g", rows).fit(disp=0, cov_type="cluster", cov_kwds={"groups": rows.user})
    fit = streamsub.fit(data, "I(minimum(n, 2)) ~ x + g", "softmax", cluster="user", exact=True, **SAMPLED)
    assert_allclose(fit.bse.loc[expected.bse.index], expected.bse, rtol=1e-5)
    # Rows that are each a cluster have HC1's errors.
    alone = streamsub.fit(PANEL.assign(row=PANEL.index), "event ~ x + g", "svm", cluster="row")
    assert_allclose(alone.bse, streamsub.fit(PANEL, "event ~ x + g", "svm", cov="HC1").bse, rtol=1e-9)


def test_hc0_and_hc1(data):
    rows = PANEL.dropna()
    for name in ("HC0", "HC1"):
        expected = smf.wls(f"y ~ {RIGHT}", rows, weights=rows.w).fit(cov_type=name)
        fit = streamsub.fit(data, f"y ~ {RIGHT}", "gaussian", weights="w", cov=name, exact=True, **SAMPLED)
        assert error_gap(fit, expected) < 1e-6


def test_frequency_weights_count_as_rows():
    repeated = PANEL.loc[np.repeat(PANEL.index, PANEL.w.astype(int))]
    counted = streamsub.fit(PANEL, "n ~ x", "poisson", weights="w", weight_type="frequency", cluster="user")
    assert_allclose(
        counted.bse, streamsub.fit(repeated, "n ~ x", "poisson", cluster="user", exact=True).bse, 1e-6
    )


def test_errors_far_below_hc0_make_the_fit_exact(data):
    formula = "n ~ day + C(state)"
    fit = streamsub.fit(data, formula, "poisson", cluster="state", **SAMPLED)
    expected = reference(formula, "poisson", ["state"], frame=PANEL.drop(columns="z"))
    assert max(gap(fit, expected), error_gap(fit, expected)) < 1e-4


@pytest.mark.parametrize(
    "stored",
    [
        lambda user: pa.array([f"user {each}" for each in user]),
        lambda user: pa.array(user.astype(str)).dictionary_encode(),
        lambda user: pa.array(user + 2**62),
        lambda user: pa.array(user.astype(np.uint64) + np.uint64(2**63)),
        lambda user: pa.array(user / 7),
        lambda user: pa.array(user.astype("M8[D]")),
        lambda user: pa.array(
            [datetime.datetime(2020, 1, 1) + datetime.timedelta(seconds=int(x)) for x in user]
        ),
        lambda user: pa.array([decimal.Decimal(10**25 + int(each)) for each in user], pa.decimal128(30, 0)),
        lambda user: pa.array([b"\xff" + int(each).to_bytes(15) for each in user], pa.binary(16)),
    ],
)
def test_clusters_of_any_type(stored, tmp_path):
    rows, lacking = PANEL[:6000], np.arange(6000) % 100 == 0
    ids = stored(rows.user.to_numpy()).take(pa.array(np.arange(6000), mask=lacking))
    pq.write_table(
        pa.table({"id": ids, "x": rows.x, "y": rows.y}), tmp_path / "a.parquet", row_group_size=1500
    )
    for formula, plain in (("y ~ .", "y ~ x"), ("y ~ . | id", "y ~ x | user")):
        with warnings.catch_warnings(action="ignore"):
            fit = streamsub.fit(
                tmp_path / "a.parquet", formula, "gaussian", cluster="id", size=500, pilot_size=500
            )
            expected = streamsub.fit(rows[~lacking], plain, "gaussian", cluster="user")
        assert_allclose(fit.bse, expected.bse, rtol=1e-9)
        assert fit.missing_by_column == {"id": 60}
    assert len(fit.fixef()["id"]) == len(expected.fixef()["user"])


@given(st.lists(st.lists(st.integers(0, 3000), max_size=900), max_size=6), st.integers(1, 4000))
def test_keys_are_numbered_as_a_dictionary_would(batches, most):
    table, known = KeyTable(most), {}
    for keys in ([each << 40 for each in batch] for batch in batches):
        expected = [known.setdefault(x, len(known)) if len(known) < most else known.get(x, -1) for x in keys]
        assert table.number(np.array(keys, np.uint64)).tolist() == expected
    assert table.keys.tolist() == list(known)


@pytest.mark.parametrize("room", [4000, 100_000, 10**8])
def test_sums_that_spill_are_the_same(room):
    random, sums = np.random.default_rng(0), ClusterSums(3, room)
    keys, factor, values = (
        random.integers(0, 9000, 30_000),
        random.normal(size=30_000),
        random.normal(size=(3, 30_000)),
    )
    for rows in np.array_split(np.arange(30_000), 7):
        sums.add(keys[rows].astype(np.uint64), Gradients.dense(factor[rows], values[:, rows]))
    totals, found = pd.DataFrame((factor * values).T).groupby(keys).sum(), sums.meat()
    sums.close()
    assert found.clusters == len(totals)
    assert_allclose(found.matrix, totals.T @ totals)


def test_a_spill_leaves_nothing_and_a_bad_disk_is_named(data, tmp_path, monkeypatch):
    job = {"formula": f"y ~ {RIGHT}", "family": "gaussian", "cluster": "user,day", **SAMPLED}
    expected, descriptors = streamsub.fit(data, **job), len(os.listdir("/dev/fd"))
    monkeypatch.setattr(budget, "_MOST_ROOM", 300_000)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    assert_allclose(streamsub.fit(data, **job).bse, expected.bse, rtol=1e-10)
    assert (list(tmp_path.iterdir()), len(os.listdir("/dev/fd"))) == ([], descriptors)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "gone"))
    with pytest.raises(OutputError, match="Set TMPDIR"):
        streamsub.fit(data, **job)


def test_a_state_reads_nothing_until_the_data_changes(tmp_path):
    job = {"formula": "n ~ x", "family": "poisson", "cluster": "user", "state": tmp_path / "state", **SAMPLED}
    first = streamsub.fit(write_parts(PANEL[:36_000], tmp_path / "data", 9), **job)
    again = streamsub.fit(tmp_path / "data", **job)
    assert (again.reads, again.bse.tolist()) == (0, first.bse.tolist())
    later = streamsub.fit(write_parts(PANEL[36_000:], tmp_path / "data", 1, first=9), **job)
    assert error_gap(later, reference("n ~ x", "poisson", ["user"], frame=PANEL.drop(columns="z"))) < 0.02


def test_several_models_and_the_command(data, tmp_path):
    done = run(
        "fit",
        data,
        "y ~ x",
        "y ~ x + g",
        "--family",
        "gaussian",
        "--cluster",
        "state,day",
        "--size",
        4000,
        "--out",
        tmp_path / "m.json",
    )
    assert done.returncode == 0
    fit = streamsub.load(tmp_path / "m.json")[1]
    assert (
        error_gap(fit, reference("y ~ x + g", "gaussian", ["state", "day"], frame=PANEL.drop(columns="z")))
        < 1e-6
    )
    assert "clustered by state (60 clusters) and day (70 clusters)" in " ".join(str(fit).split())


def test_few_clusters_and_a_negative_variance_are_said():
    with pytest.warns(StreamsubWarning, match="g has only 3 clusters"):
        few = streamsub.fit(PANEL, "y ~ x + z + w", "gaussian", cluster="g")
    with pytest.raises(UsageError, match="at most 2 constraint"):
        few.wald_test("x, z, w")
    square = pd.DataFrame({"a": [0, 0, 1, 1] * 5, "b": [0, 1, 0, 1] * 5, "y": [1.0, -1, -1, 1] * 5})
    with pytest.warns(StreamsubWarning) as caught:
        assert streamsub.fit(square, "y ~ 1", "gaussian", cluster="a,b").bse.isna().all()
    assert "is negative" in str(caught[-1].message)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"cluster": "usr"}, UsageError, "no column 'usr'"),
        ({"cluster": ["user", "week", "g"]}, UsageError, "one column or two"),
        ({"cluster": PANEL.user}, UsageError, "cluster must be"),
        ({"cluster": "user+week"}, UsageError, "write 'user,week'"),
        ({"cov": "cluster"}, UsageError, "Name the column"),
        ({"cluster": "user", "cov": "quasi"}, UsageError, "covariance of its own"),
        ({"cluster": "g", "where": "g == 'a'"}, DataError, "one value"),
    ],
)
def test_refusals(options, error, message):
    with pytest.raises(error, match=message):
        streamsub.fit(PANEL, "y ~ x", "gaussian", **options)

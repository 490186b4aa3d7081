"""Predictions, against statsmodels' for the same coefficients, and the files that they are written to."""

import json
import os
import pickle
import subprocess
import sys
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special
from typer.testing import CliRunner

import streamsub
from streamsub import DataError, OutputError, StreamsubWarning, UsageError
from streamsub.cli.app import app
from streamsub.execution.progress import log
from streamsub.prediction import destination, formats, run, tasks
from tests.s3_server import s3_server

pytestmark = pytest.mark.filterwarnings("ignore:The .* link function does not respect")

RIGHT = "x * g + np.log(z) + C(year)"
Z = special.ndtri(0.975)
links = sm.families.links


def make(rows, seed):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "key": np.arange(rows),
            "x": random.uniform(-1, 1, rows),
            "z": random.uniform(1, 2, rows),
            "g": random.choice(["a", "b", "c"], rows),
            "year": random.integers(2020, 2023, rows),
            "exposure": random.uniform(0.5, 1, rows),
        }
    )
    mean = 2 + 0.5 * frame.x + 0.4 * (frame.g == "b")
    return frame.assign(
        count=random.poisson(mean),
        amount=random.gamma(8, mean / 8),
        event=(random.random(rows) < mean / 4).astype(int),
        label=np.array(["hi", "lo", "mid"])[(mean + random.normal(size=rows)).clip(1, 3.5).astype(int) - 1],
    )


TRAIN = make(3000, 0)
NEW = make(600, 1).drop(columns=["count", "amount", "event", "label"])


@pytest.fixture(scope="module")
def fit():
    return streamsub.fit(TRAIN, "count ~ x + g + C(year) + offset(log(exposure))", "poisson")


@pytest.fixture
def data(tmp_path, monkeypatch):
    """Twelve files that make a part each, so that part 10 must sort after part 2."""
    monkeypatch.setattr(run, "_PART_ROWS", 1)
    (tmp_path / "data").mkdir()
    for number in range(12):
        NEW[50 * number : 50 * (number + 1)].to_parquet(tmp_path / "data" / f"{number:02}.parquet")
    return tmp_path / "data"


@pytest.fixture
def command():
    before = log.handlers[:], log.propagate, log.level
    yield lambda *arguments: CliRunner().invoke(app, list(map(str, arguments)))
    log.handlers[:], log.propagate = before[:2]
    log.setLevel(before[2])


def snapshot(directory):
    return {path: path.is_file() and path.read_bytes() for path in directory.rglob("*")}


def design(right, fit, frame=NEW):
    """statsmodels' design matrix, with the columns in the fit's order."""
    model = smf.ols(f"key ~ {right}", frame)
    return pd.DataFrame(model.exog, columns=model.exog_names)[fit.params.index].to_numpy()


@pytest.mark.parametrize(
    ("response", "options", "family"),
    [
        ("amount", {"family": "gaussian"}, sm.families.Gaussian()),
        ("amount", {"family": "gaussian", "link": "log"}, sm.families.Gaussian(links.Log())),
        ("event", {"family": "binomial"}, sm.families.Binomial()),
        ("event", {"family": "binomial", "link": "probit"}, sm.families.Binomial(links.Probit())),
        ("event", {"family": "binomial", "link": "cloglog"}, sm.families.Binomial(links.CLogLog())),
        ("count", {"family": "poisson", "cov": "robust"}, sm.families.Poisson()),
        ("count", {"family": "poisson", "link": "identity"}, sm.families.Poisson(links.Identity())),
        ("amount", {"family": "gamma", "link": "inverse"}, sm.families.Gamma()),
        ("amount", {"family": "inverse-gaussian"}, sm.families.InverseGaussian(links.Log())),
        ("count", {"family": "negative-binomial", "alpha": 0.3}, sm.families.NegativeBinomial(alpha=0.3)),
        ("count", {"family": "tweedie", "power": 1.3}, sm.families.Tweedie(var_power=1.3)),
    ],
    ids=lambda value: "-".join(map(str, value.values())) if isinstance(value, dict) else "",
)
def test_every_family_and_link_matches_statsmodels(response, options, family, tmp_path):
    fitted = streamsub.fit(
        TRAIN,
        f"{response} ~ {RIGHT} + offset(exposure / 10)",
        weights="z",
        out=tmp_path / "m.json",
        **options,
    )
    fitted, matrix = streamsub.load(tmp_path / "m.json"), design(RIGHT, fitted)
    model = sm.GLM(TRAIN[response][: len(NEW)].to_numpy(), matrix, family, offset=NEW.exposure / 10)
    params = fitted.params.to_numpy()
    eta = np.asarray(model.predict(params, which="linear"))
    reach = Z * np.sqrt(np.einsum("ij,jk,ik->i", matrix, fitted.cov_params(), matrix))

    assert_allclose(fitted.predict(NEW), model.predict(params), rtol=1e-10)
    linear = fitted.predict(NEW, kind="linear", interval=0.95)
    assert_allclose(linear, np.column_stack([eta, eta - reach, eta + reach]), atol=1e-10)
    ends = np.sort(family.link.inverse(np.column_stack([eta - reach, eta + reach])))
    assert_allclose(fitted.predict(NEW, interval=0.95)[["lower", "upper"]], ends, rtol=1e-9)


def test_intervals_match_a_statsmodels_fit():
    ours = streamsub.fit(TRAIN, f"event ~ {RIGHT}", "binomial").predict(NEW, interval=0.9)
    theirs = smf.glm(f"event ~ {RIGHT}", TRAIN, family=sm.families.Binomial()).fit(tol=1e-12)
    expected = theirs.get_prediction(NEW).summary_frame(alpha=0.1)
    assert_allclose(ours, expected[["mean", "mean_ci_lower", "mean_ci_upper"]], atol=1e-7)


def test_an_inverse_link_has_no_upper_limit_where_the_predictor_may_be_zero():
    fitted = streamsub.fit(TRAIN, "amount ~ x", "gamma", link="inverse")
    edge = -0.999 * fitted.params["Intercept"] / fitted.params["x"]
    (row,) = fitted.predict({"x": [edge]}, interval=0.95).itertuples()
    assert 0 < row.lower < row.prediction < row.upper == np.inf


def test_softmax_matches_statsmodels_and_the_delta_method():
    fitted = streamsub.fit(TRAIN, "label ~ x + g", "softmax")
    matrix, params = design("x + g", fitted), fitted.params.to_numpy()
    model = sm.MNLogit(np.arange(len(NEW)) % 3, matrix)
    expected = model.predict(params)
    assert_allclose(fitted.predict(NEW), expected, atol=1e-12)
    assert_allclose(fitted.predict(NEW, kind="linear"), matrix @ params, atol=1e-12)
    assert_array_equal(fitted.predict(NEW, kind="class"), np.array(fitted.classes)[expected.argmax(axis=1)])

    def odds(step):
        return special.logit(model.predict(params + step.reshape(2, -1).T))

    slopes = np.array([(odds(step) - odds(-step)) / 2e-6 for step in 1e-6 * np.eye(params.size)])
    error = np.sqrt(np.einsum("jnc,jk,knc->nc", slopes, fitted.cov_params(), slopes))
    found = fitted.predict(NEW, interval=0.95)
    for stem, sign in (("probability", 0), ("lower", -1), ("upper", 1)):
        columns = [f"{stem}_{name}" for name in fitted.classes]
        assert_allclose(found[columns], special.expit(special.logit(expected) + sign * Z * error), atol=1e-8)


def test_svm_gives_the_decision_value_or_the_class():
    fitted = streamsub.fit(TRAIN.assign(y=np.where(TRAIN.event, "yes", "no")), "y ~ x + g", "svm")
    decision = design("x + g", fitted) @ fitted.params.to_numpy()
    assert_allclose(fitted.predict(NEW), decision, atol=1e-12)
    classes = fitted.predict(NEW.assign(x=NEW.x.mask(NEW.key == 0)), kind="class")
    assert list(classes) == [None, *np.where(decision > 0, "yes", "no")[1:]]


def test_an_average_its_best_and_each_of_several_fits():
    shifted, new = (each.assign(z=each.z + 1e3) for each in (TRAIN, NEW))
    right = "x + C(g, Treatment('b')) + z + I(z**2) + C(year, Treatment(2021))"
    averaged = streamsub.average(shifted, f"count ~ {right}", family="poisson")
    with pytest.warns(StreamsubWarning, match="approximate"):
        found = averaged.predict(new, kind="linear", interval=0.95)
    params = averaged.params.to_numpy()
    assert_allclose(
        found.prediction, design(right.replace("**2", " ** 2"), averaged, new) @ params, atol=1e-8
    )

    best = averaged.best
    assert list(best.params.index.str[0]) == ["I", "x", "C", "C"]
    expected = np.exp(design(right, best, new) @ best.params.to_numpy())
    assert_allclose(best.predict(new[["x", "g"]]), expected, rtol=1e-10)

    fits = streamsub.fit_many(TRAIN, ["count ~ x", "count ~ g"], family="poisson")
    for each, name in zip(fits, "xg", strict=True):
        assert_allclose(each.predict(NEW[[name]]), np.exp(design(name, each) @ each.params.to_numpy()))
    with pytest.raises(UsageError, match=r"fits\[0\]"):
        fits.predict(NEW)


def test_a_column_near_a_billion_keeps_its_precision(tmp_path):
    near, new = (each.assign(x=np.round(each.x * 64) / 64) for each in (TRAIN, NEW))
    plain = streamsub.fit(near, "amount ~ x * g", "gaussian")
    streamsub.fit(near.assign(x=near.x + 1e9), "amount ~ x * g", "gaussian", out=tmp_path / "m.json")
    found = streamsub.load(tmp_path / "m.json").predict(new.assign(x=new.x + 1e9), interval=0.95)
    assert_allclose(found, plain.predict(new, interval=0.95), rtol=1e-11)


@pytest.mark.parametrize("cov", ["model", "robust"])
@pytest.mark.parametrize("empty", ["a", "c"])
def test_a_level_without_events_has_a_mean_of_zero_and_nothing_else(empty, cov):
    train = TRAIN.assign(count=TRAIN["count"].where(TRAIN.g != empty, 0))
    with pytest.warns(StreamsubWarning, match="Separation"):
        fitted = streamsub.fit(train, "count ~ x + g", "poisson", cov=cov)
    inside = (NEW.g == empty).to_numpy()
    with pytest.warns(StreamsubWarning, match="separated") as caught:
        found, linear = fitted.predict(NEW, interval=0.95), fitted.predict(NEW, kind="linear")
    assert (found.prediction[inside] < 1e-6).all()
    assert str(caught[-1].message).startswith(f"{inside.sum()} row")
    assert_array_equal(np.isnan(linear), inside)
    assert found[["lower", "upper"]][inside].isna().all(axis=None)
    rest = streamsub.fit(train[train.g != empty], "count ~ x + g", "poisson", cov=cov)
    expected = rest.predict(NEW[~inside], interval=0.95)
    assert_allclose(found[~inside], expected, rtol=1e-6)


def test_a_separated_svm_still_gives_the_class():
    with pytest.warns(StreamsubWarning, match="Separation"):
        fitted = streamsub.fit(TRAIN.assign(event=TRAIN.event * (TRAIN.g != "c")), "event ~ x + g", "svm")
    with pytest.warns(StreamsubWarning, match="separated"):
        decision, classes = fitted.predict(NEW), fitted.predict(NEW, kind="class")
    assert_array_equal(np.isnan(decision), NEW.g == "c")
    assert_array_equal(classes, decision > 0)


def test_a_dropped_column_counts_for_nothing():
    with pytest.warns(StreamsubWarning, match="collinear"):
        fitted = streamsub.fit(TRAIN, "count ~ x + I(2 * x + 1) + z", "poisson")
    with pytest.warns(StreamsubWarning, match="collinear"):
        found = fitted.predict(NEW, interval=0.95)
    assert_allclose(found, streamsub.fit(TRAIN, "count ~ x + z", "poisson").predict(NEW, interval=0.95))


def test_a_model_of_the_mean_alone_reads_no_column(data):
    assert_allclose(streamsub.fit(TRAIN, "count ~ 1", "poisson").predict(data), [TRAIN["count"].mean()] * 600)


def test_a_missing_input_gives_null_in_its_own_row(fit, tmp_path):
    holes = NEW.assign(x=NEW.x.mask(NEW.key == 3), g=NEW.g.mask(NEW.key == 7), z=np.nan)
    expected = np.where(NEW.key.isin([3, 7]), np.nan, fit.predict(NEW))
    assert_allclose(fit.predict(holes), expected, rtol=1e-14)
    fit.predict(holes, tmp_path / "out")
    assert pq.read_table(tmp_path / "out")["prediction"].null_count == 2
    assert np.isnan(fit.predict(NEW.assign(g=None))).all()


def test_an_unseen_level_is_an_error_or_null(fit):
    new = NEW.assign(g=NEW.g.mask(NEW.key == 5, "d"), x=NEW.x.mask(NEW.key == 2))
    with pytest.raises(DataError, match=r"'d' in the table in memory, row 5 .*--unseen null"):
        fit.predict(new)
    with pytest.warns(StreamsubWarning, match="1 row"):
        found = fit.predict(new, unseen="null")
    assert_allclose(found, np.where(NEW.key.isin([2, 5]), np.nan, fit.predict(NEW)), rtol=1e-14)


def test_levels_match_by_value(fit):
    new = NEW.assign(year=NEW.year.astype(float), g=pd.Categorical(NEW.g, ["unused", "c", "b", "a"]))
    assert_array_equal(fit.predict(new), fit.predict(NEW))


@pytest.mark.parametrize(
    ("new", "message"),
    [
        (NEW.assign(g=1), "'g' holds numbers .* held text"),
        (NEW.assign(year=NEW.year.astype(str)), "'year' holds text .* held numbers"),
        (NEW.assign(x="1"), "'x' holds text .* held numbers"),
        (NEW.assign(exposure="1"), "'exposure' holds text"),
        (NEW.rename(columns={"exposure": "exposures"}), "no column 'exposure'. Did you mean 'exposures'"),
        (NEW.assign(exposure=0.0), r"log\(exposure\) has no finite value for 0"),
    ],
)
def test_unusable_columns_are_named(fit, new, message):
    with pytest.raises(DataError, match=message):
        fit.predict(new, unseen="null")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "class"}, "no classes"),
        ({"kind": "response"}, "mean, linear, class"),
        ({"interval": 95}, "such as 0.95"),
        ({"interval": True}, "such as 0.95"),
        ({"keep": "keys"}, "Did you mean 'key'"),
        ({"keep": "prediction"}, "column of that name"),
        ({"thread": 2}, "Did you mean 'threads'"),
        ({"memory_limit": "10MB"}, "at least"),
    ],
)
def test_wrong_arguments(fit, options, message):
    with pytest.raises(UsageError, match=message):
        fit.predict(NEW, **options)


@pytest.mark.parametrize("name", ["out", "out.parquet"])
def test_rows_are_read_back_in_order_and_a_rerun_replaces_them(fit, data, name):
    out = data.parent / name
    assert fit.predict(data, out, keep="key", threads=3) is None
    expected = NEW[["key"]].assign(prediction=fit.predict(NEW))
    pd.testing.assert_frame_equal(pd.read_parquet(out), expected)
    fit.predict(data, out, keep="key", where="key >= 420 and x > 0")
    assert pq.read_table(out)["key"].to_pylist() == list(NEW.query("key >= 420 and x > 0").key)
    fit.predict(data, out, where="key < 0")
    assert pq.read_table(out).shape == (0, 1)
    assert sorted(os.listdir(data.parent)) == ["data", name]


def test_kept_columns_keep_their_types(fit, tmp_path):
    table = pa.table(
        {
            "x": pa.array([Decimal("0.25"), None], pa.decimal128(5, 2)),
            "g": ["a", "b"],
            "year": pa.array([2020, 2021], pa.int16()),
            "exposure": pa.array([1, 1], pa.float32()),
            "account": pa.array([Decimal(10**30 + 1), None], pa.decimal128(38, 0)),
            "big": [2**62 + 1, None],
            "raw": [b"\xff\x00", None],
            "at": pa.array([1, 2], pa.timestamp("ms", "UTC")),
            "nested": [{"a": 1}, None],
        }
    )
    pq.write_table(table, tmp_path / "in.parquet")
    (expected,) = fit.predict({"x": [0.25], "g": ["a"], "year": [2020], "exposure": [1]})
    for source in (table, tmp_path / "in.parquet"):
        fit.predict(source, tmp_path / "out", keep=table.column_names)
        found = pq.read_table(tmp_path / "out")
        assert found.drop_columns("prediction").equals(table)
        assert found["prediction"].to_pylist() == [pytest.approx(expected), None]
    assert fit.predict(table, keep="big")["big"][0] == 2**62 + 1
    assert list(fit.predict(NEW[5:8], keep="g").index) == [5, 6, 7]


def test_zarr_with_a_matrix(tmp_path):
    group = zarr.open_group(tmp_path / "data.zarr", mode="w")
    group["X"], group["y"] = TRAIN[["x", "z"]].to_numpy(), TRAIN.amount.to_numpy()
    found = streamsub.fit(tmp_path / "data.zarr", "y ~ X", "gaussian").predict(tmp_path / "data.zarr")
    assert_allclose(found, smf.ols("amount ~ x + z", TRAIN).fit().fittedvalues, rtol=1e-10)


def test_other_files_survive_a_rerun(fit, data):
    out = data.parent / "out"
    fit.predict(data, out)
    (out / "_notes.txt").write_text("mine")
    fit.predict(data, out, where="key < 70")
    assert (out / "_notes.txt").read_text() == "mine"
    assert (out / "_SUCCESS").exists()
    assert len(pq.read_table(out)) == 70


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("data", "overlaps the input"),
        ("data/out", "overlaps the input"),
        ("data/00.parquet", "overlaps the input"),
        ("link/out", "overlaps the input"),
        (".", "overlaps the input"),
        ("theirs", "part-00000.parquet, which streamsub did not write"),
        ("theirs/part-00000.parquet", "not an earlier set of predictions"),
        ("notes.txt", "not an earlier set of predictions"),
        ("absent/out", "directory does not exist"),
        ("notes.txt/out", "Cannot write"),
    ],
)
def test_a_bad_destination_is_refused_before_any_row_is_read(fit, data, name, message, monkeypatch):
    top = data.parent
    (top / "link").symlink_to(data)
    (top / "notes.txt").write_text("mine")
    (top / "theirs").mkdir()
    NEW.to_parquet(top / "theirs" / "part-00000.parquet")
    before = snapshot(top)
    monkeypatch.setattr(tasks, "_batches", lambda *_: pytest.fail("rows were read"))
    with pytest.raises(OutputError, match=message):
        fit.predict(data, top / name)
    assert snapshot(top) == before


@pytest.mark.parametrize("name", ["out", "out.parquet"])
def test_bad_data_in_the_last_file_leaves_the_earlier_output(fit, data, name):
    fit.predict(data, data.parent / name)
    NEW.assign(g="new").to_parquet(data / "12.parquet")
    before = snapshot(data.parent)
    with pytest.raises(DataError, match=r"12\.parquet, row 0"):
        fit.predict(data, data.parent / name)
    assert snapshot(data.parent) == before


@pytest.mark.parametrize(("module", "step"), [(formats, "_sync"), (destination, "_move")])
def test_a_full_disk_leaves_the_earlier_output(fit, data, module, step, monkeypatch):
    out, real, calls = data.parent / "out", getattr(module, step), []
    fit.predict(data, out)
    (out / "_notes.txt").touch()
    before = snapshot(data.parent)

    def failing(*arguments):
        calls.append(None)
        if len(calls) > 5:
            raise OSError(28, "No space left on device")
        return real(*arguments)

    monkeypatch.setattr(module, step, failing)
    with pytest.raises(OutputError, match="out: No space left"):
        fit.predict(data, out, kind="linear")
    assert snapshot(data.parent) == before


def test_tasks_are_picklable_and_return_only_summaries(fit, data, monkeypatch):
    class Distant:
        local, threads = False, 1

        def map(self, function, items, on_rows=None):
            for item in items:
                copy, argument = pickle.loads(pickle.dumps((function, item)))
                result = copy(argument)
                assert not isinstance(item, tasks.Part) or len(pickle.dumps(result)) < 200
                yield result

        def close(self):
            pass

    expected = fit.predict(NEW, interval=0.9)
    monkeypatch.setattr("streamsub.execution.opening.open_executor", lambda *_: Distant())
    fit.predict(data, data.parent / "out", interval=0.9)
    pd.testing.assert_frame_equal(pd.read_parquet(data.parent / "out"), expected)


def test_an_object_store_that_sometimes_refuses(fit, data):
    with s3_server() as server:
        source = server.upload(data / "00.parquet", "in/00.parquet").removesuffix("/00.parquet")
        server.upload(data / "01.parquet", "in/01.parquet")
        server.put("out/_notes.txt", b"mine")
        fit.predict(source, server.url("out"), kind="linear")
        server.fail_every = 9
        for name in ("out", "one.parquet"):
            fit.predict(source, server.url(name))
        assert server.failures
        server.fail_every = 0
        filesystem, bucket = streamsub.sources.locations.resolve(server.url())
        for name in ("out", "one.parquet"):
            found = pq.read_table(f"{bucket}/{name}", filesystem=filesystem)
            assert_allclose(found["prediction"], fit.predict(NEW[:100]), rtol=1e-14)
        paths = [info.path for info in filesystem.get_file_info(pa.fs.FileSelector(bucket, recursive=True))]
        assert f"{bucket}/out/_notes.txt" in paths
        assert not [path for path in paths if "partial" in path]
        with pytest.raises(OutputError, match="overlaps"):
            fit.predict(source, f"{source}/out")
        with pytest.raises(OutputError, match="Cannot write s3://absent/out"):
            fit.predict(source, "s3://absent/out")


@pytest.mark.parametrize(
    ("path", "value"),
    [
        (("design",), None),
        (("design", "terms"), [[99]]),
        (("design", "terms"), [[]]),
        (("design", "offsets"), [1]),
        (("design", "variables", 0, "source"), 3),
        (("design", "variables", 0, "source"), "__import__('pathlib').Path('ran').touch()"),
        (("design", "variables", 1, "levels"), ["a", "a", "b"]),
        (("design", "variables", 1, "levels"), ["a", "b", "c", "d"]),
        (("design", "variables", 1, "levels"), [["a"], "b", "c"]),
        (("internal", "coefficients"), [1.0]),
        (("internal", "coefficients", 0), None),
        (("internal", "shifts"), []),
        (("internal", "whitening"), [[1.0]]),
        (("internal", "covariance"), [[1.0]]),
        (("link",), "probit"),
        (("family",), "cauchy"),
    ],
)
def test_a_damaged_model_file_is_a_data_error(fit, path, value, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    record = inner = json.loads(fit.to_json())
    for step in path[:-1]:
        inner = inner[step]
    inner[path[-1]] = value
    (tmp_path / "m.json").write_text(json.dumps(record))
    with pytest.raises(DataError):
        streamsub.load("m.json").predict(NEW, interval=0.95)
    assert os.listdir() == ["m.json"]


def test_the_command(data, command):
    model, out = data.parent / "m.json", data.parent / "out"
    fits = streamsub.fit_many(TRAIN, ["count ~ x", "count ~ x + g"], family="poisson", out=model)
    for choice in ([], ["--model", 0], ["--model", 3]):
        refused = command("predict", model, data, "--out", out, *choice)
        assert (refused.exit_code, "--model N: (1) count ~ x, (2)" in refused.stderr) == (2, True)
    assert command("predict", model, data, "--model", 2).exit_code == 2
    assert command("predict", model, data, "--model", 2, "--out", data).exit_code == 5
    flags = ["--model", 2, "--keep", "key,g", "--interval", 0.9, "--kind", "linear", "--threads", 1]
    done = command("predict", model, data, "--out", out, *flags)
    assert (done.exit_code, done.stdout, "Wrote 600 rows" in done.stderr) == (0, "", True)
    expected = fits[1].predict(NEW, kind="linear", interval=0.9, keep=["key", "g"])
    pd.testing.assert_frame_equal(pd.read_parquet(out), expected)

    best = streamsub.average(TRAIN, "count ~ x + z", family="poisson", out=model).best
    assert command("predict", model, data, "--out", out, "--model", "best", "--quiet").stderr == ""
    assert_allclose(pd.read_parquet(out).prediction, best.predict(NEW), rtol=1e-14)


def test_help_imports_nothing_heavy():
    code = "import sys, streamsub.cli.app; print({'numpy', 'pyarrow', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"

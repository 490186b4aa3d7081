"""What programs written against the first release rely on. Later versions may add to it, and take nothing.

Names, shapes and fields are in data_fixtures/interface-*.json. Arguments are tried here, by calling.
"""

import copy
import json
import os
import pickle
import signal
import subprocess

import numpy as np
import pyarrow.parquet as pq
import pytest
from matplotlib.figure import Figure

import streamsub
from data_fixtures.interface import COMMANDS, FOLDER, FORMULA, SAMPLED, command, observe, rows
from tests.support import COMMAND

pytestmark = pytest.mark.filterwarnings("ignore::streamsub.StreamsubWarning")

RECORD = json.loads((FOLDER / "interface-0.1.0.json").read_text())
TABLE = rows()
POISSON = {"family": "poisson", **SAMPLED}
TWO = ["count ~ x", FORMULA]

# Between them, these give each option that a result records a value other than its default.
MODELS = [
    {
        "family": "negative-binomial",
        "alpha": 0.5,
        "weights": "weight",
        "weight_type": "frequency",
        "where": "x < 2",
        "missing": "error",
        "ridge": 0.001,
        "cov": "robust",
        "tolerance": 0.2,
        "method": "mVc",
        "estimator": "weighted",
        "strata": 4,
        "strata_by": "mass",
        "shrinkage": 0.3,
        "pilot": "uniform",
        "pool_pilot": False,
        **SAMPLED,
    },
    {"family": "tweedie", "link": "log", "power": 1.3, "exact": True, **SAMPLED},
]
RUNNING = {"prefetch": False, "threads": 1, "memory_limit": "64GiB", "quiet": True, "verbose": True}
SHARED = {*MODELS[0], *MODELS[1], *RUNNING, "state", "scheduler", "client", "config", "out"}
OWN = {
    "fit": {"formula": FORMULA, "priors": [1.0], "report": None},
    "fit_many": {"formulas": TWO, "priors": [3.0, 1.0], "report": None},
    "average": {"formula": FORMULA, "candidates": "all", "max_terms": 1, "report": None},
    "sample": {"formula": TWO, "priors": [3.0, 1.0], "keep": ["event"]},
}
LINKS = {
    "gaussian": ("amount", "identity log inverse"),
    "binomial": ("event", "logit probit cloglog log identity"),
    "logistic": ("event", "logit"),
    "poisson": ("amount", "log identity inverse"),
    "negative-binomial": ("amount", "log identity inverse"),
    "gamma": ("amount", "log identity inverse"),
    "inverse-gaussian": ("amount", "log identity inverse"),
    "tweedie": ("amount", "log identity inverse"),
    "softmax": ("group", "logit"),
    "svm": ("event", "identity"),
}
CHOICES = {
    "weight_type": "variance frequency",
    "missing": "drop error",
    "cov": "model robust quasi",
    "estimator": "anchored weighted",
    "strata_by": "count mass",
    "pilot": "auto uniform balanced",
}
METHODS = {
    "optA": "mV",
    "mMSE": "mV",
    "MV": "mV",
    "optL": "mVc",
    "leverage_adjusted": "leverage-adjusted",
} | {name: name for name in ("mV", "mVc", "uniform", "leverage", "leverage-adjusted", "lcc", "mass", "iboss")}


@pytest.fixture(scope="module")
def observed(tmp_path_factory):
    return observe(tmp_path_factory.mktemp("release"), RECORD)


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    pq.write_table(TABLE, path := tmp_path_factory.mktemp("release") / "rows.parquet")
    return path


@pytest.fixture(scope="module")
def fit():
    return streamsub.fit(TABLE, FORMULA, **POISSON)


def numbers(result):
    if hasattr(result, "schema"):
        return result["_weight"].to_pylist()
    return [row["estimate"] for row in json.loads(result.to_json())["coefficients"]]


def flags(options):
    for name, value in options.items():
        flag = name.replace("_", "-")
        yield from (
            [f"--{flag}"] if value is True else [f"--no-{flag}"] if value is False else [f"--{flag}", value]
        )


def succeed(*arguments):
    result = command(*arguments)
    assert result.exit_code == 0, result.stderr
    return result.stdout


@pytest.mark.parametrize("topic", RECORD)
def test_recorded_facts_still_hold(observed, topic):
    assert sorted(set(RECORD[topic]) - set(observed[topic])) == []


@pytest.mark.parametrize("name", OWN)
def test_every_keyword_takes_effect(name, data, tmp_path):
    for number, model in enumerate(MODELS[:1] if name == "sample" else MODELS):
        places = {"out": tmp_path / f"out-{number}", "state": tmp_path / f"state-{number}"}
        result = getattr(streamsub, name)(data=data, **OWN[name], **model, **RUNNING, **places)
        assert all(path.exists() for path in places.values())
        if name == "sample":
            assert (len(result), max(result["_stratum"].to_pylist())) == (400, 3)
            assert {"event", "amount"} & set(result.column_names) == {"event"}
        else:
            assert result.options.items() >= model.items()


@pytest.mark.parametrize("name", OWN)
def test_none_is_the_default_and_an_unknown_keyword_is_a_usage_error(name):
    function, (key, formula) = getattr(streamsub, name), next(iter(OWN[name].items()))
    given = {"data": TABLE, key: formula, **POISSON}
    assert numbers(function(**dict.fromkeys([*SHARED, *OWN[name]]) | given)) == numbers(function(**given))
    with pytest.raises(streamsub.UsageError, match="famly"):
        function(**given, famly="poisson")
    with pytest.raises(streamsub.UsageError, match="scheduler must be"):
        function(**given, scheduler=1)
    with pytest.raises(streamsub.UsageError, match="missing"):
        function()


def test_defaults(fit):
    expected = {"weight_type": "variance", "missing": "drop", "ridge": 0, "cov": "model", "tolerance": 0.1}
    assert fit.options.items() >= (expected | {"exact": False, "pool_pilot": True}).items()
    assert (fit.estimator, fit.link) == ("anchored", "log")
    assert list(fit.params.index) == ["Intercept", "x", "group[T.b]", "group[T.c]"]
    for family, name, value in (("negative-binomial", "alpha", 1), ("tweedie", "power", 1.5)):
        assert json.loads(streamsub.fit(TABLE, FORMULA, family).to_json())[name] == value


def test_positional_order(fit):
    assert numbers(streamsub.fit(TABLE, FORMULA, "poisson", **SAMPLED)) == numbers(fit)
    many = json.loads(streamsub.fit_many(TABLE, TWO, [3, 1], **POISSON).to_json())
    assert [(each["formula"], each["prior"]) for each in many["fits"]] == [(TWO[0], 0.75), (TWO[1], 0.25)]
    assert FORMULA not in set(streamsub.average(TABLE, FORMULA, "all", 1, **POISSON).models["formula"])
    assert len(streamsub.sample(TABLE, FORMULA, pool_pilot=False, **POISSON)) == 400
    squares = streamsub.quadratic_formulas("y", ["a"])
    assert squares == streamsub.quadratic_formulas(response="y", covariates=["a"])
    assert squares == ["y ~ a", "y ~ a + I(a**2)"]
    assert streamsub.inspect(data=TABLE)["rows"] == len(TABLE)


def test_arguments_of_methods(fit, tmp_path):
    assert fit.conf_int(0.1).equals(fit.conf_int(alpha=0.1))
    assert fit.conf_int().equals(fit.conf_int(0.05))
    assert fit.error_bound(0.1) == fit.error_bound(epsilon=0.1)
    assert fit.required_size(precision=1e-3, relative=True) > fit.required_size(1e-3)
    fit.save(path=tmp_path / "model.json")
    assert streamsub.load(path=tmp_path / "model.json").params.equals(fit.params)
    many = streamsub.fit_many(TABLE, TWO, **POISSON)
    for value in ("params", "bse", "sampling_se", "pvalues"):
        assert many.table(value).equals(many.table(value=value))
        assert many.table(value)[FORMULA].equals(getattr(many[1], value))
    assert isinstance(many.plot(["coefficients", "calibration", "sample", "models"]), Figure)
    assert fit.plot(which="sample").axes


def test_arguments_of_predict(fit, tmp_path):
    running = {"where": "x > 0", "threads": 1, "memory_limit": "64GiB", "quiet": True}
    own = {"kind": "linear", "interval": 0.9, "keep": ["x"], "unseen": "null"}
    assert fit.predict(data=TABLE, out=None, **own, **running)["x"].min() > 0
    unset = dict.fromkeys([*running, "interval", "keep", "scheduler", "client"])
    assert fit.predict(TABLE, tmp_path / "p.parquet", kind="mean", unseen="error", **unset) is None
    np.testing.assert_array_equal(pq.read_table(tmp_path / "p.parquet")["prediction"], fit.predict(TABLE))
    with pytest.raises(streamsub.UsageError, match="intervall"):
        fit.predict(TABLE, intervall=0.9)


def test_a_fit_with_the_default_method_plans_a_size(fit):
    bound = fit.error_bound()
    assert 0 < bound.bound < np.inf
    assert (bound.probability, bound.condition_number) == (0.95, fit.condition_number)
    assert fit.required_size(fit.sampling_se.max() / 2) == pytest.approx(4 * SAMPLED["size"], rel=0.01)


@pytest.mark.parametrize("name", ["fit", "fit_many", "average"])
def test_results_are_pickled_copied_and_fitted_again_from_their_options(name, tmp_path):
    function, formula = getattr(streamsub, name), TWO if name == "fit_many" else FORMULA
    result = function(TABLE, formula, family="poisson", size=400, pilot_size=300)
    result.save(tmp_path / "model.json")
    for twin in (
        pickle.loads(pickle.dumps(result)),
        copy.deepcopy(result),
        streamsub.load(tmp_path / "model.json"),
    ):
        assert (type(twin), str(twin), numbers(twin)) == (type(result), str(result), numbers(result))
    for options in (result.options, json.loads(result.to_json())["options"]):
        assert numbers(function(TABLE, formula, **options)) == numbers(result)


def test_the_options_of_a_released_model_file_fit_again():
    record = json.loads((FOLDER / "format-1" / "fit.json").read_text())
    again = streamsub.fit(FOLDER / "format-1" / "rows.parquet", record["formula"], **record["options"])
    assert numbers(again) == pytest.approx([row["estimate"] for row in record["coefficients"]], abs=1e-6)


@pytest.mark.parametrize("family", LINKS)
def test_families_and_links(family):
    response, links = LINKS[family]
    assert streamsub.fit(TABLE, f"{response} ~ x", family.upper().replace("-", "_")).link == links.split()[0]
    for link in links.split():
        found = streamsub.fit(TABLE, f"{response} ~ x", family, link=link.upper())
        assert (found.family, found.link) == (family.replace("logistic", "binomial"), link)


def test_choices_and_aliases():
    def fitted(**options):
        return streamsub.fit(TABLE, "event ~ x", "binomial", **SAMPLED, **options)

    for name, choices in CHOICES.items():
        for choice in choices.split():
            assert fitted(**{name: choice.upper()}).options[name] == choice
    assert {alias: fitted(method=alias).method for alias in METHODS} == METHODS
    assert fitted(method="lcc", estimator="unweighted").estimator == "unweighted"
    assert fitted(tolerance=np.inf, memory_limit=2**36).estimator == "anchored"
    for candidates in ("nested", "forward", "all", TWO):
        record = json.loads(streamsub.average(TABLE, FORMULA, candidates, **POISSON).to_json())
        assert record["candidates"] == ("list" if candidates is TWO else candidates)


def test_the_parser_takes_every_flag():
    usages = [usage.replace("VALUE", "1000").split() for usage in RECORD["flags"]]
    for name in COMMANDS:
        succeed(name, "--help", *(word for first, *rest in usages if first == name for word in rest))
    assert succeed("--version") == f"streamsub {streamsub.__version__}\n"


@pytest.mark.parametrize("name", ["fit", "average", "sample"])
def test_flags_and_job_files_mean_what_keywords_do(name, data, tmp_path):
    own = {"fit": {}, "average": {"candidates": "all", "max_terms": 1}, "sample": {"keep": "event"}}[name]
    for model in MODELS[:1] if name == "sample" else MODELS:
        options = {key: model[key] for key in model if name != "sample" or key not in ("cov", "tolerance")}
        options |= own | RUNNING | {"out": str(out := tmp_path / "out")}
        expected = numbers(getattr(streamsub, name)(data, FORMULA, **options))
        job = options | {
            "data": [str(data)],
            "formula": FORMULA,
            "out": "out",
            "log_format": "json",
            "json": True,
        }
        runs = [[data, FORMULA, *flags(options)]]
        for mark in "-_":
            lines = [f"{key.replace('_', mark)} = {json.dumps(value)}\n" for key, value in job.items()]
            (tmp_path / f"job{mark}.toml").write_text("".join(lines))
            runs.append(["--config", tmp_path / f"job{mark}.toml"])
        for arguments in runs:
            out.unlink()
            succeed(name, *arguments)
            assert numbers(pq.read_table(out) if name == "sample" else streamsub.load(out)) == expected


def test_several_models_from_a_job_file_to_predictions(data, tmp_path):
    job = {"data": str(data), "formulas": TWO, "priors": [3, 1], "state": "state", "report": "report.html"}
    lines = [f"{key} = {json.dumps(value)}\n" for key, value in (job | POISSON).items()]
    (tmp_path / "job.toml").write_text("".join(lines))
    many = streamsub.fit_many(config=tmp_path / "job.toml")
    assert "<html" in (tmp_path / "report.html").read_text()
    assert (tmp_path / "state").is_dir()
    model, out = tmp_path / "model.json", tmp_path / "p.parquet"
    succeed("fit", data, *TWO, "--priors", "3,1", *flags(POISSON), "--out", model)
    assert numbers(streamsub.load(model)) == numbers(many)
    assert succeed("show", model, "--json") == model.read_text()
    options = {"kind": "linear", "interval": 0.9, "keep": "x", "unseen": "null", "where": "x > 0"}
    succeed("predict", model, data, "--model", 2, "--out", out, *flags(options))
    assert pq.read_table(out).to_pandas().equals(many[1].predict(data, **options))
    succeed(
        "predict",
        FOLDER / "format-1" / "average.json",
        FOLDER / "format-1" / "rows.parquet",
        "--model=best",
        "--out",
        out,
    )
    assert len(pq.read_table(out)) == 1000


def test_exit_codes(data, tmp_path, monkeypatch):
    failures = {
        2: ("fit", data, FORMULA, "--family", "unknown"),
        3: ("fit", tmp_path / "absent.parquet", FORMULA, "--family", "poisson"),
        4: ("fit", data, "I(x > 0) ~ x", "--family", "binomial"),
        5: ("fit", data, FORMULA, "--family", "poisson", "--out", data / "model.json"),
        1: ("show", "model.json"),
    }
    monkeypatch.setattr(streamsub, "load", lambda path: 1 / 0)
    for code, arguments in failures.items():
        result = command(*arguments)
        assert (result.exit_code, result.stdout) == (code, "")
    assert command("fit", "--famly").exit_code == 2


@pytest.mark.parametrize(("number", "code"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_exit_codes_of_signals(number, code, tmp_path):
    os.mkfifo(job := tmp_path / "job.toml")
    # Opening the pipe waits until the command reads its job file.
    with subprocess.Popen([*COMMAND, "fit", "--config", job]) as process, open(job, "w"):
        process.send_signal(number)
        assert process.wait() == code

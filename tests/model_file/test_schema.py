"""The typed schema: a file comes back as it was, and damage is named."""

import copy
import dataclasses
import json
import re
import subprocess
import sys
from collections.abc import Sequence

import pyarrow.parquet as pq
import pytest

import streamsub
from streamsub.model_file.records import Damage, Record, decode, encode
from tests.support import ROOT

pytestmark = pytest.mark.filterwarnings("ignore::streamsub.StreamsubWarning")

FOLDER = ROOT / "data_fixtures" / "format-1"
NAMES = ("fit", "softmax", "average", "many")
ROWS = pq.read_table(FOLDER / "rows.parquet")[:3]
ABSENT = object()


def stored(name):
    return json.loads((FOLDER / f"{name}.json").read_text())


def reopened(record, folder):
    (folder / "m.json").write_text(json.dumps(record))
    return streamsub.load(folder / "m.json")


def changed(record, path, value):
    record = inner = copy.deepcopy(record)
    for step in path[:-1]:
        inner = inner[step]
    if value is ABSENT:
        del inner[path[-1]]
    else:
        inner[path[-1]] = value
    return record


def paths(value, path=()):
    """Of every field, and of the first item of every list."""
    items = value.items() if isinstance(value, dict) else enumerate(value[:1] if type(value) is list else ())
    for key, item in items:
        yield (*path, key)
        yield from paths(item, (*path, key))


def with_later_fields(value):
    if isinstance(value, list):
        return list(map(with_later_fields, value))
    if not isinstance(value, dict):
        return value
    maps = ("timings", "versions", "missing_by_column", "term_weights")
    inner = {key: item if key in maps else with_later_fields(item) for key, item in value.items()}
    return {"earlier": None, **inner, "later": {"knots": [1, 2.5, None]}}


@pytest.mark.parametrize("name", NAMES)
def test_a_file_is_written_again_as_it_was(name, tmp_path):
    assert streamsub.load(FOLDER / f"{name}.json").to_json() == (FOLDER / f"{name}.json").read_text()
    later = with_later_fields(stored(name))
    result = reopened(later, tmp_path)
    assert json.dumps(json.loads(copy.deepcopy(result).to_json())) == json.dumps(later)
    assert str(result) == str(streamsub.load(FOLDER / f"{name}.json"))


@pytest.mark.parametrize("name", NAMES)
def test_a_new_file_has_the_released_fields_in_their_order(name):
    old = stored(name)
    function = {"average": streamsub.average, "many": streamsub.fit_many}.get(name, streamsub.fit)
    new = json.loads(function(FOLDER / "rows.parquet", old["formula"], **old["options"]).to_json())
    released = list(paths(old))
    assert [path for path in paths(new) if path in released] == released


@pytest.mark.parametrize(
    ("name", "path", "value", "message"),
    [
        ("fit", ("kind",), ["fit"], "kind must be one of fit, average, many"),
        ("fit", ("rows_used",), True, "rows_used must be a whole number"),
        ("fit", ("reads",), None, "reads must be a number"),
        ("fit", ("coefficients", 1, "estimate"), "0.5", "coefficients[1].estimate must be a number"),
        ("fit", ("statistics", "aic"), ABSENT, "statistics.aic must be present"),
        ("fit", ("covariance",), [[1.0]], "covariance must be one row a coefficient"),
        ("fit", ("covariance", 1), [1.0], "covariance must be a lower triangle"),
        ("fit", ("internal", "shifts", 0), "1", "internal.shifts must be an array of numbers"),
        ("softmax", ("coefficients", 1, "class"), "c", "coefficients must be as many for each"),
        ("average", ("best", "design", "terms"), [[-1]], "best.design.terms must be positions"),
        ("many", ("fits", 1, "timings", "scan"), [], "fits[1].timings['scan'] must be a number"),
    ],
)
def test_damage_is_named(name, path, value, message, tmp_path):
    with pytest.raises(streamsub.DataError, match=re.escape(f"m.json is damaged: {message}")):
        reopened(changed(stored(name), path, value), tmp_path)


@pytest.mark.parametrize("name", NAMES[1:])
def test_whatever_loads_can_be_used(name, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    record, outcomes = stored(name), set()
    shared = set(stored("softmax")) - {"coefficients"} if name != "softmax" else {"options"}
    for path in (path for path in paths(record) if not shared & set(path[:-1])):
        for value in (ABSENT, None, [], "text", 10**400):
            try:
                result = reopened(changed(record, path, value), tmp_path)
                fit = result[0] if isinstance(result, list) else getattr(result, "best", result)
                result.to_html(), result.to_json(), fit.params, fit.cov_params()
                if {"design", "internal", "classes"} & set(path):
                    fit.predict(ROWS, interval=0.9, threads=1)
                outcomes.add("used")
            except streamsub.DataError:
                outcomes.add("refused")
    assert outcomes == {"used", "refused"}


def test_an_optional_field_is_one_line():
    class Toy(Record):
        label: str
        knots: Sequence[float] | None = None

    for value in ({"label": "x"}, {"label": "x", "knots": None}, {"knots": [1, 2.5], "label": "x"}):
        assert json.dumps(encode(decode(Toy, value))) == json.dumps(value)
    assert encode(Toy(label="x")) == {"label": "x"}
    with pytest.raises(Damage, match=r"knots\[1\] must be a number"):
        decode(Toy, {"label": "x", "knots": [1, "2"]})
    with pytest.raises(dataclasses.FrozenInstanceError):
        Toy(label="x").label = "y"


def test_showing_a_model_imports_no_kernel():
    code = (
        f"import sys, streamsub; str(streamsub.load({str(FOLDER / 'average.json')!r})); "
        "print([name for name in sys.modules if name.startswith(('numba', 'streamsub.kernels'))])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"

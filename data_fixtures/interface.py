"""Record what programs can see of this version: `python -m data_fixtures.interface`.

A record is a list of facts for each topic, such as "params: Series of float64 by [...]". Later versions may
add facts and must keep these, so a record that exists is never replaced.
"""

import json
import logging
import re
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from typer.testing import CliRunner

import streamsub
from streamsub.cli.app import app

FOLDER = Path(__file__).parent
COMMANDS = ("fit", "average", "sample", "predict", "show", "inspect", "demo")
FORMULA = "count ~ x + group"
SAMPLED = {"size": 400, "pilot_size": 300, "seed": 1}
# Whether these lists have items depends on the sample.
_REMARKS = ("notes", "warnings")
_ARGUMENTS = {"required_size": (0.01,)}


def rows(count: int = 2000) -> pa.Table:
    random = np.random.default_rng(0)
    x, group = random.normal(size=count), random.choice(["a", "b", "c"], count)
    mean = np.exp(0.3 * x + 0.3 * (group == "b"))
    return pa.table(
        {
            "x": x,
            "group": group,
            "count": random.poisson(mean),
            "amount": random.gamma(20, (4 + mean) / 20),
            "event": (random.random(count) < 0.3 + 0.1 * np.tanh(x)).astype(np.int64),
            "weight": random.integers(1, 4, count),
            "patchy": pa.array(random.normal(size=count), mask=np.arange(count) % 50 == 49),
        }
    )


def command(*arguments: Any) -> Any:
    """Run the command in this process, and leave the logger as it was."""
    log = logging.getLogger("streamsub")
    level = log.level
    with mock.patch.multiple(log, handlers=[], propagate=log.propagate):
        try:
            return CliRunner().invoke(app, list(map(str, arguments)))
        finally:
            log.setLevel(level)


def facts(path: str, value: Any) -> Iterator[str]:
    """The type and shape of a value and of all within it. None may become anything."""
    yield path
    if isinstance(value, pd.Series):
        yield f"{path}: Series of {value.dtype} by {list(value.index)}"
    elif isinstance(value, pd.DataFrame):
        yield f"{path}: DataFrame by {list(value.index)}, named {list(value.index.names)}"
        for place, (name, column) in enumerate(value.items()):
            kind = column.dtype if pd.api.types.is_numeric_dtype(column) else "labels"
            yield f"{path}: column {place} is {name!r} of {kind}"
    elif isinstance(value, np.ndarray):
        yield f"{path}: array of {value.dtype}, {value.shape}"
    elif isinstance(value, pa.Schema):
        yield from (f"{path}: column {field.name} of {field.type}" for field in value)
        yield from (f"{path}: {key!r} is {text!r}" for key, text in (value.metadata or {}).items())
    elif isinstance(value, dict):
        yield f"{path}: dict"
        for key, item in value.items():
            yield from facts(f"{path}.{key}", item)
    elif isinstance(value, list):
        yield f"{path}: list"
        for item in () if path.endswith(_REMARKS) else value:
            yield from facts(f"{path}[]", item)
    elif isinstance(value, tuple):
        yield f"{path}: tuple of {value._fields}"
        yield from facts(path, value._asdict())
    elif value is not None:
        kind = next((each for each in (bool, int, float, str) if isinstance(value, each)), type(value))
        yield f"{path}: {kind.__name__}"


def _names() -> Iterator[str]:
    for name in streamsub.__all__:
        value = getattr(streamsub, name)
        yield f"{name}: {'callable' if callable(value) else type(value).__name__}"
        for base in getattr(value, "__mro__", ()):
            if base.__module__ == "builtins" or base.__name__ in streamsub.__all__:
                yield f"{name} is a {base.__name__}"
        if hasattr(value, "exit_code"):
            yield f"{name} exits with {value.exit_code}"


def _flags() -> Iterator[str]:
    for words in ([], *([name] for name in COMMANDS)):
        for line in command(*words, "--help").stdout.partition("Options:")[2].splitlines():
            if line.startswith("  -"):
                usage = line.strip().split("  ")[0]
                value = " VALUE" * (not usage.split()[-1].startswith("-"))
                for flag in re.findall(r"(?<!\S)-[\w-]+", usage):
                    yield " ".join([*words, flag]) + value


def _members(result: Any, known: set[str] | None, folder: Path) -> Iterator[str]:
    arguments = _ARGUMENTS | {"save": (folder / "saved.json",), "predict": (rows()[:3],)}
    for name in [*dir(result), "_repr_html_"] if known is None else known:
        if (name.startswith("_") and name != "_repr_html_") or hasattr(list, name):
            continue
        value = getattr(result, name)
        # Drawing is slow, so one result is drawn, by the test.
        if name in ("plot", "to_html"):
            yield f"{name}: callable is {callable(value)}"
        elif callable(value):
            try:
                yield from facts(f"{name}()", value(*arguments.get(name, ())))
            except streamsub.UsageError:
                yield f"{name}()"
        else:
            yield from facts(name, value)


def _results(table: pa.Table) -> dict[str, Any]:
    gappy, poisson = "count ~ x + group + patchy", {"family": "poisson", **SAMPLED}
    return {
        "fit": streamsub.fit(table, gappy, **poisson),
        "whole": streamsub.fit(table, "amount ~ x + group:x + offset(x)", "gaussian"),
        "weighted": streamsub.fit(table, FORMULA, "negative-binomial", estimator="weighted", **SAMPLED),
        "tweedie": streamsub.fit(table, FORMULA, "tweedie", **SAMPLED),
        "binomial": streamsub.fit(table, "I(event > 0) ~ x", "binomial", **SAMPLED),
        "softmax": streamsub.fit(table, "group ~ x", "softmax", **SAMPLED),
        "svm": streamsub.fit(table, "event ~ x", "svm", **SAMPLED),
        "average": streamsub.average(table, FORMULA, **poisson),
        "many": streamsub.fit_many(table, ["count ~ x", FORMULA], **poisson),
        "many, one failed": streamsub.fit_many(
            table, ["I(x > 0) ~ weight", "I(x > 0) ~ x"], family="binomial"
        ),
    }


def _predictions(results: dict[str, Any], folder: Path) -> Iterator[str]:
    both = {"interval": 0.9, "keep": "weight"}
    for name in ("fit", "binomial", "softmax", "svm", "average"):
        classes = [{"kind": "class"}] if name in ("binomial", "softmax", "svm") else []
        for options in ({}, both, {"kind": "linear"}, {"kind": "linear", **both}, *classes):
            path, out = f"{name} {options}", folder / "predictions.parquet"
            yield from facts(path, results[name].predict(rows()[:3], **options))
            results[name].predict(rows()[:3], out, **options)
            yield from facts(f"{path} file", pq.read_schema(out))
    yield from (f"file: {key!r}" for key in pq.read_metadata(out).metadata)
    results["fit"].predict(rows(), folder / "parts")
    yield from (re.sub(r"(?<=streamsub-)\w+", "TOKEN", path.name) for path in (folder / "parts").iterdir())


def _files(data: Path, folder: Path) -> Iterator[str]:
    fit = ("fit", data, FORMULA, "--family", "poisson", "--size", 400, "--pilot-size", 300, "--seed", 1)
    yield from facts("inspect", streamsub.inspect(data))
    yield from facts("inspect --json", json.loads(command("inspect", data, "--json").stdout))
    yield from facts("fit --json", json.loads(command(*fit, "--json").stdout))
    for extra in ([], ["--where", "unknown > 0"]):
        for line in map(json.loads, command(*fit, *extra, "--log-format", "json").stderr.splitlines()):
            yield from facts(f"log {line['level']}", line)
    table = streamsub.sample(data, FORMULA, family="poisson", out=folder / "sample.parquet", **SAMPLED)
    yield from facts("sample", table.schema)
    yield from facts("sample file", pq.read_schema(folder / "sample.parquet"))


def observe(folder: Path, recorded: dict[str, list[str]] | None = None) -> dict[str, list[str]]:
    """The facts by topic. Given a record, only the members that it knows are called."""
    pq.write_table(rows(), data := folder / "rows.parquet")
    with warnings.catch_warnings(action="ignore", category=streamsub.StreamsubWarning):
        results = _results(rows())
        topics = {
            "names": _names(),
            "flags": _flags(),
            "predictions": _predictions(results, folder),
            "files and logs": _files(data, folder),
            "summary": (name for name in dir(results["fit"].summary()) if name.startswith(("as_", "_repr"))),
        }
        for name, result in results.items():
            topic = f"members of {name}"
            known = recorded and {re.split(r"\W", fact)[0] for fact in recorded[topic]}
            topics[topic] = _members(result, known, folder)
            topics[f"model file of {name}"] = facts("", json.loads(result.to_json()))
        return {topic: sorted(set(found)) for topic, found in topics.items()}


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        found = observe(Path(folder))
    # A path alone says nothing that the same path with a type does not.
    brief = {
        topic: [fact for fact in own if not any(other.startswith(f"{fact}: ") for other in own)]
        for topic, own in found.items()
    }
    with open(FOLDER / f"interface-{streamsub.__version__}.json", "x") as file:
        file.write(json.dumps(brief, indent=0) + "\n")


if __name__ == "__main__":
    main()

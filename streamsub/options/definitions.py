"""The options with their help, ranges and choices."""

import math
import numbers
import os
import re
from collections.abc import Mapping
from dataclasses import Field, dataclass, field, fields
from functools import partial
from typing import Any, get_args

from streamsub import limits, paths
from streamsub.errors import UsageError
from streamsub.options import choices, hints, reading

_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12}
_BINARY_UNITS = {"ki": 2**10, "mi": 2**20, "gi": 2**30, "ti": 2**40}


ESTIMATE = "estimate"
MODEL, SAMPLE, DATA, RUNNING, OUTPUT = GROUPS = ("Model", "Sample", "Data", "Running", "Output")
CSV_OPTIONS = ("delimiter", "decimal", "encoding", "na_values", "text_columns", "date_format")


def _option(group: str, default: Any, kind: type, text: str, **rules: Any) -> Any:
    """Rules: `choices`, a Literal, which only informs where a `table` decides; `names`, a Literal for help
    alone, where other spellings do too; `least` and `most`, with any `advice` for a number beyond them;
    `metavar`; `path` for a location; a `word` that may stand for a number; `listed`, where a list of
    names stands for them with commas; and `parse`, a function that does all the checking. An `object` is for
    Python alone, and is never shown."""
    rules |= {key: get_args(rules.get(key)) for key in ("choices", "names")}
    return field(
        default=default,
        repr=kind is not object,
        metadata={"group": group, "kind": kind, "help": text, **rules},
    )


_model, _sample, _data, _running, _output = (partial(_option, group) for group in GROUPS)


@dataclass(frozen=True)
class Options:
    family: str | None = _model(None, str, "Required.", names=choices.FamilyName, metavar="NAME")
    link: str | None = _model(
        None, str, "Default: the family's usual one.", names=choices.LinkName, metavar="NAME"
    )
    alpha: float | str | None = _model(
        None,
        float,
        "Negative binomial: variance = mean + alpha mean^2; or 'estimate'. Default: 1.",
        metavar=f"X|{ESTIMATE}",
        word=ESTIMATE,
    )
    power: float | None = _model(None, float, "Tweedie: the variance power. Default: 1.5.")
    weights: str | None = _model(None, str, "Case weights: a column, or an expression.", metavar="COLUMN")
    weight_type: str = _model(
        "variance",
        str,
        "Whether a weight is an inverse variance or a count of identical rows.",
        choices=choices.WeightType,
    )
    where: str | None = _model(None, str, "Use only the rows where this holds.", metavar="EXPR")
    missing: str = _model(
        "drop", str, "What to do with a row that has a missing value.", choices=choices.Missing
    )
    level_order: str = _model(
        "sorted",
        str,
        "The order of a category's levels, of which the first is the reference.",
        choices=choices.LevelOrder,
    )
    ridge: float = _model(
        0.0, float, "L2 penalty on the mean loss; the intercept is free.", least=0, most=1e100
    )
    lasso: float = _model(
        0.0, float, "L1 penalty on the mean loss. It sets coefficients to 0.", least=0, most=1e100
    )
    standardize: bool = _model(False, bool, "Penalties act on standardised columns.")
    likelihood: bool = _model(
        False, bool, "Tweedie and weighted gamma: read once more for the log-likelihood."
    )
    cov: str = _model(
        "model",
        str,
        "Covariance: model-based, a sandwich (robust is HC0), or with Pearson's dispersion.",
        choices=choices.CovarianceName,
        table=True,
    )
    cluster: str | None = _model(
        None, str, "Cluster-robust errors, by one column or two.", metavar="COLUMN[,COLUMN]", listed=True
    )
    tolerance: float = _sample(
        0.1,
        float,
        "Read again until no sampling standard deviation is above this share of its standard error.",
        least=0,
        most=math.inf,
    )
    exact: bool = _sample(False, bool, "Read until the full-data fit is reached to numerical precision.")
    method: str | None = _sample(
        None,
        str,
        "It says how rows are chosen. Default: remainder; for the weighted estimator mV, and mass in "
        "average.",
        names=choices.MethodName,
        metavar="NAME",
    )
    estimator: str | None = _sample(
        None,
        str,
        "anchored (the default) aims at the full-data fit; weighted is the papers' estimator; unweighted is "
        "that of iboss and lcc.",
        choices=choices.EstimatorName,
        table=True,
    )
    size: int | None = _sample(
        None, int, "Rows to draw. Default: chosen from the data.", least=1, most=limits.SAMPLE_ROWS
    )
    pilot_size: int | None = _sample(
        None, int, "Rows in the pilot. Default: chosen from the data.", least=1, most=limits.SAMPLE_ROWS
    )
    strata: int | None = _sample(
        None, int, "Strata; 1 turns them off. Default: 10, and 1 for remainder.", least=1, most=limits.STRATA
    )
    strata_by: str = _sample(
        "count", str, "Strata with equal rows, or with equal probability.", choices=choices.StrataBy
    )
    shrinkage: float | None = _sample(
        None, float, "The share of uniform probability mixed in. Default: 0.2.", least=0, most=1
    )
    pilot: str = _sample("auto", str, "How the pilot is drawn.", choices=choices.PilotName)
    pool_pilot: bool = _sample(True, bool, "Weighted estimator: the pilot's rows join the final fit.")
    seed: int | None = _sample(None, int, "Default: drawn and recorded.", least=0, most=2**64 - 1)
    table_version: str | None = _data(
        None,
        str,
        "Delta: a version. Iceberg: a snapshot, tag or branch. Default: the current one.",
        metavar="VERSION",
        parse=reading.version,
    )
    delimiter: str | None = _data(
        None, str, "CSV: one character, or 'tab'. Default: guessed.", metavar="CHAR", parse=reading.delimiter
    )
    decimal: str | None = _data(
        None,
        str,
        "CSV: the decimal mark. The other may then part thousands. Default: guessed.",
        metavar=".|,",
        parse=reading.decimal,
    )
    encoding: str | None = _data(
        None, str, "CSV: such as cp1250. Default: guessed.", metavar="NAME", parse=reading.encoding
    )
    na_values: tuple[str, ...] | None = _data(
        None,
        str,
        "CSV: what marks a missing value, besides an empty cell. Default: NA, NULL, . and the like.",
        metavar="TEXT,...",
        parse=reading.texts,
    )
    text_columns: tuple[str, ...] | None = _data(
        None,
        str,
        "CSV: columns that are text, whatever they look like.",
        metavar="COLUMNS",
        parse=reading.texts,
    )
    date_format: str | None = _data(
        None,
        str,
        "CSV: of dates that are not ISO 8601, such as %d/%m/%Y.",
        metavar="FORMAT",
        parse=reading.date_format,
    )
    storage_options: Mapping[str, Any] | None = _data(
        None, object, "Credentials and settings for URLs, as in pandas."
    )
    filesystem: Any = _data(  # noqa: RUF009
        None, object, "The pyarrow or fsspec file system that holds the data."
    )
    prefetch: bool = _running(True, bool, "Keep drawn rows during the scan, to save a read.")
    threads: int | None = _running(
        None,
        int,
        "Default: the cores that the process may use.",
        least=1,
        most=1024,
        advice=" Leave it out to use all cores.",
    )
    memory_limit: int | None = _running(
        None,
        bytes,
        "Peak memory of the whole process, such as 512MB. Default: what the container allows.",
        metavar="SIZE",
    )
    state: str | None = _running(
        None, str, "Keep summaries here, to resume and to read only new files.", metavar="DIR", path=True
    )
    scheduler: str | None = _running(
        None, str, "Run on this Dask scheduler; 'local' starts one.", metavar="ADDRESS"
    )
    quiet: bool = _output(False, bool, "Show no progress.")
    verbose: bool = _output(False, bool, "Log the time that each stage takes.")

    @property
    def frequency_weights(self) -> bool:
        return self.weights is not None and self.weight_type == "frequency"

    @property
    def estimates_shape(self) -> bool:
        return self.alpha == ESTIMATE

    def defining(self) -> dict[str, Any]:
        """The options that bear on the result."""
        names = (each.name for each in fields(self) if each.metadata["group"] in (MODEL, SAMPLE))
        return {name: getattr(self, name) for name in names}


def option_fields() -> dict[str, Field[Any]]:
    return {each.name: each for each in fields(Options)}


def written_options() -> dict[str, Field[Any]]:
    """Those that a flag or a job file can give."""
    return {name: each for name, each in option_fields().items() if each.metadata["kind"] is not object}


DATA_OPTIONS = tuple(name for name, each in option_fields().items() if each.metadata["group"] == DATA)


def describe(option: Field[Any]) -> str:
    """For `--help` and docstrings."""
    text, default = option.metadata["help"], option.default
    if names := option.metadata["names"]:
        text = f"One of {', '.join(names)}. {text}"
    return (
        text
        if default is None or default is False
        else f"{text} Default: {'on' if default is True else default}."
    )


def parse_options(given: Mapping[str, Any]) -> Options:
    """Check each value by itself. None stands for the default."""
    known = option_fields()
    hints.refuse_unknown(given, known)
    return Options(
        **{
            name: _parse(name, value, known[name].metadata)
            for name, value in given.items()
            if value is not None
        }
    )


def _parse(name: str, value: Any, rules: Mapping[str, Any]) -> Any:
    kind = rules["kind"]
    if kind is object:
        return value
    if "parse" in rules:
        return rules["parse"](name, value)
    if kind is bytes:
        return _parse_bytes(name, value)
    if rules.get("path") and isinstance(value, str | os.PathLike):
        value = paths.local_only(name, value)
    if rules.get("listed") and isinstance(value, list | tuple) and all(isinstance(x, str) for x in value):
        value = ",".join(f"`{x}`" if "," in x and "(" not in x and "`" not in x else x for x in value)
    if "word" in rules and isinstance(value, str):
        try:
            return rules["word"] if value.lower() == rules["word"] else _parse(name, float(value), rules)
        except ValueError:
            raise hints.wrong_type(name, f"a number, or {rules['word']!r}", value) from None
    hints.refuse_foreign_value(name, value, rules["choices"])
    is_flag = type(value).__name__ == "bool"  # NumPy's too
    if kind is int and isinstance(value, float) and value.is_integer():
        value = int(value)
    expected = {int: numbers.Integral, float: numbers.Real}.get(kind, kind)
    if is_flag != (kind is bool) or not (is_flag or isinstance(value, expected)) or value == "":
        wanted = {int: "a whole number", float: "a number", bool: "true or false", str: "text"}[kind]
        raise hints.wrong_type(name, wanted, value)
    if rules["choices"]:
        value = next((each for each in rules["choices"] if each.lower() == value.lower()), value.lower())
        if value not in rules["choices"] and not rules.get("table"):
            raise UsageError(f"{name} cannot be {value!r}. The choices are {', '.join(rules['choices'])}.")
    least, most = rules.get("least", -1e300), rules.get("most", 1e300)
    if kind in (int, float) and not least <= value <= most:
        span = f"at least {least:,}" if most >= 1e100 else f"from {least:,} to {most:,}"
        advice = rules.get("advice", "")
        raise UsageError(f"{name} must be {span if 'least' in rules else 'finite'}, not {value}.{advice}")
    return kind(value)


def _parse_bytes(name: str, value: Any) -> int:
    match = re.fullmatch(r"\s*(\d{1,20}(?:\.\d*)?)\s*([kmgt]i?)?b?\s*", str(value).lower())
    if match is None or not float(match[1]):
        raise UsageError(f"{name} must be a size such as 512MB or 2GiB, not {value!r}.")
    return int(float(match[1]) * (_UNITS | _BINARY_UNITS)[match[2] or ""])

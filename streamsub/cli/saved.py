"""The commands that start from a model file."""

import json as json_text
import math
from collections.abc import Callable
from typing import Annotated, Any

import typer

import streamsub
from streamsub.cli import logs
from streamsub.cli.parameters import (
    Choice,
    Exponentiate,
    Format,
    Json,
    Locations,
    LogFormat,
    ModelPath,
    Report,
    Unseen,
    option,
)
from streamsub.cli.printing import Style, printer, write_report
from streamsub.cli.running import reporting_errors, split_names
from streamsub.cli.streams import check_outputs, emit
from streamsub.errors import UsageError
from streamsub.options.definitions import MODEL
from streamsub.prediction.request import KINDS


def predict(
    model_file: ModelPath,
    data: Locations,
    out: Annotated[
        str | None,
        option(
            "--out",
            text="Required: a directory for Parquet parts, or a .parquet or .csv file.",
            metavar="DIR",
        ),
    ] = None,
    kind: Annotated[
        str,
        option(
            "--kind",
            text="The mean (the default; for softmax, probabilities), the linear predictor, or the class.",
            metavar="|".join(KINDS),
        ),
    ] = "mean",
    interval: Annotated[
        float | None,
        option("--interval", text="Add confidence limits of this level, such as 0.95.", metavar="LEVEL"),
    ] = None,
    keep: Annotated[
        list[str] | None, option("--keep", text="Copy these columns of the data.", metavar="COLUMNS")
    ] = None,
    unseen: Unseen = "error",
    model: Choice = None,
    log_format: LogFormat = None,
    **options: Any,
) -> None:
    """Write a saved model's predictions as Parquet or CSV, in the order of the rows.

    \b
    Examples:
      streamsub predict model.json claims/ --out predictions/ --keep policy,year
      streamsub predict model.json claims/ --out latest.parquet --where "year == 2025" --interval 0.95
    """
    with reporting_errors(log_format):
        fit, given = _opened(model_file, data, model, log_format, options)
        if out is None:
            raise UsageError("Name the directory or the .parquet or .csv file to write with --out.")
        fit().predict(
            given, out, interval=interval, keep=split_names(keep), kind=kind, unseen=unseen, **options
        )


def evaluate(
    model_file: ModelPath,
    data: Locations,
    by: Annotated[
        str | None,
        option("--by", text="Add actual against expected by this column or expression.", metavar="COLUMN"),
    ] = None,
    json: Json = None,
    format: Format = None,
    report: Report = None,
    unseen: Unseen = "error",
    model: Choice = None,
    log_format: LogFormat = None,
    **options: Any,
) -> None:
    """Score a saved model on data: deviance, Gini, AUC, lift, and actual against expected.

    \b
    Examples:
      streamsub evaluate model.json claims/ --where "fold(policy, 5) == 0" --by region
      streamsub evaluate model.json claims/ --by "qcut(age, 10)" --report evaluation.html
    """
    with reporting_errors(log_format):
        fit, given = _opened(model_file, data, model, log_format, options)
        print_ = printer(Style.of(json, format), report)
        if report is not None:
            from streamsub.output import check_writable

            check_writable(report, [model_file, *data])
        result = fit().evaluate(given, by=by, unseen=unseen, **options)
        if report is not None:
            write_report(result.to_html(), report, [])
        print_(result)


def margins(
    model_file: ModelPath,
    data: Locations,
    contrast: Annotated[
        str | None,
        option(
            "--contrast",
            text="Print this factor's average treatment effects, with its interactions.",
            metavar="COLUMN",
        ),
    ] = None,
    json: Json = None,
    format: Format = None,
    unseen: Unseen = "error",
    model: Choice = None,
    log_format: LogFormat = None,
    **options: Any,
) -> None:
    """Print a saved model's marginal effects, averaged over the rows of the data.

    \b
    Examples:
      streamsub margins model.json claims/ --format markdown
      streamsub margins model.json claims/ --contrast region
    """
    with reporting_errors(log_format):
        fit, given = _opened(model_file, data, model, log_format, options)
        style = Style.of(json, format)
        result = fit().get_margeff(given, contrast=contrast, unseen=unseen, **options)
        emit(_as_json(result.summary_frame().reset_index()) if style.json else style.table(result.summary()))


def show(
    models: Annotated[
        list[str],
        typer.Argument(
            metavar="MODEL...", help="A model file, or several to set side by side.", show_default=False
        ),
    ],
    json: Json = None,
    format: Format = None,
    exponentiate: Exponentiate = None,
    report: Report = None,
    test: Annotated[
        str | None,
        option(
            "--test",
            text='Print the Wald test of constraints, such as "a = 0, b = c".',
            metavar="TEXT",
            group=MODEL,
        ),
    ] = None,
    terms: Annotated[
        bool, option("--terms", text="Print a Wald test for each whole term.", group=MODEL)
    ] = False,
    model: Choice = None,
    names: Annotated[
        list[str] | None,
        option("--names", text="Name the models that stand side by side.", metavar="NAMES", group=MODEL),
    ] = None,
) -> None:
    """Print a saved model, or tests of it.

    \b
    Examples:
      streamsub show model.json --exponentiate --format markdown
      streamsub show model.json --test "age = 0, region[T.north] = region[T.west]"
      streamsub show model.json --report report.html
    """
    with reporting_errors():
        from streamsub.cli.choosing import choose

        style, tested = Style.of(json, format, exponentiate), test is not None or terms
        if (len(models) > 1 or names) and (tested or style.json or report or model):
            raise UsageError(
                "Several model files make one table. For --json, --report, --model or a test, name one."
            )
        if test is not None and terms:
            raise UsageError("Give --test or --terms, and not both.")
        printing, results = check_outputs(*filter(None, [report])), list(map(streamsub.load, models))
        result: Any = choose(results[0], model) if tested or model else results[0]
        if len(results) > 1 or names:
            fits = [
                fit for each in results for fit in (each if isinstance(each, list) else [choose(each, None)])
            ]
            text = style.table(streamsub.side_by_side(_named(fits, names), style.exponentiate))
        elif test is not None:
            found = result.wald_test(test)
            fields = {name: getattr(found, name) for name in ("constraints", "statistic", "df", "pvalue")}
            text = _strict_json(fields) if style.json else style.text(found)
        elif terms:
            found = result.wald_test_terms()
            text = _as_json(found.table.reset_index()) if style.json else style.table(found.summary())
        else:
            text = style.text(result)
        if report is not None:
            write_report(result.to_html(style.exponentiate), report, models)
        if printing:
            emit(text)


def _named(fits: list[Any], given: list[str] | None) -> Any:
    if not given:
        return fits
    if not len(names := split_names(given) or []) == len(set(names)) == len(fits):
        raise UsageError(f"--names needs {len(fits)} different name(s), one for each model.")
    return dict(zip(names, fits, strict=True))


def _opened(
    model_file: str, data: list[str], choice: str | None, log_format: str | None, options: dict[str, Any]
) -> tuple[Callable[[], Any], Any]:
    """What loads the model, and the data as its methods take it."""
    logs.configure(log_format or "text", quiet=options["quiet"] is True)
    if data[-1].endswith(".json") and not model_file.endswith(".json"):
        raise UsageError("The model and the data are swapped. Give the model file first.")
    if log_format == "json":
        options["quiet"] = True

    def load() -> Any:
        from streamsub.cli.choosing import choose

        return choose(streamsub.load(model_file), choice)

    return load, data[0] if len(data) == 1 else data


def _finite(fields: dict[str, Any]) -> dict[str, Any]:
    return {
        name: None if isinstance(value, float) and not math.isfinite(value) else value
        for name, value in fields.items()
    }


def _strict_json(fields: dict[str, Any]) -> str:
    return json_text.dumps(_finite(fields))


def _as_json(frame: Any) -> str:
    return json_text.dumps(list(map(_finite, frame.to_dict("records"))))

"""The commands."""

from collections.abc import Callable
from typing import Annotated, Any

import typer

import streamsub
from streamsub.cli import logs
from streamsub.cli.running import (
    Advising,
    AdvisingOnPredictions,
    as_flags,
    reporting_errors,
    split_names,
    with_options,
)
from streamsub.cli.streams import check_outputs, emit, give_up_output
from streamsub.errors import UsageError
from streamsub.options.definitions import MODEL, OUTPUT
from streamsub.options.request import ARGUMENT_HELP, make_request, merge_config
from streamsub.prediction.request import KINDS, PREDICT_OPTIONS, UNSEEN

app = typer.Typer(
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    no_args_is_help=True,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)


def _option(*names: str, text: str, metavar: str | None = None, group: str = OUTPUT) -> Any:
    return typer.Option(*names, help=text, metavar=metavar, show_default=False, rich_help_panel=group)


def _keyword(name: str, metavar: str, group: str = OUTPUT) -> Any:
    return _option("--" + name.replace("_", "-"), text=ARGUMENT_HELP[name], metavar=metavar, group=group)


_DATA_HELP = "A Parquet file, directory, glob or URL, or a Zarr store."
Data = Annotated[str | None, typer.Argument(metavar="DATA", help=_DATA_HELP, show_default=False)]
Formulas = Annotated[
    list[str] | None,
    typer.Argument(metavar="FORMULA...", help="As in statsmodels: 'y ~ x + C(year)'.", show_default=False),
]
ModelPath = Annotated[str, typer.Argument(metavar="MODEL", help="A model file.", show_default=False)]
Out = Annotated[str | None, _keyword("out", "FILE")]
Report = Annotated[str | None, _keyword("report", "FILE")]
Config = Annotated[str | None, _keyword("config", "FILE", "Options")]
Json = Annotated[bool | None, _option("--json/--no-json", text="Print JSON instead of the table.")]
LogFormat = Annotated[str | None, _option("--log-format", text="Of standard error.", metavar="text|json")]
Priors = Annotated[list[str] | None, _keyword("priors", "P,P,...", MODEL)]


def _version(wanted: bool) -> None:
    if wanted:
        with reporting_errors():
            emit(f"streamsub {streamsub.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Regression on Parquet and Zarr data larger than memory, for about the cost of one read.

    \b
    Examples:
      streamsub demo
      streamsub inspect claims/
      streamsub fit claims/ "n_claims ~ age + region" --family poisson --out model.json
      streamsub predict model.json claims/ --out predictions/

    \b
    Exit codes: 0 done, 1 a bug, 2 wrong arguments, 3 unusable data, 4 no trustworthy fit,
    5 output not written, 130 interrupted, 143 terminated.
    """


@app.command(cls=Advising)
@with_options()
def fit(
    data: Data = None,
    formula: Formulas = None,
    out: Out = None,
    json: Json = None,
    report: Report = None,
    config: Config = None,
    priors: Priors = None,
    log_format: LogFormat = None,
    **options: Any,
) -> None:
    """Fit one model, or several on one sample.

    \b
    Examples:
      streamsub fit claims/ "n_claims ~ age + region + offset(log(exposure))" --family poisson
      streamsub fit claims/ "I(n_claims > 0) ~ age" --family binomial --where "year >= 2024" --exact
      streamsub fit claims/ "n_claims ~ age" "n_claims ~ age + I(age**2)" --family poisson
      streamsub fit --config job.toml --state state/ --out model.json
    """
    with reporting_errors(log_format):
        formula, priors = _formulas_and_priors(formula, priors)
        given = {
            "data": data,
            "formula": formula,
            "priors": priors and " ".join(priors),
            "out": out,
            "report": report,
        }
        values, print_ = _prepare("fit", given | options, config, json, log_format)
        formulas = values.pop("formula")
        if isinstance(formulas, str) or (len(formulas) == 1 and "priors" not in values):
            print_(streamsub.fit(formula=formulas, **values))
        else:
            print_(streamsub.fit_many(formulas=formulas, **values))


@app.command(cls=Advising)
@with_options()
def average(
    data: Data = None,
    formula: Formulas = None,
    candidates: Annotated[list[str] | None, _keyword("candidates", "C", MODEL)] = None,
    max_terms: Annotated[int | None, _keyword("max_terms", "N", MODEL)] = None,
    out: Out = None,
    json: Json = None,
    report: Report = None,
    config: Config = None,
    log_format: LogFormat = None,
    **options: Any,
) -> None:
    """Compare sub-models by AIC, and average them.

    \b
    Examples:
      streamsub average claims/ "n_claims ~ age + power + region" --family poisson --candidates forward
      streamsub average claims/ "n_claims ~ age + power" --family poisson \\
          --candidates "n_claims ~ age" "n_claims ~ power"
    """
    with reporting_errors(log_format):
        listed: Any = [*(split_names(candidates, ";") or []), *(formula or [])[1:]]
        chosen = listed[0] if len(listed) == 1 else listed or None
        given = {
            "data": data,
            "formula": formula and formula[0],
            "candidates": chosen,
            "max_terms": max_terms,
        }
        values, print_ = _prepare(
            "average", given | {"out": out, "report": report} | options, config, json, log_format
        )
        print_(streamsub.average(**values))


@app.command(cls=Advising)
@with_options(without=("cov", "exact", "tolerance"))
def sample(
    data: Data = None,
    formula: Formulas = None,
    out: Annotated[
        str | None, _option("--out", text="Required: the Parquet file to write.", metavar="FILE")
    ] = None,
    keep: Annotated[list[str] | None, _keyword("keep", "COLUMNS")] = None,
    config: Config = None,
    priors: Priors = None,
    log_format: LogFormat = None,
    **options: Any,
) -> None:
    """Write the drawn rows with their weights, to fit elsewhere.

    \b
    Example:
      streamsub sample claims/ "n_claims ~ age + region" --family poisson --size 10000 --out rows.parquet
    """
    with reporting_errors(log_format):
        formula, priors = _formulas_and_priors(formula, priors)
        given = {
            "data": data,
            "formula": formula,
            "priors": priors and " ".join(priors),
            "keep": split_names(keep),
        }
        values, _ = _prepare("sample", given | {"out": out} | options, config, None, log_format)
        if "out" not in values:
            raise UsageError("Name the Parquet file to write with --out.")
        table = streamsub.sample(**values)
        total = table["_weight"].to_numpy().sum()
        logs.log.info(f"Wrote {len(table):,} rows whose weights add up to {total:,.0f}.")


@app.command(cls=AdvisingOnPredictions)
@with_options(only=PREDICT_OPTIONS)
def predict(
    model_file: ModelPath,
    data: Annotated[list[str], typer.Argument(metavar="DATA...", help=_DATA_HELP, show_default=False)],
    out: Annotated[
        str | None,
        _option("--out", text="Required: a directory for Parquet parts, or a .parquet file.", metavar="DIR"),
    ] = None,
    kind: Annotated[
        str,
        _option(
            "--kind",
            text="The mean (the default; for softmax, probabilities), the linear predictor, or the class.",
            metavar="|".join(KINDS),
        ),
    ] = "mean",
    interval: Annotated[
        float | None,
        _option("--interval", text="Add confidence limits of this level, such as 0.95.", metavar="LEVEL"),
    ] = None,
    keep: Annotated[
        list[str] | None, _option("--keep", text="Copy these columns of the data.", metavar="COLUMNS")
    ] = None,
    unseen: Annotated[
        str,
        _option(
            "--unseen",
            text="For a level that the fit never saw. Default: error.",
            metavar="|".join(UNSEEN),
            group=MODEL,
        ),
    ] = "error",
    model: Annotated[
        str | None,
        _option(
            "--model",
            text="One of several models, from 1; or an average's best.",
            metavar="N|best",
            group=MODEL,
        ),
    ] = None,
    log_format: LogFormat = None,
    **options: Any,
) -> None:
    """Write a saved model's predictions as Parquet, in the order of the rows.

    \b
    Examples:
      streamsub predict model.json claims/ --out predictions/ --keep policy,year
      streamsub predict model.json claims/ --out latest.parquet --where "year == 2025" --interval 0.95
    """
    with reporting_errors(log_format):
        logs.configure(log_format or "text", quiet=options["quiet"] is True)
        if out is None:
            raise UsageError("Name the directory or the .parquet file to write with --out.")
        if data[-1].endswith(".json") and not model_file.endswith(".json"):
            raise UsageError("The model and the data are swapped. Give the model file first.")
        if log_format == "json":
            options["quiet"] = True
        from streamsub.cli.choosing import choose

        options |= {"kind": kind, "unseen": unseen}  # predict checks them
        choose(streamsub.load(model_file), model).predict(
            data[0] if len(data) == 1 else data,
            out,
            interval=interval,
            keep=split_names(keep),
            **options,
        )


@app.command()
def show(model: ModelPath, json: Json = None, report: Report = None) -> None:
    """Print a saved model.

    \b
    Examples:
      streamsub show model.json
      streamsub show model.json --report report.html
    """
    with reporting_errors():
        print_ = _printer(bool(json), report)
        result = streamsub.load(model)
        if report is not None:
            from streamsub.output import check_writable, write_files

            check_writable(report, [model])
            write_files({report: result.to_html().encode()})
        print_(result)


@app.command()
def inspect(
    data: Annotated[list[str], typer.Argument(metavar="DATA...", help=_DATA_HELP, show_default=False)],
    json: Json = None,
) -> None:
    """List a data set's files, rows and columns, from its metadata alone.

    \b
    Example:
      streamsub inspect claims/
    """
    with reporting_errors():
        from streamsub.cli.inspection import inspection

        emit(inspection(data[0] if len(data) == 1 else data, bool(json)))


@app.command()
def demo(
    rows: Annotated[int, typer.Option("--rows", min=1000, metavar="N", help="Rows to generate.")] = 3_000_000,
    keep: Annotated[
        str | None, _option("--keep", text="Leave the data in this new directory.", metavar="DIR")
    ] = None,
) -> None:
    """Make a data set, fit it, and show the result beside the true coefficients.

    \b
    Example:
      streamsub demo --keep claims/
    """
    with reporting_errors():
        from streamsub.cli.demo import run_demo

        emit(run_demo(rows, keep))


def run() -> None:
    try:
        app(prog_name="streamsub")
    except OSError as error:  # from printing help: the commands report their own failures
        if error.filename is not None:
            raise
        try:
            with reporting_errors():
                give_up_output(error)
        except typer.Exit as failure:
            raise SystemExit(failure.exit_code) from None


def _formulas_and_priors(formulas: list[str] | None, priors: list[str] | None) -> tuple[Any, Any]:
    """In `--priors 0.7 0.3` the parser takes all numbers but the first for formulas."""
    if not formulas or not priors:
        return formulas or None, priors or None
    return [each for each in formulas if "~" in each] or None, priors + [
        each for each in formulas if "~" not in each
    ]


def _prepare(
    command: str, given: dict[str, Any], config: str | None, json: bool | None, log_format: str | None
) -> tuple[dict[str, Any], Callable[[Any], None]]:
    """The keywords for the function, checked before anything slow is imported; and what prints the result."""
    values = merge_config(command, given | {"config": config, "json": json, "log_format": log_format})
    as_json, style = values.pop("json", False), values.pop("log_format", "text")
    if not isinstance(as_json, bool):
        raise UsageError(f"json must be true or false, not {as_json!r}.")
    logs.configure(style, quiet=values.get("quiet") is True, verbose=values.get("verbose") is True)
    if style == "json":
        values["quiet"] = True
    try:
        request = make_request(command, values)
    except UsageError as error:
        raise error if config else UsageError(as_flags(str(error))) from None
    formulas = request.formulas
    if len(formulas) > 1 and "~" not in formulas[0]:
        raise UsageError(
            f"{formulas[0]!r} is not a formula. Put the formula in quotes, and a glob too, so that the shell "
            "leaves them whole."
        )
    return values, _printer(as_json, request.out, request.report)


def _printer(as_json: bool, *outputs: str | None) -> Callable[[Any], None]:
    if not check_outputs(*filter(None, outputs)):
        return lambda _: None
    return lambda result: emit(result.to_json() if as_json else result.summary())

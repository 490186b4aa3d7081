"""The commands."""

from collections.abc import Callable
from typing import Annotated, Any

import typer

import streamsub
from streamsub.cli import logs, saved
from streamsub.cli.parameters import (
    DATA_HELP,
    Config,
    Data,
    Exponentiate,
    Format,
    Formulas,
    Json,
    LogFormat,
    Out,
    Priors,
    Report,
    keyword,
    option,
)
from streamsub.cli.printing import Style, printer, write_report
from streamsub.cli.running import (
    Advising,
    AdvisingOnPredictions,
    Command,
    as_flags,
    reporting_errors,
    split_names,
    with_options,
)
from streamsub.cli.streams import emit, give_up_output
from streamsub.errors import UsageError
from streamsub.options.definitions import DATA_OPTIONS, MODEL
from streamsub.options.request import make_request, merge_config
from streamsub.prediction.request import PREDICT_OPTIONS

_TABLE_FILES = (".csv", ".md", ".tex")

app = typer.Typer(
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    no_args_is_help=True,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)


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
    """Regression on Parquet, CSV and Zarr data larger than memory, for about the cost of one read.

    \b
    Examples:
      streamsub demo
      streamsub inspect claims/
      streamsub fit claims/ "n_claims ~ age + region" --family poisson --out model.json
      streamsub evaluate model.json claims/ --by region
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
    format: Format = None,
    exponentiate: Exponentiate = None,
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
        values, print_ = _prepare(
            "fit",
            given | options | {"format": format, "exponentiate": exponentiate},
            config,
            json,
            log_format,
        )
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
    candidates: Annotated[list[str] | None, keyword("candidates", "C", MODEL)] = None,
    max_terms: Annotated[int | None, keyword("max_terms", "N", MODEL)] = None,
    out: Out = None,
    json: Json = None,
    format: Format = None,
    exponentiate: Exponentiate = None,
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
            "average",
            given | {"out": out, "report": report, "format": format, "exponentiate": exponentiate} | options,
            config,
            json,
            log_format,
        )
        print_(streamsub.average(**values))


@app.command(cls=Advising)
@with_options(without=("ridge", "lasso", "likelihood", "cluster"))
def path(
    data: Data = None,
    formula: Formulas = None,
    l1_ratio: Annotated[float | None, keyword("l1_ratio", "X", MODEL)] = None,
    penalties: Annotated[str | None, keyword("penalties", "X,X,...", MODEL)] = None,
    folds: Annotated[str | None, keyword("folds", "N|COLUMN", MODEL)] = None,
    out: Out = None,
    json: Json = None,
    format: Format = None,
    exponentiate: Exponentiate = None,
    report: Report = None,
    config: Config = None,
    log_format: LogFormat = None,
    **options: Any,
) -> None:
    """Fit a lasso at many penalties, and choose one by cross-validation.

    \b
    Examples:
      streamsub path claims/ "n_claims ~ age * region + power" --family poisson --standardize --out path.json
      streamsub path claims/ "n_claims ~ age + power" --family poisson --folds "fold(policy, 5)"
    """
    with reporting_errors(log_format):
        given = {
            "data": data,
            "formula": formula or None,
            "l1_ratio": l1_ratio,
            "penalties": penalties,
            "folds": folds,
        }
        shown = {"out": out, "report": report, "format": format, "exponentiate": exponentiate}
        values, print_ = _prepare("path", given | shown | options, config, json, log_format)
        print_(streamsub.path(**values))


@app.command(cls=Advising)
@with_options(without=("cluster", "likelihood", "cov", "exact", "tolerance"))
def sample(
    data: Data = None,
    formula: Formulas = None,
    out: Annotated[
        str | None, option("--out", text="Required: the Parquet file to write.", metavar="FILE")
    ] = None,
    keep: Annotated[list[str] | None, keyword("keep", "COLUMNS")] = None,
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


for _command in (saved.predict, saved.evaluate, saved.margins):
    app.command(cls=AdvisingOnPredictions)(with_options(only=PREDICT_OPTIONS)(_command))
app.command(cls=Command)(saved.show)


@app.command(cls=Command)
@with_options(only=DATA_OPTIONS)
def inspect(
    data: Annotated[list[str], typer.Argument(metavar="DATA...", help=DATA_HELP, show_default=False)],
    json: Json = None,
    **options: Any,
) -> None:
    """List a data set's files, rows and columns.

    \b
    Example:
      streamsub inspect claims/
    """
    with reporting_errors():
        from streamsub.cli.inspection import inspection

        emit(inspection(data[0] if len(data) == 1 else data, bool(json), options))


@app.command()
def demo(
    rows: Annotated[int, typer.Option("--rows", min=1000, metavar="N", help="Rows to generate.")] = 3_000_000,
    keep: Annotated[
        str | None, option("--keep", text="Leave the data in this new directory.", metavar="DIR")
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
    shown = Style.of(*(values.pop(name, None) for name in ("json", "format", "exponentiate")))
    style = values.pop("log_format", "text")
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
    if command != "sample" and shown.format != "text" and (request.out or "").lower().endswith(_TABLE_FILES):
        logs.log.warning("--out takes the model file, which is JSON. To keep the table, redirect it with >.")
    print_ = printer(shown, request.out, request.report)
    if not (shown.exponentiate and request.report):
        return values, print_

    def with_ratios(result: Any) -> None:
        """The function has written the report on the scale of the link."""
        write_report(result.to_html(exponentiate=True), request.report, [])
        print_(result)

    return values, with_ratios

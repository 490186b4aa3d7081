"""The arguments and flags that several commands have."""

from typing import Annotated, Any

import typer

from streamsub.cli.printing import FORMATS
from streamsub.options.definitions import MODEL, OUTPUT
from streamsub.options.request import ARGUMENT_HELP
from streamsub.prediction.request import UNSEEN


def option(*names: str, text: str, metavar: str | None = None, group: str = OUTPUT) -> Any:
    return typer.Option(*names, help=text, metavar=metavar, show_default=False, rich_help_panel=group)


def keyword(name: str, metavar: str, group: str = OUTPUT) -> Any:
    return option("--" + name.replace("_", "-"), text=ARGUMENT_HELP[name], metavar=metavar, group=group)


DATA_HELP = "Parquet or CSV (a file, directory, glob or URL), a Delta or Iceberg table, or a Zarr store."
Data = Annotated[str | None, typer.Argument(metavar="DATA", help=DATA_HELP, show_default=False)]
Formulas = Annotated[
    list[str] | None,
    typer.Argument(metavar="FORMULA...", help="As in statsmodels: 'y ~ x + C(year)'.", show_default=False),
]
ModelPath = Annotated[str, typer.Argument(metavar="MODEL", help="A model file.", show_default=False)]
Out = Annotated[str | None, keyword("out", "FILE")]
Report = Annotated[str | None, keyword("report", "FILE")]
Config = Annotated[str | None, keyword("config", "FILE", "Options")]
Json = Annotated[bool | None, option("--json/--no-json", text="Print JSON instead of the table.")]
LogFormat = Annotated[str | None, option("--log-format", text="Of standard error.", metavar="text|json")]
Priors = Annotated[list[str] | None, keyword("priors", "P,P,...", MODEL)]
Locations = Annotated[list[str], typer.Argument(metavar="DATA...", help=DATA_HELP, show_default=False)]
Format = Annotated[
    str | None, option("--format", text="Of the table. Default: text.", metavar="|".join(FORMATS))
]
Exponentiate = Annotated[
    bool | None,
    option("--exponentiate/--no-exponentiate", text="Show ratios, and each factor's reference level."),
]
Unseen = Annotated[
    str,
    option(
        "--unseen",
        text="For a level that the fit never saw. Default: error.",
        metavar="|".join(UNSEEN),
        group=MODEL,
    ),
]
Choice = Annotated[
    str | None,
    option(
        "--model",
        text="One of several models, from 1; an average's or a path's best; or a path's sparse.",
        metavar="N|best|sparse",
        group=MODEL,
    ),
]

"""What every command shares: flags made from the options, printing, and exit codes."""

import contextlib
import inspect
import itertools
import re
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import Field
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from streamsub import cleanup
from streamsub.cli import logs
from streamsub.errors import StreamsubError, StreamsubWarning, UsageError
from streamsub.options import hints
from streamsub.options.definitions import GROUPS, describe, option_fields, written_options

_REPEATED = "streamsub.repeated"
_JOINING = {
    "--where": " Join conditions with 'and'.",
    "--cluster": " Join columns with a comma.",
    "--test": " Join constraints with a comma.",
}


class Command(TyperCommand):
    """Warns of a flag whose value a later one replaces, and logs wrong arguments in the format asked for."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        given = list(args)
        try:
            rest = self._parsed(ctx, args)
        except Exception as error:  # Click's UsageError, from whichever copy of Click this Typer uses
            as_json = "--log-format=json" in given or ("--log-format", "json") in itertools.pairwise(given)
            if as_json and hasattr(error, "format_message"):
                with reporting_errors("json"):
                    raise UsageError(error.format_message()) from None
            raise
        met: list[Any] = self.make_parser(ctx).parse_args(given)[2]
        ctx.meta[_REPEATED] = [
            x.opts[0] for x, n in Counter(met).items() if n > 1 and not (x.multiple or x.is_flag)
        ]
        return rest

    def _parsed(self, ctx: Any, args: list[str]) -> list[str]:
        return super().parse_args(ctx, args)

    def invoke(self, ctx: Any) -> Any:
        """The warning comes last, when a job file has had its say on the log's format."""
        result = super().invoke(ctx)
        for flag in ctx.meta[_REPEATED]:
            logs.log.warning(
                f"{flag} was given more than once, and only the last counted.{_JOINING.get(flag, '')}"
            )
        return result


class Advising(Command):
    """Answers a flag that another tool has with what to write here, and groups its help."""

    advice: Mapping[str, str] = hints.FIT_OPTIONS | dict.fromkeys(
        ("data", "formula"), "Give the data and then the formula, without flags."
    )

    def _parsed(self, ctx: Any, args: list[str]) -> list[str]:
        try:
            return super()._parsed(ctx, args)
        except Exception as error:  # Click's NoSuchOption
            flag = getattr(error, "option_name", "")
            if advice := hints.option_advice(flag, self.advice):
                ctx.fail(f"No such option: {flag}. {as_flags(advice)}")
            raise

    def format_options(self, ctx: Any, formatter: Any) -> None:
        """Typer has groups only in Rich's help, which is slow to import."""
        sections: dict[str, list[Any]] = {title: [] for title in ("Arguments", "Options", *GROUPS)}
        for parameter in self.get_params(ctx):
            usual = "Arguments" if parameter.param_type_name == "argument" else "Options"
            if record := parameter.get_help_record(ctx):
                sections[getattr(parameter, "rich_help_panel", None) or usual].append(record)
        for title, records in sections.items():
            if records:
                with formatter.section(title):
                    formatter.write_dl(records)


class AdvisingOnPredictions(Advising):
    advice = hints.PREDICT_OPTIONS


def as_flags(text: str) -> str:
    """With weight_type="frequency" as --weight-type frequency, and so on."""

    def flag(match: re.Match[str]) -> str:
        value = match[2] if " " in match[2] else match[2].strip('"')
        return f"--{match[1].replace('_', '-')}" + f" {value}" * (value != "True")

    names = "|".join([*option_fields(), "out", "kind", "interval"])
    return re.sub(rf'\b({names})=("[^"]*"|True|\d+(?:\.\d+)?)', flag, text)


def with_options(only: Sequence[str] | None = None, without: Sequence[str] = ()) -> Callable[[Any], Any]:
    """Give a command that takes **options a flag for each. A flag that is not given arrives as None."""

    def decorate(command: Any) -> Any:
        signature = inspect.signature(command)
        parameters = [each for each in signature.parameters.values() if each.kind is not each.VAR_KEYWORD]
        for name, field in written_options().items():
            if (only is None or name in only) and name not in without:
                annotation = _flag(name, field)
                parameters.append(
                    inspect.Parameter(
                        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
                    )
                )
        command.__signature__ = signature.replace(parameters=parameters)
        command.__annotations__ = {each.name: each.annotation for each in parameters}
        return command

    return decorate


def _flag(name: str, option: Field[Any]) -> Any:
    flag, rules = name.replace("_", "-"), option.metadata
    kind, choices = rules["kind"], rules["choices"] or rules["names"]
    parsed = str if kind is bytes or "word" in rules else kind
    declared = typer.Option(
        f"--{flag}/--no-{flag}" if kind is bool else f"--{flag}",
        help=describe(option),
        metavar=rules.get("metavar") or "|".join(choices) or {int: "N", float: "X"}.get(kind),
        show_default=False,
        autocompletion=(lambda: list(choices)) if choices else None,
        rich_help_panel=rules["group"],
    )
    return Annotated[parsed | None, declared]


@contextlib.contextmanager
def reporting_errors(log_format: str | None = None) -> Iterator[None]:
    """Turn warnings into log lines, and failures into a message and an exit code."""
    logs.configure("json" if log_format == "json" else "text")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", StreamsubWarning)
            warnings.showwarning = lambda message, *_, **__: logs.log.warning(str(message))
            yield
    except Exception as error:
        if cleanup.abandoned():
            # A signal has removed files under this thread, and is about to end the process.
            time.sleep(2)
        if isinstance(error, StreamsubError):
            logs.log.error(str(error), extra={"exit_code": error.exit_code})
            raise typer.Exit(error.exit_code) from None
        logs.log.exception(
            "This is a bug in streamsub. Please report it with these lines.", extra={"exit_code": 1}
        )
        raise typer.Exit(1) from None


def split_names(values: Sequence[str] | None, separator: str = ",") -> list[str] | None:
    """A flag that may be repeated, and may hold several items."""
    return (
        [item.strip() for value in values for item in value.split(separator) if item.strip()]
        if values
        else None
    )

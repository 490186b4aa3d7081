"""What every command shares: flags made from the options, printing, and exit codes."""

import contextlib
import inspect
import os
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Annotated, Any

import typer

from streamsub import cleanup
from streamsub.cli import logs
from streamsub.errors import OutputError, StreamsubError, StreamsubWarning
from streamsub.options import option_fields


def with_options(only: Sequence[str] | None = None, without: Sequence[str] = ()) -> Callable[[Any], Any]:
    """Give a command that takes **options a flag for each. A flag that is not given arrives as None."""

    def decorate(command: Any) -> Any:
        signature = inspect.signature(command)
        parameters = [each for each in signature.parameters.values() if each.kind is not each.VAR_KEYWORD]
        for name, field in option_fields().items():
            if (only is None or name in only) and name not in without:
                annotation = _flag(name, field.default, field.metadata)
                parameters.append(
                    inspect.Parameter(
                        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
                    )
                )
        command.__signature__ = signature.replace(parameters=parameters)
        command.__annotations__ = {each.name: each.annotation for each in parameters}
        return command

    return decorate


def _flag(name: str, default: Any, rules: Any) -> Any:
    flag, kind, text = "--" + name.replace("_", "-"), rules["kind"], rules["help"]
    if kind is bool:
        return Annotated[
            bool | None,
            typer.Option(
                f"{flag}/--no-{flag[2:]}", help=text + " Default: on." * default, show_default=False
            ),
        ]
    choices = rules.get("choices", ())
    option = typer.Option(
        flag,
        help=text if default is None else f"{text} Default: {default}.",
        metavar=rules.get("metavar") or "|".join(choices) or {int: "N", float: "X"}[kind],
        show_default=False,
        autocompletion=(lambda: list(choices)) if choices else None,
    )
    return Annotated[(str if kind is bytes else kind) | None, option]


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


def emit(text: str) -> None:
    """Write a result to standard output."""
    encoding = sys.stdout.encoding or "utf-8"
    try:
        sys.stdout.write(text.rstrip("\n").encode(encoding, "backslashreplace").decode(encoding) + "\n")
        sys.stdout.flush()
    except OSError as error:
        # Otherwise the interpreter fails on the same buffer when it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if not isinstance(error, BrokenPipeError):
            raise OutputError(f"Cannot write to standard output: {error.strerror}.") from None


def split_names(values: Sequence[str] | None, separator: str = ",") -> list[str] | None:
    """A flag that may be repeated, and may hold several items."""
    return (
        [item.strip() for value in values for item in value.split(separator) if item.strip()]
        if values
        else None
    )

"""How a command shows its result."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from streamsub.cli.streams import check_outputs, emit
from streamsub.errors import UsageError

FORMATS = ("text", "markdown", "latex", "csv")


class Style(NamedTuple):
    json: bool
    format: str
    exponentiate: bool

    @classmethod
    def of(cls, json: object, format: object, exponentiate: object = None) -> "Style":
        """From flags or a job file. None stands for not given."""
        for name, value in (("json", json), ("exponentiate", exponentiate)):
            if not isinstance(value, bool | None):
                raise UsageError(f"{name} must be true or false, not {value!r}.")
        if format not in (None, *FORMATS):
            raise UsageError(
                f"format cannot be {format!r}. The choices are {', '.join(FORMATS)}; for JSON, use --json."
            )
        if json and (exponentiate or format not in (None, "text")):
            raise UsageError(
                "--format and --exponentiate are for tables. Leave them out, or leave out --json."
            )
        return cls(bool(json), str(format or "text"), bool(exponentiate))

    def table(self, summary: Any) -> str:
        return str(getattr(summary, f"as_{self.format}")())

    def text(self, result: Any) -> str:
        if self.json:
            return str(result.to_json())
        return self.table(result.summary(exponentiate=True) if self.exponentiate else result.summary())


def printer(style: Style, *outputs: str | None) -> Callable[[Any], None]:
    """It prints nothing if one of the outputs is standard output."""
    if not check_outputs(*filter(None, outputs)):
        return lambda _: None
    return lambda result: emit(style.text(result))


def write_report(page: str, location: Any, inputs: Sequence[str]) -> None:
    from streamsub.output import check_writable, write_files

    check_writable(location, list(inputs))
    write_files({location: page.encode()})

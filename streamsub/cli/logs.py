"""Standard error: bare messages on a terminal, timestamped lines or JSON in a log."""

import datetime
import json
import logging
import sys

from streamsub.errors import UsageError
from streamsub.text import printable

log = logging.getLogger("streamsub")

_EXTRA_FIELDS = ("stage", "rows", "exit_code")


class _Formatter(logging.Formatter):
    def __init__(self, style: str) -> None:
        super().__init__()
        self._kind = style

    def format(self, record: logging.LogRecord) -> str:
        time = datetime.datetime.fromtimestamp(record.created).astimezone().isoformat(timespec="seconds")
        trace = self.formatException(record.exc_info) if record.exc_info else None
        if self._kind == "json":
            extra = {name: getattr(record, name) for name in _EXTRA_FIELDS if hasattr(record, name)}
            line = {"time": time, "level": record.levelname.lower(), "message": record.getMessage(), **extra}
            return json.dumps(line | ({"traceback": trace} if trace else {}))
        message = printable(record.getMessage()) + (f"\n{trace}" if trace else "")
        if self._kind == "lines":
            return f"{time} {record.levelname} {message}"
        return f"{record.levelname.capitalize()}: {message}" if record.levelno >= logging.WARNING else message


def configure(log_format: object = "text", *, quiet: bool = False, verbose: bool = False) -> None:
    if log_format not in ("text", "json"):
        raise UsageError(f"log_format must be text or json, not {log_format!r}.")
    handler = logging.StreamHandler()
    terminal = sys.stderr is not None and sys.stderr.isatty()
    handler.setFormatter(_Formatter("json" if log_format == "json" else "bare" if terminal else "lines"))
    log.handlers[:] = [handler]
    log.propagate = False
    log.setLevel(logging.DEBUG if verbose else logging.WARNING if quiet else logging.INFO)

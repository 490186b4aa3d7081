"""The expected failures, each with the command's exit code."""

import difflib
from collections.abc import Iterable


class StreamsubError(Exception):
    """An expected failure: what was found, where, and what to do about it."""

    exit_code = 1


class UsageError(StreamsubError):
    """Wrong arguments, formula or config."""

    exit_code = 2


class DataError(StreamsubError):
    """The data cannot be read or used."""

    exit_code = 3


class FitError(StreamsubError):
    """No trustworthy fit: separation, no convergence, or the tolerance was not met."""

    exit_code = 4


class OutputError(StreamsubError):
    """The output cannot be written."""

    exit_code = 5


class StreamsubWarning(UserWarning):
    """The result stands, with a caveat."""


def suggest(name: str, known: Iterable[str], cutoff: float = 0.6) -> str:
    """A sentence that offers the known names closest to a wrong one, or lists the first few."""
    names = list(known)
    folded = {known_name.casefold(): known_name for known_name in names}
    close = difflib.get_close_matches(name.casefold()[:200], folded, n=3, cutoff=cutoff)
    if close:
        return "Did you mean " + " or ".join(repr(folded[match]) for match in close) + "?"
    return f"The choices are {listing(map(repr, names), 12)}."


def listing(items: Iterable[str], most: int = 8) -> str:
    """Items joined by commas, cut short after the first few."""
    names = list(items)
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more

"""Opening a model file."""

import os

from streamsub.errors import DataError
from streamsub.paths import Location, check_inputs
from streamsub.report.page import render
from streamsub.results.fit import Fit
from streamsub.results.model_file import Record, damage, from_json
from streamsub.results.several import AveragedFit, Fits
from streamsub.sources import locations

_KINDS: dict[str, type[Fit | Fits]] = {"fit": Fit, "average": AveragedFit, "many": Fits}


def load(path: Location) -> Fit | Fits:
    """The result that a model file holds. `path` may be a URL."""
    name = locations.redact(path)
    record = from_json(_read(os.fspath(path)), name)
    with damage(f"The model file {name}", RecursionError):
        return _checked(record)


def _read(location: str) -> bytes:
    check_inputs(location)
    if not os.path.exists(location) or os.path.isfile(location):
        return locations.read_bytes(location)
    # Arrow opens only what it can seek in, and this may be a pipe.
    try:
        with open(location, "rb") as stream:
            return stream.read()
    except OSError as error:
        raise DataError(f"Cannot read {location}: {error.strerror}. Name a model file.") from None


def _checked(record: Record) -> Fit | Fits:
    """Use every part once, so that damage shows now and not in the middle of the user's work."""
    result = _KINDS[record["kind"]](record)
    fits = list(result) if isinstance(result, Fits) else [result]
    if isinstance(result, AveragedFit):
        fits.append(result.best)
    for each in [result, *(fit for fit in fits if fit is not result)]:
        render(each._page(), each._charts(), None)
    for fit in fits:
        fit.cov_params()
    return result

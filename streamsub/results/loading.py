"""Opening a model file."""

import os

from streamsub.errors import DataError
from streamsub.results.fit import Fit
from streamsub.results.model_file import Record, from_json
from streamsub.results.output import Location
from streamsub.results.several import AveragedFit, Fits
from streamsub.sources import locations

_KINDS: dict[str, type[Fit | Fits]] = {"fit": Fit, "average": AveragedFit, "many": Fits}


def load(path: Location) -> Fit | Fits:
    """The result that a model file holds. `path` may be a URL."""
    name = locations.redact(path)
    record = from_json(locations.read_bytes(os.fspath(path)), name)
    try:
        return _checked(record)
    except (KeyError, TypeError, ValueError, IndexError, AttributeError, ArithmeticError) as error:
        raise DataError(
            f"The model file {name} is damaged: {type(error).__name__} {error}. Fit the model again."
        ) from None


def _checked(record: Record) -> Fit | Fits:
    """Use every part once, so that damage shows now and not in the middle of the user's work."""
    result = _KINDS[record["kind"]](record)
    result.summary()
    for fit in result if isinstance(result, Fits) else [result]:
        fit.cov_params()
    return result

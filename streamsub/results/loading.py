"""Opening a model file."""

import os
from collections.abc import Callable

from streamsub.errors import DataError
from streamsub.model_file.effects import LargeEffects, effects_location
from streamsub.model_file.schema import AverageRecord, FitRecord, ManyRecord, PathRecord
from streamsub.model_file.text import from_json
from streamsub.paths import Location, absolute, check_inputs
from streamsub.results.fit import Fit
from streamsub.results.path import PenaltyPath
from streamsub.results.several import AveragedFit, Fits
from streamsub.sources import locations

_RESULTS: dict[type, Callable[..., Fit | Fits | PenaltyPath]] = {
    FitRecord: Fit,
    AverageRecord: AveragedFit,
    ManyRecord: Fits,
    PathRecord: PenaltyPath,
}


def load(path: Location) -> Fit | Fits | PenaltyPath:
    """The result that a model file holds: a `Fit`, an `AveragedFit`, `Fits` or a `PenaltyPath`.

    Parameters
    ----------
    path
        A file that `save` or `out` wrote. It may be a URL.

    Examples
    --------
    >>> streamsub.fit("claims/", "n_claims ~ age", "poisson").save("model.json")
    >>> fit = streamsub.load("model.json")
    """
    record = from_json(_read(os.fspath(path)), locations.redact(path))
    if isinstance(record, FitRecord) and record.absorbed is not None:
        place = effects_location(path)
        return Fit(
            record, LargeEffects(location=place if locations.is_url(place) else absolute(place, DataError))
        )
    return _RESULTS[type(record)](record)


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

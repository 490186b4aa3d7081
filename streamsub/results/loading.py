"""Opening a model file."""

import os

from streamsub.results.fit import Fit
from streamsub.results.model_file import Record, damage, from_json
from streamsub.results.output import Location
from streamsub.results.report.page import render
from streamsub.results.several import AveragedFit, Fits
from streamsub.sources import locations

_KINDS: dict[str, type[Fit | Fits]] = {"fit": Fit, "average": AveragedFit, "many": Fits}


def load(path: Location) -> Fit | Fits:
    """The result that a model file holds. `path` may be a URL."""
    name = locations.redact(path)
    record = from_json(locations.read_bytes(os.fspath(path)), name)
    with damage(f"The model file {name}", RecursionError):
        return _checked(record)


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

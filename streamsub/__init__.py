"""Regression on Parquet, CSV and Zarr data larger than memory.

Only the names in `__all__` are public. The heavy ones are imported on first use, so that the command
starts quickly.
"""

import importlib
from typing import TYPE_CHECKING, Any

from streamsub._version import __version__
from streamsub.errors import DataError, FitError, OutputError, StreamsubError, StreamsubWarning, UsageError

if TYPE_CHECKING:
    from streamsub.api import average, fit, fit_many, path, quadratic_formulas, sample
    from streamsub.inspection import inspect
    from streamsub.results.evaluation import Evaluation
    from streamsub.results.fit import Fit
    from streamsub.results.loading import load
    from streamsub.results.path import PenaltyPath
    from streamsub.results.several import AveragedFit, Fits, side_by_side

__all__ = [
    "AveragedFit",
    "DataError",
    "Evaluation",
    "Fit",
    "FitError",
    "Fits",
    "OutputError",
    "PenaltyPath",
    "StreamsubError",
    "StreamsubWarning",
    "UsageError",
    "__version__",
    "average",
    "fit",
    "fit_many",
    "inspect",
    "load",
    "path",
    "quadratic_formulas",
    "sample",
    "side_by_side",
]

_HOMES = {
    "Fit": "results.fit",
    "Fits": "results.several",
    "AveragedFit": "results.several",
    "Evaluation": "results.evaluation",
    "side_by_side": "results.several",
    "PenaltyPath": "results.path",
    "load": "results.loading",
    "inspect": "inspection",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'streamsub' has no attribute {name!r}")
    return getattr(importlib.import_module(f"streamsub.{_HOMES.get(name, 'api')}"), name)


def __dir__() -> list[str]:
    return __all__

"""How many rows to take. Sizes depend on the data and the model, never on threads or memory."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from streamsub.design.model import Model
from streamsub.design.values import FLOAT_SIZES
from streamsub.execution.records import storable
from streamsub.families.base import pairs
from streamsub.sources.base import Column, Kind

# The memory for the sample, and again for the pilot, that keeps a usual job under 500 MB.
_BYTES, _BYTES_A_PARAMETER = 24 * 2**20, 100_000
# Below each range, a Newton step on the rows costs less than its fixed overhead. Above, it shows beside a
# read.
_USUAL_SAMPLE, _LARGEST_SAMPLE = 50_000, 400_000
_SMALLEST_PILOT, _LARGEST_PILOT = 20_000, 150_000
_FEWEST_A_PARAMETER = 20  # twice the customary ten, so that a fit exists whatever memory says
_SAMPLE_A_PARAMETER = 1000  # estimates each sampling variance to a few percent
_PILOT_A_PARAMETER = 100  # times sqrt(rows / sample): by the formula below, an error near a hundredth
# Shares of the data beyond which a larger sample, or a better pilot, costs more than it saves.
_ROWS_A_DRAW, _PILOT_SHARE = 8, 1 / 12
_DRAWS_A_CERTAINTY_UNIT = (5, 25)  # so that they add little to the cost of the fit
# Bytes in a row: text is guessed; each curvature has four working copies; weights, indices and the like.
_TEXT_BYTES, _CURVATURE_BYTES, _BOOKKEEPING_BYTES = 20, 32, 64


@storable
@dataclass(frozen=True)
class Sizes:
    pilot: int
    sample: int
    rows: int  # of the data, when they were chosen

    @property
    def certain(self) -> tuple[int, ...]:
        """How many certainty units are taken besides, by the first kind of priority and by the second."""
        return tuple(max(1, self.sample // draws) for draws in _DRAWS_A_CERTAINTY_UNIT)


def raw_bytes(columns: Sequence[Column]) -> int:
    """Memory for one row as read."""
    return sum(_TEXT_BYTES if c.kind is Kind.CATEGORY else FLOAT_SIZES.get(c.type, 8) for c in columns)


def row_bytes(columns: Sequence[Column], models: Sequence[Model] = ()) -> int:
    """Memory for one row in a sample: as read, in the largest matrix, and its derivatives."""
    raw = raw_bytes(columns)
    derived = [model.row_bytes + _CURVATURE_BYTES * len(pairs(model.family.predictors)) for model in models]
    return raw + max(derived, default=raw) + _BOOKKEEPING_BYTES


def derived_values(models: Sequence[Model]) -> int:
    """How many numbers a scan computes for each row: the curvatures' copies, and each model's score."""
    return _CURVATURE_BYTES // 8 * len(pairs(models[0].family.predictors)) + len(models)


def surely_fits(rows: int, columns: Sequence[Column]) -> bool:
    """Whether the sample would hold this many rows, whatever the levels turn out to be."""
    return rows <= min(_USUAL_SAMPLE, _BYTES // row_bytes(columns))


def choose_sizes(rows: int, columns: Sequence[Column], models: Sequence[Model], served: float) -> Sizes:
    """The anchored error, in standard errors, goes as parameters / pilot x sqrt(rows / sample).

    A row's remainder has a gradient of the order of its squared change in linear predictor, which is about
    parameters / pilot. Their estimated sum then errs by rows / sqrt(sample) times that, and one standard
    error is a gradient of sqrt(rows). Only a share of the rows is `served` by the pilot's anchor.
    """
    parameters, each = max(model.parameters for model in models), row_bytes(columns, models)
    fewest, most = _FEWEST_A_PARAMETER * parameters, max(_BYTES, _BYTES_A_PARAMETER * parameters) // each
    sample = max(_USUAL_SAMPLE, min(_SAMPLE_A_PARAMETER * parameters, _LARGEST_SAMPLE, rows // _ROWS_A_DRAW))
    sample = max(fewest, min(sample, most))
    pilot = min(
        _PILOT_A_PARAMETER * parameters * math.sqrt(served * rows / sample),
        rows * _PILOT_SHARE,
        _LARGEST_PILOT,
    )
    return Sizes(max(fewest, min(max(int(pilot), _SMALLEST_PILOT), most)), sample, rows)

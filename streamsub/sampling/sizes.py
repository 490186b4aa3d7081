"""How many rows to take. Sizes depend on the data and the model, never on threads or memory."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from streamsub.design.model import Model
from streamsub.execution.records import storable
from streamsub.families.base import pairs
from streamsub.sources.base import Column, Kind

# For the sample, and again for the pilot.
_BYTES, _BYTES_A_PARAMETER = 24 * 2**20, 100_000
_USUAL_SAMPLE = 50_000
_LARGEST_SAMPLE = 400_000
_SMALLEST_PILOT = 20_000
_LARGEST_PILOT = 150_000
_ROWS_A_PARAMETER = 20
_PILOT_SHARE = 1 / 12  # of the data, beyond which a better pilot is not worth its cost


@storable
@dataclass(frozen=True)
class Sizes:
    pilot: int
    sample: int
    rows: int  # of the data, when they were chosen

    @property
    def whole(self) -> int:
        """How many of the most extreme rows are taken by rule."""
        return max(1, self.sample // 5)


def raw_bytes(columns: Sequence[Column]) -> int:
    """Memory for one row as read. Text is guessed."""
    return sum(
        20 if column.kind is Kind.CATEGORY else 4 if str(column.type) == "float" else 8 for column in columns
    )


def row_bytes(columns: Sequence[Column], models: Sequence[Model] = ()) -> int:
    """Memory for one row in a sample: as read, in the largest matrix, and its derivatives."""
    raw = raw_bytes(columns)
    return (
        raw
        + max((model.row_bytes + 32 * len(pairs(model.family.width)) for model in models), default=raw)
        + 64
    )


def surely_fits(rows: int, columns: Sequence[Column]) -> bool:
    """Whether the sample would hold this many rows, whatever the levels turn out to be."""
    return rows <= min(_USUAL_SAMPLE, _BYTES // row_bytes(columns))


def choose_sizes(rows: int, columns: Sequence[Column], models: Sequence[Model]) -> Sizes:
    """The sampling error, in standard errors, goes as parameters / pilot x sqrt(rows / sample)."""
    parameters, each = max(model.parameters for model in models), row_bytes(columns, models)
    fewest, most = _ROWS_A_PARAMETER * parameters, max(_BYTES, _BYTES_A_PARAMETER * parameters) // each
    sample = min(max(_USUAL_SAMPLE, 1000 * parameters), _LARGEST_SAMPLE, max(_USUAL_SAMPLE, rows // 8))
    sample = max(fewest, min(sample, most))
    pilot = min(100 * parameters * math.sqrt(rows / sample), rows * _PILOT_SHARE, _LARGEST_PILOT)
    return Sizes(max(fewest, min(max(int(pilot), _SMALLEST_PILOT), most)), sample, rows)


def rows_for_a_good_anchor(model: Model, rows: int, sample: int, information: float, tolerance: float) -> int:
    """How many rows the first estimate should rest on for one read to meet the tolerance.

    `information` is the mean curvature of a row over the dispersion. The constants are measured: rare
    levels make the worst coefficient of a categorical model about four times worse.
    """
    spread = 6.0 if model.layout.coded else 1.5
    wanted = spread * model.parameters * math.sqrt(rows / (sample * information)) / (0.5 * tolerance)
    return int(min(wanted, rows * _PILOT_SHARE))

"""The work on a run of chunks. Everything here is picklable, so it can run on a cluster."""

import json
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from streamsub.design.frame import BatchOrigin
from streamsub.design.row_filter import RowFilter
from streamsub.execution.executor import checkpoint
from streamsub.execution.passes import batch_rows
from streamsub.output import writing
from streamsub.prediction.formats import FileFormat
from streamsub.prediction.predictor import Predictor
from streamsub.sources import Chunk, Column, locations
from streamsub.sources.columns import conform, make_batch, schema_of

ABSENT = "absent "  # counts of the rows in batches that lack a filter's text


@dataclass(frozen=True)
class PredictionPlan:
    """What all tasks share."""

    predictor: Predictor
    row_filter: RowFilter
    columns: tuple[Column, ...]  # everything to read, kept columns in their own types
    kept: pa.Schema

    @property
    def schema(self) -> pa.Schema:
        return pa.schema([*self.kept, *self.predictor.kind.schema])


@dataclass(frozen=True)
class Part:
    chunks: Sequence[Chunk]
    place: locations.Place | None = None  # the file to write

    @property
    def rows(self) -> int:
        return sum(chunk.rows for chunk in self.chunks)


def compute_part(plan: PredictionPlan, part: Part) -> tuple[pa.Table, Counter[str]]:
    counts: Counter[str] = Counter()
    return pa.Table.from_batches(list(_batches(plan, part, counts)), plan.schema), counts


def write_part(format: FileFormat, plan: PredictionPlan, part: Part) -> tuple[int, Counter[str]]:
    """The size of the file, and the counts of rows."""
    place = part.place
    assert place is not None

    def attempt() -> tuple[int, Counter[str]]:
        counts: Counter[str] = Counter()
        return format.write(place, plan.schema, _batches(plan, part, counts)), counts

    with writing(place.url or place.shown):
        return place.request(attempt)


def _batches(plan: PredictionPlan, part: Part, counts: Counter[str]) -> Iterator[pa.RecordBatch]:
    row_filter, schema = plan.row_filter, plan.schema
    inputs = schema_of(row_filter.columns)
    for chunk in part.chunks:
        origin = BatchOrigin.of(chunk)
        for read in chunk.batches(plan.columns, batch_rows(row_filter)):
            arrays = [conform(read.column(field.name), field.type) for field in inputs]
            batch = make_batch(arrays, inputs, len(read))
            with np.errstate(all="ignore"):
                frame = row_filter.apply(batch, origin)
                kept = [conform(read.column(field.name), field.type) for field in plan.kept]
                result = make_batch([*kept, *plan.predictor.columns(frame, counts)], schema, len(read))
                if row_filter.where is not None:
                    wanted = np.broadcast_to(row_filter.where.evaluate(batch, []) == 1, len(batch))
                    result = result.filter(pa.array(wanted))
            counts.update({"rows": len(result), "read": len(read)})
            counts.update({f"{ABSENT}{json.dumps(each)}": len(read) for each in set(frame.absent)})
            origin = replace(origin, start=origin.start + len(read))
            yield result
            checkpoint(len(read))

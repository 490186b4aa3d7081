"""What every pass of a fitted model over data does first."""

import contextlib
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from streamsub.design.row_filter import RowFilter
from streamsub.design.variables import Variable
from streamsub.errors import DataError
from streamsub.execution.budget import Budget, reader_bytes
from streamsub.execution.learning import learn_transforms
from streamsub.execution.opening import open_data
from streamsub.execution.passes import Collector, Runner, Tally, batch_rows, no_rows
from streamsub.execution.progress import Progress
from streamsub.execution.state import State
from streamsub.model_file.schema import FitRecord
from streamsub.prediction.predictor import Predictor
from streamsub.prediction.request import PredictionRequest
from streamsub.prediction.restore import Restored, restore, wanted_by
from streamsub.sources import Source

_SUMMARY_BYTES = 60 * 2**20  # the points that a ranking holds, while they are joined


@dataclass
class Reading:
    source: Source
    restored: Restored
    predictor: Predictor
    runner: Runner
    memory_limit: int | None
    tally: Tally | None = None

    def choose_rows(self, more: Sequence[Variable], derived: int, **rules: Any) -> RowFilter:
        """Those that have the model's inputs and these others. `derived` values are computed for each."""
        where, runner = self.runner.row_filter.where, self.runner
        runner.row_filter = RowFilter.over(
            [*self.predictor.inputs, *more], self.source.columns, where=where, derived=derived, **rules
        )
        runner.source = self.source.for_reading(runner.row_filter.columns)
        columns, budget = runner.row_filter.columns, Budget(self.memory_limit)
        each = reader_bytes(runner.source, columns) + 16 * batch_rows(runner.row_filter) * (
            len(columns) + derived
        )

        def need(threads: int) -> int:
            return _SUMMARY_BYTES + threads * each * runner.executor.local

        if not (threads := budget.threads(need, runner.executor.threads)):
            raise budget.refusal("evaluation", need(1), "")
        runner.executor.threads = threads
        learn_transforms(runner)
        return runner.row_filter

    def run(self, collector: Collector) -> Tally:
        self.tally = self.runner.run("evaluate", [collector])
        if not self.tally.used:
            raise no_rows(self.runner, self.tally)
        return self.tally

    def warnings(self, counts: Counter[str]) -> list[str]:
        found = [*self.source.warnings, *self.runner.row_filter.caveats]
        found += (self.tally or Tally()).warnings(self.source)
        if counts["unseen"]:
            found.append(f"Left out {counts['unseen']:,} row(s) with a level that the fit never saw.")
        if counts["no effect"]:
            found.append(f"Left out {counts['no effect']:,} row(s) with a level that the fit dropped.")
        return found + self.restored.warnings


@contextlib.contextmanager
def open_reading(
    record: FitRecord, data: Any, request: PredictionRequest, *more: object
) -> Iterator[Reading]:
    """`more` has the expressions that the pass needs besides the model's."""
    options = request.options
    with open_data(data, options, request.client, wanted_by(record, more)) as (source, where, executor):
        if not source.chunks:
            raise DataError(
                f"{'No row can match the filter' if source.rows else 'There are no rows'} in {source.label}."
            )
        restored = restore(record, source)
        runner = Runner(source, RowFilter((), (), where=where), executor, State(), Progress(options.quiet))
        predictor = replace(Predictor.of(restored, record, request), forms=None)
        yield Reading(source, restored, predictor, runner, options.memory_limit)
        runner.progress.finish()

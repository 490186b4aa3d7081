"""A fit with absorbed effects from start to end. It draws no sample: its passes are over a copy of the
rows."""

import contextlib
from dataclasses import dataclass

from streamsub import limits
from streamsub.absorption.gathering import Gathering, Stored, probably_largest, too_many_levels
from streamsub.absorption.inference import Inference, infer
from streamsub.absorption.panel import BLOCK_BYTES, PanelData, block_rows
from streamsub.absorption.profile import Profiled, minimise_profile
from streamsub.absorption.pruning import Pruned, prune
from streamsub.design.frame import ModelFrame
from streamsub.design.identifiers import KeyTable, presence
from streamsub.design.model import Model
from streamsub.design.row_filter import RowFilter
from streamsub.design.taken import concatenate
from streamsub.design.variables import Variable
from streamsub.errors import DataError
from streamsub.estimators.stopping import EXACT_TOLERANCE
from streamsub.execution.budget import Budget, reader_bytes
from streamsub.execution.executor import Threads
from streamsub.execution.passes import Tally, batch_rows, no_rows
from streamsub.execution.spill import MOST_PARTITIONS, Partitions
from streamsub.kernels.jit import compile_all
from streamsub.pipeline.plan import Plan
from streamsub.sampling.survey import Survey, TooManyLevelsError
from streamsub.scratch import check_disk

_FULL = 0.85  # of a block, on average, so that few partitions need two
_HELD_SHARE = 0.25  # of the room, for rows. Larger writes are no quicker.
_LEVEL_BYTES, _MATRICES = 48, 10  # a group's key, effect and level, twice; the squares that are held at once
_ALWAYS_EXACT = 500_000  # rows, for which a further pass takes no time
_LARGEST = "largest absorbed factor"


@dataclass(frozen=True)
class AbsorbedFit:
    panel: PanelData
    gathering: Gathering
    tally: Tally
    typical: ModelFrame
    pruned: Pruned
    profiled: Profiled
    inference: Inference


def fit_absorbed(plan: Plan) -> AbsorbedFit:
    runner, factors, options = plan.runner, plan.formulas[0].absorbed, plan.specification.options
    if options.memory_limit is not None:
        compile_all()  # the compiler keeps much memory, which must be counted
    with runner.progress.stage("survey"):
        if (first := runner.state.get(_LARGEST)) is None:
            first = probably_largest(runner, factors)
    rules, tried = runner.row_filter, [factors[first]]
    while True:
        runner.state.put(factors.index(tried[-1]), _LARGEST)
        try:
            return _fit(plan, rules, tried[-1])
        except TooManyLevelsError as error:
            if (other := next((each for each in factors if each.key == error.key), None)) is None:
                raise
            if other in tried:
                raise too_many_levels(tried) from None
            runner.progress.note(f"Reading again, since it is {other.label} that has the most levels.")
            tried.append(other)


def _fit(plan: Plan, rules: RowFilter, largest: Variable) -> AbsorbedFit:
    specification, runner, stage = plan.specification, plan.runner, plan.runner.progress.stage
    formula = plan.formulas[0].with_dummies(each for each in plan.formulas[0].absorbed if each != largest)
    variables = dict.fromkeys([*formula.variables, *filter(None, [rules.weights])])
    numbers = tuple(output for each in variables if not each.categorical for output in each.outputs)
    stored = Stored(largest, numbers, tuple(each for each in variables if each.categorical), plan.clusters)
    extra = tuple(map(presence, (largest, *plan.clusters)))
    runner.row_filter = RowFilter.over(
        formula.variables,
        runner.source.columns,
        extra=extra,
        **{name: getattr(rules, name) for name in ("where", "weights", "response", "family", "drop_missing")},
    )
    room = _room(plan, stored)
    count = min(MOST_PARTITIONS, 2 ** int(runner.rows / (_FULL * block_rows(stored))).bit_length())
    with (
        contextlib.closing(Partitions(count, int(_HELD_SHARE * room))) as partitions,
        contextlib.closing(Threads(runner.executor.threads)) as threads,
    ):
        with stage("scan"):
            tally = runner.run(
                "scan", [survey := Survey(stored.factors), gathering := Gathering(stored, partitions)]
            )
            if not tally.used:
                raise no_rows(runner, tally)
            partitions.finish()
        with stage("fit"):
            typical = runner.row_filter.frame(concatenate(gathering.found.typical))
            model = Model.build(formula, specification.family, survey.summary()).suited_to(typical)
            panel = PanelData(partitions, stored, model, rules.weights, threads)
            panel.dropped = (pruned := prune(panel)).dropped
            _check_what_is_left(plan, panel, pruned)
            tolerance = specification.estimator.tolerance if tally.used > _ALWAYS_EXACT else EXACT_TOLERANCE
            profiled = minimise_profile(panel, min(tolerance, 1.0))
            inference = infer(
                panel, profiled, specification.covariance, tally.used, int((1 - _HELD_SHARE) * room)
            )
    return AbsorbedFit(panel, gathering, tally, typical, pruned, profiled, inference)


def _room(plan: Plan, stored: Stored) -> int:
    """In memory, for rows and for sums by cluster. It sets the threads, and checks the disk."""
    runner, a_row = plan.runner, 8 * (stored.width + 1)
    reading = reader_bytes(runner.source, runner.row_filter.columns) + 3 * a_row * batch_rows(
        runner.row_filter
    )
    levels = min(runner.rows, limits.ABSORBED_LEVELS) if stored.key_type is None else 0
    room = Budget(plan.specification.options.memory_limit).room(
        runner.executor,
        max(reading, BLOCK_BYTES),
        a_row * max(each.rows for each in runner.source.chunks),
        BLOCK_BYTES * (not runner.executor.local) + levels // 10 * KeyTable.BYTES_A_KEY,
    )
    if (size := a_row * runner.rows) > _HELD_SHARE * room and runner.row_filter.where is None:
        advice = ", or write a factor that has few levels as a term, which needs no disk"
        check_disk(size, "Absorbing effects", advice)
    return room


def _check_what_is_left(plan: Plan, panel: PanelData, pruned: Pruned) -> None:
    if all(each.all() for each in pruned.dropped.groups):
        reason = "have no events" if pruned.not_singletons else "are singletons: alone in a level"
        raise DataError(f"No rows are left, since all {reason}. An effect needs a level with several rows.")
    budget, groups = Budget(plan.specification.options.memory_limit), sum(map(len, pruned.dropped.groups))

    def need(threads: int) -> int:
        squares = (_MATRICES + 2 * threads) * 8 * panel.model.width**2
        return _LEVEL_BYTES * groups + squares + threads * BLOCK_BYTES // 2

    if not (threads := budget.threads(need, panel.threads.threads)):
        raise budget.refusal("job", need(1), "")
    panel.threads.threads = threads

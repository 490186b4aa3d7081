"""Step 1, plan: everything that a job needs. It reads rows only for transforms, or to copy them."""

import contextlib
import secrets
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from streamsub.design.formula import Formula, parse_formula, with_every_term
from streamsub.design.identifiers import parse_identifier, presence
from streamsub.design.nodes import Node
from streamsub.design.responses import parse_weights
from streamsub.design.row_filter import RowFilter
from streamsub.design.syntax import split_outside_brackets
from streamsub.design.variables import Variable, column_variable
from streamsub.errors import DataError, UsageError
from streamsub.execution.learning import learn_transforms
from streamsub.execution.opening import open_data
from streamsub.execution.passes import Runner
from streamsub.execution.progress import Progress
from streamsub.execution.records import digest
from streamsub.execution.state import SavedState, State
from streamsub.options.request import Request
from streamsub.output import check_writable
from streamsub.pipeline.decisions import Journal
from streamsub.pipeline.specification import Specification
from streamsub.sources import Source
from streamsub.sources.opening import Wanted

_SEED_BITS = 32  # short enough to copy by hand


@dataclass(frozen=True)
class Plan:
    specification: Specification
    formulas: Sequence[Formula]
    candidates: Sequence[Formula]  # those that were listed; the one formula has the terms of them all
    priors: np.ndarray
    warnings: list[str]
    runner: Runner  # reads the data, and keeps count of what it has read
    journal: Journal
    clusters: tuple[Variable, ...]
    folds: Variable | None

    @property
    def absorbs(self) -> bool:
        """Whether there are absorbed effects that are not dummies."""
        return bool(self.formulas[0].absorbed) and self.specification.family.absorbs


@contextlib.contextmanager
def open_plan(
    request: Request,
    specification: Specification,
    candidates: Sequence[str] = (),
    alone: bool = False,
    kept: Sequence[str] | None = (),
) -> Iterator[Plan]:
    """`alone` says that the job is the fit of one model. `kept` are further columns; None is all."""
    options, progress = request.options, Progress(request.options.quiet)
    parse = partial(_parse, request, specification, candidates, alone)
    keys = [each for each in (options.cluster, request.folds) if isinstance(each, str)]
    keys += [each for formula in request.formulas for each in split_outside_brackets(formula, "|")[1:]]

    def check_outputs(source: Source) -> None:
        for location in filter(None, (request.out, request.report)):
            check_writable(location, [*source.roots, *source.file_names])

    def rehearse(source: Source) -> None:
        check_outputs(source)
        parse(source)

    @cache
    def saved() -> SavedState:
        return stack.enter_context(contextlib.closing(SavedState(str(options.state))))

    with contextlib.ExitStack() as stack:
        with progress.stage("plan"):
            wanted = Wanted(
                [*request.formulas, *candidates, options.weights or "", *keys],
                kept,
                keys=keys,
                rehearse=rehearse,
            )
            source, where, executor = stack.enter_context(
                open_data(request.data, options, request.client, wanted, saved if options.state else None)
            )
            parsed, formulas, weights, identifiers, clusters, folds = parse(source)
            row_filter = _row_filter(formulas, source, where, weights, identifiers, specification)
            if not source.chunks:
                reason = "No row can match the filter" if source.rows else "There are no rows"
                raise DataError(f"{reason} in {source.label}.")
            check_outputs(source)
            state = State()
            if options.state is not None:
                chosen = (specification.sampler.method.name, specification.estimator.name)
                state = saved().of(
                    digest(options.defining(), chosen, formulas, request.priors, row_filter.meanings)
                )
            runner = Runner(source.for_reading(row_filter.columns), row_filter, executor, state, progress)
            learnt = learn_transforms(runner, digest(options.where, options.weights))
            formulas, parsed = ([each.with_states(learnt) for each in group] for group in (formulas, parsed))
            journal = Journal(runner, secrets.randbits(_SEED_BITS) if options.seed is None else options.seed)
        priors = np.array(request.priors or [1.0] * len(formulas))
        warnings = [
            *source.warnings,
            *row_filter.caveats,
            *dict.fromkeys(w for f in parsed for w in f.warnings),
        ]
        listed = parsed[len(request.formulas) :]
        yield Plan(
            specification, formulas, listed, priors / priors.sum(), warnings, runner, journal, clusters, folds
        )
        state.tidy()


class _Parsed(NamedTuple):
    written: list[Formula]
    formulas: list[Formula]  # those that are fitted
    weights: Variable | None
    identifiers: tuple[Variable, ...]
    clusters: tuple[Variable, ...]
    folds: Variable | None


def _parse(
    request: Request, specification: Specification, candidates: Sequence[str], alone: bool, source: Source
) -> _Parsed:
    options = request.options
    weights = None if options.weights is None else parse_weights(options.weights, source.columns)
    names = specification.covariance.clusters
    names = (str(options.cluster),) if options.cluster in source.columns else names
    clusters = tuple(parse_identifier(each, source.columns) for each in names)
    folds = parse_identifier(request.folds, source.columns) if isinstance(request.folds, str) else None
    identifiers = (*clusters, *filter(None, [folds]))
    taken = [name for each in (*identifiers, *filter(None, [weights])) for name in each.node.columns]
    declared = options.level_order == "declared"
    parsed = [
        parse_formula(text, specification.family, source.columns, source.groups, taken, declared)
        for text in (*request.formulas, *candidates)
    ]
    _check_together(parsed, bool(candidates))
    formulas = [with_every_term(parsed)] if candidates else parsed
    if absorbed := [each for formula in parsed for each in formula.absorbed]:
        specification.check_absorbed(alone and len(parsed) == 1)
        if specification.family.absorbs:
            identifiers += tuple(absorbed)
        else:
            formulas = [formulas[0].with_dummies(absorbed)]
    return _Parsed(parsed, formulas, weights, identifiers, clusters, folds)


def _check_together(formulas: Sequence[Formula], candidates: bool) -> None:
    first, *others = formulas
    for other in others:
        if other.response != first.response:
            raise UsageError(
                f"All formulas need the same response, but {other.text!r} differs from {first.text!r}."
            )
        if candidates and set(other.offsets) != set(first.offsets):
            raise UsageError(f"Candidates need the offsets of the full formula, but {other.text!r} differs.")


def _row_filter(
    formulas: Sequence[Formula],
    source: Source,
    where: Node | None,
    weights: Variable | None,
    identifiers: Sequence[Variable],
    specification: Specification,
) -> RowFilter:
    options, trials = specification.options, formulas[0].trials
    if trials is not None:
        if weights is not None:
            raise UsageError(
                "With cbind(s, f) the weights are the trials, s + f. To count a row w times, write "
                "cbind(w * s, w * f)."
            )
        specification.estimator.check(specification.family, replace(options, weights=trials.source))
    return RowFilter.over(
        [variable for formula in formulas for variable in formula.variables],
        source.columns,
        where=where,
        weights=weights or trials,
        extra=(
            *(column_variable(x, source.columns) for x in specification.covariance.columns),
            *map(presence, identifiers),
        ),
        response=formulas[0].response,
        family=specification.family,
        drop_missing=options.missing == "drop",
    )

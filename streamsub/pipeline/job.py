"""Step 1, plan: everything that a job needs, from metadata alone."""

import contextlib
import secrets
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from streamsub.design.expression import parse_condition
from streamsub.design.formula import Formula, parse_formula
from streamsub.design.matrix import helpers
from streamsub.design.nodes import Type
from streamsub.design.screen import Screen
from streamsub.design.variables import Variable, column_variable
from streamsub.errors import DataError, UsageError
from streamsub.execution import open_executor
from streamsub.execution.executor import Threads
from streamsub.execution.passes import Runner
from streamsub.execution.progress import Progress, log
from streamsub.execution.records import digest
from streamsub.execution.resources import one_blas_thread
from streamsub.execution.state import SavedState, State
from streamsub.pipeline.settings import Settings
from streamsub.sources import Column, MayMatch, Source, open_source


@dataclass
class Job:
    settings: Settings
    runner: Runner
    formulas: list[Formula]
    priors: np.ndarray
    seed: int
    prefetch: bool
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # why it read what it read

    @property
    def state(self) -> State:
        return self.runner.state

    @property
    def rows(self) -> int:
        """Those that pruning has left."""
        return sum(chunk.rows for chunk in self.runner.source.chunks)

    def stage(self, name: str) -> contextlib.AbstractContextManager[None]:
        return self.runner.progress.stage(name)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)
            log.info(text)

    def start_over(self, **keep: Any) -> None:
        """Drop the decisions that shape the sample, such as the pilot."""
        lasting = {
            name: value for name, value in self.state.decisions.items() if name in ("seed", "manifest")
        }
        decisions = lasting | keep
        self.state.record(decisions | {"origin": decisions.get("manifest")})


@contextlib.contextmanager
def open_job(
    data: Any,
    texts: Sequence[str],
    settings: Settings,
    client: Any = None,
    *,
    priors: Sequence[float] | None = None,
    as_one: bool = False,
) -> Iterator[tuple[Job, list[Formula]]]:
    """The job and each text's formula. With `as_one`, the job's one model has the terms of them all."""
    options, progress = settings.options, Progress(settings.options.quiet)
    with contextlib.ExitStack() as stack:
        with progress.stage("plan"):
            stack.enter_context(np.errstate(all="ignore"))
            stack.enter_context(one_blas_thread())
            executor = stack.enter_context(contextlib.closing(open_executor(options, client)))
            threads = stack.enter_context(contextlib.closing(Threads(executor.threads)))
            stack.callback(helpers.reset, helpers.set(threads.map))
            source = open_source(data, mapper=executor.map, prune=_pruning(options.where))
            parsed = [
                parse_formula(t, settings.family, source.columns, source.groups, options.weights)
                for t in texts
            ]
            formulas = _together(parsed, as_one)
            screen = _screen(formulas, source, settings)
            if not source.chunks:
                reason = "No row can match the filter" if source.rows else "There are no rows"
                raise DataError(f"{reason} in {source.label}.")
            state = State()
            if options.state is not None:
                definition = (options.defining(), settings.method.name, settings.estimator, formulas, priors)
                state = SavedState(
                    options.state, digest(definition, [(c.name, str(c.type)) for c in screen.columns])
                )
            stack.callback(state.close)
            seed = state.decide(
                "seed", lambda: secrets.randbits(32) if options.seed is None else options.seed
            )
            shares = np.ones(len(formulas)) if priors is None else np.array(priors, float)
            runner = Runner(source, screen, executor, state, progress)
            job = Job(
                settings,
                runner,
                formulas,
                shares / shares.sum(),
                seed,
                options.prefetch,
                [*source.warnings, *screen.caveats, *dict.fromkeys(w for f in parsed for w in f.warnings)],
            )
        yield job, parsed
        state.tidy()


def _pruning(where: str | None) -> Any:
    def prune(columns: Mapping[str, Column]) -> tuple[Sequence[str], MayMatch]:
        condition = parse_condition(str(where), columns)
        return condition.columns, lambda bounds: True in condition.outcomes(bounds)

    return None if where is None else prune


def _together(formulas: list[Formula], as_one: bool) -> list[Formula]:
    first = formulas[0]
    for other in formulas[1:]:
        if other.response != first.response:
            raise UsageError(
                f"All formulas need the same response, but {other.text!r} differs from {first.text!r}."
            )
        if as_one and set(other.offsets) != set(first.offsets):
            raise UsageError(f"Candidates need the offsets of the full formula, but {other.text!r} differs.")
    if not as_one:
        return formulas
    terms = {frozenset(term): term for formula in reversed(formulas) for term in formula.terms}
    order = dict.fromkeys(frozenset(term) for formula in formulas for term in formula.terms)
    return [first if len(terms) == len(first.terms) else first.with_terms(terms[key] for key in order)]


def _screen(formulas: Sequence[Formula], source: Source, settings: Settings) -> Screen:
    options = settings.options
    return Screen.over(
        [variable for formula in formulas for variable in formula.variables],
        source.columns,
        where=None if options.where is None else parse_condition(options.where, source.columns),
        weights=None if options.weights is None else _weights(options.weights, source),
        response=formulas[0].response,
        family=settings.family,
        drop_missing=options.missing == "drop",
    )


def _weights(name: str, source: Source) -> Variable:
    variable = column_variable(name, source.columns)
    if variable.node.type in (Type.TEXT, Type.TIME):
        raise UsageError(f"The weights column {name!r} must hold numbers.")
    return replace(variable, categorical=False)

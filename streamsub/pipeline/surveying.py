"""Step 2, survey: the levels of the factors, and the checks on a guess at them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from streamsub.design.formula import Formula
from streamsub.design.frame import ModelFrame
from streamsub.design.layout import Levels, reference_code
from streamsub.design.model import Model, UnseenLevelError
from streamsub.design.variables import Variable
from streamsub.errors import DataError, UsageError
from streamsub.execution.passes import Runner, no_rows
from streamsub.execution.records import digest
from streamsub.families.base import Family
from streamsub.objective.cells import CellCounts
from streamsub.pipeline.decisions import Journal
from streamsub.sampling.rows import Gather
from streamsub.sampling.survey import glance, levels_in, survey

_REFERENCES = "references"  # in the state


class LevelsDifferError(Exception):
    """The levels that the models were built on are not those of the rows used."""

    def __init__(self, levels: Levels, scanned: bool) -> None:
        self.levels, self.scanned = levels, scanned


def build_models(
    runner: Runner, journal: Journal, formulas: Sequence[Formula], family: Family
) -> list[Model]:
    def build(levels: Levels) -> list[Model]:
        return [Model.build(formula, family, levels) for formula in formulas]

    models = None
    add_new_levels(runner, journal)
    if (levels := journal.decisions.levels) is None:
        factors = runner.row_filter.factors
        guess = {each.key: sorted(known) for each in factors if (known := each.node.possible) is not None}
        guess |= glance(runner, [each for each in factors if each.key not in guess]) or {}
        levels = guess | survey(runner, factors=[each for each in factors if each.key not in guess])
        try:
            models = build(levels) if guess and all(levels.values()) else None
        except (DataError, UsageError):
            guess, levels = {}, survey(runner)  # unused levels may be to blame
        journal.record(replace(journal.decisions, levels=levels, guessed=bool(guess)))
    if not all(levels.values()):
        raise no_rows(runner, runner.run("survey", [Gather()]))
    return models or build(levels)


def check_guess(runner: Runner, journal: Journal, pilot: ModelFrame, recodes: bool) -> None:
    """A guessed level that the pilot lacks may be unused, and a survey costs less than a wasted scan. A
    sampler that `recodes` wastes one only on a class of the response."""
    decisions, rules = journal.decisions, runner.row_filter
    factors = [each for each in rules.factors if not recodes or each == rules.response]
    if (
        decisions.guessed
        and not decisions.updated
        and any(found != (decisions.levels or {})[key] for key, found in levels_in(pilot, factors).items())
    ):
        with runner.progress.stage("survey"):
            if (surveyed := survey(runner)) != decisions.levels:
                raise LevelsDifferError(surveyed, scanned=False)
        journal.record(replace(decisions, guessed=False))


def correct_levels(runner: Runner, journal: Journal, surprise: UnseenLevelError | LevelsDifferError) -> None:
    with runner.progress.stage("survey"):
        levels = surprise.levels if isinstance(surprise, LevelsDifferError) else survey(runner)
    if levels == journal.decisions.levels:
        raise DataError(f"The data changed while it was read. {surprise}") from None
    if isinstance(surprise, UnseenLevelError):
        runner.progress.note(f"Reading all data for a new level: {surprise}")
    elif surprise.scanned:
        runner.progress.note("Reading all data again to leave out a level that has no usable row.")
    journal.start_over(levels=levels)


def _contrasted(model: Model) -> list[Variable]:
    """The factors that have a reference level."""
    contrasts = (block for block in model.layout.coded if len(block.columns) < len(block.table))
    return list(dict.fromkeys(each for block in contrasts for each in block.categorical))


def changed_references(runner: Runner, journal: Journal, models: Sequence[Model]) -> list[str]:
    """Warnings for those that differ from the last run's on other data. A retry gives them again."""
    if not runner.state.saved:
        return []
    now = {
        x.label: each.levels[x.key][reference_code(x, each.levels)]
        for each in models
        for x in _contrasted(each)
    }
    data = digest(journal.decisions.manifest)
    stored: Any = runner.state.get(_REFERENCES) or (None, {}, {})
    last_data, before, last = stored
    before = before if last_data == data else last
    runner.state.put([data, before, now], _REFERENCES)
    return [
        f"The reference level of {label} was {before[label]!r} in the last run, and is now {level!r}, so its "
        "coefficients have another meaning. C(..., Treatment(level)) holds it still."
        for label, level in now.items()
        if before.get(label, level) != level
    ]


def with_finite_references(counts: CellCounts, levels: Levels) -> tuple[Levels, list[str]]:
    """No contrast with a one-sided level is finite, so the next takes its place, unless the user chose it.
    Gives the levels with each reference first, and warnings."""
    model, found, warnings = counts.model, dict(levels), []
    for factor in _contrasted(model):
        usual, finite = levels[factor.key][0], counts.finite_levels(factor)
        alone = all(factor not in each for each in counts.tables if len(each) > 1)
        if factor.reference is not None or len(finite) < 1 + alone or finite[0] == usual:
            continue
        order = [finite[0], *(level for level in levels[factor.key] if level != finite[0])]
        if factor.order(order) == order:
            found[factor.key] = order
            warnings.append(
                f"The reference level of {factor.label} is {finite[0]!r}, since {usual!r} has no finite "
                f"effect{'' if alone else ' in some cell'}."
            )
    return found, warnings


def add_new_levels(runner: Runner, journal: Journal) -> None:
    """Survey the chunks that the last run did not scan. Their levels cost no read of the others."""
    decisions = journal.decisions
    if decisions.levels is None or not decisions.history.waves:
        return
    known = {label for wave in decisions.history.waves for label in wave.chunks}
    found = survey(runner, [n for n in range(len(runner.source.chunks)) if runner.label(n) not in known])
    levels = {key: sorted({*found[key], *before}) for key, before in decisions.levels.items()}
    if new := [key for key in levels if levels[key] != decisions.levels[key]]:
        if (response := runner.row_filter.response) is not None and response.key in new:
            runner.progress.note("Reading all data: the response has a new class.")
            journal.start_over()
        else:
            journal.record(replace(decisions, levels=levels, guessed=False, estimates=None))

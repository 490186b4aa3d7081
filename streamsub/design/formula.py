"""A formula, checked against the columns of the data."""

import itertools
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from math import prod

from streamsub import limits
from streamsub.design.arguments import shorten
from streamsub.design.conditions import IsNull
from streamsub.design.identifiers import parse_identifier
from streamsub.design.nodes import Lookup
from streamsub.design.responses import response_of, successes_and_trials
from streamsub.design.syntax import Piece, Structure, parse_structure, split_outside_brackets
from streamsub.design.transforms.base import Learnt
from streamsub.design.variables import (
    Variable,
    column_variable,
    parse_variable,
    quote,
)
from streamsub.errors import UsageError, listing
from streamsub.families.base import Family
from streamsub.sources.base import Column, Kind, Role
from streamsub.sources.columns import type_name

Term = tuple[Variable, ...]  # the intercept is the empty term
_LEVELS_SHOWN = 5


@dataclass(frozen=True)
class Formula:
    text: str
    response: Variable | None  # None where only predictions are wanted
    terms: tuple[Term, ...]
    offsets: tuple[Variable, ...]
    warnings: tuple[str, ...] = field(default=(), compare=False)  # on how its text was understood
    trials: Variable | None = None  # of binomial counts, which are the weights
    absorbed: tuple[Variable, ...] = ()  # the factors after |. They are terms only `with_dummies`.

    @property
    def variables(self) -> tuple[Variable, ...]:
        response = () if self.response is None else (self.response,)
        return tuple(dict.fromkeys(itertools.chain(response, *self.terms, self.offsets)))

    def with_states(self, states: Mapping[str, Learnt]) -> "Formula":
        new = {each: each.with_states(states) for each in self.variables}
        *terms, offsets = (tuple(map(new.__getitem__, each)) for each in (*self.terms, self.offsets))
        return replace(self, terms=tuple(terms), offsets=offsets)

    def with_dummies(self, factors: Iterable[Variable]) -> "Formula":
        """With a term for each of these absorbed factors. They come first, so that it is a covariate that is
        dropped if it is collinear with them."""
        return replace(self, terms=((), *((each,) for each in factors), *filter(None, self.terms)))

    def shows(self, term: Term) -> bool:
        """Absorbed effects take the intercept with them."""
        return not (self.absorbed and set(term) <= set(self.absorbed))

    def with_terms(self, terms: Iterable[Term]) -> "Formula":
        """The same response and offsets with other terms, and the text that says so."""
        chosen = tuple(sorted(terms, key=len))
        parts = [":".join(map(_written, term)) for term in chosen if term]
        lead = ["0"] if () not in chosen else [] if parts else ["1"]
        right = " + ".join([*lead, *parts, *map(_written, self.offsets)])
        left = "" if self.response is None else _written(self.response)
        return replace(self, text=f"{left} ~ {right}", terms=chosen)


def with_every_term(formulas: Sequence[Formula]) -> Formula:
    """With the first one's response and offsets."""
    terms: dict[frozenset[Variable], Term] = {}
    for term in (term for formula in formulas for term in formula.terms):
        terms.setdefault(frozenset(term), term)
    return formulas[0] if len(terms) == len(formulas[0].terms) else formulas[0].with_terms(terms.values())


def term_name(term: Term) -> str:
    return ":".join(variable.label for variable in term) or "Intercept"


def parse_formula(
    text: str,
    family: Family,
    columns: Mapping[str, Column],
    groups: Mapping[str, tuple[str, ...]],
    weights: Collection[str] = (),
    declared_order: bool = False,
) -> Formula:
    """`weights` names the columns that they and the clusters come from."""
    own, absorbed = _absorbed(text, columns)
    dotted: dict[str, Column] = {}  # what a dot could stand for

    @cache
    def variables(piece: Piece) -> Sequence[Variable]:
        accessor = ".dt." in piece.text and piece.text not in columns  # as in t.dt.hour
        if piece.is_name and not accessor:
            found = [column_variable(name, columns) for name in groups.get(piece.text, [piece.text])]
        else:
            found = [parse_variable(piece.text, piece.text, columns)]
        return list(map(_ranked, found)) if declared_order else found

    def left_side(piece: Piece) -> tuple[Variable, Variable | None]:
        counts = None if piece.is_name else successes_and_trials(piece.text, columns, family)
        return counts or (response_of(variables(piece), family), None)

    def others(response: Piece) -> list[str]:
        taken = {
            *weights,
            *(name for each in absorbed for name in each.node.columns),
            *left_side(response)[0].node.columns,
        }
        dotted.update(
            (name, column)
            for name, column in columns.items()
            if name not in taken and column.role is not Role.FIELD
        )
        return [name for name, column in dotted.items() if _in_dot(column)]

    structure = parse_structure(own, others)
    response, trials = left_side(structure.response)
    terms: dict[frozenset[str], Term] = {}
    offsets: list[Variable] = []
    for pieces in structure.terms:
        factors = [variables(piece) for piece in pieces]
        if len(pieces) > limits.INTERACTION_ORDER:
            raise UsageError(
                f"An interaction has {len(pieces)} factors; the limit is {limits.INTERACTION_ORDER}."
            )
        if len(terms) + prod(map(len, factors)) > limits.PARAMETERS:
            raise UsageError(
                f"The formula has more than {limits.PARAMETERS:,} terms, the limit on parameters."
            )
        for term in itertools.product(*factors):
            if not any(variable.is_offset for variable in term):
                terms.setdefault(frozenset(variable.label for variable in term), tuple(dict.fromkeys(term)))
            elif len(term) == 1:
                offsets.append(term[0])
            else:
                raise UsageError(f"An offset cannot be part of an interaction: {shorten(term_name(term))}.")
    # As in R, the response on the right-hand side is no predictor of itself.
    terms.pop(frozenset([response.label]), None)
    if absorbed and not any(terms):
        raise UsageError(
            f"{shorten(text)!r} has no terms but its effects, and needs a covariate before the |."
        )
    if not terms:
        raise UsageError(f"The formula {shorten(text)!r} has no terms to fit.")
    formula = Formula(text, response, tuple(terms.values()), tuple(offsets), trials=trials, absorbed=absorbed)
    formula = formula.with_dummies(()) if absorbed else formula
    _check_tests_for_missing(formula)
    warnings = [
        *_dot_warnings(dotted.values(), structure, formula),
        *_order_warnings(formula, declared_order),
    ]
    warnings += [
        f"A power in a formula gives interactions, so it leaves {piece.text} as it is. For a power of its "
        f"values, write I({piece.text}**2)."
        for piece in dict.fromkeys(structure.idle_powers)
        if piece.text not in groups
    ]
    return replace(formula, warnings=tuple(warnings))


def _absorbed(text: str, columns: Mapping[str, Column]) -> tuple[str, tuple[Variable, ...]]:
    """The formula up to any |, and the factors after it."""
    own, *after = split_outside_brackets(text, "|") if len(text) <= limits.FORMULA_CHARACTERS else [text]
    names = [each.strip() for part in after for each in split_outside_brackets(part, "+")]
    if (
        len(after) > 1
        or not all(names)
        or any(len(split_outside_brackets(x, y)) > 1 for x in names for y in "~:*")
    ):
        raise UsageError(
            f"Cannot read the absorbed effects of {shorten(text)!r}. List factors after one |, as in "
            "'y ~ x | user + region^week'. There are no instruments, and slopes by level go before the |."
        )
    return own, tuple(parse_identifier(each, columns) for each in dict.fromkeys(names) if each != "0")


def _in_dot(column: Column) -> bool:
    return column.kind not in (Kind.TIME, Kind.OTHER) and column.role in (Role.DATA, Role.STORED_INDEX)


def _dot_warnings(dotted: Collection[Column], structure: Structure, formula: Formula) -> Iterator[str]:
    used = {name for variable in formula.variables for name in variable.node.columns}
    named = used | {piece.text for piece in structure.pieces}
    left_out = [
        f"{column.name!r} ({_why_left_out(column)})"
        for column in dotted
        if column.name not in named and column.role is not Role.ROW_LABELS and not _in_dot(column)
    ]
    if left_out:
        yield f"The dot leaves out {listing(left_out, 20)}. If that is meant, write '. - name'."
    for column in dotted:
        if column.role is Role.STORED_INDEX and column.name in used and _in_dot(column):
            yield (
                f"The dot includes {column.name!r}, which was the table's index in pandas. To leave it out, "
                f"write '. - {_written_name(column.name)}'."
            )


def _why_left_out(column: Column) -> str:
    if column.role is Role.INDEX:
        return "the index"
    return "unreadable" if column.problem else type_name(column.type)


def _check_tests_for_missing(formula: Formula) -> None:
    required = {name for each in formula.variables for name in each.node.required}
    for variable in formula.variables:
        for name in (each.columns[0] for each in variable.node.walk() if isinstance(each, IsNull)):
            if name in required:
                raise UsageError(
                    f"{shorten(variable.label)}: a row with a missing value in {name!r} is dropped, so the "
                    f"formula cannot test for one. To keep such rows, write fillna({_written_name(name)}, 0) "
                    "wherever else it is used."
                )


def _ordering_column(variable: Variable) -> Column | None:
    """The one whose levels it gives."""
    read = [each.column for each in variable.node.walk() if isinstance(each, Lookup)]
    return read[0] if variable.categorical and len(set(read)) == 1 else None


def _ranked(variable: Variable) -> Variable:
    column = _ordering_column(variable)
    return replace(variable, ranking=tuple((column and column.declared_order()) or ()))


def _order_warnings(formula: Formula, declared_order: bool) -> Iterator[str]:
    for variable in formula.variables:
        if variable.categorical and variable.reference is None and isinstance(variable.node, Lookup):
            name, order = variable.node.name, variable.node.column.declared_order()
            start = f"Column {name!r} declares an order for its levels"
            choose = f"C({_written_name(name)}, Treatment({repr(order[0]) if order else 'level'}))"
            if order is None:
                yield (
                    f"{start}. That is not used, since its files do not list them: the reference is the "
                    f"first in sorted order. To choose it, write {choose}, or give C the levels=[...]."
                )
            elif order and not declared_order:
                yield (
                    f"{start}, starting {', '.join(map(repr, order[:_LEVELS_SHOWN]))}. That is not used: the "
                    f"reference is the first in sorted order. To choose it, write {choose}. To use the "
                    "order, add level_order='declared' (--level-order declared)."
                )


def _written_name(name: str) -> str:
    return name if name.isidentifier() else quote(name)


def _written(variable: Variable) -> str:
    if variable.source.startswith("`") and variable.source == f"`{variable.label}`":
        return variable.label if variable.label.isidentifier() else variable.source
    return (
        variable.source
        if variable.source.endswith(")") and variable.source[0] != "("
        else f"{{{variable.source}}}"
    )

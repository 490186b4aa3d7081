"""A formula, checked against the columns of the data."""

import itertools
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from math import prod

from streamsub import limits
from streamsub.design.expression import shorten
from streamsub.design.nodes import Lookup
from streamsub.design.syntax import Piece, Structure, parse_structure
from streamsub.design.variables import (
    Transformed,
    Variable,
    as_number,
    column_variable,
    parse_variable,
    quote,
)
from streamsub.errors import UsageError, listing
from streamsub.families.base import Family
from streamsub.sources.base import Column, Kind, Role
from streamsub.sources.columns import type_name

Term = tuple[Variable, ...]  # the intercept is the empty term


@dataclass(frozen=True)
class Formula:
    text: str
    response: Variable | None  # None where only predictions are wanted
    terms: tuple[Term, ...]
    offsets: tuple[Variable, ...]
    warnings: tuple[str, ...] = field(default=(), compare=False)  # on how its text was understood

    @property
    def variables(self) -> tuple[Variable, ...]:
        response = () if self.response is None else (self.response,)
        return tuple(dict.fromkeys(itertools.chain(response, *self.terms, self.offsets)))

    def substituted(self, new: Mapping[Variable, Variable]) -> "Formula":
        terms = tuple(tuple(new.get(variable, variable) for variable in term) for term in self.terms)
        return replace(self, terms=terms)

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
    weights: str | None = None,
) -> Formula:
    dotted: dict[str, Column] = {}  # what a dot could stand for

    def variables(piece: Piece) -> Sequence[Variable]:
        if not piece.is_name:
            return [parse_variable(piece.text, piece.text, columns)]
        return [column_variable(name, columns) for name in groups.get(piece.text, [piece.text])]

    def others(response: Piece) -> list[str]:
        taken = {weights, *(name for each in variables(response) for name in each.node.columns)}
        dotted.update((name, column) for name, column in columns.items() if name not in taken)
        return [name for name, column in dotted.items() if _in_dot(column)]

    structure = parse_structure(text, others)
    response = _response(variables(structure.response), family)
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
    if not terms:
        raise UsageError(f"The formula {shorten(text)!r} has no terms to fit.")
    formula = Formula(text, response, tuple(terms.values()), tuple(offsets))
    warnings = [*_dot_warnings(dotted.values(), structure, formula), *_order_warnings(formula)]
    warnings += [
        f"A power in a formula gives interactions, so it leaves {piece.text} as it is. For a power of its "
        f"values, write I({piece.text}**2)."
        for piece in dict.fromkeys(structure.idle_powers)
        if piece.text not in groups
    ]
    return replace(formula, warnings=tuple(warnings))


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


def _order_warnings(formula: Formula) -> Iterator[str]:
    for variable in formula.variables:
        if variable.categorical and variable.reference is None and isinstance(variable.node, Lookup):
            order = variable.node.column.declared_order()
            if order is None or order:
                shown = f", starting {', '.join(order)}" if order else ""
                yield (
                    f"Column {variable.node.name!r} declares an order for its levels{shown}. That is not "
                    "used: the reference is the first in sorted order. To choose it, write "
                    f"C({_written_name(variable.node.name)}, Treatment({order[0] if order else 'level'}))."
                )


def _response(variables: Sequence[Variable], family: Family) -> Variable:
    if len(variables) != 1 or variables[0].is_offset or not variables[0].node.columns:
        raise UsageError("The response must be one column, or an expression in columns.")
    if isinstance(given := variables[0], Transformed):
        raise UsageError(f"The response cannot be {given.label}: a transform belongs to the right of ~.")
    response = replace(variables[0], categorical=True) if family.needs_classes else as_number(variables[0])
    if response.categorical and not family.has_classes:
        raise UsageError(
            f"The response {response.label!r} is categorical, but the {family.name} family needs numbers. "
            "The families for classes are binomial, softmax and svm."
        )
    return response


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

"""A formula, checked against the columns of the data."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from math import prod

from streamsub import limits
from streamsub.design.expression import shorten
from streamsub.design.syntax import Piece, parse_structure
from streamsub.design.variables import Variable, as_number, column_variable, parse_variable
from streamsub.errors import UsageError
from streamsub.families.base import Family
from streamsub.sources.base import Column, Kind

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

    def with_terms(self, terms: Iterable[Term]) -> "Formula":
        """The same response and offsets with other terms, and the text that says so."""
        chosen = tuple(sorted(terms, key=len))
        parts = [":".join(map(_written, term)) for term in chosen if term]
        lead = ["0"] if () not in chosen else [] if parts else ["1"]
        right = " + ".join([*lead, *parts, *map(_written, self.offsets)])
        left = "" if self.response is None else _written(self.response)
        return replace(self, text=f"{left} ~ {right}", terms=chosen)


def term_name(term: Term) -> str:
    return ":".join(variable.label for variable in term) or "Intercept"


def parse_formula(
    text: str,
    family: Family,
    columns: Mapping[str, Column],
    groups: Mapping[str, tuple[str, ...]],
    weights: str | None = None,
) -> Formula:

    def variables(piece: Piece) -> Sequence[Variable]:
        if not piece.is_name:
            return [parse_variable(piece.text, piece.text, columns)]
        return [column_variable(name, columns) for name in groups.get(piece.text, [piece.text])]

    def others(response: Piece) -> list[str]:
        taken = {weights, *(name for each in variables(response) for name in each.node.columns)}
        return [
            name
            for name in columns
            if name not in taken and columns[name].kind not in (Kind.TIME, Kind.OTHER)
        ]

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
    return Formula(text, response, tuple(terms.values()), tuple(offsets))


def _response(variables: Sequence[Variable], family: Family) -> Variable:
    if len(variables) != 1 or variables[0].is_offset or not variables[0].node.columns:
        raise UsageError("The response must be one column, or an expression in columns.")
    response = replace(variables[0], categorical=True) if family.needs_classes else as_number(variables[0])
    if response.categorical and not family.has_classes:
        raise UsageError(
            f"The response {response.label!r} is categorical, but the {family.name} family needs numbers. "
            "The families for classes are binomial, softmax and svm."
        )
    return response


def _written(variable: Variable) -> str:
    if variable.source.startswith("`") and variable.source == f"`{variable.label}`":
        return variable.label if variable.label.isidentifier() else variable.source
    return (
        variable.source
        if variable.source.endswith(")") and variable.source[0] != "("
        else f"{{{variable.source}}}"
    )

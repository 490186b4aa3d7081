"""The left side of a formula, and the weights."""

import ast
from collections.abc import Mapping, Sequence
from dataclasses import replace

from streamsub.design.expression import Parsed, check_stateless
from streamsub.design.nodes import Type
from streamsub.design.operations import SHARE, TRIALS
from streamsub.design.variables import Variable, as_number, column_variable
from streamsub.errors import UsageError
from streamsub.families.base import Family
from streamsub.sources.base import Column


def response_of(variables: Sequence[Variable], family: Family) -> Variable:
    given = variables[0]
    if len(variables) != 1 or given.outputs != (given,) or given.is_offset or not given.node.columns:
        raise UsageError("The response must be one column, or an expression in columns.")
    check_stateless(given.node, "the response")
    response = replace(given, categorical=True) if family.needs_classes else as_number(given)
    if response.categorical and not family.has_classes:
        raise UsageError(
            f"The response {response.label!r} is categorical, but the {family.name} family needs numbers. "
            "The families for classes are binomial, softmax and svm."
        )
    return response


def successes_and_trials(
    text: str, columns: Mapping[str, Column], family: Family
) -> tuple[Variable, Variable] | None:
    """For `cbind(successes, failures)`, the share of successes and their sum."""
    parsed = Parsed(text, columns)
    if not (isinstance(call := parsed.root, ast.Call) and parsed.name(call.func) == "cbind"):
        return None
    if len(call.args) != 2 or call.keywords or not family.takes_counts:
        raise UsageError("cbind(successes, failures) takes two counts, and is for the binomial family.")
    counts = list(map(parsed.number, call.args))
    share, trials = (parsed.arithmetic(each, call, *counts) for each in (SHARE, TRIALS))
    check_stateless(share, "the response")
    if not share.columns:
        raise UsageError("The response must be one column, or an expression in columns.")
    return Variable(text, text, share, False), Variable(text, f"trials of {text}", trials, False)


def parse_weights(text: str, columns: Mapping[str, Column]) -> Variable:
    """A column's name, whatever its characters, or else an expression."""
    if text in columns or not set(text) & set("+-*/%()`<>="):
        variable = column_variable(text, columns)
    else:
        parsed = Parsed(text, columns)
        variable = Variable(text, text, parsed.node(parsed.root), False)
    if variable.node.type in (Type.TEXT, Type.TIME):
        raise UsageError(f"The weights column {text!r} must hold numbers.")
    if not variable.node.columns:
        raise UsageError(f"The weights {text!r} name no column.")
    check_stateless(variable.node, "the weights")
    return replace(variable, categorical=False)

"""The model that a record describes, rebuilt for the columns of other data."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
from numpy import ndarray

from streamsub import limits
from streamsub.design.basis import Basis
from streamsub.design.formula import Formula
from streamsub.design.model import Model
from streamsub.design.nodes import Constant, Lookup, Type
from streamsub.design.variables import Variable, parse_variable
from streamsub.errors import DataError, StreamsubError, UsageError
from streamsub.families import make_family
from streamsub.families.base import Family
from streamsub.results.model_file import Record, damage, symmetric
from streamsub.sources import Column, Source
from streamsub.sources.partitions import as_number

# A sum this far below the sizes of its terms is rounding error.
_ROUNDING = 1e-10


@dataclass(frozen=True)
class Restored:
    """Coefficients are internal: the user's lose digits for columns far from zero."""

    model: Model
    inputs: tuple[Variable, ...]  # those that are read from the data
    coefficients: ndarray  # (classes, columns)
    covariance: ndarray
    dropped: ndarray  # like the coefficients, for the user's columns
    separated: ndarray


def restore(record: Record, source: Source) -> Restored:
    # The parts must be seen to fit together, since the kernels check no bounds.
    with damage("The model file", StreamsubError):
        entries = record["design"]["variables"]
        _model(record, [_placeholder(entry) for entry in entries])
        needed = _needed(record)
    variables = [
        _variable(entry, source.columns, source.label) if number in needed else _placeholder(entry)
        for number, entry in enumerate(entries)
    ]
    with damage("The model file", StreamsubError):
        model, coefficients, covariance = _model(record, variables)
    unknown = np.zeros(coefficients.shape, bool)
    position = {name: column for column, name in enumerate(model.layout.names)}
    shown = len(record["coefficients"]) // len(coefficients)
    for number, row in enumerate(record["coefficients"]):
        if np.isnan(np.array(row["estimate"], float)) and row["term"] in position:
            unknown[number // shown, position[row["term"]]] = True
    # The file gives neither a dropped nor a separated term an estimate, but a dropped one is held at zero.
    dropped, columns = unknown.copy(), unknown.any(axis=0)
    if columns.any():
        recipes = model.to_user[columns].T
        size = np.abs(coefficients) @ np.abs(recipes)
        dropped[:, columns] &= np.abs(coefficients @ recipes) <= _ROUNDING * (size + 1)
    inputs = tuple(variables[number] for number in sorted(needed))
    return Restored(model, inputs, coefficients, covariance, dropped, unknown & ~dropped)


def wrong_kind(column: str, place: str, found: str, fitted: str) -> DataError:
    return DataError(
        f"Column {column!r} holds {found} in {place}, but held {fitted} when the model was fitted. "
        "Convert it, or fit the model again."
    )


def _family(record: Record) -> Family:
    family = make_family(
        record["family"], record["link"], alpha=record.get("alpha"), power=record.get("power")
    )
    if record["classes"] is None and not family.needs_classes:
        return family
    _check_levels(record["classes"])
    fitting = family.with_classes(len(record["classes"]))
    if fitting is None:
        raise ValueError("the classes do not suit the family")
    return fitting


def _model(record: Record, variables: list[Variable]) -> tuple[Model, ndarray, ndarray]:
    design, internal = record["design"], record["internal"]
    levels = {
        variable.key: entry["levels"]
        for variable, entry in zip(variables, design["variables"], strict=True)
        if variable.categorical
    }
    for known in levels.values():
        _check_levels(known)
    if len(design["terms"]) > limits.PARAMETERS or max(map(len, design["terms"])) > limits.INTERACTION_ORDER:
        raise ValueError("the terms are past the limits")
    numbered = dict(enumerate(variables))
    terms = tuple(tuple(numbered[number] for number in term) for term in design["terms"])
    offsets = tuple(numbered[number] for number in design["offsets"])
    if any(offset.categorical for offset in offsets):
        raise ValueError("an offset has levels")
    model = Model.build(Formula(record["formula"], None, terms, offsets), _family(record), levels)
    dense, whitening = len(model.layout.dense), internal["whitening"]
    basis = Basis(
        _finite("shifts", internal["shifts"], len(model.layout.blocks)),
        None if whitening is None else _finite("whitening", whitening, dense, dense),
    )
    if basis.whitening is not None and not basis.whitening.diagonal().all():
        raise ValueError("the whitening is singular")
    coefficients = _finite("coefficients", internal["coefficients"], model.parameters)
    covariance = symmetric(internal["covariance"])
    shown = len(record["coefficients"])
    if len(covariance) != model.parameters or shown > model.parameters or shown % model.family.predictors:
        raise ValueError("the coefficients or their covariance do not match the design")
    return replace(model, basis=basis), coefficients.reshape(-1, model.width), covariance


def _finite(name: str, values: Any, *shape: int) -> ndarray:
    array = np.array(values, float)
    if array.shape != shape or not np.isfinite(array).all():
        raise ValueError(f"the internal {name} do not match the design")
    return array


def _check_levels(levels: Any) -> None:
    if not isinstance(levels, list | tuple) or not 0 < len(set(levels)) == len(levels):
        raise ValueError("levels must be a list of distinct values")
    if not any(all(isinstance(level, kind) for level in levels) for kind in (str, int | float)):
        raise ValueError("levels must be all text or all numbers")


def _needed(record: Record) -> set[int]:
    """A candidate is stored in the full model's design, but needs only the variables that it names."""
    entries = record["design"]["variables"]
    if len(record["coefficients"]) == len(record["internal"]["coefficients"]):
        return set(range(len(entries)))
    names = "".join(f":{row['term']}:" for row in record["coefficients"])
    return set(record["design"]["offsets"]) | {
        number
        for number, entry in enumerate(entries)
        # A single level has no column, and any other level must still be noticed.
        if re.search(rf":{re.escape(entry['label'])}[:\[]", names) or len(entry["levels"] or ()) == 1
    }


def _placeholder(entry: Record) -> Variable:
    if not (isinstance(entry["label"], str) and isinstance(entry["source"], str)):
        raise TypeError("a variable's label and source must be text")
    return Variable(entry["label"], entry["source"], Constant(Type.REAL, 0.0), entry["levels"] is not None)


def _variable(entry: Record, columns: Mapping[str, Column], place: str) -> Variable:
    try:
        variable = parse_variable(entry["label"], entry["source"], columns)
    except UsageError as error:
        raise DataError(
            f"The model needs {entry['label']}, which cannot be taken from {place}. {error}"
        ) from None
    levels = entry["levels"]
    node = variable.node
    if not isinstance(node, Lookup) or node.type not in (Type.TEXT, Type.TIME):
        return replace(variable, categorical=levels is not None)
    storage = node.column.storage
    # Directories such as month=01 are text, and yet spell the numbers that the model may have.
    spelt = [x for x in map(as_number, storage.key_texts if node.type is Type.TEXT else ()) if x is not None]
    spell_numbers = 0 < len(spelt) == len(set(spelt))
    if not (levels and (isinstance(levels[0], str) or spell_numbers)):
        found = "text or categories" if node.type is Type.TEXT else "dates or times"
        fitted = "true and false" if levels and isinstance(levels[0], bool) else "numbers"
        raise wrong_kind(variable.node.columns[0], place, found, fitted)
    if storage.zone_in_metadata and re.fullmatch(r".* [0-9:]{8}\.[0-9]{6}", str(levels[0])):
        # The fit read such files without their zone, so its levels are times in UTC.
        node = replace(node, column=replace(node.column, type=pa.timestamp("us")))
    return replace(variable, node=node, categorical=True)

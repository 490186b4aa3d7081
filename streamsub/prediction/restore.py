"""The model that a record describes, rebuilt for the columns of other data."""

import itertools
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
from numpy import ndarray

from streamsub import limits
from streamsub.design.basis import Basis
from streamsub.design.calls import parse_transform
from streamsub.design.clocks import clock_warnings, on_clocks
from streamsub.design.derived import Derived, is_ready
from streamsub.design.expression import Parsed
from streamsub.design.formula import Formula
from streamsub.design.identifiers import parse_identifier, presence
from streamsub.design.model import Model
from streamsub.design.nodes import Constant, Lookup, Type
from streamsub.design.variables import Transformed, Variable, parse_variable, reference_of
from streamsub.errors import DataError, StreamsubError, UsageError, listing
from streamsub.families import make_family
from streamsub.families.base import Family
from streamsub.model_file.records import reporting_damage, require
from streamsub.model_file.schema import AbsorbedFactor, DesignVariable, FitRecord, Level
from streamsub.prediction.kept import kept_column
from streamsub.sources import Column, Source
from streamsub.sources.opening import Wanted
from streamsub.sources.partitions import as_number

# A sum this far below the sizes of its terms is rounding error.
_ROUNDING = 1e-10
_UNCONNECTED = (
    "The absorbed factors are nested, or their levels fall into unconnected sets. The predictions hold only "
    "for combinations of levels that the fit's rows connect."
)


@dataclass(frozen=True)
class Restored:
    """Coefficients are internal: the user's lose digits for columns far from zero."""

    model: Model
    inputs: tuple[Variable, ...]  # those that are read from the data
    coefficients: ndarray  # (classes, columns)
    dropped: ndarray  # like the coefficients, for the user's columns
    separated: ndarray
    caveats: list[str]
    absorbed: list[Variable]

    def names(self, chosen: ndarray) -> str:
        return listing(np.array(self.model.layout.names)[chosen.any(axis=0)])

    @property
    def warnings(self) -> list[str]:
        if not self.dropped.any():
            return self.caveats
        return [
            *self.caveats,
            f"The fit dropped {self.names(self.dropped)} as constant or collinear. The predictions hold only "
            "for rows where that is still so.",
        ]


def model_without_data(record: FitRecord) -> Model:
    """Its columns, with none of the means to read them."""
    variables = list(map(_placeholder, record.design.variables))
    with reporting_damage("The model file", StreamsubError):
        return _model(record, variables)


def restore(record: FitRecord, source: Source) -> Restored:
    entries, needed = record.design.variables, _needed(record)
    variables = [
        _variable(entry, source.columns, source.label) if number in needed else _placeholder(entry)
        for number, entry in enumerate(entries)
    ]
    with reporting_damage("The model file", StreamsubError):
        model = _model(record, variables)
    coefficients = record.internal.coefficients.reshape(-1, model.width)
    unknown = np.zeros(coefficients.shape, bool)
    position = {name: column for column, name in enumerate(model.layout.names)}
    shown = len(record.coefficients) // len(coefficients)
    for number, row in enumerate(record.coefficients):
        if np.isnan(row.estimate) and row.term in position:
            unknown[number // shown, position[row.term]] = True
    # The file gives neither a dropped nor a separated term an estimate, but a dropped one is held at zero.
    dropped, columns = unknown.copy(), unknown.any(axis=0)
    if columns.any():
        recipes = model.to_user[np.flatnonzero(columns)].T
        size = np.abs(coefficients) @ abs(recipes)
        dropped[:, columns] &= np.abs(coefficients @ recipes) <= _ROUNDING * (size + 1)
    inputs = tuple(variables[number] for number in sorted(needed))
    caveats: Iterable[str] = (
        text for n in sorted(needed) for text in clock_warnings(variables[n].node, entries[n].clocks or {})
    )
    absorbed = [_identifier(each, source) for each in (record.absorbed.factors if record.absorbed else ())]
    if record.absorbed and record.absorbed.redundant:
        caveats = itertools.chain(caveats, [_UNCONNECTED])
    inputs += tuple(map(presence, absorbed))
    return Restored(
        model, inputs, coefficients, dropped, unknown & ~dropped, list(dict.fromkeys(caveats)), absorbed
    )


def wanted_by(record: FitRecord, more: Iterable[object] = (), kept: Sequence[str] = ()) -> Wanted:
    """`more` has further expressions, or None."""
    entries = [record.design.variables[number] for number in sorted(_needed(record))]
    absorbed = record.absorbed.factors if record.absorbed else ()
    levels = {x.source: x.levels for x in entries} | {x.source: x.levels for x in absorbed}
    texts = [*levels, *more]
    factors = [
        re.sub(r"""^C\(\s*(`[^`]*`|[^,)]*).*""", r"\1", source).strip("` ")
        for source, own in levels.items()
        if own and isinstance(own[0], str) and not re.match(r"\d{4}-\d\d-\d\d", own[0])
    ]

    def rehearse(source: Source) -> None:
        restore(record, source)
        for name in kept:
            kept_column(name, source)

    return Wanted(
        [each for each in texts if isinstance(each, str)],
        kept,
        factors,
        [each.source for each in absorbed],
        rehearse,
    )


def _identifier(factor: AbsorbedFactor, source: Source) -> Variable:
    try:
        return parse_identifier(factor.source, source.columns)
    except UsageError as error:
        raise DataError(
            f"The model needs {factor.label}, which cannot be taken from {source.label}. {error}"
        ) from None


def wrong_kind(column: str, place: str, found: str, fitted: str) -> DataError:
    return DataError(
        f"Column {column!r} holds {found} in {place}, but held {fitted} when the model was fitted. "
        "Convert it, or fit the model again."
    )


def _family(record: FitRecord) -> Family:
    family = make_family(record.family, record.link, alpha=record.alpha, power=record.power)
    if record.classes is None and not family.needs_classes:
        return family
    _check_levels("classes", record.classes or ())
    fitting = family.with_classes(len(record.classes or ()))
    require(fitting, "classes", "as many as the family can have")
    return fitting or family


def _model(record: FitRecord, variables: list[Variable]) -> Model:
    design, internal, levels = record.design, record.internal, {}
    for number, (variable, entry) in enumerate(zip(variables, design.variables, strict=True)):
        if entry.levels is not None:
            _check_levels(f"design.variables[{number}].levels", entry.levels)
            levels[variable.key] = list(entry.levels)
    within = (
        len(design.terms) <= limits.PARAMETERS and max(map(len, design.terms)) <= limits.INTERACTION_ORDER
    )
    require(within, "design.terms", "within the limits")
    terms = tuple(tuple(variables[number] for number in term) for term in design.terms)
    offsets = tuple(variables[number] for number in design.offsets)
    model = Model.build(Formula(record.formula, None, terms, offsets), _family(record), levels)
    _check_array("shifts", internal.shifts, len(model.layout.blocks))
    _check_array("coefficients", internal.coefficients, model.parameters)
    if internal.whitening is not None:
        _check_array("whitening", internal.whitening, len(model.layout.dense), len(model.layout.dense))
        require(internal.whitening.diagonal().all(), "internal.whitening", "invertible")
    require(len(internal.covariance) == model.parameters, "internal.covariance", "of the design's size")
    shown = len(record.coefficients)
    require(shown <= model.parameters and not shown % model.family.predictors, "coefficients", "the design's")
    return replace(model, basis=Basis(internal.shifts, internal.whitening))


def _check_array(name: str, array: ndarray, *shape: int) -> None:
    require(
        array.shape == shape and np.isfinite(array).all(),
        f"internal.{name}",
        "finite, and of the design's size",
    )


def _check_levels(field: str, levels: Sequence[Level]) -> None:
    alike = len({isinstance(level, str) for level in levels}) == 1
    require(alike and len(set(levels)) == len(levels), field, "distinct, and all text or all numbers")


def _needed(record: FitRecord) -> set[int]:
    """A candidate is stored in the full model's design, but needs only the variables that it names."""
    entries = record.design.variables
    if len(record.coefficients) == len(record.internal.coefficients):
        return set(range(len(entries)))
    names = "".join(f":{row.term}:" for row in record.coefficients)
    return set(record.design.offsets) | {
        number
        for number, entry in enumerate(entries)
        # A single level has no column, and any other level must still be noticed.
        if re.search(rf":{re.escape(entry.label)}[:\[]", names) or len(entry.levels or ()) == 1
    }


def _learnt(variable: Variable, entry: DesignVariable) -> Variable:
    states = {text: dict(state) for text, state in (entry.inner_states or {}).items()}
    if isinstance(variable, Transformed) and entry.state is not None:
        states[variable.node.source] = dict(entry.state)
    try:
        variable = variable.with_states(states)
        sound = is_ready(variable.node)
        sound &= not isinstance(variable, Transformed) or variable.categorical == (entry.levels is not None)
    except (ValueError, LookupError, TypeError):
        sound = False
    with reporting_damage("The model file"):
        require(sound, f"the state of {entry.label}", "one that it can learn")
    return variable


def _placeholder(entry: DesignVariable) -> Variable:
    """For a variable that is not read. It has the same columns."""
    nothing = Constant(Type.REAL, 0.0)
    with reporting_damage("The model file", StreamsubError):
        parsed = Parsed(entry.source, {})
        transform, reference = parse_transform(parsed, parsed.root), reference_of(parsed)
    if transform is None or entry.levels is not None:
        return Variable(entry.label, entry.source, nothing, entry.levels is not None, reference)
    node = Derived(Type.REAL, nothing, transform, entry.source)
    return _learnt(Transformed(entry.label, entry.source, node, False), entry)


def _variable(entry: DesignVariable, columns: Mapping[str, Column], place: str) -> Variable:
    try:
        variable = parse_variable(entry.label, entry.source, on_clocks(columns, entry.clocks or {}))
    except UsageError as error:
        raise DataError(
            f"The model needs {entry.label}, which cannot be taken from {place}. {error}"
        ) from None
    if isinstance(variable := _learnt(variable, entry), Transformed):
        return variable
    levels = entry.levels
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

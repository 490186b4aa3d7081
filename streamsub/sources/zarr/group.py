"""A Zarr group as a table: arrays are its columns, planned in runs of rows that follow the stored chunks."""

import functools
import hashlib
import json
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from streamsub.errors import DataError, listing
from streamsub.sources.access import check_access
from streamsub.sources.arrays import common_length, member_names
from streamsub.sources.base import CHUNK_ROWS, Column, Kind, Source
from streamsub.sources.columns import classify, spans
from streamsub.sources.locations import Place, redact
from streamsub.sources.opening import Opening
from streamsub.sources.zarr.chunk import DAMAGED, ZarrArray, ZarrChunk, ZarrTable
from streamsub.sources.zarr.decoding import decoding_of
from streamsub.sources.zarr.gaps import DeferredCaveats, Gaps
from streamsub.sources.zarr.members import Members, members_of
from streamsub.sources.zarr.stamps import listed_stamps, stamp
from streamsub.sources.zarr.stores import OpenGroup, is_zarr_location, is_zarr_object, open_group

# Where a run's edge falls inside a stored chunk, both runs decode it. This bounds the extra share.
_REDECODED_SHARE = 0.25


def accepts(opening: Opening) -> bool:
    data = opening.data
    items = data if isinstance(data, list | tuple) else [data]
    if not all(isinstance(item, str | os.PathLike) for item in items):
        return is_zarr_object(data)
    if len(items) == 1:
        return is_zarr_location(items[0])
    # In a long list of remote files, only likely names are worth a request each.
    likely = (item for item in map(os.fspath, items) if ".zarr" in item or os.path.isdir(item))
    for store in filter(is_zarr_location, likely):
        raise DataError(
            f"{redact(store)} is a Zarr store, and cannot be read together with other data. Name it alone."
        )
    return False


def plan(opening: Opening) -> Source:
    data, mapper, prune = opening.data, opening.mapper, opening.prune
    opened = open_group(data[0] if isinstance(data, list | tuple) else data)
    place = opened.place
    with place.reading(DAMAGED):
        found = members_of(opened)
        arrays = found.arrays
        if not arrays:
            for problem in found.unreadable.values():
                raise DataError(problem)
            groups = found.subgroups
            advice = f"Name one of its groups: {listing(groups)}." if groups else "Check the name."
            raise DataError(f"The Zarr group {place.shown} holds no arrays. {advice}")
        axes, problems = _row_axes(arrays, opened.group.attrs, place)
        rows = common_length({name: arrays[name].shape[axis] for name, axis in axes.items()}, place.shown)

        variables: dict[str, ZarrArray] = {}
        for name, axis in axes.items():
            try:
                variables[name] = _variable(place.child(name), arrays[name], axis)
            except (ValueError, TypeError) as error:
                problems[name] = f"Array {name!r} of {place.shown} cannot be used: {error}. Leave it out."
        columns, members, groups_of_columns = _columns(opened, found, variables, problems)

        # A dimension's own coordinate is often one huge chunk, and is seldom in a model.
        measured = [v for name, v in variables.items() if _dimensions(v.array) != (name,)]
        runs = list(spans(rows, _run_rows(measured or list(variables.values()), rows)))
        archive = (opened.archive, stamp(opened.archive, opened.archive.info())) if opened.archive else None
        table = ZarrTable(place, tuple(variables.values()), members, _digest(opened, variables), archive)
        stamps = None
        if opened.listable and variables:
            stamps = np.array([listed_stamps(v.place, v.array, v.axis, runs) for v in variables.values()]).T
    if opened.archive or opened.listable:
        # An array, since a mount point with nothing mounted is a directory too.
        check_access([opened.archive or place.child(next(iter(arrays)))], mapper)
    if prune:
        prune(columns)
    chunks = [
        ZarrChunk(table, start, stop - start, None if stamps is None else stamps[index])
        for index, (start, stop) in enumerate(runs)
    ]
    root = (opened.archive or place).resolved
    roots = (root,) if opened.listable or opened.archive or place.url else ()
    warnings = (*opened.warnings, *found.warnings)
    return Source(
        place.shown, "zarr", columns, chunks, 1, rows, groups_of_columns, warnings, roots, cheap_slices=False
    )


def _dimensions(array: Any) -> tuple[str, ...] | None:
    names = array.attrs.get("_ARRAY_DIMENSIONS") or getattr(array.metadata, "dimension_names", None)
    return tuple(names) if names and all(names) else None


def _row_axes(
    arrays: Mapping[str, Any], attributes: Mapping[str, Any], place: Place
) -> tuple[dict[str, int], dict[str, str]]:
    """The axis that runs over rows in each array that has one, and why others are not columns."""
    problems = {
        name: f"Array {name!r} of {place.shown} has {array.ndim} dimensions. Reshape it to rows and columns."
        for name, array in arrays.items()
        if array.ndim > 2
    }
    flat = {name: array for name, array in arrays.items() if name not in problems}
    if not flat:
        raise DataError(next(iter(problems.values())))
    dimensions = {name: named for name, array in flat.items() if (named := _dimensions(array))}
    if len(dimensions) < len(flat):
        shapes = [array.shape for array in flat.values() if array.ndim == 2]
        labels = {(width,) for rows, width in shapes} - {(rows,) for rows, width in shapes}
        return {n: 0 for n, a in flat.items() if not (a.shape in labels and a.dtype.kind in "TUSO")}, problems

    coordinates = {name for name, named in dimensions.items() if named == (name,)}
    for owner in (attributes, *(array.attrs for array in arrays.values())):
        coordinates.update(str(owner.get("coordinates", "")).split())
    leader = max(flat, key=lambda name: (name not in coordinates, flat[name].ndim == 1, flat[name].shape[0]))
    along = dimensions[leader][0]
    axes = {name: named.index(along) for name, named in dimensions.items() if along in named}
    for name in sorted(flat.keys() - axes.keys() - coordinates):
        problems[name] = (
            f"Array {name!r} of {place.shown} has {flat[name].shape[0]:,} values along "
            f"{dimensions[name][0]!r}, but {leader!r} has {flat[leader].shape[0]:,} along {along!r}. "
            "Use arrays that share their first dimension."
        )
    if along == "index" and len(axes) > 1:
        axes.pop("index", None)  # a pandas frame's unnamed row labels
    return axes, problems


def _variable(place: Place, array: Any, axis: int) -> ZarrArray:
    # Only xarray's format 2 marks nulls with the fill value. Elsewhere it is the commonest real value.
    fill_value = array.metadata.fill_value if "_ARRAY_DIMENSIONS" in array.attrs else None
    decoding = decoding_of(array.dtype, array.attrs, fill_value if array.metadata.zarr_format == 2 else None)
    if decoding.type is None:
        raise ValueError(f"it holds {array.dtype} values")
    # xarray can store text as netCDF does, one character to a cell.
    spelled = array.dtype == "S1" and array.ndim == 2 and axis == 0 and _dimensions(array) is not None
    return ZarrArray(place, array, axis, decoding, spelled)


def _columns(
    opened: OpenGroup, found: Members, variables: Mapping[str, ZarrArray], problems: Mapping[str, str]
) -> tuple[dict[str, Column], dict[str, tuple[int, int]], dict[str, tuple[str, ...]]]:
    columns, members, groups = {}, {}, {}
    place = opened.place
    indices = {name: index for index, name in enumerate(variables)}
    problems = {**problems, **found.unreadable} | {
        name: f"{name!r} in {place.shown} is a group, which holds {listing(held, 5)}. Only one group is "
        f"read: move up the arrays that you need, or name {place.child(name).shown}."
        for name, held in found.subgroups.items()
        if held
    }
    for name in sorted({*problems, *variables}):
        if name in problems:
            columns[name] = Column(name, Kind.OTHER, pa.null(), problem=problems[name])
            continue
        variable = variables[name]
        names: tuple[str, ...] = (name,)
        if variable.array.ndim == 2 and not variable.spelled:
            names = groups[name] = member_names(name, variable.width)
        kind, held = classify(variable.decoding.type)
        known, gaps = _known_caveats(name, variable, found), Gaps(opened, variable)
        for position, one in enumerate(names):
            clash = f"Column {one!r} appears more than once in {place.shown}. Rename one."
            caveats = DeferredCaveats(known, functools.partial(gaps.of, position))
            columns[one] = Column(one, kind, held, problem=clash if one in columns else None, caveats=caveats)
            members[one] = indices[name], position
    return columns, members, groups


def _known_caveats(name: str, variable: ZarrArray, found: Members) -> list[str]:
    """Those that the metadata shows."""
    caveats = [
        f"Every {mark!r} stored in {variable.place.shown} is read as missing, as xarray reads it, because "
        "that is its fill value or missing_value. If it is a real value, write the array with another "
        "fill value, or none."
        for mark in variable.decoding.ordinary_marks
    ]
    if namesakes := [f"{group}/{name}" for group, held in found.subgroups.items() if name in held]:
        caveats.append(
            f"Only the rows of {variable.place.shown} were read, and not those of {listing(namesakes, 5)} in "
            "the groups below it."
        )
    return caveats


def _run_rows(variables: Sequence[ZarrArray], rows: int) -> int:
    """The shortest run of whole stored chunks at which no array is decoded much more than once."""
    sizes = {variable.stored_rows for variable in variables} or {1}
    largest = max(sizes)
    run = -(-CHUNK_ROWS // largest) * largest
    while run < rows and any(run % size and size > _REDECODED_SHARE * run for size in sizes):
        run += largest
    return run


def _digest(opened: OpenGroup, variables: Mapping[str, ZarrArray]) -> str:
    """Of all that says how bytes become values. The length is left out, so appending keeps it."""
    described = [
        (name, variable.axis, variable.width, {**variable.array.metadata.to_dict(), "shape": None})
        for name, variable in variables.items()
    ]
    text = json.dumps([opened.contents, described], default=str, sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:16]

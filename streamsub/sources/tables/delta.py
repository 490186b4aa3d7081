"""Delta tables: deltalake reads the log, and we read the files."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from streamsub.errors import DataError, UsageError, listing
from streamsub.sources import table_logs
from streamsub.sources.base import Role, Source
from streamsub.sources.libraries import is_a, require
from streamsub.sources.locations import Place, Store, is_url, known_settings, s3_settings, scheme_of
from streamsub.sources.opening import Opening
from streamsub.sources.tables.live import Deletions
from streamsub.sources.tables.planning import ListedTable, TableColumn, TableFile, plan_table

# The features that a reader must know of, and that are honoured here or do not bear on a row's values.
_FEATURES = {
    "columnMapping",
    "deletionVectors",
    "timestampNtz",
    "typeWidening",
    "typeWidening-preview",
    "v2Checkpoint",
    "vacuumProtocolCheck",
    "variantType",
    "variantType-preview",
}
_S3_NAMES = {
    "access_key": "aws_access_key_id",
    "secret_key": "aws_secret_access_key",
    "session_token": "aws_session_token",
    "region": "aws_region",
    "endpoint_override": "aws_endpoint_url",
    "anonymous": "aws_skip_signature",
}
_ADVICE = "Check the table's log, and that you may read it."


def accepts(opening: Opening) -> bool:
    return is_a(opening.data, "deltalake", "DeltaTable") or table_logs.is_table(
        opening.locations, table_logs.DELTA
    )


def plan(opening: Opening) -> Source:
    root, log = _open(opening)
    with root.reading(_ADVICE):
        label = f"{root.shown} (version {log.version()})"
        features = log.protocol().reader_features or ()
        if unknown := sorted(set(features) - _FEATURES):
            raise DataError(f"{label} needs the Delta feature {listing(unknown)}, which is not read.")
        mode = log.metadata().configuration.get("delta.columnMapping.mode", "none")
        columns = list(_columns(pa.schema(log.schema().to_arrow()), mode))
        files = list(_files(root, log))
    return plan_table(
        opening, ListedTable(label, "delta", (root.resolved,), columns, files, ignores_case=True)
    )


def _open(opening: Opening) -> tuple[Place, Any]:
    data, version = opening.data, opening.options.table_version
    if opening.locations is None:
        if version is not None:
            raise UsageError("A DeltaTable has its own version. Use its load_as_version, or give its path.")
        given = getattr(data, "_storage_options", None)
        store = Store(None, known_settings(data.table_uri, given)) if given else None
        return Place.of(data.table_uri.rstrip("/"), store), data
    root = Place.of(opening.locations[0])
    deltalake = require("deltalake", "delta", f"{root.shown} is a Delta table, which")
    if version is not None and not (version.isascii() and version.isdigit() and int(version) < 2**63):
        raise UsageError(f"A Delta table's version is a whole number from 0, not {version!r}.")
    if root.store is not None and root.store.filesystem is not None:
        raise UsageError("deltalake cannot read a log through a filesystem. Give storage_options instead.")
    location = root.shown if root.url else Path(root.path).as_uri()
    with root.reading(_ADVICE if version is None else f"Check that it has a version {version}."):
        number = None if version is None else int(version)
        log = deltalake.DeltaTable(location, version=number, storage_options=_settings(root))
        if number not in (None, log.version()):
            raise OSError(f"its latest version is {log.version()}")
    return root, log


def _settings(root: Place) -> dict[str, str] | None:
    """The store's options, as deltalake spells them."""
    if not root.url or scheme_of(root.url) != "s3":
        return {name: str(value) for name, value in root.store.options.items()} if root.store else None
    given = s3_settings(root.url, root.store)
    found = {own: given[name] for name, own in _S3_NAMES.items() if name in given}
    endpoint = (
        found.get("aws_endpoint_url")
        or os.environ.get("AWS_ENDPOINT_URL_S3")
        or os.environ.get("AWS_ENDPOINT_URL")
    )
    if endpoint:
        endpoint = endpoint if is_url(endpoint) else f"{given.get('scheme', 'https')}://{endpoint}"
        found |= {"aws_endpoint_url": endpoint, "aws_allow_http": str(endpoint.startswith("http:")).lower()}
    return found


def _columns(fields: Any, mode: str, owner: TableColumn | None = None) -> Iterator[TableColumn]:
    for field in fields:
        notes = (field.metadata or {}) if mode != "none" else {}
        stored = notes.get(b"delta.columnMapping.physicalName", field.name.encode()).decode()
        column = TableColumn(
            f"{owner.name}.{field.name}" if owner else field.name,
            field.type,
            [f"{owner.stored_names[0]}.{stored}" if owner else stored],
            int(notes[b"delta.columnMapping.id"]) if mode == "id" else None,
            role=Role.FIELD if owner else Role.DATA,
        )
        yield column
        if pa.types.is_struct(field.type):
            yield from _columns(field.type, mode, column)


def _files(root: Place, log: Any) -> Iterator[TableFile]:
    actions = pa.table(log.get_add_actions(flatten=False))
    actions = actions.select([x for x in ("path", "num_records", "partition") if x in actions.column_names])
    keys = set(log.metadata().partition_columns)
    deletions = dict(_deletions(log)) if "deletionVectors" in (log.protocol().reader_features or ()) else {}
    base = unquote(log.table_uri).rstrip("/")
    for action in actions.to_pylist():
        path = unquote(action["path"])
        if path.startswith("file:/") and not is_url(path):
            path = path.removeprefix("file:")
        apart = is_url(path) or path.startswith("/")  # as in a shallow clone
        place = Place.of(path.removeprefix("file://"), root.store) if apart else root.child(path)
        partition = action.get("partition") or {}
        if keys - partition.keys():
            raise DataError(f"The log of {root.shown} gives no partition values for {path}.")
        own = deletions.pop((path if apart else f"{base}/{path}").removeprefix("file://"), None)
        yield TableFile(place, path, action.get("num_records"), partition, own)
    for path in deletions:
        raise DataError(f"{root.shown} has a deletion vector for {path}, which is not among its files.")


def _deletions(log: Any) -> Iterator[tuple[str, Deletions]]:
    for batch in pa.RecordBatchReader.from_stream(log.deletion_vectors()):
        for path, live in zip(batch["filepath"], batch["selection_vector"], strict=True):
            (own := Deletions()).add(np.flatnonzero(~live.values.to_numpy(zero_copy_only=False)))
            yield unquote(path.as_py()).removeprefix("file://"), own

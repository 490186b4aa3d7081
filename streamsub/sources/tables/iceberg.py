"""Iceberg tables: pyiceberg reads the metadata, and we read the files."""

import io
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from types import SimpleNamespace
from typing import Any

import pyarrow as pa
import pyarrow.fs as pafs
import pyarrow.parquet as pq

from streamsub.errors import DataError, UsageError, listing
from streamsub.sources import table_logs
from streamsub.sources.base import Role, Source
from streamsub.sources.libraries import is_a, require
from streamsub.sources.locations import Place, Store, is_url, known_settings
from streamsub.sources.opening import Opening
from streamsub.sources.tables.live import Deletions
from streamsub.sources.tables.planning import ListedTable, TableColumn, TableFile, plan_table

_METADATA = re.compile(r"\.metadata\.json(\.gz)?$")
_NUMBERED = re.compile(r"v?(\d+)(-[^.]*)?(\.gz)?\.metadata\.json(\.gz)?")
_ADVICE = "Check the table's metadata, and that you may read it."
_COMPACT = "Compact the table, as Spark's rewrite_data_files does, or give another engine's query of it."

Locate = Callable[[str], Place]


def accepts(opening: Opening) -> bool:
    locations = opening.locations or ()
    return (
        is_a(opening.data, "pyiceberg.table", "Table")
        or (len(locations) == 1 and _METADATA.search(Place.of(locations[0]).name) is not None)
        or table_logs.is_table(opening.locations, table_logs.ICEBERG)
    )


def plan(opening: Opening) -> Source:
    root, table, locate, warnings = (
        _given(opening.data) if opening.locations is None else _open(opening.locations[0])
    )
    with root.reading(_ADVICE):
        scan = table.scan(snapshot_id=_snapshot(table, opening.options.table_version, root))
        snapshot, schema = scan.snapshot(), scan.projection()
        label = f"{root.shown} (snapshot {snapshot.snapshot_id})" if snapshot else root.shown
        columns = list(_columns(schema.fields, table.name_mapping() or ()))
        manifests = snapshot.manifests(table.io) if snapshot else ()
        _refuse_unread_deletes([each for each in manifests if each.content], table, label)
        tasks = list(scan.plan_files())
        deletions = _deletions(tasks, locate)
        files = [_file(task.file, table, columns, locate, deletions) for task in tasks]
    return plan_table(opening, ListedTable(label, "iceberg", (root.resolved,), columns, files, warnings))


def _path(location: str) -> str:
    """Iceberg does not escape its locations."""
    return re.sub(r"^file:(//)?", "", location)


def _given(table: Any) -> tuple[Place, Any, Locate, tuple[str, ...]]:
    given = {
        re.sub(r"^(s3|client)\.", "", name).replace("-", "_"): value
        for name, value in table.io.properties.items()
        if name.startswith(("s3.", "client."))
    }
    store = (
        Store("s3", known_settings("s3://", given)) if given and table.location().startswith("s3") else None
    )

    def locate(location: str) -> Place:
        return Place.of(_path(location), store)

    return locate(table.location()), table, locate, ()


def _open(location: str) -> tuple[Place, Any, Locate, tuple[str, ...]]:
    named = Place.of(location)
    require("pyiceberg", "iceberg", f"{named.shown} is an Iceberg table, which")
    from pyiceberg.catalog.noop import NoopCatalog
    from pyiceberg.serializers import FromInputFile
    from pyiceberg.table import StaticTable

    with named.reading(_ADVICE):
        file, warnings = (named, ()) if _METADATA.search(named.name) else _current_metadata(named)
        root = file.parent().parent()
        metadata = FromInputFile.table_metadata(
            _input(file, file.name.replace(".json.gz", ".gz.metadata.json"))
        )
    written = _path(metadata.location).rstrip("/") + "/"

    def locate(location: str) -> Place:
        """A table that was copied or moved is read where it now is."""
        path = _path(location)
        if path.startswith(written) and file.parent().name == "metadata":
            return root.child(path[len(written) :])
        return Place.of(path, root.store if is_url(path) else None)

    files = SimpleNamespace(properties={}, new_input=lambda location: _input(locate(location), location))
    table = StaticTable(("table",), metadata, file.name, files, NoopCatalog("streamsub"))  # type: ignore[arg-type]
    return root, table, locate, warnings


def _input(place: Place, location: str) -> Any:
    """What pyiceberg needs of an InputFile, read as our other files are."""
    return SimpleNamespace(
        location=location, open=lambda seekable=True: io.BytesIO(place.read_whole(_ADVICE))
    )


def _current_metadata(root: Place) -> tuple[Place, tuple[str, ...]]:
    folder = root.child("metadata")
    infos = folder.request(lambda: folder.filesystem.get_file_info(pafs.FileSelector(folder.path)))
    names, numbered = [each.base_name for each in infos], defaultdict(list)
    for match in filter(None, map(_NUMBERED.fullmatch, names)):
        numbered[int(match[1])].append(match[0])
    latest = sorted(numbered[max(numbered)]) if numbered else sorted(filter(_METADATA.search, names))
    advice = "Name its current metadata file, or give the Table from its catalog."
    if len(latest) > 1:
        raise DataError(f"{root.shown} has several latest metadata files: {listing(latest, 3)}. {advice}")
    # Without a catalog, writers number their files v1, v2 and so on, and a commit is the file's own rename.
    warning = (
        f"Only its catalog knows the current state of {root.shown}, so {latest[0]} was taken for it. {advice}"
    )
    return folder.child(latest[0]), () if latest[0].startswith("v") else (warning,)


def _snapshot(table: Any, version: str | None, root: Place) -> int | None:
    """None for the current state, which has the current schema."""
    if version is None or version == "main":
        return None
    known = {str(each.snapshot_id): each.snapshot_id for each in reversed(table.snapshots())}
    known = {name: each.snapshot_id for name, each in table.refs().items()} | known
    if version not in known:
        raise UsageError(
            f"{root.shown} has no snapshot, tag or branch {version!r}. It has {listing(known) or 'none'}."
        )
    return known[version]


def _columns(fields: Sequence[Any], mapping: Any, owner: TableColumn | None = None) -> Iterator[TableColumn]:
    """`mapping` has the names in files that were written without ids."""
    from pyiceberg.io.pyarrow import schema_to_pyarrow

    mapped = {each.field_id: each for each in mapping}
    for field in fields:
        held, own = schema_to_pyarrow(field.field_type, include_field_ids=False), mapped.get(field.field_id)
        names = [] if own is None else own.names
        column = TableColumn(
            f"{owner.name}.{field.name}" if owner else field.name,
            held,
            [f"{outer}.{name}" for outer in owner.stored_names for name in names] if owner else names,
            field.field_id,
            _value(field.initial_default, held),
            Role.FIELD if owner else Role.DATA,
        )
        yield column
        if pa.types.is_struct(held):
            yield from _columns(field.field_type.fields, own.fields if own else (), column)


def _value(value: Any, held: pa.DataType) -> Any:
    """Iceberg gives a time as a count of days or microseconds."""
    return pa.scalar(value, held).as_py() if isinstance(value, int) and pa.types.is_temporal(held) else value


def _refuse_unread_deletes(manifests: Sequence[Any], table: Any, label: str) -> None:
    for file in (entry.data_file for each in manifests for entry in each.fetch_manifest_entry(table.io)):
        if file.content.name == "EQUALITY_DELETES":
            raise DataError(f"{label} has equality delete files, which are not read. {_COMPACT}")
        if file.file_format.name != "PARQUET":
            what = (
                "deletion vectors"
                if file.file_format.name == "PUFFIN"
                else f"delete files in {file.file_format.name}"
            )
            raise DataError(f"{label} has {what}, which are not read. {_COMPACT}")


def _deletions(tasks: Sequence[Any], locate: Locate) -> dict[str, Deletions]:
    """By data file. Each delete file is read once, a batch at a time."""
    targets, found = defaultdict(dict), defaultdict(Deletions)  # type: ignore[var-annotated]
    for task in tasks:
        for each in task.delete_files:
            targets[each.file_path][task.file.file_path] = task.file.record_count
    for location, own in targets.items():
        place = locate(location)
        with place.reading(), place.filesystem.open_input_file(place.path) as stream:
            for batch in pq.ParquetFile(stream).iter_batches(columns=["file_path", "pos"]):
                paths, rows = batch["file_path"].dictionary_encode(), batch["pos"].to_numpy()
                for code, path in enumerate(paths.dictionary.to_pylist()):
                    if path in own:
                        found[path].add(
                            rows[(paths.indices.to_numpy() == code) & (rows >= 0) & (rows < own[path])]
                        )
    return dict(found)


def _file(
    file: Any, table: Any, columns: Sequence[TableColumn], locate: Locate, deletions: dict[str, Deletions]
) -> TableFile:
    place = locate(file.file_path)
    if file.file_format.name != "PARQUET":
        raise DataError(f"{place.shown} is {file.file_format.name}. Only a table of Parquet files is read.")
    sources = {
        each.source_id: number
        for number, each in enumerate(table.specs()[file.spec_id].fields)
        if str(each.transform) == "identity"
    }
    partition = {
        x.name: _value(file.partition[sources[x.id]], x.type)
        for x in columns
        if x.id in sources and x.type.num_fields == 0 and not isinstance(x.type, pa.BaseExtensionType)
    }
    key = _path(file.file_path).removeprefix(_path(table.location()).rstrip("/") + "/")
    # pyiceberg writes a double's partition value in single precision.
    rough = {
        x.name: partition.pop(x.name) for x in columns if x.name in partition and pa.types.is_floating(x.type)
    }
    return TableFile(place, key, file.record_count, partition, deletions.get(file.file_path), rough)

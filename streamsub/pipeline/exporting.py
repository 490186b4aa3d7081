"""The sample as a table, to fit elsewhere."""

import io
from collections.abc import Sequence
from pathlib import PurePath

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from streamsub.design.values import plain
from streamsub.errors import DataError, OutputError, UsageError, suggest
from streamsub.execution.passes import Runner
from streamsub.output import local_path, write_files
from streamsub.sampling.rows import Sample, fetch
from streamsub.sources import Column
from streamsub.sources.base import members
from streamsub.sources.columns import check_readable, conform
from streamsub.sources.locations import is_url, redact

_ADDED = ("_weight", "_probability", "_stratum", "_file", "_row")


def sample_columns(runner: Runner, keep: Sequence[str] | None, out: str | None) -> list[Column]:
    """The data's columns that the table gets. Refuses what would go wrong after the read."""
    source, known = runner.source, runner.source.columns
    if out is not None and "*" not in source.label:
        _refuse_inside(out, source.roots)
    for name in set(keep or ()) - known.keys():
        raise UsageError(f"There is no column {name!r} to keep. {suggest(name, known)}")
    wanted = {column.name for column in runner.row_filter.columns} | set(keep or ())
    columns = [each for each in known.values() if each.name in wanted or (keep is None and not each.problem)]
    check_readable(columns)
    for name in {column.name for column in columns} & set(_ADDED):
        raise DataError(
            f"The data has a column {name!r}, a name that the sample needs. Leave it out with keep."
        )
    return columns


def _refuse_inside(out: str, roots: Sequence[str]) -> None:
    """The next job would read the sample as more data."""
    target = PurePath(redact(out) if is_url(out) else local_path(out))
    for root in roots:
        if target.is_relative_to(root) and not any(
            part[0] in "._" for part in target.relative_to(root).parts
        ):
            raise OutputError(
                f"{redact(out)} is inside the input, {root}, and would become part of it. Write somewhere "
                "else."
            )


def sample_table(runner: Runner, sample: Sample, columns: Sequence[Column], seed: int) -> pa.Table:
    """Draws that count for nothing are left out."""
    sample, chunks = sample.take(np.flatnonzero(sample.weight > 0)), runner.source.chunks
    found = dict(zip(sample.table.column_names, plain(sample.table).columns, strict=True))
    if extra := [column for column in columns if column.name not in found]:
        with runner.progress.stage("draw"):
            fetched = fetch(runner, sample.chunk, sample.row, extra)
        found |= dict(zip(fetched.column_names, fetched.columns, strict=True))
    for column in (each for each in columns if each.storage.exact is not None):
        found[column.name] = conform(found[column.name].combine_chunks(), column.value_type)
    pieces = [each for chunk in chunks for each in members(chunk)]
    starts, piece_starts = (np.cumsum([0, *(each.rows for each in group)]) for group in (chunks, pieces))
    piece = np.searchsorted(piece_starts, positions := starts[sample.chunk] + sample.row, side="right") - 1
    files = pa.array([each.file for each in pieces]).take(piece)
    rows = np.array([each.first_row for each in pieces])[piece] + positions - piece_starts[piece]
    added = zip(
        _ADDED, (sample.weight, sample.probability, sample.stratum.astype(np.int32), files, rows), strict=True
    )
    table = pa.table({column.name: found[column.name] for column in columns} | dict(added)).combine_chunks()
    return table.replace_schema_metadata({"streamsub.format_version": "1", "streamsub.seed": str(seed)})


def write_sample(table: pa.Table, out: str) -> None:
    pq.write_table(table, buffer := io.BytesIO(), compression="zstd")
    write_files({out: buffer.getvalue()})

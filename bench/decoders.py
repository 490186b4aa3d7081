"""Whole fits with each Parquet decoder in the place of ours.

python -m bench.decoders --data DIR [--repeats 3]
"""

import argparse
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa

from bench import contenders
from bench.measure import Job, hardware, measure, median, print_table
from bench.speed import TARGETS, prepared

_BY_THREAD = threading.local()


def by_polars(chunk: Any, names: list[str], rows: int) -> pa.Table:
    import polars as pl

    found = (
        pl.scan_parquet(chunk.part.place.path, hive_partitioning=False)
        .select(names)
        .slice(chunk.first_row, rows)
    )
    return found.with_columns(pl.col(pl.String).cast(pl.Categorical)).collect().to_arrow()


def by_arro3(chunk: Any, names: list[str], rows: int) -> pa.Table:
    """It reads every column of a file from its start, so each thread keeps its last file."""
    from arro3.io import read_parquet

    kept = vars(_BY_THREAD)
    if kept.get("path") != chunk.part.place.path:
        kept.update(
            path=chunk.part.place.path, table=pa.table(read_parquet(chunk.part.place.path).read_all())
        )
    return kept["table"].select(names).slice(chunk.first_row, rows)


def fit_with(decoder: str, *model: Any) -> Job:
    from streamsub.sources.columns import conform
    from streamsub.sources.parquet import direct
    from streamsub.sources.parquet.chunk import Arrays, ParquetChunk

    usual = ParquetChunk._stored_batches

    def stored_batches(chunk: Any, file: Any, columns: Any, batch_rows: int, rows: int) -> Iterator[Any]:
        if rows < chunk.rows:  # the pilot's slices, which neither can read cheaply
            yield from usual(chunk, file, columns, batch_rows, rows)
            return
        table = OTHERS[decoder](chunk, [each.name for each in columns], rows)
        for batch in table.combine_chunks().to_batches(batch_rows):
            yield Arrays(len(batch), {each.name: conform(batch[each.name], each.type) for each in columns})

    if decoder != "ours":
        direct._can_run = lambda: False
    if decoder in OTHERS:
        ParquetChunk._stored_batches = stored_batches
    return contenders.ours(*model, seed=0)


OTHERS = {"Polars": by_polars, "arro3": by_arro3}


def timings(name: str, arguments: argparse.Namespace) -> list[str]:
    workload = prepared(name, arguments.data)[0]
    contenders.bare_read(workload.path, workload.columns)
    model, decoders = (workload.path, workload.formula, workload.family), ["ours", "pyarrow", *OTHERS]
    runs: dict[str, list[Any]] = {each: [] for each in decoders}
    for repeat in range(arguments.repeats):
        for each in decoders[:-1] if repeat else decoders:  # the last is so far behind that one run will do
            runs[each].append(measure(fit_with, each, *model))
    return [name, *(f"{median(each, 'seconds'):.2f}" for each in runs.values())]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--data", type=Path, default=Path())
    parser.add_argument("--repeats", type=int, default=3)
    given = parser.parse_args()
    print(hardware())
    print_table(["Seconds", "Ours", "pyarrow", *OTHERS], (timings(name, given) for name in TARGETS))

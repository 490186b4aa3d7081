"""Each library's way to tell a query's columns, and to run it for some of them."""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import pyarrow as pa

from streamsub.sources.base import CHUNK_ROWS
from streamsub.sources.libraries import is_a

# Takes consecutive tables in memory, as the part with this number. It may be called from any thread.
Sink = Callable[[int, Iterable[Any]], None]
_GATHERED_BYTES = 2**24


class Query(NamedTuple):
    label: str
    empty: Any  # a table in memory with its columns
    names: Sequence[Any]
    run: Callable[[list[int], int, Sink], None]  # given the positions of the columns, and threads to use
    typed: bool = True  # `empty` has the true types


def _tables(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.Table]:
    """Small batches are gathered, since each table costs some Python."""
    held, rows, size = [], 0, 0
    for batch in batches:
        held.append(batch)
        rows, size = rows + len(batch), size + batch.get_total_buffer_size()
        if rows >= CHUNK_ROWS or size >= _GATHERED_BYTES:
            yield pa.Table.from_batches(held)
            held, rows, size = [], 0, 0
    if held:
        yield pa.Table.from_batches(held)


def _of_batches(label: str, schema: pa.Schema, batches: Callable[[list[int]], Iterable[Any]]) -> Query:
    empty = pa.Table.from_batches([], schema)
    return Query(label, empty, schema.names, lambda wanted, _, sink: sink(0, _tables(batches(wanted))))


def _polars(frame: Any) -> Query:
    polars, schema = sys.modules["polars"], frame.collect_schema()

    def run(wanted: list[int], threads: int, sink: Sink) -> None:
        sink(0, frame.select(polars.nth(wanted)).collect_batches(chunk_size=CHUNK_ROWS, engine="streaming"))

    return Query("the LazyFrame", polars.DataFrame(schema=schema), schema.names(), run)


def _duckdb(relation: Any) -> Query:
    def reader(of: Any) -> pa.RecordBatchReader:
        return (of.to_arrow_reader if "to_arrow_reader" in dir(type(of)) else of.fetch_arrow_reader)(
            CHUNK_ROWS
        )

    def batches(wanted: list[int]) -> Iterator[pa.RecordBatch]:
        names = [schema.names[position] for position in wanted]
        projected = relation.project(", ".join(f"#{position + 1}" for position in wanted))
        return (batch.rename_columns(names) for batch in reader(projected))

    schema = reader(relation.limit(0)).read_all().schema
    return _of_batches("the DuckDB relation", schema, batches)


def _dask(frame: Any) -> Query:
    import dask

    def run(wanted: list[int], threads: int, sink: Sink) -> None:
        # One computation, so that a shuffle or a join is not repeated for each partition.
        parts = frame[list(dict.fromkeys(frame.columns[wanted]))].to_delayed()
        if is_a(client := getattr(dask.base.get_scheduler(), "__self__", None), "distributed", "Client"):
            assert client is not None
            futures = client.compute(parts)
            sink(0, (futures.pop(0).result() for _ in parts))
            return
        copy = dask.delayed(lambda number, part: sink(number, [part]), pure=False)
        dask.compute(*map(copy, range(len(parts)), parts), scheduler="threads", num_workers=threads)

    return Query("the Dask DataFrame", frame._meta, list(frame.columns), run, typed=False)


def _dataset(dataset: Any) -> Query:
    def batches(wanted: list[int]) -> Iterable[pa.RecordBatch]:
        import pyarrow.dataset as ds

        columns = {name: ds.field(name) for name in (dataset.schema.names[each] for each in wanted)}
        # With threads, the scan runs ahead of its reader without bound.
        return dataset.to_batches(columns=columns, batch_readahead=1, fragment_readahead=1, use_threads=False)

    return _of_batches("the pyarrow Dataset", dataset.schema, batches)


def _scanner(scanner: Any) -> Query:
    def batches(wanted: list[int]) -> Iterator[pa.RecordBatch]:
        return (batch.select(wanted) for batch in scanner.to_batches())

    return _of_batches("the pyarrow Scanner", scanner.projected_schema, batches)


def _stream(stream: Any) -> Query:
    reader = stream if isinstance(stream, pa.RecordBatchReader) else pa.RecordBatchReader.from_stream(stream)
    return _of_batches("the Arrow stream", reader.schema, lambda wanted: (x.select(wanted) for x in reader))


_LIBRARIES: dict[tuple[str, str], Callable[[Any], Query]] = {
    ("polars", "LazyFrame"): _polars,
    ("duckdb", "DuckDBPyRelation"): _duckdb,
    ("dask.dataframe", "DataFrame"): _dask,
    ("pyarrow.dataset", "Dataset"): _dataset,
    ("pyarrow.dataset", "Scanner"): _scanner,
}


def adapter(data: Any) -> Callable[[Any], Query] | None:
    found = next((each for name, each in _LIBRARIES.items() if is_a(data, *name)), None)
    return found or (_stream if hasattr(type(data), "__arrow_c_stream__") else None)

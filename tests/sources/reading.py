"""Reading whole sources in tests, checking on the way what every chunk promises."""

import pyarrow as pa
import pyarrow.parquet as pq

from streamsub.execution.executor import Threads
from streamsub.execution.sourcing import opened
from streamsub.options import parse_options
from streamsub.sources import Source, open_source
from streamsub.sources.opening import Wanted


def write(path, columns, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(pa.table(columns), path, **options)
    return path


def batches(data, names=None, batch_rows=1000):
    source = data if isinstance(data, Source) else open_source(data)
    columns = [source.columns[name] for name in (source.columns if names is None else names)]
    assert len({chunk.key for chunk in source.chunks}) == len(source.chunks)
    found = []
    for chunk in source.chunks:
        own = list(chunk.batches(columns, batch_rows))
        assert sum(batch.num_rows for batch in own) == chunk.rows > 0
        assert all(batch.num_rows == batch_rows for batch in own[:-1])
        for batch in own:
            assert 0 < batch.num_rows <= batch_rows
            assert [(f.name, f.type) for f in batch.schema] == [(c.name, c.type) for c in columns]
            batch.validate(full=True)
        found += own
    return found


def read_table(data, names=None, batch_rows=1000):
    source = data if isinstance(data, Source) else open_source(data)
    schema = pa.schema([(name, source.columns[name].type) for name in names or source.columns])
    return pa.Table.from_batches(batches(source, names, batch_rows), schema)


def read(data, names=None, batch_rows=1000):
    """Each column's values as a list."""
    return read_table(data, names, batch_rows).to_pydict()


def between(name, low, high):
    """A `prune` argument for the filter low <= name <= high."""

    def may_match(bounds):
        return name not in bounds or (bounds[name].low <= high and bounds[name].high >= low)

    return lambda columns: ([name], may_match)


def bounds_offered(data, name):
    """The bounds that pruning is offered for a column, as pairs, or None for rows that have none."""
    seen = []

    def may_match(bounds):
        seen.append((bounds[name].low, bounds[name].high) if name in bounds else None)
        return True

    open_source(data, prune=lambda columns: ([name], may_match))
    return seen


def rows_of(data, keys=(), **options):
    """Every readable column of any data, also that which must be copied."""
    with opened(data, parse_options(options), Threads(1), wanted=Wanted(kept=None, keys=keys)) as source:
        return read_table(source, [name for name, each in source.columns.items() if not each.problem])

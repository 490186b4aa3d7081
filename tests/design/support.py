"""Small data sets, and the rows and levels that a model sees in them."""

import warnings

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import streamsub
from streamsub.design.expression import parse_condition
from streamsub.design.frame import BatchOrigin
from streamsub.design.row_filter import RowFilter
from streamsub.design.variables import parse_variable
from streamsub.sources import open_source


def fit(data, formula="y ~ 1", family="gaussian", **options):
    with warnings.catch_warnings(action="ignore"):
        return streamsub.fit(data, formula, family=family, threads=1, quiet=True, **options)


def write_files(directory, *tables, **options):
    """A file for each table, with the rows numbered throughout in `row`."""
    directory.mkdir(exist_ok=True)
    start = 0
    for number, columns in enumerate(tables):
        table = pa.table(columns)
        table = table.append_column("row", pa.array(range(start, start + len(table)), pa.int64()))
        pq.write_table(table, directory / f"{number}.parquet", **options)
        start += len(table)
    return directory


def _frames(data, text, where):
    def prune(columns):
        condition = parse_condition(where, columns)
        return condition.columns, lambda bounds: True in condition.outcomes(bounds)

    source = open_source(data, prune=prune if where else None)
    variable = parse_variable(text, text, source.columns)
    row_filter = RowFilter.over(
        [variable], source.columns, where=where and parse_condition(where, source.columns)
    )
    with np.errstate(all="ignore"):
        return [
            row_filter.apply(batch, BatchOrigin()).values[variable.key]
            for chunk in source.chunks
            for batch in chunk.batches(row_filter.columns, 5)
        ]


def rows_where(data, where):
    """The values of `row` that pass the filter, after pruning."""
    return [int(row) for values in _frames(data, "row", where) for row in values]


def levels_of(data, text):
    """The level of each row that has one."""
    return [labels[code] for codes, labels in _frames(data, f"C({text})", None) for code in codes]

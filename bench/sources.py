"""The motor claims as CSV, as a Polars query and as a Delta table, each beside the least that it could cost.

python -m bench.sources --data DIR [--repeats 3] [csv] [lazy] [delta]
"""

import argparse
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.csv

from bench import contenders
from bench.measure import Job, hardware, measure, median, print_table
from bench.workloads import DATA

_CSV_BYTES = 5 * 10**9
Case = dict[str, Callable[[], dict[str, Any]]]


def _made(path: Path, write: Callable[[Path], None]) -> Path:
    if not path.exists():
        shutil.rmtree(partial := path.with_suffix(".partial"), ignore_errors=True)
        write(partial)
        partial.rename(path)
    return path


def _rows(motor: Path) -> Any:
    import polars as pl

    return pl.scan_parquet(motor / "**/*.parquet", hive_partitioning=True)


def parse(path: str, columns: list[str]) -> Job:
    """pyarrow's streaming reader, of these columns or of all."""

    def job() -> dict[str, Any]:
        reader = pyarrow.csv.open_csv(
            path, convert_options=pyarrow.csv.ConvertOptions(include_columns=columns)
        )
        return {"rows": sum(map(len, reader))}

    pa.set_cpu_count(2)
    return job


def query(motor: str, formula: str, family: str, fitted: bool) -> Job:
    import polars as pl

    lazy = _rows(Path(motor)).filter(pl.col("Exposure") > 0.01).with_columns(crowding=pl.col("Density").log())
    if fitted:
        return contenders.ours(lazy, f"{formula} + crowding", family, seed=0)
    return lambda: {"rows": sum(map(len, lazy.collect_batches()))}


def table(path: str, formula: str, family: str) -> Job:
    import deltalake  # noqa: F401

    return contenders.ours(path, formula, family, seed=0)


def csv(motor: Any) -> Case:
    def write(path: Path) -> None:
        with path.open("wb") as file:
            while (size := file.tell()) < _CSV_BYTES:
                _rows(motor.path).collect().write_csv(file, include_header=not size)

    path = _made(DATA / "motor.csv", write)
    size = f"{path.stat().st_size / 1e9:.1f} GB of CSV"
    return {
        f"{size}: fit": lambda: measure(contenders.ours, path, motor.formula, motor.family, seed=0),
        "pyarrow's streaming parse": lambda: measure(parse, path, []),
        "The same, of the model's columns": lambda: measure(parse, path, motor.columns),
    }


def lazy(motor: Any) -> Case:
    job = (motor.path, motor.formula, motor.family)
    return {
        "LazyFrame with a filter and a computed column: fit": lambda: measure(query, *job, True),
        "The query alone": lambda: measure(query, *job, False),
    }


def delta(motor: Any) -> Case:
    def write(path: Path) -> None:
        _rows(motor.path).collect().write_delta(path, delta_write_options={"partition_by": ["Region"]})

    path = _made(DATA / "motor-delta", write)
    files = _made(
        DATA / "motor-delta-files", lambda to: shutil.copytree(path, to, ignore=lambda *_: ["_delta_log"])
    )
    return {
        "Delta table: fit": lambda: measure(table, path, motor.formula, motor.family),
        "Its files without the log: fit": lambda: measure(table, files, motor.formula, motor.family),
    }


def _timed(case: Case, repeats: int) -> Iterator[list[str]]:
    """In turns, since the machine's speed drifts."""
    turns = [[run() for run in case.values()] for _ in range(repeats)]
    for name, runs in zip(case, zip(*turns, strict=True), strict=True):
        yield [name, f"{median(runs, 'seconds'):.2f}", f"{median(runs, 'megabytes'):,.0f}"]


if __name__ == "__main__":
    cases = {each.__name__: each for each in (csv, lazy, delta)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the directory of the public tables")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("cases", nargs="*", default=list(cases))
    given, workload = parser.parse_args(), contenders.workload_named("motor")
    workload.make(given.data)
    print(hardware())
    rows = (row for name in given.cases for row in _timed(cases[name](workload), given.repeats))
    print_table(["Motor claims", "Seconds", "Peak MB"], rows)

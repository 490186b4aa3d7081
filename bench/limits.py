"""Time and memory at the edges: growth, limits, start-up, threads, and awkward shapes of data and model.

python -m bench.limits [CASE ...]      every case but `growth`, which writes and deletes 34 GB
"""

import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from bench import contenders
from bench.measure import Job, hardware, measure, median, print_table, verdict
from bench.workloads import DATA, WORKLOADS, Workload, correlated, names

DENSE = WORKLOADS["dense"]
REPEATS = 3
_LIBRARIES = "formulaic, numba, pandas, pyarrow.compute, pyarrow.parquet, scipy.linalg, scipy.special, typer"
_IMPORTS = f"import gc, os; gc.disable(); import {_LIBRARIES}; os._exit(0)"
Row = tuple[str, str, str, str]  # what, reached, target, verdict


def fit(workload: Workload, **options: Any) -> dict[str, Any]:
    formula = options.pop("formula", workload.formula)
    return measure(
        contenders.ours,
        options.pop("data", None) or workload.make(),
        formula,
        workload.family,
        seed=0,
        **options,
    )


def in_turns(*jobs: Callable[[], dict[str, Any]]) -> list[list[dict[str, Any]]]:
    return [list(runs) for runs in zip(*([job() for job in jobs] for _ in range(REPEATS)), strict=True)]


def ratio(what: str, runs: list[dict[str, Any]], base: list[dict[str, Any]], most: float | None) -> Row:
    top, bottom = median(runs, "seconds"), median(base, "seconds")
    reached = f"{top / bottom:.2f} times ({top:.2f} s against {bottom:.2f} s)"
    return (
        (what, reached, "", "")
        if most is None
        else (what, reached, f"at most {most}", verdict(top / bottom, most))
    )


def peak(what: str, runs: list[dict[str, Any]], most: float | None) -> Row:
    top = max(run["megabytes"] for run in runs)
    reached = f"{top:,.0f} MB, {median(runs, 'seconds'):.1f} s, {median(runs, 'reads'):.2f} reads"
    return (
        (what, reached, "", "")
        if most is None
        else (what, reached, f"at most {most:,} MB", verdict(top, most))
    )


def growth(scratch: Path) -> Iterator[Row]:
    small, huge = DENSE.with_rows(2_000_000), DENSE.with_rows(200_000_000)
    if not huge.path.exists() and shutil.disk_usage(scratch).free < 40e9:
        raise SystemExit("The growth case needs 40 GB of free disk.")
    try:
        runs = in_turns(lambda: fit(small), lambda: fit(DENSE))
        huge.make()
        cold = [[_cold(each, lambda each=each: fit(each))] for each in (DENSE, huge)]
        reading = [_cold(huge, lambda: read(huge))]
    finally:
        for each in (small, huge):
            shutil.rmtree(each.path, ignore_errors=True)
    for what, larger, smaller in (
        ("20M over 2M rows", *runs[::-1]),
        ("200M over 20M rows, cold cache", *cold[::-1]),
    ):
        yield ratio(f"Time, {what}", larger, smaller, 11)
        more = median(larger, "megabytes") / median(smaller, "megabytes")
        yield f"Memory, {what}", f"{more:.2f} times", "at most 1.15", verdict(more, 1.15)
    yield peak("200M rows (32 GB), cold cache", cold[1], 700)
    yield ratio("The same, over a cold bare read", cold[1], reading, None)
    yield ratio("The same, over 20M rows in the page cache", cold[1], runs[1], None)


def read(workload: Workload, path: Path | None = None, columns: Sequence[str] = ()) -> dict[str, Any]:
    return measure(contenders.read, path or workload.make(), columns or workload.columns)


def _cold(workload: Workload, job: Callable[[], dict[str, Any]]) -> dict[str, Any]:
    for path in workload.path.glob("*.parquet"):
        with path.open("rb") as file:
            os.fsync(file.fileno())
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    return job()


def memory_limit(scratch: Path) -> Iterator[Row]:
    yield peak(
        "dense with `--memory-limit 512MB`", in_turns(lambda: fit(DENSE, memory_limit="512MB"))[0], 512
    )


def threads(scratch: Path) -> Iterator[Row]:
    fits = [partial(fit, DENSE, threads=n) for n in (1, 2)]
    reads = [partial(measure, contenders.read, DENSE.make(), DENSE.columns, n) for n in (1, 2)]
    one, two, read_by_one, read_by_two = (median(runs, "seconds") for runs in in_turns(*fits, *reads))
    yield (
        "Two threads over one, dense",
        f"{one / two:.2f} times as fast",
        "at least 1.8",
        verdict(one / two, least=1.8),
    )
    yield "The same for the bare read", f"{read_by_one / read_by_two:.2f} times as fast", "", ""


def start_up(scratch: Path) -> Iterator[Row]:
    # An installed package has its bytecode, whatever the environment says.
    caches = {"NUMBA_CACHE_DIR": str(scratch / "cache"), "PYTHONPYCACHEPREFIX": str(scratch / "bytecode")}
    environment = os.environ | caches | {"PYTHONDONTWRITEBYTECODE": ""}

    def seconds(*arguments: object, program: Sequence[str] = ("-m", "streamsub")) -> float:
        start = time.perf_counter()
        subprocess.run(
            [sys.executable, *program, *map(str, arguments)],
            env=environment,
            capture_output=True,
            check=True,
        )
        return time.perf_counter() - start

    pq.write_table(DENSE.generate(np.random.default_rng(0), 5000), scratch / "small.parquet")
    small = ("fit", scratch / "small.parquet", DENSE.formula, "--family", DENSE.family)
    seconds(*small)
    shutil.rmtree(scratch / "cache")
    for what, value, most in (
        ("`streamsub --help`", statistics.median(seconds("--help") for _ in range(5)), 0.3),
        ("A fit of 5,000 rows, the first time", seconds(*small), 20),
        ("The same with kernels cached", statistics.median(seconds(*small) for _ in range(5)), 1.5),
    ):
        yield what, f"{value:.2f} s", f"under {most} s", verdict(value, most)
    imports = statistics.median(seconds(program=("-c", _IMPORTS)) for _ in range(5))
    yield "Importing its libraries, and nothing else", f"{imports:.2f} s", "", ""
    shutil.rmtree(scratch / "cache")
    first, cached = (seconds("fit", DENSE.make(), *small[2:]) for _ in range(2))
    yield (
        "Compiling for a first fit of dense",
        f"{first - cached:.2f} s",
        "under 20 s",
        verdict(first - cached, 20),
    )


def softmax(scratch: Path) -> Iterator[Row]:
    runs, floor = in_turns(lambda: fit(WORKLOADS["softmax"]), lambda: read(WORKLOADS["softmax"]))
    yield ratio("Softmax, 5 classes, 10 covariates, 10M rows, over the bare read", runs, floor, 3)
    yield peak("The same", runs, 700)


def many_models(scratch: Path) -> Iterator[Row]:
    formulas = [f"{DENSE.formula} + I({name}**2)" for name in DENSE.numeric[:8]]
    one, nested, forward, several = in_turns(
        lambda: fit(DENSE),
        lambda: fit(DENSE, command="average", candidates="nested"),
        lambda: fit(DENSE, command="average", candidates="forward"),
        lambda: fit(DENSE, command="fit_many", formula=formulas),
    )
    yield ratio("Averaging 20 nested models on dense, over one fit", nested, one, 2)
    yield ratio("Forward selection over 20 terms, over one fit", forward, one, 4)
    yield peak("The larger peak of the two", nested + forward, 800)
    yield ratio("`fit_many` with 8 models of 22 parameters, over one fit", several, one, 2)
    motor = real("motor")
    further = (
        "log(Density)",
        "I(VehAge**2)",
        "I(DrivAge**2)",
        "I(VehPower**2)",
        "VehGas:VehPower",
        "VehGas:VehAge",
        "Area:VehPower",
    )
    formulas = [motor.formula, *(f"{motor.formula} + {each}" for each in further)]
    one, several = in_turns(
        partial(fit, motor, data=motor.path),
        partial(fit, motor, data=motor.path, command="fit_many", formula=formulas),
    )
    yield ratio("`fit_many` with 8 models of motor that differ plainly, over one fit", several, one, 2)


def formulas(scratch: Path) -> Iterator[Row]:
    motor = real("motor")
    rest = "Area + VehBrand + Region + offset(log(Exposure))"
    splines = "bs(BonusMalus, knots=[60, 80, 110]) + bs(DrivAge, df=5)"
    bands = "cut(VehAge, [-1, 0, 5, 10, inf]) + qcut(VehPower, 4)"
    plain, *others = in_turns(
        *(
            partial(fit, motor, data=motor.path, formula=formula)
            for formula in (
                motor.formula,
                f"ClaimNb ~ {splines} + {bands} * VehGas + {rest}",
                f"ClaimNb ~ {splines} * VehGas + {bands} + {rest}",
            )
        )
    )
    for what, runs in zip(("a band", "a spline"), others, strict=True):
        yield ratio(
            f"motor with two splines, two bands, and {what} by fuel, over plain motor", runs, plain, 2
        )
        yield peak("The same", runs, 500)


def evaluation(scratch: Path) -> Iterator[Row]:
    motor = real("motor")
    fit(motor, data=motor.path, out=scratch / "model.json")
    fits, plain, grouped = in_turns(
        partial(fit, motor, data=motor.path),
        *(partial(measure, evaluate, scratch / "model.json", motor.path, by) for by in (None, "VehBrand")),
    )
    for what, runs in (("`evaluate` on motor", plain), ("`evaluate --by VehBrand`", grouped)):
        yield ratio(f"{what}, over a fit", runs, fits, 1)
        yield peak("The same", runs, 500)


def evaluate(model: str, data: str, by: str | None) -> Job:
    import streamsub

    fitted = streamsub.load(model)
    fitted.evaluate(data, where="Region == 'R43'", by=by, quiet=True)
    return lambda: {"reads": 1, "gini": fitted.evaluate(data, by=by, quiet=True).gini}


def real(name: str) -> Any:
    if not (workload := contenders.workload_named(name)).path.exists():
        raise SystemExit(f"This case needs the {name} workload, which bench.speed writes.")
    return workload


def zarr_store(scratch: Path) -> Iterator[Row]:
    import zarr

    group, start = zarr.open_group(scratch / "dense.zarr", mode="w"), 0
    for path in sorted(DENSE.make().glob("*.parquet")):
        table = pq.read_table(path)
        for name in table.column_names:
            values = table[name].to_numpy()
            array = group.require_array(name, shape=(DENSE.rows,), dtype=values.dtype, chunks=(500_000,))
            array[start : start + len(values)] = values
        start += len(table)
    runs, floor = in_turns(
        lambda: fit(DENSE, data=scratch / "dense.zarr"), lambda: measure(read_zarr, scratch / "dense.zarr")
    )
    yield ratio("dense as Zarr, over a bare Zarr read", runs, floor, 2)
    yield peak("The same", runs, 700)


def read_zarr(path: str) -> Job:
    import zarr

    arrays = [array for _, array in zarr.open_group(path, mode="r").arrays()]

    def job() -> dict[str, Any]:
        with ThreadPoolExecutor(2) as pool:
            list(
                pool.map(
                    lambda block: [len(array.blocks[block]) for array in arrays], range(arrays[0].nchunks)
                )
            )
        return {}

    return job


def layouts(scratch: Path) -> Iterator[Row]:
    random, columns = np.random.default_rng(0), [*DENSE.numeric[:4], "y"]
    formula = "y ~ " + " + ".join(columns[:-1])
    table = pa.concat_tables(DENSE.generate(random, 1_000_000).select(columns) for _ in range(50))
    pq.write_table(table, scratch / "one.parquet", row_group_size=len(table))
    (scratch / "small").mkdir()
    for number in range(20_000):
        pq.write_table(table.slice(250 * number, 250), scratch / "small" / f"{number}.parquet")
    del table
    one, two = in_turns(
        *(partial(fit, DENSE, data=scratch / "one.parquet", formula=formula, threads=n) for n in (1, 2))
    )
    yield peak("One row group of 50M rows", two, 700)
    yield ratio("The same, two threads over one", two, one, round(1 / 1.8, 2))
    small, floor = in_turns(
        partial(fit, DENSE, data=scratch / "small", formula=formula),
        partial(read, DENSE, scratch / "small", columns),
    )
    yield peak("20,000 files of 250 rows", small, 700)
    yield ratio("The same, over their bare read", small, floor, 2)


def predictions(scratch: Path) -> Iterator[Row]:
    runs, floor = in_turns(*(partial(measure, job, scratch) for job in (predict, read_and_write)))
    yield ratio("`predict` on dense, over a bare read and the writing of one column", runs, floor, 2)


def predict(scratch: str) -> Job:
    import streamsub

    model = streamsub.fit(DENSE.make() / "part-0.parquet", DENSE.formula, DENSE.family, quiet=True)
    return lambda: model.predict(DENSE.path, out=f"{scratch}/predicted", quiet=True) or {}


def read_and_write(scratch: str) -> Job:
    def copy(file: Path) -> None:
        reader, schema = (
            pq.ParquetFile(file, pre_buffer=False, buffer_size=1 << 16),
            pa.schema({"x0": pa.float64()}),
        )
        with pq.ParquetWriter(f"{scratch}/{file.name}", schema, use_dictionary=False) as writer:
            for batch in reader.iter_batches(32_768, columns=DENSE.numeric, use_threads=False):
                writer.write_batch(batch.select(["x0"]))

    def job() -> dict[str, Any]:
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(copy, sorted(DENSE.path.glob("*.parquet"))))
        return {}

    return job


def wide_models(scratch: Path) -> Iterator[Row]:
    random, rows = np.random.default_rng(0), 2_000_000
    codes, x = random.integers(0, 1000, (2, rows)), random.normal(size=rows)
    y = random.poisson(np.exp(0.2 * x + random.normal(0, 0.3, 1000)[codes].sum(axis=0) - 1))
    sparse = pa.table({"x": x, "shop": codes[0].astype(str), "item": codes[1].astype(str), "y": y})
    pq.write_table(sparse, scratch / "sparse.parquet", row_group_size=250_000)
    x = correlated(random, 499, 400_000, np.float32)
    dense = dict(zip(names(499), x, strict=True)) | {
        "y": random.random(400_000) < 1 / (1 + np.exp(x[0] - x[1]))
    }
    pq.write_table(pa.table(dense), scratch / "dense.parquet", row_group_size=50_000)
    for what, data, family in (
        ("2,000 sparse parameters, 2M rows", "sparse", "poisson"),
        ("500 dense parameters, 400,000 rows", "dense", "binomial"),
    ):
        runs = [measure(contenders.ours, scratch / f"{data}.parquet", "y ~ .", family, seed=0)]
        yield peak(what, runs, None)


CASES = {
    case.__name__: case
    for case in (
        memory_limit,
        threads,
        start_up,
        softmax,
        many_models,
        formulas,
        evaluation,
        zarr_store,
        layouts,
        wide_models,
        predictions,
        growth,
    )
}


def rows(chosen: list[str]) -> Iterator[Row]:
    DATA.mkdir(parents=True, exist_ok=True)
    for name in chosen:
        with tempfile.TemporaryDirectory(dir=DATA) as scratch:
            yield from CASES[name](Path(scratch))


if __name__ == "__main__":
    if set(sys.argv[1:]) - CASES.keys():
        raise SystemExit(f"The cases are {', '.join(CASES)}.")
    print(hardware())
    print_table(["Case", "Reached", "Target", ""], rows(sys.argv[1:] or list(CASES)[:-1]))

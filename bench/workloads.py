"""The generated data sets that the benchmarks share: ten Parquet files each, in row groups of 500,000."""

import os
import shutil
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from scipy.special import expit, softmax

DATA = Path(os.environ.get("STREAMSUB_BENCH_DATA", Path(__file__).parent / "data"))
FILES = 10
ROW_GROUP = 500_000
CLAIMS_LEVELS = {"fuel": 5, "brand": 12, "region": 22, "vehicle": 60}


@dataclass(frozen=True)
class Workload:
    name: str
    rows: int
    family: str
    numeric: tuple[str, ...]
    generate: Callable[[np.random.Generator, int], pa.Table]
    categorical: tuple[str, ...] = ()
    exposure: str | None = None
    compression: str = "snappy"

    @property
    def formula(self) -> str:
        offset = [f"offset(log({self.exposure}))"] if self.exposure else []
        return "y ~ " + " + ".join([*self.numeric, *self.categorical, *offset])

    @property
    def columns(self) -> list[str]:
        return [*self.numeric, *self.categorical, *filter(None, [self.exposure]), "y"]

    @property
    def path(self) -> Path:
        return DATA / f"{self.name}-{self.rows}"

    def with_rows(self, rows: int) -> "Workload":
        return replace(self, rows=rows)

    def make(self) -> Path:
        """Write the files unless they are there already."""
        if not self.path.exists():
            partial = self.path.with_name(f"{self.path.name}.partial")
            shutil.rmtree(partial, ignore_errors=True)
            partial.mkdir(parents=True)
            with ThreadPoolExecutor(2) as pool:
                list(
                    pool.map(
                        lambda number: self._write(partial / f"part-{number}.parquet", number), range(FILES)
                    )
                )
            partial.rename(self.path)
        return self.path

    def _write(self, path: Path, number: int) -> None:
        random, rows = np.random.default_rng([len(self.numeric), number]), self.rows // FILES
        with pq.ParquetWriter(path, self.generate(random, 1).schema, compression=self.compression) as writer:
            for start in range(0, rows, ROW_GROUP):
                writer.write_table(self.generate(random, min(ROW_GROUP, rows - start)), ROW_GROUP)


def correlated(random: np.random.Generator, columns: int, rows: int, dtype: type = np.float64) -> np.ndarray:
    """Standard normal columns with correlation 0.5, as (columns, rows)."""
    x = random.standard_normal((columns, rows), dtype)
    x += random.standard_normal(rows, dtype)
    x *= dtype(np.sqrt(0.5))
    return x


def names(count: int) -> tuple[str, ...]:
    return tuple(f"x{number}" for number in range(count))


def _logistic(columns: int, dtype: type) -> Callable[[np.random.Generator, int], pa.Table]:
    slopes = np.random.default_rng(columns).normal(0, 1.5 / np.sqrt(columns), columns).astype(dtype)

    def generate(random: np.random.Generator, rows: int) -> pa.Table:
        x = correlated(random, columns, rows, dtype)
        y = random.random(rows) < expit(np.einsum("j,ji", slopes, x) - 0.5)
        return pa.table(dict(zip(names(columns), x, strict=True)) | {"y": y.astype(np.int8)})

    return generate


def _claims(random: np.random.Generator, rows: int) -> pa.Table:
    truth = np.random.default_rng(6)
    x, exposure = correlated(random, 6, rows), random.uniform(0.05, 1, rows)
    eta = np.einsum("j,ji", truth.normal(0, 0.1, 6), x) - 2.3
    table = dict(zip(names(6), x, strict=True))
    for name, count in CLAIMS_LEVELS.items():
        zipf = 1 / np.arange(1, count + 1)
        codes = random.choice(count, rows, p=zipf / zipf.sum())
        eta += truth.normal(0, 0.2, count)[codes]
        table[name] = pa.array([f"{name}_{code:02d}" for code in range(count)]).take(codes)
    return pa.table(
        table | {"exposure": exposure, "y": random.poisson(exposure * np.exp(eta)).astype(np.int32)}
    )


def _classes(random: np.random.Generator, rows: int) -> pa.Table:
    x = correlated(random, 10, rows)
    shares = softmax(np.einsum("kj,ji", np.random.default_rng(10).normal(0, 0.3, (5, 10)), x).T, axis=0)
    y = (random.random(rows) > shares.cumsum(axis=0)[:-1]).sum(axis=0)
    return pa.table(dict(zip(names(10), x, strict=True)) | {"y": y.astype(np.int8)})


WORKLOADS = {
    each.name: each
    for each in (
        Workload("dense", 20_000_000, "binomial", names(20), _logistic(20, np.float64)),
        Workload(
            "claims", 20_000_000, "poisson", names(6), _claims, tuple(CLAIMS_LEVELS), "exposure", "zstd"
        ),
        Workload("wide", 5_000_000, "binomial", names(100), _logistic(100, np.float32)),
        Workload("softmax", 10_000_000, "softmax", names(10), _classes),
    )
}


def bare_read(path: Path, columns: Sequence[str], threads: int = 2) -> None:
    """The floor: threads decode the model's columns, strings as dictionaries, and do nothing else."""
    files = sorted(path.rglob("*.parquet"))
    schema = pq.read_schema(files[0])
    stored = [name for name in columns if name in schema.names]
    text = [name for name in stored if schema.field(name).type in (pa.string(), pa.large_string())]

    def read(file: Path) -> None:
        reader = pq.ParquetFile(file, read_dictionary=text, pre_buffer=False, buffer_size=1 << 16)
        for _ in reader.iter_batches(32_768, columns=stored, use_threads=False):
            pass

    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(read, files))

"""Three public tables, resampled to 20M rows and stored as their usual tools would store them."""

import shutil
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from bench.workloads import DATA

_ROWS = 20_000_000


def _by_duckdb(part: pa.Table, folder: Path, key: str) -> None:
    import duckdb

    (own := folder / f"Region={key}").mkdir()
    duckdb.from_arrow(part.drop_columns("Region")).write_parquet(str(own / "data_0.parquet"))


@dataclass(frozen=True)
class RealWorkload:
    name: str
    table: str  # its file's name
    family: str
    formula: str
    columns: tuple[str, ...]
    key: Callable[[pd.DataFrame], pd.Series]  # there is a file for each of its values
    write: Callable[[pa.Table, Path, str], None]
    # The model again, for peers that take no formula.
    y: pl.Expr
    numbers: tuple[pl.Expr, ...]
    categorical: tuple[str, ...]
    exposure: str | None = None

    @property
    def path(self) -> Path:
        return DATA / self.name

    def make(self, tables: Path) -> Path:
        """Write the files unless they are there already."""
        if not (path := self.path).exists():
            shutil.rmtree(partial := path.with_suffix(".partial"), ignore_errors=True)
            partial.mkdir(parents=True)
            table, random = pq.read_table(tables / f"{self.table}.parquet"), np.random.default_rng(2)
            keys = self.key(table.to_pandas())
            for key, rows in sorted(keys.groupby(keys, observed=True).indices.items()):
                self.write(
                    table.take(random.choice(rows, round(_ROWS * len(rows) / len(keys)))), partial, str(key)
                )
            partial.rename(path)
        return path

    def distinct_rows(self, path: Path) -> pd.DataFrame:
        """The complete rows, each once, with how often it occurs in `copies`."""
        rows = pl.scan_parquet(path / "**/*.parquet", hive_partitioning=True).select(self.columns)
        return rows.group_by(self.columns).len("copies").collect().to_pandas().dropna()


REAL_WORKLOADS = {
    each.name: each
    for each in (
        RealWorkload(
            "motor",
            "fremtpl2freq",
            "poisson",
            "ClaimNb ~ VehPower + VehAge + DrivAge + BonusMalus + VehGas + Area + VehBrand + Region"
            " + offset(log(Exposure))",
            (
                "ClaimNb",
                "VehPower",
                "VehAge",
                "DrivAge",
                "BonusMalus",
                "VehGas",
                "Area",
                "VehBrand",
                "Region",
                "Exposure",
            ),
            lambda frame: frame["Region"],
            _by_duckdb,
            pl.col("ClaimNb"),
            tuple(map(pl.col, ("VehPower", "VehAge", "DrivAge", "BonusMalus"))),
            ("VehGas", "Area", "VehBrand", "Region"),
            "Exposure",
        ),
        RealWorkload(
            "air",
            "beijing_air",
            "gamma",
            "`PM2.5` ~ TEMP + PRES + DEWP + RAIN + WSPM + station + wd + C(month)",
            ("PM2.5", "TEMP", "PRES", "DEWP", "RAIN", "WSPM", "station", "wd", "month"),
            lambda frame: frame["year"].astype(int) * 100 + frame["month"],
            lambda part, folder, key: pl.DataFrame(part).write_parquet(folder / f"{key}.parquet"),
            pl.col("PM2.5"),
            tuple(map(pl.col, ("TEMP", "PRES", "DEWP", "RAIN", "WSPM"))),
            ("station", "wd", "month"),
        ),
        RealWorkload(
            "taxi",
            "nyc_green_taxi_2022_03",
            "binomial",
            "I(tip_amount > 0) ~ log1p(trip_distance) + passenger_count + C(VendorID) + C(PULocationID)",
            ("tip_amount", "trip_distance", "passenger_count", "VendorID", "PULocationID"),
            lambda frame: frame["lpep_pickup_datetime"].dt.day,
            lambda part, folder, key: pq.write_table(part, folder / f"day-{key:0>2}.parquet"),
            pl.col("tip_amount") > 0,
            (pl.col("trip_distance").log1p().alias("log1p(trip_distance)"), pl.col("passenger_count")),
            ("VendorID", "PULocationID"),
        ),
    )
}

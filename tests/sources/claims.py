"""One data set as Parquet and as Zarr, with enough chunks that every pass has several tasks."""

import json

import numpy as np
import pyarrow as pa
import zarr

from tests.sources.reading import write

FORMULA = "n ~ age + power + region + offset(log(exposure))"
OPTIONS = {"family": "poisson", "seed": 7, "size": 3000, "pilot_size": 3000}
NAMES = ("claims", "claims.zarr")
FILES = 8


def write_claims(directory, rows=400_000):
    random = np.random.default_rng(0)
    age, power, exposure = random.normal(size=rows), random.normal(size=rows), random.uniform(0.1, 1, rows)
    region = random.integers(3, size=rows)
    columns = {
        "n": random.poisson(exposure * np.exp(0.3 * age - 0.2 * power + 0.1 * region)),
        "age": age,
        "power": power,
        "exposure": exposure,
        "region": np.array(["east", "north", "west"])[region],
        "policy": np.arange(rows),
    }
    table, step = pa.table(columns), rows // FILES
    for part in range(FILES):
        write(directory / "claims" / f"part-{part}.parquet", table.slice(part * step, step))
    group = zarr.create_group(directory / "claims.zarr")
    for name, values in (columns | {"region": region == 1}).items():
        group.create_array(name, data=values, chunks=(66_000,))
    return directory


def outcome(result):
    """The model file, without what tells when and where it was made. Its numbers are exact."""

    def kept(record):
        return {name: value for name, value in record.items() if name not in _CIRCUMSTANCES}

    return json.loads(result.to_json(), object_hook=kept)


_CIRCUMSTANCES = ("created", "timings", "data", "fingerprint")

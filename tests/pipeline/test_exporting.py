"""The sample as a table."""

import numpy as np
import pyarrow as pa

import streamsub
from tests.sources.reading import write


def test_times_of_mixed_units_stay_times(tmp_path):
    for unit, a_second in (("ms", 10**3), ("ns", 10**9)):
        times = pa.array(np.arange(50) * a_second, pa.timestamp(unit))
        write(tmp_path / f"{unit}.parquet", {"y": np.arange(50.0), "t": times})
    sample = streamsub.sample(tmp_path, "y ~ 1", family="gaussian", where="t >= '1970-01-01 00:00:10'")
    assert sample["t"].cast(pa.timestamp("s")).cast(pa.int64()).to_pylist() == 2 * list(range(10, 50))

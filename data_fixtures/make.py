"""Write the fixtures of the current file formats: `python -m data_fixtures.make`.

Later versions must open what is here, so files that exist are never replaced.
"""

import json
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import streamsub
from streamsub.model_file.schema import FORMAT_VERSION

FOLDER = Path(__file__).parent / f"format-{FORMAT_VERSION}"
JOB = """data = "rows.parquet"
formula = "count ~ x * group + offset(log(exposure))"
family = "poisson"
size = 300
pilot_size = 200
exact = true
seed = 1
"""


def main() -> None:
    FOLDER.mkdir()
    random, rows = np.random.default_rng(0), 1000
    x, group = random.normal(size=rows).round(2), random.choice(["a", "b", "c"], rows)
    exposure = random.uniform(0.5, 1, rows).round(1)
    count = random.poisson(exposure * np.exp(0.4 * x + 0.3 * (group == "b")))
    table = pa.table({"x": x, "group": group, "exposure": exposure, "count": count})
    pq.write_table(table, FOLDER / "rows.parquet", compression="zstd")
    (FOLDER / "job.toml").write_text(JOB)
    options = {"size": 300, "pilot_size": 200, "seed": 1}
    results = {
        "fit": streamsub.fit(table, config=FOLDER / "job.toml"),
        "softmax": streamsub.fit(table, "group ~ x + count", family="softmax", **options),
        "average": streamsub.average(table, "count ~ x + group + exposure", family="poisson", **options),
        "many": streamsub.fit_many(table, ["count ~ x", "count ~ group"], family="poisson", **options),
    }
    streamsub.sample(table, "count ~ x", family="poisson", out=FOLDER / "sample.parquet", **options)
    expected = {}
    for name, result in results.items():
        result.save(FOLDER / f"{name}.json")
        fit = result[0] if isinstance(result, list) else result
        values = {"params": fit.params, "intervals": fit.conf_int(), "predictions": fit.predict(table[:3])}
        expected[name] = {key: np.ravel(value).tolist() for key, value in values.items()}
    (FOLDER / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")


if __name__ == "__main__":
    main()

"""Whole fits that `scripts/test-oldest` runs too, with only the runtime dependencies and fsspec."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import zarr

import streamsub
from streamsub.sources.parquet import direct

ROWS = 120_000
FORMULA = "y ~ x + g"
COLUMNS = {
    "x": np.resize([0.0, 1.0], ROWS),
    "g": np.resize(["a", "a", "b", "b"], ROWS),
    # The four cells have the means 1, 2, 3 and 6, so x doubles the mean and g triples it.
    "y": np.resize([0, 1, 2, 5, 2, 3, 4, 7], ROWS),
}
EXPECTED = {"Intercept": 0, "g[T.b]": np.log(3), "x": np.log(2)}


def as_parquet(directory):
    pq.write_table(pa.table(COLUMNS), directory / "data.parquet", row_group_size=ROWS // 2)
    return directory / "data.parquet"


def as_zarr(directory, zarr_format=3, shards=None):
    group = zarr.create_group(directory / "data.zarr", zarr_format=zarr_format)
    for name, values in COLUMNS.items():
        dtype = str if name == "g" else values.dtype
        group.create_array(name, shape=(ROWS,), dtype=dtype, chunks=(30_000,), shards=shards)[:] = values
    return directory / "data.zarr"


def command(*arguments):
    program = Path(sys.executable).with_name("streamsub")
    return subprocess.run([program, *map(str, arguments)], check=True, stdout=subprocess.PIPE).stdout


def test_parquet_goes_through_our_decoder(tmp_path, monkeypatch):
    decoded, real = [], direct.Decoder.next

    def counting(decoder, rows):
        arrays = real(decoder, rows)
        decoded.extend(len(each) for each in arrays if each is not None)
        return arrays

    monkeypatch.setattr(direct.Decoder, "next", counting)
    fit = streamsub.fit(as_parquet(tmp_path), FORMULA, family="poisson", exact=True, size=5000, seed=1)
    assert fit.params.to_dict() == pytest.approx(EXPECTED, abs=1e-6)
    assert sum(decoded) >= ROWS * len(COLUMNS)


@pytest.mark.parametrize("layout", [{"zarr_format": 2}, {}, {"shards": (60_000,)}], ids=str)
def test_zarr(tmp_path, layout):
    fit = streamsub.fit(as_zarr(tmp_path, **layout), FORMULA, family="poisson", exact=True, size=5000, seed=1)
    assert fit.params.to_dict() == pytest.approx(EXPECTED, abs=1e-6)
    assert (fit.nobs, list(fit.warnings)) == (ROWS, [])


@pytest.mark.parametrize("write", [as_parquet, as_zarr])
def test_a_url(tmp_path, write):
    fit = streamsub.fit(
        f"local://{write(tmp_path)}", FORMULA, family="poisson", exact=True, size=5000, seed=1
    )
    assert fit.params.to_dict() == pytest.approx(EXPECTED, abs=1e-6)


def test_a_frame_is_fitted_and_summarised():
    fit = streamsub.fit(pd.DataFrame(COLUMNS), FORMULA, family="poisson", exact=True, size=5000, seed=1)
    assert fit.params.to_dict() == pytest.approx(EXPECTED, abs=1e-6)
    assert "g[T.b]" in str(fit.summary())


def test_the_command_fits_both_formats_and_predicts(tmp_path):
    model = tmp_path / "model.json"
    options = ["--family", "poisson", "--exact", "--size", 5000, "--seed", 1, "--json", "--out", model]
    for data in (as_zarr(tmp_path), as_parquet(tmp_path)):
        found = json.loads(command("fit", data, FORMULA, *options))["coefficients"]
        assert {row["term"]: row["estimate"] for row in found} == pytest.approx(EXPECTED, abs=1e-6)
    command("predict", model, data, "--out", tmp_path / "predicted")
    predicted = pq.read_table(tmp_path / "predicted")["prediction"].to_numpy()
    np.testing.assert_allclose(predicted, np.resize([1, 2, 3, 6], ROWS), rtol=1e-5)
    assert b"--family" in command("fit", "--help")

"""Model files: what is saved comes back, and what earlier versions stored still opens."""

import json

import numpy as np
import pyarrow.parquet as pq
import pytest

import streamsub
from streamsub import DataError
from tests.support import FORMULA, ROOT, make_frame, write_parts

FORMATS = sorted((ROOT / "data_fixtures").glob("format-*"))


@pytest.mark.parametrize("folder", FORMATS, ids=lambda folder: folder.name)
def test_files_of_every_released_format_open(folder):
    rows, expected = (
        pq.read_table(folder / "rows.parquet"),
        json.loads((folder / "expected.json").read_text()),
    )
    for name, values in expected.items():
        result = streamsub.load(folder / f"{name}.json")
        fit = result[0] if isinstance(result, list) else result
        for key, found in (
            ("params", fit.params),
            ("intervals", fit.conf_int()),
            ("predictions", fit.predict(rows[:3])),
        ):
            np.testing.assert_allclose(np.ravel(found), values[key], rtol=1e-10)
        assert json.loads(result.to_json()) == json.loads((folder / f"{name}.json").read_text())
        assert "reads of the data" in result.summary()
    np.testing.assert_allclose(
        streamsub.fit(config=folder / "job.toml").params, expected["fit"]["params"], atol=1e-6
    )
    assert pq.read_table(folder / "sample.parquet")["_weight"].to_numpy().sum() == pytest.approx(
        len(rows), rel=0.1
    )


@pytest.mark.filterwarnings("ignore::streamsub.StreamsubWarning")
def test_a_result_comes_back_whole_and_says_what_made_it(tmp_path):
    data = write_parts(make_frame(20_000), tmp_path / "data")
    fit = streamsub.fit(
        data, FORMULA + " + I(2 * a)", family="binomial", size=2000, cov="robust", out=tmp_path / "m.json"
    )
    loaded, record = streamsub.load(tmp_path / "m.json"), json.loads((tmp_path / "m.json").read_text())
    for name in ("params", "bse", "sampling_se", "pvalues"):
        assert getattr(loaded, name).equals(getattr(fit, name))
    assert loaded.cov_params().equals(fit.cov_params())
    assert (loaded.summary(), loaded._repr_html_()) == (fit.summary(), fit._repr_html_())
    assert record["versions"]["streamsub"] == streamsub.__version__
    assert streamsub.fit(data, record["formula"], **record["options"]).params.equals(fit.params)

    write_parts(make_frame(10, seed=1), data, 1, first=9)
    changed = json.loads(streamsub.fit(data, FORMULA, family="binomial").to_json())
    assert changed["input"]["fingerprint"] != record["input"]["fingerprint"]


def test_every_field_is_documented():
    text = (ROOT / "docs" / "model-file.md").read_text()
    for name in ("fit", "average", "many"):
        record = json.loads((FORMATS[-1] / f"{name}.json").read_text())
        assert [key for key in (*record, *record["coefficients"][0]) if f"`{key}`" not in text] == []


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:200], "not valid JSON"),
        (lambda text: "[]", "no format_version"),
        (lambda text: text.replace('"format_version": 1', '"format_version": 99'), "Upgrade streamsub"),
        (lambda text: text.replace('"estimate"', '"guess"'), "damaged"),
    ],
)
def test_a_damaged_model_file(tmp_path, change, message):
    (tmp_path / "m.json").write_text(change((FORMATS[0] / "fit.json").read_text()))
    with pytest.raises(DataError, match=message):
        streamsub.load(tmp_path / "m.json")

"""Huge row groups in parts, small ones in runs, and tiny files in bundles."""

import numpy as np
import pandas as pd
import pytest

import streamsub
from streamsub.execution import passes
from streamsub.sampling import survey
from streamsub.sources import open_source
from streamsub.sources.parquet import planning, regrouping
from tests.support import FORMULA, gap, make_frame, oracle, write_parts

SAMPLED = {"size": 3000, "pilot_size": 1500, "seed": 0}


@pytest.fixture(autouse=True)
def small_limits(monkeypatch):
    for name, value in {
        "_LARGEST_WHOLE": 30_000,
        "CHUNK_ROWS": 5000,
        "MANY_FILES": 20,
        "_FILES_A_BUNDLE": 8,
    }.items():
        monkeypatch.setattr(regrouping, name, value)
    monkeypatch.setattr(planning, "MANY_FILES", 20)


def chunks(path):
    source = open_source(path)
    return source.for_reading(list(source.columns.values())).chunks


@pytest.mark.parametrize(("compression", "parts"), [("snappy", 6), ("lz4", 1)])
def test_one_row_group_is_read_in_parts_where_our_decoder_can(tmp_path, compression, parts):
    frame = make_frame(60_000).assign(
        a=lambda f: f["a"].mask(f.index % 50 == 0), note=lambda f: f.index.astype(str)
    )
    frame.drop(columns="note").to_parquet(
        tmp_path / "a.parquet", compression=compression, data_page_size=20_000
    )
    assert len(chunks(tmp_path)) == parts
    fit = streamsub.fit(tmp_path, FORMULA, "binomial", exact=True, **SAMPLED)
    assert gap(fit, oracle(frame.dropna(), FORMULA, "binomial")) < 1e-5
    frame.to_parquet(tmp_path / "a.parquet", compression=compression, dictionary_pagesize_limit=9000)
    sample = streamsub.sample(tmp_path, FORMULA, "binomial", **SAMPLED).to_pandas()
    assert (sample["note"].astype(int) == sample["_row"]).all()


@pytest.mark.parametrize("family", ["binomial", "poisson", "softmax"])
def test_large_data_has_long_chunks_and_batches_with_the_same_answer(tmp_path, monkeypatch, family):
    frame = make_frame(600_000, family).assign(a=lambda f: f["a"].mask(f.index % 50 == 0)).sort_values("g")
    data = write_parts(frame, tmp_path / "data", 2, row_group_size=100_000)
    monkeypatch.setattr(regrouping, "_LARGEST_WHOLE", len(frame))
    usual = streamsub.fit(data, FORMULA, family, exact=True, **SAMPLED)
    assert len(chunks(data)) == 6
    monkeypatch.setattr(regrouping, "_MANY_ROWS", len(frame))
    assert [each.rows for each in chunks(data)] == [300_000] * 2
    lengths, real = set(), passes.frames

    def measured(*arguments):
        for each in real(*arguments):
            lengths.add(len(each.batch))
            yield each

    monkeypatch.setattr(passes, "frames", measured)
    fit = streamsub.fit(data, FORMULA, family, exact=True, **SAMPLED)
    assert max(lengths) == 300_000
    assert gap(fit, usual) < 1e-4
    assert (fit.nobs, fit.llf, fit.null_deviance) == pytest.approx(
        (usual.nobs, usual.llf, usual.null_deviance), rel=1e-9
    )
    sample = streamsub.sample(data, FORMULA, family, **SAMPLED).to_pandas()
    for file, rows in sample.groupby("_file"):
        np.testing.assert_array_equal(pd.read_parquet(file)["a"].iloc[rows["_row"]], rows["a"])


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_a_response_that_is_counted_by_its_dictionary_gives_the_null_model(tmp_path, family):
    frame = (
        make_frame(100_000, family).astype({"y": int}).assign(a=lambda f: f["a"].mask(f["y"] + f["b"] > 3))
    )
    fit = streamsub.fit(write_parts(frame, tmp_path, 2), FORMULA, family, exact=True, **SAMPLED)
    full = oracle(frame.dropna(), FORMULA, family)
    assert (fit.llf, fit.null_deviance) == pytest.approx((full.llf, full.null_deviance))


def test_tiny_files_are_bundled_and_still_named(tmp_path):
    frame = make_frame(20_000)
    data = write_parts(frame, tmp_path / "data", 100)
    assert 5 < len(chunks(data)) < 30
    assert (
        gap(
            streamsub.fit(data, FORMULA, "binomial", exact=True, **SAMPLED),
            oracle(frame, FORMULA, "binomial"),
        )
        < 1e-5
    )
    sample = streamsub.sample(data, FORMULA, "binomial", **SAMPLED).to_pandas()
    for file, rows in list(sample.groupby("_file"))[::9]:
        np.testing.assert_array_equal(pd.read_parquet(file)["a"].iloc[rows["_row"]], rows["a"])
    file = sorted(data.iterdir())[57]
    pd.read_parquet(file).assign(y=lambda f: f["y"].mask(np.arange(len(f)) == 3, 7.0)).to_parquet(file)
    with pytest.raises(streamsub.DataError, match=f"{file.name}, row 3 "):
        streamsub.fit(data, FORMULA, "binomial", **SAMPLED)


def test_a_new_tiny_file_costs_its_bundle_at_most(tmp_path):
    data = write_parts(make_frame(40_000), tmp_path / "data", 200)
    options = SAMPLED | {"state": tmp_path / "state"}
    streamsub.fit(data, FORMULA, "binomial", **options)
    make_frame(200).to_parquet(data / "z.parquet")
    fit = streamsub.fit(data, FORMULA, "binomial", **options)
    assert fit.nobs == 40_200
    assert fit.reads < 0.2
    assert "1 file(s) added, 0 changed" in fit.notes[0]


def test_a_tiny_file_that_lost_its_middle_is_named(tmp_path):
    data = write_parts(make_frame(20_000), tmp_path / "data", 100)
    file = sorted(data.iterdir())[57]
    file.write_bytes(file.read_bytes()[:900] + file.read_bytes()[1000:])
    with pytest.raises(streamsub.DataError, match=file.name):
        streamsub.fit(data, FORMULA, "binomial", **SAMPLED)


def test_bundles_beside_large_files_and_across_numeric_partitions(tmp_path, monkeypatch):
    monkeypatch.setattr(survey, "_ROWS_WORTH_A_GLANCE", 1)
    frames = {2020: make_frame(6000), "__HIVE_DEFAULT_PARTITION__": make_frame(3000), 2021: make_frame(9000)}
    for year, frame in frames.items():
        write_parts(frame.astype({"g": "category"}), tmp_path / f"year={year}", len(frame) // 200)
    make_frame(9000).to_parquet(tmp_path / "year=2021" / "large.parquet")
    assert streamsub.fit(tmp_path, FORMULA + " + year", "binomial", **SAMPLED).nobs == 24_000

"""Whole jobs against an S3 server on loopback."""

import logging
import subprocess
import sys
from urllib.parse import quote

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import streamsub
from streamsub import OutputError
from streamsub.sources import locations
from tests.s3_server import ACCESS_KEY, SECRET_KEY, s3_server
from tests.sources.claims import FORMULA, NAMES, OPTIONS, outcome, write_claims
from tests.sources.reading import read_table, write

pytestmark = pytest.mark.filterwarnings("ignore::streamsub.StreamsubWarning")


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    return write_claims(tmp_path_factory.mktemp("home"), 160_000)


@pytest.fixture(scope="module")
def server(home):
    with s3_server() as running:
        for name in NAMES:
            running.upload(home / name, name)
        yield running


@pytest.fixture
def s3(server, monkeypatch):
    monkeypatch.setattr(locations, "RETRY_WAITS", (0, 0, 0))
    server.reset()
    return server


@pytest.fixture(params=[0, 7], ids=["steady", "refusing"])
def store(s3, request):
    s3.fail_every = request.param
    yield s3
    assert bool(s3.failures) == bool(request.param)


def with_credentials(url):
    return url.replace("://", f"://{ACCESS_KEY}:{quote(SECRET_KEY, safe='')}@")


@pytest.mark.parametrize("name", NAMES)
def test_a_fit_matches_the_local_one_and_its_model_file_comes_back(store, home, name):
    fit = streamsub.fit(store.url(name), FORMULA, out=store.url("models/fit.json"), **OPTIONS)
    assert outcome(fit) == outcome(streamsub.fit(home / name, FORMULA, **OPTIONS))
    assert streamsub.load(store.url("models/fit.json")).to_json() == fit.to_json()


def test_an_average_matches_the_local_one(store, home):
    streamsub.average(store.url("claims"), FORMULA, **OPTIONS).save(store.url("models/average.json"))
    local = streamsub.average(home / "claims", FORMULA, **OPTIONS)
    assert outcome(streamsub.load(store.url("models/average.json"))) == outcome(local)


def test_predictions_match_the_local_ones(store, home):
    fit, out = streamsub.fit(home / "claims", FORMULA, **OPTIONS), store.url(f"scored-{store.fail_every}")
    fit.predict(store.url("claims"), with_credentials(out))
    (column,) = read_table(out).columns
    assert np.array_equal(column, fit.predict(home / "claims"))


def test_a_sample_matches_the_local_one(store, home):
    streamsub.sample(store.url("claims"), FORMULA, out=store.url("rows.parquet"), **OPTIONS)
    table = pq.read_table(pa.BufferReader(locations.read_bytes(store.url("rows.parquet"))))
    local = streamsub.sample(home / "claims", FORMULA, **OPTIONS)
    assert table.drop_columns("_file") == local.drop_columns("_file")
    assert table["_file"][0].as_py().startswith("s3://bucket/claims/part-")


@pytest.mark.parametrize("name", NAMES)
def test_credentials_reach_no_log_model_file_or_state(s3, tmp_path, caplog, monkeypatch, name):
    monkeypatch.setattr(logging.getLogger("streamsub"), "propagate", True)
    caplog.set_level(logging.DEBUG, "streamsub")
    data, out = with_credentials(s3.url(name)), with_credentials(s3.url("models/private.json"))
    fit = streamsub.fit(data, FORMULA, out=out, state=tmp_path, **OPTIONS)
    state = [file.read_bytes() for file in tmp_path.rglob("*.entry")]
    assert state
    assert "scan" in caplog.text
    written = b"".join([*state, locations.read_bytes(out), f"{caplog.text}{fit.summary()}".encode()])
    assert s3.url(name).encode() in written
    assert ACCESS_KEY.encode() not in written
    assert b"secret" not in written


def test_a_second_run_with_state_fetches_footers_only(s3, tmp_path):
    first = streamsub.fit(s3.url("claims"), FORMULA, state=tmp_path, **OPTIONS)
    fetched = s3.bytes_served
    s3.reset()
    assert streamsub.fit(s3.url("claims"), FORMULA, state=tmp_path, **OPTIONS).params.equals(first.params)
    assert s3.bytes_served < 0.01 * fetched


def test_the_command_shows_a_model_from_the_store(s3, home):
    fit = streamsub.fit(home / "claims", FORMULA, out=s3.url("models/shown.json"), **OPTIONS)
    s3.fail_next = 2
    command = [sys.executable, "-m", "streamsub", "show", with_credentials(s3.url("models/shown.json"))]
    shown = subprocess.run(command, capture_output=True, text=True, check=True)
    assert shown.stdout.strip() == str(fit.summary()).strip()
    assert s3.failures == 2


def test_an_output_that_cannot_be_written_fails_before_the_scan(s3):
    with pytest.raises(OutputError, match=r"Cannot write s3://absent/model\.json") as failure:
        streamsub.fit(s3.url("claims"), FORMULA, out=with_credentials("s3://absent/model.json"), **OPTIONS)
    assert ACCESS_KEY not in str(failure.value)
    assert s3.bytes_served < 50_000


def test_a_fit_fetches_little_more_than_its_columns(s3, tmp_path):
    random = np.random.default_rng(0)
    columns = dict(zip("yaubv", random.normal(size=(5, 600_000)), strict=True))
    path = write(tmp_path / "a.parquet", columns, use_dictionary=False, row_group_size=300_000)
    fit = streamsub.fit(s3.upload(path, "wide.parquet"), "y ~ a + b", **OPTIONS | {"family": "gaussian"})
    assert fit.nobs == 600_000
    assert 1 <= s3.bytes_served / (0.6 * path.stat().st_size) <= 1.2

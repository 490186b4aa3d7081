"""Data beside the Parquet files is read, refused or mentioned, and paperwork is not."""

import os
import subprocess
import sys

import fsspec
import numpy as np
import pandas as pd
import pytest
import zarr

import streamsub
from streamsub import DataError, StreamsubWarning
from streamsub.sources import open_source
from tests.sources.reading import read, write


@pytest.fixture
def data(tmp_path):
    return write(tmp_path / "data" / "a.parquet", {"x": [1, 2, 4], "y": [1.0, 3.0, 4.0]}).parent


def put(path, text="x,y\n5,6\n"):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    return path


def follow_advice(data, directory):
    with pytest.raises(DataError, match="must be all Parquet") as refusal:
        open_source(data)
    path = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])
    command = str(refusal.value).splitlines()[-1]
    subprocess.run(command, shell=True, check=True, cwd=directory, env=os.environ | {"PATH": path})
    return command


OTHERS = "b.csv k=1/B.CSV.GZ b.csv.bz2 b.jsonl b.json b.orc b.feather b.avro b.zip b.tar.gz b.parquet.gz"


@pytest.mark.parametrize("name", [*OTHERS.split(), "b.xlsx", "b.txt", "part-00001", "000001_0"])
def test_another_format_is_mentioned_in_a_directory_and_refused_by_name(data, name):
    other = put(data / name)
    for named in (data, data / "*", data / "**"):
        (warning,) = open_source(named).warnings
        assert str(other) in warning
    assert not open_source(data / "*.parquet").warnings
    with pytest.raises(DataError, match=other.name):
        open_source([data / "a.parquet", other])


def test_the_fit_and_inspect_carry_the_warning(data):
    put(data / "b.csv")
    with pytest.warns(StreamsubWarning, match=r"b\.csv"):
        fit = streamsub.fit(data, "y ~ x", family="gaussian")
    assert fit.nobs == 3
    fit.save(data / "fitted.json")
    assert streamsub.inspect(data)["warnings"] == list(fit.warnings)


def test_paperwork_is_not_mentioned(data):
    names = (
        "README.txt README.md LICENSE notes.txt _SUCCESS .a.parquet.crc a.parquet.md5 ._a.parquet job.toml"
    )
    for name in [*names.split(), "schema.json", "_committed_1", "_manifest.json", "make.py", "Thumbs.db"]:
        put(data / name)
    for scratch in ("_temporary/0", ".ipynb_checkpoints", ".spark-staging-1", ".old/_delta_log"):
        write(data / scratch / "b.parquet", {"x": [9]})
    assert open_source(data).warnings == open_source(data / "*").warnings == ()


@pytest.mark.parametrize("name", ["_b.parquet", ".b.parquet", "_2024/b.parquet", "deep/.old/k=1/b.pq"])
def test_hidden_parts_are_mentioned_unless_named(data, name):
    hidden = write(data / name, {"x": [9], "y": [9.0]})
    memory = fsspec.filesystem("memory")
    memory.put(str(data), "/hidden", recursive=True)
    for named in (data, "memory://hidden"):
        source = open_source(named)
        assert (source.rows, [name in warning for warning in source.warnings]) == (3, [True])
    memory.rm("/hidden", recursive=True)
    assert (open_source([data, hidden]).rows, open_source([data, hidden]).warnings) == (4, ())
    (data / "a.parquet").unlink()
    with pytest.raises(DataError, match="starts with _ or"):
        open_source(data)


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_zarr_store_among_the_parts_is_mentioned_once(data, zarr_format):
    zarr.create_group(data / "more", zarr_format=zarr_format).create_array("x", data=np.ones(4), chunks=(1,))
    for named in (data, data / "*"):
        (warning,) = open_source(named).warnings
        assert f"on its own: {data / 'more'}. " in warning
    (data / "a.parquet").unlink()
    with pytest.raises(DataError, match="more is a Zarr store"):
        open_source(data)


def test_the_advice_converts_every_file(tmp_path):
    data = tmp_path / "it's [here]"
    for day in range(12):
        put(data / f"m{day % 2}" / f"{day}.json", f'{{"x": {day}}}\n')
    pd.DataFrame({"x": [12]}).to_orc(data / "m0" / "0.orc")
    pd.DataFrame({"x": [13]}).to_feather(data / "b.feather")
    assert "11.json" not in follow_advice(data, tmp_path)
    assert sorted(read(data)["x"]) == list(range(14))
    assert open_source(data).warnings == open_source(sorted(data.iterdir())).warnings == ()


def test_a_file_that_changed_after_its_conversion_is_mentioned(tmp_path):
    original = put(tmp_path / "data" / "a.json", '{"x": 5, "y": 6}\n')
    follow_advice(original.parent, tmp_path)
    assert (read(original.parent), open_source(original.parent).warnings) == ({"x": [5], "y": [6]}, ())
    os.utime(original, (0, original.stat().st_mtime + 3600))
    assert "a.json" in open_source(original.parent).warnings[0]

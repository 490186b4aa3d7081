import os
import shutil
import subprocess
import sys

import pyarrow.parquet as pq
import pytest

from streamsub.errors import DataError, UsageError
from streamsub.sources import open_source
from tests.sources.reading import read, write


@pytest.fixture
def data(tmp_path):
    root = tmp_path / "données [1]"
    write(root / "a b.parquet", {"x": [1]})
    write(root / "deep" / "er" / "b[0].parq", {"x": [2]})
    write(root / "deep" / "é.PARQUET", {"x": [3]})
    write(root / "z_20240101_athena", {"x": [4]})
    return root


def keys(data):
    return [chunk.key for chunk in open_source(data).chunks]


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ([""], [1, 2, 3, 4]),
        (["deep/er/b[0].parq"], [2]),
        (["*.parquet"], [1]),
        (["*"], [1, 2, 3, 4]),
        (["**/*.[pP]*"], [1, 2, 3]),
        (["d?ep"], [2, 3]),
        (["z_20240101_athena", "deep", "deep/../deep/é.PARQUET", ""], [4, 2, 3, 1]),
    ],
)
def test_files_directories_globs_and_lists(data, names, expected):
    assert read([data / name for name in names]) == {"x": expected}


def test_relative_paths_and_file_urls(data, monkeypatch):
    assert read(data.as_uri()) == {"x": [1, 2, 3, 4]}
    monkeypatch.chdir(data)
    assert [chunk.file for chunk in open_source("*.parquet").chunks] == ["a b.parquet"]
    source = open_source("deep")
    monkeypatch.chdir("/")
    assert read(source) == {"x": [2, 3]}
    assert source.roots == (str(data / "deep"),)


def test_links_count_once_and_loops_end(data):
    (data / "again.parquet").symlink_to(data / "a b.parquet")
    (data / "deep" / "loop").symlink_to(data)
    assert read(data) == {"x": [1, 2, 3, 4]}


def test_a_broken_link_is_not_passed_over(data):
    (data / "lost.parquet").symlink_to(data / "nowhere")
    with pytest.raises(DataError, match=r"lost\.parquet"):
        open_source(data)


@pytest.mark.parametrize("how", ["directory", "glob", "shell"])
def test_files_beside_the_parts_are_skipped(data, how):
    (data / "_SUCCESS").touch()
    (data / ".a b.parquet.crc").write_bytes(b"crc\0")
    (data / "README.txt").write_text("Notes on the data")
    (data / "NOTES").write_text("x")
    write(data / "_temporary" / "0" / "part.parquet", {"x": [99]})
    metadata = pq.read_metadata(data / "a b.parquet")
    metadata.set_file_path("a b.parquet")
    metadata.write_metadata_file(data / "_metadata")
    named = {"directory": data, "glob": data / "**", "shell": sorted(data.iterdir())}[how]

    source = open_source(named)

    assert read(source) == {"x": [1, 2, 3, 4]}
    assert ["_temporary" in warning for warning in source.warnings] == [True] * (how == "shell")


def test_zero_rows_are_accepted_and_zero_bytes_warned_of(data):
    write(data / "none.parquet", {"other": []})
    (data / "void.parquet").touch()
    source = open_source(data)
    assert read(source) == {"x": [1, 2, 3, 4]}
    assert source.files == 5
    assert "void.parquet" in source.warnings[0]

    alone = open_source(data / "none.parquet")
    assert (alone.rows, list(alone.chunks), list(alone.columns)) == (0, [], ["other"])
    with pytest.raises(DataError, match="zero bytes"):
        open_source(data / "void.parquet")


def test_keys_survive_a_move_and_new_files(data, tmp_path):
    before = keys(data)
    moved = shutil.move(data, tmp_path / "moved")
    write(moved / "0.parquet", {"x": [0]})
    assert keys(moved) == ["0.parquet#0", *before]


def test_equal_names_under_two_roots_get_distinct_keys(tmp_path):
    roots = [write(tmp_path / name / "part.parquet", {"x": [1]}).parent for name in "ab"]
    assert keys(roots) == ["part.parquet#0", "b/part.parquet#0"]


@pytest.mark.parametrize(
    ("log", "kind"),
    [("_delta_log/0.json", "Delta"), ("metadata/v1.metadata.json", "Iceberg"), (".hoodie/x", "Hudi")],
)
@pytest.mark.parametrize("named", ["", "table", "table/**/*.parquet", "*/*/*/*.parquet", "table/data/k=1"])
def test_the_files_of_a_table_are_not_read_without_its_log(tmp_path, log, kind, named):
    write(tmp_path / "table" / "data" / "k=1" / "part.parquet", {"x": [1]})
    (tmp_path / "table" / log).parent.mkdir()
    (tmp_path / "table" / log).write_text("{}")
    is_read = named == "table" and kind != "Hudi"  # through its log, which here is damaged
    with pytest.raises(DataError, match="Cannot read" if is_read else f"table is an? {kind} table.*deleted"):
        open_source(tmp_path / named)


def test_a_shell_expanded_delta_table_is_refused(tmp_path):
    (tmp_path / "_delta_log").mkdir()
    write(tmp_path / "part.parquet", {"x": [1]})
    with pytest.raises(DataError, match="Delta"):
        open_source(sorted(tmp_path.iterdir()))


def test_files_named_from_a_log_are_read_with_a_warning(tmp_path):
    (tmp_path / "_delta_log").mkdir()
    source = open_source([write(tmp_path / "k=1" / "part.parquet", {"x": [1]})])
    assert read(source) == {"x": [1], "k": [1]}
    assert "Delta" in source.warnings[0]


@pytest.mark.parametrize("name", ["my table.csv", "it's $5.csv"])
def test_csv_named_with_parquet_is_refused_with_a_command_that_converts_it(tmp_path, name):
    (tmp_path / name).write_text("x,s\n1,a\n2,b\n")
    with pytest.raises(DataError, match="is CSV") as refusal:
        open_source([write(tmp_path / "_other" / "a.parquet", {"x": [1]}), tmp_path / name])
    path = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])
    command = str(refusal.value).splitlines()[-1]
    subprocess.run(command, shell=True, check=True, cwd=tmp_path, env=os.environ | {"PATH": path})
    assert read(tmp_path) == {"x": [1, 2], "s": ["a", "b"]}


def test_excel_is_refused(tmp_path):
    (tmp_path / "book.xlsx").write_bytes(b"PK\3\4" + bytes(40))
    with pytest.raises(DataError, match=r"(?s)is Excel.*read_excel"):
        open_source(tmp_path / "book.xlsx")


def test_what_is_not_data_is_explained(data, tmp_path):
    with pytest.raises(DataError, match=r"does not exist\. Did you mean 'deep'"):
        open_source(data / "depe")
    with pytest.raises(DataError, match="No files match"):
        open_source(data / "*.pq")
    (tmp_path / "empty").mkdir()
    with pytest.raises(DataError, match="no Parquet or CSV files"):
        open_source(tmp_path / "empty")
    for wrong in ([], "", 7, None, [data, 7]):
        with pytest.raises(UsageError):
            open_source(wrong)


def test_local_parquet_imports_no_optional_library(data):
    script = (
        "import sys; from streamsub.sources import open_source; open_source(sys.argv[1]);"
        "print(sorted({'zarr', 'fsspec', 'pandas', 'polars'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", script, data], text=True).strip() == "[]"

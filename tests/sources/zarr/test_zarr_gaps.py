"""Rows and arrays that a Zarr store lacks, or that its metadata hides."""

import contextlib
import functools
import http.server
import pickle
import shutil
import threading

import fsspec
import numpy as np
import pytest
import zarr

import streamsub
from streamsub import DataError, StreamsubWarning
from streamsub.sources import open_source
from tests.sources.reading import read, write

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")

X = np.arange(1.0, 96)
LAYOUTS = {
    "format 2": (2, {}),
    "format 2 nested": (2, {"chunk_key_encoding": {"name": "v2", "separator": "/"}}),
    "format 3": (3, {}),
    "shards": (3, {"shards": (40,)}),
    "index first": (3, {"shards": {"shape": (40,), "index_location": "start"}}),
}


def make(path, layout="format 3", written=95):
    """y is 2 x, for as many rows as were written."""
    zarr_format, options = LAYOUTS[layout]
    group = zarr.create_group(path, zarr_format=zarr_format)
    group.create_array("x", shape=X.shape, dtype="f8", chunks=(10,), **options)[:] = X
    group.create_array("y", shape=X.shape, dtype="f8", chunks=(10,), **options)[:written] = 2 * X[:written]
    return group


class Files(http.server.SimpleHTTPRequestHandler):
    def log_message(self, *_):
        self.server.paths.append(self.path)

    def list_directory(self, path):
        return super().list_directory(path) if self.server.lists else self.send_error(403)

    def do_GET(self):
        if "Range" not in self.headers:
            return super().do_GET()
        start, last = map(int, self.headers["Range"].removeprefix("bytes=").split("-"))
        with open(self.translate_path(self.path), "rb") as file:
            content = file.read()[start : last + 1]
        self.send_response(206)
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        self.wfile.write(content)


@pytest.fixture
def web(tmp_path):
    with http.server.ThreadingHTTPServer(
        ("127.0.0.1", 0), functools.partial(Files, directory=tmp_path)
    ) as server:
        server.url, server.paths, server.lists = f"http://127.0.0.1:{server.server_port}/a.zarr", [], False
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture
def copies(tmp_path, web):
    """The store at a.zarr, in every kind of place."""
    path, memory = tmp_path / "a.zarr", fsspec.filesystem("memory")

    def each():
        memory.put(str(path), "/gaps.zarr", recursive=True)
        buffer = zarr.core.buffer.cpu.Buffer.from_bytes
        held = {str(p.relative_to(path)): buffer(p.read_bytes()) for p in path.rglob("*") if p.is_file()}
        zipped = shutil.make_archive(tmp_path / "zipped", "zip", tmp_path, "a.zarr")
        return [path, zipped, zarr.storage.MemoryStore(held), "memory://gaps.zarr", web.url]

    yield each
    with contextlib.suppress(FileNotFoundError):
        memory.rm("/gaps.zarr", recursive=True)


def caveats(data):
    return {
        name: list(column.caveats) for name, column in open_source(data).columns.items() if column.caveats
    }


@pytest.mark.parametrize("layout", LAYOUTS)
def test_unwritten_chunks_are_counted_in_every_store(tmp_path, copies, layout):
    make(tmp_path / "a.zarr", layout, written=60)
    zarr.consolidate_metadata(tmp_path / "a.zarr")
    for data in copies():
        ((name, (caveat,)),) = caveats(data).items()
        assert name == "y"
        assert "35 of its 95 rows, the first at row 60. They are read as its fill value, 0.0" in caveat
        assert read(data)["y"] == [*(2 * X[:60]), *[0] * 35]


@pytest.mark.parametrize(
    ("layout", "key", "kept"),
    [("format 2", "1", 0), ("format 3", "c/1", 0), ("shards", "c/1", 0), ("index first", "c/1", 68)],
)
def test_an_emptied_or_cut_chunk_is_an_error_in_every_store(tmp_path, copies, layout, key, kept):
    make(tmp_path / "a.zarr", layout)
    zarr.consolidate_metadata(tmp_path / "a.zarr")
    chunk = tmp_path / "a.zarr" / "y" / key
    chunk.write_bytes(chunk.read_bytes()[:kept])
    for data in copies():
        assert "empty or cut chunks" in streamsub.inspect(data)["warnings"][0]
        assert read(data, ["x"]) == {"x": list(X)}
        with pytest.raises(DataError, match=r"Cannot read .*/y"):
            read(data, ["y"])


@pytest.mark.parametrize("linked", ["y/c/1", "y/c", "y"])
def test_a_broken_link_is_an_error(tmp_path, linked):
    make(tmp_path / "a.zarr")
    (tmp_path / "a.zarr" / linked).rename(tmp_path / "elsewhere")
    (tmp_path / "a.zarr" / linked).symlink_to(tmp_path / "elsewhere")
    assert (read(tmp_path / "a.zarr")["y"], caveats(tmp_path / "a.zarr")) == (list(2 * X), {})
    (tmp_path / "elsewhere").rename(tmp_path / "gone")
    with pytest.raises(DataError, match="link to something that is not there"):
        read(tmp_path / "a.zarr", ["y"])


def test_only_a_job_that_uses_the_column_is_warned(tmp_path, web):
    path = tmp_path / "a.zarr"
    make(path).create_array("z", shape=X.shape, dtype="f8", chunks=(10,))[:50] = np.sin(X[:50])
    zarr.consolidate_metadata(path)
    clean = streamsub.fit(web.url, "y ~ x", family="poisson")
    pickle.dumps(open_source(web.url).columns)
    assert not clean.warnings
    assert not [request for request in web.paths if "/z/c" in request]
    with pytest.warns(StreamsubWarning, match="/z has no stored chunk for 45 of"):
        fit = streamsub.fit(path, "y ~ x + z", family="poisson")
    with pytest.warns(StreamsubWarning, match="/z has no stored chunk"):
        fit.predict(path)
    assert streamsub.inspect(path)["warnings"] == list(fit.warnings)


@pytest.mark.parametrize("shards", [None, (20, 4)])
@pytest.mark.parametrize("flipped", [False, True])
def test_only_the_columns_of_a_matrix_that_lack_chunks_are_warned_of(tmp_path, shards, flipped):
    values, turn = np.ones((25, 5)), slice(None, None, -1 if flipped else 1)
    values[10:20, 2:4] = 0
    group = zarr.create_group(tmp_path)
    group.create_array("y", data=np.ones(25), dimension_names=["row"])
    options = {
        "chunks": (10, 2)[turn],
        "shards": shards and shards[turn],
        "dimension_names": ["row", "k"][turn],
    }
    group.create_array("X", shape=values.shape[turn], dtype="f8", **options)[:] = (
        values.T if flipped else values
    )
    found = caveats(tmp_path)
    assert list(found) == ["X[2]", "X[3]"]
    assert "10 of its 25 rows, the first at row 10" in found["X[2]"][0]


@pytest.mark.parametrize("content", [None, "", "{", "{}", "[]", '{"zarr_format": 3, "node_type": "array"}'])
@pytest.mark.parametrize(("layout", "name"), [("format 2", ".zarray"), ("format 3", "zarr.json")])
def test_an_array_with_unreadable_metadata_is_an_unusable_column(tmp_path, layout, name, content):
    make(tmp_path, layout)
    (tmp_path / "README.md").write_text("Notes")
    (tmp_path / "y" / name).unlink()
    if content is not None:
        (tmp_path / "y" / name).write_text(content)
    source = open_source(tmp_path)
    assert (list(source.columns), source.warnings) == (["x", "y"], ())
    assert read(source, ["x"]) == {"x": list(X)}
    with pytest.raises(DataError, match=r"'y' in .* metadata"):
        read(source, ["y"])


def test_subgroups_and_other_data_in_a_store_are_mentioned(tmp_path, copies):
    group = make(tmp_path / "a.zarr")
    group.create_group("later").create_array("y", data=X)
    group.create_group("empty")
    zarr.consolidate_metadata(tmp_path / "a.zarr")
    for data in copies():
        columns = open_source(data).columns
        assert list(columns) == ["later", "x", "y"]
        assert "is a group, which holds y" in columns["later"].problem
        assert (len(columns["x"].caveats), "later/y" in columns["y"].caveats[0]) == (0, True)
    write(tmp_path / "a.zarr" / "more.parquet", {"x": [1]})
    assert "more.parquet" in open_source(tmp_path / "a.zarr").warnings[0]


def test_a_second_store_in_a_zip_file_is_mentioned(tmp_path):
    for name in ("a.zarr", "other.zarr"):
        make(tmp_path / "both" / name)
    (warning,) = open_source(shutil.make_archive(tmp_path / "both", "zip", tmp_path / "both")).warnings
    assert "not other.zarr" in warning


@pytest.mark.parametrize("layout", ["format 2", "format 3"])
def test_stale_consolidated_metadata_hides_no_rows(tmp_path, web, layout):
    group = make(tmp_path / "a.zarr", layout)
    group.create_array("gone", data=X)
    zarr.consolidate_metadata(tmp_path / "a.zarr")
    assert open_source(web.url).warnings == ()
    shutil.rmtree(tmp_path / "a.zarr" / "gone")
    for name in "xy":
        group[name].append(X)
    group.create_array("new", data=np.ones(190))
    source = open_source(web.url)
    assert read(source, ["x"]) == {"x": [*X, *X]}
    assert "out of date" in source.warnings[0]
    assert "metadata is gone" in source.columns["gone"].problem
    web.lists = True
    assert read(web.url, ["new"]) == {"new": [1] * 190}


@pytest.mark.parametrize(("fill", "warned"), [(0, True), (1, True), (-1, False), (99, False), (None, False)])
def test_a_fill_value_that_masks_ordinary_values_is_mentioned(tmp_path, fill, warned):
    options = {"fill_value": fill, "attributes": {"_ARRAY_DIMENSIONS": ["row"]}}
    zarr.create_group(tmp_path, zarr_format=2).create_array("y", data=np.arange(3), **options)
    assert read(tmp_path) == {"y": [None if value == fill else value for value in range(3)]}
    assert [f"Every {fill} stored" in text for text in caveats(tmp_path).get("y", [])] == [True] * warned


def test_the_dot_names_the_members_that_it_cannot_use(tmp_path):
    group = make(tmp_path)
    group.create_group("more").create_array("z", data=X)
    group.create_array("lost", data=X)
    (tmp_path / "lost" / "zarr.json").write_text("{")
    with pytest.warns(StreamsubWarning, match=r"leaves out 'lost'.*'more'"):
        fit = streamsub.fit(tmp_path, "y ~ .", family="poisson")
    assert list(fit.params.index) == ["Intercept", "x"]

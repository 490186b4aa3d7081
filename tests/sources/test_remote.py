import pickle
import traceback
from urllib.parse import quote

import fsspec
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from streamsub.errors import DataError, UsageError
from streamsub.sources import locations, open_source, ranges
from streamsub.sources.locations import is_url, read_bytes, redact, resolve
from tests.s3_server import ACCESS_KEY, SECRET_KEY, s3_server
from tests.sources.reading import batches, between, read, write
from tests.sources.writers import WRITERS, example_table


@pytest.fixture(scope="module")
def server():
    with s3_server() as running:
        yield running


@pytest.fixture
def s3(server, monkeypatch):
    monkeypatch.setattr(locations, "RETRY_WAITS", (0, 0, 0))
    server.reset()
    return server


@pytest.fixture(scope="module")
def wide(server, tmp_path_factory):
    """A file of random numbers on the server, and its local copy."""
    values = np.random.default_rng(0).normal(size=(6, 260_000))
    path = tmp_path_factory.mktemp("wide") / "wide.parquet"
    options = {"row_group_size": 200_000, "use_dictionary": False, "data_page_size": 64_000}
    write(path, dict(zip("abcdef", values, strict=True)), **options)
    return server.upload(path, "wide.parquet"), path


def stored_bytes(path, leaves):
    metadata = pq.read_metadata(path)
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    return sum(group.column(leaf).total_compressed_size for group in groups for leaf in leaves)


@pytest.mark.parametrize("writer", ["pyarrow-flat", "duckdb-partitioned", "zarr-sharded", "xarray-2-packed"])
def test_a_copy_on_s3_has_the_same_keys_and_batches(s3, tmp_path, writer):
    path = WRITERS[writer](example_table(), tmp_path)
    local, remote = open_source(path), open_source(s3.upload(path, f"{writer}/{path.name}"))
    assert remote.columns == local.columns
    assert [chunk.key for chunk in remote.chunks] == [chunk.key for chunk in local.chunks]
    assert batches(pickle.loads(pickle.dumps(remote))) == batches(local)


def test_globs_stray_files_pruning_and_logs(s3, tmp_path):
    for key in (1, 2, 3):
        write(tmp_path / f"k={key}" / "part.parquet", {"x": [key, 10 * key]}, row_group_size=1)
    (tmp_path / "_SUCCESS").touch()
    (tmp_path / "README").write_text("Notes on the data")
    url = s3.upload(tmp_path, "globs")
    assert read(f"{url}/k=[12]/*.parquet")["k"] == [1, 1, 2, 2]
    assert read(f"{url}/**/*.parquet") == read(f"{url}/") == read(tmp_path)
    assert read(open_source(url, prune=between("x", 3, 10))) == {"x": [10, 3], "k": [1, 3]}
    s3.put("globs/_delta_log/0.json", b"{}")
    with pytest.raises(DataError, match="s3://bucket/globs is a Delta table"):
        open_source(f"{url}/k=1")


def test_only_needed_columns_are_fetched_in_few_requests(s3, wide):
    url, path = wide
    assert batches(url, list("abe"), 50_000) == batches(path, list("abe"), 50_000)
    assert s3.bytes_served < 1.01 * stored_bytes(path, [0, 1, 4])
    assert s3.downloads <= 7  # two for the plan, one for the footer, and two for each row group


def test_first_rows_fetch_little(s3, wide):
    url, path = wide
    source = open_source(url)
    (batch,) = source.chunks[0].batches([source.columns["c"]], 2048, limit=2048)
    assert batch == batches(path, ["c"], 2048)[0]
    assert s3.bytes_served < 0.06 * stored_bytes(path, [2])


def test_columns_larger_than_the_window_are_fetched_once_and_let_go(s3, wide, monkeypatch):
    monkeypatch.setattr(ranges, "_MIB", 100_000)
    monkeypatch.setattr(ranges, "_WINDOW_BYTES", 300_000)
    held, piece = [], ranges.RangeReader._piece

    def watched(self, start, stop):
        held.append(sum(self._blocks[index].needed for index in self._fetches))
        return piece(self, start, stop)

    monkeypatch.setattr(ranges.RangeReader, "_piece", watched)
    url, path = wide
    assert batches(url, list("bd"), 4096) == batches(path, list("bd"), 4096)
    assert s3.bytes_served < 1.01 * stored_bytes(path, [1, 3])
    assert max(held) <= ranges.held_bytes(2) < stored_bytes(path, [1, 3]) / 4


@pytest.mark.parametrize("writer", ["pyarrow-partitioned", "zarr-3"])
def test_refusals_that_pass_are_retried(s3, tmp_path, writer):
    path = WRITERS[writer](example_table(), tmp_path)
    url = s3.upload(path, f"retried/{writer}")
    s3.fail_next, s3.fail_every = 7, 7  # the first run outlasts the S3 client's own retries
    assert read(url) == read(path)
    assert s3.failures > 7


def test_an_outage_is_an_error_and_never_a_fill_value(s3, tmp_path, monkeypatch):
    monkeypatch.setattr(locations, "RETRY_WAITS", ())
    source = open_source(s3.upload(WRITERS["zarr-3"](example_table(100), tmp_path), "outage"))
    s3.fail_every = 1
    with pytest.raises(DataError, match="Cannot read s3://bucket/outage/x"):
        read(source, ["x"])


def test_a_replaced_object_is_caught(s3, tmp_path):
    url = s3.upload(write(tmp_path / "a.parquet", {"x": [1, 2]}), "replaced.parquet")
    source = open_source(url)
    s3.upload(write(tmp_path / "a.parquet", {"x": [2, 1]}), "replaced.parquet")
    assert open_source(url).chunks[0].version != source.chunks[0].version
    with pytest.raises(DataError, match=r"replaced\.parquet changed"):
        read(source)


@pytest.mark.parametrize("secret", [SECRET_KEY, quote(SECRET_KEY, safe="")])
@pytest.mark.parametrize("writer", ["pyarrow-partitioned", "zarr-3"])
def test_credentials_in_a_url_are_used_and_never_shown(s3, tmp_path, secret, writer):
    key = f"{writer}-{len(secret)}"
    s3.upload(WRITERS[writer](example_table(50), tmp_path), f"private/{key}")
    url = f"s3://{ACCESS_KEY}:{secret}@bucket/private/{{}}?endpoint_override={s3.endpoint}"
    source = open_source(url.format(key))
    assert len(read(source)["x"]) == 50
    with pytest.raises(DataError, match="s3://bucket/private/absent does not exist") as failure:
        open_source(url.format("absent"))

    shown = repr(source) + "".join(chunk.key + chunk.file + chunk.version for chunk in source.chunks)
    shown += "".join(traceback.format_exception(failure.value))
    assert source.label == f"s3://bucket/private/{key}"
    assert not any(word in shown for word in (ACCESS_KEY, secret, s3.endpoint))


@pytest.mark.parametrize("writer", ["pyarrow-flat", "xarray-2", "xarray-sharded"])
def test_signed_web_addresses(s3, tmp_path, writer):
    pytest.importorskip("aiohttp")
    path = WRITERS[writer](example_table(800), tmp_path)
    s3.upload(path, f"web/{writer}/{path.name}")
    bare = f"{s3.endpoint}/bucket/web/{writer}/{path.name}"
    source = open_source(f"{bare}?Signature=hunter2")
    s3.fail_next = 2
    assert read(source) == read(path)
    assert source.label == source.chunks[0].file == bare
    assert "hunter2" not in repr(source)

    s3.fail_every = 1
    with pytest.raises(DataError, match="503") as failure:
        read(source, ["x"])
    assert "hunter2" not in "".join(traceback.format_exception(failure.value))


def test_small_files_can_be_written_and_read_back(s3, tmp_path):
    for location in (s3.url("models/a.json.gz"), tmp_path / "a.json"):
        with pytest.raises(DataError, match="does not exist"):
            read_bytes(location)
        filesystem, path = resolve(location)
        with filesystem.open_output_stream(path, compression=None) as stream:
            stream.write(b"{}")
        assert read_bytes(location) == b"{}"


@pytest.mark.parametrize("writer", ["polars-partitioned", "zarr-2"])
def test_schemes_that_only_fsspec_knows(tmp_path, writer):
    path = WRITERS[writer](example_table(), tmp_path)
    memory = fsspec.filesystem("memory")
    memory.put(str(path), "/copy", recursive=True)
    try:
        assert pa.table(read("memory://copy")) == pa.table(read(path))
    finally:
        memory.rm("/copy", recursive=True)


def test_an_unknown_scheme_is_explained():
    with pytest.raises(UsageError, match="nothing://host/a") as failure:
        open_source("nothing://me:hunter2@host/a")
    assert "hunter2" not in str(failure.value)


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("s3://key:a/b+c@bucket/a b.parquet", "s3://bucket/a b.parquet"),
        ("s3://key:12/34@bucket/a", "s3://bucket/a"),
        ("https://me:p@ss@host:8080/a?signature=x@y", "https://host:8080/a"),
        ("https://token@host/a", "https://host/a"),
        ("https://host:8080/me@work/a", "https://host:8080/me@work/a"),
        ("abfs://box@account.example/a?sig=x", "abfs://box@account.example/a"),
        ("simplecache::s3://key:secret@bucket/a", "simplecache::s3://bucket/a"),
        ("404 for 'https://me:secret@host/a?sig=x' today", "404 for 'https://host/a' today"),
        ("data/what?@.parquet", "data/what?@.parquet"),
    ],
)
def test_redaction(text, shown):
    assert redact(text) == shown


def test_paths_are_not_urls():
    assert [is_url(text) for text in ("s3://a/b", "C://data", "data/a://b", "a.parquet")] == [
        True,
        *[False] * 3,
    ]

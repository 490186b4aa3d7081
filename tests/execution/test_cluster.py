"""Jobs on a real Dask scheduler and workers, all on loopback."""

import contextlib
import importlib.metadata
import json
import logging
import operator
import os
import pickle
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import Future, ThreadPoolExecutor
from urllib.parse import quote

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import threadpoolctl
import zarr

import streamsub
from streamsub import DataError, UsageError
from streamsub.design.model import UnseenLevelError
from streamsub.execution import batching, cluster, connection, worker
from streamsub.execution.cluster import Cluster
from streamsub.execution.progress import Progress
from tests.s3_server import ACCESS_KEY, SECRET_KEY, s3_server
from tests.sources.claims import FORMULA, NAMES, OPTIONS, outcome, write_claims
from tests.sources.reading import read_table, write

distributed = pytest.importorskip("distributed")
psutil = pytest.importorskip("psutil")

pytestmark = pytest.mark.filterwarnings("ignore::streamsub.StreamsubWarning")

LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    return found


class Farm:
    """`dask scheduler` and `dask worker` processes, with a working directory and a log of their own."""

    def __init__(self, directory):
        self.directory, self.log, self.processes = directory, directory / "log", []
        shadow = directory / "shadow" / "streamsub"
        shadow.mkdir(parents=True)
        (shadow / "__init__.py").write_text("raise ModuleNotFoundError(\"No module named 'streamsub'\")")
        self.without_streamsub = {"PYTHONPATH": str(shadow.parent)}

    def start(self, *arguments, environment=None):
        with self.log.open("ab") as log:
            process = subprocess.Popen(
                [sys.executable, "-m", "dask", *arguments, *LOOPBACK],
                cwd=self.directory,
                env=os.environ | (environment or {}),
                stdout=log,
                stderr=log,
            )
        self.processes.append(process)
        return process

    def start_scheduler(self):
        file = self.directory / "scheduler.json"
        arguments = ("scheduler", "--port", "0", "--scheduler-file", str(file))
        self.start(*arguments, environment=self.without_streamsub)
        wait_until(lambda: file.exists() and file.read_text().rstrip().endswith("}"))
        self.address = json.loads(file.read_text())["address"]

    def start_worker(self, environment=None):
        options = ("--no-nanny", "--nthreads", "2", "--local-directory", str(self.directory))
        return self.start("worker", self.address, *options, environment=environment)

    def await_workers(self, count):
        wait_until(lambda: len(self.client.nthreads()) == count)

    def stop(self):
        for process in self.processes:
            process.kill()
            process.wait()


@pytest.fixture(scope="module")
def s3():
    with s3_server() as server:
        yield server


@pytest.fixture(scope="module")
def farm(s3, tmp_path_factory):
    farm = Farm(tmp_path_factory.mktemp("farm"))
    try:
        farm.start_scheduler()
        farm.start_worker(), farm.start_worker()
        with distributed.Client(farm.address, set_as_default=False) as farm.client:
            farm.await_workers(2)
            yield farm
    finally:
        farm.stop()


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    return write_claims(tmp_path_factory.mktemp("home"))


@pytest.fixture(autouse=True)
def _relative_paths(home, monkeypatch):
    monkeypatch.chdir(home)


@pytest.fixture
def executor(farm):
    with contextlib.closing(Cluster(None, farm.client, 1)) as opened:
        yield opened


@contextlib.contextmanager
def patched_on_a_worker(farm, module, name, value):
    def swap(new):
        old = getattr(importlib.import_module(module), name)
        setattr(importlib.import_module(module), name, new)
        return old

    address = min(farm.client.nthreads())
    before = farm.client.run(swap, value, workers=[address])[address]
    try:
        yield address
    finally:
        farm.client.run(swap, before, workers=[address])


class Run:
    """Code as an item, since workers cannot import this module."""

    def __init__(self, code):
        self.code = code

    def __reduce__(self):
        return eval, (f"lambda: {self.code}", {})


def run(executor, *codes):
    return executor.map(operator.call, map(Run, codes))


COMMANDS = {
    "fit": lambda data, **how: streamsub.fit(data, FORMULA, **OPTIONS, **how),
    "exact": lambda data, **how: streamsub.fit(data, FORMULA, exact=True, where="age > -1", **OPTIONS, **how),
    "fetch": lambda data, **how: streamsub.fit(
        data, FORMULA, estimator="weighted", prefetch=False, **OPTIONS, **how
    ),
    "many": lambda data, **how: streamsub.fit_many(data, [FORMULA, "n ~ age * power"], **OPTIONS, **how),
    "clustered": lambda data, **how: streamsub.fit(data, FORMULA, cluster="policy % 5000", **OPTIONS, **how),
    "absorbed": lambda data, **how: streamsub.fit(
        data, f"{FORMULA} | floor(policy / 200) + policy % 7", cluster="policy % 99", **OPTIONS, **how
    ),
    "path": lambda data, **how: streamsub.path(
        data, FORMULA, penalties=[0.1, 1e-4], folds=3, **OPTIONS, **how
    ),
    "scored": lambda data, **how: streamsub.fit(data, FORMULA, **OPTIONS).evaluate(data, by="region", **how),
    "average": lambda data, **how: streamsub.average(data, FORMULA, **OPTIONS, **how),
}


@pytest.mark.parametrize("command", COMMANDS)
@pytest.mark.parametrize("data", NAMES)
def test_results_are_those_of_a_local_run_to_the_bit(farm, data, command):
    assert outcome(COMMANDS[command](data, scheduler=farm.address)) == outcome(COMMANDS[command](data))


@pytest.mark.parametrize("data", NAMES)
def test_the_sample_is_that_of_a_local_run(farm, data):
    table = streamsub.sample(data, FORMULA, client=farm.client, **OPTIONS)
    assert "policy" in table.column_names
    assert table == streamsub.sample(data, FORMULA, **OPTIONS)


@pytest.mark.parametrize(
    "load", [lambda: pq.read_table("claims"), lambda: zarr.open_group("claims.zarr")], ids=["table", "group"]
)
def test_data_given_as_an_object(farm, load):
    fit = COMMANDS["fit"]
    assert outcome(fit(load(), client=farm.client)) == outcome(fit(load()))


@pytest.mark.parametrize("data", NAMES)
def test_a_worker_that_is_killed_during_the_scan_changes_nothing(farm, data):
    def die_within_a_chunk():
        import os
        import signal

        from streamsub.sampling.scan import Scan

        add = Scan.add

        def add_or_die(self, frame):
            add(self, frame)
            os.kill(os.getpid(), signal.SIGKILL)

        Scan.add = add_or_die
        return os.getpid()

    (pid,) = farm.client.run(die_within_a_chunk, workers=[min(farm.client.nthreads())]).values()
    (victim,) = (process for process in farm.processes if process.pid == pid)
    try:
        found = COMMANDS["fit"](data, client=farm.client)
        assert victim.poll() == -signal.SIGKILL
    finally:
        victim.kill()
        farm.await_workers(1)
        farm.start_worker()
        farm.await_workers(2)
    assert outcome(found) == outcome(COMMANDS["fit"](data))


def test_state_is_shared_with_local_runs(farm, tmp_path):
    first = COMMANDS["fit"]("claims", client=farm.client, state=tmp_path)
    again = COMMANDS["fit"]("claims", state=tmp_path)
    assert first.reads >= 1
    assert again.reads == 0
    assert first.params.equals(again.params)


def test_progress_counts_every_row_once(farm, monkeypatch):
    counts = {}

    @contextlib.contextmanager
    def reading(self, name, total, kept=0):
        yield counts.setdefault(name, []).append

    monkeypatch.setattr(Progress, "reading", reading)
    fit = COMMANDS["fit"]("claims", client=farm.client)
    assert sum(counts["scan"]) == fit.nobs


def test_a_level_that_only_the_scan_finds(farm, tmp_path):
    """Dictionaries are glanced at in each chunk's first row group, and this level is in a second."""
    random = np.random.default_rng(1)
    kind = np.array(["a", "b", "late"])[np.append(random.integers(2, size=119_900), [2] * 100)]
    write(tmp_path / "a.parquet", {"y": random.normal(size=120_000), "kind": kind}, row_group_size=60_000)
    options = OPTIONS | {"family": "gaussian"}
    found = streamsub.fit(tmp_path, "y ~ kind", client=farm.client, **options)
    assert "kind[T.late]" in found.params
    assert outcome(found) == outcome(streamsub.fit(tmp_path, "y ~ kind", **options))


def test_a_fault_in_the_data_reads_as_it_does_locally(farm):
    messages = []
    for how in ({"client": farm.client}, {}):
        with pytest.raises(DataError, match=r"part-0\.parquet, row") as failure:
            streamsub.fit("claims", "n ~ log(age)", **OPTIONS, **how)
        messages.append(str(failure.value))
    assert messages[0] == messages[1]


def test_errors_arrive_as_themselves_after_the_results_before_them(executor):
    raises = "exec('from streamsub.design.model import *; raise UnseenLevelError(\"new\")')"
    results = run(executor, "1", "2", raises, "1 / 0")
    assert [next(results), next(results)] == [1, 2]
    with pytest.raises(UnseenLevelError, match=r"^new$"):
        next(results)
    with pytest.raises(ZeroDivisionError) as failure:
        list(run(executor, "1 / 0"))
    assert "in run_batch" in failure.value.__notes__[0]


def test_tasks_have_one_blas_thread_and_workers_get_theirs_back(farm, executor):
    def blas_threads(limit=None):
        import scipy.linalg  # noqa: F401

        # A thread that sets a limit keeps others from changing it for as long as it lives.
        with ThreadPoolExecutor(1) as pool:
            pool.submit(threadpoolctl.threadpool_limits, limit, "blas").result()
        return {each["num_threads"] for each in threadpoolctl.threadpool_info() if each["user_api"] == "blas"}

    if not any(each["user_api"] == "blas" for each in threadpoolctl.threadpool_info()):
        pytest.skip("This BLAS has no setting for threads")
    farm.client.run(blas_threads, 2)
    pools = "__import__('threadpoolctl').threadpool_info()"
    count = f"{{each['num_threads'] for each in {pools} if each['user_api'] == 'blas'}}"
    tasks = [f"__import__('time').sleep({0.01 * (n % 3)}) or {count}" for n in range(12)]
    assert list(run(executor, *tasks)) == [{1}] * 12
    assert list(farm.client.run(blas_threads).values()) == [{2}, {2}]


def test_nothing_stays_on_the_cluster_after_a_map_is_abandoned(farm, executor):
    def tasks():
        return farm.client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))

    results = executor.map(abs, range(1000))
    assert next(results) == 0
    wait_until(tasks)
    results.close()
    wait_until(lambda: not tasks())
    assert farm.client.status == "running"


def test_closing_waits_for_tasks_that_are_still_writing(executor, tmp_path):
    started, ended = (f"open({str(tmp_path / name)!r}, 'w').close()" for name in ("started", "ended"))
    results = run(executor, "1", f"{started} or __import__('time').sleep(0.5) or {ended}")
    next(results)
    wait_until((tmp_path / "started").exists)
    executor.close()
    assert (tmp_path / "ended").exists()


@pytest.mark.parametrize("data", NAMES)
def test_predictions_are_those_of_a_local_run(farm, s3, data):
    fit = COMMANDS["fit"](data)
    expected = fit.predict(data)
    assert np.array_equal(fit.predict(data, client=farm.client), expected)
    for out in (f"from-{data}", s3.url(f"from-{data}")):
        fit.predict(data, out, scheduler=farm.address)
        (column,) = read_table(out).columns
        assert np.array_equal(column, expected)


def test_credentials_reach_no_key_or_log(farm, s3, caplog, monkeypatch):
    caplog.set_level(logging.DEBUG, "streamsub")
    caplog.set_level(logging.DEBUG, "distributed")
    s3.upload("claims", "claims")
    url = f"s3://{ACCESS_KEY}:{quote(SECRET_KEY, safe='')}@bucket/claims"
    shown, submit = [], farm.client.submit

    def watched(*arguments, **options):
        shown.append(repr((arguments, options)))
        return submit(*arguments, **options)

    monkeypatch.setattr(farm.client, "submit", watched)
    assert outcome(COMMANDS["fit"](url, client=farm.client)) == outcome(COMMANDS["fit"]("claims"))
    with pytest.raises(DataError) as failure:
        streamsub.fit(url, "n ~ log(age)", client=farm.client, **OPTIONS)
    story = farm.client.run_on_scheduler(lambda dask_scheduler: str(dask_scheduler.transition_log))
    assert "streamsub-" in story
    text = "".join([*shown, story, str(failure.value), caplog.text, farm.log.read_text()])
    assert ACCESS_KEY not in text
    assert "secret" not in text


def test_a_worker_without_the_package(farm, executor):
    bare = farm.start_worker(farm.without_streamsub)
    try:
        farm.await_workers(3)
        with pytest.raises(UsageError, match=r"The Dask worker at tcp://\S+ cannot import streamsub"):
            COMMANDS["fit"]("claims", client=farm.client)
        with pytest.raises(UsageError, match="joined during the job cannot import streamsub"):
            list(run(executor, *["__import__('time').sleep(0.05)"] * 100))
    finally:
        bare.kill()
        farm.await_workers(2)


@pytest.mark.parametrize(
    ("module", "name", "value", "complaint"),
    [
        ("streamsub._version", "__version__", "0.0.0.1", "has streamsub 0.0.0.1, not"),
        ("streamsub.execution.worker", "code_digest", str, "with other code"),
    ],
)
def test_a_worker_with_another_version(farm, module, name, value, complaint):
    with (
        patched_on_a_worker(farm, module, name, value) as address,
        pytest.raises(UsageError, match=f"The Dask worker at {address} .*{complaint}"),
    ):
        COMMANDS["fit"]("claims", client=farm.client)


def test_other_versions_of_libraries_are_a_warning(farm, monkeypatch, caplog):
    monkeypatch.setattr(importlib.metadata, "version", lambda name: "0.1")
    monkeypatch.setattr(logging.getLogger("streamsub"), "propagate", True)
    Cluster(None, farm.client, 1).close()
    assert f"has numpy {np.__version__}, and this process has 0.1" in caplog.text


@pytest.mark.skipif(sys.platform != "linux", reason="needs a path that differs between processes")
@pytest.mark.parametrize("data", NAMES)
def test_workers_that_cannot_see_the_data(farm, data):
    with pytest.raises(DataError, match=f"Dask workers at .* cannot see /proc/self/cwd/{data}/.* Mount"):
        COMMANDS["fit"](f"/proc/self/cwd/{data}", client=farm.client)


def test_without_dask(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(UsageError, match=r"pip install '\.\[dask\]'"):
        COMMANDS["fit"]("claims", scheduler="local")


@pytest.mark.parametrize("listens", [False, True])
def test_an_unreachable_scheduler(monkeypatch, listens):
    monkeypatch.setattr(connection, "_SECONDS_TO_CONNECT", 0.3)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        if listens:
            silent.listen()
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        with pytest.raises(UsageError, match=f"Cannot reach a Dask scheduler at {address}"):
            COMMANDS["fit"]("claims", scheduler=address)


def test_wrong_ways_to_name_a_cluster(farm):
    closed = distributed.Client(farm.address, set_as_default=False)
    closed.close()
    for how, complaint in [
        ({"client": farm.address}, "must be a distributed.Client, not a str"),
        ({"client": closed}, "client is closed"),
        ({"client": farm.client, "scheduler": farm.address}, "Give one of them"),
        ({"scheduler": farm.address.replace("://", "://me:hunter2@")}, "has a user"),
    ]:
        with pytest.raises(UsageError, match=complaint) as failure:
            COMMANDS["fit"]("claims", **how)
        assert "hunter2" not in str(failure.value)


def test_a_cluster_that_has_no_workers_then_loses_them_then_ends(tmp_path, monkeypatch):
    monkeypatch.setattr(connection, "_SECONDS_FOR_A_WORKER", 0.1)
    monkeypatch.setattr(cluster, "_SECONDS_WITHOUT_WORKERS", 0.1)
    monkeypatch.setattr(cluster, "_SECONDS_BETWEEN_COUNTS", 0.1)
    farm = Farm(tmp_path)
    with contextlib.ExitStack() as stack:
        stack.callback(farm.stop)
        farm.start_scheduler()
        with pytest.raises(UsageError, match=f"{farm.address} has no workers"):
            COMMANDS["fit"]("claims", scheduler=farm.address)

        farm.client = stack.enter_context(distributed.Client(farm.address, timeout=2, set_as_default=False))
        farm.start_worker()
        farm.await_workers(1)
        executor = Cluster(None, farm.client, 1)
        with pytest.raises(DataError, match="lost all its workers"):
            list(run(executor, "__import__('os')._exit(1)"))

        farm.stop()
        with pytest.raises(DataError, match="scheduler went away"):
            list(run(executor, "1"))


def start_local(tmp_path):
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in OPTIONS.items()]
    command = ["fit", "claims", FORMULA, *flags, "--scheduler=local", "--threads=2"]
    (tmp_path / "scratch").mkdir()
    process = subprocess.Popen(
        [sys.executable, "-m", "streamsub", *command, f"--out={tmp_path / 'model.json'}"],
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        env=os.environ | {"TMPDIR": str(tmp_path / "scratch")},
    )
    assert "Running on 2 Dask worker(s)" in process.stderr.readline()
    return process, psutil.Process(process.pid).children()


def test_a_local_cluster_listens_on_loopback_and_ends_with_the_job(tmp_path):
    process, workers = start_local(tmp_path)
    with process:
        sockets = [s for each in (psutil.Process(process.pid), *workers) for s in each.net_connections()]
        log = process.stderr.read()
    assert process.returncode == 0
    assert "distributed" not in log
    assert {each.laddr.ip for each in sockets if each.status == psutil.CONN_LISTEN} == {"127.0.0.1"}
    assert [each.is_running() for each in workers] == [False, False]
    assert streamsub.load(tmp_path / "model.json").params.equals(COMMANDS["fit"]("claims").params)


def test_a_local_cluster_ends_on_a_signal(tmp_path):
    process, workers = start_local(tmp_path)
    with process:
        process.terminate()
        log = process.stderr.read()
    assert process.returncode == 143
    assert log.rstrip().endswith("Terminated.")
    assert [each.is_running() for each in workers] == [False, False]
    assert not list(tmp_path.glob("scratch/streamsub-*"))


class Recorder:
    """Workers in this process, which claim that each item took so long."""

    def __init__(self, slots, seconds):
        self.slots, self.seconds, self.sizes, self.held, self.most_held = slots, seconds, [], 0, 0

    def submit(self, batch):
        reply = pickle.loads(worker.run_batch(batch))
        future = Future()
        future.set_result(pickle.dumps(reply._replace(seconds=self.seconds * len(reply.results))))
        future.release = self.release
        self.sizes.append(len(reply.results))
        self.held += 1
        self.most_held = max(self.most_held, self.held)
        return future

    def release(self):
        self.held -= 1

    def collect(self, futures):
        return [future.result() for future in futures]


@pytest.mark.parametrize("slots", [2, 50])
def test_short_items_are_batched_and_taken_only_as_results_are_merged(slots):
    workers, merged, ahead = Recorder(slots, seconds=0.01), [], []

    def items():
        for item in range(20_000):
            ahead.append((item - len(merged)) / (4 + len(merged)))
            yield -item

    for result in batching.map_in_batches(workers, abs, items()):
        merged.append(result)
    assert merged == list(range(20_000))
    assert np.median(workers.sizes) * workers.seconds >= 0.25
    assert max(ahead) <= 4
    assert 2 * slots <= workers.most_held <= 3 * slots
    assert workers.held == 0


def test_large_results_are_not_batched_past_a_few_megabytes():
    workers = Recorder(1, seconds=1e-4)
    assert sum(map(len, batching.map_in_batches(workers, bytes, [3 * 2**20] * 20))) == 60 * 2**20
    assert max(workers.sizes) == 2


def test_data_that_cannot_be_sent():
    with pytest.raises(UsageError, match="cannot be sent to the cluster"):
        list(batching.map_in_batches(Recorder(1, 1), len, [pa.BufferOutputStream()]))

"""What a cluster and an object store cost, and what the driver needs for 100 billion rows.

python -m bench.cluster time     dense on two one-thread workers, against two threads
python -m bench.cluster bytes    bytes fetched from S3, against those of the needed columns
python -m bench.cluster driver   the real driver on 200,000 chunks, with synthetic summaries
"""

import argparse
import contextlib
import copy
import os
import pickle
import resource
import shutil
import statistics
import tempfile
import time
from collections import Counter
from pathlib import Path
from unittest import mock
from urllib.parse import parse_qs

import numpy as np
import pyarrow.parquet as pq

import streamsub
from bench.workloads import WORKLOADS, Workload
from streamsub.execution import opening
from streamsub.execution.batching import Reply, map_in_batches
from streamsub.execution.passes import read_chunk, read_chunks
from streamsub.execution.resources import resident_memory
from streamsub.execution.worker import pack_reply
from streamsub.options.request import make_request
from streamsub.pipeline.plan import open_plan
from streamsub.pipeline.reporting import job_record
from streamsub.pipeline.specification import Specification
from streamsub.pipeline.steps import take_sample
from streamsub.sampling.draw import Drawn
from streamsub.sampling.pool import Picks
from streamsub.sampling.scan import Scan
from streamsub.sources.access import AccessCheck

TIME_TARGET = 1.4
BYTES_TARGET = 1.2


def fit(workload: Workload, data: object, **options: object) -> streamsub.Fit:
    return streamsub.fit(data, workload.formula, family=workload.family, seed=1, quiet=True, **options)


def compare_times(workload: Workload, repeats: int) -> None:
    """Runs alternate, after one of each that pays for imports and fills the page cache."""
    import distributed
    import psutil

    from streamsub.execution.local_cluster import local_cluster

    path, own = workload.make(), psutil.Process()

    def cpu() -> np.ndarray:
        return np.array([sum(own.cpu_times()[:2]), sum(sum(c.cpu_times()[:2]) for c in own.children())])

    with local_cluster(2) as address, distributed.Client(address, set_as_default=False) as client:
        ways = {"two threads": {}, "two workers": {"client": client}}
        spent = {name: [] for name in ways}
        for _ in range(repeats + 1):
            found = []
            for name, how in ways.items():
                start, used = time.perf_counter(), cpu()
                found.append(fit(workload, path, threads=2, **how).params)
                spent[name].append([time.perf_counter() - start, *(cpu() - used)])
            assert found[0].equals(found[1]), "The coefficients differ"
    medians = {name: np.median(runs[1:], axis=0) for name, runs in spent.items()}
    for name, (wall, driver, workers) in medians.items():
        print(f"{name}: {wall:.2f} s; CPU {driver:.2f} s in driver and scheduler, {workers:.2f} s in workers")
    threads, cluster = medians.values()
    print(f"CPU ratio {cluster[1:].sum() / threads[1]:.2f}")
    print(f"time ratio {cluster[0] / threads[0]:.2f} (target: at most {TIME_TARGET})")


class Bucket:
    """A directory as a read-only bucket. moto would load a whole object to serve each range of it."""

    def __init__(self, root: Path) -> None:
        self.root = root

    def __call__(self, request, respond):
        key = request["PATH_INFO"].lstrip("/").partition("/")[2]
        if not key:
            body = self._listing(parse_qs(request["QUERY_STRING"]).get("prefix", [""])[0])
            respond("200 OK", [("Content-Length", str(len(body)))])
            return [body]
        if not (path := self.root / key).is_file():
            respond("404 Not Found", [("Content-Length", "0")])
            return []
        size, tag = path.stat().st_size, ("ETag", f'"{path.stat().st_mtime_ns}"')
        if request["REQUEST_METHOD"] == "HEAD":
            respond("200 OK", [("Content-Length", str(size)), tag])
            return []
        first, last = map(int, request["HTTP_RANGE"].removeprefix("bytes=").split("-"))
        with path.open("rb") as file:
            body = os.pread(file.fileno(), last + 1 - first, first)
        span = ("Content-Range", f"bytes {first}-{first + len(body) - 1}/{size}")
        respond("206 Partial Content", [("Content-Length", str(len(body))), span, tag])
        return [body]

    def _listing(self, prefix: str) -> bytes:
        entries = [
            f"<Contents><Key>{path.relative_to(self.root)}</Key><Size>{path.stat().st_size}</Size></Contents>"
            for path in sorted((self.root / prefix).glob("*.parquet"))
        ]
        inside = f"<KeyCount>{len(entries)}</KeyCount><IsTruncated>false</IsTruncated>{''.join(entries)}"
        return f"<ListBucketResult>{inside}</ListBucketResult>".encode()


def compare_bytes(workload: Workload) -> None:
    from tests.s3_server import s3_server

    path, needed = workload.make(), 0
    for metadata in map(pq.read_metadata, path.glob("*.parquet")):
        for group in map(metadata.row_group, range(metadata.num_row_groups)):
            columns = map(group.column, range(group.num_columns))
            needed += sum(c.total_compressed_size for c in columns if c.path_in_schema in workload.columns)
    with s3_server(Bucket(path.parent)) as server:
        remote = fit(workload, server.url(path.name))
    assert remote.params.equals(fit(workload, path).params), "The coefficients differ"
    print(f"needed {needed / 1e6:,.0f} MB; fetched {server.bytes_served / 1e6:,.0f} MB")
    print(f"{server.requests:,} requests, of which {server.downloads:,} downloads; {remote.reads:.3f} reads")
    print(f"bytes ratio {server.bytes_served / needed:.3f} (target: at most {BYTES_TARGET})")


class Answer:
    def __init__(self, batch: bytes) -> None:
        self.batch = batch

    def done(self) -> bool:
        return True

    def release(self) -> None:
        self.batch = b""


class Rehearsal:
    """An executor for many copies of one file, which reads one footer and scans one chunk.

    The other chunks get that chunk's sums, and as many rows as their own hints call for, at random times.
    The pilot is really read.
    """

    local, threads = False, 1

    def __init__(self, slots: int) -> None:
        self.slots, self.random = slots, np.random.default_rng(0)
        self.counts: Counter[str] = Counter()
        self.scan_sizes: list[float] = []
        self.footer = self.scanned = None
        self.chunk_seconds = self.own_seconds = 0.0

    def map(self, function, items, on_rows=None):
        return iter(()) if isinstance(function, AccessCheck) else map_in_batches(self, function, items)

    def close(self) -> None:
        self.footer = self.scanned = None

    def submit(self, batch: bytes) -> Answer:
        self.counts.update(batches=1, sent=len(batch))
        return Answer(batch)

    def collect(self, futures):
        start = time.process_time()
        replies = [self._reply(*pickle.loads(future.batch)) for future in futures]
        self.counts.update(returned=sum(map(len, replies)))
        self.own_seconds += time.process_time() - start
        return replies

    def _reply(self, function, items) -> bytes:
        if function is not read_chunks:
            self.footer = self.footer or pickle.dumps(function(items[0][:1])[0])
            results = [[pickle.loads(self.footer) for _ in entries] for entries in items]
            return pack_reply(Reply(results, None, 0.1 * len(items)))
        if not isinstance(items[0][0].collectors[0], Scan):
            return pack_reply(Reply(list(map(read_chunks, items)), None, 0.1 * len(items)))
        if self.scanned is None:
            start = time.process_time()
            self.scanned = read_chunk(copy.deepcopy(items[0][0]))
            self.chunk_seconds = time.process_time() - start
        reply = pack_reply(
            Reply([list(map(self._scan, tasks)) for tasks in items], None, self.chunk_seconds * len(items))
        )
        self.scan_sizes += [len(reply) / len(items)] * len(items)
        return reply

    def _scan(self, task):
        tally, ((drawn, moments), *others) = self.scanned
        draws, rows = task.collectors[0].draws, task.chunk.rows
        draws.mass += drawn.mass
        draws._lower_horizon(draws._slack)
        # A row's priority of each kind is 1 / u, for a uniform u.
        shares = np.minimum(np.array(draws.plan.certain) / rows, 1 / np.maximum(draws.threshold, 1))
        horizon, mass = np.append(draws._horizon, shares), np.append(drawn.mass, [rows] * len(shares))
        cell = np.repeat(np.arange(len(horizon)), self.random.poisson(horizon * mass))
        picks = None
        if len(cell):
            times = horizon[cell] * self.random.random(len(cell))
            times = np.where(cell >= drawn.mass.size, -1 / times, times)
            like = drawn.picks.take(self.random.integers(len(drawn.picks), size=len(cell)))
            row = self.random.integers(rows, size=len(cell))
            picks = Picks(cell, times, like.chunk, row, like.scores, like.table)
        tally, moments, others = pickle.loads(pickle.dumps((tally, moments, others)))
        return tally, [[Drawn(draws.mass, draws._horizon, draws.threshold, picks), moments], *others]


def rehearse(workload: Workload, chunks: int, slots: int, state: bool) -> None:
    """The plan, pilot, scan and draw. The fit that follows does not grow with the data."""
    executor, part = Rehearsal(slots), workload.make() / "part-0.parquet"
    with contextlib.ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        (data := scratch / "data").mkdir()
        for number in range(chunks // pq.read_metadata(part).num_row_groups):
            if number % 60_000 == 0:  # file systems limit the links to one file
                original = shutil.copy(part, scratch / f"original-{number}")
            os.link(original, data / f"part-{number:06d}.parquet")
        given = {"data": data, "formula": workload.formula, "family": workload.family, "seed": 1}
        request = make_request("fit", given | {"quiet": True, "state": scratch / "state" if state else None})
        stack.enter_context(mock.patch.object(opening, "open_executor", return_value=executor))

        since = time.process_time()

        def mark(stage: str) -> None:
            nonlocal since
            now = time.process_time() - executor.own_seconds
            print(f"{stage}: {now - since:.1f} s of driver CPU, {resident_memory() / 1e6:.0f} MB resident")
            since = now

        mark("start")
        with open_plan(request, Specification.of(request.options)) as job:
            mark("plan")
            sampled = take_sample(job)
            job_record(job, sampled)
            mark("pilot, scan and draw")
            source, counts = job.runner.source, executor.counts
            print(f"{source.rows:,} rows, {source.files:,} files, {len(source.chunks):,} chunks")
            print(f"{len(sampled.sample):,} rows in the sample; notes: {job.runner.progress.notes}")
            print(f"mass table: {executor.scanned[1][0][0].mass.nbytes} bytes")
        print(f"peak: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6:.0f} MB")
        print(f"one chunk: {executor.chunk_seconds:.3f} s of worker CPU")
        print(f"{counts['batches']:,} batches; {counts['sent'] / 1e6:,.0f} MB sent")
        usual = statistics.median(executor.scan_sizes)
        print(f"{counts['returned'] / 1e6:,.0f} MB returned; {usual:,.0f} bytes for the median chunk")
        if state:
            sizes = [file.stat().st_size for file in (scratch / "state").rglob("*.entry")]
            print(f"state: {len(sizes):,} files, {sum(sizes) / 1e6:,.0f} MB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("what", choices=["time", "bytes", "driver"])
    parser.add_argument("--workload", choices=WORKLOADS, default="dense", help="time and bytes")
    parser.add_argument("--repeats", type=int, default=5, help="time")
    parser.add_argument("--chunks", type=int, default=200_000, help="driver")
    parser.add_argument("--slots", type=int, default=800, help="driver: threads in the whole cluster")
    parser.add_argument("--state", action="store_true", help="driver: keep state")
    given = parser.parse_args()
    if given.what == "time":
        compare_times(WORKLOADS[given.workload], given.repeats)
    elif given.what == "bytes":
        compare_bytes(WORKLOADS[given.workload])
    else:
        rehearse(WORKLOADS["dense"], given.chunks, given.slots, given.state)


if __name__ == "__main__":
    main()

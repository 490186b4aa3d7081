"""A job leaves the process as it found it."""

import json
import logging
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import psutil
import pytest
import threadpoolctl

import streamsub
from streamsub.execution.resources import one_blas_thread, resident_memory
from tests.support import FORMULA, ROOT, make_frame, write_parts

LOOP = """
import json, re, sys, streamsub

def within(limit):
    fit = streamsub.fit(sys.argv[1], "y ~ .", "binomial", memory_limit=limit, threads=2, seed=1)
    return fit.params.tolist()

try:
    within("1MB")
except streamsub.UsageError as refusal:
    limit = int(re.search(r"at least (\\d+)MB", str(refusal))[1]) * 10**6
fits = [within(limit) for _ in range(3)]
peak = int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) * 1024
print(json.dumps([fits, peak, limit]))
"""

MANY_THREADS = """
import contextlib, threading, numpy as np, psutil
from streamsub.execution.executor import Threads
from streamsub.execution.resources import returning_memory

together, process = threading.Barrier(12), psutil.Process()

def task(_):
    np.empty(12 << 20, np.uint8)  # as a pass does, which makes glibc keep what is freed
    together.wait()
    return np.ones(10**7, np.uint8).max()

before = process.memory_info().rss
with returning_memory(None), contextlib.closing(Threads(12)) as threads:
    assert sum(threads.map(task, range(12))) == 12
print(process.memory_info().rss - before)
"""


def blas_threads():
    return {each["num_threads"] for each in threadpoolctl.threadpool_info() if each["user_api"] == "blas"}


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak from /proc")
def test_a_loop_of_fits_stays_within_the_smallest_limit(tmp_path):
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.normal(size=(400_000, 12))).add_prefix("x")
    data = write_parts(frame.assign(y=random.integers(0, 2, len(frame))), tmp_path, 2)
    streamsub.fit(data, "y ~ x0", "binomial")  # so that the loop compiles nothing
    fits, peak, limit = json.loads(subprocess.check_output([sys.executable, "-c", LOOP, data], cwd=ROOT))
    assert fits == [fits[0]] * 3
    assert peak <= limit


@pytest.mark.skipif(sys.platform != "linux", reason="only glibc's allocator is asked")
def test_the_heaps_of_many_threads_are_handed_back():
    """In a new process, since this one has the heaps that other tests' threads have left."""
    assert int(subprocess.check_output([sys.executable, "-c", MANY_THREADS], cwd=ROOT)) < 3 * 10**7


def test_memory_that_the_caller_holds_counts_until_it_is_freed():
    before = resident_memory()
    held = np.ones(100 * 10**6, np.uint8)
    assert resident_memory() - before == pytest.approx(held.nbytes, rel=0.6)
    del held
    assert resident_memory() - before < 10**7


def test_success_and_failure_leave_no_trace(tmp_path):
    data = write_parts(make_frame(20_000), tmp_path / "data")
    options = {"family": "binomial", "size": 1000, "pilot_size": 500, "threads": 2, "verbose": True}
    failures = []  # kept, as a notebook keeps the last

    def work():
        fit = streamsub.fit(data, FORMULA, state=tmp_path / "state", out=tmp_path / "m.json", **options)
        fit.predict(data, tmp_path / "predictions", threads=2)
        for failing in (
            lambda: streamsub.fit(data, "y ~ log(a + 3.5)", state=tmp_path / "state", **options),
            lambda: streamsub.sample(data, FORMULA, memory_limit="1MB", **options),
            lambda: fit.predict(make_frame(10).assign(g="south")),
        ):
            with pytest.raises(streamsub.StreamsubError) as failure:
                failing()
            failures.append(failure)

    def traces():
        log = logging.getLogger("streamsub")
        settings = (list(log.handlers), log.level, list(warnings.filters), np.geterr(), blas_threads())
        return set(threading.enumerate()), psutil.Process().num_fds(), settings

    work()  # libraries set themselves up on first use
    with threadpoolctl.threadpool_limits(2, "blas"), np.errstate(all="raise"):
        before = traces()
        work()
        assert traces() == before


def test_jobs_that_overlap_give_blas_its_threads_back():
    with ThreadPoolExecutor(1) as pool:  # a thread that sets a limit has the say for as long as it lives
        original = pool.submit(threadpoolctl.threadpool_limits, 2, "blas").result()
    before, first, second = blas_threads(), one_blas_thread(), one_blas_thread()
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
        one.submit(first.__enter__).result()
        other.submit(second.__enter__).result()
        one.submit(first.__exit__, None, None, None).result()
        during = other.submit(blas_threads).result()
        other.submit(second.__exit__, None, None, None).result()
    after = blas_threads()
    with ThreadPoolExecutor(1) as pool:
        pool.submit(original.restore_original_limits).result()
    assert (during - {1}, after) == (set(), before)

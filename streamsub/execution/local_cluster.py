"""A Dask cluster on loopback that lasts for one job."""

import contextlib
import logging
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from streamsub import cleanup
from streamsub.errors import UsageError

_LOOPBACK = "127.0.0.1"
# Dask serves HTTP even without a dashboard, and its scheduler would take the well-known port for that.
_ANY_PORT = f"{_LOOPBACK}:0"
_SECONDS_TO_START = 120


@contextlib.contextmanager
def local_cluster(processes: int) -> Iterator[str]:
    """The address of a scheduler in this process, with so many workers of one thread each."""
    from distributed import LocalCluster

    scratch = Path(tempfile.mkdtemp(prefix="streamsub-cluster-"))
    workers: list[subprocess.Popen[bytes]] = []

    def stop() -> None:
        for worker in workers:
            worker.kill()
        for worker in workers:
            worker.wait()
        shutil.rmtree(scratch, ignore_errors=True)

    with (
        cleanup.finally_(stop),
        LocalCluster(
            n_workers=0,
            host=_LOOPBACK,
            dashboard_address=_ANY_PORT,
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,
        ) as cluster,
    ):
        for _ in range(processes):
            workers.append(_start_worker(cluster.scheduler_address, scratch))
        deadline = time.monotonic() + _SECONDS_TO_START
        while len(cluster.scheduler.workers) < processes:
            if time.monotonic() > deadline or any(worker.poll() is not None for worker in workers):
                said = (scratch / "log").read_text(errors="replace").strip().rpartition("\n")[2]
                raise UsageError(
                    f"The local cluster's workers did not start: {said.rstrip('.') or 'no reason given'}. "
                    "Leave out --scheduler to use threads."
                )
            time.sleep(0.02)
        yield cluster.scheduler_address


def _start_worker(scheduler: str, scratch: Path) -> "subprocess.Popen[bytes]":
    """As a command, because Dask's own way would run the caller's script again in each worker.

    A worker ends by itself when its scheduler does, which covers a driver that is killed outright.
    """
    command = [
        *(sys.executable, "-P", "-m", "distributed.cli.dask_worker", scheduler),
        *("--host", _LOOPBACK, "--no-dashboard", "--dashboard-address", _ANY_PORT),
        *("--no-nanny", "--nthreads", "1", "--memory-limit", "0", "--death-timeout", "60"),
        *("--local-directory", str(scratch)),
    ]
    with (scratch / "log").open("ab") as log:
        return subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
            # Ctrl-C is for the driver, which then stops the workers.
            start_new_session=True,
        )

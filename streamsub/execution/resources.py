"""The cores and memory that this process may really use."""

import contextlib
import functools
import math
import os
import re
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from streamsub.execution.cgroups import control_groups
from streamsub.execution.footprint import FOOTPRINT

_ROOT = Path("/")


def usable_cores() -> int:
    """The least of the CPU affinity, the cgroup quota and the Slurm allocation."""
    found = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    for group in control_groups("cpu", _ROOT):
        quota = _numbers(group / "cpu.max") or _numbers(
            group / "cpu.cfs_quota_us", group / "cpu.cfs_period_us"
        )
        if len(quota) == 2 and min(quota) > 0:
            found.append(math.ceil(quota[0] / quota[1]))
    found += _slurm("SLURM_CPUS_PER_TASK") or _slurm("SLURM_CPUS_ON_NODE")
    return min(found)


def usable_memory() -> int | None:
    """The least of the machine's memory, the cgroup limit and the Slurm allocation, in bytes."""
    found = []
    with contextlib.suppress(AttributeError, ValueError, OSError):
        found.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for group in control_groups("memory", _ROOT):
        found += _numbers(group / "memory.max") or _numbers(group / "memory.limit_in_bytes")
        found += _inherited_limit(group)
    found += [mebibytes << 20 for mebibytes in _slurm("SLURM_MEM_PER_NODE")]
    cores = (_slurm("SLURM_CPUS_ON_NODE") or _slurm("SLURM_CPUS_PER_TASK") or [1])[0]
    found += [mebibytes * cores << 20 for mebibytes in _slurm("SLURM_MEM_PER_CPU")]
    return min(found, default=None)


def resident_memory() -> int:
    """What the process holds, but for freed memory and the warm-up that a job's budget allows for."""
    return FOOTPRINT.held()


def returning_memory(limit: int | None) -> contextlib.AbstractContextManager[None]:
    """Around a whole job, so that the next one has as much room."""
    return FOOTPRINT.job(limit or usable_memory())


class _SharedBlasLimit:
    """Most BLAS libraries have one limit for the process, which must last until the last job ends.

    threadpoolctl lets only the thread that set such a limit lift it, so a thread of our own does both.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._undo = contextlib.ExitStack()
        self._jobs = 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._jobs:
                keeper, limit = self._undo.enter_context(ThreadPoolExecutor(1)), contextlib.ExitStack()
                keeper.submit(lambda: limit.enter_context(_blas_limit())).result()
                self._undo.callback(lambda: keeper.submit(limit.close).result())
            self._jobs += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._jobs -= 1
            if not self._jobs:
                self._undo.close()


_SHARED_BLAS_LIMIT = _SharedBlasLimit()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Our own threads do the parallel work, and a threaded BLAS would round differently for each count."""
    with _SHARED_BLAS_LIMIT, _blas_limit():  # MKL and OpenMP have a limit for each thread
        yield


def _blas_limit() -> Any:
    return _blas().limit(limits=1, user_api="blas")


@functools.cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  # loads SciPy's own BLAS, so that it is found
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _inherited_limit(group: Path) -> list[int]:
    """Version 1 also reports the limit of the groups above, which a container cannot see."""
    try:
        text = (group / "memory.stat").read_text()
    except OSError:
        return []
    return [int(limit) for limit in re.findall(r"(?m)^hierarchical_memory_limit (\d+)$", text)]


def _numbers(*files: Path) -> list[int]:
    try:
        return [int(word) for file in files for word in file.read_text().split()]
    except (OSError, ValueError):
        return []


def _slurm(name: str) -> list[int]:
    value = os.environ.get(name, "")
    return [int(value)] if value.isdecimal() and int(value) else []

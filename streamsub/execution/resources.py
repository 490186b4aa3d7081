"""The cores and memory that this process may really use."""

import contextlib
import functools
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

_ROOT = Path("/")


def usable_cores() -> int:
    """The least of the CPU affinity, the cgroup quota and the Slurm allocation."""
    found = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    for group in _cgroups("cpu"):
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
    for group in _cgroups("memory"):
        found += _numbers(group / "memory.max") or _numbers(group / "memory.limit_in_bytes")
    found += [mebibytes << 20 for mebibytes in _slurm("SLURM_MEM_PER_NODE")]
    cores = (_slurm("SLURM_CPUS_ON_NODE") or _slurm("SLURM_CPUS_PER_TASK") or [1])[0]
    found += [mebibytes * cores << 20 for mebibytes in _slurm("SLURM_MEM_PER_CPU")]
    return min(found, default=None)


def resident_memory() -> int:
    """What the process holds now; where the system does not say, its peak so far, or 0."""
    if pages := _numbers(Path("/proc/self/statm")):
        return pages[1] * os.sysconf("SC_PAGE_SIZE")
    if sys.platform == "darwin":
        import resource

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return 0


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Our own threads do the parallel work, and a threaded BLAS would round differently for each count."""
    with _blas().limit(limits=1, user_api="blas"):
        yield


@functools.cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  # loads SciPy's own BLAS, so that it is found
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _cgroups(controller: str) -> Iterator[Path]:
    """This process's control group and those above it, in either version's layout."""
    try:
        lines = (_ROOT / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            inside = Path(path.lstrip("/"))
            for level in (inside, *inside.parents):
                yield _ROOT / "sys/fs/cgroup" / controllers / level


def _numbers(*files: Path) -> list[int]:
    try:
        return [int(word) for file in files for word in file.read_text().split()]
    except (OSError, ValueError):
        return []


def _slurm(name: str) -> list[int]:
    value = os.environ.get(name, "")
    return [int(value)] if value.isdecimal() and int(value) else []

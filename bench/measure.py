"""Timing one job in a process of its own, and printing tables."""

import importlib
import json
import os
import platform
import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

Job = Callable[[], dict[str, Any]]
_SOME_BYTES = 20e6  # more than a late import reads


def measure(prepare: Callable[..., Job], *arguments: Any, **options: Any) -> dict[str, Any]:
    """`prepare` imports and warms up, untimed. Its job's result gains `seconds` and the peak `megabytes`."""
    module = Path(sys.modules[prepare.__module__].__file__ or "").stem
    call = json.dumps([f"bench.{module}", prepare.__name__, arguments, options], default=str)
    finished = subprocess.run(
        [sys.executable, "-m", "bench.measure", call], stdout=subprocess.PIPE, check=True
    )
    return json.loads(finished.stdout.splitlines()[-1])


def median(runs: Sequence[dict[str, Any]], name: str) -> float:
    return statistics.median(run[name] for run in runs)


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def verdict(value: float, most: float = float("inf"), least: float = -float("inf")) -> str:
    return "met" if least <= value <= most else "MISSED"


def hardware() -> str:
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    return (
        f"{os.cpu_count()} cores, {memory:.0f} GiB, {platform.machine()}, Python {platform.python_version()}"
    )


def _peak_megabytes() -> float:
    """On Linux ru_maxrss starts from the parent's size, and VmHWM does not."""
    if sys.platform == "darwin":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    status = Path("/proc/self/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6


if __name__ == "__main__":
    module_name, function_name, given, keywords = json.loads(sys.argv[1])
    job = getattr(importlib.import_module(module_name), function_name)(*given, **keywords)
    blocks, start = resource.getrusage(resource.RUSAGE_SELF).ru_inblock, time.perf_counter()
    found = job() | {"seconds": time.perf_counter() - start, "megabytes": _peak_megabytes()}
    if (from_disk := (resource.getrusage(resource.RUSAGE_SELF).ru_inblock - blocks) * 512) > _SOME_BYTES:
        print(f"{function_name} read {from_disk / 1e6:,.0f} MB that were not in the cache.", file=sys.stderr)
    print(json.dumps(found))

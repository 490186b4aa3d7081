"""Where the time of two cores goes in a fit."""

import sys
import threading
import time
from collections import Counter
from typing import Any

from bench import contenders
from bench.measure import Job

KERNELS = ("decode", "sweep", "other kernels")
PARTS = (*KERNELS, "Python, NumPy and Arrow", "idle")


def profiled(*model: Any, **options: Any) -> Job:
    from numba.extending import is_jitted

    fit, spent, lock = contenders.ours(*model, **options), Counter[str](), threading.Lock()

    def timed(kernel: Any, part: str) -> Any:
        def call(*arguments: Any) -> Any:
            start, found = time.thread_time(), kernel(*arguments)
            with lock:
                spent[part] += time.thread_time() - start
            return found

        return call

    # The sweep needs the address of a loss, so those are not timed by themselves.
    for module in [each for name, each in sys.modules.items() if name.startswith("streamsub.")]:
        for name, kernel in list(vars(module).items()):
            if is_jitted(kernel) and not kernel.__module__.endswith(".losses"):
                setattr(module, name, timed(kernel, name if name in KERNELS else KERNELS[-1]))

    def job() -> dict[str, Any]:
        process, start = time.process_time(), time.perf_counter()
        fit()
        busy, both = time.process_time() - process, 2 * (time.perf_counter() - start)
        return dict(
            zip(PARTS, (*(spent[each] for each in KERNELS), busy - spent.total(), both - busy), strict=True)
        )

    return job

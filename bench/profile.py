"""Where a fit's CPU time goes."""

import threading
import time
from collections import Counter
from typing import Any

from bench import contenders
from bench.measure import Job

PARTS = ("decode", "sweep", "the rest of the workers", "driver")


def profiled(*model: Any, **options: Any) -> Job:
    from streamsub.kernels import pages, sweep

    fit, spent, lock = contenders.ours(*model, **options), Counter[str](), threading.Lock()

    def timed(module: Any, name: str) -> None:
        kernel = getattr(module, name)

        def call(*arguments: Any) -> Any:
            start, found = time.thread_time(), kernel(*arguments)
            with lock:
                spent[name] += time.thread_time() - start
            return found

        setattr(module, name, call)

    timed(pages, "decode")
    timed(sweep, "sweep")

    def job() -> dict[str, Any]:
        process, thread = time.process_time(), time.thread_time()
        fit()
        driver = time.thread_time() - thread
        rest = time.process_time() - process - driver - spent.total()
        return dict(zip(PARTS, (spent["decode"], spent["sweep"], rest, driver), strict=True))

    return job

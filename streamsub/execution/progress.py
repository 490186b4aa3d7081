"""Progress bars on a terminal, log records everywhere, and the time that each stage takes."""

import contextlib
import logging
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

log = logging.getLogger("streamsub")

_STAGES = ("plan", "survey", "pilot", "scan", "draw", "fit", "check")
_SECONDS_BETWEEN_LINES = 30.0
_ROWS_WORTH_A_BAR = 200_000


class Progress:
    def __init__(self, quiet: bool) -> None:
        self._bars = not quiet and sys.stderr is not None and sys.stderr.isatty()
        self.seconds = dict.fromkeys(_STAGES, 0.0)
        self.notes: list[str] = []  # why the job read what it read
        self._inner, self._kept = 0.0, 0
        self._advance: Callable[[int], None] | None = None

    def note(self, text: str, *, once: bool = True) -> None:
        if not (once and text in self.notes):
            self.notes.append(text)
            log.info(text)

    def finish(self) -> None:
        self.seconds.update({stage: round(spent, 4) for stage, spent in self.seconds.items()})
        log.debug(
            "Seconds by stage: " + ", ".join(f"{name} {spent:.2f}" for name, spent in self.seconds.items())
        )

    @contextlib.contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Time a stage. Time in a stage within it is not counted twice."""
        start, outer, self._inner = time.perf_counter(), self._inner, 0.0
        try:
            yield
        finally:
            spent = time.perf_counter() - start
            self.seconds[name] += spent - self._inner
            self._inner = outer + spent

    @contextlib.contextmanager
    def reading(self, name: str, total: int, kept: int = 0) -> Iterator[Callable[[int], None]]:
        """Yields the function to call with each number of rows read. Passes within one are part of it.

        `kept` of the rows have their sums in the state, and are not read.
        """
        self._kept = kept + self._kept * (self._advance is not None)
        if self._advance is not None:
            yield self._advance
            return
        try:
            with self._shown(name, total) as self._advance:
                yield self._advance
        finally:
            self._advance = None

    @contextlib.contextmanager
    def _shown(self, name: str, total: int) -> Iterator[Callable[[int], None]]:
        if self._bars and total >= _ROWS_WORTH_A_BAR:
            with _bar() as bar:
                task = bar.add_task(name, total=total)
                yield lambda rows: bar.advance(task, rows)
            return
        start = last = time.monotonic()
        done = 0

        def advance(rows: int) -> None:
            nonlocal done, last
            done += rows
            if (now := time.monotonic()) - last > _SECONDS_BETWEEN_LINES:
                last, rate = now, done / (now - start)
                log.info(f"{name}: {done / total:.0%} of {total:,} rows, {(total - done) / rate:.0f} s left")

        yield advance
        if total and not self._bars:
            seconds, kept = (
                time.monotonic() - start,
                f", {self._kept:,} of them from the state" * bool(self._kept),
            )
            log.info(f"{name}: {total:,} rows in {seconds:.2f} s{kept}", extra={"stage": name, "rows": total})


def _bar() -> Any:
    from rich import progress
    from rich.console import Console
    from rich.text import Text

    class Rate(progress.ProgressColumn):
        def render(self, task: progress.Task) -> Text:
            return Text(f"{(task.speed or 0) / 1e6:.1f}M rows/s")

    return progress.Progress(
        progress.TextColumn("{task.description:<8}"),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        Rate(),
        progress.TimeRemainingColumn(),
        progress.TextColumn("left"),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    )

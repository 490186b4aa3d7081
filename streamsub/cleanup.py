"""What must be undone even when a signal ends the process at once."""

import contextlib
import threading
from collections.abc import Callable, Iterator

# Held while finished outputs take their names, and for good once the process is being abandoned.
publishing = threading.Lock()
_pending: list[Callable[[], object]] = []


@contextlib.contextmanager
def finally_(action: Callable[[], object]) -> Iterator[None]:
    """Run the action when the block ends, or from `abandon` if it never does."""
    _pending.append(action)
    try:
        yield
    finally:
        action()
        _pending.remove(action)


def abandon() -> None:
    """Publish nothing more, and undo what is under way. The caller must then end the process."""
    publishing.acquire(timeout=1)
    for action in reversed(_pending.copy()):
        with contextlib.suppress(Exception):
            action()


def abandoned() -> bool:
    return publishing.locked()

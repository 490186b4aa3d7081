import gc

import pytest
from hypothesis import HealthCheck, settings

from streamsub.execution import passes

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture
def visits(monkeypatch):
    """Every chunk read of the test, as (kind of the first collector, chunk key, rows)."""
    seen, real = [], passes.read_chunk

    def counting(task):
        seen.append(
            (
                type(task.collectors[0]).__name__,
                task.chunk.key,
                min(task.chunk.rows, task.limit or task.chunk.rows),
            )
        )
        return real(task)

    monkeypatch.setattr(passes, "read_chunk", counting)
    return seen


def pytest_collection_finish():
    """The libraries' objects last, and every collection of garbage would go through them again."""
    gc.freeze()

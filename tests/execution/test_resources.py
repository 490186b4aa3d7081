"""Threads and memory default to what the process may really use."""

import os
import re
import threading

import pytest

import streamsub
from streamsub import UsageError
from streamsub.design.matrix import Matrix
from streamsub.execution import budget, resources
from tests.support import FORMULA, make_frame, write_parts


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Writes a made-up /proc and /sys for a machine with 64 cores."""
    monkeypatch.setattr(resources, "_ROOT", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text + "\n")

    return write


def test_the_tightest_of_nested_control_groups_counts(machine):
    group = "sys/fs/cgroup/jobs"
    machine(
        {
            "proc/self/cgroup": "0::/jobs/mine",
            f"{group}/mine/cpu.max": "max 100000",
            f"{group}/cpu.max": "250000 100000",
        }
    )
    machine({f"{group}/mine/memory.max": "900000000", f"{group}/memory.max": "max"})
    assert (resources.usable_cores(), resources.usable_memory()) == (3, 900_000_000)


def test_the_first_version_of_control_groups_in_a_container(machine):
    cpu = "sys/fs/cgroup/cpu,cpuacct/cpu.cfs"
    machine({"proc/self/cgroup": "4:memory:/docker/1\n3:cpu,cpuacct:/docker/1", f"{cpu}_period_us": "100000"})
    machine({f"{cpu}_quota_us": "-1", "sys/fs/cgroup/memory/memory.limit_in_bytes": "700000000"})
    assert (resources.usable_cores(), resources.usable_memory()) == (64, 700_000_000)
    machine({f"{cpu}_quota_us": "400000"})
    assert resources.usable_cores() == 4


def test_slurm(machine, monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "6")
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "100")
    assert (resources.usable_cores(), resources.usable_memory()) == (6, 600 << 20)
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "512")
    assert resources.usable_memory() == 512 << 20


def test_the_smallest_limit_that_is_offered_works_and_changes_no_result(tmp_path, monkeypatch):
    monkeypatch.setattr(budget, "resident_memory", lambda: 200 * 10**6)
    options = {"family": "binomial", "size": 200_000, "threads": 8, "seed": 0}
    data = write_parts(make_frame(40_000), tmp_path, 8)
    with pytest.raises(UsageError, match="has 210MB") as refusal:
        streamsub.fit(data, FORMULA, memory_limit="210MB", **options)
    smallest = re.search(r"at least (\d+MB)", str(refusal.value))[1]
    tight = streamsub.fit(data, FORMULA, memory_limit=smallest, **options)
    assert "to stay within the memory limit" in tight.notes[0]
    assert tight.params.equals(streamsub.fit(data, FORMULA, **options).params)


def test_the_fit_in_memory_keeps_to_the_threads_that_the_limit_leaves(tmp_path, monkeypatch):
    monkeypatch.setattr(budget.Budget, "threads", lambda self, need, most: 1)
    used, half_sums = set(), Matrix.half_sums
    monkeypatch.setattr(
        Matrix, "half_sums", lambda *given: used.add(threading.get_ident()) or half_sums(*given)
    )
    data = write_parts(make_frame(100_000), tmp_path, 8)
    streamsub.fit(data, FORMULA, "binomial", size=30_000, pilot_size=1000, threads=4, seed=0)
    assert used == {threading.get_ident()}

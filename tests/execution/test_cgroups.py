"""Control groups are found wherever and however they are mounted."""

import os

import pytest

from streamsub.execution import resources

V1 = {"cpu.cfs_quota_us": "300000", "cpu.cfs_period_us": "100000", "memory.limit_in_bytes": "700000000"}
V2 = {"cpu.max": "300000 100000", "memory.max": "700000000"}
INHERITED = V1 | {"memory.limit_in_bytes": str(2**63), "memory.stat": "hierarchical_memory_limit 700000000\n"}


@pytest.mark.parametrize(
    ("membership", "mount", "folder", "files"),
    [
        ("3:cpuacct,cpu,memory:/job", "/ /cg/all rw - cgroup none rw,memory,cpu,cpuacct", "cg/all/job", V1),
        ("3:cpu,memory:/pod/1/job", "/pod/1 /cg rw shared:9 - cgroup cgroup rw,cpu,memory", "cg/job", V1),
        ("3:cpu,memory:/pod/1", "/pod/1 /cg ro - cgroup cgroup rw,cpu,memory", "cg", INHERITED),
        ("0::/a:b/job", "/ /sys/fs/cgroup/unified rw - cgroup2 none rw", "sys/fs/cgroup/unified/a:b", V2),
        ("0::/my job/x", r"/my\040job /c\040g rw - cgroup2 cgroup2 rw,nsdelegate", "c g/x", V2),
        ("0::/", "/.. /sys/fs/cgroup rw - cgroup2 cgroup2 rw", "sys/fs/cgroup", V2),
    ],
)
def test_limits_are_found_through_the_mounts(tmp_path, monkeypatch, membership, mount, folder, files):
    monkeypatch.setattr(resources, "_ROOT", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(os, "environ", {})
    other = "1 0 0:1 /other /other rw - cgroup cgroup rw,cpu,memory\n2 0 0:2 / /\xe9 rw - ext4 /dev/a rw"
    contents = {f"{folder}/{name}": text for name, text in files.items()} | {
        "proc/self/cgroup": f"damaged\n5:cpuset:/elsewhere\n{membership}\n",
        "proc/self/mountinfo": f"{other}\n30 25 0:25 {mount}\n",
        "other/memory.limit_in_bytes": "1",
    }
    for name, text in contents.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text, "latin-1")
    assert (resources.usable_cores(), resources.usable_memory()) == (3, 700_000_000)

"""Finding the directories of this process's control groups, as cgroups(7) and proc(5) lay them out."""

import os
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_USUAL_MOUNT = "sys/fs/cgroup"
# ID, parent, device, the group that is mounted, where, options and tags, a dash, type, source, controllers.
_MOUNT = re.compile(r"\S+ \S+ \S+ (\S+) /(\S*) .* - cgroup(2?) \S* (\S+)")
_MEMBERSHIP = re.compile(r"\d+:([^:]*):(/.*)")


def control_groups(controller: str, root: Path) -> Iterator[Path]:
    """The process's group and those above it, in either version. `root` holds proc and sys."""
    for controllers, group in _matches(_MEMBERSHIP, root / "proc/self/cgroup"):
        if controllers and controller not in controllers.split(","):
            continue
        version_1 = controller if controllers else ""
        mounts = list(_mounts(version_1, PurePosixPath(group), root))
        # Failing that, the usual places. A container has its own group at the top of one.
        usual = [(f"{_USUAL_MOUNT}/{name}", PurePosixPath(group[1:])) for name in {controllers, version_1}]
        for point, inside in mounts or usual:
            for level in (inside, *inside.parents):
                yield root / point / level


def _mounts(controller: str, group: PurePosixPath, root: Path) -> Iterator[tuple[str, PurePosixPath]]:
    """Each mount point that shows the group, with the path below it. No controller means version 2."""
    for top, point, version_2, options in _matches(_MOUNT, root / "proc/self/mountinfo"):
        suits = controller in options.split(",") if controller else version_2
        if suits and group.is_relative_to(_unescaped(top)):
            yield _unescaped(point), group.relative_to(_unescaped(top))


def _matches(pattern: re.Pattern[str], file: Path) -> list[tuple[str, ...]]:
    try:
        lines = os.fsdecode(file.read_bytes()).split("\n")
    except OSError:
        return []
    return [match.groups() for match in map(pattern.match, lines) if match]


def _unescaped(field: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), field)

"""Finding the directories of this process's control groups, as cgroups(7) and proc(5) lay them out."""

import functools
import os
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_USUAL_MOUNT = "sys/fs/cgroup"
# ID, parent, device, the group that is mounted, where, options and tags, a dash, type, source, controllers.
_MOUNT = re.compile(r"\S+ \S+ \S+ (\S+) /(\S*) .* - cgroup(2?) \S* (\S+)")
_MEMBERSHIP = re.compile(r"\d+:([^:]*):(/.*)")


def control_groups(controller: str, root: Path) -> tuple[Path, ...]:
    """The process's group and those above it, in either version. `root` holds proc and sys."""
    return _listed(controller, root, _text(root / "proc/self/cgroup"), _text(root / "proc/self/mountinfo"))


@functools.lru_cache(maxsize=4)
def _listed(controller: str, root: Path, memberships: str, mounted: str) -> tuple[Path, ...]:
    return tuple(_groups(controller, root, memberships, mounted))


def _groups(controller: str, root: Path, memberships: str, mounted: str) -> Iterator[Path]:
    for controllers, group in _matches(_MEMBERSHIP, memberships):
        if controllers and controller not in controllers.split(","):
            continue
        version_1 = controller if controllers else ""
        mounts = list(_mounts(version_1, PurePosixPath(group), mounted))
        # Failing that, the usual places. A container has its own group at the top of one.
        usual = [(f"{_USUAL_MOUNT}/{name}", PurePosixPath(group[1:])) for name in {controllers, version_1}]
        for point, inside in mounts or usual:
            for level in (inside, *inside.parents):
                yield root / point / level


def _mounts(controller: str, group: PurePosixPath, mounted: str) -> Iterator[tuple[str, PurePosixPath]]:
    """Each mount point that shows the group, with the path below it. No controller means version 2."""
    for top, point, version_2, options in _matches(_MOUNT, mounted):
        suits = controller in options.split(",") if controller else version_2
        if suits and group.is_relative_to(_unescaped(top)):
            yield _unescaped(point), group.relative_to(_unescaped(top))


def _text(file: Path) -> str:
    try:
        return os.fsdecode(file.read_bytes())
    except OSError:
        return ""


def _matches(pattern: re.Pattern[str], text: str) -> list[tuple[str, ...]]:
    return [match.groups() for match in map(pattern.match, text.split("\n")) if match]


def _unescaped(field: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), field)

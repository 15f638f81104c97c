"""The memory and processor limits that Linux control groups put on a container or a batch job."""

import math
import os
import re
from collections.abc import Iterator
from pathlib import PurePosixPath

_USUAL_MOUNT = "/sys/fs/cgroup"


def _read(*parts: str | PurePosixPath) -> str:
    try:
        with open(PurePosixPath(*parts), "rb") as file:
            return os.fsdecode(file.read())
    except (OSError, ValueError):
        return ""


def _positive(text: str) -> int | None:
    """None for "max" and -1, which mean no limit, and for anything that is not a number."""
    return int(text) or None if re.fullmatch(r"\s*[0-9]{1,20}\s*", text) else None


def _mounts(controller: str) -> list[tuple[int, str, str]]:
    """(version, the group at the top, mount point) for each mount that may hold a controller."""
    found = []
    for line in _read("/proc/self/mountinfo").split("\n"):
        match = re.fullmatch(r"(?:\S+ ){3}(\S+) (\S+) .*- cgroup(2?) \S* (\S+)\s*", line)
        if match and (match[3] or controller in match[4].split(",")):
            top, point = (
                re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), path)
                for path in match.group(1, 2)
            )
            found.append((2 if match[3] else 1, top, point))
    return found or [(2, "/", _USUAL_MOUNT), (1, "/", f"{_USUAL_MOUNT}/{controller}")]


def _folders(controller: str) -> Iterator[PurePosixPath]:
    """This process's group and the ancestors that it can see, since their limits bind it too."""
    groups = {}
    for line in _read("/proc/self/cgroup").split("\n"):
        match = re.fullmatch(r"\d+:([^:]*):(/.*)", line)
        if match and (not match[1] or controller in match[1].split(",")):
            groups[1 if match[1] else 2] = match[2]
    for version, top, point in _mounts(controller):
        group = PurePosixPath(groups.get(version, "/"))
        if group.is_relative_to(top) and ".." not in (inner := group.relative_to(top)).parts:
            yield from (point / each for each in (inner, *inner.parents))
        elif group == PurePosixPath("/") or PurePosixPath(top).name == "..":
            # A namespace hides the way from the top of the mount down to the group.
            yield PurePosixPath(point)


def memory_limit() -> int | None:
    """The tightest limit in bytes, if there is one."""
    texts = []
    for folder in _folders("memory"):
        texts += [_read(folder, "memory.max"), _read(folder, "memory.limit_in_bytes")]
        # Version 1 also reports the limit of ancestors above the mount.
        texts += re.findall(r"(?m)^hierarchical_memory_limit (.*)", _read(folder, "memory.stat"))
    return min(filter(None, map(_positive, texts)), default=None)


def cpu_quota() -> int | None:
    """The tightest quota in processors, rounded up, if there is one."""
    counts = []
    for folder in _folders("cpu"):
        first, _, second = _read(folder, "cpu.max").partition(" ")
        quota = _positive(first or _read(folder, "cpu.cfs_quota_us"))
        period = _positive(second or _read(folder, "cpu.cfs_period_us"))
        if quota and period:
            counts.append(math.ceil(quota / period))
    return min(counts, default=None)

"""The memory and the cores that this process may use.

SLURM, Docker, Kubernetes and systemd set their limits through control groups, which neither the
machine's totals nor the affinity mask show. The files are those of the kernel's cgroup v1 and v2.
"""

import contextlib
import functools
import math
import os
from pathlib import Path, PurePosixPath

import psutil

_ROOT = Path("/")


def memory(root: Path = _ROOT) -> int:
    """The most bytes that this process may use."""
    limits = [psutil.virtual_memory().total]
    for group in _groups("memory", root):
        for name in ("memory.max", "memory.limit_in_bytes"):
            limits += _numbers(group / name)
    return min(limits)


def cores(root: Path = _ROOT) -> int:
    """Whole cores. A share of one counts as one, so that none of the quota is left unused."""
    pinned = hasattr(os, "sched_getaffinity")
    limits = [len(os.sched_getaffinity(0)) if pinned else os.cpu_count() or 1]
    for group in _groups("cpu", root):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            match [number for name in names for number in _numbers(group / name)]:
                case [quota, period]:
                    limits.append(math.ceil(quota / period))
    return min(limits)


@functools.cache
def _groups(controller: str, root: Path) -> list[Path]:
    """The folders of this process's control group and of those above it, whose limits bind too."""
    own: dict[str, PurePosixPath] = {}
    folders = []
    for line in _text(root / "proc/self/cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        own |= dict.fromkeys(controllers.split(","), PurePosixPath(path))
    for line in _text(root / "proc/self/mountinfo").splitlines():
        mount, _, system = line.partition(" - ")
        match mount.split(), system.split():
            case [_, _, _, top, point, *_], ["cgroup2", *_]:
                path_of_group = own.get("")
            case [_, _, _, top, point, *_], ["cgroup", _, flags] if controller in flags.split(","):
                path_of_group = own.get(controller)
            case _:
                continue
        # A container sees only its own part of the tree.
        below = PurePosixPath()
        if path_of_group is not None and path_of_group.is_relative_to(top):
            below = path_of_group.relative_to(top)
        folders += [root / point.lstrip("/") / part for part in (below, *below.parents)]
    return folders


def _numbers(path: Path) -> list[int]:
    """A file's positive numbers. No limit is written "max" or -1."""
    return [int(word) for word in _text(path).split() if word.isdecimal() and int(word)]


def _text(path: Path) -> str:
    with contextlib.suppress(OSError):
        return path.read_text(errors="replace")
    return ""

"""The limits that a container or a batch job sets through Linux's control groups, v1 or v2."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

_MOUNT = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")


def memory_limit() -> float:
    """In bytes; infinite if there is none."""
    limits = [math.inf]
    for group in _groups("memory"):
        for name in ("memory.max", "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):
                limits.append(int((group / name).read_text()))
    return min(limits)


def cpu_quota() -> float:
    """In cores; infinite if there is none."""
    quotas = [math.inf]
    for group in _groups("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):
                words = " ".join((group / name).read_text() for name in names).split()
                allowed, period = map(int, words)
                quotas += [allowed / period] if allowed > 0 else []
    return min(quotas)


def _groups(controller: str) -> Iterator[Path]:
    """The folders of this process's groups and of all above them, whose limits hold too."""
    try:
        lines = _MEMBERSHIP.read_text().splitlines()
    except OSError:
        return
    for line in lines:
        # In v2 the list of controllers is empty. In v1 it names the folder of a hierarchy.
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            group = Path(path.lstrip("/"))
            yield from (_MOUNT / controllers / each for each in (group, *group.parents))


def own_cores() -> set[int]:
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


def within_quota(cores: float, ranks: int) -> int:
    """How many of so many cores one of these ranks may keep busy."""
    return max(1, int(min(cores, _quota() / ranks)))


_quota = cache(cpu_quota)

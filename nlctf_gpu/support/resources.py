"""The memory and the cores that this process may use, also inside a container or a cluster job."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

import psutil

_MEMBERSHIPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def available_memory() -> int:
    """Free bytes, or fewer where a limit applies to this process."""
    used = psutil.Process().memory_info().rss
    limits = _group_settings("memory", "memory.max", "memory.limit_in_bytes")
    return min([psutil.virtual_memory().available, *(max(0, limit[0] - used) for limit in limits)])


def total_memory() -> int:
    """The machine's, or the limit that applies to this process. It does not vary from run to run."""
    limits = _group_settings("memory", "memory.max", "memory.limit_in_bytes")
    return min([psutil.virtual_memory().total, *(limit[0] for limit in limits)])


def available_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    quotas = _group_settings("cpu", "cpu.max", "cpu.cfs_quota_us cpu.cfs_period_us")
    return min([cores, *(math.ceil(quota / period) for quota, period in quotas if quota > 0)])


@cache
def _group_settings(controller: str, version_2_files: str, version_1_files: str) -> list[list[int]]:
    """The numbers in those files of this process's Linux control groups, and of their parents."""
    settings = []
    for controllers, folder in _group_folders():
        if not controllers or controller in controllers.split(","):
            names = (version_1_files if controllers else version_2_files).split()
            with suppress(OSError, ValueError):  # absent, or "max"
                settings.append([int(word) for name in names for word in (folder / name).read_text().split()])
    return settings


def _group_folders() -> Iterator[tuple[str, Path]]:
    with suppress(OSError):
        for line in _MEMBERSHIPS.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            group = Path(name.lstrip("/"))
            yield from ((controllers, _GROUPS / controllers / folder) for folder in (group, *group.parents))

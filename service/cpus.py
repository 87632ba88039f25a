"""How many CPUs this process can use."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path


def _quota_files(root: Path, membership: Path) -> Iterator[list[Path]]:
    """Of this process's cgroup and of all above it, in version 2 and in version 1."""
    groups = {"/"}
    with suppress(OSError):
        entries = (line.split(":", 2) for line in membership.read_text().splitlines())
        groups |= {group for _, controllers, group in entries if not controllers or "cpu" in controllers.split(",")}
    for group in (Path(group.lstrip("/")) for group in groups):
        for folder in (group, *group.parents):
            yield [root / folder / "cpu.max"]
            yield [root / "cpu" / folder / name for name in ("cpu.cfs_quota_us", "cpu.cfs_period_us")]


def usable_cpus(root: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")) -> int:
    """Those that it may run on, or the tightest quota over it if that is less."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for files in _quota_files(root, membership):
        with suppress(OSError, ValueError):
            quota, period = map(int, " ".join(file.read_text() for file in files).split())
            if quota > 0:
                count = min(count, math.ceil(quota / period))
    return count

"""The cores and the memory that this process may use. No other module asks the system for them."""

from __future__ import annotations

import math
import os
import re
import resource
import sys
from collections.abc import Iterator
from functools import cache
from pathlib import Path

_ROOT = Path("/")


def cores() -> set[int]:
    """Return the numbers of the cores on which this process may run."""
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


def core_count(root: Path = _ROOT) -> int:
    """Return the number of cores that this process may use, within any quota or allocation."""
    return min(len(cores()), _task_cores(root))


def shared_cores(root: Path = _ROOT) -> int:
    """Return the most cores that a container or a batch job may use here, in all its processes."""
    limits = [_slurm("CPUS_ON_NODE") or sys.maxsize]
    for folder in _groups(root, "cpu"):
        # Version 2 of control groups has both numbers in one file. No quota is "max" or -1.
        files = ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
        words = " ".join(_text(folder / name) for name in files).split()
        if len(words) == 2 and all(word.isdecimal() and int(word) for word in words):
            limits.append(math.ceil(int(words[0]) / int(words[1])))
    return min(limits)


def memory(root: Path = _ROOT) -> int:
    """Return the machine's memory in bytes, or the least limit that is set on this process."""
    return min([_installed_bytes(), *(limit for limit, _ in _memory_limits(root))])


def free_bytes(root: Path = _ROOT) -> int:
    """Return the memory that this process can still take, within every limit set on it."""
    available = 1024 * _fields(root / "proc/meminfo").get("MemAvailable:", 0)
    rooms = [limit - used for limit, used in _memory_limits(root)]
    return max(min([available or _installed_bytes(), *rooms]), 0)


def held_bytes() -> int:
    """Return the memory that this process holds now, or where that is unknown, its peak."""
    return 1024 * _fields(_ROOT / "proc/self/status").get("VmRSS:", 0) or int(2**20 * peak_mb())


def peak_mb() -> float:
    """Return the most memory that this process has held so far, in units of 2^20 bytes."""
    # On Linux, getrusage also counts what the parent held when it started this process.
    if peak := _fields(_ROOT / "proc/self/status").get("VmHWM:"):
        return peak / 2**10
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


def _installed_bytes() -> int:
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


@cache  # every call of a kernel asks
def _task_cores(root: Path) -> int:
    """Return the cores that this task is allowed. Slurm does not always pin a task to them."""
    allotted = _slurm("CPUS_ON_NODE") // (_slurm("STEP_TASKS_PER_NODE") or 1)
    return min(shared_cores(root), _slurm("CPUS_PER_TASK") or allotted or sys.maxsize)


def _slurm(name: str) -> int:
    """Return the number with which one of Slurm's variables begins, as in "4(x2),3", or 0."""
    number = re.match(r"[0-9]{1,18}", os.environ.get(f"SLURM_{name}", ""))
    return int(number[0]) if number else 0


def _memory_limits(root: Path) -> Iterator[tuple[int, int]]:
    """Yield each limit on this process's memory, with the use that counts towards it, in bytes."""
    for folder in _groups(root, "memory"):
        counts = _fields(folder / "memory.stat")
        used = counts.get("total_rss", counts.get("anon", 0))  # the rest can be reclaimed
        # Version 1 also tells of the groups above, which a container cannot see.
        if inherited := counts.get("hierarchical_memory_limit"):
            yield inherited, used
        for name in ("memory.max", "memory.limit_in_bytes"):
            if (limit := _text(folder / name).strip()).isdecimal():  # it may say "max"
                yield int(limit), used
    status = _fields(root / "proc/self/status")
    if megabytes := _slurm("MEM_PER_NODE") or _slurm("MEM_PER_CPU") * _slurm("CPUS_ON_NODE"):
        yield 2**20 * megabytes, 1024 * status.get("VmRSS:", 0)
    for kind, key in ((resource.RLIMIT_AS, "VmSize:"), (resource.RLIMIT_DATA, "VmData:")):
        if (most := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            yield most, 1024 * status.get(key, 0)


def _groups(root: Path, controller: str) -> Iterator[Path]:
    """Yield the folder of the process's control group, and of each group above it."""
    for line in _text(root / "proc/self/cgroup").splitlines():
        _, controllers, name = line.split(":", 2)
        if not controllers or controller in controllers.split(","):  # version 2 names none
            group = Path(name.lstrip("/"))
            for mount in {controllers, controllers and controller}:
                yield from (root / "sys/fs/cgroup" / mount / up for up in (group, *group.parents))


def _fields(path: Path) -> dict[str, int]:
    """Read the lines of a file that hold a name and then a whole number."""
    rows = (line.split() for line in _text(path).splitlines())
    return {row[0]: int(row[1]) for row in rows if len(row) > 1 and row[1].isdecimal()}


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""

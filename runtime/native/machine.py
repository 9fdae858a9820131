"""The cores and the memory that this process may use. No other module asks the system for them."""

from __future__ import annotations

import os
import resource
import sys
from collections.abc import Iterator
from pathlib import Path

_ROOT = Path("/")
# For each version of Linux's control groups: the controller's name, the file of its limit, and the
# key in memory.stat of the use that cannot be reclaimed.
_GROUP_FILES = (("", "memory.max", "anon"), ("memory", "memory.limit_in_bytes", "total_rss"))


def cores() -> set[int]:
    """Return the numbers of the cores on which this process may run."""
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


def core_count() -> int:
    """Return the number of cores that this process may use."""
    return len(cores())


def memory(root: Path = _ROOT) -> int:
    """Return the machine's memory in bytes, or a container's or batch job's limit if less."""
    return min([_installed_bytes(), *(limit for limit, _ in _group_limits(root))])


def free_bytes(root: Path = _ROOT) -> int:
    """Return the memory that this process can still take, within every limit set on it."""
    available = 1024 * _fields(root / "proc/meminfo").get("MemAvailable:", 0)
    rooms = [available or _installed_bytes()]
    rooms += [limit - used for limit, used in _group_limits(root)]
    addresses = resource.getrlimit(resource.RLIMIT_AS)[0]
    if addresses != resource.RLIM_INFINITY:
        rooms.append(addresses - 1024 * _fields(root / "proc/self/status").get("VmSize:", 0))
    return max(min(rooms), 0)


def peak_mb() -> float:
    """Return the most memory that this process has held so far, in units of 2^20 bytes."""
    # On Linux, getrusage also counts what the parent held when it started this process.
    if peak := _fields(_ROOT / "proc/self/status").get("VmHWM:"):
        return peak / 2**10
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


def _installed_bytes() -> int:
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


def _group_limits(root: Path) -> Iterator[tuple[int, int]]:
    """Yield the limit and the use, in bytes, of the process's control group and those above it."""
    for line in _text(root / "proc/self/cgroup").splitlines():
        _, controllers, name = line.split(":", 2)
        group = Path(name.lstrip("/"))
        for controller, limit_file, key in _GROUP_FILES:
            if controller not in controllers.split(","):
                continue
            for part in (group, *group.parents):
                folder = root / "sys/fs/cgroup" / controller / part
                if (limit := _text(folder / limit_file).strip()).isdigit():  # it may say "max"
                    yield int(limit), _fields(folder / "memory.stat").get(key, 0)


def _fields(path: Path) -> dict[str, int]:
    """Read the lines of a file that hold a name and then a whole number."""
    rows = (line.split() for line in _text(path).splitlines())
    return {row[0]: int(row[1]) for row in rows if len(row) > 1 and row[1].isdecimal()}


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""

"""The memory that this process can still take: the least that the system and its limits allow."""

from __future__ import annotations

import os
import resource
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

# The files of a control group's limit, and the key of its unreclaimable use, in both versions.
_GROUP_FILES = (("", "memory.max", "anon"), ("memory", "memory.limit_in_bytes", "total_rss"))


def free_bytes(root: Path = Path("/")) -> int:
    system = _fields(root / "proc/meminfo").get("MemAvailable:")
    whole = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    rooms = [1024 * system if system else whole, *_group_rooms(root)]
    addresses = resource.getrlimit(resource.RLIMIT_AS)[0]
    if addresses != resource.RLIM_INFINITY:
        rooms.append(addresses - 1024 * _fields(root / "proc/self/status").get("VmSize:", 0))
    return max(min(rooms), 0)


def _group_rooms(root: Path) -> Iterator[int]:
    """Containers and batch queues set a limit on the process's control group, or on one above."""
    for line in _text(root / "proc/self/cgroup").splitlines():
        _, controllers, name = line.split(":", 2)
        group = Path(name.lstrip("/"))
        for controller, limit_file, key in _GROUP_FILES:
            if controller not in controllers.split(","):
                continue
            for part in (group, *group.parents):
                folder = root / "sys/fs/cgroup" / controller / part
                if (limit := _text(folder / limit_file).strip()).isdigit():
                    yield int(limit) - _fields(folder / "memory.stat").get(key, 0)


def _fields(path: Path) -> dict[str, int]:
    rows = (line.split() for line in _text(path).splitlines())
    return {row[0]: int(row[1]) for row in rows if len(row) > 1 and row[1].isdecimal()}


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""


_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory() -> int:
    """The machine's in bytes, or its container's if that is less."""
    size = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError), open(path, "rb") as file:  # it may say "max"
            size = min(size, int(file.read()))
    return size


def peak_mb() -> float:
    # On Linux, getrusage also counts what the parent held when it started this process.
    with suppress(OSError), open("/proc/self/status") as status:
        for line in status:
            if line.startswith("VmHWM:"):
                return int(line.split()[1]) / 2**10
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 2**10)

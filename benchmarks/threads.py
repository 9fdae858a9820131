"""Time whole runs of the cavities on the C thread pool, and on a ThreadPoolExecutor in its place.

python benchmarks/threads.py [--threads N] [--repeats N] [WORKLOAD ...], on a quiet machine
"""

from __future__ import annotations

import argparse
import os
import sys
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from statistics import median
from types import SimpleNamespace
from typing import Any

# Runs the `rheoforge` command on the threads that its first argument names.
CHILD = "--run-on"


class ExecutorPool:
    """The functions of templates/pool.h, with Python's threads and the same ranges."""

    def pool_new(self) -> ThreadPoolExecutor:
        """Return an executor, which keeps its threads from one kernel to the next."""
        return ThreadPoolExecutor(os.cpu_count())

    def pool_run(
        self,
        executor: ThreadPoolExecutor,
        kernel: Callable[[int, int, Any], int],
        structures: Any,
        stride: int,
        threads: int,
        size: int,
        least: int,
    ) -> int:
        """Run a kernel on `size` items, and return its least result that is not 0, or 0."""
        ends = [0]
        while left := size - ends[-1]:
            share = max(left // (2 * threads), least)
            ends.append(size if left < share + least else ends[-1] + share)
        todo = iter(range(len(ends) - 1))

        def drain(thread: int) -> list[int]:
            return [kernel(ends[i], ends[i + 1], structures + thread) for i in todo]

        others = [executor.submit(drain, thread) for thread in range(1, threads)]
        results = drain(0) + [result for other in others for result in other.result()]
        return min(filter(None, results), default=0)


def run_command(kind: str) -> None:
    """Become the `rheoforge` command, on the pool or on an executor."""
    from rheoforge.cli import console
    from rheoforge.runtime.native import pool

    if kind == "executor":
        stand_in = SimpleNamespace(lib=ExecutorPool())
        pool.pool_library = lambda: stand_in
    console()


def main() -> None:
    """Print the median times of interleaved runs."""
    from processes import WORKLOADS, compile_bytecode, table, timed

    cavities = sorted(path.stem for path in WORKLOADS.glob("cavity-*.toml"))
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", default=cavities)
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--repeats", type=int, default=9)
    options = parser.parse_args()

    def seconds(name: str, kind: str) -> float:
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, __file__, CHILD, kind, "run", WORKLOADS / f"{name}.toml"]
            command += ["-o", folder, "--json", "--threads", options.threads]
            return timed(command, OPENBLAS_NUM_THREADS="1").seconds

    compile_bytecode()
    rows = []
    for name in options.workloads:
        seconds(name, "pool")  # fills the cache of kernels
        pairs = [(seconds(name, "pool"), seconds(name, "executor")) for _ in range(options.repeats)]
        pool, executor = map(median, zip(*pairs, strict=True))
        rows.append([name, f"{pool:.3f}", f"{executor:.3f}", f"{1 - pool / executor:.0%}"])
    print(table(["workload", "pool (s)", "executor (s)", "time saved"], rows))


if __name__ == "__main__":
    if sys.argv[1:2] == [CHILD]:
        kind = sys.argv[2]
        del sys.argv[1:3]
        run_command(kind)
    else:
        main()

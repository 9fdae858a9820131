"""Compare runs under mpiexec with serial ones, and measure the gain from a second rank.

python benchmarks/ranks.py [agreement] [scaling], in the environment of docs/guide/parallel.md
"""

from __future__ import annotations

import sys
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
from processes import WORKLOADS, Timed, compile_bytecode, run_case, table

MPIEXEC = Path(sys.executable).with_name("mpiexec")


def on_ranks(case: Path, count: int, *settings: str) -> Timed:
    """Time a case on `count` ranks of one thread each."""
    return run_case(case, 1, *settings, launcher=[MPIEXEC, "-n", count], OMP_NUM_THREADS="1")


def difference(first: dict[str, Any], second: dict[str, Any]) -> float:
    """Return the largest relative difference in the speed, dissipation and forces of two runs."""
    forces = [
        np.array([side["force"] for side in s["boundaries"].values()]) for s in (first, second)
    ]
    scalars = [abs(first[key] / second[key] - 1) for key in ("rms_speed", "dissipation")]
    return float(max(*scalars, abs(forces[0] - forces[1]).max() / abs(forces[0]).max()))


def agreement() -> None:
    """Print how far each other solver lies from the direct one, on every example."""
    rows = []
    for case in sorted(Path(__file__).parents[1].glob("examples/*/case.toml")):
        direct = run_case(case, 2, "solver.linear=direct").output
        others = [run_case(case, 2, "solver.linear=iterative")]
        others += [on_ranks(case, count, "solver.linear=petsc") for count in (1, 2, 4)]
        rows.append([case.parent.name, *(f"{difference(direct, o.output):.0e}" for o in others)])
    print(table(["Example", "Iterative", "PETSc, 1 rank", "2 ranks", "4 ranks"], rows))


def scaling() -> None:
    """Print the time and memory of two large workloads, on one rank and on two."""
    rows = []
    for workload, cells in (("cavity-3d", [26] * 3), ("cavity-thickening", [256] * 2)):
        case, settings = (
            WORKLOADS / f"{workload}.toml",
            (f"mesh.cells={cells}", "solver.linear=petsc"),
        )
        on_ranks(case, 1, f"mesh.cells={[4] * len(cells)}")  # fills the cache
        pairs = [[on_ranks(case, count, *settings) for count in (1, 2)] for _ in range(5)]
        one, two = (median(run.seconds for run in runs) for runs in zip(*pairs, strict=True))
        gains = [first.seconds / second.seconds for first, second in pairs]
        alone, shared = (run.output for run in pairs[0])
        times = f"{one:.1f}", f"{two:.1f}", f"{one / two:.2f} ({min(gains):.2f}-{max(gains):.2f})"
        memory = f"{alone['peak_mb']:.0f}", f"{100 * shared['peak_mb'] / alone['peak_mb']:.0f} %"
        rows.append([workload, alone["unknowns"]["face"], shared["linear_solver"], *times, *memory])
    head = ["Workload", "Face unknowns", "Solver", "1 rank, s", "2 ranks, s", "Gain"]
    print(table([*head, "1 rank, MB", "Each of 2"], rows))


if __name__ == "__main__":
    compile_bytecode()
    for name in sys.argv[1:] or ("agreement", "scaling"):
        {"agreement": agreement, "scaling": scaling}[name]()

"""Time the thinning cavity, refined from 8 x 8 to an accuracy, beside NGSolve on 128 x 128.

python -m benchmarks.accuracy.cavity [--ngsolve PYTHON] [--accuracy RELATIVE]

Both are timed as whole processes. The status is 1 unless rheoforge is within 2e-5 at the four
probes, takes less time than NGSolve, and spends at most three times its last round on all rounds.
"""

from __future__ import annotations

import argparse
import json
from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import Any

import rheoforge as rf
from benchmarks.accuracy.flows import Flow, Reference, rounds_over_last, value_at
from benchmarks.processes import WORKLOADS, Peer, Timed, compile_bytecode, run_case, table

HEIGHTS = 0.3, 0.6, 0.8, 0.9
GOALS = [f"probes[{i}].velocity[0]" for i in range(len(HEIGHTS))]
# By the law's r: u_x at the heights on the centre line, and its absolute uncertainty. They are from
# NGSolve on meshes that are graded geometrically towards the ends of the lid. For r = 1.25 it ran
# at order 8, on 40 x 40 cells with 12 layers more at each wall of those ends; on 20 x 20, the
# values differ by at most 2e-6.
SPEEDS = {
    1.25: ((-0.0236967, -0.1079262, -0.0516237, 0.0662771), 2e-6),
    2.75: ((-0.196273, -0.205398, 0.187054, 0.551529), 2e-5),
}
TARGET = 2e-5


def cavity(r: float, cells: int = 8) -> Flow:
    """Return the flow under a lid in the unit square. It has references if `SPEEDS` lists r."""

    def problem(**options: Any) -> rf.Problem:
        sides = {"top": rf.Velocity([1, 0]), "default": rf.Velocity(0)}
        mesh, fluid = rf.box("quad", [cells] * 2), rf.laws["p-stokes"](mu=2, r=r)
        return rf.Problem(mesh, fluid, sides, probes=[[0.5, y] for y in HEIGHTS], **options)

    speeds, doubt = SPEEDS.get(r, ((), 0))
    references = {
        path: Reference(u, doubt / abs(u)) for path, u in zip(GOALS, speeds, strict=False)
    }
    return Flow(f"cavity, r = {r}, {cells} quad", "cavities", problem, references)


def probe_errors(output: dict[str, Any]) -> list[float]:
    """Return the absolute errors at the probes, from a summary or from the peer's output."""
    speeds = output.get("u_x") or [value_at(output, path) for path in GOALS]
    return [abs(u - known) for u, known in zip(speeds, SPEEDS[1.25][0], strict=True)]


def main(arguments: list[str] | None = None) -> int:
    """Run the solvers in turn, print the table, and return the exit status."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accuracy.cavity")
    parser.add_argument("--ngsolve", type=Path, metavar="PYTHON", help="a Python with NGSolve")
    parser.add_argument("--accuracy", type=float, default=1.8e-4, help="relative, at each probe")
    parser.add_argument("--degree", type=int, default=2, help="of the first round")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--repeats", type=int, default=5)
    args = parser.parse_args(arguments)
    settings = ["mesh.cells=[8, 8]", f"solver.degree={args.degree}"]
    settings += [f"solver.accuracy={args.accuracy}", f"solver.goals={json.dumps(GOALS)}"]
    solvers: dict[str, Callable[[], Timed]] = {
        "rheoforge": lambda: run_case(WORKLOADS / "cavity-thinning.toml", args.threads, *settings)
    }
    if args.ngsolve:
        # NGSolve runs its own threads, so OpenBLAS need start none.
        peer = Peer(args.ngsolve, None, OPENBLAS_NUM_THREADS="1")
        options = "cavity-thinning", "--threads", args.threads
        solvers["NGSolve"] = lambda: peer.run("ngsolve_peer", *options)
    compile_bytecode()
    # The first turn fills the caches.
    turns = [{who: run() for who, run in solvers.items()} for _ in range(args.repeats + 1)][1:]
    rows, seconds = [], {}
    for who, last in turns[-1].items():
        times = [turn[who].seconds for turn in turns]
        seconds[who] = median(times)
        spread = f"{seconds[who]:.2f} ({min(times):.2f}-{max(times):.2f})"
        errors = ", ".join(f"{own:.1e}" for own in probe_errors(last.output))
        rows.append([who, spread, f"{last.peak_mb:.0f}", errors])
    print(table(["Solver", "Seconds", "Peak MB", "Errors at the probes"], rows))
    ours = turns[-1]["rheoforge"].output
    cost = median(rounds_over_last(turn["rheoforge"].output) for turn in turns)
    print(f"{len(ours['accuracy']['rounds'])} rounds take {cost:.1f} times the last")
    is_sooner = seconds["rheoforge"] == min(seconds.values())
    return int(not (max(probe_errors(ours)) <= TARGET and is_sooner and cost <= 3))


if __name__ == "__main__":
    raise SystemExit(main())

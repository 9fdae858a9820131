"""Shapes the die of the example coathanger-shape, and checks the gain on meshes made afresh.

It runs the example's command. Then it meshes and solves the first and the final shape, on the
example's cells and on finer ones. The status is 1 unless the spread is halved on each.

    python benchmarks/design/die.py
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from rheoforge.case import read_case

CASE = Path(__file__).parents[2] / "examples/coathanger-shape/case.toml"
SPREAD = "profiles.lip.spread"
BOUNDS = {"R0": "6:10", "R1": "2:7", "drop": "30:44"}
MESHES = [(12, 6, 2), (6, 10, 2), (6, 10, 3)]  # the file's h and curv, and the degree


def optimised():
    """Return the command's record, and the seconds of its whole process."""
    options = [f"--vary=mesh.parameters.{name}={bounds}" for name, bounds in BOUNDS.items()]
    with tempfile.TemporaryDirectory() as folder:
        command = "optimize", CASE, *options, "--minimize", SPREAD, "--json", "-o", folder
        began = time.perf_counter()
        done = subprocess.run(
            [sys.executable, "-m", "rheoforge", *command], stdout=subprocess.PIPE, check=True
        )
    return json.loads(done.stdout), time.perf_counter() - began


def solved(settings, h, curv, degree):
    """Return the cells, the spread and the pressure in MPa, on a fresh mesh."""
    mesh = f"mesh.parameters.h={h}", f"mesh.parameters.curv={curv}", f"solver.degree={degree}"
    problem = read_case(CASE, [*settings, *mesh]).problem
    value = problem.solve().value
    return problem.mesh.n_cells, value(SPREAD), value("boundaries.inlet.pressure") / 1e6


def main():
    record, seconds = optimised()
    counts = ", ".join(f"{count} {name}" for name, count in record["counts"].items())
    print(f"{record['outcome']} in {seconds:.0f} s: {counts}\n{' '.join(record['set'])}")
    first, last = (record[key][SPREAD] for key in ("start_outputs", "outputs"))
    print(f"spread on the moved mesh: {first:.1%} -> {last:.1%}\n")
    print("| h | curv | Degree | Cells | Spread | MPa |\n|---|---|---|---|---|---|")
    misses = 0
    for mesh in MESHES:
        cells, spreads, pressures = zip(
            solved([], *mesh), solved(record["set"], *mesh), strict=True
        )
        row = "| {} | {} | {} | {} -> {} | {:.1%} -> {:.1%} | {:.2f} -> {:.2f} |"
        print(row.format(*mesh, *cells, *spreads, *pressures), flush=True)
        misses += spreads[1] > spreads[0] / 2
    return int(misses > 0)


if __name__ == "__main__":
    raise SystemExit(main())

"""Error against time for a smooth thinning flow, over meshes and degrees, beside NGSolve.

python benchmarks/smooth.py --ngsolve ngs/bin/python [--waves W] [--plot FILE.png]
"""

from __future__ import annotations

import argparse
import sys
from pathlib import Path
from statistics import median
from typing import NamedTuple

from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator
from processes import PEERS, WORKLOADS, compile_bytecode, ngsolve, run_case, table, timed

AIM = 1e-8
DEGREES = (2, 3, 5, 7, 9)  # each stands against the peer's order of one more
CELLS = (2, 3, 4, 5, 6, 8, 10, 12, 16, 20, 24, 32, 40, 48, 64)
ONLY_NUMPY = "import gc, os; gc.disable(); import numpy; os._exit(0)"


class Point(NamedTuple):
    cells: int
    error: float
    process: float  # seconds
    solve: float  # seconds, without start-up


def measure(who: str, degree: int, cells: int, args: argparse.Namespace) -> Point:
    if who == "ngsolve":
        run = args.ngsolve.run("smooth_ngsolve", cells, degree + 1, args.waves, args.threads)
        return Point(cells, run.output["error"], run.seconds, run.output["seconds"])
    settings = f"mesh.cells={[cells] * 2}", f"solver.degree={degree}"
    waves = f"fluid.parameters.w={args.waves}"
    run = run_case(WORKLOADS / "smooth.toml", args.threads, *settings, waves)
    solve = sum(run.output["seconds"][phase] for phase in ("setup", "assemble", "linear", "output"))
    return Point(cells, run.output["errors"]["velocity_l2"], run.seconds, solve)


def draw(curves: dict[tuple[str, int], list[Point]], path: Path) -> None:
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    titles = {"process": "whole process", "solve": "without start-up"}
    for axes, (field, title) in zip(
        figure.subplots(1, 2, sharey=True), titles.items(), strict=True
    ):
        for (who, degree), points in curves.items():
            ours = who == "rheoforge"
            label = f"rheoforge, k = {degree}" if ours else f"NGSolve, order {degree + 1}"
            series = [getattr(point, field) for point in points], [point.error for point in points]
            style = f"C{DEGREES.index(degree)}{'o-' if ours else 'x--'}"
            axes.loglog(*series, style, label=label, markersize=4)
        axes.axhline(AIM, color="grey", linewidth=0.5)
        axes.set(xlabel=f"seconds, {title}")
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 3, 5)))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter("")
    figure.axes[0].set(ylabel="velocity error in L2")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right", fontsize=8)
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ngsolve", type=Path, metavar="PYTHON", required=True)
    parser.add_argument("--peers", type=Path, default=PEERS)
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--plot", type=Path)
    parser.add_argument("--waves", type=int, default=1, help="the flow's wave number")
    args = parser.parse_args()
    args.ngsolve = ngsolve(args.ngsolve, args.peers)
    compile_bytecode()
    curves: dict[tuple[str, int], list[Point]] = {}
    for degree in DEGREES:
        measure("rheoforge", degree, 2, args)  # fills the cache
        for cells in CELLS:
            for who in ("rheoforge", "ngsolve"):
                points = curves.setdefault((who, degree), [])
                if not points or points[-1].error > AIM:
                    trials = [measure(who, degree, cells, args) for _ in range(3)]
                    points.append(Point(*map(median, zip(*trials, strict=True))))
    finalists = {key: points[-1].cells for key, points in curves.items() if points[-1].error <= AIM}
    rounds, floors = [], []
    for _ in range(15):
        rounds.append({key: measure(*key, n, args) for key, n in finalists.items()})
        floors.append(timed([sys.executable, "-c", ONLY_NUMPY], OPENBLAS_NUM_THREADS="1").seconds)
    rows = []
    for key in finalists:
        best = Point(*map(median, zip(*(r[key] for r in rounds), strict=True)))
        rows.append(
            [*key, best.cells, f"{best.error:.1e}", f"{best.process:.3f}", f"{best.solve:.3f}"]
        )
    print(
        table(["Solver", "Degree", "Cells", "Error", "Process", "Without start-up"], sorted(rows))
    )
    print(f"Python and NumPy alone: {median(floors):.3f} s")
    if args.plot:
        draw(curves, args.plot)


if __name__ == "__main__":
    main()

"""Time three real parts to a given accuracy, in rheoforge and in NGSolve, as whole processes.

python benchmarks/parts.py --ngsolve PYTHON [--search]

Each solver runs on its own best mesh and degree. `--search` finds those again, by trying every
listed mesh at rising degrees. peers/README.md says how to install the peer.
"""

from __future__ import annotations

import argparse
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path
from statistics import median

from processes import GEOMETRY, WORKLOADS, Peer, Timed, compile_bytecode, make_mesh, run_case, table

# Gmsh's `h` and `curv`.
Sizes = tuple[float, int]


@dataclass(frozen=True)
class Part:
    """A part, the accuracy that is asked of its flow rate, and each solver's best choice."""

    name: str
    pressure: float
    flow_rate: float
    accuracy: float
    meshes: list[Sizes]
    best: dict[str, tuple[Sizes, int]]


# The flow rates are Rabinowitsch's integral, the developed profile by quadrature, and NGSolve at
# orders 3 to 5 on two meshes, extrapolated.
PARTS = [
    Part(
        *("pipe", 24, 16.336818, 1e-3, [(1.7, 0), (1.4, 0), (1.2, 0), (1, 0)]),
        {"rheoforge": ((1.2, 0), 2), "NGSolve": ((1, 0), 3)},
    ),
    Part(
        *("annulus", 40, 46.81992, 2e-3, [(8, 0), (6, 0), (5, 0), (4, 0)]),
        {"rheoforge": ((5, 0), 3), "NGSolve": ((4, 0), 4)},
    ),
    Part(
        *("coathanger", 200, 146.1, 7e-3, [(24, 5), (16, 6), (12, 8), (8, 8), (6, 10)]),
        {"rheoforge": ((16, 6), 2), "NGSolve": ((8, 8), 4)},
    ),
]
DEGREES = {"rheoforge": range(2, 5), "NGSolve": range(3, 6)}


class Race:
    """Runs either solver on second-order meshes, which are made beforehand in `folder`."""

    def __init__(self, folder: Path, peer: Peer, threads: int) -> None:
        self._folder, self._peer, self._threads = folder, peer, threads

    def run(self, who: str, part: Part, sizes: Sizes, degree: int) -> tuple[Timed, float, int]:
        """Return one timed run, the relative error of its flow rate, and its count of cells."""
        mesh = self._mesh(part, sizes)
        if who == "NGSolve":
            options = "--drop", part.pressure, "--order", degree, "--threads", self._threads
            run = self._peer.run("ngsolve_parts", mesh, *options)
            flow, cells = run.output["flow_rate"], run.output["cells"]
        else:
            settings = f"mesh.file={mesh}", f"boundary.inlet.pressure={part.pressure}"
            case = WORKLOADS / "part.toml"
            run = run_case(case, self._threads, *settings, f"solver.degree={degree}")
            flow = run.output["boundaries"]["outlet"]["flow_rate"]
            cells = run.output["unknowns"]["pressure"]
        return run, abs(flow) / part.flow_rate - 1, cells

    def search(self, who: str, part: Part) -> tuple[Sizes, int]:
        """Return the mesh and the degree that reach the part's accuracy soonest."""
        found = []
        for sizes in part.meshes:
            for degree in DEGREES[who]:
                run, error, cells = self.run(who, part, sizes, degree)
                print(part.name, who, sizes, cells, degree, f"{error:+.2%} {run.seconds:.2f} s")
                if abs(error) <= part.accuracy:
                    again = self.run(who, part, sizes, degree)[0]
                    found.append((min(run.seconds, again.seconds), sizes, degree))
                if abs(error) <= part.accuracy or (found and run.seconds > 2 * min(found)[0]):
                    break
        return min(found)[1:]

    def _mesh(self, part: Part, sizes: Sizes) -> Path:
        mesh = self._folder / f"{part.name}-{sizes[0]}-{sizes[1]}.msh"
        if not mesh.exists():
            make_mesh(GEOMETRY / f"{part.name}.geo", mesh, h=sizes[0], curv=sizes[1])
        return mesh


def rows_of(race: Race, part: Part, search: bool, repeats: int) -> list[list[object]]:
    """Return the table's rows for one part, from interleaved runs after one to fill the caches."""
    best = {who: race.search(who, part) for who in part.best} if search else part.best
    rounds = [{who: race.run(who, part, *best[who]) for who in best} for _ in range(repeats + 1)]
    times = {who: [each[who][0].seconds for each in rounds[1:]] for who in best}
    rows: list[list[object]] = []
    for who, (sizes, degree) in best.items():
        (run, error, cells), own = rounds[-1][who], times[who]
        if abs(error) > part.accuracy:
            sys.exit(f"{who} misses the accuracy on the {part.name}, by {error:+.2%}; use --search")
        rows.append(
            [
                *(part.name, who, f"{cells} (h = {sizes[0]})", degree, f"{100 * error:+.2f} %"),
                f"{median(own):.2f} ({min(own):.2f}-{max(own):.2f})",
                f"{median(own) / median(times['rheoforge']):.1f}",
                f"{run.peak_mb:.0f}",
            ]
        )
    return rows


def main() -> None:
    """Race the parts that the command line names, and print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=[part.name for part in PARTS], metavar="PART")
    parser.add_argument("--ngsolve", type=Path, required=True, metavar="PYTHON")
    parser.add_argument("--search", action="store_true", help="find the best meshes and degrees")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--repeats", type=int, default=5)
    args = parser.parse_args()
    compile_bytecode()
    with tempfile.TemporaryDirectory() as folder:
        race = Race(Path(folder), Peer(args.ngsolve, None, OPENBLAS_NUM_THREADS="1"), args.threads)
        chosen = [part for part in PARTS if part.name in args.parts]
        rows = [row for part in chosen for row in rows_of(race, part, args.search, args.repeats)]
    head = ["Part", "Solver", "Tetrahedra", "Degree", "Error", "Seconds", "Ratio", "Peak MB"]
    print(table(head, rows))


if __name__ == "__main__":
    main()

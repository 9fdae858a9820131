"""Time convection beside NGSolve, and what heat and elasticity add to a flow, as whole processes.

python benchmarks/coupled_cost.py [--ngsolve PYTHON], on a quiet machine
"""

from __future__ import annotations

import argparse
import tempfile
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from statistics import median

from processes import WORKLOADS, Peer, Timed, compile_bytecode, make_mesh, run_case, table

EXAMPLES = Path(__file__).parents[1] / "examples"
NUSSELT, ALLOWED = 10.534095, 5e-4  # case 1b of Blankenbach et al.
DRAG = 117.776  # at Wi = 0.6, by Claus and Phillips
HEAD = ["Seconds", "Ratio", "Peak MB", "Ratio"]


def interleave(jobs: Mapping[str, Callable[[], Timed]], repeats: int) -> dict[str, list[Timed]]:
    """Run the jobs in turn. The first round fills the caches, and is left out."""
    rounds = [[job() for job in jobs.values()] for _ in range(repeats + 1)]
    return dict(zip(jobs, map(list, zip(*rounds[1:], strict=True)), strict=True))


def costs(runs: list[Timed], base: list[Timed]) -> list[str]:
    """Return the median time and the peak memory, each with its ratio to that of `base`."""
    times, peak = [run.seconds for run in runs], max(run.peak_mb for run in runs)
    return [
        f"{median(times):.2f} ({min(times):.2f}-{max(times):.2f})",
        f"{median(times) / median(run.seconds for run in base):.2f}",
        f"{peak:.0f}",
        f"{peak / max(run.peak_mb for run in base):.2f}",
    ]


def convection(args: argparse.Namespace) -> str:
    """Return the table of Blankenbach's case 1b. Exit if a solver misses Nu."""
    jobs = {"rheoforge": partial(run_case, WORKLOADS / "heat" / "convection.toml", 1)}
    if args.ngsolve:
        peer = Peer(args.ngsolve, None, OPENBLAS_NUM_THREADS="1")
        jobs["NGSolve"] = partial(peer.run, "ngsolve_convection")
    runs, rows = interleave(jobs, args.repeats), []
    for who, own in runs.items():
        output = own[0].output
        nusselt = output.get("nusselt") or output["boundaries"]["top"]["heat_flow"]
        if abs(error := nusselt / NUSSELT - 1) > ALLOWED:
            raise SystemExit(f"{who} gives Nu = {nusselt}, which is off by {error:.1e}")
        rows.append([who, *costs(own, runs["rheoforge"]), f"{error:+.1e}"])
    return table(["Blankenbach 1b", *HEAD, "Error of Nu"], rows)


def coathanger(args: argparse.Namespace) -> str:
    """Return the table of the two examples, both at degree 2 and with the default outputs alone."""
    cases = {"isothermal": "coathanger", "with heat": "coathanger-heat"}
    settings = "solver.degree=2", "output={}"
    jobs = {
        name: partial(run_case, EXAMPLES / folder / "case.toml", args.threads, *settings)
        for name, folder in cases.items()
    }
    runs, rows = interleave(jobs, args.repeats), []
    for name, own in runs.items():
        pressure = own[0].output["boundaries"]["inlet"]["pressure"]
        rows.append([name, *costs(own, runs["isothermal"]), f"{pressure / 1e6:.3f}"])
    return table(["Coat-hanger", *HEAD, "MPa"], rows)


def cylinder(args: argparse.Namespace) -> str:
    """Return the table of the confined cylinder. Exit if the elastic drag is missed."""
    fluids = {"Newtonian": ['fluid={law="newtonian", parameters={mu=1}}'], "Wi = 0.6": []}
    with tempfile.TemporaryDirectory() as folder:
        geometry = Path(__file__).parent / "validation" / "confined.geo"
        mesh = make_mesh(geometry, Path(folder, "confined.msh"), near=0.1)
        run = partial(run_case, WORKLOADS / "elastic-cylinder.toml", args.threads)
        jobs = {name: partial(run, f"mesh.file={mesh}", *own) for name, own in fluids.items()}
        runs, rows = interleave(jobs, args.repeats), []
    for name, own in runs.items():
        drag = 2 * own[0].output["boundaries"]["body"]["force"][0]
        solve = median(run.output["seconds"]["total"] for run in own)
        rows.append([name, *costs(own, runs["Newtonian"]), f"{solve:.2f}", f"{drag:.3f}"])
    if abs(drag / DRAG - 1) > ALLOWED:
        raise SystemExit(f"the drag is {drag}, against {DRAG}")
    return table(["Cylinder", *HEAD, "Solve alone", "Drag"], rows)


def main() -> None:
    """Print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ngsolve", type=Path, metavar="PYTHON", help="a Python with ngsolve")
    parser.add_argument("--threads", type=int, default=2, help="for the die and the cylinder")
    parser.add_argument("--repeats", type=int, default=5)
    args = parser.parse_args()
    compile_bytecode()
    print(convection(args), coathanger(args), cylinder(args), sep="\n")


if __name__ == "__main__":
    main()

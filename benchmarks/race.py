"""Time the five workloads in rheoforge and in each peer, interleaved, as whole processes.

python benchmarks/race.py --ngsolve PYTHON [--fenicsx PYTHON]

peers/README.md says how to install the peers.
"""

from __future__ import annotations

import argparse
import tempfile
from pathlib import Path
from statistics import median
from typing import Any

from processes import WORKLOADS, Peer, Timed, compile_bytecode, make_cylinder_mesh, run_case, table

# The values that peers/README.md lists: u_x at four heights, or the drag on the meshed cylinder.
THINNING = [-0.023697, -0.107923, -0.051621, 0.066271]
REFERENCES = {
    "cavity-thinning": THINNING,
    "cavity-thickening": [-0.196273, -0.205398, 0.187054, 0.551529],
    "cavity-high-order": THINNING,
    "cylinder": [61.29617],
    "cavity-3d": [-0.07369, -0.17277, -0.05773, 0.23865],
}
# For each peer: the option that names its interpreter, and the module to run.
SCRIPTS = {
    "NGSolve, Pardiso": ("ngsolve", "ngsolve_peer"),
    "NGSolve, own Cholesky": ("ngsolve", "ngsolve_cholesky"),
    "FEniCSx": ("fenicsx", "dolfinx_peer"),
}


def run(who: str, workload: str, threads: int, args: argparse.Namespace, **env: str) -> Timed:
    """Time one run of a workload, in rheoforge or in one of the `SCRIPTS`."""
    if who != "rheoforge":
        (flag, module), cells = SCRIPTS[who], ["--cells", args.cells] * bool(args.cells)
        return getattr(args, flag).run(module, workload, "--threads", threads, *cells)
    settings = [f"mesh.file={args.mesh.resolve()}"] if workload == "cylinder" else []
    if args.cells and workload != "cylinder":
        settings = [f"mesh.cells={[args.cells] * (3 if workload == 'cavity-3d' else 2)}"]
    return run_case(WORKLOADS / f"{workload}.toml", threads, *settings, **env)


def error(workload: str, output: dict[str, Any]) -> float:
    """Return the largest error of the velocity at the probes, or the drag's relative error."""
    reference = REFERENCES[workload]
    if workload == "cylinder":
        drag = output.get("drag") or output["boundaries"]["cylinder"]["force"][0]
        return float(abs(drag / reference[0] - 1))
    values = output.get("u_x") or [probe["velocity"][0] for probe in output["probes"]]
    return float(max(abs(a - b) for a, b in zip(values, reference, strict=True)))


def race(workload: str, args: argparse.Namespace) -> list[list[object]]:
    """Return the table's rows for one workload: one for each solver and number of threads."""
    contenders = ["rheoforge", *(name for name in SCRIPTS if getattr(args, SCRIPTS[name][0]))]
    if workload == "cavity-3d" and args.ngsolve:
        contenders.remove("NGSolve, own Cholesky")
    with tempfile.TemporaryDirectory() as empty:
        cold = run("rheoforge", workload, max(args.threads), args, RHEOFORGE_CACHE=empty).seconds
    for who in contenders if args.repeats > 1 else contenders[:1]:
        run(who, workload, max(args.threads), args)  # fills the caches
    runs: dict[tuple[int, str], list[Timed]] = {}
    for _ in range(args.repeats):
        for threads in args.threads:
            for who in contenders:
                runs.setdefault((threads, who), []).append(run(who, workload, threads, args))
    rows: list[list[object]] = []
    for (threads, who), own in runs.items():
        times = [each.seconds for each in own]
        ours = median(each.seconds for each in runs[threads, "rheoforge"])
        rows.append(
            [
                *(workload, threads, who),
                f"{median(times):.2f} ({min(times):.2f}-{max(times):.2f})",
                f"{median(times) / ours:.1f}",
                f"{max(each.peak_mb for each in own):.0f}",
                f"{error(workload, own[0].output):.1e}",
                f"{cold:.1f}" if (threads, who) == (max(args.threads), "rheoforge") else "",
            ]
        )
    return rows


def main() -> None:
    """Race the workloads that the command line names, and print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", default=list(REFERENCES), metavar="WORKLOAD")
    for name in ("ngsolve", "fenicsx"):
        parser.add_argument(f"--{name}", type=Path, metavar="PYTHON", help=f"a Python with {name}")
    parser.add_argument("--mesh", type=Path, help="the cylinder's mesh; by default Gmsh makes it")
    parser.add_argument("--threads", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--cells", type=int, help="along a cavity's side")
    args = parser.parse_args()
    if "cylinder" in args.workloads and not args.mesh:
        args.mesh = make_cylinder_mesh()
    # NGSolve runs its own threads, so OpenBLAS need start none.
    args.ngsolve = args.ngsolve and Peer(args.ngsolve, args.mesh, OPENBLAS_NUM_THREADS="1")
    args.fenicsx = args.fenicsx and Peer(args.fenicsx, args.mesh)
    compile_bytecode()
    rows = [row for workload in args.workloads for row in race(workload, args)]
    head = ["Workload", "Threads", "Solver", "Seconds", "Ratio", "Peak MB", "Error", "Cold"]
    print(table(head, rows))


if __name__ == "__main__":
    main()

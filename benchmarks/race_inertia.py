"""Time the drag of Schaefer and Turek's 2D cylinder to 0.01 %, in rheoforge and in NGSolve.

python benchmarks/race_inertia.py --ngsolve PYTHON

The runs are whole processes, interleaved. peers/README.md says how to install NGSolve.
"""

from __future__ import annotations

import argparse
import tempfile
from pathlib import Path
from statistics import median

from processes import PEERS, WORKLOADS, Peer, Timed, compile_bytecode, make_mesh, run_case, table

DRAG, ALLOWED = 5.57953523384, 1e-4
_TO_COEFFICIENT = 2 / (0.2**2 * 0.1)


def error(run: Timed) -> float:
    """Return the relative error of a run's drag."""
    output = run.output
    drag = output.get("drag") or _TO_COEFFICIENT * output["boundaries"]["cylinder"]["force"][0]
    return float(abs(drag / DRAG - 1))


def main() -> None:
    """Print the table, and fail if either solver misses the accuracy."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ngsolve", type=Path, required=True, metavar="PYTHON")
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--repeats", type=int, default=11)
    args = parser.parse_args()
    peer = Peer(args.ngsolve, None, OPENBLAS_NUM_THREADS="1")
    compile_bytecode()
    with tempfile.TemporaryDirectory() as folder:
        mesh = make_mesh(PEERS / "schaefer_turek.geo", Path(folder, "channel.msh"))
        case = WORKLOADS / "schaefer-turek.toml"
        rounds = [
            (
                run_case(case, args.threads, f"mesh.file={mesh}"),
                peer.run("ngsolve_inertia", "--threads", args.threads),
            )
            for _ in range(args.repeats + 1)
        ][1:]  # the first fills the caches
    rows, ours = [], median(own.seconds for own, _ in rounds)
    for name, runs in zip(("rheoforge", "NGSolve"), zip(*rounds, strict=True), strict=True):
        times = [run.seconds for run in runs]
        spread = f"{median(times):.3f} ({min(times):.3f}-{max(times):.3f})"
        memory = f"{max(run.peak_mb for run in runs):.0f}"
        rows.append([name, spread, f"{median(times) / ours:.1f}", memory, f"{error(runs[0]):.1e}"])
    print(table(["Solver", "Seconds", "Ratio", "Peak MB", "Error"], rows))
    if max(map(error, rounds[0])) > ALLOWED:
        raise SystemExit(f"a drag is off by more than {ALLOWED:g}")


if __name__ == "__main__":
    main()

"""Time the workloads in this checkout and in another, interleaved, as whole processes.

python benchmarks/beside.py OTHER_CHECKOUT [WORKLOAD ...], on a quiet machine
"""

from __future__ import annotations

import argparse
import compileall
import os
from pathlib import Path
from statistics import median

from processes import WORKLOADS, make_cylinder_mesh, run_case, table


def main() -> None:
    """Print each workload's median time, peak memory and counts in both checkouts."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path)
    parser.add_argument("workloads", nargs="*", metavar="WORKLOAD")
    parser.add_argument("--repeats", type=int, default=7)
    args = parser.parse_args()
    checkouts = args.other.resolve(), Path(__file__).resolve().parents[1]
    make_cylinder_mesh()
    for checkout in checkouts:
        for folder in ("", "codegen", "runtime"):
            compileall.compile_dir(checkout / "rheoforge" / folder, quiet=1, force=True)
    os.chdir(WORKLOADS)  # `python -m` would prefer a package in the current folder
    rows = []
    for name in args.workloads or sorted(case.stem for case in WORKLOADS.glob("*.toml")):
        rounds = [
            [run_case(WORKLOADS / f"{name}.toml", 2, PYTHONPATH=str(each)) for each in checkouts]
            for _ in range(args.repeats + 1)
        ]
        row: list[object] = [name]
        for runs in zip(*rounds[1:], strict=True):  # the first round fills the caches
            summary = runs[0].output
            row += [f"{median(run.seconds for run in runs):.3f}", f"{summary['peak_mb']:.0f}"]
            row.append(f"{summary['iterations']}, {summary['linear_solves']}")
        rows.append(row)
    head = ["Seconds", "MB", "Tangents, solves"]
    print(table(["Workload", *(f"{h} ({who})" for who in ("other", "this") for h in head)], rows))


if __name__ == "__main__":
    main()

"""The estimated errors of temperatures and states, over their true errors.

    python -m benchmarks.accuracy.scalars [CASE ...]

The truth is a closed form where there is one, and else a solve at degree 4 on a finer mesh.
"""

from __future__ import annotations

import logging
import sys
from collections.abc import Iterator

import numpy as np

import rheoforge as rf
from benchmarks.accuracy.coupled import CASES, Case, field_of, reference
from rheoforge.results.outputs import outputs_of
from rheoforge.solution import results_of

ROUNDING = 1e-8  # a smaller true error is within the references' own


def ratios(case: Case, solution: rf.Solution) -> Iterator[tuple[str, float, float]]:
    """Yield each estimate's name, its value, and the true error."""
    summary, (truth, values) = solution.summary(), reference(case)
    estimate, results = summary["estimate"], results_of(solution)
    field = results.temperature if case.scalar == "T" else results.states[case.scalar]
    rules = list(field.basis.cell_points(8))
    points, weights = (
        np.concatenate([getattr(r, n) for r in rules]) for n in ("points", "weights")
    )
    true = truth(points)
    misses = field_of(solution, case.scalar)(points) - true
    entry = summary["heat"] if case.scalar == "T" else summary["state"][case.scalar]
    error = np.sqrt(np.average(misses**2, weights=weights)) / (entry["max"] - entry["min"])
    yield "field", estimate.get("temperature") or estimate["state"][case.scalar], error
    outputs = outputs_of(summary)
    for name, path in (("relative", "dissipation"), ("heat_flow", case.wall)):
        if path in values:
            yield name, estimate[name], abs(outputs[path].value / values[path] - 1)


def main(names: list[str]) -> None:
    """Print each run's estimates and ratios, and their spread."""
    logging.getLogger("rheoforge").setLevel(logging.ERROR)
    found: dict[str, list[float]] = {}
    shares = []
    for name in names or CASES:
        case = CASES[name]
        for kind, level, degree in case.runs:
            try:
                solution = case.problem(kind, level, degree).solve()
            except rf.NotConverged:
                print(f"{name:12} {kind:8} x{level} k={degree}  no steady flow on this mesh")
                continue
            seconds, line = solution.summary()["seconds"], ""
            shares.append(seconds["estimate"] / seconds["total"])
            for what, estimate, error in ratios(case, solution):
                line += f"  {what} {error:.1e} x{estimate / max(error, 1e-16):<7.2g}"
                if error > ROUNDING:
                    found.setdefault(what, []).append(estimate / error)
            print(f"{name:12} {kind:8} x{level} k={degree}{line}", flush=True)
    for what, own in found.items():
        print(
            f"{what}: {len(own)} runs, least {min(own):.2g}, median {np.median(own):.2g}, "
            f"{np.mean(np.array(own) < 10):.0%} below 10"
        )
    print(f"the estimate's median share of a run: {np.median(shares):.1%}")


if __name__ == "__main__":
    main(sys.argv[1:])

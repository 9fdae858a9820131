"""Whether flows with heat or a state truly meet the accuracy that they say they meet.

python -m benchmarks.accuracy.scalar_goals [CASE ...]
"""

from __future__ import annotations

import logging
import sys

import rheoforge as rf
from benchmarks.accuracy.coupled import CASES, reference
from rheoforge.results.outputs import outputs_of, scales_of

# The accuracy, and the first round's kind of cell and degree.
REQUESTS = ((1e-2, "quad", 1), (1e-3, "triangle", 2), (1e-4, "quad", 2))


def main(names: list[str]) -> None:
    """Ask for each goal by itself, and print its true error over the request."""
    logging.getLogger("rheoforge").setLevel(logging.ERROR)
    shares, unmet = [], 0
    for name in names or CASES:
        case = CASES[name]
        for path in case.goals:
            line = f"{name:14}{path:36}"
            for accuracy, kind, degree in REQUESTS[:: case.stride]:
                problem = case.problem(kind, 1, degree).replace(accuracy=accuracy, goals=[path])
                try:
                    solution = problem.solve()
                except rf.NotConverged as stop:
                    line, unmet = f"{line} | {stop}", unmet + 1
                    continue
                summary, true = solution.summary(), reference(case)[1][path]
                outputs, rounds = outputs_of(summary), summary["accuracy"]["rounds"]
                size = abs(true)
                if outputs[path].kind == "temperature":
                    size = min(size, scales_of(outputs, solution.mesh)[path])
                shares.append(abs(outputs[path].value - true) / size / accuracy)
                line += f" | {shares[-1]:7.1g} in {len(rounds)}, {rounds[-1]['cells']:5} cells"
                line += f" k={solution.degree} {summary['seconds']['total']:4.1f} s"
            print(line, flush=True)
    print(f"{len(shares)} met, with a true error of at most {max(shares):.2g}; {unmet} not met")


if __name__ == "__main__":
    main(sys.argv[1:])

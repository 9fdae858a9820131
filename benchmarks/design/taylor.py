"""Taylor tests of the derivatives: |J(q + h d) - J(q) - h J'(q) d| must fall as h^2.

Each case is tried for each of its outputs by each of its inputs, over four steps, with a direction
d of the input's own size. The tangent must give what the adjoint does. Run it as
`python -m benchmarks.design.taylor [--linear iterative] [CASE ...]`, also under mpiexec with
`--linear petsc`. The status is 1 if any rate is below 1.95.
"""

from __future__ import annotations

import argparse
import logging
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

import rheoforge as rf
from benchmarks.design.taylor_cases import CASES

LEAST_RATE = 1.95
STEPS = 1e-3 / 2 ** np.arange(4)
_ROUNDING = 2e-10  # a remainder below this share of an output, or of its change, has no rate


class Outcome(NamedTuple):
    """One output by one input. The `rate` is the least, and infinite if the output is linear."""

    path: str
    key: str
    rate: float
    gap: float  # between the adjoint and the tangent, as a share of the output's size


def taylor_test(
    problem: rf.Problem, paths: Sequence[str], keys: Sequence[str]
) -> Iterator[Outcome]:
    """Yield the outcome of each path by each key."""
    solution, random = problem.solve(), np.random.default_rng(0)
    adjoint = {path: solution.derivative([path], keys)[path] for path in paths}
    for key in keys:
        value = np.asarray(problem.input(key))
        sizes = np.where(value == 0, abs(value).max() or 1.0, value)
        direction = sizes * (random.uniform(0.2, 1, value.shape) if value.ndim else 1)
        moved = [
            problem.with_inputs({key: value + h * direction}).solve(start=solution) for h in STEPS
        ]
        tangent = solution.derivative(paths, [key])
        for path in paths:
            slope, other = (np.vdot(own[path][key], direction) for own in (adjoint, tangent))
            changes = np.array([own.value(path) for own in moved]) - solution.value(path)
            size = abs(solution.value(path)) + abs(slope)
            remainders = abs(changes - STEPS * slope)
            has_rate = remainders[1:] > _ROUNDING * size
            rates = np.log2(remainders[:-1][has_rate] / remainders[1:][has_rate])
            yield Outcome(path, key, rates.min(initial=np.inf), abs(slope - other) / (size or 1.0))


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.design.taylor", description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)}; all by default")
    parser.add_argument("--linear", default="direct")
    args, misses = parser.parse_args(), 0
    print("| Case | Pairs | Least rate | Adjoint against tangent |\n|---|---|---|---|")
    for name in args.cases or CASES:
        problem, paths, keys = CASES[name]()
        found = list(taylor_test(problem.replace(linear=args.linear, tolerance=1e-12), paths, keys))
        least, gap = min(own.rate for own in found), max(own.gap for own in found)
        print(f"| {name} | {len(found)} | {least:.3f} | {gap:.0e} |", flush=True)
        for own in (own for own in found if not own.rate > LEAST_RATE or not own.gap < 1e-6):
            misses += 1
            print(f"MISSED: {own}")
    return int(misses > 0)


if __name__ == "__main__":
    logging.getLogger("rheoforge").setLevel(logging.ERROR)
    raise SystemExit(main())

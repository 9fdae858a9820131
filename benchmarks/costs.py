"""Fit the constants by which `linear = "auto"` estimates the time of each linear solver.

    python benchmarks/costs.py

Each problem is solved with both solvers, on one thread. The factorisations in double precision set
the unit of work. Copy the constants that are printed to `runtime/linear/costs.py`.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any
from unittest.mock import patch

import numpy as np
from processes import table
from scipy.optimize import nnls

import rheoforge as rf
from rheoforge.runtime.linear import choice, costs
from rheoforge.runtime.linear.direct.backend import suits_single_precision
from rheoforge.runtime.linear.saddle import Saddle

FLUID = rf.laws["p-stokes"](mu=2, r=1.5, delta=0.1)
WALLS = {"default": rf.Velocity(0)}


def cavity(kind: str, cells: list[int], degree: int) -> rf.Problem:
    lid = rf.Velocity([1, 0, 0][: len(cells)])
    return rf.Problem(rf.box(kind, cells), FLUID, {"top": lid} | WALLS, degree)


def slit(cells: list[int], degree: int) -> rf.Problem:
    """Return a thin die of tetrahedra, each twice as wide as it is thick."""
    mesh = rf.box("tet", cells, [(0, 2 * cells[0]), (0, 2 * cells[1]), (0, cells[2])], 0.05)
    ends = {"left": rf.Pressure(10 * cells[0]), "right": rf.Pressure(0)}
    return rf.Problem(mesh, FLUID, ends | WALLS, degree)


PROBLEMS: dict[str, Callable[[], rf.Problem]] = {
    "squares, k = 1": lambda: cavity("quad", [128, 128], 1),
    "squares, k = 4": lambda: cavity("quad", [40, 40], 4),
    "triangles, k = 2": lambda: cavity("triangle", [48, 48], 2),
    "cubes, k = 1": lambda: cavity("hex", [12, 12, 12], 1),
    "cubes, k = 2": lambda: cavity("hex", [7, 7, 7], 2),
    "polyhedra, k = 1": lambda: cavity("voronoi", [6, 6, 6], 1),
    "tetrahedra, k = 1": lambda: cavity("tet", [8, 8, 8], 1),
    "a slit, k = 2": lambda: slit([10, 8, 2], 2),
}


@dataclass
class Run:
    """The system of a run, and the processor's seconds in its linear solver."""

    saddle: Saddle
    seconds: float = 0.0


def measure(problem: rf.Problem, linear: str) -> Run:
    """Solve a problem, and time the calls to its linear solver."""
    runs: list[Run] = []

    def timed(function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            started = time.process_time()
            try:
                return function(*arguments)
            finally:
                runs[-1].seconds += time.process_time() - started

        return call

    def make(saddle: Saddle, *_: object) -> Any:
        runs.append(Run(saddle))
        backend = timed(choice.Choice)(saddle, linear)
        backend.factorise, backend.solve = timed(backend.factorise), timed(backend.solve)
        return backend

    with patch.object(choice, "make_backend", make):
        problem.solve(threads=1)
    return runs[-1]


def main() -> None:
    measure(cavity("quad", [20, 20], 1), "iterative")  # so that no timed run imports SciPy
    problems = [make() for make in PROBLEMS.values()]
    runs = [measure(problem, "direct") for problem in problems]
    direct = np.array([run.seconds for run in runs])
    iterative = np.array([measure(problem, "iterative").seconds for problem in problems])

    saddles = [run.saddle for run in runs]
    work = np.array([costs.direct_cost(saddle.ordering.best).work for saddle in saddles])
    single = np.array([suits_single_precision(saddle, saddle.ordering.best) for saddle in saddles])
    rate = np.median((work / direct)[~single])
    share = np.median((rate * direct / work)[single])
    counts = np.array([costs.iterative_counts(saddle)[0] for saddle in saddles])
    # Dividing by the measured work makes this a fit of the relative errors.
    factors = nnls(counts / (rate * iterative)[:, None], np.ones(len(runs)))[0]

    seconds = direct, work * np.where(single, share, 1) / rate, iterative, counts @ factors / rate
    rows = [
        [name, *(f"{value:.2f}" for value in values)]
        for name, *values in zip(PROBLEMS, *seconds, strict=True)
    ]
    print(table(["Problem", "Direct (s)", "Fitted", "Iterative (s)", "Fitted"], rows))
    print(f"# A second is {rate:.1e} units of work.")
    print(f"SINGLE_SHARE = {share:.2f}")
    print("ITERATIVE_WORK =", ", ".join(f"{round(factor, -2):_.0f}" for factor in factors))


if __name__ == "__main__":
    main()

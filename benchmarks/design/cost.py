"""Time one output's derivatives by 10,000 inputs beside the nonlinear solve, and their memory.

python -m benchmarks.design.cost [CASE ...] [--threads 2] [--repeats 3], on a quiet machine

Each run is a process of its own. It solves from rest, notes its peak memory, differentiates, and
notes the peak again. A last solve checks the gradient along a random direction.
"""

from __future__ import annotations

import argparse
import logging
import multiprocessing
import resource
import time
from collections.abc import Callable
from statistics import median
from typing import Any, NamedTuple

import numpy as np

import rheoforge as rf

Case = tuple[rf.Problem, str, str]  # with its output's path and its input's key

_STEP = 1e-3


def _field(count: int) -> np.ndarray:
    return np.random.default_rng(0).uniform(0.8, 1.2, count)


def _cavity(cells: list[int], **options: Any) -> Case:
    mesh = rf.box("quad" if len(cells) == 2 else "hex", cells)
    fluid = rf.laws["carreau"](eta0=_field(mesh.n_cells), lam=10, n=0.3)
    sides = {"top": rf.Velocity([1, 0, 0][: len(cells)]), "default": rf.Velocity(0)}
    probes = [[0.51, 0.72, 0.43][: len(cells)]]
    problem = rf.Problem(mesh, fluid, sides, probes=probes, **options)
    return problem, "probes[0].velocity[0]", "fluid.parameters.eta0"


def _channel(fluid: rf.Fluid, name: str, temperature: float | None = None, **options: Any) -> Case:
    mesh = rf.box("quad", [200, 50], [[0, 4], [0, 1]])
    sides = {
        "left": rf.FlowRate(1, temperature=temperature),
        "right": rf.Pressure(0),
        "default": rf.Velocity(0, temperature=temperature),
    }
    problem = rf.Problem(mesh, fluid, sides, **options)
    return problem, "boundaries.left.pressure", f"fluid.parameters.{name}"


def _yield_stress() -> Case:
    return _channel(rf.Law(shear_stress="tau_y + gdot")(tau_y=5 * _field(10_000)), "tau_y")


def _heat() -> Case:
    law = rf.Law(viscosity="exp(-T) * (1 + (10*gdot)^2)^-0.3")
    return _channel(law(k=0.1 * _field(10_000)), "k", 0, heat=rf.Heat(conductivity="k", capacity=5))


def _buoyancy() -> Case:
    mesh = rf.box("quad", [100, 100])
    fluid = rf.Law(shear_rate="tau + 1e4 * tau^3")(rho=_field(10_000) + mesh.cell_centres[:, 0])
    problem = rf.Problem(mesh, fluid, {"default": rf.Slip(0)}, force=[0, "-rho"])
    return problem, "rms_speed", "fluid.parameters.rho"


def _bed() -> Case:
    mesh = rf.box("hex", [100, 100, 1], [[0, 8e4], [0, 8e4], [0, 1e3]])
    sides = {
        "left": rf.Periodic("right"),
        "front": rf.Periodic("back"),
        "bottom": rf.Slip(2000 * _field(10_000)),
        "top": rf.Traction(0),
    }
    fluid = rf.Law(shear_rate="2e-16 * tau^3")()
    problem = rf.Problem(mesh, fluid, sides, force=[78, 0, -8927], degree=1)
    return problem, "rms_speed", "boundary.bottom.slip"


CASES: dict[str, Callable[[], Case]] = {
    "cavity": lambda: _cavity([100, 100]),
    "cavity-iterative": lambda: _cavity([100, 100], linear="iterative"),
    "cube": lambda: _cavity([22, 22, 22], degree=1, linear="iterative"),
    "yield-stress": _yield_stress,
    "buoyancy": _buoyancy,
    "bed": _bed,
    "heat": _heat,
}


class Run(NamedTuple):
    """The seconds and peak megabytes after the solve, and what the derivatives added to them."""

    inputs: int
    solves: int
    seconds: float
    added_seconds: float
    peak: float
    added_peak: float
    error: float


def measure(name: str, threads: int, is_checked: bool) -> Run:
    """Solve and differentiate one case in this process."""
    logging.getLogger("rheoforge").setLevel(logging.ERROR)
    problem, path, key = CASES[name]()
    marks = [_mark()]
    solution = problem.solve(threads=threads)
    marks.append(_mark())
    gradient = solution.derivative(path, key)
    marks.append(_mark())
    (began, _), (solved, peak), (ended, last_peak) = marks
    error, value = 0.0, problem.input(key)
    if is_checked:
        step = _STEP * value * np.random.default_rng(1).uniform(0, 1, len(value))
        moved = (problem.with_inputs({key: value + sign * step}) for sign in (1, -1))
        above, below = (own.solve(start=solution).value(path) for own in moved)
        error = abs((above - below) / 2 - gradient @ step) / abs(gradient * step).sum()
    costs = solved - began, ended - solved, peak, last_peak - peak
    return Run(len(value), solution.summary()["iterations"], *costs, error)


def _mark() -> tuple[float, float]:
    return time.perf_counter(), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.design.cost", description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)}; all by default")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    print("| Case | Inputs | Newton steps | Solve, s | Added | Peak, MB | Added | Error |")
    print("|---" * 8 + "|")
    for name in args.cases or CASES:
        jobs = [(name, args.threads, not repeat) for repeat in range(args.repeats + 1)]
        with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
            first, *runs = pool.starmap(measure, jobs, chunksize=1)  # the first fills the caches
        seconds, peak = median(run.seconds for run in runs), median(run.peak for run in runs)
        added = median(run.added_seconds / run.seconds for run in runs)
        grown = max(run.added_peak / run.peak for run in runs)
        print(
            f"| {name} | {first.inputs:,} | {first.solves} | {seconds:.2f} | {100 * added:.0f} % "
            f"| {peak:.0f} | {100 * grown:.0f} % | {first.error:.0e} |",
            flush=True,
        )


if __name__ == "__main__":
    main()

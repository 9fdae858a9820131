"""Compare the estimates of viscoelastic flows with their true errors.

    python -m benchmarks.accuracy.stresses

Each row gives the true relative error of a flow's load and of its stress, and the estimates over
those. The cylinder's drags are Claus and Phillips's (2013), and its stress is a finer solve's.
The channel of a linear Phan-Thien-Tanner fluid has a closed form.
"""

from __future__ import annotations

import logging
import sys
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import Any

import numpy as np

import rheoforge as rf
from benchmarks.accuracy.bodies import strip
from rheoforge.arrays import Floats
from rheoforge.solution import results_of

LEAST = 0.3  # the estimate over the true error
DRAGS = {0.3: 123.192, 0.6: 117.776}
Row = tuple[str, rf.Solution, float, Callable[[Floats], Floats]]


def cylinder(time: float, cells: int, degree: int, **options: Any) -> rf.Problem:
    """Return the flow of an Oldroyd-B fluid past half a cylinder."""
    sides = {
        "cylinder": rf.Velocity(0, "x^2 + y^2 < 1.0001"),
        "middle": rf.Slip(0, "y < 1e-9"),
        "default": rf.Velocity(["1.5*(1 - y^2/4)", 0]),
    }
    fluid = rf.laws["oldroyd-b"](eta_s=0.59, eta_p=0.41, lam=time)
    return rf.Problem(strip("drawn", cells, 2), fluid, sides, degree=degree, **options)


def channel(wall: float, kind: str, cells: int, degree: int, **options: Any) -> rf.Problem:
    """Return half a channel of a thinning fluid with no solvent, at the shear stress `wall`."""
    law = rf.Law(stress="C - eye(3)", conformation={"C": "-(1 + (trace(C) - 3)/4)*(C - eye(3))"})
    sides = {"left": rf.Pressure(2 * wall), "right": rf.Pressure(0)}
    sides = {**sides, "bottom": rf.Slip(0), "top": rf.Velocity(0)}
    mesh = rf.box(kind, [cells, cells], [[0, 2], [0, 1]])
    return rf.Problem(mesh, law(), sides, degree=degree, **options)


def channel_flow_rate(wall: float) -> float:
    """Return the flow rate through the `channel`, whose shear rate is t + t^3 / 2 at a stress t."""
    return wall / 3 + wall**3 / 10


def channel_stress(wall: float, points: Floats) -> Floats:
    """Return the stress (n, 3, 3) in the `channel`."""
    stress, shear = np.zeros((len(points), 3, 3)), -wall * points[:, 1]
    stress[:, 0, 0], stress[:, 0, 1], stress[:, 1, 0] = 2 * shear**2, shear, shear
    return stress


def stress_error(flow: rf.Solution, true: Callable[[Floats], Floats]) -> float:
    """Return the relative L2 error of a flow's stress."""
    squares = np.zeros(2)
    for rule in results_of(flow).basis.cell_points(flow.degree + 3):
        stress, found = (
            true(rule.points),
            flow.sample(rule.items[rule.rows], rule.points, ["stress"]),
        )
        squares += (
            np.nansum(np.square([found["stress"] - stress, stress]), axis=(2, 3)) @ rule.weights
        )
    return float(np.sqrt(squares[0] / squares[1]))


def rows() -> Iterator[Row]:
    """Yield each flow's name, its solution, the true error of its load, and its true stress."""
    for wall, kind, cells, degree in product((1, 1.5), ("quad", "triangle"), (2, 4), (1, 2)):
        name = f"channel {wall}, {cells} {kind}, k = {degree}"
        try:
            flow = channel(wall, kind, cells, degree).solve()
        except rf.NotConverged:
            print(f"{name:34} not converged")
            continue
        found = flow.summary()["boundaries"]["right"]["flow_rate"]
        yield name, flow, abs(found / channel_flow_rate(wall) - 1), partial(channel_stress, wall)
    for time, drag in DRAGS.items():
        finer = partial(cylinder(time, 4, 3).solve().stress, outside="nan")
        for cells, degree in product((1, 2, 3), (1, 2)):
            name = f"cylinder {time}, {cells} cells, k = {degree}"
            try:
                flow = cylinder(time, cells, degree).solve()
            except rf.NotConverged:
                print(f"{name:34} not converged")
                continue
            found = 2 * flow.summary()["boundaries"]["cylinder"]["force"][0]
            yield name, flow, abs(found / drag - 1), finer


def main() -> int:
    """Print the table, and return 1 if an estimate is too low."""
    logging.getLogger("rheoforge").setLevel(logging.ERROR)
    print(f"{'flow':34} {'load':>7} {'ratio':>6} {'stress':>7} {'ratio':>6} warned")
    least = np.inf
    for name, flow, error, true in rows():
        estimate, of_stress = flow.summary()["estimate"], stress_error(flow, true)
        ratios = estimate["relative"] / error, estimate["stress"] / of_stress
        warned = "yes" if any("stress" in own for own in flow.warnings) else "no"
        print(
            f"{name:34} {error:7.1e} {ratios[0]:6.2f} {of_stress:7.1e} {ratios[1]:6.2f} {warned}",
            flush=True,
        )
        least = min(least, *ratios)
    return int(least < LEAST)


if __name__ == "__main__":
    sys.exit(main())

"""One flow, posed in SI units at very different scales."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

import rheoforge as rf
from benchmarks.validation.figure import Figure
from rheoforge.arrays import Floats

# A length, a speed and a viscosity.
SCALES = {
    "microchannel": (1e-5, 1e-3, 1e-3),
    "die": (1e-3, 10.0, 1e3),
    "glacier": (1e3, 1e-7, 1e14),
    "mantle": (1e6, 1e-9, 1e21),
}
DRIVES = ("velocity", "pressure", "force", "flow rate")
_INDEX = 0.4


def scaled_flow(drive: str, length: float, speed: float, viscosity: float) -> tuple[Floats, int]:
    """The dimensionless velocity and pressure at some points, and the number of tangents."""
    stress = viscosity * speed / length
    fluid = rf.laws["power-law"](K=stress * (length / speed) ** _INDEX, n=_INDEX)
    bed = rf.Slip(f"{5 * stress / speed}*(speed/{speed})^(-2/3)")
    boundaries = {
        "velocity": {"top": rf.Velocity([speed, 0])},
        "pressure": {"left": rf.Pressure(8 * stress), "top": rf.Pressure(0)},
        "force": {"top": rf.Traction(0), "bottom": bed},
        "flow rate": {"left": rf.FlowRate(speed * length), "top": rf.Pressure(0), "bottom": bed},
    }[drive] | {"default": rf.Velocity(0)}
    force = [0, f"-{20 * stress / length}*(1 + x/{length})"] if drive == "force" else None
    mesh = rf.box("quad", [8, 8], distort=0.05, scale=length)
    solution = rf.Problem(mesh, fluid, boundaries, force=force).solve()
    points = length * np.random.default_rng(0).uniform(0.05, 0.95, (40, 2))
    fields = solution.velocity(points) / speed, solution.pressure(points) / stress
    return np.column_stack(fields), solution.summary()["iterations"]


def rescaled(drive: str) -> Iterator[Figure]:
    plain, steps = scaled_flow(drive, 1, 1, 1)
    for name, scales in SCALES.items():
        fields, own_steps = scaled_flow(drive, *scales)
        worst = float((abs(fields - plain) / abs(plain).max(axis=0)).max())
        yield Figure(f"{name}, by {drive}: difference", worst, 1e-6, kind="most")
        yield Figure(f"{name}, by {drive}: iterations", own_steps, steps, 2, "absolute")


def scales() -> Iterator[Figure]:
    """Units.

    A power-law flow (n = 0.4) in a square, at lengths from 1e-5 to 1e6 m and viscosities from 1e-3
    to 1e21 Pa s, against the same flow with unit scales. The last two drives have a Weertman bed.
    The difference is the worst in the scaled velocity and pressure at 40 points.
    """
    return (figure for drive in DRIVES for figure in rescaled(drive))


TABLES = (scales,)

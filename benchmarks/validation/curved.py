"""Flow along curved walls: past a cylinder and a sphere, and in a Couette cell."""

from __future__ import annotations

import math
from collections.abc import Iterator

import rheoforge as rf
from benchmarks.validation.figure import Figure
from benchmarks.validation.meshes import around_a_body, ring, second_order, straight

# The drag, for each power-law index.
_DRAGS = {
    "cylinder in Poiseuille flow": {1: 132.358, 1.5: 311.81, 0.8: 95.008, 0.5: 58.479, 0.3: 42.57},
    "cylinder between moving walls": {1: 99.368, 0.5: 51.881},
    "sphere in a moving tube": {1: 5.9474, 0.8: 5.0200, 0.5: 3.8858, 0.3: 3.252},
}
OUTER_WALLS = {"no slip": rf.Velocity(0), "Navier slip": rf.Slip(1), "free slip": rf.Slip(0)}


def drag(case: str, n: float, cells: int = 8) -> Figure:
    is_sphere = case.startswith("sphere")
    boundaries = {
        "body": rf.Velocity(0, where="x^2 + y^2 < 1.0001"),
        "middle": rf.Slip(0, where="y < 1e-9"),
        "default": rf.Velocity([1, 0]),
    }
    if "Poiseuille" in case:
        profile = "(2*n + 1)/(n + 1)*(1 - (y/2)^(1 + 1/n))"
        boundaries["default"] = rf.Velocity([profile, 0])
    mesh = second_order(around_a_body(cells), axisymmetric=is_sphere)
    solution = rf.Problem(mesh, rf.laws["power-law"](K=1, n=n), boundaries).solve()
    force = solution.summary()["boundaries"]["body"]["force"][0]
    tolerance = 2e-3 if n != 1 else 5e-4 if is_sphere else 1e-4
    scaled = force / (6 * math.pi) if is_sphere else 2 * force
    return Figure(f"{case}, n = {n}", scaled, _DRAGS[case][n], tolerance)


def couette(mesh: rf.Mesh, wall: str, n: float = 1, label: str = "") -> Figure:
    boundaries = {
        "inner": rf.Velocity(["-y", "x"], where="x^2 + y^2 < 1.5"),
        "default": OUTER_WALLS[wall],
    }
    solution = rf.Problem(mesh, rf.laws["power-law"](K=1, n=n), boundaries).solve()
    torque = -solution.summary()["boundaries"]["inner"]["torque"]
    reference = {
        "no slip": 2 * math.pi * (2 / (n * (1 - 2 ** (-2 / n)))) ** n,
        "Navier slip": 4 * math.pi,
        "free slip": 0.0,
    }[wall]
    return Figure(f"{label}{wall}, n = {n}", torque, reference, 4e-3 * math.pi, "absolute")


def confined_bodies() -> Iterator[Figure]:
    """A cylinder in a channel and a sphere in a tube.

    The body has radius 1, the walls are at 2 and the ends at 12; K and the mean speed are 1. The
    figure is the drag, over 6 pi for the sphere. The mesh has 512 second-order quadrilaterals on
    one side of the middle line, at degree 2. The references come from an independent finite
    element solution on curved cells.
    """
    return (drag(case, n) for case, drags in _DRAGS.items() for n in drags)


def couette_cells() -> Iterator[Figure]:
    """A Couette cell.

    The torque on the inner wall, of radius 1 and angular speed 1, for each condition on the outer
    wall, of radius 2. The references are closed forms, and 0.1 % of 4 pi is allowed. The curved
    mesh has 24 x 4 second-order cells and the polygon 192 x 4 straight ones; in both, the edges
    vary in length at random by up to 40 %.
    """
    meshes = {"curved": second_order(ring(24, 4, 0.4)), "polygon": straight(ring(192, 4, 0.4))}
    for name, mesh in meshes.items():
        for wall in OUTER_WALLS:
            yield couette(mesh, wall, label=f"{name}, ")
        yield couette(mesh, "no slip", 0.5, f"{name}, ")


TABLES = confined_bodies, couette_cells

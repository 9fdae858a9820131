"""Flow along curved walls: past a cylinder and a sphere, and in a Couette cell."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

import rheoforge as rf
from benchmarks.validation.figure import Figure
from benchmarks.validation.meshes import around_a_body, ring, second_order, straight

# The drag, for each power-law index.
_DRAGS = {
    "cylinder in Poiseuille flow": {1: 132.358, 1.5: 311.81, 0.8: 95.008, 0.5: 58.479, 0.3: 42.57},
    "cylinder between moving walls": {1: 99.368, 0.5: 51.881},
    "sphere in a moving tube": {1: 5.9474, 0.8: 5.0200, 0.5: 3.8858, 0.3: 3.252},
}
_BINGHAM_DRAGS = {
    "cylinder between moving walls": {0.5: 116.17, 5: 258.8},
    "sphere in a moving tube": {0.5: 7.573, 5: 20.77},
}
OUTER_WALLS = {"no slip": rf.Velocity(0), "Navier slip": rf.Slip(1), "free slip": rf.Slip(0)}


def force_on_body(case: str, fluid: rf.Fluid, cells: int) -> float:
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
    force = rf.Problem(mesh, fluid, boundaries).solve().summary()["boundaries"]["body"]["force"]
    return float(force[0] / (6 * math.pi) if is_sphere else 2 * force[0])


def drag(case: str, n: float, cells: int = 8) -> Figure:
    force = force_on_body(case, rf.laws["power-law"](K=1, n=n), cells)
    tolerance = 2e-3 if n != 1 else 5e-4 if case.startswith("sphere") else 1e-4
    return Figure(f"{case}, n = {n}", force, _DRAGS[case][n], tolerance)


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


def bubble(cells: int = 12) -> Figure:
    blocks = [
        ((cells, cells // 3), lambda s, t: (2**t * np.cos(np.pi * s), 2**t * np.sin(np.pi * s)))
    ]
    boundaries = {"bubble": rf.Slip(0, where="x^2 + y^2 < 1.5"), "default": rf.Velocity([1, 0])}
    problem = rf.Problem(
        second_order(blocks, axisymmetric=True), rf.laws["newtonian"](mu=1), boundaries
    )
    force = problem.solve().summary()["boundaries"]["bubble"]["force"][0]
    ratio = 0.5
    reference = (1 + 1.5 * ratio**5) / (1 - 1.5 * ratio + 1.5 * ratio**5 - ratio**6)
    return Figure("drag over 4 pi", force / (4 * math.pi), reference, 5e-4)


def confined_bodies() -> Iterator[Figure]:
    """A cylinder in a channel and a sphere in a tube.

    The body has radius 1, the walls are at 2 and the ends at 12; K and the mean speed are 1. The
    figure is the drag, over 6 pi for the sphere. The mesh has 512 second-order quadrilaterals on
    one side of the middle line, at degree 2. The references come from an independent finite
    element solution on curved cells.
    """
    yield from (drag(case, n) for case, drags in _DRAGS.items() for n in drags)
    bingham = rf.Law(viscosity="1 + tau_y/sqrt(gdot^2 + 1e-10)")
    for case, drags in _BINGHAM_DRAGS.items():
        for stress, reference in drags.items():
            force = force_on_body(case, bingham(tau_y=stress), 8)
            yield Figure(f"{case}, yield stress {stress}", force, reference, 1e-3)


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


def bubbles() -> Iterator[Figure]:
    """A bubble in a round vessel.

    Free slip on a sphere of radius 1, along which the pressure varies, inside a moving sphere of
    radius 2. The mesh is axisymmetric, of 12 x 4 second-order cells. The reference is the closed
    form (1 + 3 l^5 / 2) / (1 - 3 l / 2 + 3 l^5 / 2 - l^6), where l is the ratio of the radii.
    """
    yield bubble()


TABLES = confined_bodies, couette_cells, bubbles

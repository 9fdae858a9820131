"""Flows that a moving wall drives past round bodies. The wall's work is the dissipation."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

import rheoforge as rf
from benchmarks.accuracy.flows import Flow, Reference
from benchmarks.validation.meshes import Block, around_a_body, curved, drawn, ring, shell, straight
from benchmarks.validation.solids import spheres

DRAG = "boundaries.body.force[0]"
# The drag by power-law index, from P2/P1 finite elements on curved cells, on two or three meshes.
# The sphere's is over 6 pi, and agrees with Haberman and Sayre's series (1958) where n = 1.
_DRAGS = {
    "cylinder": {1: Reference(99.368, 2e-5), 0.5: Reference(51.881, 4e-5)},
    "sphere": {
        1: Reference(5.9474, 2e-5),
        0.5: Reference(3.8858, 5e-5),
        0.3: Reference(3.252, 6e-4),
    },
}

_DISCS = "Disk(1) = {0, 0, 0, 2}; Disk(2) = {0, 0, 0, 1};"
_STRIP = "Rectangle(1) = {-12, 0, 0, 24, 2}; Disk(2) = {0, 0, 0, 1};"
_CUT = "BooleanDifference{ Surface{1}; Delete; }{ Surface{2}; Delete; }"


def _mesh(blocks: Sequence[Block], kind: str, order: int, **options: Any) -> rf.Mesh:
    if order == 1:
        return straight(blocks, None, kind == "triangle", **options)
    return curved(blocks, kind, order, **options)


def strip(kind: str, cells: int, order: int, is_round: bool = False) -> rf.Mesh:
    """Return the half of a channel or a tube round a body of radius 1."""
    if kind == "drawn":
        return drawn(_STRIP + _CUT, 1 / cells, order, axisymmetric=is_round)
    return _mesh(around_a_body(cells), kind, order, axisymmetric=is_round)


def _family(order: int) -> str:
    return "facets" if order == 1 else "bodies"


def couette(n: float, kind: str, cells: Sequence[int], order: int, slips: bool = False) -> Flow:
    """Return a power law's flow between radii 1 and 2, as the inner wall turns at unit rate.

    If the outer wall `slips` against the traction -u, and n = 1, the speed is 1 / r, and friction
    takes a quarter of the work. `cells` are the counts around and across. The kind "drawn" is
    Gmsh's mesh with that count across, and knows its CAD model.
    """
    torque = 4 * math.pi if slips else 2 * math.pi * (2 / (n * (1 - 2 ** (-2 / n)))) ** n

    def problem(**options: Any) -> rf.Problem:
        sides = {
            "inner": rf.Velocity(["-y", "x"], "x^2 + y^2 < 1.01"),
            "default": rf.Slip(1) if slips else rf.Velocity(0),
        }
        if kind == "drawn":
            mesh = drawn(_DISCS + _CUT, 1 / cells[1], order)
        else:
            mesh = _mesh(ring(*cells), kind, order)
        return rf.Problem(mesh, rf.laws["power-law"](K=1, n=n), sides, **options)

    references = {
        "dissipation": Reference(torque * (0.75 if slips else 1)),
        "boundaries.inner.torque": Reference(-torque),
    }
    name = f"Couette, n = {n}, {cells[0]} x {cells[1]} {kind} of order {order}" + ", slip" * slips
    return Flow(name, _family(order), problem, references)


def confined(body: str, n: float, kind: str, cells: int, order: int) -> Flow:
    """Return the flow past half a "cylinder" or a "sphere" of radius 1, between moving walls."""
    drag = _DRAGS[body][n] * (0.5 if body == "cylinder" else 6 * math.pi)

    def problem(**options: Any) -> rf.Problem:
        mesh = strip(kind, cells, order, body == "sphere")
        sides = {
            "body": rf.Velocity(0, "x^2 + y^2 < 1.0001"),
            "middle": rf.Slip(0, "y < 1e-9"),
            "default": rf.Velocity([1, 0]),
        }
        return rf.Problem(mesh, rf.laws["power-law"](K=1, n=n), sides, **options)

    name = f"{body}, n = {n}, {cells} {kind} of order {order}"
    return Flow(name, _family(order), problem, {"dissipation": drag, DRAG: drag})


def cylinder_in_a_stream(fluid: str, cells: int) -> Flow:
    """Return Poiseuille flow of a "Newtonian" or a "thinning" fluid past half a cylinder.

    The drags are NGSolve's, at orders 4 to 6. The published Newtonian one is 132.36.
    """
    r, drag = {"Newtonian": (2, 132.35745), "thinning": (1.4, 61.30910)}[fluid]

    def problem(**options: Any) -> rf.Problem:
        sides = {
            "cylinder": rf.Velocity(0, "x^2 + y^2 < 1.0001"),
            "middle": rf.Slip(0, "y < 1e-9"),
            "default": rf.Velocity(["1.5*(1 - y^2/4)", 0]),
        }
        law = rf.laws["p-stokes"](mu=2, delta=0.1, r=r)
        return rf.Problem(strip("drawn", cells, 2), law, sides, **options)

    references = {"boundaries.cylinder.force[0]": Reference(drag / 2, 3e-7)}
    return Flow(f"cylinder in a {fluid} stream, {cells} drawn", "bodies", problem, references)


def vessel_drag(is_bubble: bool) -> Reference:
    """Return the drag on a unit sphere at the centre of one of radius 2 (Happel and Brenner)."""
    q = 0.5
    if is_bubble:
        return Reference(4 * math.pi * (1 + 1.5 * q**5) / (1 - 1.5 * q + 1.5 * q**5 - q**6))
    return Reference(6 * math.pi * (1 - q**5) / (1 - 2.25 * q + 2.5 * q**3 - 2.25 * q**5 + q**6))


def vessel(is_bubble: bool, kind: str, cells: int, order: int) -> Flow:
    """Return the axisymmetric flow past a ball or a bubble, inside a moving sphere."""
    blocks = [
        ((4 * cells, cells), lambda s, t: (2**t * np.cos(np.pi * s), 2**t * np.sin(np.pi * s)))
    ]

    def problem(**options: Any) -> rf.Problem:
        body = (rf.Slip if is_bubble else rf.Velocity)(0, "x^2 + y^2 < 1.0001")
        mesh = _mesh(blocks, kind, order, axisymmetric=True)
        sides = {"body": body, "default": rf.Velocity([1, 0])}
        return rf.Problem(mesh, rf.laws["newtonian"](mu=1), sides, **options)

    name = f"{'bubble' if is_bubble else 'ball'} in a vessel, {cells} {kind} of order {order}"
    drag = vessel_drag(is_bubble)
    return Flow(name, _family(order), problem, {"dissipation": drag, DRAG: drag})


def turning_sphere(n: float, kind: str, size: float, order: int) -> Flow:
    """Return a power law's flow as a unit sphere turns in one of radius 2, in shells that turn too.

    `size` is that of the tetrahedra, or else the count of cells along a sixth of the sphere.
    """
    sines = math.sqrt(math.pi) * math.gamma((3 + n) / 2) / math.gamma(2 + n / 2)
    torque = Reference(2 * math.pi * (3 / (n * (1 - 2 ** (-3 / n)))) ** n * sines)

    def problem(**options: Any) -> rf.Problem:
        if kind == "tet":
            mesh = drawn(spheres(1, 2), size, order)
        else:
            mesh = _mesh(shell(int(size), int(size) // 2), kind, order)
        inner = rf.Velocity(["-y", "x", 0], "x^2 + y^2 + z^2 < 1.5")
        sides = {"inner": inner, "default": rf.Velocity(0)}
        return rf.Problem(mesh, rf.laws["power-law"](K=1, n=n), sides, **options)

    references = {"dissipation": torque, "boundaries.inner.torque[2]": torque * -1}
    name = f"turning sphere, n = {n}, {kind} {size} of order {order}"
    return Flow(name, "facets" if order == 1 else "solids", problem, references)

"""Newtonian flows with singularities: an L, a contraction, stick-slip and an orifice."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
import sympy as sp

import rheoforge as rf
from benchmarks.accuracy.flows import INLET, OUTLET, Flow, Reference, integral
from benchmarks.validation.meshes import Block, straight
from rheoforge.arrays import Floats

EXPONENT = 0.544483736782464  # the root of sin(3 pi l / 2) = l
# The excess loss over twice the wall stress, in plane and in round flow. Taylor-Hood elements in
# NGSolve, on meshes graded geometrically to the corner, give these digits at orders 9 and 11.
_LOSSES = {"contraction": (0.3741256, 0.5635438), "stick-slip": (0.1432755, 0.2221161)}
_X, _Y = sp.symbols("x y", real=True)


class ClosedForm:
    """The fields of a Stokes flow of unit viscosity, as functions of points (n, 2)."""

    def __init__(self, velocity: Sequence[sp.Expr], pressure: sp.Expr) -> None:
        gradient = sp.Matrix(velocity).jacobian([_X, _Y])
        self.velocity = self._function(velocity, (2,))
        self.pressure = self._function([pressure], ())
        self.stress = self._function(list(gradient + gradient.T), (2, 2))

    @staticmethod
    def _function(terms: Sequence[sp.Expr], shape: tuple[int, ...]) -> Callable[[Floats], Floats]:
        function = sp.lambdify([_X, _Y], terms, cse=True)
        return lambda points: np.transpose(function(*np.transpose(points))).reshape(-1, *shape)

    def traction(self, points: Floats, normal: Floats) -> Floats:
        """Return the total traction (n, 2) on a line of the given unit normal."""
        return self.stress(points) @ normal - np.outer(self.pressure(points), normal)

    def power(self, start: Sequence[float], end: Sequence[float], is_round: bool = False) -> float:
        """Return the work done in unit time on the fluid to the left of a segment."""
        step = np.subtract(end, start)

        def density(s: Floats) -> Floats:
            points = start + np.outer(s, step)
            work = self.velocity(points) * self.traction(points, step[::-1] * [1, -1])
            return work.sum(axis=1) * (2 * np.pi * points[:, 1] if is_round else 1)

        return integral(density, np.linspace(0, 1, 17)).value


@cache
def verfuerth() -> ClosedForm:
    """Return the flow round a corner of 270 degrees (Verfuerth, Numer. Math. 55, 1989)."""
    t, (up, down) = sp.Symbol("t"), (1 + EXPONENT, 1 - EXPONENT)
    shape = math.cos(1.5 * math.pi * EXPONENT) * (sp.sin(up * t) / up - sp.sin(down * t) / down)
    shape += sp.cos(down * t) - sp.cos(up * t)
    slope, r = shape.diff(t), sp.sqrt(_X**2 + _Y**2)
    fields = (
        r**EXPONENT * (up * shape * sp.sin(t) + slope * sp.cos(t)),
        r**EXPONENT * (slope * sp.sin(t) - up * shape * sp.cos(t)),
        -(r**-down) * (up**2 * slope + shape.diff(t, 3)) / down,
    )
    # The angle's jump lies in the quadrant that is left out.
    *velocity, pressure = (
        own.subs(t, 3 * sp.pi / 4 + sp.atan2(-_X - _Y, _Y - _X)) for own in fields
    )
    return ClosedForm(velocity, pressure)


@cache
def sampson() -> ClosedForm:
    """Return unit flow through a hole of unit radius (Sampson, Phil. Trans. A 182, 1891), x > 0."""
    excess = _X**2 + _Y**2 - 1
    both = sp.sqrt(excess**2 + 4 * _X**2)
    h = sp.sqrt((both + excess) / 2)  # h and x / h are oblate spheroidal coordinates
    size = 3 * (_X / h) ** 2 / (2 * sp.pi * both)
    velocity = [size * _X / h, size * h * _Y / (1 + h**2)]
    return ClosedForm(velocity, -3 / sp.pi * (h / both + sp.atan(h)))


def _rectangle(counts: Sequence[int], x: Sequence[float], y: Sequence[float]) -> Block:
    return counts, lambda s, t: (x[0] + (x[1] - x[0]) * s, y[0] + (y[1] - y[0]) * t)


def l_shape(kind: str, cells: int) -> Flow:
    """Return Verfuerth's flow in (-1, 1)^2 less its fourth quadrant, with `cells` to a unit."""
    exact, probes = verfuerth(), np.array([[-0.45, 0.55], [0.3, 0.2]])

    def problem(**options: Any) -> rf.Problem:
        spans = ((0, 1), (0, 1)), ((-1, 0), (0, 1)), ((-1, 0), (-1, 0))
        mesh = straight([_rectangle([cells] * 2, *own) for own in spans], None, kind == "triangle")
        sides = {
            "walls": rf.Velocity(0, "Max(Abs(x), Abs(y)) < 1 - 1e-9"),
            "default": rf.Velocity(exact.velocity),
        }
        return rf.Problem(mesh, rf.laws["newtonian"](mu=1), sides, probes=probes, **options)

    rim = (1, 0), (1, 1), (-1, 1), (-1, -1), (0, -1)
    references = {
        "dissipation": Reference(sum(map(exact.power, rim, rim[1:]))),
        "probes[0].velocity[1]": Reference(exact.velocity(probes)[0, 1]),
        # The pressure is odd about the diagonal, so its mean is zero.
        "probes[1].pressure": Reference(exact.pressure(probes)[1]),
    }
    return Flow(f"L, {cells} {kind}", "corners", problem, references)


def excess_loss(shape: str, is_round: bool, kind: str, cells: int) -> Flow:
    """Return the flow through a 4:1 "contraction", or past the lip where "stick-slip" begins.

    The narrow part has unit radius or half-width, which `cells` span, and unit mean speed.
    """
    loss = _LOSSES[shape][is_round]
    flow, gradient, stress = (math.pi, 8, 4) if is_round else (1, 3, 3)
    blocks = [_rectangle([3 * cells, cells], (0, 5), (0, 1))]
    drop, start = 5 * gradient + 2 * stress * loss, -5
    if shape == "contraction":
        drop, start = drop + 20 * gradient / 4 ** (3 + is_round), -20
        for count, y in (cells, (0, 1)), (2 * cells, (1, 4)):
            blocks.append(_rectangle([3 * cells, count], (-20, -4), y))
            blocks.append(_rectangle([3 * cells, count], (-4, 0), y))
    else:
        blocks.append(_rectangle([3 * cells, cells], (-5, 0), (0, 1)))

    def problem(**options: Any) -> rf.Problem:
        mesh = straight(blocks, None, kind == "triangle", axisymmetric=is_round)
        sides = {
            "inlet": rf.FlowRate(flow, f"x < {start} + 1e-9"),
            "outlet": rf.Pressure(0, "x > 5 - 1e-9"),
            "middle": rf.Slip(0, "y < 1e-9"),
            "default": rf.Velocity(0),
        }
        if shape == "stick-slip":
            sides["jet"] = rf.Slip(0, "Min(x, y - 1 + 1e-9) > 0")
        return rf.Problem(mesh, rf.laws["newtonian"](mu=1), sides, **options)

    pressure = Reference(drop, 2 * stress * 2e-7 / drop)
    name = f"{'round' if is_round else 'plane'} {shape}, {cells} {kind}"
    return Flow(name, "corners", problem, {"dissipation": pressure * flow, INLET: pressure})


def orifice(kind: str, cells: int, drive: str = "velocity") -> Flow:
    """Return Sampson's flow in a cylinder of size 3 behind the plate, with `cells` to a unit.

    By symmetry the hole has no pressure and no radial velocity. The outer sides have the exact
    "velocity" or "traction".
    """
    exact, probes = sampson(), np.array([[0.4, 0.3]])

    def outer(normal: Floats) -> rf.Velocity | rf.Traction:
        if drive == "velocity":
            return rf.Velocity(exact.velocity)
        return rf.Traction(lambda points: exact.traction(points, normal))

    def problem(**options: Any) -> rf.Problem:
        mesh = rf.box(kind, [3 * cells] * 2, [[0, 3]] * 2, axisymmetric=True)
        sides = {
            "outlet": rf.Pressure(0, "Max(x - 1e-9, y - 1) < 0"),
            "right": outer(np.array([1.0, 0])),
            "top": outer(np.array([0, 1.0])),
            "default": rf.Velocity(0),
        }
        return rf.Problem(mesh, rf.laws["newtonian"](mu=1), sides, probes=probes, **options)

    rim = (3, 0), (3, 3), (0, 3)
    references = {
        "dissipation": Reference(sum(map(exact.power, rim, rim[1:], (True, True)))),
        OUTLET: Reference(-1),
        "probes[0].velocity[0]": Reference(exact.velocity(probes)[0, 0]),
        "probes[0].pressure": Reference(exact.pressure(probes)[0]),
    }
    return Flow(f"orifice, {cells} {kind}, by {drive}", "corners", problem, references)

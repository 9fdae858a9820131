"""Flows whose fields are known everywhere. Quadrature of those fields gives each reference."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import sympy as sp

import rheoforge as rf
from benchmarks.accuracy.ducts import MESHES
from benchmarks.accuracy.flows import Flow, Reference, integral
from benchmarks.validation.separated import solcx, solkz
from rheoforge.arrays import Floats

# Divergence-free velocities in the unit square or cube, and pressures of zero mean. The "waves" are
# too short for a coarse mesh. The "ripple" has no force, and its short waves die out near the top.
# The "heavy" flow has a force that is mostly a gradient.
FIELDS = {
    "vortex": (["sin(pi*x)*cos(pi*y) + y", "-cos(pi*x)*sin(pi*y)"], "cos(pi*x)*cos(pi*y)"),
    "waves": (["sin(11*x)*cos(11*y) + 2*y", "-cos(11*x)*sin(11*y)"], "cos(3*pi*x)"),
    "ripple": (["exp(17*(y - 1))*sin(17*x) + y", "-exp(17*(y - 1))*cos(17*x)"], "0"),
    "heavy": (["sin(pi*x)*cos(pi*y) + y", "-cos(pi*x)*sin(pi*y)"], "15*cos(3*pi*x)*exp(y)"),
    "ring": (["2*sin(2*x)*cos(y^2)", "-2*cos(2*x)*sin(y^2)/y"], "cos(pi*x)"),
    "cube": (["sin(3*y)*cos(2*z)", "sin(3*z)*cos(2*x)", "sin(3*x)*cos(2*y)"], "cos(pi*x)*y"),
}
_FIBRES = "2*D + 20*trace(director(0.8, 0.6)*D)*director(0.8, 0.6)"
# Each fluid, and its tau : D from the squared shear rate, the strain rate, the pressure and x.
FLUIDS: dict[str, tuple[Callable[[], rf.Fluid], Callable[..., sp.Expr]]] = {
    "Newtonian": (lambda: rf.laws["newtonian"](mu=1), lambda g2, *_: g2),
    "Carreau": (
        lambda: rf.laws["carreau"](eta0=1, lam=1, n=0.3),
        lambda g2, *_: g2 * (1 + g2) ** -0.35,
    ),
    "thickening": (
        lambda: rf.laws["carreau"](eta0=1, lam=1, n=1.8),
        lambda g2, *_: g2 * (1 + g2) ** 0.4,
    ),
    "Barus": (lambda: rf.Law(viscosity="exp(0.1*p)")(), lambda g2, _, p, x: g2 * sp.exp(p / 10)),
    "fibres": (
        lambda: rf.Law(stress=_FIBRES)(),
        lambda g2, d, *_: g2 + 20 * (0.64 * d[0, 0] + 0.96 * d[0, 1] + 0.36 * d[1, 1]) ** 2,
    ),
    "banded": (
        lambda: rf.laws["newtonian"](mu="exp(2*sin(9*x))"),
        lambda g2, _, p, x: g2 * sp.exp(2 * sp.sin(9 * x)),
    ),
}
_PROBE = 0.3, 0.35, 0.4
# The viscosity, the upward force and the exact fields (Zhong, 1996; Duretz and others, 2011).
_BOXES = {
    "SolCx": ("Piecewise((1, x < 0.5), (1e6, True))", "sin(pi*y)*cos(pi*x)", solcx),
    "SolKz": ("1e6^y", "sin(2*y)*cos(3*pi*x)", solkz),
}


@cache
def _references(field: str, fluid: str) -> dict[str, Reference]:
    velocity, pressure = sp.Matrix(FIELDS[field][0]), sp.sympify(FIELDS[field][1])
    axes = sp.symbols("x y z")[: len(velocity)]
    strain = (velocity.jacobian(axes) + velocity.jacobian(axes).T) / 2
    square, weight = 2 * sum(own**2 for own in strain), 1
    if field == "ring":
        square, weight = square + 2 * (velocity[1] / axes[1]) ** 2, 2 * sp.pi * axes[1]
    density = sp.lambdify(axes, weight * FLUIDS[fluid][1](square, strain, pressure, axes[0]))
    at = dict(zip(axes, _PROBE, strict=False))
    breaks = [np.linspace(0, 1, 25 if len(axes) == 2 else 4)] * len(axes)
    values = {"probes[0].velocity[1]": velocity[1], "probes[0].pressure": pressure}
    probed = {path: Reference(float(own.subs(at))) for path, own in values.items() if own != 0}
    return {"dissipation": integral(density, *breaks), **probed}


def manufactured(field: str, fluid: str, mesh: str, cells: int) -> Flow:
    """Return one of the `FIELDS`, under the force and the wall velocity that a fluid needs."""
    (kind, distort, _), dimension = MESHES[mesh], len(FIELDS[field][0])

    def problem(**options: Any) -> rf.Problem:
        grid = rf.box(kind, [cells] * dimension, None, distort, axisymmetric=field == "ring")
        options |= {"exact": rf.Exact(*FIELDS[field]), "probes": [_PROBE[:dimension]]}
        return rf.Problem(grid, FLUIDS[fluid][0](), {"default": rf.Velocity("exact")}, **options)

    name = f"{field}, {fluid}, {cells} {mesh}"
    return Flow(name, "manufactured", problem, _references(field, fluid))


def contrast(name: str, kind: str, cells: int) -> Flow:
    """Return "SolCx" or "SolKz", in which the force's work is the dissipation."""
    viscosity, force, exact = _BOXES[name]
    weight, breaks = sp.lambdify(sp.symbols("x y"), force), [np.linspace(0, 1, 9)] * 2

    def velocity(x: Floats, y: Floats) -> Floats:
        return exact(np.column_stack([x.ravel(), y.ravel()]))[0].T.reshape(2, *x.shape)

    def problem(**options: Any) -> rf.Problem:
        mesh, fluid = rf.box(kind, [cells] * 2), rf.laws["newtonian"](mu=viscosity)
        options |= {"force": [0, force], "probes": [_PROBE[:2]]}
        return rf.Problem(mesh, fluid, {"default": rf.Slip(0)}, **options)

    square = integral(lambda x, y: (velocity(x, y) ** 2).sum(axis=0), *breaks)
    at_probe = exact(np.array([_PROBE[:2]]))
    references = {
        "dissipation": integral(lambda x, y: weight(x, y) * velocity(x, y)[1], *breaks),
        "rms_speed": Reference(square.value**0.5, square.uncertainty),
        "probes[0].velocity[1]": Reference(at_probe[0][0, 1], 1e-10),
        "probes[0].pressure": Reference(at_probe[1][0], 1e-10),
    }
    return Flow(f"{name}, {cells} {kind}", "contrasts", problem, references)

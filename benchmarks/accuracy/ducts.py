"""Developed flow in channels, pipes and ducts, and through three real parts.

In a channel of half-width 1 or a pipe of radius 1, with a wall stress of 1, the shear stress equals
the distance s from the middle. With the law's shear rate g(s), the speed is the integral of g from
s to 1. The flow rate is that of 2 s g in the channel and of pi s^2 g in the pipe (Rabinowitsch,
1929). The pressure drop times this flow rate is the viscous dissipation, whether the wall slips or
not.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

import rheoforge as rf
from benchmarks.accuracy.flows import INLET, OUTLET, Flow, Reference, integral
from benchmarks.validation.ducts import SLIPS
from benchmarks.validation.meshes import curved, drawn, pipe, straight
from benchmarks.validation.solids import ends
from rheoforge.arrays import Floats

PARTS = Path(__file__).parents[2] / "tests" / "data" / "parts"
PROBE = 0.45  # the probe's distance from the middle


@dataclass(frozen=True)
class Material:
    """A fluid, and its shear rate at the distance s from the middle, written apart from its law."""

    fluid: Callable[[], rf.Fluid]
    rate: Callable[[Floats], Floats]
    plug: float = 0.0

    def moment(self, power: int, start: float = 0.0) -> Reference:
        """Return the integral of s^power g(s) from `start` to 1."""
        start = max(start, self.plug)
        breaks = start + (1 - start) * np.append(0, np.geomspace(1e-9, 1, 60))
        found = integral(lambda s: s**power * self.rate(s), breaks)
        # The solver's floor on the shear rate lets a plug creep a little.
        return Reference(found.value, found.uncertainty + 1e-7 * bool(self.plug))

    def speed(self, s: Floats) -> Floats:
        """Return the speed at many distances, if the wall does not slip."""
        knots = self.plug + (1 - self.plug) * np.linspace(0, 1, 2000) ** 2
        primitive = CubicSpline(knots, self.rate(knots)).antiderivative()
        return primitive(1) - primitive(np.maximum(s, self.plug))


def _inverse(stress: Callable[[Floats], Floats]) -> Callable[[Floats], Floats]:
    def rate(s: Floats) -> Floats:
        low, high = np.full_like(s, -40), np.full_like(s, 20)
        for _ in range(60):
            middle = (low + high) / 2
            is_below = stress(np.exp(middle)) < s
            low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
        return np.exp(low)

    return rate


def _power(n: float, **form: str) -> Material:
    return Material(
        lambda: (rf.Law(**form) if form else rf.laws["power-law"])(K=1, n=n), lambda s: s ** (1 / n)
    )


def _plastic(yield_stress: float, n: float) -> Material:
    return Material(
        lambda: rf.Law(shear_stress="tau_y + K*gdot^n")(tau_y=yield_stress, K=1, n=n),
        lambda s: np.maximum(s - yield_stress, 0) ** (1 / n),
        yield_stress,
    )


_RATES = np.geomspace(1e-3, 1e2, 6)
MATERIALS = {
    **{f"n = {n}": _power(n) for n in (0.2, 0.3, 0.35, 0.5, 0.8, 1, 1.5, 2)},
    "potential": _power(0.4, potential="K*gdot^(n + 1)/(n + 1)"),
    "tensor": _power(0.45, stress="2*K*gdot^(n - 1)*D"),
    # The table's cubic on log-log axes holds a power law exactly.
    "table": Material(lambda: rf.Law.from_table(_RATES, _RATES**-0.6)(), lambda s: s**2.5),
    "Carreau": Material(
        lambda: rf.laws["carreau"](eta0=1, eta_inf=0.01, lam=10, n=0.4),
        _inverse(lambda g: g * (0.01 + 0.99 * (1 + (10 * g) ** 2) ** -0.3)),
    ),
    "Ellis": Material(
        lambda: rf.laws["ellis"](eta0=1, tau_half=0.5, alpha=3.5),
        lambda s: s * (1 + (2 * s) ** 2.5),
    ),
    "Papanastasiou": Material(
        lambda: rf.laws["bingham"](tau_y=0.3, mu=1, m=100),
        _inverse(lambda g: g - 0.3 * np.expm1(-100 * g)),
    ),
    "Bingham": _plastic(0.3, 1),
    "stiff Bingham": _plastic(0.7, 1),
    "Herschel-Bulkley": _plastic(0.3, 0.5),
    "hot wall": Material(
        lambda: rf.laws["newtonian"](mu="exp(-5*y^2)"), lambda s: s * np.exp(5 * s**2)
    ),
}
# Each mesh's kind, distortion and length.
MESHES = {
    **{kind: (kind, 0.0, 2.0) for kind in ("quad", "triangle", "voronoi", "hexagon", "hex", "tet")},
    **{f"distorted {kind}": (kind, 0.08, 2.0) for kind in ("quad", "triangle", "hex")},
    **{f"stretched {kind}": (kind, 0.0, 60.0) for kind in ("quad", "triangle", "tet")},
    "prism": ("prism", 0.0, 2.0),
    "polyhedron": ("voronoi", 0.0, 2.0),
}


def developed(
    shape: str, material: str, mesh: str, cells: int, drive: str = "pressure", slip: str = "no slip"
) -> Flow:
    """Return the flow in a "channel", an axisymmetric "pipe" or a 3D "slit" of unit width.

    `cells` span the whole gap, or the pipe's radius. The drive is "pressure", "flow rate",
    "periodic", "traction" or "velocity".
    """
    own, (kind, distort, length), is_pipe = MATERIALS[material], MESHES[mesh], shape == "pipe"
    gradient, area = (2, math.pi) if is_pipe else (1, 2)
    sliding, rest = 0.1 * (SLIPS[slip] is not None), [0] * (shape == "slit")
    shear = own.moment(1 + is_pipe) * area
    flow = Reference(shear.value + area * sliding, shear.uncertainty)
    bounds = [[0, length], [0 if is_pipe else -1, 1], *[[0, 1]] * len(rest)]
    counts = [max(3, min(cells, 6)), cells, *[2] * len(rest)]

    def profile(points: Floats) -> Floats:
        return np.outer(own.speed(abs(points[:, 1])) + sliding, [1, 0, *rest])

    def problem(**options: Any) -> rf.Problem:
        left, right, drop = "x < 1e-9", f"x > {length} - 1e-9", gradient * length
        outlet = rf.Pressure(0, right)
        inlet, outlet = {
            "pressure": (rf.Pressure(drop, left), outlet),
            "flow rate": (rf.FlowRate(flow.value, left), outlet),
            "velocity": (rf.Velocity(profile, left), outlet),
            "traction": (
                rf.Traction([drop, "y", *rest], left),
                rf.Traction([0, "-y", *rest], right),
            ),
            "periodic": (None, None),
        }[drive]
        sides = {"inlet": inlet, "outlet": outlet}
        if drive == "periodic":
            sides, options["force"] = {"left": rf.Periodic("right")}, [gradient, 0, *rest]
        if rest:
            sides["planes"] = rf.Slip(0, "Min(z, 1 - z) < 1e-9")
        sides["default"] = rf.Slip(SLIPS[slip]) if sliding else rf.Velocity(0)
        if kind == "prism":
            grid = curved([(counts, lambda a, s, t: (length * a, 2 * s - 1, t))], kind)
        else:
            grid = rf.box(kind, counts, bounds, distort, axisymmetric=is_pipe)
        probes = [[0.4 * length, PROBE, *[0.4] * len(rest)]]
        return rf.Problem(grid, own.fluid(), sides, probes=probes, **options)

    speed = own.moment(0, PROBE)
    references = {
        "dissipation": shear * (gradient * length),
        "boundaries.right.flow_rate" if drive == "periodic" else OUTLET: flow,
        "probes[0].velocity[0]": Reference(speed.value + sliding, speed.uncertainty),
    }
    if drive != "periodic":
        references[INLET] = Reference(gradient * length, shear.uncertainty)
        references["probes[0].pressure"] = references[INLET] * 0.6
    name = f"{shape}, {material}, {cells} {mesh}, by {drive}" + f", {slip}" * bool(sliding)
    return Flow(name, "plugs" if own.plug else f"{shape}s", problem, references)


def round_pipe(material: str, kind: str, size: float, order: int, drive: str = "pressure") -> Flow:
    """Return the flow in a 3D pipe of "tet" of a size, or of "hex" with 4 `size` sides.

    At order 1 the wall is faceted, and the reference is still the round pipe's.
    """
    own = MATERIALS[material]
    flow = own.moment(2) * math.pi

    def problem(**options: Any) -> rf.Problem:
        if kind == "tet":
            mesh = drawn("Cylinder(1) = {0, 0, 0, 1, 0, 0, 1};", size, order)
        else:
            blocks = pipe(int(size), 1)
            mesh = straight(blocks) if order == 1 else curved(blocks, kind, order)
        sides = {**ends(1, 2), "default": rf.Velocity(0)}
        if drive == "flow rate":
            sides["inlet"] = rf.FlowRate(flow.value, "x < 1e-9")
        return rf.Problem(mesh, own.fluid(), sides, **options)

    name = f"round pipe, {material}, {kind} {size} of order {order}, by {drive}"
    references = {"dissipation": flow * 2, OUTLET: flow, INLET: Reference(2, flow.uncertainty)}
    return Flow(name, "facets" if order == 1 else "solids", problem, references)


def _square_friction(n: float) -> Reference:
    """Return f Re: Boussinesq's series, or else P2 finite elements on three meshes."""
    if n == 1:
        odd = np.arange(1, 4000, 2.0)
        return Reference(6 / (1 - 192 / np.pi**5 * (np.tanh(odd * np.pi / 2) / odd**5).sum()))
    return Reference({1.5: 34.8609, 0.5: 5.72140, 0.3: 3.91031}[n], 6e-6)


def square_duct(n: float, kind: str, cells: int, drive: str = "flow rate") -> Flow:
    """Return a power law's flow at unit mean speed in a quarter of a unit square duct."""
    drop = _square_friction(n) * (2 * 0.5)
    flow = Reference(0.25, drop.uncertainty / n)

    def problem(**options: Any) -> rf.Problem:
        mesh = rf.box(kind, [1, cells, cells], [[0, 0.5]] * 3)
        sides = ends(0.5, drop.value) | {"front": rf.Slip(0), "bottom": rf.Slip(0)}
        if drive == "flow rate":
            sides["inlet"] = rf.FlowRate(0.25, "x < 1e-9")
        fluid = rf.laws["power-law"](K=1, n=n)
        return rf.Problem(mesh, fluid, sides | {"default": rf.Velocity(0)}, **options)

    dissipation = drop * 0.25 if drive == "flow rate" else flow * drop.value
    references = {"dissipation": dissipation, INLET: drop, OUTLET: flow}
    return Flow(f"square duct, n = {n}, {cells} {kind}, by {drive}", "solids", problem, references)


def plastic_square_duct(kind: str, cells: int) -> Flow:
    """Return Bingham flow in a quarter of a unit square duct, with a plug and dead corners.

    The pressure gradient and the viscosity are 1, and the yield stress is 0.15. The reference is
    from Q2 finite elements in NGSolve, on up to 96 x 96 cells, with a floor of 1e-8 on the rate.
    """
    flow = Reference(2.523735e-3, 2e-6)

    def problem(**options: Any) -> rf.Problem:
        mesh = rf.box(kind, [1, cells, cells], [[0, 0.25], [0, 0.5], [0, 0.5]])
        sides = ends(0.25, 0.25) | {"front": rf.Slip(0), "bottom": rf.Slip(0)}
        fluid = _plastic(0.15, 1).fluid()
        return rf.Problem(mesh, fluid, sides | {"default": rf.Velocity(0)}, **options)

    references = {"dissipation": flow * 0.25, OUTLET: flow}
    return Flow(f"square duct, Bingham, {cells} {kind}", "plugs", problem, references)


# The inlet's pressure and the flow rate: Rabinowitsch's integral, the developed profile by
# quadrature, and Taylor-Hood elements in NGSolve at orders 3 to 5 on two meshes, extrapolated.
_PARTS = {
    "pipe": (24, Reference(16.336818, 1e-7)),
    "annulus": (40, Reference(46.81992, 3e-7)),
    "coathanger": (200, Reference(146.1, 7e-4)),
}


def part(name: str, **sizes: float) -> Flow:
    """Return a melt's flow through a part, which Gmsh meshes with these constants."""
    drop, flow = _PARTS[name]

    def problem(**options: Any) -> rf.Problem:
        mesh = rf.read_mesh(PARTS / f"{name}.geo", parameters=sizes)
        sides = {"inlet": rf.Pressure(drop), "outlet": rf.Pressure(0), "wall": rf.Velocity(0)}
        if name != "pipe":
            sides["symmetry"] = rf.Slip(0)
        fluid = rf.laws["p-stokes"](mu=2, delta=0.01, r=1.35)
        return rf.Problem(mesh, fluid, sides, tolerance=1e-6, **options)

    label = ", ".join([f"{name} part", *(f"{key} = {own}" for key, own in sizes.items())])
    return Flow(label, "parts", problem, {"dissipation": flow * drop, OUTLET: flow})

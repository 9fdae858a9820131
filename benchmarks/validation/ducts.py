"""Developed flow in channels, pipes and ducts, and a manufactured flow around an axis."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import product

import rheoforge as rf
from benchmarks.validation.figure import Figure, order
from benchmarks.validation.meshes import straight

DRIVES = ("pressure", "flow rate", "periodic")
# The slip coefficient for a wall speed of 0.1 tw^m, where tw is the wall's stress.
SLIPS = {"no slip": None, "Navier slip": 10, "power-law slip": "sqrt(10/speed)"}
_DUCT = {1.5: 34.8609, 1: 14.22708, 0.8: 9.91456, 0.6: 6.88373, 0.5: 5.72140}
_DUCT |= {0.4: 4.74144, 0.3: 3.91031, 0.2: 3.1963}
# The flow rates in the channel and in the pipe, from integrals of each law's inverse.
OTHER_LAWS = {
    "Ellis": ({"shear_rate": "tau*(1 + (tau/0.5)^2)"}, 2.26666667, 2.87979327),
    "Carreau": ({"viscosity": "0.01 + 0.99*(1 + (10*gdot)^2)^(-0.3)"}, 9.46193617, 11.9494416),
    "Bingham": ({"viscosity": "1 + 0.3/gdot"}, 0.375666667, 0.473359473),
    "Papanastasiou": (
        {"shear_stress": "gdot + 0.3*(1 - exp(-100*gdot))"},
        0.377076667,
        0.473929201,
    ),
    "Herschel-Bulkley": ({"shear_stress": "0.3 + sqrt(gdot)"}, 0.18865, 0.251072943),
    "Casson": ({"shear_stress": "(sqrt(0.3) + sqrt(gdot))^2"}, 0.0885105747, 0.115985254),
}


def developed(shape: str, n: float, slip: str, drive: str, cells: int = 16) -> Figure:
    """The radius, the consistency and the stress on the wall are all 1."""
    is_pipe = shape == "pipe"
    gradient, area = (2.0, math.pi) if is_pipe else (1.0, 2.0)
    flow = area * (n / ((3 if is_pipe else 2) * n + 1) + 0.1 * (SLIPS[slip] is not None))
    bounds = [[0, 2], [0 if is_pipe else -1, 1]]
    mesh = rf.box("quad", [3, cells * (1 if is_pipe else 2)], bounds, axisymmetric=is_pipe)
    ends = {
        "pressure": {"left": rf.Pressure(2 * gradient), "right": rf.Pressure(0)},
        "flow rate": {"left": rf.FlowRate(flow), "right": rf.Pressure(0)},
        "periodic": {"left": rf.Periodic("right")},
    }[drive]
    wall = rf.Velocity(0) if SLIPS[slip] is None else rf.Slip(SLIPS[slip])
    force = [gradient, 0] if drive == "periodic" else None
    fluid = rf.laws["power-law"](K=1, n=n)
    sides = rf.Problem(mesh, fluid, ends | {"default": wall}, force=force).solve().summary()
    case = f"{shape}, n = {n}, {slip}, by {drive}"
    if drive == "flow rate":
        drop = sides["boundaries"]["left"]["pressure"]
        return Figure(f"{case}: pressure drop", drop, 2 * gradient, 1e-4)
    return Figure(f"{case}: flow rate", sides["boundaries"]["right"]["flow_rate"], flow, 1e-4)


def other_law(name: str, shape: str) -> Figure:
    formula, *flows = OTHER_LAWS[name]
    is_pipe = shape == "pipe"
    mesh = rf.box("quad", [2, 16], axisymmetric=is_pipe)
    ends = {"left": rf.Pressure(1 + is_pipe), "right": rf.Pressure(0)}
    walls = {"bottom": rf.Slip(0), "top": rf.Velocity(0)}
    sides = rf.Problem(mesh, rf.Law(**formula)(), ends | walls).solve().summary()["boundaries"]
    flow = sides["right"]["flow_rate"] * (1 if is_pipe else 2)
    return Figure(f"{shape}, {name}, `{next(iter(formula.values()))}`", flow, flows[is_pipe], 1e-4)


def square_duct(n: float, cells: int = 6, degree: int = 2) -> Figure:
    """A quarter of the unit square, with two planes of symmetry."""
    mesh = straight([((1, cells, cells), lambda a, s, t: (a / 4, s / 2, t / 2))])
    boundaries = {
        "inlet": rf.FlowRate(0.25, where="x < 1e-9"),
        "outlet": rf.Pressure(0, where="x > 0.25 - 1e-9"),
        "planes": rf.Slip(0, where="Min(y, z) < 1e-9"),
        "default": rf.Velocity(0),
    }
    solution = rf.Problem(mesh, rf.laws["power-law"](K=1, n=n), boundaries, degree).solve()
    gradient = 4 * solution.summary()["boundaries"]["inlet"]["pressure"]
    return Figure(f"n = {n}: f Re", gradient / 2, _DUCT[n], 3e-3)


def around_the_axis(degree: int, kind: str = "quad", cells: int = 8) -> Figure:
    exact = rf.Exact(["2*sin(2*x)*cos(y^2)", "-2*cos(2*x)*sin(y^2)/y"], "cos(x + y^2)")
    errors = []
    for n in (cells, 2 * cells):
        mesh = rf.box(kind, [n, n], distort=0.05, axisymmetric=True)
        boundaries = {"default": rf.Velocity("exact")}
        problem = rf.Problem(mesh, rf.laws["newtonian"](mu=1), boundaries, degree, exact=exact)
        errors.append(problem.solve().summary()["errors"]["velocity_l2"])
    return order(f"{kind}, k = {degree}: order of the velocity", *errors, degree + 1.7)


def channels_and_pipes() -> Iterator[Figure]:
    """Power-law flow in a channel and a pipe.

    The references are closed forms. The radius or half-width, K and the wall stress are 1, and 16
    cells of degree 2 span the radius. Both slip laws let the wall move at 0.1.
    """
    for shape, slip, drive in product(("channel", "pipe"), SLIPS, DRIVES):
        yield developed(shape, 0.5, slip, drive)
    for shape, n in product(("channel", "pipe"), (0.2, 2)):
        yield developed(shape, n, "no slip", "pressure")


def other_laws() -> Iterator[Figure]:
    """Other laws in a channel and a pipe.

    The flow rate under a pressure drop, as above. The references are integrals of each law's
    inverse. The yield stresses are given as they are, with no regularisation by the user.
    """
    return (other_law(name, shape) for name in OTHER_LAWS for shape in ("channel", "pipe"))


def square_ducts() -> Iterator[Figure]:
    """Power-law flow in a square duct.

    The Fanning friction factor times Re = rho U^(2-n) a^n / K, from a `flow_rate` inlet and 6 x 6
    hexahedra of degree 2 on a quarter of the section. The references come from an independent
    finite element solution.
    """
    return map(square_duct, _DUCT)


def axisymmetric_orders() -> Iterator[Figure]:
    """A manufactured axisymmetric flow.

    The stream function is sin(2x) sin(y^2), so the flow has a radial part, and the domain reaches
    the axis. The orders are in L2, between distorted meshes of 8 and 16 cells a side. Degree 1
    on triangles is slow to reach its order, as it is in plane flow: it shows 2.3 on those meshes,
    and is listed from 32 to 64.
    """
    for kind, degree in product(("quad", "triangle", "hexagon"), (1, 2, 3)):
        yield around_the_axis(degree, kind, 32 if (kind, degree) == ("triangle", 1) else 8)


TABLES = channels_and_pipes, other_laws, square_ducts, axisymmetric_orders

"""Flow in round solids in 3D: shells, spheres, ducts, and a plug that slides in a pipe."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import sympy as sp

import rheoforge as rf
from benchmarks.validation.figure import Figure, order
from benchmarks.validation.meshes import curved, drawn, shell

WALLS = {"no slip": rf.Velocity(0), "free slip": rf.Slip(0)}
PIPE = "Cylinder(1) = {0, 0, 0, 12, 0, 0, 2};"
_CUT = "BooleanDifference{ Volume{1}; Delete; }{ Volume{2}; Delete; }"
# Each duct's shape, of length 1/2, a point of fastest flow, and by n the speed there and the flow.
_DUCTS = {
    "annulus": (
        "Cylinder(1) = {0, 0, 0, 0.5, 0, 0, 1}; Cylinder(2) = {0, 0, 0, 0.5, 0, 0, 0.5};" + _CUT,
        {1: (0.7355343, 0.03165942, 0.04947382), 0.5: (0.7282895, 0.005323896, 0.009339858)},
    ),
    "ellipse": (
        "Disk(1) = {0, 0, 0, 2, 1}; Rotate {{0, 1, 0}, {0, 0, 0}, Pi/2} { Surface{1}; }\n"
        "Extrude {0.5, 0, 0} { Surface{1}; }",
        {1: (0, 0.4, 2 * math.pi / 5), 0.5: (0, 0.18014, 0.663637)},
    ),
}
_TORQUES = {1: 64 * math.pi / 7, 0.5: 22.303042}
# The rms speed, and the radial speed and the pressure at r = 1.72 on the equator.
_MANTLES = {
    "free slip": (4.319756e-3, 2.791709e-3, -2.068444e-2),
    "no slip": (1.075974e-3, 7.228383e-4, -6.241826e-3),
}


def spheres(inner: float, outer: float) -> str:
    return f"Sphere(1) = {{0, 0, 0, {outer}}}; Sphere(2) = {{0, 0, 0, {inner}}}; {_CUT}"


def ends(length: float, pressure: float) -> dict[str, rf.Pressure]:
    return {
        "inlet": rf.Pressure(pressure, "x < 1e-9"),
        "outlet": rf.Pressure(0, f"x > {length} - 1e-9"),
    }


def shell_error(mesh: rf.Mesh, wall: str, degree: int) -> float:
    """The flow is curl(f w) + g z w, where w turns about z; f and g suit the outer wall."""
    x, y, z = rf.x, rf.y, rf.z
    s = x**2 + y**2 + z**2
    f, g = ((s - 4) ** 2, 4 - s) if wall == "no slip" else ((s - 4) * (s - sp.S(28) / 3), 12 - s)
    velocity = [-x * f.diff(z) - g * y * z, -y * f.diff(z) + g * x * z]
    velocity.append(2 * f + x * f.diff(x) + y * f.diff(y))
    boundaries = {"inner": rf.Velocity("exact", "x^2 + y^2 + z^2 < 2"), "default": WALLS[wall]}
    exact, fluid = rf.Exact(velocity, "10*x*y"), rf.laws["newtonian"](mu=1)
    problem = rf.Problem(mesh, fluid, boundaries, degree, exact=exact)
    return float(problem.solve().summary()["errors"]["velocity_l2"])


def shell_order(kind: str, meshes: Sequence[rf.Mesh], wall: str, degree: int) -> Figure:
    coarse, fine = (shell_error(mesh, wall, degree) for mesh in meshes)
    few, many = (mesh.n_cells for mesh in meshes)
    case = f"{kind}, {wall}, k = {degree}, {few} to {many} cells"
    return order(case, coarse, fine, degree + 1.7, (many / few) ** (1 / 3))


def duct(name: str, n: float, size: float, degree: int = 2) -> Iterator[Figure]:
    script, references = _DUCTS[name]
    mesh, (radius, speed, flow) = drawn(script, size), references[n]
    boundaries = {**ends(0.5, 0.5), "default": rf.Velocity(0)}
    solution = rf.Problem(mesh, rf.laws["power-law"](K=1, n=n), boundaries, degree).solve()
    case, outlet = (
        f"{name}, n = {n}, {mesh.n_cells} cells",
        solution.summary()["boundaries"]["outlet"],
    )
    yield Figure(f"{case}: flow rate", outlet["flow_rate"], flow, 1e-3)
    yield Figure(f"{case}: top speed", solution.velocity([0.25, radius, 0])[0], speed, 1e-3)


def turning_sphere(mesh: rf.Mesh, n: float, degree: int = 2) -> Figure:
    boundaries = {
        "inner": rf.Velocity(["-y", "x", 0], "x^2 + y^2 + z^2 < 2"),
        "default": rf.Velocity(0),
    }
    solution = rf.Problem(mesh, rf.laws["power-law"](K=1, n=n), boundaries, degree).solve()
    torque = -solution.summary()["boundaries"]["inner"]["torque"][2]
    return Figure(f"spheres, n = {n}, {mesh.n_cells} cells: torque", torque, _TORQUES[n], 1e-3)


def mantle(mesh: rf.Mesh, wall: str, degree: int = 2) -> Iterator[Figure]:
    """The axis is x, so that the mesh may be axisymmetric."""
    axes = "xyz"[: mesh.dimension]
    square = " + ".join(f"{axis}^2" for axis in axes)
    force = [f"-sqrt(5/(16*pi))*(3*x^2 - ({square}))*{axis}/2.22^3" for axis in axes]
    fluid, point = rf.laws["newtonian"](mu=1), [0, 1.72, 0][: mesh.dimension]
    solution = rf.Problem(mesh, fluid, {"default": WALLS[wall]}, degree, force=force).solve()
    values = solution.summary()["rms_speed"], solution.velocity(point)[1], solution.pressure(point)
    names = "rms speed", "radial speed", "pressure"
    for name, value, reference in zip(names, values, _MANTLES[wall], strict=True):
        yield Figure(f"{wall}, {mesh.n_cells} cells: {name}", float(value), reference, 1e-3)


def plug(mesh: rf.Mesh, label: str, yield_stress: float = 1e5) -> Iterator[Figure]:
    """`mesh` is `PIPE`, in millimetres."""
    paste = rf.Law(shear_stress="tau_y + K*gdot^n")(tau_y=yield_stress, K=5e3, n=0.4)
    boundaries = {**ends(0.012, 0), "default": rf.Slip("(8e3 + 1e5*speed)/speed")}
    inlet = {"inlet": rf.FlowRate(np.pi * 0.002**2 * 0.02, "x < 1e-9")}
    summary = rf.Problem(mesh, paste, boundaries | inlet, 1).solve().summary()
    yield Figure(f"{label}: pressure", summary["boundaries"]["inlet"]["pressure"], 1.2e5, 0.02)
    yield Figure(f"{label}: yielded fraction", summary["yielded_fraction"], 0.05, kind="most")


def melt(mesh: rf.Mesh, label: str) -> Figure:
    fluid = rf.laws["p-stokes"](mu=2, delta=0.01, r=1.35)
    solution = rf.Problem(mesh, fluid, {**ends(12, 24), "default": rf.Velocity(0)}).solve()
    flow = solution.summary()["boundaries"]["outlet"]["flow_rate"]
    return Figure(f"{label}: flow rate", flow, 16.336818, 5e-3)


def orders_in_a_shell() -> Iterator[Figure]:
    """A manufactured flow in a spherical shell.

    The radii are 1 and 2. The inner wall has the exact velocity, and the outer one has no slip or
    free slip. The figure is the order of the velocity in L2, on elements of order k + 1, with the
    size taken from the number of cells. The tetrahedra are Gmsh's; the other cells are mapped.
    """
    for degree, sizes in (1, (0.55, 0.3)), (2, (0.8, 0.4)):
        meshes = [drawn(spheres(1, 2), size, degree + 1) for size in sizes]
        yield from (shell_order("tet", meshes, wall, degree) for wall in WALLS)
    for kind in "hex", "prism", "pyramid":
        meshes = [curved(shell(n, n // 2), kind) for n in (4, 6)]
        yield from (shell_order(kind, meshes, wall, 1) for wall in WALLS)


def ducts_and_spheres() -> Iterator[Figure]:
    """An annulus, an ellipse and turning spheres.

    K is 1, and the cells are Gmsh's second-order tetrahedra, at degree 2. A unit pressure gradient
    drives the flow along an annulus of radii 0.5 and 1, and an ellipse of semi-axes 2 and 1. A
    sphere of radius 1 turns at unit rate in one of radius 2. The references are closed forms or
    their integrals, save for the ellipse at n = 0.5, which has an independent numerical solution.
    """
    for n in 1, 0.5:
        yield from duct("annulus", n, 0.2)
        yield from duct("ellipse", n, 0.3)
        yield turning_sphere(drawn(spheres(1, 2), 0.45), n)


def mantles() -> Iterator[Figure]:
    """A mantle in a spherical shell.

    The references are the closed forms of Kramer, Davies and Wilson, Geoscientific Model
    Development 14 (2021) 1899, for a smooth density with l = 2, m = 0 and k = 3, between radii 1.22
    and 2.22. The radial speed and the pressure are those at r = 1.72 on the equator. The tetrahedra
    are of fourth order, at degree 3. Free slip leaves three rotations, which the solver removes.
    """
    mesh = drawn(spheres(1.22, 2.22), 0.6, 4)
    for wall in WALLS:
        yield from mantle(mesh, wall, 3)


def round_pipes() -> Iterator[Figure]:
    """A melt and a paste in a round pipe.

    The pipe has 917 tetrahedra: of second order, or of first order with `smooth = true`. The melt
    thins and does not slip, at degree 2; its reference is Rabinowitsch's integral. The paste slides
    as a rigid plug, at degree 1, under a wall stress that is a tenth of its yield stress.
    """
    for label, is_smoothed in ("second order", False), ("smoothed", True):
        mesh = partial(drawn, PIPE, 1, 1 if is_smoothed else 2, smooth=is_smoothed)
        yield melt(mesh(), f"{label}, melt")
        yield from plug(mesh(scale=1e-3), f"{label}, paste")


TABLES = orders_in_a_shell, ducts_and_spheres, mantles, round_pipes

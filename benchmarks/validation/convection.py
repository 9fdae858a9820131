"""Thermal convection in a box that is heated from below, at an infinite Prandtl number."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

import rheoforge as rf
from benchmarks.validation.figure import Figure, heat_balance
from benchmarks.validation.meshes import mapped
from rheoforge.arrays import Floats

# For each case, the viscosity, the Rayleigh number, the Nusselt number and the rms speed.
BLANKENBACH = {
    "1a": ("1", 1e4, 4.884409, 42.864947),
    "1b": ("1", 1e5, 10.534095, 193.21454),
    "1c": ("1", 1e6, 21.972465, 833.98977),
    "2a": ("1000^(-T)", 1e4, 10.066, 480.4334),
}
TOSI = {
    1: (3.4246, 249.80, 0.7760, 1.869),
    2: (8.559, 140.8, 0.6036, 104.7),
    3: (3.0349, 100.14, 0.7275, 2.073),
    4: (6.615, 79.09, 0.5276, 75.11),
}


def towards_the_walls(*unit: Floats) -> Sequence[Floats]:
    """Map the unit box so that cells at its walls are a quarter of the mean size."""
    return [s - 0.75 * np.sin(2 * np.pi * s) / (2 * np.pi) for s in unit]


def square(viscosity: str, rayleigh: float, mesh: rf.Mesh, degree: int) -> rf.Problem:
    sides = {"bottom": rf.Slip(0, temperature=1), "top": rf.Slip(0, temperature=0)}
    start = "1 - y + 0.01*cos(pi*x)*sin(pi*y)"
    heat = rf.Heat(conductivity=1, capacity=1, viscous_heating=False, initial=start)
    law, force = rf.Law(viscosity=viscosity), [0, f"{rayleigh}*T"]
    return rf.Problem(mesh, law, sides | {"default": rf.Slip(0)}, degree, force=force, heat=heat)


def tosi_viscosity(case: int) -> str:
    creep = f"1e5^(-T)*{10 if case > 2 else 1}^(1 - y)"
    return creep if case % 2 else f"2/(1/({creep}) + 1/(1e-3 + sqrt(2)/gdot))"


def graded(cells: int) -> rf.Mesh:
    return mapped(rf.box("quad", [cells, cells]), towards_the_walls)


def blankenbach(case: str, cells: int = 24) -> list[Figure]:
    viscosity, rayleigh, nusselt, speed = BLANKENBACH[case]
    solution = square(viscosity, rayleigh, graded(cells), 2).solve()
    summary = solution.summary()
    return [
        Figure(f"{case}: Nu", summary["boundaries"]["top"]["heat_flow"], nusselt, 5e-4),
        Figure(f"{case}: rms speed", summary["rms_speed"], speed, 5e-4),
        heat_balance(case, solution),
    ]


def tosi(case: int, cells: int = 24) -> Iterator[Figure]:
    solution = square(tosi_viscosity(case), 100, graded(cells), 2).solve()
    summary = solution.summary()
    values = {
        "Nu": summary["boundaries"]["top"]["heat_flow"],
        "rms speed": summary["rms_speed"],
        "mean T": summary["heat"]["mean"],
        "rms speed on the top": math.sqrt(solution.integrate("velocity_x^2", "top")),
    }
    for (name, value), reference in zip(values.items(), TOSI[case], strict=True):
        yield Figure(f"case {case}: {name}", value, reference, 3e-3)
    yield heat_balance(f"case {case}", solution)


def blankenbach_cases() -> Iterator[Figure]:
    """Blankenbach's convection.

    The cases are those of Blankenbach et al., Geophys. J. Int. 98 (1989) 23, with the references
    that ASPECT's benchmark lists. A unit square with free slip is heated from below. The Rayleigh
    number is 1e4, 1e5 and 1e6 in 1a to 1c; in 2a it is 1e4, and the viscosity is 1000^(-T). Each
    steady solve starts from conduction with a disturbance of 0.01, on 24 x 24 graded cells of
    degree 2. Nu is the heat flow through the top.
    """
    for case in BLANKENBACH:
        yield from blankenbach(case)


def tosi_cases() -> Iterator[Figure]:
    """Tosi's viscoplastic convection.

    The cases are those of Tosi et al., Geochem. Geophys. Geosyst. 16 (2015) 2175, on the same mesh
    and from the same start. The viscosity falls by 1e5 with temperature. In 2 and 4 the fluid also
    yields, and in 3 and 4 it stiffens with depth. The references come from an independent finite
    element solution.
    """
    for case in TOSI:
        yield from tosi(case)


def busse() -> Iterator[Figure]:
    """Busse's convection in three dimensions.

    This is case 1a of Busse et al., Geophys. Astrophys. Fluid Dyn. 75 (1994) 39, with that paper's
    references. The Rayleigh number is 3e4, and the top and the base do not slip. The mesh has
    9 x 6 x 9 graded hexahedra of degree 2. The point is halfway up the edge where the fluid rises.
    """
    mesh = mapped(rf.box("hex", [9, 6, 9]), towards_the_walls)
    mesh = mesh.moved(mesh.points * [1.0079, 0.6283, 1])
    sides = {"bottom": rf.Velocity(0, temperature=1), "top": rf.Velocity(0, temperature=0)}
    start = "(erf(4 - 4*z) - erf(4*z) + 1)/2"
    start += " + 0.2*(cos(pi*x/1.0079) + cos(pi*y/0.6283))*sin(pi*z)"
    heat = rf.Heat(conductivity=1, capacity=1, viscous_heating=False, initial=start)
    solution = rf.Problem(
        mesh, rf.Law(viscosity=1), sides | {"default": rf.Slip(0)}, force=[0, 0, "3e4*T"], heat=heat
    ).solve()
    summary, point = solution.summary(), [0, 0, 0.5]
    top = summary["boundaries"]["top"]
    yield Figure("Nu", top["heat_flow"] / top["measure"], 3.5374, 2e-3)
    yield Figure("rms speed", summary["rms_speed"], 40.999, 2e-3)
    yield Figure("upward speed at the point", solution.velocity(point)[2], 116.625, 2e-3)
    yield Figure("T at the point", float(solution.temperature(point)), 0.80130, 2e-3)
    yield heat_balance("the box", solution)


TABLES = blankenbach_cases, tosi_cases, busse

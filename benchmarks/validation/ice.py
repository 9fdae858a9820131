"""Glaciers: the ISMIP-HOM experiments and a flat slab. The units are metres, years and pascals."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

import rheoforge as rf
from benchmarks.validation.figure import Figure
from benchmarks.validation.meshes import second_order, straight
from rheoforge.arrays import Floats

WEIGHT, SOFTNESS = 910 * 9.81, 1e-16
LENGTHS = 5, 10, 20, 40, 80, 160
# The fastest surface speed at each length, and the tolerance on it.
_FASTEST = {
    "A": ({80: 88.58}, 0.01),
    "B": (dict(zip(LENGTHS, (11.69, 22.45, 46.41, 73.42, 94.81, 108.00), strict=True)), 0.005),
    "C": ({80: 60.78}, 0.03),
    "D": (dict(zip(LENGTHS, (16.36, 16.90, 20.93, 40.95, 96.89, 238.0), strict=True)), 0.005),
}
GLEN = {
    "gdot": {"viscosity": "(2*A)^(-1/3)*gdot^(-2/3)"},
    "edot": {"viscosity": "A^(-1/3)*edot^(-2/3)/2"},
    "tau": {"shear_rate": "2*A*tau^3"},
}


def ismip_hom(experiment: str, kilometres: int, cells: Sequence[int], degree: int = 2) -> Figure:
    length, is_bumpy, is_plane = 1e3 * kilometres, experiment in "AB", experiment in "BD"
    slope = math.tan(math.radians(0.5 if is_bumpy else 0.1))

    def place(*unit: Floats) -> Sequence[Floats]:
        *across, up = unit
        depth = 1000 - 500 * is_bumpy * np.prod(np.sin(2 * np.pi * np.array(across)), axis=0)
        height = -slope * length * across[0] - depth * (1 - up * (1 + up) / 2)
        return *(length * own for own in across), height

    mesh = (second_order if is_plane else straight)([(cells, place)])
    axes, up = ("x", "y") if is_plane else ("xy", "z")
    waves = "*".join(f"sin(2*pi*{axis}/{length})" for axis in axes)
    boundaries = {
        "surface": rf.Traction(0, where=f"{up} + {slope}*x > -1e-3"),
        "default": rf.Velocity(0) if is_bumpy else rf.Slip(f"1000*(1 + {waves})"),
    }
    for axis in axes:
        boundaries[f"{axis}0"] = rf.Periodic(f"{axis}1", where=f"{axis} < 1e-3")
        boundaries[f"{axis}1"] = rf.Periodic(f"{axis}0", where=f"{axis} > {length} - 1e-3")
    force = [0] * len(axes) + [-WEIGHT]
    solution = rf.Problem(
        mesh, rf.laws["glen"](A=SOFTNESS), boundaries, degree, force=force
    ).solve()
    x = np.linspace(0, length, 801)
    surface = np.column_stack([x, *[0 * x + length / 4] * (not is_plane), -slope * x - 1e-3])
    fastest = float(solution.velocity(surface)[:, 0].max())
    speeds, tolerance = _FASTEST[experiment]
    return Figure(f"{experiment}, {kilometres} km", fastest, speeds[kilometres], tolerance)


def slab(variable: str) -> Figure:
    mesh = rf.box("quad", [1, 16], [[0, 500], [0, 1000]])
    boundaries = {"left": rf.Periodic("right"), "bottom": rf.Velocity(0), "top": rf.Traction(0)}
    tilt = math.radians(0.5)
    force = [WEIGHT * math.sin(tilt), -WEIGHT * math.cos(tilt)]
    ice = rf.Law(**GLEN[variable])(A=SOFTNESS)
    speed = rf.Problem(mesh, ice, boundaries, force=force).solve().velocity([250, 1000])[0]
    reference = SOFTNESS / 2 * force[0] ** 3 * 1000**4
    return Figure(f"Glen's law written with `{variable}`", float(speed), reference, 1e-5)


def ismip_hom_experiments() -> Iterator[Figure]:
    """ISMIP-HOM.

    The fastest surface speed in m/a, against the median of the full-Stokes models in Pattyn et al.,
    The Cryosphere 2 (2008) 95. A and B have a bumpy bed with no slip, and C and D a flat bed of
    varying friction. B and D use 32 x 8 second-order cells of degree 2. A and C are periodic in
    two directions, with 24 x 24 x 3 hexahedra of degree 1.
    """
    for experiment in "BD":
        yield from (ismip_hom(experiment, length, (32, 8)) for length in LENGTHS)
    yield from (ismip_hom(experiment, 80, (24, 24, 3), 1) for experiment in "AC")


def slabs() -> Iterator[Figure]:
    """A slab of ice.

    The surface speed in m/a of 1000 m of ice on a slope of 0.5 degrees, against the closed form.
    """
    return map(slab, GLEN)


TABLES = ismip_hom_experiments, slabs

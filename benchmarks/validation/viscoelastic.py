"""Oldroyd-B fluids past a cylinder and a sphere, through a contraction, and starting from rest."""

from __future__ import annotations

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import rheoforge as rf
from benchmarks.validation.figure import Figure

HERE = Path(__file__).parent
CYLINDER = {0.1: 130.364, 0.2: 126.626, 0.3: 123.192, 0.4: 120.593, 0.5: 118.826}
CYLINDER |= {0.6: 117.776, 0.7: 117.316}
SPHERE = {0.2: 5.808, 0.4: 5.586, 0.6: 5.413, 0.8: 5.298, 1.0: 5.228}
VORTEX = {0.0: 1.5, 0.5: 1.451, 1.0: 1.37}
START_UP = {0.5: 1.489604, 1: 2.466194, 2: 2.057954, 3: 1.321407, 5: 1.523703}
TYPED = rf.Law(stress="2*D/9 + 8/9*(C - eye(3))", conformation={"C": "eye(3) - C"})


def oldroyd_b(weissenberg: float, solvent: float) -> rf.Fluid:
    if not weissenberg:
        return rf.laws["newtonian"](mu=1)
    return rf.laws["oldroyd-b"](eta_s=solvent, eta_p=1 - solvent, lam=weissenberg)


def past_a_cylinder(weissenberg: float, **sizes: float) -> rf.Problem:
    sides = {"inlet": rf.Velocity(["1.5*(1 - y^2/4)", 0]), "outlet": rf.Pressure(0)}
    sides |= {"middle": rf.Slip(0), "default": rf.Velocity(0)}
    mesh = rf.read_mesh(HERE / "confined.geo", parameters=sizes)
    return rf.Problem(mesh, oldroyd_b(weissenberg, 0.59), sides)


def drag(solution: rf.Solution) -> float:
    return float(solution.summary()["boundaries"]["body"]["force"][0])


def cylinder() -> Iterator[Figure]:
    """Oldroyd-B past a confined cylinder.
    The drag at beta = 0.59, against Claus and Phillips (2013), on half the channel. Each flow
    starts afresh, on curved triangles of 0.07 at the cylinder.
    """
    for weissenberg, reference in CYLINDER.items():
        solution = past_a_cylinder(weissenberg, near=0.07).solve()
        yield Figure(f"Wi = {weissenberg}", 2 * drag(solution), reference, 5e-4)


def sphere() -> Iterator[Figure]:
    """Oldroyd-B past a sphere in a tube.
    The drag over Stokes's at beta = 0.5, against a finite element solution of degree 4.
    """
    mesh = rf.read_mesh(HERE / "confined.geo", parameters={"ahead": 10}, axisymmetric=True)
    sides = {"body": rf.Velocity(0), "outlet": rf.Pressure(0), "default": rf.Velocity([1, 0])}
    for weissenberg, reference in SPHERE.items():
        solution = rf.Problem(mesh, oldroyd_b(weissenberg, 0.5), sides).solve()
        yield Figure(f"Wi = {weissenberg}", drag(solution) / (6 * math.pi), reference, 3e-3)


def contraction() -> Iterator[Figure]:
    """Oldroyd-B in a 4:1 contraction.
    The length of the corner vortex at beta = 1/9, against finite element solutions. The corner is
    sharp, and its cells are 0.02 wide.
    """
    sides = {"inlet": rf.FlowRate(1), "outlet": rf.Pressure(0), "middle": rf.Slip(0)}
    mesh, x = rf.read_mesh(HERE / "contraction.geo"), np.linspace(-2, -0.5, 1501)
    for weissenberg, reference in VORTEX.items():
        fluid = oldroyd_b(weissenberg, 1 / 9)
        solution = rf.Problem(mesh, fluid, sides | {"default": rf.Velocity(0)}).solve()
        shear = solution.strain_rate(np.column_stack([x, np.full(len(x), 4)]))[:, 0, 1]
        length = -x[np.argmax(shear * shear[0] < 0)]
        yield Figure(f"Wi = {weissenberg}", length, reference, 1e-2)


def starting_channel(fluid: rf.Fluid | rf.Law, time: rf.Time, cells: int = 32) -> rf.Problem:
    sides = {"left": rf.Periodic("right"), "bottom": rf.Slip(0), "top": rf.Velocity(0)}
    return rf.Problem(rf.box("quad", [1, cells]), fluid, sides, force=[3, 0], density=1, time=time)


def start_up() -> Iterator[Figure]:
    """Waters and King's start-up.
    The speed in the middle of a channel of Oldroyd-B at Re = Wi = 1 and beta = 1/9, against their
    series. The steps follow the error estimate, with a tolerance of 1e-5.
    """
    time = rf.Time(5, write_every=0.5, tolerance=1e-5)
    for name, fluid in (("catalogue", oldroyd_b(1, 1 / 9)), ("typed", TYPED)):
        for solution in starting_channel(fluid, time).series():
            if reference := START_UP.get(round(solution.time, 9)):
                speed = solution.velocity([0.5, 0])[0]
                yield Figure(f"{name}, t = {solution.time:g}", speed, reference, 1e-4)


TABLES = cylinder, sphere, contraction, start_up

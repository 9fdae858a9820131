"""Measure the orders of convergence of manufactured flows with heat and a state, or elasticity.

    python -m benchmarks.coupled.orders [--degrees 1 2 3] [--meshes quad axis ...] [--elastic]

The viscosity and the force name both scalars, and the flow heats the fluid. Where diffusion rules,
each diffusivity names its own scalar, and each gradient should converge at order k + 1. With no
diffusion, the scalars should converge in L2 at order k + 1/2 or better.

On simplices, the strain rate nears its order slowly. Where it falls short, it must do as well as in
the same flow with the scalars given, whose order ends the row.

With --elastic the fluid is Oldroyd-B, whose stress should converge at order k + 1/2 or better.
"""

from __future__ import annotations

import argparse
import logging
import sys
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

import rheoforge as rf
from benchmarks.validation.meshes import curved
from rheoforge.arrays import Floats

SLACK = 0.2  # by how much an order between two coarse meshes may fall short
# Each flow crosses the domain, and shears everywhere, so that gdot is smooth.
PLANE = ["1 + 2*y + sin(x)*cos(y)/2", "-cos(x)*sin(y)/2"]
AXIAL = ["1 + exp(x/2)*(1 - y^2/4)", "-exp(x/2)*(y/4 - y^3/32)"]
SPACE = ["1 + 2*y + sin(y)*cos(z)/2", "sin(x + z)/4", "cos(x + y)/4"]
VISCOSITY = "(1 + m)*exp(-T)*(1 + gdot^2)^-0.2"
TEMPERATURE = "1 + sin(2*x + z)*cos(2*y)/2"
STATE = "0.5 + cos(3*x - z)*cos(1.5*y)/4"
_XX, _YY, _ZZ = "2 + sin(2*x + y + z)/2", "1 + cos(x - 2*y)/4", "1 + sin(x + y - z)/4"
_XY, _YZ, _XZ = "0.4 + sin(x + 2*y)/5", "cos(2*z - x)/5", "sin(y + 2*z)/5"
CONFORMATIONS = {
    2: [[_XX, _XY], [_XY, _YY]],
    3: [[_XX, _XY, _XZ], [_XY, _YY, _YZ], [_XZ, _YZ, _ZZ]],
}
# On the axis, a smooth tensor has no shear entry, and its radial and hoop entries are equal.
ABOUT_AXIS = [
    ["2 + sin(2*x)*cos(y)/2", "sin(y)*cos(x)/3", 0],
    ["sin(y)*cos(x)/3", "1 + cos(x)*cos(2*y)/4", 0],
    [0, 0, "1 + cos(x)*cos(y)/4"],
]


def _sector(s: Floats, t: Floats) -> Sequence[Floats]:
    return (1 + t) * np.sin(0.6 * s), (1 + t) * np.cos(0.6 * s) - 0.8


def _nozzle(s: Floats, t: Floats) -> Sequence[Floats]:
    return s, t * (1 - np.sin(2 * s) / 4)


def _bent(s: Floats, t: Floats, r: Floats) -> Sequence[Floats]:
    return *_sector(s, t), r


def _box(kind: str, dimension: int, n: int, **options: Any) -> rf.Mesh:
    return rf.box(kind, [n] * dimension, **options)


# How to make each mesh with n cells along a side, and the two values of n for each degree.
_FINE, _COARSE = {1: (16, 32), 2: (16, 32), 3: (8, 16)}, {1: (4, 8), 2: (3, 6), 3: (2, 4)}
MESHES: dict[str, tuple[Callable[[int], rf.Mesh], dict[int, tuple[int, int]]]] = {
    "quad": (partial(_box, "quad", 2, distort=0.05), _FINE),
    "triangle": (partial(_box, "triangle", 2), _FINE),
    "hexagon": (partial(_box, "hexagon", 2), _FINE),
    "voronoi": (partial(_box, "voronoi", 2), _FINE),
    "curved": (lambda n: curved([((n, n), _sector)], "triangle"), _FINE),
    "axis": (partial(_box, "hexagon", 2, axisymmetric=True), _FINE),
    "curved-axis": (lambda n: curved([((n, n), _nozzle)], "quad", axisymmetric=True), _FINE),
    "hex": (partial(_box, "hex", 3), _COARSE),
    "tet": (partial(_box, "tet", 3), _COARSE),
    "curved-hex": (lambda n: curved([((n, n, n), _bent)], "hex"), _COARSE),
}


def problem(mesh: rf.Mesh, degree: int, diffuses: bool) -> rf.Problem:
    """Return the manufactured problem, with or without diffusion."""
    state = {"rate": "(1 - m) - gdot*m + T/4", "diffusivity": "(1 + m)/2" if diffuses else 0}
    law = rf.Law(viscosity=VISCOSITY, state={"m": state})
    return rf.Problem(
        mesh,
        law(),
        {"default": rf.Velocity("exact", temperature="exact", state={"m": "exact"})},
        force=["T*m", 0, 0][: mesh.dimension],
        heat=rf.Heat(conductivity="1 + T^2/2" if diffuses else 0, capacity=2),
        exact=_exact(mesh, TEMPERATURE, {"m": STATE}),
        degree=degree,
        tolerance=1e-11,
    )


def orders(name: str, degree: int, diffuses: bool, counts: Sequence[int] = ()) -> dict[str, float]:
    """Return the order of each error, between two meshes of one kind."""
    make, usual = MESHES[name]
    meshes = [make(n) for n in counts or usual[degree]]
    study = rf.converge(problem(meshes[0], degree, diffuses), meshes)
    return {key: found[-1] or 0.0 for key, found in study.orders.items()}


def elastic_problem(mesh: rf.Mesh, degree: int) -> rf.Problem:
    """Return the manufactured flow of an Oldroyd-B fluid, at a Weissenberg number of about 1/2."""
    exact = _exact(
        mesh, None, None, {"C": ABOUT_AXIS if mesh.axisymmetric else CONFORMATIONS[mesh.dimension]}
    )
    fluid, sides = (
        rf.laws["oldroyd-b"](eta_s=0.5, eta_p=0.5, lam=0.25),
        {"default": rf.Velocity("exact")},
    )
    return rf.Problem(mesh, fluid, sides, exact=exact, degree=degree, tolerance=1e-11)


def elastic_orders(name: str, degree: int, counts: Sequence[int] = ()) -> dict[str, float]:
    """Return the order of each error of the elastic flow, between two meshes of one kind."""
    make, usual = MESHES[name]
    meshes = [make(n) for n in counts or usual[degree]]
    study = rf.converge(elastic_problem(meshes[0], degree), meshes)
    return {key: found[-1] or 0.0 for key, found in study.orders.items()}


def elastic_table(names: Sequence[str], degrees: Sequence[int]) -> bool:
    """Print the elastic flow's orders, and return whether that of the stress falls short."""
    columns, failed = ["stress_l2", "strain_r", "pressure_l2", "velocity_l2"], False
    print(f"{'mesh':12} k", *columns)
    for name in names:
        for degree in degrees:
            found = elastic_orders(name, degree)
            is_short = not found["stress_l2"] >= degree + 0.5
            cells = [f"{found[key]:{len(key)}.2f}" for key in columns]
            print(f"{name:12} {degree}", *cells, "!" * is_short, flush=True)
            failed |= is_short
    return failed


def uncoupled_order(name: str, degree: int) -> float:
    """Return the order of the strain rate if the exact scalars are parameters of the fluid."""
    make, usual = MESHES[name]
    meshes = [make(n) for n in usual[degree]]
    fluid, exact = rf.Law(viscosity=VISCOSITY)(T=TEMPERATURE, m=STATE), _exact(meshes[0])
    plain = rf.Problem(
        meshes[0], fluid, {"default": rf.Velocity("exact")}, exact=exact, degree=degree
    )
    return rf.converge(plain, meshes).orders["strain_r"][-1] or 0.0


def _exact(mesh: rf.Mesh, *scalars: Any) -> rf.Exact:
    velocity = AXIAL if mesh.axisymmetric else PLANE if mesh.dimension == 2 else SPACE
    return rf.Exact(velocity, "sin(x)*cos(y + z)", *scalars)


def shortfalls(found: dict[str, float], degree: int, diffuses: bool) -> dict[str, float]:
    """Return the orders that fall short of the theory's."""
    norm, order = ("h1", degree + 1) if diffuses else ("l2", degree + 0.5)
    keys = "strain_r", "pressure_r", f"temperature_{norm}", f"state_m_{norm}"
    return {key: found[key] for key in keys if not found[key] >= order - SLACK * diffuses}


def main() -> int:
    """Print the table, and return 1 if an order falls short."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--degrees", nargs="+", type=int, choices=(1, 2, 3), default=[1, 2, 3])
    parser.add_argument("--meshes", nargs="+", choices=MESHES, default=list(MESHES))
    parser.add_argument("--elastic", action="store_true")
    arguments = parser.parse_args()
    logging.getLogger("rheoforge").setLevel(logging.ERROR)
    if arguments.elastic:
        return int(elastic_table(arguments.meshes, arguments.degrees))
    columns = [
        "strain_r",
        "pressure_r",
        "temperature_l2",
        "temperature_h1",
        "state_m_l2",
        "state_m_h1",
    ]
    print(f"{'mesh':12} k diffusion", *columns)
    failed = False
    for name in arguments.meshes:
        for degree in arguments.degrees:
            for diffuses in (True, False):
                found = orders(name, degree, diffuses)
                short = shortfalls(found, degree, diffuses)
                plain = [uncoupled_order(name, degree)] if "strain_r" in short else []
                if plain and short["strain_r"] > plain[0] - 0.05:
                    del short["strain_r"]
                cells = [f"{found[key]:{len(key) - 1}.2f}{' !'[key in short]}" for key in columns]
                cells += [f"(uncoupled: {order:.2f})" for order in plain]
                print(f"{name:12} {degree} {'yes' if diffuses else 'no':9}", *cells, flush=True)
                failed |= bool(short)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())

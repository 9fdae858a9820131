"""Print the iterative solver's iterations to cut the residual by 1e-4, as Markdown tables.

    python benchmarks/krylov.py [hexahedra tetrahedra polyhedra hard scalars] [--levels 3]

Each figure is the mean over all the linear solves of one Newton run. There are no inner iterations.
The table `scalars` counts the first solve for a temperature or a state, to an error of 1e-4.
The tetrahedra come from Gmsh, which must be installed.
"""

from __future__ import annotations

import argparse
import dataclasses
import logging
from collections.abc import Callable
from functools import partial
from unittest.mock import patch

import numpy as np

import rheoforge as rf
from rheoforge.arrays import Floats
from rheoforge.runtime.linear import choice
from rheoforge.runtime.linear.iterative.backend import IterativeBackend
from rheoforge.runtime.linear.saddle import Saddle
from rheoforge.runtime.linear.unsymmetric.iterative import IterativeSolver

REDUCTION = 1e-4
EXPONENTS = (1.25, 2, 2.75)
WALLS = {"default": rf.Velocity(0)}
NEWTONIAN = rf.laws["newtonian"](mu=1)


class FixedReduction(IterativeBackend):
    def solve(self, f: Floats, g: Floats, tolerance: float) -> tuple[Floats, Floats]:
        return super().solve(f, g, REDUCTION)


def mean_iterations(problem: rf.Problem) -> str:
    backends: list[FixedReduction] = []

    def make(saddle: Saddle, *_: object) -> FixedReduction:
        backends.append(FixedReduction(saddle))
        return backends[-1]

    with patch.object(choice, "make_backend", make):
        try:
            problem.solve()
        except rf.RheoforgeError:
            return "fails"
    return f"{np.mean(backends[-1].iterations):.1f}"


class Counted(Exception):
    """Ends a run at its first solve for the scalars, with that solve's iterations."""


def scalar_iterations(problem: rf.Problem) -> str:
    solve = IterativeSolver.solve

    def first_solve(solver: IterativeSolver, right: Floats, tolerance: float) -> Floats:
        solution = solve(solver, right, REDUCTION)
        if solver.iterations[-1]:
            raise Counted(solver.iterations[-1])
        return solution

    with patch.object(IterativeSolver, "solve", first_solve):
        try:
            problem.solve()
        except Counted as count:
            return str(count)
    return "fails"


def cube(kind: str, side: int) -> rf.Mesh:
    return rf.box(kind, (side, side, side))


def tetrahedra(side: int) -> rf.Mesh:
    import gmsh

    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.model.occ.addBox(0, 0, 0, 1, 1, 1)
    gmsh.model.occ.synchronize()
    for bound in ("Min", "Max"):
        gmsh.option.setNumber(f"Mesh.MeshSize{bound}", 1 / side)
    gmsh.model.mesh.generate(3)
    tags, coordinates, _ = gmsh.model.mesh.getNodes()
    cells = gmsh.model.mesh.getElementsByType(4)[1].reshape(-1, 4).astype(int) - 1
    gmsh.finalize()
    points = coordinates.reshape(-1, 3)[np.argsort(tags)]
    return rf.Mesh.from_arrays(points, cells, {"top": lambda centres: centres[:, 2] > 1 - 1e-9})


def cavity(mesh: rf.Mesh, fluid: rf.Fluid, degree: int = 1) -> rf.Problem:
    return rf.Problem(mesh, fluid, {"top": rf.Velocity([1, 0, 0])} | WALLS, degree)


def sinking_ball(contrast: float, side: int) -> rf.Problem:
    mesh = cube("hex", side)
    inside = np.flatnonzero(np.linalg.norm(mesh.cell_centres - 0.5, axis=1) < 0.25)
    regions = {"ball": rf.Region(rf.laws["newtonian"](mu=contrast), [0, 0, -1])}
    mesh = dataclasses.replace(mesh, regions={"ball": inside})
    return rf.Problem(mesh, NEWTONIAN, WALLS, 1, regions=regions)


def bingham_cavity(number: float, m: float, side: int) -> rf.Problem:
    return cavity(cube("hex", side), rf.laws["bingham"](mu=1, tau_y=number, m=m))


def duct(length: float, cells_along: int, side: int) -> rf.Problem:
    mesh = rf.box("hex", (cells_along * side, side, side), [(0, length), (0, 1), (0, 1)])
    return rf.Problem(mesh, NEWTONIAN, {"left": rf.Pressure(1), "right": rf.Pressure(0)} | WALLS, 1)


def slab(side: int) -> rf.Problem:
    mesh = rf.box("hex", (side, side, side), [(0, 100), (0, 100), (0, 1)])
    return rf.Problem(mesh, NEWTONIAN, {"top": rf.Traction(0)} | WALLS, 1, force=[1, 0, 0])


def heated(mesh: rf.Mesh, peclet: float, is_closed: bool) -> rf.Problem:
    along, cold = [1, 0, 0][: mesh.dimension], {"default": rf.Velocity(0, temperature=0)}
    sides = {"left": rf.FlowRate(1, temperature=1), "right": rf.Pressure(0)}
    if is_closed:
        sides = {"top": rf.Velocity(along, temperature=1)}
    heat = rf.Heat(conductivity=1 / peclet, capacity=1, viscous_heating=False)
    degree = 4 - mesh.dimension
    return rf.Problem(mesh, NEWTONIAN, sides | cold, degree, heat=heat, linear="iterative")


def thixotropic(mesh: rf.Mesh, is_closed: bool) -> rf.Problem:
    fluid = rf.Law(viscosity="1 + m", state={"m": "0.1 * (1 - m - gdot*m)"})()
    sides = {"left": rf.FlowRate(1, state={"m": 1}), "right": rf.Pressure(0)}
    if is_closed:
        sides = {"top": rf.Velocity([1, 0, 0][: mesh.dimension])}
    return rf.Problem(mesh, fluid, sides | WALLS, 4 - mesh.dimension, linear="iterative")


# How to make each mesh, and its cells along a side at degrees 1 and 2.
MESHES: dict[str, tuple[Callable[[int], rf.Mesh], dict[int, tuple[int, ...]]]] = {
    "hexahedra": (partial(cube, "hex"), {1: (8, 16, 24), 2: (6, 10, 16)}),
    "tetrahedra": (tetrahedra, {1: (6, 10, 16), 2: (5, 8, 12)}),
    "polyhedra": (partial(cube, "voronoi"), {1: (5, 8, 12), 2: (4, 6, 8)}),
}
HARD: dict[str, tuple[Callable[[int], rf.Problem], tuple[int, ...]]] = {
    "A ball 1e6 times stiffer": (partial(sinking_ball, 1e6), (8, 16, 24)),
    "A ball 1e6 times softer": (partial(sinking_ball, 1e-6), (8, 16, 24)),
    "Bingham cavity, Bn = 10, m = 400": (partial(bingham_cavity, 10, 400), (8, 12, 16)),
    "Bingham cavity, Bn = 100, m = 1e4": (partial(bingham_cavity, 100, 1e4), (8, 12, 16)),
    "A duct 50 widths long, of cubes": (partial(duct, 50, 50), (3, 4, 6)),
    "A duct of cells 10 x 1 x 1": (partial(duct, 10, 1), (8, 12, 16)),
    "A duct of cells 100 x 1 x 1": (partial(duct, 100, 1), (4, 8, 12)),
    "A slab of cells 100 x 100 x 1": (slab, (8, 12, 16)),
}
SCALARS: dict[str, Callable[[rf.Mesh], rf.Problem]] = {
    "Duct, Pe = 0.01": partial(heated, peclet=1e-2, is_closed=False),
    "Duct, Pe = 100": partial(heated, peclet=1e2, is_closed=False),
    "Duct, Pe = 1e6": partial(heated, peclet=1e6, is_closed=False),
    "Duct, a state": partial(thixotropic, is_closed=False),
    "Cavity, Pe = 1000": partial(heated, peclet=1e3, is_closed=True),
    "Cavity, Pe = 1e5": partial(heated, peclet=1e5, is_closed=True),
    "Cavity, a state": partial(thixotropic, is_closed=True),
}
SCALAR_MESHES = {
    "quad": (2, (16, 32, 64)),
    "triangle": (2, (12, 24, 48)),
    "hex": (3, (4, 8, 16)),
    "tet": (3, (3, 6, 12)),
}


def row(*entries: object) -> None:
    print("| " + " | ".join(map(str, entries)) + " |", flush=True)


def print_cavities(names: list[str], levels: int) -> None:
    row("Cavity", "k", "Cells", *(f"r = {r}" for r in EXPONENTS))
    row(*["---"] * (3 + len(EXPONENTS)))
    fluids = [rf.laws["p-stokes"](mu=2, r=r) for r in EXPONENTS]
    for name in names:
        make, sides = MESHES[name]
        for degree in sides:
            meshes = [make(side) for side in sides[degree][:levels]]
            counts = (
                ", ".join(mean_iterations(cavity(mesh, fluid, degree)) for mesh in meshes)
                for fluid in fluids
            )
            row(name, degree, ", ".join(str(mesh.n_cells) for mesh in meshes), *counts)


def print_hard_cases(levels: int) -> None:
    row("Hexahedra, k = 1", "Cells", "Iterations")
    row(*["---"] * 3)
    for name, (make, sides) in HARD.items():
        problems = [make(side) for side in sides[:levels]]
        cells = ", ".join(str(problem.mesh.n_cells) for problem in problems)
        row(name, cells, ", ".join(map(mean_iterations, problems)))


def print_scalars(levels: int) -> None:
    series = [
        [rf.box(kind, (side,) * dimension) for side in sides[:levels]]
        for kind, (dimension, sides) in SCALAR_MESHES.items()
    ]
    row("", *SCALAR_MESHES)
    row(*["---"] * (1 + len(series)))
    row("Cells", *(", ".join(str(mesh.n_cells) for mesh in meshes) for meshes in series))
    for name, make in SCALARS.items():
        row(name, *(", ".join(scalar_iterations(make(mesh)) for mesh in own) for own in series))


def main() -> None:
    known = [*MESHES, "hard", "scalars"]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tables", nargs="*", help=f"of {', '.join(known)}; default: all")
    parser.add_argument("--levels", type=int, default=3, choices=(1, 2, 3), help="meshes of each")
    options = parser.parse_args()
    logging.disable(logging.WARNING)  # coarse meshes are meant
    tables = options.tables or known
    if unknown := set(tables) - set(known):
        parser.error(f"no such table: {', '.join(sorted(unknown))}")
    if names := [name for name in tables if name in MESHES]:
        print_cavities(names, options.levels)
        print()
    if "hard" in tables:
        print_hard_cases(options.levels)
        print()
    if "scalars" in tables:
        print_scalars(options.levels)


if __name__ == "__main__":
    main()

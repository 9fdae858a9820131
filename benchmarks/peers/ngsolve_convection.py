"""Tuned NGSolve baseline for case 1b of Blankenbach et al., Geophys. J. Int. 98 (1989) 23.

The flow's matrix is factorised once. Each turn solves for the flow and then for the temperature,
with Anderson mixing once convection has set in. Nu is the consistent flux: the residual of the heat
equation, tested with a function that is 1 on the top.

The defaults are the cheapest that give Nu to 0.05 %, as all finer meshes then do. A stream function
in place of the velocity saves no more than 2 ms.
"""

from __future__ import annotations

import argparse
import json
import time
from collections.abc import Callable

import netgen.meshing
import ngsolve as ng
import numpy as np

RAYLEIGH = 1e5
PENALTY = 1e-7
PLAIN_TURNS = 3  # mixing any sooner leads back to the fluid at rest
MAX_TURNS = 100

Flow = tuple[ng.CoefficientFunction, Callable[[], None]]  # the velocity, and what updates it


def graded_square(cells: int, grading: float) -> ng.Mesh:
    """Unit square whose cells at the walls are 1 - grading times the mean size."""
    even = np.indices((cells + 1, cells + 1)).reshape(2, -1).T / cells
    nodes = np.arange(len(even), dtype=np.int32).reshape(cells + 1, -1)
    mesh = netgen.meshing.Mesh(dim=2)
    mesh.AddPoints(np.ascontiguousarray(even - grading * np.sin(2 * np.pi * even) / (2 * np.pi)))
    corners = nodes[:-1, :-1], nodes[1:, :-1], nodes[1:, 1:], nodes[:-1, 1:]
    mesh.AddElements(2, mesh.AddRegion("fluid", 2), np.stack([c.ravel() for c in corners], axis=1))
    sides = {"left": nodes[0], "right": nodes[-1], "bottom": nodes[:, 0], "top": nodes[:, -1]}
    for name, side in sides.items():
        mesh.AddElements(1, mesh.AddRegion(name, 1), np.stack([side[:-1], side[1:]], axis=1))
    return ng.Mesh(mesh)


def stokes_flow(temperature: ng.GridFunction, order: int) -> Flow:
    """Velocity alone, with a penalty on its divergence at the points of a reduced rule."""
    mesh = temperature.space.mesh
    space = ng.VectorH1(mesh, order=order, dirichletx="left|right", dirichlety="top|bottom")
    (u, v), velocity = space.TnT(), ng.GridFunction(space)
    reduced = ng.dx(intrules={ng.QUAD: ng.IntegrationRule(ng.QUAD, 2 * order - 2)})
    form = ng.BilinearForm(space, symmetric=True)
    form += 2 * ng.InnerProduct(ng.Sym(ng.Grad(u)), ng.Sym(ng.Grad(v))) * ng.dx
    form += ng.div(u) * ng.div(v) / PENALTY * reduced
    inverse = form.Assemble().mat.Inverse(space.FreeDofs(), "sparsecholesky")
    force = ng.BilinearForm(RAYLEIGH * temperature.space.TrialFunction() * v[1] * ng.dx).Assemble()

    def update() -> None:
        velocity.vec.data = inverse @ force.mat * temperature.vec

    return velocity, update


def run(args: argparse.Namespace) -> dict[str, float]:
    mesh = graded_square(args.cells, args.grading)
    space = ng.H1(mesh, order=args.order, dirichlet="top|bottom")
    (s, w), temperature, lift = space.TnT(), ng.GridFunction(space), ng.GridFunction(space)
    temperature.Set(1 - ng.y + 0.01 * ng.cos(np.pi * ng.x) * ng.sin(np.pi * ng.y))
    lift.Set(1 - ng.y)
    velocity, update_flow = stokes_flow(temperature, args.order)
    heat = ng.BilinearForm(space, condense=True)
    heat += (ng.grad(s) * ng.grad(w) + velocity * ng.grad(s) * w).Compile() * ng.dx
    values, free = temperature.vec.FV().NumPy(), space.FreeDofs(True)
    inner = np.array(list(space.FreeDofs() & ~free))
    history, inverse = [], None
    for turn in range(1, MAX_TURNS + 1):
        before = values.copy()
        update_flow()
        heat.Assemble()
        if inverse is None:
            inverse = heat.mat.Inverse(free, "umfpack")
        else:
            inverse.Update()
        temperature.vec.data = lift.vec - inverse @ heat.mat * lift.vec
        values[inner] = 0
        temperature.vec.data += heat.harmonic_extension * temperature.vec
        change = values - before
        if np.linalg.norm(change) < args.tolerance * np.linalg.norm(values):
            break
        if turn >= PLAIN_TURNS:
            history.append((values.copy(), change))
        if len(history) > 1:
            states, changes = (np.diff(column, axis=0) for column in zip(*history, strict=True))
            values -= np.linalg.lstsq(changes.T, change)[0] @ states
    else:
        raise SystemExit("not converged")
    top = ng.GridFunction(space)
    top.Set(1, definedon=mesh.Boundaries("top"))
    nusselt = -ng.InnerProduct((heat.mat * temperature.vec).Evaluate(), top.vec)
    return {"nusselt": nusselt, "turns": turn, "unknowns": space.ndof}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=4)
    parser.add_argument("--order", type=int, default=4)
    parser.add_argument("--grading", type=float, default=0.8)
    parser.add_argument("--tolerance", type=float, default=1e-3)
    args = parser.parse_args()
    ng.SetNumThreads(1)  # threads cost more than they save on so small a mesh
    start = time.perf_counter()
    result = run(args)
    print(json.dumps(result | {"seconds": time.perf_counter() - start}))


if __name__ == "__main__":
    main()

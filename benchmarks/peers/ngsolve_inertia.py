"""Tuned NGSolve baseline for the drag of Schaefer and Turek's 2D cylinder; see README.md.

Taylor-Hood elements on curved triangles, with static condensation. The drag is the work of the
residual on the cylinder's motion, which converges twice as fast as the stress. The Stokes flow
starts Newton's method, which keeps its last Jacobian and stops as soon as the drag allows.
"""

from __future__ import annotations

import argparse
import json

import ngsolve as ng
from netgen.geom2d import SplineGeometry

VISCOSITY, HEIGHT = 1e-3, 0.41


def channel(near: float, far: float, grading: float) -> ng.Mesh:
    shape = SplineGeometry()
    shape.AddRectangle((0, 0), (2.2, HEIGHT), bcs=("wall", "outlet", "wall", "inlet"))
    shape.AddCircle((0.2, 0.2), r=0.05, leftdomain=0, rightdomain=1, bc="cylinder", maxh=near)
    return ng.Mesh(shape.GenerateMesh(maxh=far, grading=grading, curvaturesafety=0.5))


def drag(mesh: ng.Mesh, order: int, jacobians: int, tolerance: float, solver: str) -> float:
    """Return the drag coefficient. After the Stokes matrix, it factorises `jacobians` more."""
    mesh.Curve(order)
    space = ng.VectorH1(mesh, order=order, dirichlet="wall|inlet|cylinder") * ng.H1(
        mesh, order=order - 1
    )
    (u, p), (v, q) = space.TnT()
    state, wind, motion = (ng.GridFunction(space) for _ in range(3))
    inflow = ng.CF((1.2 * ng.y * (HEIGHT - ng.y) / HEIGHT**2, 0))
    state.components[0].Set(inflow, definedon=mesh.Boundaries("inlet"))
    motion.components[0].Set(ng.CF((1, 0)), definedon=mesh.Boundaries("cylinder"))
    w, slopes = wind.components[0], ng.Grad(u)
    stokes = VISCOSITY * ng.InnerProduct(slopes, ng.Grad(v)) - ng.div(u) * q - ng.div(v) * p
    equations = ng.BilinearForm(space, nonassemble=True)
    equations += (stokes + (slopes * u) * v).Compile() * ng.dx
    jacobian = ng.BilinearForm(space, condense=True)
    jacobian += (stokes + (slopes * w + ng.Grad(w) * u) * v).Compile() * ng.dx
    residual, step = state.vec.CreateVector(), state.vec.CreateVector()
    last = 0.0
    for count in range(30):
        equations.Apply(state.vec, residual)
        value = -2 / (0.2**2 * 0.1) * ng.InnerProduct(residual, motion.vec)
        if count > jacobians and abs(value - last) < tolerance * abs(value):
            return value
        if count <= jacobians:
            if count:
                wind.vec.data = state.vec
            inverse = jacobian.Assemble().mat.Inverse(space.FreeDofs(True), solver)
        residual.data += jacobian.harmonic_extension_trans * residual
        step.data = inverse * residual
        step.data += jacobian.harmonic_extension * step
        step.data += jacobian.inner_solve * residual
        state.vec.data -= step
        last = value
    raise SystemExit("Newton's method did not converge")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--near", type=float, default=0.015, help="the cells' size at the cylinder")
    parser.add_argument("--far", type=float, default=0.2)
    parser.add_argument("--grading", type=float, default=0.5)
    parser.add_argument("--order", type=int, default=3)
    parser.add_argument("--jacobians", type=int, default=2)
    parser.add_argument("--tolerance", type=float, default=1e-4)
    parser.add_argument("--solver", default="umfpack")
    parser.add_argument("--threads", type=int, default=1)
    args = parser.parse_args()
    ng.SetNumThreads(args.threads)
    with ng.TaskManager():
        mesh = channel(args.near, args.far, args.grading)
        value = drag(mesh, args.order, args.jacobians, args.tolerance, args.solver)
    print(json.dumps({"cells": mesh.ne, "drag": value}))


if __name__ == "__main__":
    main()

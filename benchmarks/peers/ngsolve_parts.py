"""Tuned NGSolve baseline for 3D parts on curved tetrahedra; see README.md.

Taylor-Hood on the second-order geometry, with the Newton loop of ngsolve_peer.py. A lower order
starts each higher one, which then needs one factorisation. The flow is driven by a pressure drop.
"""

from __future__ import annotations

import argparse
import json
import resource

import meshio
import netgen.meshing
import ngsolve as ng
import numpy as np
from ngsolve_peer import COARSE_TOLERANCE, PARDISO, Level, Workload, mandel, process_age, values
from threadpoolctl import threadpool_limits

EDGES = np.array([(0, 1), (1, 2), (0, 2), (0, 3), (1, 3), (2, 3)])  # of meshio's tetra10


def read(path: str) -> ng.Mesh:
    """Read a mesh of quadratic tetrahedra, and split its symmetry planes by their normals."""
    source = meshio.gmsh.read(path)
    points, cells = source.points, source.cells_dict["tetra10"]
    corners = np.unique(cells[:, :4])
    number = np.zeros(len(points), dtype=np.int32)
    number[corners] = np.arange(len(corners))
    plain = netgen.meshing.Mesh(dim=3)
    plain.AddPoints(points[corners].copy())
    plain.AddElements(3, plain.AddRegion("fluid", 3), np.ascontiguousarray(number[cells[:, :4]]))
    for name, (_, dim) in source.field_data.items():
        if dim == 2:
            faces = source.cells_dict["triangle6"][source.cell_sets_dict[name]["triangle6"], :3]
            a, b, c = points[faces].swapaxes(0, 1)
            axes = abs(np.cross(b - a, c - a)).argmax(1) * (name != "wall")
            for axis in np.unique(axes):
                part = np.ascontiguousarray(number[faces[axes == axis]])
                plain.AddElements(2, plain.AddRegion(f"{name}_{'xyz'[axis]}", 2), part)
    mesh = ng.Mesh(plain)
    ends = np.sort(number[cells[:, EDGES]], -1).reshape(-1, 2).astype(np.int64)
    keys, first = np.unique(ends @ [len(corners), 1], return_index=True)
    bulge = (points[cells[:, 4:]] - points[cells[:, EDGES]].mean(2)).reshape(-1, 3)[first]
    own = np.sort([[vertex.nr for vertex in edge.vertices] for edge in mesh.edges])
    bend = ng.GridFunction(ng.VectorH1(mesh, order=2))
    values(bend, 3)[:, mesh.nv :] = -8 * bulge[np.searchsorted(keys, own @ [len(corners), 1])].T
    mesh.SetDeformation(bend)
    return mesh


class Part(Level):
    def __init__(self, work: Workload, mesh: ng.Mesh, order: int, drop: float) -> None:
        self.work, self.mesh = work, mesh
        held = {
            f"dirichlet{axis}": f"wall_x|symmetry_{axis}|(inlet|outlet)_[^{axis}]" for axis in "xyz"
        }
        velocity, pressure = ng.VectorH1(mesh, order=order, **held), ng.H1(mesh, order=order - 1)
        self.space = velocity * pressure
        self.state, self.step = ng.GridFunction(self.space), ng.GridFunction(self.space)
        self.u, pressure_now = self.state.components
        nodes = ng.comp.IntegrationRuleSpace(mesh, order=order)
        rules = nodes.GetIntegrationRules()
        self.dx = dx = ng.dx(intrules=rules)
        self.points, self.size = mesh.MapToAllElements(rules, ng.VOL), 6
        self.stress, self.penalty = ng.GridFunction(nodes**6), ng.GridFunction(nodes)
        self.tangent = ng.GridFunction(ng.MatrixValued(nodes, dim=6, symmetric=True))
        self.strain = mandel(self.u).Compile()

        (u, p), (v, q) = self.space.TnT()
        (name,) = (side for side in set(mesh.GetBoundaries()) if side.startswith("inlet"))
        self.inflow = ng.LinearForm(self.space)
        self.inflow += v["xyz".index(name[-1])] * ng.ds(name, bonus_intorder=2)
        self.inflow.Assemble()
        self.drop = drop
        viscous = (self.tangent * mandel(u)) * mandel(v)
        constraint = ng.div(u) * q + ng.div(v) * p + 1e-4 * self.penalty * p * q
        self.jacobian = ng.BilinearForm(self.space, symmetric=True, condense=True)
        self.jacobian += (viscous - constraint).Compile() * dx
        defect = pressure_now * ng.div(v) + ng.Trace(ng.Grad(self.u)) * q - self.stress * mandel(v)
        self.residual = ng.LinearForm(self.space)
        self.residual += defect.Compile() * dx
        self.inverse = None
        mass = ng.BilinearForm(ng.H1(mesh, order=order), diagonal=True)
        mass += mass.space.TrialFunction() * mass.space.TestFunction() * dx
        diagonal = mass.Assemble().mat.AsVector().FV().NumPy()
        self.scale = np.r_[np.tile(np.sqrt(diagonal), 3), np.zeros(pressure.ndof)]

    def factorise(self) -> None:
        if self.inverse is None:
            flags = PARDISO | {"ordering": "metis"}
            self.inverse = self.jacobian.mat.Inverse(
                self.space.FreeDofs(True), "pardiso", flags=flags
            )
        else:
            self.inverse.Update()

    def invert(self, defect: ng.BaseVector, step: ng.BaseVector) -> None:
        defect.data += self.drop * self.inflow.vec
        super().invert(defect, step)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("mesh")
    parser.add_argument("--drop", type=float, required=True)
    parser.add_argument("--order", type=int, default=3)
    parser.add_argument("--tolerance", type=float, default=1e-5)
    parser.add_argument("--threads", type=int, default=2)
    args = parser.parse_args()
    ng.SetNumThreads(args.threads)
    ng.SetHeapSize(100_000_000)
    work, coarse = Workload(3, 0, 1.35, 0.01, (), 3e-2), None
    with threadpool_limits(1), ng.TaskManager():
        mesh = read(args.mesh)
        for order in sorted({2, args.order}):
            level = Part(work, mesh, order, args.drop)
            guess, coarse = coarse.strain_on(level) if coarse else None, level
            tolerance = args.tolerance if order == args.order else COARSE_TOLERANCE
            iterations, jacobians, converged = level.solve(guess, tolerance)
    result = {
        "cells": mesh.ne,
        "unknowns": level.space.ndof,
        "iterations": iterations,
        "jacobians": jacobians,
        "converged": converged,
        "volume": ng.Integrate(ng.CF(1), mesh, order=4),
        "flow_rate": ng.InnerProduct(level.inflow.vec, level.state.vec),
        "total_seconds": round(process_age(), 2),
        "peak_mb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024,
    }
    print(json.dumps(result))


if __name__ == "__main__":
    main()

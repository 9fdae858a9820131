"""Solve the scalars' systems on each rank's own cells, and compare with SciPy's solution."""

import numpy as np
import pytest
from mpi4py import MPI
from scipy.sparse.linalg import spsolve

import rheoforge as rf
from rheoforge.arrays import distinct
from rheoforge.runtime.linear.pattern import Pattern
from rheoforge.runtime.linear.system import Stalled
from rheoforge.runtime.linear.unsymmetric.choice import make_solver
from rheoforge.runtime.linear.unsymmetric.system import Singular
from rheoforge.runtime.parallel.mpi import MpiPartition
from tests.runtime.linear.upwind import coupled, duct, through, upwind, vortex

mesh = rf.box("voronoi", (14, 14))
partition = MpiPartition(mesh, MPI.COMM_WORLD)
own = partition.mesh
faces = distinct(own.cell_faces)
halo = partition.halo(faces, np.zeros((0, 2), int))


def factorised(system, linear, solver=None):
    nodes = np.searchsorted(faces, own.cell_faces)
    pattern = Pattern(system.pattern.block, len(faces), own.cell_start, nodes)
    solver = solver or make_solver(pattern, own.cell_centres, linear, partition, halo, system.count)
    solver.factorise(np.concatenate([system.matrices[cell].ravel() for cell in partition.cells]))
    return solver


heat, other_heat = upwind(mesh, 1, vortex, 1e-3), upwind(mesh, 1, through, 1e3)
state, other_state = upwind(mesh, 1, through, 0.0), upwind(mesh, 1, duct, 1e-10, 1.0)
rows, columns = np.ones((mesh.n_faces, 4)) * [[[1e-9, 1e-9, 1e7, 1e7]], [[1e-6, 1e-6, 1e9, 1e9]]]
for linear, name in (("petsc", "petsc, mumps"), ("iterative", "iterative")):
    solver = None
    for system in (coupled(heat, state, 0.01), coupled(other_heat, other_state, 0.01)):
        matrix = system.matrix()
        right = matrix.diagonal() * np.random.default_rng(0).random(matrix.shape[0])
        exact = spsolve(matrix.tocsc(), right).reshape(-1, 4)
        solver = factorised(system.scaled(rows, columns), linear, solver)
        found = solver.solve((rows * right.reshape(-1, 4))[faces], 1e-10) * columns[faces]
        error = np.linalg.norm(found - exact[faces]) / np.linalg.norm(exact)
        assert error < 1e-10 and solver.name == name, (error, solver.name)
    assert max(solver.iterations, default=0) < 30, solver.iterations
    with pytest.raises((Singular, Stalled)):
        insulated = factorised(upwind(mesh, 1, vortex, given=()), linear)
        insulated.solve(np.ones((len(faces), 2)), 1e-4)

"""Solve a channel in FEniCSx with an exported law, and print the flow rate.

    python fenicsx_channel.py melt.py

It needs FEniCSx and not rheoforge. The channel and its load are those of channel.toml.
"""

import runpy
import sys

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from mpi4py import MPI

LENGTH, HEIGHT, PRESSURE = 0.02, 0.002, 1e6

law = runpy.run_path(sys.argv[1])
domain = mesh.create_rectangle(
    MPI.COMM_WORLD, [[0, 0], [LENGTH, HEIGHT]], [2, 32], mesh.CellType.quadrilateral
)
velocity = basix.ufl.element("Lagrange", "quadrilateral", 4, shape=(2,))
pressure = basix.ufl.element("Lagrange", "quadrilateral", 3)
space = fem.functionspace(domain, basix.ufl.mixed_element([velocity, pressure]))


def held(component, axis, end):
    """Return the condition that a component of the velocity is zero at both ends of an axis."""
    facets = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[axis] / end % 1, 0))
    part = space.sub(0).sub(component)
    return fem.dirichletbc(0.0, fem.locate_dofs_topological(part, 1, facets), part)


solution = fem.Function(space)
(u, p), (v, q) = ufl.split(solution), ufl.TestFunctions(space)
x, normal = ufl.SpatialCoordinate(domain), ufl.FacetNormal(domain)
dx, ds = (ufl.Measure(kind, domain, metadata={"quadrature_degree": 10}) for kind in ("dx", "ds"))
stress = law["stress"](ufl.sym(ufl.grad(u)))
residual = (ufl.inner(stress, ufl.grad(v)) - p * ufl.div(v) - q * ufl.div(u)) * dx
residual += PRESSURE * (1 - x[0] / LENGTH) * ufl.dot(v, normal) * ds

# The pressure dwarfs the velocity, so the length of a step says nothing of convergence.
options = {"snes_rtol": 1e-10, "snes_stol": 0, "snes_error_if_not_converged": True}
options |= {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
walls_and_ends = [held(0, 1, HEIGHT), held(1, 1, HEIGHT), held(1, 0, LENGTH)]
NonlinearProblem(
    residual, solution, bcs=walls_and_ends, petsc_options=options, petsc_options_prefix="channel_"
).solve()
print(f"{domain.comm.allreduce(fem.assemble_scalar(fem.form(u[0] / LENGTH * dx))):.12e}")

"""The saddle point A u + B^T p = f, B u = g on PETSc, by FGMRES with a triangular preconditioner.

The velocity block is inverted by MUMPS, or by two-level multigrid whose coarse space is the
continuous linear one. Unknowns are scaled so that the residual's norm has no units, and so that
the Schur complement is near a multiple of the identity.
"""

from __future__ import annotations

import logging
from math import sqrt
from typing import Any

import numpy as np
from petsc4py import PETSc

from rheoforge.arrays import Floats
from rheoforge.errors import InputError
from rheoforge.runtime.linear.petsc.matrices import Layout
from rheoforge.runtime.linear.petsc.options import calling_petsc
from rheoforge.runtime.linear.petsc.share import RankShare
from rheoforge.runtime.linear.saddle import Saddle
from rheoforge.runtime.linear.system import NotPositiveDefinite, Reassemble, Stalled

log = logging.getLogger("rheoforge")

# MUMPS is chosen up to this many unknowns, in 2D and in 3D.
_FACTORISED = {2: 4_000_000, 3: 50_000}
_OUTER = {
    "ksp_type": "fgmres",
    "ksp_gmres_restart": 40,
    "ksp_rtol": 0,
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "schur",
    "pc_fieldsplit_schur_fact_type": "upper",
    "fieldsplit_u_ksp_type": "preonly",
    "fieldsplit_p_ksp_type": "preonly",
    "fieldsplit_p_pc_type": "jacobi",
}
_MUMPS = {
    "ksp_max_it": 60,
    "fieldsplit_u_pc_type": "cholesky",
    "fieldsplit_u_pc_factor_mat_solver_type": "mumps",
}
_MULTIGRID = {
    "ksp_max_it": 400,
    "fieldsplit_u_pc_type": "mg",
    "fieldsplit_u_pc_mg_levels": 2,
    "fieldsplit_u_mg_levels_ksp_type": "richardson",
    "fieldsplit_u_mg_levels_ksp_max_it": 1,
    "fieldsplit_u_mg_levels_pc_type": "sor",
    "fieldsplit_u_mg_coarse_ksp_type": "preonly",
    "fieldsplit_u_mg_coarse_pc_type": "gamg",
    "fieldsplit_u_mg_coarse_pc_gamg_reuse_interpolation": "true",
    "fieldsplit_u_mg_coarse_mg_coarse_pc_type": "svd",
}


class PetscBackend:
    """A backend for MPI ranks. Unless `linear` is "direct" or "iterative", it chooses by size."""

    def __init__(self, saddle: Saddle, share: RankShare, linear: str) -> None:
        self._layout, self._partition = Layout(saddle, share), share.partition
        self._dimension = saddle.centres.shape[1]
        self._factoriser = _factoriser()
        if linear == "direct" and not self._factoriser:
            raise InputError(
                "solver.linear: this PETSc was built without MUMPS, so it cannot factorise; "
                'use "iterative", or a PETSc that has MUMPS, as conda-forge\'s does'
            )
        self._may_switch = bool(self._factoriser) and linear not in ("direct", "iterative")
        is_small = share.n_nodes_in_all * saddle.pattern.block <= _FACTORISED[self._dimension]
        self.iterations: list[int] = []
        # All ranks must free an earlier solve's objects together.
        PETSc.garbage_cleanup(share.partition.comm)
        self._choose(is_small if self._may_switch else linear == "direct")

    def _choose(self, direct: bool) -> None:
        self._direct, self.is_iterative, self._solver = direct, not direct, None
        self._options = _OUTER | (_MUMPS if direct else _MULTIGRID)
        self.name = f"petsc, {self._factoriser}" if direct else "petsc, multigrid"
        self.penalty, self.refresh_cost = (1e3, 4.0) if direct else (1.0, 1.0)
        log.info(f"linear solver: {self.name}, on {self._partition.size} ranks")

    def factorise(self, values: Floats, weights: Floats) -> None:
        """Scale and assemble the matrices, and set up PETSc's solver."""
        layout = self._layout
        stiffness = layout.node_sums(weights[layout.slot_cells])
        self._scales = 1 / (np.sqrt(stiffness) * layout.share.areas)
        self._roots = np.sqrt(weights)
        if not layout.share.n_nodes_in_all:
            return
        with calling_petsc(self._options):
            self._update(values)

    def solve(self, f: Floats, g: Floats, tolerance: float) -> tuple[Floats, Floats]:
        """Return this rank's u and p. Every rank must call it."""
        layout, solver = self._layout, self._solver
        if solver is None:
            return np.zeros_like(f), np.zeros_like(g)
        right, result = self._system.createVecs()
        velocity, pressure = self._divergence.createVecs()
        pressure.array[:] = self._roots * self._attainable(g)
        own, n = (f * self._scales[:, None])[layout.is_own].ravel(), velocity.getLocalSize()
        size = sqrt(self._partition.sum(own @ own) + pressure.norm() ** 2)
        self._divergence.multTranspose(pressure, velocity)
        right.array[:n], right.array[n:] = own + self.penalty * velocity.array, pressure.array
        aim = max(tolerance * (1e-3 if self._direct else 0.1), 1e-13) * size
        solver.setTolerances(atol=max(aim, 1e-300))
        with calling_petsc(self._options):
            solver.solve(right, result)
        self.iterations.append(solver.getIterationNumber())
        self._require_progress(solver, size)
        velocity.array[:] = result.array[:n]
        # The penalty on the remaining divergence acts as a pressure, so it is added to p.
        left = pressure.duplicate()
        self._divergence.mult(velocity, left)
        p = self._roots * (result.array[n:] + self.penalty * (left.array - pressure.array))
        u = np.zeros_like(f)
        u[layout.is_own] = velocity.array.reshape(-1, f.shape[1])
        layout.share.halo.add(u)
        for vector in (right, result, velocity, pressure, left):
            vector.destroy()
        return u * self._scales[:, None], p

    def _require_progress(self, solver: Any, size: float) -> None:
        reason = solver.getConvergedReason()
        if reason > 0 or (
            reason != solver.ConvergedReason.DIVERGED_PCSETUP_FAILED
            and solver.getResidualNorm() < 0.1 * size
        ):
            return
        if self._may_switch and not self._direct:  # where MUMPS fails, multigrid would too
            self._may_switch = False
            log.warning("multigrid did not converge; changing to MUMPS")
            self._choose(direct=True)
            raise Reassemble
        if self._direct:
            raise NotPositiveDefinite
        lack = "" if self._factoriser else ", and this PETSc has no MUMPS to change to"
        raise Stalled(f"PETSc's solver stopped short, with the reason {reason}{lack}")

    def _attainable(self, g: Floats) -> Floats:
        """Return the divergence nearest to g that sums to zero over each closed part."""
        part, shares = self._layout.saddle.closed_part + 1, 1 / self._roots**2
        count = max(self._partition.gather(int(part.max()))) + 1
        excess, total = self._partition.sum([np.bincount(part, own, count) for own in (g, shares)])
        return np.asarray(g - (part > 0) * excess[part] / total[part] * shares)

    def _update(self, values: Floats) -> None:
        layout, is_new = self._layout, self._solver is None
        if is_new:
            self._matrix = layout.velocity_matrix(symmetric=self._direct)
            self._plain = layout.divergence()
            self._divergence, self._gradient = self._plain.copy(), self._plain.copy().transpose()
        layout.fill(self._matrix, values, self._scales)
        on_nodes, on_cells = self._plain.createVecs()
        on_nodes.array[:] = self._scales[layout.is_own].repeat(layout.block)
        on_cells.array[:] = self._roots
        self._plain.copy(self._divergence, True)
        self._divergence.diagonalScale(on_cells, on_nodes)
        self._gradient.scale(0.0)
        self._gradient.axpy(1.0, self._divergence.copy().transpose())
        if is_new:
            self._solver = self._new_solver(on_cells)
        assert self._solver
        self._system.assemble()
        if not self._direct:
            on_nodes.reciprocal()
            self._coarsen(values, on_nodes, is_new)
        self._solver.setOperators(self._system)
        self._solver.setUp()

    def _new_solver(self, on_cells: Any) -> Any:
        comm = self._layout.comm
        blocks = [[self._matrix, self._gradient], [self._divergence, None]]
        self._system = PETSc.Mat().createNest(blocks, comm=comm)
        self._system.setVecType("standard")
        schur = PETSc.Mat().createAIJ((on_cells.sizes, on_cells.sizes), nnz=1, comm=comm)
        on_cells.set(-1 / (1 + self.penalty))
        schur.setDiagonal(on_cells)
        schur.assemble()
        solver = PETSc.KSP().create(comm)
        solver.setOperators(self._system)
        solver.setFromOptions()
        pc = solver.getPC()
        if pc.getType() == "fieldsplit":
            pc.setFieldSplitIS(*zip("up", self._system.getNestISs()[0], strict=True))
            pc.setFieldSplitSchurPreType(PETSc.PC.FieldSplitSchurPreType.USER, schur)
            pc.setFromOptions()
        return solver

    def _coarsen(self, values: Floats, unscale: Any, is_new: bool) -> None:
        assert self._solver
        if is_new:
            self._solver.setUp()
            self._continuous, places = self._layout.prolongation()
            vertices = self._continuous.createVecRight()
            vertices.array[:] = places.ravel()
            self._rigid = PETSc.NullSpace().createRigidBody(vertices)
            self._prolongation = self._continuous.copy()
            self._coarse = PETSc.Mat().create(self._layout.comm)
            self._coarse.setSizes((vertices.sizes, vertices.sizes), bsize=self._dimension)
            self._coarse.setType("aij")
            self._coarse.setUp()
        if self._solver.getPC().getType() != "fieldsplit":
            return
        cycle = self._solver.getPC().getFieldSplitSubKSP()[0].getPC()
        if cycle.getType() != "mg":
            return
        self._continuous.copy(self._prolongation, True)
        self._prolongation.diagonalScale(unscale, None)
        self._layout.fill_coarse(self._coarse, values)
        self._coarse.setNearNullSpace(self._rigid)
        cycle.setMGInterpolation(1, self._prolongation)
        cycle.getMGCoarseSolve().setOperators(self._coarse)
        cycle.getMGSmoother(1).setOperators(self._matrix)


def _factoriser() -> str:
    """Return the factorisation package that the user named, or else MUMPS, or "" without it."""
    default = "mumps" if PETSc.Sys.hasExternalPackage("mumps") else ""
    return str(PETSc.Options().getString("fieldsplit_u_pc_factor_mat_solver_type", "") or default)

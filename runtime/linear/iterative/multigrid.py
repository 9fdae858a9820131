"""Smoothed-aggregation multigrid: A_coarse = P^T A P, with P = (I - 4 / (3 rho) D^-1 A) P_0.

D is A's diagonal, and rho the spectral radius of D^-1 A. pyamg forms the aggregates and fits the
candidates to them, which gives P_0. The prolongations outlive a matrix: for the next one, only the
threaded Galerkin products are repeated.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from pyamg.aggregation import fit_candidates, standard_aggregation
from scipy.sparse import bsr_array, csr_array

from rheoforge.arrays import Floats, owners
from rheoforge.runtime.linear.blas import one_blas_thread
from rheoforge.runtime.linear.iterative.blocks import BlockMatrix, Coarsening
from rheoforge.runtime.linear.vectors import dot

_DENSE_UNKNOWNS = 200
_POWER_STEPS = 8
# A coupling below this share of its diagonal, as across a jump in viscosity, joins no aggregate.
_WEAK = 0.02


class Multigrid:
    """An approximate inverse of a semi-definite matrix that `collect` has just filled.

    `candidates` (n_rows, block, count) are the fields of least energy, in the matrix's numbering.
    """

    def __init__(self, matrix: BlockMatrix, candidates: Floats, cycles: int = 1) -> None:
        self._matrix, self._cycles = matrix, cycles
        self._carried = np.empty(matrix.n_rows * matrix.block)
        self._below: tuple[Coarsening, Multigrid] | None = None
        if self._carried.size > _DENSE_UNKNOWNS:
            self._below = _aggregate(matrix, candidates)
        self._finish()

    def update(self) -> None:
        """Recompute the coarse matrices from new values, with the same prolongations."""
        if self._below:
            for part in self._below:
                part.update()
        self._finish()

    def _finish(self) -> None:
        if self._carried.size <= _DENSE_UNKNOWNS:
            self._inverse = _pseudo_inverse(self._matrix.to_scipy().toarray())
        else:
            self._matrix.invert()

    def apply(self, b: Floats) -> Floats:
        """Return an approximate solution of A x = b."""
        if len(b) <= _DENSE_UNKNOWNS:
            return np.asarray(np.einsum("ij,j->i", self._inverse, b))
        matrix, carried, x = self._matrix, self._carried, np.zeros(len(b))
        carried.fill(0.0)
        matrix.forward(b, x, carried)
        for turn in range(self._cycles):
            if turn:
                matrix.forward(b, x, carried)
            if self._below:
                coarsening, below = self._below
                coarsening.transfer.prolong(below.apply(coarsening.restricted(carried)), x, x)
            matrix.backward(b, x, carried)
        return x


def _aggregate(matrix: BlockMatrix, candidates: Floats) -> tuple[Coarsening, Multigrid] | None:
    """Return the next level, or None if the nodes are so weakly coupled that sweeps are enough."""
    count = candidates.shape[2]
    aggregates, roots = standard_aggregation(_strong_couplings(matrix))
    if not len(roots):
        return None
    tentative, coarse_candidates = fit_candidates(aggregates, candidates.reshape(-1, count))
    smooth = _smoothed(matrix, tentative)
    coarsening = Coarsening(
        matrix,
        matrix.places[roots],
        owners(smooth.indptr.astype(np.int64)),
        smooth.indices.astype(np.int64),
        smooth.data.swapaxes(1, 2),
        count,
    )
    coarsening.update()
    coarse = coarsening.coarse
    candidates = coarse_candidates.reshape(-1, count, count)[np.argsort(coarse.position)]
    # A second cycle on each cheap level keeps the rate from worsening with their number.
    cycles = 2 if 3 * coarse.blocks.size < matrix.blocks.size else 1
    return coarsening, Multigrid(coarse, candidates, cycles)


def _strong_couplings(matrix: BlockMatrix) -> csr_array[Any]:
    sizes = np.sqrt(np.einsum("kij,kij->k", matrix.blocks, matrix.blocks))
    rows, columns = owners(matrix.start).astype(np.int32), matrix.columns
    own = np.sqrt(sizes[matrix.start[1:] - 1])
    strong = (sizes > _WEAK * own[rows] * own[columns]) & (rows != columns)
    rows, columns = rows[strong], columns[strong]
    pairs = np.r_[rows, columns], np.r_[columns, rows]
    return csr_array((np.ones(2 * len(rows)), pairs), (matrix.n_rows, matrix.n_rows))


def _smoothed(matrix: BlockMatrix, tentative: bsr_array[Any]) -> bsr_array[Any]:
    """Apply one damped Jacobi step to each column of the tentative prolongation."""
    a = matrix.to_scipy()
    diagonal = matrix.diagonal()
    inverse = np.divide(1.0, diagonal, out=np.zeros_like(diagonal), where=diagonal > 0)
    a.data *= np.repeat(inverse.reshape(-1, matrix.block, 1), np.diff(a.indptr), axis=0)
    x = np.random.default_rng(0).standard_normal(a.shape[0]) * np.sqrt(inverse.ravel())
    for _ in range(_POWER_STEPS):
        last, x = x, a @ x
    radius = dot(x, diagonal.ravel() * x) / dot(x, diagonal.ravel() * last)
    return bsr_array(tentative - 4 / 3 / radius * (a @ tentative))


def _pseudo_inverse(matrix: Floats) -> Floats:
    diagonal = matrix.diagonal()
    scale = np.divide(1.0, np.sqrt(abs(diagonal)), out=np.zeros(len(matrix)), where=diagonal > 0)
    scales = np.outer(scale, scale)
    with one_blas_thread():
        values, vectors = np.linalg.eigh(matrix * scales)
        kept = values > 1e-13 * values.max(initial=0.0)
        return np.asarray(scales * (vectors[:, kept] / values[kept] @ vectors[:, kept].T))

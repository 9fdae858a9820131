"""The iterative solver: GMRES on M A x = M b, where M has two levels.

M first corrects each scalar's mean values on the faces by multigrid, which deals with diffusion.
It then applies an incomplete factorisation, which deals with advection and with the higher modes.
M (b - A x) estimates the error of x, whatever the scales of the rows. Each scalar's error is
measured against that scalar's own size, so their units do not matter either.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.runtime.linear.gmres import RESTART, Gmres
from rheoforge.runtime.linear.system import Stalled
from rheoforge.runtime.linear.unsymmetric.cells import Cells
from rheoforge.runtime.linear.unsymmetric.incomplete import Incomplete
from rheoforge.runtime.linear.unsymmetric.system import Breakdown, require_finite
from rheoforge.runtime.parallel.partition import Partition

# Each cycle aims this far below the tolerance, so that one is usually enough.
_MARGIN = 0.2
# Where rounding stops the progress, an answer with a smaller error than this is still returned.
_ROUNDING = 1e-6


class Coarse(Protocol):
    """An approximate, linear inverse of the matrix of one scalar's mean values."""

    def factorise(self, entries: Floats, /) -> None:
        """Prepare for the matrix that has these `Cells.entries`."""

    def solve(self, right: Floats, /) -> Floats:
        """Return an approximate solution, of shape (n_nodes)."""


class IterativeSolver:
    """GMRES on one rank or many, with a `coarse` solver for each scalar.

    A solve stalls after `limit` iterations.
    """

    name, refresh_cost = "iterative", 1.0

    def __init__(
        self, cells: Cells, coarse: Sequence[Coarse], partition: Partition, limit: int
    ) -> None:
        self._cells, self._partition = cells, partition
        self._shape = n_nodes, block = cells.pattern.n_nodes, cells.pattern.block
        self._coarse = dict(zip(range(0, block, block // len(coarse)), coarse, strict=True))
        self._gmres = Gmres(n_nodes * block, partition.sum)
        self._counted = np.ones(n_nodes)
        self._counted[cells.halo.repeated] = 0.0
        self._factor: Incomplete | None = None
        self.iterations: list[int] = []
        self._limit = limit

    def factorise(self, values: Floats) -> None:
        """Build both levels, or raise `Breakdown` if either breaks down."""
        cells, self._factor = self._cells, None
        require_finite(values, self._partition.sum)
        cells.take(values)
        weights, own = np.zeros(len(cells.rows)), cells.rows == cells.columns
        for mean, coarse in self._coarse.items():
            entries = cells.entries(mean)
            diagonal = cells.node_sums(cells.rows[own], entries[own])
            if self._partition.sum(not diagonal.all()):
                raise Breakdown("a diagonal entry is zero")
            weights += (entries / diagonal[cells.rows]) ** 2
            coarse.factorise(entries)
        factor = Incomplete(cells, weights)
        if self._partition.sum(not factor.exists):
            raise Breakdown("a pivot of the incomplete factorisation is zero")
        self._factor = factor

    def solve(self, right: Floats, tolerance: float) -> Floats:
        """Return x, in which each scalar's estimated relative error is within the tolerance."""
        right = np.ascontiguousarray(right, float).reshape(self._shape)
        x, gmres = np.zeros(self._shape), self._gmres
        self.iterations.append(0)
        gain = 1.0  # the error over its estimate, as far as GMRES has measured it
        before, was_cut_short = np.inf, True
        with np.errstate(all="ignore"):  # a diverging iteration is reported below
            defect = self._precondition(right)
            left = self._weigh(defect, x)
            while not (error := gain * left) <= tolerance and left:
                count = self.iterations[-1]
                is_stuck = not left < (0.9 if was_cut_short else 0.5) * before
                if is_stuck and not was_cut_short and error < _ROUNDING:
                    break
                if is_stuck or count >= self._limit:
                    raise Stalled(f"GMRES stalled on the scalars after {count} iterations")
                aim = _MARGIN * tolerance / (error if count else left)
                room = min(self._limit - count, RESTART)
                y, steps = gmres.cycle(self._step, defect.ravel(), aim, room)
                gain = max(gain, gmres.gain())
                self.iterations[-1] += steps
                before, was_cut_short = left if count else np.inf, steps == room
                x += y.reshape(self._shape)
                defect = self._precondition(right - self._cells.product(x))
                left = self._weigh(defect, x)
        return x

    def _precondition(self, residual: Floats) -> Floats:
        """Return M times a residual."""
        if self._factor is None:
            raise RuntimeError("there is no factorisation to solve with")
        x = np.zeros(self._shape)
        for mean, coarse in self._coarse.items():
            x[:, mean] = coarse.solve(residual[:, mean])
        x += self._factor.solve(residual - self._cells.product(x))
        return x

    def _step(self, x: Floats, out: Floats) -> None:
        image = self._precondition(self._cells.product(x.reshape(self._shape)))
        np.subtract(x, image.ravel(), out=out)

    def _weigh(self, defect: Floats, x: Floats) -> float:
        """Weigh each scalar by its size, in x or else in the defect. Return the defect's norm."""
        shape = self._shape[0], len(self._coarse), -1
        both = np.stack([x.reshape(shape), defect.reshape(shape)])
        squares = self._partition.sum(np.einsum("n,vnsm,vnsm->vs", self._counted, both, both))
        sizes = np.where(squares[0] > 0, squares[0], squares[1])
        weights = np.where(sizes == 0, 0.0, 1 / sizes)
        self._gmres.weights.reshape(shape)[:] = np.outer(self._counted, weights)[..., None]
        return float(np.sqrt(weights @ squares[1]))

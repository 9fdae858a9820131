"""The iterative backend: GMRES on the saddle point, with a block-triangular preconditioner.

A vector is the nodes' part, in the order of the sweeps, and then the cells'. A residual is measured
as an energy: divided by A's diagonal on the nodes, and times `weights` in the cells.
"""

from __future__ import annotations

from math import sqrt

import numpy as np

from rheoforge.arrays import Floats, owners
from rheoforge.runtime.linear.blocks import Transfer
from rheoforge.runtime.linear.gmres import Gmres
from rheoforge.runtime.linear.native import load_iterative_libraries
from rheoforge.runtime.linear.saddle import Constraint, dot
from rheoforge.runtime.linear.schur import Schur
from rheoforge.runtime.linear.system import Pattern, Stalled
from rheoforge.runtime.linear.velocity import VelocityCycle

MOST_ITERATIONS = 600
_ROUND_OFF = 1e-14
# Newton's method can use a step that cuts the residual by this much, even if it asked for more.
_USEFUL = 0.1
# How far the residual may exceed the tolerance, against the velocity alone, before a restart.
_SLACK = 10.0


class IterativeBackend:
    """`iterations` lists each solve's. One that needs more than `limit` raises Stalled.

    Without a limit, a solve that has made useful progress returns after MOST_ITERATIONS.
    """

    name = "iterative"

    def __init__(self, pattern: Pattern) -> None:
        assert pattern.embedding
        # Larger ones help the pressure, but lock the continuous fields.
        self.penalty = 2.0
        # At a high degree in 3D, assembling the cells' matrices takes longer than a solve.
        self.refresh_cost = max(0.5, (pattern.block / 27) ** 2)
        self.limit: int | None = None
        self.iterations: list[int] = []
        load_iterative_libraries(pattern.block, pattern.centres.shape[1])
        embedding = pattern.embedding()
        self._constraint = Constraint(pattern)
        self._cycle = VelocityCycle(pattern, embedding)
        self._schur = Schur(pattern, embedding, self._cycle)
        self._position = self._cycle.matrix.position
        self._shape = pattern.n_nodes, pattern.block
        self._size = pattern.n_nodes * pattern.block
        self._minus_gradient = Transfer(
            (pattern.n_nodes, pattern.n_cells),
            self._position[pattern.slot_nodes],
            owners(pattern.slot_start),
            -pattern.divergence[:, None, :],
        )
        self._gmres = Gmres(self._size + pattern.n_cells)
        self._load, self._u = np.empty((2, self._size))

    def factorise(self, values: Floats, weights: Floats) -> None:
        self._cycle.update(values, weights)
        self._weights = weights
        self._schur.update(weights, self.penalty)
        np.divide(1.0, self._cycle.diagonal.ravel(), out=self._gmres.weights[: self._size])
        self._gmres.weights[self._size :] = weights

    def solve(self, f: Floats, g: Floats, tolerance: float) -> tuple[Floats, Floats]:
        n, weights, constraint = self._size, self._weights, self._constraint
        right = np.empty(n + len(g))
        g = right[n:] = constraint.attainable(g, weights)
        loads = right[:n].reshape(self._shape)
        loads[self._position] = f + constraint.force(self.penalty * weights * g)
        # A power of two changes no digit, and keeps the squares within range.
        scale = 2.0 ** np.frexp(abs(right * np.sqrt(self._gmres.weights)).max())[1]
        u, p = self._iterate(right / scale, tolerance)
        p = weights * constraint.attainable(p / weights, weights)
        return scale * u.reshape(self._shape)[self._position], scale * p

    def _iterate(self, right: Floats, tolerance: float) -> tuple[Floats, Floats]:
        n, gmres, limit = self._size, self._gmres, self.limit or MOST_ITERATIONS
        u, p = np.zeros(n), np.zeros(len(right) - n)
        residual, left = right.copy(), np.empty(len(right))
        size = initial = gmres.norm(right)
        aim, count = max(tolerance, _ROUND_OFF) * initial, 0
        if not np.isfinite(initial):
            return u + np.nan, p + np.nan
        while size > aim and count < limit:
            y, steps = gmres.cycle(self._step, residual, aim / size, limit - count)
            count += steps
            self._step(y, left)
            residual += left - y
            u += self._u
            p += self._p
            size = gmres.norm(residual)
            if size <= aim:
                # The pressure may bear nearly all the load, as it does in a heavy fluid at rest.
                borne = right - residual
                velocity = sqrt(abs(dot(u, borne[:n]) - dot(p, borne[n:])))
                if size > _SLACK * tolerance * velocity:
                    aim = max(min(tolerance, 0.1) * velocity, _ROUND_OFF * initial)
        self.iterations.append(count)
        if not size <= max(aim, 0.0 if self.limit else _USEFUL * initial):
            raise Stalled(
                f"{count} iterations of the linear solver left {size / initial:.1g} of the residual"
            )
        return u, p

    def _step(self, r: Floats, out: Floats) -> None:
        """The preconditioner's correction for r, as `_u` and `_p`, and the residual it leaves."""
        n = self._size
        self._p = -self._schur.apply(r[n:])
        self._minus_gradient.prolong(self._p, self._load, r[:n])
        self._cycle.apply(self._load, self._u, out[:n])
        self._minus_gradient.restrict(self._u, out[n:], r[n:])

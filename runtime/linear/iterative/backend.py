"""The iterative backend: GMRES on the saddle point, with a block-triangular preconditioner.

    p = -S^-1 r_p,    u = A^-1 (r_u - B^T p),    where S = B A^-1 B^T

`Schur` and `VelocityCycle` approximate the two inverses. A vector is the nodes' part, in the order
of the sweeps, and then the cells'. A residual is measured as an energy: divided by A's diagonal on
the nodes, and times `weights` in the cells.
"""

from __future__ import annotations

from math import sqrt

import numpy as np

from rheoforge.arrays import Floats, owners
from rheoforge.runtime.linear.gmres import Gmres
from rheoforge.runtime.linear.iterative.blocks import Transfer
from rheoforge.runtime.linear.iterative.schur import Schur
from rheoforge.runtime.linear.iterative.velocity import VelocityCycle
from rheoforge.runtime.linear.native import load_iterative_libraries
from rheoforge.runtime.linear.saddle import Saddle
from rheoforge.runtime.linear.system import Stalled
from rheoforge.runtime.linear.vectors import dot

MOST_ITERATIONS = 600
_ROUND_OFF = 1e-14
# Newton's method can use a step that cuts the residual by this much, even if it asked for more.
_USEFUL = 0.1
# Against the velocity alone, the residual may exceed the tolerance by this factor before a restart.
_SLACK = 10.0


class IterativeBackend:
    """A backend whose cost grows linearly. `iterations` lists those of each solve.

    A solve that needs more than `limit` raises Stalled. Without a limit, a solve that has made
    useful progress returns after MOST_ITERATIONS.
    """

    name, is_iterative = "iterative", True

    def __init__(self, saddle: Saddle) -> None:
        assert saddle.embedding
        self._saddle, pattern = saddle, saddle.pattern
        # A larger penalty helps the pressure, but locks the continuous fields.
        self.penalty = 2.0
        # At a high degree in 3D, assembling the cells' matrices takes longer than a solve.
        self.refresh_cost = max(0.5, (pattern.block / 18) ** 2)
        self.limit: int | None = None
        self.iterations: list[int] = []
        load_iterative_libraries(pattern.block, saddle.centres.shape[1])
        embedding = saddle.embedding()
        self._cycle = VelocityCycle(saddle, embedding)
        self._schur = Schur(saddle, embedding, self._cycle)
        self._position = self._cycle.matrix.position
        self._shape = pattern.n_nodes, pattern.block
        self._size = pattern.n_nodes * pattern.block
        self._minus_gradient = Transfer(
            (pattern.n_nodes, pattern.n_cells),
            self._position[pattern.slot_nodes],
            owners(pattern.slot_start),
            -saddle.divergence[:, None, :],
        )
        self._gmres = Gmres(self._size + pattern.n_cells)
        self._load, self._u = np.empty((2, self._size))

    def factorise(self, values: Floats, weights: Floats) -> None:
        """Bring the preconditioner and the norm up to date with new values."""
        self._cycle.update(values, weights)
        self._weights = weights
        self._schur.update(weights, self.penalty)
        np.divide(1.0, self._cycle.diagonal.ravel(), out=self._gmres.weights[: self._size])
        self._gmres.weights[self._size :] = weights

    def solve(self, f: Floats, g: Floats, tolerance: float) -> tuple[Floats, Floats]:
        """Return u and p, with a weighted mean pressure of zero in each closed part."""
        n, weights, saddle = self._size, self._weights, self._saddle
        right = np.empty(n + len(g))
        g = right[n:] = saddle.attainable(g, weights)
        loads = right[:n].reshape(self._shape)
        loads[self._position] = f + saddle.force(self.penalty * weights * g)
        # A power of two changes no digit, and keeps the squares within range.
        scale = 2.0 ** np.frexp(abs(right * np.sqrt(self._gmres.weights)).max())[1]
        u, p = self._iterate(right / scale, tolerance)
        p = weights * saddle.attainable(p / weights, weights)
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
        """Store the preconditioner's correction for r in `_u` and `_p`; write the residual left."""
        n = self._size
        self._p = -self._schur.apply(r[n:])
        self._minus_gradient.prolong(self._p, self._load, r[:n])
        self._cycle.apply(self._load, self._u, out[:n])
        self._minus_gradient.restrict(self._u, out[n:], r[n:])

"""The direct backend for a saddle point whose matrix A is unsymmetric, as it is with inertia.

K = A + penalty B^T W B is factorised as L U, and conjugate residuals solve for the pressure:

    B K^-1 B^T p = B K^-1 (f + penalty B^T W g) - g

Sizes are measured as in `direct/backend.py`. On MPI ranks, MUMPS factorises K.
"""

from __future__ import annotations

import logging
from math import sqrt

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.errors import InputError
from rheoforge.runtime.linear.costs import amount, direct_cost, tangent_bytes
from rheoforge.runtime.linear.petsc.share import RankShare
from rheoforge.runtime.linear.saddle import Saddle
from rheoforge.runtime.linear.system import NotPositiveDefinite, Reassemble
from rheoforge.runtime.linear.unsymmetric.direct import DirectSolver
from rheoforge.runtime.linear.unsymmetric.system import Singular, UnsymmetricSolver
from rheoforge.runtime.linear.vectors import dot
from rheoforge.runtime.native.machine import free_bytes

log = logging.getLogger("rheoforge")

_PENALTY, _LEAST_PENALTY = 1e5, 10.0
_ROUNDING_AIM, _ROUNDING_HIGH, _ROUNDING_USELESS = 1e-5, 1e-3, 3e-2
_ROUND_OFF, _MOST_STEPS = 1e-15, 200
_SLACK = 10.0  # the velocity's estimated error may exceed the tolerance by this factor
_MOST_ON_RANKS = {2: 4_000_000, 3: 400_000}  # unknowns that "auto" factorises there


def unsymmetric_backend(
    saddle: Saddle, linear: str, share: RankShare, is_in_time: bool
) -> LuBackend | None:
    """Return this backend, unless `linear` asks for iterations or a factor would be too large.

    Multigrid stalls on the very short steps of a run in time, so that factorises wherever it can.
    """
    pattern, partition = saddle.pattern, share.partition
    if not share.n_nodes_in_all or (linear == "iterative" and not is_in_time):
        return None
    factor: UnsymmetricSolver
    if partition.comm is not None:
        from rheoforge.runtime.linear.unsymmetric.petsc import MumpsSolver, has_mumps

        is_small = share.n_nodes_in_all * pattern.block <= _MOST_ON_RANKS[saddle.centres.shape[1]]
        if not (has_mumps() and (is_small or is_in_time or linear == "direct")):
            return None
        factor = MumpsSolver(pattern, partition, share.halo, 1)
    else:
        needed = 2 * (direct_cost(saddle.ordering.quick).bytes + tangent_bytes(pattern))
        if needed > (free := free_bytes()):
            if linear != "direct" and not is_in_time:
                return None
            raise InputError(
                f"solver.linear: with inertia, the direct solver needs {amount(needed)} more "
                f"memory for these {pattern.n_cells} cells, and {amount(free)} is free. Use fewer "
                "cells or a lower degree" + ', or linear = "iterative"' * (not is_in_time)
            )
        factor = DirectSolver(pattern, saddle.ordering.best)
    if linear == "iterative":
        log.warning("solver.linear: a run in time with inertia needs the direct solver; using that")
    log.info(f"linear solver: direct (L U of {share.n_nodes_in_all * pattern.block} unknowns)")
    return LuBackend(saddle, share, factor)


class LuBackend:
    """A `Backend` whose `values` are laid out as in `system.py`."""

    takes_unsymmetric, is_iterative = True, False

    def __init__(self, saddle: Saddle, share: RankShare, factor: UnsymmetricSolver) -> None:
        self._saddle, self._halo, self._factor = saddle, share.halo, factor
        self._sum, self.name, self.penalty = share.partition.sum, factor.name, _PENALTY
        self.iterations: list[int] = []
        # Assembling the cells' matrices with inertia takes a few solves too.
        self.refresh_cost = factor.refresh_cost + 3
        self._parts = saddle.closed_part + 1
        self._n_parts = max(share.partition.gather(int(self._parts.max(initial=0)))) + 1

    def factorise(self, values: Floats, weights: Floats) -> None:
        """Factorise K. If a pivot fails, ask for it again with a lower penalty."""
        try:
            self._factor.factorise(values)
        except Singular as error:
            if self.penalty <= _LEAST_PENALTY or self._sum(not np.isfinite(values).all()):
                self.penalty = _PENALTY
                raise NotPositiveDefinite(str(error)) from None
            self.penalty = max(self.penalty / 100, _LEAST_PENALTY)
            raise Reassemble from None
        self._weights, self._penalty, self._is_checked = weights, self.penalty, False

    def solve(self, f: Floats, g: Floats, tolerance: float) -> tuple[Floats, Floats]:
        """Return u and p. Every iterate meets the momentum equation."""
        saddle, weights, penalty = self._saddle, self._weights, self._penalty
        u = self._factor.solve(load := f + self._force(penalty * weights * g), tolerance)
        self._check_rounding(u, load)
        p, r = np.zeros(len(g)), self._attainable(saddle.divergence_of(u) - g)
        known: list[tuple[Floats, Floats, Floats]] = []
        for _ in range(_MOST_STEPS):
            direction = penalty * weights * r
            pressure = p + direction
            size_r = sqrt(self._product(r, r))
            size_u = sqrt(abs(self._work(u, f) - self._sum(dot(r + g, pressure))))
            size_p = sqrt(self._sum(dot(pressure, pressure / weights)))
            error = size_r * max(1.0, size_p / (_SLACK * size_u) if size_u else 0.0)
            # The weights may fall far short of the mass, so r must be small beside the fluxes too.
            scale = min(size_u, sqrt(self._sum(saddle.flux_energy(u, weights))))
            if not (error > tolerance * scale and size_r > _ROUND_OFF * (size_u + size_p)):
                break
            response = self._factor.solve(self._force(direction), tolerance)
            change = self._attainable(saddle.divergence_of(response))
            for earlier in known:
                overlap = self._product(earlier[2], change)
                for vector, old in zip((direction, response, change), earlier, strict=True):
                    vector -= overlap * old
            if not (size := sqrt(self._product(change, change))) > 0:
                break
            known.append((direction / size, response / size, change / size))
            length = self._product(change, r) / size**2
            p, u, r = p + length * direction, u - length * response, r - length * change
        return u, p + penalty * weights * r

    def _force(self, p: Floats) -> Floats:
        forces = self._saddle.force(p)
        self._halo.add(forces)
        return forces

    def _product(self, first: Floats, second: Floats) -> float:
        return float(self._sum(dot(first, self._weights * second)))

    def _work(self, u: Floats, f: Floats) -> float:
        repeated = self._halo.repeated
        return float(self._sum(dot(u, f) - np.einsum("nb,nb->", u[repeated], f[repeated])))

    def _attainable(self, r: Floats) -> Floats:
        """Return the vector nearest to r, in energy, that sums to zero over each closed part."""
        if self._n_parts == 1:
            return r
        sums = [np.bincount(self._parts, own, self._n_parts) for own in (r, 1 / self._weights)]
        excess, softness = self._sum(np.array(sums))[:, self._parts]
        return np.asarray(r - (self._parts > 0) * excess / softness / self._weights)

    def _check_rounding(self, u: Floats, f: Floats) -> None:
        """At the first solve, lower a penalty whose rounding is large against the energy."""
        if self._is_checked or not (energy := abs(self._work(u, f))) > 0:
            return
        self._is_checked, scale = True, self._sum(self._saddle.flux_energy(u, self._weights))
        unit_error = float(np.finfo(float).eps) * scale / energy
        if (
            error := self._penalty * unit_error
        ) > _ROUNDING_HIGH and self._penalty > _LEAST_PENALTY:
            wanted = 10.0 ** np.floor(np.log10(_ROUNDING_AIM / unit_error))
            self.penalty = max(_LEAST_PENALTY, float(wanted))
            if error > _ROUNDING_USELESS:
                raise Reassemble

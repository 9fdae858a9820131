"""The choice of a linear backend by its time and memory, and the change to another if it fails."""

from __future__ import annotations

import logging
import math
from dataclasses import replace
from typing import TYPE_CHECKING

from rheoforge.arrays import Floats
from rheoforge.errors import InputError
from rheoforge.runtime.linear.costs import (
    Cost,
    amount,
    direct_cost,
    iterate_bytes,
    iterative_cost,
    tangent_bytes,
)
from rheoforge.runtime.linear.direct.backend import DirectBackend, suits_single_precision
from rheoforge.runtime.linear.petsc.share import RankShare
from rheoforge.runtime.linear.saddle import Saddle
from rheoforge.runtime.linear.system import Backend, Reassemble, Stalled
from rheoforge.runtime.native.machine import free_bytes, held_bytes, peak_mb

if TYPE_CHECKING:
    from rheoforge.runtime.linear.iterative.backend import IterativeBackend

log = logging.getLogger("rheoforge")

# The factorisation's time is known, but the iterations may be more than expected.
_CAUTION = 1.3


def make_backend(saddle: Saddle, linear: str, share: RankShare | None = None) -> Backend:
    """Return the backend for a saddle point, or refuse a problem that will not fit in memory.

    PETSc solves it if `share` belongs to an MPI partition. `linear` is "auto", "direct" or
    "iterative"; on such a partition it may also be "petsc", which chooses as "auto" does.
    """
    if share is None or share.partition.comm is None:
        return Choice(saddle, linear)
    from rheoforge.runtime.linear.petsc.backend import PetscBackend  # PETSc is optional

    return PetscBackend(saddle, share, linear)


class Choice:
    """A backend that forwards to the direct or the iterative one, and may change once.

    `iterations` lists the iterations of each iterative solve.
    """

    def __init__(self, saddle: Saddle, linear: str) -> None:
        self._saddle, self._linear, pattern = saddle, linear, saddle.pattern
        self._room = free_bytes() - tangent_bytes(pattern)
        self._iterative_cost = iterative_cost(saddle)
        self.iterations: list[int] = []
        self._backend: DirectBackend | IterativeBackend
        self._may_change = True
        self._is_new: bool  # whether the backend has yet to be announced
        may_iterate = linear != "direct" and self._fits(self._iterative_cost)
        may_factorise = linear != "iterative" and self._fits(self._direct_cost())
        if not pattern.n_nodes or (may_factorise and (not may_iterate or self._prefers_direct())):
            self._use_direct()
        elif may_iterate:
            self._use_iterative()
        else:
            raise InputError(self._refusal())

    def factorise(self, values: Floats, weights: Floats) -> None:
        """Prepare to solve. Change to iterations if a factorisation runs out of memory."""
        if self._is_new:
            self._announce()
        try:
            self._backend.factorise(values, weights)
            return
        except MemoryError:
            direct = isinstance(self._backend, DirectBackend)
            if not (direct and self._may_change and self._linear == "auto"):
                raise
        finally:
            self.penalty = self._backend.penalty
        log.warning("there is no memory left for a factorisation; changing to iterations")
        self._may_change = False
        self._use_iterative()
        raise Reassemble

    def solve(self, f: Floats, g: Floats, tolerance: float) -> tuple[Floats, Floats]:
        """Return u and p. Change to a factorisation if the iterations stall."""
        if not isinstance(self._backend, DirectBackend):
            self._backend.limit = self._patience(tolerance)
        try:
            return self._backend.solve(f, g, tolerance)
        except Stalled as error:
            if not (self._may_change and self._fits(self._direct_cost())):
                raise Stalled(f"{error}, and a factorisation does not fit in memory") from None
            say = log.info if self._linear == "auto" else log.warning
            say(f"{error}; changing to a factorisation")
        finally:
            self.penalty = self._backend.penalty
        self._may_change = False
        self._use_direct()
        raise Reassemble

    def _direct_cost(self) -> Cost:
        """Estimate a factorisation. It must have room to change from single precision to double."""
        try:
            tree = self._saddle.ordering.quick
            cost = direct_cost(tree, suits_single_precision(self._saddle, tree))
            cost = replace(cost, bytes=direct_cost(tree).bytes)
            if self._linear == "direct" and self._room < cost.bytes < 2 * self._room:
                return direct_cost(self._saddle.ordering.best)  # a slower ordering may fit
            return cost
        except MemoryError:
            return Cost(math.inf, math.inf, math.inf)

    def _fits(self, cost: Cost) -> bool:
        return cost.bytes <= self._room

    def _prefers_direct(self) -> bool:
        return self._direct_cost().work < _CAUTION * self._iterative_cost.work

    def _patience(self, tolerance: float) -> int | None:
        """Return the iterations after which to change to a factorisation, if that is allowed."""
        if self._linear != "auto" or not self._may_change:
            return None
        direct = self._direct_cost()
        if not self._fits(direct):
            return None
        usual = 20 - 15 * math.log10(max(tolerance, 1e-14))
        return int(max(usual, direct.step_work / self._iterative_cost.step_work))

    def _use_direct(self) -> None:
        self._use(DirectBackend(self._saddle))

    def _use_iterative(self) -> None:
        from rheoforge.runtime.linear.iterative.backend import IterativeBackend  # loads SciPy

        backend = IterativeBackend(self._saddle)
        self.iterations = backend.iterations
        self._use(backend)

    def _use(self, backend: DirectBackend | IterativeBackend) -> None:
        self._backend, self.penalty = backend, backend.penalty
        self.name, self.refresh_cost = backend.name, backend.refresh_cost
        self.is_iterative, self._is_new = backend.is_iterative, True

    def _announce(self) -> None:
        """Log the choice, and the run's peak memory. All but the solver's is by now measured."""
        self._is_new, pattern = False, self._saddle.pattern
        if not log.isEnabledFor(logging.INFO):
            return
        if isinstance(self._backend, DirectBackend):
            method = "direct (a factorisation"
            cost = direct_cost(self._saddle.ordering.best, self._backend.is_single)
        else:
            method, cost = "iterative (GMRES with multigrid", self._iterative_cost
        peak = max(held_bytes() + cost.bytes + iterate_bytes(pattern), 2**20 * peak_mb())
        log.info(
            f"linear solver: {method} of {pattern.n_nodes * pattern.block} unknowns); "
            f"the run needs about {amount(peak)}"
        )

    def _refusal(self) -> str:
        """Say how much memory is needed, and what would fit."""
        pattern, shared = self._saddle.pattern, tangent_bytes(self._saddle.pattern)
        needs = {"direct": self._direct_cost().bytes, "iterative": self._iterative_cost.bytes}
        least = min(needs, key=needs.__getitem__)
        asked = self._linear if self._linear in needs else least
        free = self._room + shared
        if needs[least] <= self._room:
            advice = f'linear = "{least}" would fit, in about {amount(shared + needs[least])}'
        else:
            cells = int(0.8 * pattern.n_cells * free / (shared + needs[least]))
            advice = f"About {cells} cells would fit, or more at a lower degree or under mpiexec"
        return (
            f"solver.linear: the {asked} solver needs {amount(shared + needs[asked])} more memory "
            f"for these {pattern.n_cells} cells, and {amount(free)} is free. {advice}"
        )

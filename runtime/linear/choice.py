"""Choosing a linear backend from its time and memory, and changing to the other if it fails."""

from __future__ import annotations

import logging
import math
from typing import TYPE_CHECKING

from rheoforge.arrays import Floats
from rheoforge.errors import InputError
from rheoforge.runtime.linear.costs import Cost, direct_cost, iterative_cost, tangent_bytes
from rheoforge.runtime.linear.direct import DirectBackend
from rheoforge.runtime.linear.ordering import analyse, quick_tree
from rheoforge.runtime.linear.system import Backend, Pattern, Reassemble, Stalled
from rheoforge.runtime.native.machine import free_bytes

if TYPE_CHECKING:
    from rheoforge.runtime.linear.iterative import IterativeBackend

log = logging.getLogger("rheoforge")

# The factorisation's time is known, but the iterations may be more than expected.
_CAUTION = 1.3


def make_backend(pattern: Pattern, linear: str) -> Backend:
    """`linear` is "auto", "direct" or "iterative". Refuses what will not fit in memory."""
    return Choice(pattern, linear)


class Choice:
    """The backend in use. `iterations` lists those of each iterative solve."""

    def __init__(self, pattern: Pattern, linear: str) -> None:
        self._pattern, self._linear = pattern, linear
        self._room = free_bytes() - tangent_bytes(pattern)
        self._iterative_cost = iterative_cost(pattern)
        self.iterations: list[int] = []
        self._backend: DirectBackend | IterativeBackend
        self._may_change = True
        may_iterate = linear != "direct" and self._fits(self._iterative_cost)
        may_factorise = linear != "iterative" and self._fits(self._direct_cost())
        if not pattern.n_nodes or (may_factorise and (not may_iterate or self._prefers_direct())):
            self._use_direct()
        elif may_iterate:
            self._use_iterative()
        else:
            raise InputError(self._refusal())

    def factorise(self, values: Floats, weights: Floats) -> None:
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
        try:
            cost = direct_cost(quick_tree(self._pattern))
            if self._linear == "direct" and self._room < cost.bytes < 2 * self._room:
                return direct_cost(analyse(self._pattern))  # a slower ordering may make it fit
            return cost
        except MemoryError:
            return Cost(math.inf, math.inf, math.inf)

    def _fits(self, cost: Cost) -> bool:
        return cost.bytes <= self._room

    def _prefers_direct(self) -> bool:
        return self._direct_cost().work < _CAUTION * self._iterative_cost.work

    def _patience(self, tolerance: float) -> int | None:
        """The iterations after which a factorisation is the better bet, if there is that choice."""
        if self._linear != "auto" or not self._may_change:
            return None
        direct = self._direct_cost()
        if not self._fits(direct):
            return None
        usual = 20 - 15 * math.log10(max(tolerance, 1e-14))
        return int(max(usual, direct.step_work / self._iterative_cost.step_work))

    def _use_direct(self) -> None:
        self._use(DirectBackend(self._pattern), "a factorisation", self._direct_cost())

    def _use_iterative(self) -> None:
        from rheoforge.runtime.linear.iterative import IterativeBackend  # SciPy loads slowly

        backend = IterativeBackend(self._pattern)
        self.iterations = backend.iterations
        self._use(backend, "GMRES with multigrid", self._iterative_cost)

    def _use(self, backend: DirectBackend | IterativeBackend, method: str, cost: Cost) -> None:
        self._backend, self.penalty = backend, backend.penalty
        self.name, self.refresh_cost = backend.name, backend.refresh_cost
        kind = "direct" if isinstance(backend, DirectBackend) else "iterative"
        unknowns = self._pattern.n_nodes * self._pattern.block
        size = _amount(cost.bytes)
        log.info(f"linear solver: {kind} ({method} of {unknowns} unknowns, about {size})")

    def _refusal(self) -> str:
        pattern, shared = self._pattern, tangent_bytes(self._pattern)
        needs = {"direct": self._direct_cost().bytes, "iterative": self._iterative_cost.bytes}
        least = min(needs, key=needs.__getitem__)
        asked = self._linear if self._linear in needs else least
        free = self._room + shared
        if needs[least] <= self._room:
            advice = f'linear = "{least}" would fit, in about {_amount(shared + needs[least])}'
        else:
            cells = int(0.8 * pattern.n_cells * free / (shared + needs[least]))
            advice = f"About {cells} cells would fit, or more at a lower degree or under mpiexec"
        return (
            f"solver.linear: the {asked} solver needs {_amount(shared + needs[asked])} of memory "
            f"for these {pattern.n_cells} cells, and {_amount(free)} is free. {advice}"
        )


def _amount(size: float) -> str:
    if not math.isfinite(size):
        return "terabytes"
    return f"{size / 1e9:.1f} GB" if size >= 1e9 else f"{math.ceil(size / 1e6)} MB"

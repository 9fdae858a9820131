"""The factorisation P A P^T = L L^T of a sum of cells' matrices, by fronts and on threads."""

from __future__ import annotations

from contextlib import nullcontext

import numpy as np

from rheoforge.arrays import Floats, aligned
from rheoforge.runtime.linear.blas import find_blas
from rheoforge.runtime.linear.direct.schedule import plan
from rheoforge.runtime.linear.native import cholesky_library
from rheoforge.runtime.linear.pattern import Pattern
from rheoforge.runtime.linear.symbolic import Indices, Tree
from rheoforge.runtime.linear.system import NotPositiveDefinite
from rheoforge.runtime.native.library import Struct
from rheoforge.runtime.native.pool import PerThread, on_threads
from rheoforge.runtime.native.threads import thread_count


class Cholesky:
    """A factor in the order of `tree`. It takes its memory only when it first factorises.

    A `single` factor is computed and stored in single precision, in half the time and memory. Its
    solves are still in double precision, so they invert a symmetric matrix that is close to A.
    """

    def __init__(self, pattern: Pattern, tree: Tree, single: bool = False) -> None:
        self._pattern, self._single = pattern, single
        self._type = np.dtype(np.float32 if single else np.float64)
        self._library = cholesky_library(pattern.block, single)
        self.tree = tree
        self._threads = thread_count()
        self._schedule = plan(self.tree, self._library, self._threads)
        self._memory = np.empty(0)
        self._factor: Struct | None = None

    @property
    def bytes(self) -> int:
        """Return the memory that the factor and its work space take."""
        return self._type.itemsize * self._schedule.memory

    def factorise(self, values: Floats) -> None:
        """Factorise the matrix whose `values` are laid out as `Pattern.value_start` says."""
        self._factor = None
        if values.size != self._pattern.value_start[-1]:
            raise ValueError("the values do not fit the pattern")
        if self._threads != thread_count():
            self._threads = thread_count()
            self._schedule = plan(self.tree, self._library, self._threads)
        schedule = self._schedule
        if len(self._memory) != schedule.memory:
            self._memory = np.empty(0)
            self._memory = aligned(self.bytes // 8 + 1).view(self._type)[: schedule.memory]
        blas = find_blas() if schedule.uses_blas else None
        letter, self._scale = ("s", self._fitting_scale(values)) if self._single else ("d", 1.0)
        factor = Struct(
            self._library,
            "Cholesky",
            tree=self.tree.struct(self._library),
            scale=self._scale,
            memory=self._memory,
            factor_at=schedule.factor_at,
            update_at=schedule.update_at,
            vector_at=schedule.vector_at,
            stack=schedule.stack,
            panels_done=np.zeros(self.tree.n_fronts, np.int32),
            value_start=self._pattern.value_start,
            gemm=blas.routines[f"{letter}gemm"] if blas else 0,
            syrk=blas.routines[f"{letter}syrk"] if blas else 0,
        )
        stacks = [self._memory[at:] for at in schedule.stack_at]
        with blas.single_threaded() if blas else nullcontext():
            if not self._run("cholesky_factorise", factor, schedule.factorise, stacks, values):
                raise NotPositiveDefinite("a pivot is not positive and finite")
        self._factor = factor

    def solve(self, f: Floats) -> Floats:
        """Return the solution for a load of shape (n_nodes, block)."""
        if self._factor is None:
            raise RuntimeError("there is no factorisation to solve with")
        schedule = self._schedule
        f = np.ascontiguousarray(f, float).reshape(self._pattern.n_nodes, self._pattern.block)
        x, u, vectors = np.empty_like(f), np.empty_like(f), np.empty(schedule.vectors)
        stacks = list(np.empty((schedule.threads, schedule.vector_stack)))
        self._run("cholesky_forward", self._factor, schedule.forward, stacks, f, x, vectors)
        self._run("cholesky_backward", self._factor, schedule.backward, stacks, x, u)
        return self._scale * u if self._single else u

    def _fitting_scale(self, values: Floats) -> float:
        """Return a power of two that brings the matrix within single precision's range."""
        corners = values[self._pattern.value_start[:-1][np.diff(self._pattern.slot_start) > 0]]
        return float(2.0 ** -int(np.frexp(corners.max(initial=0.0))[1]))

    def _run(
        self, function: str, factor: Struct, tasks: Indices, stacks: list[Floats], *arrays: Floats
    ) -> bool:
        """Run the tasks, with a thread for each stack. Return False if one failed."""
        queue = Struct(self._library, "Queue", n_tasks=len(tasks), tasks=tasks)
        stack = PerThread(stacks.__getitem__)
        on_threads(self._library, function, len(stacks), factor, queue, *arrays, stack)
        return not queue.pointer.failed

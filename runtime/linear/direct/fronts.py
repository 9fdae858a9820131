"""The multifrontal factorisation of a sum of cells' matrices on threads: Cholesky's, or L U."""

from __future__ import annotations

from contextlib import nullcontext

import numpy as np

from rheoforge.arrays import Floats, Ints, aligned
from rheoforge.runtime.linear.blas import find_blas
from rheoforge.runtime.linear.direct.schedule import plan
from rheoforge.runtime.linear.symbolic import Indices, Tree
from rheoforge.runtime.native.library import Library, Struct
from rheoforge.runtime.native.pool import PerThread, on_threads
from rheoforge.runtime.native.threads import thread_count


class Fronts:
    """A factor in the order of `tree`. It takes its memory only when it first factorises.

    `library` decides the kind of factor. It was built for this precision, and for these `sides`:
    one for Cholesky's factor, and two for L and U. Each cell's matrix starts at its `value_start`.
    """

    def __init__(
        self, library: Library, tree: Tree, value_start: Ints, sides: int, single: bool = False
    ) -> None:
        self._library, self._tree, self._value_start = library, tree, value_start
        self._type = np.dtype(np.float32 if single else np.float64)
        self._sides, self._letter = sides, "s" if single else "d"
        self._threads = thread_count()
        self._schedule = plan(tree, library, self._threads)
        self._memory = np.empty(0)
        self._factor: Struct | None = None

    @property
    def bytes(self) -> int:
        """Return the memory that the factor and its work space take."""
        return self._type.itemsize * self._sides * self._schedule.memory

    def factorise(self, values: Floats, scale: float = 1.0, floors: Floats | None = None) -> bool:
        """Factorise `scale` times the matrix, and return False at a bad pivot.

        L U needs `floors` (n_nodes, block), in the tree's order. A smaller pivot counts as zero.
        """
        self._factor = None
        if values.size != self._value_start[-1]:
            raise ValueError("the values do not fit the pattern")
        if self._threads != thread_count():
            self._threads = thread_count()
            self._schedule = plan(self._tree, self._library, self._threads)
        schedule = self._schedule
        if len(self._memory) != (size := self._sides * schedule.memory):
            self._memory = np.empty(0)
            self._memory = aligned(self.bytes // 8 + 1).view(self._type)[:size]
        blas = find_blas() if schedule.uses_blas else None
        factor = Struct(
            self._library,
            "Factor",
            tree=self._tree.struct(self._library),
            scale=scale,
            memory=self._memory,
            apart=(self._sides - 1) * schedule.memory,
            factor_at=schedule.factor_at,
            update_at=schedule.update_at,
            vector_at=schedule.vector_at,
            stack=schedule.stack,
            panels_done=np.zeros(self._tree.n_fronts, np.int32),
            value_start=self._value_start,
            floors=floors,
            gemm=blas.routines[f"{self._letter}gemm"] if blas else 0,
            syrk=blas.routines[f"{self._letter}syrk"] if blas else 0,
        )
        stacks = [self._memory[at:] for at in schedule.stack_at]
        with blas.single_threaded() if blas else nullcontext():
            if self._run("fronts_factorise", factor, schedule.factorise, stacks, values):
                self._factor = factor
        return self._factor is not None

    def solve(self, f: Floats) -> Floats:
        """Return the solution for a load of shape (n_nodes, block)."""
        if self._factor is None:
            raise RuntimeError("there is no factorisation to solve with")
        schedule, tree = self._schedule, self._tree
        f = np.ascontiguousarray(f, float).reshape(len(tree.arrays["order"]), tree.block)
        x, u, vectors = np.empty_like(f), np.empty_like(f), np.empty(schedule.vectors)
        stacks = list(np.empty((schedule.threads, schedule.vector_stack)))
        self._run("fronts_solve", self._factor, schedule.solve, stacks, f, x, u, vectors)
        return u

    def _run(
        self, function: str, factor: Struct, tasks: Indices, stacks: list[Floats], *arrays: Floats
    ) -> bool:
        """Run the tasks, with a thread for each stack. Return False if one failed."""
        queue = Struct(self._library, "Queue", n_tasks=len(tasks), tasks=tasks)
        stack = PerThread(stacks.__getitem__)
        on_threads(self._library, function, len(stacks), factor, queue, *arrays, stack)
        return not queue.pointer.failed

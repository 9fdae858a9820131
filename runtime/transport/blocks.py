"""Block diagonal matrices, with one block for each cell or face. Every local operator is one."""

from __future__ import annotations

from functools import cache

import numpy as np

from rheoforge.abi import padded
from rheoforge.arrays import Floats, Ints, aligned, ranks, starts
from rheoforge.runtime.hho.basis import FacePoints, run_kernel
from rheoforge.runtime.native.library import Library, Struct, load_library, template_text
from rheoforge.runtime.transport.linear import Linear, scaling

# The fewest multiplications that repay giving a range of blocks to another thread.
_THREAD_WORK = 30_000


class Blocks:
    """A matrix whose block i has `rows[i]` rows and `columns[i]` columns.

    That block lies in `numbers` from `start[i]` on, so blocks may share their numbers. Its rows are
    padded with zeros to whole vectors. With `parts`, each block stacks so many matrices, such as
    the components of a gradient, and a product has an axis of that length before its last.
    """

    def __init__(
        self, numbers: Floats, start: Ints, rows: Ints, columns: Ints, parts: int | None = None
    ) -> None:
        self.numbers, self.start = numbers, np.ascontiguousarray(start)
        self.row_start, self.column_start = starts(rows), starts(columns)
        self._count, self._parts = len(start), parts or 1
        self._image = (*([parts] if parts else []), int(self.row_start[-1]))
        self._source = (int(self.column_start[-1]),)
        height, width = self._parts * int(rows.max(initial=1)), int(columns.max(initial=1))
        self._work, self._grain = padded(height) + padded(width), _THREAD_WORK // (height * width)
        self.struct = Struct(
            transport_library(),
            "rf_blocks",
            numbers=numbers,
            start=self.start,
            row_start=self.row_start,
            column_start=self.column_start,
            parts=self._parts,
            n_items=self._count,
        )

    @staticmethod
    def empty(rows: Ints, columns: Ints) -> Blocks:
        """Return blocks that a kernel is to fill."""
        start = starts(rows * padded(columns))
        return Blocks(aligned(start[-1]), start[:-1], rows, columns)

    @property
    def times(self) -> Linear:
        """The matrix times each of some vectors (..., columns)."""
        return Linear(self._times, self._transposed_times)

    @property
    def transposed_times(self) -> Linear:
        """The transpose times each of some vectors (..., rows), or (..., parts, rows)."""
        return Linear(self._transposed_times, self._times)

    def _times(self, vectors: Floats) -> Floats:
        return self._multiply(vectors, self._source, self._image, False)

    def _transposed_times(self, vectors: Floats) -> Floats:
        return self._multiply(vectors, self._image, self._source, True)

    def _multiply(
        self, vectors: Floats, before: tuple[int, ...], after: tuple[int, ...], is_transposed: bool
    ) -> Floats:
        if vectors.shape[-len(before) :] != before:
            raise ValueError(f"expected vectors of shape {before}, not {vectors.shape}")
        out = np.empty(vectors.shape[: -len(before)] + after)
        if out.size:
            count = out.size // (after[-1] * (1 if is_transposed else self._parts))
            arguments = self.struct, count, is_transposed, np.ascontiguousarray(vectors), out
            library, grain = transport_library(), self._grain // count
            run_kernel(library, "rf_multiply", self._count, self._work, arguments, grain)
        return out


class Table(Blocks):
    """The values of each item's basis (rows) at its quadrature points (columns), with `weights`."""

    def __init__(
        self, numbers: Floats, start: Ints, modes: int, counts: Ints, weights: Floats
    ) -> None:
        super().__init__(numbers, start, np.full(len(start), modes), counts)
        self.weights = weights

    @staticmethod
    def on_faces(rule: FacePoints) -> Table:
        """Return the table of a rule on faces."""
        counts, modes = np.diff(rule.start), rule.basis.shape[1]
        start, (items, places) = starts(modes * padded(counts)), ranks(counts)
        numbers = np.zeros(start[-1])
        rows = np.outer(padded(counts)[items], np.arange(modes))
        numbers[(start[items] + places)[:, None] + rows] = rule.basis
        return Table(numbers, start[:-1], modes, counts, rule.weights)

    @property
    def expand(self) -> Linear:
        """The map from polynomials (..., items * modes) to their values (..., points)."""
        return self.transposed_times

    @property
    def integrate(self) -> Linear:
        """The map from values (..., points) to their moments (..., items * modes)."""
        return self.times @ scaling(self.weights)

    @property
    def totals(self) -> Linear:
        """The map from values (..., points) to their integral (..., items) over each item."""
        start = self.column_start
        return Linear(
            lambda values: np.add.reduceat(values * self.weights, start[:-1], -1),
            lambda weights: weights.repeat(np.diff(start), -1) * self.weights,
        )

    @property
    def measures(self) -> Floats:
        """The volume or the area (items,) of each item."""
        return np.add.reduceat(self.weights, self.column_start[:-1])


@cache
def transport_library() -> Library:
    """Load the kernels of `templates/transport/transport.c`."""
    paths = ("hho/cell_abi.h", "hho/dense.h", "transport/transport.h", "transport/transport.c")
    files = {path.split("/")[1]: template_text(path) for path in paths}
    return load_library("transport", files, files["cell_abi.h"] + files["transport.h"])

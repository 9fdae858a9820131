"""The sharing of a Gauss-Seidel sweep among threads, without any change to its arithmetic.

The items are cut into compact chunks, by a rule that ignores the thread count. A chunk waits for
its earlier rivals: those that touch the same nodes. The chunks are sorted so that few must wait.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from rheoforge.arrays import Floats, Ints
from rheoforge.runtime.native.library import Library, Struct
from rheoforge.runtime.native.pool import on_threads
from rheoforge.runtime.native.threads import thread_count

_ENTRIES_IN_A_CHUNK = 50_000
_MOST_CHUNKS = 1024
_CHUNKS_FOR_A_THREAD = 4


class Chunks:
    """The chunks of a sweep. Item i lies at `places[i]`, and is swept at `position[i]`.

    `items[k]` touches `nodes[k]`. A sweep reads about `entries` numbers in all.
    """

    def __init__(
        self, library: Library, places: Floats, items: Ints, nodes: Ints, entries: int
    ) -> None:
        n_items = len(places)
        size = max(1, -(-n_items // min(1 + entries // _ENTRIES_IN_A_CHUNK, _MOST_CHUNKS)))
        self._count = count = -(-n_items // size)
        rank = np.empty(n_items, np.int64)
        rank[_along_curve(places)] = np.arange(n_items)
        chunk, within = np.divmod(rank, size)
        shape = int(nodes.max(initial=-1)) + 1, count
        touched = csr_array((np.ones(len(nodes), bool), (nodes, chunk[items])), shape)
        rivals = csr_array(touched.T.tocsr() @ touched)
        order = np.argsort(_colours(rivals), kind="stable")
        self.position: Ints = np.argsort(order)[chunk] * size + within
        rivals = rivals[order][:, order]
        self._library, self._progress = library, np.zeros(count + 1, np.int32)
        self._struct = Struct(
            library,
            "Chunks",
            n_items=n_items,
            n_chunks=count,
            size=size,
            rival_start=rivals.indptr.astype(np.int64),
            rivals=rivals.indices.astype(np.int64),
            progress=self._progress,
        )

    def sweep(self, function: str, *arguments: Any) -> int:
        """Run a kernel over the chunks, on as many threads as the work can keep busy."""
        self._progress.fill(0)
        threads = min(thread_count(), self._count // _CHUNKS_FOR_A_THREAD)
        return on_threads(self._library, function, threads, self._struct, *arguments)


def _colours(rivals: csr_array[Any]) -> Ints:
    """Colour the chunks greedily. The last one is short, so it gets a colour above all others."""
    count = rivals.shape[0]
    colour = np.full(count, count)
    for index in range(count - 1):
        free = np.ones(count + 1, bool)
        free[colour[rivals.indices[rivals.indptr[index] : rivals.indptr[index + 1]]]] = False
        colour[index] = free.argmax()
    return colour


def _along_curve(places: Floats) -> Ints:
    """Return the indices that sort the points along Morton's space-filling curve."""
    if not len(places):
        return np.empty(0, np.int64)
    bits, dim = 20, places.shape[1]
    extent = float(np.ptp(places, axis=0).max()) or 1.0
    grid = ((places - places.min(axis=0)) * ((2**bits - 1) / extent)).astype(np.int64)
    half = np.arange(2 ** (bits // 2))
    shifts = np.arange(bits // 2)
    spread = ((half[:, None] >> shifts & 1) << dim * shifts).sum(axis=1)
    high, low = np.divmod(grid, len(half))
    keys = (spread[high] << dim * bits // 2 | spread[low]) << np.arange(dim)
    return np.argsort(keys.sum(axis=1), kind="stable")

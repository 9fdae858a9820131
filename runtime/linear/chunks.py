"""How threads share a Gauss-Seidel sweep without changing its arithmetic.

The rows are cut into chunks, by a rule that ignores the thread count. A chunk waits for its earlier
rivals: those that touch the same unknowns. `sweep_positions` numbers the rows so that few must wait.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from rheoforge.arrays import Floats, Ints

_ENTRIES_IN_A_CHUNK = 50_000
_MOST_CHUNKS = 1024


def chunk_rows(n_rows: int, entries: int) -> int:
    """The rows in each chunk of a matrix that stores about this many numbers."""
    chunks = min(max(entries // _ENTRIES_IN_A_CHUNK, 1), _MOST_CHUNKS)
    return max(-(-n_rows // chunks), 1)


def rivals(row_chunks: Ints, column_chunks: Ints, n_chunks: int) -> tuple[Ints, Ints]:
    """Each chunk's rivals, as a ragged array, given the chunks of each stored block."""
    touches = np.eye(n_chunks, dtype=bool)
    touches[row_chunks, column_chunks] = True
    graph = csr_array(touches)
    meets = graph @ graph.T
    return meets.indptr.astype(np.int64), meets.indices.astype(np.int64)


def sweep_positions(places: Floats, rows: Ints, columns: Ints, size: int) -> Ints:
    """A new number for each node: compact chunks of `size`, in groups that are not rivals."""
    position = np.empty(len(places), np.int64)
    position[_along_curve(places)] = np.arange(len(places))
    chunk, within = np.divmod(position, size)
    n_chunks = -(-len(places) // size)
    a, b = chunk[rows], chunk[columns]
    apart = a != b
    start, others = rivals(np.r_[a[apart], b[apart]], np.r_[b[apart], a[apart]], n_chunks)
    colour = np.full(n_chunks, n_chunks)  # the last chunk is short, and stays last
    for index in range(n_chunks - 1):
        free = np.ones(n_chunks + 1, bool)
        free[colour[others[start[index] : start[index + 1]]]] = False
        colour[index] = free.argmax()
    return np.asarray(np.argsort(np.argsort(colour, kind="stable"))[chunk] * size + within)


def _along_curve(places: Floats) -> Ints:
    """The points in Morton's order."""
    if not len(places):
        return np.empty(0, np.int64)
    bits, dim = 20, places.shape[1]
    extent = float(np.ptp(places, axis=0).max()) or 1.0
    grid = ((places - places.min(axis=0)) * ((2**bits - 1) / extent)).astype(np.int64)
    half = np.arange(2 ** (bits // 2))
    spread = sum((half >> bit & 1) << dim * bit for bit in range(bits // 2)) + 0 * half
    high, low = np.divmod(grid, len(half))
    keys = (spread[high] << dim * bits // 2 | spread[low]) << np.arange(dim)
    return np.argsort(keys.sum(axis=1), kind="stable")

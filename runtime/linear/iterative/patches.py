"""A smoother that solves exactly on overlapping patches of nodes: x += R^T (R A R^T)^-1 R r.

R picks the nodes of one patch after another. The kernels are in `templates/linear/patches.h`.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from rheoforge.arrays import Floats, Ints, owners, starts, take_rows
from rheoforge.runtime.linear.iterative.blocks import BlockMatrix
from rheoforge.runtime.linear.iterative.chunks import Chunks
from rheoforge.runtime.linear.native import patches_library
from rheoforge.runtime.native.library import Struct
from rheoforge.runtime.native.pool import PerThread

# Overlapping patches read a block about this often. Within one chunk, they find it in the cache.
_READINGS = 6


class Patches:
    """The patches' factors. Node `nodes[k]`, in the matrix's numbering, is in patch `labels[k]`.

    Factors are banded, so a ring or a line of any length costs in proportion to its nodes. They
    are stored in single precision, so the residual that a sweep leaves is only approximate.
    """

    def __init__(self, matrix: BlockMatrix, labels: Ints, nodes: Ints) -> None:
        library = patches_library(matrix.block)
        patches = np.unique(labels, return_inverse=True)[1]
        incidence = csr_array((np.ones(len(nodes), bool), (patches, nodes)))
        start, nodes = incidence.indptr.astype(np.int64), incidence.indices.astype(np.int64)
        patches = owners(start)
        row_start, columns, sources = _whole_rows(matrix)
        reach, entries = take_rows(row_start, nodes)
        places = np.add.reduceat(matrix.places[nodes], start[:-1]) / np.diff(start)[:, None]
        touches = patches[owners(reach)], columns[entries]
        size = len(entries) * matrix.block**2 // _READINGS
        self._chunks = Chunks(library, places, *touches, size)
        position = self._chunks.position[patches]
        order, widths = _bands(matrix, patches * matrix.n_rows + nodes, position)
        member_start = starts(np.bincount(position))
        self._matrix, self._most_blocks = matrix, np.add.reduceat(widths, member_start[:-1]).max()
        self._struct = Struct(
            library,
            "Patches",
            member_start=member_start,
            nodes=nodes[order].astype(np.int32),
            band_start=starts(widths - 1),
            row_start=row_start,
            sources=sources,
            columns=columns.astype(np.int32),
            member_of=np.full(matrix.n_rows, -1),
        )
        numbers = library.call("patches_size", self._struct, len(nodes))
        self._struct.set(factor=np.zeros(numbers, np.float32))

    def factorise(self) -> bool:
        """Factorise the patches, before the matrix's `invert`, and tell if all are definite."""
        self._struct.set(blocks=self._matrix.blocks)
        work = PerThread(lambda _: np.empty(self._most_blocks * self._matrix.block**2))
        return not self._chunks.sweep("patches_factorise", self._struct, work)

    def sweep(self, x: Floats, residual: Floats) -> None:
        """Correct x on each patch in turn, and keep `residual` up to date."""
        self._chunks.sweep("patches_sweep", self._struct, x, residual)


def _whole_rows(matrix: BlockMatrix) -> tuple[Ints, Ints, Ints]:
    """Return the row starts, columns and source blocks of both triangles of the matrix."""
    rows, columns = owners(matrix.start), matrix.columns
    below = np.flatnonzero(rows != columns)
    sources = np.r_[2 * np.arange(len(rows)), 2 * below + 1]
    rows, columns = np.r_[rows, columns[below]], np.r_[columns, rows[below]]
    order = np.argsort(rows, kind="stable")
    return starts(np.bincount(rows)), columns[order], sources[order]


def _bands(matrix: BlockMatrix, keys: Ints, position: Ints) -> tuple[Ints, Ints]:
    """Return an order of the patches' nodes, and the blocks in each one's column of the factor.

    `keys` are sorted, and each encodes a patch and a node. `position` is that patch's in the sweep.
    """
    nodes = keys % matrix.n_rows
    reach, entries = take_rows(matrix.start, nodes)
    own = owners(reach)
    wanted = (keys - nodes)[own] + matrix.columns[entries]
    other = np.searchsorted(keys, wanted)
    linked = keys[other] == wanted
    own, other = own[linked], other[linked]
    links = csr_array((np.ones(len(own), bool), (own, other)))
    order = reverse_cuthill_mckee(links).astype(np.int64)
    order = order[np.argsort(position[order], kind="stable")]
    rank = np.argsort(order)
    widths = np.ones(len(keys), np.int64)
    np.maximum.at(widths, np.maximum(rank[own], rank[other]), abs(rank[own] - rank[other]) + 1)
    return order, widths

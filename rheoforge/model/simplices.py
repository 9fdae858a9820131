"""Segments, triangles and tetrahedra, held as their corners (n, corners, dim), and their parts."""

from __future__ import annotations

import numpy as np

from rheoforge.arrays import Floats, Ints

# Each corner of a part is the midpoint of two corners of the whole. The order is that of Bey's
# refinement, under which repeated splitting does not flatten the tetrahedra.
_PARTS = {
    2: "00 01, 01 11",
    3: "00 01 02, 01 11 12, 02 12 22, 01 02 12",
    4: "00 01 02 03, 01 11 12 13, 02 12 22 23, 03 13 23 33, "
    "01 02 03 13, 01 02 12 13, 02 03 13 23, 02 12 13 23",
}
_ENDS = {
    corners: np.array([[[*map(int, pair)] for pair in part.split()] for part in text.split(",")])
    for corners, text in _PARTS.items()
}


def simplices_of(start: Ints, items: Ints) -> tuple[Ints, Ints]:
    """Return the simplices of some cells or faces, and the position in `items` of each one's owner.

    `start` is the mesh's `cell_simplex_start` or `face_simplex_start`.
    """
    counts = start[items + 1] - start[items]
    owners = np.repeat(np.arange(len(items)), counts)
    return (start[items] - np.cumsum(counts) + counts)[owners] + np.arange(len(owners)), owners


def split(corners: Floats) -> tuple[Floats, Ints]:
    """Halve every edge. Return the parts, which are of equal measure, and each one's parent."""
    ends = _ENDS[corners.shape[1]]
    parts = (corners[:, ends[..., 0]] + corners[:, ends[..., 1]]) / 2
    return parts.reshape(-1, *corners.shape[1:]), np.repeat(np.arange(len(corners)), len(ends))

"""This module chooses other diagonals for the warped faces of cells that are tangled.

Each face is first cut without regard to its cells. In a strongly warped cell those cuts may cross,
although others give a valid polyhedron.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import combinations
from typing import TypeVar

import numpy as np

from rheoforge.arrays import Bools, Floats, Ints, Ragged, distinct, starts
from rheoforge.runtime.mesh.geometry import measure_facets
from rheoforge.runtime.mesh.polygons import triangulate
from rheoforge.runtime.mesh.polyhedra import Solids, measure_solids, tetrahedralise
from rheoforge.runtime.mesh.shells import BadCell
from rheoforge.runtime.mesh.warp import split_warped

Built = TypeVar("Built")
_MAX_CELLS = 100  # each costs one more attempt at the whole mesh
_MAX_TRIALS = 300  # choices of diagonals for one cell; a hexahedron has 64


def with_other_diagonals(
    attempt: Callable[[Bools], Built],
    points: Floats,
    faces: Ragged,
    face_cells: Ints,
    cells: Ragged,
    warped: Bools,
) -> Built:
    """Return the result of `attempt`, flipping diagonals until it raises no `BadCell`.

    `attempt` builds the mesh, given which faces (n_faces,) take their other diagonal. A cell gets
    the fewest flips that mend it and spoil no neighbour.
    """
    flipped = np.zeros(len(faces), dtype=bool)
    may_flip = warped & (faces.sizes == 4)

    def is_valid(cell: int, flips: Ints) -> bool:
        own = cells.take(np.array([cell])).flat
        signs = np.where(face_cells[own, 0] == cell, 1.0, -1.0)
        return _is_solid(
            points, faces.take(own), signs, warped[own], flipped[own] ^ np.isin(own, flips)
        )

    def mending(cell: int) -> Ints | None:
        own = cells.take(np.array([cell])).flat
        free = own[may_flip[own]]
        choices = (np.array(c) for n in range(len(free)) for c in combinations(free, n + 1))
        for _, flips in zip(range(_MAX_TRIALS), choices, strict=False):
            others = set(face_cells[flips].ravel().tolist()) - {cell, -1}
            if is_valid(cell, flips) and all(
                is_valid(other, flips) or not is_valid(other, flips[:0]) for other in others
            ):
                return flips
        return None

    for _ in range(_MAX_CELLS):
        try:
            return attempt(flipped)
        except BadCell as error:
            if (flips := mending(int(error.cell))) is None:
                raise
            flipped[flips] ^= True
    return attempt(flipped)


def _is_solid(points: Floats, faces: Ragged, signs: Floats, warped: Bools, flipped: Bools) -> bool:
    """Return whether one cell's faces, once cut, enclose a solid that tetrahedra can fill."""
    used = distinct(faces.flat)
    points, faces = points[used], Ragged(faces.start, np.searchsorted(used, faces.flat))
    try:
        points, pieces, parent = split_warped(
            points, faces, measure_facets(points, faces), warped, flipped=flipped
        )
        facets, cell = (
            measure_facets(points, pieces),
            Ragged(starts(np.array([len(pieces)])), np.arange(len(pieces))),
        )
        solids = Solids(
            points, cell, signs[parent], facets, *triangulate(points, pieces, facets.normals)
        )
        volumes, centres = measure_solids(solids)
        if not volumes[0] > 0:
            return False
        tetrahedralise(solids, np.full((1, 8), -1), volumes, centres)
    except BadCell:
        return False
    return True

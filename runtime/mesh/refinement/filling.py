"""This module divides new cells into simplices, in reference space.

A solid is a cone over the triangles of its sides, so that it can bend with them.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rheoforge.arrays import Bools, Floats, Ints, Ragged, gather_rows, joined, run_heads
from rheoforge.runtime.mesh.geometry import FLATNESS, measure_facets, round_off
from rheoforge.runtime.mesh.indices import mask
from rheoforge.runtime.mesh.refinement.forest import Cells, Points, Shells, numbered
from rheoforge.runtime.mesh.refinement.shapes import (
    BOX,
    SHAPES,
    SIMPLEX,
    sides_of,
    signed_sizes,
)
from rheoforge.runtime.mesh.warp import heights

_FIVE_TETS = np.array([[0, 1, 3, 4], [2, 3, 1, 6], [5, 1, 4, 6], [7, 4, 3, 6], [1, 3, 4, 6]])
_THINNEST = 0.02  # the least share of its cell that a tetrahedron from a corner should have
_FLAT = 1e-9  # a share below this counts as none


def flat_boxes(places: Floats, corners: Ints) -> Bools:
    """Return which quadrilaterals or hexahedra (n,) are convex and have flat sides."""
    shape = SHAPES[places.shape[1]][BOX]
    result = shape.is_convex(places, corners, _FLAT)
    if places.shape[1] == 3:
        facets = measure_facets(places, Ragged.of_table(corners[:, shape.sides].reshape(-1, 4)))
        result &= (
            (facets.warps <= FLATNESS * facets.sizes + round_off(places)).reshape(-1, 6).all(1)
        )
    return result


def filled(points: Points, cells: Cells) -> Cells:
    """Return the cells with their simplices. A cell that is tangled gets none."""
    dimension, places, count = points.dimension, points.places, len(cells.kinds)
    single, boxes = np.flatnonzero(cells.kinds == SIMPLEX), np.flatnonzero(cells.kinds == BOX)
    own = cells.corners[single, : dimension + 1]
    is_sound = signed_sizes(places, own) > 0
    rows, simplices = [single[is_sound]], [own[is_sound]]
    if dimension == 2:
        quads = cells.corners[boxes]
        spans = ((places[quads[:, :2]] - places[quads[:, 2:]]) ** 2).sum(axis=2)
        turned = cells.is_mapped[boxes] & (spans[:, 1] < 0.99 * spans[:, 0])
        quads[turned] = quads[turned][:, [1, 2, 3, 0]]
        rows.append(boxes.repeat(2))
        simplices.append(quads[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3))
    else:
        boxes = boxes[~cells.is_mapped[boxes]]
        boxes = boxes[flat_boxes(places, cells.corners[boxes])]
        rows.append(boxes.repeat(5))
        simplices.append(cells.corners[boxes][:, _FIVE_TETS].reshape(-1, 4))
    if len(rest := np.flatnonzero(~mask(count, joined([single, boxes])))):
        for own, cone in _cones(points, sides_of(cells, rest, dimension), cells):
            rows.append(own)
            simplices.append(cone)
    start, table = gather_rows(count, rows, simplices)
    return replace(cells, simplices=Ragged(start * (dimension + 1), table.ravel()))


def _cones(points: Points, sides: Shells, cells: Cells) -> list[tuple[Ints, Ints]]:
    """Return batches of cells and simplices, for the cells that are star-shaped about some apex.

    The apexes tried are the corner that gives the fewest simplices, the mean of the corners, and
    then each corner in turn.
    """
    count, loops = len(cells.kinds), sides.loops
    quads, whole = np.flatnonzero(loops.sizes == 4), np.flatnonzero(loops.sizes < 4)
    turned, is_folded = points.folded(loops.take(quads).flat.reshape(-1, 4))
    halves = turned[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)
    bases = joined([loops.take(whole).flat, halves.ravel()]).reshape(-1, points.dimension)
    side = joined([whole, quads.repeat(2)])
    home, has_fold = sides.cells[side], mask(len(loops), quads[is_folded])[side]

    first, corner = numbered(home.repeat(points.dimension) * len(points.places) + bases.ravel())
    corners, homes = bases.ravel()[first], home[first // points.dimension]
    # A cone from a corner of a folded side that is off its crease would have a sliver there.
    is_off = np.zeros(bases.shape, dtype=bool)
    is_off[len(whole) :] = np.tile([[0, 1, 0], [0, 0, 1]], (len(quads), 1))[:, : points.dimension]
    misfits = np.bincount(corner, (is_off & has_fold[:, None]).ravel())
    order = np.lexsort(
        (heights(_solid(points.places[corners])), -np.bincount(corner), misfits, homes)
    )
    corners, homes, misfits = corners[order], homes[order], misfits[order]
    start = np.searchsorted(homes, np.arange(count + 1))
    best = np.minimum(start[:-1], len(corners) - 1)
    volumes = np.bincount(home, _sizes(points, corners[best][home], bases), count)
    left, batches = mask(count, homes) & (volumes > 0), []

    def cone(apexes: Ints, among: Bools, least: Floats | float) -> None:
        rows = np.flatnonzero((left & among)[home])
        touches = (bases[rows] == apexes[home[rows], None]).any(axis=1)
        is_beside = mask(len(loops), side[rows[touches]])[side[rows]] & ~has_fold[rows]
        rows = rows[~touches & ~is_beside]
        cell = home[rows]
        shares = _sizes(points, apexes[cell], bases[rows]) / volumes[cell]
        is_sound = mask(count, cell) & ~mask(count, cell[shares < (least * np.ones(count))[cell]])
        rows = rows[is_sound[cell] & (shares > _FLAT**2)]
        batches.append((home[rows], np.column_stack([apexes[home[rows]], bases[rows]])))
        left[is_sound] = False

    cone(corners[best], misfits[best] == 0, np.where(cells.is_mapped, _THINNEST, _FLAT))
    if left.any():
        heads = np.flatnonzero(run_heads(homes))
        means = np.add.reduceat(points.places[corners], heads) / np.diff(start)[homes[heads], None]
        apexes = np.zeros(count, dtype=np.int64)
        apexes[left] = points.add(means[left[homes[heads]]])
        cone(apexes, left, _FLAT)
    for step in range(int(np.diff(start)[left].max(initial=0))):
        cone(corners[np.minimum(best + step, len(corners) - 1)], step < np.diff(start), _FLAT)
    return batches


def _sizes(points: Points, apexes: Ints, bases: Ints) -> Floats:
    return signed_sizes(points.places, np.column_stack([apexes, bases]))


def _solid(places: Floats) -> Floats:
    return np.pad(places, [(0, 0), (0, 3 - places.shape[1])])

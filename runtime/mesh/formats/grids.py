"""This module holds the elements of VTK, XDMF and MED files, and joins the pieces of one mesh.

Unlike a raw mesh, a grid may hold faces alone, as a file of sides does.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rheoforge.arrays import Floats, Ints, Ragged, joined
from rheoforge.runtime.mesh.formats.labels import labelled_mesh
from rheoforge.runtime.mesh.raw import Block, RawMesh, check_indices
from rheoforge.runtime.mesh.search import pairs_in_boxes

_SAME_PLACE = 1e-3  # of an element's size, since one file may have fewer digits than another


@dataclass(frozen=True, eq=False)
class Grid:
    """This holds points (n, 2 or 3), elements, and scalar arrays over each, counted from 0."""

    points: Floats
    blocks: list[Block]
    cell_data: dict[str, NDArray[Any]]
    point_data: dict[str, NDArray[Any]]
    name: str = ""
    notes: list[str] = field(default_factory=list)

    @property
    def n_elements(self) -> int:
        """The number of elements, of all dimensions."""
        return sum(len(block.positions) for block in self.blocks)

    @property
    def dimension(self) -> int:
        """The highest dimension of an element."""
        return max((block.dimension for block in self.blocks if len(block.positions)), default=0)

    def corners(self, dimension: int) -> tuple[Ragged, Ints]:
        """Return the corners and the positions of the elements of a dimension, in file order."""
        blocks = [block for block in self.blocks if block.dimension == dimension]
        corners = Ragged.join(
            [
                Ragged.of_table(b.corners) if b.polyhedra is None else b.polyhedra.cell_points
                for b in blocks
            ]
        )
        check_indices(corners.flat, len(self.points), "an element refers to point")
        order = np.argsort(positions := joined([block.positions for block in blocks]))
        return corners.take(order), positions[order]

    def raw_mesh(self) -> RawMesh:
        """Return the grid as a raw mesh, whose groups come from its labels."""
        raw = labelled_mesh(self.points, self.blocks, self.cell_data, self.point_data)
        raw.notes += self.notes
        return raw


def merged(grids: list[Grid]) -> Grid:
    """Return one grid of all the pieces, with the arrays that they all have."""
    if len(grids) == 1:
        return grids[0]
    width = max(grid.points.shape[1] for grid in grids)
    shared = all(np.array_equal(grid.points, grids[0].points) for grid in grids)
    owners = grids[:1] if shared else grids
    blocks, n_points, n_elements = [], 0, 0
    for grid in grids:
        blocks += [_shifted(block, n_points, n_elements) for block in grid.blocks]
        n_points += 0 if shared else len(grid.points)
        n_elements += grid.n_elements
    points = [np.pad(grid.points, ((0, 0), (0, width - grid.points.shape[1]))) for grid in owners]
    cell_data = _joined([grid.cell_data for grid in grids])
    point_data = _joined([grid.point_data for grid in owners])
    notes = [note for grid in grids for note in grid.notes]
    names = {name for grid in grids for name in grid.cell_data | grid.point_data}
    if lost := sorted(names - cell_data.keys() - point_data.keys()):
        notes.append(f"the fields {str(lost)[1:-1]:.200} are not in every piece, and are left out")
    return Grid(np.concatenate(points), blocks, cell_data, point_data, notes=notes)


def coinciding(
    points: Floats, known: Ragged, other_points: Floats, wanted: Ragged
) -> tuple[Ints, Ints]:
    """Return the rows of `known` and of `wanted` that are one element, in pairs.

    Each lists corners among its own points, so elements are matched by their centres and sizes.
    """
    if not (len(known) and len(wanted) and known.sizes.all() and wanted.sizes.all()):
        return joined([]), joined([])
    centres, sizes = _centres_and_sizes(points, known)
    targets, target_sizes = _centres_and_sizes(other_points, wanted)
    reach = _SAME_PLACE * target_sizes
    rows, others = pairs_in_boxes(centres, targets - reach, targets + reach)
    alike = np.abs(sizes[rows] - target_sizes[others]) <= 2 * reach[others]
    rows, others = rows[alike], others[alike]
    # The faces of a thin boundary layer all lie within reach, so only the nearest count.
    gaps = np.abs(centres[:, rows] - targets[:, others]).max(axis=0)
    least = np.full(len(wanted), np.inf)
    np.minimum.at(least, others, gaps)
    nearest = gaps <= least[others] + 1e-6 * reach[others]
    return rows[nearest], others[nearest]


def _centres_and_sizes(points: Floats, elements: Ragged) -> tuple[Floats, Floats]:
    """Return the mean (3, n) of each element's corners, and its greatest extent along an axis."""
    corners = np.pad(points.astype(np.float64), ((0, 0), (0, 3 - points.shape[1])))[elements.flat]
    heads = elements.start[:-1]
    extents = np.maximum.reduceat(corners, heads) - np.minimum.reduceat(corners, heads)
    return np.add.reduceat(corners, heads).T / elements.sizes, extents.max(axis=1)


def _shifted(block: Block, points: int, cells: int) -> Block:
    """Return the block with offsets added to its point indices and its positions."""
    if (polyhedra := block.polyhedra) is not None:
        sides = Ragged(polyhedra.sides.start, polyhedra.sides.flat + points)
        polyhedra = replace(polyhedra, sides=sides)
    return Block(block.kind, block.nodes + points, block.positions + cells, block.order, polyhedra)


def _joined(tables: list[dict[str, NDArray[Any]]]) -> dict[str, NDArray[Any]]:
    """Concatenate the arrays that all the pieces have."""
    names = [name for name in tables[0] if all(name in table for table in tables)]
    return {name: np.concatenate([table[name] for table in tables]) for name in names}

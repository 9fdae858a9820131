"""This module holds a mesh as its source gives it, before it is checked or repaired."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rheoforge.arrays import Floats, Ints, Ragged, joined
from rheoforge.errors import InputError
from rheoforge.runtime.mesh.shells import SOLID_SIDES, Shells
from rheoforge.runtime.mesh.topology import orient_consistently

# Each kind of element: its dimension and its number of corners, where that is fixed.
KINDS = {
    "point": (0, 1),
    "line": (1, 2),
    "triangle": (2, 3),
    "quad": (2, 4),
    "polygon": (2, None),
    "tet": (3, 4),
    "pyramid": (3, 5),
    "prism": (3, 6),
    "hex": (3, 8),
    "polyhedron": (3, None),
}


def node_count(kind: str, order: int) -> int:
    """Return the number of nodes of a complete Lagrange element of the given kind and order."""
    n = order + 1
    triangle = n * (n + 1) // 2
    solids = {"tet": triangle * (n + 2) // 3, "pyramid": triangle * (2 * n + 1) // 3, "hex": n**3}
    return {"line": n, "triangle": triangle, "quad": n**2, "prism": n * triangle, **solids}[kind]


@dataclass(frozen=True, eq=False)
class Drawing:
    """A drawing holds all that Gmsh needs to mesh a geometry again.

    Attributes:
        files: The content of each file, by name.
        settings: The settings of `gmsh_program`.
        fingerprint: A number that tells the mesh of the model's surfaces from any other.
        sketch: For a first-order mesh, what `surface_elements` gives at order 2. It is empty if
            all surfaces are flat, and None if they are not known.
    """

    files: dict[str, bytes]
    settings: dict[str, object]
    fingerprint: float
    sketch: Floats | None


class RawMesh:
    """A mesh as a reader or a generator gives it, which `build` turns into a `Mesh`.

    Attributes:
        points: The coordinates (n, 2) or (n, 3), not yet scaled.
        dimension: The dimension of the cells.
        shells: The sides of each cell.
        facets: Named groups of faces, each face given by its corners.
        point_sets: Named sets of points. A boundary face is in a set if all its corners are.
        selectors: Named functions that choose boundary faces by their centres (n, dim).
        patches: Named groups of sides that the source declares to be boundary.
        patch_types: The declared type of each patch whose type implies a condition.
        patch_partners: The patch that the source pairs with each cyclic one.
        axisymmetric: Whether the source declares that x is an axis of symmetry and y the radius.
        regions: Named groups of cells.
        cell_fields: Named arrays with a value for each cell.
        point_fields: Named arrays with a value for each point.
        higher_order: The cells that have more nodes than corners, with their indices as positions.
        drawing: The geometry from which Gmsh made the mesh, if it has exact shapes.
        notes: Warnings for the user, to which building adds.
    """

    def __init__(self, points: Floats, dimension: int, shells: Shells) -> None:
        self.points, self.dimension, self.shells = points, dimension, shells
        self.facets: dict[str, Ragged] = {}
        self.point_sets: dict[str, Ints] = {}
        self.selectors: dict[str, Callable[[Floats], ArrayLike]] = {}
        self.patches: dict[str, Ints] = {}
        self.patch_types: dict[str, str] = {}
        self.patch_partners: dict[str, str] = {}
        self.axisymmetric = False
        self.regions: dict[str, Ints] = {}
        self.cell_fields: dict[str, Floats] = {}
        self.point_fields: dict[str, Floats] = {}
        self.higher_order: list[Block] = []
        self.drawing: Drawing | None = None
        self.notes: list[str] = []


@dataclass(frozen=True, eq=False)
class Block:
    """A block holds elements of one kind and order.

    An element lists its corners first. The rest follow in one of the orders of `node_orders`.
    """

    kind: str
    nodes: Ints  # (n, nodes of an element); unused by polyhedra
    positions: Ints  # (n,): each element's index among all the elements of the file
    order: int = 1
    polyhedra: Shells | None = None

    @property
    def dimension(self) -> int:
        """The dimension of the elements, from 0 to 3."""
        return KINDS[self.kind][0]

    @property
    def corners(self) -> Ints:
        """The corner nodes (n, n_corners) of the elements."""
        return self.nodes[:, : KINDS[self.kind][1]]

    def shells(self) -> Shells:
        """Return the elements as cells that list their sides."""
        if self.polyhedra is not None:
            return orient_consistently(self.polyhedra)
        if self.dimension == 2:
            return Shells.of_polygons(Ragged.of_table(self.corners))
        return Shells.of_solids(SOLID_SIDES[self.kind], self.corners)


def polygon_blocks(loops: Ragged, positions: Ints | None = None) -> list[Block]:
    """Return the polygons as blocks, one for each number of corners."""
    return [
        Block("polygon", nodes.T, rows if positions is None else positions[rows])
        for rows, nodes in loops.by_size()
    ]


def polyhedron_block(start: Ints, sides: Ragged, positions: Ints | None = None) -> Block:
    """Return a block of polyhedra, of which number i has the `sides` `start[i]:start[i + 1]`."""
    if positions is None:
        positions = np.arange(len(start) - 1)
    return Block("polyhedron", sides.flat[:0, None], positions, 1, Shells.of_sides(start, sides))


def mesh_of_blocks(
    points: Floats,
    blocks: list[Block],
    groups: dict[str, Ints] | None = None,
    element_fields: dict[str, Floats] | None = None,
) -> RawMesh:
    """Make a raw mesh whose cells are the elements of the highest dimension.

    `groups` and `element_fields` are indexed by `Block.positions`. The cells of a group make a
    region, and its elements of one dimension less make a named group of faces.
    """
    blocks = [block for block in blocks if len(block.positions)]
    dimension = max((block.dimension for block in blocks), default=0)
    if dimension < 2:
        raise InputError(
            "the mesh has no 2D or 3D cells. Gmsh saves only the elements of physical groups, so "
            "it needs a Physical Surface or Physical Volume"
        )
    cells = [block for block in blocks if block.dimension == dimension]
    faces = [block for block in blocks if block.dimension == dimension - 1]
    for block in cells + faces:
        used = block.nodes if block.polyhedra is None else block.polyhedra.sides.flat
        check_indices(used, len(points), "an element refers to point")
    shells = Shells.join([block.shells() for block in cells])
    positions = joined([block.positions for block in cells])
    if (np.diff(positions) < 0).any():
        order = np.argsort(positions)
        shells, positions = shells.take(order), positions[order]
    raw = RawMesh(points, dimension, shells)
    loops = Ragged.join([Ragged.of_table(block.corners) for block in faces])
    total = max(block.positions.max() for block in blocks) + 1
    cell_of, loop_of = np.full((2, total), -1)
    cell_of[positions] = np.arange(len(positions))
    loop_of[joined([block.positions for block in faces])] = np.arange(len(loops))
    for name, members in (groups or {}).items():
        members = members[members < total]
        if len(chosen := cell_of[members][cell_of[members] >= 0]):
            raw.regions[name] = chosen
        if len(chosen := loop_of[members][loop_of[members] >= 0]):
            raw.facets[name] = loops.take(chosen)
    raw.cell_fields = {name: data[positions] for name, data in (element_fields or {}).items()}
    raw.higher_order = [replace(b, positions=cell_of[b.positions]) for b in cells if b.order > 1]
    return raw


def scalar_fields(name: str, data: NDArray[Any], count: int) -> dict[str, NDArray[Any]]:
    """Split an array of `count` rows into scalar fields (count,).

    A scalar keeps its name, a real vector becomes NAME_x, NAME_y and NAME_z, and any other array is
    left out.
    """
    if data.size == count and data.dtype.kind in "fiu":
        return {name: data.ravel()}
    if data.size in (2 * count, 3 * count) and data.dtype.kind == "f":
        columns = data.reshape(count, -1).T
        return {f"{name}_{axis}": own for axis, own in zip("xyz", columns, strict=False)}
    return {}


def check_indices(indices: Ints, count: int, what: str) -> None:
    """Refuse any index outside 0 to `count - 1`, with a message that starts with `what`."""
    if indices.size and (indices.min() < 0 or indices.max() >= count):
        wrong = indices[(indices < 0) | (indices >= count)].flat[0]
        raise InputError(f"{what} {wrong} (counted from 0), but there are {count}")

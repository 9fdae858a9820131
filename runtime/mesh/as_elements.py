"""This module recognises a mesh's cells and faces as the standard elements of file formats."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rheoforge.arrays import Floats, Ints, Ragged
from rheoforge.runtime.mesh.lagrange import barycentric
from rheoforge.runtime.mesh.mesh import Mesh
from rheoforge.runtime.mesh.outlines import shells_of
from rheoforge.runtime.mesh.point_values import point_values
from rheoforge.runtime.mesh.raw import KINDS, Block, polygon_blocks
from rheoforge.runtime.mesh.shells import SOLID_SIDES, Shells
from rheoforge.runtime.mesh.topology import hashed, set_hashes

NodeOrder = Callable[[str, int], Ints]  # from a kind and an order to the nodes' places (nodes, d)


@dataclass(frozen=True, eq=False)
class ElementMesh:
    """A mesh as a file lists it. The cells have the first positions, and some faces the rest.

    Attributes:
        points: The mesh's points, and then the nodes of curved elements.
        point_fields: The point fields at all of these.
        blocks: The elements. Solids have their corners in Gmsh's order.
        order: The elements' order. It is 1 for a curved mesh whose cells are not all simplices.
    """

    points: Floats
    point_fields: dict[str, Floats]
    blocks: list[Block]
    order: int


def as_elements(mesh: Mesh, faces: Ints, node_order: NodeOrder) -> ElementMesh:
    """Return the mesh's cells, and then its `faces`, as elements."""
    shells, n = shells_of(mesh), mesh.n_cells
    if mesh.dimension == 2:
        blocks = [_polygons(block) for block in polygon_blocks(shells.loops)]
    else:
        blocks = _solids(shells)
    loops = Ragged(mesh.face_start, mesh.face_points).take(faces)
    blocks += [_polygons(block) for block in polygon_blocks(loops, n + np.arange(len(faces)))]
    are_simplices = len(mesh.cell_simplices) == n and len(mesh.cell_faces) == n * (
        mesh.dimension + 1
    )
    if mesh.order == 1 or not are_simplices:
        return ElementMesh(mesh.points, point_values(mesh), blocks, 1)
    return _lagrange(mesh, blocks, node_order)


def _polygons(block: Block) -> Block:
    """Return a block of polygons under the name of their shape, if it has one."""
    kind = {2: "line", 3: "triangle", 4: "quad"}.get(block.nodes.shape[1], "polygon")
    return Block(kind, block.nodes, block.positions)


def _solids(shells: Shells) -> list[Block]:
    """Return a block for each standard solid among the cells, and one of the other polyhedra."""
    blocks, is_other, cell_points = [], np.ones(len(shells), dtype=bool), shells.cell_points
    keys = np.add.reduceat(hashed(set_hashes(shells.sides)), shells.start[:-1])
    for kind, local in SOLID_SIDES.items():
        width, size = sum(map(len, local)), len(local[0])
        cells = np.flatnonzero((np.diff(shells.start) == len(local)) & (cell_points.sizes == width))
        if not len(cells):
            continue
        own, rows = shells.take(cells), np.arange(len(cells))
        sizes = own.sides.sizes.reshape(len(cells), -1)
        first = own.sides.start[own.start[:-1] + (sizes == size).argmax(axis=1)]
        base = own.sides.flat.take(first[:, None] + -np.arange(size) % size, mode="clip")
        # From each corner of the base, one edge leads away from it.
        tails, heads = (ends.reshape(-1, width) for ends in (own.sides.flat, own.sides.following()))
        leaves = (heads[:, :, None] != base[:, None]).all(axis=2)
        top = [heads[rows, (leaves & (tails == foot[:, None])).argmax(axis=1)] for foot in base.T]
        corners = np.column_stack([base, *top])[:, : KINDS[kind][1]]
        standard = Shells.of_solids(local, corners)
        fits = keys[cells] == np.add.reduceat(hashed(set_hashes(standard.sides)), own.start[:-1])
        blocks.append(Block(kind, corners[fits], cells[fits]))
        is_other[cells[fits]] = False
    if len(cells := np.flatnonzero(is_other)):
        blocks.append(Block("polyhedron", cells[:0, None], cells, 1, shells.take(cells)))
    return [block for block in blocks if len(block.positions)]


def _lagrange(mesh: Mesh, blocks: list[Block], node_order: NodeOrder) -> ElementMesh:
    """Return the simplices in `blocks` with the nodes of the mesh's curves."""
    order, shares = mesh.order, barycentric(mesh.dimension, mesh.order)
    places = shares @ mesh.points[mesh.cell_simplices]
    is_curved = mesh.cell_curves >= 0
    places[is_curved] += mesh.cell_bends[mesh.cell_curves[is_curved]]
    # A node is known by its vertices and its steps toward each, in whatever order they come.
    hashes, is_inner = hashed(np.arange(len(mesh.points))), shares.max(axis=1) < 1
    steps = np.rint(order * shares[is_inner]).astype(np.int64)
    keys, first = np.unique(hashes[mesh.cell_simplices] @ steps.T, return_index=True)
    added = places[:, is_inner].reshape(-1, mesh.dimension)[first]
    raised = []
    for block in blocks:
        if block.kind == "line":
            steps = np.array([0, order, *range(1, order)])[:, None]
        else:
            steps = node_order(block.kind, order)
        steps = np.column_stack([order - steps.sum(axis=1), steps])[block.dimension + 1 :]
        inner = len(mesh.points) + np.searchsorted(keys, hashes[block.nodes] @ steps.T)
        raised.append(Block(block.kind, np.hstack([block.nodes, inner]), block.positions, order))
    fields = point_values(mesh, (added, first // is_inner.sum()))
    return ElementMesh(np.concatenate([mesh.points, added]), fields, raised, order)

"""This module bends a straight mesh so that it follows the file's higher-order elements.

Each Lagrange node of the mesh's simplices is numbered once, and takes its bend from one element
that holds it. So simplices that share an edge or a triangle agree there.
"""

from __future__ import annotations

import numpy as np

from rheoforge.arrays import Bools, Floats, Ints, joined
from rheoforge.runtime.mesh.cones import with_cones
from rheoforge.runtime.mesh.elements import Elements
from rheoforge.runtime.mesh.geometry import place, round_off
from rheoforge.runtime.mesh.indices import mask
from rheoforge.runtime.mesh.lagrange import MAX_ORDER, barycentric, inward_blend
from rheoforge.runtime.mesh.mesh import Mesh
from rheoforge.runtime.mesh.nodes import Nodes
from rheoforge.runtime.mesh.raw import RawMesh
from rheoforge.runtime.mesh.straightening import tangled_cells, untangled
from rheoforge.runtime.mesh.topology import hashed


def curved(
    mesh: Mesh, raw: RawMesh, points: Floats, origins: Ints, mended: Bools
) -> tuple[Mesh, list[str]]:
    """Return the straight `mesh` bent to the raw mesh's elements, and notes for the user.

    `points` are the raw mesh's, scaled. `origins` (n_faces, 2) gives the raw mesh's sides from
    which each face came, or -1. The cells marked in `mended` (n_cells,) have other corners than
    their elements, and stay straight.
    """
    groups, notes = [], []
    is_curved = np.zeros(len(raw.shells.sides) + 1, dtype=bool)  # the last serves the index -1
    for block in raw.higher_order:
        if (group := Elements.of_block(block, points)) is None:
            notes.append(
                f"the nodes of {len(block.nodes)} {block.kind} elements of order {block.order} are "
                "in no known order, so they are read as straight; save the mesh as Gmsh's .msh"
            )
            continue
        groups.append(group)
        sides = raw.shells.start[group.cells, None] + np.arange(len(group.sides))
        is_curved[sides] = group.curved_sides()
    is_known = mask(mesh.n_cells, joined([group.cells for group in groups]))
    free, walls = is_known & ~mended, _walls(mesh)
    # A warped side was cut into several faces. Its edges may be straight, but its diagonal is not.
    warped = (np.bincount(origins[:, 0])[origins[:, 0]] > 1) & _all_cells(mesh, free)
    has_curve = is_curved[origins].any(axis=1)
    wanted = has_curve | (warped & walls)
    free &= np.logical_or.reduceat(wanted[mesh.cell_faces], mesh.cell_start[:-1])
    middles, is_cut = np.zeros_like(mesh.cell_centres), np.zeros(mesh.n_cells, dtype=bool)
    for group in groups:
        middles[group.cells] = group.corners.mean(axis=1)
        is_cut[group.cells] = mesh.dimension == 3 and group.kind != "tet"
    n_corners = len(mesh.points)
    if len(cells := np.flatnonzero(free & is_cut)):
        mesh, failed = with_cones(mesh, cells, middles[cells], origins[:, 0])
        free[failed] = False
    moving = (has_curve | warped) & _all_cells(mesh, free)
    if len(lost := np.flatnonzero(wanted & ~moving)):
        notes.append(
            f"{len(lost)} curved faces are read as flat, the first at "
            f"{place(mesh.face_centres[lost[0]])}, since their cells are of first order, have "
            "hanging nodes or repeated corners, or are far from convex"
        )
    if not moving.any():
        return mesh, notes
    order = max(group.order for group in groups)
    if order > MAX_ORDER:
        notes.append(f"its elements of order {order} are followed to order {MAX_ORDER}")

    def bent_nodes(mesh: Mesh) -> tuple[Nodes, Floats]:
        nodes = Nodes.of_chosen(mesh, min(order, MAX_ORDER), free)
        bends = _element_bends(mesh, nodes, groups)
        bends[nodes.of_faces[~moving[nodes.faces(mesh)]]] = 0
        if nodes.order > 2:
            _blend_inward(mesh, nodes, bends, walls)
        return nodes, bends

    nodes, bends = bent_nodes(mesh)
    # In a sheared cell, a cone from a corner has slivers, which can tangle though the element is
    # sound. A cone from the middle has twice the tetrahedra, but none so thin.
    from_corner = is_cut & (mesh.cell_simplices[mesh.cell_simplex_start[:-1], 0] < n_corners)
    if len(cells := np.flatnonzero(tangled_cells(mesh, nodes, bends, from_corner))):
        mesh = with_cones(mesh, cells, middles[cells], origins[:, 0], centred=True)[0]
        nodes, bends = bent_nodes(mesh)
    mesh, straightened = untangled(mesh, nodes, bends)
    return mesh, notes + straightened


def _all_cells(mesh: Mesh, marked: Bools) -> Bools:
    """Return which faces (n_faces,) have only marked cells."""
    return np.asarray(np.append(marked, True)[mesh.face_cells].all(axis=1))


def _walls(mesh: Mesh) -> Bools:
    """Return which faces lie on the boundary, in a named group or between two regions."""
    material = np.zeros(mesh.n_cells, dtype=np.int64)
    for cells, key in zip(mesh.regions.values(), hashed(np.arange(len(mesh.regions))), strict=True):
        material[cells] += key
    first, second = mesh.face_cells.T
    named = mask(mesh.n_faces, joined(list(mesh.interfaces.values())))
    return np.asarray((second < 0) | named | (material[first] != material[second]))


def _element_bends(mesh: Mesh, nodes: Nodes, groups: list[Elements]) -> Floats:
    """Return the bend (n_nodes, dim) that an element gives each node.

    A node on a face is found from that face's simplex, so that it stays on the element's side.
    """
    bends, done = np.zeros((nodes.count, mesh.dimension)), np.zeros(nodes.count, dtype=bool)
    has_nodes = mask(mesh.n_cells, nodes.cells(mesh))
    pairs = mesh.face_cells[nodes.faces(mesh)]
    beside = np.where(has_nodes[pairs[:, 0]], pairs[:, 0], pairs[:, 1])
    for numbers, simplices, cells in (
        (nodes.of_faces, mesh.face_simplices[nodes.face_rows], beside),
        (nodes.of_cells, mesh.cell_simplices[nodes.cell_rows], nodes.cells(mesh)),
    ):
        shares = barycentric(simplices.shape[1] - 1, nodes.order)
        for group in groups:
            element = np.full(mesh.n_cells + 1, -1)  # the last serves the index -1
            element[group.cells[has_nodes[group.cells]]] = np.flatnonzero(has_nodes[group.cells])
            usable = np.flatnonzero(element[cells] >= 0)
            source = np.full(nodes.count, -1)
            source[numbers[usable].ravel()] = np.arange(len(usable) * len(shares))
            own = np.flatnonzero((source >= 0) & ~done)
            row, local = np.divmod(source[own], len(shares))
            rows = element[cells[usable[row]]]
            vertices = group.vertex_places(rows, mesh.points[simplices[usable[row]]])
            found = group.bends(rows, vertices, shares[local])
            sizes = mesh.cell_measures[group.cells[rows]] ** (1 / mesh.dimension)
            found[np.abs(found) <= (1e-11 * sizes + round_off(mesh.points))[:, None]] = 0
            bends[own], done[own] = found, True
    return bends


def _blend_inward(mesh: Mesh, nodes: Nodes, bends: Floats, walls: Bools) -> None:
    """Place the nodes inside triangular and tetrahedral cells and their faces from their edges.

    Full order needs a map whose terms of degree m shrink as h^m (Lenoir, 1986). Gmsh's inner nodes
    leave a cubic term of size h^2. Those that give a wall its shape are kept.
    """
    is_simplex = np.diff(mesh.cell_simplex_start) == 1
    steps = [(mesh.dimension, nodes.of_cells[is_simplex[nodes.cells(mesh)]])]
    if mesh.dimension == 3:
        faces = nodes.faces(mesh)
        heights = np.einsum("nac,nc->na", bends[nodes.of_faces], mesh.face_normals[faces])
        flat = np.abs(heights).max(axis=1) <= 1e-7 * np.sqrt(mesh.face_measures[faces])
        chosen = _all_cells(mesh, is_simplex)[faces] & (flat | ~walls[faces])
        steps.insert(0, (2, nodes.of_faces[chosen]))
    for dimension, numbers in steps:
        inner, blend = inward_blend(dimension, nodes.order)
        bends[numbers[:, inner]] = blend @ bends[numbers[:, ~inner]]

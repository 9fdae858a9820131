"""This module bends a straight mesh onto the curved elements that Gmsh lays on its walls.

The simplices of the walls take their bends from those elements. Other edges stay straight, or
become parabolas where a cell needs the room. The nodes inside all other triangles, and inside
tetrahedra, are blended from the edges, which keeps the full order (Lenoir, 1986).
"""

from __future__ import annotations

from itertools import combinations

import numpy as np

from rheoforge.arrays import Bools, Floats, Ints, look_up, take_rows
from rheoforge.runtime.mesh.cones import with_cones
from rheoforge.runtime.mesh.elements import Elements
from rheoforge.runtime.mesh.facets import Bends, edge_keys
from rheoforge.runtime.mesh.geometry import round_off
from rheoforge.runtime.mesh.indices import mask
from rheoforge.runtime.mesh.lagrange import barycentric, inward_blend, shape_functions
from rheoforge.runtime.mesh.mesh import Mesh
from rheoforge.runtime.mesh.node_orders import gmsh_places
from rheoforge.runtime.mesh.nodes import Nodes
from rheoforge.runtime.mesh.search import pairs_in_boxes
from rheoforge.runtime.mesh.smoothing import (
    at_nodes,
    edges_of,
    nodes_of,
    side_numbers,
    wall_faces,
    with_room,
)
from rheoforge.runtime.mesh.straightening import tangled_cells, untangled
from rheoforge.runtime.mesh.topology import hashed

_CORNERS = {"line": 2, "triangle": 3, "quad": 4}
_FLAT = 1e-9  # of an element's size
_NEAR = 2e-3  # of an element's shortest edge; mending a mesh moves its points by less


def true_walls(
    mesh: Mesh, elements: dict[str, Floats], scale: float, order: int
) -> tuple[Ints, Floats]:
    """Return the rows (n,) of `face_simplices` on curved walls, and their bends (n, nodes, dim).

    `elements` gives the nodes (m, nodes, 3) of Gmsh's elements by kind, before `scale`.
    """
    rows = take_rows(mesh.face_simplex_start, wall_faces(mesh))[1]
    shares = barycentric(mesh.dimension - 1, order)
    bends = np.zeros((len(rows), len(shares), mesh.dimension))
    for kind, given in elements.items():
        nodes = scale * given[:, :, : mesh.dimension]
        if not len(nodes := nodes[_is_curved(kind, order, nodes)]):
            continue
        element = _holders(mesh, mesh.face_simplices[rows], nodes[:, : _CORNERS[kind]])
        own = np.flatnonzero(element >= 0)
        element, vertices = element[own], mesh.points[mesh.face_simplices[rows[own]]]
        if kind == "line":
            along = nodes[element][:, [0, *range(2, order + 1), 1]]
            forward = ((along[:, -1] - along[:, 0]) * np.diff(vertices, axis=1)[:, 0]).sum(axis=1)
            along = np.where(forward[:, None, None] > 0, along, along[:, ::-1])
            along = along - along[:, :1]
            bends[own] = along - shares[:, 1:] * along[:, -1:]
        elif len(own):
            group = Elements(kind, order, gmsh_places(kind, order), np.arange(len(nodes)), nodes)
            places = group.vertex_places(element, vertices)
            for node, share in enumerate(shares):
                bends[own, node] = group.bends(element, places, np.tile(share, (len(own), 1)))
    sizes = np.ptp(mesh.points[mesh.face_simplices[rows]], axis=1).max(axis=1)
    bends[np.abs(bends) <= 1e-11 * sizes[:, None, None] + round_off(mesh.points)] = 0
    is_bent = bends.any(axis=(1, 2))
    return rows[is_bent], bends[is_bent]


def _is_curved(kind: str, order: int, nodes: Floats) -> Bools:
    """Return which elements (n,) have a curved edge, or a node off their plane."""
    spokes = nodes - nodes[:, :1]
    if kind == "line":
        normals, has_curve = spokes[:, 1, ::-1] * [1, -1], np.zeros(len(nodes), dtype=bool)
    else:
        normals = np.cross(spokes[:, 2], spokes[:, _CORNERS[kind] - 1] - spokes[:, 1])
        group = Elements(kind, order, gmsh_places(kind, order), np.arange(len(nodes)), nodes)
        has_curve = np.asarray(group.curved_sides().any(axis=1))
    heights = abs(np.einsum("nac,nc->na", spokes, normals)).max(axis=1)
    limits = _FLAT * abs(spokes).max(axis=(1, 2)) + round_off(nodes)
    return np.asarray(has_curve | (heights > limits * np.linalg.norm(normals, axis=1)))


def _holders(mesh: Mesh, simplices: Ints, corners: Floats) -> Ints:
    """Return the element (n,) that holds each simplex, or -1, given their `corners` (m, k, dim)."""
    reach = _NEAR * np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).min(axis=1)
    if corners.shape[1] == 4:  # a warped face may have been cut into a fan round its middle
        corners = np.concatenate([corners, corners.mean(axis=1, keepdims=True)], axis=1)
    spots, reach = corners.reshape(-1, mesh.dimension).T, reach.repeat(corners.shape[1])
    used = np.flatnonzero(mask(len(mesh.points), simplices))
    point, spot = pairs_in_boxes(mesh.points[used].T, spots - reach, spots + reach)
    # The points on the two sides of a wall of no thickness count as one.
    numbers, same = np.full(len(reach), -1), np.arange(len(mesh.points))
    distances = np.linalg.norm(mesh.points[used[point]] - spots.T[spot], axis=1)
    least = np.full(len(reach), np.inf)
    np.minimum.at(least, spot, distances)
    nearest = distances <= least[spot] + round_off(mesh.points)
    point, spot = used[point[nearest]], spot[nearest]
    np.maximum.at(numbers, spot, point)
    same[point] = numbers[spot]
    choices = np.array(list(combinations(range(corners.shape[1]), mesh.dimension)))
    keys = hashed(numbers.reshape(len(corners), -1) + 1)[:, choices].sum(axis=2)
    return look_up(keys.ravel(), hashed(same[simplices] + 1).sum(axis=1)) // len(choices)


def fitted(mesh: Mesh, order: int, rows: Ints, bends: Floats, matching: Bools) -> Mesh:
    """Return the straight `mesh` with the bends that `true_walls` gives, as far as its cells allow.

    The simplices of the cells marked in `matching` (n_cells,) match those of their faces already.
    """
    if not len(rows):
        return mesh
    simplices = mesh.face_simplices[rows]
    arcs, shifts = _parabolas(mesh, order, simplices, bends)
    n_corners = int(mesh.face_points.max()) + 1
    mesh, arcs, bent, stuck = with_room(mesh, arcs, wall_faces(mesh), matching)

    def bent_nodes(mesh: Mesh) -> tuple[Nodes, Floats]:
        nodes = Nodes.of_chosen(mesh, order, bent)
        values = np.zeros((nodes.count, mesh.dimension))
        solids = mesh.cell_simplices[nodes.cell_rows]
        moves = np.pad(shifts, ((0, len(mesh.points) - len(shifts)), (0, 0)))[solids]
        values[nodes.of_cells] = at_nodes(solids, arcs, order)
        values[nodes.of_cells] += barycentric(mesh.dimension, order) @ moves
        _put_walls(values, nodes, nodes.of_faces[look_up(nodes.face_rows, rows)], bends)
        values[nodes_of(mesh, nodes, stuck)] = 0
        return nodes, values

    nodes, values = bent_nodes(mesh)
    if mesh.dimension == 3:
        # A cone from a corner may have slivers. One from the middle has none so thin.
        from_corner = mesh.cell_simplices[mesh.cell_simplex_start[:-1], 0] < n_corners
        from_corner &= (np.diff(mesh.cell_simplex_start) > 1) & ~stuck
        if len(cells := np.flatnonzero(tangled_cells(mesh, nodes, values, from_corner))):
            middles = mesh.cell_centres[cells]
            mesh = with_cones(mesh, cells, middles, side_numbers(mesh), centred=True)[0]
            nodes, values = bent_nodes(mesh)
    return untangled(mesh, nodes, values)[0]


def _parabolas(mesh: Mesh, order: int, simplices: Ints, bends: Floats) -> tuple[Bends, Floats]:
    """Return the bends at the middles of the edges, and how far (n_points, dim) vertices move.

    Only a vertex that was added in the middle of a warped face moves. An edge is listed if any
    node on it, or inside its triangle, is bent.
    """
    shares, shifts = barycentric(mesh.dimension - 1, order), np.zeros_like(mesh.points)
    shifts[simplices] = bends[:, shares.argmax(axis=0)]
    bends = bends - shares @ shifts[simplices]
    ends = np.array(list(combinations(range(mesh.dimension), 2)))
    halves = np.eye(mesh.dimension)[ends].mean(axis=1)
    middles = shape_functions(order, halves[:, 1:])[:, 0] @ bends
    keys = edge_keys(*edges_of(simplices)).ravel()
    keys, first = np.unique(keys, return_index=True)
    return Bends(keys, middles.reshape(-1, mesh.dimension)[first]), shifts


def _put_walls(values: Floats, nodes: Nodes, numbers: Ints, bends: Floats) -> None:
    """Give the walls' nodes `numbers` (n, nodes) their `bends`, and blend the inner nodes."""
    values[numbers] = bends
    dimension = values.shape[1]
    if nodes.order < 3:
        return
    if dimension == 3:
        inner, blend = inward_blend(2, nodes.order)
        steps = np.rint(nodes.order * barycentric(3, nodes.order)).astype(np.int64)
        flat = np.rint(nodes.order * barycentric(2, nodes.order)).astype(np.int64)
        for opposite in range(4):
            wanted = np.insert(flat, opposite, 0, axis=1)
            side = nodes.of_cells[:, (wanted[:, None] == steps).all(axis=2).argmax(axis=1)]
            values[side[:, inner]] = blend @ values[side[:, ~inner]]
        values[numbers] = bends
    inner, blend = inward_blend(dimension, nodes.order)
    values[nodes.of_cells[:, inner]] = blend @ values[nodes.of_cells[:, ~inner]]

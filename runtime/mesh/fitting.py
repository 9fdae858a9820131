"""This module bends a straight mesh onto the curved elements that Gmsh lays on its walls.

The simplices of the walls take their bends from those elements. Other edges stay straight, or
become parabolas where a cell needs the room. The nodes inside all other triangles, and inside
tetrahedra, are blended from the edges, which keeps the full order (Lenoir, 1986).
"""

from __future__ import annotations

from itertools import combinations

import numpy as np

from rheoforge.arrays import Bools, Floats, Ints, distinct, look_up, owners
from rheoforge.runtime.mesh.cones import with_cones
from rheoforge.runtime.mesh.easing import eased
from rheoforge.runtime.mesh.facets import (
    Bends,
    edge_keys,
    edges_of,
    facets_of,
    name_labels,
    pairs_of,
    wall_faces,
)
from rheoforge.runtime.mesh.geometry import round_off
from rheoforge.runtime.mesh.lagrange import barycentric, inward_blend, shape_functions
from rheoforge.runtime.mesh.mesh import Mesh
from rheoforge.runtime.mesh.nodes import Nodes
from rheoforge.runtime.mesh.smoothing import nodes_of, side_numbers, with_room
from rheoforge.runtime.mesh.straightening import tangled_cells, untangled, with_node_bends

_FLAT = 1e-9  # the slope below which a wall is taken as flat


def fitted(mesh: Mesh, order: int, rows: Ints, bends: Floats, matching: Bools) -> Mesh:
    """Return the straight `mesh` with the bends that `true_walls` gives, as far as its cells allow.

    The simplices of the cells marked in `matching` (n_cells,) match those of their faces already.
    """
    if not len(rows):
        return mesh
    arcs, shifts, held = _parabolas(mesh, order, rows, bends)
    walls, n_corners = wall_faces(mesh), int(mesh.face_points.max()) + 1
    sliding = _sliding_edges(mesh, walls)
    mesh, arcs, bent, stuck = with_room(mesh, arcs, walls, matching, sliding)

    def bent_nodes() -> tuple[Nodes, Floats]:
        nodes = Nodes.of_chosen(mesh, order, bent)
        values = np.zeros((nodes.count, mesh.dimension))
        solids = mesh.cell_simplices[nodes.cell_rows]
        moves = np.pad(shifts, ((0, len(mesh.points) - len(shifts)), (0, 0)))[solids]
        values[nodes.of_cells] = arcs.at_nodes(solids, order)
        values[nodes.of_cells] += barycentric(mesh.dimension, order) @ moves
        _put_walls(values, nodes, nodes.of_faces[look_up(nodes.face_rows, rows)][held], bends[held])
        values[nodes_of(mesh, nodes, stuck)] = 0
        return nodes, values

    nodes, values = bent_nodes()
    tangled = tangled_cells(mesh, nodes, values, bent)
    if not tangled.any():
        return with_node_bends(mesh, nodes, values)
    # A cone from a corner may have slivers. One from the middle has none so thin.
    from_corner = mesh.cell_simplices[mesh.cell_simplex_start[:-1], 0] < n_corners
    from_corner &= (np.diff(mesh.cell_simplex_start) > 1) & (mesh.dimension == 3)
    if len(cells := np.flatnonzero(tangled & from_corner)):
        middles = mesh.cell_centres[cells]
        mesh = with_cones(mesh, cells, middles, side_numbers(mesh), centred=True)[0]
    # The inner edges of the tangled cells may bend, so the cells round them must be able to.
    loose = _inner_edges(mesh, tangled, walls)
    loose = loose[look_up(arcs.keys, loose) < 0]
    arcs = Bends(np.append(arcs.keys, loose), np.pad(arcs.vectors, ((0, len(loose)), (0, 0))))
    mesh, arcs, bent, stuck = with_room(mesh, arcs, walls, matching | (bent & ~stuck), sliding, 0)
    nodes, values = bent_nodes()
    free = _inner_edges(mesh, tangled, walls)
    centres = mesh.cell_simplices[tangled[owners(mesh.cell_simplex_start)]]
    centres = centres[centres >= n_corners]
    values = eased(mesh, nodes, values, np.append(free, edge_keys(centres, centres)))
    values[nodes_of(mesh, nodes, stuck)] = 0
    return untangled(mesh, nodes, values)[0]


def _inner_edges(mesh: Mesh, cells: Bools, walls: Ints) -> Ints:
    """Return the keys of the edges of the marked cells' simplices, except those on `walls`."""
    keys = edge_keys(*edges_of(mesh.cell_simplices[cells[owners(mesh.cell_simplex_start)]]))
    fixed = edge_keys(*edges_of(facets_of(mesh, walls)[0]))
    return distinct(keys[look_up(fixed.ravel(), keys) < 0])


def _sliding_edges(mesh: Mesh, walls: Ints) -> Bends:
    """Return the edges that may bend within a flat wall on which layers end, and its normals."""
    walls = walls[np.diff(mesh.cell_simplex_start)[mesh.face_cells[walls, 0]] > 1]
    facets, faces = facets_of(mesh, walls)
    keys = edge_keys(*edges_of(facets))
    one, other = pairs_of(keys.ravel())
    here, there, labels = (
        faces[one // keys.shape[1]],
        faces[other // keys.shape[1]],
        name_labels(mesh),
    )
    level = np.linalg.norm(mesh.face_normals[here] - mesh.face_normals[there], axis=1) < _FLAT
    level &= labels[here] == labels[there]
    return Bends(keys.ravel()[one[level]], mesh.face_normals[here[level]])


def _parabolas(mesh: Mesh, order: int, rows: Ints, bends: Floats) -> tuple[Bends, Floats, Bools]:
    """Return the bends at the middles of the walls' edges, and how far (n_points, dim) points move.

    Only a point that was added in the middle of a warped face moves. Also return which nodes
    (n, nodes) give the walls their shape: in a flat triangle, only those of its curved edges.
    """
    simplices, shifts = mesh.face_simplices[rows], np.zeros_like(mesh.points)
    shares = barycentric(mesh.dimension - 1, order)
    normals = mesh.face_normals[owners(mesh.face_simplex_start)[rows]]
    sizes = np.ptp(mesh.points[simplices], axis=1).max(axis=1)
    heights = abs(bends @ normals[..., None]).max(axis=(1, 2))
    is_round = (heights > _FLAT * sizes + round_off(mesh.points))[:, None]
    halves = np.eye(mesh.dimension)[list(combinations(range(mesh.dimension), 2))].mean(axis=1)
    on_edge = halves @ shares.T > 0.499  # (edges, nodes)
    listed = (bends.any(axis=2) @ on_edge.T) | is_round
    shifts[simplices] = bends[:, shares.argmax(axis=0)]
    middles = shape_functions(order, halves[:, 1:])[:, 0] @ bends - halves @ shifts[simplices]
    keys, first = np.unique(edge_keys(*edges_of(simplices))[listed], return_index=True)
    return Bends(keys, middles[listed][first]), shifts, (listed @ on_edge) | is_round


def _put_walls(values: Floats, nodes: Nodes, numbers: Ints, bends: Floats) -> None:
    """Give the walls' nodes `numbers` (n,) their `bends`, and blend the inner nodes."""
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

"""This module gives the curved simplices of a reshaped mesh their new bends.

A bend first follows the affine map that best fits the whole move. The nodes on curves are then
projected on them. Inner edges that were bent take the parabolas that minimise |grad change|^2, so
that thin layers stay parallel to their wall, and inner nodes are blended from the edges. That is
done on the surfaces, whose nodes are projected in turn, and then in the cells.
"""

from __future__ import annotations

from itertools import combinations

import numpy as np

from rheoforge.arrays import Bools, Floats, Ints, distinct, joined, look_up
from rheoforge.runtime.mesh.bending import with_bends
from rheoforge.runtime.mesh.facets import edge_keys, edges_of
from rheoforge.runtime.mesh.indices import mask
from rheoforge.runtime.mesh.lagrange import barycentric, inward_blend
from rheoforge.runtime.mesh.mesh import Mesh, curved_cells
from rheoforge.runtime.mesh.nodes import Nodes
from rheoforge.runtime.mesh.reshaping.extension import Extension, affine_fit, gradient_products
from rheoforge.runtime.mesh.reshaping.geometry import Entity
from rheoforge.runtime.mesh.reshaping.soundness import require_sound_bends
from rheoforge.runtime.mesh.topology import hashed


class BentNodes:
    """The `nodes` of a mesh's curved cells, whose simplices are `faces` and `cells`.

    `bends` (n_nodes, dim) are their bends. A node `is_straight` if a straight simplex has it.
    """

    def __init__(self, mesh: Mesh) -> None:
        self._mesh = mesh
        self.nodes = nodes = Nodes.of_chosen(mesh, mesh.order, curved_cells(mesh))
        self.faces = mesh.face_simplices[nodes.face_rows]
        self.cells = mesh.cell_simplices[nodes.cell_rows]
        faces, cells = mesh.face_curves[nodes.face_rows], mesh.cell_curves[nodes.cell_rows]
        self.bends = np.zeros((nodes.count, mesh.dimension))
        self.bends[nodes.of_cells[cells >= 0]] = mesh.cell_bends[cells[cells >= 0]]
        self.is_straight = ~mask(nodes.count, nodes.of_cells)
        self.is_straight[nodes.of_faces[faces < 0]] = True
        self.is_straight[nodes.of_cells[cells < 0]] = True

    def linear(self, values: Floats) -> Floats:
        """Interpolate `values` (n_points, dim) to the nodes."""
        mesh, found = self._mesh, np.zeros_like(self.bends)
        found[self.nodes.of_cells] = barycentric(mesh.dimension, mesh.order) @ values[self.cells]
        return found

    def bent(self, straight: Mesh, bends: Floats) -> Mesh:
        """Return a `straight` copy of the mesh with other `bends` (n_nodes, dim)."""
        mesh, nodes = self._mesh, self.nodes
        faces = _in_order(nodes.face_rows, mesh.face_curves, bends[nodes.of_faces])
        cells = _in_order(nodes.cell_rows, mesh.cell_curves, bends[nodes.of_cells])
        result = with_bends(straight, mesh.order, faces, cells)
        require_sound_bends(result)
        return result


def bent_onto(
    mesh: Mesh, straight: Mesh, numbers: Ints, pairs: dict[Entity, Entity], scale: float
) -> Mesh:
    """Return the `straight` copy of a mesh, whose points have moved, bent to the new entities.

    `numbers` (n,) gives each point's corner in the entities' elements, or -1. `scale` turns the
    entities' coordinates into the mesh's.
    """
    dim, points, curved = mesh.dimension, straight.points, BentNodes(mesh)
    nodes, faces, cells, old = curved.nodes, curved.faces, curved.cells, curved.bends
    before, after = curved.linear(mesh.points), curved.linear(points)
    is_set = curved.is_straight.copy()
    matrix = affine_fit(mesh.points, points, mesh.points)[0]
    first, changes = old @ matrix, np.zeros_like(old)

    def project(entity: Entity, own: Ints) -> None:
        was, now = entity.shape, pairs[entity].shape
        if was and now and len(own := distinct(own[~is_set[own]])):
            # A 2D geometry may lie at any height.
            start, guess = (
                np.pad(places / scale, ((0, 0), (0, 3 - dim)), constant_values=at.samples.flat[2])
                for places, at in (
                    (before[own] + old[own], entity),
                    (after[own] + first[own] + changes[own], pairs[entity]),
                )
            )
            gaps = (start - was.nearest(start)[0])[:, :dim] @ matrix  # as in straightened cells
            changes[own] += scale * ((now.nearest(guess)[0] - guess)[:, :dim] + gaps)

    on_walls = _nodes_on(pairs, numbers, faces, nodes)
    for entity, (_, own) in on_walls.items():
        if entity.dimension == 1:
            project(entity, own)
            is_set[own] = True
    surfaces = {entity: rows for entity, (rows, _) in on_walls.items() if entity.dimension == 2}
    is_bent = np.asarray(old.any(axis=1))
    if len(rows := joined(list(surfaces.values()))):
        _spread(mesh, faces[rows], nodes.of_faces[rows], changes, is_set, is_bent)
    for entity, rows in surfaces.items():
        project(entity, on_walls[entity][1])
        is_set[nodes.of_faces[rows]] = True
    _spread(mesh, cells, nodes.of_cells, changes, is_set, is_bent)
    return curved.bent(straight, first + changes)


def _in_order(rows: Ints, curves: Ints, bends: Floats) -> tuple[Ints, Floats]:
    """Return the rows and bends of the curved simplices, in the order of their `curves`."""
    chosen = np.argsort(curves[rows])[(curves[rows] < 0).sum() :]
    return rows[chosen], bends[chosen]


def _nodes_on(
    pairs: dict[Entity, Entity], numbers: Ints, faces: Ints, nodes: Nodes
) -> dict[Entity, tuple[Ints, Ints]]:
    """Return for each curve and surface which of the `faces` (n, dim) touch it, and their nodes."""
    dim, found = faces.shape[1], {}
    shares, corners = barycentric(dim - 1, nodes.order), hashed(numbers[faces] + 1)
    for dimension in range(1, dim):
        entities = [own for own in pairs if own.dimension == dimension]
        keys, owners = [], []
        for number, entity in enumerate(entities):
            for size, table in entity.cells.items():
                for group in combinations(range(size), dimension + 1):
                    keys.append(hashed(table[:, group] + 1).sum(axis=1))
                    owners.append(np.full(len(table), number))
        groups = np.array(list(combinations(range(dim), dimension + 1)))
        owner = np.append(joined(owners), -1)[look_up(joined(keys), corners[:, groups].sum(axis=2))]
        # The nodes (groups, k) of each edge or triangle, apart from the corners.
        inside = (shares[:, groups].sum(axis=2).T > 0.999) & (shares.max(axis=1) < 1)
        slots = np.nonzero(inside)[1].reshape(len(groups), -1)
        for number, entity in enumerate(entities):
            rows, places = np.nonzero(owner == number)
            found[entity] = rows, nodes.of_faces[rows[:, None], slots[places]]
    return found


def _spread(
    mesh: Mesh, simplices: Ints, nodes: Ints, changes: Floats, is_set: Bools, is_bent: Bools
) -> None:
    """Fill in the `changes` (n_nodes, dim) of the `nodes` (n, k) of simplices that are not set."""
    dimension = simplices.shape[1] - 1
    shares = barycentric(dimension, mesh.order)
    tails, heads = np.array(list(combinations(range(dimension + 1), 2))).T
    modes = (4 * shares[:, tails] * shares[:, heads]).T  # (edges, k)
    slots = np.nonzero((modes > 0) & ((shares > 0).sum(axis=1) == 2))[1].reshape(len(modes), -1)
    on_edges, keys = nodes[:, slots], edge_keys(*edges_of(simplices))
    edges = np.searchsorted(listed := distinct(keys.ravel()), keys)
    profile = modes[0, slots[0]]
    heights, is_held = np.zeros((len(listed), mesh.dimension)), np.zeros(len(listed), dtype=bool)
    heights[edges] = profile @ changes[on_edges] / (profile @ profile)
    is_held[edges] = is_set[on_edges].any(axis=2) | ~is_bent[on_edges].any(axis=2)
    if len(rows := np.flatnonzero(~is_held[edges].all(axis=1))):
        products, masses = (
            gradient_products(mesh.points[simplices[rows]]),
            1 + np.eye(dimension + 1),
        )
        ends = ((tails, heads), (heads, tails))
        matrices = sum(
            products[:, a[:, None], c] * masses[b[:, None], d] for a, b in ends for c, d in ends
        )
        extension = Extension([(edges[rows], np.asarray(matrices))], is_held)
        heights[extension.free] = extension(heights[extension.held])
        is_free = ~is_held[edges]
        changes[on_edges[is_free]] = profile[:, None] * heights[edges[is_free], None]
    for size in range(2, min(dimension, mesh.order - 1) + 1):
        inner, blend = inward_blend(size, mesh.order)
        for group in combinations(range(dimension + 1), size + 1):
            wanted = barycentric(size, mesh.order)[:, None]
            part = nodes[:, abs(shares[:, group] - wanted).sum(axis=2).argmin(axis=1)]
            own = part[:, inner]
            changes[own] = np.where(
                is_set[own, None], changes[own], blend @ changes[part[:, ~inner]]
            )

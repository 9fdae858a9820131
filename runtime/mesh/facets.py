"""This module recovers the round walls that a first-order mesh's facets stand for.

The facets are the simplices of the wall's faces. They fall into smooth pieces, which end where the
wall folds sharply, where its name changes, and at the border of a flat part. In 3D, each piece is
fitted by quadrics. The borders of the pieces, and the walls of a 2D mesh, are curves: each of their
edges takes the arc through its ends and a neighbouring vertex,

    bend = curvature L^2 / (4 + 2 sqrt(4 - |curvature|^2 L^2)),

from the side on which the curvature is steadier. A bend is how far the wall lies from the middle
of an edge of length L.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from rheoforge.arrays import Bools, Floats, Ints, distinct, look_up, run_heads, take_rows
from rheoforge.runtime.mesh.components import components
from rheoforge.runtime.mesh.geometry import round_off
from rheoforge.runtime.mesh.indices import mask
from rheoforge.runtime.mesh.lagrange import barycentric
from rheoforge.runtime.mesh.mesh import Mesh
from rheoforge.runtime.mesh.quadrics import surface_bends
from rheoforge.runtime.mesh.topology import hashed

KEY_BASE = 1 << 31  # above the index of any point
_SHARP = np.radians(44)  # so a chamfer and an octagon keep their corners
_FLAT = 1e-4  # radians; a file with six digits tilts the facets of a plane by less
_LENGTH_RATIO = 3.5  # an edge so much longer than the next is a straight side, not part of an arc


@dataclass(frozen=True, eq=False)
class Bends:
    """The edges that a round wall does not follow, and how far it lies from their middles."""

    keys: Ints  # (n,), as `edge_keys` gives them
    vectors: Floats  # (n, dim)

    def rows(self, tails: Ints, heads: Ints) -> Ints:
        """Return the row of each edge between these points, or -1 if it is straight."""
        keys = edge_keys(tails, heads)
        return look_up(self.keys, keys.ravel()).reshape(keys.shape)

    def at(self, rows: Ints) -> Floats:
        """Return the bends (..., dim) in these rows, and zero for -1."""
        return np.asarray(np.pad(self.vectors, ((0, 1), (0, 0)))[rows])

    def at_nodes(self, simplices: Ints, order: int) -> Floats:
        """Return the bends (n, nodes, dim) at the Lagrange nodes of the simplices."""
        shares = barycentric(simplices.shape[1] - 1, order)
        shapes = np.array([4 * one * other for one, other in combinations(shares.T, 2)])
        return np.asarray(shapes.T @ self.at(self.rows(*edges_of(simplices))))


def wall_faces(mesh: Mesh) -> Ints:
    """Return the faces on the boundary, on a named interface or between regions."""
    chosen = mesh.face_cells[:, 1] < 0
    for faces in mesh.interfaces.values():
        chosen[faces] = True
    for cells in mesh.regions.values():
        inside = mask(mesh.n_cells, cells)[mesh.face_cells]
        chosen |= inside[:, 0] != inside[:, 1]
    return np.flatnonzero(chosen)


def facets_of(mesh: Mesh, faces: Ints) -> tuple[Ints, Ints]:
    """Return the corners (n, dim) of the simplices of `faces`, and the face (n,) of each."""
    start, rows = take_rows(mesh.face_simplex_start, faces)
    return mesh.face_simplices[rows], np.repeat(faces, np.diff(start))


def name_labels(mesh: Mesh) -> Ints:
    """Return a number (n_faces,) that faces share if they have the same names."""
    labels = np.zeros(mesh.n_faces, dtype=np.int64)
    for number, named in enumerate([*mesh.boundaries.values(), *mesh.interfaces.values()]):
        labels[named] += hashed(np.array([number]))
    return labels


def recovered_bends(mesh: Mesh, faces: Ints) -> Bends:
    """Return the bends of the smooth walls through the corners of `faces`."""
    return facet_bends(mesh, *facets_of(mesh, faces))


def facet_bends(mesh: Mesh, facets: Ints, face: Ints, normals: Floats | None = None) -> Bends:
    """Return the bends of the smooth walls through `facets` (n, dim), named like their `face` (n,).

    Their unit `normals` (n, dim) are by default those of the faces.
    """
    labels = name_labels(mesh)
    if mesh.dimension == 2:
        edges, labels = facets, labels[face]
        on_axis = mesh.axisymmetric & (mesh.points[edges, 1] == 0).all(axis=1)
        vectors = _curve_bends(mesh.points, edges, labels + on_axis)
        if mesh.axisymmetric:  # no wall may cross the axis
            vectors[on_axis | (vectors[:, 1] < -mesh.points[edges, 1].sum(axis=1) / 4)] = 0
    else:
        normals = mesh.face_normals[face] if normals is None else normals
        edges, vectors = _solid_bends(mesh.points, facets, normals, labels[face])
    lengths = np.linalg.norm(mesh.points[edges[:, 1]] - mesh.points[edges[:, 0]], axis=1)
    bent = np.linalg.norm(vectors, axis=1) > _FLAT / 100 * lengths + round_off(mesh.points)
    return Bends(edge_keys(edges[bent, 0], edges[bent, 1]), vectors[bent])


def edge_keys(tails: Ints, heads: Ints) -> Ints:
    """Return one number for each edge between these points, whichever way it runs."""
    return np.asarray(np.minimum(tails, heads) * KEY_BASE + np.maximum(tails, heads))


def edges_of(simplices: Ints) -> tuple[Ints, Ints]:
    """Return the two ends (n, edges) of each edge of the simplices."""
    tails, heads = np.array(list(combinations(range(simplices.shape[1]), 2))).T
    return simplices[:, tails], simplices[:, heads]


def pairs_of(keys: Ints) -> tuple[Ints, Ints]:
    """Return the two positions of each key that occurs exactly twice."""
    order = np.argsort(keys, kind="stable")
    heads = np.flatnonzero(run_heads(keys[order]))
    twice = heads[np.diff(heads, append=len(keys)) == 2]
    return order[twice], order[twice + 1]


def _curve_bends(points: Floats, edges: Ints, labels: Ints) -> Floats:
    """Return the bends (n, dim) of curves made of `edges` (n, 2). A new label starts a new curve.

    Arrays are indexed by the edges' ends: edge e has the ends 2 e and 2 e + 1.
    """
    ends = np.arange(edges.size)
    spokes = points[edges[:, ::-1].ravel()] - points[edges.ravel()]
    lengths = np.linalg.norm(spokes, axis=1)
    units, across = spokes / lengths[:, None], ends.copy()  # the next edge's end at the same point
    one, other = pairs_of(edges.ravel())
    across[one], across[other] = other, one
    turns = np.linalg.norm(units + units[across], axis=1)  # 2 sin(angle / 2)
    straight = (turns < _FLAT).reshape(-1, 2).any(axis=1).repeat(2)
    smooth = (turns < 2 * np.sin(_SHARP / 2)) & (labels[ends // 2] == labels[across // 2])
    smooth &= ~straight & (lengths < _LENGTH_RATIO * lengths[across])
    smooth &= smooth[across]
    # The curvature of the circle through three points, as a vector across this edge.
    offsets = spokes[across] - _dot(spokes[across], units)[:, None] * units
    spans = lengths[across] * np.linalg.norm(spokes[across] - spokes, axis=1)
    curvatures = 2 * offsets / np.where(smooth, spans, np.inf)[:, None]
    sizes = np.linalg.norm(curvatures, axis=1)
    agree = _dot(curvatures, curvatures[ends ^ 1]) > 0
    smooth &= agree | agree[across]  # a lone kink, or a zigzag, is no curve
    changes = abs(sizes - np.where(agree, 1, -1) * sizes[ends ^ 1]) * lengths
    changes[~(smooth & smooth[ends ^ 1])] = 1.0
    weights = (smooth / (np.minimum(changes, changes[across]) + 1e-9) ** 2).reshape(-1, 2, 1)
    root = np.sqrt(np.maximum(4 - (sizes * lengths) ** 2, 0))
    bends = (-curvatures * (lengths**2 / (4 + 2 * root))[:, None]).reshape(-1, 2, points.shape[1])
    return np.asarray((weights * bends).sum(axis=1) / (weights.sum(axis=1) + 1e-300))


def _dot(a: Floats, b: Floats) -> Floats:
    return np.asarray(np.einsum("nc,nc->n", a, b))


def _solid_bends(
    points: Floats, triangles: Ints, normals: Floats, labels: Ints
) -> tuple[Ints, Floats]:
    """Return the distinct edges (n, 2) of a wall of triangles, and their bends (n, 3).

    Arrays are indexed by the triangles' sides: side 3 t + i leads from corner i of triangle t.
    """
    tails, heads = triangles.ravel(), np.roll(triangles, -1, axis=1).ravel()
    keys, sides = edge_keys(tails, heads), np.arange(triangles.size)
    one, other = pairs_of(keys)
    inward = np.cross(normals.repeat(3, axis=0), points[heads] - points[tails])
    opposite = points[np.roll(triangles, 1, axis=1).ravel()] - points[tails]
    inward *= (np.sign(_dot(inward, opposite)) / np.linalg.norm(inward, axis=1))[:, None]
    folds = np.linalg.norm(inward[one] + inward[other], axis=1)  # 2 sin(angle / 2)
    level, links = folds < _FLAT, np.column_stack([one // 3, other // 3])
    planes = components(len(triangles), links[level])
    flat = _plainly_flat(tails, planes, mask(len(sides), np.append(one[level], other[level])))
    smooth = (folds < 2 * np.sin(_SHARP / 2)) & (labels[one // 3] == labels[other // 3])
    smooth &= level | ~flat[links].any(axis=1)
    pieces = components(len(triangles), links[smooth])
    # One fold between two planes is a kink; a round wall turns again and again.
    n_planes = np.bincount(distinct(pieces * len(planes) + planes) // len(planes))
    smooth &= level | (n_planes[pieces[one // 3]] > 2)
    pieces = components(len(triangles), links[smooth])
    rounded = mask(len(triangles), pieces[one[smooth & ~level] // 3])[pieces]

    edge = np.searchsorted(listed := distinct(keys), keys)
    edges = np.column_stack(np.divmod(listed, KEY_BASE))
    vectors = np.zeros((len(edges), 3))
    if rounded.any():
        # A vertex counts once for each piece that it is in.
        copies = pieces[rounded, None] * len(points) + triangles[rounded]
        kept = distinct(copies)
        halves = surface_bends(
            points[kept % len(points)], np.searchsorted(kept, copies), normals[rounded]
        )
        np.add.at(vectors, edge[rounded.repeat(3)], halves.reshape(-1, 3) / 2)
    # Borders are curves of their own, which keeps a rim in its plane and periodic rims alike.
    between = np.zeros(len(edges), dtype=np.int64)
    np.add.at(between, edge, hashed(pieces[sides // 3]))
    border = np.ones(len(edges), dtype=bool)
    border[edge[one[pieces[one // 3] == pieces[other // 3]]]] = False
    vectors[border] = _curve_bends(points, edges[border], between[border])
    return edges, vectors


def _plainly_flat(tails: Ints, planes: Ints, level: Bools) -> Bools:
    """Return which triangles lie in a plane that surrounds one of its vertices.

    The strips of a cylinder's structured mesh are planes too, but they surround none. `level` marks
    the triangles' sides across which the wall does not fold.
    """
    corners = planes.repeat(3) * (tails.max() + 1) + tails
    inside = look_up(distinct(corners[~level]), corners) < 0
    return mask(len(planes), planes.repeat(3)[inside])[planes]

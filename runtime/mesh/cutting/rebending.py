"""Keeping the shape of curved cells while their simplices are made to conform.

A node that hangs on a curved edge lies off the straight one. So it is first put back on that, where
the simplices can be divided as if they were straight. Each new simplex then takes its Lagrange
nodes from the old ones, and the node returns to its place.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rheoforge.arrays import Bools, Floats, Ints, look_up, owners, take_rows
from rheoforge.runtime.mesh.bending import jacobians
from rheoforge.runtime.mesh.cutting.tiling import Tiling, first_of_each
from rheoforge.runtime.mesh.following import Bends
from rheoforge.runtime.mesh.indices import mask
from rheoforge.runtime.mesh.lagrange import barycentric, lattice, shape_functions
from rheoforge.runtime.mesh.mesh import curved_cells

_GENERATIONS = 6  # a node may hang on an edge whose end hangs too
_NO_SHARE = 1e-8


class Rebending:
    """Puts the hanging nodes of a new tiling on their straight edges and sides until `finish`."""

    def __init__(self, tiling: Tiling) -> None:
        self._tiling, self._simplices, self._cells = tiling, tiling.simplices, tiling.cells
        self._face_simplices, mesh = tiling.face_simplices, tiling.mesh
        self._start = np.searchsorted(tiling.cells, np.arange(mesh.n_cells + 1))
        on_faces, _, cells = tiling.face_slots()
        nodes, cells = tiling.face_simplices[on_faces].ravel(), cells.repeat(mesh.dimension)
        listed = (tiling.cells[:, None] << 31 | tiling.simplices).ravel()
        hanging = np.flatnonzero(look_up(listed, cells << 31 | nodes) < 0)
        hanging = hanging[first_of_each(nodes[hanging])]
        nodes, (start, rows) = nodes[hanging], take_rows(self._start, cells[hanging])
        straight, misses = tiling.bends.straighten(rows, tiling.places[nodes[owners(start)]])
        shares = _shares(mesh.points[self._simplices[rows]], straight)
        sizes = tiling.sizes[nodes[owners(start)]]
        best = _greatest(owners(start), shares.min(axis=1) - misses / sizes)
        shares = np.where(shares[best] > _NO_SHARE, shares[best], 0.0)
        shares /= shares.sum(axis=1, keepdims=True)
        tiling.points = mesh.points.copy()
        for _ in range(_GENERATIONS):
            corners = tiling.points[self._simplices[rows[best]]]
            tiling.points[nodes] = np.einsum("nv,nvc->nc", shares, corners)

    def finish(self, bases: Ints) -> None:
        """Give the new simplices their bends, and drop the cells that this tangles.

        The last simplices are cones, from their first vertices over the face simplices `bases`.
        """
        tiling, mesh = self._tiling, self._tiling.mesh
        shares = barycentric(mesh.dimension, mesh.order)
        straight, rows = shares @ tiling.points[tiling.simplices], tiling.rows[:, None]
        rows, cones = rows.repeat(len(shares), axis=1), np.arange(-len(bases), 0)
        inner = straight[cones].reshape(-1, mesh.dimension)
        start, tried = take_rows(self._start, tiling.cells[cones].repeat(len(shares)))
        depths = _shares(tiling.points[self._simplices[tried]], inner[owners(start)]).min(axis=1)
        rows[cones] = tried[_greatest(owners(start), depths)].reshape(-1, len(shares))
        nodes = self._placed(tiling.bends, self._simplices, rows, straight)
        on_base = np.flatnonzero(shares[:, 0] == 0)
        base_rows = tiling.face_rows[bases, None].repeat(len(on_base), axis=1)
        nodes[cones[:, None], on_base] = self._placed(
            tiling.face_bends, self._face_simplices, base_rows, straight[cones[:, None], on_base]
        )
        on_faces = (
            barycentric(mesh.dimension - 1, mesh.order) @ tiling.points[tiling.face_simplices]
        )
        rows = tiling.face_rows[:, None].repeat(on_faces.shape[1], axis=1)
        on_faces = self._placed(tiling.face_bends, self._face_simplices, rows, on_faces)

        before = tiling.points[tiling.simplices]
        tiling.places[tiling.simplices[cones, 0]] = nodes[cones, 0]
        tiling.points = np.vstack([mesh.points, tiling.places[len(mesh.points) :]])
        corners = tiling.points[tiling.simplices]
        bends = nodes - shares @ corners
        is_curved = tiling.bends.is_curved[tiling.rows]
        is_curved[cones] = curved_cells(mesh)[tiling.cells[cones]]
        face_shares = barycentric(mesh.dimension - 1, mesh.order)
        bent = replace(
            mesh,
            points=tiling.points,
            cell_simplices=tiling.simplices,
            cell_curves=_curves(is_curved),
            cell_bends=bends,
            face_simplices=tiling.face_simplices,
            face_curves=_curves(tiling.face_bends.is_curved[tiling.face_rows]),
            face_bends=on_faces - face_shares @ tiling.points[tiling.face_simplices],
        )
        tiling.rows, tiling.face_rows = np.arange(len(tiling.cells)), np.arange(len(tiling.faces))
        tiling.bends, tiling.face_bends = (
            Bends(bent, tiling.rows),
            Bends(bent, tiling.face_rows, True),
        )

        signs = np.linalg.det(before[:, 1:] - before[:, :1])
        is_sound = signs * np.linalg.det(corners[:, 1:] - corners[:, :1]) > 0
        shapes = shape_functions(mesh.order, lattice(mesh.dimension, mesh.order + 1))
        is_sound[cones] &= (jacobians(corners[cones], bends[cones], shapes) * signs[cones] > 0).all(
            0
        )
        tiling.keep(~mask(mesh.n_cells, tiling.cells[~is_sound])[tiling.cells])

    def _placed(self, bends: Bends, simplices: Ints, rows: Ints, points: Floats) -> Floats:
        """Return where points (n, q, dim) of the old, straightened `rows` (n, q) truly lie."""
        tiling, corners = self._tiling, simplices[rows.ravel()]
        shares = _shares(tiling.points[corners], points.reshape(len(corners), points.shape[2]))
        straight = np.einsum("nv,nvc->nc", shares, tiling.mesh.points[corners])
        return bends.follow(rows.ravel(), straight).reshape(points.shape)


def _curves(is_curved: Bools) -> Ints:
    return np.where(is_curved, np.arange(len(is_curved)), -1)


def _shares(corners: Floats, points: Floats) -> Floats:
    """Return the barycentric coordinates (n, d + 1) of points (n, dim) in their simplices."""
    edges, reach = corners[:, 1:] - corners[:, :1], (points - corners[:, 0])[..., None]
    if edges.shape[1] == edges.shape[2]:
        places = np.linalg.solve(edges.swapaxes(1, 2), reach)[..., 0]
    else:
        places = np.linalg.solve(edges @ edges.swapaxes(1, 2), edges @ reach)[..., 0]
    return np.column_stack([1 - places.sum(axis=1), places])


def _greatest(groups: Ints, values: Floats) -> Ints:
    """Return the position of the greatest value in each group."""
    order = np.argsort(-values, kind="stable")
    return np.asarray(order[first_of_each(groups[order])])

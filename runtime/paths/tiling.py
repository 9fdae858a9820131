"""A mesh as simplices that meet facet to facet, wherever its cells allow that.

Facet i of a simplex is the side opposite its corner i, where the barycentric coordinate i is 0.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from rheoforge.arrays import Bools, Floats, Ints, gather_rows, owners, run_heads, take_rows
from rheoforge.runtime.mesh.indices import mask
from rheoforge.runtime.mesh.lagrange import barycentric, lattice, shape_functions
from rheoforge.runtime.mesh.mesh import Mesh, curved_cells

_THINNEST = 1e-6  # the least share of its cell's volume that a simplex of a cone may have
_IN_PLANE = 1e-6  # as a share of a simplex's height


@dataclass(frozen=True, eq=False)
class Tiling:
    """The n simplices of a mesh's cells. Those of cell c begin at `start[c]`."""

    mesh: Mesh
    points: Floats  # the mesh's, and then the centres of cones
    start: Ints
    simplices: Ints  # (n, dim + 1)
    curves: Ints  # (n,): the row in `mesh.cell_bends`, or -1
    twins: Ints  # (n, dim + 1): the same facet in another simplex, as a flat index, or -1
    faces: Ints  # (n, dim + 1): the face that a facet lies in, or -1
    is_matched: Bools  # (n, dim + 1): whether it is one of that face's own simplices
    # (m, 2): the face of a facet that matches none, and another face that the facet covers.
    overlaps: Ints = field(default_factory=lambda: np.zeros((0, 2), dtype=np.int64))

    @cached_property
    def cells(self) -> Ints:
        """The cell (n,) of each simplex."""
        return owners(self.start)

    @cached_property
    def determinants(self) -> Floats:
        """The signed Jacobians (n,) of the straight simplices."""
        corners = self.points[self.simplices]
        return np.asarray(np.linalg.det(corners[:, 1:] - corners[:, :1]))

    def nodes(self, rows: Ints, degree: int) -> Floats:
        """Return the Lagrange nodes (rows, nodes, dim) of a degree, which follow the bends."""
        dim, curves = self.mesh.dimension, self.curves[rows]
        nodes = barycentric(dim, degree) @ self.points[self.simplices[rows]]
        if (is_curved := curves >= 0).any():
            shapes = shape_functions(self.mesh.order, lattice(dim, degree))[:, 0]
            nodes[is_curved] += shapes @ self.mesh.cell_bends[curves[is_curved]]
        return nodes

    def tangents(self, rows: Ints, degree: int) -> Floats:
        """Return dx / dxi (rows, nodes, dim, dim) at those nodes. The last axis is that of x."""
        dim, curves = self.mesh.dimension, self.curves[rows]
        corners, places = self.points[self.simplices[rows]], lattice(dim, degree)
        tangents = (corners[:, None, 1:] - corners[:, None, :1]).repeat(len(places), axis=1)
        if (is_curved := curves >= 0).any():
            slopes = shape_functions(self.mesh.order, places)[:, 1:].reshape(dim * len(places), -1)
            bent = slopes @ self.mesh.cell_bends[curves[is_curved]]
            tangents[is_curved] += bent.reshape(-1, *tangents.shape[1:])
        return tangents


def tile(mesh: Mesh) -> Tiling:
    """Return the mesh's own simplices, but cones in the cells where those do not fit the faces."""
    curves = mesh.cell_curves if mesh.order > 1 else np.full(len(mesh.cell_simplices), -1)
    points, start, simplices = mesh.points, mesh.cell_simplex_start, mesh.cell_simplices
    twins, faces = _matches(mesh, simplices)
    home = owners(start)
    is_inner = (twins >= 0) & (home[twins // simplices.shape[1]] == home[:, None])
    misfits = mask(mesh.n_cells, home[((faces < 0) & ~is_inner).any(axis=1)])
    if len(cells := np.flatnonzero(misfits & ~curved_cells(mesh))):
        coned, cones = _cones(mesh, cells)
        kept = ~mask(mesh.n_cells, coned)[home]
        tables = [
            np.column_stack([simplices, curves])[kept],
            np.insert(cones, cones.shape[1], -1, 1),
        ]
        start, table = gather_rows(mesh.n_cells, [home[kept], coned], tables)
        simplices, curves = np.ascontiguousarray(table[:, :-1]), table[:, -1]
        points = np.concatenate([points, mesh.cell_centres])
        twins, faces = _matches(mesh, simplices)
    return _with_flush_faces(
        Tiling(mesh, points, start, simplices, curves, twins, faces, faces >= 0)
    )


def facet_gradients(dim: int) -> Floats:
    """Return the gradients (dim + 1, dim) of the barycentric coordinates in the unit simplex."""
    return np.vstack([-np.ones(dim), np.eye(dim)])


def facet_nodes(dim: int, degree: int) -> Ints:
    """Return which Lagrange nodes (dim + 1, nodes of a facet) lie on each facet."""
    return np.nonzero(barycentric(dim, degree).T == 0)[1].reshape(dim + 1, -1)


def _matches(mesh: Mesh, simplices: Ints) -> tuple[Ints, Ints]:
    """Return each facet's twin and its face, as far as equal corners show them."""
    dim = mesh.dimension
    others = [[j for j in range(dim + 1) if j != i] for i in range(dim + 1)]
    keys = np.sort(np.concatenate([simplices[:, others].reshape(-1, dim), mesh.face_simplices]))
    order = np.lexsort(keys.T)  # it is stable, so that a face comes after its facets
    is_same = (keys[order[1:]] == keys[order[:-1]]).all(axis=1)
    twins, faces = np.full((2, len(keys)), -1)
    pairs = np.flatnonzero(is_same & (order[1:] < simplices.size))
    twins[order[pairs]], twins[order[pairs + 1]] = order[pairs + 1], order[pairs]
    faces[simplices.size :] = owners(mesh.face_simplex_start)
    lasts = order[np.append(~is_same, True)]
    faces[order] = faces[lasts[np.append(0, np.cumsum(~is_same))]]
    return twins[: simplices.size].reshape(-1, dim + 1), faces[: simplices.size].reshape(
        -1, dim + 1
    )


def _cones(mesh: Mesh, cells: Ints) -> tuple[Ints, Ints]:
    """Return the cell and the corners of each simplex that joins a face to its cell's centre.

    A cell whose centre does not see all its faces is left out.
    """
    slot_start, slots = take_rows(mesh.cell_start, cells)
    base_start, rows = take_rows(mesh.face_simplex_start, mesh.cell_faces[slots])
    start, bases = base_start[slot_start], mesh.face_simplices[rows]
    home = cells[owners(start)]
    volumes = abs(np.linalg.det(mesh.points[bases] - mesh.cell_centres[home, None]))
    shares = volumes / (mesh.cell_measures[home] * (2 if mesh.dimension == 2 else 6))
    fits = np.minimum.reduceat(shares, start[:-1]) > _THINNEST
    fits &= np.add.reduceat(shares, start[:-1]) < 1 + _THINNEST  # or else some overlap
    kept = fits[owners(start)]
    return home[kept], np.column_stack([len(mesh.points) + home, bases])[kept]


def _with_flush_faces(tiling: Tiling) -> Tiling:
    """Give each facet that matches nothing the nearest face of its cell that is in its plane."""
    mesh, dim = tiling.mesh, tiling.mesh.dimension
    rows, facets = np.nonzero(tiling.faces < 0)
    twins = tiling.twins[rows, facets]
    is_stray = (twins < 0) | (tiling.cells[twins // (dim + 1)] != tiling.cells[rows])
    rows, facets = rows[is_stray], facets[is_stray]
    corners = tiling.points[tiling.simplices[rows]]
    centres = (corners.sum(axis=1) - corners[np.arange(len(rows)), facets]) / dim
    inverses = np.linalg.pinv(corners[:, 1:] - corners[:, :1])
    gradients = np.einsum("ncd,nd->nc", inverses, facet_gradients(dim)[facets])
    start, slots = take_rows(mesh.cell_start, tiling.cells[rows])
    stray, faces = owners(start), mesh.cell_faces[slots]
    reach, gradients = mesh.face_centres[faces] - centres[stray], gradients[stray]
    cosines = (gradients * mesh.face_normals[faces]).sum(axis=1) / np.linalg.norm(gradients, axis=1)
    is_flush = (abs((reach * gradients).sum(axis=1)) < _IN_PLANE) & (abs(cosines) > 1 - _IN_PLANE)
    stray, faces, reach = stray[is_flush], faces[is_flush], reach[is_flush]
    order = np.lexsort((np.linalg.norm(reach, axis=1), stray))
    best = order[run_heads(stray[order])]
    found = tiling.faces.copy()
    found[rows[stray[best]], facets[stray[best]]] = faces[best]
    places = np.einsum("nc,ncd->nd", mesh.face_centres[faces] - corners[stray, 0], inverses[stray])
    is_covered = np.minimum(places.min(axis=1), 1 - places.sum(axis=1)) > -_IN_PLANE
    overlaps = np.column_stack([found[rows[stray], facets[stray]], faces])[is_covered]
    return replace(tiling, faces=found, overlaps=overlaps)

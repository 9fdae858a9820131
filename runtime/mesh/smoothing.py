"""This module gives a first-order mesh the round walls that its facets stand for.

Each edge of a wall becomes a parabola through a point of the recovered wall. Every simplex that
has such an edge is bent by it, so faces and cells fit together.
"""

from __future__ import annotations

import logging
from dataclasses import replace
from itertools import combinations, count

import numpy as np

from rheoforge.arrays import Floats, Ints, Ragged, distinct, gather_rows, look_up, owners
from rheoforge.runtime.mesh.bending import with_bends
from rheoforge.runtime.mesh.facets import KEY_BASE, Bends, edge_keys, facets_of, recovered_bends
from rheoforge.runtime.mesh.geometry import cache_chunks, place
from rheoforge.runtime.mesh.indices import mask
from rheoforge.runtime.mesh.lagrange import lattice, mapped
from rheoforge.runtime.mesh.mesh import Mesh

log = logging.getLogger("rheoforge")

_ORDER = 2
_LEAST_STRETCH = 0.05  # of a bent simplex at any point, against the straight one
_MOST_LAYERS = 100  # of thin cells that bend with a wall


def smoothed(mesh: Mesh) -> Mesh:
    """Return the mesh with its walls, and the borders between its regions, made round."""
    if mesh.order > 1:
        return _noted(mesh, "its cells are curved already, so smooth changes nothing")
    bends = recovered_bends(mesh, _walls(mesh))
    if not len(bends.keys):
        return _noted(mesh, "smooth found no round wall; a fold of 44 degrees or more stays sharp")
    if mesh.dimension == 3:
        mesh, stuck = _coned(mesh, bends)
    else:
        bends, stuck = _carried_inward(mesh, bends), np.zeros(0, dtype=np.int64)
    bends, tangled = _untangled(mesh, bends, stuck)
    if len(tangled):
        mesh = _noted(
            mesh,
            f"smooth would tangle {len(tangled)} of the cells, the first at "
            f"{place(mesh.cell_centres[tangled[0]])}, so the wall is left straighter there; "
            "smaller faces on the wall would follow it",
        )
    return with_bends(
        mesh, _ORDER, _nodal(mesh.face_simplices, bends), _nodal(mesh.cell_simplices, bends)
    )


def _noted(mesh: Mesh, note: str) -> Mesh:
    log.warning(note := f"{mesh.source}: {note}")
    return replace(mesh, notes=(*mesh.notes, note))


def _walls(mesh: Mesh) -> Ints:
    """Return the faces on the boundary, on a named interface or between regions."""
    chosen = mesh.face_cells[:, 1] < 0
    for faces in mesh.interfaces.values():
        chosen[faces] = True
    for cells in mesh.regions.values():
        inside = mask(mesh.n_cells, cells)[mesh.face_cells]
        chosen |= inside[:, 0] != inside[:, 1]
    return np.flatnonzero(chosen)


def _edge_rows(simplices: Ints, bends: Bends) -> tuple[Ints, Ints]:
    """Return the simplices (n,) that have a bent edge, and the rows (n, edges) of their edges."""
    ends = np.concatenate(np.divmod(bends.keys, KEY_BASE))
    touched = mask(max(ends.max(initial=0), simplices.max(initial=0)) + 1, ends)
    near = np.flatnonzero(touched[simplices].sum(axis=1) > 1)
    tails, heads = np.array(list(combinations(range(simplices.shape[1]), 2))).T
    rows = bends.rows(simplices[near][:, tails], simplices[near][:, heads])
    bent = (rows >= 0).any(axis=1)
    return near[bent], rows[bent]


def _nodal(simplices: Ints, bends: Bends) -> tuple[Ints, Floats]:
    """Return the simplices (n,) with a bent edge, and the bends (n, nodes, dim) of their nodes."""
    chosen, rows = _edge_rows(simplices, bends)
    places = lattice(simplices.shape[1] - 1, _ORDER)
    shares = np.column_stack([1 - places.sum(axis=1), places])
    shapes = np.array([4 * one * other for one, other in combinations(shares.T, 2)])
    return chosen, shapes.T @ bends.at(rows)


def _coned(mesh: Mesh, bends: Bends) -> tuple[Mesh, Ints]:
    """Cut the polyhedra that are to be bent into tetrahedra that stand on their faces' triangles.

    A flat face may be cut along other diagonals than its cell is, but a bent one may not. The
    apex is the cell's centroid. Also return the faces of the cells that it cannot see whole.
    """
    faces = owners(mesh.face_simplex_start)[_edge_rows(mesh.face_simplices, bends)[0]]
    cells = distinct(mesh.face_cells[faces])
    cells = cells[(cells >= 0) & (np.diff(mesh.cell_simplex_start)[cells] > 1)]
    sides = Ragged(mesh.cell_start, mesh.cell_faces).take(cells)
    bases, face = facets_of(mesh, sides.flat)
    row = np.repeat(sides.owners, np.diff(mesh.face_simplex_start)[sides.flat])
    signs = np.where(mesh.face_cells[face, 0] == cells[row], 1, -1)
    reach = mesh.points[bases[:, 0]] - mesh.cell_centres[cells[row]]
    hidden = mask(len(cells), row[signs * (reach * mesh.face_normals[face]).sum(axis=1) <= 0])
    seen, apexes = ~hidden[row], len(mesh.points) + np.cumsum(~hidden) - 1
    owner = owners(mesh.cell_simplex_start)
    kept = ~mask(mesh.n_cells, cells[~hidden])[owner]
    start, simplices = gather_rows(
        mesh.n_cells,
        [owner[kept], cells[row[seen]]],
        [mesh.cell_simplices[kept], np.column_stack([apexes[row], bases])[seen]],
    )
    points = np.concatenate([mesh.points, mesh.cell_centres[cells[~hidden]]])
    coned = replace(mesh, points=points, cell_simplex_start=start, cell_simplices=simplices)
    return coned, face[~seen]


def _tangled(mesh: Mesh, bends: Bends) -> Ints:
    """Return the cells' simplices that the bends turn inside out, or nearly."""
    chosen, nodal = _nodal(mesh.cell_simplices, bends)
    places, wrong = lattice(mesh.dimension, 2 * _ORDER), np.zeros(len(chosen), dtype=bool)
    for part in cache_chunks(len(chosen), 2048):
        corners = mesh.points[mesh.cell_simplices[chosen[part]]]
        sizes = np.linalg.det(mapped(corners, nodal[part], _ORDER, places)[1])
        straight = np.linalg.det(corners[:, 1:] - corners[:, :1])[:, None]
        wrong[part] = (sizes * straight < _LEAST_STRETCH * straight**2).any(axis=1)
    return chosen[wrong]


def _carried_inward(mesh: Mesh, bends: Bends) -> Bends:
    """Bend the thin triangles of a 2D boundary layer along with the wall, layer by layer."""
    walls = facets_of(mesh, _walls(mesh))[0]
    fixed = edge_keys(walls[:, 0], walls[:, 1])
    for _ in range(_MOST_LAYERS):
        tails = mesh.cell_simplices[_tangled(mesh, bends)]
        heads, each = np.roll(tails, -1, axis=1), np.arange(len(tails))
        rows, keys = bends.rows(tails, heads), edge_keys(tails, heads)
        free = (rows < 0) & (look_up(fixed, keys.ravel()).reshape(keys.shape) < 0)
        if not free.any():
            break
        # A displacement that is quadratic along the most bent edge only shears a thin triangle.
        vectors, edges = bends.at(rows), mesh.points[heads] - mesh.points[tails]
        most = np.linalg.norm(vectors, axis=2).argmax(axis=1)
        along = edges[each, most]
        shares = np.einsum("nec,nc->ne", edges, along) / (along**2).sum(axis=1)[:, None]
        added = (shares[..., None] ** 2 * vectors[each, most, None])[free]
        bends = Bends(np.append(bends.keys, keys[free]), np.concatenate([bends.vectors, added]))
    return bends


def _untangled(mesh: Mesh, bends: Bends, stuck: Ints) -> tuple[Bends, Ints]:
    """Straighten the `stuck` faces, and halve the bends of tangled cells. Return the cells too."""
    cells, owner = [mesh.face_cells[stuck, 0]], owners(mesh.cell_simplex_start)
    simplices, factor = facets_of(mesh, stuck)[0], 0.0
    for attempt in count():
        rows = _edge_rows(simplices, bends)[1]
        factors = np.where(mask(len(bends.keys), rows[rows >= 0]), factor, 1.0)
        vectors = (bends.vectors * factors[:, None])[factors > 0]
        bends = Bends(bends.keys[factors > 0], vectors)
        if not len(wrong := _tangled(mesh, bends)):
            break
        cells.append(owner[wrong])
        simplices, factor = mesh.cell_simplices[wrong], 0.5 if attempt < 4 else 0.0
    return bends, distinct(np.concatenate(cells))

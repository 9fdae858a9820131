"""The simplices of some cells and of their faces, which stay conforming as edges are split.

Every simplex that has a marked edge splits it, and all take their marked edges in the same order.
Two simplices therefore divide the side that they share alike, in any dimension.
"""

from __future__ import annotations

from itertools import combinations

import numpy as np

from rheoforge.arrays import Bools, Floats, Ints, distinct, owners, take_rows
from rheoforge.runtime.mesh.following import Bends
from rheoforge.runtime.mesh.indices import mask
from rheoforge.runtime.mesh.locate import extended_to_added_points
from rheoforge.runtime.mesh.mesh import Mesh


class Tiling:
    """Simplices that fill some cells of `mesh`, and simplices that fill the faces of those cells.

    Attributes:
        points: The vertices (n_points, dim) of the straight simplices. The mesh's own come first.
        places: Where (n_points, dim) the bends take them.
        sizes: The thickness (n_points,) of the cells round each.
        parents: The ends (n_points, 2) of the edge on which each was added, or -1.
        fields: The values (n_points, n_fields) of the mesh's point fields.
        simplices: The vertices (n, dim + 1) of the simplices in cells.
        cells: The cell (n,) of each of them.
        rows: The unsliced simplex (n,) in which each lies, which is its row in any `bends`.
        codes: A label (n,) for the caller's use, which parts inherit.
        face_simplices: The vertices (m, dim) of the simplices on faces.
        faces: The face (m,) of each of them.
        face_rows: The simplex (m,) of `face_bends` in which each lies.
    """

    def __init__(self, mesh: Mesh, cells: Ints) -> None:
        self.mesh, self.points = mesh, mesh.points
        start, rows = take_rows(mesh.cell_simplex_start, cells)
        self.simplices, self.cells = mesh.cell_simplices[rows], cells[owners(start)]
        self.bends, self.rows = Bends(mesh, rows), np.arange(len(rows))
        self.codes = np.zeros(len(rows), dtype=np.int64)

        faces = distinct(mesh.cell_faces[take_rows(mesh.cell_start, cells)[1]])
        start, rows = take_rows(mesh.face_simplex_start, faces)
        self.face_simplices, self.faces = mesh.face_simplices[rows], faces[owners(start)]
        self.face_bends, self.face_rows = Bends(mesh, rows, of_faces=True), np.arange(len(rows))

        self.places, self.sizes = mesh.points.copy(), np.full(len(mesh.points), np.inf)
        self.parents = np.full((len(mesh.points), 2), -1)
        thickness = cell_thickness(mesh)
        for simplices, bends, homes in (
            (self.simplices, self.bends, self.cells),
            (self.face_simplices, self.face_bends, mesh.face_cells[self.faces, 0]),
        ):
            which = np.arange(len(simplices)).repeat(simplices.shape[1])
            self.places[simplices.ravel()] = bends.follow(which, mesh.points[simplices.ravel()])
            np.minimum.at(self.sizes, simplices.ravel(), thickness[homes[which]])
        self.fields = point_field_table(mesh)

    def follow(self, simplices: Ints, points: Floats) -> Floats:
        """Return where points (n, dim) of the straight `simplices` (n,) truly lie."""
        return self.bends.follow(self.rows[simplices], points) if self.mesh.order > 1 else points

    def is_curved(self, simplices: Ints) -> Bools:
        """Return which of the `simplices` (n,) bend."""
        if self.mesh.order == 1:
            return np.zeros(len(simplices), dtype=bool)
        return self.bends.is_curved[self.rows[simplices]]

    def add_points(
        self, points: Floats, places: Floats, sizes: Floats, fields: Floats, parents: Ints
    ) -> Ints:
        """Append vertices, and return their numbers."""
        self.points, self.places = (
            np.vstack([self.points, points]),
            np.vstack([self.places, places]),
        )
        self.sizes, self.fields = np.append(self.sizes, sizes), np.vstack([self.fields, fields])
        self.parents = np.vstack([self.parents, parents])
        return np.arange(len(self.points) - len(points), len(self.points))

    def add_simplices(self, simplices: Ints, cells: Ints) -> None:
        """Append simplices to cells. The caller must see to their `rows`."""
        self.simplices, self.cells = (
            np.vstack([self.simplices, simplices]),
            np.append(self.cells, cells),
        )
        self.rows, self.codes = (np.append(own, 0 * cells) for own in (self.rows, self.codes))

    def split(self, simplices: Ints, ends: Ints, shares: Floats) -> Ints:
        """Split edges at `shares` (k,) of the way between their `ends` (k, 2), as `split_at` does.

        `simplices` (k,) names a simplex that has each edge. No edge may be listed twice.
        """

        def between(values: Floats) -> Floats:
            tails, heads = values[ends[:, 0]], values[ends[:, 1]]
            return np.asarray(tails + (shares * (heads - tails).T).T)

        points = between(self.points)
        given = self.follow(simplices, points), between(self.sizes), between(self.fields)
        return self.split_at(ends, self.add_points(points, *given, ends))

    def split_at(self, ends: Ints, middles: Ints) -> Ints:
        """Split the edges `ends` (k, 2) at the vertices `middles` (k,). Return the parts."""
        self.face_simplices, parents = _split(self.face_simplices, ends, middles, len(self.points))
        self.faces, self.face_rows = self.faces[parents], self.face_rows[parents]
        self.simplices, parents = _split(self.simplices, ends, middles, len(self.points))
        self.cells, self.rows, self.codes = (
            a[parents] for a in (self.cells, self.rows, self.codes)
        )
        return np.flatnonzero(np.bincount(parents)[parents] > 1)

    def keep(self, kept: Bools) -> None:
        """Drop the simplices in cells that are not marked."""
        self.simplices, self.cells = self.simplices[kept], self.cells[kept]
        self.rows, self.codes = self.rows[kept], self.codes[kept]

    def face_slots(self) -> tuple[Ints, Ints, Ints]:
        """Return each face simplex once for each tiled cell beside it: it, the side, the cell."""
        beside = self.mesh.face_cells[self.faces]
        simplices, sides = np.nonzero(mask(self.mesh.n_cells + 1, self.cells)[beside])
        return simplices, sides, beside[simplices, sides]


def cell_thickness(mesh: Mesh) -> Floats:
    """Return a length (n_cells,) that is a cube's side, and 2 or 3 times a flat cell's height."""
    surfaces = np.add.reduceat(mesh.face_measures[mesh.cell_faces], mesh.cell_start[:-1])
    return np.asarray(2 * mesh.dimension * mesh.cell_measures / surfaces)


def without_noise(values: Floats) -> Floats:
    """Round to about 8 digits, so that rounding errors do not choose between symmetric rivals.

    A border that moves a little then cuts the same cells, as a derivative needs.
    """
    fractions, powers = np.frexp(values)
    return np.asarray(np.ldexp(np.rint(fractions * 2**26), powers - 26))


def subsets(count: int, size: int) -> Ints:
    """Return every choice (n, size) among the `count` corners of a simplex, such as its edges."""
    return np.array(list(combinations(range(count), size)))


def edge_keys(ends: Ints) -> Ints:
    """Return a number (...) for each edge (..., 2), whichever way round its ends are."""
    tails, heads = ends[..., 0], ends[..., 1]
    return np.asarray(np.minimum(tails, heads) << 31 | np.maximum(tails, heads))


def row_numbers(*columns: Ints) -> Ints:
    """Number the distinct rows of a table from 0, in sorted order. Entries are at least -1."""
    keys = np.zeros(len(columns[0]), dtype=np.int64)
    for column in columns:
        span = int(column.max(initial=0)) + 2
        if (int(keys.max(initial=0)) + 1) * span >= 1 << 63:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * span + column + 1
    return np.asarray(np.unique(keys, return_inverse=True)[1])


def first_of_each(numbers: Ints) -> Ints:
    """Return the first position of each distinct number, in the order of the numbers."""
    return np.asarray(np.unique(numbers, return_index=True)[1])


def equal_pairs(numbers: Ints) -> Ints:
    """Return pairs (n, 2) of positions, lower first, that chain together all equal numbers."""
    order = np.argsort(numbers, kind="stable")
    equal = np.flatnonzero(np.diff(numbers[order]) == 0)
    return np.column_stack([order[equal], order[equal + 1]])


def _split(simplices: Ints, ends: Ints, middles: Ints, n_points: int) -> tuple[Ints, Ints]:
    """Split the simplices at those edges, lowest key first. Return the parts and their parents."""
    order = np.argsort(edge_keys(ends))
    keys, middles = edge_keys(ends)[order], middles[order]
    pairs, parents = subsets(simplices.shape[1], 2), np.arange(len(simplices))
    waiting, simplices = (
        np.flatnonzero(mask(n_points, ends)[simplices].sum(1) > 1),
        simplices.copy(),
    )
    while len(waiting):
        own = edge_keys(simplices[waiting][:, pairs])
        found = np.searchsorted(keys, own)
        found[keys[np.minimum(found, len(keys) - 1)] != own] = len(keys)
        edges = found.min(axis=1)
        is_marked = edges < len(keys)
        waiting, middle = waiting[is_marked], middles[edges[is_marked]]
        tails, heads = pairs[found[is_marked].argmin(axis=1)].T
        others = simplices[waiting]
        simplices[waiting, heads] = others[np.arange(len(waiting)), tails] = middle
        simplices, parents = np.vstack([simplices, others]), np.append(parents, parents[waiting])
        waiting = np.append(waiting, np.arange(len(parents) - len(waiting), len(parents)))
    return simplices, parents


def point_field_table(mesh: Mesh) -> Floats:
    """Return the point fields (n_points, n_fields), also at the points that the mesh added."""
    columns = [extended_to_added_points(mesh, own) for own in mesh.point_fields.values()]
    return np.array(columns, dtype=float).reshape(len(columns), len(mesh.points)).T

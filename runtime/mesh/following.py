"""The map from the points of straight simplices to those of the curved ones, and its inverse:

    x = s + bend(xi(s)),

where s is a point of the straight simplex, xi are its coordinates there, and the bend is the
polynomial that `lagrange` describes. A search or a subdivision can then work on the straight mesh.
"""

from __future__ import annotations

from functools import cached_property
from math import factorial, prod

import numpy as np

from rheoforge.abi import exponents
from rheoforge.arrays import Floats, Ints, owners, run_heads, take_rows
from rheoforge.runtime.mesh.geometry import cache_chunks, cross, dot, norm, safe_divide
from rheoforge.runtime.mesh.lagrange import lattice, shape_functions
from rheoforge.runtime.mesh.mesh import Mesh, curved_faces

_NEWTON_STEPS = 40
_OVERSHOOT = 0.25  # how far below zero a barycentric coordinate may go in Newton's method


class Bends:
    """The bends of some `rows` of a mesh's cell simplices, or of its face simplices.

    The methods take points (n, dim), and `which` (n,), the position in `rows` of each one's
    simplex. Attributes have an entry for each of the m simplices that are curved.
    """

    def __init__(self, mesh: Mesh, rows: Ints, of_faces: bool = False) -> None:
        simplices, curves, bends = (
            (mesh.face_simplices, mesh.face_curves, mesh.face_bends)
            if of_faces
            else (mesh.cell_simplices, mesh.cell_curves, mesh.cell_bends)
        )
        self._order, self._dimension = mesh.order, simplices.shape[1] - 1
        self.is_curved = curves[rows] >= 0 if len(curves) else np.zeros(len(rows), dtype=bool)
        self._numbers: Ints = np.cumsum(self.is_curved, dtype=np.int64) - 1
        rows = rows[self.is_curved]
        self._corners = mesh.points[simplices[rows]]
        shape = 0, len(self._nodes), mesh.dimension
        self._bends = bends[curves[rows]] if len(rows) else np.zeros(shape)

    def follow(self, which: Ints, points: Floats, *, inset: bool = False) -> Floats:
        """Return where points of the straight simplices lie in the curved ones.

        With `inset` they keep clear of the band in which a curved side's true place is in doubt.
        """
        chosen, numbers = self._curved(which)
        moved = points.copy() if len(chosen) else points
        for part in cache_chunks(len(chosen)):
            own, places = numbers[part], self._places(numbers[part], points[chosen[part]].T)
            if inset:
                margins = self._margins[own].T
                places = margins[1:] + (1 - margins.sum(axis=0)) * places
            moved[chosen[part]] = self._corners[own, 0] + self._mapped(own, places, 1)[0].T
        return moved

    def shifts(self, which: Ints, weights: Floats) -> Floats:
        """Return how far (n, q, dim) the barycentric `weights` (q, d + 1) move in each simplex.

        The simplices must be curved. This is much quicker than `follow` for so many points.
        """
        shapes = shape_functions(self._order, weights[:, 1:])[:, 0]
        return np.asarray(shapes @ self._bends[self._numbers[which]])

    def tangents(self, which: Ints, points: Floats) -> Floats:
        """Return dx / dxi (n, d, dim) at points of the straight simplices, which must be bent."""
        numbers, tangents = self._numbers[which], np.empty((self._dimension, *points.T.shape))
        for part in cache_chunks(len(which)):
            places = self._places(numbers[part], points[part].T)
            tangents[..., part] = self._mapped(numbers[part], places, 1 + self._dimension)[1:]
        return tangents.transpose(2, 0, 1)

    def straighten(self, which: Ints, points: Floats) -> tuple[Floats, Floats]:
        """Invert `follow` in cells. Return the points, and how far (n,) each misses its target.

        One that is well outside its simplex stops short, and so misses by much.
        """
        chosen, numbers = self._curved(which)
        straight, misses = points.copy() if len(chosen) else points, np.zeros(len(points))
        for part in cache_chunks(len(chosen)):
            own, at = numbers[part], chosen[part]
            places, misses[at] = self._inverted(own, points[at].T)
            edges = self._corners[own, 1:] - self._corners[own, :1]
            straight[at] = self._corners[own, 0] + np.einsum("dn,ndc->nc", places, edges)
        return straight, misses

    @cached_property
    def hulls(self) -> Floats:
        """Points (m, nodes, dim) whose convex hull holds the simplex: its Bezier control points."""
        return np.asarray(self._nodes @ self._corners + self._control_bends)

    @cached_property
    def reaches(self) -> Floats:
        """A bound (m,) on how far any point of the simplex moves."""
        return np.asarray(np.linalg.norm(self._control_bends, axis=2).max(axis=1))

    @cached_property
    def doubts(self) -> Floats:
        """How far (m, d + 1) the side opposite each corner may be from the surface that it models.

        An edge of length h that bulges by b = s h misses a circle by about b s^2 at order 2, and
        another smooth curve by about b s^(order - 1). A flat side is in no doubt.
        """
        edges = self._corners - self._corners[:, :1]
        spreads = (edges**2).sum(axis=2) @ self._nodes.T - ((self._nodes @ edges) ** 2).sum(axis=2)
        lengths = 2 * np.sqrt(abs(spreads)) * (self._nodes.max(axis=1) < 0.99)
        slopes = safe_divide(np.linalg.norm(self._bends, axis=2), lengths).max(axis=1)
        normals = self._gradients / np.linalg.norm(self._gradients, axis=2, keepdims=True)
        bulges = (abs(self._bends @ normals.swapaxes(1, 2)) * (self._nodes < 1e-9)).max(axis=1)
        shares = np.minimum((3 * slopes) ** (self._order - 1), 0.05 + 6 * slopes**2)
        return np.asarray(bulges * np.minimum(shares, 0.4)[:, None])

    @cached_property
    def _margins(self) -> Floats:
        """The doubts as barycentric coordinates (m, d + 1), with a little more for flat sides."""
        return np.asarray((self.doubts * np.linalg.norm(self._gradients, axis=2)).clip(1e-6, 0.15))

    @cached_property
    def _nodes(self) -> Floats:
        """The barycentric coordinates (nodes, d + 1) of the nodes."""
        places = lattice(self._dimension, self._order)
        return np.column_stack([1 - places.sum(axis=1), places])

    @cached_property
    def _gradients(self) -> Floats:
        """The gradients (m, d + 1, dim) of the straight simplices' barycentric coordinates."""
        edges = self._corners[:, 1:] - self._corners[:, :1]
        if self._dimension == edges.shape[2]:
            rest = np.linalg.inv(edges).swapaxes(1, 2)
        else:
            rest = np.linalg.solve(edges @ edges.swapaxes(1, 2), edges)
        return np.concatenate([-rest.sum(axis=1, keepdims=True), rest], axis=1)

    @cached_property
    def _control_bends(self) -> Floats:
        powers = np.rint(self._nodes * self._order).astype(int)
        counts = [factorial(self._order) / prod(map(factorial, own)) for own in powers]
        bernstein = counts * (self._nodes[:, None] ** powers).prod(axis=2)
        return np.asarray(np.linalg.inv(bernstein) @ self._bends)

    @cached_property
    def _coefficients(self) -> Floats:
        """The coefficients (monomials, dim, m) of x(xi), measured from the first corner."""
        nodes = self._nodes @ (self._corners - self._corners[:, :1]) + self._bends
        inverse = np.linalg.inv(self._monomials(self._nodes[:, 1:].T, 1)[0].T)
        return np.ascontiguousarray((inverse @ nodes).transpose(1, 2, 0))

    def _monomials(self, places: Floats, count: int) -> Floats:
        """Return (count, monomials, n): the values at `places` (d, n), then their derivatives."""
        listed = exponents(self._dimension, self._order)
        table = np.zeros((count, len(listed), places.shape[1]))
        table[0, 0] = 1
        for row, powers in enumerate(listed):
            for axis in np.flatnonzero(powers):
                lower = table[
                    0, listed.index((*powers[:axis], powers[axis] - 1, *powers[axis + 1 :]))
                ]
                table[0, row] = lower * places[axis]
                table[1 + axis : 2 + axis, row] = powers[axis] * lower
        return table

    def _curved(self, which: Ints) -> tuple[Ints, Ints]:
        chosen = np.flatnonzero(self.is_curved[which]) if len(self._bends) else which[:0]
        return chosen, self._numbers[which[chosen]]

    def _places(self, numbers: Ints, points: Floats) -> Floats:
        """Return the coordinates xi (d, n) of points (dim, n) in the straight simplices."""
        reach = points - self._corners[numbers, 0].T
        return np.asarray(np.einsum("ndc,cn->dn", self._gradients[numbers, 1:], reach))

    def _mapped(self, numbers: Ints, places: Floats, count: int) -> Floats:
        """Return (count, dim, n): the point from the first corner, and then the tangents."""
        coefficients = self._coefficients.take(numbers, axis=2)
        return np.asarray(np.einsum("kan,acn->kcn", self._monomials(places, count), coefficients))

    def _inverted(self, numbers: Ints, points: Floats) -> tuple[Floats, Floats]:
        """Solve x(xi) = `points` (dim, n) by Newton's method. Return xi (d, n) and the misses."""
        places, targets = _within(self._places(numbers, points), -0.05), points.copy()
        targets -= self._corners[numbers, 0].T
        misses, active = np.zeros(len(numbers)), np.arange(len(numbers))
        for _ in range(_NEWTON_STEPS):
            mapped = self._mapped(numbers[active], places[:, active], 1 + self._dimension)
            gaps, tangents = targets[:, active] - mapped[0], mapped[1:].swapaxes(0, 1)
            normals = dual_normals(tangents)
            steps = safe_divide(dot(normals, gaps[:, None]), dot(normals[:, 0], tangents[:, 0]))
            steps /= np.maximum(1, 2 * abs(steps).max(axis=0))
            misses[active], before = norm(gaps), places[:, active]
            places[:, active] = after = _within(before + steps, _OVERSHOOT)
            # A point that the limit holds back is outside, and needs no more digits.
            moved, wanted = abs(after - before).max(axis=0), abs(steps).max(axis=0)
            active = active[moved > 1e-11 + 0.01 * wanted]
            if not len(active):
                break
        return places, misses


def _within(places: Floats, overshoot: float) -> Floats:
    """Pull `places` (d, n) inward until no barycentric coordinate is below -overshoot."""
    centre = 1 / (len(places) + 1)
    depth = centre - np.minimum(places.min(axis=0), 1 - places.sum(axis=0))
    return np.asarray(centre + (places - centre) / np.maximum(1, depth / (centre + overshoot)))


def dual_normals(edges: Floats) -> Floats:
    """Return for each of dim `edges` (dim, dim, n) the vector that is normal to all the others.

    Its dot product with its own edge is the edges' determinant. Components are on the first axis.
    """
    if len(edges) == 2:
        return np.array([[edges[1, 1], -edges[1, 0]], [-edges[0, 1], edges[0, 0]]])
    return cross(edges[:, [1, 2, 0]], edges[:, [2, 0, 1]])


def face_middles(mesh: Mesh, faces: Ints) -> Floats:
    """Return the centroid (n, dim) of each flat face, and a point near it on a curved one."""
    middles, curved = mesh.face_centres[faces], np.flatnonzero(curved_faces(mesh)[faces])
    if len(curved):
        start, rows = take_rows(mesh.face_simplex_start, faces[curved])
        face, corners = owners(start), mesh.points[mesh.face_simplices[rows]]
        edges, centres = corners[:, 1:] - corners[:, :1], middles[curved][face]
        places = np.einsum("nc,ncd->dn", centres - corners[:, 0], np.linalg.pinv(edges))
        straight = corners[:, 0] + np.einsum("dn,ndc->nc", _within(places, 0), edges)
        points = Bends(mesh, rows, of_faces=True).follow(np.arange(len(rows)), straight)
        order = np.lexsort((np.linalg.norm(points - centres, axis=1), face))
        middles[curved] = points[order[run_heads(face[order])]]
    return middles

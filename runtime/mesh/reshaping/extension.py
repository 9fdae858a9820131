"""This module extends a displacement u from the border of a surface or a volume to its inside.

Among triangles and tetrahedra, u minimises the sum over the simplices of |grad u|^2. Each counts
alike, whatever its size, so small and thin ones are stiff and keep their shapes. In a grid or in
layers it minimises the twists of the quadrilaterals (a, b, c, d),

    sum over quadrilaterals of weight |u_a - u_b + u_c - u_d|^2,

which gives transfinite interpolation (the discrete Coons patch), and so keeps flat faces flat.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.linalg import splu

from rheoforge.arrays import Bools, Floats, Ints, distinct, joined, look_up
from rheoforge.runtime.mesh.components import components
from rheoforge.runtime.mesh.facets import edge_keys

Terms = list[tuple[Ints, Floats]]  # unknowns (n, k), and the matrices (n, k, k) among them
# The simplices at the corners of Gmsh's elements, by their dimension and number of corners.
_CORNERS = {
    (2, 3): "012",
    (2, 4): "013 120 231 302",
    (3, 4): "0123",
    (3, 5): "0134 1204 2314 3024",
    (3, 6): "0123 1204 2015 3540 4351 5432",
    (3, 8): "0134 1205 2316 3027 4750 5461 6572 7643",
}
_QUADRILATERALS = {4: "0123", 6: "0143 1254 2035", 8: "0123 4567 0154 1265 2376 3047"}


class Extension:
    """The factorised problem of finding the `free` unknowns (n,) from the `held` ones (m,)."""

    def __init__(self, terms: Terms, is_held: Bools) -> None:
        used = distinct(joined([table.ravel() for table, _ in terms]))
        self.free, self.held = used[~is_held[used]], used[is_held[used]]
        rows = joined([table.repeat(table.shape[1], axis=1).ravel() for table, _ in terms])
        columns = joined([np.tile(table, table.shape[1]).ravel() for table, _ in terms])
        values = np.concatenate([matrices.ravel() for _, matrices in terms])
        matrix = coo_array((values, (rows, columns)), (len(is_held),) * 2).tocsr()[self.free]
        self._pulls = matrix[:, self.held]
        self._factors = splu(
            matrix[:, self.free].tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}
        )

    def __call__(self, held: Floats) -> Floats:
        """Return the free values (n, dim) for the `held` ones (m, dim)."""
        return np.asarray(self._factors.solve(-(self._pulls @ held)))


def gradient_products(corners: Floats) -> Floats:
    """Return the products (n, k, k) of the linear functions' gradients in simplices (n, k, dim)."""
    edges = corners[:, 1:] - corners[:, :1]
    gradients = np.linalg.pinv(edges).swapaxes(1, 2)
    gradients = np.concatenate([-gradients.sum(axis=1, keepdims=True), gradients], axis=1)
    return np.asarray(gradients @ gradients.swapaxes(1, 2))


def stretching(points: Floats, dimension: int, cells: Sequence[Ints]) -> Terms:
    """Return the terms of |grad u|^2 in elements (n, corners)."""
    tables = [_picked(own, _CORNERS[dimension, own.shape[1]]) for own in cells]
    simplices = [table.reshape(-1, dimension + 1) for table in tables]
    return [(table, gradient_products(points[table])) for table in simplices]


def twisting(points: Floats, cells: Sequence[Ints], caps: Sequence[Ints] = ()) -> Terms:
    """Return the terms of the twists in quadrilaterals, or in prisms and hexahedra.

    Edges that face each other in a quadrilateral belong to one layer, whose width gives the
    weights. Quadrilaterals that lie parallel to the unstructured ones in `caps` are left out.
    """
    tables = [_picked(own, _QUADRILATERALS[own.shape[1]]) for own in cells]
    quads = np.concatenate([table.reshape(-1, 4) for table in tables])
    keys = distinct((own := _edges(quads)).ravel())
    edges = np.searchsorted(keys, own)
    layers = components(len(keys), edges[:, [0, 2, 1, 3]].reshape(-1, 2))
    lengths = np.linalg.norm(points[quads] - points[np.roll(quads, 1, axis=1)], axis=2)
    crossed = layers[edges]
    widths = np.bincount(crossed.ravel(), lengths.ravel()) / np.bincount(crossed.ravel())
    weights = 1 / widths[crossed[:, :2]].prod(axis=1)
    # A hexahedron's face stands for the third layer's width. A prism's sides count alike.
    cuts = np.cumsum([table.shape[0] * table.shape[1] for table in tables])[:-1]
    for table, own in zip(tables, np.split(weights, cuts), strict=True):
        if table.shape[1] == 6:
            own *= own / np.repeat(own.reshape(-1, 6).prod(axis=1) ** 0.25, 6)
    if len(caps):
        capped = layers[np.searchsorted(keys, _edges(np.concatenate(caps)))]
        pairs = [edge_keys(own[:, 0], own[:, 1]) for own in (capped, crossed)]
        weights[look_up(*pairs) >= 0] = 0
    signs = np.array([1.0, -1, 1, -1])
    return [(quads, weights[:, None, None] * np.outer(signs, signs))]


def is_grid(cells: Sequence[Ints], is_held: Bools) -> bool:
    """Return whether a surface's elements are quadrilaterals in rows and columns."""
    if [own.shape[1] for own in cells] != [4]:
        return False
    edges = _edges(cells[0]).ravel()
    counts = np.bincount(cells[0].ravel(), minlength=len(is_held))
    n_corners, n_edges = (counts > 0).sum(), len(distinct(edges))
    is_regular = (counts[~is_held] % 4 == 0).all() and counts.max() <= 4 and 3 not in counts
    # A ring is a grid only if a seam holds each of its rows.
    is_disc = n_corners - n_edges + len(cells[0]) == 1
    return bool(
        is_regular and (is_disc or (counts[is_held] == 4).any() or not counts[~is_held].any())
    )


def affine_fit(old: Floats, new: Floats, others: Floats) -> tuple[Floats, Floats]:
    """Return the matrix A (dim, dim) and shift c (dim,) with which `old` A + c best fits `new`.

    In a direction in which the `others` (m, dim) reach much further than the `old` points
    (n, dim), as a dome does above its rim, it turns and scales as it does in the rest.
    """
    origin, target = old.mean(axis=0), new.mean(axis=0)
    old, new, unit = old - origin, new - target, np.eye(old.shape[1])
    left, _, right = np.linalg.svd(old.T @ new + 1e-9 * (old**2).sum() * unit)
    left[:, -1] *= np.linalg.det(left @ right).round()
    matrix = np.sqrt((new**2).sum() / (old**2).sum()) * left @ right
    shares, spreads, directions = np.linalg.svd(old, full_matrices=False)
    reach = [abs(own @ directions.T).max(axis=0, initial=0) for own in (old, others - origin)]
    known = (3 * reach[0] > reach[1]) & (spreads > 1e-6 * spreads[0])
    matrix += directions[known].T / spreads[known] @ (shares[:, known].T @ (new - old @ matrix))
    return matrix, target - origin @ matrix


def _picked(cells: Ints, listed: str) -> Ints:
    """Return the corners (n, groups, k) of elements that a row of the tables above lists."""
    return cells[:, [[int(digit) for digit in group] for group in listed.split()]]


def _edges(quads: Ints) -> Ints:
    return edge_keys(quads, np.roll(quads, 1, axis=1))

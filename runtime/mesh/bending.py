"""Giving a straight mesh curved simplices, and measuring its faces and cells again."""

from __future__ import annotations

from dataclasses import replace
from math import factorial

import numpy as np

from rheoforge.arrays import Floats, Ints, owners
from rheoforge.runtime.mesh.geometry import cache_chunks, cross, dot, norm, wedge
from rheoforge.runtime.mesh.lagrange import shape_functions
from rheoforge.runtime.mesh.mesh import Mesh
from rheoforge.runtime.mesh.quadrature import simplex_rule


def with_bends(
    mesh: Mesh, order: int, faces: tuple[Ints, Floats], cells: tuple[Ints, Floats]
) -> Mesh:
    """Return the straight `mesh` with some simplices curved. They must fit together.

    `faces` and `cells` each list rows (n,) of the mesh's simplices, and bends (n, nodes, dim).
    """
    if not len(cells[0]):
        return mesh
    changes: dict[str, Floats | Ints] = {"cell_corners": mesh.cell_corners.copy()}
    changes["cell_corners"][owners(mesh.cell_simplex_start)[cells[0]]] = -1
    for kind, (rows, bends) in {"face": faces, "cell": cells}.items():
        curves = np.full(len(getattr(mesh, f"{kind}_simplices")), -1)
        curves[rows] = np.arange(len(rows))
        changes |= {f"{kind}_curves": curves, f"{kind}_bends": bends}
        changes |= _measured(mesh, kind, order, rows, bends)
    return replace(mesh, order=order, **changes)  # type: ignore[arg-type]


def without_bends(mesh: Mesh) -> Mesh:
    """Return the straight mesh from which a curved one was bent."""
    changes: dict[str, Floats] = {}
    for kind in ("face", "cell"):
        curves, bends = getattr(mesh, f"{kind}_curves"), getattr(mesh, f"{kind}_bends")
        rows = np.flatnonzero(curves >= 0)
        changes |= _measured(mesh, kind, mesh.order, rows, bends[curves[rows]], sign=-1)
        changes |= {f"{kind}_curves": curves[:0], f"{kind}_bends": np.zeros((0, 0, 0))}
    return replace(mesh, order=1, **changes)  # type: ignore[arg-type]


def _measured(
    mesh: Mesh, kind: str, order: int, rows: Ints, bends: Floats, sign: int = 1
) -> dict[str, Floats]:
    """Return the measures and centres of the faces or cells, with bends added or taken away."""
    measures, centres = getattr(mesh, f"{kind}_measures"), getattr(mesh, f"{kind}_centres")
    items = owners(getattr(mesh, f"{kind}_simplex_start"))[rows]
    corners = mesh.points[getattr(mesh, f"{kind}_simplices")[rows]] - centres[items, None]
    gained = sign * _gained_moments(corners, bends, order)
    added = np.column_stack([np.bincount(items, own, len(measures)) for own in gained])
    measures = measures + added[:, 0]
    centres = centres + added[:, 1:] / measures[:, None]
    return {f"{kind}_measures": measures, f"{kind}_centres": centres}


def _gained_moments(corners: Floats, bends: Floats, order: int) -> Floats:
    """Return what bending adds to the integrals (1 + dim, n) of 1 and of the position."""
    dimension, space = corners.shape[1] - 1, corners.shape[2]
    # The rule is exact in a cell. A face's measure is no polynomial.
    count = (dimension * (order - 1) + order) // 2 + 1 if dimension == space else order + 2
    rule, moments = simplex_rule(dimension, count), np.empty((1 + space, len(bends)))
    shapes = shape_functions(order, rule[:, :-1])
    linear = np.column_stack([1 - rule[:, :-1].sum(axis=1), rule[:, :-1]])
    for part in cache_chunks(len(bends), 1 + 16384 // len(rule)):
        own = corners[part]
        weights = np.abs(_spanned(_tangents(own, bends[part], shapes))) * rule[:, -1:]
        straight = stretches(own[:, 1:] - own[:, :1])
        moments[0, part] = weights.sum(axis=0) - straight
        shares = weights.T @ linear - straight[:, None] / (dimension + 1)
        moments[1:, part] = np.einsum("nv,nvc->cn", shares, own)
        moments[1:, part] += np.einsum("na,nac->cn", weights.T @ shapes[:, 0], bends[part])
    return moments / factorial(dimension)


def jacobians(corners: Floats, bends: Floats, shapes: Floats) -> Floats:
    """Return the signed Jacobians (q, n) of simplices, given `shape_functions` at q places."""
    return _spanned(_tangents(corners, bends, shapes))


def _tangents(corners: Floats, bends: Floats, shapes: Floats) -> Floats:
    """Return dx / dxi (d, dim, q, n), laid out so that each component is contiguous."""
    gradients = np.ascontiguousarray(shapes[:, 1:].swapaxes(0, 1))
    tangents = gradients[:, None] @ np.ascontiguousarray(bends.T)
    tangents += (corners[:, 1:] - corners[:, :1]).transpose(1, 2, 0)[:, :, None]
    return tangents


def _spanned(tangents: Floats) -> Floats:
    """Return the size of the box that `tangents` (d, dim, ...) span, with its sign if d = dim."""
    if len(tangents) == 1:
        return norm(tangents[0])
    if tangents.shape[1] == 2:
        return wedge(tangents[0], tangents[1])
    normals = cross(tangents[0], tangents[1])
    return norm(normals) if len(tangents) == 2 else dot(normals, tangents[2])


def stretches(tangents: Floats) -> Floats:
    """Return the size of the box that `tangents` (..., d, dim) span."""
    return np.abs(_spanned(np.moveaxis(tangents, (-2, -1), (0, 1))))

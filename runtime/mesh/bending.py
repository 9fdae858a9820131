"""Giving a straight mesh curved simplices, and measuring its faces and cells again."""

from __future__ import annotations

from dataclasses import replace
from math import factorial

import numpy as np

from rheoforge.arrays import Floats, Ints, owners
from rheoforge.runtime.mesh.lagrange import mapped
from rheoforge.runtime.mesh.mesh import Mesh
from rheoforge.runtime.mesh.quadrature import simplex_rule

_CHUNK = 4096


def with_bends(
    mesh: Mesh, order: int, faces: tuple[Ints, Floats], cells: tuple[Ints, Floats]
) -> Mesh:
    """Return the straight `mesh` with some simplices curved. They must fit together.

    `faces` and `cells` each list rows (n,) of the mesh's simplices, and their bends (n, nodes, dim).
    """
    if not len(cells[0]):
        return mesh
    changes = {"cell_corners": mesh.cell_corners.copy()}
    changes["cell_corners"][owners(mesh.cell_simplex_start)[cells[0]]] = -1
    for kind, (rows, bends) in {"face": faces, "cell": cells}.items():
        simplices, start = (
            getattr(mesh, f"{kind}_simplices"),
            getattr(mesh, f"{kind}_simplex_start"),
        )
        measures, centres = getattr(mesh, f"{kind}_measures"), getattr(mesh, f"{kind}_centres")
        items, curves = owners(start)[rows], np.full(len(simplices), -1)
        curves[rows] = np.arange(len(rows))
        corners = mesh.points[simplices[rows]] - centres[items, None]
        added = np.zeros((len(measures), 1 + mesh.dimension))
        np.add.at(
            added, items, _moments(corners, bends, order) - _moments(corners, 0 * bends, order)
        )
        changes |= {f"{kind}_curves": curves, f"{kind}_bends": bends}
        changes[f"{kind}_measures"] = measures = measures + added[:, 0]
        changes[f"{kind}_centres"] = centres + added[:, 1:] / measures[:, None]
    return replace(mesh, order=order, **changes)  # type: ignore[arg-type]


def _moments(corners: Floats, bends: Floats, order: int) -> Floats:
    """Return the integrals (n, 1 + dim) of 1 and of the position over curved simplices."""
    dimension = corners.shape[1] - 1
    rule, moments = simplex_rule(dimension, 2 * order), np.empty((len(bends), 1 + bends.shape[2]))
    for first in range(0, len(bends), _CHUNK):
        part = slice(first, first + _CHUNK)
        points, tangents = mapped(corners[part], bends[part], order, rule[:, :-1])
        weights = stretches(tangents) * rule[:, -1] / factorial(dimension)
        moments[part] = np.column_stack([weights.sum(1), np.einsum("nq,nqc->nc", weights, points)])
    return moments


def stretches(tangents: Floats) -> Floats:
    """Return the size of the box that `tangents` (..., d, dim) span."""
    if tangents.shape[-2] == 1:
        return np.asarray(np.linalg.norm(tangents[..., 0, :], axis=-1))
    first, second = tangents[..., 0, :], tangents[..., 1, :]
    if tangents.shape[-1] == 2:
        return np.asarray(abs(first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]))
    normals = np.cross(first, second)
    if tangents.shape[-2] == 2:
        return np.asarray(np.linalg.norm(normals, axis=-1))
    return np.asarray(abs(np.einsum("...c,...c->...", normals, tangents[..., 2, :])))

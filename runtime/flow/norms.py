"""The errors of a solved flow against exact fields, in L2 and in the scheme's own norms.

With e the difference between the unknowns and the exact velocity's projection, the strain norm is

    ( sum over cells of  |D e_T|^r  +  sum over their faces of  h^(1 - r) |e_F - e_T|^r )^(1 / r)

and the pressure is measured in the dual norm, with the exponent r / (r - 1).
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from rheoforge.arrays import Floats, Ints, owners, take_rows
from rheoforge.runtime.flow.fields import Fields
from rheoforge.runtime.hho.basis import CellFunction, Polynomials
from rheoforge.runtime.mesh.mesh import Mesh

_FACE_CHUNK = 1 << 13
# Central differences, with steps of this share of a cell, lose about 1e-9 of a polynomial's slope.
_STEP = 1e-5


def errors(
    basis: Polynomials,
    fields: Fields,
    velocity: CellFunction,
    pressure: CellFunction,
    r: float,
    levels: Ints,
) -> dict[str, float]:
    """Return the four errors by name.

    Cells with one value of `levels`, unless it is -1, share a pressure whose level is free.
    """
    spec, volumes = basis.spec, basis.volumes
    count = spec.degree + (4 if spec.dimension == 2 or spec.stabilization == "face" else 3)
    own_error, pressure_error = fields.own_velocity.copy(), fields.pressure.copy()
    squares, offsets = np.zeros(2), np.zeros(len(volumes))
    for rule in basis.cell_points(count):
        cells, points = rule.items[rule.rows], rule.points
        exact = np.column_stack([velocity(points, cells), pressure(points, cells)])
        projection = basis.integrate(rule, exact) / volumes[rule.items, None, None]
        own_error[rule.items] -= projection[:, :-1]
        pressure_error[rule.items] -= projection[:, -1:]
        miss = basis.evaluate(fields.velocity, cells, points) - exact[:, :-1]
        squares[0] += np.einsum("q,qc,qc->", rule.weights, miss, miss)
        # Each cell's mean goes apart, so that a large free level costs no digits.
        offsets[rule.items] = pressure_error[rule.items, 0, 0]
        miss = basis.evaluate(fields.pressure, cells, points)[:, 0] - exact[:, -1] - offsets[cells]
        squares[1] += np.einsum("q,q,q->", rule.weights, miss, miss)
    means = np.bincount(levels + 1, volumes * offsets)[levels + 1]
    pressure_error[:, 0, 0] -= (levels >= 0) * means / np.bincount(levels + 1, volumes)[levels + 1]
    squares[1] += np.einsum("c,c->", volumes, pressure_error[:, 0, 0] ** 2)

    strain_error, dual_error = _Norm(r), _Norm(r / (r - 1))
    for rule in basis.cell_points(spec.degree + 1 if r == 2 and not spec.axisymmetric else count):
        cells = rule.items[rule.rows]
        strain_error.add(_strain_sizes(basis, own_error, cells, rule.points), rule.weights)
        dual_error.add(abs(basis.evaluate(pressure_error, cells, rule.points)[:, 0]), rule.weights)
    _add_jumps(basis, fields, own_error, velocity, count, strain_error.add)
    return {
        "velocity_l2": float(np.sqrt(squares[0])),
        "pressure_l2": float(np.sqrt(squares[1])),
        "strain_r": strain_error.value,
        "pressure_r": dual_error.value,
    }


class _Norm:
    """An L^power norm, summed in pieces. It is scaled, since the power may be large."""

    def __init__(self, power: float) -> None:
        self._power, self.value = power, 0.0

    def add(self, sizes: Floats, weights: Floats) -> None:
        if scale := max(float(sizes.max(initial=0)), self.value):
            total = np.einsum("q,q->", weights, (sizes / scale) ** self._power)
            total += (self.value / scale) ** self._power
            self.value = float(scale * total ** (1 / self._power))


def cell_gradients(basis: Polynomials, field: Floats, cells: Ints, points: Floats) -> Floats:
    """Return the gradients (dim, components, n) of the cells' polynomials, at points (n, dim)."""
    mesh = basis.mesh
    steps = (_STEP * mesh.cell_measures ** (1 / mesh.dimension))[cells]
    gradient = np.empty((mesh.dimension, field.shape[1], len(cells)))
    for axis in range(mesh.dimension):
        ahead, behind = points.copy(), points.copy()
        ahead[:, axis] += steps
        behind[:, axis] -= steps
        change = basis.evaluate(field, cells, ahead) - basis.evaluate(field, cells, behind)
        gradient[axis] = change.T / (ahead[:, axis] - behind[:, axis])
    return gradient


def _strain_sizes(basis: Polynomials, velocity: Floats, cells: Ints, points: Floats) -> Floats:
    gradient = cell_gradients(basis, velocity, cells, points)
    strain = (gradient + gradient.swapaxes(0, 1)) / 2
    square = np.einsum("ijq,ijq->q", strain, strain)
    if basis.mesh.axisymmetric:
        square += (basis.evaluate(velocity, cells, points)[:, 1] / points[:, 1]) ** 2
    return np.asarray(np.sqrt(square))


def _add_jumps(
    basis: Polynomials,
    fields: Fields,
    own_error: Floats,
    velocity: CellFunction,
    count: int,
    add: Callable[[Floats, Floats], None],
) -> None:
    """Add the terms h^(1 - r) |v_F - v_T|^r, on each side of each face."""
    mesh = basis.mesh
    faces = np.flatnonzero(basis.areas)  # not the axis, where an exact velocity may read 0 / 0
    for first in range(0, len(faces), _FACE_CHUNK):
        rule = basis.face_points(faces[first : first + _FACE_CHUNK], count)
        sides, sizes = (
            mesh.face_cells[rule.items[rule.rows]],
            _diameters(mesh, rule.items)[rule.rows],
        )
        exact = rule.project(velocity(rule.points, sides[:, 0]))
        on_face = rule.evaluate(fields.face_velocity[rule.items] - exact)
        for cells in sides.T:
            own = np.flatnonzero(cells >= 0)
            jumps = on_face[own] - basis.evaluate(own_error, cells[own], rule.points[own])
            add(np.linalg.norm(jumps, axis=1) / sizes[own], (rule.weights * sizes)[own])


def _diameters(mesh: Mesh, faces: Ints) -> Floats:
    start, entries = take_rows(mesh.face_start, faces)
    pair_start, others = take_rows(start, owners(start))
    corners = mesh.points[mesh.face_points[entries]]
    chords = np.linalg.norm(corners[owners(pair_start)] - corners[others], axis=1)
    return np.asarray(np.maximum.reduceat(chords, pair_start[start[:-1]]))

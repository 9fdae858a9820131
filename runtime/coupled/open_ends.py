"""The load on an open end that lets an elastic fluid's developed flow pass undisturbed.

In developed flow the stress S has no normal strain rate to answer, but it varies across the end,
and the pressure p balances its part in the plane of that end. So the normal traction is

    -P + N - mean(N),    N = n.S n - p,    grad p = div S  along the end

where P is the end's own pressure. In the plane, p is S along the end. Otherwise it is the mean of
the normal stresses in the end's plane, plus a part that only a second normal-stress difference
gives. That part is smooth, and a polynomial is fitted to its gradient over each opening.
"""

from __future__ import annotations

import numpy as np
from numpy.polynomial import legendre

from rheoforge.abi import MANDEL_AXES, exponents
from rheoforge.arrays import Floats, Ints, owners, take_rows
from rheoforge.runtime.flow.boundary.side import OPEN_ENDS
from rheoforge.runtime.flow.equations import Equations
from rheoforge.runtime.hho.basis import FacePoints, Polynomials
from rheoforge.runtime.mesh.components import components
from rheoforge.runtime.mesh.mesh import Mesh

_DEGREE = 10  # of the fitted polynomial
_STEP = 1e-5  # of a difference, as a share of the cell
# _UNITS[e] is the symmetric tensor whose entry e is 1.
_UNITS = np.zeros((6, 3, 3))
for _entry, (_i, _j) in enumerate(MANDEL_AXES):
    _UNITS[_entry, _i, _j] = _UNITS[_entry, _j, _i] = 1.0


class Opening:
    """The linear map from the stress in the cells behind one opening to the load on its faces."""

    def __init__(self, flow: Equations, faces: Ints) -> None:
        basis, partition, spec = flow.data.polynomials, flow.nodes.partition, flow.nodes.space.spec
        rule, self._sum = basis.face_points(faces, spec.degree + 2), partition.sum
        cells = basis.mesh.face_cells[faces, 0]
        normals = np.pad(rule.normals, ((0, 0), (0, 3 - spec.dimension)))
        along = np.diag(np.arange(3) < spec.dimension) - normals[:, :, None] * normals[:, None]
        weights = normals[:, :, None] * normals[:, None] - along / (spec.dimension - 1)
        values = _basis_at(basis, cells[rule.rows], rule.points)
        local = _flat(np.einsum("qij,eij,qm->qem", weights, _UNITS, values))

        # The shapes are the constant, whose factor is N's mean, and then the fitted polynomials.
        shapes = np.ones((len(local), 1))
        factors = rule.sum(rule.weights[:, None] * local)[:, None] / rule.weights.sum()
        if spec.dimension == 3 or spec.axisymmetric:
            fitted, slopes = _polynomials(rule)
            target = _pressure_gradient(basis, cells[rule.rows], rule, along, values)
            weighed = slopes * rule.weights[:, None, None]
            inverse = np.linalg.pinv(np.einsum("qai,qbi->ab", weighed, slopes), 1e-10, True)
            factors = np.concatenate([factors, inverse @ rule.sum(weighed @ target)], axis=1)
            shapes = np.hstack([shapes, fitted - rule.weights @ fitted / rule.weights.sum()])

        held = flow.nodes.of_face[faces] >= 0
        tests = _flat(rule.normals[:, :, None] * (rule.weights[:, None] * rule.basis)[:, None])
        self._local = rule.sum(tests[:, :, None] * local[:, None])[held]
        self._shapes = rule.sum(tests[:, :, None] * shapes[:, None])[held]
        self._factors = factors[held]
        self._cells = np.searchsorted(partition.cells, cells[held])
        self._nodes = flow.nodes.of_face[faces[held]]

    def add_load(self, stress: Floats, loads: Floats) -> None:
        """Add to `loads` (nodes, block) that of a stress's coefficients (cells, 6 * modes)."""
        own = stress[self._cells]
        factors = self._sum(np.einsum("fak,fk->a", self._factors, own))
        loads[self._nodes] += np.einsum("fbk,fk->fb", self._local, own) - self._shapes @ factors

    def add_transposed(self, loads: Floats, stress: Floats) -> None:
        """Add to the weights on the `stress` those that follow from weights on the `loads`."""
        own = loads[self._nodes]
        factors = self._sum(np.einsum("fba,fb->a", self._shapes, own))
        weights = np.einsum("fbk,fb->fk", self._local, own) - factors @ self._factors
        np.add.at(stress, self._cells, weights)


def openings(flow: Equations) -> list[Opening]:
    """Return each connected piece of each side that has a pressure, a flow rate or a resistance."""
    sides = flow.data.of_kind(*OPEN_ENDS)
    return [Opening(flow, faces) for side in sides for faces in _pieces(flow.data.mesh, side.faces)]


def _pieces(mesh: Mesh, faces: Ints) -> list[Ints]:
    start, simplices = take_rows(mesh.face_simplex_start, faces)
    points = mesh.face_simplices[simplices]
    links = np.column_stack([owners(start).repeat(mesh.dimension), len(faces) + points.ravel()])
    labels = components(len(faces) + len(mesh.points), links)[: len(faces)]
    return [faces[labels == label] for label in sorted(set(labels.tolist()))]


def _basis_at(basis: Polynomials, cells: Ints, points: Floats) -> Floats:
    """Return the values (n, modes) of the cells' functions."""
    units = np.eye(basis.spec.cell_modes)
    return basis.evaluate(np.broadcast_to(units, (basis.mesh.n_cells, *units.shape)), cells, points)


def _pressure_gradient(
    basis: Polynomials, cells: Ints, rule: FacePoints, along: Floats, values: Floats
) -> Floats:
    """Return the map (n, dim, 6 * modes) from the stress to the gradient of p's fitted part."""
    if basis.spec.axisymmetric:
        hoop = (_UNITS[:, 1, 1] - _UNITS[:, 2, 2]) / rule.points[:, 1:]
        gradient = np.einsum("qi,qe,qm->qiem", along[:, :2, 1], hoop, values)
    else:
        steps = _STEP * basis.mesh.cell_measures[cells, None] ** (1 / 3)
        ends = [
            [_basis_at(basis, cells, rule.points + s * steps * e) for e in np.eye(3)]
            for s in (1, -1)
        ]
        slopes = np.subtract(*np.array(ends)) / (2 * steps)
        shares = np.einsum("qia,qjk,eak->qije", along, along, _UNITS, optimize=True)
        shares -= np.einsum("qij,qab,eab->qije", along, along, _UNITS, optimize=True) / 2
        gradient = np.einsum("qije,jqm->qiem", shares, slopes)
    return np.reshape(gradient, (*gradient.shape[:2], -1))


def _polynomials(rule: FacePoints) -> tuple[Floats, Floats]:
    """Return polynomials (n, count) in an opening's plane, and their gradients (n, count, dim)."""
    offsets, dimension = rule.points - rule.points.mean(axis=0), rule.points.shape[1]
    axes = np.linalg.svd(offsets, full_matrices=False)[2][:-1]
    axes /= abs(offsets @ axes.T).max(axis=0)[:, None]
    # On a few faces, a high degree would follow the jumps of their stress.
    degree = min(_DEGREE, round(len(offsets) ** (1 / (dimension - 1)) / 2) + 1)
    powers = np.array(exponents(dimension - 1, degree)[1:]).T
    tables = legendre.legvander(axes @ offsets.T, degree)
    derivatives = tables[:, :, :-1] @ legendre.legder(np.eye(degree + 1))
    values = np.array([table[:, own] for table, own in zip(tables, powers, strict=True)])
    slopes = np.array([table[:, own] for table, own in zip(derivatives, powers, strict=True)])
    others = values[::-1] if dimension == 3 else 1.0
    return values.prod(axis=0), np.einsum("aqp,ai->qpi", slopes * others, axes)


def _flat(array: Floats) -> Floats:
    return array.reshape(len(array), -1)

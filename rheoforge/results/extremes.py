"""The least and greatest value of a scalar, found from its coefficients as its solve finds them."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.runtime.hho.basis import FacePoints, Points
from rheoforge.runtime.transport.fields import ScalarField


class Extreme(NamedTuple):
    """A value before it is clipped, and the point of a rule at which it is taken."""

    value: float
    rule: Points | FacePoints
    point: int


def extremes_of(field: ScalarField) -> tuple[Extreme, Extreme]:
    """Return the extremes over the law's points in the cells, and the points of the faces."""
    found = [
        Extreme(float(values[point]), rule, int(point))
        for rule, values in _samples(field)
        if len(values)
        for point in (np.nanargmin(values), np.nanargmax(values))
    ]
    return min(found, key=lambda own: own.value), max(found, key=lambda own: own.value)


def _samples(field: ScalarField) -> Iterator[tuple[Points, Floats]]:
    basis, degree = field.basis, field.basis.spec.degree
    is_box = basis.mesh.cell_corners[:, 0] >= 0
    for count, chosen in ((degree + 1 + basis.spec.axisymmetric, ~is_box), (degree + 2, is_box)):
        for rule in basis.cell_points(count, np.flatnonzero(chosen)):
            values = basis.evaluate(field.cells[:, None], rule.items[rule.rows], rule.points)
            yield rule, values[:, 0]
    on_faces = basis.face_points(np.flatnonzero(basis.areas), degree + 4 - basis.mesh.dimension)
    yield on_faces, on_faces.evaluate(field.faces[on_faces.items, None])[:, 0]

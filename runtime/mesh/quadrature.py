"""Gauss rules on the unit simplex and the unit box, for the law and the data.

    mean of f = sum over points q of w_q f(x_q)

With n points in each direction, this is exact for polynomials of degree 2 n - 1.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from rheoforge.abi import VECTOR_WIDTH
from rheoforge.arrays import Floats
from rheoforge.runtime.mesh.lagrange import shape_functions


@cache
def box_rule(dimension: int, count: int) -> Floats:
    """Return the rule on the box, (count^dimension, dimension + 1): coordinates, then weight."""
    return _product([_gauss_jacobi(count, 0)] * dimension)


@cache
def simplex_rule(dimension: int, count: int) -> Floats:
    """Return the rule on the simplex, laid out as by `box_rule`, by collapsing the box."""
    rule = _product([_gauss_jacobi(count, dimension - 1 - axis) for axis in range(dimension)])
    left = np.ones(len(rule))
    for axis in range(dimension):
        rule[:, axis], left = rule[:, axis] * left, left * (1 - rule[:, axis])
    return rule


def rule_fields(
    dimension: int, order: int, simplex: int = 1, box: int = 1, face: int = 1, curved_face: int = 1
) -> dict[str, Floats | int]:
    """Return the fields of the kernels' `rf_rule`, given each shape's points in a direction.

    `order` is that of the mesh.
    """
    rules = {
        "simplex": simplex_rule(dimension, simplex),
        "box": box_rule(dimension, box),
        "face": simplex_rule(dimension - 1, face),
        "curved_face": simplex_rule(dimension - 1, curved_face),
    }
    fields: dict[str, Floats | int] = {f"{name}_count": len(rule) for name, rule in rules.items()}
    if order > 1:
        fields["simplex_shapes"] = _shapes(dimension, simplex, order)
        fields["curved_face_shapes"] = _shapes(dimension - 1, curved_face, order)
    return fields | rules


@cache
def _shapes(dimension: int, count: int, order: int) -> Floats:
    """Return a padded row for each Lagrange node, with its value and gradient at each point."""
    shapes = shape_functions(order, simplex_rule(dimension, count)[:, :-1])
    rows = shapes.reshape(-1, shapes.shape[2]).T
    return np.ascontiguousarray(np.pad(rows, [(0, 0), (0, -rows.shape[1] % VECTOR_WIDTH)]))


@cache
def _gauss_jacobi(count: int, power: int) -> tuple[Floats, Floats]:
    """Return points and weights on [0, 1] for the weight (1 - x)^power, after Golub and Welsch.

    SciPy has these, but takes longer to import than a small case takes to solve.
    """
    n = np.arange(1.0, count)
    twice = 2 * n + power
    diagonal = np.concatenate([[-power / (power + 2)], -(power**2) / (twice * (twice + 2))])
    below = 2 * n * (n + power) / (twice * np.sqrt(twice**2 - 1))
    points, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(below, -1))
    return (points + 1) / 2, vectors[0] ** 2


def _product(lines: list[tuple[Floats, Floats]]) -> Floats:
    rule = np.ones((*(len(points) for points, _ in lines), len(lines) + 1))
    for axis, (points, weights) in enumerate(lines):
        along = (-1,) + (1,) * (len(lines) - 1 - axis)
        rule[..., axis] = points.reshape(along)
        rule[..., -1] *= weights.reshape(along)
    return rule.reshape(-1, len(lines) + 1)

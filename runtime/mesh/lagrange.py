"""Lagrange polynomials on the unit simplex, which describe how a simplex is curved:

    x(xi) = v_0 + sum over m of xi_m (v_(m+1) - v_0) + sum over nodes a of N_a(xi) bend_a

The v are its vertices. The nodes lie at equal steps, and N_a is 1 at node a and 0 at the others.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from rheoforge.abi import exponents
from rheoforge.arrays import Bools, Floats

MAX_ORDER = 6  # the error of a wall then falls as h^7


@cache
def lattice(dimension: int, order: int) -> Floats:
    """Return the coordinates xi (nodes, dimension) of the nodes."""
    return np.array(exponents(dimension, order), dtype=np.float64) / order


@cache
def barycentric(dimension: int, order: int) -> Floats:
    """Return the share (nodes, dimension + 1) that each vertex has in each node."""
    steps = np.array(exponents(dimension, order))
    return np.asarray(np.column_stack([order - steps.sum(axis=1), steps]) / order)


@cache
def inward_blend(dimension: int, order: int) -> tuple[Bools, Floats]:
    """Return which nodes are inner ones, and the matrix that gives their values from the others'.

    It extends a polynomial from the simplex's boundary without raising its degree, and treats all
    vertices alike. The functions are hierarchical: each belongs to one vertex, edge or triangle.
    """
    shares = barycentric(dimension, order)
    inner, columns = np.asarray((shares > 0).all(axis=1)), []
    for node in shares[~inner]:
        own = shares[:, node > 0]
        spread = own + (1 - own.sum(axis=1, keepdims=True)) / own.shape[1]
        columns.append((own * spread ** np.rint(order * node[node > 0] - 1)).prod(axis=1))
    basis = np.column_stack(columns)
    return inner, basis[inner] @ np.linalg.inv(basis[~inner])


def shape_functions(order: int, places: Floats) -> Floats:
    """Return (n, 1 + dimension, nodes): each N_a at `places` (n, dimension), then its gradient."""
    dimension = places.shape[1]
    powers = np.array(exponents(dimension, order))
    rows = [(places[:, None] ** powers).prod(axis=2)]
    for axis, step in enumerate(np.eye(dimension, dtype=np.int64)):
        rows.append(
            powers[:, axis] * (places[:, None] ** np.maximum(powers - step, 0)).prod(axis=2)
        )
    return np.asarray(np.stack(rows, axis=1) @ _coefficients(dimension, order))


@cache
def _coefficients(dimension: int, order: int) -> Floats:
    """Return the coefficients (monomials, nodes) of the N_a."""
    powers = np.array(exponents(dimension, order))
    return np.asarray(np.linalg.inv((lattice(dimension, order)[:, None] ** powers).prod(axis=2)))


def mapped(corners: Floats, bends: Floats, order: int, places: Floats) -> tuple[Floats, Floats]:
    """Map `places` (q, d) into simplices of `corners` (n, d + 1, dim) and `bends` (n, nodes, dim).

    Return the points (n, q, dim) and the tangents dx / dxi (n, q, d, dim).
    """
    shapes, edges = shape_functions(order, places), corners[:, 1:] - corners[:, :1]
    moved = (shapes.reshape(-1, shapes.shape[2]) @ bends).reshape(len(bends), *shapes.shape[:2], -1)
    return corners[:, :1] + places @ edges + moved[:, :, 0], edges[:, None] + moved[:, :, 1:]

"""Lagrange polynomials on the unit simplex, which describe how a simplex is curved:

    x(xi) = v_0 + sum over m of xi_m (v_(m+1) - v_0) + sum over nodes a of N_a(xi) bend_a

The v are its vertices. The nodes lie at equal steps, and N_a is 1 at node a and 0 at the others.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from rheoforge.abi import exponents
from rheoforge.arrays import Floats


@cache
def lattice(dimension: int, order: int) -> Floats:
    """Return the coordinates xi (nodes, dimension) of the nodes."""
    return np.array(exponents(dimension, order)) / order


def shape_functions(order: int, places: Floats) -> Floats:
    """Return (n, 1 + dimension, nodes): each N_a at `places` (n, dimension), then its gradient."""
    dimension = places.shape[1]
    powers = np.array(exponents(dimension, order))
    inverse = np.linalg.inv((lattice(dimension, order)[:, None] ** powers).prod(axis=2))
    rows = [(places[:, None] ** powers).prod(axis=2)]
    for axis, step in enumerate(np.eye(dimension, dtype=np.int64)):
        rows.append(
            powers[:, axis] * (places[:, None] ** np.maximum(powers - step, 0)).prod(axis=2)
        )
    return np.asarray(np.stack(rows, axis=1) @ inverse)


def mapped(corners: Floats, bends: Floats, order: int, places: Floats) -> tuple[Floats, Floats]:
    """Map `places` (q, d) into simplices with `corners` (n, d + 1, dim) and `bends` (n, nodes, dim).

    Return the points (n, q, dim) and the tangents dx / dxi (n, q, d, dim).
    """
    shapes, edges = shape_functions(order, places), corners[:, 1:] - corners[:, :1]
    moved = (shapes.reshape(-1, shapes.shape[2]) @ bends).reshape(len(bends), *shapes.shape[:2], -1)
    return corners[:, :1] + places @ edges + moved[:, :, 0], edges[:, None] + moved[:, :, 1:]

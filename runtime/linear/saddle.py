"""The saddle point, solved by conjugate gradients on the pressure.

K = A + penalty B^T W B is the matrix that was factorised, with W = diag(weights). Every iterate
satisfies the momentum equation, so the only residual is r = B u - g. Sizes are measured in
energy: |u|^2 = u . A u, |r|^2 = r . W r and |p|^2 = p . p / W, which makes every test free of units.
"""

from __future__ import annotations

import logging
from collections.abc import Callable
from math import sqrt

import numpy as np

from rheoforge.arrays import Floats, owners
from rheoforge.runtime.linear.system import Pattern

logger = logging.getLogger("rheoforge")

_ROUND_OFF = 1e-15
_MAX_STEPS = 200
# How far the velocity's estimated error may exceed the tolerance before it costs another step.
_SLACK = 10.0


class Constraint:
    """The matrix B, and the pressure levels that it cannot see."""

    def __init__(self, pattern: Pattern) -> None:
        self._pattern = pattern
        self._cells = owners(pattern.slot_start)
        self._part = pattern.closed_part + 1

    def divergence(self, u: Floats) -> Floats:
        """B u."""
        pattern = self._pattern
        flux = np.einsum("sb,sb->s", pattern.divergence, u[pattern.slot_nodes])
        return np.bincount(self._cells, flux, pattern.n_cells).astype(float)

    def force(self, p: Floats) -> Floats:
        """B^T p."""
        pattern = self._pattern
        result = np.zeros((pattern.n_nodes, pattern.block))
        np.add.at(result, pattern.slot_nodes, pattern.divergence * p[self._cells, None])
        return result

    def attainable(self, r: Floats, weights: Floats) -> Floats:
        """The nearest r, in energy, that sums to zero over each closed part."""
        if not self._part.any():
            return r
        excess = np.bincount(self._part, r)
        excess[0] = 0.0
        share = excess[self._part] / np.bincount(self._part, 1 / weights)[self._part]
        return np.asarray(r - share / weights)


def solve_saddle(
    constraint: Constraint,
    invert: Callable[[Floats], Floats],
    weights: Floats,
    penalty: float,
    f: Floats,
    g: Floats,
    tolerance: float,
) -> tuple[Floats, Floats]:
    """u and p, given `invert`, which applies the inverse of K."""
    u = invert(f + constraint.force(penalty * weights * g))
    p = np.zeros(len(g))
    r = constraint.attainable(constraint.divergence(u) - g, weights)
    direction = np.zeros(len(g))
    previous = np.inf
    # The velocity's error over |r|: the inverse of the inf-sup constant, large in long channels.
    gain = 0.0
    for step in range(_MAX_STEPS):
        z = penalty * weights * r
        pressure = p + z
        product = _dot(r, z)
        size_r = sqrt(product / penalty)
        size_u = sqrt(abs(_dot(u, f) - _dot(r + g, pressure)))
        size_p = sqrt(_dot(pressure, pressure / weights))
        if not step and size_u:
            gain = size_p / size_u
        error = size_r * max(1.0, gain / _SLACK)
        if not (error > tolerance * size_u and size_r > _ROUND_OFF * (size_u + size_p)):
            break
        direction = z + product / previous * direction
        response = invert(constraint.force(direction))
        change = constraint.divergence(response)
        curvature = _dot(direction, change)
        if not curvature > 0:
            break
        length = product / curvature
        p += length * direction
        u -= length * response
        r = constraint.attainable(r - length * change, weights)
        previous = product
        gain = max(gain if step else 0.0, sqrt(penalty * max(length - 1, 0.0)))
    else:
        logger.warning("the pressure iteration stopped after %d steps, unconverged", _MAX_STEPS)
    return u, p + penalty * weights * r


def _dot(a: Floats, b: Floats) -> float:
    # Not BLAS, whose threads would spin afterwards and whose sum depends on their number.
    return float(np.einsum("i,i->", a.ravel(), b.ravel()))

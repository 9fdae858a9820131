"""The saddle point, solved by conjugate gradients on the pressure.

K = A + penalty B^T W B is the matrix that was factorised, with W = diag(weights). Every iterate
satisfies the momentum equation, so the only residual is r = B u - g. Sizes are measured in
energy: |u|^2 = u . A u, |r|^2 = r . W r and |p|^2 = p . p / W, so no test depends on units.
"""

from __future__ import annotations

import logging
from collections.abc import Callable
from math import sqrt

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.runtime.linear.native import graph_library
from rheoforge.runtime.linear.system import Pattern
from rheoforge.runtime.linear.vectors import products
from rheoforge.runtime.native.library import Struct

log = logging.getLogger("rheoforge")

_ROUND_OFF = 1e-15
_MAX_STEPS = 200
# How far the velocity's estimated error may exceed the tolerance before it costs another step.
_SLACK = 10.0


class Constraint:
    """The matrix B, and the pressure levels that it cannot see."""

    def __init__(self, pattern: Pattern) -> None:
        self._shape = pattern.n_nodes, pattern.block
        self._part = pattern.closed_part + 1
        self._library = graph_library()
        self._struct = Struct(
            self._library,
            "Constraint",
            n_cells=pattern.n_cells,
            block=pattern.block,
            slot_start=np.ascontiguousarray(pattern.slot_start, np.int64),
            slot_nodes=np.ascontiguousarray(pattern.slot_nodes, np.int64),
            entries=np.ascontiguousarray(pattern.divergence, float),
        )

    def divergence(self, u: Floats) -> Floats:
        """B u."""
        result = np.empty(len(self._part))
        self._library.call("constraint_divergence", self._struct, u.reshape(self._shape), result)
        return result

    def force(self, p: Floats) -> Floats:
        """B^T p."""
        result = np.zeros(self._shape)
        self._library.call("constraint_add_force", self._struct, p.reshape(len(self._part)), result)
        return result

    def flux_energy(self, u: Floats, weights: Floats) -> float:
        """What u . B^T W B u would be if no fluxes cancelled: the scale of its rounding error."""
        return float(self._library.call("constraint_flux_energy", self._struct, weights, u))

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
    gain: float,
) -> tuple[Floats, Floats, float]:
    """u, p and a new `gain`, given `invert`, which applies the inverse of K.

    `gain` is the velocity's error over |r|: the inverse of the inf-sup constant, which is large in
    long channels. Each step measures it. Pass infinity if it is not known yet.
    """
    u = invert(f + constraint.force(penalty * weights * g))
    p = np.zeros(len(g))
    r = constraint.attainable(constraint.divergence(u) - g, weights)
    direction = np.zeros(len(g))
    previous = np.inf
    for step in range(_MAX_STEPS):
        z = penalty * weights * r
        pressure = p + z
        product = dot(r, z)
        size_r = sqrt(product / penalty)
        size_u = sqrt(abs(dot(u, f) - dot(r + g, pressure)))
        size_p = sqrt(dot(pressure, pressure / weights))
        least_gain = size_p / size_u if size_u and not step else 0.0
        error = size_r * max(_SLACK, gain, least_gain) / _SLACK
        if not (error > tolerance * size_u and size_r > _ROUND_OFF * (size_u + size_p)):
            break
        direction = z + product / previous * direction
        response = invert(constraint.force(direction))
        change = constraint.divergence(response)
        curvature = dot(direction, change)
        if not curvature > 0:
            break
        length = product / curvature
        p += length * direction
        u -= length * response
        r = constraint.attainable(r - length * change, weights)
        previous = product
        gain = max(gain if step else 0.0, sqrt(penalty * max(length - 1, 0.0)))
    else:
        log.warning(f"the pressure iteration stopped after {_MAX_STEPS} steps, unconverged")
    return u, p + penalty * weights * r, gain


def dot(a: Floats, b: Floats) -> float:
    return float(products(a.ravel(), [b.ravel()])[0])

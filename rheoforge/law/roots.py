"""This module finds the shear rates at which a relation holds for several stresses."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from rheoforge.arrays import Floats, Ints
from rheoforge.formula.evaluation import Formula
from rheoforge.law.poles import with_rate

_STRESSES = np.logspace(-30, 30, 32 * 60 + 1)


def roots(relation: Formula, values: Mapping[str, float], rates: Floats) -> tuple[Ints, Floats]:
    """Return each root of a relation: the index (m,) of its rate, and its stress (m,).

    Two roots within 7 % of each other may be missed.
    """

    def residual(rate: Floats, stress: Floats) -> Floats:
        return relation.evaluate({**with_rate(values, rate), "tau": stress})

    found = residual(rates[:, None], _STRESSES)
    above, below = found > 0, found <= 0
    rows, columns = np.nonzero(above[:, :-1] & below[:, 1:] | below[:, :-1] & above[:, 1:])
    low, high = _STRESSES[columns], _STRESSES[columns + 1]
    for _ in range(30):
        middle = (low + high) / 2
        at_middle = residual(rates[rows], middle)
        is_low = (at_middle > 0) == above[rows, columns]
        low, high = np.where(is_low, middle, low), np.where(is_low, high, middle)
    # The sign changes at a pole too, but there the residual grows as the interval shrinks.
    at_ends = np.maximum(np.abs(found[rows, columns]), np.abs(found[rows, columns + 1]))
    is_root = np.abs(at_middle) <= at_ends
    return rows[is_root], high[is_root]


def several_stresses(relation: Formula, values: Mapping[str, float], rates: Floats) -> str:
    """Return a sentence on those of the rising rates (n,) that have several stresses, or ""."""
    rows, stresses = roots(relation, values, rates)
    several = np.flatnonzero(np.bincount(rows) > 1)
    if not several.size:
        return ""
    middle = several[len(several) // 2]
    listed = ", ".join(f"{stress:.4g}" for stress in stresses[rows == middle][:4])
    return (
        f"the relation has several stresses for one shear rate, such as tau = {listed} at "
        f"gdot = {rates[middle]:.4g}; the lowest that rises with the rate is used"
    )

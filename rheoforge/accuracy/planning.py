"""Choosing a round's degree and the cells that it splits, for the least work.

A cell's roughness, its defect over its dissipation, is about s^(k + 1) if each degree gains the
factor s. So it predicts what a higher degree would gain there, and what a split would. A cell with
a large s holds a singularity or a kink, where degrees gain little.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from rheoforge.abi import CellSpec
from rheoforge.arrays import Floats, Ints

# Above these degrees, compiling and assembling cost more than the same gain by splits.
_HIGHEST_DEGREE = {2: 6, 3: 4}
_HIGHEST_AT_KINKS, KINKED = {2: 3, 3: 2}, 0.2  # where this share of the error has s = 1
_DEGREE_STEP = {2: 2, 3: 1}
_NEW_CELLS = {2: 3.5, 3: 9.0}  # what one split costs, with the neighbours' added faces
ROUGH = 0.15  # the s from which a cell counts as singular
_LEAST_SPLIT_GAIN = 3.0
# The least power of k + 1 at which an error falls. It is 2 at a sharp edge, but most rough cells
# hold only the middle of a thinning flow.
_ALGEBRAIC = 5
# Each round costs this many times the last or more, so that all together cost little more than it.
_LEAST_GROWTH, _LEAST_FINAL_GROWTH, _MOST_GROWTH = 2.0, 1.3, 4.0
_SMALL = {2: 2e5, 3: 4e5}  # below this work, a round's time is mostly fixed


@dataclass(frozen=True, eq=False)
class Plan:
    """A degree, the cells to split, and the predicted factors of the work and of the error."""

    degree: int
    cells: Ints  # one that is listed twice has its children split too
    growth: float
    gain: float


def decay_rates(roughness: Floats, degree: int) -> Floats:
    """Return each cell's s."""
    return np.asarray(np.minimum(roughness ** (1 / (degree + 1)), 1.0))


def planned(spec: CellSpec, errors: Floats, decay: Floats, gain: float, room: float) -> Plan:
    """Return the cheapest plan that divides the sum of the cells' `errors` by `gain`.

    If that is too far for one round, return the plan that gains most for its work. The work grows
    by at most the factor `room`.
    """
    dimension, work = spec.dimension, len(errors) * spec.block**2
    least = max(_LEAST_GROWTH, min(_SMALL[dimension] / work, _MOST_GROWTH))
    most = min(max(_MOST_GROWTH, _SMALL[dimension] / work), room)
    highest = min(spec.degree + _DEGREE_STEP[dimension], _HIGHEST_DEGREE[dimension])
    if errors[decay == 1].sum() > KINKED * errors.sum():  # Newton's method slows down there too
        highest = min(highest, _HIGHEST_AT_KINKS[dimension])
    reaching: list[Plan] = []
    others: list[Plan] = []
    for degree in range(spec.degree, max(highest, spec.degree) + 1):
        order, growths, gains = _outlook(spec, degree, errors, decay)
        if not (affordable := int(np.searchsorted(growths, most, side="right"))):
            break
        enough = max(np.searchsorted(gains, gain), np.searchsorted(growths, _LEAST_FINAL_GROWTH))
        count = int(enough)
        if enough >= affordable:
            first = min(int(np.searchsorted(growths, least)), affordable - 1)
            rates = np.log(gains[first:affordable]) / np.log(growths[first:affordable] + 1e-9)
            count = first + int(rates.argmax())
        plan = Plan(degree, np.sort(order[:count]), float(growths[count]), float(gains[count]))
        (reaching if enough < affordable else others).append(plan)
    if reaching:
        return min(reaching, key=lambda plan: plan.growth)
    return max(others, key=lambda plan: np.log(plan.gain) / np.log(plan.growth + 1e-9))


def _outlook(
    spec: CellSpec, degree: int, errors: Floats, decay: Floats
) -> tuple[Ints, Floats, Floats]:
    """Rank the cells for splitting at a new degree, and predict the growth and the gain.

    Both have an entry for each count of splits, from none to all.
    """
    algebraic = ((spec.degree + 1) / (degree + 1)) ** _ALGEBRAIC
    shares = np.minimum((decay / ROUGH * 0.5) ** (degree - spec.degree), algebraic)
    left = errors * np.where(decay < 1, shares, 1.0)
    kept = np.clip(decay, 4.0 ** -(degree + 1), 1 / _LEAST_SPLIT_GAIN)
    saved, costs = left * (1 - kept), np.full(len(left), _NEW_CELLS[spec.dimension])
    if spec.dimension == 2:  # a second level is cheap enough in the plane
        saved, costs = np.append(saved, saved * kept), np.append(costs, 4 * costs)
    order = np.argsort(-saved / costs, kind="stable")
    remaining = left.sum() - np.append(0, saved[order].cumsum())
    growths = 1 + np.append(0, costs[order].cumsum()) / len(errors)
    growths *= (replace(spec, degree=degree).block / spec.block) ** 2
    total = errors.sum() or 1.0
    return (
        order % len(errors),
        growths,
        np.maximum(total / np.maximum(remaining, 1e-15 * total), 1.0),
    )

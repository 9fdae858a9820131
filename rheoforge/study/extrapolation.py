"""The limit of one number under refinement, and how far the finest value may lie from it.

This is Richardson's extrapolation, value(h) = limit + C h^p, with the order p taken from the last
three meshes. Sizes h run from coarse to fine.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from scipy.optimize import brentq

_SAFETY = 1.25
_SAFETY_WITHOUT_ORDER = 3.0
_SLOWEST = 0.2  # a lower order cannot be told from logarithmic growth
_SMALL = 1e-3  # of the scale: changes below this are taken for scatter, not for growth


class Limit(NamedTuple):
    """How a series of values behaves, and where it tends."""

    behaviour: str  # steady, converging, irregular, diverging, or unknown after two meshes
    extrapolated: float | None
    error: float | None  # covers the finest value and the extrapolated one
    order: float | None = None


def observed_orders(sizes: Sequence[float], errors: Sequence[float]) -> list[float | None]:
    """Return the order between each mesh and the next, or None beside an error of zero."""
    return [
        math.log(errors[i] / errors[i + 1]) / math.log(sizes[i] / sizes[i + 1])
        if 0 < errors[i] < math.inf and 0 < errors[i + 1] < math.inf
        else None
        for i in range(len(sizes) - 1)
    ]


def extrapolate(
    sizes: Sequence[float], values: Sequence[float], degree: int, scale: float, noise: float
) -> Limit:
    """Estimate the limit of two or more values.

    `scale` is the typical size of such values, and `noise` the solver's relative error in them.
    """
    changes = [fine - coarse for coarse, fine in zip(values, values[1:], strict=False)]
    finest, recent = values[-1], max(map(abs, changes[-2:]))
    if recent <= noise * scale:
        return Limit("steady", finest, noise * scale)
    ratio = sizes[-2] / sizes[-1]
    if len(values) == 2:
        return Limit("unknown", finest, _SAFETY_WITHOUT_ORDER * recent / (ratio - 1))
    before, last = changes[-2:]
    order = _order(sizes[-3:], before, last)
    if order is not None and order > _SLOWEST:
        # A high order may be luck, as when the error changes sign, so the estimate caps it,
        # and is never less than the last change.
        earlier = _order(sizes[-4:-1], changes[-3], before) if len(changes) > 2 else None
        trusted = min(order, degree + 1, earlier if earlier and earlier > _SLOWEST else math.inf)
        coarse, middle, fine = ((size / sizes[-1]) ** trusted for size in sizes[-3:])
        error = _SAFETY * max(abs(before) * fine / (coarse - middle), abs(last))
        return Limit("converging", finest + last / (ratio**order - 1), error, order)
    calming = len(changes) > 2 and recent < abs(changes[-3]) / 2
    if order is None or calming or recent < _SMALL * scale:
        spread = abs(last) + abs(before) / (sizes[-3] / sizes[-2]) ** 2
        return Limit("irregular", finest, _SAFETY * spread / min(ratio - 1, 1))
    return Limit("diverging", None, None)


def _order(sizes: Sequence[float], before: float, last: float) -> float | None:
    """Return the p, from 0 to 30, for which C h^p makes both changes; None for unlike signs."""
    if not (min(before, last) > 0 or max(before, last) < 0):
        return None
    first, second = math.log(sizes[0] / sizes[1]), math.log(sizes[1] / sizes[2])

    def excess(order: float) -> float:
        return -math.expm1(order * first) / math.expm1(-order * second) - before / last

    low, high = 1e-6, 30.0
    if excess(low) >= 0:
        return 0.0
    return high if excess(high) <= 0 else float(brentq(excess, low, high))

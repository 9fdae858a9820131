"""This module samples the steady flows of a law with memory, and says what is amiss in them."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.law.homogeneous import XY, equations_of
from rheoforge.law.law import Law
from rheoforge.law.rheometer import FLOW_NAMES, steady_reading
from rheoforge.law.steady import SteadyCurve, rest_unknowns, settle

Values = Mapping[str, float]
_FALLS = -1e-6  # a log-slope of the stress that is below zero by more than round-off


def natural_rates(law: Law, values: Values) -> tuple[float, float]:
    """Return the lowest and highest rates at which the memory starts to matter.

    They are those at which the conformations relax at rest, or else those at which shear has
    moved the states by a third of their way.
    """
    equations = equations_of(law)
    if law.conformation:
        rest, shears = rest_unknowns(equations, values, 1), equations.entries[XY]
        slopes = equations.evaluate("shear", np.array([1e-100]), rest, values)[1][0]
        speeds = np.abs(np.diag(slopes)[shears])
        if (speeds := speeds[(speeds > 1e-30) & (speeds < 1e30)]).size:
            return float(speeds.min()), float(speeds.max())
    rate = np.logspace(-20, 20, 81)
    start = rest_unknowns(equations, values, len(rate))
    y = settle(equations, "shear", rate, values, start).unknowns
    with np.errstate(all="ignore"):
        moved = np.nan_to_num(np.abs(y - start) / np.fmax(np.abs(start), np.minimum(np.abs(y), 1)))
    passed = moved > np.minimum(moved.max(axis=0), 1) / 3
    found = rate[passed.argmax(axis=0)[passed.any(axis=0) & ~passed[0]]]
    return (float(found.min()), float(found.max())) if found.size else (1.0, 1.0)


def surveyed_rates(law: Law, values: Values) -> Floats:
    """Return the rates (n,) at which a check samples the steady flows."""
    low, high = natural_rates(law, values)
    return np.geomspace(low / 1e4, high * 1e5, round(24 * (9 + np.log10(high / low))))


def falling_shear(law: Law, values: Values, rates: Floats) -> list[tuple[float, float]]:
    """Return the ranges in which the steady shear stress falls, among rising `rates` (n,).

    A range that reaches an end of the rates is left open, at 0 or inf.
    """
    curve = SteadyCurve(law)
    for _ in range(3):
        viscosity, slope = curve.evaluate(rates, values)
        stress = viscosity * rates
        down = 1 + slope < _FALLS
        # The stress may also drop between two samples at which it rises.
        drops = (stress[1:] < stress[:-1] * (1 + _FALLS)) & ~down[:-1] & ~down[1:]
        edges = np.flatnonzero(np.diff(down) | drops)
        down[:-1] |= drops
        sampled = rates
        if not edges.size:
            break
        finer = np.geomspace(rates[edges], rates[edges + 1], 17)[1:-1]
        rates = np.sort(np.concatenate([rates, finer.ravel()]))
    ends = np.concatenate([[0.0], sampled[1:], [np.inf]])
    found = ends[np.flatnonzero(np.diff(down, prepend=False, append=False))].tolist()
    return list(zip(found[::2], found[1::2], strict=True))


def unsteady_flows(law: Law, values: Values, rates: Floats) -> dict[str, list[str]]:
    """Return for each flow a sentence on each way in which some `rates` have no steady state."""
    said = {}
    for flow, name in FLOW_NAMES.items():
        reading, said[flow] = steady_reading(law, values, rates, flow)
        grows = np.isinf(reading.stress)
        if grows[-1] and (first := int(grows.argmax())) and grows[first:].all():
            low, high = rates[first - 1 : first + 1]
            for _ in range(3):
                finer = np.geomspace(low, high, 33)[1:-1]
                is_finite = np.isfinite(steady_reading(law, values, finer, flow)[0].stress)
                low, high = finer[is_finite].max(initial=low), finer[~is_finite].min(initial=high)
            said[flow][0] = (
                f"there is no steady {name} at rates above {high:.4g}: "
                "the stress grows without bound"
            )
    return said

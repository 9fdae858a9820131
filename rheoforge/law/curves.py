"""This module samples a flow curve, the shear stress against the shear rate, from its kernel.

It needs no SymPy, so every run can afford it.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from rheoforge.abi import UNKNOWN_INPUTS
from rheoforge.arrays import Bools, Floats
from rheoforge.errors import InputError, excerpt
from rheoforge.formula.syntax import Node, replaced, unparse
from rheoforge.law.fluid import Fluid
from rheoforge.law.law import Law, flow_inputs, has_memory
from rheoforge.law.response import curve_kernel

Values = Mapping[str, float]
Range = tuple[float, float]
DECADES = 30  # sampled on either side of 1
GRID = np.logspace(-DECADES, DECADES, 64 * DECADES + 1)


@dataclass(frozen=True, eq=False)
class Samples:
    """Samples hold a curve f at n rising values of its variable.

    The curve is the stress as a function of the rate, or the rate as a function of the stress.
    """

    variable: Floats
    ratio: Floats  # f over the variable
    growth: Floats  # d ln f / d ln variable

    @property
    def valid(self) -> Bools:
        """Whether each sample (n,) is positive and well within the range of doubles."""
        return (self.ratio > 1e-290) & (self.ratio < 1e290) & np.isfinite(self.growth)

    def rise(self) -> Floats:
        """Return the change of ln f over each interval (n - 1,); NaN beside an invalid sample."""
        return np.diff(np.log(np.where(self.valid, self.ratio, np.nan)) + np.log(self.variable))

    def ranges(self, at: Bools) -> list[Range]:
        """Return the runs of intervals marked in `at` (n - 1,), with 0 or inf for an open end."""
        ends = np.concatenate([[0.0], self.variable[1:-1], [math.inf]])
        edges = ends[np.flatnonzero(np.diff(at, prepend=False, append=False))].tolist()
        return list(zip(edges[::2], edges[1::2], strict=True))

    def falling(self) -> list[Range]:
        """Return the ranges of the variable in which the curve falls."""
        down = self.valid & (self.growth < -1e-9)
        return self.ranges(down[:-1] & down[1:] | (self.rise() < -1e-7))


def predicted_orders(r: float, degree: int) -> tuple[float, float]:
    """Return the proven orders of the velocity, in the strain norm, and of the pressure.

    The stress grows as gdot^(r - 1), and `degree` is that of the method.
    """
    if r < 2:
        return (degree + 1) * (r - 1), (degree + 1) * (r - 1) ** 2
    return (degree + 1) / (r - 1), (degree + 1) / (r - 1)


def flow_values(fluid: Fluid, values: Values | None = None) -> dict[str, float]:
    """Return a number for each input: from `values`, else the fluid's own, or 0 for an unknown."""
    chosen = {**dict.fromkeys(UNKNOWN_INPUTS, 0.0), **(values or {})}
    for name in flow_inputs(fluid.law):
        if name not in chosen:
            quantity = fluid.parameters.get(name)
            value = quantity.uniform(fluid.parameters) if quantity else None
            if value is None:
                raise InputError(
                    f"{excerpt(name)} varies in space, so the fluid has no single flow curve; "
                    "give a representative value for it"
                )
            chosen[name] = value
    return {name: float(chosen[name]) for name in flow_inputs(fluid.law)}


def falling_ranges(fluid: Fluid, values: Values | None = None) -> list[Range]:
    """Return the ranges of shear rate in which the stress falls. They may reach 0 or inf.

    An S-shaped `shear_rate` law has several stresses for each rate in its range. A tensor law has
    no single flow curve, and gives none. Inputs that vary in space need a number in `values`.
    """
    law = fluid.law
    if has_memory(law):
        from rheoforge.law.survey import falling_shear, surveyed_rates

        values = flow_values(fluid, values)
        return falling_shear(law, values, surveyed_rates(law, values))
    if law.is_tensor:
        return []
    values = flow_values(fluid, values)
    if law.form == "shear_rate" and law.parsed:
        # The plain formula is enough to rule out a fold, which saves compiling a second kernel.
        rate = law.parsed.evaluate({**values, "tau": GRID})
        if not np.any(rate[1:] < rate[:-1] * (1 - 1e-9)):
            return []
    samples = sample(law, values)
    falling = samples.falling()
    if law.form == "shear_rate":
        # A rate that never rises again, as in Peierls creep, has only the branch that is used.
        rising = samples.variable[samples.valid & (samples.growth > 1e-9)]
        falling = [found for found in falling if (rising > found[1]).any()]
    return [rates_of(law, values, found) for found in falling]


def growth_exponent(fluid: Fluid, values: Values | None = None) -> float | None:
    """Return the r > 1 for which the stress grows as gdot^(r - 1) at high rates, or None."""
    values = flow_values(fluid, values)
    power = end_power(fluid.law, values, +1)
    return None if power is None or power < 1e-9 else tidy(power + 1, values)


def end_power(law: Law, values: Values, side: int) -> float | None:
    """Return the limit of d ln stress / d ln rate at rest (side -1) or at high rates (side +1).

    The result is None if the slope does not settle.
    """
    # Each row is a ladder of four ever more extreme rates.
    # The first whose stresses stay within doubles is used.
    rates = 10.0 ** (side * np.outer([280, 140, 70, 35, 17], [0.4, 0.6, 0.8, 1.0]))
    ladders = evaluate(law, values, rates.ravel())
    for valid, growth in zip(
        ladders.valid.reshape(-1, 4), ladders.growth.reshape(-1, 4), strict=True
    ):
        if not valid.all():
            continue
        change = np.diff(growth)
        if abs(change[-1]) < max(1e-11, 1e-6 * abs(change[-2])):
            return float(growth[-1])
        # A correction that is a power of the rate shrinks geometrically up the ladder, so Aitken's
        # extrapolation removes it. One that is a logarithm does not, and gives no limit.
        with np.errstate(all="ignore"):
            limits = growth[2:] - change[1:] ** 2 / np.diff(change)
        settled = abs(limits[1] - limits[0]) < 0.01 * abs(change[-1]) < 0.005 * abs(change[-2])
        return float(limits[1]) if settled else None
    return None


def tidy(r: float, values: Values) -> float:
    """Remove an exponent's round-off. If it is n, n + 1 or 1 + 1/n for a value n, return that."""
    for value in values.values():
        for candidate in (value, value + 1, 1 + 1 / value if value else 0.0):
            if abs(candidate - r) < 1e-10:
                return float(candidate)
    return round(r, 10)


def evaluate(law: Law, values: Values, variable: Floats) -> Samples:
    """Sample the law's kernel at the given values (n,) of its variable."""
    ratio, slope = curve_kernel(law).evaluate(variable, values)
    return Samples(variable, ratio, 1 + slope)


def sample(law: Law, values: Values) -> Samples:
    """Sample the law in its own variable, more finely where it turns or may hide a drop."""
    law = explicit(law)
    samples = evaluate(law, values, GRID)
    for _ in range(4):
        variable, growth = samples.variable, np.where(samples.valid, samples.growth, 1.0)
        least = np.minimum(growth[:-1], growth[1:]) * np.diff(np.log(variable))
        marked = np.diff(growth < -1e-9) | (samples.rise() < least - 1e-4)
        marked |= np.diff(samples.ratio > 0) | np.diff(np.abs(growth) < 1e-13)
        if not (cut := np.flatnonzero(marked)[:64]).size:
            break
        finer = np.geomspace(variable[cut], variable[cut + 1], 17)[1:-1]
        samples = evaluate(law, values, np.sort(np.concatenate([variable, finer.ravel()])))
    return samples


def explicit(law: Law) -> Law:
    """Return a law whose kernel needs no inversion. A `shear_rate` law has its axes swapped."""
    return _swapped(law) if law.form == "shear_rate" else law


def rates_of(law: Law, values: Values, found: Range) -> Range:
    """Return the shear rates that a range of the law's own variable covers."""
    if law.form != "shear_rate":
        return found
    low, high = np.clip(found, GRID[0], GRID[-1])
    stress = np.geomspace(low, high, 65)
    rate = np.nan_to_num(stress * evaluate(explicit(law), values, stress).ratio)
    return 0.0 if math.isinf(found[1]) else max(float(rate.min()), 0.0), float(rate.max())


@lru_cache(maxsize=32)
def _swapped(law: Law) -> Law:
    assert law.parsed
    rate = Node("name", name="gdot")
    tree = replaced(law.parsed.tree, lambda node: rate if node.name == "tau" else None)
    return Law(shear_stress=unparse(tree))

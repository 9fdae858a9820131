"""This module warns where a flow has taken its law to inputs at which it means nothing."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.law import curves
from rheoforge.law.curves import Range
from rheoforge.law.fluid import Fluid
from rheoforge.law.law import Law
from rheoforge.law.poles import Divisor, Inputs, divisors, with_rate
from rheoforge.runtime.hho.law_kernel import REST_RATE

_REMEDY = "check the parameters and their units, or bound the divisor with Max"


def domain_remarks(fluid: Fluid, values: Inputs, rates: Range, pressures: Range) -> list[str]:
    """Return a warning for each pole that a flow reaches, and for rates that no stress gives.

    Args:
        fluid: The fluid of one zone.
        values: Each input but the pressure: a number, or its values (n,) across the zone.
        rates: The lowest and highest shear rates of the flow.
        pressures: Its lowest and highest pressures.
    """
    law = fluid.law
    if not law.parsed:
        return []
    rates = max(rates[0], REST_RATE), max(rates[1], REST_RATE)
    remarks: list[str] = []
    for divisor in divisors(law.parsed, law.is_tensor):
        remarks += _pole(law, divisor, _extremes(divisor, values, rates, pressures))
    if law.form == "shear_rate":
        typical = {name: float(np.median(value)) for name, value in values.items()}
        remarks += _out_of_reach(law, typical | {"p": sum(pressures) / 2}, rates)
    if law.form == "relation":
        remarks += _root_faults(law, values, rates, pressures)
    return list(dict.fromkeys(remarks))


def _extremes(
    divisor: Divisor, values: Inputs, rates: Range, pressures: Range
) -> list[dict[str, float]]:
    """Return the inputs at which a divisor is least and greatest, or none if it never divides."""
    rate, pressure = np.geomspace(*rates, 5)[:, None, None], np.array(pressures)[:, None]
    grid = with_rate({**values, "p": pressure}, rate)
    found = divisor.value.evaluate(grid)
    if not (found <= 0).any():
        return []
    shape = np.broadcast_shapes(*map(np.shape, grid.values()))
    found = np.broadcast_to(found, shape)
    return [
        {name: float(np.broadcast_to(value, shape).flat[index]) for name, value in grid.items()}
        for index in (np.nanargmin(found), np.nanargmax(found))
    ]


def _pole(law: Law, divisor: Divisor, extremes: list[dict[str, float]]) -> Iterator[str]:
    if not extremes or divisor.value.evaluate(extremes[0]) == 0:
        return
    least, greatest = extremes
    if divisor.value.evaluate(greatest) > 0:
        if pole := _pole_between(law, divisor, least, greatest):
            moving = (n for n in divisor.value.ordered_names if least[n] != greatest[n])
            yield (
                f"the law has a pole at {', '.join(f'{n} = {pole[n]:.4g}' for n in moving)}, which "
                f"the flow passes: the divisor {divisor.describe(least)}, and positive elsewhere, "
                f"so the law means nothing on one side; {_REMEDY}"
            )
    elif divisor.is_sided:
        yield (
            f"the law seems to be used past a pole, where it means nothing: the divisor "
            f"{divisor.describe(least)}; {_REMEDY}"
        )


def _pole_between(
    law: Law, divisor: Divisor, negative: dict[str, float], positive: dict[str, float]
) -> dict[str, float] | None:
    """Return the inputs at the divisor's zero, unless the law is regular there, as sin(x)/x is."""

    def between(share: Floats) -> dict[str, float | Floats]:
        mixed = {name: low + share * (positive[name] - low) for name, low in negative.items()}
        return with_rate(mixed, negative["gdot"] ** (1 - share) * positive["gdot"] ** share)

    shares = np.array([0.0, 1.0])
    for _ in range(8):
        shares = np.linspace(shares[0], shares[1], 65)
        found = divisor.value.evaluate(between(shares))
        first = int(np.argmax(~(found < 0)))
        if np.isnan(found[first]):  # another branch of the formula takes over
            return None
        shares = shares[max(first, 1) - 1 :][:2]
    near = between(shares[1] + np.array([-1e-5, -1e-7, 1e-7, 1e-5]))
    viscosity, _ = law.kernel().evaluate(near["gdot"], near)
    if np.isfinite(viscosity).all() and 0 < viscosity.max() < 2 * viscosity.min():
        return None
    return {name: float(np.ravel(value)[0]) for name, value in between(shares[1:]).items()}


def _root_faults(law: Law, values: Inputs, rates: Range, pressures: Range) -> list[str]:
    """Warn if a relation has no stress, or several, at a rate that the flow may reach."""
    from rheoforge.law.roots import several_stresses

    assert law.parsed
    # A flow is sampled cell by cell, so its lowest rates are known only roughly.
    sampled = np.geomspace(max(rates[0], 1e-6 * rates[1]), rates[1], 129)
    for inputs in _telling_inputs(values, pressures if "p" in law.inputs else (0.0, 0.0)):
        if (missing := sampled[~(law.kernel().evaluate(sampled, inputs)[0] >= 0)]).size:
            return [
                f"no positive stress satisfies the relation at shear rates from {missing[0]:.4g} "
                f"to {missing[-1]:.4g}, which the flow reaches; check its signs and parameters"
            ]
        if several := several_stresses(law.parsed, inputs, sampled):
            return [f"{several}, so the solution may not be unique"]
    return []


def _telling_inputs(values: Inputs, pressures: Range) -> Iterator[dict[str, float]]:
    """Yield the inputs of the cells in which one is least or greatest, at each of two pressures."""
    cells = {int(end(value)) for value in values.values() for end in (np.argmin, np.argmax)}
    for cell in sorted(cells or {0}):
        there = {name: float(np.ravel(v)[cell % np.size(v)]) for name, v in values.items()}
        yield from (there | {"p": pressure} for pressure in sorted({*pressures}))


def _out_of_reach(law: Law, values: dict[str, float], rates: Range) -> Iterator[str]:
    """Warn if a `shear_rate` law has no stress for the lowest or the highest rate."""
    assert law.parsed
    viscosity, _ = law.kernel().evaluate(rates, values)
    if not np.isnan(viscosity).any():
        return
    given = law.parsed.evaluate({**values, "tau": curves.GRID})
    given = np.where(given > 0, given, 0)
    if np.isnan(viscosity[0]) and rates[0] < given[0]:
        yield (
            f"no stress gives a shear rate below {given[0]:.4g}, the law's rate at zero stress; "
            "make the rate vanish with tau, as with a factor tau^2 or a sinh"
        )
    if np.isnan(viscosity[1]) and rates[1] > given.max():
        yield (
            f"no stress gives a shear rate above {given.max():.4g}, but the flow needs "
            f"{rates[1]:.4g}; slow the flow, or add a term that keeps rising with tau"
        )

"""Warnings about a law over the shear rates that its flow has reached."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from rheoforge.arrays import Ints
from rheoforge.errors import InputError
from rheoforge.law.curves import falling_ranges, flow_values
from rheoforge.law.domain import domain_remarks
from rheoforge.model.zones import Zone, Zones
from rheoforge.results.results import Results
from rheoforge.results.shares import volume_share

# A law is singular at rest if its viscosity still goes as this power of the rate at the floor.
_SINGULAR_SLOPE = 1e-3
# The rate is zero somewhere in most flows, so this share may lie below any range without a warning.
_STILL_SHARE = 1e-2


def law_remarks(
    results: Results, zones: Zones, typical: Sequence[dict[str, float]]
) -> tuple[list[str], dict[str, Any]]:
    """Return warnings, and entries for the summary. `typical` has each zone's mean inputs."""
    strain, volumes = results.coefficients.strain, results.basis.volumes
    # The bases are orthonormal: these are each cell's root mean square rate, and its variation.
    mean = np.sqrt(2 * np.einsum("nam,nam->n", strain, strain))
    spread = np.sqrt(2 * np.einsum("nam,nam->n", strain[:, :, 1:], strain[:, :, 1:]))
    pressure = float(np.average(results.coefficients.pressure[:, 0, 0], weights=volumes))
    remarks: list[str] = []
    extras: dict[str, Any] = {}
    for number, zone in enumerate(zones):
        own, values = np.flatnonzero(zones.of_cell == number), typical[number] | {"p": pressure}
        beyond, centres = partial(_share_beyond, results, own), results.mesh.cell_centres[own]
        solved = results.zones[results.zones.of_cell[own[0]]] if results.zones.scalars else None
        if solved:  # the given `zones` have only their reference values
            inputs = results.zones.inputs(solved, centres, own)
            if solved.fluid.law.conformation:  # the solvent's law has further inputs
                inputs = zones.inputs(zone, centres, own) | inputs
            remarks += _out_of_range(results, solved, own)
            values |= {name: float(np.median(found)) for name, found in inputs.items()}
        else:
            inputs = zones.inputs(zone, centres, own)
        remarks += _falling(zone, values, beyond)
        rates = float((mean - spread)[own].min()), float((mean + spread)[own].max())
        means = results.coefficients.pressure[own, 0, 0]
        poles = domain_remarks(zone.fluid, inputs, rates, (float(means.min()), float(means.max())))
        remarks += [f"{zone.key}: {pole}" for pole in poles]
        if not results.converged:
            remarks += _jumps(zone, values, rates[1])
        slope = zone.fluid.law.kernel().evaluate(np.array([results.floor]), values)[1][0]
        if abs(slope) > _SINGULAR_SLOPE:
            extras["regularization"] = (
                f"the viscosity is {'zero' if slope > 0 else 'infinite'} at rest, "
                f"so it is regularised: gdot is sqrt(gdot^2 + {results.floor:.2g}^2)"
            )
        if zone.fluid.fitted_range:
            low, high = zone.fluid.fitted_range
            outside = {"below": beyond(low, -1), "above": beyond(high, +1)}
            extras.setdefault("outside_fitted_range", {})[zone.key] = outside
            if outside["below"] > _STILL_SHARE or outside["above"]:
                remarks.append(
                    f"{zone.key}: the law was fitted from {low:g} to {high:g}, and the shear "
                    f"rate is below that in {100 * outside['below']:.3g} % of the volume and above "
                    f"it in {100 * outside['above']:.3g} %"
                )
    return remarks, extras


def _out_of_range(results: Results, zone: Zone, cells: Ints) -> Iterator[str]:
    """Warn if the scalars, at the cells' centres, give what would be refused as a parameter."""
    if not results.converged:
        return
    centres, zones = results.mesh.cell_centres[cells], results.zones
    scalars = zones.scalars_in(zone)
    try:
        fluid = zone.fluid.replace({name: partial(own, cells) for name, own in scalars.items()})
        fluid.check()
        fluid.values(centres, zones.field_values(centres, cells))
    except InputError as error:
        yield f"{zone.key}: in the solved flow, {error}"


def _share_beyond(results: Results, cells: Ints, rate: float, side: int) -> float:
    """Return the share of some cells whose shear rate is above (side +1) or below (-1) a rate."""
    if not 0 < rate < np.inf:
        return float((rate > 0) == (side < 0))
    level = rate * (1 + side * 1e-9)  # a rate that equals it but for rounding is not beyond it
    return volume_share(results, cells, lambda sample: side * (sample.shear_rate - level))


def _falling(
    zone: Zone, values: dict[str, float], beyond: Callable[[float, int], float]
) -> Iterator[str]:
    """Warn of each range of rates that the flow reaches and in which the stress falls."""
    if not zone.fluid.law.parsed or not {"gdot", "edot", "tau"} & zone.fluid.law.parsed.names:
        return
    for low, high in falling_ranges(zone.fluid, values):
        # A flow that has jumped the range has bands, whose places the law does not decide.
        if (reached := beyond(low, +1)) and beyond(high, -1):
            yield (
                f"{zone.key}: the shear stress falls between the shear rates {low:.4g} and "
                f"{high:.4g}, which {100 * reached:.3g} % of the volume reaches; the "
                "law is not monotone there, so the solution may not be unique"
            )


def _jumps(zone: Zone, values: dict[str, float], highest_rate: float) -> list[str]:
    """Warn of each jump in the flow curve below the highest rate that the flow reaches."""
    from rheoforge.law.shape import shape_of  # only a run that fails needs it

    law = zone.fluid.law
    if law.is_tensor or law.form == "shear_rate":  # a jump in the rate does no harm
        return []
    return [
        f"{zone.key}: the shear stress jumps at the shear rate {rate:.4g}, so no rate gives a "
        "stress within the jump and the solve may never settle; make the law's branches meet"
        for rate in shape_of(law, flow_values(zone.fluid, values)).jumps
        if rate <= highest_rate
    ]

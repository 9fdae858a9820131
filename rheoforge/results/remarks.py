"""Warnings about a law over the shear rates that its flow has reached."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.law.curves import falling_ranges, flow_values
from rheoforge.law.shape import shape_of
from rheoforge.model.zones import Zone, Zones
from rheoforge.results.results import Results

# A law is singular at rest if its viscosity still goes as this power of the rate at the floor.
_SINGULAR_SLOPE = 1e-3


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
        own, values = zones.of_cell == number, typical[number] | {"p": pressure}
        shares = volumes[own] / volumes[own].sum()
        remarks += _falling(zone, values, mean[own], spread[own], shares)
        if not results.converged:
            remarks += _jumps(zone, values, float((mean + spread)[own].max()))
        slope = zone.fluid.law.kernel().evaluate(np.array([results.floor]), values)[1][0]
        if abs(slope) > _SINGULAR_SLOPE:
            extras["regularization"] = (
                f"the viscosity is {'zero' if slope > 0 else 'infinite'} at rest, "
                f"so it is regularised: gdot is sqrt(gdot^2 + {results.floor:.2g}^2)"
            )
        if zone.fluid.fitted_range:
            low, high = zone.fluid.fitted_range
            outside = {
                "below": float(shares @ (mean[own] < low)),
                "above": float(shares @ (mean[own] > high)),
            }
            extras.setdefault("outside_fitted_range", {})[zone.key] = outside
            if any(outside.values()):
                remarks.append(
                    f"{zone.key}: the law was fitted from {low:g} to {high:g}, and the shear "
                    f"rate is below that in {100 * outside['below']:.3g} % of the volume and above "
                    f"it in {100 * outside['above']:.3g} %"
                )
    return remarks, extras


def _falling(
    zone: Zone, values: dict[str, float], mean: Floats, spread: Floats, shares: Floats
) -> Iterator[str]:
    """Warn of each range of rates that the flow reaches and in which the stress falls."""
    if not zone.fluid.law.parsed or not {"gdot", "edot", "tau"} & zone.fluid.law.parsed.names:
        return
    for low, high in falling_ranges(zone.fluid, values):
        # A flow that has jumped the range has bands, whose places the law does not decide.
        reached = mean + spread > low
        if reached.any() and (mean - spread < high).any():
            yield (
                f"{zone.key}: the shear stress falls between the shear rates {low:.4g} and "
                f"{high:.4g}, which {100 * (shares @ reached):.3g} % of the volume reaches; the "
                "law is not monotone there, so the solution may not be unique"
            )


def _jumps(zone: Zone, values: dict[str, float], highest_rate: float) -> list[str]:
    """Warn of each jump in the flow curve below the highest rate that the flow reaches."""
    law = zone.fluid.law
    if law.is_tensor or law.form == "shear_rate":  # a jump in the rate does no harm
        return []
    return [
        f"{zone.key}: the shear stress jumps at the shear rate {rate:.4g}, so no rate gives a "
        "stress within the jump and the solve may never settle; make the law's branches meet"
        for rate in shape_of(law, flow_values(zone.fluid, values)).jumps
        if rate <= highest_rate
    ]

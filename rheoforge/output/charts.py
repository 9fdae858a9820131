"""The report's charts: each law over the shear rates that occurred, and Newton's progress."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from rheoforge.results.results import Results
from rheoforge.results.sampling import Sample
from rheoforge.results.subdivision import midpoint_rule

_DECADES = 8  # below the greatest rate; slower points are as good as at rest
_MOST_DOTS = 4000


def flow_curves(results: Results) -> Figure | None:
    """Draw each law over the shear rates that occurred. Return None for a fluid at rest.

    A law whose inputs vary in space has no single curve, so it is drawn as dots.
    """
    cells, points, weights = midpoint_rule(results.mesh, 1 + (results.mesh.n_cells < 20_000))
    sample = Sample(results, cells, points)
    rates, viscosities = sample.shear_rate, sample.viscosity
    if not rates.max() > 0:
        return None
    moving = rates > rates.max() / 10**_DECADES
    span = np.geomspace(rates[moving].min() / 1.5, rates.max() * 1.5, 201)
    figure = Figure(figsize=(11, 3.4), layout="constrained")
    viscosity, stress, volume = figure.subplots(1, 3, sharex=True)
    for number, zone in enumerate(results.zones):
        own = np.flatnonzero(moving & (results.zones.of_cell[cells] == number))
        if not len(own):
            continue
        own = own[:: -(-len(own) // _MOST_DOTS)]
        name, fluid, inputs = zone.region, zone.fluid, sample.inputs(zone, own)
        if fluid.law.is_tensor or any(np.ndim(value) for value in inputs.values()):
            rate, eta, mark = rates[own], viscosities[own], "."
        else:
            rate, eta, mark = span, fluid.law.kernel().evaluate(span, inputs)[0], "-"
        label = f"region {name[:30]!a}".replace("$", r"\$") if name else "fluid"
        viscosity.loglog(rate, eta, mark, markersize=2, label=label)
        stress.loglog(rate, eta * rate, mark, markersize=2)
        for end in fluid.fitted_range or ():
            if span[0] < end < span[-1]:
                viscosity.axvline(end, color="C3", linestyle=":", label="end of the fitted range")
    if len(viscosity.lines) > 1:
        viscosity.legend(fontsize="small")
    volume.hist(rates[moving], span[::5], weights=100 * weights[moving] / weights.sum())
    labels = {viscosity: "viscosity", stress: "shear stress", volume: "share of the volume (%)"}
    for axes, label in labels.items():
        axes.set(xlabel="shear rate", ylabel=label, xscale="log")
        axes.grid(alpha=0.3)
    return figure


def convergence(results: Results) -> Figure:
    """Draw the relative update of the velocity at each linear solve."""
    figure = Figure(figsize=(5.5, 3), layout="constrained")
    axes = figure.subplots()
    updates = np.array([step["update"] for step in results.history], dtype=float)
    axes.semilogy(np.arange(1, len(updates) + 1), np.maximum(updates, 1e-17), "o-")
    axes.set(xlabel="linear solve", ylabel="relative velocity update")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.grid(alpha=0.3)
    return figure

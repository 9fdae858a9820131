"""Plots a law's flow curve, alone or beside the measured points to which it was fitted."""

from __future__ import annotations

import os

import numpy as np
from matplotlib.figure import Figure

from rheoforge.arrays import Floats
from rheoforge.errors import InputError
from rheoforge.law import Law, curves
from rheoforge.law.curves import Range, Values
from rheoforge.law.drawing import (
    FIGURE_SIZE,
    add_title,
    curved_range,
    draw_curve,
    label_axes,
    plot_fluid,
    save,
)
from rheoforge.law.law import has_memory
from rheoforge.measured.flow_curve import FlowCurve


def plot_law(
    law: Law, values: Values, path: str | os.PathLike[str], rates: Range | None = None
) -> None:
    """Plot viscosity and stress against the shear rate, over `rates` or where the curve bends."""
    if has_memory(law):
        plot_fluid(law, values, rates, None, path, {})
        return
    figure = Figure(figsize=FIGURE_SIZE, layout="constrained")
    axes = figure.subplots(1, 2, sharex=True)
    with np.errstate(all="ignore"):
        rate, stress, growth = _flow_curve(law, values)
        low, high = rates or curved_range(rate, growth)
        if law.form != "shear_rate":
            rate = np.geomspace(low, high, 600)
            stress = rate * curves.evaluate(law, values, rate).ratio
        shown = (rate >= low) & (rate <= high) & (stress > 0) & np.isfinite(stress)
    if shown.sum() < 2:
        raise InputError(f"the law has no viscosity at shear rates from {low:g} to {high:g}")
    draw_curve(axes, rate[shown], stress[shown], "-")
    falling = [] if law.is_tensor else curves.sample(law, values).falling()
    for start, end in (curves.rates_of(law, values, found) for found in falling):
        if start < high and end > low:
            for axis in axes:
                axis.axvspan(max(start, low), min(end, high), alpha=0.15, color="C3")
            axes[1].set_title("shaded: the stress does not rise", fontsize="medium")
    label_axes(axes, in_si=False, quantity="effective viscosity" if law.is_tensor else "viscosity")
    add_title(figure, law, values)
    save(figure, path)


def plot_fit(law: Law, values: Values, curve: FlowCurve, path: str | os.PathLike[str]) -> None:
    """Plot the measured points with the fitted law, and how far each point lies from it."""
    figure = Figure(figsize=(12, 3.8), layout="constrained")
    axes = figure.subplots(1, 3, sharex=True)
    rate = np.geomspace(curve.rate.min() / 2, curve.rate.max() * 2, 400)
    draw_curve(
        axes, curve.rate, curve.stress, "o", markersize=4, fillstyle="none", label="measured"
    )
    draw_curve(axes, rate, rate * curves.evaluate(law, values, rate).ratio, "-", label="fitted")
    fitted = curves.evaluate(law, values, curve.rate).ratio
    axes[2].semilogx(curve.rate, 100 * (curve.viscosity / fitted - 1), "o", markersize=4)
    axes[2].axhline(0, color="C1")
    axes[2].set_ylabel("measured above fitted (%)")
    axes[0].legend()
    label_axes(axes, curve.in_si)
    add_title(figure, law, values)
    save(figure, path)


def _flow_curve(law: Law, values: Values) -> tuple[Floats, Floats, Floats]:
    """Return rates, stresses and d ln stress / d ln rate along a curve that may turn back."""
    samples = curves.sample(law, values)
    variable, growth = samples.variable[samples.valid], samples.growth[samples.valid]
    other = variable * samples.ratio[samples.valid]
    return (other, variable, 1 / growth) if law.form == "shear_rate" else (variable, other, growth)

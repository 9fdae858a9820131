"""This module draws what a rheometer shows of a law with memory."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.errors import InputError
from rheoforge.law.law import Law
from rheoforge.law.rheometer import Rheometer, startup_reading, steady_reading
from rheoforge.law.survey import falling_shear, natural_rates

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PANELS_SIZE = (13, 7.4)
_LABELS = (
    ("steady shear", "shear rate", "viscosity"),
    ("steady shear", "shear rate", "stress"),
    ("steady extension", "rate of extension", "extensional viscosity"),
    ("start-up of shear", "time", "shear stress / rate"),
    ("start-up of uniaxial extension", "time", "tensile stress / rate"),
    ("small oscillation", "angular frequency", "modulus"),
)
_HIGHEST_TROUTON = 1e4  # a start-up that grows for ever is drawn to this many times its first value


def draw_panels(
    axes: Sequence[Axes], law: Law, values: Mapping[str, float], rate: Floats, **options: Any
) -> None:
    """Draw the six tests of `_LABELS` over the rates (n,). The options are for the flow curve."""
    for axis, (title, across, up) in zip(axes, _LABELS, strict=True):
        axis.set(xlabel=across, ylabel=up, xscale="log", yscale="log")
        axis.set_title(title, fontsize="medium")
        axis.grid(alpha=0.3)
    shear = steady_reading(law, values, rate, "shear")[0]
    _draw(axes[0], rate, shear.viscosity, **options)
    _draw(axes[1], rate, shear.stress, label="shear stress")
    for name, height in (("N1", shear.N1), ("N2", shear.N2)):
        # What is left of a difference that is zero is round-off.
        is_real = np.abs(height) > 1e-9 * np.fmax(np.abs(shear.N1), shear.stress)
        for sign, label in ((1, name), (-1, f"-{name}")):
            _draw(axes[1], rate, np.where(is_real, sign * height, np.nan), label=label)
    for low, high in falling_shear(law, values, rate):
        _shade(axes[1], max(low, rate[0]), min(high, rate[-1]), "the stress falls")
    unsteady = np.zeros(len(rate), dtype=bool)
    for flow, style in (("uniaxial", "-"), ("planar", "--")):
        viscosity = steady_reading(law, values, rate, flow)[0].viscosity
        _draw(axes[2], rate, viscosity, label=flow, linestyle=style)
        unsteady |= ~np.isfinite(viscosity)
    if unsteady.any():
        _shade(axes[2], rate[unsteady][0], rate[unsteady][-1], "no steady state")
    _draw_startups(axes[3:5], law, values, rate)
    try:
        for name, modulus in zip(("G'", "G''"), Rheometer(law, values).moduli(rate), strict=True):
            _draw(axes[5], rate, modulus, label=name)
    except InputError:
        axes[5].set_title("small oscillation: no linear response", fontsize="medium")
    for axis in (*axes[:3], axes[5]):
        axis.set_xlim(rate[0], rate[-1])
    for axis in axes:
        if axis.get_legend_handles_labels()[0]:
            axis.legend(fontsize="small")
        if axis.lines and (ends := axis.get_ylim())[1] < 2 * ends[0]:  # a level line
            axis.set_ylim(ends[0] / 2, ends[1] * 2)


def _draw_startups(
    axes: Sequence[Axes], law: Law, values: Mapping[str, float], rate: Floats
) -> None:
    """Draw the start-up of shear and of extension, at four rates about the law's own."""
    low, high = np.clip(natural_rates(law, values), rate[0], rate[-1])
    chosen = np.geomspace(max(low / 10, rate[0]), min(high * 100, rate[-1]), 4)
    rates = np.array([float(f"{own:.1g}") for own in chosen])
    times = np.geomspace(0.1 / rates[-1], 3 / rates[0], 300)
    for axis, flow in zip(axes, ("shear", "uniaxial"), strict=True):
        heights = startup_reading(law, values, rates, times, flow)[0].viscosity
        for own, height in zip(rates, heights, strict=True):
            if np.isinf(height[-1]) or height[-1] > 2 * height[-10]:
                height = np.where(height < _HIGHEST_TROUTON * heights[0, 150], height, np.nan)
            _draw(axis, times, height, label=f"rate {own:g}")


def _draw(axis: Axes, across: Floats, height: Floats, **options: Any) -> None:
    """Draw the part of a curve that logarithmic axes can show, if there is one."""
    if (shown := np.isfinite(height) & (height > 0)).any():
        axis.plot(across, np.where(shown, height, np.nan), **options)


def _shade(axis: Axes, low: float, high: float, label: str) -> None:
    axis.axvspan(low, high, alpha=0.15, color="C3", label=label)

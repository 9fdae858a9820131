"""Fits and draws a law at several temperatures at once, each point at its own."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.law import Law, curves
from rheoforge.law.response import curve_kernel
from rheoforge.measured.flow_curve import FlowCurve
from rheoforge.measured.temperatures import levels
from rheoforge.rheometry.estimation import FitModel

_SAME_TEMPERATURE = 1.0  # in kelvin
_MAX_CURVES = 10


@dataclass(frozen=True)
class ShiftedModel(FitModel):
    """A model in which the law's `T` is the temperature of each point of `curve`."""

    curve: FlowCurve = field(kw_only=True)

    @cached_property
    def _temperature(self) -> Floats:
        """The temperature at each of `rate`, which a search may have thinned to fewer points."""
        curve = self.curve
        assert curve.temperature is not None
        if len(self.rate) == len(curve.rate):
            return curve.temperature
        same = (curve.rate == self.rate[:, None]) & (curve.viscosity == self.viscosity[:, None])
        found: Floats = curve.temperature[same.argmax(axis=1)]
        return found

    def inputs(self, values: Floats, points: int) -> dict[str, float | Floats]:
        """Return the kernel's inputs. Rates other than the measured ones take the held `T`."""
        inputs = super().inputs(values, points)
        if points == len(self.rate):
            inputs["T"] = np.tile(self._temperature, len(values))
        return inputs


def isotherms(temperature: Floats) -> Floats:
    """Return for each point the temperature of the curve to which it belongs."""
    level = levels(temperature, _SAME_TEMPERATURE)
    if len(np.unique(level)) <= _MAX_CURVES and np.abs(level - temperature).max() < 5:
        return level
    marks = np.linspace(temperature.min(), temperature.max(), 5)  # for a sweep of the temperature
    nearest: Floats = marks[np.abs(temperature[:, None] - marks).argmin(axis=1)]
    return nearest


def plot_shifted(
    law: Law, values: Mapping[str, float], curve: FlowCurve, path: str | os.PathLike[str]
) -> None:
    """Plot the points, the fitted law and the residuals, in one colour for each temperature."""
    from matplotlib.figure import Figure  # slow to import

    from rheoforge.law.drawing import add_title, draw_curve, label_axes, save

    assert curve.temperature is not None
    figure = Figure(figsize=(12, 3.8), layout="constrained")
    axes = figure.subplots(1, 3, sharex=True)
    rate = np.geomspace(curve.rate.min() / 2, curve.rate.max() * 2, 400)
    fitted = curve_kernel(law).evaluate(curve.rate, {**values, "T": curve.temperature})[0]
    excess, level = 100 * (curve.viscosity / fitted - 1), isotherms(curve.temperature)
    for number, kelvin in enumerate(np.unique(level)):
        own, colour = level == kelvin, f"C{number}"
        dots = {"color": colour, "markersize": 4, "fillstyle": "none"}
        draw_curve(axes[:2], curve.rate[own], curve.stress[own], "o", **dots)
        stress = rate * curves.evaluate(law, {**values, "T": kelvin}, rate).ratio
        label = f"{kelvin:.5g} K ({kelvin - 273.15:.4g} °C)"
        draw_curve(axes[:2], rate, stress, "-", color=colour, label=label)
        axes[2].semilogx(curve.rate[own], excess[own], "o", **dots)
    axes[2].axhline(0, color="0.4")
    axes[2].set_ylabel("measured above fitted (%)")
    axes[0].legend(fontsize="small")
    label_axes(axes, curve.in_si)
    add_title(figure, law, {name: value for name, value in values.items() if name != "T"})
    save(figure, path)

"""This module draws flow curves: the viscosity and the shear stress against the shear rate."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike

from rheoforge.arrays import Floats
from rheoforge.errors import InputError, excerpt
from rheoforge.files import writing
from rheoforge.law import response
from rheoforge.law.law import Law, has_memory

FIGURE_SIZE = (9, 3.8)
_SEARCHED = np.logspace(-30, 30, 961)  # the rates among which a curve's bends are sought


def plot_fluid(
    law: Law,
    values: Mapping[str, float],
    rates: ArrayLike | None,
    ax: Axes | Sequence[Axes] | None,
    path: str | os.PathLike[str] | None,
    options: Mapping[str, Any],
) -> Axes | Sequence[Axes]:
    """Draw the flow curve that a solve uses, and return its axes. See `Fluid.plot`."""
    rate = _drawn_rates(law, values, rates)
    stress = response.shear_stress(response.curve_kernel(law), rate, values)
    if (shown := (stress > 0) & np.isfinite(stress)).sum() < 2:
        raise InputError(
            f"the law has no viscosity at shear rates from {rate[0]:g} to {rate[-1]:g}"
        )
    try:  # before there is a figure, which a notebook would show empty
        Line2D([], [], **options)
    except (AttributeError, TypeError, ValueError) as error:
        raise InputError(f"Matplotlib refuses an option: {excerpt(str(error), 120)}") from None
    if ax is None and has_memory(law):
        from rheoforge.law.panels import PANELS_SIZE, draw_panels

        figure = _new_figure(PANELS_SIZE, is_shown=path is None)
        panels = tuple(figure.subplots(2, 3).flat)
        draw_panels(panels, law, values, rate, **options)
        add_title(figure, law, values)
        if path is not None:
            save(figure, path)
        return panels
    if ax is None:
        figure = _new_figure(FIGURE_SIZE, is_shown=path is None)
        ax = tuple(figure.subplots(1, 2, sharex=True))
        add_title(figure, law, values)
    axes = np.ravel(np.array(ax, dtype=object)).tolist()
    if len(axes) not in (1, 2) or not all(isinstance(each, Axes) for each in axes):
        raise InputError("ax: expected Matplotlib's axes, or a pair of them")
    draw_curve(axes, rate, np.where(shown, stress, np.nan), **options)
    if law.form == "friction":
        label_axes(axes, False, "slip coefficient", "speed of slip")
    else:
        label_axes(axes, False, "viscosity in simple shear" if law.is_tensor else "viscosity")
    if path is not None:
        save(axes[0].figure.figure, path)  # the first is a subfigure if the axes lie in one
    return ax


def _drawn_rates(law: Law, values: Mapping[str, float], rates: ArrayLike | None) -> Floats:
    if rates is None and has_memory(law):
        from rheoforge.law.survey import natural_rates

        low, high = natural_rates(law, values)
        rates = low / 100, high * 1000
    elif rates is None:
        with np.errstate(all="ignore"):
            log_stress = np.log(response.shear_stress(law.kernel(), _SEARCHED, values))
            rates = curved_range(_SEARCHED, np.gradient(log_stress, np.log(_SEARCHED)))
    given = response.real_numbers(rates, "rates")
    if given.ndim != 1 or len(given) < 2 or given.min() <= 0 or given.min() == given.max():
        raise InputError("rates: expected two or more positive shear rates, as in (0.1, 1000)")
    return np.geomspace(given.min(), given.max(), 600) if len(given) == 2 else np.sort(given)


def _new_figure(size: tuple[float, float], is_shown: bool) -> Figure:
    if not is_shown:
        return Figure(figsize=size, layout="constrained")
    from matplotlib import pyplot

    return pyplot.figure(figsize=size, layout="constrained")


def curved_range(rate: Floats, growth: Floats) -> tuple[float, float]:
    """Return the rates over which the slope changes most, and two decades on each side."""
    turn = np.cumsum(np.nan_to_num(np.abs(np.diff(np.arctan(growth)))))
    if not len(turn) or turn[-1] < 1e-6:
        return 1e-3, 1e3
    ends = np.sort(rate[np.searchsorted(turn, [0.05 * turn[-1], 0.95 * turn[-1]])])
    low, high = np.clip(ends, 1e-28, 1e28)
    return float(low / 100), float(high * 100)


def draw_curve(
    axes: Sequence[Axes], rate: Floats, stress: Floats, *style: str, **options: Any
) -> None:
    """Draw the viscosity on the first axes, and the stress on the second if there are two."""
    for axis, height in zip(axes, (stress / rate, stress), strict=False):
        axis.loglog(rate, height, *style, **options)


def label_axes(
    axes: Sequence[Axes], in_si: bool, quantity: str = "viscosity", variable: str = "shear rate"
) -> None:
    """Label the axes of `draw_curve`, and give any further ones the same variable."""
    labels = quantity + " (Pa s)" * in_si, "shear stress" + " (Pa)" * in_si
    for axis, label in zip(axes, labels, strict=False):
        axis.set_ylabel(label)
    for axis in axes:
        axis.set_xlabel(variable + " (1/s)" * in_si)
        axis.grid(alpha=0.3)


def add_title(figure: Figure, law: Law, values: Mapping[str, float]) -> None:
    """Write the law's name and its inputs above a figure."""
    settings = ", ".join(f"{name} = {value:.4g}" for name, value in values.items())
    title = f"{(law.name or law.formula)[:100]}\n{settings[:120]}".strip()
    figure.suptitle(title, fontsize="medium", parse_math=False)


def save(figure: Figure, path: str | os.PathLike[str]) -> None:
    """Write a figure as PNG, PDF or SVG."""
    with writing(path, (".png", ".pdf", ".svg")) as draft:
        figure.savefig(draft, dpi=130)

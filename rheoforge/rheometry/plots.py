"""Figures of flow curves: a law's own, and a law's fit to measured points."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from rheoforge.arrays import Floats
from rheoforge.errors import InputError
from rheoforge.files import replacing
from rheoforge.law import Law, curves
from rheoforge.law.curves import Range, Values
from rheoforge.measured.flow_curve import FlowCurve
from rheoforge.rheometry.subject import Subject

_FORMATS = (".png", ".pdf", ".svg")


def example_values(subject: Subject) -> dict[str, float]:
    """Values for the inputs that have none: if it can be found, a fluid that thins."""
    random = np.random.default_rng(0)
    trials = [subject.trial_values(random) for _ in range(40)]

    def merit(values: Values) -> tuple[Any, ...]:
        samples = curves.evaluate(subject.law, values, np.logspace(-6, 6, 49))
        return samples.valid.all(), (samples.growth > 0).all(), samples.growth[32] < 0.8

    return max(trials, key=merit)


def plot_law(
    law: Law, values: Values, path: str | os.PathLike[str], rates: Range | None = None
) -> None:
    """Viscosity and stress against the shear rate, over `rates` or wherever the curve bends."""
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    axes = figure.subplots(1, 2, sharex=True)
    with np.errstate(all="ignore"):
        rate, stress, growth = _flow_curve(law, values)
        low, high = rates or _bends(rate, growth)
        if law.form != "shear_rate":
            rate = np.geomspace(low, high, 600)
            stress = rate * curves.evaluate(law, values, rate).ratio
        shown = (rate >= low) & (rate <= high) & (stress > 0) & np.isfinite(stress)
    if shown.sum() < 2:
        raise InputError(f"the law has no viscosity at shear rates from {low:g} to {high:g}")
    _draw(axes, rate[shown], stress[shown], "-")
    falling = [] if law.is_tensor else curves.sample(law, values).falling()
    for start, end in (curves.rates_of(law, values, found) for found in falling):
        if start < high and end > low:
            for axis in axes:
                axis.axvspan(max(start, low), min(end, high), alpha=0.15, color="C3")
            axes[1].set_title("shaded: the stress does not rise", fontsize="medium")
    _label(axes, in_si=False, quantity="effective viscosity" if law.is_tensor else "viscosity")
    _save(figure, _title(law, values), path)


def plot_fit(law: Law, values: Values, curve: FlowCurve, path: str | os.PathLike[str]) -> None:
    """The points and the fitted law, and how far each point lies from it."""
    figure = Figure(figsize=(12, 3.8), layout="constrained")
    axes = figure.subplots(1, 3, sharex=True)
    rate = np.geomspace(curve.rate.min() / 2, curve.rate.max() * 2, 400)
    _draw(axes, curve.rate, curve.stress, "o", markersize=4, fillstyle="none", label="measured")
    _draw(axes, rate, rate * curves.evaluate(law, values, rate).ratio, "-", label="fitted")
    fitted = curves.evaluate(law, values, curve.rate).ratio
    axes[2].semilogx(curve.rate, 100 * (curve.viscosity / fitted - 1), "o", markersize=4)
    axes[2].axhline(0, color="C1")
    axes[2].set_ylabel("measured above fitted (%)")
    axes[0].legend()
    _label(axes, curve.in_si)
    _save(figure, _title(law, values), path)


def _flow_curve(law: Law, values: Values) -> tuple[Floats, Floats, Floats]:
    """Rates, stresses and log-slopes along the curve, which may turn back."""
    samples = curves.sample(law, values)
    variable, growth = samples.variable[samples.valid], samples.growth[samples.valid]
    other = variable * samples.ratio[samples.valid]
    return (other, variable, 1 / growth) if law.form == "shear_rate" else (variable, other, growth)


def _bends(rate: Floats, growth: Floats) -> Range:
    """The rates that hold most of the change of slope, with two decades to spare on each side."""
    turn = np.cumsum(np.nan_to_num(np.abs(np.diff(np.arctan(growth)))))
    if not len(turn) or turn[-1] < 1e-6:
        return 1e-3, 1e3
    ends = np.sort(rate[np.searchsorted(turn, [0.05 * turn[-1], 0.95 * turn[-1]])])
    low, high = np.clip(ends, 1e-28, 1e28)
    return float(low / 100), float(high * 100)


def _draw(axes: Sequence[Any], rate: Floats, stress: Floats, style: str, **options: Any) -> None:
    axes[0].loglog(rate, stress / rate, style, **options)
    axes[1].loglog(rate, stress, style, **options)


def _label(axes: Sequence[Any], in_si: bool, quantity: str = "viscosity") -> None:
    axes[0].set_ylabel(quantity + " (Pa s)" * in_si)
    axes[1].set_ylabel("shear stress" + " (Pa)" * in_si)
    for axis in axes:
        axis.set_xlabel("shear rate" + " (1/s)" * in_si)
        axis.grid(alpha=0.3)


def _title(law: Law, values: Values) -> str:
    settings = ", ".join(f"{name} = {value:.4g}" for name, value in values.items())
    return f"{(law.name or law.formula)[:100]}\n{settings[:120]}".strip()


def _save(figure: Figure, title: str, path: str | os.PathLike[str]) -> None:
    if Path(path).suffix.lower() not in _FORMATS:
        raise InputError(f"{path}: a plot's name must end in one of {', '.join(_FORMATS)}")
    figure.suptitle(title, fontsize="medium", parse_math=False)
    try:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as draft:
            figure.savefig(draft, dpi=130)
    except OSError as error:
        raise InputError(f"{path}: cannot write the plot: {error.strerror}") from None

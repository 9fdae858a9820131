"""Turns a capillary rheometer's pressures into a flow curve.

    p = entrance loss + 4 (L/D) tau                  at one apparent rate, 32 Q / (pi D^3)
    gdot = apparent rate (3 n' + 1) / (4 n')         n' = d ln tau / d ln apparent rate

The first line is Bagley's, J. Appl. Phys. 28 (1957) 624. The second is Rabinowitsch's,
Z. Phys. Chem. A 145 (1929) 1. Both assume no slip, and a viscosity that pressure does not change.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.errors import InputError
from rheoforge.measured.flow_curve import FlowCurve
from rheoforge.measured.temperatures import levels

_SAME_RATE = 0.02  # in ln(rate)
_ORIFICE = 2.0  # a die with a lower L/D has no developed flow
_SMOOTHING = 0.6  # the least width, in ln(rate), of the window that gives n'
_LEAST_SLOPE = 0.02
_NOTICEABLE = 0.04  # a relative difference of pressures that is more than noise
_MAX_DIES, _MAX_RATES = 24, 500


@dataclass(frozen=True)
class _Die:
    """A die, and the logarithms of its rising apparent rates and of the mean pressure at each."""

    ratio: float
    diameter: float
    log_rate: Floats
    log_pressure: Floats

    def pressure(self, log_rate: float) -> float:
        """Interpolate by a parabola through the nearest points, or return NaN outside them."""
        offset = self.log_rate - log_rate
        if offset[0] > _SAME_RATE or offset[-1] < -_SAME_RATE:
            return np.nan
        near = np.argsort(np.abs(offset))[:3]
        return float(np.exp(np.polyfit(offset[near], self.log_pressure[near], len(near) - 1)[-1]))

    def has(self, log_rates: Floats) -> Floats:
        """Return 1 for each of these rates that was measured, and 0 for the others."""
        distance: Floats = np.abs(self.log_rate - log_rates[:, None]).min(axis=1)
        return (distance <= _SAME_RATE).astype(float)


def corrected_curve(rate: Floats, pressure: Floats, ratio: Floats, diameter: Floats) -> FlowCurve:
    """Return the wall's shear rate and stress, from readings (n,) of one fluid at one temperature.

    `rate` is the apparent shear rate, `ratio` the die's L/D, and `diameter` 0 where it is unknown.
    """
    warnings: list[str] = []
    dies = _dies(np.log(rate), np.log(pressure), ratio, diameter, warnings)
    ratios = np.array([die.ratio for die in dies])
    if ratios.max() < _ORIFICE:
        raise InputError(
            f"its only die is an orifice (L/D = {ratios.max():g}), which measures the entrance "
            "loss; a shear stress needs a long die too"
        )
    log_rate = _common_rates(dies)
    table = np.array([[die.pressure(at) for die in dies] for at in log_rate])
    is_interpolated = np.isfinite(table) & (np.column_stack([d.has(log_rate) for d in dies]) == 0)
    if is_interpolated.any():
        warnings.append(
            "the dies were not all run at the same apparent rates, so "
            f"{is_interpolated.sum()} pressures were interpolated"
        )
    stress, loss = np.array([_bagley(ratios, row) for row in table]).T
    if (usable := stress > 0).sum() < 2:
        raise InputError(
            "the corrections need two apparent rates at which the pressure rises with the die's "
            f"length, and it has {usable.sum()}; run the dies over the same range of rates"
        )
    if not usable.all():
        warnings.append(
            f"left out the apparent rates {_listed(np.exp(log_rate[~usable]))}, which lack two "
            "dies whose pressure rises with their length"
        )
    log_rate, stress, loss, table = log_rate[usable], stress[usable], loss[usable], table[usable]
    misfit = np.log(table / np.abs(loss[:, None] + 4 * stress[:, None] * ratios))
    warnings += [*_length_warnings(ratios, loss / stress), *_slip_warnings(dies, misfit)]
    slope = _local_slopes(log_rate, np.log(stress))
    if not (rising := slope > _LEAST_SLOPE).any():
        raise InputError("the wall stress does not rise with the apparent shear rate")
    if not rising.all():
        warnings.append(
            f"left out the apparent rates {_listed(np.exp(log_rate[~rising]))}, where the stress "
            "does not rise, as in spurt or slip, and Rabinowitsch's correction fails"
        )
    factor = (3 * slope[rising] + 1) / (4 * slope[rising])
    notes = [f"Rabinowitsch's correction multiplies the rates by {_span(factor)}"]
    if np.ptp(ratios):
        notes.insert(
            0,
            f"Bagley's correction, from L/D = {_listed(np.unique(ratios))}, removes an entrance "
            f"loss of {_span(loss / stress)} wall stresses",
        )
    wall_rate = np.exp(log_rate[rising]) * factor
    return FlowCurve(wall_rate, stress[rising], notes=tuple(notes), warnings=tuple(warnings))


def _dies(
    log_rate: Floats, log_pressure: Floats, ratio: Floats, diameter: Floats, warnings: list[str]
) -> list[_Die]:
    """Sort the readings by die, and average those that repeat a rate."""
    shapes = np.column_stack([ratio.round(2), diameter.round(7)])
    if len(distinct := np.unique(shapes, axis=0)) > _MAX_DIES:
        raise InputError(f"it has {len(distinct)} different dies; the limit is {_MAX_DIES}")
    dies, spread = [], 0.0
    for shape in distinct:
        own = (shapes == shape).all(axis=1)
        _, step = np.unique(levels(log_rate[own], _SAME_RATE), return_inverse=True)
        if step.max() >= _MAX_RATES:
            raise InputError(f"a die has over {_MAX_RATES} rates; keep the steady readings")
        x, y = (np.bincount(step, v[own]) / np.bincount(step) for v in (log_rate, log_pressure))
        spread = max(spread, np.abs(log_pressure[own] - y[step]).max())
        dies.append(_Die(shape[0], shape[1], x, y))
    if spread > 2 * _NOTICEABLE:
        warnings.append(
            f"readings of one die at one rate lie up to {100 * spread:.0f} % from their mean, "
            "which is used; if they are of different samples or temperatures, add such a column"
        )
    return dies


def _common_rates(dies: list[_Die]) -> Floats:
    """Return the logarithms of the fullest die's rates, and of any that two dies share."""
    every = np.unique(levels(np.concatenate([die.log_rate for die in dies]), _SAME_RATE))
    fullest = max(dies, key=lambda die: (len(die.log_rate), die.ratio))
    shared = every[(sum(die.has(every) for die in dies) > 1) & (fullest.has(every) == 0)]
    return np.sort(np.concatenate([fullest.log_rate, shared]))


def _bagley(ratios: Floats, pressures: Floats) -> tuple[float, float]:
    """Return the wall stress and the entrance loss at one rate, or NaN if too few dies have it."""
    known = np.isfinite(pressures)
    if not np.ptp(ratios):
        return float(np.mean(pressures[known]) / (4 * ratios[0])), 0.0
    if not np.ptp(ratios[known]):
        return np.nan, np.nan
    # A transducer's error is a share of its reading.
    slope, loss = np.polyfit(ratios[known], pressures[known], 1, w=1 / pressures[known])
    return float(slope / 4), float(loss)


def _local_slopes(x: Floats, y: Floats) -> Floats:
    """Return dy/dx at each point from a parabola that is fitted near it, which smooths noise."""
    slopes, degree = [], min(2, len(x) - 1)
    for offset in x - x[:, None]:
        width = max(_SMOOTHING, np.sort(np.abs(offset))[degree] / 2)
        slopes.append(np.polyfit(offset, y, degree, w=np.exp(-((offset / width) ** 2) / 4))[-2])
    return np.array(slopes)


def _length_warnings(ratios: Floats, relative_loss: Floats) -> Iterator[str]:
    if not np.ptp(ratios):
        yield (
            f"there is one die length, L/D = {ratios[0]:g}, so Bagley's correction cannot be made; "
            "the stresses include the entrance loss, and are too high"
        )
    elif ratios.min() < _ORIFICE:
        yield (
            f"the orifice die (L/D = {ratios.min():g}) is taken to lie on Bagley's line; if the "
            "melt wets its exit, the entrance loss is too high and the stresses too low"
        )
    if np.median(relative_loss) < -4 * ratios.max() * _NOTICEABLE:
        yield (
            "Bagley's lines give a negative entrance loss, as when the viscosity rises with "
            "pressure; the stresses are then too high"
        )


def _slip_warnings(dies: list[_Die], misfit: Floats) -> Iterator[str]:
    """Compare the narrowest dies with the widest, by ln(pressure / Bagley's line) (rates, dies)."""
    diameters = np.array([die.diameter for die in dies])
    if not np.ptp(diameters):
        return
    narrow, wide = (misfit[:, diameters == end] for end in (diameters.min(), diameters.max()))
    pooled = f"dies of {_listed(1e3 * np.unique(diameters))} mm are pooled"
    ratios = [die.ratio for die in dies]
    is_confounded = len(dies) == 2 and ratios[0] != ratios[1]
    if is_confounded or np.isnan(narrow).all() or np.isnan(wide).all():
        yield f"{pooled}, which holds only if the melt does not slip; these data cannot show that"
    elif abs(gap := np.nanmean(narrow) - np.nanmean(wide)) > _NOTICEABLE:
        yield (
            f"{pooled}, but the narrowest needs {100 * abs(np.expm1(gap)):.0f} % "
            + ("less pressure, which hints at wall slip" if gap < 0 else "more pressure")
            + "; no correction is made for that"
        )


def _listed(values: Floats) -> str:
    return ", ".join(f"{value:.4g}" for value in values[:8]) + ", ..." * (len(values) > 8)


def _span(values: Floats) -> str:
    return " to ".join(dict.fromkeys(f"{end:.3g}" for end in (values.min(), values.max())))

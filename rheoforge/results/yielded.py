"""The yielded part of a fluid: where its shear stress is above its yield stress."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from rheoforge.arrays import Bools, Floats, Ints
from rheoforge.model.zones import Zone
from rheoforge.results.results import Results
from rheoforge.results.sampling import MissingField, Sample
from rheoforge.results.shares import volume_share
from rheoforge.runtime.hho.law_kernel import LawKernel

_NAMES = ("tau_y", "τ_y", "tau_yield", "sigma_y", "yield_stress")
_RATES = 10.0 ** np.arange(-40, 30, 0.25)
_FLAT = 0.05  # the log-slope of a flow curve below which it is a plateau
_NEAR_CAP = 0.95  # a stress that can only approach the yield stress yields at this share of it
_PLACES = 16  # how many cells of a zone are searched for a plateau
_PAST_KNEE = np.array([8.0, 32.0, 128.0])  # times the flattest rate; a regularisation has died away

_Inputs = Mapping[str, float | Floats]
_Gauge = Callable[[_Inputs], Floats]  # gives the shear stress above which the fluid has yielded


def yielded_fraction(results: Results, splits: list[Ints] | None = None) -> float | None:
    """Return the share of the volume that has yielded, or None if no fluid has a yield stress."""
    if not (gauges := _gauges(results)):
        return None
    return volume_share(results, np.arange(results.mesh.n_cells), partial(_excess, gauges), splits)


def yielded(sample: Sample) -> Floats:
    """Return 1 at points that have yielded, else 0. A fluid with no yield stress always has."""
    if not (gauges := _gauges(sample.results)):
        raise MissingField("no fluid has a yield stress")
    return (_excess(gauges, sample) >= 0).astype(float)


def _excess(gauges: Mapping[Zone, _Gauge], sample: Sample) -> Floats:
    """Return by how much the shear stress is above the yield stress."""
    excess = sample.viscosity * sample.shear_rate
    for zone, own in sample.by_zone():
        if zone in gauges:
            if zone.fluid.law.conformation:
                excess[own] = _yielding_stress(sample, zone)[own]
            excess[own] -= gauges[zone](sample.inputs(zone, own))
        else:
            excess[own] = 1.0
    return excess


def _yielding_stress(sample: Sample, zone: Zone) -> Floats:
    """Return the shear stress of that part of a viscoelastic law which has the yield stress."""
    from rheoforge.results.elastic import shear_stress

    if any(own.names.intersection(_NAMES) for own in zone.fluid.law.conformation.values()):
        return shear_stress(sample.elastic_stress)
    return shear_stress(sample.stress - sample.elastic_stress)


def _gauges(results: Results) -> dict[Zone, _Gauge]:
    """Return how to measure the yield stress of each zone that has one."""
    found = {zone: _gauge(results, number) for number, zone in enumerate(results.zones)}
    return {zone: gauge for zone, gauge in found.items() if gauge}


def _gauge(results: Results, number: int) -> _Gauge | None:
    """Take the parameter that bears the yield stress's name, or else the flow curve's plateau."""
    zone = results.zones[number]
    law = zone.fluid.law
    name = next((name for name in _NAMES if name in law.parameters), None)
    if law.conformation:
        return (lambda inputs: np.asarray(inputs[name])) if name else None
    kernel = law.kernel()
    # Such a law may scale that parameter or add to it, as Houska's tau_y + dtau_y*m does.
    names_scalars = not results.zones.scalars_in(zone).keys().isdisjoint(law.inputs)
    cells = np.flatnonzero(results.zones.of_cell == number)
    cells = cells[:: math.ceil(len(cells) / _PLACES)]
    inputs = Sample(results, cells, results.mesh.cell_centres[cells]).inputs(zone, slice(None))
    may_cap = bool(name and not _is_added(kernel, name, inputs))
    if name and not names_scalars:
        return partial(_named, kernel, name, may_cap)
    viscosity, slope = kernel.evaluate(_RATES[:, None], inputs)
    flattest = np.where(np.isfinite(viscosity) & np.isfinite(slope), 1 + slope, 1).min(axis=1)
    least, rate = flattest.min(), float(_RATES[flattest.argmin()])
    if not name:
        is_flat = -1e-6 < least < _FLAT and flattest[-1] > 2 * _FLAT
        return partial(_on_plateau, kernel, rate) if is_flat else None
    is_cap = may_cap and np.all(_is_cap(kernel, name, inputs) & (inputs[name] > 0))
    if is_cap or least > flattest[-1] - 1e-6:
        return partial(_named, kernel, name, may_cap)
    return partial(_intercept, kernel, rate)


def _is_added(kernel: LawKernel, name: str, inputs: _Inputs) -> bool:
    """Tell whether every stress above the yield stress is linear in it, as Bingham's is.

    Near rest, a term K gdot^n or a greatest viscosity may hide such a yield stress.
    """
    rates, given = _RATES[:, None], inputs[name]
    whole, most, half = (
        rates * kernel.evaluate(rates, {**inputs, name: share * given})[0]
        for share in (1.0, 0.75, 0.5)
    )
    is_above = np.isfinite(whole) & (whole > 1.001 * given)
    with np.errstate(invalid="ignore"):  # the law may overflow at the greatest rates
        is_linear, is_felt = abs(whole - 2 * most + half) < 1e-10 * whole, whole - half > given / 4
    return bool(is_linear[is_above].all() and is_felt[is_above].any())


def _is_cap(kernel: LawKernel, name: str, inputs: _Inputs) -> Bools:
    """Return where the yield stress is only a cap, as in laws for rock.

    A Bingham fluid's viscosity near rest grows with its yield stress, and there it does not.
    """
    doubled = {**inputs, name: 2 * inputs[name]}
    at_rest = [kernel.evaluate(_RATES[0], values)[0] for values in (inputs, doubled)]
    return np.asarray(at_rest[1] < 1.001 * at_rest[0])


def _named(kernel: LawKernel, name: str, may_cap: bool, inputs: _Inputs) -> Floats:
    is_cap = may_cap and _is_cap(kernel, name, inputs)
    return np.asarray(np.where(is_cap, _NEAR_CAP, 1.0) * inputs[name])


def _on_plateau(kernel: LawKernel, rate: float, inputs: _Inputs) -> Floats:
    """Return the stress at which the tangent to the plateau at `rate` meets the axis."""
    viscosity, slope = kernel.evaluate(rate, inputs)
    return np.where(1 + slope < 2 * _FLAT, -slope * viscosity * rate, 0.0)


def _intercept(kernel: LawKernel, knee: float, inputs: _Inputs) -> Floats:
    """Return the Y of the curve Y + K gdot^n that meets the law at three rates past its `knee`."""
    low, middle, high = (kernel.evaluate(rate, inputs)[0] * rate for rate in knee * _PAST_KNEE)
    bend = high - 2 * middle + low  # Aitken's extrapolation; in a flat curve this is only rounding
    return np.asarray(low - (middle - low) ** 2 / np.where(bend > 1e-10 * low, bend, np.inf))

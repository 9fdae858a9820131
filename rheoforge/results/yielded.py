"""The yielded part of a fluid: where its shear stress is above its yield stress."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.law import Fluid
from rheoforge.model.zones import Zone
from rheoforge.results.results import Results
from rheoforge.results.sampling import MissingField, Sample
from rheoforge.results.shares import volume_share

_NAMES = ("tau_y", "τ_y", "tau_yield", "sigma_y", "yield_stress")
_RATES = 10.0 ** np.arange(-40, 30, 0.25)
_FLAT = 0.05  # the log-slope of a flow curve below which it is a plateau
_NEAR_CAP = 0.95  # a stress that can only approach the yield stress yields at this share of it
_PLACES = 16  # how many cells of a zone are searched for a plateau


def yielded_fraction(results: Results) -> float | None:
    """Return the share of the volume that has yielded, or None if no fluid has a yield stress."""
    if not (gauges := _gauges(results)):
        return None
    return volume_share(results, np.arange(results.mesh.n_cells), partial(_excess, gauges))


def yielded(sample: Sample) -> Floats:
    """Return 1 at points that have yielded, else 0. A fluid with no yield stress always has."""
    if not (gauges := _gauges(sample.results)):
        raise MissingField("no fluid has a yield stress")
    return (_excess(gauges, sample) >= 0).astype(float)


def _excess(gauges: Mapping[Zone, str | float], sample: Sample) -> Floats:
    """Return by how much the shear stress is above the yield stress."""
    excess = sample.viscosity * sample.shear_rate
    for zone, own in sample.by_zone():
        if zone in gauges:
            excess[own] -= _threshold(zone.fluid, sample.inputs(zone, own), gauges[zone])
        else:
            excess[own] = 1.0
    return excess


def _gauges(results: Results) -> dict[Zone, str | float]:
    """Say how to measure the yield stress of each zone that has one.

    The gauge is the name of that parameter, or else the shear rate of the flow curve's plateau.
    """
    gauges: dict[Zone, str | float] = {}
    for number, zone in enumerate(results.zones):
        if names := [name for name in _NAMES if name in zone.fluid.law.parameters]:
            gauges[zone] = names[0]
            continue
        cells = np.flatnonzero(results.zones.of_cell == number)
        cells = cells[:: math.ceil(len(cells) / _PLACES)]
        inputs = Sample(results, cells, results.mesh.cell_centres[cells]).inputs(zone, slice(None))
        if rate := _plateau(zone.fluid, inputs):
            gauges[zone] = rate
    return gauges


def _plateau(fluid: Fluid, inputs: Mapping[str, Any]) -> float | None:
    """Return the rate at which the flow curve is flattest, if it is flat there and rises later."""
    viscosity, slope = fluid.law.kernel().evaluate(_RATES[:, None], inputs)
    growth = np.where(np.isfinite(viscosity) & np.isfinite(slope), 1 + slope, 1)
    flattest = growth.min(axis=1)
    place = int(flattest.argmin())
    if -1e-6 < flattest[place] < _FLAT and flattest[-1] > 2 * _FLAT:
        return float(_RATES[place])
    return None


def _threshold(fluid: Fluid, inputs: Mapping[str, Any], gauge: str | float) -> Floats:
    """Return the shear stress above which the fluid counts as yielded."""
    kernel = fluid.law.kernel()
    if isinstance(gauge, str):
        # A Bingham fluid's viscosity near rest grows with its yield stress. If it does not, the
        # yield stress is only a cap, as in laws for rock.
        doubled = {**inputs, gauge: 2 * inputs[gauge]}
        at_rest = [kernel.evaluate(_RATES[0], values)[0] for values in (inputs, doubled)]
        share = np.where(at_rest[1] < 1.001 * at_rest[0], _NEAR_CAP, 1.0)
        return np.asarray(share * inputs[gauge])
    viscosity, slope = kernel.evaluate(gauge, inputs)
    # The tangent to the plateau meets the axis of stress at the yield stress.
    return np.where(1 + slope < 2 * _FLAT, -slope * viscosity * gauge, 0.0)

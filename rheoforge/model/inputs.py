"""The zones' laws and body forces, in the form that the flow's equations take."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from rheoforge.arrays import Floats, Ints
from rheoforge.errors import located
from rheoforge.formula.evaluation import COORDINATES
from rheoforge.law.linearity import is_linear
from rheoforge.model.zones import Zone, Zones
from rheoforge.runtime.flow.boundary.data import BoundaryData
from rheoforge.runtime.flow.potential import BodyForce
from rheoforge.runtime.hho.inputs import ZoneLaw
from rheoforge.runtime.hho.space import Space

if TYPE_CHECKING:
    from rheoforge.model.density import Density


def zone_law(zones: Zones, zone: Zone) -> ZoneLaw:
    """Compile and check the law of one zone."""
    fluid, law = zone.fluid, zone.fluid.law
    with located(zone.key):
        fluid.check()
    uniform = [fluid.parameters[name].uniform(fluid.parameters) for name in law.parameters]
    return ZoneLaw(
        zone.key,
        law.kernel(),
        partial(zones.inputs, zone),
        is_uniform=None not in uniform and not {*COORDINATES} & {*law.inputs},
        is_linear=is_linear(law),
        face_inputs=law.face_inputs,
    )


def body_force(
    zones: Zones, space: Space, cells: Ints, data: BoundaryData, density: Density | None = None
) -> BodyForce | None:
    """Return the load of the zones' forces on `space`, whose cells are `cells`, or None.

    The `face` stabilisation and an exact solution keep the paper's load, with no correction.
    """
    if not any(zone.force or zone.exact for zone in zones):
        return None
    spec = space.spec
    count = spec.degree + (4 if spec.dimension == 2 or spec.stabilization == "face" else 2)
    if space.mesh.order > 2:  # a coarser rule than the bases' own would set a heavy fluid moving
        count = max(count, spec.degree + 3)
    load = BodyForce(space)
    feels = any(zone.exact and "p" in zone.fluid.law.inputs for zone in zones)
    levels = exact_levels(zones, data, count)[cells] if feels else np.zeros(len(cells))

    def force(zone: Zone, level: float, points: Floats, own: Ints) -> Floats:
        if zone.exact:
            points = zones.own_side(zone.exact_parts, zone.fluid, points, cells[own])
            inertial = density.exact_force(zones, zone, points, cells[own]) if density else 0.0
            return np.asarray(zone.exact.lowered(level).force(points) + inertial)
        assert zone.force
        return zones.at(zone.force, zone.fluid, points, cells[own])

    for number, zone in enumerate(zones):
        own = np.flatnonzero(zones.of_cell[cells] == number)
        uniform = zone.force.uniform(zone.fluid.parameters) if zone.force else None
        if uniform is not None and not zone.exact:
            load.set_uniform(own, uniform)
        elif zone.force or zone.exact:
            corrected = not zone.exact and spec.stabilization != "face"
            for level in set(levels[own].tolist()):
                part = own[levels[own] == level]
                load.set_varying(part, partial(force, zone, level), count, corrected)
    return load


def exact_levels(zones: Zones, data: BoundaryData, count: int) -> Floats:
    """Return, for each cell, the mean that the exact pressure must lose, as the solved one does."""
    levels = data.free_level[data.parts] + 1
    if not levels.any():
        return np.zeros(len(levels))
    whole = data.polynomials
    means = whole.project(lambda at, cells: zones.exact("pressure", at, cells)[:, None], count)
    totals = np.bincount(levels, whole.volumes * means[:, 0, 0])[levels]
    means = totals / np.bincount(levels, whole.volumes)[levels]
    return np.asarray((levels > 0) * (means - data.mean_pressure))

"""The density of each zone, the velocity at t = 0, and the inertial force of an exact solution."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial

import numpy as np

from rheoforge.arrays import Floats, Ints
from rheoforge.errors import InputError
from rheoforge.formula.quantity import Quantity, point_text
from rheoforge.formula.vectors import Vector
from rheoforge.model.zones import Region, Zone, Zones
from rheoforge.runtime.hho.basis import CellFunction


class Density:
    """The checked densities, by the key of each zone. They cannot name what is `moving`.

    `is_zero` tells that there is no inertia after all.
    """

    def __init__(
        self,
        zones: Zones,
        density: object,
        regions: Mapping[str, Region],
        initial: object,
        moving: tuple[str, ...],
    ) -> None:
        self.is_in_time, self.values = "t" in moving, dict[str, Quantity]()
        for zone in zones:
            own = regions[zone.region].density if zone.region else None
            if own is None and density is None:
                raise InputError(
                    "fluid.density: a region has a density, so the rest of the fluid needs one "
                    "too; 0 leaves out its inertia"
                )
            key = f"{'fluid' if own is None else zone.key}.density"
            value = self.values[zone.key] = Quantity(density if own is None else own, key)
            for name in sorted({*moving} & {*value.needs(zone.fluid.parameters)}):
                raise InputError(
                    f"{key}: the fluid is incompressible, so its density cannot name {name}. Give "
                    "a fixed density, and put its changes in the force alone, as in "
                    'force = [0, "-g*rho*(1 - beta*(T - T0))"] (the Boussinesq approximation)'
                )
        mesh = zones.mesh
        self.at(zones, mesh.cell_centres, np.arange(mesh.n_cells))
        self.is_zero = all(self.values[z.key].uniform(z.fluid.parameters) == 0 for z in zones)
        self.initial = None
        if initial is not None:
            self.initial = Vector(initial, mesh.dimension, "fluid.initial_velocity")
            self._initial(zones, mesh.cell_centres, np.arange(mesh.n_cells))

    @property
    def names(self) -> frozenset[str]:
        """The parameters and coordinates that its formulas name."""
        first = frozenset(self.initial.names if self.initial else ())
        return first.union(*(own.names for own in self.values.values()))

    def at(self, zones: Zones, points: Floats, cells: Ints) -> Floats:
        """Return the density (n,) at points (n, dim) in `cells`."""
        values = np.empty(len(points))
        for zone, own in zones.split(cells):
            value = self.values[zone.key]
            uniform = value.uniform(zone.fluid.parameters)
            found = (
                zones.at(value, zone.fluid, points[own], cells[own]) if uniform is None else uniform
            )
            values[own] = found
            if values[own].min(initial=0) < 0:
                place = f" at {point_text(points[own][values[own].argmin()])}" * (uniform is None)
                raise InputError(f"{value.key}: the density is negative{place}")
        return values

    def first_velocity(self, zones: Zones) -> CellFunction | None:
        """Return the velocity at t = 0: the given one, or else the exact one. None is rest."""
        if self.initial:
            return partial(self._initial, zones)
        return partial(zones.exact, "velocity") if zones[0].exact else None

    def exact_force(self, zones: Zones, zone: Zone, points: Floats, cells: Ints) -> Floats:
        """Return density * Du/Dt (n, dim) of the exact solution, at points in a zone's `cells`."""
        from rheoforge.model.binding import Formulas  # only such runs need these
        from rheoforge.model.exact import velocity_with_gradient

        assert zone.exact
        formulas, velocity, gradient = velocity_with_gradient(zone.exact, points)
        change, parameters = np.einsum("cjn,jn->cn", gradient, velocity), zone.fluid.parameters
        if self.is_in_time and (rates := Formulas(formulas, parameters, ["t"], ["t"])).names:
            now = {"t": parameters["t"].at(points, parameters)}
            change += rates.bound(zones.mesh, points, cells)(now)[1][:, 0]
        return np.asarray((self.at(zones, points, cells) * change).T)

    def _initial(self, zones: Zones, points: Floats, cells: Ints) -> Floats:
        assert self.initial
        values = np.empty(points.shape)
        for zone, own in zones.split(cells):
            values[own] = zones.at(self.initial, zone.fluid, points[own], cells[own])
        return values

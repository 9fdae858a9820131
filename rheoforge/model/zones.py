"""Regions of a mesh, and the fluid and the body force that each cell has."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from rheoforge.arrays import Floats, Ints
from rheoforge.errors import InputError, did_you_mean, excerpt, located
from rheoforge.formula.quantity import FieldValues
from rheoforge.formula.vectors import Vector
from rheoforge.law import Fluid, Law
from rheoforge.model.conditions import VectorLike
from rheoforge.runtime.mesh.mesh import Mesh

if TYPE_CHECKING:
    from rheoforge.model.exact import Exact, ExactFields


@dataclass(frozen=True, eq=False)
class Region:
    """The fluid or the body force of one named region of the mesh.

    Args:
        fluid: The region's fluid, or a law whose parameters all have defaults. None keeps the
            problem's fluid.
        force: The body force per unit volume: a number or a formula for each component, or a
            function of points (n, dim). None keeps the problem's force.

    Example:
        >>> import rheoforge as rf
        >>> heavy = rf.Region(rf.laws["newtonian"](mu=100), force=[0, -9.81])
        >>> heavy.force
        [0, -9.81]
    """

    fluid: Fluid | Law | None = None
    force: VectorLike | None = None

    def __post_init__(self) -> None:
        if isinstance(self.force, list | np.ndarray):  # the caller may go on to change it
            object.__setattr__(self, "force", self.force.copy())


@dataclass(frozen=True, eq=False)
class Zone:
    """One fluid, with its body force or exact solution, that fills a set of cells."""

    key: str  # "fluid" or "fluid.regions.NAME", as errors name it
    fluid: Fluid
    force: Vector | None
    exact: ExactFields | None

    @property
    def region(self) -> str:
        """The name of the mesh's region, or "" for the cells outside every region."""
        return self.key.partition("fluid.regions.")[2]


class Zones:
    """The zones of a mesh: the cells outside every region, and then each region.

    A zone with no cells is left out. `of_cell` (n_cells,) holds the number of each cell's zone.
    """

    def __init__(
        self,
        mesh: Mesh,
        fluid: Fluid,
        regions: Mapping[str, Region],
        force: object = None,
        exact: Exact | None = None,
    ) -> None:
        self.mesh = mesh
        entries = [("fluid", fluid, force, "fluid")]
        names, of_cell = ["", *regions], np.zeros(mesh.n_cells, dtype=np.int64)
        for number, (name, region) in enumerate(regions.items(), 1):
            if name not in mesh.regions:
                hint = did_you_mean(name, mesh.regions)
                raise InputError(f"fluid.regions: the mesh has no region {excerpt(name)}; {hint}")
            if other := of_cell[mesh.regions[name]].max(initial=0):
                raise InputError(
                    f"fluid.regions: {excerpt(names[other])} and {excerpt(name)} share cells, "
                    "so only one of them can be set"
                )
            of_cell[mesh.regions[name]], key = number, f"fluid.regions.{name}"
            own_force = (force, "fluid") if region.force is None else (region.force, key)
            entries.append((key, as_fluid(region.fluid or fluid, key), *own_force))
        used = np.bincount(of_cell, minlength=len(entries)) > 0
        self.of_cell = (np.cumsum(used) - 1)[of_cell]
        self._zones = [self._zone(*entries[index], exact) for index in np.flatnonzero(used)]

    def __iter__(self) -> Iterator[Zone]:
        return iter(self._zones)

    def __getitem__(self, number: int) -> Zone:
        return self._zones[number]

    def field_values(self, points: Floats, cells: Ints) -> FieldValues:
        """Return a function that gives a mesh field, by name, at points (n, dim) in `cells`."""
        return partial(self.mesh.field_values, cells=cells, points=points)

    def split(self, cells: Ints) -> Iterator[tuple[Zone, Ints | slice]]:
        """Yield each zone, with an index that picks those of `cells` that lie in it."""
        is_whole = len(self._zones) == 1  # a slice then saves copying the arrays that it indexes
        for number, zone in enumerate(self._zones):
            yield zone, slice(None) if is_whole else np.flatnonzero(self.of_cell[cells] == number)

    def exact(self, field: str, points: Floats, cells: Ints) -> Floats:
        """Return a field of the exact solution, such as "stress", at points (n, dim) in `cells`."""
        parts = [(own, getattr(zone.exact, field)(points[own])) for zone, own in self.split(cells)]
        values = np.empty((len(points), *parts[0][1].shape[1:]))
        for own, part in parts:
            values[own] = part
        return values

    def inputs(self, zone: Zone, points: Floats, cells: Ints) -> dict[str, float | Floats]:
        """Return the inputs of a zone's law, except the pressure, at points (n, dim) in `cells`."""
        with located(zone.key):
            return zone.fluid.values(points, self.field_values(points, cells))

    def _zone(self, key: str, fluid: Fluid, force: object, home: str, exact: Exact | None) -> Zone:
        """Check one zone's force, which errors place under the key `home`."""
        mesh = self.mesh
        vector = None if force is None else Vector(force, mesh.dimension, f"{home}.force")
        uniform = vector.uniform(fluid.parameters) if vector else None
        if uniform is not None and not uniform.any() and exact:
            vector = None
        if vector and exact:
            raise InputError(f"{vector.key}: the force follows from the exact solution; remove it")
        fields = exact.fields(fluid, mesh.dimension, mesh.axisymmetric) if exact else None
        return Zone(key, fluid, vector, fields)


def fluid_zones(
    mesh: Mesh, fluid: Fluid, regions: Mapping[str, Region], kind: type[Zones] = Zones
) -> Zones:
    """Return one zone for each fluid, whatever forces act on it."""
    fluids = {name: Region(region.fluid) for name, region in regions.items() if region.fluid}
    return kind(mesh, fluid, fluids)


def as_fluid(fluid: object, key: str) -> Fluid:
    """Return the fluid, or make one from a law whose parameters all have defaults."""
    with located(key):
        if isinstance(fluid, Law):
            fluid = fluid()
        if not isinstance(fluid, Fluid) or fluid.law.form == "friction":
            raise InputError("expected a fluid: a Law called with the values of its parameters")
    return fluid

"""Regions of a mesh, and the fluid and the body force that each cell has."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from rheoforge.arrays import Floats, Ints
from rheoforge.errors import InputError, did_you_mean, excerpt, located
from rheoforge.formula.evaluation import Formula, Symbolic, is_sympy, parse
from rheoforge.formula.quantity import FieldValues, Quantity, Value
from rheoforge.formula.syntax import Node
from rheoforge.formula.vectors import Vector
from rheoforge.law import Fluid, Law
from rheoforge.law.fluid import require_values
from rheoforge.model.conditions import VectorLike
from rheoforge.model.levels import Levels, on_own_side
from rheoforge.runtime.mesh.mesh import Mesh

if TYPE_CHECKING:
    from rheoforge.model.exact import Exact, ExactFields


@dataclass(frozen=True, eq=False)
class Region:
    """The fluid or the body force of a region, which the mesh names or a condition picks.

    Args:
        fluid: The region's fluid, or a law whose parameters all have defaults. None keeps the
            problem's fluid.
        force: The body force per unit volume: a number or a formula for each component, or a
            function of points (n, dim). None keeps the problem's force.
        where: A condition on x, y, z and the parameters, as text or from SymPy. The cells that its
            border crosses are cut. It outranks the mesh's regions, and any earlier `where`.
        density: The region's density, for its inertia. None keeps the problem's density.

    Example:
        >>> import rheoforge as rf
        >>> heavy = rf.Region(rf.laws["newtonian"](mu=100), force=[0, -9.81])
        >>> heavy.force
        [0, -9.81]
        >>> block = {"block": rf.Region(heavy.fluid, where="x < 0.3 and y < 0.6")}
        >>> mesh, fluid = rf.box("quad", [2, 2]), rf.laws["newtonian"](mu=1)
        >>> cut = rf.Problem(mesh, fluid, {"default": rf.Slip(0)}, regions=block).solve().mesh
        >>> float(cut.cell_measures[cut.regions["block"]].sum().round(12))
        0.18
    """

    fluid: Fluid | Law | None = None
    force: VectorLike | None = None
    where: str | Symbolic | None = None
    density: Value | None = None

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
    exact_parts: Sequence[object] = ()  # what defines the exact solution and its force

    @property
    def region(self) -> str:
        """The name of the mesh's region, or "" for the cells outside every region."""
        return self.key.partition("fluid.regions.")[2]


@dataclass(frozen=True, eq=False)
class Where:
    """A region's condition, as a value that is 1 where it holds and 0 elsewhere."""

    indicator: Quantity
    parameters: Mapping[str, Quantity]

    @staticmethod
    def of(where: object, key: str, parameters: Mapping[str, Quantity]) -> Where:
        """Check a condition, which errors place under `key`."""
        with located(key):
            if is_sympy(where):
                from rheoforge.formula.convert import from_sympy

                where = from_sympy(where)
            elif callable(where):
                raise InputError(
                    "cells cannot be cut along a Python function of true and false; write a "
                    "condition such as 'f < 0', in which the parameter f may be a smooth function"
                )
            formula = parse(where) if isinstance(where, str) else where
            if not isinstance(formula, Formula) or not formula.is_condition:
                given = excerpt(formula.text if isinstance(formula, Formula) else repr(formula))
                raise InputError(f"expected a condition such as 'x < 1', not {given}")
        branches = Node("number", number=1.0), formula.tree, Node("number"), Node("True")
        indicator = Quantity(Formula(formula.text, Node("Piecewise", branches)), key)
        indicator.needs(parameters)
        return Where(indicator, parameters)

    def levels(self) -> Levels:
        """Return the functions that are zero on its border."""
        return Levels([self.indicator.value], self.parameters, self.indicator.key)


class Zones:
    """The zones of a mesh: the cells outside every region, and then each region.

    A zone with no cells is left out. `of_cell` (n_cells,) holds the number of each cell's zone.
    `wheres` has the condition of each region that has one. Until the mesh is cut and names such a
    region, its zone is among the `unplaced`.
    """

    def __init__(
        self,
        mesh: Mesh,
        fluid: Fluid,
        regions: Mapping[str, Region],
        force: object = None,
        exact: Exact | None = None,
    ) -> None:
        self.mesh, self._exact = mesh, exact
        entries = [("fluid", fluid, force, "fluid")]
        names, of_cell = ["", *regions], np.zeros(mesh.n_cells, dtype=np.int64)
        self.wheres: dict[str, Where] = {}
        self.unplaced: list[Zone] = []
        for number, (name, region) in enumerate(regions.items(), 1):
            key = f"fluid.regions.{name}"
            own_force = (force, "fluid") if region.force is None else (region.force, key)
            entries.append((key, as_fluid(region.fluid or fluid, key), *own_force))
            if region.where is not None:
                parameters = {**fluid.parameters, **entries[-1][1].parameters}
                self.wheres[name] = Where.of(region.where, f"{key}.where", parameters)
                if name not in mesh.regions:
                    self.unplaced.append(self._zone(*entries[-1], exact))
                    continue
            if name not in mesh.regions:
                hint = did_you_mean(name, mesh.regions)
                raise InputError(f"fluid.regions: the mesh has no region {excerpt(name)}; {hint}")
            if other := of_cell[mesh.regions[name]].max(initial=0):
                raise InputError(
                    f"fluid.regions: {excerpt(names[other])} and {excerpt(name)} share cells, "
                    "so only one of them can be set"
                )
            of_cell[mesh.regions[name]] = number
        used = np.bincount(of_cell, minlength=len(entries)) > 0
        self.of_cell = (np.cumsum(used) - 1)[of_cell]
        self._zones = [self._zone(*entries[index], exact) for index in np.flatnonzero(used)]

    def __iter__(self) -> Iterator[Zone]:
        return iter(self._zones)

    def __getitem__(self, number: int) -> Zone:
        return self._zones[number]

    def with_fluids(self, changed: Callable[[Fluid], Fluid]) -> Zones:
        """Return the same cells and forces, with each fluid `changed`."""
        mesh, exact, zones = self.mesh, self._exact, copy.copy(self)
        zones._zones = []
        for zone in self._zones:
            fluid = changed(zone.fluid)
            fields = exact.fields(fluid, mesh.dimension, mesh.axisymmetric) if exact else None
            zones._zones.append(replace(zone, fluid=fluid, exact=fields))
        return zones

    def field_values(self, points: Floats, cells: Ints) -> FieldValues:
        """Return a function that gives a mesh field, by name, at points (n, dim) in `cells`."""
        return partial(self.mesh.field_values, cells=cells, points=points)

    def own_side(
        self, parts: Sequence[object], fluid: Fluid, points: Floats, cells: Ints
    ) -> Floats:
        """Return points (n, dim) at which the formulas among `parts` take the cells' own branch."""
        return on_own_side(self.mesh, partial(Levels, parts, fluid.parameters), points, cells)

    def at(self, datum: Quantity | Vector, fluid: Fluid, points: Floats, cells: Ints) -> Floats:
        """Return a scalar or a vector at points (n, dim), as their `cells` see it."""
        components = datum.components if isinstance(datum, Vector) else [datum]
        points = self.own_side([own.value for own in components], fluid, points, cells)
        return datum.at(points, fluid.parameters, self.field_values(points, cells))

    def split(self, cells: Ints) -> Iterator[tuple[Zone, Ints | slice]]:
        """Yield each zone, with an index that picks those of `cells` that lie in it."""
        is_whole = len(self._zones) == 1  # a slice then saves copying the arrays that it indexes
        for number, zone in enumerate(self._zones):
            yield zone, slice(None) if is_whole else np.flatnonzero(self.of_cell[cells] == number)

    def exact(self, field: str, points: Floats, cells: Ints) -> Floats:
        """Return a field of the exact solution, such as "stress", at points (n, dim) in `cells`."""
        parts = []
        for zone, own in self.split(cells):
            inside = self.own_side(zone.exact_parts, zone.fluid, points[own], cells[own])
            parts.append((own, getattr(zone.exact, field)(inside)))
        values = np.empty((len(points), *parts[0][1].shape[1:]))
        for own, part in parts:
            values[own] = part
        return values

    def inputs(self, zone: Zone, points: Floats, cells: Ints) -> dict[str, float | Floats]:
        """Return the inputs of a zone's law, except the pressure, at points (n, dim) in `cells`."""
        with located(zone.key):
            points = self.own_side(fluid_parts(zone.fluid), zone.fluid, points, cells)
            return zone.fluid.values(points, self.field_values(points, cells))

    def _zone(self, key: str, fluid: Fluid, force: object, home: str, exact: Exact | None) -> Zone:
        """Check one zone's force, which errors place under the key `home`."""
        mesh = self.mesh
        with located(key):
            require_values(fluid)
        vector = None if force is None else Vector(force, mesh.dimension, f"{home}.force")
        uniform = vector.uniform(fluid.parameters) if vector else None
        if vector and exact:
            # A force that names a scalar adds only its change from its value at the exact one.
            needs = (part.needs(fluid.parameters) for part in vector.components)
            is_coupled = any(exact.scalars.keys() & needed for needed in needs)
            if not is_coupled and (uniform is None or uniform.any()):
                raise InputError(
                    f"{vector.key}: the force follows from the exact solution; remove it"
                )
            vector = vector if is_coupled else None
        if not exact:
            return Zone(key, fluid, vector, None)
        fields = exact.fields(fluid, mesh.dimension, mesh.axisymmetric)
        parts = [*fluid_parts(fluid), *(own.value for own in (*exact.velocity, exact.pressure))]
        parts += [own.value for matrix in exact.conformation.values() for own in matrix]
        return Zone(key, fluid, vector, fields, parts)


def fluids_by_key(fluid: Fluid, regions: Mapping[str, Region]) -> dict[str, Fluid]:
    """Return the fluid of each zone, by the zone's key."""
    keys = {f"fluid.regions.{name}": own.fluid or fluid for name, own in regions.items()}
    return {"fluid": fluid} | {key: as_fluid(own, key) for key, own in keys.items()}


def fluid_parts(fluid: Fluid) -> list[object]:
    """Return what defines a fluid: its law's formula, and the values of the law's parameters."""
    names = (fluid.law.solvent_of or fluid.law).parameters
    return [*law_formulas(fluid.law), *(fluid.parameters[name].value for name in names)]


def law_formulas(law: Law) -> list[Formula]:
    """Return a law's formula and relaxations; for a solvent, those of its viscoelastic law."""
    whole = law.solvent_of or law
    return [whole.parsed, *whole.conformation.values()] if whole.parsed else []


def as_fluid(fluid: object, key: str) -> Fluid:
    """Return the fluid, or make one from a law whose parameters all have defaults."""
    with located(key):
        if isinstance(fluid, Law):
            fluid = fluid()
        if not isinstance(fluid, Fluid) or fluid.law.form == "friction":
            raise InputError("expected a fluid: a Law called with the values of its parameters")
    return fluid

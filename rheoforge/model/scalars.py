"""A model's temperature and states, and the `Coupling` in which the runtime is given them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from rheoforge.arrays import Floats, Ints, distinct
from rheoforge.errors import located
from rheoforge.formula.evaluation import formula_of
from rheoforge.formula.quantity import Quantity, Value
from rheoforge.formula.syntax import Node
from rheoforge.law import Fluid
from rheoforge.law.states import rest_state
from rheoforge.model.binding import Bound, ByCell, Formulas, everywhere, reached
from rheoforge.model.exact import Exact
from rheoforge.model.heat import Heat, given_values, values_by_region
from rheoforge.model.scalar_sides import Given
from rheoforge.model.sides import Sides
from rheoforge.model.zones import Zone, Zones, fluid_parts
from rheoforge.runtime.coupled.data import Coupling, LiveInputs
from rheoforge.runtime.transport.data import (
    FLOW_VARIABLES,
    VELOCITY_VARIABLES,
    CellFormulas,
    FluidPart,
    PointFormulas,
    Scalar,
    ScalarSide,
    Transported,
    entry_names,
)

if TYPE_CHECKING:
    from rheoforge.law.rest import Rest

_FADING = 1e-8  # for each unit of strain, or each crossing of the mesh


@dataclass(frozen=True, eq=False)
class Scalars:
    """The checked data of the scalars. Each fluid in `fluid` and the zones holds their references.

    Without solids, `whole` is `zones`.
    """

    heat: Heat | None
    states: tuple[str, ...]
    exact: Exact | None
    fluid: Fluid
    given_fluids: Mapping[str, Fluid]  # the user's own, by the key of each zone
    zones: Zones  # on the flow's mesh
    whole: Zones  # on the mesh with its solids
    part: FluidPart | None
    heat_labels: Ints  # (whole cells,): the heat's region, counted from 1, or 0 outside them
    on_faces: Sequence[tuple[Given, Ints]]  # T's are faces of the whole mesh, a state's the flow's
    periodic: Ints  # (n, 2): pairs of the whole mesh's faces
    modes: tuple[str, ...]  # the conformations' names
    rests: Mapping[Fluid, Rest]  # of each given fluid that has any
    is_steady: bool

    @property
    def names(self) -> tuple[str, ...]:
        """The scalars' names, with the temperature first."""
        return ("T",) * bool(self.heat) + self.states

    @property
    def used(self) -> frozenset[str]:
        """The names that the formulas of the heat, the states and their sides use directly."""
        values = [value for given, _ in self.on_faces for value in given.values]
        values += given_values(self.heat) if self.heat else []
        states = (own for fluid in self.given_fluids.values() for own in fluid.law.state.values())
        elastic = (fluid.law.parameters for fluid in self.rests)
        return frozenset().union(
            *(own.names for own in values), *(own.names for own in states), *elastic
        )

    def with_fluids(self, zones: Zones, changed: Callable[[Fluid], Fluid]) -> Scalars:
        """Return the same with each fluid `changed`, as in these `zones` of the flow."""
        whole = self.whole.with_fluids(changed) if self.part else zones
        return replace(self, fluid=changed(self.fluid), zones=zones, whole=whole)

    def coupling(self, sides: Sides) -> Coupling:
        """Return the scalars, and the flow's data that name them. This compiles nothing."""
        heat = states = None
        if self.heat:
            heat = Transported(self.whole.mesh, (self._temperature(),), self.periodic, self.part)
        if self.states:
            scalars = tuple(map(self._state, self.states))
            states = Transported(self.zones.mesh, scalars, periodic_pairs(sides))
        friction = dict(self._friction(sides))
        return Coupling(heat, states, dict(self._law_inputs()), self._force(), friction)

    def heat_values(self, name: str) -> ByCell:
        """Return one of the heat's values, such as the "capacity", in each cell of the whole."""
        assert self.heat
        values, regions = values_by_region(self.heat, name), [None, *self.heat.regions.values()]
        labels, parts = self.whole.of_cell * len(values) + self.heat_labels, {}
        for label in distinct(labels).tolist():
            zone, region = self.whole[label // len(values)], regions[label % len(values)]
            value = values[label % len(values)] or Quantity(zone.fluid.parameters["T"], "heat")
            is_solid = bool(region and region.is_solid)
            variables = ("T",) if is_solid else (*self._names_in(zone), *FLOW_VARIABLES)
            if zone.fluid.law.solvent_of:  # these two would be the solvent's, with what was added
                variables = tuple(own for own in variables if own not in ("tau", "viscosity"))
            with located(f"{region.key} is solid") if region and is_solid else nullcontext():
                parts[label] = self._formulas([value], zone, () if name == "initial" else variables)
        return ByCell(self.whole.mesh, labels, parts)

    def side_values(self, given: Given) -> ByCell:
        """Return the values that a side gives, with the parameters of the fluid outside regions."""
        mesh = (self.whole if given.scalar == "T" else self.zones).mesh
        variables = ("T",) if given.kind in ("heat_flux", "heat_transfer") else ()
        return everywhere(mesh, self._formulas(given.values, None, variables))

    def state_values(self, name: str, key: str) -> ByCell:
        """Return a state's "rate" or "diffusivity", which is zero where the law lacks the state."""
        parts = {}
        for number, zone in enumerate(self.zones):
            if state := self.given_fluids[zone.key].law.state.get(name):
                formula, label = getattr(state, key), f"{zone.key}.state.{name}.{key}"
                if self.modes:
                    from rheoforge.law.conformations import scalar_formula

                    with located(label):
                        formula = scalar_formula(self.given_fluids[zone.key].law, formula)
                parts[number] = self.of_law([Quantity(formula, label)], zone)
        return ByCell(self.zones.mesh, self.zones.of_cell, parts)

    def of_law(self, values: Sequence[Quantity], zone: Zone) -> Formulas:
        """Return formulas of a zone's law, which may name the scalars, the modes and the flow."""
        entries = (entry for name in self.modes for entry in entry_names(name))
        return self._formulas(values, zone, (*self._names_in(zone), *entries, *FLOW_VARIABLES))

    def starting_fluid(self, fluid: Fluid, zone: Zone, points: Floats, cells: Ints) -> Fluid:
        """Return a given fluid with the zone's t, and the first T at points (n, dim) in `cells`."""
        run: dict[str, Value] = {n: q for n, q in zone.fluid.parameters.items() if n == "t"}
        if self.heat:
            whole_cells = self.part.cells[cells] if self.part else cells
            run["T"] = partial(_constant, self.heat_values("initial").values(points, whole_cells))
        return fluid.replace(run)

    def _names_in(self, zone: Zone | None) -> list[str]:
        """Return the scalars' names, less any state's that is a plain parameter of this fluid."""
        given = self.given_fluids[zone.key if zone else "fluid"].parameters
        return [name for name in self.names if name == "T" or name not in given]

    def _formulas(
        self, values: Sequence[Quantity], zone: Zone | None, variables: Sequence[str]
    ) -> Formulas:
        parameters = {**self.fluid.parameters, **(zone.fluid.parameters if zone else {})}
        return Formulas(values, parameters, self._names_in(zone), variables)

    def _temperature(self) -> Scalar:
        assert self.heat
        capacity, conductivity, source, initial = map(
            self.heat_values, ("capacity", "conductivity", "source", "initial")
        )
        sides, is_heated = self._sides("T"), self.heat.viscous_heating
        return Scalar("T", "heat", capacity, conductivity, source, initial.values, sides, is_heated)

    def _state(self, name: str) -> Scalar:
        home = next(key for key, own in self.given_fluids.items() if name in own.law.state)
        key = f"{home}.state.{name}"
        capacity = everywhere(self.zones.mesh, Formulas([Quantity(1, key)], {}, ()))
        diffusivity, rate = (self.state_values(name, own) for own in ("diffusivity", "rate"))
        initial = partial(self._initial_state, name, home)
        needs_inlet = not {*rate.names} & {*self.states}
        lacking = [number for number, _ in enumerate(self.zones) if number not in rate.parts]
        if self.is_steady and lacking and rate.parts:
            parts = dict.fromkeys(lacking, self._fading(name, key, min(rate.parts)))
            rate = ByCell(rate.mesh, rate.labels, {**parts, **rate.parts})
        data = capacity, diffusivity, rate, initial, self._sides(name)
        return Scalar(name, key, *data, needs_inlet=needs_inlet)

    def _fading(self, name: str, key: str, home: int) -> Formulas:
        """Return the rate of a state where the law lacks it: a very slow return to rest.

        With no rate at all, a closed streamline could keep any steady value.
        """
        mesh, rest = self.zones.mesh, self.zones[home].fluid.parameters[name].uniform({}) or 0.0
        values = {f"{name}_rest": rest, f"{name}_size": np.ptp(mesh.points, axis=0).max()}
        parameters = {own: Quantity(float(value), key) for own, value in values.items()}
        velocity = VELOCITY_VARIABLES[: mesh.dimension]
        speed = " + ".join(f"Abs({own})" for own in velocity)
        rate = f"{_FADING}*(gdot + ({speed})/{name}_size)*({name}_rest - {name})"
        return Formulas([Quantity(rate, key)], parameters, (), (name, "gdot", *velocity))

    def _initial_state(self, name: str, home: str, points: Floats, cells: Ints) -> Floats:
        """Return a state's first value (n,). Where a law lacks the state, that of `home` serves."""
        values = np.empty(len(points))
        for zone, own in self.zones.split(cells):
            if not len(inside := points[own]):
                continue
            fluid = self.given_fluids[zone.key]
            fluid = fluid if name in fluid.law.state else self.given_fluids[home]
            if self.exact:
                values[own] = self.zones.at(
                    self.exact.scalars[name], zone.fluid, inside, cells[own]
                )
                continue
            fluid = self.starting_fluid(fluid, zone, inside, cells[own])
            parts = [*fluid_parts(zone.fluid), fluid.law.state[name].initial]
            inside = self.zones.own_side(parts, zone.fluid, inside, cells[own])
            with located(zone.key):
                fields = self.zones.field_values(inside, cells[own])
                values[own] = rest_state(fluid, inside, fields)[name]
        return values

    def _sides(self, name: str) -> tuple[ScalarSide, ...]:
        sides = []
        for given, faces in self.on_faces:
            if given.scalar != name:
                continue
            data = self.side_values(given)
            if given.kind == "heat_transfer":
                ambient = everywhere(data.mesh, self._formulas(given.values[1:], None, ())).values
                sides.append(
                    ScalarSide(given.key, "flux", faces, partial(_transfer, data), ambient)
                )
            else:
                is_flux = given.kind == "heat_flux"
                sides.append(ScalarSide(given.key, "flux" if is_flux else "value", faces, data))
        return tuple(sides)

    def _law_inputs(self) -> Iterator[tuple[int, LiveInputs]]:
        for number, zone in enumerate(self.zones):
            scalars, parameters = self._names_in(zone), zone.fluid.parameters
            live = {
                name: Quantity(
                    formula_of(Node("name", name=name)), f"{zone.key}: {parameters[name].key}"
                )
                for name in zone.fluid.law.parameters
                if {*reached([name], parameters)} & {*scalars}
            }
            if live:
                formulas = self._formulas(list(live.values()), zone, scalars)
                yield number, LiveInputs(tuple(live), everywhere(self.zones.mesh, formulas))

    def _force(self) -> CellFormulas | None:
        parts = {
            number: Formulas(zone.force.components, zone.fluid.parameters, names, names)
            for number, zone in enumerate(self.zones)
            if zone.force and (names := self._names_in(zone))
        }
        live = {number: own for number, own in parts.items() if own.names}
        return partial(_change, ByCell(self.zones.mesh, self.zones.of_cell, live)) if live else None

    def _friction(self, sides: Sides) -> Iterator[tuple[str, CellFormulas]]:
        scalars = self._names_in(None)
        for side in sides.sides:
            if side.kind == "slip" and side.data and len(side.faces):
                formula, names = sides.frictions[side.key].formula(scalars)
                if {*names} & {*scalars}:
                    yield side.key, formula


def periodic_pairs(sides: Sides) -> Ints:
    """Return the faces (n, 2) that the periods identify."""
    pairs = [np.column_stack([s.faces, s.partners]) for s in sides.sides if s.partners is not None]
    return np.concatenate([np.zeros((0, 2), dtype=np.int64), *pairs])


def _constant(values: Floats, _: Floats) -> Floats:
    return values


def _transfer(data: ByCell, points: Floats, cells: Ints, normals: Floats) -> PointFormulas:
    """Bind the flux h (ambient - T), given the formulas of the coefficient h and the ambient."""
    bound = data(points, cells)

    def flux(variables: Mapping[str, Floats]) -> tuple[Floats, Floats]:
        (coefficient, ambient), slopes = bound(variables)
        drop = ambient - variables["T"]
        return (coefficient * drop)[None], (slopes[0].sum(axis=0) * drop - coefficient)[None, None]

    return Bound(("T",), flux)


def _change(force: ByCell, points: Floats, cells: Ints) -> PointFormulas:
    """Bind the force, less the force at the reference values."""
    bound, reference = force(points, cells), force.at_reference(points, cells)

    def change(variables: Mapping[str, Floats]) -> tuple[Floats, Floats]:
        values, slopes = bound(variables)
        return values - reference, slopes

    return Bound(bound.names, change)

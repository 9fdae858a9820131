"""A problem's data that may jump with position: what defines each, and how to sample it."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from rheoforge.abi import UNKNOWN_INPUTS
from rheoforge.arrays import Floats, Ints
from rheoforge.errors import excerpt
from rheoforge.formula.evaluation import COORDINATES, Formula
from rheoforge.formula.quantity import Field, Quantity
from rheoforge.formula.vectors import Vector
from rheoforge.law import Fluid, Law
from rheoforge.model.conditions import Condition, Resistance, Slip, wall_numbers
from rheoforge.model.levels import Levels, on_own_side
from rheoforge.model.switches import STEPS, Switches
from rheoforge.model.zones import Where, Zone, Zones, fluid_parts, law_formulas
from rheoforge.runtime.flow.boundary.side import Side
from rheoforge.runtime.mesh.mesh import Mesh

# From points (n, dim) and the cells or faces that they lie in, to values (n,) or (n, components).
Values = Callable[[Floats, Ints], Floats]

# A law or a slip coefficient is compared at these rates or speeds, each with a pressure.
_RATES = np.array([1e-15, 1e-9, 1e-4, 0.7, 30.0, 1e4])[:, None]
_PRESSURES = np.array([1e9, 0.0, 1e5, 1.3, 0.0, 1e7])[:, None]


@dataclass(frozen=True, eq=False)
class Datum:
    """A parameter, a law, a force, an exact solution, a region's condition or a side's value."""

    subject: str  # the key, and what it is
    parts: Sequence[object]  # the numbers, formulas, fields and functions that define it, if known
    parameters: Mapping[str, Quantity]
    values: Values
    owner: object  # one warning serves all the data of an owner
    items: Ints  # the cells in which it holds, or the faces of `side`
    side: Side | None = None
    unplaced: tuple[str, ...] = ()  # the regions, still to be cut out, in which it holds too
    where: Where | None = None  # the condition that it is

    @cached_property
    def structure(self) -> tuple[Switches | None, bool]:
        """Its switches on position, if it has any, and whether it may also jump elsewhere."""
        return _structure(self.parts, self.parameters)

    @cached_property
    def levels(self) -> Levels:
        return self.where.levels() if self.where else Levels(self.parts, self.parameters)


def zone_data(zones: Zones) -> Iterator[Datum]:
    """Yield the data in cells that may jump. Zones that share a fluid or a force share a datum."""
    mesh, every = zones.mesh, [*zones, *zones.unplaced]
    for where in zones.wheres.values():
        subject, own = f"{where.indicator.key}: the condition", [where.indicator.value]
        holds, cells = partial(indicator_values, zones, where), np.arange(mesh.n_cells)
        yield Datum(subject, own, where.parameters, holds, where, cells, where=where)
    sharing: dict[tuple[Fluid, str], list[int]] = {}
    for number, zone in enumerate(every):
        sharing.setdefault((zone.fluid, ""), []).append(number)
        if zone.force:
            sharing.setdefault((zone.fluid, zone.force.key), []).append(number)
    for (fluid, force), numbers in sharing.items():
        unplaced = tuple(every[n].region for n in numbers if every[n] in zones.unplaced)
        for subject, parts, values in (_force if force else _fluid)(zones, every[numbers[0]]):
            if any(_structure(parts, fluid.parameters)):
                cells, owner = np.flatnonzero(np.isin(zones.of_cell, numbers)), (fluid, force)
                yield Datum(subject, parts, fluid.parameters, values, owner, cells, None, unplaced)


def side_data(
    zones: Zones, fluid: Fluid, sides: Sequence[Side], conditions: Mapping[str, Condition]
) -> Iterator[Datum]:
    """Yield the values of the sides."""
    mesh = zones.mesh
    for side in sides:
        if side.data is None or not len(side.faces):
            continue
        condition = conditions.get(side.key.removeprefix("boundary."))
        value = condition.value if condition else None
        size = mesh.dimension if side.kind in ("velocity", "traction") else 0
        data = [(f"{side.kind}: the value", side, value_parts(value, size))]
        if isinstance(condition, Resistance):
            data = [("pressure: the value", side, value_parts(condition.pressure, size))]
        if side.wall_velocity and isinstance(condition, Slip):
            wall = replace(side, kind="velocity", data=side.wall_velocity)
            parts = value_parts(condition.wall_velocity, mesh.dimension)
            data.append(("wall_velocity: the value", wall, parts))
        for name, own, parts in data:
            subject, values = f"{side.key}.{name}", partial(side_values, mesh, own)
            parameters = fluid.parameters | wall_numbers(condition)
            yield Datum(subject, parts, parameters, values, subject, side.faces, side)


def has_switches(fluid: Fluid) -> bool:
    """Return whether a formula in a fluid's law or parameters may jump with position."""
    return _structure(fluid_parts(fluid), fluid.parameters)[0] is not None


def side_values(mesh: Mesh, side: Side, points: Floats, faces: Ints) -> Floats:
    """Return a side's vectors, or its slip coefficient at several speeds, at points on `faces`."""
    if side.data is None:
        return np.zeros(points.shape)
    data = side.data(points, mesh.face_cells[faces, 0], mesh.face_normals[faces])
    if side.kind == "slip":
        return np.column_stack([data(speed.repeat(len(points)))[0] for speed in _RATES])
    return np.asarray(data)


def value_parts(value: Any, size: int) -> list[object]:
    """Return what defines a condition's value, which has `size` components, or 0 for a scalar."""
    if isinstance(value, Law):
        return [value.parsed]
    if value is None or (isinstance(value, str) and value == "exact"):
        return []
    return [part.value for part in Vector(value if size else [value], size or 1, "").components]


def indicator_values(zones: Zones, where: Where, points: Floats, cells: Ints) -> Floats:
    """Return 1 at the points (n, dim) in `cells` where a condition holds, and 0 elsewhere."""
    points = on_own_side(zones.mesh, where.levels, points, cells)
    return where.indicator.at(points, where.parameters, zones.field_values(points, cells))


_Described = Iterator[tuple[str, Sequence[object], Values]]  # the subject, parts and values


def _force(zones: Zones, zone: Zone) -> _Described:
    assert zone.force
    values = partial(zones.at, zone.force, zone.fluid)
    yield f"{zone.force.key}: the force", [part.value for part in zone.force.components], values


def _fluid(zones: Zones, zone: Zone) -> _Described:
    fluid, law = zone.fluid, zone.fluid.law
    elastic = law.solvent_of
    for name in (elastic or law).parameters:
        quantity = fluid.parameters[name]
        values: Values = partial(zones.at, quantity, fluid)
        yield f"{zone.key}: the parameter {excerpt(name)}", [quantity.value], values

    def viscosities(points: Floats, cells: Ints) -> Floats:
        inputs = zones.inputs(zone, points, cells) | dict.fromkeys(UNKNOWN_INPUTS, _PRESSURES)
        return law.kernel().evaluate(_RATES * np.ones(len(points)), inputs)[0].T

    def exact(points: Floats, cells: Ints) -> Floats:
        assert zone.exact
        points = zones.own_side(zone.exact_parts, fluid, points, cells)
        strain = zone.exact.strain(points).reshape(len(points), -1)
        return np.column_stack([zone.exact.pressure(points), strain, zone.exact.force(points)])

    # With no switch of its own, a law jumps only where a parameter does.
    formulas = law_formulas(law)
    switches, is_opaque = _structure(formulas, fluid.parameters)
    nodes = (node for own in formulas for node in own.tree.walk())
    if formulas and (is_opaque or (switches and {*switches.nodes} & {*nodes})):
        values = partial(_elastic_values, zones, zone, elastic) if elastic else viscosities
        yield f"{zone.key}: the law", formulas, values
    if zone.exact:
        yield f"exact: the solution in {zone.key}", zone.exact_parts, exact


def _elastic_values(zones: Zones, zone: Zone, law: Law, points: Floats, cells: Ints) -> Floats:
    """Return samples (n, any) of a viscoelastic law's stress and relaxations."""
    from rheoforge.law.rest import known_values, shear_entries

    fluid = zone.fluid
    points = zones.own_side(fluid_parts(fluid), fluid, points, cells)
    fields, parameters = zones.field_values(points, cells), fluid.parameters
    states = {name: parameters[name].at(points, parameters, fields) for name in law.state}
    values = shear_entries(law, known_values(law, parameters, states, points, fields))
    return np.broadcast_to(values, (len(points), values.shape[1]))


def _structure(
    parts: Sequence[object], parameters: Mapping[str, Quantity]
) -> tuple[Switches | None, bool]:
    formulas = [part for part in parts if isinstance(part, Formula)]
    names = {name for formula in formulas for name in formula.names & parameters.keys()}
    names = names.union(*(parameters[name].needs(parameters) for name in names))
    sources = [*parts, *(parameters[name].value for name in names)]
    texts = [source for source in sources if isinstance(source, Formula)]
    is_opaque = not parts or any(map(callable, sources))
    if any(isinstance(source, Field) for source in sources):  # by itself, it jumps only at faces
        is_opaque |= any(node.op in STEPS for text in texts for node in text.tree.walk())
    if not any(text.names & {*COORDINATES} for text in texts):
        return None, is_opaque
    switches = Switches(formulas, parameters)
    return switches if switches.nodes else None, is_opaque

"""The reference values with which T, t and the states stand in a fluid as plain parameters."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from functools import cache, partial

import numpy as np

from rheoforge.arrays import Floats, Ints, joined
from rheoforge.errors import InputError, located
from rheoforge.formula.quantity import Quantity, Value
from rheoforge.law import Fluid
from rheoforge.law.law import with_states
from rheoforge.law.reading import UNKNOWN
from rheoforge.law.states import frozen, rest_state
from rheoforge.model.binding import Formulas, everywhere
from rheoforge.model.conditions import Condition
from rheoforge.model.heat import Heat, values_by_region
from rheoforge.model.picking import picked_faces
from rheoforge.model.scalar_sides import Given
from rheoforge.model.zones import Region
from rheoforge.runtime.mesh.indices import mask
from rheoforge.runtime.mesh.mesh import Mesh, boundary_faces

_MEANINGS = {"T": "[heat], T is the temperature", "t": "[time], t is the time"}


def changed_fluids(
    fluid: Fluid, regions: Mapping[str, Region], change: Callable[[Fluid], Fluid]
) -> tuple[Fluid, dict[str, Region]]:
    """Return the fluid and the regions, with each fluid changed."""
    return change(fluid), {
        name: replace(own, fluid=change(own.fluid)) if isinstance(own.fluid, Fluid) else own
        for name, own in regions.items()
    }


def refuse_values(fluids: Mapping[str, Fluid], names: Collection[str]) -> None:
    """Refuse a value for T or t, where the run gives it. A law's default is no such value."""
    for key, fluid in fluids.items():
        for name in filter(fluid.parameters.__contains__, names):
            if fluid.parameters[name].value != fluid.law.defaults.get(name):
                raise InputError(
                    f"{key}.parameters.{name}: with {_MEANINGS[name]}, so it takes no value; "
                    "remove it, or rename the parameter"
                )


def reference_temperature(
    mesh: Mesh,
    fluid: Fluid,
    heat: Heat,
    given: list[Given],
    conditions: Mapping[str, Condition],
    scalars: Collection[str],
) -> float:
    """Return the mean of the sides' temperatures; failing those, the ambient, or the initial.

    The surroundings come second, as a melt's law may have no value at their temperature.
    """
    for kind in ("temperature", "heat_transfer"):
        of_kind = [own for own in given if own.kind == kind]
        if means := _side_means(mesh, fluid, of_kind, conditions, scalars):
            return sum(means) / len(means)
    initial = next(filter(None, values_by_region(heat, "initial")), Quantity(0, "heat.initial"))
    values = everywhere(mesh, Formulas([initial], fluid.parameters, scalars)).values
    return _mean(values(mesh.cell_centres, np.arange(mesh.n_cells)), mesh.cell_measures)


def side_states(
    mesh: Mesh,
    fluid: Fluid,
    given: list[Given],
    conditions: Mapping[str, Condition],
    scalars: Collection[str],
) -> dict[str, float]:
    """Return the mean of the values that the sides give to each state."""
    found = {}
    for name in {own.scalar for own in given}:
        of_state = [own for own in given if own.scalar == name]
        if means := _side_means(mesh, fluid, of_state, conditions, scalars):
            found[name] = sum(means) / len(means)
    return found


def with_guesses(
    mesh: Mesh,
    fluids: Mapping[str, Fluid],
    values: Mapping[str, Value],
    entering: Mapping[str, float],
) -> Callable[[Fluid], Fluid]:
    """Return the function that starts a state at its `entering` value, where it would start at 0.

    A state with no equilibrium, such as a grain size, would; and its law may have no value there.
    """
    changed: dict[Fluid, Fluid] = {}
    for key, fluid in fluids.items():
        states = fluid.law.state
        names = [name for name, own in states.items() if entering.get(name) and not own.initial]
        if names and fluid not in changed:
            rest = _rest_in_zone(mesh, key, fluid, values)
            if names := [name for name in names if not rest[name]]:
                stored = {name: own.stored() for name, own in states.items()}
                stored |= {name: stored[name] | {"initial": repr(entering[name])} for name in names}
                law = with_states(fluid.law, stored)
                changed[fluid] = Fluid(law, fluid.parameters, fluid.fitted_range)
    return lambda fluid: changed.get(fluid, fluid)


def with_references(
    mesh: Mesh,
    fluids: Mapping[str, Fluid],
    values: Mapping[str, Value],
    exact: Mapping[str, Value],
    added: Mapping[Fluid, float | Floats],
) -> Callable[[Fluid], Fluid]:
    """Return the function that gives a fluid the `values` of T and t, and a value for each state.

    That is the `exact` one, or else the value at rest in one cell of its zone. A fluid whose law
    lacks a state gets another's value, unless it has a parameter of that name. A viscoelastic
    fluid becomes its solvent, with the viscosity that is `added` to it.
    """
    own_states: dict[Fluid, Mapping[str, Value]] = {}
    for key, fluid in fluids.items():
        if fluid.law.state and fluid not in own_states:
            if fluid.law.state.keys() <= exact.keys():
                own_states[fluid] = {name: exact[name] for name in fluid.law.state}
                continue
            own_states[fluid] = _rest_in_zone(mesh, key, fluid, values)
    shared = {name: own for each in reversed(own_states.values()) for name, own in each.items()}

    @cache
    def change(fluid: Fluid) -> Fluid:
        others = {name: own for name, own in shared.items() if name not in fluid.parameters}
        return frozen(fluid, {**values, **others, **own_states.get(fluid, {})}, added.get(fluid, 0))

    return change


def with_stand_ins(fluid: Fluid, scalars: Collection[str], values: Mapping[str, Value]) -> Fluid:
    """Return the fluid with `values`, and with stand-ins for the scalars that have none as yet."""
    return frozen(fluid, {**dict.fromkeys(scalars, UNKNOWN), **values})


def _rest_in_zone(
    mesh: Mesh, key: str, fluid: Fluid, values: Mapping[str, Value]
) -> dict[str, float]:
    """Return the values at which a fluid's states start, in one cell of the zone with this key."""
    cell = mesh.regions.get(key.removeprefix("fluid.regions."), np.zeros(1, np.int64))[:1]
    point = mesh.cell_centres[cell]
    with located(key):
        fields = partial(mesh.field_values, cells=cell, points=point)
        found = rest_state(fluid.replace(values), point, fields)
    return {name: float(np.mean(own)) for name, own in found.items()}


def _side_means(
    mesh: Mesh,
    fluid: Fluid,
    given: list[Given],
    conditions: Mapping[str, Condition],
    scalars: Collection[str],
) -> list[float]:
    """Return the mean of the last value of each condition that has any faces."""
    means = []
    for own in given:
        if len(faces := _faces(mesh, fluid, conditions, own.side)):
            formulas = everywhere(mesh, Formulas(own.values[-1:], fluid.parameters, scalars))
            values = formulas.values(mesh.face_centres[faces], mesh.face_cells[faces, 0])
            means.append(_mean(values, mesh.face_measures[faces]))
    return means


def _mean(values: Floats, weights: Floats) -> float:
    """Return a weighted mean, which is exact if the values are all alike."""
    return float(values[0] + np.average(values - values[0], weights=weights))


def _faces(mesh: Mesh, fluid: Fluid, conditions: Mapping[str, Condition], name: str) -> Ints:
    """Return the faces that a condition asks for, though another may outrank it on some."""
    if (where := conditions[name].where) is not None:
        with located(f"boundary.{name}.where"):
            return picked_faces(mesh, fluid, where)[0]
    if name != "default":
        return mesh.boundaries.get(name, np.zeros(0, dtype=np.int64))
    others = [_faces(mesh, fluid, conditions, other) for other in conditions if other != name]
    outer = boundary_faces(mesh)
    return outer[~mask(mesh.n_faces, joined(others))[outer]]

"""From the arguments of a problem with heat, states or time to its model.

The flow is checked as an ordinary one, whose fluids hold a reference value for each of T, t and the
states. With solids, the whole mesh is checked and cut first, as if all of it were fluid.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from rheoforge.arrays import Floats, Ints, look_up
from rheoforge.errors import InputError, located
from rheoforge.formula.evaluation import Formula
from rheoforge.formula.quantity import Value
from rheoforge.law import Fluid
from rheoforge.law.fluid import require_values
from rheoforge.model.binding import reached
from rheoforge.model.cell_values import with_cell_values
from rheoforge.model.checking import checked_model
from rheoforge.model.conditions import Condition, Thermal, VectorLike
from rheoforge.model.exact import Exact
from rheoforge.model.heat import Heat
from rheoforge.model.heat_regions import HeatBorders
from rheoforge.model.model import Model
from rheoforge.model.picking import parsed_where, with_face_values
from rheoforge.model.references import (
    changed_fluids,
    reference_temperature,
    refuse_values,
    side_states,
    with_guesses,
    with_references,
    with_stand_ins,
)
from rheoforge.model.scalar_checks import check_scalars
from rheoforge.model.scalar_sides import given_on_sides, with_faces
from rheoforge.model.scalars import Scalars, periodic_pairs
from rheoforge.model.settings import Settings
from rheoforge.model.sides import Sides
from rheoforge.model.solids import (
    fluid_mesh,
    outer_conditions,
    require_flow_conditions,
    require_tight_walls,
    without_flow,
)
from rheoforge.model.time import Time
from rheoforge.model.zones import Region, Zones, as_fluid, fluids_by_key
from rheoforge.runtime.mesh.mesh import Mesh

if TYPE_CHECKING:
    from rheoforge.law.rest import Rest


def coupled_model(
    mesh: Mesh,
    fluid: Fluid,
    regions: Mapping[str, Region],
    force: VectorLike | None,
    exact: Exact | None,
    conditions: Mapping[str, Condition],
    probes: ArrayLike | None,
    settings: Settings,
    heat: Heat | None,
    time: Time | None,
) -> Model:
    """Return the model of a problem at t = 0, as `checked_model` does for a plain one."""
    regions = {
        name: replace(own, fluid=as_fluid(own.fluid, f"fluid.regions.{name}")) if own.fluid else own
        for name, own in regions.items()
    }
    mesh, fluid, regions = with_cell_values(mesh, fluid, regions)
    fluids = fluids_by_key(fluid, regions)
    states = tuple(dict.fromkeys(name for own in fluids.values() for name in own.law.state))
    modes = tuple(dict.fromkeys(name for own in fluids.values() for name in own.law.conformation))
    for name in sorted({*modes} & {*states}):
        raise InputError(
            f"fluid.regions: {name} is a state in one law, and a conformation in another"
        )
    given = given_on_sides(conditions, bool(heat), states, exact, modes)
    of_run = ["T"] * bool(heat) + ["t"] * bool(time)
    refuse_values(fluids, of_run)
    for key, own in fluids.items():
        with located(key):
            require_values(own, of_run)
    if (heat or states or modes) and settings.spec.stabilization == "face":
        what = "heat or states" if heat or states else "a conformation"
        raise InputError(f'solver.stabilization: "face" serves no flow with {what}')
    _require_exact_scalars(exact, heat, states, modes)
    scalars = frozenset(["T"] * bool(heat) + [n for n in states if n not in fluid.parameters])
    _require_fixed_places(fluid, regions, conditions, heat, {*scalars, *of_run})
    conditions = with_face_values(mesh, fluid, conditions)

    values: dict[str, Value] = {"t": 0.0} if time else {}
    if heat and exact:
        values["T"] = exact.scalars["T"]
    elif heat:
        first = with_stand_ins(fluid, scalars, values)
        values["T"] = reference_temperature(mesh, first, heat, given, conditions, scalars)
    users = fluid, regions
    if not (time or exact) and (on_sides := [own for own in given if own.scalar in states]):
        first = with_stand_ins(fluid, scalars, values)
        entering = side_states(mesh, first, on_sides, conditions, scalars)
        fluid, regions = changed_fluids(
            fluid, regions, with_guesses(mesh, fluids, values, entering)
        )
        fluids = fluids_by_key(fluid, regions)
    rests: Mapping[Fluid, Rest] = {}
    added: Mapping[Fluid, float | Floats] = {}
    if modes:
        from rheoforge.model.rests import rests_of

        rests, added = rests_of(mesh, fluids, regions, values)
    change = with_references(mesh, fluids, values, exact.scalars if exact else {}, added)
    mesh, fluid, regions = with_cell_values(mesh, *changed_fluids(fluid, regions, change))

    borders = HeatBorders(heat, fluid, regions, given, scalars) if heat else None
    solids = [name for name, own in heat.regions.items() if own.is_solid] if heat else []
    for name, condition in conditions.items():
        if isinstance(condition, Thermal) and not solids:
            raise without_flow(name)
    outer = outer_conditions(mesh, conditions, solids) if solids else conditions
    whole = checked_model(
        mesh, fluid, regions, force, exact, outer, probes, settings, scalars, borders
    )
    labels = borders.labels(whole.mesh) if borders else np.zeros(whole.mesh.n_cells, np.int64)
    model = whole
    if heat and solids:
        numbers = {name: number for number, name in enumerate(heat.regions, 1)}
        cells = {name: np.flatnonzero(labels == numbers[name]) for name in solids}
        model = _without_solids(whole, cells, force, conditions, scalars)
    model = replace(model, time=time, given=users)
    if not (heat or states or modes):
        return model

    on_faces = [
        *with_faces([own for own in given if own.scalar == "T"], whole.sides),
        *with_faces([own for own in given if own.scalar != "T"], model.sides),
    ]
    zones = model.zones, whole.zones, model.fluid_part
    found = Scalars(
        heat,
        states,
        exact,
        fluid,
        fluids,
        *zones,
        labels,
        on_faces,
        periodic_pairs(whole.sides),
        modes,
        rests,
        is_steady=time is None,
    )
    model = replace(model, scalars=found, heat_borders=borders)
    model.coupling()  # refuses a name that a formula may not use
    check_scalars(found)
    return model


def _without_solids(
    whole: Model,
    solids: Mapping[str, Ints],
    force: VectorLike | None,
    conditions: Mapping[str, Condition],
    scalars: frozenset[str],
) -> Model:
    """Return the model of the fluid alone, given the cells of each solid in the whole."""
    mesh, part, kept, walls = fluid_mesh(whole.mesh, whole.fluid, conditions, solids)
    require_flow_conditions(whole.sides, conditions, part)
    regions = {name: own for name, own in whole.regions.items() if name in mesh.regions}
    zones = Zones(mesh, whole.fluid, regions, force, whole.exact)
    sides = Sides(zones, whole.fluid, kept, scalars)
    require_tight_walls(sides, walls)
    faces = look_up(part.faces, whole.cut_faces)
    is_inner = (faces >= 0) & (mesh.face_cells[faces, 1] >= 0)
    named = {
        name: own
        for name, own in whole.sides.named.items()
        if name != "default" or name in conditions
    }
    return replace(
        whole,
        mesh=mesh,
        regions=regions,
        zones=zones,
        sides=sides,
        conditions=kept,
        origins=whole.origins[part.cells],
        cut_faces=faces[is_inner],
        cut_gaps=whole.cut_gaps[is_inner],
        cut_walls=faces[(faces >= 0) & ~is_inner],
        whole=whole,
        fluid_part=part,
        whole_sides=named | {name: part.faces[mesh.boundaries[name]] for name in walls},
    )


def _require_exact_scalars(
    exact: Exact | None, heat: Heat | None, states: Collection[str], modes: Collection[str]
) -> None:
    """Refuse an exact solution that does not give just the problem's scalars."""
    if exact is None:
        return
    if heat and "T" not in exact.scalars:
        raise InputError("exact: the problem has [heat], so give the temperature too")
    if "T" in exact.scalars and not heat:
        raise InputError("exact.temperature: the problem has no temperature; add [heat]")
    for name in sorted((exact.scalars.keys() - {"T"}) ^ {*states}):
        cause = "give the law's state" if name in states else "the law has no state"
        raise InputError(f"exact.state: {cause} {name!r}")
    for name in sorted(exact.conformation.keys() ^ {*modes}):
        cause = "give the law's conformation" if name in modes else "the law has no conformation"
        raise InputError(f"exact.conformation: {cause} {name!r}")


def _require_fixed_places(
    fluid: Fluid,
    regions: Mapping[str, Region],
    conditions: Mapping[str, Condition],
    heat: Heat | None,
    moving: Collection[str],
) -> None:
    """Refuse a `where` that names any of the values that are `moving`."""

    def wheres() -> Iterator[tuple[str, object, Fluid]]:
        yield from ((f"boundary.{name}", own.where, fluid) for name, own in conditions.items())
        for name, own in regions.items():
            yield f"fluid.regions.{name}", own.where, as_fluid(own.fluid or fluid, name)
        yield from ((own.key, own.where, fluid) for own in (heat.regions.values() if heat else ()))

    for key, where, own in wheres():
        with located(f"{key}.where"):
            formula = parsed_where(where)
            names = formula.names if isinstance(formula, Formula) else ()
            for name in reached(names, fluid.parameters | own.parameters):
                if name in moving:
                    raise InputError(f"sides and regions stay in place, so it cannot name {name}")

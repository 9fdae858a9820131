"""Builds a Problem from the tables of a case file."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rheoforge.case.fluid import build_fluid, has_law, read_law, with_uncertainty
from rheoforge.case.keys import CONDITION_KEYS, Table, dotted, match_name, one_of
from rheoforge.case.output import read_misfits, read_probes
from rheoforge.case.values import as_integer, as_keyword, as_number, as_text
from rheoforge.errors import InputError, located
from rheoforge.formula.quantity import Quantity
from rheoforge.formula.syntax import normal_name
from rheoforge.inputs.keys import Key, plain_word
from rheoforge.inputs.ties import Names, Ties
from rheoforge.law import Fluid
from rheoforge.model import conditions
from rheoforge.model.checking import regions_fill
from rheoforge.model.zones import Region
from rheoforge.problem import Problem, tied
from rheoforge.runtime.mesh.mesh import Mesh

if TYPE_CHECKING:
    from rheoforge.model.exact import Exact

_CONDITIONS = {
    "velocity": conditions.Velocity,
    "traction": conditions.Traction,
    "pressure": conditions.Pressure,
    "flow_rate": conditions.FlowRate,
    "resistance": conditions.Resistance,
    "slip": conditions.Slip,
}
_SOLVER_TYPES: dict[str, Callable[[Any, str], object]] = {
    "degree": as_integer,
    "stabilization": as_keyword,
    "gamma": as_number,
    "tolerance": as_number,
    "max_iterations": as_integer,
    "linear": as_keyword,
    "mean_pressure": as_number,
    "accuracy": as_number,
    "goals": lambda paths, _: paths,
}


def build_problem(
    document: Table, mesh: Mesh, folder: Path, formulas: Mapping[Key, Quantity]
) -> Problem:
    """Return the Problem that `document` describes. File names are relative to `folder`.

    `formulas` are those whose values have taken their places in the document.
    """
    supplied = [name for name, table in (("T", "heat"), ("t", "time")) if table in document]
    fluid, regions, ties = _fluid_and_regions(document["fluid"], mesh, folder, supplied)
    heat = _heat(document["heat"], [*mesh.regions, *regions]) if "heat" in document else None
    solver: dict[str, Any] = {
        key: _SOLVER_TYPES[key](value, f"solver.{key}")
        for key, value in document.get("solver", {}).items()
    }
    problem = Problem(
        mesh,
        fluid,
        _boundaries(document.get("boundary", {}), mesh, heat or {}),
        **{key: document["fluid"].get(key) for key in ("force", "density", "initial_velocity")},
        regions=regions or None,
        heat=heat,
        time=document.get("time"),
        exact=_exact(document["exact"]) if "exact" in document else None,
        probes=read_probes(document.get("output", {}), mesh.dimension),
        **{key: document.get("output", {}).get(key) for key in ("integrals", "profiles", "paths")},
        derivatives=document.get("output", {}).get("derivatives"),
        intervals=document.get("output", {}).get("intervals", True),
        misfits=read_misfits(document.get("output", {}), folder),
        **solver,
    )
    return tied(problem, Ties(formulas, ties.own, ties.lent))


def _fluid_and_regions(
    table: Table, mesh: Mesh, folder: Path, supplied: list[str]
) -> tuple[Fluid, dict[str, Region], Ties]:
    """Return the fluid outside all regions, each region by its name in the mesh, and their ties."""
    tables = table.get("regions", {})
    law = read_law(table, folder, ["fluid"]) if has_law(table) or not tables else None
    names = _mesh_names(tables, list(mesh.regions), "fluid.regions")
    fluids, regions = {}, {}
    for typed, own in tables.items():
        path = ["fluid", "regions", typed]
        own_law = read_law(own, folder, path) if has_law(own) or law is None else law
        fluids[typed] = build_fluid(own_law, own, path, table, supplied)
        where = as_text(own["where"], dotted([*path, "where"])) if "where" in own else None
        regions[names[typed]] = Region(fluids[typed], own.get("force"), where, own.get("density"))
    ties = Ties(own={names[typed]: _own_keys(own, fluids[typed]) for typed, own in tables.items()})
    try:
        law = law or read_law(table, folder, ["fluid"])
        fluid = build_fluid(law, table, ["fluid"], supplied=supplied)
    except InputError:
        # Where regions fill the mesh, [fluid] need hold only what they share.
        if not fluids:
            raise
        fluid = next(iter(fluids.values()))
        with suppress(InputError):  # a value that every region overrides need not suit this law
            fluid = fluid.replace(table.get("parameters"))
        if not regions_fill(mesh, fluid, regions):
            raise
        fluid = with_uncertainty(fluid, table, ["fluid"])
        first = next(iter(regions))
        ties.lent[first] = ties.own[first] - _own_keys(table, None)
    return fluid, regions, ties


def _own_keys(table: Table, fluid: Fluid | None) -> Names:
    """Return the parameters and diffusivities that a table sets, or that its own law does."""
    keys: set[tuple[str, ...]] = {
        ("parameters", normal_name(name)) for name in table.get("parameters", {})
    }
    states = [
        normal_name(name)
        for name, entry in table.get("state", {}).items()
        if isinstance(entry, dict) and "diffusivity" in map(plain_word, entry)
    ]
    states += fluid.law.state if fluid and has_law(table) else ()
    return frozenset(keys | {("state", name, "diffusivity") for name in states})


def _heat(table: Table, known: list[str]) -> Table:
    """Return the [heat] table, with each region under its name in the mesh or the fluid."""
    tables = table.get("regions", {})
    names = _mesh_names(tables, list(dict.fromkeys(known)), "heat.regions")
    return table | {"regions": {names[typed]: own for typed, own in tables.items()}}


def _boundaries(tables: Table, mesh: Mesh, heat: Table) -> dict[str, Any]:
    """Return the boundary condition of each side, by its name in the mesh."""
    solids = [name for name, own in heat.get("regions", {}).items() if own.get("solid")]
    known = [*mesh.boundaries, "default", *solids, *(mesh.interfaces if solids else ())]
    names = _mesh_names(tables, list(dict.fromkeys(known)), "boundary")
    sides = list(dict.fromkeys([*mesh.boundaries, *names.values()]))
    paired = {
        match_name(str(table["periodic"]), sides): {"periodic": names[typed]}
        for typed, table in tables.items()
        if "periodic" in table
    }
    # A periodic side's partner may have a table with only `where`. It gets the matching condition.
    unconditioned = {typed for typed, table in tables.items() if table.keys() <= {"where"}}
    tables = tables | {
        typed: tables[typed] | paired.get(names[typed], {}) for typed in unconditioned
    }
    return {names[typed]: _condition(table, typed, sides) for typed, table in tables.items()}


def _mesh_names(tables: Table, known: list[str], key: str) -> dict[str, str]:
    """Map each name as typed to the mesh's spelling of it. Refuse two that name one thing."""
    names = {typed: match_name(typed, known) for typed in tables}
    seen: dict[str, str] = {}
    for typed, name in names.items():
        if seen.setdefault(name, typed) != typed:
            raise InputError(f"{key}: {seen[name]!r} and {typed!r} both name {name!r}")
    return names


def _condition(table: Table, name: str, sides: list[str]) -> Any:
    """Return the boundary condition in the table [boundary.NAME]."""
    key = dotted(["boundary", name])
    where = as_text(table["where"], f"{key}.where") if "where" in table else None
    scalars = {word: table[word] for word in conditions.SCALAR_KEYS if word in table}
    if scalars and table.keys() <= {"where", *conditions.THERMAL_KEYS}:
        return conditions.Thermal(where=where, **scalars)
    beyond = {word: table[word] for word in ["pressure"] if {word, "resistance"} <= table.keys()}
    kinds = {word: own for word, own in table.items() if word not in beyond}
    kind = one_of(kinds, CONDITION_KEYS, ["boundary", name])
    value = table[kind]
    moving = {"wall_velocity": table["wall_velocity"]} if "wall_velocity" in table else {}
    if moving and kind != "slip":
        raise InputError(
            f"{key}.wall_velocity: it stands only beside slip; "
            "for a moving wall without slip, give velocity"
        )
    own = {"parameters": table["parameters"]} if "parameters" in table else {}
    if own and kind != "slip":
        raise InputError(f"{key}.parameters: only a slip has its own; give these under [fluid]")
    if kind == "periodic":
        partner = as_text(str(value) if type(value) is int else value, f"{key}.periodic")
        with located(key):
            return conditions.Periodic(
                match_name(partner, sides), where, offset=table.get("offset"), **scalars
            )
    if "offset" in table:
        raise InputError(f"{key}.offset: only a periodic side has an offset")
    if isinstance(value, str) and value.strip().casefold() == "exact":
        value = "exact"
    with located(key):
        return _CONDITIONS[kind](value, where=where, **beyond, **moving, **own, **scalars)


def _exact(table: Table) -> Exact:
    from rheoforge.model.exact import Exact

    if missing := [key for key in ("velocity", "pressure") if key not in table]:
        raise InputError(f"exact: give the {' and the '.join(missing)}")
    others = (table.get(key) for key in ("temperature", "state", "conformation"))
    return Exact(table["velocity"], table["pressure"], *others)

"""The tables of a case file as the arguments of a Problem."""

from __future__ import annotations

from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from rheoforge.case import values
from rheoforge.case.fluid import fluid_of, has_law, read_law
from rheoforge.case.keys import CONDITION_KEYS, Table, dotted, match_name, one_of
from rheoforge.case.output import probes_of
from rheoforge.errors import InputError, located
from rheoforge.law import Fluid
from rheoforge.model import conditions
from rheoforge.model.zones import Region
from rheoforge.problem import Problem
from rheoforge.runtime.mesh.mesh import Mesh

if TYPE_CHECKING:
    from rheoforge.model.exact import Exact

_CONDITIONS = {
    "velocity": conditions.Velocity,
    "traction": conditions.Traction,
    "pressure": conditions.Pressure,
    "flow_rate": conditions.FlowRate,
    "slip": conditions.Slip,
}
_SOLVER = {
    "degree": values.whole,
    "stabilization": values.choice,
    "gamma": values.number,
    "tolerance": values.number,
    "max_iterations": values.whole,
    "linear": values.choice,
}


def problem_of(document: Table, mesh: Mesh, folder: Path) -> Problem:
    fluid, regions = _materials(document["fluid"], mesh, folder)
    solver: dict[str, Any] = {
        key: _SOLVER[key](value, f"solver.{key}")
        for key, value in document.get("solver", {}).items()
    }
    return Problem(
        mesh,
        fluid,
        _boundaries(document.get("boundary", {}), mesh),
        force=document["fluid"].get("force"),
        regions=regions or None,
        exact=_exact(document["exact"]) if "exact" in document else None,
        probes=probes_of(document.get("output", {}), mesh.dimension),
        **solver,
    )


def _materials(table: Table, mesh: Mesh, folder: Path) -> tuple[Fluid, dict[str, Region]]:
    tables = table.get("regions", {})
    law = read_law(table, folder, ["fluid"]) if has_law(table) or not tables else None
    names = _matched(tables, list(mesh.regions), "fluid.regions")
    covered = np.zeros(mesh.n_cells, dtype=bool)
    fluids = {}
    for typed, own in tables.items():
        path = ["fluid", "regions", typed]
        own_law = read_law(own, folder, path) if has_law(own) or law is None else law
        fluids[typed] = fluid_of(own_law, own, path, table)
        covered[mesh.regions.get(names[typed], [])] = True
    try:
        fluid = fluid_of(law or read_law(table, folder, ["fluid"]), table, ["fluid"])
    except InputError:
        # Where regions fill the mesh, [fluid] need hold only what they share.
        if not covered.all():
            raise
        fluid = next(iter(fluids.values()))
        with suppress(InputError):  # a value that every region overrides need not suit this law
            fluid = fluid.replace(table.get("parameters"))
    return fluid, {names[k]: Region(fluids[k], own.get("force")) for k, own in tables.items()}


def _boundaries(tables: Table, mesh: Mesh) -> dict[str, Any]:
    names = _matched(tables, list(dict.fromkeys([*mesh.boundaries, "default"])), "boundary")
    sides = list(dict.fromkeys([*mesh.boundaries, *names.values()]))
    paired = {
        match_name(str(table["periodic"]), sides): {"periodic": names[typed]}
        for typed, table in tables.items()
        if "periodic" in table
    }
    # The other side of a periodic pair may have a table that only picks its faces.
    bare = {typed for typed, table in tables.items() if table.keys() <= {"where"}}
    tables = tables | {typed: tables[typed] | paired.get(names[typed], {}) for typed in bare}
    return {names[typed]: _condition(table, typed, sides) for typed, table in tables.items()}


def _matched(tables: Table, known: list[str], key: str) -> dict[str, str]:
    """Each typed name, and the mesh's spelling of it."""
    names = {typed: match_name(typed, known) for typed in tables}
    seen: dict[str, str] = {}
    for typed, name in names.items():
        if seen.setdefault(name, typed) != typed:
            raise InputError(f"{key}: {seen[name]!r} and {typed!r} both name {name!r}")
    return names


def _condition(table: Table, name: str, sides: list[str]) -> Any:
    key = dotted(["boundary", name])
    kind = one_of(table, CONDITION_KEYS, ["boundary", name])
    value = table[kind]
    where = values.text(table["where"], f"{key}.where") if "where" in table else None
    if kind == "periodic":
        partner = values.text(str(value) if type(value) is int else value, f"{key}.periodic")
        with located(key):
            return conditions.Periodic(
                match_name(partner, sides), where, offset=table.get("offset")
            )
    if "offset" in table:
        raise InputError(f"{key}.offset: only a periodic side has an offset")
    if isinstance(value, str) and value.strip().casefold() == "exact":
        value = "exact"
    with located(key):
        return _CONDITIONS[kind](value, where)


def _exact(table: Table) -> Exact:
    from rheoforge.model.exact import Exact

    if missing := [key for key in ("velocity", "pressure") if key not in table]:
        raise InputError(f"exact: give the {' and the '.join(missing)}")
    return Exact(table["velocity"], table["pressure"])

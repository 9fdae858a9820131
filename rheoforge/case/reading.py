"""Reads a whole case file, or only its fluid or its mesh."""

from __future__ import annotations

import logging
import os
from collections.abc import Iterable
from dataclasses import dataclass, field
from inspect import signature
from pathlib import Path
from typing import Any

from rheoforge.abi import MAX_DEGREE, CellSpec
from rheoforge.arrays import Ints
from rheoforge.case.constants import substitute_parameters
from rheoforge.case.document import fill_vectors, read_document, read_text
from rheoforge.case.fluid import build_fluid, has_law, read_law
from rheoforge.case.keys import Table, dotted, match_name, quoted
from rheoforge.case.mesh import build_mesh
from rheoforge.case.output import Output, read_output
from rheoforge.case.problem import build_problem
from rheoforge.case.units import cached_unit, find_measures, typed_units, unit_warnings
from rheoforge.case.values import as_integer, as_keyword, as_text
from rheoforge.errors import InputError, did_you_mean, located
from rheoforge.formula.units import remembering
from rheoforge.law import Fluid
from rheoforge.model.cell_values import with_cell_values
from rheoforge.model.picking import picked_faces
from rheoforge.problem import Problem, share_operators
from rheoforge.runtime.flow.memory import require_memory_for_cells
from rheoforge.runtime.mesh.mesh import Mesh
from rheoforge.runtime.parallel.agreement import require_agreement
from rheoforge.runtime.parallel.launch import every_rank, launched, world

log = logging.getLogger("rheoforge")

_DEFAULT_DEGREE = signature(Problem).parameters["degree"].default


@dataclass(frozen=True, eq=False)
class Case:
    """A case file that has been read and checked.

    Attributes:
        problem: The flow problem, ready to solve.
        output: The files that a run is to write.
        box: The arguments of `rheoforge.box` that made the mesh, or None for a mesh from a file.
        title: The `title` key, or else the file's name without its suffix.
        text: The file's text, before any override.
        overrides: The `KEY=VALUE` changes that were applied to it.
        units: The unit in which the case gives each kind of quantity, if it gives one. The kinds
            are length, velocity, pressure, flow_rate (per width in the plane), viscosity, force
            and temperature.
        mesh_table: The [mesh] table as text, with its formulas evaluated.
    """

    problem: Problem
    output: Output
    box: dict[str, Any] | None
    title: str
    text: str
    overrides: tuple[str, ...]
    units: dict[str, str] = field(default_factory=dict)
    mesh_table: str = ""


def read_case(
    path: str | os.PathLike[str], overrides: Iterable[str] = (), earlier: Case | None = None
) -> Case:
    """Read a case file. Each override is text such as `fluid.parameters.n=0.5`.

    An `earlier` case of the same file lends its text, and its mesh and operators if they still fit.
    """
    file, overrides = Path(path), tuple(overrides)
    with located(file), remembering(cached_unit):
        text = earlier.text if earlier else read_text(file)
        document = read_document(text, overrides)
        if every_rank.get():  # the file also says what each rank is to write, and where
            parts = {"the case file's name": file.stem, "its text": text, "--set": overrides}
            require_agreement(world(), parts)
        _required_table(document, "fluid")
        formulas = substitute_parameters(document)
        title = as_text(document["title"], "title") if document.get("title") else file.stem
        _require_memory_for_box(document)
        mesh_table = repr(document["mesh"])
        if earlier and earlier.mesh_table == mesh_table:
            mesh, box = earlier.problem.mesh, earlier.box
        else:
            mesh, box = build_mesh(document["mesh"], file.parent)
        fill_vectors(document, mesh.dimension)
        output = read_output(document.get("output", {}), mesh)
        problem = build_problem(document, mesh, file.parent, formulas)
        if earlier:
            share_operators(problem, earlier.problem)
        measures = find_measures(document)
        for warning in unit_warnings(document, measures, mesh):
            log.warning(f"{file}: {warning}")
        return Case(problem, output, box, title, text, overrides, typed_units(measures), mesh_table)


def read_fluid(path: str | os.PathLike[str], region: str | None = None) -> Fluid:
    """Read the fluid of one region of a case file, or by default the one outside all regions.

    The file needs no table but [fluid].
    """
    file = Path(path)
    with located(file):
        table = _required_table(read_document(read_text(file)), "fluid")
        regions = table.get("regions", {})
        if region is not None:
            if (name := match_name(region, regions)) not in regions:
                raise InputError(f"fluid.regions: no {quoted(name)}; {did_you_mean(name, regions)}")
            own, keys = regions[name], ["fluid", "regions", name]
            law_table, law_keys = (own, keys) if has_law(own) else (table, ["fluid"])
            return build_fluid(read_law(law_table, file.parent, law_keys), own, keys, table)
        if regions:
            log.warning(f"{file}: its regions are left out; name one as {file.name}:REGION")
        return build_fluid(read_law(table, file.parent, ["fluid"]), table, ["fluid"])


def read_case_mesh(path: str | os.PathLike[str]) -> Mesh:
    """Read the mesh of a case file. The file needs no table but [mesh]."""
    file = Path(path)
    with located(file):
        document = read_document(read_text(file))
        substitute_parameters(document)
        return build_mesh(_required_table(document, "mesh"), file.parent)[0]


def read_case_side(path: str | os.PathLike[str], side: str) -> tuple[Mesh, Ints]:
    """Read a case file's mesh, and a side's faces in the order that its values by face have."""
    file, mesh = Path(path), read_case_mesh(path)
    with located(file):
        document = read_document(read_text(file))
        tables = document.get("boundary", {})
        if "where" not in (table := tables.get(match_name(side, tables), {})):
            return mesh, faces_of_side(mesh, side)
        own = _required_table(document, "fluid")
        fluid = build_fluid(read_law(own, file.parent, ["fluid"]), own, ["fluid"])
        mesh, fluid, _ = with_cell_values(mesh, fluid, {})
        with located(dotted(["boundary", side, "where"])):
            return mesh, picked_faces(mesh, fluid, table["where"])[0]


def faces_of_side(mesh: Mesh, side: str) -> Ints:
    """Return the faces of one of a mesh's named groups, in whichever case its name is typed."""
    groups = mesh.interfaces | mesh.boundaries
    if (name := match_name(side, groups)) not in groups:
        raise InputError(f"the mesh has no side {quoted(name)}; {did_you_mean(name, groups)}")
    return groups[name]


def _require_memory_for_box(document: Table) -> None:
    """Refuse a box that cannot be solved on, before the seconds that it takes to build."""
    table, solver = _required_table(document, "mesh"), document.get("solver", {})
    if "file" in table or not isinstance(table.get("cells"), list):
        return
    from rheoforge.runtime.mesh.boxes import box_size

    try:
        counts = [as_integer(count, "mesh.cells") for count in table["cells"]]
        kind = as_keyword(table.get("kind", "hex" if len(counts) == 3 else "quad"), "mesh.kind")
        cells, faces, neighbours = box_size(kind, counts)
        degree = as_integer(solver.get("degree", _DEFAULT_DEGREE), "solver.degree")
    except InputError:
        return  # the readers of these tables report it
    if 0 < degree <= MAX_DEGREE[len(counts)]:
        ranks = launched()[1] if every_rank.get() else 1
        require_memory_for_cells(cells // ranks, faces, neighbours, CellSpec(len(counts), degree))


def _required_table(document: Table, name: str) -> Table:
    if name not in document:
        raise InputError(f"there is no [{name}] table")
    table: Table = document[name]
    return table

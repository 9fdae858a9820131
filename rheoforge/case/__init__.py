"""Case files: a thin layer over the Python API. Errors name the file, the key and the cause."""

from __future__ import annotations

import logging
import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rheoforge.case import values
from rheoforge.case.document import read_document, read_text
from rheoforge.case.keys import Table, match_name, shown
from rheoforge.case.output import Output, output_of
from rheoforge.errors import InputError, did_you_mean, located

if TYPE_CHECKING:
    from rheoforge.law import Fluid
    from rheoforge.problem import Problem
    from rheoforge.runtime.mesh.mesh import Mesh

log = logging.getLogger("rheoforge")


@dataclass(frozen=True, eq=False)
class Case:
    """A case file, read and checked."""

    problem: Problem
    output: Output
    box: dict[str, Any] | None  # the arguments of `box`, if the mesh is one
    title: str
    text: str
    overrides: tuple[str, ...]


def read_case(path: str | os.PathLike[str], overrides: Iterable[str] = ()) -> Case:
    """Read a case file. Each override is text such as `fluid.parameters.n=0.5`."""
    from rheoforge.case.constants import substitute_parameters
    from rheoforge.case.mesh import mesh_of
    from rheoforge.case.problem import problem_of

    file, overrides = Path(path), tuple(overrides)
    with located(file):
        text = read_text(file)
        document = read_document(text, overrides)
        _section(document, "fluid")
        used = substitute_parameters(document)
        title = values.text(document["title"], "title") if document.get("title") else file.stem
        mesh, box = mesh_of(_section(document, "mesh"), file.parent)
        output = output_of(document.get("output", {}), mesh)
        problem = problem_of(document, mesh, file.parent)
        problem._used_elsewhere = used
        return Case(problem, output, box, title, text, overrides)


def read_fluid(path: str | os.PathLike[str], region: str | None = None) -> Fluid:
    """A case file's fluid in a region, or outside them all. The file needs no other table."""
    from rheoforge.case.fluid import fluid_of, has_law, read_law

    file = Path(path)
    with located(file):
        table = _section(read_document(read_text(file)), "fluid")
        regions = table.get("regions", {})
        if region is not None:
            if (name := match_name(region, regions)) not in regions:
                raise InputError(f"fluid.regions: no {shown(name)}; {did_you_mean(name, regions)}")
            own, keys = regions[name], ["fluid", "regions", name]
            home = (own, keys) if has_law(own) else (table, ["fluid"])
            return fluid_of(read_law(home[0], file.parent, home[1]), own, keys, table)
        if regions:
            log.warning(f"{file}: its regions are left out; name one as {file.name}:REGION")
        return fluid_of(read_law(table, file.parent, ["fluid"]), table, ["fluid"])


def read_case_mesh(path: str | os.PathLike[str]) -> Mesh:
    """The mesh of a case file, which needs no other table."""
    from rheoforge.case.constants import substitute_parameters
    from rheoforge.case.mesh import mesh_of

    file = Path(path)
    with located(file):
        document = read_document(read_text(file))
        substitute_parameters(document)
        return mesh_of(_section(document, "mesh"), file.parent)[0]


def _section(document: Table, name: str) -> Table:
    if name not in document:
        raise InputError(f"there is no [{name}] table")
    table: Table = document[name]
    return table

"""Reads the [output] table."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.case.keys import Table, dotted
from rheoforge.case.values import as_flag, as_integer, as_list, as_numbers, as_path
from rheoforge.errors import InputError
from rheoforge.runtime.mesh.mesh import Mesh

MAX_LINE_POINTS = 100_000


@dataclass(frozen=True, eq=False)
class Output:
    """Says which files a run writes beside its summary."""

    vtu: bool
    wall_stress: bool
    lines: dict[str, Floats]  # the sample points of each named line, (points, dimension)
    is_continuous: bool = False  # whether the VTU file joins the cells


def read_output(table: Table, mesh: Mesh) -> Output:
    """Return the files that the table asks for."""
    lines = table.get("lines", {})
    for kind in ("lines", "profiles"):
        _require_file_names(table.get(kind, {}), kind)
    vtu = table.get("vtu", True)
    is_continuous = isinstance(vtu, str) and vtu.strip().casefold() == "continuous"
    return Output(
        vtu=is_continuous or as_flag(vtu, "output.vtu"),
        is_continuous=is_continuous,
        wall_stress=as_flag(table.get("wall_stress", False), "output.wall_stress"),
        lines={name: _line_points(name, line, mesh) for name, line in lines.items()},
    )


def read_probes(table: Table, dimension: int) -> list[list[float]] | None:
    """Return the points at which the summary reports the flow, or None if there are none."""
    example = str([[0.5] * dimension])
    probes = as_list(table.get("probes", []), "output.probes", example)
    if not all(isinstance(probe, list) for probe in probes):
        raise InputError(f"output.probes: expected a list of points, as in {example}")
    return [as_numbers(probe, "output.probes", dimension) for probe in probes] or None


def read_misfits(table: Table, folder: Path) -> Table | None:
    """Return the tables of the misfits, with their files found from `folder`, or None."""
    misfits = {name: dict(own) for name, own in table.get("misfits", {}).items()}
    for name, own in misfits.items():
        if "file" in own:
            own["file"] = as_path(own["file"], dotted(["output", "misfits", name, "file"]), folder)
    return misfits or None


def _require_file_names(tables: Table, kind: str) -> None:
    if len({name.casefold() for name in tables}) < len(tables):
        raise InputError(
            f"output.{kind}: names are of files, so they must differ in more than case"
        )
    for name in tables:
        if not re.fullmatch(r"[\w-]{1,50}", name):
            key = dotted(["output", kind, name])
            raise InputError(f"{key}: this names a file, so use up to 50 letters, digits, - and _")


def _line_points(name: str, table: Table, mesh: Mesh) -> Floats:
    """Return evenly spaced points from one end of a sampling line to the other."""
    key, dimension = dotted(["output", "lines", name]), mesh.dimension
    if "from" not in table or "to" not in table:
        raise InputError(f"{key}: give the two ends, from and to")
    start, end = (as_numbers(table[end], f"{key}.{end}", dimension) for end in ("from", "to"))
    points = as_integer(table.get("points", 101), f"{key}.points")
    if not 2 <= points <= MAX_LINE_POINTS:
        raise InputError(f"{key}.points: expected 2 to {MAX_LINE_POINTS}, not {points}")
    with np.errstate(all="ignore"):
        samples: Floats = np.linspace(start, end, points)
    if not len(mesh.locate(samples)[0]):
        raise InputError(f"{key}: none of its points lies in the mesh")
    return samples

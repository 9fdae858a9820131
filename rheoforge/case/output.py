"""The [output] table."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.case import values
from rheoforge.case.keys import Table, dotted
from rheoforge.errors import InputError

if TYPE_CHECKING:
    from rheoforge.runtime.mesh.mesh import Mesh

MAX_LINE_POINTS = 100_000


@dataclass(frozen=True, eq=False)
class Output:
    """The files that a run writes beside its summary."""

    vtu: bool
    wall_stress: bool
    lines: dict[str, Floats]  # the points of each


def output_of(table: Table, mesh: Mesh) -> Output:
    lines = table.get("lines", {})
    if len({name.casefold() for name in lines}) < len(lines):
        raise InputError("output.lines: names are of files, so they must differ in more than case")
    return Output(
        vtu=values.flag(table.get("vtu", True), "output.vtu"),
        wall_stress=values.flag(table.get("wall_stress", False), "output.wall_stress"),
        lines={name: _line(name, line, mesh) for name, line in lines.items()},
    )


def probes_of(table: Table, dimension: int) -> list[list[float]] | None:
    example = str([[0.5] * dimension])
    probes = values.listed(table.get("probes", []), "output.probes", example)
    if not all(isinstance(probe, list) for probe in probes):
        raise InputError(f"output.probes: expected a list of points, as in {example}")
    return [values.numbers(probe, "output.probes", dimension) for probe in probes] or None


def _line(name: str, table: Table, mesh: Mesh) -> Floats:
    key, dimension = dotted(["output", "lines", name]), mesh.dimension
    if not re.fullmatch(r"[\w-]{1,50}", name):
        raise InputError(f"{key}: this names a file, so use up to 50 letters, digits, - and _")
    if "from" not in table or "to" not in table:
        raise InputError(f"{key}: give the two ends, from and to")
    start, end = (values.numbers(table[end], f"{key}.{end}", dimension) for end in ("from", "to"))
    points = values.whole(table.get("points", 101), f"{key}.points")
    if not 2 <= points <= MAX_LINE_POINTS:
        raise InputError(f"{key}.points: expected 2 to {MAX_LINE_POINTS}, not {points}")
    with np.errstate(all="ignore"):
        samples: Floats = np.linspace(start, end, points)
    if not len(mesh.locate(samples)[0]):
        raise InputError(f"{key}: none of its points lies in the mesh")
    return samples

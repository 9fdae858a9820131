"""Samples along a line, and the shear stress on the walls, as CSV."""

from __future__ import annotations

import csv
import os
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.files import writing
from rheoforge.results.sampling import STRESS_COMPONENTS, anywhere, every_field
from rheoforge.runtime.mesh.mesh import true_measures

if TYPE_CHECKING:
    from rheoforge.solution import Solution


def write_line(solution: Solution, points: Floats, path: str | os.PathLike[str]) -> None:
    """Every field at `points`. Those outside the mesh, as in a hole, get nan."""
    fields = anywhere(solution.mesh, points, partial(every_field, solution))
    columns = {"distance": np.linalg.norm(points - points[0], axis=1), **_split("", points)}
    columns |= _split("velocity_", fields.pop("velocity"))
    for name, values in zip(STRESS_COMPONENTS, fields.pop("stress").T, strict=True):
        if solution.mesh.dimension == 3 or name not in ("yz", "xz"):
            fields[f"stress_{name}"] = values
    _write(columns | fields, path)


def write_wall_stress(solution: Solution, path: str | os.PathLike[str]) -> None:
    """One row for each boundary face, under the name of the smallest side that holds it."""
    mesh = solution.mesh
    faces, traction = solution.wall_stress()
    sides = np.full(mesh.n_faces, "", dtype=object)
    for name, members in sorted(mesh.boundaries.items(), key=lambda side: -len(side[1])):
        sides[members] = _inert(name)
    centres, measures = mesh.face_centres[faces], mesh.face_measures[faces]
    columns = {
        "side": sides[faces],
        **_split("", centres),
        "measure": true_measures(mesh, measures, centres),
        **_split("shear_", traction),
        "wall_shear_stress": np.linalg.norm(traction, axis=1),
    }
    order = np.lexsort((*centres.T[::-1], sides[faces].astype(str)))
    _write({name: values[order] for name, values in columns.items()}, path)


def _split(prefix: str, vectors: Floats) -> dict[str, Any]:
    return {prefix + axis: values for axis, values in zip("xyz", vectors.T, strict=False)}


def _inert(name: str) -> str:
    """A name that no spreadsheet takes for a formula."""
    name = "".join(letter if letter.isprintable() else " " for letter in name)
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name


def _write(columns: Mapping[str, Any], path: str | os.PathLike[str]) -> None:
    with writing(path) as draft, open(draft, "w", encoding="utf-8", newline="") as file:
        table = csv.writer(file, lineterminator="\n")
        table.writerow(columns)
        table.writerows(zip(*(values.tolist() for values in columns.values()), strict=True))

"""Samples along a line, and the shear stress on the walls, as CSV."""

from __future__ import annotations

import csv
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.files import writing
from rheoforge.results.fields import AXES, TENSOR, at_points, components, field_named, field_names
from rheoforge.results.results import Results
from rheoforge.runtime.flow.totals import wall_shear
from rheoforge.runtime.mesh.following import face_middles
from rheoforge.runtime.mesh.mesh import true_measures


def write_line(results: Results, points: Floats, path: str | os.PathLike[str]) -> None:
    """Write every field at `points` (n, dim). Points outside the mesh, as in a hole, get nan."""
    names = [name for name in field_names(results) if field_named(name).on_lines]
    fields = at_points(results, points, names)
    columns = {"distance": np.linalg.norm(points - points[0], axis=1), **_split("", points)}
    for name in sorted(
        fields, key=lambda name: field_named(name).components == TENSOR
    ):  # those last
        columns |= components(name, fields[name])
        if results.mesh.dimension == 2 and field_named(name).components == TENSOR:
            del columns[f"{name}_yz"], columns[f"{name}_xz"]
    write_columns(columns, path)


def write_profile(profile: Mapping[str, Any], path: str | os.PathLike[str]) -> None:
    """Write the middle and the flow per width of each bin, from an entry of a summary."""
    keys = {profile["along"]: "positions", "flow_per_width": "flow_per_width"}
    write_columns({name: np.array(profile[key]) for name, key in keys.items()}, path)


def write_wall_stress(results: Results, path: str | os.PathLike[str]) -> None:
    """Write a row for each boundary face, under the name of the smallest side that holds it."""
    mesh = results.mesh
    faces, traction = wall_shear(results.basis, results.coefficients)
    sides = np.full(mesh.n_faces, "", dtype=object)
    for name, members in sorted(mesh.boundaries.items(), key=lambda side: -len(side[1])):
        sides[members] = inert(name)
    centres, measures = mesh.face_centres[faces], mesh.face_measures[faces]
    places = face_middles(mesh, faces)
    columns = {
        "side": sides[faces],
        **_split("", places),
        "measure": true_measures(mesh, measures, centres),
        **_split("shear_", traction),
        "wall_shear_stress": np.linalg.norm(traction, axis=1),
    }
    order = np.lexsort((*places.T[::-1], sides[faces].astype(str)))
    write_columns({name: values[order] for name, values in columns.items()}, path)


def _split(prefix: str, vectors: Floats) -> dict[str, Any]:
    return {prefix + axis: values for axis, values in zip(AXES, vectors.T, strict=False)}


def inert(name: str) -> str:
    """Return the name in a form that no spreadsheet runs as a formula."""
    name = "".join(letter if letter.isprintable() else " " for letter in name)
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name


def write_columns(columns: Mapping[str, Any], path: str | os.PathLike[str]) -> None:
    """Write arrays of one length as CSV, each under its name."""
    with writing(path) as draft, open(draft, "w", encoding="utf-8", newline="") as file:
        table = csv.writer(file, lineterminator="\n")
        table.writerow(columns)
        table.writerows(zip(*(values.tolist() for values in columns.values()), strict=True))

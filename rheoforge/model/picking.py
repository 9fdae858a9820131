"""The boundary faces that a condition's `where` picks, and keeping them when a mesh is refined.

A condition such as "x < 0.01" or "x^2 + y^2 < 1.0001" is written for one mesh's face centres. On
smaller faces it would pick others, and so pose another problem.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from rheoforge.arrays import Bools, Floats, Ints, take_rows
from rheoforge.errors import InputError, excerpt, located
from rheoforge.formula.evaluation import Formula, is_sympy, parse
from rheoforge.formula.quantity import coordinates
from rheoforge.law import Fluid
from rheoforge.model.conditions import Condition, Slip, is_array
from rheoforge.model.jumps import rounded_place
from rheoforge.runtime.mesh.mesh import Mesh, boundary_faces, curved_faces

_INSET = 0.02  # a border this near a face's edge, as a share of the way to its centre, lies on it


@dataclass(frozen=True)
class Picked:
    """A `where` whose faces have become the mesh's side `name`. It had used these `names`."""

    name: str
    names: frozenset[str]


def picked_faces(mesh: Mesh, fluid: Fluid, where: Any) -> tuple[Ints, frozenset[str]]:
    """Return the boundary faces at whose centres `where` holds, and the names that it uses."""
    if isinstance(where, Picked):
        return mesh.boundaries[where.name], where.names
    faces, where = boundary_faces(mesh), parsed_where(where)
    faces = faces[_holds(mesh, fluid, where, mesh.face_centres[faces], faces)]
    if not len(faces):
        raise InputError("it holds at the centre of no boundary face")
    return faces, where.names if isinstance(where, Formula) else frozenset()


def with_face_values(
    mesh: Mesh, fluid: Fluid, conditions: Mapping[str, Condition]
) -> Mapping[str, Condition]:
    """Return conditions in which each wall's arrays are tied to its faces in this mesh."""
    placed = dict(conditions)
    for name, wall in conditions.items():
        if isinstance(wall, Slip) and (wall.parameters is not None or is_array(wall.value)):
            from rheoforge.model.face_values import with_values_placed  # only such walls need it

            faces = listed_faces(mesh, fluid, name, wall)
            placed[name] = with_values_placed(mesh, faces, wall, f"boundary.{name}")
    return placed


def listed_faces(mesh: Mesh, fluid: Fluid, name: str, condition: Condition | None) -> Ints | None:
    """Return the faces of a side in the order that its values by face have, if it has one."""
    if condition is None or condition.where is None:
        return mesh.boundaries.get(name, mesh.interfaces.get(name))
    with located(f"boundary.{name}.where"):
        return picked_faces(mesh, fluid, condition.where)[0]


def with_picks_named(
    mesh: Mesh, fluid: Fluid, conditions: Mapping[str, Condition]
) -> tuple[Mesh, dict[str, Condition]]:
    """Return the mesh with a named side for each `where`, and conditions that use those sides."""
    conditions = with_face_values(mesh, fluid, conditions)
    sides, kept = dict(mesh.boundaries), dict(conditions)
    for name, condition in conditions.items():
        if condition.where is not None:
            faces, names = picked_faces(mesh, fluid, condition.where)
            label = name if np.array_equal(sides.get(name, faces), faces) else f"{name} (where)"
            sides[label], kept[name] = faces, copy.copy(condition)
            object.__setattr__(kept[name], "where", Picked(label, names))
    return replace(mesh, boundaries=sides), kept


def partly_picked(mesh: Mesh, fluid: Fluid, conditions: Mapping[str, Condition]) -> Iterator[str]:
    """Warn of each `where` whose border runs across the faces of a flat wall."""
    faces = boundary_faces(mesh)
    faces = faces[~curved_faces(mesh)[faces]]
    start, entries = take_rows(mesh.face_start, faces)
    rows, centres = np.arange(len(faces)).repeat(np.diff(start)), mesh.face_centres[faces]
    corners = mesh.points[mesh.face_points[entries]]
    corners += _INSET * (centres[rows] - corners)
    normals = mesh.face_normals[faces]
    heights = np.einsum("nc,nc->n", normals, centres) / np.ptp(mesh.points, axis=0).max()
    planes = np.unique(np.column_stack([normals, heights]).round(6), axis=0, return_inverse=True)[1]
    for name, condition in conditions.items():
        if condition.where is not None and not isinstance(condition.where, Picked):
            holds = partial(_holds, mesh, fluid, parsed_where(condition.where))
            is_picked = holds(centres, faces)
            is_shared = np.isin(planes, np.intersect1d(planes[is_picked], planes[~is_picked]))
            strays = (holds(corners, faces[rows]) != is_picked[rows]) & is_shared[rows]
            if strays.any():
                yield (
                    f"boundary.{name}.where: its border runs across the face at "
                    f"{rounded_place(centres[rows[strays.argmax()]])}, but a side keeps the whole "
                    "faces of the first mesh, and the stated errors leave that out; put the "
                    "mesh's edges on the border"
                )


def parsed_where(where: Any) -> Any:
    """Return a condition as a formula, if it is text or from SymPy, and otherwise as it is."""
    if is_sympy(where):
        from rheoforge.formula.convert import from_sympy

        where = from_sympy(where)
    return parse(where) if isinstance(where, str) else where


def _holds(mesh: Mesh, fluid: Fluid, where: Any, points: Floats, faces: Ints) -> Bools:
    """Return whether a formula or a function holds at `points`, which lie on the `faces`."""
    if isinstance(where, Formula):
        if not where.is_condition:
            raise InputError(f"expected a condition such as 'x < 1', not {excerpt(where.text)}")
        parameters = fluid.parameters
        fields = partial(mesh.field_values, cells=mesh.face_cells[faces, 0], points=points)
        named = where.names & parameters.keys()
        values = {name: parameters[name].at(points, parameters, fields) for name in named}
        return np.broadcast_to(where.evaluate(values | coordinates(points)), len(points))
    result = np.asarray(where(points.copy())) if callable(where) else np.zeros(0)
    if result.dtype != bool or result.shape != (len(points),):
        raise InputError("expected a condition, or a function with a truth value for each centre")
    return result.astype(bool)

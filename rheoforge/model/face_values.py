"""Values that are given on each face of a wall, and that follow it when it is cut or refined."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np

from rheoforge.arrays import Floats, Ints, joined, look_up, owners, run_heads, take_rows
from rheoforge.errors import InputError, excerpt, located
from rheoforge.formula.quantity import Quantity
from rheoforge.formula.units import in_si, kind_of_key
from rheoforge.law.reading import by_name, refuse_reserved
from rheoforge.model.conditions import Slip, is_array
from rheoforge.runtime.mesh.mesh import Mesh
from rheoforge.runtime.mesh.search import in_boxes

SLIP = "slip_of_each_face"  # the wall's parameter that holds a slip which is itself an array


class FaceValues:
    """The `values` (n,) on some `faces` (n,) of the mesh that the user gave."""

    def __init__(self, mesh: Mesh, faces: Ints, values: Floats) -> None:
        self.mesh, self.faces, self.values = mesh, faces, values

    def entries(self, mesh: Mesh, faces: Ints) -> Ints:
        """Return the entry (m,) for each of these faces of a cut or refined copy of the mesh."""
        given = self.mesh
        is_same = np.array_equal(mesh.face_centres, given.face_centres)
        entries = look_up(self.faces, faces) if is_same else np.full(len(faces), -1)
        start, rows = take_rows(given.face_simplex_start, self.faces)
        corners, of_rows = given.points[given.face_simplices[rows]], owners(start)
        low, high = corners.min(axis=1).T, corners.max(axis=1).T
        reach = 0.25 * (high - low).max(axis=0)  # a curved face bulges out of its corners' box
        while len(lost := np.flatnonzero(entries < 0)):
            centres = mesh.face_centres[faces[lost]]
            pairs = list(in_boxes(centres.T, low - reach, high + reach))
            found, near = (joined([pair[n] for pair in pairs]) for n in (0, 1))
            normals = mesh.face_normals[faces[lost[found]]]
            facing = (normals * given.face_normals[self.faces[of_rows[near]]]).sum(axis=1)
            # Of the two sides of a baffle, the one that faces the same way is the nearer.
            gaps = _distances(centres[found], corners[near]) + 1e-6 * reach[near] * (facing < 0)
            best = _least(found, gaps)
            entries[lost[found[best]]], reach = of_rows[near[best]], 4 * reach
        return entries


def with_values_placed(mesh: Mesh, faces: Ints | None, wall: Slip, key: str) -> Slip:
    """Return the wall with each array as a parameter that is `FaceValues`, and the rest checked.

    `faces` are those that it asks for, or None if it has no list of them.
    """

    def placed(value: object, key: str) -> FaceValues | Quantity:
        if isinstance(value, FaceValues):
            return value
        if not is_array(value):
            if not isinstance((quantity := Quantity(value, key)).value, float):
                raise InputError(
                    f"{key}: expected a number, or one for each face; a formula or a field goes "
                    "in the fluid's parameters, which a slip may name too"
                )
            return quantity
        with located(key):
            values = face_array(value, key)
            if faces is None:
                raise InputError("values by face need a side of the mesh, or a `where`")
            if len(values) != len(faces):
                raise InputError(
                    f"the list has {len(values)} values, but the side has {len(faces)} faces"
                )
        return FaceValues(mesh, faces, values)

    with located(f"{key}.parameters"):
        if not isinstance(wall.parameters or {}, Mapping):
            raise InputError("expected values by name, as in { beta = [1, 2, 3] }")
        given = by_name(wall.parameters)
        refuse_reserved(given)
    parameters = {name: placed(own, f"{key}.parameters.{name}") for name, own in given.items()}
    wall = copy.copy(wall)
    if is_array(wall.value):
        parameters[SLIP] = placed(wall.value, f"{key}.slip")
        object.__setattr__(wall, "value", SLIP)
    object.__setattr__(wall, "parameters", parameters)
    return wall


def face_array(value: Any, key: str) -> Floats:
    """Return a list or an array that should have a number for each face, in SI."""
    try:
        values = np.asarray(in_si(value, kind_of_key(key)))
    except InputError:
        raise
    except ValueError:  # rows of several lengths
        values = np.array(None)
    if values.ndim != 1 or values.dtype.kind not in "fiu":
        raise InputError(f"expected one number for each face, not {excerpt(str(value), 40)}")
    if (is_bad := ~np.isfinite(values) | np.ma.getmask(value)).any():
        raise InputError(f"the value for face {is_bad.argmax()} is not a finite number")
    return values.astype(float)


def faces_under(mesh: Mesh, faces: Ints, points: Floats, cells: Ints) -> Ints:
    """Return which (n,) of some boundary faces each point (n, dim) is on, given the cell behind."""
    behind = mesh.face_cells[faces, 0]
    counts = np.bincount(behind, minlength=mesh.n_cells)
    if counts.max() <= 1:
        return look_up(behind, cells)
    start, entries = take_rows(np.append(0, counts.cumsum()), cells)
    asked, near = owners(start), np.argsort(behind, kind="stable")[entries]
    start, rows = take_rows(mesh.face_simplex_start, faces[near])
    asked, near = asked[owners(start)], near[owners(start)]
    gaps = _distances(points[asked], mesh.points[mesh.face_simplices[rows]])
    return np.asarray(near[_least(asked, gaps)])


def _distances(points: Floats, corners: Floats) -> Floats:
    """Return how far points (n, dim) are from flat facets (n, dim, dim); beside one, roughly."""
    edges, offsets = corners[:, 1:] - corners[:, :1], points - corners[:, 0]
    along = np.linalg.solve(edges @ edges.transpose(0, 2, 1), edges @ offsets[..., None])[..., 0]
    shares = np.column_stack([1 - along.sum(axis=1), along]).clip(min=0)
    feet = np.einsum("nk,nkc->nc", shares[:, 1:] / shares.sum(axis=1, keepdims=True), edges)
    return np.asarray(np.linalg.norm(offsets - feet, axis=1))


def _least(groups: Ints, values: Floats) -> Ints:
    """Return the index of the least value in each group, in the order of the groups."""
    order = np.lexsort((values, groups))
    return np.asarray(order[run_heads(groups[order])])

"""This module makes a mesh of some of another mesh's cells."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from rheoforge.arrays import Ints, Ragged, distinct, joined, take_rows
from rheoforge.runtime.mesh.indices import carried_groups
from rheoforge.runtime.mesh.mesh import Mesh
from rheoforge.runtime.mesh.point_values import point_values


def part_of(mesh: Mesh, cells: Ints) -> tuple[Mesh, Ints]:
    """Return the mesh of some ascending `cells`, and the number that each of its faces had.

    Cells and faces keep their order, and their simplices. A face whose first cell is left out is
    turned round. An inner group keeps the faces that stay inner, and an empty group is dropped.
    """
    cell_start, slots = take_rows(mesh.cell_start, cells)
    faces = distinct(mesh.cell_faces[slots])
    face_cells = _new_numbers(mesh.n_cells, cells)[mesh.face_cells[faces]]
    is_turned = face_cells[:, 0] < 0
    face_cells[is_turned] = face_cells[is_turned, ::-1]
    loops = Ragged(mesh.face_start, mesh.face_points).take(faces).reversed(is_turned)
    arrays = _simplices(mesh, "face", faces) | _simplices(mesh, "cell", cells)
    arrays |= {"face_points": loops.flat, "cell_corners": mesh.cell_corners[cells]}
    of_points = ("face_points", "face_simplices", "cell_simplices", "cell_corners")
    points = distinct(joined([arrays[name].ravel() for name in of_points[:3]]))
    new_points = _new_numbers(len(mesh.points), points)
    arrays |= {name: new_points[arrays[name]] for name in of_points}
    inner = np.where(face_cells[:, 1] >= 0, faces, -1)
    part = replace(
        mesh,
        **arrays,
        points=mesh.points[points],
        face_start=loops.start,
        face_cells=face_cells,
        cell_start=cell_start,
        cell_faces=_new_numbers(mesh.n_faces, faces)[mesh.cell_faces[slots]],
        face_normals=mesh.face_normals[faces] * np.where(is_turned, -1, 1)[:, None],
        boundaries=_groups(mesh.boundaries, mesh.n_faces, faces),
        interfaces=_groups(mesh.interfaces, mesh.n_faces, inner),
        regions=_groups(mesh.regions, mesh.n_cells, cells),
        cell_fields={name: own[cells] for name, own in mesh.cell_fields.items()},
        point_fields={name: own[points] for name, own in point_values(mesh).items()},
        cad=None,
        forest={},
    )
    return part, faces


def _new_numbers(count: int, kept: Ints) -> Ints:
    """Return the new number of each old item, or -1. One more entry lets -1 stay -1."""
    numbers = np.full(count + 1, -1)
    numbers[kept] = np.arange(len(kept))
    return numbers


def _simplices(mesh: Mesh, kind: str, items: Ints) -> dict[str, Any]:
    """Return the arrays of a mesh that give the shapes of some items, of the kind cell or face."""
    start, rows = take_rows(getattr(mesh, f"{kind}_simplex_start"), items)
    arrays = {
        "simplex_start": start,
        "simplices": getattr(mesh, f"{kind}_simplices")[rows],
        "measures": getattr(mesh, f"{kind}_measures")[items],
        "centres": getattr(mesh, f"{kind}_centres")[items],
    }
    if mesh.order > 1:
        curves, bends = getattr(mesh, f"{kind}_curves")[rows], getattr(mesh, f"{kind}_bends")
        kept = curves[curves >= 0]
        arrays |= {"curves": _new_numbers(len(bends), kept)[curves], "bends": bends[kept]}
    return {f"{kind}_{name}": own for name, own in arrays.items()}


def _groups(groups: dict[str, Ints], count: int, sources: Ints) -> dict[str, Ints]:
    return {name: own for name, own in carried_groups(groups, count, sources).items() if len(own)}

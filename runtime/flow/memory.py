"""Refusing a problem that no linear solver could fit in memory, before any is spent on it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from rheoforge.abi import CellSpec
from rheoforge.arrays import Ints
from rheoforge.errors import InputError
from rheoforge.runtime.mesh.mesh import Mesh
from rheoforge.runtime.native import machine

# No linear solver and iteration together hold fewer vectors of the faces' unknowns.
_FEWEST_VECTORS = 20


def least_bytes(mesh: Mesh, spec: CellSpec) -> float:
    """Return the size of what every solve holds: the cells' matrices and factors, and vectors."""
    inner = mesh.face_cells[(mesh.face_cells >= 0).all(axis=1)]
    neighbours = np.bincount(inner.ravel(), minlength=mesh.n_cells)
    return _cell_bytes(np.diff(mesh.cell_start), neighbours, spec)


def require_memory(mesh: Mesh, spec: CellSpec) -> None:
    """Refuse a problem that cannot fit, and say what would."""
    _require(partial(least_bytes, mesh), mesh.n_cells, spec)


def require_memory_for_cells(count: int, faces: int, neighbours: float, spec: CellSpec) -> None:
    """Refuse likewise a mesh not yet built, given its cells' mean faces and neighbours."""
    _require(lambda other: count * _cell_bytes(faces, neighbours, other), count, spec)


def _cell_bytes(faces: Ints | int, neighbours: Ints | float, spec: CellSpec) -> float:
    matrix = neighbours * (neighbours + 1) / 2 * spec.block**2
    factor = spec.interior * (faces * spec.block + spec.interior)
    return 8 * float(np.sum(matrix + factor + _FEWEST_VECTORS * neighbours / 2 * spec.block))


def _require(least: Callable[[CellSpec], float], cells: int, spec: CellSpec) -> None:
    needed, free = least(spec), machine.free_bytes()
    if needed <= free:
        return
    # The linear solver takes its share too, so the advice leaves most of the memory free.
    room = free / 6
    lower = (replace(spec, degree=degree) for degree in range(spec.degree - 1, 0, -1))
    fitting = next((other.degree for other in lower if least(other) <= room), None)
    raise InputError(
        f"solver.degree: {cells} cells at degree {spec.degree} need more than "
        f"{needed / 1e9:.3g} GB of memory, and {free / 1e9:.3g} GB is free. "
        f"About {int(cells * room / needed)} cells would fit"
        + (f", or this mesh at degree {fitting}" if fitting else "")
    )

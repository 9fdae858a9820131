"""Refusing a problem that no linear solver could fit in memory, before any is spent on it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rheoforge.abi import CellSpec
from rheoforge.errors import InputError
from rheoforge.runtime.mesh.mesh import Mesh
from rheoforge.runtime.native import machine


def least_bytes(mesh: Mesh, spec: CellSpec) -> float:
    """Return the size of what every solve holds: the condensed matrix and the cells' factors."""
    inner = mesh.face_cells[(mesh.face_cells >= 0).all(axis=1)]
    shared = np.bincount(inner.ravel())
    matrix = (len(inner) + float((shared * (shared - 1)).sum()) / 2) * spec.block**2
    coupled = len(mesh.cell_faces) * spec.block + mesh.n_cells * spec.interior
    return 8 * (matrix + spec.interior * coupled)


def require_memory(mesh: Mesh, spec: CellSpec) -> None:
    """Refuse a problem that cannot fit, and say what would."""
    needed, memory = least_bytes(mesh, spec), machine.memory()
    if needed <= memory:
        return
    # The linear solver takes its share too, so the advice leaves most of the memory free.
    room = memory / 4
    lower = (replace(spec, degree=degree) for degree in range(spec.degree - 1, 0, -1))
    fitting = next((other.degree for other in lower if least_bytes(mesh, other) <= room), None)
    raise InputError(
        f"solver.degree: {mesh.n_cells} cells at degree {spec.degree} need more than "
        f"{needed / 1e9:.3g} GB of memory, and this machine has {memory / 1e9:.3g} GB. "
        f"About {int(mesh.n_cells * room / needed)} cells would fit"
        + (f", or this mesh at degree {fitting}" if fitting else "")
    )

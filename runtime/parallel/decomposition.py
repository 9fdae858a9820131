"""The division of a mesh's cells among ranks."""

from __future__ import annotations

import dataclasses
import logging

import numpy as np
from petsc4py import PETSc

from rheoforge.arrays import Floats, Ints, distinct, starts, take_rows
from rheoforge.errors import InputError
from rheoforge.runtime.mesh.mesh import Mesh

log = logging.getLogger("rheoforge")

_PARTITIONERS = ("parmetis", "ptscotch", "chaco", "party")
# Below this many cells a rank, a partitioner may leave a rank with none.
_FEW_CELLS = 16


def ranks_of_cells(mesh: Mesh, ranks: int) -> Ints:
    """Return each cell's rank, from the partitioner that PETSc's -mat_partitioning_type names.

    Where PETSc has none, or it leaves a rank with no cells, planes cut the mesh.
    """
    n = mesh.n_cells
    if n < ranks:
        raise InputError(f"the mesh has {n} cells, so it can use at most {n} ranks, not {ranks}")
    in_order = np.arange(n) * ranks // n
    if ranks == 1 or n < _FEW_CELLS * ranks:
        return in_order
    options = PETSc.Options()
    is_named = options.hasName("mat_partitioning_type")
    if not (is_named or any(map(PETSc.Sys.hasExternalPackage, _PARTITIONERS))):
        return bisect(mesh.cell_centres, ranks)
    inner = mesh.face_cells[mesh.face_cells[:, 1] >= 0]
    keys = distinct(np.concatenate([inner @ [n, 1], inner @ [1, n]]))
    start, neighbours = starts(np.bincount(keys // n, minlength=n)), keys % n
    arrays = start.astype(PETSc.IntType), neighbours.astype(PETSc.IntType), np.ones(len(keys))
    graph = PETSc.Mat().createAIJ((n, n), csr=arrays, comm=PETSc.COMM_SELF)
    partitioner = PETSc.MatPartitioning().create(PETSc.COMM_SELF)
    partitioner.setAdjacency(graph)
    options["mat_partitioning_nparts"] = ranks
    parts = PETSc.IS()
    try:
        partitioner.setFromOptions()
        partitioner.apply(parts)
        result = parts.getIndices().astype(np.int64)
    except PETSc.Error:
        log.warning("PETSc's partitioner is missing or failed, so planes divide the cells instead")
        return bisect(mesh.cell_centres, ranks)
    finally:
        del options["mat_partitioning_nparts"]
        for item in (parts, partitioner, graph):
            item.destroy()
    is_whole = np.bincount(result, minlength=ranks).all()
    return result if is_whole else bisect(mesh.cell_centres, ranks)


def bisect(centres: Floats, ranks: int) -> Ints:
    """Return the rank of each of `centres` (n, dim), by cuts across the longest extent."""
    result = np.zeros(len(centres), dtype=np.int64)
    if ranks > 1:
        order = np.argsort(centres[:, np.ptp(centres, axis=0).argmax()], kind="stable")
        half = ranks // 2
        low, high = np.split(order, [len(order) * half // ranks])
        result[low] = bisect(centres[low], half)
        result[high] = half + bisect(centres[high], ranks - half)
    return result


def restrict(mesh: Mesh, cells: Ints) -> Mesh:
    """Return a mesh of these cells alone. It keeps the whole mesh's points and faces."""
    number = np.full(mesh.n_cells + 1, -1)
    number[cells] = np.arange(len(cells))
    cell_start, slots = take_rows(mesh.cell_start, cells)
    simplex_start, simplices = take_rows(mesh.cell_simplex_start, cells)
    return dataclasses.replace(
        mesh,
        face_cells=number[mesh.face_cells],
        cell_start=cell_start,
        cell_faces=mesh.cell_faces[slots],
        cell_simplex_start=simplex_start,
        cell_simplices=mesh.cell_simplices[simplices],
        cell_corners=mesh.cell_corners[cells],
        cell_measures=mesh.cell_measures[cells],
        cell_centres=mesh.cell_centres[cells],
        cell_curves=mesh.cell_curves[simplices] if mesh.order > 1 else mesh.cell_curves,
        regions={},
        cell_fields={},
    )

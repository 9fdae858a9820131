"""This module numbers the Lagrange nodes that the simplices of a mesh's faces and cells share."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rheoforge.arrays import Bools, Ints, owners, run_heads
from rheoforge.runtime.mesh.indices import mask
from rheoforge.runtime.mesh.lagrange import barycentric
from rheoforge.runtime.mesh.mesh import Mesh
from rheoforge.runtime.mesh.topology import hashed


@dataclass(frozen=True, eq=False)
class Nodes:
    """This holds the nodes of some simplices. A node that several share has one number.

    Attributes:
        order: The polynomial degree of the simplices.
        count: How many nodes there are.
        face_rows: Rows (n,) of the mesh's `face_simplices`.
        of_faces: The numbers (n, nodes) of their nodes, in the order of `lagrange.lattice`.
        cell_rows: Rows (m,) of the mesh's `cell_simplices`.
        of_cells: The numbers (m, nodes) of their nodes.
    """

    order: int
    count: int
    face_rows: Ints
    of_faces: Ints
    cell_rows: Ints
    of_cells: Ints

    @staticmethod
    def of_chosen(mesh: Mesh, order: int, chosen: Bools) -> Nodes:
        """Number the nodes of the cells marked in `chosen`, and of every face at an edge of one."""
        cell_rows = np.flatnonzero(chosen[owners(mesh.cell_simplex_start)])
        touched = mask(len(mesh.points), mesh.cell_simplices[cell_rows])
        face_rows = np.flatnonzero(touched[mesh.face_simplices].sum(axis=1) >= 2)
        # A node is known by its vertices and its steps toward each, in whatever order they come.
        hashes = hashed(np.arange(len(mesh.points)))
        faces, cells = (
            hashes[own] @ np.rint(order * barycentric(own.shape[1] - 1, order).T).astype(np.int64)
            for own in (mesh.face_simplices[face_rows], mesh.cell_simplices[cell_rows])
        )
        keys = np.concatenate([faces.ravel(), cells.ravel()])
        by_key, numbers = np.argsort(keys), np.empty(len(keys), dtype=np.int64)
        numbers[by_key] = np.cumsum(run_heads(keys[by_key])) - 1
        of_faces, of_cells = np.split(numbers, [faces.size])
        return Nodes(
            order,
            int(numbers.max()) + 1,
            face_rows,
            of_faces.reshape(faces.shape),
            cell_rows,
            of_cells.reshape(cells.shape),
        )

    def cells(self, mesh: Mesh) -> Ints:
        """Return the cell (m,) of each of `cell_rows`."""
        return owners(mesh.cell_simplex_start)[self.cell_rows]

    def faces(self, mesh: Mesh) -> Ints:
        """Return the face (n,) of each of `face_rows`."""
        return owners(mesh.face_simplex_start)[self.face_rows]

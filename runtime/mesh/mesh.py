"""A mesh as flat arrays. Index arrays are C-contiguous int64; `*_start` arrays cut ragged ones."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rheoforge.arrays import Floats, Ints
from rheoforge.runtime.mesh.components import components


@dataclass(frozen=True, eq=False)
class Mesh:
    """Polygons or polyhedra with flat faces, each face shared whole by at most two cells."""

    points: Floats  # (n_points, dim), with any points that splitting cells and curves added
    # A face's points in order. Its normal, (dy, -dx) in 2D and by the right-hand rule in 3D,
    # points out of face_cells[:, 0].
    face_start: Ints
    face_points: Ints
    face_cells: Ints  # (n_faces, 2); the second is -1 on the boundary
    cell_start: Ints
    cell_faces: Ints
    # Simplices that tile each face and each cell without overlap, in any orientation.
    face_simplex_start: Ints
    face_simplices: Ints  # (n, dim)
    cell_simplex_start: Ints
    cell_simplices: Ints  # (n, dim + 1)
    # (n_cells, 2**dim). For a convex quadrilateral, or a convex hexahedron with flat faces, the
    # corner at reference position (i, j, k) is entry i + 2 j + 4 k. All -1 for any other cell.
    cell_corners: Ints
    # Plane measures: they leave out the weight 2 pi y of an axisymmetric mesh.
    face_measures: Floats
    face_centres: Floats
    face_normals: Floats
    cell_measures: Floats
    cell_centres: Floats
    boundaries: dict[str, Ints] = field(default_factory=dict)  # name to boundary faces
    regions: dict[str, Ints] = field(default_factory=dict)  # name to cells
    axisymmetric: bool = False
    interfaces: dict[str, Ints] = field(default_factory=dict)  # name to inner faces
    cell_fields: dict[str, Floats] = field(default_factory=dict)
    # Values at the leading points, which are the source's own; `field_values` extends them.
    point_fields: dict[str, Floats] = field(default_factory=dict)
    source: str = "the mesh"  # what messages call it
    notes: tuple[str, ...] = ()  # the warnings that were logged as it was built

    @staticmethod
    def from_arrays(
        points: ArrayLike,
        cells: Any,
        boundaries: Mapping[str, Any] | None = None,
        regions: Mapping[str, ArrayLike] | None = None,
        *,
        cell_fields: Mapping[str, ArrayLike] | None = None,
        point_fields: Mapping[str, ArrayLike] | None = None,
        scale: float = 1.0,
        axisymmetric: bool = False,
    ) -> Mesh:
        """A mesh of `points` (n, 2 or 3) and `cells`, which list them by index from 0.

        A 2D cell lists its corners in order. A 3D cell lists the corners of a tetrahedron,
        pyramid, prism or hexahedron in Gmsh's order, or lists its faces. A boundary is a list of
        faces, or a function that takes face centres (n, dim) and gives truth values. A region is
        a list or a mask of cells.
        """
        from rheoforge.runtime.mesh.build import build
        from rheoforge.runtime.mesh.from_arrays import draft_of_arrays

        extras = (extra or {} for extra in (boundaries, regions, cell_fields, point_fields))
        return build(draft_of_arrays(points, cells, *extras), "the mesh", scale, axisymmetric)

    @staticmethod
    def from_stored(data: Any, arrays: Mapping[str, Any]) -> Mesh:
        """The mesh that `to_arrays` took apart; damaged data is refused."""
        from rheoforge.runtime.mesh.stored import from_stored

        return from_stored(data, arrays)

    def to_arrays(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """The whole mesh, as JSON data and a dictionary of plain arrays."""
        from rheoforge.runtime.mesh.stored import to_arrays

        return to_arrays(self)

    def locate(self, points: ArrayLike) -> tuple[Ints, Ints]:
        """Every pair of one of `points` (n, dim) and a cell that holds it, sorted by point.

        A point on a face or a vertex pairs with all the cells there, and one outside with none.
        """
        from rheoforge.runtime.mesh.locate import locate

        return locate(self, points)

    def field_values(self, name: str, cells: ArrayLike, points: ArrayLike) -> Floats:
        """A cell field or a point field at `points` (n, dim), which lie in `cells` (n,)."""
        from rheoforge.runtime.mesh.locate import field_values

        return field_values(self, name, np.asarray(cells, dtype=np.int64), points)

    def __repr__(self) -> str:
        return f"<Mesh of {self.n_cells} cells in {self.dimension}D: {self.source}>"

    @property
    def dimension(self) -> int:
        return int(self.points.shape[1])

    @property
    def n_cells(self) -> int:
        return len(self.cell_start) - 1

    @property
    def n_faces(self) -> int:
        return len(self.face_cells)

    @cached_property
    def parts(self) -> Ints:
        """A label from 0 for each cell, equal among cells that faces connect."""
        return components(self.n_cells, self.face_cells[self.face_cells[:, 1] >= 0])


def true_measures(mesh: Mesh, measures: Floats, centres: Floats) -> Floats:
    """Those of cells, faces or their pieces, swept round the axis if the mesh has one."""
    return 2 * np.pi * centres[:, 1] * measures if mesh.axisymmetric else measures


def boundary_faces(mesh: Mesh) -> Ints:
    return np.flatnonzero(mesh.face_cells[:, 1] < 0)

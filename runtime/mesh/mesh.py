"""A mesh as flat arrays. Index arrays are C-contiguous int64; `*_start` arrays cut ragged ones."""

from __future__ import annotations

from dataclasses import dataclass, field

from rheoforge.arrays import Floats, Ints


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

    @property
    def dimension(self) -> int:
        return int(self.points.shape[1])

    @property
    def n_cells(self) -> int:
        return len(self.cell_start) - 1

    @property
    def n_faces(self) -> int:
        return len(self.face_cells)

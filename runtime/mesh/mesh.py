"""This module defines `Mesh`, which holds a checked mesh as flat arrays."""

from __future__ import annotations

import os
import zlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property, reduce
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rheoforge.arrays import Bools, Floats, Ints, joined
from rheoforge.runtime.mesh.components import components
from rheoforge.runtime.mesh.frozen import frozen, sealed
from rheoforge.runtime.mesh.indices import mask

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Indices = Sequence[int] | NDArray[np.integer]
IndexLists = Sequence[Indices] | NDArray[np.integer]
Cells = Sequence[Indices | IndexLists] | NDArray[np.integer]
Boundary = IndexLists | Callable[[Floats], ArrayLike]


@dataclass(frozen=True, eq=False)
class Mesh:
    """A mesh of polygons or polyhedra with flat or curved faces, each shared by at most two cells.

    Make one with `box`, `read_mesh` or `Mesh.from_arrays`. Indices count from 0, and are held in
    C-contiguous int64 arrays. Each `*_start` array cuts another into rows: for example, the faces
    of cell `i` are `cell_faces[cell_start[i]:cell_start[i + 1]]`. In an axisymmetric mesh the
    measures are those of the plane, without the factor 2 pi y.

    A mesh does not change: its arrays and dictionaries are read-only. `moved` and `refine` return
    new meshes.

    Attributes:
        points: The coordinates (n_points, dim). Points that were added to split faces or cells
            come last.
        face_start: The offsets (n_faces + 1,) of each face in `face_points`.
        face_points: The points of each face, in order. The normal is (dy, -dx) in 2D, and follows
            the right-hand rule in 3D.
        face_cells: The two cells (n_faces, 2) of each face. The second is -1 on the boundary.
        cell_start: The offsets (n_cells + 1,) of each cell in `cell_faces`.
        cell_faces: The faces of each cell.
        face_simplex_start: The offsets (n_faces + 1,) of each face in `face_simplices`.
        face_simplices: Segments or triangles (n, dim) that partition each face.
        cell_simplex_start: The offsets (n_cells + 1,) of each cell in `cell_simplices`.
        cell_simplices: Triangles or tetrahedra (n, dim + 1) that partition each cell. Like those
            of the faces, they may have either orientation.
        cell_corners: The corners (n_cells, 2**dim) of each convex quadrilateral, or convex
            hexahedron with flat faces. The corner at reference position (i, j, k) is entry
            i + 2 j + 4 k. The row of any other cell is all -1.
        face_measures: The length or area (n_faces,) of each face.
        face_centres: The centroids (n_faces, dim) of the faces.
        face_normals: The unit normals (n_faces, dim), which point out of `face_cells[:, 0]`.
        cell_measures: The area or volume (n_cells,) of each cell.
        cell_centres: The centroids (n_cells, dim) of the cells.
        boundaries: The boundary faces of each named group.
        regions: The cells of each named group.
        axisymmetric: Whether x is an axis of symmetry and y the radius.
        interfaces: The interior faces of each named group.
        cell_fields: Named arrays (n_cells,) that came with the mesh.
        point_fields: Named arrays of values at the points that came with the mesh. They leave out
            the added points; `field_values` evaluates them anywhere.
        source: What messages call the mesh, such as the name of its file.
        notes: The warnings that were logged while the mesh was built.
        patch_types: The type that the file declares for a boundary, if that type implies a
            condition, as OpenFOAM's "empty", "wedge", "symmetry" and "cyclic" do.
        patch_partners: The boundary that the file pairs with each cyclic one.
        order: The polynomial degree of the curved simplices, or 1 if all are straight. The
            measures and centres are those of the curved faces and cells. A curved face's normal is
            that of the flat face through its corners, and a curved cell has no `cell_corners`.
        face_curves: For each of `face_simplices`, its row in `face_bends`, or -1 if it is
            straight. It is empty if `order` is 1.
        face_bends: How far (n, nodes, dim) each Lagrange node of a curved simplex lies from its
            place on the straight one. Of the vertices, only one added inside a face or cell moves.
        cell_curves: The same as `face_curves`, for `cell_simplices`.
        cell_bends: The same as `face_bends`, for `cell_simplices`.

    Example:
        >>> import rheoforge as rf
        >>> mesh = rf.box("quad", [2, 1])
        >>> mesh.cell_centres.tolist()
        [[0.25, 0.5], [0.75, 0.5]]
    """

    points: Floats
    face_start: Ints
    face_points: Ints
    face_cells: Ints
    cell_start: Ints
    cell_faces: Ints
    face_simplex_start: Ints
    face_simplices: Ints
    cell_simplex_start: Ints
    cell_simplices: Ints
    cell_corners: Ints
    face_measures: Floats
    face_centres: Floats
    face_normals: Floats
    cell_measures: Floats
    cell_centres: Floats
    boundaries: dict[str, Ints] = field(default_factory=dict)
    regions: dict[str, Ints] = field(default_factory=dict)
    axisymmetric: bool = False
    interfaces: dict[str, Ints] = field(default_factory=dict)
    cell_fields: dict[str, Floats] = field(default_factory=dict)
    point_fields: dict[str, Floats] = field(default_factory=dict)
    source: str = "the mesh"
    notes: tuple[str, ...] = ()
    patch_types: dict[str, str] = field(default_factory=dict)
    patch_partners: dict[str, str] = field(default_factory=dict)
    order: int = 1
    face_curves: Ints = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    face_bends: Floats = field(default_factory=lambda: np.zeros((0, 0, 0)))
    cell_curves: Ints = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    cell_bends: Floats = field(default_factory=lambda: np.zeros((0, 0, 0)))
    # Gives these same cells at another order, from the CAD model. It is for the package's own use.
    cad: Callable[[int], Mesh] | None = None
    # What a refined mesh remembers in order to be refined again, also for the package's own use.
    forest: dict[str, NDArray[Any]] = field(default_factory=dict)
    # The checksum of the cells that these two describe, and the two themselves. With it,
    # `dataclasses.replace` cannot carry them over to other cells.
    pedigree: tuple[int, object, object] | None = None
    # The `scale` with which it was made, by which lengths in its own units are multiplied.
    scale: float = 1.0

    def __post_init__(self) -> None:
        given = self.forest
        for name in ("patch_types", "patch_partners"):  # these describe only existing boundaries
            kept = {key: own for key, own in getattr(self, name).items() if key in self.boundaries}
            object.__setattr__(self, name, kept)
        for name in {own.name for own in fields(self)} - {
            "axisymmetric",
            "source",
            "notes",
            "order",
            "cad",
            "pedigree",
            "scale",
        }:
            object.__setattr__(self, name, frozen(getattr(self, name)))
        object.__setattr__(self, "notes", tuple(self.notes))
        object.__setattr__(self, "pedigree", self._renewed_pedigree(given))

    def _renewed_pedigree(self, forest: object) -> tuple[int, object, object] | None:
        """Forget a `cad` and a `forest` that came from other cells, and return the new pedigree."""
        if not (self.cad or self.forest):
            return None
        cells = self.points, self.face_points, self.cell_faces, self.cell_simplices
        stamp = checksum((*cells, self.cell_bends) if self.forest else cells)
        if self.pedigree and self.pedigree[0] != stamp:
            if self.cad is self.pedigree[1]:
                object.__setattr__(self, "cad", None)
            if self.forest and forest is self.pedigree[2]:
                object.__setattr__(self, "forest", frozen({}))
                stamp = checksum(cells)
        return stamp, self.cad, self.forest

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Pickling and copying skip __init__, and NumPy makes the copied arrays writeable.
        given = {own.name for own in fields(self)} & state.keys()
        Mesh.__init__(self, **{name: state[name] for name in given})

    @staticmethod
    def from_arrays(
        points: ArrayLike,
        cells: Cells,
        boundaries: Mapping[str, Boundary] | None = None,
        regions: Mapping[str, ArrayLike] | None = None,
        *,
        cell_fields: Mapping[str, ArrayLike] | None = None,
        point_fields: Mapping[str, ArrayLike] | None = None,
        scale: float = 1.0,
        axisymmetric: bool = False,
    ) -> Mesh:
        """Build and check a mesh from coordinates and lists of point indices.

        Args:
            points: The coordinates (n, 2) or (n, 3).
            cells: The point indices of each cell, counted from 0. A 2D cell lists its corners in
                order. A 3D cell lists the corners of a tetrahedron, pyramid, prism or hexahedron
                in Gmsh's order, or is a list of faces that each list their corners.
            boundaries: Named groups of faces. Each is a list of faces, given by their corners, or
                a function that takes face centres (n, dim) and returns n truth values.
            regions: Named groups of cells. Each is a list of cell indices, or a boolean mask.
            cell_fields: Named arrays with one value for each cell.
            point_fields: Named arrays with one value for each point.
            scale: A factor for the coordinates, such as 1e-3 to turn millimetres into metres.
            axisymmetric: Whether x is an axis of symmetry and y the radius.

        Raises:
            InputError: If an array is malformed, or cells are degenerate, tangled or overlapping.

        Example:
            >>> import rheoforge as rf
            >>> mesh = rf.Mesh.from_arrays(
            ...     [[0, 0], [1, 0], [1, 1], [0, 1]],
            ...     [[0, 1, 2], [0, 2, 3]],
            ...     boundaries={"inlet": lambda centres: centres[:, 0] == 0},
            ... )
            >>> mesh.face_centres[mesh.boundaries["inlet"]].tolist()
            [[0.0, 0.5]]
        """
        from rheoforge.runtime.mesh.build import build
        from rheoforge.runtime.mesh.from_arrays import mesh_of_arrays

        extras = (extra or {} for extra in (regions, cell_fields, point_fields))
        raw = mesh_of_arrays(points, cells, boundaries or {}, *extras)
        return build(raw, "the mesh", scale, axisymmetric)

    @staticmethod
    def from_stored(data: Mapping[str, object], arrays: Mapping[str, ArrayLike]) -> Mesh:
        """Rebuild a mesh from the two results of `to_arrays`.

        Args:
            data: The names and settings, which may have been through JSON.
            arrays: The numerical arrays, by name.

        Raises:
            InputError: If anything is missing or inconsistent.

        Example:
            >>> import rheoforge as rf
            >>> data, arrays = rf.box("quad", [2, 2]).to_arrays()
            >>> rf.Mesh.from_stored(data, arrays).n_cells
            4
        """
        from rheoforge.runtime.mesh.stored import from_stored

        return from_stored(data, arrays)

    def to_arrays(self) -> tuple[dict[str, object], dict[str, NDArray[np.generic]]]:
        """Return the whole mesh as data fit for JSON and a dictionary of NumPy arrays.

        Example:
            >>> import rheoforge as rf
            >>> data, arrays = rf.box("quad", [2, 2]).to_arrays()
            >>> data["boundaries"], arrays["points"].shape
            (['left', 'right', 'bottom', 'top'], (9, 2))
        """
        from rheoforge.runtime.mesh.stored import to_arrays

        return to_arrays(self)

    def locate(self, points: ArrayLike) -> tuple[Ints, Ints]:
        """Find the cells that contain each of the points.

        Args:
            points: The coordinates (n, dim).

        Returns:
            Point indices and cell indices, as two arrays of equal length sorted by point. A point
            on a face or a vertex appears once for each cell there, and one outside not at all.

        Example:
            >>> import rheoforge as rf
            >>> found, cells = rf.box("quad", [2, 1]).locate([[0.5, 0.5], [9, 9], [0.9, 0.5]])
            >>> found.tolist(), cells.tolist()
            ([0, 0, 2], [0, 1, 1])
        """
        from rheoforge.runtime.mesh.locate import locate

        return locate(self, points)

    def field_values(self, name: str, cells: ArrayLike, points: ArrayLike) -> Floats:
        """Return the values (n,) of a cell field or a point field at the given points.

        A cell field is constant in each cell, and a point field is interpolated linearly.

        Args:
            name: A key of `cell_fields` or `point_fields`.
            cells: The cell (n,) that contains each point, as `locate` finds it.
            points: The coordinates (n, dim).

        Raises:
            InputError: If there is no such field, or it is not finite at one of the points.

        Example:
            >>> import rheoforge as rf
            >>> corners = [[0, 0], [1, 0], [0, 1]]
            >>> mesh = rf.Mesh.from_arrays(corners, [[0, 1, 2]], point_fields={"T": [0, 8, 0]})
            >>> mesh.field_values("T", [0], [[0.25, 0.25]]).tolist()
            [2.0]
        """
        from rheoforge.runtime.mesh.locate import field_values

        return field_values(self, name, np.asarray(cells, dtype=np.int64), points)

    def refine(self, cells: ArrayLike | None = None) -> Mesh:
        """Return a finer mesh, with the same names and fields, in which some cells are split.

        A triangle or quadrilateral gets 4 children, a tetrahedron, prism or hexahedron 8, and most
        other cells one for each corner. Neighbours get more faces, and are split only if they
        would be left two levels coarser. New points follow curved walls, and lie on the CAD model
        if the mesh was made from one.

        Args:
            cells: The cells to split, as indices or as a boolean mask. By default, all are split.

        Raises:
            InputError: If there are no such cells, or the result would not fit in memory.

        Example:
            >>> import rheoforge as rf
            >>> mesh = rf.box("quad", [2, 1])
            >>> mesh.refine().n_cells, mesh.refine(mesh.cell_centres[:, 0] < 0.5).n_cells
            (8, 5)
        """
        from rheoforge.runtime.mesh.refinement import marked_cells, refine

        return refine(self, marked_cells(self, cells))[0]

    def moved(self, points: ArrayLike | Callable[[Floats], ArrayLike]) -> Mesh:
        """Return a copy with its points moved, and the same cells, names and fields.

        Args:
            points: The new coordinates, shaped like `points`; or a function from points (n, dim)
                to their new places, which curved faces then follow too.

        Raises:
            InputError: If the move tangles a cell.

        Example:
            >>> import rheoforge as rf
            >>> mesh = rf.box("quad", [2, 1])
            >>> mesh.moved(mesh.points * [4, 1]).cell_measures.tolist()
            [2.0, 2.0]
        """
        from rheoforge.runtime.mesh.moving import moved

        result = moved(self, points)
        if self.forest:
            from rheoforge.runtime.mesh.refinement.carrying import with_moved_forest

            result = with_moved_forest(self, result)
        return result

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write the mesh, with its names and fields, to a file that `read_mesh` reads back.

        Args:
            path: The file. Its suffix chooses the format; `.vtu` holds any mesh.

        Example:
            >>> import rheoforge as rf
            >>> rf.box("quad", [2, 1]).write("box.vtu")
            >>> sorted(rf.read_mesh("box.vtu").boundaries)
            ['bottom', 'left', 'right', 'top']
        """
        from rheoforge.output.mesh_file import write_mesh

        write_mesh(self, path)

    def plot(self, path: str | os.PathLike[str] | None = None, *, ax: Axes | None = None) -> Figure:
        """Draw the cells, with a colour for each named side and region, and return the figure.

        Args:
            path: A PNG, PDF, SVG or JPG file to write. With none, `pyplot.show()` shows the figure.
            ax: Matplotlib axes to draw in, in place of a new figure.

        Example:
            >>> import rheoforge as rf
            >>> len(rf.box("quad", [2, 1]).plot("box.png").axes)
            1
        """
        from rheoforge.output.mesh_plot import plot_mesh  # Matplotlib is slow to import

        return plot_mesh(self, path, ax)

    def __repr__(self) -> str:
        return f"<Mesh of {self.n_cells} cells in {self.dimension}D: {self.source}>"

    @property
    def dimension(self) -> int:
        """The number of space dimensions, which is 2 or 3.

        Example:
            >>> import rheoforge as rf
            >>> rf.box("hex", [1, 1, 1]).dimension
            3
        """
        return int(self.points.shape[1])

    @property
    def n_cells(self) -> int:
        """The number of cells.

        Example:
            >>> import rheoforge as rf
            >>> rf.box("triangle", [2, 2]).n_cells
            8
        """
        return len(self.cell_start) - 1

    @property
    def n_faces(self) -> int:
        """The number of faces, both interior and boundary. In 2D the faces are edges.

        Example:
            >>> import rheoforge as rf
            >>> rf.box("quad", [2, 2]).n_faces
            12
        """
        return len(self.face_cells)

    @cached_property
    def parts(self) -> Ints:
        """The connected component (n_cells,) of each cell, counted from 0.

        Two cells are in the same component if a path through shared faces joins them.

        Example:
            >>> import rheoforge as rf
            >>> rf.box("quad", [2, 1]).parts.tolist()
            [0, 0]
        """
        return sealed(components(self.n_cells, self.face_cells[self.face_cells[:, 1] >= 0]))


def checksum(arrays: Iterable[NDArray[Any]]) -> int:
    """Return a checksum of the contents of some C-contiguous arrays."""
    return reduce(lambda total, array: zlib.crc32(array.ravel().data, total), arrays, 0)


def true_measures(mesh: Mesh, measures: Floats, centres: Floats) -> Floats:
    """Return the physical measures (n,) of cells or faces with the centroids `centres` (n, dim).

    In an axisymmetric mesh they are multiplied by 2 pi y (Pappus's theorem). Otherwise they are
    returned unchanged.
    """
    return 2 * np.pi * centres[:, 1] * measures if mesh.axisymmetric else measures


def curved_faces(mesh: Mesh) -> Bools:
    """Return which faces (n_faces,) have a curved simplex."""
    if mesh.order == 1:
        return np.zeros(mesh.n_faces, dtype=bool)
    return np.asarray(np.logical_or.reduceat(mesh.face_curves >= 0, mesh.face_simplex_start[:-1]))


def curved_cells(mesh: Mesh) -> Bools:
    """Return which cells (n_cells,) have a curved simplex."""
    if mesh.order == 1:
        return np.zeros(mesh.n_cells, dtype=bool)
    return np.asarray(np.logical_or.reduceat(mesh.cell_curves >= 0, mesh.cell_simplex_start[:-1]))


def boundary_faces(mesh: Mesh) -> Ints:
    """Return the indices of the faces that have only one cell, in ascending order."""
    return np.flatnonzero(mesh.face_cells[:, 1] < 0)


def unnamed_faces(mesh: Mesh) -> Ints:
    """Return the indices of the boundary faces that belong to no named boundary."""
    outer = boundary_faces(mesh)
    return outer[~mask(mesh.n_faces, joined(list(mesh.boundaries.values())))[outer]]

"""Quadrature and orthonormal polynomials on the cells and faces of a mesh."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from rheoforge.abi import CELL_ABI_VERSION, CellSpec
from rheoforge.arrays import Floats, Ints, aligned, owners, run_heads, starts
from rheoforge.errors import BuildError, InputError
from rheoforge.runtime.hho.quadrature import box_rule, simplex_rule
from rheoforge.runtime.mesh.mesh import Mesh, true_measures
from rheoforge.runtime.native.library import Library, Struct
from rheoforge.runtime.native.machine import memory
from rheoforge.runtime.native.pool import PerThread, in_ranges

# A function of points (n, dim) and the cells that hold them, which gives values (n, components).
CellFunction = Callable[[Floats, Ints], Floats]

MESH_ARRAYS = (
    *("points", "face_normals", "face_measures", "cell_measures"),
    *("face_cells", "cell_start", "cell_faces", "cell_corners"),
    *("face_simplex_start", "face_simplices", "cell_simplex_start", "cell_simplices"),
)
_CHUNK_POINTS = 1 << 17
# Records that outgrow the cache are read from memory in every pass, which repays compacting them.
_CACHED_BYTES = 1 << 24
_scratch = threading.local()


@dataclass(frozen=True, eq=False)
class CellKernels:
    spec: CellSpec
    geometry: Library
    flow: Library

    def __post_init__(self) -> None:
        spec = self.spec
        expected = CELL_ABI_VERSION, spec.dimension, spec.degree, spec.axisymmetric
        for library in (self.geometry, self.flow):
            descriptor = Struct(library, "rf_descriptor")
            library.call("rf_describe", descriptor)
            found = descriptor.pointer
            if (found.version, found.dimension, found.degree, found.axisymmetric) != expected:
                raise BuildError("a cached kernel is not the one asked for; delete the cache")


@dataclass(frozen=True, eq=False)
class Points:
    """Quadrature points of some cells or faces, the `items`. Those of each item are consecutive."""

    items: Ints
    start: Ints
    points: Floats
    weights: Floats

    @cached_property
    def rows(self) -> Ints:
        """For each point, the position of its item."""
        return owners(self.start)

    @cached_property
    def measures(self) -> Floats:
        return self.sum(self.weights)

    def sum(self, values: Floats) -> Floats:
        """Values at the points, summed over each item."""
        if not len(self.items):
            return values
        return np.add.reduceat(values, self.start[:-1], axis=0)


@dataclass(frozen=True, eq=False)
class FacePoints(Points):
    basis: Floats  # (n_points, face_modes)

    def integrate(self, values: Floats) -> Floats:
        """From values (n_points, components) to moments (n_faces, components, face_modes)."""
        return self.sum(values[:, :, None] * (self.weights[:, None] * self.basis)[:, None, :])

    def project(self, values: Floats) -> Floats:
        """As `integrate`, but coefficients. They are zero on the axis, which has no measure."""
        measures = np.where(self.measures > 0, self.measures, 1.0)
        return self.integrate(values) / measures[:, None, None]

    def evaluate(self, coefficients: Floats) -> Floats:
        return np.asarray(np.einsum("qcm,qm->qc", coefficients[self.rows], self.basis))


class Polynomials:
    """Each cell's basis, orthonormal in the mean, up to one degree above the method's.

    Coefficients are arrays (n_cells, components, modes). Measures carry the weight 2 pi y where the
    mesh is axisymmetric.
    """

    def __init__(self, kernels: CellKernels, mesh: Mesh) -> None:
        self.kernels, self.spec, self.mesh = kernels, kernels.spec, mesh
        self._geometry = Struct(kernels.geometry, "rf_space", n_cells=mesh.n_cells)
        self._geometry.set(mesh={name: getattr(mesh, name) for name in MESH_ARRAYS})
        self._most_faces = int(np.diff(mesh.cell_start).max(initial=0))
        self._most_simplices = max(
            int(np.diff(start).max(initial=0))
            for start in (mesh.cell_simplex_start, mesh.face_simplex_start)
        )
        self._shapes: Floats | None = None
        self.redundant = 0  # the face residuals that each record leaves out

    @cached_property
    def volumes(self) -> Floats:
        return true_measures(self.mesh, self.mesh.cell_measures, self.mesh.cell_centres)

    @cached_property
    def areas(self) -> Floats:
        return true_measures(self.mesh, self.mesh.face_measures, self.mesh.face_centres)

    def face_points(self, faces: Ints, count: int) -> FacePoints:
        """A rule with `count` points a direction, and each face's basis at them."""
        rule, per_simplex = self._rule(face=count), count ** (self.spec.dimension - 1)
        start = starts(np.diff(self.mesh.face_simplex_start)[faces] * per_simplex)
        points, weights = np.empty((start[-1], self.spec.dimension)), np.empty(start[-1])
        basis, faces = np.empty((start[-1], self.spec.face_modes)), np.ascontiguousarray(faces)
        arguments = rule, faces, start, points, weights, basis
        self._run("rf_face_points", len(faces), arguments, per_simplex * self._most_simplices)
        return FacePoints(faces, start, points, weights, basis)

    def cell_points(self, count: int, cells: Ints | None = None) -> Iterator[Points]:
        """A rule with `count` points a direction, a bounded number of cells at a time."""
        mesh, rule = self.mesh, self._rule(simplex=count, box=count)
        cells = np.arange(mesh.n_cells) if cells is None else np.ascontiguousarray(cells)
        pieces = np.where(mesh.cell_corners[:, 0] >= 0, 1, np.diff(mesh.cell_simplex_start))[cells]
        counts = pieces * count**mesh.dimension
        cuts = np.flatnonzero(np.diff(starts(counts)[:-1] // _CHUNK_POINTS)) + 1
        for chunk, sizes in zip(np.split(cells, cuts), np.split(counts, cuts), strict=True):
            start = starts(sizes)
            points, weights = np.empty((start[-1], mesh.dimension)), np.empty(start[-1])
            arguments = rule, chunk, start, points, weights
            self._run("rf_cell_points", len(chunk), arguments, int(sizes.max(initial=0)))
            yield Points(chunk, start, points, weights)

    def evaluate(self, coefficients: Floats, cells: Ints, points: Floats) -> Floats:
        """The values (n, components) at `points`, each in the cell that is listed for it."""
        self._require_bases()
        _, components, modes = coefficients.shape
        values = np.empty((len(cells), components))
        arrays = map(np.ascontiguousarray, (cells, points, coefficients))
        self._run("rf_evaluate", len(cells), (*arrays, components, modes, values), grain=512)
        return values

    def integrate(self, rule: Points, values: Floats) -> Floats:
        """The integrals of values (n_points, components) times each function of degree k."""
        self._require_bases()
        moments = np.empty((len(rule.items), values.shape[1], self.spec.cell_modes))
        weighted = np.ascontiguousarray(values * rule.weights[:, None])
        arguments = rule.items, rule.start, rule.points, weighted, values.shape[1], moments
        self._run("rf_integrate", len(rule.items), arguments)
        return moments

    def project(self, function: CellFunction, count: int, cells: Ints | None = None) -> Floats:
        """The coefficients of degree k of a function, on the listed cells."""
        chunks = [
            self.integrate(rule, function(rule.points, rule.items[rule.rows]))
            / self.volumes[rule.items, None, None]
            for rule in self.cell_points(count, cells)
        ]
        return np.concatenate(chunks)

    def _rule(self, **counts: int) -> Struct:
        return Struct(self.kernels.geometry, "rf_rule", **self._rule_fields(**counts))

    def _rule_fields(self, simplex: int = 1, box: int = 1, face: int = 1) -> dict[str, Any]:
        dimension = self.spec.dimension
        rules = {
            "simplex": simplex_rule(dimension, simplex),
            "box": box_rule(dimension, box),
            "face": simplex_rule(dimension - 1, face),
        }
        return rules | {f"{name}_count": len(rule) for name, rule in rules.items()}

    def _require_bases(self) -> None:
        if self._shapes is None:
            self._build_shapes(bases_only=True)

    def _build_shapes(self, bases_only: bool) -> Ints:
        """Builds one record for each distinct cell. Returns each cell's number of law points."""
        n = self.mesh.n_cells
        keys, sizes, point_counts = np.empty((3, n), dtype=np.int64)
        self._run("rf_measure", n, (keys, sizes, point_counts), grain=1024)
        if bases_only:
            sizes[:] = self.spec.head_size
        order = np.argsort(keys, kind="stable")
        heads = run_heads(keys[order])
        model = np.empty(n, dtype=np.int64)
        model[order] = order[heads][np.cumsum(heads) - 1]
        self._order, self._models = order, model[order]
        distinct = np.flatnonzero(model == np.arange(n))
        if self.spec.redundant and not bases_only and 8 * sizes[distinct].sum() > _CACHED_BYTES:
            self.redundant = self.spec.redundant
            self._geometry.set(compact=True)
            self._run("rf_measure", n, (keys, sizes, point_counts), grain=1024)
        offsets = starts(np.where(model == np.arange(n), sizes, 0))
        if (needed := 8 * int(offsets[-1])) > 0.8 * memory():
            raise InputError(
                f"solver.degree: the operators of {n} cells at degree {self.spec.degree} need "
                f"{needed / 1e9:.3g} GB, and this machine has {memory() / 1e9:.3g} GB. About "
                f"{int(n * memory() / needed / 3)} cells would fit, or more at a lower degree"
            )
        self._shapes, self._shape_start = aligned(offsets[-1]), offsets[model]
        self._geometry.set(shapes=self._shapes, shape_start=self._shape_start)
        most = int(point_counts.max(initial=0))
        if failed := self._run("rf_build_shapes", len(distinct), (distinct, bases_only), most, 8):
            raise InputError(f"{self.mesh.source}: {self.describe(failed - 1)} is degenerate")
        return np.asarray(point_counts)

    def describe(self, cell: int) -> str:
        place = ", ".join(f"{value:.6g}" for value in self.mesh.cell_centres[cell])
        return f"the cell at ({place})"

    def _run(
        self, kernel: str, size: int, arguments: tuple[Any, ...], points: int = 0, grain: int = 32
    ) -> int:
        library = self.kernels.geometry
        work = library.call("rf_work_size", self._most_faces, self._most_simplices, points)
        return run_kernel(library, kernel, size, work, (self._geometry, *arguments), grain)


def run_kernel(
    library: Library, kernel: str, size: int, work: int, arguments: tuple[Any, ...], grain: int
) -> int:
    """As `in_ranges`, for a cell kernel that takes `work` spare numbers."""
    return in_ranges(library, kernel, size, grain, PerThread(partial(_spare, work)), *arguments)


def _spare(size: int, thread: int) -> Floats:
    """Each caller keeps that of all its helpers."""
    own: dict[int, Floats] = vars(_scratch).setdefault("numbers", {})
    if len(own.get(thread, ())) < size:
        own[thread] = aligned(size)
    return own[thread]

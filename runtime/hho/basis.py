"""Quadrature and orthonormal polynomials on the cells and faces of a mesh.

Each cell or face T has a basis phi that is orthonormal in the mean, so that a function f has the

    moments m_a = integral over T of f phi_a,    and the projection sum of (m_a / |T|) phi_a.
"""

from __future__ import annotations

import copy
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from rheoforge.abi import CELL_ABI_VERSION, CellSpec
from rheoforge.arrays import Floats, Ints, aligned, owners, run_heads, starts
from rheoforge.errors import BuildError, InputError
from rheoforge.runtime.mesh.mesh import Mesh, curved_faces, true_measures
from rheoforge.runtime.mesh.quadrature import rule_fields
from rheoforge.runtime.native.library import Library, Struct
from rheoforge.runtime.native.machine import memory
from rheoforge.runtime.native.pool import PerThread, in_ranges

# A function of points (n, dim) and the cells that hold them, which gives values (n, components).
CellFunction = Callable[[Floats, Ints], Floats]

MESH_ARRAYS = (
    *("points", "face_normals", "face_measures", "cell_measures"),
    *("face_cells", "cell_start", "cell_faces", "cell_corners"),
    *("face_simplex_start", "face_simplices", "cell_simplex_start", "cell_simplices"),
    *("order", "face_curves", "cell_curves", "face_bends", "cell_bends"),
)
_CHUNK_POINTS = 1 << 17
_scratch = threading.local()


@dataclass(frozen=True, eq=False)
class CellKernels:
    """The two compiled libraries of one specification, checked against it."""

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
class Records:
    """The basis and operators of each cell. Translated cells share the record of one, the model."""

    numbers: Floats
    start: Ints  # (n_cells): where each cell's record begins in `numbers`
    cells: Ints  # (n_cells): every cell, with those of one model together
    models: Ints  # (n_cells): the model of each of `cells`
    point_start: Ints  # (n_cells + 1): where each cell's points begin among the law's

    @cached_property
    def model_of(self) -> Ints:
        """The model (n_cells,) of each cell, in the mesh's order."""
        model_of = np.empty_like(self.models)
        model_of[self.cells] = self.models
        return model_of


@dataclass(frozen=True, eq=False)
class Points:
    """Quadrature points of some cells or faces, the `items`. Those of each item are consecutive."""

    items: Ints
    start: Ints  # (n_items + 1)
    points: Floats  # (n_points, dim)
    weights: Floats  # (n_points)

    @cached_property
    def rows(self) -> Ints:
        """For each point, the position of its item."""
        return owners(self.start)

    @cached_property
    def measures(self) -> Floats:
        """The measure of each item."""
        return self.sum(self.weights)

    def sum(self, values: Floats) -> Floats:
        """Sum values at the points over each item."""
        if not len(self.items):
            return values
        return np.add.reduceat(values, self.start[:-1], axis=0)


@dataclass(frozen=True, eq=False)
class FacePoints(Points):
    """Quadrature points of some faces, with the normals and the values of each face's basis."""

    normals: Floats  # (n_points, dim), out of each face's first cell
    basis: Floats  # (n_points, face_modes)

    def integrate(self, values: Floats) -> Floats:
        """Return the moments (n_faces, components, modes) of values (n_points, components)."""
        return self.sum(values[:, :, None] * (self.weights[:, None] * self.basis)[:, None, :])

    def project(self, values: Floats) -> Floats:
        """Return the projection's coefficients. They are zero on the axis, which has no measure."""
        measures = np.where(self.measures > 0, self.measures, 1.0)
        return self.integrate(values) / measures[:, None, None]

    def evaluate(self, coefficients: Floats) -> Floats:
        """Return the values at the points, from coefficients (n_faces, components, modes)."""
        return np.asarray(np.einsum("qcm,qm->qc", coefficients[self.rows], self.basis))


class Polynomials:
    """Each cell's basis, orthonormal in the mean, up to one degree above the method's.

    Coefficients are arrays (n_cells, components, modes). Measures carry the weight 2 pi y where the
    mesh is axisymmetric. `geometry` is the `rf_space` of the geometry library.

    The faces' normals, as `guides`, choose their coordinates. Given those of the mesh before it
    moved a little, the bases vary smoothly with the points. They then serve for differences only,
    since a saved solution could not find them again.
    """

    def __init__(self, kernels: CellKernels, mesh: Mesh, guides: Floats | None = None) -> None:
        self.kernels, self.spec, self.mesh = kernels, kernels.spec, mesh
        self.guides = mesh.face_normals if guides is None else guides
        self._has_moved = guides is not None
        self.geometry = Struct(
            kernels.geometry, "rf_space", n_cells=mesh.n_cells, guides=self.guides
        )
        self.geometry.set(mesh={name: getattr(mesh, name) for name in MESH_ARRAYS})
        self.is_curved = curved_faces(mesh)
        if mesh.axisymmetric:  # the axis is straight, however its nodes are spaced along it
            self.is_curved &= mesh.points[mesh.face_points, 1].reshape(-1, 2).sum(axis=1) > 0
        # A curved face has one rule for its basis, operators and data, so that they agree exactly.
        self.curved_count = self.spec.degree + 3
        in_cell = self.spec.degree + 2 + (mesh.order > 2)
        self.curved_rule = rule_fields(mesh.dimension, mesh.order, in_cell, 1, 1, self.curved_count)
        self.geometry.set(curved_rule=self.curved_rule)
        self.most_faces = int(np.diff(mesh.cell_start).max(initial=0))
        self.most_simplices = max(
            int(np.diff(start).max(initial=0))
            for start in (mesh.cell_simplex_start, mesh.face_simplex_start)
        )

    def on(self, mesh: Mesh) -> Polynomials:
        """Return these bases for a mesh that differs only in its names and fields."""
        if mesh is self.mesh:
            return self
        twin = copy.copy(self)
        twin.mesh = mesh
        return twin

    @cached_property
    def records(self) -> Records:
        """Each cell's basis, built when it is first needed."""
        return self.build_records(bases_only=True)

    @cached_property
    def volumes(self) -> Floats:
        """The measure of each cell."""
        if self.mesh.order > 1:  # as the rule of a curved cell's basis finds it
            return np.asarray(self.records.numbers[self.records.start])
        return true_measures(self.mesh, self.mesh.cell_measures, self.mesh.cell_centres)

    @cached_property
    def areas(self) -> Floats:
        """The measure of each face."""
        areas = true_measures(self.mesh, self.mesh.face_measures, self.mesh.face_centres).copy()
        if self.is_curved.any():
            areas[self.is_curved] = self._curved_integrals[0]
        return areas

    def fluxes(self, faces: Ints) -> Floats:
        """Return the moments (n, dim, modes) of the normal, which give a velocity's flux."""
        fluxes = np.zeros((len(faces), self.spec.dimension, self.spec.face_modes))
        fluxes[:, :, 0] = self.mesh.face_normals[faces] * self.areas[faces, None]
        if (curved := self.is_curved[faces]).any():
            rows = np.cumsum(self.is_curved) - 1
            fluxes[curved] = self._curved_integrals[1][rows[faces[curved]]]
        return fluxes

    def normal_means(self, faces: Ints, moments: Floats) -> Floats:
        """Return the mean normal part of vectors on faces, given their moments (n, dim, modes)."""
        fluxes = self.fluxes(faces)
        squares = np.einsum("fcm,fcm->f", fluxes, fluxes)
        products = np.einsum("fcm,fcm->f", fluxes, moments)
        return np.asarray(products / np.where(squares > 0, squares, 1.0))

    def face_points(self, faces: Ints, count: int, curved_count: int = 0) -> FacePoints:
        """Return a rule on the listed faces, with `count` points in each direction.

        Curved faces take their own rule, unless `curved_count` is given.
        """
        curved_count, dimension = curved_count or self.curved_count, self.spec.dimension
        each = np.where(self.is_curved[faces], curved_count, count) ** (dimension - 1)
        counts = np.diff(self.mesh.face_simplex_start)[faces] * each
        start, faces = starts(counts), np.ascontiguousarray(faces)
        points, normals = np.empty((2, start[-1], dimension))
        weights, basis = np.empty(start[-1]), np.empty((start[-1], self.spec.face_modes))
        rule = self._rule(face=count, curved_face=curved_count)
        arguments = rule, faces, start, points, weights, normals, basis
        self.run_geometry("rf_face_points", len(faces), arguments, int(counts.max(initial=0)))
        return FacePoints(faces, start, points, weights, normals, basis)

    def cell_points(self, count: int, cells: Ints | None = None) -> Iterator[Points]:
        """Yield a rule with `count` points in each direction, for a few cells at a time."""
        mesh, rule = self.mesh, self._rule(simplex=count, box=count)
        cells = np.arange(mesh.n_cells) if cells is None else np.ascontiguousarray(cells)
        pieces = np.where(mesh.cell_corners[:, 0] >= 0, 1, np.diff(mesh.cell_simplex_start))[cells]
        counts = pieces * count**mesh.dimension
        cuts = np.flatnonzero(np.diff(starts(counts)[:-1] // _CHUNK_POINTS)) + 1
        for chunk, sizes in zip(np.split(cells, cuts), np.split(counts, cuts), strict=True):
            start = starts(sizes)
            points, weights = np.empty((start[-1], mesh.dimension)), np.empty(start[-1])
            arguments = rule, chunk, start, points, weights
            self.run_geometry("rf_cell_points", len(chunk), arguments, int(sizes.max(initial=0)))
            yield Points(chunk, start, points, weights)

    def evaluate(self, coefficients: Floats, cells: Ints, points: Floats) -> Floats:
        """Return the values (n, components) at `points`, each in the cell that is listed for it."""
        _ = self.records  # the kernel reads the bases
        components, modes = coefficients.shape[1:]
        values = np.empty((len(cells), components))
        arrays = map(np.ascontiguousarray, (cells, points, coefficients))
        self.run_geometry(
            "rf_evaluate", len(cells), (*arrays, components, modes, values), grain=512
        )
        return values

    def integrate(self, rule: Points, values: Floats) -> Floats:
        """Return the moments (n_items, components, modes) of values (n_points, components)."""
        _ = self.records  # the kernel reads the bases
        moments = np.empty((len(rule.items), values.shape[1], self.spec.cell_modes))
        weighted = np.ascontiguousarray(values * rule.weights[:, None])
        arguments = rule.items, rule.start, rule.points, weighted, values.shape[1], moments
        self.run_geometry("rf_integrate", len(rule.items), arguments)
        return moments

    def project(self, function: CellFunction, count: int, cells: Ints | None = None) -> Floats:
        """Return the coefficients of degree k of a function, on the listed cells."""
        chunks = [
            self.integrate(rule, function(rule.points, rule.items[rule.rows]))
            / self.volumes[rule.items, None, None]
            for rule in self.cell_points(count, cells)
        ]
        return np.concatenate(chunks)

    def build_records(self, bases_only: bool, groups: Ints | None = None) -> Records:
        """Build one record for each distinct cell, and point `geometry` to them.

        Cells in different `groups` (n_cells,) share none.
        """
        n = self.mesh.n_cells
        keys, sizes, counts = np.empty((3, n), dtype=np.int64)
        # A difference would magnify the error of sharing between cells that are nearly alike.
        self.run_geometry("rf_measure", n, (self._has_moved, keys, sizes, counts), grain=1024)
        if groups is not None:
            keys ^= groups
        if bases_only:
            sizes[:] = self.spec.head_size
        order = np.argsort(keys, kind="stable")
        heads = run_heads(keys[order])
        model = np.empty(n, dtype=np.int64)
        model[order] = order[heads][np.cumsum(heads) - 1]
        distinct = np.flatnonzero(model == np.arange(n))
        offsets = starts(np.where(model == np.arange(n), sizes, 0))
        if (needed := 8 * int(offsets[-1])) > 0.8 * memory():
            raise InputError(
                f"solver.degree: the operators of {n} cells at degree {self.spec.degree} need "
                f"{needed / 1e9:.3g} GB, and this machine has {memory() / 1e9:.3g} GB. About "
                f"{int(n * memory() / needed / 3)} cells would fit, or more at a lower degree"
            )
        records = Records(aligned(offsets[-1]), offsets[model], order, model[order], starts(counts))
        self.geometry.set(records=records.numbers, record_start=records.start)
        most = int(counts.max(initial=0))
        if failed := self.run_geometry(
            "rf_build_records", len(distinct), (distinct, bases_only), most, 8
        ):
            raise InputError(f"{self.mesh.source}: {self.describe(failed - 1)} is degenerate")
        return records

    def describe(self, cell: int) -> str:
        """Name a cell by its place, for a message."""
        place = ", ".join(f"{value:.6g}" for value in self.mesh.cell_centres[cell])
        return f"the cell at ({place})"

    def run_geometry(
        self, kernel: str, size: int, arguments: tuple[Any, ...], points: int = 0, grain: int = 32
    ) -> int:
        """Run a geometry kernel on `size` items, of up to `points` quadrature points each."""
        library, work = self.kernels.geometry, self.geometry_work(points)
        return run_kernel(library, kernel, size, work, (self.geometry, *arguments), grain)

    def geometry_work(self, points: int = 0) -> int:
        """Return the size of a geometry kernel's scratch space."""
        faces, simplices = self.most_faces, self.most_simplices
        samples = simplices * self.curved_count**self.mesh.dimension * (self.mesh.order > 1)
        return int(self.kernels.geometry.call("rf_work_size", faces, simplices, points, samples))

    @cached_property
    def _curved_integrals(self) -> tuple[Floats, Floats]:
        """The measures and the `fluxes` of the curved faces."""
        faces = np.flatnonzero(self.is_curved)
        chunks = np.array_split(faces, 1 + len(faces) * self.curved_count**2 // _CHUNK_POINTS)
        rules = (self.face_points(chunk, 1) for chunk in chunks)
        measures, fluxes = zip(*((r.measures, r.integrate(r.normals)) for r in rules), strict=True)
        return np.concatenate(measures), np.concatenate(fluxes)

    def _rule(self, **counts: int) -> Struct:
        fields = rule_fields(self.spec.dimension, self.mesh.order, **counts)
        return Struct(self.kernels.geometry, "rf_rule", **fields)


def run_kernel(
    library: Library, kernel: str, size: int, work: int, arguments: tuple[Any, ...], grain: int
) -> int:
    """Run a cell kernel as `in_ranges` does, with `work` numbers of scratch for each thread."""
    scratch = PerThread(partial(_scratch_space, library, work))
    return in_ranges(library, kernel, size, grain, scratch, *arguments)


def _scratch_space(library: Library, size: int, thread: int) -> tuple[Any, int]:
    """Return the fields of an `rf_scratch`. Each caller keeps the space of all its threads."""
    own: dict[int, Any] = vars(_scratch).setdefault("numbers", {})
    if len(own.get(thread, ())) < size:
        own[thread] = library.argument(aligned(size))
    return own[thread], size

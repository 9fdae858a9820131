"""The Hybrid High-Order space of velocities on a mesh, and the running of its cell kernels.

A velocity is a polynomial of degree k on each cell and on each face. In each cell

    strain = B (face unknowns, cell unknowns),

where the rows of B give the symmetric gradient G, the mean divergence, and the face residuals that
the stabilisation penalises. `templates/flow/operators.c.j2` builds B.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from rheoforge.abi import padded
from rheoforge.arrays import Floats, Ints, owners, starts
from rheoforge.runtime.hho.basis import MESH_ARRAYS, CellKernels, Polynomials, run_kernel
from rheoforge.runtime.mesh.mesh import Mesh
from rheoforge.runtime.mesh.quadrature import rule_fields
from rheoforge.runtime.native.library import Library, Struct

# The fewest multiplications that repay giving a range of cells to another thread.
_THREAD_WORK = 100_000


class Space(Polynomials):
    """The operators of every cell. Nothing here depends on the fluid or the boundaries.

    `gamma` weights the stabilisation. `point_start` and `strain_start`, (n_cells + 1), say where
    each cell's part begins among the law's points and in a strain or stress vector.

    `base` is the space on the same cells before their points moved a little. Its `choices` of
    pivots and signs are kept, so that every operator varies smoothly with the points.
    """

    def __init__(
        self, kernels: CellKernels, mesh: Mesh, gamma: float, base: Space | None = None
    ) -> None:
        super().__init__(kernels, mesh, base.guides if base else None)
        spec, self.gamma = self.spec, gamma
        if spec.stabilization == "face":
            # Its terms are far from smooth, and the paper's figures need them integrated well.
            counts = (spec.degree + 4,) * 4
        else:
            counts = (spec.degree + 1 + spec.axisymmetric, spec.degree + 2, 1, 1)
        self._law_rule = rule_fields(spec.dimension, mesh.order, *counts)
        models = base.records.model_of if base else None
        width = 2 * spec.reconstruction_modes + self.most_faces * spec.block
        self.choices: NDArray[np.int32] = (
            base.choices[models] if base else np.zeros((mesh.n_cells, width), np.int32)
        )
        self.geometry.set(rule=self._law_rule, gamma=gamma, choices=self.choices, n_choices=width)
        self.records = self.build_records(bases_only=False, groups=models)
        self.point_start = self.records.point_start
        self.geometry.set(point_start=self.point_start)
        self.face_counts, self.redundant = np.diff(mesh.cell_start), spec.redundant
        own = (1 + spec.deviators) * spec.cell_modes + 1
        self.strain_start = starts(own + self.face_counts * spec.block - self.redundant)
        self._most_points = int(np.diff(self.point_start).max(initial=0))
        self._work = kernels.flow.call("rf_work_size", self.most_faces, 0, self._most_points, 0)
        self._grain = max(1, _THREAD_WORK // (own + self.most_faces * spec.block) ** 2)
        if base and spec.axisymmetric and spec.stabilization == "coupled":
            self._align_on_axis(base)

    def law_points(self) -> tuple[Floats, Ints]:
        """Return the points (n, dim) at which the law is evaluated, and the cell of each."""
        points = np.empty((self.point_start[-1], self.spec.dimension))
        self.run_geometry("rf_law_points", self.mesh.n_cells, (points,), self._most_points)
        return points, owners(self.point_start)

    def numbered(self, slot_nodes: Ints, n_nodes: int, library: Library | None = None) -> Struct:
        """Return the kernels' `rf_space`, given the node of each face of each cell."""
        return Struct(
            library or self.kernels.flow,
            "rf_space",
            mesh={name: getattr(self.mesh, name) for name in MESH_ARRAYS},
            rule=self._law_rule,
            curved_rule=self.curved_rule,
            gamma=self.gamma,
            records=self.records.numbers,
            record_start=self.records.start,
            strain_start=self.strain_start,
            point_start=self.point_start,
            slot_nodes=slot_nodes,
            n_cells=self.mesh.n_cells,
            n_nodes=n_nodes,
            guides=self.guides,
            choices=self.choices,
            n_choices=self.choices.shape[1],
        )

    def each_cell(self, kernel: str, *arguments: Any, heavy: bool = False) -> int:
        """Run a flow kernel on every cell, and return the first cell that failed, or -1.

        A `heavy` kernel, such as the assembly, repays threads on fewer cells.
        """
        grain = max(1, self._grain // 16) if heavy else self._grain
        library, size = self.kernels.flow, self.mesh.n_cells
        return run_kernel(library, kernel, size, self._work, arguments, grain) - 1

    def with_velocities(self, kernel: str, slot_nodes: Ints, n_nodes: int, *arguments: Any) -> None:
        """Run, on every cell, a kernel that needs the operators of the cell's velocities."""
        library, records, work = self.kernels.geometry, self.records, self.geometry_work()
        head = self.numbered(slot_nodes, n_nodes, library), records.cells, records.models
        run_kernel(library, kernel, self.mesh.n_cells, work, (*head, *arguments), 64)

    def strain_places(self) -> Ints:
        """Return where a strain keeps the pressure and G: (n_cells, 1 + deviators, modes)."""
        shape = 1 + self.spec.deviators, self.spec.cell_modes
        return self.strain_start[:-1, None, None] + np.arange(np.prod(shape)).reshape(shape)

    def _align_on_axis(self, base: Space) -> None:
        """Turn the face residuals of the cells on the axis as near as can be to those of `base`.

        A face on the axis has no weight, so such a cell's residuals are dependent, and rounding
        picks their basis. Any orthogonal change of it leaves the stabilisation as it was.
        """
        spec, mesh, records = self.spec, self.mesh, self.records
        on_axis = np.logical_or.reduceat(self.areas[mesh.cell_faces] == 0, mesh.cell_start[:-1])
        on_axis &= records.model_of == np.arange(mesh.n_cells)
        for count in set(self.face_counts[on_axis].tolist()):
            cells = np.flatnonzero(on_axis & (self.face_counts == count))
            stride = padded(count * spec.block + spec.dimension * spec.cell_modes)
            rows = (
                spec.deviators * spec.cell_modes
                + 1
                + np.arange(count * spec.block - self.redundant)
            )
            within = spec.head_size + stride * rows[:, None] + np.arange(stride)
            places = records.start[cells, None, None] + within
            own = records.numbers[places]
            before = base.records.numbers[base.records.start[cells, None, None] + within]
            left, _, right = np.linalg.svd(before @ own.swapaxes(1, 2))
            records.numbers[places] = left @ right @ own

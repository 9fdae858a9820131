"""The Hybrid High-Order space on a mesh: each cell's operators, and the kernels that use them."""

from __future__ import annotations

from typing import Any

import numpy as np

from rheoforge.arrays import Floats, Ints, owners, starts
from rheoforge.runtime.hho.basis import MESH_ARRAYS, CellKernels, Polynomials, run_kernel
from rheoforge.runtime.mesh.mesh import Mesh
from rheoforge.runtime.native.library import Library, Struct

# Multiplications in a range of cells that are worth sharing out.
_THREAD_WORK = 100_000


class Space(Polynomials):
    """`gamma` weights the stabilisation. Nothing here depends on the fluid or the boundaries."""

    def __init__(self, kernels: CellKernels, mesh: Mesh, gamma: float) -> None:
        super().__init__(kernels, mesh)
        spec, self.gamma = self.spec, gamma
        if spec.stabilization == "face":
            # Its terms are far from smooth, and the paper's figures need them integrated well.
            counts = (spec.degree + 4,) * 3
        else:
            counts = (spec.degree + 1 + spec.axisymmetric, spec.degree + 2, spec.degree + 1)
        self._law_rule = self._rule_fields(*counts)
        self._geometry.set(rule=self._law_rule, gamma=gamma)
        point_counts = self._build_shapes(bases_only=False)
        self.point_start = starts(point_counts)
        self._geometry.set(point_start=self.point_start)
        self.face_counts = np.diff(mesh.cell_start)
        own = (1 + spec.deviators) * spec.cell_modes + 1
        self.strain_start = starts(own + self.face_counts * spec.block - self.redundant)
        self._most_points = int(point_counts.max(initial=0))
        self._work = kernels.flow.call("rf_work_size", self._most_faces, 0, self._most_points)
        self._grain = max(1, _THREAD_WORK // (own + self._most_faces * spec.block) ** 2)

    def law_points(self) -> tuple[Floats, Ints]:
        """Where the law is evaluated, and the cell of each point."""
        points = np.empty((self.point_start[-1], self.spec.dimension))
        self._run("rf_law_points", self.mesh.n_cells, (points,), self._most_points)
        return points, owners(self.point_start)

    def numbered(self, slot_nodes: Ints, n_nodes: int, library: Library | None = None) -> Struct:
        """The kernels' view of the space, given where each cell's faces keep their unknowns."""
        return Struct(
            library or self.kernels.flow,
            "rf_space",
            mesh={name: getattr(self.mesh, name) for name in MESH_ARRAYS},
            rule=self._law_rule,
            gamma=self.gamma,
            compact=self.redundant > 0,
            shapes=self._shapes,
            shape_start=self._shape_start,
            strain_start=self.strain_start,
            point_start=self.point_start,
            slot_nodes=slot_nodes,
            n_cells=self.mesh.n_cells,
            n_nodes=n_nodes,
        )

    def each_cell(self, kernel: str, *arguments: Any, heavy: bool = False) -> int:
        """Runs a flow kernel on every cell. Returns the first cell that failed, or -1."""
        grain = max(1, self._grain // 16) if heavy else self._grain
        library, size = self.kernels.flow, self.mesh.n_cells
        return run_kernel(library, kernel, size, self._work, arguments, grain) - 1

    def with_velocities(self, kernel: str, slot_nodes: Ints, n_nodes: int, *arguments: Any) -> None:
        """Runs, on every cell, a kernel that needs the operators of the cell's velocities."""
        library = self.kernels.geometry
        work = library.call("rf_work_size", self._most_faces, self._most_simplices, 0)
        head = self.numbered(slot_nodes, n_nodes, library), self._order, self._models
        run_kernel(library, kernel, self.mesh.n_cells, work, (*head, *arguments), 64)

    def strain_places(self) -> Ints:
        """Where a strain vector keeps the pressure and G: (n_cells, 1 + deviators, modes)."""
        shape = 1 + self.spec.deviators, self.spec.cell_modes
        return self.strain_start[:-1, None, None] + np.arange(np.prod(shape)).reshape(shape)

"""The tables with which the kernels of inertia find the velocity in each cell and on its faces."""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np

from rheoforge.abi import padded
from rheoforge.arrays import Floats, Ints, aligned, ranks, starts
from rheoforge.runtime.hho.basis import run_kernel
from rheoforge.runtime.hho.numbering import Numbering
from rheoforge.runtime.native.library import Library, Struct, load_library, template_text
from rheoforge.runtime.transport.operators import CellOperators

_SLOTS_AT_A_TIME = 1 << 13
_THREAD_WORK = 200_000  # the fewest multiplications that repay another thread


class InertialCells:
    """The kernels' `rf_cells`, for one numbering. It does not depend on the density."""

    def __init__(self, nodes: Numbering, operators: CellOperators) -> None:
        self.nodes, self.operators, self.space = nodes, operators, operators.space
        space, spec = self.space, self.space.spec
        self.library = inertia_library(spec.dimension, spec.cell_modes, spec.face_modes)
        self.struct = Struct(self.library, "rf_cells", n_nodes=nodes.count)
        for numbers, start, blocks in (
            ("slopes", "slope_start", operators.slopes),
            ("dependent", "dependent_start", operators.dependent),
            ("basis", "basis_start", operators.in_cells),
        ):
            self.struct.set(**{numbers: blocks.numbers, start: blocks.start})
        tables, counts = self._slot_tables()
        self.struct.set(
            cell_start=space.mesh.cell_start,
            slot_nodes=nodes.of_slot,
            weights=operators.in_cells.weights,
            point_start=space.point_start,
            places=operators.places,
            tables=tables,
            slot_point_start=starts(counts),
        )
        points = int(max(counts.max(initial=0), np.diff(space.point_start).max(initial=0)))
        self._work = self.library.call("rf_inertia_work_size", space.most_faces, points)
        self._grain = max(1, _THREAD_WORK // (space.most_faces * spec.block) ** 2)

    def each(self, kernel: str, *arguments: Any, heavy: bool = False) -> bool:
        """Run a kernel on every cell, and tell whether it failed on any."""
        size, grain = self.space.mesh.n_cells, max(1, self._grain // (16 if heavy else 1))
        return run_kernel(self.library, kernel, size, self._work, arguments, grain) > 0

    def own_velocity(self, state: Floats) -> Floats:
        """Return the coefficients (cells, dim, modes) of the cells' own velocity."""
        spec = self.space.spec
        own = np.empty((self.space.mesh.n_cells, spec.dimension, spec.cell_modes))
        self.each("rf_own_velocity", self.struct, state, own)
        return own

    def unknowns_of(self, own: Floats) -> tuple[Floats, Floats]:
        """Return faces (nodes, block) and interiors that give about that own velocity."""
        spec, nodes = self.space.spec, self.nodes
        traces = self.operators.traces.times(own.swapaxes(0, 1).reshape(spec.dimension, -1))
        slots = traces.reshape(spec.dimension, -1, spec.face_modes).swapaxes(0, 1)
        faces, counts = (
            np.zeros((nodes.count, nodes.block)),
            np.bincount(nodes.of_slot).astype(float),
        )
        np.add.at(faces, nodes.of_slot, slots.reshape(-1, nodes.block))
        for sums in (faces, counts):
            nodes.halo.add(sums[: nodes.n_free])
        return faces / counts[:, None], self.operators.interiors(own)

    def _slot_tables(self) -> tuple[Floats, Ints]:
        """Return the slots' tables, and the padded count of each one's points."""
        space, spec, mesh = self.space, self.space.spec, self.space.mesh
        # This integrates products of three velocities up to degree 3, and keeps the orders above.
        count, modes = spec.degree + 1 + (spec.degree + spec.axisymmetric > 1), spec.cell_modes
        each = np.where(space.is_curved, space.curved_count, count) ** (spec.dimension - 1)
        counts = padded(np.diff(mesh.face_simplex_start) * each)[mesh.cell_faces]
        rows = spec.dimension + modes + spec.face_modes
        start = starts(rows * counts)
        tables = aligned(start[-1])
        tables[:] = 0
        for first in range(0, len(counts), _SLOTS_AT_A_TIME):
            chunk = slice(first, first + _SLOTS_AT_A_TIME)
            faces, cells = mesh.cell_faces[chunk], self.nodes.slot_cells[chunk]
            rule = space.face_points(faces, count)
            slots, places = ranks(np.diff(rule.start))
            outward = np.where(mesh.face_cells[faces, 0] == cells, 1.0, -1.0)[slots] * rule.weights
            units = np.broadcast_to(np.eye(modes), (cells[-1] + 1, modes, modes))
            own = space.evaluate(units, cells[slots], rule.points)
            entries, apart = start[chunk][slots] + places, counts[chunk][slots]
            for row in (*(outward * rule.normals.T), *own.T, *rule.basis.T):
                tables[entries] = row
                entries += apart
        return tables, counts


@cache
def inertia_library(dimension: int, modes: int, face_modes: int) -> Library:
    """Load the kernels of `templates/flow/inertia.c` for these sizes."""
    own = (f"flow/{name}" for name in ("inertia.h", "inertia_forces.h", "inertia.c"))
    paths = "hho/cell_abi.h", "hho/dense.h", *own
    files = {path.split("/")[1]: template_text(path) for path in paths}
    flags = f"-DDIM={dimension:d}", f"-DMODES={modes:d}", f"-DFACE_MODES={face_modes:d}"
    return load_library("inertia", files, files["cell_abi.h"] + files["inertia.h"], flags)

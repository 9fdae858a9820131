"""What outlives a solve: a model's operators, numberings and orderings.

The operators are kept while the mesh's points, the degree and the stabilisation stay the same. The
numbering also needs the same kind of condition on each face. The partition among ranks and the
ordering need only the same cells.
"""

from __future__ import annotations

import copy
from typing import TYPE_CHECKING, Any

from rheoforge.errors import InputError
from rheoforge.model.model import Model
from rheoforge.runtime.flow.boundary.data import BoundaryData
from rheoforge.runtime.flow.equations import Equations
from rheoforge.runtime.flow.memory import require_memory
from rheoforge.runtime.flow.nodes import FlowNodes
from rheoforge.runtime.hho.basis import CellKernels, Polynomials
from rheoforge.runtime.hho.space import Space
from rheoforge.runtime.mesh.likeness import has_same_cells, is_same_mesh, tiled_like
from rheoforge.runtime.mesh.mesh import Mesh
from rheoforge.runtime.parallel.partition import Partition

if TYPE_CHECKING:  # only a run with scalars or inertia imports these
    from rheoforge.runtime.coupled.data import Coupling
    from rheoforge.runtime.coupled.structure import Structure
    from rheoforge.runtime.flow.inertia.cells import InertialCells
    from rheoforge.runtime.linear.ordering import Ordering
    from rheoforge.runtime.transport.operators import CellOperators


class Scaffold:
    """Builds each part when it is first asked for, and again only once it no longer fits."""

    def __init__(self) -> None:
        self.nodes: FlowNodes | None = None
        self.structure: Structure | None = None
        self._operators: CellOperators | None = None
        self._inertial: InertialCells | None = None
        self._ordering: Ordering | None = None
        self._base: Scaffold | None = None

    def neighbour(self) -> Scaffold:
        """Return a scaffold that shares these parts, or where the mesh moves, their choices."""
        twin = copy.copy(self)
        twin._base = copy.copy(self)
        return twin

    def numbered(
        self, model: Model, kernels: CellKernels, comm: Any, earlier: Polynomials | None
    ) -> tuple[FlowNodes, BoundaryData]:
        """Return a model's numbering and boundary data. `earlier` may lend its operators."""
        space, partition = self._space(model, kernels, comm, earlier)
        base = self._base.nodes if self._base else None
        mesh = partition.whole if base and space is not base.space else model.mesh
        guides = base.space.guides if base else None
        whole = space.on(mesh) if partition.size == 1 else Polynomials(kernels, mesh, guides)
        level = model.settings.mean_pressure or 0.0
        data = BoundaryData(whole, model.sides.sides, level, base.wall if base else None)
        if base and not base.suits(data):
            raise InputError("even a small change gives some faces another kind of condition")
        if not (self.nodes and self.nodes.suits(data)):
            self.nodes = FlowNodes(space, data, partition, self._ordering)
        return self.nodes, data

    def inertial_cells(self, nodes: FlowNodes) -> InertialCells:
        """Return the tables of the inertia's kernels."""
        from rheoforge.runtime.flow.inertia.cells import InertialCells

        if not (self._inertial and self._inertial.nodes is nodes):
            self._inertial = InertialCells(nodes, self._scalar_operators(nodes.space))
        return self._inertial

    def coupled(self, flow: Equations, coupling: Coupling, linear: str) -> Structure:
        """Return the layout of a flow and its scalars."""
        from rheoforge.runtime.coupled.structure import Structure

        if self.structure and self.structure.suits(flow, coupling, linear):
            self.structure = self.structure.on(flow, coupling)
        else:
            self.structure = None  # frees the old matrices before the new are made
            base = self._base.structure if self._base else None
            operators = self._scalar_operators(flow.nodes.space)
            self.structure = Structure(flow, operators, coupling, linear, base)
        return self.structure

    def _scalar_operators(self, space: Space) -> CellOperators:
        from rheoforge.runtime.transport.operators import CellOperators

        if not (self._operators and self._operators.space is space):
            self._operators = CellOperators(space)
        return self._operators

    def _space(
        self, model: Model, kernels: CellKernels, comm: Any, earlier: Polynomials | None
    ) -> tuple[Space, Partition]:
        mesh, settings = model.mesh, model.settings

        def fits(space: Space, whole: Mesh) -> bool:
            is_alike = (space.spec, space.gamma) == (settings.spec, settings.gamma)
            return is_alike and is_same_mesh(whole, mesh)

        last = self.nodes.partition if self.nodes and self.nodes.partition.comm == comm else None
        if self.nodes and last and fits(self.nodes.space, last.whole):
            return self.nodes.space, last
        self._ordering = self.nodes.ordering if self.nodes else None
        # The old operators are freed before the new are built.
        self.nodes = self.structure = self._operators = self._inertial = None
        if base := self._base.nodes if self._base else None:
            partition = base.partition.on(tiled_like(base.partition.whole, mesh))
            return Space(kernels, partition.mesh, settings.gamma, base.space), partition
        if last and has_same_cells(last.whole, mesh):
            partition = last.on(mesh)
        else:
            partition, self._ordering = _partition(mesh, comm), None
        if comm is None and isinstance(earlier, Space) and fits(earlier, earlier.mesh):
            return earlier, partition
        require_memory(partition.mesh, settings.spec)
        return Space(kernels, partition.mesh, settings.gamma), partition


def _partition(mesh: Mesh, comm: Any) -> Partition:
    if comm is None:
        return Partition(mesh)
    from rheoforge.runtime.parallel.mpi import MpiPartition

    return MpiPartition(mesh, comm)

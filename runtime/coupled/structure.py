"""What a coupled problem builds once: operators, numberings and matrices, which outlive a solve."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rheoforge.runtime.coupled.data import Coupling
from rheoforge.runtime.coupled.motion import Motion, Overlap
from rheoforge.runtime.flow.equations import Equations
from rheoforge.runtime.hho.basis import Polynomials
from rheoforge.runtime.hho.space import Space
from rheoforge.runtime.transport.data import Transported
from rheoforge.runtime.transport.matrix import ScalarMatrix
from rheoforge.runtime.transport.nodes import ScalarNodes
from rheoforge.runtime.transport.operators import CellOperators


@dataclass(frozen=True, eq=False)
class Part:
    """One group of scalars: its `entries` in the coupled vector, and what it is solved with."""

    entries: slice
    nodes: ScalarNodes
    overlap: Overlap
    matrix: ScalarMatrix
    basis: Polynomials  # of the group's whole mesh


class Structure:
    """The layout of the coupled vector: the flow's unknowns, and then each of the `parts`."""

    def __init__(self, flow: Equations, coupling: Coupling, linear: str) -> None:
        self._made_for = flow.nodes, flow.unknowns.size, linear, coupling.groups
        operators = (
            flow.inertia.cells.operators if flow.inertia else CellOperators(flow.nodes.space)
        )
        self.motion = Motion(flow, operators)
        self.flow, self.size = slice(flow.unknowns.size), flow.unknowns.size
        self.parts = [self._part(flow, group, linear) for group in coupling.groups]

    def suits(self, flow: Equations, coupling: Coupling, linear: str) -> bool:
        """Tell whether other data have the same meshes and unknowns."""
        nodes, size, own_linear, groups = self._made_for
        return (
            (nodes is flow.nodes and size == flow.unknowns.size and own_linear == linear)
            and len(groups) == len(coupling.groups)
            and all(map(_alike, groups, coupling.groups))
        )

    def _part(self, flow: Equations, group: Transported, linear: str) -> Part:
        operators, partition = self.motion.operators, flow.nodes.partition
        basis = flow.data.polynomials
        if group.fluid:
            kernels, partition = basis.kernels, partition.extended(group.mesh, group.fluid.cells)
            operators = CellOperators(Space(kernels, partition.mesh, flow.nodes.space.gamma))
            basis = operators.space if partition.size == 1 else Polynomials(kernels, group.mesh)
        nodes = ScalarNodes(operators, partition, group.periodic, len(group.scalars))
        entries = slice(self.size, self.size + nodes.size)
        self.size += nodes.size
        overlap = Overlap(self.motion, nodes, group.fluid)
        return Part(entries, nodes, overlap, ScalarMatrix(nodes, linear), basis)


def _alike(first: Transported, second: Transported) -> bool:
    has_same_sizes = first.mesh is second.mesh and len(first.scalars) == len(second.scalars)
    return has_same_sizes and np.array_equal(first.periodic, second.periodic)

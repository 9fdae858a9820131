"""What a coupled problem builds once: operators, numberings and matrices, which outlive a solve."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from rheoforge.runtime.coupled.data import Coupling
from rheoforge.runtime.coupled.motion import Motion, Overlap
from rheoforge.runtime.flow.equations import Equations
from rheoforge.runtime.hho.basis import Polynomials
from rheoforge.runtime.hho.space import Space
from rheoforge.runtime.mesh.likeness import is_same_mesh, tiled_like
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
    basis: Polynomials  # of the group's whole mesh
    make_matrix: Callable[[], ScalarMatrix]  # the same one each time

    @property
    def matrix(self) -> ScalarMatrix:
        """The group's matrix, which equations that are not solved never need."""
        return self.make_matrix()


class Structure:
    """The layout of the coupled vector: the flow's unknowns, and then each of the `parts`.

    `base` is the structure of the same model before its mesh moved a little.
    """

    def __init__(
        self,
        flow: Equations,
        operators: CellOperators,
        coupling: Coupling,
        linear: str,
        base: Structure | None = None,
    ) -> None:
        self._made_for = flow.nodes, flow.unknowns.size, linear, coupling.groups
        self.motion = Motion(flow, operators)
        self.flow, self.size = slice(flow.unknowns.size), flow.unknowns.size
        self.parts: list[Part] = [
            self._part(flow, group, linear, base.parts[number] if base else None)
            for number, group in enumerate(coupling.groups)
        ]

    def suits(self, flow: Equations, coupling: Coupling, linear: str) -> bool:
        """Tell whether other data have the same meshes and unknowns."""
        nodes, size, own_linear, groups = self._made_for
        return (
            (nodes is flow.nodes and size == flow.unknowns.size and own_linear == linear)
            and len(groups) == len(coupling.groups)
            and all(map(_alike, groups, coupling.groups))
        )

    def on(self, flow: Equations, coupling: Coupling) -> Structure:
        """Return this structure for data that it suits, whose meshes may have other fields."""
        twin = copy.copy(self)
        twin.parts = [
            replace(part, basis=part.basis.on(group.mesh) if group.fluid else flow.data.polynomials)
            for part, group in zip(self.parts, coupling.groups, strict=True)
        ]
        return twin

    def _part(self, flow: Equations, group: Transported, linear: str, base: Part | None) -> Part:
        operators, partition = self.motion.operators, flow.nodes.partition
        basis = flow.data.polynomials
        if group.fluid:
            before = base.nodes.space if base else None
            partition = (
                base.nodes.partition.on(tiled_like(base.basis.mesh, group.mesh))
                if base
                else partition.extended(group.mesh, group.fluid.cells)
            )
            basis = space = Space(basis.kernels, partition.mesh, flow.nodes.space.gamma, before)
            operators = CellOperators(space)
            if partition.size > 1:
                basis = Polynomials(
                    space.kernels, partition.whole, before.guides if before else None
                )
        nodes = ScalarNodes(operators, partition, group.periodic, len(group.scalars))
        entries = slice(self.size, self.size + nodes.size)
        self.size += nodes.size
        overlap = Overlap(self.motion, nodes, group.fluid)
        return Part(entries, nodes, overlap, basis, cache(partial(ScalarMatrix, nodes, linear)))


def _alike(first: Transported, second: Transported) -> bool:
    cells, others = (own.fluid.cells if own.fluid else () for own in (first, second))
    return (
        is_same_mesh(first.mesh, second.mesh)
        and len(first.scalars) == len(second.scalars)
        and np.array_equal(first.periodic, second.periodic)
        and np.array_equal(cells, others)
    )

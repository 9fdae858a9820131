"""The stress in the cells, as a term of the momentum equation:

    sum over cells of  int tau(G u) : G v  +  s(u, v)  -  int p div v

G is the reconstructed strain rate, and s the stabilisation. The same kernels give the rows of
div u = 0. They fill the whole of a residual or a matrix, so this term comes before any other.
"""

from __future__ import annotations

from functools import partial
from math import sqrt

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.runtime.flow.matrix import CellMatrices, PointTangents
from rheoforge.runtime.flow.nodes import FlowNodes
from rheoforge.runtime.flow.terms import Derivative, Expansion, Iterate, Regularisation
from rheoforge.runtime.hho.inputs import CellLaws
from rheoforge.runtime.linear.system import NotPositiveDefinite
from rheoforge.runtime.nonlinear.system import Undefined


class LawFailure(Undefined):
    """The law has no usable value. The message says where."""


class ViscousStress:
    """The cells' term, for the laws `laws` in a domain of the given `volume`. See `Term`."""

    def __init__(self, nodes: FlowNodes, laws: CellLaws, volume: float) -> None:
        self._nodes, self._space, self._laws, self._volume = nodes, nodes.space, laws, volume
        self._sum, self.is_linear = nodes.partition.sum, laws.is_linear
        self._stress = np.empty(nodes.space.strain_start[-1])  # any kernel may overwrite it
        self._report = np.empty((3, nodes.space.mesh.n_cells))

    def strain(self, state: Floats) -> Floats:
        """Return the strain vector of a state."""
        strain = np.empty_like(self._stress)
        self._space.each_cell("rf_strain", self._nodes.struct, state, strain)
        return strain

    def forces(self, stress: Floats, out: Floats) -> Floats:
        """Write into `out` the forces of a stress vector, and return their part on the slots."""
        slots = np.empty((len(self._nodes.of_slot), self._nodes.block))
        self._space.each_cell("rf_forces", self._nodes.struct, stress, slots, out)
        self._nodes.gather(slots, out)
        return slots

    def rate(self, strain: Floats) -> float:
        """Return the root mean square of the shear rate."""
        own = strain[self._space.strain_places()[:, 1:]]
        total = self._sum(np.einsum("c,cam,cam->", self._space.volumes, own, own))
        return sqrt(2 * total / self._volume)

    def regularise(self, floors: Regularisation) -> None:
        self._laws.struct.set(floor=floors.rate, frozen=floors.frozen, pressure=floors.pressure)

    def add_forces(self, iterate: Iterate) -> None:
        outputs = iterate.strain, self._stress, self._report, iterate.slots, iterate.residual
        self._evaluate("rf_residual", iterate.state, *outputs)
        _, iterate.dissipation, square = map(float, self._sum(self._report.sum(axis=1)))
        iterate.rate = sqrt(square / self._volume)
        self._nodes.gather(iterate.slots, iterate.residual)

    def work(self, start: Iterate, step: Floats, step_strain: Floats, length: float) -> float:
        self._evaluate("rf_stress", start.strain, step_strain, length, self._stress, self._report)
        return float(self._sum(self._report[0].sum()))

    def add_to_matrix(self, matrices: CellMatrices, at: Expansion) -> Derivative:
        matrices.struct.set(damping=at.damping)
        structs = self._nodes.struct, self._laws.struct, matrices.struct
        vectors = at.strain, at.previous and at.previous.strain, at.step, self._stress
        if self._sum(self._space.each_cell("rf_assemble", *structs, *vectors, heavy=True) >= 0):
            # This raises first if the law is at fault.
            self._evaluate("rf_stress", at.strain, None, 0.0, self._stress, self._report)
            raise NotPositiveDefinite("a cell's own unknowns cannot be eliminated")
        return partial(self._apply, matrices, at.strain)

    def derivative(self, iterate: Iterate) -> Derivative:
        tangents = PointTangents(self._space, self._laws.is_general)
        self._evaluate("rf_exact_tangent", tangents.struct, iterate.strain)
        return partial(self._apply, tangents, iterate.strain)

    def defects(
        self, strain: Floats, adjoint: Floats | None, flattest: float
    ) -> tuple[Floats, Floats]:
        """Return the report (5, n_cells) of `rf_defects`, and a stress that kernels overwrite."""
        report = np.empty((5, self._space.mesh.n_cells))
        self._evaluate("rf_defects", strain, adjoint, flattest, self._stress, report)
        return report, self._stress

    def _apply(
        self, tangents: PointTangents, strain: Floats, step: Floats, out: Floats, slots: Floats
    ) -> None:
        vectors = strain, step, np.empty_like(strain), self._stress, slots, out
        self._space.each_cell("rf_apply", self._nodes.struct, tangents.struct, *vectors)
        self._nodes.gather(slots, out)

    def _evaluate(self, kernel: str, *arguments: object) -> None:
        """Run a kernel that calls the law, and raise on every rank if it failed on any."""
        failed = self._space.each_cell(kernel, self._nodes.struct, self._laws.struct, *arguments)
        if self._sum(failed >= 0):
            message = (
                f"{self._laws.laws[self._laws.of_cell[failed]].key}: the viscosity is not a "
                f"positive, finite number in {self._space.describe(failed)}"
            )
            messages = self._nodes.partition.gather(message * (failed >= 0))
            raise LawFailure(next(filter(None, messages)))

"""The stress in the cells, as a term of the momentum equation:

    sum over cells of  int tau(G u) : G v  +  s(u, v)  -  int p div v

G is the reconstructed strain rate, and s the stabilisation. The same kernels give the rows of
div u = 0. They fill the whole of a residual or a matrix, so this term comes before any other.
"""

from __future__ import annotations

from collections.abc import Iterable
from math import sqrt

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.errors import InputError
from rheoforge.runtime.flow.matrix import CellMatrices, PointTangents
from rheoforge.runtime.flow.nodes import FlowNodes
from rheoforge.runtime.flow.terms import Derivative, Expansion, Iterate, Regularisation
from rheoforge.runtime.hho.inputs import CellLaws
from rheoforge.runtime.linear.system import NotPositiveDefinite
from rheoforge.runtime.native.library import Struct
from rheoforge.runtime.nonlinear.system import Undefined


class LawFailure(Undefined):
    """The law has no usable value. The message says where."""


class ViscousStress:
    """The cells' term, for the laws `laws` in a domain of the given `volume`. See `Term`."""

    n_unknowns: int  # set by the equations
    cell_dissipation: Floats  # (cells,): that of the last evaluation of the equations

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

    def strain_transposed(self, stress: Floats) -> Floats:
        """Return the transpose of `strain` times a stress vector, on the fixed faces too."""
        out = np.zeros(self.n_unknowns)
        self._nodes.gather(_strain_transposed(self._nodes, stress, out), out, with_fixed=True)
        return out

    def forces_transposed(self, rows: Floats, slots: Floats | None = None) -> Floats:
        """Return the transpose of `forces` times weights on its rows and on its slots."""
        return _forces_transposed(self._nodes, rows, self._nodes.spread(rows, slots))

    def stress(self, strain: Floats) -> Floats:
        """Return the stress vector at a strain."""
        stress = np.empty_like(strain)
        self._evaluate("rf_stress", strain, None, 0.0, stress, self._report)
        return stress

    def stress_by_input(self, strain: Floats, zones: Iterable[int], name: str) -> Floats:
        """Return the stress vector's derivative by an input of some zones' laws, at a strain."""
        stress, (fluid, reaches) = np.zeros(len(strain)), self._laws.differentiated(zones, name)
        self._evaluate("rf_stress_by_input", reaches, strain, stress, fluid=fluid)
        if self._sum(not np.isfinite(stress).all()):
            raise InputError(f"the law has no finite derivative by {name} in this flow")
        return stress

    def cell_products(self, stress: Floats, strain: Floats) -> Floats:
        """Return each cell's part (cells,) of the product of a stress and a strain vector."""
        return np.asarray(np.add.reduceat(stress * strain, self._space.strain_start[:-1]))

    def shear_part(self, vector: Floats) -> Floats:
        """Return a strain or a stress without the places of the pressure and the divergence.

        The dissipation is the product of the stress with this part of the strain.
        """
        spec, part = self._space.spec, vector.copy()
        places = [*range(spec.cell_modes), (1 + spec.deviators) * spec.cell_modes]
        part[self._space.strain_start[:-1, None] + places] = 0
        return part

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
        self._nodes.gather(iterate.slots, iterate.residual)
        self._take_report(iterate)

    def add_forces_at_strain(self, iterate: Iterate) -> None:
        """Do as `add_forces` does, but at the strain that the iterate already has."""
        self._evaluate("rf_stress", iterate.strain, None, 0.0, self._stress, self._report)
        iterate.slots = self.forces(self._stress, iterate.residual)
        self._take_report(iterate)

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
        return LinearStress(self._nodes, matrices, at.strain, self._stress)

    def derivative(self, iterate: Iterate) -> LinearStress:
        tangents = PointTangents(self._space, self._laws.is_general)
        self._evaluate("rf_exact_tangent", tangents.struct, iterate.strain)
        return LinearStress(self._nodes, tangents, iterate.strain, self._stress)

    def defects(
        self, strain: Floats, adjoint: Floats | None, flattest: float
    ) -> tuple[Floats, Floats]:
        """Return the report (5, n_cells) of `rf_defects`, and a stress that kernels overwrite."""
        report = np.empty((5, self._space.mesh.n_cells))
        self._evaluate("rf_defects", strain, adjoint, flattest, self._stress, report)
        return report, self._stress

    def _take_report(self, iterate: Iterate) -> None:
        _, iterate.dissipation, square = map(float, self._sum(self._report.sum(axis=1)))
        iterate.rate = sqrt(square / self._volume)
        iterate.cell_dissipation = self.cell_dissipation = self._report[1].copy()

    def _evaluate(self, kernel: str, *arguments: object, fluid: Struct | None = None) -> None:
        """Run a kernel that calls the law, and raise on every rank if it failed on any."""
        structs = self._nodes.struct, fluid or self._laws.struct
        failed = self._space.each_cell(kernel, *structs, *arguments)
        if self._sum(failed >= 0):
            message = (
                f"{self._laws.laws[self._laws.of_cell[failed]].key}: the viscosity is not a "
                f"positive, finite number in {self._space.describe(failed)}"
            )
            messages = self._nodes.partition.gather(message * (failed >= 0))
            raise LawFailure(next(filter(None, messages)))


class LinearStress:
    """The term's `Derivative`, by point `tangents` that were stored at `strain`.

    `spare` is a stress vector that it may overwrite.
    """

    def __init__(
        self, nodes: FlowNodes, tangents: PointTangents, strain: Floats, spare: Floats
    ) -> None:
        self._nodes, self._tangents, self._strain, self._spare = nodes, tangents, strain, spare

    def __call__(
        self, step: Floats, out: Floats, slots: Floats, strain: Floats | None = None
    ) -> None:
        """Write the forces that answer a step, with any `strain` added to the step's own."""
        nodes, own = self._nodes, np.empty_like(self._strain)
        if strain is None:
            vectors = self._strain, step, own, self._spare, slots, out
            nodes.space.each_cell("rf_apply", nodes.struct, self._tangents.struct, *vectors)
        else:
            nodes.space.each_cell("rf_strain", nodes.struct, step, own)
            nodes.space.each_cell("rf_forces", nodes.struct, self.stress(own + strain), slots, out)
        nodes.gather(slots, out)

    def add_transposed(self, rows: Floats, on_slots: Floats, out: Floats, slots: Floats) -> None:
        """Add the transpose of that."""
        weights = self.stress(_forces_transposed(self._nodes, rows, on_slots), is_transposed=True)
        own = np.zeros(len(out))
        slots += _strain_transposed(self._nodes, weights, own)
        out += own

    def stress(self, change: Floats, is_transposed: bool = False) -> Floats:
        """Return the stress vector that answers a change of the strain, or apply the transpose."""
        nodes, stress = self._nodes, np.empty_like(change)
        arguments = self._tangents.struct, self._strain, change, is_transposed, stress
        nodes.space.each_cell("rf_linear_stress", nodes.struct, *arguments)
        return stress


def _forces_transposed(nodes: FlowNodes, rows: Floats, on_slots: Floats) -> Floats:
    strain = np.empty(nodes.space.strain_start[-1])
    nodes.space.each_cell("rf_forces_transposed", nodes.struct, rows, on_slots, strain)
    return strain


def _strain_transposed(nodes: FlowNodes, stress: Floats, out: Floats) -> Floats:
    """Write the cells' part of the strain's transpose into `out`, and return the slots' part."""
    space, slots = nodes.space, np.empty((len(nodes.of_slot), nodes.block))
    space.each_cell("rf_forces", nodes.struct, stress, slots, out)
    places = (space.strain_start[:-1, None] + np.arange(space.spec.cell_modes)).ravel()
    first = nodes.count * nodes.block + space.mesh.n_cells * space.spec.interior
    out[first : first + len(places)] = stress[places]  # where the forces have their higher rows
    return slots

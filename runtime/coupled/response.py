"""The flow's variables at the law's points, as duals of its unknowns and of the law's inputs.

    gdot = sqrt(2 (G : G + r^2) + floor^2),    heating = tau : G + 2 eta r^2

r^2 is what the stabilisation adds. With it, the heating sums to the flow's own dissipation, so no
work is lost in a cell that does not resolve its flow.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from rheoforge.abi import DEVIATORS, MANDEL_AXES, CellSpec
from rheoforge.arrays import Floats, Ints
from rheoforge.runtime.coupled.motion import Motion, Overlap
from rheoforge.runtime.flow.equations import Equations
from rheoforge.runtime.flow.terms import Iterate
from rheoforge.runtime.transport.conformation import gradient_entries
from rheoforge.runtime.transport.data import STRAIN_VARIABLES, VELOCITY_VARIABLES
from rheoforge.runtime.transport.dual import Dual, Sweep, placed
from rheoforge.runtime.transport.linear import Linear, dot_with, product_with

# For each zone, those inputs of its law that follow the scalars, at its own points.
Inputs = Mapping[int, Mapping[str, Dual]]

_RESOLVED = 0.06  # the share of its shear rate below which a cell resolves its flow


class Response:
    """The flow's `unknown` vector and `strain` vector. Each variable is computed on first use."""

    def __init__(self, equations: Equations, motion: Motion, at: Iterate, live: Inputs) -> None:
        self._equations, self._motion, self._live = equations, motion, live
        self.unknown = Dual.unknown(at.state)
        strain = Linear(equations.viscous.strain, equations.viscous.strain_transposed)
        self.strain = Dual(at.strain, [(self.unknown, strain)])
        spec = motion.nodes.space.spec
        self._deviators, self._size = (
            np.array(DEVIATORS[: spec.deviators]),
            len(motion.operators.point_cells),
        )

    def variable(self, name: str) -> Dual:
        """Return one of `FLOW_VARIABLES`."""
        if name in VELOCITY_VARIABLES:
            axis = VELOCITY_VARIABLES.index(name)
            is_there = axis < len(self.velocity.value)
            return self.velocity[axis] if is_there else Dual(np.zeros(self._size))
        if name in STRAIN_VARIABLES:
            entry = STRAIN_VARIABLES.index(name)
            row = self._deviators[:, entry] / (1 if len({*MANDEL_AXES[entry]}) == 1 else 2**0.5)
            return self.strain_rate.map(product_with(row))
        if name == "tau":
            return self._shear_stress()
        if name == "viscosity":
            return self._viscosity
        return self._pressure if name == "p" else self._rate * (0.5 if name == "edot" else 1.0)

    def gradient(self, overlap: Overlap) -> Dual:
        """Return the `gradient_entries` of the velocity's gradient: G, and the spin."""
        spec = self._motion.nodes.space.spec
        rows = gradient_rows(spec)
        strain = self.strain_rate.map(product_with(rows))
        spin = self.unknown.map(overlap.spin).reshape(spec.dimension**2, -1)
        return strain + spin.map(product_with(np.eye(len(rows), spec.dimension**2)))

    def unresolved_rate(self) -> Dual:
        """Return about the shear rate (cells,) that the stabilisation adds in each cell.

        Where that is a small share of the cell's own rate, the result falls as its fifth power.
        """
        means = self._motion.operators.cell_means
        own, whole = self._residual_square.map(means) * 2.0, self._square.map(means) * 2.0
        least = self._equations.floors.rate**2
        scale = own + whole * _RESOLVED**2 + least
        share = own * Dual.pointwise(1 / scale.value, [(scale, -(scale.value**-2.0))])
        return (own + least).root() * share * share

    @cached_property
    def velocity(self) -> Dual:
        """The cells' own velocity (dim, n)."""
        return self.unknown.map(self._motion.velocity)

    @cached_property
    def heating(self) -> Dual:
        """The dissipation per unit volume (n,)."""
        if not self._equations.laws.has_tensor:
            return self._viscosity * self._square * 2.0
        deviatoric = self._stress[:-1] * self.strain_rate
        return deviatoric.sum() + self._viscosity * self._residual_square * 2.0

    @cached_property
    def watched(self) -> list[Dual]:
        """The viscosity, and a tensor law's stress, if the scalars change them."""
        if not self._live:
            return []
        return [self._viscosity, *([self._stress] if self._equations.laws.has_tensor else [])]

    def forces(self, sweep: Sweep, out: Floats) -> Floats:
        """Write into `out` the viscous forces' change by the scalars alone; return the slots'."""
        viscosity, *stress = map(sweep.change, self.watched)
        change = stress[0] if stress else 2 * viscosity * self.strain_rate.value
        vector = self._motion.stress_vector(change)
        self._motion.stabilise(vector, 2 * viscosity, self.strain.value)
        return self._equations.viscous.forces(vector, out)

    def forces_transposed(self, weights: Floats) -> list[tuple[Dual, Floats]]:
        """Return the weights on what is `watched`, given those on the stress vector."""
        viscosity, *stress = self.watched
        on_stress = self._motion.stress_vector_transposed(weights)
        on_secant = self._motion.stabilise_transposed(weights, self.strain.value)
        if not stress:
            on_secant += np.einsum("an,an->n", on_stress[:-1], self.strain_rate.value)
        return [(viscosity, 2 * on_secant), *((own, on_stress) for own in stress)]

    @cached_property
    def _pressure(self) -> Dual:
        return self._motion.pressure(self.strain)

    @cached_property
    def strain_rate(self) -> Dual:
        """G (deviators, n)."""
        return self._motion.strain_rate(self.strain)

    @cached_property
    def _residual_square(self) -> Dual:
        return self._motion.residual_square(self.strain)

    @cached_property
    def _square(self) -> Dual:
        strain = self.strain_rate
        twice = dot_with(2 * strain.value)
        return Dual(twice(strain.value) / 2, [(strain, twice)]) + self._residual_square

    @cached_property
    def _rate(self) -> Dual:
        return (self._square * 2.0 + self._equations.floors.rate**2).root()

    @cached_property
    def _viscosity(self) -> Dual:
        parts = []
        for zone, law in enumerate(self._equations.laws.laws):
            own, values, varying = self._inputs(zone)
            rate = self._rate[own]
            if varying:
                viscosity, slope, *by_input = law.kernel.partials(rate.value, values)
            else:
                (viscosity, slope), by_input = law.kernel.evaluate(rate.value, values), []
            partials = [(varying[n], by_input[law.kernel.inputs.index(n)]) for n in varying]
            if not law.is_linear:
                partials.append((rate, viscosity * slope / rate.value))
            parts.append((own, Dual.pointwise(viscosity, partials)))
        return self._joined(parts)

    @cached_property
    def _stress(self) -> Dual:
        """The stress (deviators + 1, n), whose last row is the part that the pressure takes up."""
        rows = stress_rows(self._motion.nodes.space.spec)
        return self._mandel_stress.map(product_with(rows))

    @cached_property
    def _mandel_stress(self) -> Dual:
        parts, whole = [], self.strain_rate.map(product_with(self._deviators.T))
        for zone, law in enumerate(self._equations.laws.laws):
            own, values, varying = self._inputs(zone)
            strain, rate = whole[:, own], self._rate[own]
            if not law.kernel.tensor_address:
                parts.append((own, self._viscosity[own] * strain * 2.0))
                continue
            stress, slopes = law.kernel.tensor_partials(strain.value.T, rate.value, values)
            slopes = slopes.transpose(2, 1, 0)
            links = [(strain[column], slopes[column]) for column in range(6)] + [(rate, slopes[6])]
            links += [(varying[n], slopes[7 + law.kernel.inputs.index(n)]) for n in varying]
            parts.append((own, Dual.pointwise(stress.T, links)))
        return self._joined(parts)

    def _shear_stress(self) -> Dual:
        """Return sqrt(tau : tau / 2), of the stress's trace-free part."""
        if not self._equations.laws.has_tensor:
            return self._viscosity * self._rate
        stress = self._mandel_stress.map(product_with(np.array(DEVIATORS)))
        least = self._viscosity * self._equations.floors.rate
        return ((stress * stress).sum() * 0.5 + least * least).root()

    def _inputs(self, zone: int) -> tuple[Ints | slice, dict[str, float | Floats], dict[str, Dual]]:
        """Return a zone's points, its law's inputs there, and the duals of those that vary."""
        laws = self._equations.laws
        own, varying = laws.points_of(zone), dict(self._live.get(zone, {}))
        if "p" in laws.laws[zone].kernel.inputs:
            varying["p"] = self._pressure[own]
        return own, laws.inputs_of(zone) | {n: dual.value for n, dual in varying.items()}, varying

    def _joined(self, parts: list[tuple[Ints | slice, Dual]]) -> Dual:
        if len(parts) == 1:
            return parts[0][1]
        first, *others = (placed(part, own, self._size) for own, part in parts)
        return sum(others, first)


def gradient_rows(spec: CellSpec) -> Floats:
    """Return the rows that take the deviators to the `gradient_entries`."""
    tensors = np.zeros((3, 3, spec.deviators))
    for column, (i, j) in zip(np.array(DEVIATORS[: spec.deviators]).T, MANDEL_AXES, strict=True):
        tensors[i, j] = tensors[j, i] = column / (1 if i == j else 2**0.5)
    return tensors.reshape(9, -1)[gradient_entries(spec)]


def stress_rows(spec: CellSpec) -> Floats:
    """Return the rows that take a Mandel vector to its deviators, and to the pressure's part.

    The pressure takes up the mean of the diagonal, in the plane or in space.
    """
    axes = spec.dimension + spec.axisymmetric
    return np.vstack([DEVIATORS[: spec.deviators], (np.arange(6) < axes) / axes])

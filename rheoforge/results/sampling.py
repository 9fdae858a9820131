"""The flow's own fields at points whose cells are known.

The velocity, the pressure and the strain rate D are polynomials in each cell. The rest follow:

    gdot = sqrt(2 D:D),    eta = law(sqrt(gdot^2 + floor^2)),    tau = 2 eta D

A tensor law gives tau directly, and it need not be zero at rest. `elastic.py` has the fields of a
viscoelastic fluid.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from rheoforge.abi import DEVIATORS, MANDEL_AXES
from rheoforge.arrays import Floats, Ints
from rheoforge.errors import did_you_mean, excerpt
from rheoforge.model.data import has_switches
from rheoforge.model.zones import Zone
from rheoforge.results.results import Results
from rheoforge.results.zones import scalar_values

NO_HEAT = "this flow was solved without heat, so it has no temperature"
CURL_AXES = ((1, 0), (0, 2), (2, 1))  # d u_i / d x_j - d u_j / d x_i is its part along z, y and x
_STEP = 3e-4  # of a difference, as a share of the cell; a polynomial then loses about 1e-12


class MissingField(Exception):
    """This flow has no such field. The message says why."""


def needs_inset(results: Results) -> bool:
    """Return whether a fluid's formulas may jump along curved faces.

    The faces follow such a jump only closely, so a point on one may get the wrong cell's value.
    """
    return results.mesh.order > 1 and any(has_switches(zone.fluid) for zone in results.zones)


@dataclass(frozen=True, eq=False)
class Sample:
    """The fields at `points` (n, dim), which lie in `cells` (n,). Each is computed on first use.

    If `inner` (n, dim) is given, the fluids' parameters are taken there in place of the points.
    """

    results: Results
    cells: Ints
    points: Floats
    inner: Floats | None = None

    def read(self, array: str, evaluate: Callable[[], Floats]) -> Floats:
        """Return the values at the points of one of the flow's arrays, which `evaluate` gives.

        Every field reads the arrays through this, so a subclass can find its slope by each.
        """
        return evaluate()

    @cached_property
    def velocity(self) -> Floats:
        """The reconstructed velocity (n, dim)."""
        return self.read("velocity", lambda: self._evaluate(self.results.coefficients.velocity))

    @cached_property
    def pressure(self) -> Floats:
        return self.read("pressure", lambda: np.ascontiguousarray(self._pressure_and_strain[:, 0]))

    @cached_property
    def strain(self) -> Floats:
        """The strain rate (n, deviators), in the trace-free components of `abi.DEVIATORS`."""
        return self.read("strain", lambda: self._pressure_and_strain[:, 1:])

    @cached_property
    def shear_rate(self) -> Floats:
        return self._rate(floor=0.0)

    @cached_property
    def viscosity(self) -> Floats:
        rate, viscosity = self._rate(self.results.floor), np.empty(len(self.cells))
        for zone, own in self.by_zone():
            if (law := zone.fluid.law).conformation:
                viscosity[own] = self._apparent_viscosity(zone, own)
            else:
                viscosity[own] = law.kernel().evaluate(rate[own], self.inputs(zone, own))[0]
        return viscosity

    @property
    def stress(self) -> Floats:
        """The extra stress (n, 3, 3)."""
        strain, stress = self._mandel_strain, np.empty((len(self.cells), 3, 3))
        for zone, own in self.by_zone():
            if (law := zone.fluid.law).conformation:
                stress[own] = self._whole_stress(zone, own)
            elif law.is_tensor:
                stress[own] = _tensors(law.kernel().tensor(strain[own], self.inputs(zone, own))[0])
            else:
                stress[own] = _tensors(2 * self.viscosity[own, None] * strain[own])
        return stress

    @cached_property
    def elastic_stress(self) -> Floats:
        """The part (n, 3, 3) of the stress that a flow's conformations bear."""
        from rheoforge.results.elastic import symmetric

        assert self.results.elasticity
        stress = self.results.elasticity.stress
        return symmetric(self.read("elastic_stress", partial(self._evaluate, stress)))

    @property
    def normal_stress_difference(self) -> Floats:
        if not self.results.elasticity:
            raise MissingField("only a viscoelastic fluid has a normal-stress difference")
        from rheoforge.results.elastic import normal_stress_difference

        flow = self.stress, self.velocity, self.strain_rate + self.spin
        return normal_stress_difference(self.results, self.cells, *flow)

    def conformation(self, name: str) -> Floats:
        """Return one of the law's conformations (n, 3, 3)."""
        from rheoforge.results.elastic import conformation

        if name not in (modes := self.results.strains):
            hint = did_you_mean(name, modes) if modes else "its law has none"
            raise MissingField(f"this flow has no conformation {excerpt(name)}; {hint}")
        entries = np.zeros((len(self.cells), 6))
        for entry, (key, field) in modes[name].items():
            values = partial(scalar_values, field, self.cells, self.points)
            entries[:, entry] = self.read(f"cells:{key}", values)
        return conformation(entries)

    @property
    def strain_rate(self) -> Floats:
        """The strain rate D (n, 3, 3)."""
        return _tensors(self._mandel_strain)

    @property
    def spin(self) -> Floats:
        """The antisymmetric part (n, 3, 3) of the velocity's gradient."""
        spin = np.zeros((len(self.cells), 3, 3))
        for part, (i, j) in zip(self._curl.T, CURL_AXES, strict=False):
            spin[:, i, j], spin[:, j, i] = part / 2, -part / 2
        return spin

    @property
    def vorticity(self) -> Floats:
        """The curl of the velocity: (n, 3), or in 2D its one component (n,)."""
        return self._curl[:, ::-1].copy() if self.points.shape[1] == 3 else self._curl[:, 0].copy()

    def gradients(self, coefficients: Floats) -> Iterator[Floats]:
        """Yield polynomials' slopes (n, components) along each axis, by differences of order 4."""
        basis, mesh = self.results.basis, self.results.mesh
        steps = _STEP * mesh.cell_measures[self.cells] ** (1 / mesh.dimension)

        def difference(offsets: Floats) -> Floats:
            ends = self.points + offsets, self.points - offsets
            ahead, behind = (basis.evaluate(coefficients, self.cells, at) for at in ends)
            return np.asarray((ahead - behind) / (ends[0] - ends[1]).sum(axis=1, keepdims=True))

        for direction in np.eye(mesh.dimension):
            near, far = (difference(reach * steps[:, None] * direction) for reach in (1, 2))
            yield (4 * near - far) / 3

    @property
    def temperature(self) -> Floats:
        if (field := self.results.temperature) is None:
            raise MissingField(NO_HEAT)
        where = self.cells, self.points, self.results.solids
        return self.read("cells:T", partial(scalar_values, field, *where))

    def state(self, name: str) -> Floats:
        """Return one of the law's states (n,)."""
        if name not in (states := self.results.states):
            hint = did_you_mean(name, states) if states else "its law has none"
            raise MissingField(f"this flow has no state {excerpt(name)}; {hint}")
        values = partial(scalar_values, states[name], self.cells, self.points)
        return self.read(f"cells:{name}", values)

    def by_zone(self) -> Iterator[tuple[Zone, Ints | slice]]:
        """Yield each zone, with an index that picks the points in it."""
        return self.results.zones.split(self.cells)

    def inputs(self, zone: Zone, own: Ints | slice) -> dict[str, float | Floats]:
        """Return the inputs of a zone's law at the points that `own` picks, which lie in it."""
        points = self.points if self.inner is None else self.inner
        values = self.results.zones.inputs(zone, points[own], self.cells[own])
        return values | {"p": self.pressure[own]} if "p" in zone.fluid.law.inputs else values

    def _whole_stress(self, zone: Zone, own: Ints | slice) -> Floats:
        from rheoforge.results.elastic import solvent_stress

        inputs, strain = self.inputs(zone, own), self.strain_rate[own]
        return solvent_stress(zone, inputs, self.results.floor, strain) + self.elastic_stress[own]

    def _apparent_viscosity(self, zone: Zone, own: Ints | slice) -> Floats:
        from rheoforge.results.elastic import apparent_viscosity, solvent_stress

        points = self.points if self.inner is None else self.inner
        solvent = partial(solvent_stress, zone, self.inputs(zone, own), self.results.floor)
        flow = self._whole_stress(zone, own), self.strain_rate[own]
        return apparent_viscosity(self.results, self.cells[own], points[own], *flow, solvent)

    @cached_property
    def _pressure_and_strain(self) -> Floats:
        """They share a basis, which is then evaluated only once."""
        coefficients = self.results.coefficients
        return self._evaluate(np.concatenate([coefficients.pressure, coefficients.strain], axis=1))

    @cached_property
    def _curl(self) -> Floats:
        """The components (n, 1 or 3) of the vorticity, in the order of `CURL_AXES`."""

        def evaluate() -> Floats:
            along = list(self.gradients(self.results.coefficients.velocity))
            pairs = CURL_AXES[: 2 * len(along) - 3]
            return np.column_stack([along[j][:, i] - along[i][:, j] for i, j in pairs])

        return self.read("curl", evaluate)

    @property
    def _mandel_strain(self) -> Floats:
        deviators = np.array(DEVIATORS[: self.strain.shape[1]])
        return np.asarray(np.einsum("na,am->nm", self.strain, deviators))

    def _evaluate(self, coefficients: Floats) -> Floats:
        return self.results.basis.evaluate(coefficients, self.cells, self.points)

    def _rate(self, floor: float) -> Floats:
        return np.asarray(np.sqrt(2 * np.einsum("na,na->n", self.strain, self.strain) + floor**2))


def _tensors(mandel: Floats) -> Floats:
    tensors = np.empty((len(mandel), 3, 3))
    for component, (i, j) in zip(mandel.T, MANDEL_AXES, strict=True):
        tensors[:, i, j] = tensors[:, j, i] = component if i == j else component * 0.5**0.5
    return tensors

"""The elastic stress S, as a load on the flow:

    load(v) = -int (S - 2 eta_a G u) : G v  +  that of the open ends

The flow's own law holds the viscosity eta_a, which this takes off again. S enters by its projection
onto degree k, which holds every discrete strain rate, so the velocity needs no further
stabilisation. With eta_a the flow's matrix is the Schur complement of the coupled Jacobian in slow
flow, and so preconditions it well.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rheoforge.abi import MANDEL_AXES
from rheoforge.arrays import Floats
from rheoforge.runtime.coupled.data import Elasticity
from rheoforge.runtime.coupled.motion import Motion
from rheoforge.runtime.coupled.open_ends import openings
from rheoforge.runtime.coupled.response import Response, stress_rows
from rheoforge.runtime.flow.equations import Equations
from rheoforge.runtime.flow.fields import SolvedFlow
from rheoforge.runtime.transport.conformation import slowed
from rheoforge.runtime.transport.dual import Dual, evaluated
from rheoforge.runtime.transport.equations import Variables
from rheoforge.runtime.transport.fields import ScalarField, SolvedElasticity

_MANDEL = np.array([1.0 if i == j else 2**0.5 for i, j in MANDEL_AXES])


@dataclass(frozen=True, eq=False)
class ElasticTerms:
    """The elastic stress at one state."""

    stress: Dual  # (6, n): its entries at the law's points
    excess: Dual  # (deviators + 1, n): S - 2 eta_a G, in the flow's rows
    work: Dual  # (n,): of that on the strain rate
    load: Floats
    slots: Floats  # the cells' part of the load


class ElasticStress:
    """The stress of an `elasticity`, with only the `share` of its relaxation times."""

    def __init__(self, flow: Equations, motion: Motion, elasticity: Elasticity) -> None:
        self._flow, self._motion, self.share = flow, motion, 1.0
        self.relaxation_time = elasticity.relaxation_time
        operators, partition = motion.operators, flow.nodes.partition
        at = operators.points, partition.cells[operators.point_cells]
        with partition.failing_together():
            self._formulas, self._viscosity = elasticity.stress(*at), elasticity.viscosity(*at)
        self.variables = self._formulas.names
        self._rows, self._openings = stress_rows(flow.nodes.space.spec) * _MANDEL, openings(flow)

    def evaluate(self, response: Response, variables: Variables) -> ElasticTerms:
        """Return the stress of a flow, given the variables that its formulas name."""
        stress, strain = (
            evaluated(self._formulas, slowed(variables, self.share)),
            response.strain_rate,
        )
        stress = stress if self.share == 1 else stress * (1 / self.share)
        viscous = (strain * (2 * self._viscosity)).map(lambda own: np.vstack([own, 0 * own[:1]]))
        excess = stress.map(partial(np.matmul, self._rows)) - viscous
        work = (excess[:-1] * strain).sum()
        return ElasticTerms(stress, excess, work, *self.load(stress.value, excess.value))

    def load(self, stress: Floats, excess: Floats) -> tuple[Floats, Floats]:
        """Return the load vector of the two, and its part on the slots. It is linear in them."""
        flow, vector = self._flow, np.zeros(self._flow.unknowns.size)
        slots = flow.viscous.forces(self._motion.stress_vector(-excess), vector)
        if self._openings:
            coefficients = self._coefficients(stress).reshape(len(flow.nodes.space.volumes), -1)
            for opening in self._openings:
                opening.add_load(coefficients, flow.unknowns.faces(vector))
        flow.nodes.confine(flow.unknowns.free(vector))
        return vector, slots

    def added_to(
        self, flow: SolvedFlow, terms: ElasticTerms, logarithms: Mapping[str, ScalarField]
    ) -> SolvedFlow:
        """Return a solved flow with its conformations, their stress, and the work of that."""
        partition, weights = flow.partition, self._motion.operators.in_cells.weights
        own = self._coefficients(terms.stress.value)
        stress = partition.assemble(partition.cells, own, partition.whole.n_cells)
        dissipation = flow.dissipation + float(partition.sum(weights @ terms.work.value))
        elasticity = SolvedElasticity(logarithms, stress, self.share)
        return replace(flow, dissipation=dissipation, elasticity=elasticity)

    def _coefficients(self, stress: Floats) -> Floats:
        """Return the projection (cells, 6, modes) of a stress at the law's points."""
        modes = self._flow.nodes.space.spec.cell_modes
        return self._motion.operators.project(stress).reshape(6, -1, modes).swapaxes(0, 1)

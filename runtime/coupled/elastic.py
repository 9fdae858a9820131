"""The elastic stress S, as a load on the flow:

    load(v) = -int (S - 2 eta_a G u) : G v  +  that of the open ends

The flow's own law holds the viscosity eta_a, which this takes off again. S enters by its projection
onto degree k, which holds every discrete strain rate, so the velocity needs no further
stabilisation. With eta_a the flow's matrix is the Schur complement of the coupled Jacobian in slow
flow, and so preconditions it well.

A cell by which developed flow enters has no advection. With the whole gradient its stress would be
a local law that has several roots at a high Weissenberg number, or none. So there the conformations
feel only the shear along the inflow, and eta_a resists the rest of the strain rate.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rheoforge.abi import MANDEL_AXES
from rheoforge.arrays import Floats, Ints
from rheoforge.runtime.coupled.data import Elasticity
from rheoforge.runtime.coupled.motion import Motion
from rheoforge.runtime.coupled.open_ends import openings
from rheoforge.runtime.coupled.response import Response, gradient_rows, stress_rows
from rheoforge.runtime.flow.equations import Equations
from rheoforge.runtime.flow.fields import SolvedFlow
from rheoforge.runtime.transport.conformation import GRADIENT, slowed
from rheoforge.runtime.transport.dual import Dual, evaluated
from rheoforge.runtime.transport.equations import Variables
from rheoforge.runtime.transport.fields import ScalarField, SolvedElasticity
from rheoforge.runtime.transport.linear import Linear, product_with

_LEAST_SOLVENT = 1e-3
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
        self.variables = (*self._formulas.names, GRADIENT)
        spec = flow.nodes.space.spec
        self.directions = np.zeros((spec.dimension, flow.nodes.space.mesh.n_cells))  # of inflow
        self._to_deviators = gradient_rows(spec).T
        self._rows, self._openings = stress_rows(flow.nodes.space.spec) * _MANDEL, openings(flow)

    def has_solvent(self, response: Response) -> bool:
        """Tell whether the flow's own viscosity exceeds eta_a everywhere."""
        lacks = response.variable("viscosity").value < (1 + _LEAST_SOLVENT) * self._viscosity
        return not self._flow.nodes.partition.sum(lacks.any())

    def enters(self, cells: Ints, velocities: Floats) -> None:
        """Take note of cells by which developed flow enters, at these velocities (dim, n)."""
        is_new = np.count_nonzero(self.directions[:, cells], axis=0) == 0
        units = velocities / np.linalg.norm(velocities, axis=0)
        self.directions[:, cells[is_new]] = units[:, is_new]

    def sheared(self, gradient: Dual) -> Dual:
        """Return the gradient that the conformations feel: at an inlet, its shear alone."""
        dimension, cells = len(self.directions), self._motion.operators.point_cells
        if not len(points := np.flatnonzero(abs(self.directions).sum(axis=0)[cells])):
            return gradient
        units = self.directions[:, cells[points]]
        along = units[:, None] * units
        keeps = np.einsum("ikn,ljn->ijkln", along, np.eye(dimension)[:, :, None] - along)
        keeps = keeps + keeps.swapaxes(2, 3)  # by the strain rate, since turning is no shear
        keeps = keeps.reshape(dimension**2, dimension**2, -1)

        def keep_shear(shares: Floats, whole: Floats) -> Floats:
            kept, size = whole.copy(), len(shares)
            kept[:, points] = 0.0
            kept[:size, points] = np.einsum("abn,bn->an", shares, whole[:size, points])
            return kept

        transposed = partial(keep_shear, keeps.swapaxes(0, 1))
        return gradient.map(Linear(partial(keep_shear, keeps), transposed))

    def evaluate(self, response: Response, variables: Variables) -> ElasticTerms:
        """Return the stress of a flow, given the variables that its formulas name."""
        stress, strain = (
            evaluated(self._formulas, slowed(variables, self.share)),
            response.strain_rate,
        )
        stress = stress if self.share == 1 else stress * (1 / self.share)
        felt = variables[GRADIENT].map(product_with(self._to_deviators))
        no_trace = Linear(lambda own: np.vstack([own, 0 * own[:1]]), lambda own: own[:-1])
        viscous = (felt * (2 * self._viscosity)).map(no_trace)
        excess = stress.map(product_with(self._rows)) - viscous
        work = (excess[:-1] * strain).sum()
        return ElasticTerms(stress, excess, work, *self.load(stress.value, excess.value))

    def load(self, stress: Floats, excess: Floats) -> tuple[Floats, Floats]:
        """Return the load vector of the two, and its part on the slots. It is linear in them."""
        flow, vector = self._flow, np.zeros(self._flow.unknowns.size)
        slots = flow.viscous.forces(self._motion.stress_vector(-excess), vector)
        self.add_end_loads(stress, vector)
        flow.nodes.confine(flow.unknowns.free(vector))
        return vector, slots

    def add_end_loads(self, stress: Floats, vector: Floats) -> None:
        """Add to a vector the loads that a stress (6, n) puts on the open ends."""
        if self._openings:
            flow = self._flow
            coefficients = self.coefficients(stress).reshape(len(flow.nodes.space.volumes), -1)
            for opening in self._openings:
                opening.add_load(coefficients, flow.unknowns.faces(vector))

    def end_loads_transposed(self, rows: Floats) -> Floats:
        """Return the weights on a stress, given those on the vector of its loads on the ends."""
        space = self._flow.nodes.space
        weights = np.zeros((space.mesh.n_cells, 6 * space.spec.cell_modes))
        for opening in self._openings:
            opening.add_transposed(self._flow.unknowns.faces(rows), weights)
        return self.coefficients.transposed(weights.reshape(-1, 6, space.spec.cell_modes))

    def added_to(
        self, flow: SolvedFlow, terms: ElasticTerms, strains: Mapping[str, ScalarField]
    ) -> SolvedFlow:
        """Return a solved flow with its conformations, their stress, and the work of that."""
        partition, weights = flow.partition, self._motion.operators.in_cells.weights
        own = self.coefficients(terms.stress.value)
        stress = partition.assemble(partition.cells, own, partition.whole.n_cells)
        dissipation = flow.dissipation + float(partition.sum(weights @ terms.work.value))
        elasticity = SolvedElasticity(strains, stress, self.share)
        return replace(flow, dissipation=dissipation, elasticity=elasticity)

    @property
    def coefficients(self) -> Linear:
        """The map from a stress at the law's points to its projection (cells, 6, modes)."""
        modes = self._flow.nodes.space.spec.cell_modes
        by_cell = Linear(
            lambda own: own.reshape(6, -1, modes).swapaxes(0, 1),
            lambda weights: weights.swapaxes(0, 1).reshape(6, -1),
        )
        return by_cell @ self._motion.operators.project

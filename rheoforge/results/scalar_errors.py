"""The errors of a solved temperature, states and elastic stress against their exact formulas.

Each scalar is measured in L2, and by the L2 norm of its gradient cell by cell. What is measured
is the reconstruction of degree k + 1, before any clipping.
"""

from __future__ import annotations

import numpy as np

from rheoforge.model.manufactured import ExactScalar
from rheoforge.model.scalars import Scalars
from rheoforge.model.zones import Zones
from rheoforge.results.results import Results
from rheoforge.results.sampling import Sample
from rheoforge.runtime.flow.fields import SolvedFlow
from rheoforge.runtime.flow.norms import cell_gradients
from rheoforge.runtime.transport.fields import ScalarField


def scalar_errors(scalars: Scalars, flow: SolvedFlow) -> dict[str, float]:
    """Return the errors by name, such as "temperature_l2" and "state_m_h1"."""
    named = [("temperature", "T", flow.temperature, scalars.whole)]
    named += [(f"state_{name}", name, own, scalars.zones) for name, own in flow.states.items()]
    errors = {}
    for label, name, solved, zones in named:
        if solved:
            found = _errors(solved.field, ExactScalar(scalars, name, zones))
            errors[f"{label}_l2"], errors[f"{label}_h1"] = found
    return errors


def stress_error(results: Results, zones: Zones) -> float:
    """Return the L2 norm of the error in the whole extra stress. `zones` have the exact one."""
    square = 0.0
    for rule in results.basis.cell_points(results.degree + 3):
        cells, points = rule.items[rule.rows], rule.points
        miss = Sample(results, cells, points).stress - zones.exact("stress", points, cells)
        square += float(np.einsum("q,qij,qij->", rule.weights, miss, miss))
    return float(np.sqrt(square))


def _errors(field: ScalarField, exact: ExactScalar) -> tuple[float, float]:
    basis, coefficients = field.basis, field.cells[:, None]
    squares = np.zeros(1 + basis.mesh.dimension)
    for rule in basis.cell_points(basis.spec.degree + 3):
        cells, points = rule.items[rule.rows], rule.points
        values = basis.evaluate(coefficients, cells, points).T
        found = np.vstack([values, cell_gradients(basis, coefficients, cells, points)[:, 0]])
        miss = found - exact.derivatives(points, cells)[:-1]
        squares += np.einsum("q,rq,rq->r", rule.weights, miss, miss)
    return float(np.sqrt(squares[0])), float(np.sqrt(squares[1:].sum()))

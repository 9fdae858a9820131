"""How far a flow's stress is from equilibrium, as a number with no units.

A small update of the velocity proves nothing in a plug or at a stuck wall, where the tangent is as
large as 1 / floor. But the stress that a linear solve predicts is always in equilibrium. So compare
its traction t' on the faces of each cell with the law's own traction t:

    imbalance = mean |t - t'| / (n mean |t without the pressure|)

n is the least d ln stress / d ln rate in the flow, since the strain rate errs 1 / n times as much
as the stress. The forces that are left on the faces, and on the sliding walls alone, count too.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.runtime.flow.floor import typical_pressure, typical_stress
from rheoforge.runtime.flow.tangent import Tangent
from rheoforge.runtime.flow.terms import Iterate
from rheoforge.runtime.nonlinear.system import Step

# The error of a strain rate, in units of the rounding of a velocity over a cell's width, and of a
# traction in units of the pressure's rounding.
_ROUNDING = 100 * np.finfo(float).eps
_MOST_LEVERAGE = 1e3
_FLATTEST = 0.01  # the index that stands for a yield stress, or for a wall that may stick


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """The outcome of a linear solve, with the residual and the cells' forces that it predicts."""

    state: Floats
    residual: Floats
    slots: Floats

    @staticmethod
    def after(step: Step[Iterate], tangent: Tangent) -> Equilibrium:
        """Apply the tangent that gave `step` to it."""
        residual, slots = tangent.apply_in_cells(step.solved)
        residual += step.start.residual
        slots += step.start.slots
        return Equilibrium(step.start.state + step.solved, residual, slots)


def imbalance(tangent: Tangent, iterate: Iterate, predicted: Equilibrium) -> float:
    """Return the iterate's imbalance, less what rounding alone would give."""
    equations = tangent.equations
    nodes, unknowns, space = equations.nodes, equations.unknowns, equations.nodes.space
    faces, cells = space.mesh.cell_faces, nodes.slot_cells
    areas, pressures = space.areas[faces], unknowns.pressures(iterate.state)[cells, 0]
    outward = np.where(space.mesh.face_cells[faces, 0] == cells, pressures, -pressures)
    viscous = space.fluxes(faces).reshape(iterate.slots.shape)
    viscous *= outward[:, None]
    viscous += iterate.slots
    drag = equations.friction.mean_traction(iterate.state)
    stress = max(nodes.traction(viscous, faces), drag)
    stiffness = tangent.matrices.weights[cells] * areas * space.spec.degree**2
    rounding = _ROUNDING * areas * (stiffness * unknowns.norm(iterate.state) + abs(pressures))
    left, walls = unknowns.free(iterate.residual), equations.friction.nodes
    errors = [
        nodes.traction(iterate.slots - predicted.slots, faces),
        nodes.traction(left, nodes.faces[: nodes.n_free]),
        nodes.traction(left[walls], nodes.faces[walls]),
    ]
    rates = np.geomspace(equations.floors.rate, equations.floors.rate + 10 * iterate.rate, 50)
    index = max(equations.laws.least_index(rates, typical_pressure(equations)), _FLATTEST)
    indices = index, index, index if equations.friction.is_linear else _FLATTEST
    noise, load = nodes.traction(rounding[:, None], faces), typical_stress(equations)
    if not equations.loads.is_pushed:  # a far greater stress than the loads' is only rounding
        stress = min(stress, _MOST_LEVERAGE * load)
    if load or drag:  # nor may rounding excuse everything, where there is a stress to be found
        noise = min(noise, _FLATTEST * max(load, drag, stress))
    excess = (np.array(errors) - noise) / indices
    return float(max(excess.max(), 0.0) / stress) if stress else 0.0

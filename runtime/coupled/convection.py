"""Buoyant flows, which may have several steady states, and an unstable one at rest.

Newton's method would go to the nearest, which is often plain conduction. Steps in time would get
away from it, but the small plumes that grow fastest then decide the pattern. Solving for the flow
and the scalars in turn favours the largest cells, and sets the bulk's temperature at once. It may
never converge, so it only brings the flow near enough for Newton's method.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from rheoforge.runtime.coupled.equations import CoupledEquations, CoupledPoint, Imposed
from rheoforge.runtime.coupled.jacobian import CoupledJacobian
from rheoforge.runtime.coupled.matrices import Matrices
from rheoforge.runtime.coupled.norm import Norm, least_speed
from rheoforge.runtime.flow.solve import FlowSolver
from rheoforge.runtime.nonlinear.arnoldi import Arnoldi
from rheoforge.runtime.nonlinear.system import Step

_MOST_TURNS = 20
_FIRST_SHARE, _LEAST_SHARE, _CUT = 0.7, 0.1, 0.6  # of each change that is taken
_REVERSAL = -0.3  # the cosine between two changes below which they swing to and fro
_NEAR = 0.1  # the share of the largest change at which the turns end
_ROUGH = 1e-2  # the tolerance of their linear solves
_PROBING_STEPS = 12


def spin_up(
    equations: CoupledEquations, flow: FlowSolver, matrices: Matrices, point: CoupledPoint
) -> CoupledPoint:
    """Return a point at which convection has set in."""
    share, peak, previous = _FIRST_SHARE, 0.0, np.zeros(len(point.state))
    for _ in range(_MOST_TURNS):
        matrices.prepare_scalars(equations, point, 0.0, 0.0, is_due=True)
        scalars_alone = CoupledJacobian(equations, point, None, False, matrices.clock)
        step = scalars_alone.precondition(-point.residual, _ROUGH)
        norm = Norm(equations, point, point.state, point.state + step)
        peak = max(peak, size := norm(step))
        if norm.products(step, [previous])[0] < _REVERSAL * size * norm(previous):
            share *= _CUT
        if size < _NEAR * peak or share < _LEAST_SHARE:
            break
        imposed, previous = equations.impose(point.state + share * step), step
        point = flow_turn(equations, flow, matrices, imposed, point)
        flow.newton.record(size, share, True)
    return point


def flow_turn(
    equations: CoupledEquations,
    flow: FlowSolver,
    matrices: Matrices,
    imposed: Imposed,
    point: CoupledPoint,
) -> CoupledPoint:
    """Return the point after one Newton step of the flow alone, under the `imposed` scalars."""
    start = equations.flow.evaluate(point.flow.state)
    if not matrices.flow_is_exact(equations):
        start, _ = flow.system.linearise(start)
    solved = flow.tangent.solve(-start.residual, _ROUGH)
    flow.system.forget_progress()
    iterate, _ = flow.system.advance(Step(start, solved, solved, 1.0, is_kept=False))
    return equations.evaluate(imposed, iterate)


def is_unstable_rest(
    equations: CoupledEquations, flow: FlowSolver, matrices: Matrices, point: CoupledPoint
) -> bool:
    """Tell whether a solved flow is all but at rest, although a disturbance would grow."""
    if equations.flow.unknowns.norm(point.flow.state) >= least_speed(equations, point):
        return False
    if flow.is_resting and not equations.flow.is_linear:  # its matrix has a guessed viscosity
        return False
    jacobian = CoupledJacobian(equations, point, flow.tangent, False, matrices.clock)
    disturbance = np.zeros(len(point.state))
    for part in equations.parts:  # noise that does not depend on how the cells are shared out
        part.nodes.means(disturbance[part.entries])[:] = np.sin(part.nodes.partition.cells**2.0)
    disturbance = jacobian.precondition(disturbance, 1e-6)
    norm = Norm(equations, point, point.state)
    apply = partial(jacobian.apply_preconditioned, tolerance=1e-6)
    return Arnoldi(apply, norm.products, disturbance, 0.0, _PROBING_STEPS).least_eigenvalue() < 0

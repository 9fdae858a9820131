"""Newton's method for the flow and its scalars together:

    (J + sigma M) s = -F

M is the scalars' capacity, and 1 / sigma a step in pseudo-time, which `pseudo_time.py` chooses.
Along its part of s, the flow makes its own line search under the new scalars.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.runtime.coupled.convection import flow_turn, spin_up
from rheoforge.runtime.coupled.equations import CoupledEquations, CoupledPoint
from rheoforge.runtime.coupled.jacobian import CoupledJacobian
from rheoforge.runtime.coupled.matrices import Matrices, pseudo_capacities
from rheoforge.runtime.coupled.norm import Norm
from rheoforge.runtime.coupled.pseudo_time import PseudoTime
from rheoforge.runtime.flow.solve import FlowSolver
from rheoforge.runtime.nonlinear.arnoldi import Arnoldi
from rheoforge.runtime.nonlinear.newton import largest_kept_change
from rheoforge.runtime.nonlinear.system import Step, Undefined

log = logging.getLogger("rheoforge")

_MOST_KRYLOV_STEPS = 80  # and three times as many for an elastic fluid
_MOST_TRIALS, _FEW_TRIALS = 30, 3
_GRACE = 6  # kept matrices get this many Krylov steps, beyond twice what they are worth
_LOOSEST, _TIGHTEST = 0.03, 1e-4  # the share of its residual that a Krylov solve leaves
_FAST, _SLOW = 0.1, 0.3  # a change above this, or above this share of the last, renews the matrices
_LINEAR = 1e-4  # a change of the scalars below this is not checked for nonlinearity
_MOST_THINNING = 3.0  # the most by which a step may change the viscosity's logarithm
_STRETCH = 1.5  # a change of a conformation's logarithm counts this many times
_CALM, _SHORTEST = 0.5, 0.1  # a smaller such change is plain; a shorter elastic step is hopeless
_NOISIEST = 1e-5  # steps that stop shrinking below this are rounding


class Stopped(Exception):
    """The iteration cannot go on. The message says why."""


@dataclass(frozen=True, eq=False)
class _Proposal:
    """The answer of one linear solve, with its sizes in `norm`."""

    step: Floats
    norm: Norm
    flow_change: float
    scalar_change: float
    eigenvalue: float  # the least of the preconditioned Jacobian
    krylov_steps: int

    @property
    def change(self) -> float:
        return max(self.flow_change, self.scalar_change)


class CoupledNewton:
    """The iteration from a `point`. An interrupted run can keep that, and `flow`.

    `flow` is the flow's own solver, which also keeps the history. `solve_flow` makes a new one,
    for a flow that was at rest. `shift` is that of a step in time, or 0.
    """

    def __init__(
        self,
        equations: CoupledEquations,
        matrices: Matrices,
        point: CoupledPoint,
        flow: FlowSolver,
        solve_flow: Callable[[], FlowSolver],
        shift: float,
    ) -> None:
        self.point, self.flow, self.krylov_steps = point, flow, 0
        self.holds_scalars = False
        self.noise = 0.0  # the change at which rounding stopped the run, if it did
        self._equations, self._matrices, self._shift = equations, matrices, shift
        self._solve_flow, self._time = solve_flow, PseudoTime()
        self._trust = 1.0  # in a kept matrix of the flow
        self._may_spin_up = equations.is_buoyant and not shift
        # The modes of an elastic fluid are alike, and count as one.
        self._driven_parts = len({(own.is_heat, own.is_tensor) for own in equations.transports}) - 1

    def run(self, tolerance: float, change: float, most_steps: float = math.inf) -> None:
        """Iterate to the tolerance, or raise `Stopped`. About `change` is left to go."""
        changes, flow_change, steps = [math.inf, math.inf, change], change, 0
        while self.has_solves_left:
            if (steps := steps + 1) > most_steps:
                raise Stopped("Newton's method makes too little progress")
            is_due = changes[-1] > min(_FAST, _SLOW * changes[-2]) or self._is_due(flow_change)
            taken = self._step(self._linearise(is_due), is_due, tolerance, changes[-1])
            if taken is None:
                changes, flow_change = [math.inf, math.inf, 1.0], 1.0
                continue
            if self._time.runs_away:
                raise Stopped(self._runaway())
            proposal, was_plain = taken
            changes, flow_change = [*changes[1:], proposal.change], proposal.flow_change
            if was_plain and proposal.change <= tolerance:
                return
            if was_plain and is_due and _NOISIEST > changes[-1] > max(changes[:2]) / 2:
                self.noise = proposal.change
                return
        raise Stopped(f"the limit of {self.flow.newton.max_solves} linear solves was reached")

    def move_to(self, state: Floats) -> None:
        """Go on from another state, as after the equations have changed."""
        self.point, self._time = self._equations.at(state), PseudoTime()

    @property
    def has_solves_left(self) -> bool:
        return len(self.flow.newton.history) < self.flow.newton.max_solves

    @property
    def holds_flow(self) -> bool:
        """Whether the flow stays as it is during a step of the scalars."""
        return self.flow.is_resting or not self._equations.feeds_back

    def _is_due(self, flow_change: float) -> bool:
        if self._matrices.are_worn(self._equations):
            return True
        largest = largest_kept_change(self.flow.tangent.refresh_cost)
        is_nonlinear = not (self.holds_flow or self._equations.flow.is_linear)
        return is_nonlinear and flow_change > self._trust * largest

    def _linearise(self, is_due: bool) -> CoupledJacobian:
        equations, matrices = self._equations, self._matrices
        is_exact = matrices.flow_is_exact(equations)
        if is_due and not (is_exact or self.holds_flow):
            iterate, _ = self.flow.system.linearise(self.point.flow)
            if equations.flow.floors is not self.point.floors:
                self.point = equations.evaluate(self.point.imposed, iterate)
        tangent = None if self.holds_flow else self.flow.tangent
        is_fresh = is_due or is_exact
        jacobian = CoupledJacobian(equations, self.point, tangent, is_fresh, matrices.clock)
        jacobian.holds_scalars = self.holds_scalars
        return jacobian

    def _step(
        self, jacobian: CoupledJacobian, is_due: bool, tolerance: float, last_change: float
    ) -> tuple[_Proposal, bool] | None:
        """Take one step, and return it and whether it was plain; or spin convection up.

        A plain step has no pseudo-time, and changes no viscosity or conformation much anywhere.
        """
        equations, matrices, time, point = self._equations, self._matrices, self._time, self.point
        masses, cause = pseudo_capacities(equations, point), "Newton's steps overshoot"
        # A step in time can be shortened instead, and so can the way up in Weissenberg number.
        trials = _FEW_TRIALS if self._shift or equations.elastic else _MOST_TRIALS
        for trial in range(1 if all(own.is_tensor for own in equations.transports) else trials):
            sigma, flow = time.sigma, self.flow
            if not self.holds_scalars:
                matrices.prepare_scalars(equations, point, self._shift, sigma, is_due and not trial)
            jacobian.masses = [sigma * mass for mass in masses] if sigma else []
            limit = _MOST_KRYLOV_STEPS * (3 if equations.elastic else 1)
            if not is_due:
                limit = min(limit, _GRACE + 2 * int(matrices.steps_left(equations)))
            proposal = self._propose(jacobian, tolerance, last_change, limit)
            if not is_due and proposal.krylov_steps == limit:
                self._trust /= 100  # as beside a plug, where a small change spoils the matrix
                return self._step(self._linearise(True), True, tolerance, last_change)
            grows = proposal.eigenvalue < 0 and proposal.change > 100 * tolerance
            grows &= time.heeds_growth and not (self._shift or equations.elastic)
            if grows and self._may_spin_up:
                self.point, self._may_spin_up = spin_up(equations, flow, matrices, point), False
                return None
            if not grows:
                thinning = self._thinning(jacobian, proposal.step)
                length = min(1.0, _MOST_THINNING / (thinning or 1.0))
                if equations.elastic and length < _SHORTEST:
                    break
                try:
                    reached = self._move(proposal, length, not is_due)
                    nonlinearity = self._nonlinearity(jacobian, proposal, length, reached)
                except Undefined as fault:
                    nonlinearity, cause = math.inf, str(fault)
                if time.accepts(nonlinearity, length * proposal.scalar_change):
                    self.point = reached
                    if thinning > _MOST_THINNING / 2 and not (self.holds_flow or equations.elastic):
                        self.point = flow_turn(equations, flow, matrices, reached.imposed, reached)
                    self.flow.newton.record(proposal.change, length, is_due)
                    matrices.record(proposal.krylov_steps, is_due)
                    time.lengthen(nonlinearity, proposal.change, length == 1)
                    return proposal, not sigma and thinning < _CALM
                equations.restore(point)
                self.flow = flow
            relaxation = self._relaxation(jacobian, masses, proposal)
            time.shorten(relaxation - self._shift, proposal.eigenvalue if grows else 1.0)
        raise Stopped(cause)

    def _propose(
        self, jacobian: CoupledJacobian, tolerance: float, last_change: float, limit: int
    ) -> _Proposal:
        equations, point = self._equations, self.point
        share = min(max(last_change, _TIGHTEST), _LOOSEST)
        right = jacobian.precondition(-point.residual, share / 10)
        apply = partial(jacobian.apply_preconditioned, tolerance=share / 10)
        # A scalar that only another part drives has no size until that part has one. Each sweep
        # takes the first guess of the step one part further.
        guesses = [right]
        for _ in range(self._driven_parts if last_change > _FAST else 0):
            guesses.append(guesses[-1] + right - apply(guesses[-1]))
        norm = Norm(equations, point, point.state, *(point.state + own for own in guesses))
        size = norm(right)
        target = max(min(share, max(size, _TIGHTEST)) * size, _LOOSEST * tolerance)
        krylov = Arnoldi(apply, norm.products, right, target, limit)
        self.krylov_steps += krylov.steps
        if not math.isfinite(krylov.left):
            raise Stopped("a step overflowed")
        step = krylov.solution()
        norm = Norm(equations, point, point.state, point.state + step)
        flow_change, scalar_change = norm.split(step)
        # A solve that stalled gives a short step, which must not pass for convergence.
        scalar_change = max(scalar_change, krylov.left * (krylov.left > target))
        eigenvalue = krylov.least_eigenvalue()
        log.debug(
            f"     sigma {self._time.sigma:.3g}, {krylov.steps} Krylov steps, eigenvalue "
            f"{eigenvalue:.2g}, flow {flow_change:.2g}, scalars {scalar_change:.2g}"
        )
        return _Proposal(step, norm, flow_change, scalar_change, eigenvalue, krylov.steps)

    def _thinning(self, jacobian: CoupledJacobian, step: Floats) -> float:
        """Return the most by which a step changes the logarithm of a viscosity or of a drag."""
        point, sweep = self.point, jacobian.sweep(step)
        watched = point.response.watched[:1] + ([point.drag.coefficient] if point.drag else [])
        changes = [abs(sweep.change(own) / own.value)[own.value > 0] for own in watched]
        pairs = zip(self._equations.transports, point.imposed.states, strict=True)
        for own in (state.values for transport, state in pairs if transport.is_tensor):
            # This is about the change of the conformation's logarithm.
            changes.append(
                _STRETCH * abs(sweep.change(own)) / np.hypot(1, abs(own.value).max(0) / 2)
            )
        most = max((change.max(initial=0) for change in changes), default=0.0)
        return float(max(self._equations.partition.gather(most)))

    def _move(self, proposal: _Proposal, length: float, is_kept: bool) -> CoupledPoint:
        """Return the point that a multiple of a step reaches."""
        equations, point, flow = self._equations, self.point, self._equations.flow
        step = length * proposal.step
        imposed, direction = equations.impose(point.state + step), step[equations.structure.flow]
        if self.holds_flow:
            if equations.may_start_flow:
                self.flow = self._solve_flow()
                return equations.evaluate(imposed, self.flow.iterate)
            return equations.evaluate(imposed, point.flow)
        if flow.is_linear or equations.elastic:  # the search below needs the new elastic stress
            reached = equations.evaluate(imposed, flow.evaluate(point.flow.state + direction))
            if flow.is_linear:
                return reached
        if proposal.scalar_change > 10 * _LINEAR:
            self.flow.system.forget_progress()
        start, change = flow.evaluate(point.flow.state), length * proposal.flow_change
        iterate, _ = self.flow.system.advance(Step(start, direction, direction, change, is_kept))
        return equations.evaluate(imposed, iterate)

    def _nonlinearity(
        self, jacobian: CoupledJacobian, proposal: _Proposal, length: float, reached: CoupledPoint
    ) -> float:
        """Return the correction that the scalars need at the point `reached`, over the step."""
        if proposal.scalar_change < _LINEAR:
            return 0.0
        left = reached.residual - (1 - length) * self.point.residual
        rows = [left[part.entries] for part in self._equations.parts]
        correction = jacobian.solve_scalars(
            jacobian.with_masses(rows, length * proposal.step), 0.01
        )
        size = length * max(proposal.scalar_change, proposal.flow_change / 10)
        return proposal.norm(correction) / size

    def _relaxation(
        self, jacobian: CoupledJacobian, masses: list[Floats], proposal: _Proposal
    ) -> float:
        """Return the rate at which the scalars would settle by themselves, along a step."""
        parts, step = self._equations.parts, proposal.step
        rows = [p.nodes.mass_times(m, step[p.entries]) for p, m in zip(parts, masses, strict=True)]
        lag = proposal.norm(jacobian.solve_scalars(rows, 0.01))
        return proposal.scalar_change / (lag or math.inf)

    def _runaway(self) -> str:
        names = " or ".join(name for own in self._equations.transports for name in own.names)
        if not self._equations.transports[0].is_heat:
            return f"there is no steady flow: {names} runs away, and grows ever faster"
        return (
            "there is no steady flow: the heat is made faster than it is lost, and the temperature "
            "rises without end (thermal runaway); lower the load, or give a flow rate in its place"
        )

"""Newton's method for the flow and its scalars together, steadied by steps in pseudo-time:

    (J + sigma M) s = -F,    where M is the scalars' capacity and 1 / sigma the step in time

sigma is 0 for as long as Newton's method serves. It is raised if a step is too nonlinear, or runs
against a disturbance that grows, and it falls again as the steps allow. The iterates then follow
the flow as it would develop, and so reach a stable steady state, such as convection rather than
conduction. A disturbance that grows ever faster is a runaway.
"""

from __future__ import annotations

import logging
import math
from functools import partial

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.runtime.coupled.equations import CoupledEquations, CoupledPoint
from rheoforge.runtime.coupled.jacobian import CoupledJacobian
from rheoforge.runtime.coupled.norm import Norm
from rheoforge.runtime.flow.solve import FlowSolver
from rheoforge.runtime.native.clock import Clock
from rheoforge.runtime.nonlinear.arnoldi import Arnoldi
from rheoforge.runtime.nonlinear.system import Step, Undefined

log = logging.getLogger("rheoforge")

import os

_MOST_KRYLOV_STEPS = 60
_AIM = float(os.environ.get("AIM", 0.5))
_HARMLESS = float(os.environ.get("HARM", 0.02))
_VISC = float(os.environ.get("VISC", 1))
_ETA = float(os.environ.get("ETA", 0.03))


class Stopped(Exception):
    """The iteration cannot go on. The message says why."""


class Upkeep:
    """Decides when the factorised matrices are made anew. They outlive a solve."""

    def __init__(self) -> None:
        self.shift: float | None = None  # the mass in the scalars' matrices, if they are usable
        self.fresh_steps, self.wasted = 0, 0.0

    def record(self, steps: int, is_fresh: bool) -> None:
        """Take note of the Krylov steps of one solve."""
        if is_fresh:
            self.fresh_steps, self.wasted = steps, 0.0
        self.wasted += max(steps - self.fresh_steps, 0)


class CoupledNewton:
    def __init__(
        self,
        equations: CoupledEquations,
        flow: FlowSolver,
        point: CoupledPoint,
        upkeep: Upkeep,
        shift: float,
        least_speed: float,
        clock: Clock,
        solve_flow,
    ) -> None:
        self.equations, self.flow, self.point, self._upkeep = equations, flow, point, upkeep
        self._shift, self._least_speed, self._clock = shift, least_speed, clock
        self._sigma, self._solve_flow = 0.0, solve_flow
        self.krylov = 0
        self.remark = ""

    def run(self, tolerance: float, max_solves: int, last: float) -> None:
        equations, upkeep = self.equations, self._upkeep
        before, last_flow = math.inf, last
        first_growth = 0.0
        while len(self.flow.newton.history) < max_solves:
            flow = self.flow
            tangent = None if flow.is_resting else flow.tangent
            cost = max(
                [
                    flow.tangent.refresh_cost,
                    *(p.matrix.solver.refresh_cost for p in equations.parts),
                ]
            )
            is_stale = (
                upkeep.shift is None or last > 0.1 or last > 0.3 * before or upkeep.wasted > cost
            )
            is_constant = (
                equations.flow.is_linear and not equations.changes_matrix and not self._shift
            )
            if not equations.flow.is_linear:
                is_stale |= last_flow > min(3e-4 * (1 + flow.tangent.refresh_cost) ** 2, 0.1)
            if tangent and is_stale and not is_constant:
                iterate, _ = flow.system.linearise(self.point.flow)
                if equations.flow.floors is not self.point.floors:
                    self.point = equations.evaluate(self.point.imposed, iterate)
            point = self.point
            jacobian = CoupledJacobian(
                equations, point, tangent, is_stale or is_constant, self._clock
            )
            is_fresh = is_stale
            for _ in range(30):
                sigma = self._sigma
                mass = self._shift + sigma
                capacities = [
                    t.capacity
                    if equations.partition.sum(t.capacity.any())
                    else np.ones(t.capacity.shape) * (not self._shift)
                    for t in point.terms
                ]
                if is_stale or not (upkeep.shift / 1.5 <= mass <= 1.5 * upkeep.shift):
                    for part, transport, terms, c in zip(
                        equations.parts, equations.transports, point.terms, capacities
                    ):
                        part.matrix.assemble(transport, terms, mass * c, self._clock)
                    upkeep.shift, is_stale = mass, False
                jacobian.masses = [sigma * c for c in capacities] if sigma else []
                forcing = min(max(last, 1e-4), _ETA)
                inner = max(forcing / 10, 1e-5)
                right = jacobian.precondition(-point.residual, inner)
                norm = Norm(equations, [point.state, point.state + right], self._least_speed)
                size = norm(right)
                target = max(min(forcing, max(size, 1e-4)) * size, 0.03 * tolerance)
                krylov = Arnoldi(
                    partial(jacobian.apply_preconditioned, tolerance=inner),
                    norm.products,
                    right,
                    target,
                    _MOST_KRYLOV_STEPS,
                )
                self.krylov += krylov.steps
                step, least = krylov.solution(), krylov.least_eigenvalue()
                norm = Norm(equations, [point.state, point.state + step], self._least_speed)
                flow_change, scalar_change = norm.split(step)
                change = max(flow_change, scalar_change)
                if not math.isfinite(change):
                    raise Stopped("a step overflowed")
                length = self._longest(jacobian, step)
                theta = 0.0
                grows = least < 0 and not self._shift and change > 100 * tolerance
                why = ""
                if not grows:
                    try:
                        trial = self._trial(
                            length * step,
                            length * flow_change,
                            length * scalar_change,
                            not is_fresh,
                        )
                        if scalar_change > 1e-4:
                            rows = [
                                trial.residual[p.entries] - (1 - length) * point.residual[p.entries]
                                for p in equations.parts
                            ]
                            error = norm(
                                jacobian.solve_scalars(
                                    jacobian.with_masses(rows, length * step), 1e-2
                                )
                            )
                            theta = error / (length * max(scalar_change, 0.1 * flow_change))
                    except Undefined as cause:
                        theta, why = math.inf, str(cause)
                ok = not grows and (theta < 2 * _AIM or theta * length * scalar_change < _HARMLESS)
                log.debug(
                    f"     sigma {sigma:.3g} kry {krylov.steps} left {krylov.left / (size or 1):.1g} mu {least:.3g} flow {flow_change:.2g} scal {scalar_change:.2g} len {length:.2g} theta {theta:.2g} {'' if ok else 'REJECT'} {why}"
                )
                if ok:
                    break
                equations.restore(point.imposed)
                if self._shift:
                    raise Stopped(why or "the step is too long for Newton's method")
                own = self._rate(jacobian, capacities, right)
                self._sigma = max(2 * sigma, sigma + own * max(1, -2 * least if grows else 1))
                if grows:
                    first_growth = first_growth or self._sigma
                    if self._sigma > 1e6 * first_growth:
                        raise Stopped("runaway")
            else:
                raise Stopped(why or "no step is short enough")
            upkeep.record(krylov.steps, is_fresh)
            self.point = trial
            self.flow.newton.record(change, length, is_fresh)
            if not sigma and change <= tolerance:
                return
            if (
                is_fresh
                and not sigma
                and last < 1e-5
                and change > 0.7 * last
                and change < 1e-5
                and last > 0.7 * before
            ):
                self.remark = f"round-off limits the solution to a relative error of {change:.0e}"
                return
            before, last, last_flow = last, change, flow_change
            if sigma:
                factor = min(max(theta / _AIM, 0.3), 1.5)
                if length < 1:
                    factor = max(factor, 1)
                self._sigma = sigma * factor if change > 1e-3 else 0.0
        raise Stopped(f"the limit of {max_solves} linear solves was reached")

    def _rate(self, jacobian, capacities, right) -> float:
        """The rate at which the scalars relax along `right`."""
        equations, point = self.equations, self.point
        rates = []
        for part, c in zip(equations.parts, capacities):
            own = right[part.entries]
            again = part.matrix.solve(part.nodes.mass_times(c, own), 1e-2, self._clock)
            w = part.nodes.weights.sum(axis=0)
            a, b = equations.partition.sum(np.array([w @ own**2, w @ again**2]))
            if b > 0:
                rates.append(math.sqrt(a / b))
        return max(min(rates, default=1.0) - self._sigma, 0.0)

    def _longest(self, jacobian: CoupledJacobian, step: Floats) -> float:
        if not (watched := self.point.response.watched):
            return 1.0
        change = abs(jacobian.scalar_sweep(step).change(watched[0]) / watched[0].value)
        most = max(self.equations.partition.gather(change.max(initial=0)))
        return min(1.0, 3 * _VISC / (most or 1.0))

    def _trial(
        self, step: Floats, flow_change: float, scalar_change: float, is_kept: bool
    ) -> CoupledPoint:
        equations, point, flow = self.equations, self.point, self.flow
        state, direction = point.state + step, step[equations.structure.flow]
        imposed = equations.impose(state)
        if flow.is_resting:
            if equations.feeds_back:
                self.flow = self._solve_flow()
            return equations.evaluate(imposed, self.flow.iterate)
        if equations.flow.is_linear:
            return equations.evaluate(
                imposed, equations.flow.evaluate(state[equations.structure.flow])
            )
        start = equations.flow.evaluate(point.flow.state) if equations.feeds_back else point.flow
        if scalar_change > 1e-3:
            flow.system.forget_progress()
        iterate, _ = flow.system.advance(Step(start, direction, direction, flow_change, is_kept))
        return equations.evaluate(imposed, iterate)

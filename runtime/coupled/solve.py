"""Solving a flow together with its scalars, steadily or for one step in time."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.errors import InputError
from rheoforge.runtime.coupled.equations import CoupledEquations
from rheoforge.runtime.coupled.inflow import Inflows
from rheoforge.runtime.coupled.newton import CoupledNewton, Stopped, Upkeep
from rheoforge.runtime.flow.fields import SolvedFlow
from rheoforge.runtime.flow.solve import FlowSolver
from rheoforge.runtime.flow.start import Start, first_iterate
from rheoforge.runtime.flow.tangent import Tangent
from rheoforge.runtime.flow.terms import Iterate
from rheoforge.runtime.linear.system import NotPositiveDefinite
from rheoforge.runtime.linear.unsymmetric.system import Singular
from rheoforge.runtime.native.clock import Clock
from rheoforge.runtime.nonlinear.system import Undefined
from rheoforge.runtime.transport.totals import solved_scalars

_ROUGH = 0.1


class CoupledSolver:
    def __init__(
        self,
        equations: CoupledEquations,
        tangent: Tangent,
        scalars: Floats,
        begin,
        tolerance: float,
        max_solves: int,
        clock: Clock,
    ) -> None:
        self.coupled, self.equations, self.tangent = equations, equations.flow, tangent
        self._tolerance, self._max_solves, self._clock = tolerance, max_solves, clock
        self._history = []
        self.converged, self.failure = False, ""
        self._inflows = Inflows(equations)
        state = np.concatenate([np.zeros(equations.flow.unknowns.size), scalars])
        try:
            imposed = equations.impose(state)
            flow = self._solve_flow(begin)
            point = equations.evaluate(imposed, flow.iterate)
        except Undefined as error:
            raise InputError(f"{error}, at the first guess") from None
        self._newton = CoupledNewton(
            equations, flow, point, Upkeep(), 0.0, self._least_speed(point), clock, self._solve_flow
        )

    @property
    def iterate(self) -> Iterate:
        return self._flow.iterate

    @property
    def _flow(self):
        return self._newton.flow

    def _least_speed(self, point) -> float:
        if not self.coupled.is_buoyant:
            return 0.0
        sums = [(t.diffusivity.sum(), t.capacity.sum()) for t in point.terms]
        d, c = self.coupled.partition.sum(np.array(sums[0]))
        return 1e-2 * d / (c or np.inf) / self.equations.data.length

    def _solve_flow(self, begin=first_iterate) -> FlowSolver:
        flow = FlowSolver(self.tangent, begin, _ROUGH, self._max_solves)
        flow.newton.history = self._history
        flow.run()
        return flow

    def run(self) -> None:
        newton = self._newton
        try:
            if not self._flow.converged:
                raise Stopped(self._flow.failure)
            self._renew(True)
            last = 1.0
            while True:
                newton.run(self._tolerance, self._max_solves, last)
                last = 1e-3
                if self._renew(False):
                    continue
                if self._flow.is_resting:
                    break
                before = newton.point.flow.state
                self._flow.polish(newton.point.flow, self._tolerance)
                if not self._flow.converged:
                    raise Stopped(self._flow.failure)
                norm = self.equations.unknowns.norm
                if (
                    newton.remark
                    or self._flow.newton.met_round_off
                    or norm(self.iterate.state - before)
                    <= 10 * self._tolerance * max(norm(before), newton._least_speed)
                ):
                    break
                newton.point = self.coupled.evaluate(newton.point.imposed, self.iterate)
            self.converged = True
        except (Stopped, Undefined, NotPositiveDefinite, Singular) as error:
            self.failure = str(error)
            self.coupled.restore(newton.point.imposed)
            self._flow.stop_at(newton.point.flow)

    def _renew(self, is_first: bool) -> bool:
        point, changed = self._newton.point, False
        for transport, terms in zip(self.coupled.transports, point.terms, strict=True):
            for number, bounds in enumerate(transport.bounds):
                changed |= bounds.renew(partial(transport.stays_within, number, terms), True)
        if marked := self._inflows.mark(point, is_first):
            self._newton._upkeep.shift = None
        if changed or marked:
            self._newton.point = self.coupled.at(point.state)
        return changed or marked

    def finish(self) -> SolvedFlow:
        flow = self._flow.finish()
        solved = {}
        for part, transport, terms in zip(
            self.coupled.parts, self.coupled.transports, self._newton.point.terms, strict=True
        ):
            solved |= dict(solved_scalars(transport, terms, part.basis))
        is_heat = (
            self.coupled.transports and self.coupled.transports[0].group.scalars[0].key == "heat"
        )
        temperature = solved.pop("T") if is_heat else None
        return replace(
            flow, temperature=temperature, states=solved, krylov_iterations=self._newton.krylov
        )

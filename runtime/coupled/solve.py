"""Solving a flow together with its scalars, steadily or for one step in time."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.errors import InputError
from rheoforge.runtime.coupled.continuation import FAILURES, FIRM, walk_up
from rheoforge.runtime.coupled.convection import is_unstable_rest
from rheoforge.runtime.coupled.equations import CoupledEquations, CoupledPoint
from rheoforge.runtime.coupled.inflow import Inflows
from rheoforge.runtime.coupled.matrices import Matrices
from rheoforge.runtime.coupled.newton import CoupledNewton, Stopped
from rheoforge.runtime.coupled.norm import Norm
from rheoforge.runtime.coupled.start import first_scalars
from rheoforge.runtime.flow.fields import SolvedFlow
from rheoforge.runtime.flow.restart import continued
from rheoforge.runtime.flow.solve import FlowSolver
from rheoforge.runtime.flow.start import Start, first_iterate
from rheoforge.runtime.flow.tangent import Tangent
from rheoforge.runtime.flow.terms import Iterate, Regularisation
from rheoforge.runtime.native.clock import Clock
from rheoforge.runtime.nonlinear.system import Undefined
from rheoforge.runtime.transport.bounds import Bounds
from rheoforge.runtime.transport.comparison import compared_limit
from rheoforge.runtime.transport.fields import ScalarField, SolvedScalar
from rheoforge.runtime.transport.totals import solved_scalars

Begin = Callable[[Tangent, float], Start]

_ROUGH = 0.05  # the tolerance of a first flow, which the scalars will change anyway
_MOST_STEPS_IN_TIME = 25  # a step in time that needs more is better shortened
_NEAR = 1e-2  # about how far a good guess is from the solution


class Settled(NamedTuple):
    """A solved state on this rank, with all that the solve chose on its way and then kept."""

    state: Floats
    floors: Regularisation
    bounds: dict[str, Bounds]  # by each scalar's name
    advects: list[Floats]  # of each `Transport`
    directions: Floats | None  # of the `ElasticStress`


class CoupledSolver:
    """One solve, with the interface of a `FlowSolver`. One of its `begin` methods comes first.

    `shift` is that of a step in time, and None for a steady flow.
    """

    def __init__(
        self,
        equations: CoupledEquations,
        matrices: Matrices,
        tolerance: float,
        max_solves: int,
        shift: float | None = None,
    ) -> None:
        self.coupled, self.equations, self._matrices = equations, equations.flow, matrices
        self._tolerance, self._max_solves, self._shift = tolerance, max_solves, shift
        self.converged, self.failure, self._remarks = False, "", list[str]()
        self._inflows, self._has_compared = Inflows(equations), False
        self._has_earlier_scalars = self._has_earlier_stress = False
        # Buoyancy can turn the flow at an open end, so there the first guess must leave no mark.
        self._owes_revision = equations.is_buoyant and shift is None
        self._distance = 1.0  # about how far the last point is from the solution

    def begin(self, earlier: Mapping[str, ScalarField], begin: Begin) -> None:
        """Start from the initial scalars or the `earlier` ones, and solve the flow under them."""
        equations, is_steady = self.coupled, self._shift is None
        scalars = [first_scalars(own, earlier, is_steady) for own in equations.transports]
        names = {name for own in equations.transports if own.is_tensor for name in own.names}
        self._has_earlier_scalars = bool(earlier)
        self._has_earlier_stress = is_steady and bool(names) and names <= earlier.keys()
        self.begin_with(np.concatenate([np.zeros(self.equations.unknowns.size), *scalars]), begin)

    def begin_with(self, state: Floats, begin: Begin = first_iterate) -> None:
        """Start from the scalars of a state. A steady flow is solved only roughly under them."""
        try:
            imposed = self.coupled.impose(state)
            flow = self._solve_flow(begin, is_exact=self._shift is not None)
            self._start_at(self.coupled.evaluate(imposed, flow.iterate), flow, 1.0)
        except Undefined as error:
            raise InputError(f"{error}, at the first guess") from None
        self.converged, self.failure = flow.converged, flow.failure

    def begin_near(self, state: Floats, before: CoupledSolver) -> None:
        """Start from a guess of the whole state, with the matrices that `before` has left."""
        equations, tangent, flow = self.coupled, self._matrices.tangent, before.flow
        imposed = equations.impose(state)
        self._inflows.forget()
        if flow.is_resting and flow.equations is self.equations and not equations.may_start_flow:
            flow.newton.history = []
        elif not flow.is_resting and (
            iterate := continued(tangent, state[equations.structure.flow])
        ):
            flow = FlowSolver(tangent, lambda *_: Start(iterate, None, 0), 1.0, self._max_solves)
            flow.converged = True
            if not equations.feeds_back:
                flow.polish(iterate, self._tolerance)
        else:
            flow = self._solve_flow()
        flow = flow if flow.converged else self._solve_flow()
        self._start_at(equations.evaluate(imposed, flow.iterate), flow, _NEAR)
        self.converged, self.failure = flow.converged, flow.failure

    @property
    def point(self) -> CoupledPoint:
        """The last point of the coupled iteration."""
        return self._newton.point

    @property
    def flow(self) -> FlowSolver:
        """The flow's own solver."""
        return self._newton.flow

    @property
    def iterate(self) -> Iterate:
        """The flow's last iterate."""
        return self.flow.iterate

    @property
    def may_retry(self) -> bool:
        """Whether the solve failed with solves to spare, and has no part of a flow to keep."""
        elastic = self.coupled.elastic
        is_partial = bool(elastic and elastic.share < 1)
        return not (self.converged or is_partial) and self._newton.has_solves_left

    def run(self) -> None:
        """Iterate, and set `converged`. If it is false, `failure` says why."""
        if not self.converged:  # the first flow has failed
            return
        newton, self.converged = self._newton, False
        try:
            self.renew(is_first=self._shift is None)
            if self.coupled.elastic and self._shift is None:
                walk_up(self.coupled, newton, self._tolerance)
                self._distance = FIRM
            if self._needs_comparison:  # its bounds need a rough solution
                newton.run(_NEAR, self._distance)
                self.renew()
                self._distance = _NEAR
            most_steps = math.inf if self._shift is None else _MOST_STEPS_IN_TIME
            while self.coupled.parts:
                newton.run(self._tolerance, self._distance, most_steps)
                self._distance = _NEAR**2
                if not self.renew(is_solved=True) and self._flow_is_settled():
                    break
            self._remark()
            self.converged = True
        except FAILURES as error:
            self.failure = str(error)
        finally:
            if not self.converged:
                self.restore()
                newton.flow.stop_at(newton.point.flow)

    def settle_flow(self) -> None:
        """Solve the flow under the scalars as they are, as at the start of a run in time.

        That has been done, unless a stress is elastic. Such a stress has no viscosity at first, so
        with no solvent and no inertia there is no such flow, and the slow one stands for it.
        """
        equations, newton = self.coupled, self._newton
        if not equations.elastic:
            return
        if not (self.equations.inertia or equations.elastic.has_solvent(self.point.response)):
            self._remarks.append(
                "fluid: with no solvent and no density the fluid starts with a jump, so the flow "
                "shown at the start is that of its viscosity in slow flow"
            )
            return
        if newton.flow.is_resting:  # it had no elastic load
            flow = self._solve_flow_again()
            newton.flow, newton.point = flow, equations.evaluate(self.point.imposed, flow.iterate)
        if newton.flow.is_resting:
            return
        newton.holds_scalars = True
        try:
            newton.run(self._tolerance, 1.0)
            self._flow_is_settled()
        except FAILURES as error:
            self.converged, self.failure = False, str(error)

    def restore(self) -> None:
        """Give the flow and its tangent the last point's data, which a later step changes."""
        self.coupled.restore(self.point)
        if self._matrices.tangent.equations is not self.equations:
            self._matrices.tangent.keep_for(self.equations)

    def renew(self, is_first: bool = False, is_solved: bool = False) -> bool:
        """Find the scalars' bounds and the inflows again, and tell whether they changed."""
        point, is_changed = self.point, False
        for transport, terms in zip(self.coupled.transports, point.terms, strict=True):
            before = [bounds.limits for bounds in transport.bounds]
            for number, bounds in enumerate(transport.bounds):
                bounds.renew(partial(transport.stays_within, number, terms), self._shift is None)
                low, high = bounds.limits
                # Other scalars may yet move a state that their first guess holds at one value.
                if is_first and low == high and not transport.is_heat:
                    bounds.limits = min(low, 0.0), max(high, 1.0)
            if transport.is_heat and self._needs_comparison and not is_first:
                self._compare(before[0])
            is_changed |= before != [bounds.limits for bounds in transport.bounds]
        is_changed |= self._mark_inflows(is_first, is_solved)
        if is_changed:
            imposed = self.coupled.impose(point.state)
            flow = (
                point.flow if self._newton.holds_flow else self.equations.evaluate(point.flow.state)
            )
            self._newton.point = self.coupled.evaluate(imposed, flow)
        return is_changed

    def settled(self) -> Settled:
        """Return the record from which a steady solution can be linearised later."""
        equations, state = self.coupled, self.point.state.copy()
        state[equations.structure.flow] = self.iterate.state
        transports, elastic = equations.transports, equations.elastic
        return Settled(
            state,
            self.equations.floors,
            {name: b for own in transports for name, b in zip(own.names, own.bounds, strict=True)},
            [own.advects for own in transports],
            elastic.directions if elastic else None,
        )

    def finish(self) -> SolvedFlow:
        """Return the flow and its scalars as plain arrays."""
        heat: SolvedScalar | None = None
        states, strains = dict[str, SolvedScalar](), dict[str, ScalarField]()
        equations = self.coupled
        for part, transport, terms in zip(
            equations.parts, equations.transports, self.point.terms, strict=True
        ):
            solved = dict(solved_scalars(transport, terms, part.basis))
            if transport.is_tensor:
                strains |= {name: own.field for name, own in solved.items()}
            else:
                heat, states = (solved["T"], states) if transport.is_heat else (heat, solved)
        if self._shift is None:  # no step follows, so the flow's factorisation is freed
            flow = self.flow.finish()
            vars(self._matrices).pop("tangent", None)
        else:
            flow = copy(self.flow).finish()
        if equations.elastic and self.point.elastic:
            flow = equations.elastic.added_to(flow, self.point.elastic, strains)
        return replace(
            flow,
            temperature=heat,
            states=states,
            converged=self.converged,
            remarks=[*flow.remarks, *self._remarks, *self._inflows.notes.values()],
            krylov_iterations=flow.krylov_iterations + self._newton.krylov_steps,
        )

    @property
    def _needs_comparison(self) -> bool:
        """Whether a steady temperature has data that differ, and sources that take it past them."""
        heat = next((own for own in self.coupled.transports if own.is_heat), None)
        if not heat or self._shift is not None:
            return False
        low, high = heat.bounds[0].data
        return low < high and any(heat.bounds[0].failed)

    def _mark_inflows(self, is_first: bool, is_solved: bool) -> bool:
        if self._owes_revision and is_solved:
            self._owes_revision = False
            return self._inflows.revise(self.point)
        # What another problem's temperature drives is no ground for a refusal.
        is_borrowed = self._owes_revision and self._has_earlier_scalars
        return self._inflows.mark(self.point, is_first and not is_borrowed)

    def _compare(self, before: tuple[float, float]) -> None:
        """Tighten the temperature's limits by comparison. They never fall below those `before`."""
        heat, matrix = self.coupled.transports[0], self.coupled.parts[0].matrix
        bounds, limits = heat.bounds[0], list(heat.bounds[0].limits)
        for end, sign in enumerate((1, -1)):
            if bounds.failed[end]:
                found = compared_limit(
                    heat, self.point.terms[0], matrix, sign, self._matrices.clock
                )
                if self._has_compared:
                    found = sign * min(sign * found, sign * before[end])
                limits[end] = sign * max(sign * found, sign * limits[end])
        bounds.limits, self._has_compared = (limits[0], limits[1]), True

    def _start_at(self, point: CoupledPoint, flow: FlowSolver, distance: float) -> None:
        arguments = point, flow, self._solve_flow_again, self._shift or 0.0
        self._newton = CoupledNewton(self.coupled, self._matrices, *arguments)
        self._distance = distance

    def _solve_flow(self, begin: Begin = first_iterate, is_exact: bool = False) -> FlowSolver:
        is_rough = self.coupled.feeds_back and not is_exact
        tolerance = _ROUGH if is_rough else self._tolerance
        flow = FlowSolver(self._matrices.tangent, begin, tolerance, self._max_solves)
        if is_rough:
            flow.newton.balance_tolerance = math.inf
        # The flow does not feel the elastic stress yet, so a solve would spoil an earlier velocity.
        if self._has_earlier_stress and flow.is_restarted:
            flow.converged = True
        else:
            flow.run()
        return flow

    def _solve_flow_again(self) -> FlowSolver:
        history, flow = self.flow.newton.history, self._solve_flow()
        flow.newton.history[:0] = history
        return flow

    def _flow_is_settled(self) -> bool:
        """Let the flow pass its own tests of convergence, and tell whether that left it alone."""
        newton, point = self._newton, self.point
        if newton.holds_flow:
            return True
        newton.flow.polish(point.flow, self._tolerance)
        if not newton.flow.converged:
            raise Stopped(newton.flow.failure)
        moved = self.equations.unknowns.norm(self.iterate.state - point.flow.state)
        allowed = (
            10 * max(self._tolerance, newton.noise) * Norm(self.coupled, point, point.state).speed
        )
        if moved <= allowed or newton.flow.newton.met_round_off:
            return True
        newton.point = self.coupled.evaluate(point.imposed, self.iterate)
        return False

    def _remark(self) -> None:
        """Note what a user should know of a solved flow."""
        newton, equations = self._newton, self.coupled
        if newton.noise:
            self._remarks.append(
                f"round-off limits the fields to a relative error of {newton.noise:.0e}"
            )
        if equations.is_buoyant:
            self._remarks += {*self.equations.check_equilibrium()} - {*self.equations.notes}
            if self._shift is None and is_unstable_rest(
                equations, newton.flow, self._matrices, self.point
            ):
                self._remarks.append(
                    "the fluid is at rest, but that state is unstable, so it would convect; start "
                    "from an initial value with a small disturbance, such as 0.01*cos(pi*x)"
                )


def steady_solver(
    equations: CoupledEquations,
    tangent: Tangent,
    clock: Clock,
    earlier: Mapping[str, ScalarField],
    begin: Begin,
    tolerance: float,
    max_solves: int,
) -> CoupledSolver:
    """Return a steady solve at its first point. `earlier` scalars replace the user's guesses."""
    solver = CoupledSolver(equations, Matrices(tangent, clock), tolerance, max_solves)
    solver.begin(earlier, begin)
    return solver

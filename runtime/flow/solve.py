"""Solving the flow's equations: the first guess, Newton's method, and the reason for a failure."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from rheoforge.errors import InputError
from rheoforge.runtime.flow.fields import SolvedFlow, fields_of
from rheoforge.runtime.flow.start import Start
from rheoforge.runtime.flow.system import FlowSystem
from rheoforge.runtime.flow.tangent import ExactJacobian, Tangent
from rheoforge.runtime.flow.viscous import LawFailure
from rheoforge.runtime.linear.system import NotPositiveDefinite, Stalled
from rheoforge.runtime.mesh.info import aspect_ratios
from rheoforge.runtime.nonlinear.newton import Newton
from rheoforge.runtime.nonlinear.system import Step

# A first matrix that costs more solves than this also serves a few steps of Picard's kind.
_COSTLY, _EARLY_STEPS = 4, 2
# From about this aspect ratio, a cell's shape alone can make its matrix indefinite by rounding.
_THIN = 1e4


class FlowSolver:
    """One solve. Making it finds the first iterate, by `begin(tangent, accuracy)`."""

    def __init__(
        self,
        tangent: Tangent,
        begin: Callable[[Tangent, float], Start],
        tolerance: float,
        max_solves: int,
    ) -> None:
        self.tangent, self.equations, self.converged = tangent, tangent.equations, False
        try:
            start = begin(tangent, tolerance / 4 if self.equations.is_linear else 1e-3)
        except LawFailure as error:
            raise InputError(f"{error}, at the first guess of the flow") from None
        except Stalled as error:
            raise InputError(f"solver.linear: {error}") from None
        except NotPositiveDefinite:
            raise InputError(": ".join(self._why_indefinite())) from None
        self.newton = Newton(FlowSystem(tangent, start.step), start.iterate, tolerance, max_solves)
        self._start = start.solves, start.at_rest, start.is_unscaled

    def run(self) -> None:
        """Iterate, and set `converged`. If it is false, `newton.failure` says why."""
        newton, tangent, equations = self.newton, self.tangent, self.equations
        solves, self.converged, is_unscaled = self._start
        for index in range(solves):
            newton.record(1.0, 1.0, index == 0)
        if self.converged:
            return
        is_costly = tangent.refresh_cost > _COSTLY and not equations.laws.is_general
        keep = is_unscaled and (equations.is_linear or is_costly)
        early_steps = _EARLY_STEPS if keep and not equations.is_linear else 0
        try:
            converged = newton.run(tangent if keep else None, early_steps)
            if converged and equations.is_linear and not newton.met_round_off:
                self._settle_pressure()
            self.converged = converged
        except (LawFailure, Stalled) as error:
            newton.failure = str(error)
        except NotPositiveDefinite:
            newton.failure = self._why_indefinite()[1]
        if self._slides_away():
            newton.failure = "the walls' friction cannot bear the load at any speed"
            self.converged = False

    def jacobian(self) -> ExactJacobian:
        """Return the exact Jacobian at the last iterate, preconditioned by the last matrix."""
        return ExactJacobian(self.tangent, self.newton.point)

    def finish(self) -> SolvedFlow:
        """Return the flow as plain arrays. This ends the solver, and lets go of its matrix.

        Forces and pressures come from the last linear solve, whose stress is in equilibrium. The
        law's own is less so: near rest, a thinning fluid's stress is a steep function of a
        velocity that is known only to the tolerance.
        """
        newton, equations, nodes = self.newton, self.equations, self.equations.nodes
        iterate, last, history, remark = newton.point, newton.final_step, newton.history, ""
        state, residual, slots = iterate.state, iterate.residual, iterate.slots
        if last:
            residual, slots = self.tangent.apply_in_cells(last.solved)
            state = last.start.state + last.solved
            residual += last.start.residual
            slots += last.start.slots
            if newton.met_round_off and last.change > newton.tolerance:
                remark = f"round-off limits the velocity to a relative error of {last.change:.0e}"
        # The momentum rows that incompressibility took over give the pressure's higher modes.
        pressure = equations.unknowns.pressures(state).copy()
        pressure[:, 1:] += (
            equations.unknowns.pressures(residual)[:, 1:] / nodes.space.volumes[:, None]
        )
        tangents, linear_solver = self.tangent.count, self.tangent.backend.name
        # The factorisation is the largest thing in memory.
        del self.tangent, self.newton, newton, last, state, residual
        return SolvedFlow(
            equations.data.polynomials,
            fields_of(equations, iterate, pressure, slots),
            nodes.partition,
            equations.floor,
            [dict(entry) for entry in history],
            self.converged,
            remark,
            tangents,
            linear_solver,
            nodes.n_free_in_all * nodes.block,
            iterate.dissipation,
            equations.loads.body_force,
            equations.laws.typical,
            equations.data.free_level[equations.data.parts],
        )

    def _settle_pressure(self) -> None:
        """Refine a linear flow whose pressure magnifies the velocity's error, as in a long slit."""
        newton, equations, last_change = self.newton, self.equations, math.inf
        rms = equations.unknowns.rms_pressure
        while newton.final_step and len(newton.history) < newton.max_solves:
            point, change = newton.point, rms(newton.final_step.solved)
            scale = rms(point.state) + equations.mean_stress(point)
            if change <= newton.tolerance * scale or change > 0.1 * last_change:
                return
            step, last_change = self.tangent.solve(-point.residual, 1e-3), change
            size = newton.system.change(point, step, step)
            newton.point = equations.evaluate(point.state + step)
            newton.final_step = Step(point, step, step, size, is_kept=True)
            newton.record(size, 1.0, False)

    def _slides_away(self) -> bool:
        """Tell whether the loads do more work on a nearly rigid flow than any drag could absorb."""
        equations, iterate = self.equations, self.newton.point
        if equations.friction.is_linear:
            return False
        shear, speed = iterate.rate * equations.data.length, equations.unknowns.norm(iterate.state)
        if shear >= 1e-3 * speed or equations.loads.is_pushed:
            return False
        viscous = 2 * iterate.dissipation * (shear > 1e-10 * speed)  # else it is only rounding
        drag = equations.friction.greatest_work(iterate.state)
        return (
            equations.unknowns.work(equations.loads.vector, iterate.state) > 1.001 * drag + viscous
        )

    def _why_indefinite(self) -> tuple[str, str]:
        """Return the key to look at and the likely cause, when a matrix cannot be factorised."""
        cells = self.equations.data.polynomials
        aspect = aspect_ratios(cells.mesh)
        if aspect.max() < _THIN:
            return "fluid", "the viscosity varies over too wide a range to solve"
        advice = "use rounder cells" + " or a lower degree" * (cells.spec.degree > 1)
        return "mesh", (
            f"{cells.describe(int(np.argmax(aspect)))} is {aspect.max():.0e} times longer than it "
            f"is thick, too thin to solve with this fluid; {advice}"
        )

"""Solving the flow's equations: the first guess, Newton's method, and the reason for a failure."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from functools import partial

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.errors import InputError
from rheoforge.runtime.flow.balance import Equilibrium
from rheoforge.runtime.flow.fields import Fields, SolvedFlow, fields_of
from rheoforge.runtime.flow.floor import resistance_warnings, typical_pressure, typical_stress
from rheoforge.runtime.flow.start import Start, first_iterate
from rheoforge.runtime.flow.system import FlowSystem
from rheoforge.runtime.flow.tangent import Tangent
from rheoforge.runtime.flow.terms import Iterate, Regularisation
from rheoforge.runtime.flow.viscous import LawFailure
from rheoforge.runtime.linear.system import NotPositiveDefinite, Stalled
from rheoforge.runtime.mesh.info import aspect_ratios
from rheoforge.runtime.nonlinear.newton import Newton
from rheoforge.runtime.nonlinear.system import OutOfReach, Step

log = logging.getLogger("rheoforge")

# A first matrix that costs more solves than this also serves a few steps of Picard's kind.
_COSTLY, _EARLY_STEPS = 4, 2
# From about this aspect ratio, a cell's shape alone can make its matrix indefinite by rounding.
_THIN = 1e4
_STIFFEST = 1e11  # from about this ratio of viscous stress to friction, rounding hides the friction
# On the way up in the density: the tolerance, and the solves kept back to finish the last flow.
_ON_THE_WAY, _RESERVE = 0.02, 15
_HARMLESS_FLOOR = 1e-5  # as a share of the mean shear rate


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
        self._limits, self._is_warm = (tolerance, max_solves), begin is not first_iterate
        self._outcome: tuple[Iterate, Equilibrium, Callable[[Fields], SolvedFlow]] | None = None
        self._is_out_of_reach = False
        self.newton: Newton[Iterate]
        self._begin(begin)

    def run(self) -> None:
        """Iterate, and set `converged`. If it is false, `failure` says why."""
        first = self.newton.point, self.equations.floors
        self._iterate()
        history = self.newton.history
        if not self.converged and self._is_warm and len(history) < self.newton.max_solves:
            log.info("the earlier solution led nowhere; starting afresh")
            self._begin(first_iterate)
            first, self.newton.history = (self.newton.point, self.equations.floors), history
            self._iterate()
        if self._is_out_of_reach and self.equations.inertia and not self.equations.inertia.shift:
            self._continue_in_density(*first)

    def polish(self, iterate: Iterate, tolerance: float) -> None:
        """Iterate again from a nearly solved flow, which the present matrix suits."""
        self.stop_at(iterate, tolerance)
        self._run_newton(keep=True, early_steps=0)

    def stop_at(self, iterate: Iterate, tolerance: float = 0.0) -> None:
        """Take an iterate that was found elsewhere as the last, though not as converged."""
        history, self.converged = self.newton.history, False
        self.newton = Newton(self.system, iterate, tolerance, self.newton.max_solves)
        self.newton.history = history

    @property
    def failure(self) -> str:
        """Why the iteration stopped short."""
        return self.newton.failure

    def _begin(self, begin: Callable[[Tangent, float], Start]) -> None:
        try:
            start = begin(self.tangent, self._limits[0] / 4 if self.equations.is_linear else 1e-3)
        except LawFailure as error:
            raise InputError(f"{error}, at the first guess of the flow") from None
        except Stalled as error:
            raise InputError(f"solver.linear: {error}") from None
        except NotPositiveDefinite:
            raise InputError(": ".join(self._why_indefinite())) from None
        self.system = FlowSystem(self.tangent, start.step, start.previous)
        self.newton = Newton(self.system, start.iterate, *self._limits)
        self.is_restarted = not (start.solves or start.at_rest)  # from an earlier flow's unknowns
        self._start, self.is_resting = (start.solves, start.is_unscaled), start.at_rest

    def _iterate(self) -> None:
        newton, tangent, equations = self.newton, self.tangent, self.equations
        (solves, is_unscaled), self.converged = self._start, self.is_resting
        for index in range(solves):
            newton.record(1.0, 1.0, index == 0)
        if self.converged:
            return
        is_costly = tangent.refresh_cost > _COSTLY
        keep = is_unscaled and (equations.is_linear or is_costly) and not equations.laws.is_general
        keep = keep and not (equations.friction.is_pressed or equations.inertia)
        early_steps = _EARLY_STEPS if keep and not equations.is_linear else 0
        self._run_newton(keep, early_steps)

    def _run_newton(self, keep: bool, early_steps: int) -> None:
        newton, equations, self.converged = self.newton, self.equations, False
        guard, self._is_out_of_reach = self.system.guard, False
        if guard:
            guard.may_give_up = True
        try:
            converged = newton.run(self.tangent if keep else None, early_steps)
            if converged and equations.is_linear and not newton.met_round_off:
                self._settle_pressure()
            self.converged = converged
            if not converged:
                newton.failure += self._why_slow()
        except (LawFailure, Stalled) as error:
            newton.failure, self._is_out_of_reach = str(error), bool(guard)
        except NotPositiveDefinite:
            newton.failure, self._is_out_of_reach = self._why_indefinite()[1], bool(guard)
        except OutOfReach as error:
            newton.failure, self._is_out_of_reach = str(error), True
            newton.record(1.0, 0.0, True)
        if guard:
            guard.may_give_up = False
        if self._slides_away():
            newton.failure = "the walls' friction cannot bear the load at any speed"
            self.converged = False

    def _continue_in_density(self, first: Iterate, floors: Regularisation) -> None:
        """Climb from the creeping flow to the whole density, or stop at the highest solved."""
        from rheoforge.runtime.flow.inertia.guard import climb  # only such runs need these
        from rheoforge.runtime.flow.inertia.totals import reynolds_number

        equations, inertia, base = self.equations, self.equations.inertia, (first.state, floors)
        (tolerance, most), balance = self._limits, self.newton.balance_tolerance
        assert inertia

        def attempt(share: float, is_last: bool = False) -> bool:
            nonlocal base
            inertia.share, is_last = share, is_last or share == 1
            equations.regularise(base[1])
            self.system = FlowSystem(self.tangent, None)
            self.stop_at(equations.evaluate(base[0]), max(tolerance, _ON_THE_WAY * (not is_last)))
            self.newton.balance_tolerance = balance if is_last else math.inf
            self._run_newton(keep=False, early_steps=0)
            if self.converged:
                base = self.newton.point.state, equations.floors
            return self.converged

        failure = self.failure
        reached = climb(attempt, lambda: len(self.newton.history) < most - _RESERVE)
        if reached == 1:
            return
        cause = "it may be unsteady, or the mesh too coarse"
        if not self.tangent.matrices.is_whole:
            cause = f'the iterative solver may fall short of linear = "direct", or {cause}'
        if len(self.newton.history) >= most - _RESERVE:
            cause = f"the limit of {most} linear solves was near, and {cause}"
        self.newton.max_solves = len(self.newton.history) + _RESERVE
        if not attempt(reached, is_last=True) and not reached:
            self.newton.failure = failure  # inertia was not the cause
            return
        self.converged, reynolds = False, reynolds_number(equations, self.newton.point)
        self.newton.failure = (
            f"the steady flow was followed to {100 * reached:.3g} % of the density, a Reynolds "
            f"number of {reynolds:.3g}, and the solution is that flow. Further on {cause}; add "
            "[time] to follow the flow in time"
        )

    @property
    def iterate(self) -> Iterate:
        """The last iterate."""
        return self._outcome[0] if self._outcome else self.newton.point

    def settled(self) -> tuple[Floats, Regularisation]:
        """Return the state and the floors, from which a solution can be linearised later."""
        return self.iterate.state, self.equations.floors

    def finish(self) -> SolvedFlow:
        """Return the flow as plain arrays. This lets go of the matrix, and may be repeated.

        Forces and pressures come from the last linear solve, whose stress is in equilibrium. The
        law's own is less so: near rest, a thinning fluid's stress is a steep function of a
        velocity that is known only to the tolerance.
        """
        if self._outcome is None:
            self._outcome = self._conclude()
            del self.tangent, self.newton, self.system  # the factorisation is the largest thing
        iterate, final, record = self._outcome
        equations = self.equations
        # The momentum rows that incompressibility took over give the pressure's higher modes.
        pressure = equations.unknowns.pressures(final.state).copy()
        higher = equations.unknowns.pressures(final.residual)[:, 1:]
        pressure[:, 1:] += higher / equations.nodes.space.volumes[:, None]
        return record(fields_of(equations, iterate, pressure, final.slots))

    def _conclude(self) -> tuple[Iterate, Equilibrium, Callable[[Fields], SolvedFlow]]:
        """Take all that the results need from the solver's large parts."""
        newton, equations, nodes = self.newton, self.equations, self.equations.nodes
        iterate, last, remarks = newton.point, newton.final_step, []
        final = Equilibrium(iterate.state, iterate.residual, iterate.slots)
        if last:
            final = self.system.equilibrium or Equilibrium.after(last, self.tangent)
            share = equations.floors.speed / (equations.data.length * iterate.rate or math.inf)
            if newton.met_round_off and last.change > newton.tolerance:
                remarks.append(
                    f"round-off limits the velocity to a relative error of {last.change:.0e}"
                )
            remarks += resistance_warnings(equations, iterate)
            remarks += equations.friction.warnings(iterate)
            if self.system.has_raised_floor and share > _HARMLESS_FLOOR:
                remarks.append(
                    "to converge, the floor on the shear rate was raised to "
                    f"{equations.floors.rate:.2g}, or {share:.0e} of the mean rate; where the "
                    "fluid shears more slowly than that, it does not follow its law"
                )
        reynolds, momentum = None, {}
        if equations.inertia:
            from rheoforge.runtime.flow.inertia.totals import (
                backflow_warnings,
                momentum_totals,
                reynolds_number,
            )

            reynolds = reynolds_number(equations, iterate)
            momentum = momentum_totals(equations, iterate)
            remarks += backflow_warnings(equations, iterate, momentum["backflow"])
        record = partial(
            SolvedFlow,
            equations.data.polynomials,
            partition=nodes.partition,
            floor=equations.floors.rate,
            history=[dict(entry) for entry in newton.history],
            converged=self.converged,
            remarks=remarks,
            tangents=self.tangent.count,
            linear_solver=self.tangent.backend.name,
            krylov_iterations=sum(self.tangent.backend.iterations),
            face_unknowns=nodes.n_free_in_all * nodes.block,
            dissipation=iterate.dissipation,
            body_force=equations.loads.body_force,
            typical_inputs=equations.laws.typical,
            free_level=equations.data.free_level[equations.data.parts],
            reynolds=reynolds,
            momentum=momentum,
        )
        return iterate, final, record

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
        if equations.floors.drag * speed > _STIFFEST * typical_stress(equations) > 0:
            return True  # so fast that the normal stress, and the drag with it, is only rounding
        viscous = 2 * iterate.dissipation * (shear > 1e-10 * speed)  # else it is only rounding
        drag = equations.friction.greatest_work(iterate.state)
        return (
            equations.unknowns.work(equations.loads.vector, iterate.state) > 1.001 * drag + viscous
        )

    def _why_slow(self) -> str:
        """Return a clause that names what in the law may keep the steps from shrinking."""
        equations, rate = self.equations, self.newton.point.rate
        rates = np.geomspace(1e-3, 1e2, 100) * rate
        pressure = typical_pressure(equations)
        index = equations.laws.least_index(rates, pressure)
        if index < -1e-6:
            return " (the flow curve falls, so there may be no steady flow or several)"
        if index < 0.05 and equations.laws.uses_pressure:
            return (
                " (the stress is capped by the pressure, so the flow may form shear bands of no "
                "width; add a least viscosity to the law, or use degree 1)"
            )
        viscosity = equations.laws.viscosity(np.array([equations.floors.rate]), pressure)[0]
        speed = equations.unknowns.norm(self.newton.point.state)
        drag = equations.friction.traction_at(speed)
        if viscosity * speed > _STIFFEST * drag * equations.data.length > 0:
            return " (the viscosity outweighs the walls' friction over too wide a range to solve)"
        return ""

    def _why_indefinite(self) -> tuple[str, str]:
        """Return the key to look at and the likely cause, when a matrix cannot be factorised."""
        cells = self.equations.data.polynomials
        aspect = aspect_ratios(cells.mesh)
        if aspect.max() < _THIN:
            walls = ", or outweighs the walls' friction," * bool(
                len(self.equations.friction.dragging)
            )
            return "fluid", f"the viscosity varies{walls} over too wide a range to solve"
        advice = "use rounder cells" + " or a lower degree" * (cells.spec.degree > 1)
        return "mesh", (
            f"{cells.describe(int(np.argmax(aspect)))} is {aspect.max():.0e} times longer than it "
            f"is thick, too thin to solve with this fluid; {advice}"
        )

"""The flow as a system for Newton's method: how to linearise it, and how far to step.

Most laws have an energy whose slope along a step s is  residual(x + t s) . s.  The step's length t
is the root of that slope. A law of the pressure has no energy, so its residual is watched too.
Nor has inertia: the search takes it as a spring, and `inertia/guard.py` then checks the step.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

from rheoforge.arrays import Floats
from rheoforge.runtime.flow.balance import Equilibrium, imbalance
from rheoforge.runtime.flow.floor import raised_floor, regularisation_for
from rheoforge.runtime.flow.tangent import Tangent
from rheoforge.runtime.flow.terms import Expansion, Iterate, Regularisation
from rheoforge.runtime.flow.viscous import LawFailure
from rheoforge.runtime.linear.system import NotPositiveDefinite
from rheoforge.runtime.nonlinear.layout import Layout
from rheoforge.runtime.nonlinear.line_search import search
from rheoforge.runtime.nonlinear.system import Step

# Below this change the slope is mostly rounding, and the full step is right.
_SMALL = 1e-7
# A step with less than this many times the energy of round-off is round-off, unless it is large.
_NOISE, _NOISIEST = 1e6, 1e-3
_ROUND_OFF = 1e-12
_ACCURACY = 0.1  # of the line search
_STEEP = 1e8
_PATIENCE = 15  # the floor rises after this many steps that have not halved the change


class FlowSystem:
    """The flow's side of `System`.

    `first_step` is the linear solve that gave the first iterate, from `previous` or else from rest.
    """

    def __init__(
        self, tangent: Tangent, first_step: Floats | None, previous: Iterate | None = None
    ) -> None:
        self._tangent, self._equations = tangent, tangent.equations
        self._unknowns, self._laws = tangent.equations.unknowns, tangent.equations.laws
        self.layout: Layout = self._unknowns
        self.is_linear = tangent.equations.is_linear
        self._lowest_floor = 1e-6 * tangent.equations.floors.speed / tangent.equations.data.length
        self._least_change, self._idle_steps = math.inf, 0
        self.has_raised_floor = False
        self._borne = 0.0  # the greatest stress that the flow has been seen to bear in balance
        self.equilibrium: Equilibrium | None = None  # of the last step, if that was measured
        self._previous = previous
        self._predicted: Iterate | None = None  # has the forces that the last step foresaw
        self._solved, self._last_change = first_step, 1.0
        self._picard_until = math.inf  # the change below which Newton's tangent is trusted
        self.guard, self._damping = None, 1.0
        if tangent.equations.inertia:
            from rheoforge.runtime.flow.inertia.guard import Guard  # only such runs need it

            self.guard = Guard(tangent)

    def linearise(self, point: Iterate) -> tuple[Iterate, Tangent]:
        """Fit the floors to the flow, and assemble the tangent.

        The floor rises if rounding spoils the matrix, or if the steps have stopped shrinking.
        """
        equations = self._equations
        if self.guard and equations.has_linear_resistance:
            self.guard.require_progress(self._idle_steps)
        if self._idle_steps >= _PATIENCE:
            self._raise_floor(point)
        while True:
            equations.friction.press(self._predicted or point)
            floors, old = self._floors(point), equations.floors
            if not (0.5 < floors.rate / old.rate < 2 and 0.5 < floors.speed / old.speed < 2):
                equations.regularise(floors)
                point = equations.evaluate(point.state)
            equations.friction.press(self._predicted or point)
            damping = self._damping = float(self._last_change < self._picard_until)
            at = Expansion(point.state, point.strain, self._previous, self._solved, damping)
            try:
                self._tangent.assemble(at)
                return point, self._tangent
            except NotPositiveDefinite:
                if not self._raise_floor(point):
                    raise
                self._previous = self._solved = None

    def descends(self, point: Iterate, direction: Floats) -> bool:
        """Tell whether the energy falls along `direction`."""
        if self.guard and self._equations.has_linear_resistance:
            return True
        return self._unknowns.work(direction, point.residual) < 0

    def change(self, point: Iterate, solved: Floats, direction: Floats) -> float:
        """Return the velocity's relative change, and the pressure's where the law feels it."""
        unknowns, state = self._unknowns, point.state + direction
        change = max(map(unknowns.norm, [solved] if direction is solved else [direction, solved]))
        change /= unknowns.norm(state) or 1.0
        if self._laws.uses_pressure and (stress := self._equations.mean_stress(point)) > 0:
            pressure = unknowns.rms_pressure(solved) / (unknowns.rms_pressure(state) + stress)
            # A pressure that makes the viscosity explode holds both changes down, but not this.
            imbalance = self._tangent.size(point.residual) / math.sqrt(point.dissipation)
            change = max(change, pressure, 0.01 * imbalance)
        if self._equations.friction.is_pressed:
            stress = self._equations.mean_stress(point) + unknowns.rms_pressure(state)
            stress += self._equations.friction.mean_traction(point.state)
            change = max(change, unknowns.rms_pressure(solved) / (stress or 1.0))
        return change

    def advance(self, step: Step[Iterate]) -> tuple[Iterate, float]:
        """Take a step. If a general tangent served badly, fall back on Picard's for a while."""
        self._previous, self._solved, self._last_change = step.start, step.solved, step.change
        self.equilibrium = self._predicted = None
        self._idle_steps += 1
        if step.change < self._least_change / 2:
            self._least_change, self._idle_steps = step.change, 0
        iterate, length = self._least_energy(step)
        is_poor = not self._tangent.is_solved or (self._laws.uses_pressure and length < 0.1)
        if self.guard and self._damping:
            iterate, share = self.guard.checked(step, iterate)
            length *= share
            is_poor |= share < 0.5 and not self.guard.may_give_up
        if is_poor:
            self._picard_until, self._solved = min(self._picard_until, step.change) / 3, None
        return iterate, length

    def is_round_off(self, step: Step[Iterate]) -> bool:
        """Tell whether a step has no more energy than rounding the pressure would give it."""
        energy = abs(self._unknowns.work(step.direction, step.start.residual))
        return step.change < _ROUND_OFF or (
            step.change < _NOISIEST and energy < _NOISE * self._tangent.noise(step.start.state)
        )

    def is_trivial(self, point: Iterate) -> bool:
        """Tell whether the pressure bears all the load, so that the fluid is at rest."""
        if self._equations.loads.is_pushed:
            return False
        pressure = self._unknowns.rms_pressure(point.state)
        friction, inertia = self._equations.friction, self._equations.inertia
        if inertia and inertia.is_in_time:  # a rigid motion has no stress, but may be gaining speed
            energy = inertia.greatest * self._unknowns.norm(point.state) ** 2
            if energy > _ROUND_OFF**2 * pressure:
                return False
        drag = friction.mean_traction(point.state) if friction.is_pressed else 0.0
        return self._equations.mean_stress(point) + drag <= _ROUND_OFF * pressure

    def imbalance(self, step: Step[Iterate], point: Iterate) -> float:
        """Return how far the law's stress at `point` is from that which `step` predicted."""
        if self._equations.has_linear_resistance and not len(self._equations.friction.dragging):
            return 0.0
        self.equilibrium = Equilibrium.after(step, self._tangent)
        error, floors = imbalance(self._tangent, point, self.equilibrium), self._equations.floors
        if error < 0.1 and floors.rate * self._equations.data.length > 2 * floors.speed:
            # A floor that was raised for a plug holds only if the stress is as it was guessed.
            self._borne = max(self._borne, self._equations.mean_stress(point))
            if self._floors(point).rate < floors.rate / 10:
                return 1.0
        return error

    def forget_progress(self) -> None:
        """Stop counting the steps that have not shrunk, since the equations have changed."""
        self._least_change, self._idle_steps = math.inf, 0

    def _raise_floor(self, point: Iterate) -> bool:
        """Raise the lowest floor, and tell whether there was room to."""
        self.forget_progress()
        floor = self._floors(point).speed / self._equations.data.length
        is_linear = self._equations.has_linear_resistance
        raised = floor if is_linear else raised_floor(self._equations, point, floor)
        if raised > floor:
            self._lowest_floor, self.has_raised_floor = raised, True
        return raised > floor

    def _floors(self, point: Iterate) -> Regularisation:
        limits = self._borne, self._lowest_floor
        return regularisation_for(self._equations, point.state, point.rate, *limits)

    def _least_energy(self, step: Step[Iterate]) -> tuple[Iterate, float]:
        equations, unknowns = self._equations, self._unknowns
        start, direction = step.start, step.direction
        full, length = self._longest(step)
        if step.change < _SMALL or (self.guard and equations.has_linear_resistance):
            return full, length
        if self._laws.uses_pressure and step.change < _NOISIEST:
            # A step that is mostly pressure has no useful slope, so its residual must judge it.
            size = self._tangent.size
            if size(full.residual) < _ACCURACY * size(start.residual):
                return full, length
        # Both slopes are taken at the pressure of `full`.
        at_start = unknowns.work(start.residual, direction)
        at_start += unknowns.constraint_work(direction, full.residual)
        at_start -= unknowns.constraint_work(direction, start.residual)
        if equations.data.outlets:  # but a resistance's pressure follows its flow along the step
            flows = equations.constraints.measure(unknowns.free(direction))
            rises = unknowns.multipliers(direction) * flows
            at_start += length * rises[equations.constraints.outlets].sum()
            at_start -= length * equations.outlet_work(direction, direction)
        at_end, spring = unknowns.work(full.residual, direction), 0.0
        if full.inertial is not None and start.inertial is not None:
            # The spring has inertia's own force at `full`.
            spring = unknowns.work(full.inertial - start.inertial, direction) / length
            at_start, spring = at_start + 2 * length * min(spring, 0), abs(spring)
        if equations.friction.is_pressed:
            at_start, at_end = self._under_predicted_stress(step, full, length, at_start, at_end)
        accuracy = 0.5 if step.is_kept else _ACCURACY
        limit = length if length < 1 or self._laws.uses_pressure else 1e6
        if at_start >= 0 or abs(at_end) <= -accuracy * at_start or (at_end < 0 and limit == length):
            return full, length
        strain = (full.strain - start.strain) / length
        # Where the stress explodes along the step, the slope at its end would swamp the loads.
        known, place = (at_end, length) if at_end < -_STEEP * at_start else (at_start, 0.0)
        offset = known - equations.resistance(start, direction, strain, place) - spring * place

        def slope(length: float) -> float:
            return offset + equations.resistance(start, direction, strain, length) + spring * length

        length = search(slope, at_start, length, at_end, _ACCURACY, limit)
        state = start.state + length * direction
        if not self._laws.uses_pressure:
            state[unknowns.n_velocities :] = full.state[unknowns.n_velocities :]
        return equations.evaluate(state), length

    def _under_predicted_stress(
        self, step: Step[Iterate], full: Iterate, length: float, at_start: float, at_end: float
    ) -> tuple[float, float]:
        """Press the walls as the linear solve predicts, and return the two slopes that follow.

        That stress is in equilibrium, whereas a plug's own may be anything up to its yield stress.
        """
        friction, start = self._equations.friction, step.start
        work = partial(friction.work, start, step.direction, start.strain)
        slots = start.slots + length * self._tangent.apply_in_cells(step.direction)[1]
        friction.press(start)
        at_start -= work(0.0)
        friction.press(full)
        at_end -= work(length)
        self._predicted = replace(start, slots=slots)
        friction.press(self._predicted)
        return at_start + work(0.0), at_end + work(length)

    def _longest(self, step: Step[Iterate]) -> tuple[Iterate, float]:
        """Take the whole step, or as much of it as the law allows."""
        size, length = self._tangent.size, 1.0
        is_guarded = self._laws.uses_pressure and step.change >= _SMALL
        bound = 3 * size(step.start.residual) if is_guarded else math.inf
        while True:
            try:
                trial = self._equations.evaluate(step.start.state + length * step.direction)
                if not is_guarded or length < 1e-6 or size(trial.residual) <= bound:
                    return trial, length
            except LawFailure:
                if length < 1e-12:
                    raise
            length /= 3

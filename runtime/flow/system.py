"""The flow as a system for Newton's method: how to linearise it, and how far to step.

Most laws have an energy whose slope along a step s is  residual(x + t s) . s.  The step's length t
is the root of that slope. A law of the pressure has no energy, so its residual is watched too.
"""

from __future__ import annotations

import math

from rheoforge.arrays import Floats
from rheoforge.runtime.flow.start import floor_for
from rheoforge.runtime.flow.tangent import Tangent
from rheoforge.runtime.flow.terms import Expansion, Iterate
from rheoforge.runtime.flow.viscous import LawFailure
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


class FlowSystem:
    """The flow's side of `System`. `first_step` is the linear solve that gave the first iterate."""

    def __init__(self, tangent: Tangent, first_step: Floats | None) -> None:
        self._tangent, self._equations = tangent, tangent.equations
        self._unknowns, self._laws = tangent.equations.unknowns, tangent.equations.laws
        self.layout: Layout = self._unknowns
        self.is_linear = tangent.equations.is_linear
        self._lowest_floor = 1e-6 * tangent.equations.floor
        self._previous: Iterate | None = None
        self._solved, self._last_change = first_step, 1.0
        self._picard_until = math.inf  # the change below which Newton's tangent is trusted

    def linearise(self, point: Iterate) -> tuple[Iterate, Tangent]:
        """Fit the floor on the shear rate to the flow, and assemble the tangent."""
        equations = self._equations
        floor = max(floor_for(equations, point.state, point.rate), self._lowest_floor)
        if not 0.5 < floor / equations.floor < 2:
            equations.regularise(floor)
            point = equations.evaluate(point.state)
        damping = float(self._last_change < self._picard_until)
        at = Expansion(point.state, point.strain, self._previous, self._solved, damping)
        self._tangent.assemble(at)
        return point, self._tangent

    def descends(self, point: Iterate, direction: Floats) -> bool:
        """Tell whether the energy falls along `direction`."""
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
        return change

    def advance(self, step: Step[Iterate]) -> tuple[Iterate, float]:
        """Take a step. If a general tangent served badly, fall back on Picard's for a while."""
        self._previous, self._solved, self._last_change = step.start, step.solved, step.change
        iterate, length = self._least_energy(step)
        if self._laws.is_general and (not self._tangent.is_solved or length < 0.1):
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
        return self._equations.mean_stress(point) <= _ROUND_OFF * pressure

    def _least_energy(self, step: Step[Iterate]) -> tuple[Iterate, float]:
        equations, unknowns = self._equations, self._unknowns
        start, direction = step.start, step.direction
        full, length = self._longest(step)
        if step.change < _SMALL:
            return full, length
        # Both slopes are taken at the pressure of `full`.
        at_start = unknowns.work(start.residual, direction)
        at_start += unknowns.constraint_work(direction, full.residual)
        at_start -= unknowns.constraint_work(direction, start.residual)
        at_end = unknowns.work(full.residual, direction)
        accuracy = 0.5 if step.is_kept else _ACCURACY
        limit = length if length < 1 or self._laws.uses_pressure else 1e6
        if at_start >= 0 or abs(at_end) <= -accuracy * at_start or (at_end < 0 and limit == length):
            return full, length
        strain = (full.strain - start.strain) / length
        # Where the stress explodes along the step, the slope at its end would swamp the loads.
        known, place = (at_end, length) if at_end < -_STEEP * at_start else (at_start, 0.0)
        offset = known - equations.resistance(start, direction, strain, place)

        def slope(length: float) -> float:
            return offset + equations.resistance(start, direction, strain, length)

        length = search(slope, at_start, length, at_end, _ACCURACY, limit)
        state = start.state + length * direction
        if not self._laws.uses_pressure:
            state[unknowns.n_velocities :] = full.state[unknowns.n_velocities :]
        return equations.evaluate(state), length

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

"""Newton's method: primal-dual steps with a line search, finished on a kept tangent."""

from __future__ import annotations

import logging
import math
from typing import Any

from rheoforge.arrays import Floats
from rheoforge.runtime.flow.equations import Balance, Iterate, LawFailure
from rheoforge.runtime.flow.start import Start, floor_for
from rheoforge.runtime.flow.tangent import Tangent
from rheoforge.runtime.linear.system import NotPositiveDefinite, Stalled
from rheoforge.runtime.nonlinear.line_search import search
from rheoforge.runtime.nonlinear.mixing import Mixer

log = logging.getLogger("rheoforge")

# Below this update the slope is mostly rounding, and the full step is right.
_SMALL = 1e-7
# A step with less than this many times the energy of round-off is round-off.
_NOISE = 1e6
_NOISIEST = 1e-3
_ROUND_OFF = 1e-12
_ACCURACY = 0.1  # of the line search
_STEEP = 1e8
# A new tangent is kept if its step was below this times the square of what a tangent costs.
_KEEP = 3e-4
_EARLY_STEPS = 2
_FRESH_GAIN = 3.0  # the logarithm of the factor by which a step on a new tangent cuts the error


class Newton:
    """`iterate` and `history` are always whole, so an interrupted run can keep them."""

    def __init__(self, tangent: Tangent, tolerance: float, max_solves: int) -> None:
        self.tangent, self.tolerance, self.max_solves = tangent, tolerance, max_solves
        self.iterate: Iterate | None = None
        self.history: list[dict[str, Any]] = []
        self.failure = ""  # why it stopped short
        self.remark = ""
        self._first_solve: Floats | None = None
        self._last_solve: tuple[Iterate, Floats] | None = None

    def run(self, start: Start) -> bool:
        """Whether it converged."""
        self.iterate = start.iterate
        for index in range(start.solves):
            self._record(1.0, 1.0, index == 0)
        if start.at_rest:
            return True
        converged, self._first_solve, is_unscaled = False, start.step, start.is_unscaled
        del start  # or its vectors would stay in memory to the end
        try:
            converged = self._iterate(is_unscaled)
        except (LawFailure, Stalled) as error:
            self.failure = str(error)
        except NotPositiveDefinite:
            self.failure = self.tangent.why_indefinite()[1]
        if self.tangent.equations.slides_away(self.iterate):
            self.failure = "the walls' friction cannot bear the load at any speed"
            return False
        return converged

    def balance(self) -> Balance:
        """From the stress of the last linear solve, which is in equilibrium.

        The law's own is less so: near rest, a thinning fluid's stress is a steep function of a
        velocity that is known only to the tolerance.
        """
        assert self.iterate
        equations = self.tangent.equations
        if not self._last_solve:
            return equations.balance(self.iterate.state, self.iterate.residual, self.iterate.slots)
        base, step = self._last_solve
        change, slots = self.tangent.apply_in_cells(step)
        return equations.balance(base.state + step, base.residual + change, base.slots + slots)

    def _iterate(self, is_unscaled: bool) -> bool:
        assert self.iterate
        tangent, equations = self.tangent, self.tangent.equations
        current, previous = self.iterate, None
        solved, self._first_solve = self._first_solve, None
        keep = is_unscaled and (equations.is_linear or self._is_costly())
        # The first solve's matrix is also good for a few steps of Picard's kind.
        early = 0 if equations.is_linear else _EARLY_STEPS * keep
        mixer, last_update, lowest_floor = Mixer(equations), 1.0, 1e-6 * equations.floor
        picard_until = math.inf  # the update below which Newton's tangent is trusted
        while len(self.history) < self.max_solves:
            if not keep:
                floor = max(floor_for(equations, current.state, current.rate), lowest_floor)
                if not 0.5 < floor / equations.floor < 2:
                    equations.regularise(floor)
                    current = equations.evaluate(current.state)
                damping = float(last_update < picard_until)
                tangent.assemble(current.state, current.strain, previous, solved, damping)
                mixer = Mixer(equations)
            step = solved = tangent.solve(-current.residual, self._accuracy(last_update))
            mixed = mixer.mix(current.state, solved)
            if mixed is not solved and equations.work(mixed, current.residual) < 0:
                step = mixed
            update = self._update(current, solved, step)
            if not math.isfinite(update):
                self.failure = "a step overflowed"
                return False
            is_stalled = not keep and update > 0.5 * last_update
            is_noise = is_stalled and self._is_noise(current, step, update)
            previous = current
            current, length = self._advance(current, step, update, keep)
            self.iterate = current
            self._record(update, length, not keep)
            is_done = update <= self.tolerance or is_noise or self._rests(current)
            if is_done and tangent.is_solved and not early:
                if update > self.tolerance and is_noise:
                    self.remark = (
                        f"round-off limits the velocity to a relative error of {update:.0e}"
                    )
                self._last_solve = previous, solved
                if equations.is_linear and not is_noise:
                    self._settle_pressure()
                return True
            if early:
                early = early - 1 if length > 0.1 else 0
                keep = early > 0
            else:
                keep = tangent.is_solved and self._worth_keeping()
            if equations.materials.is_general and (not tangent.is_solved or length < 0.1):
                picard_until, solved = min(picard_until, update) / 3, None
            last_update = update
        self.failure = f"the limit of {self.max_solves} linear solves was reached"
        return False

    def _is_noise(self, current: Iterate, step: Floats, update: float) -> bool:
        energy = abs(self.tangent.equations.work(step, current.residual))
        return update < _ROUND_OFF or (
            update < _NOISIEST and energy < _NOISE * self.tangent.noise(current.state)
        )

    def _rests(self, current: Iterate) -> bool:
        """Whether the pressure bears all the load, and the velocity is only its round-off."""
        equations = self.tangent.equations
        if equations.is_pushed:
            return False
        return equations.mean_stress(current) <= _ROUND_OFF * equations.mean_pressure(current.state)

    def _settle_pressure(self) -> None:
        """In a long, thin domain the pressure magnifies what error the velocity has left."""
        assert self._last_solve
        equations, last_change = self.tangent.equations, math.inf
        while self.iterate and len(self.history) < self.max_solves:
            current, step = self.iterate, self._last_solve[1]
            change = equations.mean_pressure(step)
            scale = equations.mean_pressure(current.state) + equations.mean_stress(current)
            if change <= self.tolerance * scale or change > 0.1 * last_change:
                return
            step, last_change = self.tangent.solve(-current.residual, 1e-3), change
            self.iterate, self._last_solve = (
                equations.evaluate(current.state + step),
                (current, step),
            )
            self._record(self._update(current, step, step), 1.0, False)

    def _update(self, current: Iterate, solved: Floats, step: Floats) -> float:
        """The velocity's relative change, and the pressure's too where the law depends on it."""
        equations = self.tangent.equations
        state = current.state + step
        change = max(map(equations.speed, [step] if step is solved else [step, solved]))
        update = change / (equations.speed(state) or 1.0)
        if equations.materials.uses_pressure and (stress := equations.mean_stress(current)) > 0:
            pressure = equations.mean_pressure(solved) / (equations.mean_pressure(state) + stress)
            # A pressure that makes the viscosity explode holds both changes down, but not this.
            imbalance = self.tangent.size(current.residual) / math.sqrt(current.dissipation)
            update = max(update, pressure, 0.01 * imbalance)
        return update

    def _accuracy(self, last_update: float) -> float:
        """How well to solve: no better than the step can use."""
        if self.tangent.equations.is_linear:
            return 1e-2
        return max(min(1e-2, last_update), 1e-3, min(0.1, 0.1 * self.tolerance / last_update))

    def _is_costly(self) -> bool:
        tangent = self.tangent
        return tangent.backend.refresh_cost > 4 and not tangent.equations.materials.is_general

    def _worth_keeping(self) -> bool:
        """Whether the tangent at hand would finish sooner than a new one, judged by its record."""
        cost = 1 + self.tangent.backend.refresh_cost  # in solves on a kept tangent
        age = next(n for n, entry in enumerate(reversed(self.history)) if entry["tangent"])
        update, length = self.history[-1]["update"], self.history[-1]["step"]
        if not 0.4 < length < 2.5:
            return False
        if not age:
            # The tangent also holds the stress that the step before predicted.
            before = self.history[-2]["update"] if len(self.history) > 1 else 0.0
            return bool(max(update, 0.03 * before) < min(_KEEP * cost**2, 0.1))
        span = min(age, 2)
        gain = math.log(self.history[-1 - span]["update"] / update) / span
        left = math.log(update / self.tolerance)
        return gain > 0 and left / gain <= cost + left / _FRESH_GAIN

    def _advance(
        self, current: Iterate, step: Floats, update: float, kept: bool
    ) -> tuple[Iterate, float]:
        """Moves along `step` to about where the energy is least."""
        equations = self.tangent.equations
        full, length = self._longest(current, step, update)
        if update < _SMALL:
            return full, length
        # Both slopes are taken at the pressure of `full`.
        at_start = equations.work(current.residual, step)
        at_start += equations.constraint_work(step, full.residual)
        at_start -= equations.constraint_work(step, current.residual)
        at_end = equations.work(full.residual, step)
        accuracy = 0.5 if kept else _ACCURACY
        limit = length if length < 1 or equations.materials.uses_pressure else 1e6
        if at_start >= 0 or abs(at_end) <= -accuracy * at_start or (at_end < 0 and limit == length):
            return full, length
        strain = (full.strain - current.strain) / length
        # Where the stress explodes along the step, the slope at its end would swamp the loads.
        known, place = (at_end, length) if at_end < -_STEEP * at_start else (at_start, 0.0)
        offset = known - equations.resistance(current, step, strain, place)

        def slope(length: float) -> float:
            return offset + equations.resistance(current, step, strain, length)

        length = search(slope, at_start, length, at_end, _ACCURACY, limit)
        state = current.state + length * step
        if not equations.materials.uses_pressure:
            state[equations.n_velocities :] = full.state[equations.n_velocities :]
        return equations.evaluate(state), length

    def _longest(self, current: Iterate, step: Floats, update: float) -> tuple[Iterate, float]:
        """The whole step, or as much as the law allows.

        A law of the pressure has no energy, so there the residual must not grow much either.
        """
        tangent, length = self.tangent, 1.0
        is_guarded = tangent.equations.materials.uses_pressure and update >= _SMALL
        bound = 3 * tangent.size(current.residual) if is_guarded else math.inf
        while True:
            state = current.state + length * step
            try:
                trial = tangent.equations.evaluate(state)
                if not is_guarded or length < 1e-6 or tangent.size(trial.residual) <= bound:
                    return trial, length
            except LawFailure:
                if length < 1e-12:
                    raise
            length /= 3

    def _record(self, update: float, length: float, fresh: bool) -> None:
        self.history.append({"update": update, "step": length, "tangent": fresh})
        kind = "new tangent" if fresh else "kept tangent"
        log.info(f"{len(self.history):3d}  update {update:.2e}  step {length:.3g}  {kind}")

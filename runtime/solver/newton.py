"""Newton's method: primal-dual steps with a line search, finished on a kept tangent."""

from __future__ import annotations

import logging
import math
import os
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.runtime.linear.system import NotPositiveDefinite
from rheoforge.runtime.solver.equations import Balance, Equations, Iterate, LawFailure
from rheoforge.runtime.solver.line_search import search
from rheoforge.runtime.solver.start import Start, floor_for
from rheoforge.runtime.solver.tangent import Tangent

logger = logging.getLogger("rheoforge")

_MEMORY = 8
# Below this update the slope is mostly rounding, and the full step is right.
_SMALL = 1e-7
# A step with less than this many times the energy of round-off is round-off.
_NOISE = 1e6
E = lambda n, d: float(os.environ.get(n, d))


class Mixer:
    """Anderson's mixing of the steps that one tangent gives."""

    def __init__(self, equations: Equations) -> None:
        self._equations = equations
        self._last: tuple[Floats, Floats] | None = None
        self._changes: list[tuple[Floats, Floats]] = []  # of the step, and of state + step
        self._gram = np.zeros((0, 0))

    def mix(self, state: Floats, step: Floats) -> Floats:
        equations, last = self._equations, self._last
        self._last = step, state + step
        if last is None:
            return step
        change = step - last[0]
        self._changes = [*self._changes[1 - _MEMORY :], (change, self._last[1] - last[1])]
        kept = len(self._changes) - 1
        gram = np.empty((kept + 1, kept + 1))
        gram[:kept, :kept] = self._gram[len(self._gram) - kept :, len(self._gram) - kept :]
        weighted = equations.momentum(change)
        gram[kept] = gram[:, kept] = [equations.work(weighted, own) for own, _ in self._changes]
        self._gram, weighted = gram, equations.momentum(step)
        overlaps = np.array([equations.work(weighted, own) for own, _ in self._changes])
        scale = 1 / np.sqrt(np.maximum(np.diag(gram), 1e-300))
        shares = scale * np.linalg.lstsq(scale[:, None] * gram * scale, scale * overlaps, 1e-10)[0]
        mixed = step.copy()
        for share, (_, moved) in zip(shares, self._changes, strict=True):
            mixed -= share * moved
        return mixed


@dataclass(eq=False)
class Newton:
    """`iterate` and `history` are always whole, so an interrupted run can keep them."""

    tangent: Tangent
    tolerance: float
    max_solves: int
    iterate: Iterate | None = None
    history: list[dict[str, Any]] = field(default_factory=list)
    failure: str = ""  # why it stopped short
    _last_solve: tuple[Iterate, Floats] | None = None

    def run(self, start: Start) -> bool:
        """Whether it converged."""
        self.iterate = start.iterate
        for index in range(start.solves):
            self._record(1.0, 1.0, index == 0)
        if start.at_rest:
            return True
        try:
            return self._iterate(start)
        except LawFailure as error:
            self.failure = str(error)
        except NotPositiveDefinite:
            self.failure = "the viscosity varies over too wide a range to factorise the tangent"
        return False

    def balance(self) -> Balance:
        """From the stress of the last linear solve, which is in equilibrium.

        The law's own is less so: near rest, a thinning fluid's stress is a steep function of a
        velocity that is known only to the tolerance.
        """
        assert self.iterate
        equations = self.tangent.equations
        base, step = self._last_solve or (self.iterate, np.zeros(equations.size))
        residual, slots = (
            equations.evaluate(base.state, base.strain).residual,
            equations.slots.copy(),
        )
        if self._last_solve:
            residual += self.tangent.apply(step)
            slots += equations.slots
        return equations.balance(base.state + step, residual, slots)

    def _iterate(self, start: Start) -> bool:
        tangent, equations = self.tangent, self.tangent.equations
        current, previous, last_step = start.iterate, None, start.step
        is_linear = equations.materials.is_linear and equations.friction.is_linear
        keep = tangent.count > 0 and is_linear and not equations.materials.is_general
        mixer, last_update, damping, strain = Mixer(equations), 1.0, 1.0, None
        lowest_floor = 1e-6 * equations.floor
        while len(self.history) < self.max_solves:
            if not keep:
                floor = max(floor_for(equations, current.state, current.rate), lowest_floor)
                if not 0.5 < floor / equations.floor < 2:
                    equations.regularise(floor)
                    current = equations.evaluate(current.state, current.strain)
                if last_step is not None and strain is None:
                    strain = equations.strain(last_step)
                tangent.assemble(
                    current.state, current.strain, previous, last_step, strain, damping
                )
                mixer = Mixer(equations)
            last_step = tangent.solve(-current.residual, self._accuracy(last_update, is_linear))
            step = mixer.mix(current.state, last_step)
            if not equations.work(step, current.residual) < 0:
                step = last_step
            speed = equations.speed(current.state + step)
            update = max(equations.speed(step), equations.speed(last_step)) / (speed or 1.0)
            if not math.isfinite(update):
                self.failure = "a step overflowed"
                return False
            stalled = update > 0.5 * last_update and not keep
            is_noise = stalled and (
                abs(equations.work(step, current.residual)) < _NOISE * tangent.noise(current.state)
            )
            step_strain = equations.strain(step)
            strain = step_strain if step is last_step else None
            previous = current
            current, length = self._advance(current, step, step_strain, update, keep)
            self.iterate = current
            self._record(update, length, not keep)
            if update <= self.tolerance or is_noise:
                self._last_solve = previous, last_step
                return True
            keep = self._worth_keeping(keep, update, last_update, length)
            last_update = update
        self.failure = f"the limit of {self.max_solves} linear solves was reached"
        return False

    def _accuracy(self, last_update: float, is_linear: bool) -> float:
        """How well to solve: no better than the step can use."""
        if is_linear:
            return 1e-2
        return max(min(1e-2, last_update), 1e-3, min(0.1, 0.1 * self.tolerance / last_update))

    def _worth_keeping(self, kept: bool, update: float, last_update: float, length: float) -> bool:
        cost = 2 + self.tangent.backend.refresh_cost
        if not 0.5 < length < 2:
            return False
        if not kept:
            return update < E("KEEP", 0.02)
        return update / last_update < min(E("RHO", 0.6), E("GAIN", 0.03) ** (1 / cost))

    def _advance(
        self, current: Iterate, step: Floats, strain: Floats, update: float, kept: bool
    ) -> tuple[Iterate, float]:
        """Moves along `step` to about where the energy is least."""
        equations, n = self.tangent.equations, self.tangent.equations.n_velocities
        longest, full = 1.0, None
        while full is None:
            try:
                full = equations.evaluate(
                    current.state + longest * step, current.strain + longest * strain
                )
            except LawFailure:
                if (longest := longest / 4) < 1e-12:
                    raise
        if update < _SMALL:
            return full, longest
        # Both slopes are taken at the pressure of `full`.
        shift = full.residual - current.residual
        pressure_work = np.einsum(
            "c,c->", equations.pressures(step)[:, 0], equations.pressures(shift)[:, 0]
        )
        tie_work = equations.multipliers(step) @ equations.multipliers(shift)
        at_start = (
            equations.work(current.residual, step) + equations.team.sum(pressure_work) + tie_work
        )
        at_end = equations.work(full.residual, step)
        accuracy = E("KACC", 0.7) if kept else E("ACC", 0.1)
        if not at_start < 0 or abs(at_end) <= -accuracy * at_start or (longest < 1 and at_end < 0):
            return full, longest
        offset = at_end - equations.resistance(current, step, strain, longest)
        length = search(
            lambda length: offset + equations.resistance(current, step, strain, length),
            at_start,
            longest,
            at_end,
            E("ACC", 0.1),
            E("LONG", 1e6) if longest == 1 else longest,
        )
        if length == longest:
            return full, length
        state = current.state + length * step
        if not equations.materials.uses_pressure:
            state[n:] = full.state[n:]
        return equations.evaluate(state), length

    def _record(self, update: float, length: float, fresh: bool) -> None:
        self.history.append({"update": update, "step": length, "tangent": fresh})
        kind = "new tangent" if fresh else "kept tangent"
        logger.info("%3d  update %.2e  step %.3g  %s", len(self.history), update, length, kind)

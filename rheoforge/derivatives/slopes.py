"""The derivatives R_q and A_q of a solved model's equations and arrays, along one input's line."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np

from rheoforge.derivatives.stencils import (
    ABOVE,
    BOTH,
    STEP,
    TRUSTED,
    Line,
    Sides,
    Stencil,
    best_step,
    geometric_step,
    moves_smoothly,
    on_any_side,
)
from rheoforge.discretisation import Discretisation
from rheoforge.errors import InputError
from rheoforge.model.model import Model
from rheoforge.results.results import Origin
from rheoforge.runtime.adjoint.flow import LinearisedFlow
from rheoforge.runtime.adjoint.linearised import Change, Linearised
from rheoforge.runtime.hho.basis import Polynomials
from rheoforge.runtime.native.clock import Clock
from rheoforge.runtime.nonlinear.system import Undefined

Bases = Mapping[str, Polynomials]

_ROUNDING = 1e-14  # a change of the equations by this share of their terms is none
# A linear solve's tolerance, as a multiple of the flow's own, and its least and greatest values.
_LOOSER, _FINEST, _COARSEST = 500, 1e-10, 1e-5


@dataclass(frozen=True, eq=False)
class Slope:
    """The `change` along a `line`. It has no `stencil` if it came from the laws' kernels.

    Where the mesh or a probe moves, `bases` has those of the stencil's two models. A field's
    `half` is a rough slope along half of its entries, which shows where those act.
    """

    line: Line
    change: Change
    stencil: Stencil | None = None
    bases: tuple[Bases, Bases] | None = None
    half: Slope | None = None
    gap: float = 0.0  # between the stencil's two quotients


class Slopes:
    """A solved model, `linear` at its solution. `notes` gains a word on each one-sided slope.

    If only some arrays are `wanted`, the slopes lack the others.
    """

    def __init__(
        self,
        origin: Origin,
        discretisation: Discretisation,
        notes: list[str],
        wanted: Collection[str] | None,
    ) -> None:
        self._model, self._discretisation, self._notes = origin.model, discretisation, notes
        flow = discretisation.bare_equations(origin.flow.basis)[0]
        clock = Clock()
        tangent = discretisation.tangent(flow, clock)
        tolerance = min(max(_LOOSER * origin.model.settings.tolerance, _FINEST), _COARSEST)
        self.linear: Linearised
        if origin.model.is_coupled:
            from rheoforge.runtime.adjoint.coupled import LinearisedCoupled  # few runs need it

            coupled = discretisation.coupled_equations(flow, {}), tangent, origin.settled, clock
            self.linear = LinearisedCoupled(*coupled, tolerance, wanted)
        else:
            state, floors = origin.settled
            self.linear = LinearisedFlow(tangent, state, floors, tolerance, wanted)

    def along(self, line: Line) -> Slope:
        """Return the slope along a line."""
        own = line.input
        if own.law_input and isinstance(self.linear, LinearisedFlow):
            change = self.linear.change_by_law(own.law_input, own.zones)
            return Slope(line, Change.mixed((float(line.scale.max()), change)))
        slope = self._by_differences(line)
        if not (own.is_field and slope.stencil):
            return slope
        half, offset = line.halved(), slope.stencil.offsets[0]
        change = Change.mixed((1 / offset, self._difference(half.model(offset))))
        return replace(slope, half=Slope(half, change))

    def _by_differences(self, line: Line) -> Slope:
        stencil = cache(line.stencil)
        first = on_any_side(partial(stencil, STEP))
        if step := geometric_step(self._model, first, line.is_zero):
            slope = on_any_side(lambda sides: self._moved(line, stencil(step, sides)))
            if slope.stencil and slope.stencil.sides != BOTH:
                self._notes.append(
                    f"{line.input.key}: the shape has a kink or a limit at this value, so the "
                    "derivatives are those of the side to which it "
                    + ("grows" if slope.stencil.sides == ABOVE else "falls")
                )
            return slope

        @cache
        def trial(step: float, sides: Sides) -> tuple[Slope, float | None]:
            return self._differenced(line, stencil(step, sides))

        def mismatch(step: float, only: Sides | None = None) -> float | None:
            try:
                return (trial(step, only) if only else on_any_side(partial(trial, step)))[1]
            except (InputError, Undefined):
                if step == STEP and not line.is_zero:
                    raise
                return 1.0

        if step := best_step(mismatch, line.is_zero):
            return on_any_side(partial(trial, step))[0]
        with suppress(InputError, Undefined):
            # Near a turning point the gap outweighs the slope, but shrinks with the step.
            near, far = trial(STEP, BOTH)[0], trial(10 * STEP, BOTH)[0]
            if near.gap < far.gap / 8:
                return near
        if step := best_step(partial(mismatch, only=ABOVE), line.is_zero):
            self._notes.append(
                f"{line.input.key}: the problem has a kink at this value, so the derivatives are "
                "those of the side to which it grows"
            )
            return trial(step, ABOVE)[0]
        return self._flat(*(on_any_side(partial(trial, h))[0] for h in (STEP, STEP**2)))

    def _flat(self, longer: Slope, shorter: Slope) -> Slope:
        """Return a slope that vanishes with the step, as that of q^2 at 0; or refuse the input."""
        if self.linear.size(shorter.change) > TRUSTED * self.linear.size(longer.change):
            raise InputError("the problem jumps at this value, or has no finite slope there")
        return shorter

    def _moved(self, line: Line, stencil: Stencil) -> Slope:
        if stencil.sides == BOTH and not moves_smoothly(self._model, stencil):
            raise InputError("the shape has a kink at this value")
        bases: list[Bases] = []

        def build(model: Model) -> Any:
            equations = self._equations(model)
            bases.append(self.linear.bases(equations))
            return equations

        terms = [
            (w, partial(build, m)) for w, m in zip(stencil.weights, stencil.models, strict=True)
        ]
        change = self.linear.change([*terms, (-sum(stencil.weights), self._own)])
        return Slope(line, change, stencil, (bases[0], bases[1]))

    def _differenced(self, line: Line, stencil: Stencil) -> tuple[Slope, float | None]:
        """Return a slope, and the share by which its two quotients differ, if anything changes."""
        first, second = map(self._difference, stencil.models)
        (a, b), weights = stencil.offsets, stencil.weights
        size = self.linear.size(first) / abs(a) + self.linear.size(second) / abs(b)
        if not np.isfinite(size):
            raise InputError("the problem has no finite value beside this one")
        gap = self.linear.size(Change.mixed((1 / a, first), (-1 / b, second)))
        change = Change.mixed((weights[0], first), (weights[1], second))
        has_changed = size * stencil.step > _ROUNDING
        return Slope(line, change, stencil, gap=gap), gap / size if has_changed else None

    def _difference(self, model: Model) -> Change:
        return self.linear.change([(1.0, partial(self._equations, model)), (-1.0, self._own)])

    def _own(self) -> Any:
        return self.linear.equations

    def _equations(self, model: Model) -> Any:
        neighbour = self._discretisation.neighbour(model)
        flow = neighbour.bare_equations()[0]
        return neighbour.coupled_equations(flow, {}) if model.is_coupled else flow

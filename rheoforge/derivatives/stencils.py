"""Difference formulas over the neighbours of a solved model, and the choice of their step.

With c(a) = (f(q + a) - f(q)) / a, the derivative is (b c(a) - a c(b)) / (b - a), to second order.
The offsets are (h, -2 h), or else (h, 2 h) where the input cannot fall or f has a kink. They are
uneven so that the two quotients differ if f is curved, even oddly. What is differenced is the
equations at a fixed state, never a solve, so about nine digits remain.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.errors import InputError
from rheoforge.inputs.input import Input, Inputs
from rheoforge.model.model import Model
from rheoforge.runtime.nonlinear.system import Undefined

Result = TypeVar("Result")
Sides = tuple[int, int]  # the offsets, in steps

STEP = 1e-5  # as a share of the input; it balances rounding and curvature
BOTH, ABOVE, BELOW = (1, -2), (1, 2), (-1, -2)
TRUSTED, _EXACT = 1e-3, 1e-7  # shares by which the two quotients may differ
_BENT = 1e-2  # and that by which a point's two rates may differ
_RUNG, _RUNGS = 1e3, 8  # the factor between the steps that are tried, and their most each way


@dataclass(frozen=True, eq=False)
class Line:
    """The models on a line through the solved one, on which the input is `value + t * scale`."""

    inputs: Inputs
    input: Input
    scale: Floats
    is_zero: bool  # if so, the input's size says nothing of what step suits it

    @staticmethod
    def along(inputs: Inputs, own: Input) -> Iterator[Line]:
        """Yield a line for each entry of a number or a list, or one that shifts a whole field."""
        sizes = abs(own.value)
        sizes = np.where(sizes > 0, sizes, sizes.max() or 1.0)
        if own.is_field and own.law_input:  # a kernel needs no step
            yield Line(inputs, own, np.ones(sizes.shape), False)
        elif own.is_field:
            # An entry that is next to nothing would otherwise be lost in the others' rounding.
            yield Line(inputs, own, np.maximum(sizes, 1e-3 * np.median(sizes)), not own.value.any())
        else:
            for unit in np.eye(sizes.size).reshape(-1, *sizes.shape):
                yield Line(inputs, own, unit * sizes, not (unit * own.value).any())

    def halved(self) -> Line:
        """Return the line along which only about half of a field's entries shift."""
        is_shifted = np.random.default_rng(0).permutation(self.scale.size) % 2 == 0
        return replace(self, scale=self.scale * is_shifted)

    def model(self, offset: float) -> Model:
        """Return the model at t = `offset`."""
        return self.inputs.model({self.input.key: self.input.value + offset * self.scale})

    def stencil(self, step: float, sides: Sides) -> Stencil:
        """Return the formula with this step."""
        offsets = sides[0] * step, sides[1] * step
        return Stencil(offsets, [*map(self.model, offsets)], sides)


@dataclass(frozen=True, eq=False)
class Stencil:
    """Two `models`, at `offsets` along a line."""

    offsets: tuple[float, float]
    models: list[Model]
    sides: Sides

    @property
    def step(self) -> float:
        return abs(self.offsets[0])

    @property
    def weights(self) -> tuple[float, float]:
        """The weights of the two models' differences from the solved one."""
        first, second = self.offsets
        return second / (second - first) / first, first / (first - second) / second


def on_any_side(attempt: Callable[[Sides], Result]) -> Result:
    """Try both sides, then each alone. If all fail, raise the refusal of the side above."""
    errors = []
    for sides in (BOTH, ABOVE, BELOW):
        try:
            return attempt(sides)
        except (InputError, Undefined) as error:
            errors.append(error)
    raise InputError(str(errors[1]))


def geometric_step(base: Model, stencil: Stencil, is_zero: bool) -> float | None:
    """Return the step for an input that moves the mesh or a probe, or None if it moves neither."""
    moved = stencil.models[0]
    pairs = (base.whole_mesh.points, moved.whole_mesh.points), (base.probes, moved.probes)
    shift = max(abs(new - old).max(initial=0) for old, new in pairs)
    share = shift / np.ptp(base.whole_mesh.points, axis=0).max()
    if not share:
        return None
    return stencil.step * (0.1 * STEP / share if is_zero or share < 1e-3 * STEP else 1.0)


def moves_smoothly(base: Model, stencil: Stencil) -> bool:
    """Return whether the mesh's points go toward both of a stencil's models at one rate."""
    first, second = (
        (model.whole_mesh.points - base.whole_mesh.points) / offset
        for model, offset in zip(stencil.models, stencil.offsets, strict=True)
    )
    return bool(abs(first - second).max() <= _BENT * abs(first).max())


def best_step(mismatch: Callable[[float], float | None], is_zero: bool) -> float | None:
    """Return a step at which the two quotients agree, or None if they never do.

    Rounding parts them at a short step, and curvature at a long one. A kink parts them at all.
    `mismatch` gives the share by which they differ, or None if nothing changes.
    """
    step, first = STEP, mismatch(STEP)
    least, has_changed = 1.0 if first is None else first, first is not None
    if (least <= _EXACT) if is_zero else (least <= TRUSTED or not has_changed):
        return step
    for factor in (1 / _RUNG, _RUNG):
        for trial in (STEP * factor ** np.arange(1, _RUNGS + 1 if is_zero else 2)).tolist():
            found = mismatch(trial)
            has_changed |= found is not None
            if found is not None and found < least / 2:
                step, least = trial, found
            elif least < 0.1 or (found is None and factor < 1):  # past the best, or past all effect
                break
            if least <= _EXACT:
                return step
    return step if least <= TRUSTED or not has_changed else None

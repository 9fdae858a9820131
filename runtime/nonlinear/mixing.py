"""Anderson's mixing of the steps that one tangent gives."""

from __future__ import annotations

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.runtime.flow.equations import Equations
from rheoforge.runtime.linear.vectors import add_combination

_MEMORY = 8


class Mixer:
    """It keeps the states and steps that it is given, so they must not change afterwards."""

    def __init__(self, equations: Equations) -> None:
        self._equations = equations
        self._last: tuple[Floats, Floats] | None = None
        self._changes: list[Floats] = []  # of the step
        self._moves: list[Floats] = []  # of state + step
        self._gram = np.zeros((0, 0))

    def mix(self, state: Floats, step: Floats) -> Floats:
        equations, last = self._equations, self._last
        self._last = state, step
        if last is None:
            return step
        change, move = step - last[1], state - last[0]
        move += change
        self._changes = [*self._changes[1 - _MEMORY :], change]
        self._moves = [*self._moves[1 - _MEMORY :], move]
        kept = len(self._changes) - 1
        gram = np.empty((kept + 1, kept + 1))
        gram[:kept, :kept] = self._gram[len(self._gram) - kept :, len(self._gram) - kept :]
        gram[kept] = gram[:, kept] = equations.mean_products(change, self._changes)
        self._gram, overlaps = gram, equations.mean_products(step, self._changes)
        scale = 1 / np.sqrt(np.maximum(np.diag(gram), 1e-300))
        shares = scale * np.linalg.lstsq(scale[:, None] * gram * scale, scale * overlaps, 1e-10)[0]
        mixed = step.copy()
        add_combination(mixed, self._moves, -shares)
        return mixed

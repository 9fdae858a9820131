"""Anderson's mixing of the steps that one linearisation gives.

With dS the differences of successive steps s, and dX those of the states, the mixed step is

    s - (dX + dS) a,    where a minimises |s - dS a|
"""

from __future__ import annotations

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.runtime.linear.vectors import add_combination
from rheoforge.runtime.nonlinear.layout import Layout

_MEMORY = 8


class Mixer:
    """Mixes each step with the last few. It keeps the arrays that it is given, so they must not
    change afterwards.
    """

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._last: tuple[Floats, Floats] | None = None
        self._changes: list[Floats] = []  # of the step
        self._moves: list[Floats] = []  # of state + step
        self._gram = np.zeros((0, 0))

    def mix(self, state: Floats, step: Floats) -> Floats:
        """Return the mixed step from `state`. The first time, that is `step` itself."""
        layout, last = self._layout, self._last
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
        gram[kept] = gram[:, kept] = layout.products(change, self._changes)
        self._gram, overlaps = gram, layout.products(step, self._changes)
        scale = 1 / np.sqrt(np.maximum(np.diag(gram), 1e-300))
        shares = scale * np.linalg.lstsq(scale[:, None] * gram * scale, scale * overlaps, 1e-10)[0]
        mixed = step.copy()
        add_combination(mixed, self._moves, -shares)
        return mixed

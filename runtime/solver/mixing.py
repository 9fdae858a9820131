"""Anderson's mixing of the steps that one tangent gives."""

from __future__ import annotations

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.runtime.solver.equations import Equations

_MEMORY = 8


class Mixer:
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

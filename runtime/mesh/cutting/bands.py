"""A function's values near points, and the bands into which its levels divide space.

The level is f = 0, with the bands -1 and 0 on its sides. Or each whole number is a level, and the
band is floor(f). Either way, band k lies between the levels k and k + 1.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rheoforge.arrays import Bools, Floats, Ints
from rheoforge.runtime.mesh.geometry import round_off, safe_divide

SNAP = 1e-6  # a point this close to a level, as a share of the cells' thickness, lies on it
NO_BAND = -(1 << 40)
_NEWTON_STEPS = 40


class Probe(NamedTuple):
    """A function at n points. One that lies on a level is in the bands on both its sides."""

    values: Floats
    gradients: Floats  # (n, dim)
    low: Ints  # the lowest band that each point is in
    high: Ints

    def distances(self, levels: Ints | Floats) -> Floats:
        """Return estimates (n,) of the distances to these levels."""
        return np.asarray(abs(self.values - levels) / np.linalg.norm(self.gradients, axis=1))


@dataclass(frozen=True, eq=False)
class Banded:
    """A function whose levels are borders. It takes points (n, dim), and a label (n,) for each."""

    function: Callable[[Floats, Ints], Floats]
    is_periodic: bool

    def bands(self, values: Floats) -> Ints:
        """Return the band of each value, or `NO_BAND` for NaN."""
        low, high = (-1e11, 1e11) if self.is_periodic else (-1, 0)
        return np.asarray(np.nan_to_num(np.floor(values).clip(low, high), nan=NO_BAND), np.int64)

    def nearest_levels(self, values: Floats) -> Floats:
        """Return the level that is nearest to each value."""
        return np.round(values) if self.is_periodic else np.zeros(len(values))

    def probe(self, points: Floats, labels: Ints, sizes: Floats) -> Probe:
        """Sample the function at points (n, dim) and just round them, in cells of these sizes."""
        n, dim = points.shape
        steps = SNAP * sizes + 4 * round_off(points)
        offsets = np.vstack([np.zeros(dim), np.eye(dim), -np.eye(dim)])[:, None] * steps[:, None]
        values = self.function((points + offsets).reshape(-1, dim), np.tile(labels, len(offsets)))
        values = values.reshape(len(offsets), n)
        gradients = ((values[1 : dim + 1] - values[dim + 1 :]) / (2 * steps)).T
        # A value that equals a level belongs to the bands on both sides, and NaN to all.
        low = self.bands(np.nextafter(np.fmin.reduce(values), -np.inf))
        high = np.where(low == NO_BAND, -NO_BAND, self.bands(np.fmax.reduce(values)))
        return Probe(values[0], gradients, low, high)

    def onto(self, points: Floats, labels: Ints, sizes: Floats, levels: Ints) -> Probe:
        """Move points (n, dim), in place, onto these levels by Newton's method, and probe them."""
        moving = np.arange(len(points))
        for _ in range(_NEWTON_STEPS):
            own = sizes[moving]
            steps = newton_steps(
                self.probe(points[moving], labels[moving], own), levels[moving], own
            )
            points[moving] += steps
            moving = moving[abs(steps).max(axis=1) > 1e-12 * own + round_off(points)]
            if not len(moving):
                break
        return self.probe(points, labels, sizes)

    def move_into(self, points: Floats, labels: Ints, sizes: Floats, bands: Ints) -> bool:
        """Move points (n, dim), in place, to just inside these bands. Return whether any moved."""
        moving, given = np.arange(len(points)), points.copy()
        for _ in range(_NEWTON_STEPS):
            values, own = self.function(points[moving], labels[moving]), bands[moving]
            is_low = (values <= own) & self._is_level(own)
            is_out = is_low | (values >= own + 1) & self._is_level(own + 1)
            if not len(moving := moving[is_out]):
                break
            probe = self.probe(points[moving], labels[moving], sizes[moving])
            margins = 0.01 * SNAP * sizes[moving] + round_off(points)
            beyond = margins * np.linalg.norm(probe.gradients, axis=1)
            targets = np.where(is_low[is_out], own[is_out] + beyond, own[is_out] + 1 - beyond)
            points[moving] += newton_steps(probe, targets, sizes[moving])
        points[moving] = given[moving]  # these found no way in
        return not np.array_equal(points, given)

    def _is_level(self, numbers: Ints) -> Bools:
        return np.asarray((numbers == 0) | self.is_periodic)


def newton_steps(probe: Probe, targets: Ints | Floats, sizes: Floats) -> Floats:
    """Return the steps (n, dim) along the gradient to the target values, at most `sizes` long."""
    slopes = np.linalg.norm(probe.gradients, axis=1)
    lengths = np.clip(safe_divide(targets - probe.values, slopes), -sizes, sizes)
    steps = probe.gradients * safe_divide(lengths, slopes)[:, None]
    return np.asarray(np.nan_to_num(steps, posinf=0.0, neginf=0.0))

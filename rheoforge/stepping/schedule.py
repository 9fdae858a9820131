"""When a problem's data jump in time, and how fast they vary, as their formulas tell.

An estimate of the error sees only the times that were solved, so it would miss a short pulse
between two of them. Interval arithmetic bounds each formula over a whole span of time, and spans
are halved until none can hide a jump, or much more than its two ends show.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.errors import InputError
from rheoforge.formula.evaluation import COORDINATES, Formula
from rheoforge.formula.quantity import Quantity
from rheoforge.formula.syntax import Node
from rheoforge.model.switches import Switches

MOST_JUMPS = 100_000
_HALVINGS = 44  # they leave a span of some 250 roundings of the end
_MOST_SPANS = 50_000  # that are halved at once, in the search for pulses
_FINE = 0.1  # the share of its whole range that a formula may cover in one span


class Jump(NamedTuple):
    """A jump in the data. They have their old values at `before`, and their new ones at `after`."""

    before: float
    after: float


class Schedule:
    """The jumps of some formulas from t = 0 to `end`, and their variation between the jumps.

    Each group of formulas comes with the parameters that it may name. A formula that also names
    the position is watched at the `points` (n, dim).
    """

    def __init__(
        self,
        groups: Iterable[tuple[Sequence[Formula], Mapping[str, Quantity]]],
        points: Floats,
        end: float,
    ) -> None:
        signals = [_Signals(formulas, parameters, points) for formulas, parameters in groups]
        signals = [own for own in signals if own.nodes]
        self.jumps = _jumps(signals, end)
        self._curves = [own.variation(end) for own in signals]

    def variation(self, start: float, stop: float) -> float:
        """Return the most that a formula rises and falls between two times, over its range."""
        totals = (np.interp([start, stop], *curve) for curve in self._curves)
        return max((float(after - before) for before, after in totals), default=0.0)

    def reached(self, start: float, variation: float) -> float:
        """Return when a formula has first varied by so much since `start`, or else infinity."""
        times = (
            np.interp(np.interp(start, times, totals) + variation, totals, times, right=np.inf)
            for times, totals in self._curves
        )
        return float(min(times, default=np.inf))


class _Signals:
    """The parts of some formulas that follow t: each whole one, and its factors of t alone."""

    def __init__(
        self, formulas: Sequence[Formula], parameters: Mapping[str, Quantity], points: Floats
    ) -> None:
        # To the model t is a parameter with a value, and here it must be free.
        free = {**parameters, "t": Quantity(lambda points: points[:, 0], "t")}
        self._switches = switches = Switches(formulas, free, ["t"])
        names, self._points = switches.names, points
        # A front that moves crosses some point at every time, so only t alone makes a jump.
        switches.nodes = [node for node in switches.nodes if names[node] == {"t"}]
        mixed = (node for node in switches.arguments if names[node] > {"t"})
        parts = (part for node in mixed for part in switches.arguments[node])
        self.nodes: list[Node] = [root for root in switches.roots if "t" in names[root]]
        self.nodes += [part for part in parts if names[part] == {"t"}]
        named = set[str]().union(*(names[node] for node in self.nodes))
        self._unknown = named - {"t", *COORDINATES}
        if named.isdisjoint(COORDINATES):
            self._points = points[:1]

    def may_jump(self, low: Floats, high: Floats) -> Floats:
        """Return whether a formula may jump, anywhere, in each span of time (n,)."""
        far = np.full((len(low), self._points.shape[1]), np.inf)
        return np.asarray(self._switches.crossing(-far, far, {"t": (low, high)}) != 0)

    def variation(self, end: float) -> tuple[Floats, Floats]:
        """Return times (n,), and the running total (n,) of the relative changes up to each."""
        low, high = np.zeros(1), np.full(1, end)
        times, values = [low, high], [self._bounds(own, own)[0] for own in (low, high)]
        ranges = np.zeros((len(self.nodes), 1, 1))
        for _ in range(_HALVINGS):
            least, most = self._bounds(low, high)
            # Rounding must not pass for a change in a formula that is constant.
            limit = np.fmax(_FINE * ranges, 1e-12 * np.fmin(abs(least), abs(most)))
            with np.errstate(invalid="ignore"):
                is_coarse = (most - least > limit).any(axis=(0, 1))
            if not 0 < is_coarse.sum() * len(self._points) <= _MOST_SPANS:
                break
            low, high = _halves(low[is_coarse], high[is_coarse])
            times.append(low[1::2])
            values.append(self._bounds(times[-1], times[-1])[0])
            ranges = _ranges(np.concatenate(values, axis=2))
        order = np.argsort(every := np.concatenate(times))
        every, samples = every[order], np.concatenate(values, axis=2)[:, :, order]
        with np.errstate(all="ignore"):
            changes = abs(np.diff(samples)) / _ranges(samples)
        changes = np.nan_to_num(changes, posinf=0.0).max(axis=(0, 1))
        changes[np.diff(every) < 1.5 * end / 2**_HALVINGS] = 0.0  # these are the jumps
        # A span that was fine enough may still hold a small jump, which then counts as a slope.
        return every, np.append(0.0, changes.cumsum())

    def _bounds(self, low: Floats, high: Floats) -> Floats:
        """Return the least and greatest values (2, nodes, points, n) in n spans of time."""
        places, count = self._points.repeat(len(low), axis=0), len(self._points)
        ranges = dict.fromkeys(self._unknown, (np.ones(1), np.ones(1)))
        ranges["t"] = np.tile(low, count), np.tile(high, count)
        found = self._switches.bounds(places, places, ranges)
        ends = [
            [np.broadcast_to(found[n][side], len(places)) for n in self.nodes] for side in (0, 1)
        ]
        return np.reshape(ends, (2, len(self.nodes), count, len(low)))


def _ranges(samples: Floats) -> Floats:
    """Return each node's widest range in time (nodes, 1, 1), from values (nodes, points, n)."""
    finite = np.where(np.isfinite(samples), samples, np.nan)
    widths = np.fmax.reduce(finite, axis=2) - np.fmin.reduce(finite, axis=2)
    sizes = np.fmax.reduce(abs(finite), axis=2)
    widest = np.fmax.reduce(np.fmax(widths, 1e-9 * sizes), axis=1, initial=0.0)
    return np.asarray(widest[:, None, None])


def _halves(low: Floats, high: Floats) -> tuple[Floats, Floats]:
    middle = (low + high) / 2
    return np.column_stack([low, middle]).ravel(), np.column_stack([middle, high]).ravel()


def _jumps(signals: Sequence[_Signals], end: float) -> list[Jump]:
    """Return the jumps in order, each between two times that rounding only just tells apart."""
    low, high = np.zeros(1), np.full(1, end)
    for _ in range(_HALVINGS if signals else 0):
        low, high = _halves(low, high)
        is_kept = np.any([own.may_jump(low, high) for own in signals], axis=0)
        low, high = low[is_kept], high[is_kept]
        if len(low) > 2 * MOST_JUMPS:  # a jump on the border of two spans is in both
            raise InputError(
                f"time: the formulas of t may jump more than {MOST_JUMPS:,} times before the end; "
                "give an earlier end, or smooth data"
            )
        if not len(low):
            return []
    if not signals:
        return []
    is_first = np.append(True, low[1:] - high[:-1] > 1e-11 * end)
    return list(map(Jump, low[is_first].tolist(), high[np.roll(is_first, -1)].tolist()))

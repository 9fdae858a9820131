"""Splitting simplices until no level of a function passes through any of them.

An edge whose ends lie in different bands is split at its root, so every new vertex lies on the true
border. A plane is then cut exactly. The chord c of a border with the curvature K misses it by

    gap = K c^2 / 8,

and simplices are first divided until that is a small share of c, however small the cells are.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rheoforge.arrays import Bools, Floats, Ints
from rheoforge.runtime.mesh.cutting.bands import NO_BAND, Banded
from rheoforge.runtime.mesh.cutting.tiling import (
    Tiling,
    edge_keys,
    first_of_each,
    row_numbers,
    subsets,
    without_noise,
)

# The largest gap over chord, by dimension. In 3D the faces grow in number as its inverse square.
_BULGE = {2: 0.02, 3: 0.1}
_FACETED = 0.11  # an edge of the mesh with its ends on the border may have this much: an octagon's
_REFINEMENTS = 8
_MOST_BANDS = 64  # a cell that spans more is left whole
_ROOT_WIDTH = 1e-13
_CUTS = 12  # each halves the number of bands along an edge


class _Crossings(NamedTuple):
    """The edges (n, e) of some simplices, and where a level crosses them."""

    is_crossed: Bools
    levels: Ints
    numbers: Ints  # for the crossed ones, their rows in the arrays below
    simplices: Ints  # (k,)
    ends: Ints  # (k, 2)
    shares: Floats  # (k,)


def slice_cells(tiling: Tiling, banded: Banded, cells: Bools, by_cell: bool) -> Ints:
    """Split the simplices of the marked cells, and return the band (n,) of every simplex.

    The labels that the function gets are numbers of simplices. It may depend on their codes, and
    with `by_cell` on their cells. A simplex that was left alone has `NO_BAND`. A cell that
    spans too many bands is left alone, and loses its mark in `cells`.
    """
    slicer = _Slicer(tiling, banded, cells, by_cell)
    fresh = slicer.active()
    low, high = slicer.corner_bands(fresh)
    slicer.cells[tiling.cells[fresh[low.max(axis=1) - high.min(axis=1) > _MOST_BANDS]]] = False
    for _ in range(_REFINEMENTS):
        fresh = slicer.refine(slicer.active(fresh))
    fresh = slicer.active()
    for _ in range(_CUTS):
        fresh = slicer.cut(slicer.active(fresh))
    return slicer.bands()


class _Slicer:
    """The steps of `slice_cells`. Each takes the simplices to look at, and returns the new ones."""

    def __init__(self, tiling: Tiling, banded: Banded, cells: Bools, by_cell: bool) -> None:
        self.cells, self._tiling, self._banded, self._by_cell = cells, tiling, banded, by_cell
        self._edges = subsets(tiling.mesh.dimension + 1, 2)
        self._is_on = np.zeros(0, dtype=bool)  # which vertices lie on a level

    def active(self, among: Ints | None = None) -> Ints:
        is_active = self.cells[self._tiling.cells]
        return np.flatnonzero(is_active) if among is None else among[is_active[among]]

    def corner_bands(self, own: Ints) -> tuple[Ints, Ints]:
        """Return the lowest and the highest band (n, dim + 1) of each corner."""
        tiling, corners = self._tiling, self._tiling.simplices[own]
        homes = own.repeat(corners.shape[1])
        numbers = self._numbers(corners.ravel(), homes)
        first = first_of_each(numbers)
        vertices = corners.ravel()[first]
        probe = self._banded.probe(tiling.places[vertices], homes[first], tiling.sizes[vertices])
        low, high, levels = probe.low, probe.high, self._banded.nearest_levels(probe.values)
        is_on = np.append(self._is_on, np.zeros(len(tiling.points) - len(self._is_on), dtype=bool))
        is_on[vertices[low < high]] = True
        # A vertex that was added on a chord of the border stands for a point of the border.
        parents = tiling.parents[vertices]
        spans = np.linalg.norm(np.subtract(*tiling.places[parents.T]), axis=1)
        is_near = (parents[:, 0] >= 0) & (probe.distances(levels) < _FACETED * spans)
        while (is_new := is_near & (low == high) & is_on[parents].all(axis=1)).any():
            low[is_new], high[is_new] = levels[is_new] - 1, levels[is_new]
            is_on[vertices[is_new]] = True
        self._is_on = is_on
        return low[numbers].reshape(corners.shape), high[numbers].reshape(corners.shape)

    def refine(self, own: Ints) -> Ints:
        """Halve the edges that keep the chords from following the border."""
        if not len(own):
            return own
        low, high = self.corner_bands(own)
        found = self._dipping_edges(own, low, high), self._edges_by_long_chords(own, low, high)
        rows, edges = np.concatenate(found, axis=1)
        ends = self._tiling.simplices[own[rows, None], self._edges[edges]]
        first = first_of_each(edge_keys(ends))
        if not len(first):
            return first
        return self._tiling.split(own[rows[first]], ends[first], np.full(len(first), 0.5))

    def cut(self, own: Ints) -> Ints:
        """Split each crossed edge at one of its roots."""
        if not len(own):
            return own
        found = self._crossings(own, *self.corner_bands(own))
        if not len(found.ends):
            return own[:0]
        return self._tiling.split(found.simplices, found.ends, found.shares)

    def bands(self) -> Ints:
        """Return the band of every simplex: that of its corners, or else that of its middle."""
        tiling, own = self._tiling, self.active()
        low, high = self.corner_bands(own)
        has_value = (low != NO_BAND).all(axis=1)
        low, high = low.max(axis=1), high.min(axis=1)
        found, is_open = np.where(has_value & (low == high), low, NO_BAND), has_value & (low < high)
        middles = tiling.points[tiling.simplices[own[is_open]]].mean(axis=1)
        values = self._banded.function(tiling.follow(own[is_open], middles), own[is_open])
        is_level = values == self._banded.nearest_levels(values)
        found[is_open] = np.where(is_level, NO_BAND, self._banded.bands(values))
        bands = np.full(len(tiling.cells), NO_BAND)
        bands[own] = found
        return bands

    def _numbers(self, items: Ints, homes: Ints) -> Ints:
        """Number vertices or edges, apart for the simplices in which the function may differ."""
        tiling = self._tiling
        return row_numbers(items, tiling.codes[homes], tiling.cells[homes] * self._by_cell)

    def _crossings(self, own: Ints, low: Ints, high: Ints) -> _Crossings:
        tiling, (tails, heads) = self._tiling, self._edges.T
        rises, falls = high[:, tails] < low[:, heads], high[:, heads] < low[:, tails]
        sums = np.where(rises, high[:, tails] + low[:, heads], high[:, heads] + low[:, tails])
        levels, (rows, edges) = (sums + 1) // 2, np.nonzero(rises | falls)
        ends = tiling.simplices[own[rows, None], self._edges[edges]]
        ends = np.where(rises[rows, edges, None], ends, ends[:, ::-1])
        numbers = np.zeros(rises.shape, dtype=np.int64)
        _, first, numbers[rows, edges] = np.unique(
            edge_keys(ends), return_index=True, return_inverse=True
        )
        simplices, ends, targets = own[rows[first]], ends[first], levels[rows, edges][first]
        shares = self._roots(simplices, ends, targets)
        return _Crossings(rises | falls, levels, numbers, simplices, ends, shares)

    def _roots(self, simplices: Ints, ends: Ints, levels: Ints) -> Floats:
        """Return how far (k,) along edges (k, 2) the function rises through these levels.

        Each step samples the bracket's middle, and just either side of the secant's root.
        """
        tails, heads = self._tiling.points[ends.T]

        def excess(own: Ints, shares: Floats) -> Floats:
            points = tails[own] + shares[..., None] * (heads - tails)[own]
            homes = np.tile(simplices[own], len(shares))
            places = self._tiling.follow(homes, points.reshape(len(homes), -1))
            return self._banded.function(places, homes).reshape(shares.shape) - levels[own]

        own, bracket = np.arange(len(ends)), np.array([[0.0], [1.0]]).repeat(len(ends), axis=1)
        values = excess(own, bracket) if len(own) else bracket
        while len(own := own[bracket[1, own] - bracket[0, own] > _ROOT_WIDTH]):
            (low, high), (below, above) = bracket[:, own], values[:, own]
            secant = low + (high - low) * np.nan_to_num(below / (below - above), nan=0.5).clip(0, 1)
            offsets = np.outer([-1, 1], np.maximum((high - low) ** 2 / 8, _ROOT_WIDTH / 4))
            inner = np.sort(
                np.vstack([(secant + offsets).clip(low, high), (low + high) / 2]), axis=0
            )
            shares, found = (
                np.vstack([low, inner, high]),
                np.vstack([below, excess(own, inner), above]),
            )
            first = np.vstack([found[1:-1] >= 0, np.ones(len(own), bool)]).argmax(axis=0)
            rows, columns = first + np.arange(2)[:, None], np.arange(len(own))
            bracket[:, own], values[:, own] = shares[rows, columns], found[rows, columns]
        last = np.nan_to_num(values[0] / (values[0] - values[1]), nan=0.5).clip(0, 1)
        return np.asarray(bracket[0] + last * (bracket[1] - bracket[0]))

    def _dipping_edges(self, own: Ints, low: Ints, high: Ints) -> Ints:
        """Return the rows and the edges (2, k) whose middles lie deep in a band that no end has."""
        tiling = self._tiling
        ends = tiling.simplices[own][:, self._edges]
        homes = own.repeat(len(self._edges))
        keys = np.unique(edge_keys(ends).ravel(), return_inverse=True)[1]
        rows, edges = np.divmod(first_of_each(self._numbers(keys, homes)), len(self._edges))
        low, high = (bands[rows[:, None], self._edges[edges]] for bands in (low, high))
        low, high, ends = low.max(axis=1), high.min(axis=1), ends[rows, edges]
        middles = tiling.follow(own[rows], tiling.points[ends].mean(axis=1))
        bands = self._banded.bands(self._banded.function(middles, own[rows]))
        kept = np.flatnonzero((low < high) | (low == high) & (bands != low))
        rows, edges, ends, is_chord = rows[kept], edges[kept], ends[kept], (low < high)[kept]
        probe = self._banded.probe(middles[kept], own[rows], tiling.sizes[ends].mean(axis=1))
        depths = probe.distances(self._banded.nearest_levels(probe.values))
        lengths = np.linalg.norm(np.subtract(*tiling.places[ends.T]), axis=1)
        is_deep = depths > lengths * np.where(is_chord, _FACETED, _BULGE[tiling.mesh.dimension])
        is_deep &= probe.low == probe.high
        return np.array([rows[is_deep], edges[is_deep]])

    def _edges_by_long_chords(self, own: Ints, low: Ints, high: Ints) -> Ints:
        """Return the rows and the edges (2, k) to halve in triangles whose chord strays too far.

        Halving an edge that the border does not cross adds one that it crosses along the chord.
        """
        tiling, found = self._tiling, self._crossings(own, low, high)
        corners = subsets(tiling.mesh.dimension + 1, 3)
        sides = np.array([np.flatnonzero(np.isin(self._edges, own).all(1)) for own in corners])
        marks = np.concatenate([found.is_crossed[:, sides], (low < high)[:, corners]], axis=2)
        rows, triangles = np.nonzero((marks.sum(axis=2) == 2) & marks[..., :3].any(axis=2))
        if not len(rows):
            return np.zeros((2, 0), dtype=np.int64)
        marks, sides, every = marks[rows, triangles], sides[triangles], np.arange(len(rows))
        tails, heads = tiling.points[found.ends.T]
        roots = (tails + found.shares[:, None] * (heads - tails))[
            found.numbers[rows[:, None], sides]
        ]
        vertices = tiling.simplices[own[rows, None], corners[triangles]]
        chords = np.hstack([roots, tiling.points[vertices]])[marks].reshape(len(rows), 2, -1)
        levels = found.levels[rows[:, None], sides]
        level = levels[every, marks.argmax(axis=1)]
        middles = tiling.follow(own[rows], chords.mean(axis=1))
        probe = self._banded.probe(middles, own[rows], tiling.sizes[vertices].mean(axis=1))
        lengths = np.linalg.norm(chords[:, 1] - chords[:, 0], axis=1)
        strays = probe.distances(level) > _BULGE[tiling.mesh.dimension] * lengths
        strays &= (probe.low == probe.high) & ((levels == level[:, None]) | ~marks[:, :3]).all(1)
        ends = tiling.points[tiling.simplices[own[rows, None, None], self._edges[sides]]]
        spans = np.linalg.norm(ends[:, :, 1] - ends[:, :, 0], axis=2) * ~marks[:, :3]
        return np.array([rows[strays], sides[every, without_noise(spans).argmax(axis=1)][strays]])

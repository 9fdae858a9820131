"""Cutting a mesh along the borders of regions, and wherever the problem's formulas jump.

The simplices of the cells near a border are sliced along every level of the data. A cell is then
divided along those levels at which a datum truly jumps in it. The cells near each such level keep
the side of it that they lie on, so that `levels.on_own_side` can give them its branch alone.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rheoforge.arrays import Bools, Floats, Ints, distinct, joined
from rheoforge.errors import InputError, located
from rheoforge.formula.quantity import Field
from rheoforge.model.crossed import Crossed, crossed_levels
from rheoforge.model.data import Datum
from rheoforge.model.jumps import jumps_across
from rheoforge.model.levels import Level
from rheoforge.model.zones import Zones
from rheoforge.runtime.mesh.cutting.assembly import assembled
from rheoforge.runtime.mesh.cutting.bands import NO_BAND, SNAP, Banded
from rheoforge.runtime.mesh.cutting.conforming import conforming_tiling
from rheoforge.runtime.mesh.cutting.pieces import merged, pieces_of, walls_of
from rheoforge.runtime.mesh.cutting.slicing import slice_cells
from rheoforge.runtime.mesh.cutting.tiling import first_of_each, row_numbers
from rheoforge.runtime.mesh.following import Bends
from rheoforge.runtime.mesh.geometry import round_off
from rheoforge.runtime.mesh.indices import mask
from rheoforge.runtime.mesh.mesh import Mesh
from rheoforge.runtime.mesh.quadrature import simplex_rule


class Cut(NamedTuple):
    """A cut mesh, and what `Model` says of its cells and faces."""

    mesh: Mesh
    origins: Ints
    faces: Ints
    gaps: Floats


@np.errstate(all="ignore")
def cut_along_borders(zones: Zones, data: Sequence[Datum], named: Sequence[str]) -> Cut:
    """Cut the zones' mesh along the borders of the data, and give it the regions of `where`.

    Those take their cells from the mesh's regions that are `named`.
    """
    cutter = _Cutter(zones, data)
    mesh, cells, origins, of_walls = cutter.divided()
    labels = np.zeros(mesh.n_cells, dtype=np.int64)
    labels[cells] = cutter.labels
    regions = {
        name: own[labels[own] == 0] if name in named else own for name, own in mesh.regions.items()
    }
    for number, (name, where) in enumerate(zones.wheres.items(), 1):
        regions[name] = np.flatnonzero(labels == number)
        if not len(regions[name]):
            raise InputError(
                f"{where.indicator.key}: it holds nowhere in the mesh, or only within later "
                "regions, or in a part too small for the cells to show"
            )
    fields = {**mesh.cell_fields, **dict(cutter.held_sides(cells))}
    faces, gaps = cutter.gaps(mesh, cells, of_walls)
    return Cut(replace(mesh, regions=regions, cell_fields=fields), origins, faces, gaps)


class _Cutter:
    """The sliced simplices. Arrays over parts follow `cutting.pieces`: simplices, and then cells.

    `labels` (n_parts,) counts the regions of `where` from 1, and is 0 outside them.
    """

    def __init__(self, zones: Zones, data: Sequence[Datum]) -> None:
        self._zones, self._mesh, self._data = zones, zones.mesh, data
        crossed = crossed_levels(self._mesh, [datum for datum in data if datum.levels.of_switches])
        self._tiling = conforming_tiling(self._mesh, distinct(joined([c.cells for c in crossed])))
        # For each level, the side of the simplices with each code. Code 0 knows none.
        self._sides: dict[str, Ints] = {}
        self._is_sliceable = np.ones(self._mesh.n_cells, dtype=bool)
        for own in crossed:
            self._slice(own)
        self._walls = walls_of(self._tiling)
        self._codes = np.append(self._tiling.codes, np.zeros(self._mesh.n_cells + 1, np.int64))
        self.labels = self._labels()
        codes = self._codes[self._walls.parts]
        self._between = np.flatnonzero((codes[:, 0] != codes[:, 1]) & codes.all(axis=1))
        self._borders = [(own.level, self._border(own)) for own in crossed if own.data]
        self._borders = [(level, walls) for level, walls in self._borders if len(walls)]

    def divided(self) -> tuple[Mesh, Ints, Ints, Ints]:
        """Return the new mesh, each part's cell there, the cells' origins, and each wall's face."""
        walls, n_walls = self._walls, len(self._walls.faces)
        labels = np.append(self.labels, 0)[walls.parts]
        parted, cells = labels[:, 0] != labels[:, 1], np.append(walls.cells, -1)[walls.parts]
        divided = [mask(self._mesh.n_cells + 1, cells[own]) for _, own in self._borders]
        for (level, _), is_divided in zip(self._borders, divided, strict=True):
            across = self._across(level)
            parted[across[is_divided[cells[across]].any(axis=1)]] = True
        pieces = pieces_of(walls, parted, mask(n_walls, self._between))
        barred = parted | self._unlike(cells)
        for (level, _), is_divided in zip(self._borders, divided, strict=True):
            # A sliver may join one that joins a third, so the cells beside these count too.
            is_near = mask(len(is_divided), cells[is_divided[cells].any(axis=1)])
            near = np.flatnonzero(is_near[cells].any(axis=1) & (walls.parts[:, 1] >= 0))
            sides = self._common_sides(level, pieces)[pieces[walls.parts[near]]]
            barred[near[sides[:, 0] != sides[:, 1]]] = True
        new_cells, origins = merged(walls, pieces, barred)
        mesh, of_walls = assembled(walls, new_cells, origins)
        return mesh, new_cells, origins, of_walls

    def held_sides(self, cells: Ints) -> Iterator[tuple[str, Floats]]:
        """Yield the side of each border that the new cells near it lie on, as a cell field.

        A cell that is further off is left free, so that the search sees anything missed in it.
        """
        tiling, walls = self._tiling, self._walls
        for level, own in self._borders:
            beside = mask(self._mesh.n_cells, walls.cells[walls.parts[own]])[tiling.cells]
            touches = mask(len(tiling.points), tiling.simplices[beside])[tiling.simplices].any(1)
            sides = self._common_sides(level, cells)
            yield level.name, 1.0 * sides * mask(len(sides), cells[np.flatnonzero(touches)])

    def gaps(self, mesh: Mesh, cells: Ints, of_walls: Ints) -> tuple[Ints, Floats]:
        """Return the new faces that stand for borders, and their mean distances from those."""
        walls, rule = self._walls, simplex_rule(mesh.dimension - 1, 2)
        shares = np.column_stack([1 - rule[:, :-1].sum(axis=1), rule[:, :-1]])
        gaps = np.full(len(of_walls), np.nan)
        for level, own in self._borders:
            places, feet, _ = self._feet(level, own, shares)
            along = np.einsum("nqc,nc,q->n", feet - places, walls.normals[own], rule[:, -1])
            along[abs(along) < 64 * round_off(mesh.points)] = 0
            # Where one switch jumps, so may the function of another, far from its own level.
            gaps[own] = np.where(abs(gaps[own]) < abs(along), gaps[own], along)
        own = np.flatnonzero(~np.isnan(gaps) & (of_walls >= 0))
        faces, numbers = np.unique(of_walls[own], return_inverse=True)
        signs = np.where(mesh.face_cells[faces[numbers], 0] == cells[walls.parts[own, 0]], 1, -1)
        totals = np.bincount(numbers, signs * gaps[own] * walls.measures[own])
        return faces, totals / np.bincount(numbers, walls.measures[own])

    def _banded(self, level: Level) -> Banded:
        """Return a level as a function of points and of their simplices."""
        tiling = self._tiling

        def values(points: Floats, own: Ints) -> Floats:
            return self._values(level, points, tiling.cells[own], tiling.codes[own])

        return Banded(values, level.is_periodic)

    def _values(self, level: Level, points: Floats, cells: Ints, codes: Ints) -> Floats:
        def sides(name: str) -> Ints:
            return self._sides[name][codes] if name in self._sides else 0 * codes

        return level.values(self._mesh, points, cells, sides)

    def _slice(self, crossed: Crossed) -> None:
        """Slice the simplices along one level, and add their sides of it to their codes."""
        tiling, level, cells = self._tiling, crossed.level, mask(self._mesh.n_cells, crossed.cells)
        cells &= self._is_sliceable
        bands = slice_cells(tiling, self._banded(level), cells, level.names_inputs)
        self._is_sliceable[crossed.cells] = cells[crossed.cells]  # later levels may need this one
        sides = np.append(0, np.where(bands == NO_BAND, 0, 2 * bands + 1))
        old = np.append(0, tiling.codes)
        codes = row_numbers(old, 2 * abs(sides) + (sides < 0))
        first, tiling.codes = first_of_each(codes), codes[1:]
        self._sides = {name: own[old[first]] for name, own in self._sides.items()}
        self._sides[level.name] = sides[first]

    def _labels(self) -> Ints:
        mesh, tiling, n = self._mesh, self._tiling, len(self._tiling.cells)
        labels, rows = np.zeros(n + mesh.n_cells, dtype=np.int64), mesh.cell_simplex_start[:-1]
        if not self._zones.wheres:
            return labels
        inner = mesh.points[mesh.cell_simplices[rows]].mean(axis=1)
        middles = tiling.follow(np.arange(n), tiling.points[tiling.simplices].mean(axis=1))
        points = np.vstack([middles, Bends(mesh, rows).follow(np.arange(len(rows)), inner)])
        for number, where in enumerate(self._zones.wheres.values(), 1):
            with located(where.indicator.key):
                holds = self._values(
                    where.levels().whole(), points, self._walls.cells, self._codes[:-1]
                )
            labels[holds > 0] = number
        first = first_of_each(tiling.cells)  # `pieces_of` ties a tiled cell to its first simplex
        labels[n + tiling.cells[first]] = labels[first]
        return labels

    def _across(self, level: Level) -> Ints:
        """Return the walls that lie between two sides of a level."""
        sides = self._sides[level.name][self._codes[self._walls.parts[self._between]]]
        return np.asarray(self._between[(sides[:, 0] != sides[:, 1]) & sides.all(axis=1)])

    def _border(self, crossed: Crossed) -> Ints:
        """Return the walls on a level across which one of its data jumps."""
        mesh, walls, level = self._mesh, self._walls, crossed.level
        across, names = self._across(level), ["", *self._zones.wheres]
        cells, labels = walls.cells[walls.parts[across]], self.labels[walls.parts[across]]
        jumps = np.zeros(len(across), dtype=bool)
        for datum, near in crossed.data:
            is_near = mask(mesh.n_cells, near)[cells]
            if datum.where:
                jumps |= is_near.any(axis=1) & (labels[:, 0] != labels[:, 1])
                continue
            items = np.full(mesh.n_cells, -1)
            items[mesh.face_cells[datum.items, 0] if datum.side else datum.items] = datum.items
            holds = (items[cells] >= 0) & ((labels == 0) | bool(datum.side))
            holds |= np.isin(labels, [names.index(name) for name in datum.unplaced])
            if len(own := np.flatnonzero((is_near & holds).any(axis=1) & ~jumps)):
                homes = cells[own, (is_near & holds)[own].argmax(axis=1)]
                middle = np.full((1, mesh.dimension), 1 / mesh.dimension)
                _, feet, normals = self._feet(level, across[own], middle)
                steps = self._steps(across[own], normals[:, 0])
                # Newton's method may find no point of the border to test.
                jumps[own] = ~normals.any(axis=(1, 2))
                jumps[own] |= jumps_across(
                    datum, feet[:, 0], steps, items[homes] if datum.side else homes
                )
        return across[jumps]

    def _feet(self, level: Level, own: Ints, shares: Floats) -> tuple[Floats, Floats, Floats]:
        """Return points (n, q, dim) of walls on a level, the nearest true ones, and the normals.

        `shares` (q, dim) are barycentric. Where no true point is found, the normal is zero.
        """
        tiling, walls, count = self._tiling, self._walls, len(shares)
        points = shares @ tiling.points[walls.corners[own]]
        places = walls.follow(own.repeat(count), points.reshape(-1, points.shape[2]))
        sides = self._sides[level.name][self._codes[walls.parts[own]]]
        targets = (sides.max(axis=1) // 2).repeat(count)
        feet, sizes = places.copy(), tiling.sizes[walls.corners[own]].mean(axis=1).repeat(count)
        probe = self._banded(level).onto(feet, walls.parts[own, 0].repeat(count), sizes, targets)
        is_found = (probe.distances(targets) < 1e-4 * SNAP * sizes + 4 * round_off(feet))[:, None]
        normals = probe.gradients / np.linalg.norm(probe.gradients, axis=1, keepdims=True)
        feet, normals = np.where(is_found, feet, places), np.where(is_found, normals, 0.0)
        return (
            places.reshape(points.shape),
            feet.reshape(points.shape),
            normals.reshape(points.shape),
        )

    def _steps(self, own: Ints, normals: Floats) -> Floats:
        """Return steps (n, dim) across walls that are far shorter than any layer that was cut."""
        sizes = self._tiling.sizes[self._walls.corners[own]].mean(axis=1, keepdims=True)
        return np.asarray(normals * (0.1 * SNAP * sizes + 1000 * round_off(self._mesh.points)))

    def _unlike(self, cells: Ints) -> Bools:
        """Mark the walls, between these `cells` (k, 2), on faces that must stay in the mesh."""
        mesh, walls = self._mesh, self._walls
        unlike = mask(mesh.n_faces + 1, joined(list(mesh.interfaces.values())))[walls.faces]
        sources = [own.value for datum in self._data for own in datum.parameters.values()]
        sources += [q.value for zone in self._zones for q in zone.fluid.parameters.values()]
        sources += [
            q.value for zone in self._zones.unplaced for q in zone.fluid.parameters.values()
        ]
        fields = {own.name for own in sources if isinstance(own, Field)} & mesh.cell_fields.keys()
        marks = (mask(mesh.n_cells, own) for own in mesh.regions.values())
        for values in (*marks, *(mesh.cell_fields[name] for name in fields)):
            unlike |= values[cells[:, 0]] != values[cells[:, 1]]
        for datum in self._data:  # a Python function may jump on a face
            if datum.structure[1] and not datum.side and not datum.where:
                holds = mask(mesh.n_cells + 1, datum.items)[cells].all(axis=1) | bool(
                    datum.unplaced
                )
                if len(own := np.flatnonzero(holds & (walls.faces >= 0) & (cells[:, 1] >= 0))):
                    middles = walls.follow(
                        own, self._tiling.points[walls.corners[own]].mean(axis=1)
                    )
                    steps = self._steps(own, walls.normals[own])
                    unlike[own] |= jumps_across(datum, middles, steps, cells[own, 0])
        return unlike

    def _common_sides(self, level: Level, groups: Ints) -> Ints:
        """Return the side that all parts in each of the `groups` (n_parts,) are on, or else 0."""
        tiling, count = self._tiling, int(groups.max()) + 1
        counted = np.append(
            np.ones(len(tiling.cells), bool), ~mask(self._mesh.n_cells, tiling.cells)
        )
        sides, groups = self._sides[level.name][self._codes[:-1][counted]], groups[counted]
        common = np.zeros(count, dtype=np.int64)
        common[groups] = sides
        common[groups[sides != common[groups]]] = 0
        return common

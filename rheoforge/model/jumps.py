"""The search for data that jump inside a cell or a face, where quadrature cannot integrate them.

It tells whether a mesh needs cutting, and afterwards whether the cutting left any jump.

The switching functions of a formula lead to the pieces of cells that may hold a jump. Samples of
the value then decide: across a jump the difference stays, however close the two points come. A
Python function has no switching functions, so the pieces are those in which it is least linear.

Pieces are cut from the straight simplices, and then follow the bends. A curved face follows a jump
only as well as it follows the true surface, so the search keeps that far from it.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial, reduce
from itertools import chain

import numpy as np

from rheoforge.arrays import Bools, Floats, Ints, distinct, joined
from rheoforge.errors import InputError
from rheoforge.formula.evaluation import COORDINATES, Formula
from rheoforge.formula.quantity import Field, Quantity
from rheoforge.model.data import Datum, Values
from rheoforge.model.levels import has_sides
from rheoforge.model.simplices import simplices_of, split
from rheoforge.model.switches import STEPS, Bits, Switches
from rheoforge.runtime.flow.boundary.side import Side
from rheoforge.runtime.mesh.following import Bends
from rheoforge.runtime.mesh.geometry import cache_chunks
from rheoforge.runtime.mesh.mesh import Mesh

MARGIN = 1e-5  # a jump this close to a cell's boundary, as a share of its size, lies on it
_SMALLEST = 1e-6  # a smaller jump, as a share of the value, is taken for rounding
_LEVELS = 24  # how many times a cell's edges are halved in search of a thin layer
_FOLLOWED = 256  # how many pieces or segments are followed, beside one for each cell
_ALONG = np.linspace(0, 1, 9)[:, None]


@dataclass(frozen=True, eq=False)
class Jump:
    """One place at which a datum jumps inside a cell, or inside a face of `side`."""

    subject: str  # the key, and what jumps
    point: Floats
    item: int  # the cell or the face
    side: Side | None = None

    def warning(self) -> str:
        """Return the warning, with its remedy."""
        item, remedy = ("face", "a formula") if self.side else ("cell", "a region with `where`")
        if self.subject.endswith("the condition"):
            return (
                f"{self.subject} changes inside a cell, at {rounded_place(self.point)}, in a part "
                "too small for the cell to show, which is left out; refine the mesh there"
            )
        return (
            f"{self.subject} jumps inside a {item}, at {rounded_place(self.point)}, so the results "
            f"may be far off; describe the jump by {remedy}, or refine the mesh there"
        )


def rounded_place(point: Floats) -> str:
    """Return a point as text, without the digits that a search leaves in doubt."""
    shown = np.where(abs(point) > 1e-6 * abs(point).max(), point, 0.0)
    return f"({', '.join(f'{value:.6g}' for value in shown)})"


def first_jumps(mesh: Mesh, data: Iterable[Datum]) -> Iterator[Jump]:
    """Yield one jump for each fluid, force, condition or side that has any inside its items."""
    reported: set[object] = set()
    for datum in data:
        if datum.owner not in reported and (found := next(_search(mesh, datum, _FOLLOWED), None)):
            reported.add(datum.owner)  # a parameter's jump would be found again in the law
            yield Jump(datum.subject, found[0][0], int(found[1][0]), datum.side)


def moving_jumps(data: Iterable[Datum]) -> Iterator[str]:
    """Yield a warning for each datum of a run in time with a step that names t and the position."""
    for datum in data:
        formulas = [part for part in datum.parts if isinstance(part, Formula)]
        switches = Switches(formulas, {**datum.parameters, "t": Quantity(Field("t"), "t")})
        steps = (names for node, names in switches.names.items() if node.op in STEPS)
        if any("t" in names and names & {*COORDINATES} for names in steps):
            yield (
                f"{datum.subject} has a jump that moves with t, and cells are cut along it only "
                "at t = 0, so the results may be far off; smooth the jump, or refine the mesh"
            )


def cells_with_jumps(mesh: Mesh, data: Iterable[Datum]) -> Ints:
    """Return every cell in which one of the data is found to jump."""
    return distinct(joined([own for datum in data for _, own in _search(mesh, datum, None)]))


def jumps_across(datum: Datum, points: Floats, steps: Floats, items: Ints) -> Bools:
    """Return whether a datum jumps at points (n, dim), along tiny `steps` (n, dim) to either side.

    One that has no valid value there counts as jumping.
    """
    around = points + np.array([1, -1, 0.01, -0.01])[:, None, None] * steps
    try:
        values = datum.values(around.reshape(-1, points.shape[1]), np.tile(items, 4))
    except InputError:
        return np.ones(len(points), dtype=bool)
    values = values.reshape(4, len(points), -1)
    sizes, (far, near) = abs(values).max(axis=0), abs(values[::2] - values[1::2])
    sizes += 1e-9 * sizes.max(axis=1, keepdims=True)
    return np.asarray((~(near <= np.maximum(0.7 * far, _SMALLEST * sizes))).any(axis=1))


def _search(mesh: Mesh, datum: Datum, most: int | None) -> Iterator[tuple[Floats, Ints]]:
    """Yield points at which a datum jumps inside its cells or faces, and those items.

    Of the pieces that no switch leads to, only the `most` uneven are searched.
    """
    (switches, is_opaque), items, are_faces = datum.structure, datum.items, datum.side is not None
    if switches:
        bulge = mesh.order**2 * abs(mesh.cell_bends).max(initial=0.0)
        low, high = mesh.points.min(axis=0) - bulge, mesh.points.max(axis=0) + bulge
        switches = switches if switches.crossing(low[None], high[None]).any() else None
    if not (switches or is_opaque) or not len(items):
        return
    start, simplices, centres = (
        (mesh.face_simplex_start, mesh.face_simplices, mesh.face_centres)
        if are_faces
        else (mesh.cell_simplex_start, mesh.cell_simplices, mesh.cell_centres)
    )
    rows, owners = simplices_of(start, items)
    corners, owners = mesh.points[simplices[rows]], items[owners]
    shapes = _Shapes(Bends(mesh, rows, are_faces), owners, len(centres))
    middles = centres[owners, None]
    middles[shapes.curved] = corners[shapes.curved].mean(axis=1, keepdims=True)
    corners += MARGIN * (middles - corners)
    owners[shapes.curved] = len(centres) + np.arange(len(shapes.curved))
    values = partial(shapes.values, datum.values)
    sampler = _Sampler(values, len(shapes.items))
    cells = mesh.face_cells[shapes.items, 0] if are_faces else shapes.items
    free = _free_switches(mesh, datum, switches)[cells] if switches else np.zeros(0, np.uint64)
    # A value that is not valid is for the solve to refuse, if it needs the value at that point.
    with suppress(InputError):
        for level, pieces, own in chain(
            _uneven_pieces(corners, owners, values, most) if is_opaque else (),
            _crossed_pieces(corners, owners, switches, shapes, free) if switches else (),
        ):
            for part in cache_chunks(len(own)):
                points, found = sampler.jumps(pieces[part], own[part], level)
                if len(found):
                    yield shapes.follow(points, found), shapes.items[found]


def _free_switches(mesh: Mesh, datum: Datum, switches: Switches) -> Bits:
    """Return the switches (n_cells,) whose side each cell is not held to, as `crossing` does."""
    levels = datum.levels.of_switches if has_sides(mesh) else {}
    free = np.zeros(mesh.n_cells, dtype=np.uint64)
    for number, node in enumerate(switches.nodes):
        sides = mesh.cell_fields.get(levels[node].name, 0) if node in levels else 0
        free |= np.uint64(1 << number % 64) * np.equal(sides, 0)
    return free


class _Shapes:
    """The true shapes of the pieces' owners: the n cells or faces, and then each curved simplex."""

    def __init__(self, bends: Bends, items: Ints, n: int) -> None:
        self.curved = np.flatnonzero(bends.is_curved)
        self.items = np.append(np.arange(n), items[self.curved])  # the cell or face of each owner
        self._bends, self._n = bends, n

    def follow(self, points: Floats, owners: Ints) -> Floats:
        """Return where points (n, dim) of the straight owners truly lie."""
        if not len(self.curved):
            return points
        points, bent = points.copy(), owners >= self._n
        which = self.curved[owners[bent] - self._n]
        points[bent] = self._bends.follow(which, points[bent], inset=True)
        return points

    def values(self, values: Values, points: Floats, owners: Ints) -> Floats:
        """Return a datum's values at points of the straight owners."""
        return values(self.follow(points, owners), self.items[owners])

    def boxes(self, corners: Floats, owners: Ints, level: int) -> tuple[Floats, Floats]:
        """Return the ends (n, dim) of boxes round pieces that were halved `level` times."""
        points = self.follow(corners.reshape(-1, corners.shape[2]), owners.repeat(corners.shape[1]))
        points = points.reshape(corners.shape).swapaxes(0, 1)
        low, high = (reduce(end, points) for end in (np.minimum, np.maximum))
        if (bent := owners >= self._n).any():
            # Halving an edge quarters its bulge, and the inner edges of a piece may be longer.
            bulges = 4.0 ** min(0, 1 - level) * self._bends.reaches[owners[bent] - self._n, None]
            low[bent], high[bent] = low[bent] - bulges, high[bent] + bulges
        return low, high


_Pieces = Iterator[tuple[int, Floats, Ints]]  # how often they were halved, corners and owners


def _uneven_pieces(corners: Floats, owners: Ints, values: Values, most: int | None) -> _Pieces:
    """Yield the pieces in which the values are furthest from linear."""
    level = 0
    while len(corners) < _FOLLOWED:
        corners, parents = split(corners)
        owners, level = owners[parents], level + 1
    n, count, dim = corners.shape
    # Each piece is tried at a different inner point, so that a long thin layer meets one of them.
    weights = 0.05 + np.arange(n)[:, None] * np.sqrt([2, 3, 5, 7])[:count] % 1
    weights /= weights.sum(axis=1, keepdims=True)
    inner = corners[:, 0] + np.einsum("nc,ncd->nd", weights, corners - corners[:, :1])
    with np.errstate(all="ignore"):
        outer = values(corners.reshape(-1, dim), owners.repeat(count)).reshape(n, count, -1)
        linear, found = np.einsum("nc,nck->nk", weights, outer), values(inner, owners)
        found = found.reshape(n, -1)
        uneven = np.nan_to_num(abs(found - linear) / (abs(found) + abs(linear))).max(axis=1)
    worst = np.argsort(-uneven)[:most]
    corners, owners = corners[worst], owners[worst]
    yield level, corners, owners
    corners[:, 0] = inner[worst]
    yield level, corners, owners


def _crossed_pieces(
    corners: Floats, owners: Ints, switches: Switches, shapes: _Shapes, free: Bits
) -> _Pieces:
    """Yield ever smaller pieces that may be crossed by one of their owner's `free` switches."""
    for level in range(_LEVELS + 1):
        low, high = shapes.boxes(corners, owners, level)
        bits = np.concatenate([switches.crossing(low[p], high[p]) for p in cache_chunks(len(low))])
        kept = np.flatnonzero(bits := bits & free[owners])
        if not len(kept):
            return
        if level and len(kept) > _FOLLOWED:
            kept = kept[_fair_choice(owners[kept], bits[kept])]
        corners, owners = corners[kept], owners[kept]
        if level % 4 == 0:
            yield level, corners, owners
        corners, parents = split(corners)
        owners = owners[parents]


def _fair_choice(owners: Ints, bits: Bits) -> Ints:
    """Choose a few pieces of each cell for each set of switches, so none crowds out another."""
    shuffled = np.arange(len(owners)) * 0.6180339887498949 % 1
    order = np.lexsort((shuffled, bits, owners))
    is_first = np.append(True, (np.diff(owners[order]) != 0) | (np.diff(bits[order]) != 0))
    firsts = np.flatnonzero(is_first)
    ranks = np.arange(len(order)) - firsts[np.cumsum(is_first) - 1]
    return np.asarray(order[ranks <= 1 + _FOLLOWED // len(firsts)])


class _Sampler:
    """Looks for a jump on the segments from the middle of each piece to its corners."""

    def __init__(self, values: Values, n_items: int) -> None:
        self._values, self._n_items = values, n_items
        self._sizes: Floats | None = None  # (items, components): the largest value seen in each

    @np.errstate(all="ignore")
    def jumps(self, corners: Floats, owners: Ints, level: int) -> tuple[Floats, Ints]:
        """Return points and owners of jumps, largest first, in pieces halved `level` times."""
        _, count, dim = corners.shape
        middles = corners[:, 0] + (corners - corners[:, :1]).mean(axis=1)
        tails, heads = middles.repeat(count, axis=0), corners.reshape(-1, dim)
        owners, heights = owners.repeat(count), np.zeros((len(heads), 0))
        for zoom in range(12 - level // 3):  # each divides by 8, down to 1e-11 of the cell
            points = tails[:, None] + _ALONG * (heads - tails)[:, None]
            points[:, -1] = heads
            rises = self._rises(points, owners)
            # A smooth function rises by much the same in each step, so a jump stands out.
            odd = abs(rises - np.sort(rises, axis=1)[:, 3:5].mean(axis=1, keepdims=True)).max(2)
            steps, oddest = odd.argmax(axis=1), odd.max(axis=1)
            usual = 4 * np.sort(odd, axis=1)[:, 4] if zoom == 0 else 0.0
            kept = np.flatnonzero(oddest > _SMALLEST + usual)
            if not len(kept):
                return heads[kept], kept
            steps, owners = steps[kept], owners[kept]
            tails, heads = points[kept, steps], points[kept, steps + 1]
            heights = np.column_stack([heights[kept], abs(rises[kept, steps]).max(axis=1)])
        stays = heights[:, -1] > np.maximum(0.7 * heights[:, -4], _SMALLEST)
        order = np.argsort(-heights[stays, -1].round(3).clip(1e-3), kind="stable")
        return heads[stays][order], owners[stays][order]

    def _rises(self, points: Floats, owners: Ints) -> Floats:
        """Return the changes (n, 8, components) along points (n, 9, dim), over the values' size."""
        values = self._values(points.reshape(-1, points.shape[2]), owners.repeat(points.shape[1]))
        values = values.reshape(*points.shape[:2], -1)
        if self._sizes is None:
            self._sizes = np.zeros((self._n_items, values.shape[2]))
        np.maximum.at(self._sizes, owners, np.nan_to_num(abs(values).max(axis=1), posinf=0.0))
        sizes = self._sizes[owners, None]
        sizes = sizes + 1e-9 * sizes.max(axis=2, keepdims=True)  # a component may be all rounding
        return np.asarray(np.nan_to_num(np.diff(values, axis=1) / sizes, posinf=0.0, neginf=0.0))

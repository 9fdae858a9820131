"""The search for data that jump inside a cell or a face, where quadrature cannot integrate them.

The switching functions of a formula lead to the pieces of cells that may hold a jump. Samples of
the value then decide: across a jump the difference stays, however close the two points come. A
Python function has no switching functions, so the pieces are those in which it is least linear.

Pieces are cut from the straight simplices, and then follow the bends. A curved face follows a jump
only as well as it follows the true surface, so the search keeps that far from it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import chain
from typing import Any

import numpy as np

from rheoforge.abi import UNKNOWN_INPUTS
from rheoforge.arrays import Floats, Ints
from rheoforge.errors import InputError, excerpt
from rheoforge.formula.evaluation import COORDINATES, Formula
from rheoforge.formula.quantity import Field, Quantity
from rheoforge.formula.vectors import Vector
from rheoforge.law import Fluid, Law
from rheoforge.model.conditions import Condition, Slip
from rheoforge.model.simplices import simplices_of, split
from rheoforge.model.switches import STEPS, Bits, Switches
from rheoforge.model.zones import Zone, Zones
from rheoforge.runtime.flow.boundary.side import Side
from rheoforge.runtime.mesh.following import Bends
from rheoforge.runtime.mesh.geometry import cache_chunks
from rheoforge.runtime.mesh.mesh import Mesh

# From points (n, dim) and the cells or faces that they lie in, to values (n,) or (n, components).
Values = Callable[[Floats, Ints], Floats]

MARGIN = 1e-5  # a jump this close to a cell's boundary, as a share of its size, lies on it
_SMALLEST = 1e-6  # a smaller jump, as a share of the value, is taken for rounding
_LEVELS = 24  # how many times a cell's edges are halved in search of a thin layer
_FOLLOWED = 256  # how many pieces or segments are followed, beside one for each cell
_ALONG = np.linspace(0, 1, 9)[:, None]
# A law or a slip coefficient is compared at these rates or speeds, each with a pressure.
_RATES = np.array([1e-15, 1e-9, 1e-4, 0.7, 30.0, 1e4])[:, None]
_PRESSURES = np.array([1e9, 0.0, 1e5, 1.3, 0.0, 1e7])[:, None]


@dataclass(frozen=True, eq=False)
class Jump:
    """One place at which a datum jumps inside a cell, or inside a face of `side`."""

    subject: str  # the key, and what jumps
    point: Floats
    item: int  # the cell or the face
    side: Side | None = None

    def warning(self) -> str:
        """Return the warning, with its remedy."""
        item, group = ("face", "side") if self.side else ("cell", "region")
        return (
            f"{self.subject} jumps inside a {item}, at {rounded_place(self.point)}, so the results "
            f"may be far off; use a mesh whose {'edges' if self.side else 'faces'} follow the "
            f"jump, with a {group} for each value"
        )


def rounded_place(point: Floats) -> str:
    """Return a point as text, without the digits that a search leaves in doubt."""
    shown = np.where(abs(point) > 1e-6 * abs(point).max(), point, 0.0)
    return f"({', '.join(f'{value:.6g}' for value in shown)})"


def zone_jumps(zones: Zones) -> Iterator[Jump]:
    """Yield a jump for each fluid and each force that has one inside a cell."""
    sharing: dict[tuple[Fluid, str], list[int]] = {}
    for number, zone in enumerate(zones):
        sharing.setdefault((zone.fluid, ""), []).append(number)
        if zone.force:
            sharing.setdefault((zone.fluid, zone.force.key), []).append(number)
    for (fluid, force), numbers in sharing.items():
        data = _force_data if force else _fluid_data
        for subject, parts, values in data(zones, zones[numbers[0]]):
            switches, is_opaque = _structure(parts, fluid.parameters)
            if switches or is_opaque:
                cells = np.flatnonzero(np.isin(zones.of_cell, numbers))
                if found := _search(zones.mesh, cells, False, values, switches, is_opaque):
                    yield Jump(subject, *found)
                    break  # a parameter's jump would be found again in the law


def side_jumps(
    zones: Zones, fluid: Fluid, sides: Sequence[Side], conditions: Mapping[str, Condition]
) -> Iterator[Jump]:
    """Yield a jump for each side whose value has one inside a face."""
    mesh = zones.mesh
    for side in sides:
        if side.data is None or not len(side.faces):
            continue
        condition = conditions.get(side.key.removeprefix("boundary."))
        value = condition.value if condition else None
        size = mesh.dimension if side.kind in ("velocity", "traction") else 0
        data = [(f"{side.kind}: the value", side, _parts(value, size))]
        if side.wall_velocity and isinstance(condition, Slip):
            wall = replace(side, kind="velocity", data=side.wall_velocity)
            parts = _parts(condition.wall_velocity, mesh.dimension)
            data.append(("wall_velocity: the value", wall, parts))
        for subject, own, parts in data:
            switches, is_opaque = _structure(parts, fluid.parameters)
            values = partial(side_values, mesh, own)
            if found := _search(mesh, side.faces, True, values, switches, is_opaque):
                yield Jump(f"{side.key}.{subject}", *found, side)


def _parts(value: Any, size: int) -> list[object]:
    """Return what defines a condition's value, which has `size` components, or 0 for a scalar."""
    if isinstance(value, Law):
        return [value.parsed]
    if value is None or (isinstance(value, str) and value == "exact"):
        return []
    return [part.value for part in Vector(value if size else [value], size or 1, "").components]


def has_switches(fluid: Fluid) -> bool:
    """Return whether a formula in a fluid's law or parameters may jump with position."""
    parts = [fluid.law.parsed, *(fluid.parameters[name].value for name in fluid.law.parameters)]
    return _structure(parts, fluid.parameters)[0] is not None


def side_values(mesh: Mesh, side: Side, points: Floats, faces: Ints) -> Floats:
    """Return a side's vectors, or its slip coefficient at several speeds, at points on `faces`."""
    if side.data is None:
        return np.zeros(points.shape)
    data = side.data(points, mesh.face_cells[faces, 0], mesh.face_normals[faces])
    if side.kind == "slip":
        return np.column_stack([data(speed.repeat(len(points)))[0] for speed in _RATES])
    return np.asarray(data)


_Datum = tuple[str, Sequence[object], Values]  # its name, what defines it, and its values


def _force_data(zones: Zones, zone: Zone) -> Iterator[_Datum]:
    assert zone.force
    values = partial(_evaluate, zones, zone.force, zone.fluid)
    yield f"{zone.force.key}: the force", [part.value for part in zone.force.components], values


def _fluid_data(zones: Zones, zone: Zone) -> Iterator[_Datum]:
    fluid, law = zone.fluid, zone.fluid.law
    for name in law.parameters:
        quantity = fluid.parameters[name]
        values = partial(_evaluate, zones, quantity, fluid)
        yield f"{zone.key}: the parameter {excerpt(name)}", [quantity.value], values

    def viscosities(points: Floats, cells: Ints) -> Floats:
        inputs = zones.inputs(zone, points, cells) | dict.fromkeys(UNKNOWN_INPUTS, _PRESSURES)
        return law.kernel().evaluate(_RATES * np.ones(len(points)), inputs)[0].T

    if not law.parsed:
        return
    # With no switch of its own, a law jumps only where a parameter does, and those were searched.
    switches, is_opaque = _structure([law.parsed], fluid.parameters)
    if is_opaque or (switches and not {*switches.nodes}.isdisjoint(law.parsed.tree.walk())):
        yield f"{zone.key}: the law", [law.parsed], viscosities


def _evaluate(
    zones: Zones, datum: Quantity | Vector, fluid: Fluid, points: Floats, cells: Ints
) -> Floats:
    return datum.at(points, fluid.parameters, zones.field_values(points, cells))


def _structure(
    parts: Sequence[object], parameters: Mapping[str, Quantity]
) -> tuple[Switches | None, bool]:
    """Return the switches of a datum, if it has any, and whether it may also jump elsewhere.

    `parts` are the numbers, formulas, fields and functions that define it; none, if unknown.
    """
    formulas = [part for part in parts if isinstance(part, Formula)]
    names = {name for formula in formulas for name in formula.names & parameters.keys()}
    names = names.union(*(parameters[name].needs(parameters) for name in names))
    sources = [*parts, *(parameters[name].value for name in names)]
    texts = [source for source in sources if isinstance(source, Formula)]
    is_opaque = not parts or any(map(callable, sources))
    if any(isinstance(source, Field) for source in sources):  # by itself, it jumps only at faces
        is_opaque |= any(node.op in STEPS for text in texts for node in text.tree.walk())
    if not any(text.names & {*COORDINATES} for text in texts):
        return None, is_opaque
    switches = Switches(formulas, parameters)
    return switches if switches.nodes else None, is_opaque


def _search(
    mesh: Mesh,
    items: Ints,
    are_faces: bool,
    values: Values,
    switches: Switches | None,
    is_opaque: bool,
) -> tuple[Floats, int] | None:
    """Return a point inside one of the cells or faces at which the values jump, and that item."""
    if switches:
        bulge = mesh.order**2 * abs(mesh.cell_bends).max(initial=0.0)
        low, high = mesh.points.min(axis=0) - bulge, mesh.points.max(axis=0) + bulge
        switches = switches if switches.crossing(low[None], high[None]).any() else None
    if not switches and not is_opaque:
        return None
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
    values = partial(shapes.values, values)
    sampler = _Sampler(values, len(shapes.items))
    # A value that is not valid is for the solve to refuse, if it needs the value at that point.
    with suppress(InputError), np.errstate(all="ignore"):
        for level, pieces, own in chain(
            _uneven_pieces(corners, owners, values) if is_opaque else (),
            _crossed_pieces(corners, owners, switches, shapes) if switches else (),
        ):
            for part in cache_chunks(len(own)):
                if found := sampler.jump(pieces[part], own[part], level):
                    point, owner = found[0][None], np.array([found[1]])
                    return shapes.follow(point, owner)[0], int(shapes.items[found[1]])
    return None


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


def _uneven_pieces(corners: Floats, owners: Ints, values: Values) -> _Pieces:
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
    outer = values(corners.reshape(-1, dim), owners.repeat(count)).reshape(n, count, -1)
    linear, found = np.einsum("nc,nck->nk", weights, outer), values(inner, owners).reshape(n, -1)
    uneven = np.nan_to_num(abs(found - linear) / (abs(found) + abs(linear))).max(axis=1)
    worst = np.argsort(-uneven)[:_FOLLOWED]
    corners, owners = corners[worst], owners[worst]
    yield level, corners, owners
    corners[:, 0] = inner[worst]
    yield level, corners, owners


def _crossed_pieces(corners: Floats, owners: Ints, switches: Switches, shapes: _Shapes) -> _Pieces:
    """Yield ever smaller pieces that a switch may cross."""
    for level in range(_LEVELS + 1):
        low, high = shapes.boxes(corners, owners, level)
        bits = np.concatenate([switches.crossing(low[p], high[p]) for p in cache_chunks(len(low))])
        kept = np.flatnonzero(bits)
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

    def jump(self, corners: Floats, owners: Ints, level: int) -> tuple[Floats, int] | None:
        """Return the point and the owner of a jump in pieces that were halved `level` times."""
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
                return None
            steps, owners = steps[kept], owners[kept]
            tails, heads = points[kept, steps], points[kept, steps + 1]
            heights = np.column_stack([heights[kept], abs(rises[kept, steps]).max(axis=1)])
        stays = heights[:, -1] > np.maximum(0.7 * heights[:, -4], _SMALLEST)
        best = int(np.argmax(stays * heights[:, -1].round(3).clip(1e-3)))
        return (heads[best], int(owners[best])) if stays.any() else None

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

"""This module holds a geometry's entities, and matches them to those at other parameters.

OpenCASCADE finds intersections only to about 1e-7. So each point and curve is first put where the
shapes that meet there truly intersect, which is a smooth function of the parameters.
"""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from rheoforge.arrays import Floats
from rheoforge.errors import InputError
from rheoforge.runtime.mesh.reshaping.shapes import Curve, Shape, surface_of

_EXACT = ("Line", "Circle", "Ellipse")
_TANGENT = 1e-6  # shapes that meet at an angle whose square is below this fix no intersection
_SAME_TAG = 0.02  # what a squared distance counts for between entities of one tag
_NAMES = ("points", "curves", "surfaces", "volumes")


@dataclass(eq=False)
class Entity:
    """A point, curve, surface or volume of a geometry.

    Attributes:
        dimension: From 0 to 3.
        tag: Gmsh's number, which may change with the parameters.
        is_rough: Whether it is a point or a curve that OpenCASCADE may have approximated.
        samples: Points (..., 3) on it. The entities that the cells fill have none.
        parts: Its borders, and what is embedded in it.
        cells: Its elements (n, corners), for each number of corners, if it was meshed.
        shape: The curve or surface, if it has samples.
    """

    dimension: int
    tag: int
    is_rough: bool
    samples: Floats
    parts: list[Entity] = field(default_factory=list)
    cells: dict[int, Any] = field(default_factory=dict)
    shape: Shape | None = None

    def closure(self) -> list[Entity]:
        """Return all that lies on it, in a fixed order."""
        return list({own: None for part in self.parts for own in (part, *part.closure())})


def entities_of(arrays: Mapping[str, Any]) -> list[Entity]:
    """Return the entities that `gmsh_process.entities` wrote, by rising dimension."""
    listed, entities = json.loads(str(arrays["listed"])), []
    for row, (dimension, tag, kind, is_occ, _) in enumerate(listed):
        samples = arrays.get(f"samples {row}", np.zeros((0, 3)))
        entities.append(
            Entity(dimension, tag, is_occ and dimension < 2 and kind not in _EXACT, samples)
        )
    for name, table in arrays.items():
        if name.startswith("cells"):
            entities[int(name.split()[1])].cells[table.shape[1]] = table
    tiny = 1e-9 * _bounds(entities)[1].max()
    # The pole of a sphere is a curve of no length.
    poles = {e for e in entities if e.dimension == 1 and np.ptp(e.samples, axis=0).max() < tiny}
    for entity, (*_, rows) in zip(entities, listed, strict=True):
        entity.parts = [entities[row] for row in dict.fromkeys(rows) if entities[row] not in poles]
    entities = sorted((own for own in entities if own not in poles), key=lambda own: own.dimension)
    _give_shapes(entities)
    return entities


def _give_shapes(entities: list[Entity]) -> None:
    """Give each curve and surface its shape, and put the rough entities on their intersections."""
    above: dict[Entity, list[Entity]] = {entity: [] for entity in entities}
    for entity in reversed(entities):
        if entity.dimension == 2 and len(entity.samples):
            entity.shape = surface_of(entity.samples)
        elif entity.dimension == 1 and entity.is_rough and len(above[entity]) > 1:
            entity.samples = _on_all(entity.samples, above[entity])
        elif entity.dimension == 1:
            entity.shape = Curve(entity.samples)
        elif entity.is_rough:
            entity.samples = _on_all(entity.samples[None], above[entity])[0]
        for part in entity.closure() if entity.shape else ():
            above[part].append(entity)
    for curve in (entity for entity in entities if entity.dimension == 1):
        ends, samples = np.array([part.samples for part in curve.parts]), curve.samples.copy()
        for end in (0, -1) if len(ends) else ():
            samples[end] = ends[np.linalg.norm(ends - samples[end], axis=1).argmin()]
        if not (curve.shape and np.array_equal(samples, curve.samples)):
            curve.samples, curve.shape = samples, Curve(samples)


def _on_all(points: Floats, entities: list[Entity]) -> Floats:
    """Return the points (n, 3), which lie very near all these entities, moved onto them."""
    found = [entity.shape.nearest(points) for entity in entities if entity.shape]
    stiffness = sum((across for _, across in found), np.zeros((len(points), 3, 3)))
    pulls = sum((feet - points for feet, _ in found), np.zeros_like(points))
    inverse = np.linalg.pinv(stiffness, rcond=_TANGENT, hermitian=True)
    return np.asarray(points + (inverse @ pulls[..., None])[..., 0])


def matched(old: list[Entity], new: list[Entity]) -> dict[Entity, Entity]:
    """Return the new entity that each old one has become. Curves run the same way in both."""
    for dimension, name in enumerate(_NAMES):
        was, now = (sum(own.dimension == dimension for own in each) for each in (old, new))
        if was != now:
            raise InputError(f"the geometry's topology changes: it has {now} {name}, not {was}")
    old_centres, new_centres = _centres(old), _centres(new)
    costs = ((old_centres[:, None] - new_centres) ** 2).sum(axis=2)
    costs[np.equal.outer([own.tag for own in old], [own.tag for own in new])] *= _SAME_TAG
    numbers = {entity: row for row, entity in enumerate([*old, *new])}
    links: list[list[int]] = [[] for _ in numbers]
    for entity, row in numbers.items():
        for part in entity.parts:
            links[row].append(numbers[part])
            links[numbers[part]].append(row)
    labels, count = [entity.dimension for entity in numbers], len(old)
    while True:
        labels = _refined(labels, links)
        if Counter(labels[:count]) != Counter(labels[count:]):
            raise InputError("the geometry's topology changes: its parts meet in another way")
        is_alike = np.equal.outer(labels[:count], labels[count:])
        partners = linear_sum_assignment(np.where(is_alike, costs, np.inf))[1]
        pairs = {entity: new[row] for entity, row in zip(old, partners, strict=True)}
        if all({pairs[part] for part in one.parts} == set(pairs[one].parts) for one in old):
            break
        # Symmetry leaves a choice. Settle the surest pair, from which others follow.
        doubts = np.where(is_alike.sum(axis=1) > 1, costs[np.arange(count), partners], np.inf)
        labels[doubts.argmin()] = labels[count + partners[doubts.argmin()]] = -1
    for one, other in pairs.items():
        if one.dimension == 1 and _is_reversed(one, other, pairs):
            pairs[one] = replace(
                other, samples=other.samples[::-1], shape=Curve(other.samples[::-1])
            )
    return pairs


def _refined(labels: list[int], links: list[list[int]]) -> list[int]:
    """Split the labels until entities with one label have neighbours with the same labels."""
    while True:
        keys = [
            (label, *sorted(labels[row] for row in rows))
            for label, rows in zip(labels, links, strict=True)
        ]
        numbers = {key: number for number, key in enumerate(dict.fromkeys(keys))}
        if len(numbers) == len(set(labels)):
            return [numbers[key] for key in keys]
        labels = [numbers[key] for key in keys]


def _bounds(entities: list[Entity]) -> tuple[Floats, Floats]:
    """Return the lowest coordinates (3,) of the curves, and their extents (3,)."""
    points = np.concatenate([own.samples for own in entities if own.dimension == 1])
    return points.min(axis=0), np.ptp(points, axis=0)


def _centres(entities: list[Entity]) -> Floats:
    """Return a middle point (n, 3) of each entity, as a share of the geometry's extents."""
    centres: dict[Entity, Floats] = {}
    for own in entities:
        points = own.samples if own.dimension < 2 else [centres[part] for part in own.parts]
        centres[own] = np.reshape(points, (-1, 3)).mean(axis=0)
    low, extents = _bounds(entities)
    return np.asarray((np.array([*centres.values()]) - low) / extents.clip(1e-3 * extents.max()))


def _is_reversed(old: Entity, new: Entity, pairs: dict[Entity, Entity]) -> bool:
    """Return whether a curve runs the other way in the new geometry."""
    if len(old.parts) == 2:
        first = old.parts[0]
        was_first = np.array_equal(first.samples, old.samples[0])
        return was_first != np.array_equal(pairs[first].samples, new.samples[0])
    areas = [np.cross(own[:-1], own[1:]).sum(axis=0) for own in (old.samples, new.samples)]
    return bool(areas[0] @ areas[1] < 0)

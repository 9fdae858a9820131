"""The boundary conditions of some scalars, on the nodes that this rank holds."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rheoforge.arrays import Floats, Ints
from rheoforge.errors import InputError
from rheoforge.runtime.hho.basis import FacePoints
from rheoforge.runtime.transport.blocks import Table
from rheoforge.runtime.transport.bounds import Bounds, span_of
from rheoforge.runtime.transport.data import PointFormulas, ScalarSide, Transported
from rheoforge.runtime.transport.nodes import ScalarNodes


@dataclass(frozen=True, eq=False)
class Flux:
    """What diffuses inwards through some `slots`, as a formula at the points of their `table`."""

    key: str
    scalar: int
    slots: Ints
    table: Table
    formula: PointFormulas


class ScalarBoundary:
    """The given values and fluxes. Making it widens each scalar's `bounds` to hold its data.

    `is_fixed` (nodes, scalars) marks the given values, and the axis, whose unknowns nothing reads.
    `missed`, of that shape, is the root mean square of a given value less its projection.
    """

    def __init__(self, nodes: ScalarNodes, group: Transported, bounds: list[Bounds]) -> None:
        self._nodes, self._mesh = nodes, group.mesh
        self.is_fixed = np.zeros((nodes.count, nodes.n_scalars), dtype=bool)
        self.is_fixed[nodes.space.areas[nodes.faces] == 0] = True
        self._values = np.zeros((*self.is_fixed.shape, nodes.space.spec.face_modes))
        self.missed = np.zeros(self.is_fixed.shape)
        self.fluxes: list[Flux] = []
        for number, scalar in enumerate(group.scalars):
            for side in (side for side in scalar.sides if len(side.faces)):
                rule = self._rule(side.faces)
                if side.ambient:
                    ambient = side.ambient(*self._places(rule)[:2])
                    bounds[number].widen(*span_of(ambient, rule.start))
                if side.kind == "value":
                    bounds[number].widen(*span_of(self._fix(number, side, rule), rule.start))
                else:
                    self._add_flux(number, side)

    def impose(self, vector: Floats) -> None:
        """Put the given values into a state."""
        self._nodes.face_part(vector)[self.is_fixed] = self._values[self.is_fixed]

    def without_fixed(self, vector: Floats) -> Floats:
        """Set the rows of the given values to zero, in place, and return the vector."""
        self._nodes.face_part(vector)[self.is_fixed] = 0.0
        return vector

    def _fix(self, scalar: int, side: ScalarSide, rule: FacePoints) -> Floats:
        """Fix a side's nodes, and return its values at the rule's points."""
        values = np.broadcast_to(side.data(*self._places(rule))({})[0][0], len(rule.weights))
        if not np.isfinite(values).all():
            raise InputError(f"{side.key}: the value is not a finite real number")
        projected = rule.project(values[:, None])
        squares = rule.sum(rule.weights * (values - rule.evaluate(projected)[:, 0]) ** 2)
        missed = np.sqrt(squares / np.where(rule.measures > 0, rule.measures, 1.0))
        held, rows = self._nodes.held(side.faces, np.column_stack([projected[:, 0], missed]))
        self.is_fixed[held, scalar] = True
        self._values[held, scalar], self.missed[held, scalar] = rows[:, :-1], rows[:, -1]
        return values

    def _add_flux(self, scalar: int, side: ScalarSide) -> None:
        nodes = self._nodes
        faces = side.faces[nodes.of_face[side.faces] >= 0]
        rule, held = self._rule(faces), nodes.of_face[faces]
        with nodes.partition.failing_together():
            formula = side.data(*self._places(rule))
        flux = Flux(side.key, scalar, nodes.slots[held, 0], Table.on_faces(rule), formula)
        self.fluxes.append(flux)

    def _rule(self, faces: Ints) -> FacePoints:
        return self._nodes.space.face_points(faces, self._nodes.space.spec.degree + 4)

    def _places(self, rule: FacePoints) -> tuple[Floats, Ints, Floats]:
        return rule.points, self._mesh.face_cells[rule.items[rule.rows], 0], rule.normals

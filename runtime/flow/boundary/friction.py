"""The drag of slip walls: the traction -beta(speed) u, and its tangent."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from rheoforge.arrays import Floats, joined, take_rows
from rheoforge.errors import InputError
from rheoforge.runtime.flow.boundary.side import Drag, Side
from rheoforge.runtime.hho.basis import Polynomials
from rheoforge.runtime.parallel.partition import Partition

_SLOWEST, _DECADES = 1e-18, 30


class Friction:
    """Works on the unknowns (n_faces, block) of `faces`: the rubbing ones that this member holds.

    The coefficient sees sqrt(speed^2 + floor^2), or `floor` alone while `frozen` is set.
    """

    def __init__(
        self, polynomials: Polynomials, sides: Sequence[Side], partition: Partition
    ) -> None:
        self._partition, held = partition, partition.mesh.cell_faces
        mesh, self._dimension = polynomials.mesh, polynomials.spec.dimension
        sides = [side for side in sides if side.kind == "slip" and side.data is not None]
        count = polynomials.spec.degree + 2
        self.is_linear = all(side.is_linear for side in sides)
        self.floor, self.frozen, self._fault = 1.0, False, ""
        self._drags: list[tuple[str, slice, Drag]] = []
        every = joined([side.faces for side in sides])
        is_held = np.zeros(mesh.n_faces, dtype=bool)
        is_held[held] = True
        self.faces = every[is_held[every]]
        self._rule = polynomials.face_points(self.faces, count)
        first, dragging = 0, []
        for side in sides:
            assert side.data is not None
            rule = polynomials.face_points(side.faces, count)
            faces = rule.items[rule.rows]
            place = rule.points, mesh.face_cells[faces, 0], mesh.face_normals[faces]
            if side.is_linear:
                beta = side.data(*place)(np.ones(len(faces)))[0]
            else:
                beta = _first_drag(side.data(*place), np.full(len(faces), _SLOWEST))
            if fault := _fault(side.key, beta):
                raise InputError(fault)
            dragging.append(side.faces[rule.sum(beta) > 0])
            own = take_rows(rule.start, np.flatnonzero(is_held[side.faces]))[1]
            drag = side.data(place[0][own], place[1][own], place[2][own])
            self._drags.append((side.key, slice(first, first + len(own)), drag))
            first += len(own)
        self.dragging = joined(dragging)  # of the whole mesh
        self._tangent = np.zeros((first, self._dimension, self._dimension))

    def forces(self, unknowns: Floats) -> Floats:
        """Every member must call this, as all raise together if the coefficient fails on one."""
        velocity = self._velocity(unknowns)
        beta = self._respond(velocity)[0]
        if not self.is_linear and self._partition.sum(bool(self._fault)):
            raise InputError(next(filter(None, self._partition.gather(self._fault))))
        return self._moments(beta[:, None] * velocity)

    def greatest_work(self, unknowns: Floats) -> float:
        """On these velocities, of the greater of their drag and that of a far faster flow."""
        speed = np.linalg.norm(self._velocity(unknowns), axis=1)
        traction = np.zeros(len(speed))
        for _, points, drag in self._drags:
            for faster in np.outer([1, 1e6], speed[points] + self.floor):
                traction[points] = np.fmax(traction[points], drag(faster)[0] * faster)
        return float(self._rule.weights @ (traction * speed))

    def linear_forces(self, step: Floats) -> Floats:
        return self._moments(self._linear_traction(step))

    def linearise(
        self, unknowns: Floats, previous: Floats | None, step: Floats | None, damping: float
    ) -> Floats:
        """The tangent's blocks. Its arguments and its primal-dual form are those of the cells'."""
        velocity = self._velocity(unknowns)
        beta, slope, speed = self._respond(velocity)
        direction = dual = velocity / speed[:, None]
        if step is not None:
            predicted = self._linear_traction(step)
            if previous is not None:
                before = self._velocity(previous)
                predicted += self._respond(before)[0][:, None] * before
            size = np.maximum(np.linalg.norm(predicted, axis=1), beta * speed)[:, None]
            dual = np.divide(
                predicted, size, out=dual.copy(), where=(slope[:, None] < 0) & (size > 0)
            )
        outer = dual[:, :, None] * direction[:, None, :]
        weight = damping * np.where(slope < -1 - 1e-6, -0.9, np.maximum(slope, -1 + 1e-8)) / 2
        turned = weight[:, None, None] * (outer + outer.transpose(0, 2, 1))
        self._tangent = beta[:, None, None] * (np.eye(self._dimension) + turned)
        rule = self._rule
        modes = rule.basis.shape[1]
        rows = self._tangent[:, :, None, :] * rule.basis[:, None, :, None]
        blocks = rule.integrate(rows.reshape(len(beta), self._dimension**2 * modes))
        return blocks.reshape(len(self.faces), self._dimension * modes, self._dimension * modes)

    def _velocity(self, unknowns: Floats) -> Floats:
        shape = len(self.faces), self._dimension, self._rule.basis.shape[1]
        return self._rule.evaluate(unknowns.reshape(shape))

    def _moments(self, traction: Floats) -> Floats:
        block = self._dimension * self._rule.basis.shape[1]
        return self._rule.integrate(traction).reshape(len(self.faces), block)

    def _linear_traction(self, step: Floats) -> Floats:
        return np.asarray(np.einsum("qcd,qd->qc", self._tangent, self._velocity(step)))

    def _respond(self, velocity: Floats) -> tuple[Floats, Floats, Floats]:
        square = np.einsum("qc,qc->q", velocity, velocity) * (not self.frozen)
        speed = np.sqrt(square + self.floor**2)
        beta, slope = np.empty((2, len(speed)))
        for key, points, drag in self._drags:
            beta[points], slope[points] = drag(speed[points])
            if self.frozen:  # a first guess without drag could slide for ever
                beta[points] = _first_drag(drag, speed[points])
            self._fault = self._fault or _fault(key, beta[points])
        drags = np.isfinite(beta) & (beta > 0)
        return np.where(drags, beta, 0.0), np.where(drags, slope, 0.0) * (not self.frozen), speed


def _first_drag(drag: Drag, speed: Floats) -> Floats:
    """The coefficient at the first of `speed`, 10 `speed`, ... at which there is drag, or 0."""
    found = np.zeros(len(speed))
    is_number = np.zeros(len(speed), dtype=bool)
    for decade in range(_DECADES):
        beta = drag(speed * 10.0**decade)[0]
        found = np.where((found == 0) & np.isfinite(beta), beta, found)
        is_number |= np.isfinite(beta)
        if found.all():
            break
    return np.where(is_number, found, np.nan)


def _fault(key: str, beta: Floats) -> str:
    if (np.isfinite(beta) & (beta >= 0)).all():
        return ""
    fault = "negative" if (beta < 0).any() else "not a finite number"
    return f"{key}.slip: the slip coefficient is {fault}"

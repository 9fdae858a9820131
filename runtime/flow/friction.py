"""The drag of slip walls, as a term of the momentum equation:

int over the walls of  beta(|u - w|) (u - w) . v,    where the wall moves at w
"""

from __future__ import annotations

from functools import partial

import numpy as np

from rheoforge.arrays import Floats, joined, take_rows
from rheoforge.errors import InputError
from rheoforge.generated.tangent import outer_weight, tangent
from rheoforge.runtime.flow.boundary.data import BoundaryData
from rheoforge.runtime.flow.boundary.side import Drag
from rheoforge.runtime.flow.matrix import CellMatrices
from rheoforge.runtime.flow.nodes import FlowNodes
from rheoforge.runtime.flow.terms import Derivative, Expansion, Iterate, Regularisation

_SLOWEST, _DECADES = 1e-18, 30
_ROUNDING = 1e-13


class WallFriction:
    """The slip walls' term. See `Term`. `dragging` lists the whole mesh's faces that have drag.

    `nodes` are those of the slip faces that this rank holds, and `rule` has their points. `wall`
    is the walls' velocity there. `drags` has each side's key, points and coefficient.
    """

    def __init__(self, nodes: FlowNodes, data: BoundaryData) -> None:
        self._nodes, polynomials = nodes, data.polynomials
        self._dimension = polynomials.spec.dimension
        sides = [side for side in data.of_kind("slip") if side.data is not None]
        count = polynomials.spec.degree + 2
        self.is_linear = all(side.is_linear for side in sides)
        self._floor, self._frozen, self._fault = 1.0, False, ""
        self.drags: list[tuple[str, slice, Drag]] = []
        every = joined([side.faces for side in sides])
        is_held = nodes.of_face >= 0
        self.rule = polynomials.face_points(every[is_held[every]], count)
        self.nodes = nodes.of_face[self.rule.items]
        self.wall = np.zeros(self.rule.points.shape)
        first, dragging = 0, []
        for side in sides:
            assert side.data is not None
            rule = polynomials.face_points(side.faces, count)
            place = data.places(rule)
            if side.is_linear:
                beta = side.data(*place)(np.ones(len(rule.rows)))[0]
            else:
                beta = _first_drag(side.data(*place), np.full(len(rule.rows), _SLOWEST))
            if fault := _fault(side.key, beta):
                raise InputError(fault)
            dragging.append(side.faces[rule.sum(beta) > 0])
            own = take_rows(rule.start, np.flatnonzero(is_held[side.faces]))[1]
            drag = side.data(place[0][own], place[1][own], place[2][own])
            self.drags.append((side.key, slice(first, first + len(own)), drag))
            if side.wall_velocity is not None:
                moving, normals = side.wall_velocity(*place)[own], rule.normals[own]
                across = np.einsum("qc,qc->q", moving, normals)
                self.wall[first : first + len(own)] = moving - across[:, None] * normals
            first += len(own)
        self.dragging = joined(dragging)
        self._tangents = np.zeros((first, self._dimension, self._dimension))

    def regularise(self, floors: Regularisation) -> None:
        self._floor, self._frozen = floors.speed, floors.frozen

    def add_forces(self, iterate: Iterate) -> None:
        traction = self._traction(self._slip(iterate.state))
        self._nodes.values(iterate.residual)[self.nodes] += self._moments(traction)

    def work(self, start: Iterate, step: Floats, step_strain: Floats, length: float) -> float:
        slide = self._velocity(step)
        traction = self._traction(self._slip(start.state) + length * slide)
        work = np.einsum("q,qc,qc->", self.rule.weights, traction, slide)
        return float(self._nodes.partition.sum(work))

    def add_to_matrix(self, matrices: CellMatrices, at: Expansion) -> Derivative:
        """Add the primal-dual tangent, which has the same form as that of the cells."""
        nodes, rule, velocity = self._nodes, self.rule, self._slip(at.state)
        beta, slope, speed = self._respond(velocity)
        direction = dual = velocity / speed[:, None]
        if at.step is not None:
            change = self._slip(at.step) if at.previous is None else self._velocity(at.step)
            predicted = np.einsum("qcd,qd->qc", self._tangents, change)
            if at.previous is not None:
                before = self._slip(at.previous.state)
                predicted += self._respond(before)[0][:, None] * before
            size = np.maximum(np.linalg.norm(predicted, axis=1), beta * speed)[:, None]
            thins = (slope[:, None] < 0) & (size > 0)
            dual = np.divide(predicted, size, out=dual.copy(), where=thins)
        slope = at.damping * np.where(slope < -1 - 1e-6, -0.9, np.maximum(slope, -1 + 1e-8))
        self._tangents = _tangents(beta, slope, dual, direction)
        rows = self._tangents[:, :, None, :] * rule.basis[:, None, :, None]
        blocks = rule.integrate(rows.reshape(len(beta), self._dimension * nodes.block))
        blocks = blocks.reshape(len(self.nodes), nodes.block, nodes.block)
        projectors = nodes.projectors[nodes.projector_of[self.nodes]]
        matrices.add_to_diagonal(self.nodes, projectors @ blocks @ projectors)
        return partial(self._apply, self._tangents)

    def derivative(self, iterate: Iterate) -> Derivative:
        velocity = self._slip(iterate.state)
        beta, slope, speed = self._respond(velocity)
        direction = velocity / speed[:, None]
        return partial(self._apply, _tangents(beta, slope, direction, direction))

    def add_wall_motion(self, forces: Floats) -> None:
        """Add the drag of the moving walls on a fluid at rest, by the last matrix's tangent."""
        moments = self._moments(np.einsum("qcd,qd->qc", self._tangents, self.wall))
        projectors = self._nodes.projectors[self._nodes.projector_of[self.nodes]]
        self._nodes.values(forces)[self.nodes] += np.einsum("nab,nb->na", projectors, moments)

    def mean_traction(self, state: Floats, floor: float | None = None) -> float:
        """Return the mean size of the drag on a flow, under the present floor or another."""
        speed = np.linalg.norm(self._slip(state), axis=1)
        speed[speed < _ROUNDING * np.linalg.norm(self.wall, axis=1)] = 0  # it moves with the wall
        return self._mean(self._coefficient(np.hypot(speed, floor or self._floor)) * speed)

    def traction_at(self, speed: float) -> float:
        """Return the mean size of the drag if the fluid slid at one speed everywhere."""
        return self._mean(self._coefficient(np.full(len(self.rule.weights), speed))) * speed

    def speed_at(self, stress: float) -> float:
        """Return about the speed at which the mean drag is `stress`, or 0 if there is none."""
        low, high = _SLOWEST**2, _SLOWEST**-2
        if not self.traction_at(low) < stress < self.traction_at(high):
            return 0.0
        while high > 1.01 * low:
            middle = (low * high) ** 0.5
            low, high = (middle, high) if self.traction_at(middle) < stress else (low, middle)
        return high

    def greatest_work(self, state: Floats) -> float:
        """Return the work on a flow of its own drag, or of a far faster flow's if that is more."""
        speed = np.linalg.norm(self._slip(state), axis=1)
        traction = np.zeros(len(speed))
        for _, points, drag in self.drags:
            for faster in np.outer([1, 1e6], speed[points] + self._floor):
                traction[points] = np.fmax(traction[points], drag(faster)[0] * faster)
        return float(self._nodes.partition.sum(self.rule.weights @ (traction * speed)))

    def _coefficient(self, speed: Floats) -> Floats:
        beta = np.concatenate([[], *(drag(speed[points])[0] for _, points, drag in self.drags)])
        return np.where(beta > 0, beta, 0.0)

    def _mean(self, values: Floats) -> float:
        weights = self.rule.weights
        total, area = self._nodes.partition.sum(np.array([weights @ values, weights.sum()]))
        return float(total / (area or 1.0))

    def _apply(self, tangents: Floats, step: Floats, out: Floats, slots: Floats) -> None:
        traction = np.einsum("qcd,qd->qc", tangents, self._velocity(step))
        self._nodes.values(out)[self.nodes] += self._moments(traction)

    def _velocity(self, state: Floats) -> Floats:
        shape = len(self.nodes), self._dimension, self.rule.basis.shape[1]
        return self.rule.evaluate(self._nodes.values(state)[self.nodes].reshape(shape))

    def _slip(self, state: Floats) -> Floats:
        return self._velocity(state) - self.wall

    def _moments(self, traction: Floats) -> Floats:
        return self.rule.integrate(traction).reshape(len(self.nodes), self._nodes.block)

    def _traction(self, velocity: Floats) -> Floats:
        """Return beta u, and raise on every rank if the coefficient fails on any."""
        beta, partition = self._respond(velocity)[0], self._nodes.partition
        if not self.is_linear and partition.sum(bool(self._fault)):
            raise InputError(next(filter(None, partition.gather(self._fault))))
        return np.asarray(beta[:, None] * velocity)

    def _respond(self, velocity: Floats) -> tuple[Floats, Floats, Floats]:
        """Return beta, d ln beta / d ln speed, and the regularised speed."""
        square = np.einsum("qc,qc->q", velocity, velocity) * (not self._frozen)
        speed = np.sqrt(square + self._floor**2)
        beta, slope = np.empty((2, len(speed)))
        for key, points, drag in self.drags:
            beta[points], slope[points] = drag(speed[points])
            if self._frozen:  # a first guess without drag could slide for ever
                beta[points] = _first_drag(drag, speed[points])
            self._fault = self._fault or _fault(key, beta[points])
        drags = np.isfinite(beta) & (beta > 0)
        return np.where(drags, beta, 0.0), np.where(drags, slope, 0.0) * (not self._frozen), speed


def _tangents(beta: Floats, slope: Floats, dual: Floats, direction: Floats) -> Floats:
    """Return the drag's tangent (n, d, d), with sym(dual direction^T) as its outer product."""
    outer = dual[:, :, None] * direction[:, None, :]
    outer = (outer + outer.transpose(0, 2, 1)) / 2
    weight = outer_weight(beta, slope, rate=1, metric=1)[:, None, None]
    return np.asarray(tangent(beta[:, None, None], weight, np.eye(dual.shape[1]), outer))


def _first_drag(drag: Drag, speed: Floats) -> Floats:
    """Return the coefficient at the first of `speed`, 10 `speed`, ... that has drag, or 0."""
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

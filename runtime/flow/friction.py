"""The drag of slip walls, as a term of the momentum equation:

int over the walls of  beta(|u - w|, p) (u - w) . v,    where the wall moves at w

p is the compressive normal stress on the wall. It comes from the cells' forces on their faces,
so this term follows all others. A wall whose beta names p is *pressed*. That
part of the derivative is not symmetric, and stays out of the matrix.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, cast

import numpy as np

from rheoforge.arrays import Floats, joined, take_rows
from rheoforge.errors import InputError
from rheoforge.generated.tangent import outer_weight, tangent
from rheoforge.runtime.flow.boundary.data import BoundaryData
from rheoforge.runtime.flow.boundary.side import Drag
from rheoforge.runtime.flow.loads import Loads
from rheoforge.runtime.flow.matrix import CellMatrices
from rheoforge.runtime.flow.nodes import FlowNodes
from rheoforge.runtime.flow.terms import Derivative, Expansion, Iterate, Regularisation

if TYPE_CHECKING:
    from rheoforge.runtime.flow.boundary.drag import FormulaDrag

# A pressed wall's coefficient may grow exponentially. At this multiple of the fluid's own it has
# stuck, and any more would only spoil the matrix.
_STUCK = 1e10
_EXCESS = 2.0  # a drag of up to this many times the fluid's stress keeps its exact derivative by p
_LOOSE = 0.02  # the share of a side that may let go unremarked, as a face beside an outlet does
_SLOWEST, _DECADES = 1e-18, 30
_ROUNDING = 1e-13


class WallFriction:
    """The slip walls' term. See `Term`. `dragging` lists the whole mesh's faces that have drag.

    `nodes` are those of the slip faces that this rank holds, and `rule` has their points. `wall`
    is the walls' velocity there. `drags` has each side's key, points and coefficient.
    """

    loads: Loads  # set by the equations; the body force bears on the walls too

    def __init__(self, nodes: FlowNodes, data: BoundaryData) -> None:
        self._nodes, polynomials = nodes, data.polynomials
        self._dimension = polynomials.spec.dimension
        sides = [side for side in data.of_kind("slip") if side.data is not None]
        count = polynomials.spec.degree + 2
        self.is_linear = all(side.is_linear for side in sides)
        self._pressed = [number for number, side in enumerate(sides) if side.is_pressed]
        self.is_pressed = bool(self._pressed)
        self._typical = 0.0  # the coefficient that matches the fluid's viscosity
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
            if side.is_pressed:  # it may drag anywhere, once the stress is known
                beta = np.ones(len(rule.rows))
            elif side.is_linear:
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
        self._typical = floors.drag or self._typical
        for _, _, drag in self._pressed_drags():
            drag.greatest = _STUCK * (self._typical or 1.0)

    def normal_stress(self, slots: Floats) -> Floats:
        """Return the compression at the walls' points that the cells' forces on faces make."""
        return np.asarray(np.einsum("qc,qc->q", self._push(slots), self.rule.normals))

    def normal_stress_transposed(self, weights: Floats) -> Floats:
        """Return the weights (slots, block) on the cells' forces, from those (n,) on the stress."""
        nodes, rule = self._nodes, self.rule
        pushes = (-weights / rule.measures[rule.rows])[:, None] * rule.normals
        moments = rule.sum(pushes[:, :, None] * rule.basis[:, None, :])
        slots = np.zeros((len(nodes.of_slot), nodes.block))
        slots[nodes.slots[self.nodes, 0]] = moments.reshape(-1, nodes.block)
        return slots

    def stress_of(self, iterate: Iterate) -> Floats:
        """Return the normal stress at the walls' points, under the present loads."""
        return np.asarray(np.einsum("qc,qc->q", self._whole_push(iterate), self.rule.normals))

    def press(self, stress: Iterate | float) -> None:
        """Let the pressed walls feel the normal stress of an iterate, or a uniform one."""
        if not self.is_pressed:
            return
        normals = self.rule.normals
        push = self._whole_push(stress) if isinstance(stress, Iterate) else stress * normals
        values = np.einsum("qc,qc->q", push, normals)
        self._shear = np.linalg.norm(push - values[:, None] * normals, axis=1)
        for number, (key, points, drag) in zip(self._pressed, self._pressed_drags(), strict=True):
            self.drags[number] = key, points, drag.given({"p": values[points]})

    def warnings(self, iterate: Iterate) -> list[str]:
        """Return a warning for each pressed wall of which a good part has let go."""
        self.press(iterate)
        speed, notes = np.hypot(np.linalg.norm(self._slip(iterate.state), axis=1), self._floor), []
        for key, points, drag in self._pressed_drags():
            weights = self.rule.weights[points]
            sums = np.array([weights @ drag.lets_go(speed[points]), weights.sum()])
            loose, area = self._nodes.partition.sum(sums)
            if loose > _LOOSE * area:
                notes.append(
                    f"{key}.slip: at the normal stress on {100 * loose / area:.0f} % of this side "
                    "the coefficient is negative or not a number, so the fluid slides freely there"
                )
        return notes

    def add_forces(self, iterate: Iterate) -> None:
        self.press(iterate)
        traction = self._traction(self._slip(iterate.state))
        self._nodes.values(iterate.residual)[self.nodes] += self.moments(traction)

    def work(self, start: Iterate, step: Floats, step_strain: Floats, length: float) -> float:
        slide = self.velocity(step)
        traction = self._traction(self._slip(start.state) + length * slide)
        work = np.einsum("q,qc,qc->", self.rule.weights, traction, slide)
        return float(self._nodes.partition.sum(work))

    def add_to_matrix(self, matrices: CellMatrices, at: Expansion) -> Derivative:
        """Add the primal-dual tangent, which has the same form as that of the cells."""
        nodes, rule, velocity = self._nodes, self.rule, self._slip(at.state)
        beta, slope, speed = self._respond(velocity)
        direction = dual = velocity / speed[:, None]
        if at.step is not None:
            change = self._slip(at.step) if at.previous is None else self.velocity(at.step)
            predicted = np.einsum("qcd,qd->qc", self._tangents, change)
            if at.previous is not None:
                before = self._slip(at.previous.state)
                predicted += self._respond(before)[0][:, None] * before
            size = np.maximum(np.linalg.norm(predicted, axis=1), beta * speed)[:, None]
            thins = (slope[:, None] < 0) & (size > 0)
            dual = np.divide(predicted, size, out=dual.copy(), where=thins)
        slope = at.damping * np.where(slope < -1 - 1e-6, -0.9, np.maximum(slope, -1 + 1e-8))
        tangents = self._tangents = _tangents(beta, slope, dual, direction)
        if self.is_pressed:  # the matrix only preconditions, and must hold a sliding plug
            least = np.maximum(beta, 1e-6 * self._typical)
            tangents = _tangents(least, np.maximum(slope, -0.99), dual, direction)
        rows = tangents[:, :, None, :] * rule.basis[:, None, :, None]
        blocks = rule.integrate(rows.reshape(len(beta), self._dimension * nodes.block))
        blocks = blocks.reshape(len(self.nodes), nodes.block, nodes.block)
        projectors = nodes.projectors[nodes.projector_of[self.nodes]]
        matrices.add_to_diagonal(self.nodes, projectors @ blocks @ projectors)
        by_stress = self._by_stress(velocity, speed) if at.damping else None
        if by_stress is not None and at.step is not None:
            # Where the drag far exceeds the stress that the fluid bears, the step must slow the
            # fluid, not relieve the wall.
            drag = np.maximum(beta * speed, 1e-300)
            by_stress *= np.minimum(_EXCESS * self._shear / drag, 1.0)[:, None]
        return _LinearDrag(self, self._nodes, self._tangents, by_stress)

    def derivative(self, iterate: Iterate) -> Derivative:
        self.press(iterate)
        velocity = self._slip(iterate.state)
        beta, slope, speed = self._respond(velocity)
        direction = velocity / speed[:, None]
        tangents = _tangents(beta, slope, direction, direction)
        return _LinearDrag(self, self._nodes, tangents, self._by_stress(velocity, speed))

    def add_wall_motion(self, forces: Floats) -> None:
        """Add the drag of the moving walls on a fluid at rest, by the last matrix's tangent."""
        moments = self.moments(np.einsum("qcd,qd->qc", self._tangents, self.wall))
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

    def _push(self, slots: Floats) -> Floats:
        """Return the traction (n, dim) on the walls that the cells' forces on faces make."""
        rule, moments = self.rule, slots[self._nodes.slots[self.nodes, 0]]
        moments = moments.reshape(len(self.nodes), self._dimension, rule.basis.shape[1])
        return rule.evaluate(-moments / rule.measures[:, None, None])

    def _whole_push(self, iterate: Iterate) -> Floats:
        body = self.loads.body_slots
        return self._push(iterate.slots) - (0.0 if body is None else self._push(body))

    def _pressed_drags(self) -> list[tuple[str, slice, FormulaDrag]]:
        return cast("list[tuple[str, slice, FormulaDrag]]", [self.drags[n] for n in self._pressed])

    def _by_stress(self, velocity: Floats, speed: Floats) -> Floats | None:
        """Return the drag's derivative (n, dim) by the normal stress, if any wall is pressed."""
        if not self.is_pressed:
            return None
        slopes = np.zeros(len(speed))
        for _, points, drag in self._pressed_drags():
            slopes[points] = drag.partials(speed[points])[1]["p"]
        return np.asarray(slopes[:, None] * velocity)

    def velocity(self, state: Floats) -> Floats:
        """Return a state's velocity (n, dim) at the walls' points."""
        shape = len(self.nodes), self._dimension, self.rule.basis.shape[1]
        return self.rule.evaluate(self._nodes.values(state)[self.nodes].reshape(shape))

    def _slip(self, state: Floats) -> Floats:
        return self.velocity(state) - self.wall

    def moments(self, traction: Floats) -> Floats:
        """Return the forces (nodes, block) of a traction (n, dim) at the walls' points."""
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
        for number, (key, points, drag) in enumerate(self.drags):
            beta[points], slope[points] = drag(speed[points])
            if self._frozen:  # a first guess without drag could slide for ever
                beta[points] = _first_drag(drag, speed[points])
                if number in self._pressed:
                    beta[points] = np.where(beta[points] > 0, beta[points], self._typical)
            self._fault = self._fault or _fault(key, beta[points])
        drags = np.isfinite(beta) & (beta > 0)
        return np.where(drags, beta, 0.0), np.where(drags, slope, 0.0) * (not self._frozen), speed


class _LinearDrag:
    """The walls' `Derivative`, with symmetric `tangents` (n, dim, dim) and `by_stress` (n, dim)."""

    def __init__(
        self, friction: WallFriction, nodes: FlowNodes, tangents: Floats, by_stress: Floats | None
    ) -> None:
        self._friction, self._nodes = friction, nodes
        self._tangents, self._by_stress = tangents, by_stress

    def __call__(self, step: Floats, out: Floats, slots: Floats) -> None:
        friction = self._friction
        traction = np.einsum("qcd,qd->qc", self._tangents, friction.velocity(step))
        if self._by_stress is not None:
            traction += self._by_stress * friction.normal_stress(slots)[:, None]
        self._nodes.values(out)[friction.nodes] += friction.moments(traction)

    def add_transposed(self, rows: Floats, on_slots: Floats, out: Floats, slots: Floats) -> None:
        friction, test = self._friction, self._friction.velocity(rows)
        traction = np.einsum("qcd,qc->qd", self._tangents, test)
        slots[self._nodes.slots[friction.nodes, 0]] += friction.moments(traction)
        if self._by_stress is not None:
            weights = np.einsum("q,qc,qc->q", friction.rule.weights, self._by_stress, test)
            on_slots += friction.normal_stress_transposed(weights)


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

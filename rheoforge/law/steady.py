"""This module finds the steady state of a law with memory in a homogeneous flow.

From rest, the unknowns of dy/dt = F(y) take linearly implicit steps of Euler's method,

    (I / dt - dF/dy) step = F(y),

whose length dt grows until they are Newton's steps. So they reach the state to which the fluid
tends, and not some other root. Each point has its own dt, and all are stepped at once.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rheoforge.arrays import Bools, Floats
from rheoforge.formula.evaluation import COORDINATES
from rheoforge.formula.quantity import Quantity
from rheoforge.law.homogeneous import FLOWS, XY, Equations, Values, equations_of
from rheoforge.law.law import Law
from rheoforge.law.rest import checked_rest, known_values
from rheoforge.law.resting import rest_values
from rheoforge.runtime.hho.law_kernel import REST_RATE

_MOST_STEPS = 250
_SMALL_STEP = 1e-7  # the stress is carried along the last step, so its error is the square of this
_LARGE, _UNBOUNDED = 1e15, 1e120


class Steady(NamedTuple):
    """The steady state at n points."""

    unknowns: Floats  # (n, unknowns); NaN where there is none
    stress: Floats  # (n, 4); NaN where none was found
    is_unbounded: Bools  # (n,): whether the stress grows for ever


def rest_unknowns(equations: Equations, values: Values, count: int) -> Floats:
    """Return the unknowns (count, unknowns) of the fluid at rest, from which every flow starts.

    Where the values vary, the conformations are the identity, which is near enough to start from.
    """
    law, names = equations.law, equations.states
    varies = any(np.ndim(value) for value in values.values())
    y = equations.isotropic(np.ones((count, len(names))), 1.0)
    if not equations.size or (varies and not names):
        return y
    if varies and not any(state.initial for state in law.state.values()):
        # Most states rest at 1, and a fit asks too often to search for that each time.
        rows, slopes = equations.evaluate("shear", np.full(count, REST_RATE), y, values)
        each = np.arange(len(names))
        if not (np.abs(rows[:, each]) > -1e-14 * slopes[:, each, each]).any():
            return y
    places = (np.broadcast_to(values.get(own, 0.0), count if varies else 1) for own in COORDINATES)
    points = np.column_stack(list(places))
    parameters = {
        name: Quantity(partial(_same, own) if np.ndim(own := values[name]) else own, name)
        for name in law.parameters
    }
    states = rest_values(law, parameters, points)
    for index, name in enumerate(names):
        y[:, index] = states[name]
    if law.conformation and not varies:
        sizes = checked_rest(law, known_values(law, parameters, states, points, None)).sizes
        y[:, equations.entries[:XY]] = np.concatenate(list(sizes.values()))
    return y


@np.errstate(all="ignore")
def settle(equations: Equations, flow: str, rate: Floats, values: Values, start: Floats) -> Steady:
    """Return the state to which each row of `start` (n, unknowns) tends, at its `rate` (n,)."""
    size, count, divisors = equations.size, len(rate), equations.divisors
    found = Steady(
        np.full((count, size), np.nan), np.full((count, 4), np.nan), np.zeros(count, bool)
    )
    y, place = np.array(start), np.arange(count)
    rows, slopes = equations.evaluate(flow, rate, y, values)
    if not size:
        return Steady(y, rows[:, equations.stress], found.is_unbounded)
    speed = np.nan_to_num(np.abs(rows[:, :size]) / equations.scales(y), posinf=0).max(axis=1)
    dt, factor = 1 / np.maximum(speed, rate), np.full(count, 2.0)
    # A conformation that runs from its rest, as with a negative relaxation time, is not followed.
    shears = equations.entries[XY]
    growth = slopes[:, shears, shears] - rate[:, None] * np.trace(FLOWS[flow][:2, :2])
    is_lost = (growth > 1e-9 * rate[:, None]).any(axis=1) | ~np.isfinite(rows[:, :size]).all(axis=1)
    for steps_left in reversed(range(_MOST_STEPS)):
        change, jacobian, scale = rows[:, :size], slopes[:, :size, :size], equations.scales(y)
        solve, lag = _implicit_step(jacobian, scale, dt)
        step = solve(change)
        moved = np.einsum("nij,nj->ni", slopes[..., :size], step)
        scale = np.maximum(scale, equations.scales(y + step))
        length = _relative(step, scale)
        is_small = length + _relative(moved[:, divisors], rows[:, divisors]) < _SMALL_STEP
        is_done, has_run = is_small & (lag < 1e-13), (y > _UNBOUNDED).any(axis=1)
        if (is_still := is_small & (lag > 0.01)).any():
            # Nothing draws these back, as where a sum of states is conserved. Or else they have
            # grown so far that their rate is lost in round-off.
            terms = np.einsum("nij,nj->ni", np.abs(jacobian), np.abs(y))
            is_still &= (np.abs(change) <= 1e-14 * terms).all(axis=1)
            has_run |= is_still & _has_grown(y, start[place])
            # The steps conserve sums exactly, but nothing else, so any other drift is an error.
            drift = solve((y - start[place]) * (terms > 0)) / dt[:, None]
            is_lost |= is_still & (_relative(drift, scale) > 1e-6)
            is_done |= is_still & ~has_run & ~is_lost
        if not steps_left:
            has_run |= _has_grown(y, start[place])
            # A state that tends to zero never takes a step that is small beside itself.
            has_faded = np.abs(y) < 1e-30 * np.abs(start[place])
            is_done |= has_faded.any(axis=1) & (has_faded | (np.abs(step) < 1e-9 * scale)).all(
                axis=1
            )
        if (is_over := is_done | has_run | is_lost).any():
            found.unknowns[place[is_done]] = (y + step)[is_done]
            found.stress[place[is_done]] = (rows + moved)[is_done, equations.stress]
            found.is_unbounded[place[has_run & ~is_done]] = True
            if is_over.all():
                break
        trial, trial_slopes = equations.evaluate(flow, rate, y + step, values)
        # The step is judged by the correction that it needs, as in a damped Newton method.
        error = _relative(solve(trial[:, :size] - step / dt[:, None]), scale) / (length + 1e-9)
        is_good = (error < 0.5) & equations.is_definite(y + step)
        is_good &= ~(trial[:, divisors] * rows[:, divisors] < 0).any(axis=1)
        y[is_good] += step[is_good]
        rows[is_good], slopes[is_good] = trial[is_good], trial_slopes[is_good]
        # Each success in a row lengthens dt by more, and each failure in a row shortens it by more.
        longer = np.minimum(np.where(factor > 1, factor**2, 1.5), np.clip(0.4 / error, 1.5, 1e6))
        factor = np.where(is_good, longer, np.where(factor > 1, 0.4, np.maximum(factor / 2, 1e-6)))
        dt = np.minimum(dt * factor, 1e300)
        if is_over.any():
            y, rows, slopes, rate = (own[~is_over] for own in (y, rows, slopes, rate))
            dt, factor, place, is_lost = (own[~is_over] for own in (dt, factor, place, is_lost))
            values = {k: v[~is_over] if isinstance(v, np.ndarray) else v for k, v in values.items()}
    return found


class SteadyCurve:
    """The steady shear viscosity of a law with memory. It is called as a `LawKernel` is."""

    def __init__(self, law: Law) -> None:
        self._equations = equations_of(law)
        self.inputs = self._equations.inputs

    def evaluate(self, rates: ArrayLike, values: Mapping[str, ArrayLike]) -> tuple[Floats, Floats]:
        """Return the viscosity and d ln viscosity / d ln rate, broadcast over rates and values."""
        viscosity, slope = self._curve(rates, values, by_inputs=False)
        return viscosity, slope

    def partials(self, rates: ArrayLike, values: Mapping[str, ArrayLike]) -> Floats:
        """Return as rows the viscosity, its logarithmic slope, and its derivative by each input."""
        return self._curve(rates, values, by_inputs=True)

    @np.errstate(all="ignore")
    def _curve(self, rates: ArrayLike, given: Mapping[str, ArrayLike], by_inputs: bool) -> Floats:
        equations, size = self._equations, self._equations.size
        arrays = {name: np.asarray(given[name], dtype=float) for name in self.inputs}
        shape = np.broadcast_shapes(np.shape(rates), *(own.shape for own in arrays.values()))
        rate = np.broadcast_to(np.asarray(rates, dtype=float), shape).ravel()
        values: dict[str, float | Floats] = {
            name: own.item() if own.size == 1 else np.broadcast_to(own, shape).ravel()
            for name, own in arrays.items()
        }
        start = rest_unknowns(equations, values, len(rate))
        steady = settle(equations, "shear", rate, values, start)
        viscosity = steady.stress[:, XY] / rate
        # The unknowns follow each change so that their rates stay zero.
        slopes = equations.evaluate("shear", rate, steady.unknowns, values, by_inputs)[1]
        stress = slopes[:, size + XY]
        change = stress[:, size:]
        if size:
            scale = equations.scales(steady.unknowns)
            solve, _ = _implicit_step(slopes[:, :size, :size], scale, np.full(len(rate), 1e300))
            moved = [solve(own) for own in slopes[:, :size, size:].transpose(2, 0, 1)]
            change = change + np.einsum("ni,cni->nc", stress[:, :size], moved)
        slope = (change[:, 0] / 2 + change[:, 1]) / viscosity - 1
        results = np.vstack([viscosity, slope, change[:, 2:].T / rate])
        return results.reshape(len(results), *shape)


def _implicit_step(
    jacobian: Floats, scale: Floats, dt: Floats
) -> tuple[Callable[[Floats], Floats], Floats]:
    """Return a solver for I / dt - jacobian, and how far (n,) that is from Newton's matrix.

    The second is about the longest time scale over dt, or 1. The solver gives NaN where dt is so
    long that it would turn a growing unknown back.
    """
    identity, scale = np.eye(jacobian.shape[1]), np.where(scale > 0, scale, 1)
    matrix = (identity / dt[:, None, None] - jacobian) * scale[:, None]
    weight = np.einsum("nij->ni", np.abs(matrix))
    matrix /= weight[..., None]
    is_bad = ~(np.linalg.det(matrix) > 0)
    matrix[is_bad] = identity
    inverse = np.linalg.inv(matrix)
    inverse[is_bad] = np.nan

    def solve(right: Floats) -> Floats:
        return np.asarray(scale * np.einsum("nij,nj->ni", inverse, right / weight))

    return solve, np.abs(np.einsum("nii->ni", inverse) * scale / weight).max(axis=1) / dt


def _has_grown(y: Floats, start: Floats) -> Bools:
    return np.asarray((np.abs(y) > _LARGE * np.maximum(np.abs(start), 1)).any(axis=1))


def _relative(change: Floats, scale: Floats) -> Floats:
    """Return the largest change (n,) in each row, as a share of its scale."""
    return np.asarray((np.abs(change) / (np.abs(scale) + 1e-300)).max(axis=1, initial=0))


def _same(values: float | Floats, points: Floats) -> Floats:
    return np.broadcast_to(values, len(points))

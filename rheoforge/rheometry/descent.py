"""Many small least-squares problems solved at once, and the profile of their cost.

A search from dozens of starts, and a profile along every parameter, are hundreds of solves of one
tiny problem. SciPy's solvers take them one by one; here a step of all is one call of the kernel.
A point is a row of `u`, whose coordinates are logarithms, so that a step of 1 is a factor of e.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rheoforge.arrays import Bools, Floats, Ints

_LONGEST_STEP = 4.0
_REACH = 60.0  # how far a profile is followed before its side is called open


@dataclass(frozen=True)
class LeastSquares:
    # From u (points, parameters) to residuals (points, data) and their Jacobian by u.
    evaluate: Callable[[Floats], tuple[Floats, Floats]]
    lower: Floats
    upper: Floats

    def measure(self, u: Floats) -> tuple[Floats, Floats, Floats]:
        """Residuals, Jacobian and the sum of squares, which is infinite where the law fails."""
        residual, jacobian = self.evaluate(u)
        valid = np.isfinite(residual).all(axis=1)
        residual[~valid] = 0.0
        jacobian = np.clip(np.nan_to_num(jacobian), -1e100, 1e100)
        return residual, jacobian, np.where(valid, np.square(residual).sum(axis=1), np.inf)

    def descend(
        self, start: Floats, steps: int, tolerance: float, frozen: Bools | None = None
    ) -> tuple[Floats, Floats]:
        """Levenberg-Marquardt from each row, until a step gains under `tolerance` of the cost."""
        u = np.clip(start, self.lower, self.upper)
        frozen = np.zeros(u.shape, dtype=bool) if frozen is None else frozen
        residual, jacobian, cost = self.measure(u)
        damping = np.full(len(u), 1e-4)
        live = np.flatnonzero(np.isfinite(cost))
        for _ in range(steps):
            if not len(live):
                break
            step = self._step(u[live], residual[live], jacobian[live], damping[live], frozen[live])
            trial = np.clip(u[live] + step, self.lower, self.upper)
            trial_residual, trial_jacobian, trial_cost = self.measure(trial)
            better = trial_cost < cost[live]
            flat = np.abs(cost[live] - trial_cost) <= tolerance * cost[live]
            done = flat & (damping[live] <= 1e-4) | (damping[live] > 1e6) | (trial_cost < 1e-27)
            moved = live[better]
            u[moved], cost[moved] = trial[better], trial_cost[better]
            residual[moved], jacobian[moved] = trial_residual[better], trial_jacobian[better]
            damping[live] = np.maximum(damping[live] * np.where(better, 0.15, 8.0), 1e-13)
            live = live[~done]
        return u, cost

    def _step(
        self, u: Floats, residual: Floats, jacobian: Floats, damping: Floats, frozen: Bools
    ) -> Floats:
        gradient = np.einsum("snp,sn->sp", jacobian, residual)
        held = frozen | (u <= self.lower) & (gradient > 0) | (u >= self.upper) & (gradient < 0)
        gradient[held] = 0.0
        jacobian = jacobian * ~held[:, None, :]
        normal = jacobian.transpose(0, 2, 1) @ jacobian
        diagonal = np.einsum("spp->sp", normal)  # a view
        # The second term shortens the step of a parameter that the data hardly feel.
        diagonal += damping[:, None] * diagonal + np.abs(gradient) / _LONGEST_STEP + 1e-100
        scale = np.sqrt(diagonal)
        normal = normal / scale[:, :, None] / scale[:, None, :]
        step: Floats = -np.linalg.solve(normal, (gradient / scale)[..., None])[..., 0] / scale
        step /= np.maximum(np.abs(step).max(axis=1, keepdims=True) / _LONGEST_STEP, 1.0)
        return step

    def profile(
        self, start: Floats, along: Ints, direction: Floats, least: float, rise: float
    ) -> tuple[Floats, Bools]:
        """Move coordinate `along` of each row, refitting the rest, until the cost is least + rise.

        Returns the points reached, and whether the cost did rise that far.
        """
        rows = np.arange(len(start))
        frozen = along[:, None] == np.arange(start.shape[1])
        origin = start[rows, along]
        room = np.where(direction > 0, self.upper[along] - origin, origin - self.lower[along])
        room = np.minimum(room, _REACH + np.maximum(-direction * origin, 0.0))
        distance, drift = self._linear_guess(start, along, rise)
        drift *= direction[:, None]
        # A bracket in the distance moved. The height, sqrt(cost - least), is nearly linear in it.
        inside, near, near_height = start.copy(), np.zeros(len(rows)), np.zeros(len(rows))
        far, far_height = np.full(len(rows), np.inf), np.full(len(rows), np.inf)
        crossed = np.zeros(len(rows), dtype=bool)
        live = rows[room > 0]
        for _ in range(50):
            if not len(live):
                break
            moved = np.minimum(distance[live], room[live])
            guess = inside[live] + drift[live] * (moved - near[live])[:, None]
            guess[np.arange(len(live)), along[live]] = origin[live] + direction[live] * moved
            u, cost = self.descend(guess, 25, 1e-3 * rise / (least + rise), frozen[live])
            height = np.sqrt(np.maximum(cost - least, 0.0) / rise)
            accepted = height < 1.005
            taken, refused = live[accepted], live[~accepted]
            drift[taken] = (u[accepted] - inside[taken]) / (moved[accepted] - near[taken])[:, None]
            inside[taken], near[taken] = u[accepted], moved[accepted]
            near_height[taken] = height[accepted]
            far[refused], far_height[refused] = moved[~accepted], height[~accepted]
            crossed[live] = (near_height[live] > 0.995) | (near[live] > 0.998 * far[live])
            live = live[~crossed[live] & (near[live] < room[live])]
            distance = _next_distance(near, near_height, far, far_height)
        return inside, crossed | np.isfinite(far)

    def _linear_guess(self, start: Floats, along: Ints, rise: float) -> tuple[Floats, Floats]:
        """How far each coordinate can move on the linearised problem, and how the others follow."""
        jacobian = self.measure(start)[1]
        normal = jacobian.transpose(0, 2, 1) @ jacobian
        diagonal = np.einsum("spp->sp", normal)
        diagonal += 1e-12 * diagonal + rise  # as if each were known to within a factor of e
        rows = np.arange(len(start))
        column = np.linalg.inv(normal)[rows, along]
        variance = np.abs(column[rows, along])
        return np.sqrt(rise * variance), column / variance[:, None]


def _next_distance(near: Floats, near_height: Floats, far: Floats, far_height: Floats) -> Floats:
    with np.errstate(all="ignore"):
        outward = near * np.clip(1 / near_height, 1.0, 2.0)
        share = (1 - near_height) / (far_height - near_height)
        share = np.where(far_height < 3, np.clip(share, 0.05, 0.95), 0.5)
        return np.where(np.isfinite(far), near + share * (far - near), outward)

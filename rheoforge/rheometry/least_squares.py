"""Minimises a sum of squares from many starting points at once, and follows its profiles.

    cost(u) = sum of residual_i(u)^2,    lower <= u <= upper

The profile along one coordinate is the least cost with that coordinate held. A search from dozens
of starts, and a profile along every parameter, are hundreds of solves of one tiny problem. SciPy's
solvers take them one by one; here one call of the law's kernel advances them all.

Each row of `u`, of shape (rows, parameters), is a separate solve. Its coordinates are logarithms,
so that a step of 1 is a factor of e.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rheoforge.arrays import Bools, Floats, Ints

_LONGEST_STEP = 4.0
_PROFILE_REACH = 60.0  # an interval is called open if the cost has not risen within this distance


@dataclass(frozen=True)
class LeastSquares:
    """A nonlinear least-squares problem with bounds.

    Attributes:
        evaluate: Maps u to the residuals (rows, data) and their Jacobian (rows, data, parameters).
        lower: The least value of each coordinate.
        upper: The greatest value of each coordinate.
        noise: The relative error of the Jacobian.
    """

    evaluate: Callable[[Floats], tuple[Floats, Floats]]
    lower: Floats
    upper: Floats
    noise: float = 1e-13

    def evaluate_cost(self, u: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the residuals, Jacobian and cost. A row that fails has infinite cost."""
        residual, jacobian = self.evaluate(u)
        valid = np.isfinite(residual).all(axis=1)
        residual[~valid] = 0.0
        jacobian = np.clip(np.nan_to_num(jacobian), -1e100, 1e100)
        return residual, jacobian, np.where(valid, np.square(residual).sum(axis=1), np.inf)

    def minimise(
        self, start: Floats, steps: int, tolerance: float, frozen: Bools | None = None
    ) -> tuple[Floats, Floats]:
        """Run Levenberg-Marquardt from each row of `start`, and return the points and costs.

        A row stops when a step changes its cost by less than `tolerance` of it, or after `steps`.
        The coordinates marked in `frozen`, which has the shape of `start`, do not move.
        """
        u = np.clip(start, self.lower, self.upper)
        frozen = np.zeros(u.shape, dtype=bool) if frozen is None else frozen
        residual, jacobian, cost = self.evaluate_cost(u)
        damping = np.full(len(u), 1e-4)
        active = np.flatnonzero(np.isfinite(cost))
        for _ in range(steps):
            if not len(active):
                break
            step = self._step(
                u[active], residual[active], jacobian[active], damping[active], frozen[active]
            )
            trial = np.clip(u[active] + step, self.lower, self.upper)
            trial_residual, trial_jacobian, trial_cost = self.evaluate_cost(trial)
            better = trial_cost < cost[active]
            flat = np.abs(cost[active] - trial_cost) <= tolerance * cost[active]
            done = flat & (damping[active] <= 1e-4) | (damping[active] > 1e6) | (trial_cost < 1e-27)
            moved = active[better]
            u[moved], cost[moved] = trial[better], trial_cost[better]
            residual[moved], jacobian[moved] = trial_residual[better], trial_jacobian[better]
            damping[active] = np.maximum(damping[active] * np.where(better, 0.15, 8.0), 1e-13)
            active = active[~done]
        return u, cost

    def _step(
        self, u: Floats, residual: Floats, jacobian: Floats, damping: Floats, frozen: Bools
    ) -> Floats:
        """Return damped Gauss-Newton steps, holding coordinates that press on a bound."""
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
        """Follow a profile from each row of `start` until the cost reaches least + rise.

        Row i moves its coordinate `along[i]` in `direction[i]`, which is +1 or -1, and refits the
        others. Returns the points reached, and for each whether the cost did rise that far.
        """
        rows = np.arange(len(start))
        frozen = along[:, None] == np.arange(start.shape[1])
        origin = start[rows, along]
        room = np.where(direction > 0, self.upper[along] - origin, origin - self.lower[along])
        room = np.minimum(room, _PROFILE_REACH + np.maximum(-direction * origin, 0.0))
        distance, drift = self._linearised_profile(start, along, rise)
        drift *= direction[:, None]
        # Find the distance at which height = sqrt((cost - least) / rise) is 1. The height is nearly
        # linear in the distance. The root lies between `near` and `far`.
        inside, near, near_height = start.copy(), np.zeros(len(rows)), np.zeros(len(rows))
        far, far_height = np.full(len(rows), np.inf), np.full(len(rows), np.inf)
        crossed = np.zeros(len(rows), dtype=bool)
        active = rows[room > 0]
        for _ in range(50):
            if not len(active):
                break
            moved = np.minimum(distance[active], room[active])
            guess = inside[active] + drift[active] * (moved - near[active])[:, None]
            guess[np.arange(len(active)), along[active]] = (
                origin[active] + direction[active] * moved
            )
            u, cost = self.minimise(guess, 25, 1e-3 * rise / (least + rise), frozen[active])
            height = np.sqrt(np.maximum(cost - least, 0.0) / rise)
            accepted = height < 1.005
            taken, refused = active[accepted], active[~accepted]
            drift[taken] = (u[accepted] - inside[taken]) / (moved[accepted] - near[taken])[:, None]
            inside[taken], near[taken] = u[accepted], moved[accepted]
            near_height[taken] = height[accepted]
            far[refused], far_height[refused] = moved[~accepted], height[~accepted]
            crossed[active] = (near_height[active] > 0.995) | (near[active] > 0.998 * far[active])
            active = active[~crossed[active] & (near[active] < room[active])]
            distance = _next_distance(near, near_height, far, far_height)
        return inside, crossed | np.isfinite(far)

    def _linearised_profile(self, start: Floats, along: Ints, rise: float) -> tuple[Floats, Floats]:
        """Predict each profile's length, and how u changes per unit of that length."""
        jacobian = self.evaluate_cost(start)[1]
        normal = jacobian.transpose(0, 2, 1) @ jacobian
        diagonal = np.einsum("spp->sp", normal)
        diagonal += 1e-12 * diagonal + rise  # as if each were known to within a factor of e
        rows = np.arange(len(start))
        column = np.linalg.inv(normal)[rows, along]
        variance = np.abs(column[rows, along])
        return np.sqrt(rise * variance), column / variance[:, None]


def _next_distance(near: Floats, near_height: Floats, far: Floats, far_height: Floats) -> Floats:
    """Interpolate within the bracket, or step outward while it has no far end."""
    with np.errstate(all="ignore"):
        outward = near * np.clip(1 / near_height, 1.0, 2.0)
        share = (1 - near_height) / (far_height - near_height)
        share = np.where(far_height < 3, np.clip(share, 0.05, 0.95), 0.5)
        return np.where(np.isfinite(far), near + share * (far - near), outward)

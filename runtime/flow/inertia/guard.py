"""The guard on Newton's steps where inertia leaves no energy, and the continuation in the density.

Convection is quadratic, so a step s leaves a residual N(s, s). One more solve with the same matrix
turns that into a correction c. The step is sound if |c| < |s| / 2, and is otherwise cut to that
ratio. This is the natural monotonicity test of Deuflhard, "Newton Methods for Nonlinear Problems".
"""

from __future__ import annotations

import logging
from collections.abc import Callable

from rheoforge.runtime.flow.tangent import Tangent
from rheoforge.runtime.flow.terms import Iterate
from rheoforge.runtime.nonlinear.system import OutOfReach, Step

log = logging.getLogger("rheoforge")

_CONTRACTION = 0.5
_UNCHECKED, _UNCHECKED_IF_KEPT = 3e-3, 0.1  # steps below these changes are taken as they are
_SHORTEST, _MOST_CUTS, _MOST_IDLE = 0.25, 4, 8
_CAUSE = "inertia keeps Newton's method from converging"
_FINEST, _LEAST_SHARE = 0.02, 1e-12  # of a step in the density, over the share reached


class Guard:
    """Cuts the steps of one run. If it `may_give_up`, steps that stay short raise `OutOfReach`."""

    def __init__(self, tangent: Tangent) -> None:
        self._tangent, self._equations = tangent, tangent.equations
        self.may_give_up, self._cuts = False, 0

    def require_progress(self, idle_steps: int) -> None:
        """Give up, if that is allowed, after too many steps that have not halved the change."""
        if self.may_give_up and idle_steps >= _MOST_IDLE:
            raise OutOfReach(_CAUSE)

    def checked(self, step: Step[Iterate], end: Iterate) -> tuple[Iterate, float]:
        """Return the iterate to take in place of `end`, and its share of the way there."""
        equations, start, tangent = self._equations, step.start, self._tangent
        assert equations.inertia
        move, norm = end.state - start.state, equations.unknowns.norm
        if step.change < (_UNCHECKED_IF_KEPT if step.is_kept else _UNCHECKED) or not norm(move):
            return end, 1.0
        was_solved = tangent.is_solved
        correction = tangent.solve(-equations.inertia.remainder(start, end), 0.03)
        tangent.is_solved, ratio = was_solved, norm(correction) / norm(move)
        log.debug(f"     convection's correction is {ratio:.2g} of the step")
        if ratio <= _CONTRACTION:
            is_usable = equations.has_linear_resistance
            return equations.evaluate(end.state + correction) if is_usable else end, 1.0
        length = _CONTRACTION / ratio
        self._cuts += not step.is_kept
        is_hopeless = not length >= _SHORTEST or self._cuts > _MOST_CUTS
        if self.may_give_up and is_hopeless and not step.is_kept:
            raise OutOfReach(_CAUSE)
        return equations.evaluate(start.state + length * move), length


def climb(attempt: Callable[[float], bool], may_go_on: Callable[[], bool]) -> float:
    """Raise the share of the density to 1, where a first attempt has failed; return the last met.

    `attempt(share)` starts from its own last success, and tells whether it converged.
    """
    reached, rise = 0.0, 0.25
    while reached < 1 and rise > max(_FINEST * reached, _LEAST_SHARE) and may_go_on():
        share = 1.0 if reached + 1.2 * rise > 1 else reached + rise
        log.info(f"trying {100 * share:.3g} % of the density")
        if attempt(share):
            reached, rise = share, 2 * (share - reached)
        else:
            rise = (share - reached) / (3 if reached else 5)
    return reached

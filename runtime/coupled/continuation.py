"""The way up in Weissenberg number, for a steady flow that Newton's method does not reach at once.

The fluid is given a share of its relaxation times, which is the same as a slower flow. Each stage
starts from the line through the last two, and is solved only roughly. Steps in pseudo-time would
not serve: with little solvent, a stress that is held back needs a velocity without bound.
"""

from __future__ import annotations

import logging
from contextlib import suppress

from rheoforge.arrays import Floats
from rheoforge.runtime.coupled.equations import CoupledEquations
from rheoforge.runtime.coupled.newton import CoupledNewton, Stopped
from rheoforge.runtime.linear.system import NotPositiveDefinite
from rheoforge.runtime.linear.unsymmetric.system import Singular
from rheoforge.runtime.nonlinear.system import Undefined

log = logging.getLogger("rheoforge")

FAILURES = Stopped, Undefined, NotPositiveDefinite, Singular
_ROUGH = 1e-3
FIRM = 1e-6  # a flow that is found roughly may yet not exist, but one found to this does
_FIRST_STEPS, _STAGE_STEPS, _EASY_STEPS = 14, 8, 4  # of Newton's method
_LEAST_GAIN = 0.02  # a stage must raise the share by this much of itself
_LEAST_SHARE = 1e-4


def walk_up(equations: CoupledEquations, newton: CoupledNewton, tolerance: float) -> None:
    """Bring `newton` near the solution, or raise `Stopped` with it at the last flow found."""
    assert equations.elastic
    first, history = newton.point.state, newton.flow.newton.history
    weissenberg = equations.elastic.relaxation_time * newton.point.flow.rate
    reached: list[tuple[float, Floats]] = []
    share, gain = 0.0, 1.0
    while gain > max(_LEAST_GAIN * share, _LEAST_SHARE) and newton.has_solves_left:
        target, before = min(share + gain, 1.0), len(history)
        gain = target - share
        try:
            if target < 1 or reached:
                log.info(f"     at {100 * target:.3g} % of the relaxation times")
                equations.set_share(target)
                newton.move_to(_guess(equations, first, reached, target))
            newton.run(max(_ROUGH, tolerance), 1.0, _STAGE_STEPS if reached else _FIRST_STEPS)
            if target == 1 and tolerance < _ROUGH:
                newton.run(max(FIRM, tolerance), _ROUGH, _FIRST_STEPS)
        except FAILURES as error:
            cause = str(error)
            gain = gain / 2 if reached else min(gain / 3, 0.5 / (weissenberg or 1.0))
            continue
        if target == 1:
            return
        share, reached = target, [*reached[-1:], (target, newton.point.state)]
        gain *= 2.0 if len(history) - before <= _EASY_STEPS else 1.0
    if not newton.has_solves_left:
        cause = f"the limit of {newton.flow.newton.max_solves} linear solves was reached"
    if not reached:
        equations.set_share(1.0)
        newton.move_to(first)
        raise Stopped(f"{cause}, however short the relaxation times are made")
    equations.set_share(share)
    newton.move_to(reached[-1][1])
    newton.flow.newton.max_solves = len(history) + _STAGE_STEPS
    with suppress(*FAILURES):
        newton.run(tolerance, _ROUGH)
    weissenberg = share * equations.elastic.relaxation_time * newton.point.flow.rate
    raise Stopped(
        f"a steady flow was found up to {100 * share:.3g} % of the relaxation times, at a "
        f"Weissenberg number of {weissenberg:.3g} "
        f"by the mean shear rate, and that flow is kept; beyond it {cause}. The stress may need "
        "finer cells or a rounded corner, or the flow may no longer be steady"
    )


def _guess(
    equations: CoupledEquations, first: Floats, reached: list[tuple[float, Floats]], share: float
) -> Floats:
    """Return the state to start from. An earlier solution's elastic strain is cut to the share."""
    if len(reached) == 2:
        (before, old), (last, new) = reached
        return new + (share - last) / (last - before) * (new - old)
    last, state = reached[0] if reached else (1.0, first)
    state = state.copy()
    for part, transport in zip(equations.parts, equations.transports, strict=True):
        if transport.is_tensor and share < last:
            state[part.entries] *= share / last
            transport.boundary.impose(state[part.entries])
    return state

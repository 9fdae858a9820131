"""The choice of the step 1 / sigma in pseudo-time, which steadies Newton's method.

sigma is 0 for as long as Newton's method serves. It is raised if a step is too nonlinear, or runs
against a disturbance that grows, and it falls again as the steps allow. The iterates then follow
the flow as it would develop, and so come to a stable steady state.
"""

from __future__ import annotations

# The nonlinearity of a step is the size of the correction that it then needs, over its own size.
_AIM, _MOST_NONLINEAR = 0.5, 1.0
_HARMLESS = 0.02  # a correction below this share of the scalars' range is borne in any case
_FASTEST_FALL, _FASTEST_RISE = 0.3, 1.5
_SETTLED = 1e-3  # after a change below this, Newton's method is tried again
_RUNAWAY = 1e6  # a disturbance that has come to grow this much faster will never stop


class PseudoTime:
    """Holds `sigma`, and changes it after each trial."""

    def __init__(self) -> None:
        self.sigma, self._first_growth = 0.0, 0.0
        self.runs_away = False

    @staticmethod
    def accepts(nonlinearity: float, change: float) -> bool:
        """Tell whether a step that changed the scalars by `change` may stand."""
        return nonlinearity < _MOST_NONLINEAR or nonlinearity * change < _HARMLESS

    def shorten(self, relaxation: float, eigenvalue: float) -> None:
        """Raise sigma after a step was refused.

        `relaxation` is the rate at which the scalars would settle by themselves, with the present
        sigma. `eigenvalue` is the least of the preconditioned Jacobian.
        """
        own = max(relaxation - self.sigma, 0.0)
        self.sigma = max(2 * self.sigma, self.sigma + own * max(1.0, -2 * eigenvalue))
        if eigenvalue < 0:
            self._first_growth = self._first_growth or self.sigma
            self.runs_away = self.sigma > _RUNAWAY * self._first_growth

    def lengthen(self, nonlinearity: float, change: float, was_whole: bool) -> None:
        """Choose sigma for the step after one that stood. One that was cut short cannot grow."""
        least = _FASTEST_FALL if was_whole else 1.0
        self.sigma *= min(max(nonlinearity / _AIM, least), _FASTEST_RISE) * (change > _SETTLED)

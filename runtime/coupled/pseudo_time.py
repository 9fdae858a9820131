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
_LARGEST_JUMP = 100.0
_SETTLED = 1e-3  # after a change below this, Newton's method is tried again
# A disturbance that has come to grow this much faster, over at least so many steps, will not stop.
_RUNAWAY, _RUNAWAY_STEPS = 1e6, 5
_MOST_OUTRUNS = 3  # a disturbance that so many shorter steps do not outrun is not a real one


class PseudoTime:
    """Holds `sigma`, and changes it after each trial."""

    def __init__(self) -> None:
        self.sigma, self.runs_away = 0.0, False
        self._standing, self._outruns = 0.0, 0  # sigma before this step's trials, and those so far
        self._growths: list[float] = []  # the sigma of each step that had to outrun a disturbance

    @staticmethod
    def accepts(nonlinearity: float, change: float) -> bool:
        """Tell whether a step that changed the scalars by `change` may stand."""
        return nonlinearity < _MOST_NONLINEAR or nonlinearity * change < _HARMLESS

    @property
    def heeds_growth(self) -> bool:
        """Whether a negative eigenvalue should still refuse this step."""
        return self._outruns <= _MOST_OUTRUNS

    def shorten(self, relaxation: float, eigenvalue: float) -> None:
        """Raise sigma after a step was refused.

        `relaxation` is the rate at which the scalars would settle by themselves, with the present
        sigma. `eigenvalue` is the least of the preconditioned Jacobian, if that refused the step.
        """
        own = max(relaxation - self.sigma, 0.0)
        wanted = max(2 * self.sigma, self.sigma + own * max(1.0, -2 * eigenvalue))
        self.sigma = min(wanted, _LARGEST_JUMP * self.sigma or wanted)
        self._outruns += eigenvalue < 0
        if eigenvalue < 0 and not self.heeds_growth:
            self.sigma = self._standing

    def lengthen(self, nonlinearity: float, change: float, was_whole: bool) -> None:
        """Choose sigma for the step after one that stood. It rises if that was cut short."""
        if self._outruns and self.heeds_growth:
            self._growths.append(self.sigma)
            is_faster = self.sigma > _RUNAWAY * min(self._growths)
            self.runs_away = is_faster and len(self._growths) >= _RUNAWAY_STEPS
        least = _FASTEST_FALL if was_whole else _FASTEST_RISE
        self.sigma *= min(max(nonlinearity / _AIM, least), _FASTEST_RISE) * (change > _SETTLED)
        self._standing, self._outruns = self.sigma, 0

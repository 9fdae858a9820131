"""A slip coefficient that names more than the speed: scalars, or the wall's normal stress p."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.runtime.transport.data import PointFormulas


class FormulaDrag:
    """A `Drag` at n points. `known` has its variables but the speed; until it has p, that is 1.

    A wall that feels p lets go where its formula is negative or not real, as Coulomb's does under
    tension. Its coefficient stops at `greatest`.
    """

    def __init__(
        self,
        formula: PointFormulas,
        known: Mapping[str, Floats] | None = None,
        greatest: float = 1e100,
    ) -> None:
        self._formula, self._known, self.greatest = formula, dict(known or {}), greatest
        self.is_pressed = "p" in formula.names

    def given(
        self, known: Mapping[str, Floats], formula: PointFormulas | None = None
    ) -> FormulaDrag:
        """Return the drag at other values of some variables, which another `formula` may name."""
        return FormulaDrag(formula or self._formula, {**self._known, **known}, self.greatest)

    def partials(self, speed: Floats) -> tuple[Floats, dict[str, Floats]]:
        """Return the coefficient, and its derivative by each variable that it names."""
        names, variables = self._formula.names, {"p": np.ones(len(speed)), **self._known}
        variables["speed"] = speed
        (beta,), (slopes,) = self._formula({name: variables[name] for name in names})
        if self.is_pressed:
            slopes = np.where((beta >= 0) & (beta < self.greatest), slopes, 0.0)
            beta = np.where(beta >= 0, np.minimum(beta, self.greatest), 0.0)
        return beta, dict(zip(names, slopes, strict=True))

    def lets_go(self, speed: Floats) -> Floats:
        """Return 1 at the points where the formula is negative or not real, and 0 elsewhere."""
        variables = {**self._known, "speed": speed}
        (beta,), _ = self._formula({name: variables[name] for name in self._formula.names})
        return np.where(beta >= 0, 0.0, 1.0)

    def __call__(self, speed: Floats) -> tuple[Floats, Floats]:
        beta, slopes = self.partials(speed)
        return beta, slopes.get("speed", 0.0) * speed / np.where(beta > 0, beta, 1.0)

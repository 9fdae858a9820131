"""This module interpolates a measured flow curve by monotone cubics, in log-log axes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from rheoforge.arrays import Floats
from rheoforge.errors import InputError

MAX_POINTS = 10_000


@dataclass(frozen=True)
class Table:
    """A table holds shear stresses at shear rates. Both rise strictly."""

    rates: tuple[float, ...]
    stresses: tuple[float, ...]

    @classmethod
    def measured(
        cls, rates: ArrayLike, viscosities: ArrayLike | None, stresses: ArrayLike | None
    ) -> Table:
        """Check and sort measured points, which have either viscosities or stresses."""
        if (viscosities is None) == (stresses is None):
            raise InputError("a table takes either viscosities or stresses")
        key = "stresses" if viscosities is None else "viscosities"
        rate = _column(rates, "rates")
        value = _column(stresses if viscosities is None else viscosities, key)
        if len(rate) != len(value):
            raise InputError(f"the table has {len(rate)} rates but {len(value)} {key}")
        order = np.argsort(rate)
        rate, value = rate[order], value[order]
        with np.errstate(over="ignore"):
            stress = _column(value if viscosities is None else value * rate, "stresses")
        for index in np.flatnonzero(np.diff(np.log(rate)) <= 0):
            raise InputError(f"the table has the rate {rate[index]:g} twice")
        for index in np.flatnonzero(np.diff(np.log(stress)) <= 0):
            raise InputError(
                f"the table's stress does not rise between the rates {rate[index]:g} and "
                f"{rate[index + 1]:g}; drop one of the points, or fit a law to them"
            )
        return cls(tuple(rate.tolist()), tuple(stress.tolist()))

    def __str__(self) -> str:
        return f"{len(self.rates)} points, from gdot = {self.rates[0]:g} to {self.rates[-1]:g}"

    def pieces(self) -> Floats:
        """Return the interpolant of n points, as n + 1 rows (s, c0, c1, c2, c3).

        From ln rate = s to the next row, ln viscosity = c0 + c1 t + c2 t^2 + c3 t^3, where
        t = ln rate - s. The first and last rows are the power laws that continue the end intervals.
        At a knot the slope of ln stress is a weighted harmonic mean of the secants. That keeps it
        below three times either, which makes each cubic monotone.
        """
        knots, stress = np.log(self.rates), np.log(self.stresses)
        width = np.diff(knots)
        secant = np.diff(stress) / width
        before, after = 2 * width[1:] + width[:-1], width[1:] + 2 * width[:-1]
        inner = (before + after) / (before / secant[:-1] + after / secant[1:])
        slope = np.concatenate([secant[:1], inner, secant[-1:]])
        rows = np.zeros((len(knots), 5))
        rows[:, 0], rows[:, 1], rows[:, 2] = knots, stress - knots, slope - 1
        rows[:-1, 3] = (3 * secant - 2 * slope[:-1] - slope[1:]) / width
        rows[:-1, 4] = (slope[:-1] + slope[1:] - 2 * secant) / width**2
        return np.vstack([rows[0] * [1, 1, 1, 0, 0], rows])


def _column(values: ArrayLike | None, key: str) -> Floats:
    try:
        column = np.asarray(values)
        column = np.zeros(0) if np.iscomplexobj(column) else column.astype(float)
    except (TypeError, ValueError, OverflowError):
        column = np.zeros(0)
    if column.ndim != 1 or not 2 <= len(column) <= MAX_POINTS:
        raise InputError(f"the table's {key} must be a list of 2 to {MAX_POINTS} numbers")
    for index in np.flatnonzero(~(np.isfinite(column) & (column > 0))):
        raise InputError(f"the table's {key} must be positive and finite, not {column[index]:g}")
    return column

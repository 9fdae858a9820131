"""This module calls rf_derivatives, which templates/law_abi.h describes."""

from __future__ import annotations

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.runtime.native.library import Library


class DerivativeKernel:
    """This kernel differentiates formulas in space. The first d of them are a velocity."""

    def __init__(self, library: Library, formulas: int, dimension: int) -> None:
        self._library, self._formulas, self._dimension = library, formulas, dimension

    def evaluate(self, points: Floats, parameters: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the velocity, every gradient, and the velocity's second derivatives.

        At points (n, d), their shapes are (d, n), (formulas, d, n) and (d, d, d, n).
        """
        d, count = self._dimension, len(points)
        results = np.empty((d + self._formulas * d + d**3, count))
        columns = np.ascontiguousarray(points.T)
        self._library.call("rf_derivatives", count, columns, parameters, results)
        velocity, first, second = np.split(results, [d, d + self._formulas * d])
        return velocity, first.reshape(self._formulas, d, count), second.reshape(d, d, d, count)

"""This module evaluates vectors that may vary in space, such as a velocity or a body force."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.errors import InputError, located
from rheoforge.formula.evaluation import is_sympy
from rheoforge.formula.quantity import FieldValues, Quantity, call_at
from rheoforge.formula.units import is_pint, measure


class Vector:
    """A vector is given as a list of values, as 0, or as a function of points.

    `key` names it in errors. Its methods take the `parameters` that a formula may name.
    """

    def __init__(self, value: Any, dimension: int, key: str) -> None:
        self.key, self._dimension = key, dimension
        self._function = None
        self.components: tuple[Quantity, ...] = ()
        if is_pint(value) and value.ndim:
            value = list(value)
        elif isinstance(value, np.ndarray):
            value = value.tolist()
        elif is_sympy(value) and 1 in getattr(value, "shape", ()):
            value = list(value)
        if isinstance(value, list | tuple):
            if len(value) != dimension:
                raise InputError(
                    f"{key}: expected {dimension} components, as the mesh is {dimension}D, "
                    f"not {len(value)}"
                )
            self.components = tuple(Quantity(part, key) for part in value)
        elif callable(value) and not is_sympy(value):
            self._function = value
        elif is_zero_vector(value, key):
            self.components = (Quantity(value if measure(value) else 0, key),) * dimension
        else:
            raise InputError(f"{key}: expected a list of {dimension} components, or 0")

    @property
    def names(self) -> frozenset[str]:
        """The parameters and coordinates that its components name directly."""
        return frozenset().union(*(part.names for part in self.components))

    def uniform(self, parameters: Mapping[str, Quantity]) -> Floats | None:
        """Return the value (dimension,), or None if it varies in space."""
        values = [part.uniform(parameters) for part in self.components]
        return None if self._function or None in values else np.array(values)

    def at(self, points: Floats, parameters: Mapping[str, Quantity], fields: FieldValues) -> Floats:
        """Return the values (n, dimension) at points (n, dimension)."""
        if self._function is None:
            return np.column_stack(
                [part.at(points, parameters, fields) for part in self.components]
            )
        with located(self.key):
            result = call_at(self._function, points.copy())
        try:
            if isinstance(result, list | tuple) and len(result) == self._dimension:
                result = np.stack(np.broadcast_arrays(*result, points[:, 0])[:-1], axis=1)
            values = np.asarray(result)
        except ValueError:
            values = np.zeros(0)
        is_zero = values.shape == () and values == 0
        if values.shape not in (points.shape, (self._dimension,)) and not is_zero:
            raise InputError(
                f"{self.key}: the function must give an array of the points' shape, "
                f"{points.shape}, or a list of {self._dimension} components"
            )
        values = np.broadcast_to(values, points.shape)
        # Passing each column through a Quantity gives it the same checks and messages.
        checked = (Quantity(lambda _, own=own: own, self.key) for own in values.T)
        return np.column_stack([part.at(points, {}) for part in checked])


def is_zero_vector(value: object, key: str) -> bool:
    """Return whether a vector is written as one zero, which may have a unit."""
    if not isinstance(value, bool) and value in (0, "0", "0.0"):
        return True
    with located(key):
        found = measure(value)
    return found is not None and found.si == 0

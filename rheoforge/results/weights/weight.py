"""The derivatives of one output by the arrays of a flow, and directly by the fluid's parameters."""

from __future__ import annotations

from collections.abc import Callable, Collection

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.model.model import Model
from rheoforge.runtime.adjoint.arrays import Arrays


class Weight:
    """One number's derivative by each of the `arrays`, at a fixed model.

    The number may itself read some `parameters`, as a viscosity does. `direct` then gives its
    derivative (n_cells,) by one of them, in each of the fluid's cells.
    """

    def __init__(
        self,
        model: Model,
        arrays: Arrays,
        parameters: Collection[str] = (),
        direct: Callable[[str], Floats] | None = None,
    ) -> None:
        self.arrays, self._model, self._parameters, self._direct = arrays, model, parameters, direct

    def by_parameter(self, name: str, zones: Collection[int] | None = None) -> Floats | None:
        """Return the derivative by a parameter's shift in each cell, at fixed arrays.

        It covers the whole mesh's cells, and is zero outside any `zones` that are given by number.
        It is None if the number does not read that parameter.
        """
        if name not in self._parameters or not self._direct:
            return None
        model, found = self._model, self._direct(name)
        if zones is not None:
            found = found * np.isin(model.zones.of_cell, [*zones])
        if not model.fluid_part:
            return found
        return np.bincount(model.fluid_part.cells, found, model.whole_mesh.n_cells).astype(float)

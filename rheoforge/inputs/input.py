"""One input of a problem, by which an output may be differentiated or optimised."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, Protocol

import numpy as np
from numpy.typing import ArrayLike

from rheoforge.arrays import Floats, Ints
from rheoforge.model.model import Model


@dataclass(frozen=True, eq=False)
class Input:
    """The `value` of a `key`, in SI, or for a mesh's keys in the mesh's own units.

    Its shape is () for a "number". A "list", such as a vector, has a few entries that are varied
    one by one. A field has one entry for each of the given mesh's "cells", or for each of a side's
    "faces". `places` then gives each cell or face of the solved, whole mesh its entry, or -1.

    If the key is a parameter that nothing reads but laws, directly as their input, then
    `law_input` is its name and `zones` are the numbers of those laws' zones.
    """

    key: str
    value: Floats
    layout: Literal["number", "list", "cells", "faces"] = "number"
    places: Ints | None = None
    law_input: str = ""
    zones: tuple[int, ...] = ()
    parameter: str = ""  # the name of any parameter, which has this value in the zones `holders`
    holders: tuple[int, ...] = ()

    @property
    def is_field(self) -> bool:
        return self.layout in ("cells", "faces")

    def by_entry(self, values: Floats) -> Floats:
        """Return the sums of values on the solved mesh's cells or faces, by a field's entries."""
        assert self.places is not None
        held = self.places >= 0
        return np.bincount(self.places[held], values[held], self.value.size).astype(float)


class Inputs(Protocol):
    """The inputs of one solved model."""

    def find(self, key: str) -> Input:
        """Return an input, or refuse its key by name."""

    def model(self, values: Mapping[str, ArrayLike]) -> Model:
        """Return the model with these values. Its mesh has the same cells, which may have moved."""

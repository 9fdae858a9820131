"""One long vector cut into named blocks, with the inner product in which steps are measured."""

from __future__ import annotations

from collections.abc import Mapping
from math import prod, sqrt

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.runtime.linear.vectors import products


class Layout:
    """The blocks of a state, a step or a residual, in the order of `shapes`.

    `weights` define the inner product. They may stop short of the vector's end, so that the last
    blocks, such as a flow's pressures, do not count in it.
    """

    def __init__(self, shapes: Mapping[str, tuple[int, ...]], weights: Floats) -> None:
        self.weights, self.size = weights, 0
        self._blocks: dict[str, tuple[slice, tuple[int, ...]]] = {}
        for name, shape in shapes.items():
            self._blocks[name] = slice(self.size, self.size + prod(shape)), shape
            self.size += prod(shape)

    def block(self, vector: Floats, name: str) -> Floats:
        """Return a view of one block of `vector`, in that block's shape."""
        entries, shape = self._blocks[name]
        return vector[entries].reshape(shape)

    def products(self, vector: Floats, others: list[Floats]) -> Floats:
        """Return the inner product of `vector` with each of `others`."""
        return np.asarray(products(vector[: len(self.weights)], others, self.weights))

    def norm(self, vector: Floats) -> float:
        """Return the length of `vector` in the inner product."""
        return sqrt(self.products(vector, [vector])[0])

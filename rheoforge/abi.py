"""Sizes and orderings that the generated cell kernels and the runtime agree on."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product
from math import comb, sqrt
from typing import Any

CELL_ABI_VERSION = 7
MAX_DEGREE = {2: 10, 3: 6}
VECTOR_WIDTH = 4
DEFAULT_GAMMA = {"coupled": 10.0, "face": 1.0}  # the weight of each stabilisation
STABILIZATIONS = tuple(DEFAULT_GAMMA)
# The inputs of a law that are unknowns of the flow, and so have no value before it is solved.
UNKNOWN_INPUTS = ("p",)

_HALF, _SIXTH = sqrt(1 / 2), sqrt(1 / 6)
# An orthonormal basis of trace-free tensors, as Mandel vectors (xx, yy, zz, xy, xz, yz). Plane flow
# uses the first two; axisymmetric flow the first three, with the hoop direction as z.
DEVIATORS = (
    (_HALF, -_HALF, 0.0, 0.0, 0.0, 0.0),
    (0.0, 0.0, 0.0, 1.0, 0.0, 0.0),
    (_SIXTH, _SIXTH, -2 * _SIXTH, 0.0, 0.0, 0.0),
    (0.0, 0.0, 0.0, 0.0, 1.0, 0.0),
    (0.0, 0.0, 0.0, 0.0, 0.0, 1.0),
)
MANDEL_AXES = ((0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2))


def basis_size(dimension: int, degree: int) -> int:
    """Return the dimension of the polynomials up to `degree`."""
    return comb(degree + dimension, dimension) if degree >= 0 else 0


def exponents(dimension: int, degree: int) -> list[tuple[int, ...]]:
    """List the monomials up to `degree`, in the order of every basis: 1, x, y, x^2, xy, y^2, ..."""
    every = product(range(degree, -1, -1), repeat=dimension)
    return sorted((powers for powers in every if sum(powers) <= degree), key=sum)


def padded(count: Any) -> Any:
    """Round a count, or an array of counts, up to whole SIMD vectors."""
    return -(-count // VECTOR_WIDTH) * VECTOR_WIDTH


@dataclass(frozen=True)
class CellSpec:
    """The dimension, degree and scheme that a cell kernel is compiled for, and the sizes that
    follow.
    """

    dimension: int
    degree: int
    axisymmetric: bool = False
    stabilization: str = "coupled"

    @property
    def cell_modes(self) -> int:
        return basis_size(self.dimension, self.degree)

    @property
    def reconstruction_modes(self) -> int:
        return basis_size(self.dimension, self.degree + 1)

    @property
    def face_modes(self) -> int:
        return basis_size(self.dimension - 1, self.degree)

    @property
    def block(self) -> int:
        """Velocity unknowns on a face."""
        return self.dimension * self.face_modes

    @property
    def interior(self) -> int:
        """Velocity unknowns in a cell that incompressibility leaves free."""
        return (self.dimension - 1) * self.cell_modes + 1

    @property
    def redundant(self) -> int:
        """How many face residuals a compact record leaves out."""
        highest = self.dimension * (self.reconstruction_modes - self.cell_modes)
        return highest if self.stabilization == "coupled" else 0

    @property
    def deviators(self) -> int:
        return 5 if self.dimension == 3 else 2 + self.axisymmetric

    @property
    def head_size(self) -> int:
        """Numbers in a cell's record before its operators: the volume and the basis."""
        modes = self.reconstruction_modes
        return int(padded(1 + self.dimension * (self.dimension + 1) + modes * (modes + 1) // 2))

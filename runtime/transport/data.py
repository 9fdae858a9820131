"""Transported scalars as the runtime is given them. Each obeys

    capacity * (d phi / dt + u . grad phi) = div(diffusivity grad phi) + source

The coefficients are formulas of *variables*, which have no value before the problem is solved: the
scalars themselves, by name, and the flow's `FLOW_VARIABLES`.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Literal, Protocol

import numpy as np

from rheoforge.abi import MANDEL_AXES
from rheoforge.arrays import Floats, Ints
from rheoforge.runtime.mesh.mesh import Mesh

# The entries of the strain rate, in the order of abi.MANDEL_AXES, but with no factor sqrt(2).
STRAIN_VARIABLES = tuple(f"D[{i},{j}]" for i, j in MANDEL_AXES)
VELOCITY_VARIABLES = ("velocity_x", "velocity_y", "velocity_z")
FLOW_VARIABLES = ("gdot", "edot", "tau", "p", "viscosity", *STRAIN_VARIABLES, *VELOCITY_VARIABLES)


class PointFormulas(Protocol):
    """Some formulas at n fixed points, where all that they name is known but the variables."""

    @property
    def names(self) -> tuple[str, ...]:
        """The variables that they name, which do not depend on the points."""

    def __call__(self, variables: Mapping[str, Floats]) -> tuple[Floats, Floats]:
        """Return the values (formulas, n), and the derivatives (formulas, names, n).

        Each variable is an array (n,). A value that is not real is NaN, and raises no error.
        """


# These take points (n, dim) and the cells that hold them, or the cells behind and outward normals.
CellFormulas = Callable[[Floats, Ints], PointFormulas]
SideFormulas = Callable[[Floats, Ints, Floats], PointFormulas]
CellValues = Callable[[Floats, Ints], Floats]  # gives one value (n,) at each point


@dataclass(frozen=True, eq=False)
class ScalarSide:
    """One scalar's condition on some boundary faces.

    `data` is one formula. A value names no variable. A flux is what diffuses inwards through unit
    area, and may name the scalars of its own `Transported`.
    """

    key: str  # what messages call it, such as "boundary.wall.temperature"
    kind: Literal["value", "flux"]
    faces: Ints
    data: SideFormulas
    ambient: CellValues | None = None  # the value at which a flux by heat transfer vanishes


@dataclass(frozen=True, eq=False)
class Scalar:
    """One transported scalar. Each coefficient is one formula.

    Nothing diffuses through a boundary face that has no side. Fluid that enters by such a face
    has a state's developed value; for the temperature, that is an error.
    """

    name: str  # as formulas name it
    key: str  # what messages call it: "heat", or "fluid.state.NAME"
    capacity: CellFormulas
    diffusivity: CellFormulas
    source: CellFormulas
    initial: CellValues
    sides: tuple[ScalarSide, ...]
    is_heated: bool = False  # whether the flow's dissipation, and the walls', adds to the source
    manufactured: CellValues | None = None  # a further source, which an exact solution needs
    needs_inlet: bool = False  # whether it has no developed value, so that inlets must give one


@dataclass(frozen=True, eq=False)
class FluidPart:
    """Where the flow's mesh lies in a mesh that also has solids.

    Its cells and faces have the same simplices in the same order, and so the same bases and
    quadrature points. A face's normal may be reversed.
    """

    cells: Ints  # for each of the flow's cells, its number in the whole; ascending
    faces: Ints  # likewise, for each of the flow's faces


@dataclass(frozen=True, eq=False)
class Transported:
    """Scalars that share a mesh and a matrix. Their cells and faces are those of that mesh."""

    mesh: Mesh
    scalars: tuple[Scalar, ...]
    periodic: Ints  # (n, 2): the faces that a period identifies, paired as the flow's are
    fluid: FluidPart | None = None  # None if `mesh` is the flow's own


@dataclass(frozen=True, eq=False)
class Mode:
    """A conformation tensor C, whose upper-convected derivative is its `relaxation`.

    The scalars of `strain` are those `entries` of C^(1/2) - C^(-1/2), numbered as in
    `abi.MANDEL_AXES`, that can differ from zero. They have capacity 1 and no diffusivity, and their
    own source is not read. Formulas name the entries of C itself, as in `entry_names(name)`.
    """

    name: str
    entries: tuple[int, ...]
    strain: Transported
    relaxation: CellFormulas  # a formula for each of `entries`


def entry_names(tensor: str) -> tuple[str, ...]:
    """Return the variables for a symmetric tensor's entries, in the order of `abi.MANDEL_AXES`."""
    return tuple(f"{tensor}[{i},{j}]" for i, j in MANDEL_AXES)


def to_elastic_strain(conformation: Floats) -> Floats:
    """Return the eigenvalues of the elastic strain C^(1/2) - C^(-1/2), given those of C."""
    return np.asarray(2 * np.sinh(np.log(conformation) / 2))


def from_elastic_strain(strain: Floats) -> Floats:
    """Return the eigenvalues of C, which are positive, given those of the elastic strain."""
    return np.asarray(np.exp(2 * np.arcsinh(strain / 2)))

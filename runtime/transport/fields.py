"""A solved scalar as plain arrays, which no longer depend on how it was solved."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from rheoforge.arrays import Floats
from rheoforge.runtime.hho.basis import Polynomials


@dataclass(frozen=True, eq=False)
class ScalarField:
    """A scalar's coefficients in the orthonormal bases of its own mesh, on every rank.

    The true field lies within `bounds`, by the maximum principle. Whatever reads the polynomials
    clips their values to those, which can only bring them closer to the truth.
    """

    basis: Polynomials  # the flow's own, unless the mesh has solids
    cells: Floats  # (n_cells, reconstruction modes); the first `cell_modes` are the unknowns
    faces: Floats  # (n_faces, face modes); zero on the axis
    bounds: tuple[float, float]  # either may be infinite


@dataclass(frozen=True, eq=False)
class ScalarBalance:
    """Where a scalar's content comes from and goes, in unit time. For T, that content is heat.

        sum of conducted + carried + stored = heating + source

    Each array is (n_faces,). On an inner face, the direction is that of its normal.
    """

    conducted: Floats  # outwards through each face
    flows: Floats  # the volume that leaves by each face
    flow_weighted: Floats  # the integral over each face of that flow times the scalar
    carried: float  # what the flow takes out, less what it brings in
    stored: float  # 0 in a steady flow
    heating: float  # by the dissipation in the fluid and at slip walls
    source: float


@dataclass(frozen=True, eq=False)
class SolvedElasticity:
    """The conformations of a solved flow, and the stress that they bear."""

    strains: Mapping[str, ScalarField]  # by the name of each scalar of each `Mode`
    stress: Floats  # (n_cells, 6, cell modes): its entries, in the order of `abi.MANDEL_AXES`
    share: float  # of the relaxation times with which it was solved; below 1 if it stopped short


@dataclass(frozen=True, eq=False)
class SolvedScalar:
    """All that a solve hands on about one scalar."""

    field: ScalarField
    balance: ScalarBalance
    extremes: tuple[float, float]  # the least and greatest value in the cells, after clipping
    clipped: float  # the most by which the polynomials left their bounds
    unknowns: int  # on the faces
    data: tuple[float, float]  # the range of its given and initial values

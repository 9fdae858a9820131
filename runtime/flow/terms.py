"""What each term of the momentum equation provides, and the data that the terms share."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

from rheoforge.arrays import Floats
from rheoforge.runtime.flow.matrix import CellMatrices


class Derivative(Protocol):
    """A term's derivative, and its transpose."""

    def __call__(self, step: Floats, out: Floats, slots: Floats) -> None:
        """Add the forces that answer a step to a vector and to the slots."""

    def add_transposed(self, rows: Floats, on_slots: Floats, out: Floats, slots: Floats) -> None:
        """Add the transpose, times weights on the residual's `rows` and on the cells' forces.

        `on_slots` includes the weights on the faces' rows. The cells' part of the result goes to
        `out`, and the faces' part to `slots`. The terms come in reverse order, so one that reads
        the cells' forces adds to `on_slots`.
        """


@dataclass(eq=False)
class Iterate:
    """A state of the flow, with all that evaluating the terms there has filled in."""

    state: Floats
    strain: Floats  # for each cell: its pressure, strain rate and face residuals
    residual: Floats
    slots: Floats  # (slots, block): the cells' forces on their faces
    dissipation: float = 0.0
    cell_dissipation: Floats | None = None  # (cells,): this rank's cells' parts of it
    rate: float = 0.0  # the root mean square of the shear rate
    inertial: Floats | None = None  # inertia's part of the residual
    inertial_totals: Floats | None = None  # (2, dim): this rank's force, and that against backflow


@dataclass(frozen=True, eq=False)
class Expansion:
    """Where and how the terms are linearised for one step of the iteration.

    `step` is the last linear solve's answer, from `previous` or else from rest. It predicts the
    stress about which a thinning law is expanded.
    """

    state: Floats
    strain: Floats
    previous: Iterate | None = None
    step: Floats | None = None
    damping: float = 1.0  # 1 gives Newton's tangent, and 0 Picard's


@dataclass(frozen=True)
class Regularisation:
    """The laws see sqrt(gdot^2 + rate^2), and the walls sqrt(|u|^2 + speed^2).

    If `frozen`, they see only `rate`, `speed` and `pressure`, which makes the problem linear.
    """

    rate: float
    speed: float
    frozen: bool = False
    pressure: float = 0.0
    drag: float = 0.0  # the fluid's typical viscosity over the gap, if a wall names p


class Term(Protocol):
    """One force in the momentum equation. Every rank must make the same calls."""

    is_linear: bool

    def regularise(self, floors: Regularisation) -> None:
        """Take the floors that keep the term finite at rest."""

    def add_forces(self, iterate: Iterate) -> None:
        """Add this term's forces at the iterate's state to its residual."""

    def work(self, start: Iterate, step: Floats, step_strain: Floats, length: float) -> float:
        """Return the work on `step` of the forces at `start + length * step`."""

    def add_to_matrix(self, matrices: CellMatrices, at: Expansion) -> Derivative:
        """Add a definite approximation to the derivative, and return the iteration's own."""

    def derivative(self, iterate: Iterate) -> Derivative:
        """Return the exact derivative: with no predicted stress, damping or clamped slope."""

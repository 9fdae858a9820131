"""The linearised flow, in two modes.

`Tangent` serves the iteration. With e the strain at a point, n = e / |e|, m = d ln eta / d ln gdot
and q the stress that the last linear solve predicted, over 2 eta |e| and cut to |q| <= 1, it is

    2 eta [ I + m (q n^T + n q^T) / 2 ]

where the law thins, and has q = n where it thickens. This is the primal-dual form of Newton's
method. m is kept above -1, so that the matrix is definite even where the flow curve falls.

`ExactJacobian` is the true derivative of the residual, and uses that matrix only to precondition.
Its transpose is taken in the product `Unknowns.dot`.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from math import sqrt
from typing import TypeVar

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.runtime.flow.equations import Equations
from rheoforge.runtime.flow.matrix import CellMatrices
from rheoforge.runtime.flow.multipliers import Border
from rheoforge.runtime.flow.terms import Expansion, Iterate
from rheoforge.runtime.linear.gcr import gcr
from rheoforge.runtime.linear.system import Backend, Reassemble
from rheoforge.runtime.native.clock import Clock

Result = TypeVar("Result")
Operator = Callable[[Floats], Floats]

_KRYLOV_STEPS, _EXACT_KRYLOV_STEPS = 40, 400
# With inertia that the matrix lacks: the most steps, and the tolerance of the solve in each.
_INERTIAL_STEPS, _ROUGH = 150, 0.1
# The exact Jacobian's inner solves aim at this share of the gain that they can expect.
_AIM = 0.3
_USEFUL = 0.3  # a Krylov solve that leaves more of the residual than this has failed


class Tangent:
    """The iteration's linearisation. `count` is the number of times that it was assembled.

    The matrix is symmetric and definite, but for inertia if the backend allows that. Where the
    tangent is not, as with a law of the pressure, the matrix preconditions a Krylov method.
    """

    def __init__(self, equations: Equations, backend: Backend, clock: Clock) -> None:
        self.equations, self.backend, self._clock = equations, backend, clock
        self.count, self.is_solved = 0, True
        self.is_current = False  # whether the matrix was assembled for the present equations
        self._is_stale = False  # whether it has yet to be built
        self.shift = 0.0  # of the step in time that inertia had in the matrix
        is_general, inertia = equations.laws.is_general, equations.inertia
        self.matrices = (
            inertia.matrices(is_general, getattr(backend, "takes_unsymmetric", False))
            if inertia
            else CellMatrices(equations.nodes, is_general)
        )
        self._row_scales: Floats | None = None
        self._slots = np.empty((len(equations.nodes.of_slot), equations.nodes.block))

    @property
    def refresh_cost(self) -> float:
        """About how many solves take as long as a new tangent."""
        return self.backend.refresh_cost

    def keep_for(self, equations: Equations) -> None:
        """Let the matrix serve other data on the same nodes, until it is next assembled."""
        self.equations, self.is_current = equations, False
        if self.count and equations.data.outlets:
            self._border.keep_for(equations.constraints)
            self._row_scales = None

    def assemble(self, at: Expansion) -> None:
        """Build the matrix, and prepare the backend to solve with it."""
        self.move_to(at)
        self._with_matrix(lambda: None, at)

    def move_to(self, at: Expansion) -> None:
        """Leave the assembly to the next solve, which knows whether it needs the transpose."""
        self.count, self.is_current = self.count + 1, True
        self.shift = self.equations.inertia.shift if self.equations.inertia else 0.0
        self._at = replace(at, previous=None, step=None)  # so that those can be freed
        self._is_stale = True

    def apply(self, step: Floats) -> Floats:
        """Return the tangent times `step`."""
        return self.apply_in_cells(step)[0]

    def apply_in_cells(self, step: Floats) -> tuple[Floats, Floats]:
        """Return the tangent times `step`, and the cells' forces on their faces."""
        return self.equations.apply(self._derivatives, step)

    def apply_viscous(self, step: Floats) -> Floats:
        """Return the tangent of the cells' stress alone times `step`."""
        return self.equations.apply(self._derivatives[:1], step)[0]

    def apply_transposed(self, rows: Floats) -> Floats:
        """Return the tangent's transpose times `rows`."""
        return self.equations.apply_transposed(self._derivatives, rows)

    def solve(self, right: Floats, tolerance: float) -> Floats:
        """Return the step that the tangent maps to `right`."""
        self.is_solved = True
        if not self.matrices.is_whole:
            step, left = self._precondition(right, tolerance, _INERTIAL_STEPS, _ROUGH)
            self.is_solved = left <= _USEFUL
            return step
        if not (self.equations.laws.is_general or self.equations.friction.is_pressed):
            return self._with_matrix(partial(self._solve_matrix, right, tolerance), self._at)
        if not self._at.damping:
            return self._with_matrix(partial(self._guess, self.apply, right, tolerance), self._at)
        step, left = self._precondition(right, tolerance, _KRYLOV_STEPS)
        self.is_solved = left <= _USEFUL
        return step

    def solve_transposed(self, right: Floats, tolerance: float) -> Floats:
        """Return about the step that the tangent's transpose maps to `right`.

        Only inertia is transposed. That takes a new matrix, and the next `solve` another.
        """
        if not self.equations.inertia:
            return self.solve(right, tolerance)
        solve = partial(self._solve_matrix, right, tolerance)
        return self._with_matrix(solve, self._at, is_transposed=True)

    def guess(self, right: Floats, tolerance: float) -> Floats:
        """Return a rough inverse of the Jacobian times `right`, by one solve with the matrix."""
        right = self._attainable(right.copy())
        return self._with_matrix(partial(self._guess, self.apply, right, tolerance), self._at)

    def guess_transposed(self, right: Floats, tolerance: float) -> Floats:
        """Return the transpose of `guess` times `right`.

        With inertia the first call factorises the transpose, which is kept until the next `solve`.
        """
        right = self._attainable(right.copy())
        guess = partial(self._guess_transposed, self.apply_transposed, right, tolerance)
        return self._with_matrix(guess, self._at, is_transposed=True)

    def invert(
        self, apply: Operator, state: Floats, right: Floats, tolerance: float, is_transposed: bool
    ) -> tuple[Floats, float]:
        """Invert the Jacobian at `state`, or its transpose; also return the residual's share.

        Each inner solve is only as accurate as the tolerance needs and the matrix can repay.
        """
        guess = self._guess_transposed if is_transposed else self._guess
        product = partial(self._product, is_transposed=is_transposed)
        right, mismatch = self._attainable(right.copy()), self._mismatch(state)
        sizes: list[float] = []

        def search(residual: Floats) -> tuple[Floats, Floats]:
            sizes.append(sqrt(product(residual, residual)))
            gain = sizes[-1] / sizes[-2] if len(sizes) > 1 else mismatch
            inner = _AIM * max(gain, tolerance * sizes[0] / sizes[-1])
            step = guess(apply, residual, min(inner, _ROUGH if self.backend.is_iterative else 1e-3))
            return step, self._attainable(apply(step))

        def solve() -> tuple[Floats, float]:
            sizes.clear()
            norm = self.equations.unknowns.norm
            return gcr(search, product, right, tolerance, _EXACT_KRYLOV_STEPS, norm)

        return self._with_matrix(solve, self._at, is_transposed=is_transposed)

    def _precondition(
        self, right: Floats, tolerance: float, most_steps: int, inner: float = 1e-3
    ) -> tuple[Floats, float]:
        """Invert the tangent with its matrix's help; also return the residual's share."""

        def search(residual: Floats) -> tuple[Floats, Floats]:
            step = self._guess(self.apply, residual, inner)
            return step, self.apply(step)

        solve = partial(gcr, search, self._product, right, tolerance, most_steps)
        return self._with_matrix(solve, self._at)

    def noise(self, state: Floats) -> float:
        """Return the energy of the velocities that rounding the pressure would drive."""
        pressure = self.equations.unknowns.pressures(state)[:, 0]
        # Mass does not count, since it resists only some of the faces' velocities.
        total = np.einsum("c,c->", pressure, pressure / self.matrices.viscous_weights)
        return float(np.finfo(float).eps ** 2 * self.equations.nodes.partition.sum(total))

    def size(self, residual: Floats) -> float:
        """Return a norm of a residual in which every row counts as an energy."""
        return sqrt(self._product(residual, residual))

    def _with_matrix(
        self, action: Callable[[], Result], at: Expansion, is_transposed: bool = False
    ) -> Result:
        """Run `action`, and assemble again whenever the backend changes its penalty."""
        is_transposed &= bool(self.equations.inertia) and self.matrices.is_whole  # else symmetric
        is_stale = self._is_stale or is_transposed != self.matrices.is_transposed
        self.matrices.is_transposed, self._is_stale = is_transposed, False
        while True:
            try:
                if is_stale:
                    self._fill(at)
                    values = self.matrices.finished()
                    with self._clock.phase("linear"):
                        self.backend.factorise(values, self._weights)
                return action()
            except Reassemble:
                is_stale = True

    def _fill(self, at: Expansion) -> None:
        equations, matrices = self.equations, self.matrices
        matrices.struct.set(penalty=self.backend.penalty)
        self._derivatives = [term.add_to_matrix(matrices, at) for term in equations.terms]
        self._weights = matrices.weights
        self._border = Border(equations.constraints, matrices, equations.unknowns, self.backend)
        self._row_scales = None

    def _solve_matrix(self, right: Floats, tolerance: float) -> Floats:
        """Condense the right-hand side, solve on the faces, and recover the interiors."""
        nodes, unknowns = self.equations.nodes, self.equations.unknowns
        step = np.zeros(unknowns.size)
        self.matrices.condense(right, self._slots, step)
        forces = nodes.gather(self._slots, step)
        forces += unknowns.free(right)
        nodes.confine(forces)
        with self._clock.phase("linear"):
            divergence = np.ascontiguousarray(unknowns.pressures(right)[:, 0])
            velocity, pressure = self.backend.solve(forces, divergence, tolerance)
            targets = unknowns.multipliers(right)
            unknowns.multipliers(step)[:] = self._border.meet(
                velocity, pressure, targets, divergence, tolerance
            )
        nodes.confine(velocity)
        unknowns.free(step)[:], unknowns.pressures(step)[:, 0] = velocity, pressure
        self.matrices.recover(step)
        unknowns.level(step)
        return step

    def _guess(self, apply: Operator, right: Floats, tolerance: float) -> Floats:
        """Solve with the matrix, then find the pressure's higher modes from `apply`."""
        step, pressures = self._solve_matrix(right, tolerance), self.equations.unknowns.pressures
        excess = pressures(apply(step) - right)[:, 1:]
        pressures(step)[:, 1:] = excess / self.equations.nodes.space.volumes[:, None]
        return step

    def _guess_transposed(self, apply: Operator, right: Floats, tolerance: float) -> Floats:
        """Do the transpose of `_guess`: find the higher rows' weights first, and then the rest."""
        nodes, pressures = self.equations.nodes, self.equations.unknowns.pressures
        higher = np.zeros(len(right))
        pressures(higher)[:, 1:] = -pressures(right)[:, 1:] / nodes.space.volumes[:, None]
        if nodes.partition.sum(higher.any()):
            right = self._attainable(right - apply(higher))
        return self._solve_matrix(right, tolerance) + higher

    def _attainable(self, right: Floats) -> Floats:
        """Drop, in place, what neither the Jacobian nor its transpose can give; return the rest."""
        self.equations.unknowns.level_transposed(right)
        return self.equations.unknowns.admit(right)

    def _mismatch(self, state: Floats) -> float:
        """Guess the share of a residual that the matrix leaves, against the Jacobian at `state`."""
        equations, norm = self.equations, self.equations.unknowns.norm
        if not self.matrices.is_whole or equations.laws.is_general or equations.friction.is_pressed:
            return _ROUGH
        # Each constraint's response takes a solve of its own, as accurate as the first.
        least = 1e-3 if self.backend.is_iterative and len(equations.constraints.targets) else 0.0
        if equations.is_linear:
            return least
        # Where the fluid hardly shears, its tangent changes far more than the flow does.
        distance = 30 * norm(state - self._at.state) / (norm(state) or 1.0)
        return min(least + distance + 1 - self._at.damping, _ROUGH)

    def _product(self, first: Floats, second: Floats, is_transposed: bool = False) -> float:
        """Return the product of two residuals, each row divided by about its stiffness."""
        nodes, unknowns = self.equations.nodes, self.equations.unknowns
        if self._row_scales is None:
            areas = nodes.space.areas[nodes.space.mesh.cell_faces]
            stiffness = self._weights[nodes.slot_cells] * areas**2
            scales = self._row_scales = np.zeros(unknowns.size)
            free = nodes.gather(np.repeat(stiffness[:, None], nodes.block, axis=1), scales)
            free[:] = 1 / free
            unknowns.interiors(scales)[:] = 1 / np.bincount(nodes.slot_cells, stiffness)[:, None]
            unknowns.pressures(scales)[:] = 1 / self.matrices.secants[:, None]
            unknowns.pressures(scales)[:, 0] = self._weights
            constraints = self.equations.constraints
            flexibility = constraints.measure(free, power=2) + constraints.conductances
            unknowns.multipliers(scales)[:] = 1 / flexibility
        scaled = self._row_scales * first
        if is_transposed:  # the rows of all the pressure's modes are then divergences
            unknowns.pressures(scaled)[:] = self._weights[:, None] * unknowns.pressures(first)
        return unknowns.dot(scaled, second)


class ExactJacobian:
    """The true derivative of the residual at `iterate`. `tangent` must have an expansion.

    `viscous` is that of the cells' stress. `is_solved` tells whether the last solve converged.
    """

    refresh_cost = 0.0  # it has no matrix of its own

    def __init__(self, tangent: Tangent, iterate: Iterate) -> None:
        self.tangent, self.is_solved, self._state = tangent, True, iterate.state
        self.viscous = tangent.equations.viscous.derivative(iterate)
        others = (term.derivative(iterate) for term in tangent.equations.terms[1:])
        self._derivatives = [self.viscous, *others]

    def apply(self, step: Floats) -> Floats:
        """Return the Jacobian times `step`."""
        return self.apply_in_cells(step)[0]

    def apply_in_cells(self, step: Floats, strain: Floats | None = None) -> tuple[Floats, Floats]:
        """Return the Jacobian times `step`, and the change of the cells' forces on their faces.

        `strain` is added to the step's own. The step need not obey the boundary conditions.
        """
        return self.tangent.equations.apply(self._derivatives, step, strain)

    def apply_transposed(self, rows: Floats, slots: Floats | None = None) -> Floats:
        """Return the transpose of `apply_in_cells` times weights on its two results.

        The result is zero on the fixed faces, and confined at the walls.
        """
        return self.tangent.equations.apply_transposed(self._derivatives, rows, slots)

    def solve(self, right: Floats, tolerance: float) -> Floats:
        """Return the levelled step that the Jacobian maps to `right`."""
        return self._invert(self.apply, right, tolerance, is_transposed=False)

    def solve_transposed(self, right: Floats, tolerance: float) -> Floats:
        """Return the transpose of `solve` times `right`."""
        return self._invert(self.apply_transposed, right, tolerance, is_transposed=True)

    def _invert(
        self, apply: Operator, right: Floats, tolerance: float, is_transposed: bool
    ) -> Floats:
        step, left = self.tangent.invert(apply, self._state, right, tolerance, is_transposed)
        self.is_solved = left <= tolerance
        return step

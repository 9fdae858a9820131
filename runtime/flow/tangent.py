"""The linearised equations: assembled cell by cell, condensed, and solved by a backend."""

from __future__ import annotations

from math import sqrt

import numpy as np

from rheoforge.abi import padded
from rheoforge.arrays import Floats, aligned, starts
from rheoforge.runtime.flow.equations import Equations, Iterate
from rheoforge.runtime.linear.system import Backend, NotPositiveDefinite, Reassemble
from rheoforge.runtime.native.clock import Clock
from rheoforge.runtime.native.library import Struct

_KRYLOV_STEPS = 40
# From about this aspect ratio, a cell's shape alone can make its matrix indefinite by rounding.
_THIN = 1e4


class Tangent:
    """`count` is the number of tangents assembled so far.

    The matrix is always symmetric and definite. Where the true tangent is not, as with a law of the
    pressure, the matrix preconditions a Krylov method that applies the true one.
    """

    def __init__(self, equations: Equations, backend: Backend, clock: Clock) -> None:
        self.equations, self.backend, self.clock = equations, backend, clock
        self.count, self.damping = 0, 1.0
        self.is_solved = True  # whether the last solve came near its tolerance
        space, nodes, spec = equations.space, equations.nodes, equations.space.spec
        self._general = equations.materials.is_general
        rows = spec.deviators + (spec.stabilization == "coupled")
        entries = (rows + 1) ** 2 if self._general else rows * (rows + 1) // 2
        interior_start = starts(
            spec.interior * padded(space.face_counts * spec.block + spec.interior)
        )
        self.secants, self.values = (
            np.empty(space.mesh.n_cells),
            np.empty(nodes.pattern.value_start[-1]),
        )
        self._struct = Struct(
            space.kernels.flow,
            "rf_tangent",
            general=self._general,
            points=aligned(space.point_start[-1] * entries),
            secants=self.secants,
            interior=aligned(interior_start[-1]),
            values=self.values,
            interior_start=interior_start,
            value_start=nodes.pattern.value_start,
            n_free=nodes.n_free,
            node_projectors=nodes.projector_of,
            projectors=np.ascontiguousarray(nodes.projectors),
        )
        self._rubbing_blocks = nodes.diagonal_blocks(equations.rubbing)

    def assemble(
        self,
        state: Floats,
        strain: Floats,
        previous: Iterate | None = None,
        step: Floats | None = None,
        damping: float = 1.0,
    ) -> None:
        """`step`, the last linear solve's from `previous` or from rest, predicts the stress."""
        self.count += 1
        self._state, self._strain, self.damping = state, strain, damping
        self._fill(previous, step)
        while True:
            try:
                with self.clock.phase("linear"):
                    self.backend.factorise(self.values, self._weights)
                return
            except Reassemble:
                self._fill(previous, step)

    def why_indefinite(self) -> tuple[str, str]:
        """The key to look at and the likely cause, when a matrix cannot be factorised."""
        from rheoforge.runtime.mesh.info import aspect_ratios

        cells = self.equations.data.polynomials
        aspect = aspect_ratios(cells.mesh)
        if aspect.max() < _THIN:
            return "fluid", "the viscosity varies over too wide a range to solve"
        advice = "use rounder cells" + " or a lower degree" * (cells.spec.degree > 1)
        return "mesh", (
            f"{cells.describe(int(aspect.argmax()))} is {aspect.max():.0e} times longer than it is "
            f"thick, too thin to solve with this fluid; {advice}"
        )

    def apply(self, step: Floats) -> Floats:
        """The true tangent times `step`."""
        return self.apply_in_cells(step)[0]

    def apply_in_cells(self, step: Floats) -> tuple[Floats, Floats]:
        """As `apply`, with the cells' forces on their faces."""
        return self.equations.linear_forces(self._struct, self._strain, step)

    def solve(self, right: Floats, tolerance: float) -> Floats:
        self.is_solved = True
        while True:
            try:
                if self._general and self.damping > 0:
                    return self._solve_general(right, tolerance)
                step = self._solve_symmetric(right, tolerance)
                return self._with_pressures(step, right)[0] if self._general else step
            except Reassemble:
                self.count -= 1
                self.assemble(self._state, self._strain, damping=self.damping)

    def noise(self, state: Floats) -> float:
        """The energy of the velocities that rounding the pressure would drive."""
        pressure = self.equations.pressures(state)[:, 0]
        total = self.equations.partition.sum(np.einsum("c,c->", pressure, pressure / self._weights))
        return float(np.finfo(float).eps ** 2 * total)

    def size(self, residual: Floats) -> float:
        """A norm of a residual in which every row counts as an energy."""
        return sqrt(self.equations.dot(self._scales() * residual, residual))

    def _fill(self, previous: Iterate | None, step: Floats | None) -> None:
        equations, nodes = self.equations, self.equations.nodes
        self._struct.set(damping=self.damping, penalty=self.backend.penalty)
        arguments = self._struct, self._strain, previous and previous.strain, step, equations.stress
        kernel = "rf_assemble", nodes.struct, equations.materials.struct
        if equations.partition.sum(equations.space.each_cell(*kernel, *arguments, heavy=True) >= 0):
            equations.stress_work(self._strain)  # raises if the law is at fault
            raise NotPositiveDefinite("a cell's own unknowns cannot be eliminated")
        self._weights = self.secants / equations.space.volumes**2
        if len(equations.rubbing):
            before = equations.rubbed(previous.state) if previous else None
            slide = None if step is None else equations.rubbed(step)
            blocks = equations.friction.linearise(
                equations.rubbed(self._state), before, slide, self.damping
            )
            projectors = nodes.projectors[nodes.projector_of[equations.rubbing]]
            self.values[self._rubbing_blocks] += (projectors @ blocks @ projectors).reshape(
                len(blocks), -1
            )
        ties = equations.ties
        self._borders = [*ties.rows[ties.independent], *map(self._spring, ties.pins)]
        self._responses: list[tuple[Floats, Floats]] = []
        self._row_scales: Floats | None = None

    def _spring(self, pin: tuple[int, Floats]) -> Floats:
        """Adds s s^T to the matrix, and returns s."""
        node, direction = pin
        nodes = self.equations.nodes
        spring = np.zeros((nodes.n_free, nodes.block))
        if node >= 0:
            cell, area = (
                nodes.slot_cells[nodes.slots[node, 0]],
                nodes.space.areas[nodes.faces[node]],
            )
            spring[node] = direction * area * sqrt(self._weights[cell])
            places = nodes.diagonal_blocks(np.array([node]))[0]
            self.values[places] += np.outer(spring[node], spring[node]).ravel()
        nodes.halo.add(spring)
        return spring

    def _solve_symmetric(self, right: Floats, tolerance: float) -> Floats:
        equations, nodes, space = self.equations, self.equations.nodes, self.equations.space
        step = np.zeros(equations.size)
        space.each_cell("rf_condense", nodes.struct, self._struct, right, equations.slots, step)
        forces = equations.gather(equations.slots, step)
        forces += equations.free(right)
        nodes.confine(forces)
        with self.clock.phase("linear"):
            divergence = np.ascontiguousarray(equations.pressures(right)[:, 0])
            velocity, pressure = self.backend.solve(forces, divergence, tolerance)
            if self._borders:
                own = equations.ties.independent
                targets = equations.multipliers(right)[own]
                equations.multipliers(step)[own] = self._tie(velocity, pressure, targets, tolerance)
        nodes.confine(velocity)
        equations.free(step)[:], equations.pressures(step)[:, 0] = velocity, pressure
        space.each_cell("rf_recover", nodes.struct, self._struct, step)
        equations.level(step)
        return step

    def _tie(self, velocity: Floats, pressure: Floats, targets: Floats, tolerance: float) -> Floats:
        """Adds, in place, the responses that meet the ties and take the springs off again."""
        work, n_ties = self.equations.work, len(targets)
        if not self._responses:
            tolerance = min(tolerance, 1e-8 if len(self._borders) > n_ties else 1e-4)
            rest = np.zeros(len(pressure))
            self._responses = [self.backend.solve(row, rest, tolerance) for row in self._borders]
            self._coupling = np.array(
                [[work(row, u) for u, _ in self._responses] for row in self._borders]
            )
        scale = 1 / np.sqrt(np.maximum(abs(np.diag(self._coupling)), 1e-300))
        coupling = self._coupling - np.diag(np.arange(len(scale)) >= n_ties)
        excess = np.array([work(row, velocity) for row in self._borders])
        excess[:n_ties] -= targets
        sizes = scale * np.linalg.lstsq(scale[:, None] * coupling * scale, scale * excess, 1e-13)[0]
        for size, (u, p) in zip(sizes, self._responses, strict=True):
            velocity -= size * u
            pressure -= size * p
        return np.asarray(sizes[:n_ties])

    def _with_pressures(self, step: Floats, right: Floats) -> tuple[Floats, Floats]:
        """Completes a step with the pressure's higher modes. Also returns its image."""
        equations = self.equations
        excess = equations.pressures(self.apply(step) - right)[:, 1:]
        equations.pressures(step)[:, 1:] = excess / equations.space.volumes[:, None]
        return step, self.apply(step)

    def _solve_general(self, right: Floats, tolerance: float) -> Floats:
        """Generalised conjugate residuals, which allow an inexact preconditioner."""
        dot, scales = self.equations.dot, self._scales()
        solution, residual = np.zeros(len(right)), right.copy()
        aim = tolerance * self.size(right)
        known: list[tuple[Floats, Floats]] = []
        while len(known) < _KRYLOV_STEPS and self.size(residual) > aim:
            step, image = self._with_pressures(self._solve_symmetric(residual, 1e-3), residual)
            for earlier, its_image in known:
                overlap = dot(scales * its_image, image)
                step -= overlap * earlier
                image -= overlap * its_image
            if not (size := self.size(image)) > 0:
                break
            known.append((step / size, image / size))
            length = dot(scales * image, residual) / size**2
            solution += length * step
            residual -= length * image
        self.is_solved = self.size(residual) <= 0.3 * self.size(right)
        return solution

    def _scales(self) -> Floats:
        if self._row_scales is None:
            equations, nodes, space = self.equations, self.equations.nodes, self.equations.space
            areas = space.areas[space.mesh.cell_faces]
            stiffness = self._weights[nodes.slot_cells] * areas**2
            scales = self._row_scales = np.zeros(equations.size)
            free = equations.gather(np.repeat(stiffness[:, None], nodes.block, axis=1), scales)
            free[:] = 1 / free
            equations.interiors(scales)[:] = 1 / np.bincount(nodes.slot_cells, stiffness)[:, None]
            equations.pressures(scales)[:] = 1 / self.secants[:, None]
            equations.pressures(scales)[:, 0] = self._weights
            equations.multipliers(scales)[:] = [
                1 / equations.work(r * free, r) for r in equations.ties.rows
            ]
        return self._row_scales

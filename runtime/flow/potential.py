"""The load of a body force f, corrected so that a gradient drives no flow.

    load(v) = int_T (f - grad psi) . v_T + sum over faces F of int_F psi v_F . n

In each cell T, phi is a potential of degree k + 2 that is fitted to f, and psi is phi less its
projection onto degree k. If f is the gradient of phi, that projection, taken as the pressure,
balances the load exactly. The terms in psi do no work on a rigid motion.

They are left out of a cell where grad psi explains little of what the pressure cannot balance, as
where the force jumps, or is far from a gradient. `templates/potential/potential.c` does the fit.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from rheoforge.arrays import Floats, Ints, owners, take_rows
from rheoforge.runtime.hho.basis import CellFunction, Points, Polynomials, run_kernel
from rheoforge.runtime.native.library import Library, load_library, template_text

# As shares of the force's square: what is left of it below this is rounding, and above this makes
# the quadrature itself doubtful.
_ROUNDING, _ROUGH = 1e-13, 1e-2


class BodyForce:
    """The load of a body force on the cells of `space`. It is zero until parts are set.

    `moments` (cells, dim, modes) are those of f. `gradients` has the same shape, and holds those of
    grad psi. `slots` (slots, dim * face modes) are those of psi n on each face of each cell. Both
    are None if nothing is corrected. For the error estimate, `unresolved` (cells,) is the integral
    of the square of what the load leaves out of f, and `doubt` the error of `moments`.
    """

    def __init__(self, space: Polynomials) -> None:
        self._space, spec = space, space.spec
        self.moments = np.zeros((space.mesh.n_cells, spec.dimension, spec.cell_modes))
        self.unresolved, self.doubt = np.zeros(len(self.moments)), np.zeros(self.moments.shape)
        self.gradients: Floats | None = None
        self.slots: Floats | None = None

    def in_cells(self) -> Floats:
        """Return the load (cells, dim, modes) on the cells' own velocities."""
        return self.moments if self.gradients is None else self.moments - self.gradients

    def set_uniform(self, cells: Ints, force: Floats) -> None:
        """Give some cells a uniform force (dim,), which a linear pressure balances."""
        self.moments[cells, :, 0] = self._space.volumes[cells, None] * force

    def set_varying(self, cells: Ints, force: CellFunction, count: int, corrected: bool) -> None:
        """Give some cells a force, sampled at `count` >= k + 2 points in each direction."""
        for rule in self._space.cell_points(count, cells):
            values = np.ascontiguousarray(force(rule.points, rule.items[rule.rows]), dtype=float)
            self.moments[rule.items] = self._space.integrate(rule, values)
            left = values - self._correct(rule, values) if corrected else values
            self._measure_rest(rule, left, force, count)

    def _measure_rest(self, rule: Points, left: Floats, force: CellFunction, count: int) -> None:
        """Set `unresolved` and `doubt` in a rule's cells, given f - grad psi at its points."""
        space, cells = self._space, rule.items
        kept = self.moments[cells] - (0 if self.gradients is None else self.gradients[cells])
        whole = rule.sum(rule.weights * np.einsum("qc,qc->q", left, left))
        rest = whole - np.einsum("ncm,ncm->n", kept, kept) / space.volumes[cells]
        self.unresolved[cells] = np.where(rest > _ROUNDING * whole, rest, 0.0)
        if len(rough := cells[rest > _ROUGH * whole]):
            for finer in space.cell_points(count + 3, rough):
                moments = space.integrate(finer, force(finer.points, finer.items[finer.rows]))
                self.doubt[finer.items] = moments - self.moments[finer.items]

    def _correct(self, rule: Points, force: Floats) -> Floats:
        """Find the terms in psi, given the force at a rule's points; return grad psi there."""
        space, mesh, spec = self._space, self._space.mesh, self._space.spec
        start, slots = take_rows(mesh.cell_start, rule.items)
        faces, slot_faces = np.unique(mesh.cell_faces[slots], return_inverse=True)
        is_outward = mesh.face_cells[faces[slot_faces], 0] == rule.items[owners(start)]
        sides = space.face_points(faces, spec.degree + 2)
        gradient, loads = np.zeros(force.shape), np.zeros((len(slots), spec.block))
        arguments = (
            *(rule.start, rule.points, rule.weights, force),
            *(start, slot_faces, np.where(is_outward, 1.0, -1.0)),
            *(sides.start, sides.points, sides.weights, sides.normals, sides.basis),
            *(gradient, loads),
        )
        library = _potential_library(spec.dimension, spec.degree)
        most = max(int(np.diff(points.start).max(initial=0)) for points in (rule, sides))
        work = library.call("rf_potential_work_size", most)
        run_kernel(library, "rf_potential", len(rule.items), work, arguments, 64)
        if not loads.any():
            return gradient
        if self.gradients is None or self.slots is None:
            self.gradients = np.zeros(self.moments.shape)
            self.slots = np.zeros((len(mesh.cell_faces), spec.block))
        self.gradients[rule.items], self.slots[slots] = space.integrate(rule, gradient), loads
        return gradient


@cache
def _potential_library(dimension: int, degree: int) -> Library:
    paths = ("hho/cell_abi.h", "hho/dense.h", "potential/potential.h", "potential/potential.c")
    files = {path.split("/")[1]: template_text(path) for path in paths}
    flags = (f"-DDIM={dimension:d}", f"-DDEGREE={degree:d}")
    return load_library("potential", files, files["cell_abi.h"] + files["potential.h"], flags)

"""Starting Newton's method from an earlier solution, on any mesh and of any degree."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from rheoforge.arrays import Floats, Ints
from rheoforge.runtime.flow.equations import Equations
from rheoforge.runtime.flow.fields import Fields
from rheoforge.runtime.flow.floor import regularisation_for, typical_pressure
from rheoforge.runtime.flow.start import Start, first_iterate
from rheoforge.runtime.flow.tangent import Tangent
from rheoforge.runtime.flow.terms import Expansion, Iterate
from rheoforge.runtime.flow.viscous import LawFailure
from rheoforge.runtime.hho.basis import Polynomials
from rheoforge.runtime.linear.system import NotPositiveDefinite
from rheoforge.runtime.mesh.likeness import has_same_cells, is_same_mesh
from rheoforge.runtime.mesh.mesh import boundary_faces

_FAR = 0.3  # a guess that the boundaries change by this share of itself is of no use
_MOST_SCALING = 3.0  # a flow that is faster or slower by more than this is not like the earlier
_SHIFT_RANGE = 0.15  # a matrix with inertia serves steps in time within this share of its own


def restart(tangent: Tangent, accuracy: float, fields: Fields, basis: Polynomials) -> Start:
    """Start from the earlier unknowns, if a multiple of them about meets the boundary data.

    Otherwise the earlier flow sets the viscosity of the first linear solve. With inertia, Newton's
    method starts from its velocity all the same. A mesh with the same cells takes the flow cell by
    cell, wherever they have moved.
    """
    equations, mesh, count = tangent.equations, tangent.equations.data.mesh, tangent.count
    if has_same_cells(basis.mesh, mesh) and basis.spec.degree == equations.nodes.space.spec.degree:
        with suppress(LawFailure, NotPositiveDefinite):
            if start := _from_unknowns(tangent, fields, not is_same_mesh(basis.mesh, mesh)):
                return start
    in_vain = tangent.count - count
    start = _from_fields(tangent, accuracy, fields, basis)
    return replace(start, solves=start.solves + in_vain)


def _from_fields(tangent: Tangent, accuracy: float, fields: Fields, basis: Polynomials) -> Start:
    equations = tangent.equations
    space, cells = equations.nodes.space, equations.nodes.partition.cells
    if equations.inertia and (
        start := _from_velocity(tangent, earlier_velocity(equations, fields, basis))
    ):
        return start
    earlier = np.concatenate([fields.pressure, fields.strain], axis=1)
    strain = np.zeros(space.strain_start[-1])
    strain[space.strain_places()] = (
        with_modes(earlier[cells], space.spec.cell_modes)
        if has_same_cells(basis.mesh, equations.data.mesh)
        else space.project(lambda x, _: sample_earlier(basis, earlier, x), space.spec.degree + 1)
    )
    return first_iterate(tangent, accuracy, strain)


def with_modes(coefficients: Floats, modes: int) -> Floats:
    """Return coefficients (..., modes) for another degree, since the bases are hierarchical."""
    result = np.zeros((*coefficients.shape[:-1], modes))
    result[..., : coefficients.shape[-1]] = coefficients[..., :modes]
    return result


def _from_unknowns(tangent: Tangent, fields: Fields, has_moved: bool) -> Start | None:
    """Start from the unknowns, scaled to the boundary data, or return None if they do not suit."""
    equations = tangent.equations
    constraints, unknowns = equations.constraints, equations.unknowns
    state = _state(equations, fields, has_moved)
    if equations.loads.is_pushed and not _meets_boundaries(equations, state):
        scale, mismatch = _scale_to_boundaries(equations, state)
        if not (1 / _MOST_SCALING < scale < _MOST_SCALING and mismatch < _FAR / 3):
            return None
        state[: unknowns.n_velocities] *= scale
    flows, outlets = constraints.measure(unknowns.free(state)), constraints.outlets
    unknowns.multipliers(state)[outlets] = flows[outlets] / constraints.conductances[outlets]
    if not (rate := equations.viscous.rate(equations.viscous.strain(state))) > 0:
        return None
    equations.regularise(regularisation_for(equations, state, rate))
    is_admissible = not has_moved and _meets_boundaries(equations, state)
    if not _suits_loads(equations, iterate := equations.evaluate(state)):
        return None
    if not is_admissible:  # a linear flow's first guess is its solution, and costs no more
        return None if equations.is_linear else _corrected(tangent, iterate)
    if equations.is_linear:  # its one matrix serves every step
        tangent.assemble(Expansion(state, iterate.strain))
    return Start(iterate, None, 0, is_unscaled=equations.is_linear)


def _corrected(tangent: Tangent, guess: Iterate) -> Start | None:
    """Take a whole step of Newton's method, so as to meet the boundary data and conserve volume.

    A line search takes both for granted. Return None if the step shows that the guess was poor.
    """
    equations, norm = tangent.equations, tangent.equations.unknowns.norm
    equations.friction.press(guess)
    tangent.assemble(Expansion(guess.state, guess.strain))
    step = _with_boundaries(equations, guess.state) - guess.state
    step += tangent.solve(-guess.residual - tangent.apply(step), 1e-3)
    if not norm(step) < _FAR * norm(guess.state):
        return None
    return Start(equations.evaluate(guess.state + step), step, 1, previous=guess)


def _scale_to_boundaries(equations: Equations, state: Floats) -> tuple[float, float]:
    """Return the multiple of a state that best meets the given velocities and flow rates.

    Also return the share of those that it misses.
    """
    nodes, unknowns, data = equations.nodes, equations.unknowns, equations.data
    fixed, inlets = slice(nodes.n_free, None), slice(len(data.inlets))
    roots = np.sqrt(nodes.space.areas[nodes.faces[fixed], None])
    on_faces = [
        (roots * unknowns.faces(own)[fixed]).ravel() for own in (state, equations.loads.lifting)
    ]
    flows = equations.constraints.measure(unknowns.free(state)), equations.constraints.targets
    areas = [data.polynomials.areas[side.faces].sum() for side in data.inlets]
    through = np.array(flows)[:, inlets] / np.sqrt(areas)
    gram = nodes.partition.sum(np.inner(on_faces, on_faces)) + np.inner(through, through)
    if not gram.all():
        return 0.0, 1.0
    scale = gram[0, 1] / gram[0, 0]
    return scale, math.sqrt(abs(1 - scale * gram[0, 1] / gram[1, 1]))


def earlier_velocity(equations: Equations, fields: Fields, basis: Polynomials) -> Floats:
    """Return an earlier flow as the own velocity (cells, dim, modes) of this rank's cells."""
    space, cells = equations.nodes.space, equations.nodes.partition.cells
    count = space.spec.degree + 2
    if not is_same_mesh(basis.mesh, equations.data.mesh):
        return space.project(lambda x, _: sample_earlier(basis, fields.velocity, x), count)
    is_alike = basis.spec.degree == space.spec.degree
    velocity = fields.own_velocity if is_alike else fields.velocity
    return space.project(lambda x, own: basis.evaluate(velocity, cells[own], x), count + 1)


def from_velocity(tangent: Tangent, accuracy: float, own: Floats) -> Start:
    """Start a flow with inertia near an own velocity (cells, dim, modes), or else afresh."""
    return _from_velocity(tangent, own) or first_iterate(tangent, accuracy)


def _from_velocity(tangent: Tangent, own: Floats) -> Start | None:
    equations, nodes = tangent.equations, tangent.equations.nodes
    assert equations.inertia
    unknowns, state = equations.unknowns, equations.loads.lifting.copy()
    faces, unknowns.interiors(state)[:] = equations.inertia.cells.unknowns_of(own)
    unknowns.free(state)[:] = faces[: nodes.n_free]
    nodes.confine(unknowns.free(state))
    if not nodes.partition.sum(own.any()):
        return None
    unknowns.pressures(state)[:, 0] = typical_pressure(equations)
    rate = equations.viscous.rate(equations.viscous.strain(state))
    equations.regularise(regularisation_for(equations, state, rate))
    with suppress(LawFailure, NotPositiveDefinite):
        # One whole step meets the constraints, which a line search takes for granted.
        iterate = equations.evaluate(state)
        tangent.assemble(Expansion(state, iterate.strain, damping=0.0))
        return Start(equations.evaluate(state + tangent.solve(-iterate.residual, 1e-3)), None, 1)
    return None


def continued(tangent: Tangent, guess: Floats) -> Iterate | None:
    """Return an iterate from a guess, such as the last step in time gives, or None if it is poor.

    The tangent's present matrix takes the guess to any new boundary velocities and flow rates.
    """
    equations, state = tangent.equations, guess.copy()
    unknowns, fixed = equations.unknowns, slice(equations.nodes.n_free, None)
    rate, inertia = equations.viscous.rate(equations.viscous.strain(guess)), equations.inertia
    if not (rate > 0 or (inertia and unknowns.norm(guess) > 0)):
        return None
    equations.regularise(regularisation_for(equations, guess, rate))
    with suppress(LawFailure, NotPositiveDefinite):
        if inertia and not math.isclose(inertia.shift, tangent.shift, rel_tol=_SHIFT_RANGE):
            tangent.assemble(Expansion(guess, equations.viscous.strain(guess)))
        if not _meets_boundaries(equations, state):
            unknowns.faces(state)[fixed] = unknowns.faces(equations.loads.lifting)[fixed]
            state += tangent.solve(-equations.evaluate(state).residual, 1e-3)
        iterate = equations.evaluate(state)
        is_near = unknowns.norm(state - guess) < _FAR * unknowns.norm(guess)
        if equations.is_linear or inertia or (is_near and _suits_loads(equations, iterate)):
            return iterate
    return None


def _state(equations: Equations, fields: Fields, has_moved: bool) -> Floats:
    nodes, unknowns, cells = equations.nodes, equations.unknowns, equations.nodes.partition.cells
    state = np.zeros(unknowns.size)
    unknowns.faces(state)[:] = fields.face_velocity[nodes.faces].reshape(-1, nodes.block)
    unknowns.interiors(state)[:] = fields.interior[cells]
    if has_moved:  # incompressibility may now leave other modes free
        from rheoforge.runtime.transport.operators import CellOperators  # few runs need it

        unknowns.interiors(state)[:] = CellOperators(nodes.space).interiors(
            fields.own_velocity[cells]
        )
    unknowns.pressures(state)[:] = fields.pressure[cells, 0]
    data = equations.data
    outer = boundary_faces(data.mesh)
    for number, side in enumerate(data.inlets):  # its multiplier is the pressure that it bore
        fluxes = data.polynomials.fluxes(side.faces)
        forces = fields.wall_forces[np.searchsorted(outer, side.faces)]
        unknowns.multipliers(state)[number] = np.vdot(fluxes, forces) / np.vdot(fluxes, fluxes)
    unknowns.level(state, data.mean_pressure)
    return state


def _with_boundaries(equations: Equations, state: Floats) -> Floats:
    """Return a state with the given velocities on its faces, and with no flow through the walls."""
    unknowns, state, fixed = equations.unknowns, state.copy(), slice(equations.nodes.n_free, None)
    unknowns.faces(state)[fixed] = unknowns.faces(equations.loads.lifting)[fixed]
    equations.nodes.confine(unknowns.free(state))
    return state


def _meets_boundaries(equations: Equations, state: Floats) -> bool:
    """Tell whether a state meets the boundary data, and if so remove its rounding errors there."""
    unknowns, constraints = equations.unknowns, equations.constraints
    wanted = _with_boundaries(equations, state)
    flows = constraints.measure(unknowns.free(state))
    inlets = slice(len(equations.data.inlets))
    close = np.allclose(flows[inlets], constraints.targets[inlets], rtol=1e-9, atol=0)
    meets = bool(close and unknowns.norm(wanted - state) <= 1e-12 * unknowns.norm(state))
    if meets:
        state[:] = wanted
    return meets


def _suits_loads(equations: Equations, iterate: Iterate) -> bool:
    """Tell whether a flow that loads drive takes up about the work that they do."""
    if equations.loads.is_pushed or equations.inertia:
        return True
    supplied = equations.unknowns.work(equations.loads.vector, iterate.state)
    excess = equations.unknowns.work(iterate.residual, iterate.state)
    return abs(excess) < 0.5 * supplied


def sample_earlier(basis: Polynomials, coefficients: Floats, points: Floats) -> Floats:
    """Evaluate an earlier field. A point outside its mesh takes a neighbour's value."""
    found, cells = basis.mesh.locate(points)
    if not len(found):
        return np.zeros((len(points), coefficients.shape[1]))
    values = basis.evaluate(coefficients, cells, points[found])
    nearest: Ints = np.minimum(np.searchsorted(found, np.arange(len(points))), len(found) - 1)
    return np.asarray(values[nearest])

"""Starting Newton's method from an earlier solution, on any mesh and of any degree."""

from __future__ import annotations

import math
from contextlib import suppress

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
from rheoforge.runtime.mesh.likeness import is_same_mesh

_FAR = 0.3  # a guess that the boundaries change by this share of itself is of no use
_SHIFT_RANGE = 0.15  # a matrix with inertia serves steps in time within this share of its own


def restart(tangent: Tangent, accuracy: float, fields: Fields, basis: Polynomials) -> Start:
    """Start from the earlier unknowns, if they meet the same boundary velocities and flow rates.

    Otherwise the earlier flow sets the viscosity of the first linear solve. With inertia, Newton's
    method starts from its velocity all the same.
    """
    equations = tangent.equations
    same_mesh = is_same_mesh(basis.mesh, equations.data.mesh)
    if same_mesh and basis.spec.degree == equations.nodes.space.spec.degree:
        state = _state(equations, fields)
        rate = equations.viscous.rate(equations.viscous.strain(state))
        if rate > 0 and _meets_boundaries(equations, state):
            equations.regularise(regularisation_for(equations, state, rate))
            with suppress(LawFailure):
                if _suits_loads(equations, iterate := equations.evaluate(state)):
                    return Start(iterate, None, 0)
    if equations.inertia:
        own = earlier_velocity(equations, fields, basis)
        if start := _from_velocity(tangent, own):
            return start
    earlier = np.concatenate([fields.pressure, fields.strain], axis=1)
    space = equations.nodes.space
    places = space.strain_places()
    strain = np.zeros(space.strain_start[-1])
    if same_mesh:  # the bases are hierarchical
        modes = min(earlier.shape[2], places.shape[2])
        strain[places[:, :, :modes]] = earlier[equations.nodes.partition.cells, :, :modes]
    else:
        strain[places] = space.project(
            lambda x, _: sample_earlier(basis, earlier, x), space.spec.degree + 1
        )
    return first_iterate(tangent, accuracy, strain)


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


def _state(equations: Equations, fields: Fields) -> Floats:
    nodes, unknowns, cells = equations.nodes, equations.unknowns, equations.nodes.partition.cells
    state = np.zeros(unknowns.size)
    unknowns.faces(state)[:] = fields.face_velocity[nodes.faces].reshape(-1, nodes.block)
    unknowns.interiors(state)[:] = fields.interior[cells]
    unknowns.pressures(state)[:] = fields.pressure[cells, 0]
    unknowns.level(state, equations.data.mean_pressure)
    return state


def _meets_boundaries(equations: Equations, state: Floats) -> bool:
    """Tell whether a state meets the boundary data, and if so remove its rounding errors there."""
    nodes, unknowns, constraints = equations.nodes, equations.unknowns, equations.constraints
    wanted = state.copy()
    fixed = slice(nodes.n_free, None)
    unknowns.faces(wanted)[fixed] = unknowns.faces(equations.loads.lifting)[fixed]
    nodes.confine(unknowns.free(wanted))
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

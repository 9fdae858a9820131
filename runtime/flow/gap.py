"""The law's defect in the cells where the solver's own quadrature cannot see it:

    integral of  (tau(G) - s) : (G - G(s)),    and of  s : (G - G(s))

s is the projected stress, which is in equilibrium, and G(s) the strain rate at which the law gives
it. The first is about twice the duality gap. The second is the error of the dissipation if s is
exact, as it is in developed flow. A finer rule integrates them.

The solver's rule is blind in two places. A box has only one point more than its polynomials need
in each direction, so symmetry can hide the defect, as in the middle of a channel. And a cell at the
edge of a plug may be rigid at every point, although s exceeds the yield stress between them.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np

from rheoforge.abi import DEVIATORS
from rheoforge.arrays import Bools, Floats, Ints, distinct
from rheoforge.runtime.flow.equations import Equations
from rheoforge.runtime.hho.basis import Points, Polynomials
from rheoforge.runtime.hho.law_kernel import LawKernel, Values
from rheoforge.runtime.mesh.indices import mask
from rheoforge.runtime.mesh.mesh import Mesh

# Given a zone, points and their cells, it returns the law's inputs that follow some scalars.
LiveInputs = Callable[[int, Floats, Ints], Mapping[str, Floats]]

_UNEVEN = 0.15  # a box is looked at again if its strain rate varies by this share
_PLUG_EDGE = 30.0  # and so is a cell whose viscosity is this many times a neighbour's
_NEWTON_STEPS, _SETTLED = 8, 1e-10
_PEAK = 3.0  # how far the shear rate in a cell may exceed its root mean square


def plug_edges(mesh: Mesh, secants: Floats, zones: Floats) -> Bools:
    """Return which cells (n_cells,) have a far other viscosity than a neighbour in their zone."""
    pairs = mesh.face_cells[mesh.face_cells[:, 1] >= 0]
    contrasts = abs(np.log(secants[pairs[:, 0]] / secants[pairs[:, 1]]))
    is_edge = (contrasts > np.log(_PLUG_EDGE)) & (zones[pairs[:, 0]] == zones[pairs[:, 1]])
    return mask(mesh.n_cells, pairs[is_edge].ravel())


def doubtful_cells(equations: Equations, strain: Floats, at_edge: Bools) -> Ints:
    """Return this rank's cells that need a finer rule, given their G (cells, deviators, modes)."""
    laws, mesh, cells = equations.laws, equations.data.mesh, equations.nodes.partition.cells
    is_plain = np.array([law.is_linear and law.is_uniform for law in laws.laws])[laws.of_cell]
    squares = np.einsum("nam,nam->nm", strain, strain)
    is_uneven = squares[:, 1:].sum(axis=1) > _UNEVEN**2 * squares[:, 0]
    is_box = mesh.cell_corners[cells, 0] >= 0
    return np.flatnonzero(((is_uneven & is_box) | at_edge[cells]) & ~is_plain)


def fastest_rates(mesh: Mesh, rates: Floats) -> Floats:
    """Return the greatest shear rate that each cell may hold, given the cells' mean `rates`.

    In a plug the stress is arbitrary, and its projection may overshoot the yield stress. But the
    strain rate is continuous, so it is no greater than the neighbours'.
    """
    neighbours = np.append(rates, 0.0)[mesh.face_cells[mesh.cell_faces]].max(axis=1)
    return np.asarray(
        np.maximum(np.maximum.reduceat(neighbours, mesh.cell_start[:-1]), _PEAK * rates)
    )


def law_gaps(
    equations: Equations,
    cells: Ints,
    fields: Floats,
    floors: Floats,
    fastest: Floats,
    live: LiveInputs | None,
) -> Floats:
    """Return the two integrals above, as rows (2, n) over this rank's `cells`.

    `fields` (n_cells, 1 + 2 deviators, modes) holds the pressure, G and s. The law sees the rate
    sqrt(gdot^2 + floors^2), with one floor for each cell. G(s) is held below each cell's `fastest`.
    """
    space, laws = equations.nodes.space, equations.laws
    found = np.zeros((2, space.mesh.n_cells))
    for zone in distinct(laws.of_cell[cells]).tolist():
        own = cells[laws.of_cell[cells] == zone]
        for rule in space.cell_points(space.spec.degree + 3, own):
            at = rule.points, equations.nodes.partition.cells[rule.items[rule.rows]]
            inputs = {**laws.laws[zone].inputs(*at), **(live(zone, *at) if live else {})}
            arguments = laws.laws[zone].kernel, inputs, rule, fields, floors, fastest
            found[:, rule.items] = _integrals(space, *arguments)
    return found[:, cells]


def _integrals(
    space: Polynomials,
    kernel: LawKernel,
    inputs: Values,
    rule: Points,
    fields: Floats,
    floors: Floats,
    fastest: Floats,
) -> Floats:
    holders = rule.items[rule.rows]
    values = np.ascontiguousarray(space.evaluate(fields, holders, rule.points).T)
    strain, balanced = np.split(values[1:], 2)
    inputs = {**inputs, "p": values[0]}
    rate, floor = np.sqrt(2 * _dot(strain, strain)), floors[holders]
    secant = 2 * kernel.evaluate(np.hypot(rate, floor), inputs)[0]
    stress = secant * strain
    if kernel.tensor_address:  # its scalar viscosity then stands for it in G(s)
        to_mandel = np.array(DEVIATORS[: len(strain)])
        stress = to_mandel @ kernel.tensor(strain.T @ to_mandel, inputs)[0].T
    ratio = np.sqrt(_dot(balanced, balanced) / _dot(stress, stress))
    wanted = np.where(np.isfinite(ratio), secant * rate * ratio, 0.0) / 2
    other = 2 * _viscosity_at(kernel, inputs, wanted, rate, floor, fastest[holders])
    excess = stress / secant - balanced / other
    densities = np.column_stack([abs(_dot(stress - balanced, excess)), _dot(balanced, excess)])
    densities[~np.isfinite(densities)] = 0
    return np.asarray(abs(rule.sum(rule.weights[:, None] * densities).T))


def _viscosity_at(
    kernel: LawKernel, inputs: Values, stress: Floats, rate: Floats, floor: Floats, highest: Floats
) -> Floats:
    """Return the viscosity at each shear `stress`, by Newton's method on the logarithms.

    It starts from `rate`, and halves a bracket wherever a step would leave it.
    """
    low, high = np.log(1e-3 * floor), np.log(np.maximum(highest, floor))
    guess, target = np.clip(np.log(rate), low, high), np.log(stress)
    for _ in range(_NEWTON_STEPS):
        square = np.exp(2 * guess)
        seen = square + floor**2
        viscosity, slope = kernel.evaluate(np.sqrt(seen), inputs)
        excess = np.log(viscosity) + guess - target
        if abs(excess).max(initial=0) < _SETTLED:
            break
        low, high = np.where(excess < 0, guess, low), np.where(excess < 0, high, guess)
        stepped = guess - excess / (1 + slope * square / seen)
        guess = np.where((low <= stepped) & (stepped <= high), stepped, (low + high) / 2)
    return np.asarray(stress / np.exp(guess))


def _dot(first: Floats, second: Floats) -> Floats:
    return np.asarray(np.einsum("aq,aq->q", first, second))

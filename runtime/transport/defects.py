"""The estimated error of transported scalars, cell by cell. It has two parts.

The *local* error is what a cell's polynomial misses. It shows in the jumps j between that
polynomial and the faces' values, in kinks between cells, in what is clipped, and in the parts of
the source and the data that no polynomial holds.

A jump also misplaces some of the scalar in unit time. Over a face of conductance G, the
stabilisation and the upwinding dissipate G j^2, and that is a misplaced flow of

    G j^2 / range

The *carried* error e solves the scalars' own equation with those flows as its source. So it
gathers along a streamline, and fades near a wall whose value is given.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.runtime.transport.dual import Sweep, evaluated
from rheoforge.runtime.transport.equations import ScalarTerms, Transport
from rheoforge.runtime.transport.totals import diffusive_shares, reconstructed

# The weights of the terms, as measured on flows with known answers.
_OF_JUMPS, _OF_KINKS, _OF_SOURCE = 1.5, 0.5, 0.3
_OF_DIFFUSION, _OF_UPWINDING, _OF_INFLOW = 0.3, 0.1, 2.0
_WIDEST_GAP = 0.6  # of the range; as a jump nears the range, it hides an ever thinner layer
_FLAT = 0.01  # a cell counts as varying by at least this share of the range


@dataclass(frozen=True, eq=False)
class LocalDefects:
    """The defects (scalars, cells) of this rank's cells, and the conductances (scalars, slots)."""

    errors: Floats  # the root mean square of the local error
    roughness: Floats  # that, over itself and the scalar's variation in the cell
    misplaced: Floats  # in unit time
    passed: Floats  # the local error, times the flow through the cell
    conductances: Floats  # diffusivity * area / half the width behind


def local_defects(
    transport: Transport, terms: ScalarTerms, spans: Floats, materials: Floats
) -> LocalDefects:
    """Return the defects of scalars whose ranges are `spans` (scalars, 1).

    Between cells of different `materials` (cells,), a scalar may truly have a kink.
    """
    nodes, operators = transport.nodes, transport.nodes.operators
    space, cells, degree = nodes.space, nodes.slot_cells, nodes.space.spec.degree
    mesh, areas = space.mesh, operators.on_slots.measures
    arms = np.linalg.norm(mesh.face_centres[mesh.cell_faces] - mesh.cell_centres[cells], axis=1)
    widths = np.minimum(mesh.cell_measures[cells] / mesh.face_measures[mesh.cell_faces], 2 * arms)
    polynomials = reconstructed(transport, terms).value
    shares = diffusive_shares(transport, terms).value
    variation = np.linalg.norm(polynomials[:, :, 1:], axis=2) + _FLAT * spans

    def in_cells(on_slots: Floats) -> Floats:
        return np.add.reduceat(on_slots, mesh.cell_start[:-1], axis=1)

    conductances = operators.cell_means(terms.diffusivity.value)[:, cells] * areas * 2 / widths
    crossing = operators.cell_means(terms.capacity.value)[:, cells]
    crossing *= operators.on_slots.totals(terms.upwinding)
    jumps = _jumps(transport, terms, polynomials)
    missed = _missed_data(transport, terms, conductances * (degree + 1) + crossing)
    # Where diffusion rules, the reconstruction has the next degree of the data too.
    jumps += missed**2 * np.maximum(1 - shares[:, cells], missed / (missed + variation[:, cells]))
    kinks = _kinks(transport, terms, materials) * (widths / (degree + 1) / (degree + 2)) ** 2
    on_slots = _OF_JUMPS**2 * jumps + _OF_KINKS**2 * (1 - shares[:, cells]) * kinks
    # The next Legendre polynomial has a mean square of 1 / (2 k + 3), where its ends are 1.
    squares = in_cells(on_slots) * mesh.dimension / space.face_counts / (2 * degree + 3)
    raw, seen = terms.state.raw, terms.state.raw | terms.state.variables
    clipped = [raw[name].value - seen[name].value for name in transport.names]
    squares += operators.cell_means(np.square(clipped))

    stiffness = conductances * (degree + 1) * (degree + 2) / 2
    dissipated = (_OF_DIFFUSION * stiffness + _OF_UPWINDING * crossing) * jumps
    gaps = np.minimum(np.sqrt(jumps) / spans, _WIDEST_GAP)
    misplaced = in_cells(dissipated / (spans * (1 - gaps)))
    unresolved, size, reaction = _missed_source(transport, terms)
    relief = in_cells(stiffness * (degree + 2) + crossing * (degree + 1)) / space.volumes + reaction
    squares += (_OF_SOURCE * unresolved / np.where(relief > 0, relief, np.inf)) ** 2
    size = np.maximum(size, reaction * spans)
    misplaced += _OF_SOURCE * space.volumes * unresolved**2 / np.where(size > 0, size, np.inf)
    errors = np.sqrt(squares)
    roughness, passed = errors / (errors + variation), errors * in_cells(crossing) / 2
    if not transport.advects.all():  # such a cell passes on a trace whose error does not cancel
        # Its own equation has no flow through it, and so would answer a source too strongly.
        holding = reaction * space.volumes + in_cells(conductances)
        held = (1 - transport.advects) * holding / (holding + in_cells(crossing) / 2 + 1e-300)
        misplaced += held * _OF_INFLOW * in_cells(crossing * np.sqrt(jumps))
        dropped = held * _advected(transport, terms)
        roughness[dropped > misplaced] = 1.0  # no degree reduces that
        misplaced += dropped
    return LocalDefects(errors, roughness, misplaced, passed, conductances)


def _jumps(transport: Transport, terms: ScalarTerms, polynomials: Floats) -> Floats:
    """Return the mean square (scalars, slots) of the cells' projected traces less the faces'."""
    nodes, space = transport.nodes, transport.nodes.space
    rule = space.face_points(space.mesh.cell_faces, space.spec.degree + 4 - space.spec.dimension)
    traces = space.evaluate(polynomials.swapaxes(0, 1), nodes.slot_cells[rule.rows], rule.points)
    faces = nodes.face_part(terms.state.unknown.value)[nodes.of_slot]
    gaps = rule.project(traces - rule.evaluate(faces))
    return np.asarray(np.einsum("fsm,fsm->sf", gaps, gaps))


def _kinks(transport: Transport, terms: ScalarTerms, materials: Floats) -> Floats:
    """Return the square (scalars, slots) of the jump in the mean gradient on each inner face.

    At an odd degree, two cells miss a smooth field alike on their face, and so show no jump.
    """
    nodes, operators = transport.nodes, transport.nodes.operators
    slopes = operators.slopes.times(nodes.cell_part(terms.state.unknown.value))
    means = operators.traces.times(slopes)[..., :: nodes.space.spec.face_modes]
    own = np.vstack([materials[nodes.slot_cells], *means]).T
    jumps = 2 * (own - nodes.means_of_slots(own)[nodes.of_slot]).T
    return np.asarray((jumps[1:].reshape(means.shape) ** 2).sum(axis=1) * (jumps[0] == 0))


def _advected(transport: Transport, terms: ScalarTerms) -> Floats:
    """Return the size (scalars, cells) of int c u . grad v, which a developed value leaves out."""
    nodes, table = transport.nodes, transport.nodes.operators.in_cells
    slopes = table.expand(nodes.operators.slopes.times(nodes.cell_part(terms.state.unknown.value)))
    return abs(
        table.totals(terms.capacity.value * (slopes * terms.carrier.velocity.value).sum(axis=1))
    )


def _missed_data(transport: Transport, terms: ScalarTerms, conductances: Floats) -> Floats:
    """Return how far (scalars, slots) the faces' polynomials leave the sides' data unmet."""
    nodes = transport.nodes
    missed = transport.boundary.missed[nodes.of_slot].T.copy()
    for flux in (flux for flux in transport.boundary.fluxes if len(flux.slots)):
        table, modes, areas = flux.table, nodes.space.spec.face_modes, flux.table.measures
        values = transport.as_variables(transport.on_slots(flux.slots, table, terms.state.unknown))
        inward = evaluated(flux.formula, values).value[0]
        projected = table.integrate(inward) / np.where(areas > 0, areas, 1).repeat(modes)
        squares = table.totals((inward - table.expand(projected)) ** 2)
        behind = conductances[flux.scalar, flux.slots]
        missed[flux.scalar, flux.slots] = np.sqrt(abs(squares) * areas) / np.where(
            behind > 0, behind, np.inf
        )
    return np.asarray(missed)


def _missed_source(transport: Transport, terms: ScalarTerms) -> tuple[Floats, Floats, Floats]:
    """Return each cell's unresolved source, its whole source, and how fast that restores."""
    operators, table = transport.nodes.operators, transport.nodes.operators.in_cells
    source, ones = terms.source.value, np.ones(len(table.weights))
    rest = source - table.expand(np.array([operators.project(own) for own in source]))
    slopes = [
        Sweep([(raw, ones)]).change(terms.source)[number]
        for number, raw in enumerate(terms.state.raw.values())
    ]
    means = operators.cell_means(np.array([rest**2, source**2, np.abs(slopes)]))
    return np.sqrt(means[0]), np.sqrt(means[1]), means[2]

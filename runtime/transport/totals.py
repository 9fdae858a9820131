"""From the scalars' last residual to their fields and balances on the whole mesh."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.runtime.hho.basis import Polynomials
from rheoforge.runtime.transport.equations import ScalarTerms, Transport
from rheoforge.runtime.transport.fields import ScalarBalance, ScalarField, SolvedScalar


def solved_scalars(
    transport: Transport, terms: ScalarTerms, basis: Polynomials
) -> Iterator[tuple[str, SolvedScalar]]:
    """Yield each scalar by name. `basis` covers the whole of their mesh."""
    nodes, operators = transport.nodes, transport.nodes.operators
    partition, whole, vector = nodes.partition, basis.mesh, terms.state.unknown.value
    cells, faces = reconstructed(transport, terms), nodes.face_part(vector)
    held = np.flatnonzero(nodes.of_face >= 0)
    on_slots = operators.on_slots.expand(
        faces[nodes.of_slot].swapaxes(0, 1).reshape(nodes.n_scalars, -1)
    )
    for number, name in enumerate(transport.names):
        limits = transport.bounds[number].limits
        inside = nodes.space.evaluate(
            cells[number, :, None], operators.point_cells, operators.points
        )
        values = np.concatenate([inside[:, 0], on_slots[number, operators.on_slots.weights > 0]])
        ends = np.array(partition.gather([values.min(initial=np.inf), values.max(initial=-np.inf)]))
        low, high = ends[:, 0].min(), ends[:, 1].max()
        field = ScalarField(
            basis,
            partition.assemble(partition.cells, cells[number], whole.n_cells),
            partition.assemble(held, faces[nodes.of_face[held], number], whole.n_faces),
            limits,
        )
        yield (
            name,
            SolvedScalar(
                field,
                _balance(transport, terms, number, on_slots[number]),
                (float(np.clip(low, *limits)), float(np.clip(high, *limits))),
                float(max(limits[0] - low, high - limits[1], 0.0)),
                nodes.n_free_in_all * nodes.space.spec.face_modes,
                transport.bounds[number].data,
            ),
        )


def reconstructed(transport: Transport, terms: ScalarTerms) -> Floats:
    """Return the coefficients (scalars, cells, modes) of degree k + 1.

    The highest modes gain an order only where diffusion rules a cell. Elsewhere they would add to
    the overshoots beside a layer, so they fade with the square of the cell's Peclet number.
    """
    nodes, operators = transport.nodes, transport.nodes.operators
    spec, vector = nodes.space.spec, terms.state.unknown.value
    share, shape = diffusive_shares(transport, terms), (nodes.n_scalars, nodes.space.mesh.n_cells)
    own = nodes.cell_part(vector).reshape(*shape, spec.cell_modes)
    highest = operators.highest.times(nodes.deviations(vector))
    highest = highest.reshape(*shape, spec.reconstruction_modes - spec.cell_modes)
    return np.concatenate([own, share[:, :, None] * highest], axis=2)


def diffusive_shares(transport: Transport, terms: ScalarTerms) -> Floats:
    """Return weights (scalars, cells): 1 where diffusion rules a cell, and 0 where it is absent."""
    operators, space = transport.nodes.operators, transport.nodes.space
    speed = np.linalg.norm(terms.carrier.velocity.value, axis=0)
    reach = space.mesh.cell_measures ** (1 / space.spec.dimension) / (space.spec.degree + 1) ** 2
    diffusion = operators.cell_means(terms.diffusivity)
    both = np.hypot(diffusion, operators.cell_means(terms.capacity * speed) * reach)
    return np.asarray((diffusion / np.where(both > 0, both, 1.0)) ** 2)


def _balance(
    transport: Transport, terms: ScalarTerms, scalar: int, on_slots: Floats
) -> ScalarBalance:
    """Return a scalar's balance, given its face values at the slots' points."""
    nodes, operators, carrier = transport.nodes, transport.nodes.operators, terms.carrier
    spec, partition, totals_of = nodes.space.spec, nodes.partition, operators.on_slots.totals
    slots, cells = nodes.on_faces[:: spec.face_modes], nodes.in_cells[:: spec.cell_modes]
    walls = carrier.wall_heating.value[slots] if carrier.wall_heating else np.zeros(len(slots))
    flows = totals_of(terms.outflow), totals_of(terms.outflow * on_slots)
    outward = [walls - terms.passed[scalar, slots], *flows]
    # The two slots of an inner face agree, so it takes their mean.
    faces, n_faces = nodes.space.mesh.cell_faces, partition.whole.n_faces
    sides = 1 + (partition.whole.face_cells[:, 1] >= 0)
    on_faces = [np.bincount(faces, nodes.outward * own, n_faces) / sides for own in outward]
    weights = operators.in_cells.weights
    totals = [
        terms.advected[scalar, cells].sum() + terms.advected[scalar, slots].sum(),
        weights @ terms.stored[scalar],
        walls.sum() + (weights @ carrier.heating.value if carrier.heating else 0.0),
        weights @ terms.source.value[scalar],
    ]
    conducted, flow, flow_weighted = partition.sum(np.array(on_faces))
    carried, stored, heating, source = partition.sum(np.array(totals)).tolist()
    return ScalarBalance(conducted, flow, flow_weighted, carried, stored, heating, source)

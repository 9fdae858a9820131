"""From the scalars' last residual to their fields and balances on the whole mesh."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from rheoforge.runtime.hho.basis import Polynomials
from rheoforge.runtime.transport.dual import Dual, placed
from rheoforge.runtime.transport.equations import ScalarTerms, Transport
from rheoforge.runtime.transport.fields import ScalarBalance, ScalarField, SolvedScalar
from rheoforge.runtime.transport.linear import Linear, dot_with, taking
from rheoforge.runtime.transport.nodes import ScalarNodes


def solved_scalars(
    transport: Transport, terms: ScalarTerms, basis: Polynomials
) -> Iterator[tuple[str, SolvedScalar]]:
    """Yield each scalar by name. `basis` covers the whole of their mesh."""
    nodes, operators = transport.nodes, transport.nodes.operators
    partition, whole, vector = nodes.partition, basis.mesh, terms.state.unknown.value
    cells, faces = reconstructed(transport, terms).value, nodes.face_part(vector)
    held = np.flatnonzero(nodes.of_face >= 0)
    on_slots = vector.take(nodes.on_nodes(nodes.of_slot))
    on_slots = operators.on_slots.expand(on_slots)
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
                _balance(transport, terms, number),
                (float(np.clip(low, *limits)), float(np.clip(high, *limits))),
                float(max(limits[0] - low, high - limits[1], 0.0)),
                nodes.n_free_in_all * nodes.space.spec.face_modes,
                transport.bounds[number].data,
            ),
        )


def reconstructed(transport: Transport, terms: ScalarTerms) -> Dual:
    """Return the coefficients (scalars, cells, modes) of degree k + 1.

    The highest modes gain an order only where diffusion rules a cell. Elsewhere they would add to
    the overshoots beside a layer, so they fade with the square of the cell's Peclet number.
    """
    nodes, spec = transport.nodes, transport.nodes.space.spec
    shape, own, size = (
        (nodes.n_scalars, nodes.space.mesh.n_cells),
        spec.cell_modes,
        spec.reconstruction_modes,
    )
    highest = terms.state.unknown.map(nodes.operators.highest.times @ nodes.deviations)
    highest = diffusive_shares(transport, terms)[:, :, None] * highest.reshape(*shape, size - own)
    lower = terms.state.in_cells.reshape(*shape, own)
    return placed(lower, slice(own), size) + placed(highest, slice(own, size), size)


def diffusive_shares(transport: Transport, terms: ScalarTerms) -> Dual:
    """Return weights (scalars, cells): 1 where diffusion rules a cell, and 0 where it is absent."""
    operators, space, velocity = (
        transport.nodes.operators,
        transport.nodes.space,
        terms.carrier.velocity,
    )
    size = np.linalg.norm(velocity.value, axis=0)
    speed = Dual(size, [(velocity, dot_with(velocity.value / np.where(size > 0, size, 1.0)))])
    reach = space.mesh.cell_measures ** (1 / space.spec.dimension) / (space.spec.degree + 1) ** 2
    diffusion = terms.diffusivity.map(operators.cell_means)
    advection = (terms.capacity * speed).map(operators.cell_means) * reach
    both = np.hypot(diffusion.value, advection.value)
    both[both == 0] = 1.0
    cosine, sine = diffusion.value / both, advection.value / both
    slope = 2 * cosine * sine / both
    return Dual.pointwise(cosine**2, [(diffusion, slope * sine), (advection, -slope * cosine)])


def balance_parts(
    transport: Transport, terms: ScalarTerms, scalar: int
) -> tuple[dict[str, Dual], dict[str, Dual]]:
    """Return the parts of a scalar's steady `ScalarBalance` on this rank's slots, and in its cells.

    Those on the slots are taken along the faces' own normals.
    """
    nodes, operators, carrier = transport.nodes, transport.nodes.operators, terms.carrier
    spec, slot_table, totals = nodes.space.spec, operators.on_slots, operators.in_cells.totals
    slots, cells = nodes.on_faces[:: spec.face_modes], nodes.in_cells[:: spec.cell_modes]
    by_cell = taking(nodes.slot_cells, len(cells)).flipped()
    walls = carrier.wall_heating.take(slots) if carrier.wall_heating else Dual(np.zeros(len(slots)))
    values = terms.state.unknown.take(nodes.on_nodes(nodes.of_slot)[scalar]).map(slot_table.expand)
    outward = {
        "conducted": walls - terms.passed[scalar].take(slots),
        "flows": terms.outflow.map(slot_table.totals),
        "flow_weighted": (terms.outflow * values).map(slot_table.totals),
    }
    advected = terms.advected[scalar]
    in_cells = {
        "carried": advected.take(cells) + advected.take(slots).map(by_cell),
        "heating": walls.map(by_cell) + (carrier.heating.map(totals) if carrier.heating else 0.0),
        "source": terms.source[scalar].map(totals),
    }
    return {name: own * nodes.outward for name, own in outward.items()}, in_cells


def by_face(nodes: ScalarNodes) -> Linear:
    """Return the map from values (..., slots) on all ranks to those (..., n_faces) of the faces.

    The two slots of an inner face agree, so it takes that of its first cell.
    """
    slots = taking(nodes.space.mesh.cell_faces, nodes.partition.whole.n_faces)
    is_first = nodes.outward > 0
    return Linear(
        lambda own: nodes.partition.sum(slots.transposed(own * is_first)),
        lambda weights: slots(weights) * is_first,
    )


def _balance(transport: Transport, terms: ScalarTerms, scalar: int) -> ScalarBalance:
    nodes, (on_slots, in_cells) = transport.nodes, balance_parts(transport, terms, scalar)
    conducted, flows, weighted = by_face(nodes)(np.array([d.value for d in on_slots.values()]))
    totals = [own.value.sum() for own in in_cells.values()]
    totals.append(nodes.operators.in_cells.weights @ terms.stored[scalar])
    carried, heating, source, stored = nodes.partition.sum(np.array(totals)).tolist()
    return ScalarBalance(conducted, flows, weighted, carried, stored, heating, source)

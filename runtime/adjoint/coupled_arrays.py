"""The arrays of a coupled flow that its scalars add or change, as duals of the state.

Each dual is this rank's own, and comes with the linear map to the whole mesh's array.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator

import numpy as np

from rheoforge.runtime.coupled.equations import CoupledEquations, CoupledPoint
from rheoforge.runtime.parallel.partition import Partition
from rheoforge.runtime.transport.dual import Dual
from rheoforge.runtime.transport.equations import ScalarTerms, Transport
from rheoforge.runtime.transport.linear import Linear
from rheoforge.runtime.transport.totals import balance_parts, by_face, reconstructed

_TURNED = Linear(np.transpose, np.transpose)


def dual_arrays(
    equations: CoupledEquations, point: CoupledPoint, wanted: Collection[str] | None
) -> dict[str, tuple[Dual, Linear]]:
    """Return the `wanted` arrays by their names in `arrays.py`, or all of them."""
    cells, arrays = _assembled(equations.partition), {}
    if wanted is None or "dissipation" in wanted:
        heating = point.response.heating + (point.elastic.work if point.elastic else 0.0)
        totals = equations.structure.motion.operators.in_cells.totals
        arrays["dissipation"] = heating.map(totals), cells
    if equations.elastic and point.elastic:
        arrays["elastic_stress"] = point.elastic.stress.map(equations.elastic.coefficients), cells
    for transport, terms in zip(equations.transports, point.terms, strict=True):
        arrays |= {name: (dual, whole) for name, dual, whole in _of_scalars(transport, terms)}
    return {name: own for name, own in arrays.items() if wanted is None or name in wanted}


def _of_scalars(transport: Transport, terms: ScalarTerms) -> Iterator[tuple[str, Dual, Linear]]:
    nodes = transport.nodes
    cells, faces = _assembled(nodes.partition), by_face(nodes)
    polynomials, entries = reconstructed(transport, terms), nodes.on_nodes(nodes.of_slot)
    for number, name in enumerate(transport.names):
        modes = entries[number].reshape(-1, nodes.space.spec.face_modes).T
        yield f"cells:{name}", polynomials[number], cells
        yield f"faces:{name}", terms.state.unknown.take(modes), _TURNED @ faces
        if not transport.is_tensor:
            on_slots, in_cells = balance_parts(transport, terms, number)
            yield from ((f"{key}:{name}", dual, faces) for key, dual in on_slots.items())
            yield from ((f"{key}:{name}", dual, cells) for key, dual in in_cells.items())


def _assembled(partition: Partition) -> Linear:
    """Return the map from arrays over each rank's cells to one over all the cells."""
    cells, size = partition.cells, partition.whole.n_cells
    return Linear(lambda own: partition.assemble(cells, own, size), lambda whole: whole[cells])

"""The scalars' first values: the user's own, or those of an earlier solution on any mesh."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.runtime.flow.restart import sample_earlier, with_modes
from rheoforge.runtime.mesh.likeness import has_same_cells, is_same_mesh
from rheoforge.runtime.transport.bounds import span_of
from rheoforge.runtime.transport.equations import Transport
from rheoforge.runtime.transport.fields import ScalarField


def first_scalars(
    transport: Transport, earlier: Mapping[str, ScalarField], is_steady: bool
) -> Floats:
    """Return the first vector of some scalars. Their bounds widen to hold it, where it counts.

    A first guess counts only if no boundary gives any value, and a start in time always.
    """
    nodes, operators = transport.nodes, transport.nodes.operators
    space, cells = nodes.space, nodes.partition.cells
    vector, spec = np.zeros(nodes.size), space.spec
    for number, scalar in enumerate(transport.group.scalars):
        bounds, field = transport.bounds[number], earlier.get(scalar.name)
        is_same = (
            field
            and field.basis.spec == spec
            and is_same_mesh(field.basis.mesh, transport.group.mesh)
        )
        if field and is_same:
            values = operators.in_cells.expand(field.cells[cells, : spec.cell_modes].ravel())
        elif field and is_steady and has_same_cells(field.basis.mesh, transport.group.mesh):
            # A guess may move with the cells, but a start in time must stay in its place.
            own = with_modes(field.cells[cells], spec.cell_modes)
            values = operators.in_cells.expand(own.ravel()).clip(*field.bounds)
        elif field:
            values = sample_earlier(field.basis, field.cells[:, None], operators.points)[:, 0]
            values = values.clip(*field.bounds)
        else:
            with nodes.partition.failing_together():
                values = scalar.initial(operators.points, cells[operators.point_cells])
        own = nodes.cell_part(vector)[number] = operators.project(values)
        traces = operators.traces.times(own).reshape(-1, spec.face_modes)
        nodes.face_part(vector)[:, number] = nodes.means_of_slots(traces)
        if field and is_same:
            nodes.cell_part(vector)[number] = field.cells[cells, : spec.cell_modes].ravel()
            nodes.face_part(vector)[:, number] = field.faces[nodes.faces]
        if not (is_steady and bounds.has_data):
            low, high = span_of(values, space.point_start)
            if field:
                low, high = max(low, field.bounds[0]), min(high, field.bounds[1])
            for ends in nodes.partition.gather((low, high)):
                bounds.widen(*ends)
    transport.boundary.impose(vector)
    return vector

"""A coupled state as named arrays over the whole mesh, which are the same on every rank."""

from __future__ import annotations

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.runtime.coupled.equations import CoupledEquations
from rheoforge.runtime.hho.numbering import Numbering

Snapshot = dict[str, Floats]


def snapshot_of(equations: CoupledEquations, state: Floats) -> Snapshot:
    """Return the arrays of a state."""
    snapshot = {"multipliers": equations.flow.unknowns.multipliers(state).copy()}
    for name, (nodes, is_on_faces, view) in _views(equations, state).items():
        partition = nodes.partition
        rows = nodes.faces if is_on_faces else partition.cells
        size = partition.whole.n_faces if is_on_faces else partition.whole.n_cells
        snapshot[name] = partition.assemble(rows, view, size)
    return snapshot


def state_of(equations: CoupledEquations, snapshot: Snapshot) -> Floats:
    """Return this rank's vector of a snapshot."""
    state = np.zeros(equations.structure.size)
    equations.flow.unknowns.multipliers(state)[:] = snapshot["multipliers"]
    for name, (nodes, is_on_faces, view) in _views(equations, state).items():
        view[:] = snapshot[name][nodes.faces if is_on_faces else nodes.partition.cells]
    return state


def _views(equations: CoupledEquations, state: Floats) -> dict[str, tuple[Numbering, bool, Floats]]:
    """Return each array's numbering, whether its rows are faces, and its view of `state`."""
    nodes, unknowns = equations.flow.nodes, equations.flow.unknowns
    views: dict[str, tuple[Numbering, bool, Floats]] = {
        "velocity.faces": (nodes, True, unknowns.faces(state)),
        "velocity.interiors": (nodes, False, unknowns.interiors(state)),
        "pressure": (nodes, False, unknowns.pressures(state)),
    }
    for number, part in enumerate(equations.parts):
        own, name = state[part.entries], f"scalars{number}"
        shape = part.nodes.n_scalars, -1, part.nodes.space.spec.cell_modes
        cells = part.nodes.cell_part(own).reshape(shape).swapaxes(0, 1)
        views[f"{name}.faces"] = part.nodes, True, part.nodes.face_part(own)
        views[f"{name}.cells"] = part.nodes, False, cells
    return views

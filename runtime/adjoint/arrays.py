"""The arrays of a solved flow by name. A change of them and a weight on them have this one form.

    change of an output = sum over the arrays of  weight . change

Each covers the whole mesh, and is the same on every rank. One that is left out is zero.

| Name | Shape | Is |
|---|---|---|
| `velocity`, `pressure`, `strain`, `face_velocity`, `wall_forces` | as there | of `Fields` |
| `dissipation` | (n_cells,) | each cell's part of `SolvedFlow.dissipation` |
| `elastic_stress` | as there | `SolvedElasticity.stress` |
| `cells:NAME`, `faces:NAME` | as there | of the `ScalarField` of T, a state or an elastic strain |
| `conducted:NAME`, `flows:NAME`, `flow_weighted:NAME` | (n_faces,) | of its `ScalarBalance` |
| `carried:NAME`, `heating:NAME`, `source:NAME` | (n_cells,) | each cell's part of those totals |
| `bounds:NAME` | (2,) | `ScalarField.bounds`; these follow the data, and take no weight |
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.runtime.flow.fields import SolvedFlow
from rheoforge.runtime.hho.basis import Polynomials
from rheoforge.runtime.mesh.mesh import Mesh, boundary_faces
from rheoforge.runtime.transport.data import FluidPart
from rheoforge.runtime.transport.fields import ScalarField, SolvedScalar

Arrays = dict[str, Floats]

OF_FIELDS = ("velocity", "pressure", "strain", "face_velocity", "wall_forces")
ON_FACES, IN_CELLS = ("conducted", "flows", "flow_weighted"), ("carried", "heating", "source")


def paired(weights: Arrays, changes: Arrays) -> float:
    """Return the change of an output."""
    return sum(
        float(np.vdot(own, changes[name])) for name, own in weights.items() if name in changes
    )


def combined(*parts: tuple[float, Arrays]) -> Arrays:
    """Return the sum of some arrays, each times its factor."""
    total: Arrays = {}
    for factor, arrays in parts:
        total |= {name: total.get(name, 0.0) + factor * own for name, own in arrays.items()}
    return total


def relative_size(flow: SolvedFlow, changes: Arrays) -> float:
    """Return the greatest change of a field, as a share of that field's own greatest value."""
    scalars = {"T": flow.temperature, **flow.states}
    fields = {name: getattr(flow.fields, name) for name in ("velocity", "pressure", "strain")}
    fields |= {f"cells:{name}": own.field.cells for name, own in scalars.items() if own}
    # A pressure or a strain rate may be only rounding, beside a velocity that is not.
    sizes = {name: abs(own).max() for name, own in fields.items() if name in changes}
    shares = {name: abs(changes[name]).max() / size for name, size in sizes.items() if size}
    of_flow = min((shares.pop(name) for name in OF_FIELDS if shares.get(name)), default=0.0)
    return float(max(of_flow, *shares.values(), 0.0))


def by_place(
    weights: Arrays, changes: Arrays, mesh: Mesh, whole: Mesh, fluid: FluidPart | None
) -> tuple[Floats, Floats]:
    """Return `paired` by the `whole` mesh's cells, and its part on each face.

    A face counts in the first too, in its first cell. `mesh` is the fluid's.
    """
    cells, faces = np.zeros(whole.n_cells), np.zeros(whole.n_faces)
    for name in sorted(weights.keys() & changes.keys()):
        products = (weights[name] * changes[name]).reshape(len(changes[name]), -1).sum(axis=1)
        own, part = (whole, None) if name.endswith(":T") else (mesh, fluid)
        if name.partition(":")[0] in ("wall_forces", "face_velocity", "faces", *ON_FACES):
            held = boundary_faces(own) if name == "wall_forces" else np.arange(own.n_faces)
            faces[part.faces[held] if part else held] += products
            products = np.bincount(own.face_cells[held, 0], products, own.n_cells)
        cells[part.cells if part else slice(None)] += products
    return cells, faces


def shifted(
    flow: SolvedFlow, changes: Arrays, length: float, bases: Mapping[str, Polynomials]
) -> SolvedFlow:
    """Return a flow with `length` times the changes added.

    Where the mesh moves, `bases` has the new ones: "" for the flow, and each scalar's by its name.
    """

    def moved(name: str, values: Floats) -> Floats:
        return values + length * changes[name] if name in changes else values

    def total(name: str, value: float) -> float:
        return value + length * float(np.sum(changes.get(name, 0.0)))

    def field(name: str, own: ScalarField) -> ScalarField:
        low, high = moved(f"bounds:{name}", np.array(own.bounds)).tolist()
        cells, faces = moved(f"cells:{name}", own.cells), moved(f"faces:{name}", own.faces)
        return ScalarField(bases.get(name, own.basis), cells, faces, (low, high))

    def scalar(name: str, own: SolvedScalar) -> SolvedScalar:
        on_faces = {key: moved(f"{key}:{name}", getattr(own.balance, key)) for key in ON_FACES}
        totals = {key: total(f"{key}:{name}", getattr(own.balance, key)) for key in IN_CELLS}
        changed: dict[str, Any] = {**on_faces, **totals}
        balance = replace(own.balance, **changed)
        return replace(own, field=field(name, own.field), balance=balance)

    arrays = {name: moved(name, getattr(flow.fields, name)) for name in OF_FIELDS}
    if elasticity := flow.elasticity:
        strains = {name: field(name, own) for name, own in elasticity.strains.items()}
        stress = moved("elastic_stress", elasticity.stress)
        elasticity = replace(elasticity, strains=strains, stress=stress)
    return replace(
        flow,
        basis=bases.get("", flow.basis),
        fields=replace(flow.fields, **arrays),
        dissipation=total("dissipation", flow.dissipation),
        temperature=flow.temperature and scalar("T", flow.temperature),
        states={name: scalar(name, own) for name, own in flow.states.items()},
        elasticity=elasticity,
    )

"""The temperature, the states, the conformations and the solids in a saved solution.

Each scalar is the arrays "temperature.*" or "states.N.*", and each entry of a conformation's
strain "strains.N.*". With solids, "solids.mesh.*" is the whole mesh. States are numbered, so
that users' names never become the names of files.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rheoforge.arrays import Ints
from rheoforge.errors import finite_number
from rheoforge.model.requests import Solids
from rheoforge.results.results import Results
from rheoforge.runtime.hho.basis import Polynomials
from rheoforge.runtime.mesh.mesh import Mesh
from rheoforge.runtime.transport.data import FluidPart
from rheoforge.runtime.transport.fields import ScalarField, SolvedElasticity

Arrays = Mapping[str, NDArray[Any]]


def stored_scalars(results: Results) -> tuple[dict[str, Any], Arrays]:
    """Return the scalars and the solids as data that JSON can hold, and named arrays."""
    arrays: dict[str, NDArray[Any]] = {}

    stored, states = partial(_stored, arrays), enumerate(results.states.items())
    data: dict[str, Any] = {
        "temperature": results.temperature and stored("temperature", results.temperature),
        "states": [[name, stored(f"states.{number}", own)] for number, (name, own) in states],
        "solids": None,
    }
    if solids := results.solids:
        mesh, of_mesh = solids.mesh.to_arrays()
        data["solids"] = {"mesh": mesh, "sides": [[n, len(f)] for n, f in solids.sides.items()]}
        arrays |= {f"solids.mesh.{name}": array for name, array in of_mesh.items()}
        arrays |= {
            "solids.fluid_cells": solids.fluid.cells,
            "solids.fluid_faces": solids.fluid.faces,
        }
        arrays |= {f"solids.sides.{n}": faces for n, faces in enumerate(solids.sides.values())}
    return data, arrays


def rebuilt_scalars(
    data: Mapping[str, Any], arrays: Arrays, basis: Polynomials
) -> tuple[ScalarField | None, dict[str, ScalarField], Solids | None]:
    """Return the temperature, states and solids that were stored beside a flow with this basis."""
    field = partial(_field, arrays)
    solids = None if data["solids"] is None else _solids(data["solids"], arrays, basis.mesh)
    temperature = None
    if solids or data["temperature"] is not None:
        whole = Polynomials(basis.kernels, solids.mesh) if solids else basis
        temperature = field("temperature", data["temperature"], whole)
    listed = enumerate(data["states"])
    states = {name: field(f"states.{number}", own, basis) for number, (name, own) in listed}
    return temperature, states, solids


def stored_elasticity(elasticity: SolvedElasticity) -> tuple[dict[str, Any], Arrays]:
    """Return the conformations and their stress as data that JSON can hold, and named arrays."""
    arrays: dict[str, NDArray[Any]] = {"elastic_stress": elasticity.stress}
    listed = enumerate(elasticity.strains.items())
    strains = [[name, _stored(arrays, f"strains.{n}", own)] for n, (name, own) in listed]
    return {"strains": strains, "share": float(elasticity.share)}, arrays


def rebuilt_elasticity(
    data: Mapping[str, Any], arrays: Arrays, basis: Polynomials
) -> SolvedElasticity:
    """Return the conformations and their stress, as stored beside a flow with this basis."""
    listed = enumerate(data["strains"])
    strains = {name: _field(arrays, f"strains.{n}", own, basis) for n, (name, own) in listed}
    stress = np.ascontiguousarray(arrays["elastic_stress"], float)
    if stress.shape != (basis.mesh.n_cells, 6, basis.spec.cell_modes):
        raise ValueError("the elastic stress does not fit the mesh")
    return SolvedElasticity(strains, stress, finite_number(data["share"]))


def _stored(arrays: dict[str, NDArray[Any]], key: str, field: ScalarField) -> list[float | None]:
    """Add a field to the `arrays`, and return its bounds."""
    arrays.update({f"{key}.cells": field.cells, f"{key}.faces": field.faces})
    return [float(bound) if math.isfinite(bound) else None for bound in field.bounds]


def _field(arrays: Arrays, key: str, bounds: Any, basis: Polynomials) -> ScalarField:
    cells, faces = (np.ascontiguousarray(arrays[f"{key}.{n}"], float) for n in ("cells", "faces"))
    mesh, spec = basis.mesh, basis.spec
    shapes = (mesh.n_cells, spec.reconstruction_modes), (mesh.n_faces, spec.face_modes)
    low, high = (
        open_end if bound is None else finite_number(bound)
        for bound, open_end in zip(bounds, (-math.inf, math.inf), strict=True)
    )
    if (cells.shape, faces.shape) != shapes or low > high:
        raise ValueError("a scalar does not fit the mesh")
    return ScalarField(basis, cells, faces, (low, high))


def _solids(data: Mapping[str, Any], arrays: Arrays, fluid: Mesh) -> Solids:
    prefix = "solids.mesh."
    own = {name.removeprefix(prefix): arrays[name] for name in arrays if name.startswith(prefix)}
    mesh = Mesh.from_stored(data["mesh"], own)

    def indices(name: str, count: int, limit: int) -> Ints:
        array = arrays[f"solids.{name}"]
        if array.dtype.kind != "i" or ((array < 0) | (array >= limit)).any():
            raise ValueError("an index is out of range")
        return np.ascontiguousarray(array, np.int64).reshape(count)

    cells = indices("fluid_cells", fluid.n_cells, mesh.n_cells)
    faces = indices("fluid_faces", fluid.n_faces, mesh.n_faces)
    places = np.concatenate([mesh.cell_centres[cells], mesh.face_centres[faces]])
    gaps = places - np.concatenate([fluid.cell_centres, fluid.face_centres])
    is_alike = (mesh.dimension, mesh.axisymmetric) == (fluid.dimension, fluid.axisymmetric)
    if not (is_alike and abs(gaps).max() <= 1e-9 * abs(mesh.points).max()):
        raise ValueError("the fluid is not part of the whole mesh")
    listed = enumerate(data["sides"])
    sides = {name: indices(f"sides.{n}", count, mesh.n_faces) for n, (name, count) in listed}
    return Solids(mesh, FluidPart(cells, faces), sides)

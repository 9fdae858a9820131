"""Saved solutions: NumPy's .npz archive of plain arrays, with a JSON header.

Nothing in the archive is a pickle or code. Every later release must open version 1, whose
coefficients refer to the orthonormal bases that the cell kernels compute.
"""

from __future__ import annotations

import copy
import dataclasses
import json
import logging
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rheoforge import __version__
from rheoforge.arrays import Floats
from rheoforge.errors import InputError, finite_number, located
from rheoforge.files import writing
from rheoforge.formula.quantity import Quantity
from rheoforge.kernels.cells import cell_kernels
from rheoforge.law import Fluid, Law
from rheoforge.model.settings import settings_of
from rheoforge.model.zones import Region, as_fluid, fluid_zones
from rheoforge.results.results import Results
from rheoforge.runtime.flow.fields import Fields
from rheoforge.runtime.hho.basis import Polynomials
from rheoforge.runtime.mesh.mesh import Mesh

log = logging.getLogger("rheoforge")

FORMAT, VERSION = "rheoforge solution", 1
# The format fixes these names. Each is stored as the array "fields.NAME".
_COEFFICIENTS = (
    *("velocity", "own_velocity", "pressure", "strain"),
    *("face_velocity", "wall_forces", "interior"),
)
_HEADER = "header.json"
_FOREIGN = "this is not a saved solution, or it is damaged"

Arrays = dict[str, NDArray[Any]]


def save_results(results: Results, path: str | os.PathLike[str]) -> None:
    """Write the results, with their mesh and fluids, to a file of exactly this name."""
    data, arrays = to_stored(results)
    header = {"format": FORMAT, "version": VERSION, "writer": __version__, "solution": data}
    members: dict[str, Any] = {**arrays, _HEADER: np.frombuffer(json.dumps(header).encode(), "u1")}
    with writing(path) as draft, open(draft, "wb") as file:
        np.savez(file, **members)


def load_results(path: str | os.PathLike[str]) -> Results:
    """Read the results that `save_results` wrote."""
    with located(path):
        header, arrays = _read_archive(path)
        if not isinstance(header, dict) or header.get("format") != FORMAT:
            raise InputError(_FOREIGN)
        if header.get("version") != VERSION:
            raise InputError(
                f"it has format version {header.get('version')!r:.20}, and this rheoforge reads "
                f"version {VERSION}; load it with rheoforge {header.get('writer')!s:.20} or later"
            )
        return from_stored(header.get("solution"), arrays)


def to_stored(results: Results) -> tuple[dict[str, Any], Arrays]:
    """Return the results as data that JSON can hold, and named arrays."""
    mesh = results.mesh
    tabulated: dict[str, Floats] = {}

    def fluid_data(fluid: Fluid) -> dict[str, Any]:
        parameters = {name: quantity.stored() for name, quantity in fluid.parameters.items()}
        for name in [name for name, value in parameters.items() if value is None]:
            log.warning(f"{name!r} is a Python function, so its values at cell centres are stored")
            field = f"{name} ({len(tabulated)}, at cell centres)"
            tabulated[field] = fluid.parameters[name].at(mesh.cell_centres, {})
            parameters[name] = {"field": field}
        law = fluid.law.stored()
        return {"law": law, "parameters": parameters, "fitted_range": fluid.fitted_range}

    data = {
        "version": VERSION,
        "degree": results.degree,
        "stabilization": results.basis.spec.stabilization,
        "fluid": fluid_data(results.fluid),
        "regions": {
            name: region.fluid and fluid_data(as_fluid(region.fluid, name))
            for name, region in results.regions.items()
        },
        "floor": results.floor,
        "history": results.history,
        "converged": results.converged,
        "summary": copy.deepcopy(results.summary),
    }
    cell_fields = {**mesh.cell_fields, **tabulated}
    data["mesh"], of_mesh = dataclasses.replace(mesh, cell_fields=cell_fields).to_arrays()
    arrays = {f"mesh.{name}": array for name, array in of_mesh.items()}
    arrays |= {f"fields.{name}": getattr(results.coefficients, name) for name in _COEFFICIENTS}
    return data, arrays


def from_stored(data: object, arrays: Mapping[str, NDArray[Any]]) -> Results:
    """Rebuild results from what `to_stored` returned, or refuse what is damaged."""
    if not isinstance(data, Mapping) or data.get("version") != VERSION:
        raise InputError(f"not a stored solution of version {VERSION}; a newer release may read it")
    try:
        return _rebuild(data, arrays)
    except InputError:
        raise
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError):
        raise InputError("the stored solution is damaged") from None


def _rebuild(data: Mapping[str, Any], arrays: Mapping[str, NDArray[Any]]) -> Results:
    own = {name.removeprefix("mesh."): arrays[name] for name in arrays if name.startswith("mesh.")}
    mesh = Mesh.from_stored(data["mesh"], own)
    spec = settings_of(mesh, data["degree"], data["stabilization"], None, 0.1, 1, "auto").spec
    fields = {name: np.ascontiguousarray(arrays[f"fields.{name}"], float) for name in _COEFFICIENTS}
    if {name: array.shape for name, array in fields.items()} != Fields.shapes(spec, mesh):
        raise ValueError("the coefficients do not fit the mesh")
    fluid = _fluid(data["fluid"])
    regions = {name: Region(own and _fluid(own)) for name, own in data["regions"].items()}
    return Results(
        Polynomials(cell_kernels(spec), mesh),
        Fields(**fields),
        fluid,
        regions,
        fluid_zones(mesh, fluid, regions),
        finite_number(data["floor"]),
        [dict(entry) for entry in data["history"]],
        bool(data["converged"]),
        dict(data["summary"]),
        list(data["summary"]["warnings"]),
    )


def _fluid(data: Mapping[str, Any]) -> Fluid:
    parameters = {name: Quantity.from_stored(own, name) for name, own in data["parameters"].items()}
    fluid = Fluid(Law.from_stored(data["law"]), parameters)
    return fluid.with_fitted_range(*data["fitted_range"]) if data["fitted_range"] else fluid


def _read_archive(path: str | os.PathLike[str]) -> tuple[Any, Arrays]:
    try:
        with open(path, "rb") as file:
            try:
                with np.load(file, allow_pickle=False) as archive:
                    arrays = dict(archive)
                return json.loads(arrays.pop(_HEADER).tobytes()), arrays
            except MemoryError:
                raise InputError("it is damaged, or too large for this machine's memory") from None
            except Exception:  # zipfile and NumPy have a dozen ways to refuse a file
                raise InputError(_FOREIGN) from None
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror or error}") from None

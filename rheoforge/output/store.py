"""Saved solutions: NumPy's .npz archive of plain arrays, with a JSON header.

Nothing in the archive is a pickle or code. Every later release must open version 1, whose
coefficients refer to the orthonormal bases that the cell kernels compute.

Version 2 adds the values kept of parameters that were functions, as the arrays "kept.N.*", each
cell's share of the estimated error, the faces of the sides, walls and periods, and each side's
`pressure` in the summary. It may hold the time, each fluid's `uncertainty`, and what
`stored_scalars.py` describes. `_upgraded` brings version 1 up to date.
"""

from __future__ import annotations

import copy
import json
import math
import os
from collections.abc import Mapping
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from rheoforge import __version__
from rheoforge.arrays import Ints
from rheoforge.errors import InputError, finite_number, located
from rheoforge.files import require_nameable, writing
from rheoforge.formula.quantity import Quantity, Value
from rheoforge.kernels.cells import cell_kernels
from rheoforge.law import Fluid, Law
from rheoforge.model.settings import settings_of
from rheoforge.model.zones import Region, as_fluid
from rheoforge.results.kept import filled_cells
from rheoforge.results.results import Results
from rheoforge.results.sides import side_summaries, tight_faces
from rheoforge.results.zones import CellFits, KeptFunction, kept_zones, variables_of
from rheoforge.runtime.flow.fields import Fields
from rheoforge.runtime.hho.basis import Polynomials
from rheoforge.runtime.mesh.mesh import Mesh, boundary_faces

if TYPE_CHECKING:
    from rheoforge.runtime.transport.fields import ScalarField

FORMAT, VERSION = "rheoforge solution", 2
_READABLE = (1, 2)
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
    require_nameable(path)
    with located(path):
        header, arrays = _read_archive(path)
        if not isinstance(header, dict) or header.get("format") != FORMAT:
            raise InputError(_FOREIGN)
        if header.get("version") not in _READABLE:
            raise InputError(
                f"it has format version {header.get('version')!r:.20}, and this rheoforge reads "
                f"up to {VERSION}; load it with rheoforge {header.get('writer')!s:.20} or later"
            )
        return from_stored(header.get("solution"), arrays)


def to_stored(results: Results) -> tuple[dict[str, Any], Arrays]:
    """Return the results as data that JSON can hold, and named arrays, which are not copies."""
    mesh = results.mesh
    numbers: dict[CellFits, int] = {}

    def fluid_data(fluid: Fluid) -> dict[str, Any]:
        parameters: dict[str, Any] = {name: own.stored() for name, own in fluid.parameters.items()}
        for name, quantity in fluid.parameters.items():
            if isinstance(quantity.value, KeptFunction):
                parameters[name] = {"kept": numbers.setdefault(quantity.value.fits, len(numbers))}
        fitted = {
            "fitted_range": fluid.fitted_range,
            "uncertainty": copy.deepcopy(fluid.uncertainty),
        }
        return {"law": fluid.law.stored(), "parameters": parameters, **fitted}

    data = {
        "version": VERSION,
        "degree": results.degree,
        "stabilization": results.basis.spec.stabilization,
        "fluid": fluid_data(results.fluid),
        "regions": {
            name: region.fluid and fluid_data(as_fluid(region.fluid, name))
            for name, region in results.regions.items()
        },
        "sides": [[name, len(faces)] for name, faces in results.sides.items()],
        "walls": len(results.walls),
        "periodic": len(results.periodic),
        "floor": results.floor,
        "time": results.time,
        "history": copy.deepcopy(results.history),
        "converged": results.converged,
        "summary": copy.deepcopy(results.summary),
    }
    data["mesh"], of_mesh = mesh.to_arrays()
    arrays = {f"mesh.{name}": array for name, array in of_mesh.items()}
    arrays |= {f"fields.{name}": getattr(results.coefficients, name) for name in _COEFFICIENTS}
    arrays |= {f"sides.{number}": faces for number, faces in enumerate(results.sides.values())}
    arrays |= {"walls": results.walls, "periodic": results.periodic}
    if results.error_shares is not None:
        arrays["error_shares"] = results.error_shares
    for fits, number in numbers.items():
        arrays |= {f"kept.{number}.{name}": getattr(fits, name) for name in fits.shapes(fits.basis)}
    if results.temperature or results.states:
        from rheoforge.output.stored_scalars import stored_scalars

        data["scalars"], of_scalars = stored_scalars(results)
        arrays |= of_scalars
    if results.elasticity:
        from rheoforge.output.stored_scalars import stored_elasticity

        data["elasticity"], of_elasticity = stored_elasticity(results.elasticity)
        arrays |= of_elasticity
    return data, arrays


def from_stored(data: object, arrays: Mapping[str, NDArray[Any]]) -> Results:
    """Rebuild results from what `to_stored` returned, or refuse what is damaged."""
    if not isinstance(data, Mapping) or data.get("version") not in _READABLE:
        raise InputError(f"not a stored solution up to version {VERSION}; try a newer release")
    try:
        return _upgraded(_rebuild(data, arrays), data["version"])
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
    basis = Polynomials(cell_kernels(spec), mesh)
    fluid, regions = _fluids(data, arrays, basis)
    shares, temperature, solids = arrays.get("error_shares"), None, None
    states: dict[str, ScalarField] = {}
    if "scalars" in data:
        from rheoforge.output.stored_scalars import rebuilt_scalars

        temperature, states, solids = rebuilt_scalars(data["scalars"], arrays, basis)
    elasticity = None
    if "elasticity" in data:
        from rheoforge.output.stored_scalars import rebuilt_elasticity

        elasticity = rebuilt_elasticity(data["elasticity"], arrays, basis)
    time = None if data.get("time") is None else finite_number(data["time"])
    # With one of these lost, the laws would quietly see other values than they did in the solve.
    summary = data["summary"]
    listed = "heat" in summary, [*summary.get("state", ())], "time" in summary
    if listed != (bool(temperature), [*states], time is not None):
        raise ValueError("the scalars are not those of the summary")
    results = Results(
        basis,
        Fields(**fields),
        fluid,
        regions,
        kept_zones(mesh, fluid, regions, variables_of(temperature, states, time, solids)),
        *_faces(data, arrays, basis, Fields(**fields)),
        finite_number(data["floor"]),
        [dict(entry) for entry in data["history"]],
        bool(data["converged"]),
        copy.deepcopy(dict(summary)),
        list(summary["warnings"]),
        error_shares=None if shares is None else np.asarray(shares, float).reshape(mesh.n_cells),
        temperature=temperature,
        states=states,
        time=time,
        solids=solids,
        elasticity=elasticity,
    )
    if any(zone.fluid.law.conformation.keys() - results.strains for zone in results.zones):
        raise ValueError("a conformation is lost")
    return results


def _faces(
    data: Mapping[str, Any], arrays: Mapping[str, NDArray[Any]], basis: Polynomials, fields: Fields
) -> tuple[Mapping[str, Ints], Ints, Ints]:
    """Return the sides, the walls and the periodic pairs.

    Version 1 lists none. Its sides are the mesh's, and its walls all faces that no fluid crosses.
    """
    outer = boundary_faces(basis.mesh)
    if data["version"] < 2:
        return basis.mesh.boundaries, tight_faces(basis, fields, outer), outer[:0].reshape(0, 2)

    def faces(name: str, *shape: int) -> Ints:
        if not np.isin(arrays[name], outer, kind="table").all():
            raise ValueError("a side's faces are not on the boundary")
        return np.ascontiguousarray(arrays[name], np.int64).reshape(shape)

    sides = {name: faces(f"sides.{n}", count) for n, (name, count) in enumerate(data["sides"])}
    return sides, faces("walls", data["walls"]), faces("periodic", data["periodic"], 2)


def _fluids(
    data: Mapping[str, Any], arrays: Mapping[str, NDArray[Any]], basis: Polynomials
) -> tuple[Fluid, dict[str, Region]]:
    """Rebuild the fluid and the regions, with the values that were kept of their functions."""

    @cache
    def fits(number: int) -> CellFits:
        shapes = CellFits.shapes(basis)
        own = {key: np.ascontiguousarray(arrays[f"kept.{number}.{key}"], float) for key in shapes}
        if {key: array.shape for key, array in own.items()} != shapes:
            raise ValueError("the kept values do not fit the mesh")
        return CellFits(basis, **own)

    def rebuilt(stored: Mapping[str, Any], region: str | None) -> Fluid:
        parameters: dict[str, Value] = {
            name: KeptFunction(fits(own["kept"]), filled_cells(basis.mesh, regions, region))
            if isinstance(own, Mapping) and "kept" in own
            else Quantity.from_stored(own, name)
            for name, own in stored["parameters"].items()
        }
        law, fitted = Law.from_stored(stored["law"]), stored["fitted_range"]
        fluid = Fluid(law, parameters, uncertainty=stored.get("uncertainty"))
        return fluid.with_fitted_range(*fitted) if fitted else fluid

    regions: dict[str, Region] = {}
    for name, own in data["regions"].items():
        regions[name] = Region(own and rebuilt(own, name))
    return rebuilt(data["fluid"], None), regions


def _upgraded(results: Results, version: int) -> Results:
    """Add to results of an earlier format what they lack. Every migration belongs here."""
    if version < 2:
        # A side that `where` picked has no `pressure`, as the file does not list its faces.
        mesh, saved = results.mesh, results.summary["boundaries"]
        is_unnamed = mesh.face_cells[:, 1] < 0
        for faces in mesh.boundaries.values():
            is_unnamed[faces] = False
        with np.errstate(all="ignore"):  # an iterate that diverged may overflow
            sides = side_summaries(
                results, {"default": np.flatnonzero(is_unnamed), **mesh.boundaries}
            )
        for name in saved.keys() & sides.keys():
            if math.isclose(saved[name]["measure"], sides[name]["measure"]):
                saved[name]["pressure"] = sides[name]["pressure"]
    return results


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

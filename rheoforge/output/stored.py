"""A solution as JSON data and plain arrays, and back. Nothing in them is code."""

from __future__ import annotations

import dataclasses
import logging
from collections.abc import Mapping
from typing import Any

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.errors import InputError, finite_number
from rheoforge.formula.quantity import Quantity
from rheoforge.kernels.cells import cell_kernels
from rheoforge.law import Fluid, Law
from rheoforge.model.settings import settings_of
from rheoforge.model.zones import Region
from rheoforge.runtime.flow.fields import Fields
from rheoforge.runtime.hho.basis import Polynomials
from rheoforge.runtime.mesh.mesh import Mesh
from rheoforge.solution import Solution

log = logging.getLogger("rheoforge")

# The coefficients' meaning includes the bases of templates/cell/basis.c.j2.
VERSION = 1


def to_stored(solution: Solution) -> tuple[dict[str, Any], dict[str, Any]]:
    tabulated: dict[str, Floats] = {}

    def fluid_data(fluid: Fluid | None) -> dict[str, Any] | None:
        if fluid is None:
            return None
        parameters = {name: quantity.stored() for name, quantity in fluid.parameters.items()}
        for name in [name for name, value in parameters.items() if value is None]:
            log.warning(f"{name!r} is a Python function, so its values at cell centres are stored")
            field = f"{name} ({len(tabulated)}, at cell centres)"
            tabulated[field] = fluid.parameters[name].at(solution.mesh.cell_centres, {})
            parameters[name] = {"field": field}
        return {
            "law": fluid.law.stored(),
            "parameters": parameters,
            "fitted_range": fluid.fitted_range,
        }

    data = {
        "version": VERSION,
        "degree": solution.degree,
        "stabilization": solution._basis.spec.stabilization,
        "fluid": fluid_data(solution.fluid),
        "regions": {name: fluid_data(region.fluid) for name, region in solution.regions.items()},
        "floor": solution._floor,
        "history": solution.history,
        "converged": solution.converged,
        "summary": solution.summary(),
    }
    mesh = dataclasses.replace(solution.mesh, cell_fields=solution.mesh.cell_fields | tabulated)
    data["mesh"], arrays = mesh.to_arrays()
    named = {f"mesh.{name}": array for name, array in arrays.items()}
    return data, named | {f"fields.{name}": own for name, own in vars(solution._fields).items()}


def from_stored(data: Any, arrays: Mapping[str, Any]) -> Solution:
    if not isinstance(data, Mapping) or data.get("version") != VERSION:
        raise InputError(f"not a stored solution of version {VERSION}; a newer release may read it")
    try:
        return _read(data, arrays)
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError):
        raise InputError("the stored solution is damaged") from None


def _read(data: Mapping[str, Any], arrays: Mapping[str, Any]) -> Solution:
    own = {name.removeprefix("mesh."): arrays[name] for name in arrays if name.startswith("mesh.")}
    mesh = Mesh.from_stored(data["mesh"], own)
    spec = settings_of(mesh, data["degree"], data["stabilization"], None, 0.1, 1, "auto").spec
    fields = {}
    for name, shape in Fields.shapes(spec, mesh).items():
        fields[name] = np.ascontiguousarray(arrays[f"fields.{name}"], dtype=float)
        if fields[name].shape != shape:
            raise ValueError(name)
    solution = Solution(
        Polynomials(cell_kernels(spec), mesh),
        Fields(**fields),
        _fluid(data["fluid"]),
        {name: Region(fluid and _fluid(fluid)) for name, fluid in data["regions"].items()},
        finite_number(data["floor"]),
        [dict(entry) for entry in data["history"]],
        bool(data["converged"]),
    )
    solution._summary = dict(data["summary"])
    solution.warnings = list(solution._summary["warnings"])
    return solution


def _fluid(data: Mapping[str, Any]) -> Fluid:
    parameters = {name: Quantity.from_stored(own, name) for name, own in data["parameters"].items()}
    fluid = Fluid(Law.from_stored(data["law"]), parameters)
    return fluid.with_fitted_range(*data["fitted_range"]) if data["fitted_range"] else fluid

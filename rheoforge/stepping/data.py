"""The formulas of a model that may name t, each with the parameters that it sees."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from rheoforge.formula.evaluation import Formula
from rheoforge.formula.quantity import Quantity
from rheoforge.model.conditions import wall_numbers
from rheoforge.model.data import value_parts
from rheoforge.model.exact import quantities_of
from rheoforge.model.heat import given_values
from rheoforge.model.model import Model
from rheoforge.runtime.mesh.mesh import boundary_faces
from rheoforge.stepping.schedule import Schedule

_WATCHED = 4  # points in cells, and as many on the boundary


def schedule_of(model: Model, end: float) -> Schedule:
    """Return the jumps and the variation in time of all of a model's data."""
    mesh = model.whole_mesh
    places = mesh.cell_centres, mesh.face_centres[boundary_faces(mesh)]
    shares = np.arange(1, _WATCHED + 1) * 0.618 % 1  # spread evenly, but with no symmetry
    points = np.concatenate([own[(shares * len(own)).astype(int)] for own in places])
    return Schedule(_groups(model), points, end)


def _groups(model: Model) -> Iterator[tuple[list[Formula], Mapping[str, Quantity]]]:
    whole, scalars = model.whole or model, model.scalars
    on_sides: list[object] = []
    for condition in model.conditions.values():
        if condition.key != "periodic":
            size = model.mesh.dimension if condition.key in ("velocity", "traction") else 0
            parameters = model.fluid.parameters | wall_numbers(condition)
            yield _formulas(value_parts(condition.value, size)), parameters
            on_sides += value_parts(getattr(condition, "wall_velocity", None), model.mesh.dimension)
            on_sides += value_parts(getattr(condition, "pressure", None), 0)
    on_sides += [own for given, _ in scalars.on_faces for own in given.values] if scalars else []
    yield _formulas(on_sides), model.fluid.parameters
    for zone in whole.zones:
        parts: list[object] = [
            zone.fluid.law.parsed,
            *(zone.force.components if zone.force else ()),
        ]
        parts += [zone.fluid.parameters[name] for name in zone.fluid.law.parameters]
        if exact := model.exact:
            parts += quantities_of(exact)
        if scalars:
            parts += given_values(scalars.heat) if scalars.heat else []
            states = scalars.given_fluids[zone.key].law.state.values()
            parts += [Quantity(own, zone.key) for s in states for own in (s.rate, s.diffusivity)]
            if (law := scalars.given_fluids[zone.key].law).conformation:
                parts += [law.parsed, *law.conformation.values()]
                parts += [zone.fluid.parameters[name] for name in law.parameters]
        yield _formulas(parts), {**model.fluid.parameters, **zone.fluid.parameters}


def _formulas(parts: Iterable[object]) -> list[Formula]:
    values = (part.value if isinstance(part, Quantity) else part for part in parts)
    return [value for value in values if isinstance(value, Formula)]

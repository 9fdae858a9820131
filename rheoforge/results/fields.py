"""The table of named fields, which `Solution`, the probes, the files and the pictures all read."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Callable, Iterable
from types import EllipsisType
from typing import NamedTuple

import numpy as np

from rheoforge.arrays import Floats, Ints
from rheoforge.errors import InputError, did_you_mean
from rheoforge.formula.quantity import point_text
from rheoforge.model.points import find_cells
from rheoforge.results.results import Results
from rheoforge.results.sampling import MissingField, Sample
from rheoforge.results.stream import stream_function
from rheoforge.results.yielded import yielded
from rheoforge.results.zones import scalar_values
from rheoforge.runtime.mesh.indices import mask

AXES = "xyz"
VECTOR = ("x", "y", "z")
TENSOR = ("xx", "yy", "zz", "xy", "yz", "xz")  # symmetric, in VTK's order

Values = dict[str, Floats]  # by the name of a field, or of a component
Pairs = tuple[Ints, Ints]  # points, and the cells that hold them, as `Mesh.locate` returns them
Located = tuple[Pairs, Pairs | None]  # in the fluid's mesh; and in the whole, if there are solids


class NamedField(NamedTuple):
    """How one field is computed and shown."""

    sampler: Callable[[Sample], Floats]  # raises MissingField for a flow that has no such field
    components: tuple[str, ...] = ()  # none for a scalar
    probed: bool = False  # whether the summary gives it at each probe
    logarithmic: bool = False  # whether it may span many decades
    on_lines: bool = True  # whether the table of a line lists it


def _error_shares(sample: Sample) -> Floats:
    if (shares := sample.results.error_shares) is None:
        raise MissingField("this solution has no estimate of its error; solve it to convergence")
    return np.asarray(shares[sample.cells])


FIELDS = {
    "velocity": NamedField(lambda at: at.velocity, VECTOR, probed=True),
    "pressure": NamedField(lambda at: at.pressure, probed=True),
    "shear_rate": NamedField(lambda at: at.shear_rate, probed=True, logarithmic=True),
    "viscosity": NamedField(lambda at: at.viscosity, probed=True, logarithmic=True),
    "stress": NamedField(lambda at: at.stress, TENSOR, probed=True),
    "normal_stress_difference": NamedField(lambda at: at.normal_stress_difference, probed=True),
    "yielded": NamedField(yielded),
    "stream_function": NamedField(stream_function),
    "temperature": NamedField(lambda at: at.temperature, probed=True),
    "error": NamedField(_error_shares, logarithmic=True, on_lines=False),
}
# No file holds these, since they follow from the velocity.
GRADIENTS = {
    "strain_rate": NamedField(lambda at: at.strain_rate, TENSOR),
    "velocity_gradient": NamedField(lambda at: at.strain_rate + at.spin),
    "vorticity": NamedField(lambda at: at.vorticity),
}
_ALL = ChainMap(GRADIENTS, FIELDS)
STATE = "state."  # each state is a field, under this prefix
CONFORMATION = "conformation."  # and so is each conformation
IN_SOLIDS = ("velocity", "temperature")  # the fields that have a value there; the first is zero


def field_named(name: str) -> NamedField:
    """Return a field's entry, or refuse its name."""
    if name in _ALL:
        return _ALL[name]
    if str(name).startswith(STATE):
        return NamedField(lambda at: at.state(name.removeprefix(STATE)), probed=True)
    if str(name).startswith(CONFORMATION):
        own = name.removeprefix(CONFORMATION)
        return NamedField(lambda at: at.conformation(own), TENSOR, probed=True)
    raise InputError(no_such_field(name, _ALL))


def field_names(results: Results) -> list[str]:
    """Return the fields that files hold, where the flow has them."""
    states = (STATE + name for name in results.states)
    return [*FIELDS, *states, *(CONFORMATION + name for name in results.strains)]


def scalar_names(results: Results) -> list[str]:
    """Return the scalar fields that show what a flow carries: heat, states and elastic stress."""
    names = ["normal_stress_difference"] * bool(results.elasticity)
    names += ["temperature"] * bool(results.temperature)
    return names + [STATE + own for own in results.states]


def in_cells(sample: Sample, names: Iterable[str], *, required: bool = False) -> Values:
    """Return the named fields at the points of a sample.

    A field that this flow does not have is left out, or refused if the fields are `required`.
    """
    values = {}
    for name in names:
        try:
            values[name] = field_named(name).sampler(sample)
        except MissingField as cause:
            if required:
                raise InputError(str(cause)) from None
    return values


def in_solids(results: Results, cells: Ints, points: Floats, like: Values) -> Values:
    """Return the fields that `like` holds, at points (n, dim) in solid cells of the whole mesh."""
    assert results.temperature
    values = {
        name: np.full((len(cells), *own.shape[1:]), 0.0 if name in IN_SOLIDS else np.nan)
        for name, own in like.items()
    }
    if "temperature" in values:
        values["temperature"] = scalar_values(results.temperature, cells, points)
    return values


def at_points(results: Results, points: Floats, names: Iterable[str]) -> Values:
    """Return the named fields at any `points` (n, dim), as the mean over the cells that hold each.

    A point outside the mesh gets NaN. So does one in a solid, but for the fields `IN_SOLIDS`.
    """
    return cell_means(results, points, located_points(results, points), names)


def located_points(results: Results, points: Floats) -> Located:
    """Pair points (n, dim) with their cells, leaving out those that have none."""
    in_whole = results.whole_mesh.locate(points) if results.solids else None
    return results.mesh.locate(points), in_whole


def find_points(results: Results, points: Floats, name: str) -> Located:
    """Pair points (n, dim) with their cells, but refuse one at which a field has no value."""
    if not results.solids:
        return find_cells(results.mesh, points), None
    in_whole, in_fluid = find_cells(results.whole_mesh, points), results.mesh.locate(points)
    if name not in IN_SOLIDS and not (is_fluid := mask(len(points), in_fluid[0])).all():
        place, words = point_text(points[is_fluid.argmin()]), name.replace("_", " ")
        raise InputError(f"the point {place} lies in a solid, which has no {words}")
    return in_fluid, in_whole


def cell_means(
    results: Results,
    points: Floats,
    located: Located,
    names: Iterable[str],
    *,
    required: bool = False,
) -> Values:
    """Return the fields as `at_points` does, at points that are `located` already."""
    (rows, cells), in_whole = located
    found = in_cells(Sample(results, cells, points[rows]), names, required=required)
    means = _means(rows, found, len(points))
    if in_whole and results.temperature:
        held, cells = in_whole
        if "velocity" in means:
            means["velocity"][held[~mask(len(points), rows)[held]]] = 0
        if "temperature" in means:
            everywhere = {"temperature": scalar_values(results.temperature, cells, points[held])}
            means |= _means(held, everywhere, len(points))
    return means


def _means(rows: Ints, found: Values, count: int) -> Values:
    """Return the mean of the values in each of `count` rows, or NaN. The `rows` are sorted."""
    first = np.flatnonzero(np.diff(rows, prepend=-1))
    counts = np.diff(first, append=len(rows))
    means = {}
    for name, values in found.items():
        means[name] = np.full((count, *values.shape[1:]), np.nan)
        means[name][rows[first]] = (np.add.reduceat(values, first).T / counts).T
    return means


def in_words(name: str) -> str:
    """Return a field's name as a title shows it. A state keeps the spelling that its law gives."""
    kind, _, state = name.partition(".")
    return f"{kind.replace('_', ' ')} {state}".strip()


def no_such_field(name: object, known: Iterable[str]) -> str:
    """Word the refusal of a field. Only a near miss gets a guess: density is not viscosity."""
    return f"there is no field {name!r:.60}; {did_you_mean(str(name), known, likeness=0.85)}"


def components(name: str, values: Floats) -> Values:
    """Split a field's values into scalars, with names such as `velocity_x`. Its axes come last."""
    parts = {}
    for label in field_named(name).components:
        if all(axis in AXES[: values.shape[-1]] for axis in label):
            index: tuple[EllipsisType | int, ...] = (..., *map(AXES.index, label))
            parts[f"{name}_{label}"] = values[index]
    return parts or {name: values}

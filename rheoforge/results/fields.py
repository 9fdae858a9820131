"""The table of named fields, which `Solution`, the probes, the files and the pictures all read."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Callable, Iterable
from types import EllipsisType
from typing import NamedTuple

import numpy as np

from rheoforge.arrays import Floats, Ints
from rheoforge.errors import InputError, did_you_mean
from rheoforge.results.results import Results
from rheoforge.results.sampling import MissingField, Sample
from rheoforge.results.stream import stream_function
from rheoforge.results.yielded import yielded

AXES = "xyz"
VECTOR = ("x", "y", "z")
TENSOR = ("xx", "yy", "zz", "xy", "yz", "xz")  # symmetric, in VTK's order

Values = dict[str, Floats]  # by the name of a field, or of a component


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
    "stress": NamedField(lambda at: at.stress, TENSOR),
    "yielded": NamedField(yielded),
    "stream_function": NamedField(stream_function),
    "error": NamedField(_error_shares, logarithmic=True, on_lines=False),
}
# No file holds these, since they follow from the velocity.
GRADIENTS = {
    "strain_rate": NamedField(lambda at: at.strain_rate, TENSOR),
    "velocity_gradient": NamedField(lambda at: at.strain_rate + at.spin),
    "vorticity": NamedField(lambda at: at.vorticity),
}
_ALL = ChainMap(GRADIENTS, FIELDS)


def in_cells(sample: Sample, names: Iterable[str], *, required: bool = False) -> Values:
    """Return the named fields at the points of a sample.

    A field that this flow does not have is left out, or refused if the fields are `required`.
    """
    values = {}
    for name in names:
        if name not in _ALL:
            raise InputError(no_such_field(name, _ALL))
        try:
            values[name] = _ALL[name].sampler(sample)
        except MissingField as cause:
            if required:
                raise InputError(str(cause)) from None
    return values


def at_points(results: Results, points: Floats, names: Iterable[str]) -> Values:
    """Return the named fields at any `points` (n, dim), as the mean over the cells that hold each.

    A point outside the mesh gets NaN.
    """
    return cell_means(results, points, results.mesh.locate(points), names)


def cell_means(
    results: Results,
    points: Floats,
    pairs: tuple[Ints, Ints],
    names: Iterable[str],
    *,
    required: bool = False,
) -> Values:
    """Return the fields as `at_points` does, given the `pairs` that `Mesh.locate` returns."""
    rows, cells = pairs
    first = np.flatnonzero(np.diff(rows, prepend=-1))
    counts = np.diff(first, append=len(rows))
    means = {}
    for name, values in in_cells(
        Sample(results, cells, points[rows]), names, required=required
    ).items():
        means[name] = np.full((len(points), *values.shape[1:]), np.nan)
        means[name][rows[first]] = (np.add.reduceat(values, first).T / counts).T
    return means


def no_such_field(name: object, known: Iterable[str]) -> str:
    """Word the refusal of a field. Only a near miss gets a guess: density is not viscosity."""
    return f"there is no field {name!r:.60}; {did_you_mean(str(name), known, likeness=0.85)}"


def components(name: str, values: Floats) -> Values:
    """Split a field's values into scalars, with names such as `velocity_x`. Its axes come last."""
    parts = {}
    for label in _ALL[name].components:
        if all(axis in AXES[: values.shape[-1]] for axis in label):
            index: tuple[EllipsisType | int, ...] = (..., *map(AXES.index, label))
            parts[f"{name}_{label}"] = values[index]
    return parts or {name: values}

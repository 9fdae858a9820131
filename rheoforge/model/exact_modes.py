"""The terms for which given formulas solve the equation of a conformation C.

In the exact flow u, whose gradient is L, the relaxation gains

    dC/dt + u . grad C - L C - C L^T - relaxation(C)
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import cache, partial

import numpy as np

from rheoforge.abi import MANDEL_AXES
from rheoforge.arrays import Floats, Ints
from rheoforge.formula.quantity import Quantity
from rheoforge.model.binding import Bound, Formulas
from rheoforge.model.elasticity import side_entry, strain_of, tensor_entry
from rheoforge.model.exact import Derivatives
from rheoforge.model.scalars import Scalars
from rheoforge.model.zones import Zone
from rheoforge.runtime.transport.data import (
    STRAIN_VARIABLES,
    VELOCITY_VARIABLES,
    Mode,
    ScalarSide,
    entry_names,
)

# From names, points and their cells, to each variable's value and gradient, as rows (1 + dim, n).
ExactVariables = Callable[[Iterable[str], Floats, Ints], Mapping[str, Floats]]
_ROWS, _COLUMNS = np.array(MANDEL_AXES).T


class ExactConformation:
    """One conformation's exact formulas, with the parameters of each of the flow's zones."""

    def __init__(self, scalars: Scalars, name: str) -> None:
        assert scalars.exact
        self.key, self._zones = f"exact.conformation.{name}", scalars.zones
        self._matrix = scalars.exact.conformation[name]
        self._entries = [self._matrix[3 * i + j] for i, j in MANDEL_AXES]
        self._derivatives = cache(self._compiled)

    def strain(self, points: Floats, cells: Ints) -> Floats:
        """Return the elastic strain (n, 3, 3) at points (n, dim) in `cells`, or refuse C."""
        rows = self._by_zone(partial(self._values, self._matrix), (9,), points, cells)
        return strain_of(rows.T.reshape(-1, 3, 3), points, self.key)

    def derivatives(self, points: Floats, cells: Ints) -> Floats:
        """Return each entry's value and then its gradient, (6, 1 + dim, n)."""

        def in_zone(zone: Zone, points: Floats, cells: Ints) -> Floats:
            gradients = self._derivatives(zone)(points)[1][-len(MANDEL_AXES) :]
            values = self._values(self._entries, zone, points, cells)
            return np.concatenate([values[:, None], gradients], axis=1)

        return self._by_zone(in_zone, (len(MANDEL_AXES), 1 + points.shape[1]), points, cells)

    def rate(self, points: Floats, cells: Ints) -> Floats:
        """Return the entries' derivatives (6, n) by the time."""

        def in_zone(zone: Zone, points: Floats, cells: Ints) -> Floats:
            parameters = zone.fluid.parameters
            formulas = Formulas(self._entries, parameters, ["t"], ["t"])
            now = {"t": parameters["t"].at(points, parameters)}
            slopes = formulas.bound(self._zones.mesh, points, cells)(now)[1]
            return np.asarray(slopes.sum(axis=1))  # by t, or by nothing

        return self._by_zone(in_zone, (len(MANDEL_AXES),), points, cells)

    def _values(self, entries: Iterable[Quantity], zone: Zone, points: Floats, _: Ints) -> Floats:
        return np.array([own.at(points, zone.fluid.parameters) for own in entries])

    def _compiled(self, zone: Zone) -> Derivatives:
        # The kernel differentiates its first `dimension` formulas twice, which these need not be.
        dimension = self._zones.mesh.dimension
        fields = [Quantity(0, self.key)] * dimension + self._entries
        return Derivatives(fields, zone.fluid.parameters, dimension)

    def _by_zone(
        self,
        in_zone: Callable[[Zone, Floats, Ints], Floats],
        shape: tuple[int, ...],
        points: Floats,
        cells: Ints,
    ) -> Floats:
        rows, parts = np.empty((*shape, len(points))), [own.value for own in self._entries]
        for zone, own in self._zones.split(cells):
            inside = self._zones.own_side(parts, zone.fluid, points[own], cells[own])
            rows[..., own] = in_zone(zone, inside, cells[own])
        return rows


def manufactured_mode(
    mode: Mode,
    exact: ExactConformation,
    variables: ExactVariables,
    inlets: Mapping[str, Ints],
    is_steady: bool,
) -> Mode:
    """Return a mode that `exact` solves, and that starts from it.

    `inlets` has the faces of each side, by its key, through which the exact value enters.
    """

    def relaxation(points: Floats, cells: Ints) -> Bound:
        given, velocity = mode.relaxation(points, cells), VELOCITY_VARIABLES[: points.shape[1]]
        names = entry_names(mode.name)
        known = variables([*given.names, *names, *velocity, STRAIN_VARIABLES[2]], points, cells)
        flow, entries = (np.array([known[name] for name in own]) for own in (velocity, names))
        change = _upper_convected(entries, flow, known[STRAIN_VARIABLES[2]][0])
        if not is_steady:
            change += exact.rate(points, cells)
        added = change[list(mode.entries)] - given({k: v[0] for k, v in known.items()})[0]

        def evaluate(values: Mapping[str, Floats]) -> tuple[Floats, Floats]:
            found, slopes = given(values)
            return found + added, slopes

        return Bound(given.names, evaluate)

    scalars = []
    for entry, scalar in zip(mode.entries, mode.strain.scalars, strict=True):
        data = partial(side_entry, exact.strain, entry)
        sides = [side for side in scalar.sides if side.key not in inlets]
        sides += [ScalarSide(key, "value", faces, data) for key, faces in inlets.items()]
        initial = partial(tensor_entry, exact.strain, entry)
        scalars.append(replace(scalar, initial=initial, sides=tuple(sides)))
    strain = replace(mode.strain, scalars=tuple(scalars))
    return replace(mode, strain=strain, relaxation=relaxation)


def _upper_convected(entries: Floats, flow: Floats, hoop: Floats) -> Floats:
    """Return the steady derivative (6, n) of entries (6, 1 + dim, n) in a flow (dim, 1 + dim, n).

    `hoop` (n,) is the strain rate along z.
    """
    tensor, gradient = np.zeros((2, 3, 3, len(hoop)))
    tensor[_ROWS, _COLUMNS] = tensor[_COLUMNS, _ROWS] = entries[:, 0]
    gradient[2, 2] = hoop
    gradient[: len(flow), : len(flow)] = flow[:, 1:]
    stretch = np.einsum("ikn,kjn->ijn", gradient, tensor)
    carried = np.einsum("an,ean->en", flow[:, 0], entries[:, 1:])
    return np.asarray(carried - stretch[_ROWS, _COLUMNS] - stretch[_COLUMNS, _ROWS])

"""Binds formulas to points, which leaves them functions of the variables that a solve finds.

A formula may reach a variable through the fluid's parameters, as K = "K0*exp(-a*T)" does. Such
parameters are compiled with it. All else is evaluated once, when the points are given.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import cached_property, partial

import numpy as np

from rheoforge.arrays import Floats, Ints
from rheoforge.errors import InputError, did_you_mean, excerpt, located
from rheoforge.formula.evaluation import COORDINATES, RESERVED, Formula
from rheoforge.formula.quantity import RUN_HINTS, Quantity, coordinates
from rheoforge.formula.syntax import STRAIN_NAMES, has_matrices
from rheoforge.kernels.formulas import FormulaKernel, formula_kernel
from rheoforge.model.exact import as_formula
from rheoforge.model.levels import Levels, on_own_side
from rheoforge.runtime.mesh.mesh import Mesh
from rheoforge.runtime.transport.data import FLOW_VARIABLES

_Evaluate = Callable[[Mapping[str, Floats]], tuple[Floats, Floats]]


def reached(names: Iterable[str], parameters: Mapping[str, Quantity]) -> list[str]:
    """Return the names, and all that their parameters name, each after those that it names."""
    found: dict[str, None] = {}
    for name in sorted(names):
        if name not in found:
            inner = reached(parameters[name].names, parameters) if name in parameters else []
            found |= dict.fromkeys([*inner, name])
    return list(found)


class Formulas:
    """Some quantities, with the parameters and the variables that they may name.

    The `scalars` are among the `parameters`, with their reference values. Only those that are also
    `variables` may be named. `names` has the variables that are.
    """

    def __init__(
        self,
        quantities: Sequence[Quantity],
        parameters: Mapping[str, Quantity],
        scalars: Collection[str],
        variables: Sequence[str] = (),
    ) -> None:
        self.quantities, self._parameters = quantities, parameters
        fixed = {name: own for name, own in parameters.items() if name not in scalars}
        variables = [name for name in variables if name not in fixed]
        named = [_named(own, fixed, scalars, variables) for own in quantities]
        self._rows = [row for row, own in enumerate(named) if {*own} & {*variables}]
        needed = dict.fromkeys(name for row in self._rows for name in named[row])
        self.names = tuple(name for name in variables if name in needed)
        self._definitions: dict[str, Formula] = {}
        for name in filter(fixed.__contains__, needed):
            value = fixed[name].value
            if isinstance(value, Formula) and value.names & {*self.names, *self._definitions}:
                self._definitions[name] = value
        values = (quantities[row].value for row in self._rows)
        self._formulas = [own for own in values if isinstance(own, Formula)]
        direct = {n for own in (*self._formulas, *self._definitions.values()) for n in own.names}
        self._inputs = sorted(direct & {*fixed, *COORDINATES} - {*self._definitions, *self.names})

    def in_space(self) -> Formulas:
        """Return the same formulas with the coordinates among their variables."""
        fixed = {name: own for name, own in self._parameters.items() if name not in self.names}
        named = reached((name for own in self.quantities for name in own.names), fixed)
        for quantity in (*self.quantities, *(fixed[name] for name in named if name in fixed)):
            as_formula(quantity)
        return Formulas(self.quantities, self._parameters, self.names, (*self.names, *COORDINATES))

    def bound(self, mesh: Mesh, points: Floats, cells: Ints) -> _Evaluate:
        """Return the function from the variables at points (n, dim) in `cells` to the results."""
        points, known = self._placed(mesh, points, cells)
        constant = np.zeros((len(self.quantities), len(points)))
        for row, quantity in enumerate(self.quantities):
            if row not in self._rows:
                constant[row] = known(quantity)
        inputs = self._values(self._inputs, points, known)
        kernel = self._kernel if self._rows else None
        axes = self._values({*COORDINATES} & {*self.names}, points, known)

        def evaluate(given: Mapping[str, Floats]) -> tuple[Floats, Floats]:
            variables = {**given, **axes}
            if kernel and len(self._rows) == len(constant):
                return kernel.evaluate(len(points), inputs, variables)
            values = constant.copy()
            slopes = np.zeros((len(constant), len(self.names), len(points)))
            if kernel:
                results = kernel.evaluate(len(points), inputs, variables)
                values[self._rows], slopes[self._rows] = results
            return values, slopes

        return evaluate

    def at_reference(self, mesh: Mesh, points: Floats, cells: Ints) -> Floats:
        """Return the values (formulas, n) at the scalars' references, with nothing compiled.

        Each variable of the flow stands at 1.
        """
        points, known = self._placed(mesh, points, cells)
        values = np.empty((len(self.quantities), len(points)))
        for row, quantity in enumerate(self.quantities):
            if row in self._rows and isinstance(quantity.value, Formula):
                names = quantity.names & {*self._parameters, *COORDINATES}
                given = dict.fromkeys(self.names, 1.0) | self._values(names, points, known)
                values[row] = quantity.value.evaluate(given)
            else:
                values[row] = known(quantity)
        return values

    @cached_property
    def _kernel(self) -> FormulaKernel:
        with located(self.quantities[self._rows[0]].key):
            return formula_kernel(self._formulas, self._definitions, self._inputs, self.names)

    def _placed(
        self, mesh: Mesh, points: Floats, cells: Ints
    ) -> tuple[Floats, Callable[[Quantity], float | Floats]]:
        """Return the points on their cells' own side of any jump, and how to evaluate there."""
        parts, parameters = [own.value for own in self.quantities], self._parameters
        points = on_own_side(mesh, partial(Levels, parts, parameters), points, cells)
        fields = partial(mesh.field_values, cells=cells, points=points)

        def known(quantity: Quantity) -> float | Floats:
            uniform = quantity.uniform(parameters)
            return quantity.at(points, parameters, fields) if uniform is None else uniform

        return points, known

    def _values(
        self, names: Iterable[str], points: Floats, known: Callable[[Quantity], float | Floats]
    ) -> dict[str, float | Floats]:
        axes = coordinates(points)
        return {
            name: np.ascontiguousarray(axes[name])
            if name in axes
            else known(self._parameters[name])
            for name in names
        }


class ByCell:
    """The same number of formulas in each part of a mesh. It serves as `CellFormulas`.

    `labels` (n_cells,) gives each cell's key in `parts`. Where that has none, all are zero.
    """

    def __init__(self, mesh: Mesh, labels: Ints, parts: Mapping[int, Formulas]) -> None:
        self.mesh, self.labels, self.parts = mesh, labels, parts
        self.names = tuple(dict.fromkeys(name for own in parts.values() for name in own.names))
        self.count = max((len(own.quantities) for own in parts.values()), default=1)

    def __call__(self, points: Floats, cells: Ints, normals: Floats | None = None) -> Bound:
        """Bind the formulas to points (n, dim) in `cells`. They do not depend on any normals."""
        labels, pieces = self.labels[cells], []
        for label, formulas in self.parts.items():
            own = np.flatnonzero(labels == label)
            if len(own) == len(points) and formulas.names == self.names:
                return Bound(self.names, formulas.bound(self.mesh, points, cells))
            if len(own):
                pieces.append(
                    (own, formulas.names, formulas.bound(self.mesh, points[own], cells[own]))
                )

        def evaluate(variables: Mapping[str, Floats]) -> tuple[Floats, Floats]:
            values = np.zeros((self.count, len(points)))
            slopes = np.zeros((self.count, len(self.names), len(points)))
            for own, names, piece in pieces:
                values[:, own], found = piece({name: variables[name][own] for name in names})
                for column, name in enumerate(names):
                    slopes[:, self.names.index(name), own] = found[:, column]
            return values, slopes

        return Bound(self.names, evaluate)

    def at_reference(self, points: Floats, cells: Ints) -> Floats:
        """Return the values (formulas, n) at the references of any scalars that they name."""
        values, labels = np.zeros((self.count, len(points))), self.labels[cells]
        for label, formulas in self.parts.items():
            if len(own := np.flatnonzero(labels == label)):
                values[:, own] = formulas.at_reference(self.mesh, points[own], cells[own])
        return values

    def values(self, points: Floats, cells: Ints) -> Floats:
        """Return the values (n,) of one formula that names no variable."""
        return np.asarray(self.at_reference(points, cells)[0])


class Bound:
    """Formulas at fixed points, as the runtime's `PointFormulas` describes them."""

    def __init__(self, names: tuple[str, ...], evaluate: _Evaluate) -> None:
        self.names, self._evaluate = names, evaluate

    def __call__(self, variables: Mapping[str, Floats]) -> tuple[Floats, Floats]:
        """Return the values (formulas, n), and the derivatives (formulas, names, n)."""
        return self._evaluate(variables)


def everywhere(mesh: Mesh, formulas: Formulas) -> ByCell:
    """Return formulas that are the same in every cell."""
    return ByCell(mesh, np.zeros(mesh.n_cells, dtype=np.int64), {0: formulas})


def slip_formula(
    mesh: Mesh, value: Quantity, parameters: Mapping[str, Quantity], scalars: Sequence[str] = ()
) -> ByCell:
    """Return a slip coefficient as a formula of the speed, the normal stress p and the scalars."""
    parameters = {"normal_stress": Quantity("p", value.key), **parameters}
    return everywhere(mesh, Formulas([value], parameters, scalars, (*scalars, "speed", "p")))


def _named(
    quantity: Quantity,
    fixed: Mapping[str, Quantity],
    scalars: Collection[str],
    variables: Sequence[str],
) -> list[str]:
    """Return all that a quantity names, also through parameters. Refuse what it may not."""
    names = set(quantity.names)
    if isinstance(quantity.value, Formula) and has_matrices(quantity.value.tree) and "D" in names:
        names = names - {"D"} | {*STRAIN_NAMES}
    found = reached(names, fixed)
    for name in found:
        if name in fixed or name in variables or name in COORDINATES:
            continue
        if name in (*scalars, *FLOW_VARIABLES, *RESERVED):
            through = "" if name in names else ", as it does through a parameter"
            raise InputError(f"{quantity.key}: it cannot depend on {name} here{through}")
        hint = RUN_HINTS.get(name) or did_you_mean(name, [*fixed, *variables, *COORDINATES])
        raise InputError(f"{quantity.key}: unknown name {excerpt(name)}; {hint}")
    return found

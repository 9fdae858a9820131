"""Manufactured solutions: a velocity and a pressure, and the force that makes them a flow.

SymPy differentiates the fields, and the law's kernel gives the derivatives of the stress. The chain
rule joins the two, so a law that has no closed form for its stress has a force too.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from copy import copy
from functools import partial
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rheoforge.abi import MANDEL_AXES
from rheoforge.arrays import Floats
from rheoforge.errors import InputError, located
from rheoforge.formula.evaluation import COORDINATES, Formula, FormulaLike, is_sympy, parse
from rheoforge.formula.quantity import Quantity, point_text
from rheoforge.kernels.laws import derivative_kernel
from rheoforge.law import Fluid, Law
from rheoforge.law.reading import ByName, by_name

_Field = Callable[[Floats], Floats]
_CHUNK = 2048
_DIVERGENCE_TOLERANCE = 1e-8
# _MANDEL[a] is the tensor whose Mandel vector is the a-th unit vector.
_MANDEL = np.zeros((6, 3, 3))
_MANDEL[range(6), *zip(*MANDEL_AXES, strict=True)] = [0.5] * 3 + [0.5**0.5] * 3
_MANDEL += _MANDEL.transpose(0, 2, 1).copy()


class Exact:
    """A manufactured solution. A problem that has one gets its force from it, and reports errors.

    Args:
        velocity: Two or three formulas of x, y, z and the parameters. It must be divergence-free.
        pressure: One such formula.
        temperature: One such formula, for a problem with heat.
        state: One such formula for each state of the law, by name. In a run in time, every formula
            may name t.
        conformation: For each conformation of the law, by name, the rows of a symmetric and
            positive definite matrix of such formulas. One that is 2 x 2 has 1 as its zz entry.

    Attributes:
        scalars: The temperature, under the name "T", and each state, under its own.
        conformation: The nine entries of each conformation, row by row.

    Example:
        >>> import rheoforge as rf
        >>> exact = rf.Exact(["y*(1 - y)", 0], "-2*x")
        >>> sorted(exact.names)
        ['x', 'y']
    """

    scalars: Mapping[str, Quantity] = MappingProxyType({})  # an older pickle has none
    conformation: Mapping[str, tuple[Quantity, ...]] = MappingProxyType({})

    def __init__(
        self,
        velocity: Iterable[FormulaLike],
        pressure: FormulaLike,
        temperature: FormulaLike | None = None,
        state: ByName[FormulaLike] | None = None,
        conformation: ByName[Iterable[Iterable[FormulaLike]]] | None = None,
    ) -> None:
        if is_sympy(velocity) and 1 in getattr(velocity, "shape", ()):
            velocity = list(velocity)
        if isinstance(velocity, np.ndarray):
            velocity = velocity.tolist()
        if not isinstance(velocity, list | tuple) or len(velocity) not in (2, 3):
            raise InputError("exact.velocity: expected a list of 2 or 3 formulas")
        self.velocity = tuple(Quantity(part, "exact.velocity") for part in velocity)
        self.pressure = Quantity(pressure, "exact.pressure")
        scalars = {} if temperature is None else {"T": Quantity(temperature, "exact.temperature")}
        if not isinstance(state, Mapping | None):
            raise InputError('exact.state: expected a formula for each state, as in {"m": "x*y"}')
        for name, value in by_name(state).items():
            if name == "T":
                raise InputError("exact.state: T is no state; give it as the temperature")
            scalars[name] = Quantity(value, f"exact.state.{name}")
        self.scalars = scalars
        if not isinstance(conformation, Mapping | None):
            raise InputError("exact.conformation: expected a matrix for each conformation, by name")
        self.conformation = {
            name: _matrix(rows, f"exact.conformation.{name}", len(velocity))
            for name, rows in by_name(conformation).items()
        }
        for quantity in quantities_of(self):
            as_formula(quantity)

    @property
    def names(self) -> frozenset[str]:
        """The parameters and coordinates that its formulas name."""
        return frozenset().union(*(own.names for own in quantities_of(self)))

    def fields(self, fluid: Fluid, dimension: int, axisymmetric: bool = False) -> ExactFields:
        """Return the solution in one fluid, with its strain rate, stress and force.

        Args:
            fluid: The fluid whose law gives the stress.
            dimension: 2 or 3, as the velocity has.
            axisymmetric: Whether x is an axis of symmetry, and y the radius.

        Example:
            >>> import rheoforge as rf
            >>> exact = rf.Exact(["y*(1 - y)", 0], "-2*x")
            >>> fields = exact.fields(rf.laws["newtonian"](mu=2), 2)
            >>> float(fields.force([[0.5, 0.25]])[0, 0].round(9))
            2.0
        """
        if len(self.velocity) != dimension:
            raise InputError(
                f"exact.velocity: expected {dimension} components, as the mesh is {dimension}D, "
                f"not {len(self.velocity)}"
            )
        if elastic := fluid.law if fluid.law.conformation else fluid.law.solvent_of:
            fluid = _with_conformations(elastic, fluid.parameters, self)
        return ExactFields(self, fluid, axisymmetric)

    def __repr__(self) -> str:
        states = {name: own for name, own in self.scalars.items() if name != "T"}
        more = f", temperature={self.scalars['T']!r}" if "T" in self.scalars else ""
        more += f", state={states!r}" if states else ""
        rows = {k: [[*v[i : i + 3]] for i in (0, 3, 6)] for k, v in self.conformation.items()}
        more += f", conformation={rows!r}" if rows else ""
        return f"Exact({list(self.velocity)!r}, {self.pressure!r}{more})"


def quantities_of(exact: Exact) -> list[Quantity]:
    """Return every formula of an exact solution."""
    entries = (own for matrix in exact.conformation.values() for own in matrix)
    return [*exact.velocity, exact.pressure, *exact.scalars.values(), *entries]


def _matrix(given: Any, key: str, dimension: int) -> tuple[Quantity, ...]:
    """Return the nine entries of a conformation, row by row."""
    rows = given.tolist() if hasattr(given, "tolist") else given
    size = len(rows) if isinstance(rows, list | tuple) else 0
    if size not in (dimension, 3) or any(
        not isinstance(row, list | tuple) or len(row) != size for row in rows
    ):
        raise InputError(
            f"{key}: expected the rows of a symmetric matrix, as in "
            '[["2 + x", "y", 0], ["y", 2, 0], [0, 0, 1]]'
        )
    return tuple(
        Quantity(rows[i][j] if max(i, j) < size else int(i == j), f"{key}[{i}][{j}]")
        for i, j in np.ndindex(3, 3)
    )


def _with_conformations(law: Law, parameters: Mapping[str, Quantity], exact: Exact) -> Fluid:
    """Return a viscoelastic fluid as an ordinary one, with the exact entries as parameters."""
    from rheoforge.law.conformations import stress_law
    from rheoforge.law.entries import entry_name

    entries: dict[str, Quantity] = {}
    for name in law.conformation:
        if name not in exact.conformation:
            raise InputError(f"exact.conformation: give the law's conformation {name!r}")
        matrix = exact.conformation[name]
        entries |= {entry_name(name, i, j): matrix[3 * i + j] for i, j in MANDEL_AXES}
    return Fluid(stress_law(law), {**parameters, **entries})


class Derivatives:
    """The derivatives in space of some formulas. The first `dimension` are differentiated twice."""

    def __init__(
        self, fields: Sequence[Quantity], parameters: Mapping[str, Quantity], dimension: int
    ) -> None:
        needed = {name: q for field in fields for name, q in field.needs(parameters).items()}
        values = {name: quantity.uniform(parameters) for name, quantity in needed.items()}
        uniform = {name: value for name, value in values.items() if value is not None}
        definitions = {name: as_formula(needed[name]) for name in needed if name not in uniform}
        formulas = [as_formula(field) for field in fields]
        with located("exact"):
            self._kernel = derivative_kernel(formulas, definitions, list(uniform), dimension)
        self._uniform = np.array(list(uniform.values()), dtype=float)

    def __call__(self, points: Floats) -> tuple[Floats, Floats, Floats]:
        """Return what `DerivativeKernel.evaluate` does, at points (n, dim)."""
        return self._kernel.evaluate(points, self._uniform)


class ExactFields:
    """A manufactured solution in one fluid. Each method takes `points` (n, dim).

    Tensors are (n, 3, 3). About an axis, their zz entry is the hoop component.

    Example:
        >>> import rheoforge as rf
        >>> fields = rf.Exact(["y", 0], 0).fields(rf.laws["newtonian"](mu=3), 2)
        >>> float(fields.stress([[0.5, 0.5]])[0, 0, 1].round(9))
        3.0
    """

    def __init__(self, exact: Exact, fluid: Fluid, axisymmetric: bool) -> None:
        self._exact, self._fluid, self._axisymmetric = exact, fluid, axisymmetric
        self._dimension, self._level = len(exact.velocity), 0.0
        parameters = fluid.parameters
        inputs = {name: Quantity(name, name) for name in COORDINATES} | parameters
        inputs["p"] = exact.pressure
        self._varying = [
            name for name in fluid.law.inputs if inputs[name].uniform(parameters) is None
        ]
        fields = [*exact.velocity, exact.pressure, *(inputs[name] for name in self._varying)]
        self._kernel = Derivatives(fields, parameters, self._dimension)
        self._probe_divergence()

    def velocity(self, points: ArrayLike) -> Floats:
        """Return the velocity (n, dim)."""
        points, parameters = self._points(points), self._fluid.parameters
        return np.stack([part.at(points, parameters) for part in self._exact.velocity], axis=1)

    def pressure(self, points: ArrayLike) -> Floats:
        """Return the pressure (n,)."""
        return self._exact.pressure.at(self._points(points), self._fluid.parameters) - self._level

    def lowered(self, level: float) -> ExactFields:
        """Return the same flow with its pressure less `level`, which a law of p feels."""
        fields = copy(self)
        fields._level += level
        return fields

    def strain(self, points: ArrayLike) -> Floats:
        """Return D, the symmetric part of the velocity gradient."""
        return _tensors(self._everywhere(self._strain, points, "strain rate"))

    def stress(self, points: ArrayLike) -> Floats:
        """Return the extra stress tau, without the pressure."""
        return _tensors(self._everywhere(self._stress, points, "stress"))

    def force(self, points: ArrayLike) -> Floats:
        """Return grad p - div tau. The velocity must be divergence-free at the points."""
        points = self._points(points)
        divergence, size = _in_chunks(self._divergence, points).T
        usable = np.isfinite(size)
        excess = np.where(usable, np.abs(divergence), 0)
        if excess.max(initial=0) > _DIVERGENCE_TOLERANCE * size[usable].max(initial=0):
            raise self._not_divergence_free(divergence[excess.argmax()], points[excess.argmax()])
        return self._everywhere(partial(self._force, at_rest=False), points, "force", self._force)

    def _points(self, points: ArrayLike) -> Floats:
        points = np.asarray(points, dtype=float)
        if points.ndim != 2 or points.shape[1] != self._dimension:
            raise InputError(f"expected points of shape (n, {self._dimension}), not {points.shape}")
        return points

    def _everywhere(
        self, field: _Field, points: ArrayLike, what: str, nearby: _Field | None = None
    ) -> Floats:
        """Where the chain rule meets 0 * inf, as at rest, take the limit from points nearby."""
        points = self._points(points)
        values = _in_chunks(field, points)
        lost = np.flatnonzero(~np.isfinite(values).all(axis=1))
        if lost.size:
            nudge = 1e-10 * (np.abs(points).max() or 1) * np.array([0.61, 1, 0.37])
            nudge = nudge[: self._dimension]
            for shift in (nudge, -nudge):
                with suppress(InputError):  # a formula may have no value beyond the boundary
                    values[lost] = _in_chunks(nearby or field, points[lost] + shift)
                lost = lost[~np.isfinite(values[lost]).all(axis=1)]
        if lost.size:
            raise InputError(f"exact: the {what} is not finite at {point_text(points[lost[0]])}")
        return values

    def _derivatives(self, points: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the strain (6, n), its gradient (6, d, n), and the other fields' gradients."""
        d = self._dimension
        velocity, gradients, second = self._kernel(points)
        basis = _MANDEL[:, :d, :d]
        strain, change = np.tensordot(basis, gradients[:d]), np.tensordot(basis, second)
        if self._axisymmetric:
            radius = points[:, 1]
            strain[2] = _over_radius(velocity[1], radius, gradients[1, 1])
            change[2, 0] = _over_radius(gradients[1, 0], radius, second[1, 0, 1])
            change[2, 1] = _over_radius(gradients[1, 1] - strain[2], radius, second[1, 1, 1] / 2)
        return strain, change, gradients[d:]

    def _velocity_with_gradient(self, points: Floats) -> tuple[Sequence[Quantity], Floats, Floats]:
        velocity, gradients, _ = self._kernel(points)
        return self._exact.velocity, velocity, gradients[: self._dimension]

    def _strain(self, points: Floats) -> Floats:
        return self._derivatives(points)[0].T

    def _stress(self, points: Floats) -> Floats:
        return self._fluid.law.kernel().tensor(self._strain(points), self._inputs(points))[0]

    def _with_gradients(self, points: Floats) -> dict[str, Floats]:
        d, law, inputs = self._dimension, self._fluid.law.kernel(), self._inputs(points)
        velocity, first, _ = self._kernel(points)
        strain, change, gradients = self._derivatives(points)
        by_inputs = dict(zip(self._varying, gradients[1:], strict=True))
        stress, slopes = law.stress_change(strain, inputs, change, by_inputs)
        square = np.einsum("an,an->n", strain, strain)
        rate = np.sqrt(2 * square)
        viscosity, by_rate = law.evaluate(rate, inputs)
        thinning = viscosity * by_rate * np.einsum("an,amn->mn", strain, change) / square
        partials = law.gradient(rate, inputs) if by_inputs else {}
        pairs = {
            "velocity": (velocity, first[:d]),
            "pressure": (self.pressure(points), gradients[0]),
            "strain": (strain, change),
            "stress": (stress, slopes),
            "viscosity": (
                viscosity,
                sum((partials[k] * v for k, v in by_inputs.items()), thinning),
            ),
        }
        return {k: np.concatenate([v[..., None, :], g], axis=-2) for k, (v, g) in pairs.items()}

    def _force(self, points: Floats, at_rest: bool = True) -> Floats:
        d, law, inputs = self._dimension, self._fluid.law.kernel(), self._inputs(points)
        strain, change, gradients = self._derivatives(points)
        by_inputs = dict(zip(self._varying, gradients[1:], strict=True))
        stress, slopes = law.stress_change(strain, inputs, change, by_inputs)
        divergence = np.tensordot(_MANDEL[:, :d, :d], slopes, ([0, 2], [0, 1]))
        if self._axisymmetric:
            divergence += _over_radius(_hoop(stress), points[:, 1], _hoop(slopes[:, 1]))
        if not at_rest:
            divergence[:, ~strain.any(axis=0)] = np.nan
        return np.asarray(gradients[0] - divergence).T

    def _inputs(self, points: Floats) -> dict[str, Any]:
        inputs = self._fluid.values(points)
        return inputs | {"p": self.pressure(points)} if "p" in self._fluid.law.inputs else inputs

    def _divergence(self, points: Floats) -> Floats:
        """Return the divergence, and the size of the terms whose rounding it shows."""
        strain, change, _ = self._derivatives(points)
        reach = np.abs(change * points.T).max(axis=(0, 1))
        size = np.abs(strain).max(axis=0) + 1e-4 * np.where(np.isfinite(reach), reach, 0)
        return np.stack([strain[:3].sum(axis=0), size], axis=1)

    def _probe_divergence(self) -> None:
        """Refuse at once a velocity that would be refused whatever the domain."""
        d = self._dimension
        signs = np.array(list(np.ndindex(*[2] * d))) * -2 + 1
        directions = signs * np.array([0.37, 0.61, 0.23][:d])
        points = np.concatenate([directions * 10.0**k for k in sorted(range(-9, 9), key=abs)])
        divergence, size = _in_chunks(self._divergence, points).T
        usable = np.flatnonzero(np.isfinite(size))
        if usable.size and (np.abs(divergence) > _DIVERGENCE_TOLERANCE * size)[usable].all():
            raise self._not_divergence_free(divergence[usable[0]], points[usable[0]])

    def _not_divergence_free(self, divergence: float, point: Floats) -> InputError:
        hoop = ", with the hoop term u_y/y," * self._axisymmetric
        return InputError(
            f"exact.velocity: it is not divergence-free: its divergence{hoop} is "
            f"{divergence:.3g} at {point_text(point)}"
        )


def with_gradients(fields: ExactFields, points: Floats) -> dict[str, Floats]:
    """Return the "velocity", "pressure", "strain", "stress" and "viscosity" at points (n, dim).

    Each is (..., 1 + dim, n): its value, and then its gradient. Tensors are Mandel vectors.
    """
    return fields._with_gradients(points)


def velocity_with_gradient(
    fields: ExactFields, points: Floats
) -> tuple[Sequence[Quantity], Floats, Floats]:
    """Return the velocity's formulas, its values (dim, n), and d u_i / d x_j (dim, dim, n)."""
    return fields._velocity_with_gradient(points)


def as_formula(quantity: Quantity) -> Formula:
    """Return a number or a formula as a formula, and refuse a value that has no derivatives."""
    if isinstance(quantity.value, float):
        return parse(repr(quantity.value))
    if not isinstance(quantity.value, Formula):
        raise InputError(
            f"{quantity.key}: an exact solution needs its derivatives, so give it as a formula"
        )
    return quantity.value


def _in_chunks(field: _Field, points: Floats) -> Floats:
    with np.errstate(all="ignore"):
        firsts = range(0, max(len(points), 1), _CHUNK)
        return np.concatenate([field(points[first : first + _CHUNK]) for first in firsts])


def _hoop(stress: Floats) -> Floats:
    """Return the terms of div tau that axisymmetry adds, times the radius."""
    return np.stack([stress[3] * 0.5**0.5, stress[1] - stress[2]])


def _over_radius(value: Floats, radius: Floats, on_axis: Floats) -> Floats:
    return np.where(radius == 0, on_axis, value / radius)


def _tensors(vectors: Floats) -> Floats:
    return np.tensordot(vectors, _MANDEL, axes=1)

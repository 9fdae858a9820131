"""The weights of an output that sums a function f of the flow at points, with the shares w:

    J = sum over points q of  w_q f(a(x_q)),    dJ / da_m = sum over q of  w_q f'(a(x_q)) phi_m(x_q)

Here a is any array of coefficients in the basis phi. The summary's own code evaluates f, and shows
which arrays and parameters it reads. Each slope f' is then a central difference, taken at all the
points at once by nudging the values that f reads there.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from rheoforge.arrays import Floats, Ints, run_heads
from rheoforge.model.model import Model
from rheoforge.model.zones import Zone
from rheoforge.results.integrals import Term, scalar_on
from rheoforge.results.results import Results
from rheoforge.results.sampling import CURL_AXES, Sample
from rheoforge.results.weights.weight import Weight
from rheoforge.runtime.adjoint.arrays import Arrays
from rheoforge.runtime.hho.basis import Polynomials
from rheoforge.runtime.transport.fields import ScalarField

_STEP = 3e-6  # of the value that is nudged; a slope then loses about 1e-10
_REST = 1e-12  # a value below this share of its array's greatest is zero but for rounding
_ROUNDING = 1e-15  # of the function's value
_NOISY = 1e-8  # if rounding may spoil this share of a slope, a wider step is tried
_TOUCHING = 1e-10  # a scalar that leaves its bounds by this share of its size only touches them
_ALL = slice(None)

Nudge = Callable[[str, Ints, Any], Any]  # see `KeptZones`


@dataclass(frozen=True, eq=False)
class _Nudged(Sample):
    """A sample whose arrays have the `given` values at its points. It adds any that it reads."""

    given: dict[str, Floats] = field(default_factory=dict)
    known_inputs: dict[Zone, dict[str, float | Floats]] = field(default_factory=dict)
    tensors: set[str] = field(default_factory=set)  # those that were read

    def read(self, array: str, evaluate: Callable[[], Floats]) -> Floats:
        if array not in self.given:
            self.given[array] = evaluate()
        nudge, values = self.results.zones.nudge, self.given[array]
        # The laws read the scalars too, and so those are nudged with the parameters.
        return nudge(array, self.cells, values) if nudge and array.startswith("cells:") else values

    def inputs(self, zone: Zone, own: Ints | slice) -> dict[str, float | Floats]:
        if zone not in self.known_inputs:
            self.known_inputs[zone] = super().inputs(zone, own)
        values = self.known_inputs[zone]
        return values | {"p": self.pressure[own]} if "p" in zone.fluid.law.inputs else values

    @property
    def stress(self) -> Floats:
        self.tensors.add("stress")
        return super().stress

    @property
    def strain_rate(self) -> Floats:
        self.tensors.add("strain_rate")
        return super().strain_rate


class _Part(NamedTuple):
    """The function's slopes at each point by one row of an array, as a product of two factors."""

    array: str
    shape: tuple[int, ...]
    rows: Ints  # (n,)
    slopes: Floats  # (n, components)
    basis: Floats  # (n, modes)


class Slopes:
    """The slopes of a term's function at its points, by all that it reads."""

    def __init__(self, term: Term) -> None:
        self.term, self._results = term, term.at.results
        self._sizes: dict[str, Floats] = {}  # (n_cells,), of each scalar and parameter
        self._found: dict[str, Floats] = {}
        self._first = self._sample(self._with_nudge(self._note), {}, {})
        with np.errstate(all="ignore"):
            self.values = term.function(self._first)
        self.parameters = {name for name in self._sizes if not name.startswith("cells:")}

    def by(self, name: str) -> Floats:
        """Return the slopes (n, components) by the values of an array or a parameter."""
        if name not in self._found:
            with np.errstate(all="ignore"):
                find = self._in_cells if name in self._sizes else self._at_points
                self._found[name] = find(name)
        return self._found[name]

    def add_to(self, arrays: Arrays, shares: Floats, own: slice = _ALL) -> None:
        """Add the weights of the points that `own` picks, with their `shares`, in place."""
        for part in self._parts:
            if part.array not in arrays:
                arrays[part.array] = np.zeros(part.shape)
            total = arrays[part.array].reshape(-1, part.slopes.shape[1], part.basis.shape[1])
            rows, basis = part.rows[own], part.basis[own]
            first = np.flatnonzero(run_heads(rows))
            for component, slopes in enumerate(part.slopes[own].T * shares):
                moments = np.add.reduceat(slopes[:, None] * basis, first)
                np.add.at(total[:, component], rows[first], moments)

    def direct(self, name: str, shares: Floats, own: slice = _ALL) -> Floats:
        """Return those points' derivative (n_cells,) by a parameter in each cell."""
        slopes = self.by(name)[own, 0] if name in self.parameters else 0.0
        cells, count = self.term.at.cells[own], self._results.mesh.n_cells
        return np.bincount(cells, shares * slopes, count).astype(float)

    def weight(self, model: Model, shares: Floats, own: slice = _ALL) -> Weight:
        """Return the weight of the sum over those points."""
        self.add_to(arrays := Arrays(), shares, own)
        return Weight(model, arrays, self.parameters, partial(self.direct, shares=shares, own=own))

    def _note(self, name: str, cells: Ints, values: Any) -> Any:
        if name not in self._sizes:
            self._sizes[name] = np.zeros(self._results.mesh.n_cells)
        self._sizes[name][cells] = abs(values)
        return values

    def _with_nudge(self, nudge: Nudge) -> Results:
        zones = copy.copy(self._results.zones)
        zones.nudge = nudge
        return replace(self._results, zones=zones)

    def _sample(self, results: Results, given: Arrays, inputs: dict[Zone, Any]) -> _Nudged:
        at = self.term.at
        return _Nudged(results, at.cells, at.points, at.inner, given, inputs)

    def _in_cells(self, name: str) -> Floats:
        """Return the slopes by a scalar or a parameter, whose step is uniform in each cell."""
        cells, sizes = self.term.at.cells, self._sizes[name]

        def nudged(steps: Floats) -> Floats:
            shifts = np.zeros(len(sizes))
            shifts[cells] = steps
            results = self._with_nudge(
                lambda key, at, own: own + shifts[at] if key == name else own
            )
            return self.term.function(self._sample(results, self._first.given, {}))

        return self._differenced([nudged], sizes[cells], self._greatest(name, sizes))

    def _at_points(self, name: str) -> Floats:
        """Return the slopes by any other array.

        A size, such as the speed, has a kink at rest. Its slope there comes out as zero.
        """
        first = self._first
        values = first.given[name].reshape(len(first.cells), -1)
        sizes, greatest = np.linalg.norm(values, axis=1), self._greatest(name, values)
        is_moving = sizes[:, None] > _REST * greatest
        values = values * is_moving

        def nudged(direction: Floats, steps: Floats) -> Floats:
            own = (values + steps[:, None] * direction).reshape(first.given[name].shape)
            at = self._sample(self._results, first.given | {name: own}, first.known_inputs)
            return self.term.function(at)

        if name == "strain" and not first.tensors:  # only its size counts, so one direction serves
            along = values / np.where(is_moving, sizes[:, None], 1)
            return np.asarray(along * self._differenced([partial(nudged, along)], sizes, greatest))
        directions = [partial(nudged, own) for own in np.eye(values.shape[1])]
        return self._differenced(directions, sizes, greatest)

    def _differenced(
        self, directions: Sequence[Callable[[Floats], Floats]], sizes: Floats, greatest: float
    ) -> Floats:
        """Return the slopes (n, directions), given the function after steps (n,) along each.

        A step follows the size of its own value, since in a plug the law changes on that scale.
        Where so short a step is lost in rounding, a wide one is taken if the two agree.
        """

        def slopes_with(steps: Floats) -> Floats:
            return np.column_stack([self._slope(nudged, steps) for nudged in directions])

        steps = _STEP * np.maximum(sizes, _REST * greatest)
        slopes, noise = slopes_with(steps), _ROUNDING * abs(self.values) / steps
        is_noisy = (noise > _NOISY * abs(slopes).max(axis=1)) & (sizes < 0.1 * greatest)
        if not is_noisy.any():
            return slopes
        wide = slopes_with(np.full(len(steps), _STEP * greatest))
        return np.where(abs(wide - slopes) <= 4 * noise[:, None], wide, slopes)

    def _slope(self, nudged: Callable[[Floats], Floats], steps: Floats) -> Floats:
        ahead, behind = nudged(steps), nudged(-steps)
        slope = (ahead - behind) / (2 * steps)
        if np.isfinite(slope).all():
            return np.asarray(slope)
        # The function ends here, as a root does at zero.
        one_sided = np.where(np.isfinite(ahead), ahead - self.values, self.values - behind) / steps
        return np.where(np.isfinite(slope), slope, one_sided)

    def _greatest(self, name: str, values: Floats) -> float:
        """Return the scale of an array over the whole mesh, or else of its `values` here."""
        array = self._array("strain" if name == "curl" else name)
        return float(np.nanmax(abs(values if array is None else array), initial=0)) or 1.0

    def _array(self, name: str) -> Floats | None:
        results, (kind, _, scalar) = self._results, name.partition(":")
        if scalar:
            own, _ = scalar_on(results, scalar, np.zeros(0, dtype=np.int64), kind)
            return own.cells if kind == "cells" else own.faces
        if name in self.parameters:
            return None
        if name == "elastic_stress" and results.elasticity:
            return results.elasticity.stress
        return getattr(results.coefficients, name, None)

    @cached_property
    def _parts(self) -> list[_Part]:
        scalars = (name for name in self._sizes if name not in self.parameters)
        names = dict.fromkeys([*self._first.given, *scalars])
        return [part for name in names for part in self._parts_of(name)]

    def _parts_of(self, name: str) -> Iterator[_Part]:
        at, rule, results = self.term.at, self.term.faces, self._results
        kind, _, scalar = name.partition(":")
        if name == "curl":
            yield from self._of_curl()
        if (array := self._array(name)) is None:
            return
        rows = rule.items[rule.rows] if rule and kind.startswith("face") else at.cells
        own, rows = scalar_on(results, scalar, rows, kind) if scalar else (None, rows)
        if rule and kind.startswith("face"):
            basis = rule.basis
        else:
            polynomials = own.basis if own else results.basis
            # A law takes its scalars where it takes its parameters.
            points = at.inner if scalar in results.zones.scalars else None
            identity = _identity(polynomials, rows, array.shape[-1])
            basis = polynomials.evaluate(identity, rows, at.points if points is None else points)
        slopes = self.by(name)
        if own and (held := beyond_bounds(own, np.einsum("qm,qm->q", array[rows], basis))).any():
            yield _Part(f"bounds:{scalar}", (2,), 0 * rows, slopes * held, np.ones((len(rows), 1)))
            slopes = slopes * ~held.any(axis=1, keepdims=True)
        yield _Part(name, array.shape, rows, slopes, basis)

    def _of_curl(self) -> Iterator[_Part]:
        at, shape = self.term.at, self._results.coefficients.velocity.shape
        by_gradient = np.zeros(
            (shape[1], len(at.cells), shape[1])
        )  # by d u_i / d x_j, as [j, :, i]
        for slopes, (i, j) in zip(self.by("curl").T, CURL_AXES, strict=False):
            by_gradient[j, :, i], by_gradient[i, :, j] = slopes, -slopes
        bases = at.gradients(_identity(self._results.basis, at.cells, shape[2]))
        for slopes, basis in zip(by_gradient, bases, strict=True):
            yield _Part("velocity", shape, at.cells, slopes, basis)


def weight_of_terms(model: Model, terms: Callable[[], Iterable[Term]]) -> Weight:
    """Return the weight of a sum of terms. To spare memory, `terms` makes them at each need."""
    arrays, parameters = Arrays(), set[str]()
    for term in terms():
        slopes = Slopes(term)
        slopes.add_to(arrays, term.shares)
        parameters |= slopes.parameters

    def direct(name: str) -> Floats:
        return np.asarray(sum(Slopes(term).direct(name, term.shares) for term in terms()))

    return Weight(model, arrays, parameters, direct)


def beyond_bounds(scalar: ScalarField, values: Floats) -> Floats:
    """Return whether (n, 2) values are clipped to a scalar's lower bound, and to its upper."""
    low, high = scalar.bounds
    slack = _TOUCHING * abs(scalar.cells[:, 0]).max()
    return np.column_stack([values < low - slack, values > high + slack])


def _identity(basis: Polynomials, cells: Ints, modes: int) -> Floats:
    """Return the coefficients whose components, in some cells, are the basis functions."""
    identity = np.zeros((basis.mesh.n_cells, modes, modes))  # rows left alone take no memory
    identity[cells[run_heads(cells)]] = np.eye(modes)
    return identity

"""This module calls a compiled law with NumPy arrays. templates/law_abi.h is the contract."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from rheoforge.arrays import Floats
from rheoforge.errors import InputError
from rheoforge.generated.tangent import outer_weight, rate_gradient, tangent
from rheoforge.runtime.native.library import Library

# This rate stands in for zero, at which a law need not have a value.
REST_RATE = 1e-100
_METRIC = 2  # the squared rate over the squared strain rate
Values = Mapping[str, ArrayLike]


class LawKernel:
    """A law's kernel evaluates it at points, and gives the cell kernels its functions' addresses.

    In each method, `values` gives each of `inputs` a number, or an array over the points.
    `load(names)` builds a library with the derivatives by those inputs. A solve needs only
    `derivatives`, so the library with all of them is built on first use.
    """

    def __init__(
        self,
        inputs: tuple[str, ...],
        derivatives: tuple[str, ...],
        is_tensor: bool,
        load: Callable[[tuple[str, ...]], Library],
    ) -> None:
        self.inputs = inputs
        self._load, self._derivatives = load, len(derivatives)
        self._library = load(derivatives)
        self._by_input: dict[str, Library] = {}
        self.viscosity_address = self._library.address("rf_viscosity")
        self.tensor_address = self._library.address("rf_tensor") if is_tensor else 0

    @cached_property
    def _full_library(self) -> Library:
        return self._load(self.inputs)

    def addresses_by(self, name: str) -> tuple[int, int]:
        """Return the two functions' addresses in a library that differentiates by one input."""
        if name not in self._by_input:
            self._by_input[name] = self._load((name,))
        library = self._by_input[name]
        return library.address("rf_viscosity"), self.tensor_address and library.address("rf_tensor")

    def evaluate(self, rates: ArrayLike, values: Values) -> tuple[Floats, Floats]:
        """Return the viscosity and d ln viscosity / d ln rate, broadcast over rates and values."""
        results = self._curve(self._library, self._derivatives, rates, values)
        return results[0], results[1]

    def gradient(self, rates: ArrayLike, values: Values) -> dict[str, Floats]:
        """Return the derivative of the viscosity by each input, at a fixed rate."""
        return dict(zip(self.inputs, self.partials(rates, values)[2:], strict=True))

    def partials(self, rates: ArrayLike, values: Values) -> Floats:
        """Return as rows the viscosity, its logarithmic slope, and its derivative by each input."""
        return self._curve(self._full_library, len(self.inputs), rates, values)

    def tensor_partials(
        self, strain: Floats, rates: Floats, values: Values
    ) -> tuple[Floats, Floats]:
        """Return a tensor law's stress (n, 6), and its derivatives (n, 6, 7 + inputs).

        They are by each component of the strain rate (n, 6), by the rate, and by each input.
        """
        return self._tensor(self._full_library, len(self.inputs), strain, rates, values)

    def tensor(
        self, strain: ArrayLike, values: Values, rates: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """Return the stress (n, 6) and its derivative (n, 6, 6) by the strain rate (n, 6).

        Tensors are Mandel vectors. The derivative includes the change of the shear rate with the
        strain rate. A scalar law gives the stress 2 eta D. `rates` (n,) replaces the strain
        rate's own shear rate, which is never taken to be below `REST_RATE`.
        """
        strain, rate = _strain_and_rate(strain)
        rate = rate if rates is None else rates
        if self.tensor_address:
            stress, partials = self._tensor(self._library, self._derivatives, strain, rate, values)
            gradient = rate_gradient(strain, rate[:, None], _METRIC)
            return stress, partials[:, :, :6] + partials[:, :, 6:7] * gradient[:, None, :]
        secant, weight = self._secant_and_weight(rate, values)
        direction = strain / rate[:, None]
        outer = direction[:, :, None] * direction[:, None, :]
        jacobian = tangent(secant[:, None, None], weight[:, None, None], np.eye(6), outer)
        return secant[:, None] * strain, jacobian

    def tensor_gradient(self, strain: ArrayLike, values: Values) -> dict[str, Floats]:
        """Return the derivative (n, 6) of the stress by each input, at a fixed strain rate."""
        strain, rate = _strain_and_rate(strain)
        if not self.tensor_address:
            changes = self.gradient(rate, values).items()
            return {name: 2 * change[:, None] * strain for name, change in changes}
        _, partials = self.tensor_partials(strain, rate, values)
        return {name: partials[:, :, 7 + index] for index, name in enumerate(self.inputs)}

    def stress_change(
        self, strain: Floats, values: Values, by_strain: Floats, by_inputs: Mapping[str, Floats]
    ) -> tuple[Floats, Floats]:
        """Return the stress (6, n) and its derivatives (6, m, n) along m directions.

        `strain` is (6, n), its derivatives are (6, m, n), and those of each named input (m, n).
        """
        rows, rate = _strain_and_rate(strain.T)
        if self.tensor_address:
            stress, jacobian = self.tensor(rows, values)
            change = np.einsum("nab,bmn->amn", jacobian, by_strain)
            partials = self.tensor_gradient(rows, values) if by_inputs else {}
            for name, part in by_inputs.items():
                change += partials[name].T[:, None] * part
            return stress.T, change
        secant, weight = self._secant_and_weight(rate, values)
        direction = strain / rate
        outer = direction[:, None] * np.einsum("an,amn->mn", direction, by_strain)
        change = tangent(secant, weight, by_strain, outer)
        if by_inputs:
            partials = self.gradient(rate, values)
            by_viscosity = sum(partials[name] * part for name, part in by_inputs.items())
            change += 2 * strain[:, None] * by_viscosity
        return secant * strain, change

    def _secant_and_weight(self, rate: Floats, values: Values) -> tuple[Floats, Floats]:
        """Return 2 eta and the tangent's outer weight, for a strain that is divided by its rate.

        The weight of the strain itself would overflow near rest.
        """
        viscosity, slope = self.evaluate(rate, values)
        return 2 * viscosity, outer_weight(2 * viscosity, slope, 1, _METRIC)

    def _curve(
        self, library: Library, derivatives: int, rates: ArrayLike, values: Values
    ) -> Floats:
        """Call rf_viscosity, and return as rows the viscosity, its slope and its derivatives."""
        arrays = self._arrays(values)
        shape = np.broadcast_shapes(np.shape(rates), *(array.shape for array in arrays))
        rate = _flat(np.asarray(rates, dtype=float), shape)
        if not rate.all():
            rate = np.where(rate == 0, REST_RATE, rate)
        results = np.empty((2 + derivatives, rate.size))
        outputs = results[0], results[1], results[2:]
        _call(library, "rf_viscosity", shape, (rate,), arrays, outputs)
        return results.reshape(len(results), *shape)

    def _tensor(
        self, library: Library, derivatives: int, strain: Floats, rate: Floats, values: Values
    ) -> tuple[Floats, Floats]:
        """Call rf_tensor, and return the stress (n, 6) and its partials (n, 6, columns)."""
        columns = 7 + max(derivatives, 1)
        stress, partials = np.empty((6, rate.size)), np.empty((6, columns, rate.size))
        arguments = np.ascontiguousarray(strain.T), rate
        _call(library, "rf_tensor", rate.shape, arguments, self._arrays(values), (stress, partials))
        return stress.T, partials.transpose(2, 0, 1)

    def _arrays(self, values: Values) -> list[Floats]:
        for name in self.inputs:
            if name not in values:
                raise InputError(f"the law needs a value for {name!r}")
        return [np.asarray(values[name], dtype=float) for name in self.inputs]


def _strain_and_rate(strain: ArrayLike) -> tuple[Floats, Floats]:
    strain = np.asarray(strain, dtype=float)
    if strain.ndim != 2 or strain.shape[1] != 6:
        raise InputError(f"expected Mandel vectors of shape (n, 6), not {strain.shape}")
    return strain, np.maximum(np.sqrt(2 * np.einsum("na,na->n", strain, strain)), REST_RATE)


def _flat(array: Floats, shape: tuple[int, ...]) -> Floats:
    return np.ascontiguousarray(np.broadcast_to(array, shape)).reshape(-1)


def _call(
    library: Library,
    function: str,
    shape: tuple[int, ...],
    arguments: tuple[Floats, ...],
    inputs: list[Floats],
    outputs: tuple[Floats, ...],
) -> None:
    varies = np.array([array.size != 1 for array in inputs], dtype=np.int64)
    flat = [array.reshape(1) if array.size == 1 else _flat(array, shape) for array in inputs]
    pointers = library.ffi.new("double *[]", [library.argument(array) for array in flat])
    library.call(function, arguments[-1].size, *arguments, pointers, varies, *outputs)

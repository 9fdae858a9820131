"""This module evaluates a compiled law at a user's shear rates and strain rates.

It checks and broadcasts the arrays, turns tensors into the kernel's Mandel vectors and back, and
takes the limit at rest, where a law need not have a value.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from rheoforge.abi import MANDEL_AXES
from rheoforge.arrays import Floats, Ints
from rheoforge.errors import InputError
from rheoforge.law.law import Law, has_memory
from rheoforge.runtime.hho.law_kernel import LawKernel

if TYPE_CHECKING:
    from rheoforge.law.steady import SteadyCurve

Inputs = Mapping[str, float | Floats]
# It takes rates (n,), strain rates (n, 6) and the inputs (n,), and gives a result (n, ...).
_Response = Callable[[Floats, Floats, Inputs], Floats]

_ROWS, _COLUMNS = np.transpose(MANDEL_AXES)
_WEIGHTS = np.where(_ROWS == _COLUMNS, 1, np.sqrt(2))
_SHEAR = MANDEL_AXES.index((0, 1))
_TOWARDS_REST = (1e-100, 1e-150, 1e-200)
_SKEW = 1e-6  # the share of a strain rate that may be rounding, even in single precision


def curve_kernel(law: Law) -> LawKernel | SteadyCurve:
    """Return what evaluates the law's flow curve, which for a law with memory is the steady one."""
    if not has_memory(law):
        return law.kernel()
    from rheoforge.law.steady import SteadyCurve

    return SteadyCurve(law)


def viscosity(kernel: LawKernel | SteadyCurve, rates: ArrayLike, inputs: Inputs) -> Floats:
    """Return the viscosity in simple shear, broadcast over the rates and the inputs."""
    return _at_rates(lambda rate, _, at: _viscosity(kernel, rate, at), rates, inputs)


def shear_stress(kernel: LawKernel | SteadyCurve, rates: ArrayLike, inputs: Inputs) -> Floats:
    """Return the stress in simple shear, broadcast over the rates and the inputs."""
    return _at_rates(lambda rate, _, at: rate * _viscosity(kernel, rate, at), rates, inputs)


def stress(kernel: LawKernel, strains: ArrayLike, inputs: Inputs) -> Floats:
    """Return the stress (..., d, d) at strain rates (..., d, d)."""
    vectors, places = _at_strains(kernel, 0, strains, inputs)
    return np.asarray((vectors / _WEIGHTS)[..., places])


def tangent(kernel: LawKernel, strains: ArrayLike, inputs: Inputs) -> Floats:
    """Return the stress's Jacobian (..., d, d, d, d) at strain rates (..., d, d)."""
    matrices, places = _at_strains(kernel, 1, strains, inputs)
    scaled = matrices / np.outer(_WEIGHTS, _WEIGHTS)
    return np.asarray(scaled[..., places[:, :, None, None], places])


def real_numbers(given: ArrayLike, key: str) -> Floats:
    """Return a user's number or array as floats, unless it holds anything but finite ones."""
    if hasattr(given, "units") or hasattr(given, "unit"):
        raise InputError(f"{key}: give plain numbers, in the units of the fluid's parameters")
    try:
        array = np.asarray(given)
        numbers = array.astype(float) if array.dtype.kind in "fiuO" else None
    except (TypeError, ValueError, OverflowError):
        numbers = None
    if numbers is None:
        raise InputError(f"{key}: expected a real number, or an array of them")
    if not np.isfinite(numbers).all() or np.ma.is_masked(given):
        raise InputError(f"{key}: a value is missing, or is not finite")
    return numbers


def _viscosity(kernel: LawKernel | SteadyCurve, rate: Floats, inputs: Inputs) -> Floats:
    if not isinstance(kernel, LawKernel) or not kernel.tensor_address:
        return kernel.evaluate(rate, inputs)[0]
    strain = np.outer(rate / np.sqrt(2), np.eye(6)[_SHEAR])
    return np.asarray(kernel.tensor(strain, inputs, rate)[0][:, _SHEAR] / (2 * strain[:, _SHEAR]))


def _at_rates(respond: _Response, rates: ArrayLike, inputs: Inputs) -> Floats:
    rate = real_numbers(rates, "gdot")
    if (rate < 0).any():
        raise InputError(f"gdot: a shear rate is a size, so it cannot be {rate.min():g}")
    return _broadcast(respond, rate, np.zeros((*rate.shape, 0)), inputs)[()]


def _at_strains(
    kernel: LawKernel, result: int, strains: ArrayLike, inputs: Inputs
) -> tuple[Floats, Ints]:
    """Return one result of `LawKernel.tensor`, and each entry's place (d, d) in a Mandel vector."""
    given = real_numbers(strains, "D")
    if given.shape[-2:] not in ((2, 2), (3, 3)):
        raise InputError(f"D: expected the shape (..., 3, 3) or (..., 2, 2), not {given.shape}")
    skew = abs(given - given.swapaxes(-1, -2)).max(axis=(-1, -2))
    if (skew > _SKEW * abs(given).max(axis=(-1, -2))).any():
        raise InputError(
            "D: a strain rate is symmetric; of a velocity gradient L, it is (L + L^T)/2"
        )
    size = given.shape[-1]
    whole = np.zeros((*given.shape[:-2], 3, 3))
    whole[..., :size, :size] = given
    vectors = (whole[..., _ROWS, _COLUMNS] + whole[..., _COLUMNS, _ROWS]) / 2 * _WEIGHTS
    rate = np.sqrt(2) * np.hypot.reduce(vectors, axis=-1)  # squares would underflow
    places = np.empty((3, 3), dtype=np.int64)
    places[_ROWS, _COLUMNS] = places[_COLUMNS, _ROWS] = range(6)

    def respond(rate: Floats, strain: Floats, at: Inputs) -> Floats:
        return kernel.tensor(strain, at, rate)[result]

    return _broadcast(respond, rate, vectors, inputs), places[:size, :size]


def _broadcast(respond: _Response, rate: Floats, strain: Floats, inputs: Inputs) -> Floats:
    """Call `respond` on flat arrays, and give its result their common shape."""
    shapes = [rate.shape, *(np.shape(value) for value in inputs.values())]
    try:
        shape = np.broadcast_shapes(*shapes)
    except ValueError:
        listed = " and ".join(map(str, dict.fromkeys(filter(None, shapes))))
        raise InputError(f"the rates, p and points do not fit together, at {listed}") from None
    rate = np.broadcast_to(rate, shape).ravel()
    strain = np.broadcast_to(strain, (*shape, strain.shape[-1])).reshape(
        rate.size, strain.shape[-1]
    )
    varying = {k: np.broadcast_to(v, shape).ravel() for k, v in inputs.items() if np.ndim(v)}
    rest = rate == 0
    with np.errstate(all="ignore"):
        result = respond(np.where(rest, 1.0, rate), strain, {**inputs, **varying})
        if rest.any():
            there = {**inputs, **{name: value[rest] for name, value in varying.items()}}
            slow = (np.full(rest.sum(), each) for each in _TOWARDS_REST)
            result[rest] = _limit(*(respond(each, strain[rest], there) for each in slow))
    return result.reshape((*shape, *result.shape[1:]))


def _limit(first: Floats, second: Floats, third: Floats) -> Floats:
    """Return the limit at rest of values at the rates `_TOWARDS_REST`.

    On a plateau, the second change of the logarithm is far less than the first. A power or a
    logarithm of the rate keeps changing, and so tends to zero or to infinity.
    """
    before, after = np.log(abs(second / first)), np.log(abs(third / second))
    drifts = (abs(after) > 1e-9) & (abs(after) > abs(before) / 2)
    return np.where(drifts, np.where(after > 0, third * np.inf, 0.0), third)

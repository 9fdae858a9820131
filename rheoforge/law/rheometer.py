"""This module puts a fluid through the tests of a rheometer, with no mesh.

In small oscillation the unknowns y follow the shear strain rate d = D[0,1] by the equations of
`homogeneous`, linearised at rest: dy/dt = A y + b d, and the shear stress is g . y + h d. So

    G' + i G'' = i omega (h + g . (i omega - A)^-1 b) / 2
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from rheoforge.arrays import Bools, Floats
from rheoforge.errors import InputError, did_you_mean, excerpt
from rheoforge.law.homogeneous import FLOWS, XX, XY, YY, ZZ, equations_of
from rheoforge.law.law import Law
from rheoforge.law.response import real_numbers
from rheoforge.law.steady import rest_unknowns, settle
from rheoforge.runtime.hho.law_kernel import REST_RATE

log = logging.getLogger("rheoforge")

FLOW_NAMES = {"shear": "shear", "uniaxial": "uniaxial extension", "planar": "planar extension"}
_MOST_STEPS = 50_000
_OVERFLOW = 1e100


@dataclass(frozen=True, eq=False)
class Reading:
    """What a `Rheometer` measures. Each array has the shape of the rates, then of any times.

    Attributes:
        viscosity: The `stress` over the rate.
        stress: The shear stress tau_xy or, in extension, the tensile stress tau_xx - tau_yy.
        N1: The first normal-stress difference, tau_xx - tau_yy.
        N2: The second, tau_yy - tau_zz.

    Example:
        >>> import rheoforge as rf
        >>> reading = rf.laws["oldroyd-b"](eta_p=1, lam=2).rheometer().steady(3)
        >>> print(reading.stress.round(9), reading.N1.round(9))
        3.0 36.0
    """

    viscosity: Floats
    stress: Floats
    N1: Floats
    N2: Floats


class Rheometer:
    """A rheometer gives a fluid's stress in flows that are the same everywhere.

    `Fluid.rheometer` makes one. The flows are "shear", u = rate (y, 0, 0); "uniaxial" extension,
    u = rate (x, -y/2, -z/2); and "planar" extension, u = rate (x, -y, 0). Each starts from rest.

    Args:
        law: The law.
        values: A number for each of its inputs.

    Example:
        >>> import rheoforge as rf
        >>> rheometer = rf.laws["oldroyd-b"](eta_p=1, lam=2).rheometer()
        >>> print(rheometer.steady(0.125, "planar").viscosity.round(6))
        5.333333
    """

    def __init__(self, law: Law, values: Mapping[str, float]) -> None:
        if law.form == "friction":
            raise InputError("a friction law gives a wall's drag, so no rheometer can test it")
        self._law, self._values = law, dict(values)
        self._rest = rest_unknowns(equations_of(law), values, 1)

    def steady(self, rates: ArrayLike, flow: str = "shear") -> Reading:
        """Return the stresses to which the fluid settles at each rate.

        Where there is no steady state, a warning says so. The stress and the viscosity are then
        infinite if a conformation stretches without bound, and otherwise NaN.

        Args:
            rates: A positive rate of shear or of extension, or an array of any shape.
            flow: "shear", "uniaxial" or "planar".

        Example:
            >>> import rheoforge as rf
            >>> rheometer = rf.laws["oldroyd-b"](eta_p=1, lam=2).rheometer()
            >>> rheometer.steady([0.125, 1], "uniaxial").viscosity.round(9)
            array([4.8, inf])
        """
        rate = _positive(rates, "rates")
        return _warned(*steady_reading(self._law, self._values, rate, _known(flow)))

    def startup(self, rates: ArrayLike, times: ArrayLike, flow: str = "shear") -> Reading:
        """Return the stresses at some times after a flow starts from rest, at each steady rate.

        Args:
            rates: A positive rate of shear or of extension, or an array of any shape.
            times: The times since the start, in any order and shape. None may be negative.
            flow: "shear", "uniaxial" or "planar".

        Example:
            >>> import rheoforge as rf
            >>> rheometer = rf.laws["oldroyd-b"](eta_p=1, lam=2).rheometer()
            >>> rheometer.startup(3, times=[0, 2, 100]).viscosity.round(6)
            array([0.      , 0.632121, 1.      ])
        """
        rate, time, flow = _positive(rates, "rates"), real_numbers(times, "times"), _known(flow)
        if (time < 0).any():
            raise InputError(f"times: the flow starts at 0, so a time cannot be {time.min():g}")
        return _warned(*startup_reading(self._law, self._values, rate, time, flow))

    def moduli(self, frequencies: ArrayLike) -> tuple[Floats, Floats]:
        """Return the storage modulus G' and the loss modulus G'' in small oscillatory shear.

        Args:
            frequencies: A positive angular frequency, or an array of any shape.

        Raises:
            InputError: If the response is linear at no amplitude, as for a power law.

        Example:
            >>> import rheoforge as rf
            >>> storage, loss = rf.laws["oldroyd-b"](eta_p=1, lam=2).rheometer().moduli(1)
            >>> print(storage.round(9), loss.round(9))
            0.4 0.2
        """
        omega, equations = _positive(frequencies, "frequencies"), equations_of(self._law)
        size, spin = equations.size, 1j * omega.reshape(-1, 1, 1, 1)
        # Two rates stand in for rest. If the law has a limit there, they give the same moduli.
        rates, rest = np.array([REST_RATE, REST_RATE**2]), np.repeat(self._rest, 2, axis=0)
        with np.errstate(all="ignore"):
            slopes = equations.evaluate("shear", rates, rest, self._values)[1]
        shears = equations.entries[XY]  # no other unknown changes the stress to first order
        own, stress = slopes[:, shears], slopes[:, size + XY]
        matrix = spin * np.eye(len(shears)) - own[:, :, shears]
        y = np.linalg.solve(matrix, own[None, :, :, equations.by_strain, None])[..., 0]
        viscosity = (stress[:, equations.by_strain] + (stress[:, shears] * y).sum(axis=2)) / 2
        if not np.allclose(viscosity[:, 0], viscosity[:, 1], rtol=1e-6, atol=0):
            raise InputError(
                "the fluid has no moduli: its viscosity has no finite limit at rest, so its "
                "response is linear at no amplitude"
            )
        modulus = 1j * omega * viscosity[:, 1].reshape(omega.shape)
        return modulus.real + 0.0, modulus.imag


def startup_reading(
    law: Law, values: Mapping[str, float], rates: Floats, times: Floats, flow: str
) -> tuple[Reading, list[str]]:
    """Return the stresses in start-up, and a sentence on each rate that ends before its time."""
    equations, time, said = equations_of(law), times.ravel(), []
    rest = rest_unknowns(equations, values, 1)[0]
    stress = np.empty((rates.size, time.size, 4))
    is_unbounded = np.zeros(stress.shape[:2], dtype=bool)
    for index, rate in enumerate(rates.ravel()):
        with np.errstate(all="ignore"):
            evaluate = partial(equations.evaluate, flow, np.array([rate]), values=values)
            y, overflowed = _history(evaluate, rest, time)
            rows = equations.evaluate(flow, np.full(time.size, rate), y, values)[0]
        is_lost = np.asarray(np.isnan(y).any(axis=1))
        stress[index] = np.where(is_lost[:, None], np.nan, rows[:, equations.stress])
        is_unbounded[index] = is_lost & (overflowed and bool(law.conformation))
        if is_lost.any():
            said.append(
                f"the start-up of {FLOW_NAMES[flow]} at the rate {rate:.4g} "
                f"{'grows past all bounds' if overflowed else 'could not be followed'} "
                f"before the time {time[is_lost].min():.4g}"
            )
    each = np.multiply.outer(rates, np.ones(times.shape))
    return _reading(flow, each, stress.reshape(-1, 4), is_unbounded.ravel()), said


def _history(
    evaluate: Callable[[Floats], tuple[Floats, Floats]], rest: Floats, times: Floats
) -> tuple[Floats, bool]:
    """Return the unknowns (times, unknowns), NaN past any failure, and whether they overflowed."""
    from scipy.integrate import LSODA

    size, found = len(rest), np.where(times[:, None] == 0, rest, np.nan)
    if not size or not times.any():
        return found, False
    solver = LSODA(
        lambda _, y: evaluate(y[None])[0][0, :size],
        0,
        rest,
        times.max(),
        rtol=1e-10,
        atol=1e-24,
        jac=lambda _, y: evaluate(y[None])[1][0, :size, :size],
    )
    for _ in range(_MOST_STEPS):
        solver.step()
        if solver.status == "failed" or not np.abs(solver.y).max() < _OVERFLOW:
            break
        if (passed := (times > solver.t_old) & (times <= solver.t)).any():
            found[passed] = solver.dense_output()(times[passed]).T
        if solver.status == "finished":
            break
    return found, bool(np.abs(solver.y).max() >= _OVERFLOW)


@np.errstate(all="ignore")
def steady_reading(
    law: Law, values: Mapping[str, float], rates: Floats, flow: str
) -> tuple[Reading, list[str]]:
    """Return the steady stresses, and a sentence on each way in which some rates have none."""
    equations, rate = equations_of(law), rates.ravel()
    size = equations.size
    steady = settle(equations, flow, rate, values, rest_unknowns(equations, values, len(rate)))
    is_found = np.isfinite(steady.stress).all(axis=1)
    is_unstable = np.zeros(len(rate), dtype=bool)
    if size:
        jacobian = equations.evaluate(flow, rate, steady.unknowns, values)[1][:, :size, :size]
        growth = np.linalg.eigvals(np.where(np.isfinite(jacobian), jacobian, 0))
        is_unstable = is_found & (growth.real.max(axis=1) > 1e-8 * np.abs(growth).max(axis=1))
    name, grows = FLOW_NAMES[flow], "the stress" if law.conformation else "a state"
    faults = {
        f"there is no steady {name} at {{}}: {grows} grows without bound": steady.is_unbounded,
        f"no steady {name} was found at {{}}": ~is_found & ~steady.is_unbounded,
        f"steady {name} is unstable at {{}}, so the fluid does not settle there": is_unstable,
    }
    said = [text.format(_rates_text(rate[at])) for text, at in faults.items() if at.any()]
    return _reading(flow, rates, steady.stress, steady.is_unbounded & bool(law.conformation)), said


def _reading(flow: str, rate: Floats, stress: Floats, is_unbounded: Bools) -> Reading:
    """Return the reading, in the shape of `rate`, of stresses (n, 4)."""
    first = np.where(is_unbounded, np.inf, stress[:, XX] - stress[:, YY])
    main = np.where(is_unbounded, np.inf, stress[:, XY]) if flow == "shear" else first.copy()
    results = main / rate.ravel(), main, first, stress[:, YY] - stress[:, ZZ]
    return Reading(*(own.reshape(rate.shape)[()] for own in results))


def _warned(reading: Reading, faults: list[str]) -> Reading:
    for fault in faults:
        log.warning(fault)
    return reading


def _rates_text(rates: Floats) -> str:
    low, high = rates.min(), rates.max()
    return f"the rate {low:.4g}" if low == high else f"rates from {low:.4g} to {high:.4g}"


def _positive(given: ArrayLike, key: str) -> Floats:
    numbers = real_numbers(given, key)
    if (numbers <= 0).any():
        raise InputError(f"{key}: each must be above zero, and not {numbers.min():g}")
    return numbers


def _known(flow: str) -> str:
    if not isinstance(flow, str) or flow not in FLOWS:
        raise InputError(f"unknown flow {excerpt(str(flow))}; {did_you_mean(str(flow), [*FLOWS])}")
    return flow

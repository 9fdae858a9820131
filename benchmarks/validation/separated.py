"""The exact fields of SolCx and SolKz, by separation of variables.

With the stream function F(s) sin(k t), where the viscosity eta depends on s alone, the velocity is
(k F cos(k t), -F' sin(k t)) along (s, t). A force (a(s) cos(k t), b(s) sin(k t)) then needs
(eta M)'' + k^2 eta M - 4 k^2 (eta F')' = b' + k a, with M = F'' + k^2 F. Free slip makes F and F''
vanish at both ends.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from rheoforge.arrays import Floats

Complexes = NDArray[np.complex128]


def solcx(points: Floats) -> tuple[Floats, Floats]:
    """The velocity and the pressure."""
    k, (x, y) = np.pi, points.T

    def terms(s: Floats, eta: float) -> Floats:
        """The velocities' and tractions' factors (4, 5, n), for four free terms and the forced."""
        n = np.arange(4)[:, None]
        free = [
            own
            for r in (k, -k)
            for own in (r**n * np.exp(r * s), (r**n * s + n * r ** (n - 1.0)) * np.exp(r * s))
        ]
        forced = -(k**n) * np.sin(k * s + n * np.pi / 2) / (4 * k**3)
        f = np.stack([*free, forced], axis=1) / eta
        return np.array([f[0], f[1], eta * (f[2] + k**2 * f[0]), eta * (f[3] - 3 * k**2 * f[1])])

    soft, stiff = terms(np.array([0, 0.5]), 1), terms(np.array([1, 0.5]), 1e6)
    system = np.zeros((8, 10))
    system[:2, :5], system[2:4, 5:] = soft[::2, :, 0], stiff[::2, :, 0]
    system[4:, :5], system[4:, 5:] = soft[:, :, 1], -stiff[:, :, 1]
    shares = np.linalg.solve(np.delete(system, [4, 9], axis=1), -system[:, [4, 9]].sum(axis=1))
    halves = (
        np.append(own, 1) @ terms(x, eta) for own, eta in ((shares[:4], 1), (shares[4:], 1e6))
    )
    f, slope, _, normal = np.where(x < 0.5, *halves)
    velocity = np.column_stack([k * f * np.cos(k * y), -slope * np.sin(k * y)])
    eta = np.where(x < 0.5, 1, 1e6)
    return velocity, ((normal - np.cos(k * x)) / k + 2 * k * eta * slope) * np.cos(k * y)


def solkz(points: Floats) -> tuple[Floats, Floats]:
    """The velocity and the pressure. F is a sum of exponentials, as eta is exp(c y)."""
    k, c, (x, y) = 3 * np.pi, np.log(1e6), points.T
    r = np.polynomial.Polynomial([0, 1])
    operator = ((r + c) ** 2 + k**2) * (r**2 + k**2) - 4 * k**2 * r * (r + c)
    roots, forced = operator.roots(), 2j - c
    rates, size = np.append(roots, forced), -1j * k / operator(forced)
    ends = np.array([rates**n * np.exp(rates * s) for s in (0, 1) for n in (0, 2)])
    sizes = np.append(np.linalg.solve(ends[:, :4], -size * ends[:, 4]), size)

    def total(factors: Complexes) -> Floats:
        return np.asarray((np.exp(np.outer(y, rates)) @ (sizes * factors)).real)

    velocity = np.column_stack([-total(rates) * np.sin(k * x), k * total(rates**0) * np.cos(k * x)])
    pressure = total((rates + c) * (rates**2 + k**2) - 2 * k**2 * rates) * np.exp(c * y) / k
    return velocity, pressure * np.cos(k * x)

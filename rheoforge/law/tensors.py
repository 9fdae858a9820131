"""This module reduces a tensor law to its least favourable flow curve, by sampling it."""

from __future__ import annotations

import math

import numpy as np

from rheoforge.abi import DEVIATORS
from rheoforge.arrays import Floats
from rheoforge.law.curves import DECADES, Samples, Values
from rheoforge.law.law import Law

_RATES = np.logspace(-DECADES, DECADES, 8 * DECADES + 1)
_DIRECTIONS = 96
_TRACE_FREE = np.array(DEVIATORS)  # the first two span planar flows


def worst_samples(law: Law, values: Values) -> Samples:
    """Return at each rate the least viscosity and the least stiffness, over all directions.

    The stiffness is the least eigenvalue of the symmetric part, as a share of the largest.
    """
    strain = (_RATES[:, None, None] / math.sqrt(2) * _directions()).reshape(-1, 6)
    stress, tangent = law.kernel().tensor(strain, values)
    viscosity = (stress * strain).sum(axis=1) / (2 * np.square(strain).sum(axis=1))
    tangent = _TRACE_FREE @ (tangent + tangent.transpose(0, 2, 1)) @ _TRACE_FREE.T
    finite = np.isfinite(tangent).all(axis=(1, 2))
    eigenvalues = np.linalg.eigvalsh(tangent[finite])
    stiffness = np.full(len(strain), np.nan)
    stiffness[finite] = eigenvalues[:, 0] / np.abs(eigenvalues).max(axis=1)
    shape = (len(_RATES), _DIRECTIONS)
    return Samples(
        _RATES, viscosity.reshape(shape).min(axis=1), stiffness.reshape(shape).min(axis=1)
    )


def _directions() -> Floats:
    """Return unit strain rates (n, 6): planar ones, the other basis tensors, and random ones."""
    angle = np.arange(24) * math.pi / 12
    planar = np.pad(np.column_stack([np.cos(angle), np.sin(angle)]), [(0, 0), (0, 3)])
    chosen = np.vstack([planar, np.eye(5)[2:], -np.eye(5)[2:]])
    random = np.random.default_rng(0).normal(size=(_DIRECTIONS - len(chosen), 5))
    random /= np.linalg.norm(random, axis=1, keepdims=True)
    directions: Floats = np.vstack([chosen, random]) @ _TRACE_FREE
    return directions

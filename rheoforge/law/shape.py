"""This module finds the shear rates at which a flow curve falls, is flat, jumps or has no value."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from rheoforge.abi import DEVIATORS
from rheoforge.arrays import Floats
from rheoforge.law import curves
from rheoforge.law.curves import DECADES, Range, Samples, Values
from rheoforge.law.law import Law
from rheoforge.law.roots import several_stresses

_FLAT = 1e-13  # a log-slope of the stress that is zero to round-off
# A tensor law is sampled at each of these rates, in each of this many directions.
_RATES = np.logspace(-DECADES, DECADES, 8 * DECADES + 1)
_DIRECTIONS = 96
_RELATION_RATES = np.logspace(-20, 20, 81)
_TRACE_FREE = np.array(DEVIATORS)  # the first two span planar flows


@dataclass(frozen=True)
class Shape:
    """A shape lists the ranges of shear rate in which a flow curve does not rise smoothly."""

    falling: list[Range]
    flat: list[Range]
    unusable: list[Range]  # the viscosity is negative, or not a number
    jumps: list[float]
    several: str  # a sentence, if a relation has several stresses for one rate

    @property
    def rises(self) -> bool:
        """Whether the stress rises at every rate, with or without jumps."""
        return not (self.falling or self.flat or self.unusable or self.several)


def shape_of(law: Law, values: Values) -> Shape:
    """Return the shape of a law's flow curve. For a tensor law, take the least favourable one."""
    samples = _worst_samples(law, values) if law.is_tensor else curves.sample(law, values)
    falling, flat, unusable = (
        [curves.rates_of(law, values, found) for found in ranges]
        for ranges in (samples.falling(), _flat(samples, law), _unusable(samples))
    )
    jumps = [] if law.is_tensor else _jumps(law, values, samples)
    several = ""
    if law.form == "relation" and law.parsed:
        # However narrow a fold is, the stress jumps at its end, so the rates just below are tried.
        near_jumps = np.outer(jumps, [0.9, 0.99, 0.999]).ravel()
        rates = np.sort(np.concatenate([_RELATION_RATES, near_jumps]))
        several = several_stresses(law.parsed, values, rates)
    return Shape(falling, flat, unusable, jumps, several)


def _flat(samples: Samples, law: Law) -> list[Range]:
    """Return the ranges in which the curve is level, and does not merely approach a plateau."""
    level = samples.valid & (np.abs(samples.growth) < _FLAT)
    if law.form != "shear_rate":  # there, a zero is a yield stress
        level |= samples.ratio == 0
    steep = samples.valid & (np.abs(samples.growth) > 1e-6) & (np.abs(samples.growth) < 100)
    return [
        (low, high)
        for low, high in samples.ranges(level[:-1] & level[1:])
        if level.all() or steep[_beside(samples, low, high)].any()
    ]


def _unusable(samples: Samples) -> list[Range]:
    """Return the ranges in which the law is negative or undefined, apart from overflow."""
    bad = ~(samples.ratio >= 0)
    moderate = (samples.ratio >= 0) & (samples.ratio < 1e150)
    return [
        (low, high)
        for low, high in samples.ranges(bad[:-1] & bad[1:])
        if bad.all()
        or moderate[_beside(samples, low, high)].any()
        or (samples.ratio[(samples.variable >= low) & (samples.variable <= high)] < 0).any()
    ]


def _beside(samples: Samples, low: float, high: float) -> list[int]:
    """Return the indices of the samples just outside a range."""
    before, after = np.searchsorted(samples.variable, [low, high]) + [-1, 1]
    return [index for index in (before, after) if 0 <= index < len(samples.variable)]


def _jumps(law: Law, values: Values, samples: Samples) -> list[float]:
    """Return the rates at which the curve steps up, however narrow the interval about them."""
    jumps = []
    for index in np.flatnonzero(_unexplained(samples) > 1e-4)[:32]:
        ends = samples.variable[index : index + 2]
        for _ in range(5):
            finer = curves.evaluate(
                curves.explicit(law), values, np.geomspace(ends[0], ends[1], 33)
            )
            worst = np.argmax(np.nan_to_num(_unexplained(finer)))
            ends = finer.variable[worst : worst + 2]
        if _unexplained(finer)[worst] > 1e-4:
            jumps.append(curves.rates_of(law, values, (float(ends[0]), float(ends[1])))[0])
    return jumps


def _unexplained(samples: Samples) -> Floats:
    """Return how much more ln f rises over each interval than the slopes at its ends allow."""
    steepest = np.maximum(samples.growth[:-1], samples.growth[1:])
    return np.asarray(samples.rise() - steepest * np.diff(np.log(samples.variable)))


def _worst_samples(law: Law, values: Values) -> Samples:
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

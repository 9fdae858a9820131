"""This module rebuilds curves and surfaces from samples, and finds their nearest points.

Gmsh's own searches are good to about 1e-7, and are not smooth in the geometry's parameters. These
are good to rounding. Each shape goes on a little beyond its samples. All points are (n, 3).
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.interpolate import BSpline, NdBSpline, make_interp_spline
from scipy.spatial import KDTree

from rheoforge.arrays import Floats

_DEGREE = 5
_MOST_STEPS = 40
_BEYOND = 0.05  # further beyond its samples, a spline may stray
_GAUSS = np.polynomial.legendre.leggauss(3)


class Curve:
    """A curve through samples (n, 3), as a function of the share of its length."""

    at: BSpline

    def __init__(self, samples: Floats) -> None:
        self.samples = samples
        lengths = np.linalg.norm(np.diff(samples, axis=0), axis=1)
        for repeat in range(1 if len(samples) == 2 else 3):  # from chords to arcs
            if repeat:
                steps = np.diff(self.shares)
                places = self.shares[:-1, None] + steps[:, None] * (1 + _GAUSS[0]) / 2
                lengths = np.linalg.norm(self.at(places, 1), axis=2) @ _GAUSS[1] * steps
            self.shares: Floats = np.append(0, lengths.cumsum()) / lengths.sum()
            self.at = make_interp_spline(self.shares, samples, min(_DEGREE, len(samples) - 1))

    def places(self, points: Floats) -> Floats:
        """Return the shares (n,) at which the curve is nearest to the points."""
        first = self.shares[KDTree(self.samples).query(points)[1], None]
        return _nearest(points, first, lambda at, nu: self.at(at[:, 0], nu[0]))[:, 0]

    def nearest(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the nearest points, and the projections (n, 3, 3) across the curve there."""
        shares = self.places(points)
        return self.at(shares), np.eye(3) - _outer(self.at(shares, 1))


class Plane:
    """A plane through the corners (2, 2, 3) of a parallelogram."""

    def __init__(self, samples: Floats) -> None:
        self.origin = samples[0, 0]
        self.across = _outer(np.cross(samples[1, 0] - self.origin, samples[0, 1] - self.origin))

    def nearest(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the nearest points, and the projections (n, 3, 3) on the normals there."""
        feet = points - (points - self.origin) @ self.across
        return feet, np.broadcast_to(self.across, (len(points), 3, 3))


class Turned:
    """A cylinder, cone, sphere or torus: a line or a circle that is turned about an axis.

    The samples (3, 2 or 3, 3) are two points of the line, or three of the circle that lie a quarter
    turn apart, at the angles 0, 90 and 180 degrees about the axis.
    """

    def __init__(self, samples: Floats) -> None:
        centres = (samples[0] + samples[2]) / 2
        spokes = samples[:2] - centres
        widest = np.linalg.norm(spokes[0], axis=1).argmax()
        self.origin, outward = centres[widest], _unit(spokes[0, widest])
        self.axis = np.cross(outward, _unit(spokes[1, widest]))
        self.profile = (samples[0] - self.origin) @ np.array([outward, self.axis]).T

    def nearest(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the nearest points, and the projections (n, 3, 3) on the normals there."""
        heights = (points - self.origin) @ self.axis
        spokes = points - self.origin - heights[:, None] * self.axis
        flat = np.column_stack([np.linalg.norm(spokes, axis=1), heights])
        first, last = self.profile[[0, -1]]
        if len(self.profile) == 2:
            normals = np.broadcast_to(_unit(last - first)[::-1] * [1, -1], flat.shape)
            gaps = (flat - first) @ normals[0]
        else:
            normals = _unit(reach := flat - (first + last) / 2)
            gaps = np.linalg.norm(reach, axis=1) - np.linalg.norm(last - first) / 2
        normals = normals[:, :1] * _unit(spokes) + normals[:, 1:] * self.axis
        return points - gaps[:, None] * normals, _outer(normals)


class Patch:
    """Any other surface, as a spline through a grid of samples (m, m, 3) over the unit square."""

    def __init__(self, samples: Floats) -> None:
        self.samples = samples

    @cached_property
    def at(self) -> NdBSpline:
        """The spline."""
        steps = np.linspace(0, 1, len(self.samples))
        rows = make_interp_spline(steps, self.samples, _DEGREE)
        both = make_interp_spline(steps, rows.c.swapaxes(0, 1), _DEGREE)
        return NdBSpline((rows.t, both.t), both.c.swapaxes(0, 1), _DEGREE)

    def places(self, points: Floats) -> Floats:
        """Return the places (n, 2) at which the surface is nearest to the points."""
        found = KDTree(self.samples.reshape(-1, 3)).query(points)[1]
        first = np.column_stack(np.divmod(found, len(self.samples))) / (len(self.samples) - 1)
        first = first.clip(1e-3, 1 - 1e-3)  # a side may have shrunk to a point
        return _nearest(points, first, lambda at, nu: self.at(at, nu=nu))

    def nearest(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the nearest points, and the projections (n, 3, 3) on the normals there."""
        places = self.places(points)
        normals = np.cross(self.at(places, nu=(1, 0)), self.at(places, nu=(0, 1)))
        return self.at(places), _outer(normals)


Shape = Curve | Plane | Turned | Patch


def surface_of(samples: Floats) -> Shape:
    """Return the surface that has these samples, whose number tells its kind."""
    kinds: dict[int, type[Shape]] = {2: Plane, 3: Turned}
    return kinds.get(len(samples), Patch)(samples)


def _nearest(
    points: Floats, places: Floats, at: Callable[[Floats, tuple[int, ...]], Floats]
) -> Floats:
    """Improve the `places` (n, d) that are nearest to the points, by Gauss and Newton's method.

    `at` gives the shape's derivative of an order (d,) at some places.
    """
    unit = np.eye(places.shape[1], dtype=int)
    for _ in range(_MOST_STEPS):
        tangents = np.stack([at(places, tuple(order)) for order in unit], axis=1)
        misses = points - at(places, (0,) * len(unit))
        metric = tangents @ tangents.swapaxes(1, 2)
        metric += 1e-14 * metric.trace(axis1=1, axis2=2)[:, None, None] * unit
        steps = np.linalg.solve(metric, tangents @ misses[..., None])[..., 0]
        places = (places + steps).clip(-_BEYOND, 1 + _BEYOND)
        if abs(steps).max(initial=0) < 1e-13:
            break
    return places


def _unit(vectors: Floats) -> Floats:
    return np.asarray(vectors / np.linalg.norm(vectors, axis=-1, keepdims=True).clip(1e-300))


def _outer(vectors: Floats) -> Floats:
    """Return the projections (..., 3, 3) on the directions of `vectors` (..., 3)."""
    units = _unit(vectors)
    return units[..., :, None] * units[..., None, :]

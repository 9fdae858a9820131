"""This module checks the arguments of `extrude`, whose surfaces may be formulas."""

from __future__ import annotations

from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from rheoforge.arrays import Floats
from rheoforge.errors import InputError, excerpt, located
from rheoforge.formula.evaluation import COORDINATES
from rheoforge.formula.quantity import Field, Quantity, Value, point_text
from rheoforge.runtime.mesh.extrusion import columns, section
from rheoforge.runtime.mesh.mesh import Mesh
from rheoforge.runtime.mesh.point_values import point_values
from rheoforge.runtime.native import machine

_BYTES = 400  # a lower bound on the memory that building takes, for each side of each cell
# A thickness below this share of the greatest is zero. A root of round-off is about this large.
_MARGIN = 1e-7


def extrude(
    base: Mesh | ArrayLike,
    bottom: Value | ArrayLike,
    top: Value | ArrayLike,
    layers: int | ArrayLike,
) -> Mesh:
    """Generate a mesh of vertical columns between two surfaces, such as a glacier's bed and top.

    The surfaces are the sides "bottom" and "top". The base's own sides, regions and fields carry
    over, but its "bottom" and "top" become "front" and "back", as in a 3D box. A section's ends are
    "left" and "right". Cells narrow to an edge or a point where the surfaces meet, and a column
    with no thickness anywhere is left out.

    Args:
        base: A 2D mesh, for a 3D result; or increasing positions x (n,), for a 2D section.
        bottom: The height of the lower surface: a number, a formula of `x` and `y`, a function of
            points, a point `Field` of the base, or an array with a value at each of its points.
        top: The height of the upper surface, in the same forms.
        layers: The number of equal layers, or the shares of the thickness at which layers meet,
            which increase from 0 to 1.

    Raises:
        InputError: If an argument is invalid, or `top` is below `bottom` somewhere.

    Example:
        >>> import rheoforge as rf
        >>> slab = rf.extrude(rf.box("quad", [4, 2]), "-x/10", "1 - x/10", layers=3)
        >>> slab.n_cells, list(slab.boundaries)
        (24, ['left', 'right', 'front', 'back', 'bottom', 'top'])
    """
    with located("base"):
        points = _base_points(base)
    low, high = (
        _heights(own, key, base, points) for key, own in (("bottom", bottom), ("top", top))
    )
    thickness = high - low
    margin = _MARGIN * max(thickness.max(), 0) + 1e-14 * np.abs(high).max()
    if thickness.min() < -margin:
        worst = thickness.argmin()
        raise InputError(
            f"top: it is {-thickness[worst]:.3g} below bottom at {point_text(points[worst])}; "
            "where there is no fluid, make the two equal"
        )
    if thickness.max() <= margin:
        raise InputError("top: it is nowhere above bottom")
    high = np.where(thickness > margin, high, low)
    with located("layers"):
        sides = len(base.cell_faces) + 2 * base.n_cells if isinstance(base, Mesh) else 4 * len(low)
        shares = _shares(layers, machine.memory() // (_BYTES * sides))[:, None]
    levels = np.where(shares == 1, high, low + shares * (high - low))
    return columns(base, levels) if isinstance(base, Mesh) else section(points[:, 0], levels)


def _numbers(given: object, rule: str) -> Floats:
    """Return a list of finite numbers as an array (n,), or refuse it with the `rule`."""
    try:
        values = np.asarray(given)
    except (TypeError, ValueError):
        raise InputError(rule) from None
    if values.ndim != 1 or values.dtype.kind not in "fiu":
        raise InputError(rule)
    if (is_bad := ~np.isfinite(values) | np.ma.getmaskarray(np.asanyarray(given))).any():
        raise InputError(f"entry {is_bad.argmax()} (counted from 0) is not a finite number")
    return values.astype(float)


def _base_points(base: object) -> Floats:
    """Return the points (n, 1) of a section's base, or those (n, 2) of a mesh."""
    rule = "expected a plane 2D mesh, or two or more increasing positions x"
    if isinstance(base, Mesh):
        if base.dimension != 2 or base.axisymmetric:
            raise InputError(rule)
        return base.points
    positions = _numbers(base, rule)
    if len(positions) < 2 or (np.diff(positions) <= 0).any():
        raise InputError(rule)
    return positions[:, None]


def _heights(surface: object, key: str, base: object, points: Floats) -> Floats:
    """Return a surface's height (n,) at each of the base's points."""
    if isinstance(surface, list | tuple) or getattr(surface, "ndim", 0) > 0:
        rule = f"an array needs one number for each of the base's {len(points)} points"
        with located(key):
            if len(heights := _numbers(surface, rule)) != len(points):
                raise InputError(f"{rule}, not {len(heights)}")
        return heights
    quantity, axes = Quantity(surface, key), COORDINATES[: points.shape[1]]
    for name in sorted(quantity.names - {*axes}):
        raise InputError(f"{key}: only {' and '.join(axes)} may be named, not {excerpt(name)}")
    fields = point_values(base) if isinstance(base, Mesh) else {}
    if isinstance(quantity.value, Field) and quantity.value.name not in fields:
        raise InputError(f"{key}: the base has no point field {excerpt(quantity.value.name)}")
    return quantity.at(points.copy(), {}, fields.__getitem__)


def _shares(layers: object, most: int) -> Floats:
    """Return the shares (n_layers + 1,) of the thickness below each level."""
    rule = "expected a count of at least 1, or fractions that increase from 0 to 1"
    is_count = isinstance(layers, Integral) and not isinstance(layers, bool)
    count = int(layers) if is_count else len(_numbers(layers, rule)) - 1  # type: ignore[call-overload]
    if count < 1:
        raise InputError(rule)
    if count > most:
        raise InputError(f"at most about {most} layers on this base fit in this machine's memory")
    shares = np.arange(count + 1) / count if is_count else _numbers(layers, rule)
    if max(abs(shares[0]), abs(shares[-1] - 1)) > 1e-12 or (np.diff(shares) <= 0).any():
        raise InputError(rule)
    return np.concatenate([[0], shares[1:-1], [1]])

"""Values that were measured at points, checked against a model whose flow is to match them."""

from __future__ import annotations

import os
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from rheoforge.arrays import Floats, Ints
from rheoforge.errors import InputError, excerpt, located
from rheoforge.formula.evaluation import Formula
from rheoforge.formula.quantity import point_text
from rheoforge.formula.units import in_si
from rheoforge.model.points import as_points
from rheoforge.runtime.mesh.indices import mask
from rheoforge.runtime.mesh.locate import locate
from rheoforge.runtime.mesh.mesh import Mesh

MAX_POINTS = 100_000
# Measured places are rounded, so one may lie outside the mesh by this share of its cell's size.
_REACH = 1e-2
_KINDS = {
    **dict.fromkeys(("speed", "velocity_x", "velocity_y", "velocity_z"), "velocity"),
    **dict.fromkeys(("p", "pressure", "tau", "normal_stress_difference"), "pressure"),
    **dict.fromkeys((f"stress_{ij}" for ij in ("xx", "yy", "zz", "xy", "yz", "xz")), "pressure"),
    **dict.fromkeys(("gdot", "edot", "shear_rate"), "shear_rate"),
    **dict.fromkeys(("T", "temperature"), "temperature"),
    "viscosity": "viscosity",
}


class Misfit(NamedTuple):
    """A formula of the flow, and its measured `values` (n,) at `points` (n, dim), in SI.

    `rows` and `cells` pair the points with the cells that hold them, as `Mesh.locate` does.
    """

    of: Formula
    points: Floats
    values: Floats
    sigma: Floats  # (n,)
    rows: Ints
    cells: Ints
    has_solid: bool  # then the cells are those of the mesh that has the solids


def with_file_read(table: Mapping[str, Any], dimension: int) -> dict[str, Any]:
    """Return a misfit's table with the numbers of its file, if it has one, in place of that."""
    if "file" not in table:
        if "column" in table:
            raise InputError("column: it names a column of `file`; give that too")
        return dict(table)
    if "points" in table or "values" in table:
        raise InputError("give either `file`, or `points` and `values`")
    if not isinstance(file := table["file"], str | os.PathLike):
        raise InputError("file: expected the name of a CSV file")
    from rheoforge.measured.point_data import read_point_data

    sigma = table.get("sigma")
    is_column = isinstance(sigma, str) and not sigma.lstrip(" +-.")[:1].isdigit()
    names = table.get("column"), sigma if is_column else None
    with located(f"file: {os.path.basename(file)}"):
        points, values, found = read_point_data(file, dimension, _kind(table["of"]), *names)
    sigma = found if is_column or sigma is None else sigma
    return {"of": table["of"], "points": points, "values": values, "sigma": sigma}


def checked_misfit(
    table: Mapping[str, Any],
    of: Formula,
    mesh: Mesh,
    whole: Mesh | None,
    of_solids: Collection[str],
) -> Misfit:
    """Check a table's numbers. With solids, `whole` has them, and `of_solids` has a value there."""
    if "points" not in table or "values" not in table:
        raise InputError("give `points` and `values`, or a `file`")
    with located("points"):
        points = as_points(mesh, table["points"])
        if not 1 <= len(points) <= MAX_POINTS:
            raise InputError(f"expected 1 to {MAX_POINTS} points, not {len(points)}")
    with located("values"):
        values = _numbers(table["values"], _kind(of.text), (len(points),))
    with located("sigma"):
        sigma = np.ones(len(points))
        if (given := table.get("sigma")) is not None:
            sigma *= _numbers(given, _kind(of.text), (), (len(points),), is_difference=True)
        if sigma.min() <= 0:
            raise InputError(f"expected numbers above zero, not {sigma.min():g}")
    has_solid = whole is not None and of.names <= {*of_solids}
    rows, cells = _cells(whole if whole and has_solid else mesh, points)
    if len(lost := points[~mask(len(points), rows)]):
        place = "outside the mesh"
        if whole and len(whole.locate(lost[:1])[0]):
            place = f"in a solid, where {excerpt(of.text)} has no value"
        others = f" ({len(lost)} of the {len(points)} points are amiss)" * (len(lost) > 1)
        raise InputError(f"the point {point_text(lost[0])} lies {place}{others}")
    return Misfit(of, points, values, sigma, rows, cells, has_solid)


def _kind(of: object) -> str | None:
    """Return the kind of quantity that a formula gives, if it is the name of a field."""
    return _KINDS.get(str(of).strip())


def _numbers(
    given: Any, kind: str | None, *shapes: tuple[int, ...], is_difference: bool = False
) -> Floats:
    """Return numbers in SI, which must have one of the `shapes`."""
    if is_difference and any(unit in str(given) for unit in ("C", "F", "degree")):
        raise InputError("it is a difference of temperatures, so give it in K")
    if not isinstance(given, np.ndarray):
        given = in_si(given, kind)
    try:
        numbers = np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise InputError("expected numbers") from None
    if numbers.shape not in shapes:
        count = f"a number for each of the {shapes[-1][0]} points"
        raise InputError(f"expected {'one number or ' * (() in shapes)}{count}, not {numbers.size}")
    if not np.isfinite(numbers).all():
        raise InputError("expected finite numbers")
    return numbers


def _cells(mesh: Mesh, points: Floats) -> tuple[Ints, Ints]:
    """Pair points with their cells, and one that is just outside with the cells next to it."""
    rows, cells = mesh.locate(points)
    if not len(lost := np.flatnonzero(~mask(len(points), rows))):
        return rows, cells
    near, beside = locate(mesh, points[lost], reach=_REACH)
    rows, cells = np.concatenate([rows, lost[near]]), np.concatenate([cells, beside])
    order = np.argsort(rows, kind="stable")
    return rows[order], cells[order]

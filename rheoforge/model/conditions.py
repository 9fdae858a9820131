"""The boundary conditions. Each class takes what the case file's key of the same name takes."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, ClassVar


@dataclass(frozen=True, eq=False)
class Condition:
    """`value` may also be a function of points (n, dim), where it varies along the side.

    `where` picks boundary faces by their centres: a condition such as "y > 0.5", or a function.
    """

    value: Any
    where: Any = None
    key: ClassVar[str]


class Velocity(Condition):
    """The velocity: a list of components, 0, or "exact"."""

    key = "velocity"


class Traction(Condition):
    """The total traction (tau - p I) n: a list of components, "exact", or 0 for a free surface."""

    key = "traction"


class Pressure(Condition):
    """An open end, with the normal traction -value and no tangential velocity."""

    key = "pressure"


class FlowRate(Condition):
    """An open end that takes in `value`, at whatever uniform pressure that needs."""

    key = "flow_rate"


class Slip(Condition):
    """No flow through, and the tangential traction -value u. A formula may use `speed`."""

    key = "slip"


@dataclass(frozen=True, eq=False)
class Periodic(Condition):
    """Paired with the side of that name by a translation, which is found from the mesh.

    If `offset` is given, the translation from this side to that one must be it.
    """

    offset: Any = field(default=None, kw_only=True)
    key = "periodic"

"""A boundary condition as the runtime sees it: faces, a kind, and a function for its data."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from rheoforge.arrays import Floats, Ints

# The kinds of side that fluid crosses with no tangential velocity, and those that bear a load.
OPEN_ENDS = ("pressure", "flow_rate", "resistance")
LOADED = ("traction", "pressure", "resistance")
# From points (n, dim), the cells behind them and the outward normals, to the condition's data.
SideFunction = Callable[[Floats, Ints, Floats], Any]
# From speeds to the slip coefficient beta and d ln beta / d ln speed.
Drag = Callable[[Floats], tuple[Floats, Floats]]


@dataclass(frozen=True, eq=False)
class Side:
    """One condition on a set of boundary faces.

    `data` gives vectors for `velocity`, `traction`, `pressure` and `resistance` (the traction of
    the given pressure), and a `Drag` for `slip`. It is None where they vanish.
    """

    key: str  # what messages call it
    kind: str  # a boundary key of the case file, or "axis"
    faces: Ints
    data: SideFunction | None = None
    inflow: float = 0.0  # of a `flow_rate` side
    resistance: float = 0.0  # of a `resistance` side
    partners: Ints | None = None  # of a `periodic` side, face by face
    is_linear: bool = True  # false where the drag depends on the speed or is pressed
    is_pressed: bool = False  # whether it names the normal stress, and so is a `FormulaDrag`
    wall_velocity: SideFunction | None = None  # of a `slip` side that moves along itself

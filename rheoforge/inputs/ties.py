"""What a case file says beyond its problem's arguments: which values follow which others."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rheoforge.formula.quantity import Quantity
    from rheoforge.inputs.keys import Key
    from rheoforge.model.zones import Region

Names = frozenset[tuple[str, ...]]  # keys within a fluid's table, such as ("parameters", "n")


class Ties:
    """The ties between the values of one problem. One that is built in Python has none.

    Attributes:
        formulas: The numbers that are formulas of the fluid's parameters, such as a box's length;
            and the mesh's lengths that have a unit, and so depend on its scale.
        own: For each region that inherits from the fluid, the keys that it sets for itself.
        lent: Where regions fill the mesh, the first stands in for the fluid. This has that
            region's name, and the keys that the fluid has from it alone.
    """

    def __init__(
        self,
        formulas: Mapping[Key, Quantity] | None = None,
        own: Mapping[str, Names] | None = None,
        lent: Mapping[str, Names] | None = None,
    ) -> None:
        self.formulas, self.own, self.lent = dict(formulas or {}), dict(own or {}), dict(lent or {})

    def after_replacing(
        self, names: Collection[str], old: Mapping[str, Region], new: Mapping[str, Region]
    ) -> Ties:
        """Return the ties that are left once a user has replaced the arguments with these `names`.

        Those of the mesh stay, since the new one may be a finer copy. They are checked when used.
        """
        formulas = {
            key: formula
            for key, formula in self.formulas.items()
            if key[0][0] == "mesh" or {*key[0]}.isdisjoint(names)
        }
        same = [name for name in new if name in old and new[name].fluid is old[name].fluid]
        own, lent = ({n: keys[n] for n in same if n in keys} for keys in (self.own, self.lent))
        return Ties(formulas, own, lent)

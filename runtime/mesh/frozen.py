"""This module makes the arrays and dictionaries of a mesh read-only.

Measures, normals and simplices are computed once from the points, so changing any one array would
leave the others describing a different mesh.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NoReturn, TypeVar

import numpy as np
from numpy.typing import NDArray

_Value = TypeVar("_Value")
_Number = TypeVar("_Number", bound=np.generic)


class FrozenDict(dict[str, _Value]):
    """This dictionary refuses every change. Its `copy()` and `|` give ordinary dictionaries."""

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise TypeError(
            "a Mesh cannot be changed; make another with Mesh.from_arrays, or give it other "
            "names or fields with dataclasses.replace(mesh, regions=mesh.regions | {...})"
        )

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[type, tuple[dict[str, _Value]]]:
        return FrozenDict, (dict(self),)


def sealed(array: NDArray[_Number]) -> NDArray[_Number]:
    """Make an array read-only in place, with the array that it views. The caller must own both."""
    if isinstance(array.base, np.ndarray):
        array.base.flags.writeable = False
    array.flags.writeable = False
    # NumPy lets an array that owns its memory be made writeable again, but not a view of one.
    return array.view()


def frozen(value: object) -> object:
    """Return a read-only form of an array, or of a dictionary of arrays or texts.

    An array is copied unless it is sealed already, so the caller's own stays free to change.
    """
    if isinstance(value, Mapping):
        return FrozenDict({name: frozen(own) for name, own in value.items()})
    if isinstance(value, str):
        return value
    if isinstance(value, np.ndarray) and isinstance(base := value.base, np.ndarray):
        is_sealed = base.flags.owndata and not (base.flags.writeable or value.flags.writeable)
        if is_sealed and value.flags.c_contiguous:
            return value
    return sealed(np.array(value, order="C"))

"""A solution's way back to its problem, which its derivatives need.

A problem's Python functions may hold earlier solutions, as in a user's own steps in time. If each
solution held its problem, none would ever be freed. So only the latest such solution does, and an
earlier one can be differentiated for as long as the user keeps its problem.
"""

from __future__ import annotations

import weakref
from collections.abc import Mapping, MutableMapping
from typing import ClassVar

from rheoforge.arrays import Floats
from rheoforge.errors import InputError
from rheoforge.formula.evaluation import is_sympy
from rheoforge.formula.quantity import Quantity
from rheoforge.law import Fluid, Law
from rheoforge.model.fingerprint import fingerprint
from rheoforge.model.model import Model
from rheoforge.results.results import Differentiate
from rheoforge.runtime.parallel.agreement import first_difference


class FunctionLink:
    """Calls `differentiate` for a `model` that has Python functions, unless those have changed.

    `keeper` is the problem's table with weak keys, which holds `differentiate` while both live.
    """

    _latest: ClassVar[weakref.ref[FunctionLink] | None] = None

    def __init__(
        self,
        differentiate: Differentiate,
        model: Model,
        keeper: MutableMapping[FunctionLink, object],
    ) -> None:
        self._held: object = differentiate, model
        self._differentiate, self._model = weakref.ref(differentiate), weakref.ref(model)
        self._fingerprint, keeper[self] = fingerprint(model), self._held
        if earlier := self._latest and self._latest():
            earlier._held = None
        FunctionLink._latest = weakref.ref(self)

    def __call__(
        self, paths: list[str], keys: list[str]
    ) -> tuple[dict[str, dict[str, Floats]], list[str]]:
        differentiate, model = self._differentiate(), self._model()
        if not (differentiate and model):
            raise InputError(
                "this solution's problem had Python functions, and has been freed; keep the "
                "problem in a variable until you have the derivatives"
            )
        if changed := first_difference(self._fingerprint, fingerprint(model)):
            raise InputError(
                f"{changed}: its Python function gives other values than in the solve; solve again"
            )
        return differentiate(paths, keys)


def has_functions(argument: object) -> bool:
    """Return whether an argument of a problem, such as its conditions, holds a Python function."""
    if isinstance(argument, float | int | Law) or is_sympy(argument):
        return False
    if isinstance(argument, Quantity):
        return has_functions(argument.value)
    if isinstance(argument, Fluid):
        return has_functions(argument.parameters)
    if isinstance(argument, Mapping | list | tuple):
        entries = argument.values() if isinstance(argument, Mapping) else argument
        return any(map(has_functions, entries))
    is_table = type(argument).__module__.startswith("rheoforge.model.")
    return callable(argument) or (is_table and has_functions(vars(argument)))

"""Frozen data classes that are quick to define.

`dataclass` compiles each method of each class at every start, which takes as long as a small solve.
These classes share their methods, and still suit `dataclasses.replace` and `dataclasses.fields`.
"""

from __future__ import annotations

from dataclasses import MISSING, Field, FrozenInstanceError, dataclass, field, fields
from functools import cache
from inspect import Parameter, Signature
from typing import Any, NoReturn, TypeVar, dataclass_transform

Class = TypeVar("Class")


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(field,))
def record(cls: type[Class]) -> type[Class]:
    """As `dataclass(frozen=True, eq=False)`."""
    cls.__doc__ = cls.__doc__ or cls.__name__  # else `dataclass` inspects the signature for one
    dataclass(init=False, eq=False, repr=False)(cls)
    for name, method in _SHARED.items():
        if name not in vars(cls):
            setattr(cls, name, method)
    return cls


@dataclass_transform(frozen_default=True, field_specifiers=(field,))
def comparable_record(cls: type[Class]) -> type[Class]:
    """As `dataclass(frozen=True)`."""
    for name, method in (("__eq__", _equals), ("__hash__", _hash)):
        setattr(cls, name, method)
    return record(cls)


@cache
def _layout(cls: type) -> tuple[tuple[str, ...], dict[str, Field[Any]]]:
    """The names that may be given by position, and every field."""
    own = fields(cls)
    return tuple(each.name for each in own if not each.kw_only), {each.name: each for each in own}


def _default(own: Field[Any], missing: Any = MISSING) -> Any:
    if own.default_factory is not MISSING:
        return own.default_factory()
    return missing if own.default is MISSING else own.default


def _initialise(self: Any, /, *args: Any, **named: Any) -> None:
    positional, every = _layout(self.__class__)
    given = dict(zip(positional, args, strict=False), **named)
    is_valid = len(given) == len(args) + len(named) and given.keys() <= every.keys()
    for name in every.keys() - given.keys():
        given[name] = _default(every[name])
        is_valid &= given[name] is not MISSING
    if not is_valid:
        try:
            self.__signature__.bind(*args, **named)
        except TypeError as error:
            raise TypeError(f"{type(self).__name__}(): {error}") from None
    vars(self).update(given)
    if hasattr(self, "__post_init__"):
        self.__post_init__()


class _Signature:
    """What `help` and editors show, made only when they ask."""

    def __get__(self, instance: object, owner: type) -> Signature:
        kinds = Parameter.POSITIONAL_OR_KEYWORD, Parameter.KEYWORD_ONLY
        parameters = (
            Parameter(own.name, kinds[own.kw_only is True], default=_default(own, Parameter.empty))
            for own in fields(owner)
        )
        return Signature(sorted(parameters, key=lambda parameter: parameter.kind))


def _refuse_change(self: object, name: str, value: object = None) -> NoReturn:
    raise FrozenInstanceError(f"cannot change the field {name!r} of a {type(self).__name__}")


def _represent(self: Any) -> str:
    shown = (f"{own.name}={getattr(self, own.name)!r}" for own in fields(self) if own.repr)
    return f"{type(self).__qualname__}({', '.join(shown)})"


def _compared(self: Any) -> tuple[Any, ...]:
    return tuple(getattr(self, own.name) for own in fields(self) if own.compare)


def _equals(self: object, other: object) -> Any:
    return _compared(self) == _compared(other) if type(other) is type(self) else NotImplemented


def _hash(self: object) -> int:
    return hash(_compared(self))


_SHARED = {
    "__init__": _initialise,
    "__signature__": _Signature(),
    "__setattr__": _refuse_change,
    "__delattr__": _refuse_change,
    "__repr__": _represent,
}

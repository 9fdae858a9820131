"""Data classes for the solver's own use, which are quick to define."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypeVar, dataclass_transform

Class = TypeVar("Class")


@dataclass_transform(frozen_default=True, eq_default=False)
def record(cls: type[Class]) -> type[Class]:
    """Frozen for the type checker alone. Each method of a data class is compiled at every start."""
    cls.__doc__ = cls.__doc__ or cls.__name__  # else `dataclass` inspects the signature for one
    return dataclass(eq=False, repr=False)(cls)

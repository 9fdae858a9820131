"""The check that all MPI ranks were given one problem. Otherwise they would solve a blend."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from rheoforge.errors import InputError
from rheoforge.runtime.parallel.launch import SEPARATE_TASKS

# Processors of different makes may round a computed array differently.
_ROUNDING = 1e-13


def require_agreement(comm: Any, parts: Mapping[str, object]) -> None:
    """Refuse, on every rank, parts that differ from the first rank's. Every rank must call it.

    A part is named as a message would name it. It is a value, an array, or a list of parts.
    """
    first = comm.bcast(parts if comm.rank == 0 else None)
    for rank, name in enumerate(comm.allgather(first_difference(first, parts))):
        if name is not None:
            raise InputError(
                f"ranks 0 and {rank} were given different problems: they differ in {name}. "
                f"The ranks of one launch share one problem. {SEPARATE_TASKS}"
            )


def first_difference(first: Mapping[str, object], other: Mapping[str, object]) -> str | None:
    """Return the name of a part in which two descriptions differ, if there is one."""
    names = (name for name in {**first, **other} if not _same(first.get(name), other.get(name)))
    return next(names, None)


def _same(first: object, other: object) -> bool:
    if isinstance(first, list) and isinstance(other, list):
        return len(first) == len(other) and all(map(_same, first, other))
    if isinstance(first, np.ndarray) and isinstance(other, np.ndarray):
        if first.shape != other.shape or first.dtype.kind != "f":
            return np.array_equal(first, other)
        noise = _ROUNDING * np.abs(first[np.isfinite(first)]).max(initial=0)
        return np.allclose(first, other, rtol=0, atol=noise, equal_nan=True)
    return type(first) is type(other) and first == other

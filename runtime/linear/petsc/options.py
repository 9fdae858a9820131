"""Calls to PETSc, with default options that give way to the user's."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc
from threadpoolctl import ThreadpoolController

from rheoforge.errors import InputError
from rheoforge.runtime.native.threads import thread_count

_LIBRARIES = ThreadpoolController()  # PETSc has loaded its own by now


@contextmanager
def calling_petsc(defaults: dict[str, Any]) -> Iterator[None]:
    """Set, within a `with` block, the options that the user has not set. Report PETSc's errors.

    MUMPS gets only this rank's threads. Each rank would take all the cores, and spin on them.
    """
    options = PETSc.Options()
    added = [name for name in defaults if not options.hasName(name)]
    for name in added:
        options[name] = defaults[name]
    try:
        with _LIBRARIES.limit(limits=thread_count()):
            yield
    except PETSc.Error as error:
        raise InputError(f"PETSc failed: {_reason(error)}") from None
    finally:
        for name in added:
            del options[name]


def _reason(error: Exception) -> str:
    lines = [line.partition("] ")[2] for line in str(error).splitlines()[1:]]
    return " ".join(line for line in lines if "() at " not in line)[:300] or str(error)[:300]

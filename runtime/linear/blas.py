"""The addresses of the BLAS routines that large fronts use, and control of BLAS's threads.

NumPy's wheels have already loaded the same OpenBLAS that SciPy's would, so NumPy's is tried first:
it costs no import, and starts no second pool of threads.
"""

from __future__ import annotations

import ctypes
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from importlib import import_module

Restore = Callable[[], object]

_ROUTINES = "dgemm", "dsyrk", "sgemm", "ssyrk"


class Blas:
    """The addresses of routines, by name. `limit()` sets one thread and returns its undoing."""

    def __init__(self, routines: dict[str, int], limit: Callable[[], Restore]) -> None:
        self.routines, self._limit = routines, limit
        self._restore: list[Restore] = []
        self._users, self._lock = 0, threading.Lock()

    @contextmanager
    def single_threaded(self) -> Iterator[None]:
        """Keep BLAS on one thread. The setting is global, so the last user restores it."""
        with self._lock:
            if not self._users:
                self._restore.append(self._limit())
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._restore.pop()()


@cache
def find_blas() -> Blas | None:
    """Return NumPy's or SciPy's BLAS. With None, the solver's own kernels do all the work."""
    if sys.byteorder == "little":
        for source in (from_numpy, from_scipy):
            try:
                return source()
            except (AttributeError, ImportError, KeyError, OSError):
                continue
    return None


def one_blas_thread() -> AbstractContextManager[None]:
    """Keep BLAS on one thread: its threads spin after a call, and their number changes rounding."""
    blas = find_blas()
    return blas.single_threaded() if blas else nullcontext()


def from_numpy() -> Blas:
    """Find the OpenBLAS that NumPy's wheel bundles."""
    # A library's handle also finds the symbols of the libraries that it needs.
    library = ctypes.CDLL(import_module("numpy._core._multiarray_umath").__file__)
    get_threads = library.scipy_openblas_get_num_threads64_
    set_threads = library.scipy_openblas_set_num_threads64_

    def limit() -> Restore:
        before = get_threads()
        set_threads(1)
        return lambda: set_threads(before)

    routines = {
        name: ctypes.cast(library[f"scipy_{name}_64_"], ctypes.c_void_p).value or 0
        for name in _ROUTINES
    }
    return Blas(routines, limit)


def from_scipy() -> Blas:
    """Find the BLAS that SciPy exports to Cython."""
    from scipy.linalg import cython_blas
    from threadpoolctl import ThreadpoolController

    api, item = ctypes.pythonapi, ctypes.py_object
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, item)(("PyCapsule_GetName", api))
    open_capsule = ctypes.PYFUNCTYPE(ctypes.c_void_p, item, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", api)
    )
    capsules = vars(cython_blas)["__pyx_capi__"]
    routines = {name: open_capsule(capsules[name], name_of(capsules[name])) for name in _ROUTINES}
    pools = ThreadpoolController().select(user_api="blas")
    return Blas(routines, lambda: pools.limit(limits=1).restore_original_limits)

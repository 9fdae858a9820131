"""Choosing a linear backend."""

from __future__ import annotations

from rheoforge.runtime.linear.direct import DirectBackend
from rheoforge.runtime.linear.system import Backend, Pattern


def make_backend(pattern: Pattern, linear: str) -> Backend:
    """`linear` is "auto", "direct" or "iterative"."""
    return DirectBackend(pattern)

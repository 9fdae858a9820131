"""The command's exit statuses, and the one that each error gives."""

from __future__ import annotations

from rheoforge.errors import InputError, NotConverged, RheoforgeError

FAULT, BAD_INPUT, NOT_CONVERGED, INTERRUPTED, CLOSED_PIPE = 1, 2, 3, 130, 141


def explain(error: Exception) -> tuple[int, str]:
    """Return the exit status for an error, and the message to print in place of a traceback."""
    if isinstance(error, NotConverged):
        return NOT_CONVERGED, str(error)
    if isinstance(error, RheoforgeError):
        return BAD_INPUT if isinstance(error, InputError) else FAULT, str(error)
    if isinstance(error, OSError):
        where = f"{error.filename}: " if error.filename else ""
        return BAD_INPUT, f"{where}{error.strerror or error}"
    if isinstance(error, UnicodeEncodeError) and not error.encoding.startswith("utf"):
        return BAD_INPUT, (
            f"the locale's encoding, {error.encoding}, cannot spell {error.object!a:.200}; "
            "set PYTHONUTF8=1, or use a UTF-8 locale"
        )
    if isinstance(error, MemoryError):
        return BAD_INPUT, "out of memory; use fewer cells or a lower degree"
    return FAULT, (
        f"a fault in rheoforge itself ({type(error).__name__}: {str(error)[:300]}). "
        "Set RHEOFORGE_DEBUG=1 to see where"
    )

"""Saved solutions: NumPy's .npz archive of plain arrays, with a JSON header and no pickle."""

from __future__ import annotations

import json
import os
from typing import TYPE_CHECKING, Any

import numpy as np

from rheoforge import __version__
from rheoforge.errors import InputError, located
from rheoforge.files import writing

if TYPE_CHECKING:
    from rheoforge.solution import Solution

FORMAT, VERSION = "rheoforge solution", 1
_HEADER = "header.json"
_FOREIGN = "this is not a saved solution, or it is damaged"


def save(solution: Solution, path: str | os.PathLike[str]) -> None:
    """Keep the whole solution, with its mesh and fluids, under exactly this name."""
    data, arrays = solution.to_stored()
    header = {"format": FORMAT, "version": VERSION, "writer": __version__, "solution": data}
    members: dict[str, Any] = {**arrays, _HEADER: np.frombuffer(json.dumps(header).encode(), "u1")}
    with writing(path) as draft, open(draft, "wb") as file:
        np.savez(file, **members)


def load(path: str | os.PathLike[str]) -> Solution:
    """The solution that `Solution.save` wrote. Nothing in the file is run."""
    from rheoforge.solution import Solution

    with located(path):
        header, arrays = _read(path)
        if not isinstance(header, dict) or header.get("format") != FORMAT:
            raise InputError(_FOREIGN)
        if header.get("version") != VERSION:
            raise InputError(
                f"it has format version {header.get('version')!r:.20}, and this rheoforge reads "
                f"version {VERSION}; load it with rheoforge {header.get('writer')!s:.20} or later"
            )
        try:
            return Solution.from_stored(header["solution"], arrays)
        except InputError:
            raise
        except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError):
            raise InputError(_FOREIGN) from None


def _read(path: str | os.PathLike[str]) -> tuple[Any, dict[str, Any]]:
    try:
        with open(path, "rb") as file:
            try:
                with np.load(file, allow_pickle=False) as archive:
                    arrays = dict(archive)
                return json.loads(arrays.pop(_HEADER).tobytes()), arrays
            except MemoryError:
                raise InputError("it is damaged, or too large for this machine's memory") from None
            except Exception:  # zipfile and NumPy have a dozen ways to refuse a file
                raise InputError(_FOREIGN) from None
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror or error}") from None

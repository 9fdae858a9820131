"""This module finds a law by its name in the catalogue, or in a user's Python file."""

from __future__ import annotations

import os
import runpy
import sys
from contextlib import redirect_stdout
from pathlib import Path

from rheoforge.errors import InputError, did_you_mean, excerpt
from rheoforge.law.catalogue import laws
from rheoforge.law.fluid import Fluid
from rheoforge.law.law import Law


def find_law(text: str, folder: str | os.PathLike[str] = ".") -> Law:
    """Return the law that a catalogue name or `file.py:name` stands for.

    The file is found from `folder`. The parameters of a Fluid in it become the law's defaults.
    """
    if not isinstance(text, str):
        raise InputError("a law is named by text: a catalogue name, or file.py:name")
    file, colon, name = text.strip().rpartition(":")
    if colon and file.endswith(".py"):
        return _from_file(Path(folder, file), name.strip())
    if name.endswith(".py"):
        raise InputError(f"name the law in {excerpt(text)} too, as in file.py:name")
    key = text.strip().casefold().replace("_", "-").replace(" ", "-")
    if key not in laws:
        raise InputError(f"no law {excerpt(text)} in the catalogue; {did_you_mean(key, laws)}")
    return laws[key]


def _from_file(path: Path, name: str) -> Law:
    if not os.path.isfile(path):
        raise InputError(f"{path}: no such file")
    module = _run(path)
    found = module.get(name)
    if isinstance(found, Law):
        return found
    if isinstance(found, Fluid):
        return _with_defaults(found)
    if name in module:
        raise InputError(f"{path}: {name} must be an rf.Law, not {type(found).__name__}")
    known = [key for key, value in module.items() if isinstance(value, Law | Fluid)]
    raise InputError(f"{path}: no law {excerpt(name)}; {did_you_mean(name, known)}")


def _run(path: Path) -> dict[str, object]:
    """Run the file as an import would. What it prints must not mix with a command's output."""
    folder = str(path.absolute().parent)
    sys.path.insert(0, folder)
    try:
        with redirect_stdout(sys.stderr):
            return runpy.run_path(str(path), run_name="rheoforge_user_laws")
    except SyntaxError as error:
        raise InputError(f"{error.filename or path}, line {error.lineno}: {error.msg}") from None
    except (Exception, SystemExit) as error:
        import traceback

        frames = traceback.extract_tb(error.__traceback__)
        lines = [f", line {frame.lineno}" for frame in frames if frame.filename == str(path)]
        kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
        raise InputError(f"{path}{''.join(lines[-1:])}: {kind}{str(error)[:300]}") from None
    finally:
        if folder in sys.path:
            sys.path.remove(folder)


def _with_defaults(fluid: Fluid) -> Law:
    """Return a copy of the fluid's law, with the fluid's parameters as its defaults."""
    law = Law.from_stored(fluid.law.stored())
    law.defaults = {
        name: quantity.value if isinstance(quantity.value, float) else quantity
        for name, quantity in fluid.parameters.items()
    }
    return law

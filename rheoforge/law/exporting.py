"""This module checks a request to export a law, and hands it to the code generator."""

from __future__ import annotations

import keyword
import re
from collections.abc import Mapping
from typing import Any

from rheoforge.codegen.export.names import in_ascii
from rheoforge.codegen.spec import LawSpec
from rheoforge.errors import InputError, did_you_mean, excerpt
from rheoforge.formula.functions import FUNCTIONS

TARGETS = ("c", "fortran", "ufl", "openfoam")
_LONGEST_NAME = 32
_NAME = re.compile(r"[A-Za-z][A-Za-z0-9]*(_[A-Za-z0-9]+)*")
# A module or a header of such a name would hide something that the exported file needs.
_NEEDED = """
    math ufl iso_fortran_env ieee_arithmetic ieee_value ieee_quiet_nan real64 dp
    abs aint huge merge min real reshape size sqrt sum transpose
    chain curve equal formula is_nan known_sense mandel mismatch not_a_number pieces place
    power_change precedes rest_rate root root_bracket rounded_down slope_at symmetrised weight
"""
_TAKEN = {*_NEEDED.split(), *(name for name, function in FUNCTIONS.items() if function.is_native)}


def exported_files(
    spec: LawSpec, values: Mapping[str, float], target: str, name: str | None, label: str | None
) -> dict[str, str]:
    """Return the files of an export by their paths. The first holds the law, and needs no other.

    `values` holds the parameters that are known. With no `name`, one is made from `label`.
    """
    if target not in TARGETS:
        raise InputError(f"no target {excerpt(str(target))}; {did_you_mean(str(target), TARGETS)}")
    if name is None:
        name = in_ascii(label or "")[:_LONGEST_NAME].rstrip("_")
        name = "law" if _fault(name) else name
    if fault := _fault(name):
        raise InputError(f"the name {excerpt(str(name))} {fault}")
    from rheoforge.codegen.export.sources import source_files

    return source_files(spec, values, target, name)


def refuse_export(states: Mapping[str, object]) -> None:
    """Refuse to export a law that has states, whose equations the files would leave out."""
    for name in states:
        raise InputError(
            f"the law has the state {excerpt(name)}, whose equation cannot be exported; export "
            "the law with no state, so that its name becomes a parameter"
        )


def exported_text(spec: LawSpec, stored: Mapping[str, Any], target: str, name: str | None) -> str:
    """Return the file that holds an exported law, given the law's spec and its stored form."""
    files = exported_files(spec, stored["defaults"], target, name, stored["name"])
    return next(iter(files.values()))


def _fault(name: object) -> str:
    """Return why a name cannot be that of a file, a module and the prefix of functions."""
    if not isinstance(name, str) or not _NAME.fullmatch(name):
        return "must start with a letter, and be ASCII letters and digits with single _ between"
    if len(name) > _LONGEST_NAME:
        return f"is longer than {_LONGEST_NAME} characters"
    if keyword.iskeyword(name) or name.lower() in _TAKEN:
        return "has a meaning in the exported code; choose another"
    return ""

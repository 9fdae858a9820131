"""Solve the flow of any fluid whose constitutive law can be written as a formula."""

from __future__ import annotations

import sys
from importlib import import_module
from typing import TYPE_CHECKING

__version__ = "0.1.0"
__all__ = [
    "D", "Exact", "Field", "FlowRate", "Fluid", "Heat", "InputError", "Law", "Mesh", "NotConverged",
    "Periodic", "Pressure", "Problem", "Region", "Resistance", "RheoforgeError", "Slip", "Solution",
    "Thermal", "Time", "Traction", "Velocity", "box", "check_law", "converge", "edot", "extrude",
    "fit", "gdot", "laws", "load", "p", "read_mesh", "speed", "tau", "x", "y", "z",
]  # fmt: skip

if sys.platform == "win32":
    _ADVICE = (
        "rheoforge does not run on Windows itself. Run `wsl --install` in PowerShell, "
        "and install rheoforge in the Linux (WSL) that this gives"
    )
    if sys.argv[0] == "-m" or sys.argv[0].lower().removesuffix(".exe").endswith("rheoforge"):
        print(f"error: {_ADVICE}", file=sys.stderr)  # the command shows no traceback
        sys.exit(2)
    raise ImportError(_ADVICE)

if TYPE_CHECKING:
    from rheoforge.errors import InputError, NotConverged, RheoforgeError
    from rheoforge.formula.quantity import Field
    from rheoforge.formula.symbols import D, edot, gdot, p, speed, tau, x, y, z
    from rheoforge.law import Fluid, Law
    from rheoforge.law.catalogue import laws
    from rheoforge.model.columns import extrude
    from rheoforge.model.conditions import (
        FlowRate,
        Periodic,
        Pressure,
        Resistance,
        Slip,
        Thermal,
        Traction,
        Velocity,
    )
    from rheoforge.model.exact import Exact
    from rheoforge.model.heat import Heat
    from rheoforge.model.time import Time
    from rheoforge.model.zones import Region
    from rheoforge.problem import Problem
    from rheoforge.rheometry.check import check_law
    from rheoforge.rheometry.fit import fit
    from rheoforge.runtime.mesh.boxes import box
    from rheoforge.runtime.mesh.mesh import Mesh
    from rheoforge.runtime.mesh.read import read_mesh
    from rheoforge.solution import Solution, load
    from rheoforge.study.refinement import converge
else:
    # Names load on first use, so that a run pays only for the modules that it needs.
    _MODULES = {
        "errors": "InputError NotConverged RheoforgeError",
        "formula.quantity": "Field",
        "formula.symbols": "D edot gdot p speed tau x y z",
        "law": "Fluid Law",
        "law.catalogue": "laws",
        "model.columns": "extrude",
        "model.conditions": "FlowRate Periodic Pressure Resistance Slip Thermal Traction Velocity",
        "model.exact": "Exact",
        "model.heat": "Heat",
        "model.time": "Time",
        "model.zones": "Region",
        "problem": "Problem",
        "rheometry.check": "check_law",
        "rheometry.fit": "fit",
        "runtime.mesh.boxes": "box",
        "runtime.mesh.mesh": "Mesh",
        "runtime.mesh.read": "read_mesh",
        "solution": "Solution load",
        "study.refinement": "converge",
    }
    _HOME = {name: module for module, names in _MODULES.items() for name in names.split()}

    def __getattr__(name: str) -> object:
        if name not in _HOME:
            raise AttributeError(f"module 'rheoforge' has no attribute {name!r}")
        return getattr(import_module(f"rheoforge.{_HOME[name]}"), name)

    def __dir__() -> list[str]:
        return __all__

"""Creeping flow of any fluid whose constitutive law can be written as a formula."""

from __future__ import annotations

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Names load on first use, so that a run pays only for the modules that it needs.
_MODULES = {
    "rheoforge.errors": ("InputError", "NotConverged", "RheoforgeError"),
    "rheoforge.law": ("Fluid", "Law"),
    "rheoforge.law.catalogue": ("laws",),
    "rheoforge.formula.symbols": ("D", "edot", "gdot", "p", "speed", "tau", "x", "y", "z"),
    "rheoforge.formula.quantity": ("Field",),
    "rheoforge.model.exact": ("Exact",),
    "rheoforge.model.conditions": (
        "FlowRate",
        "Periodic",
        "Pressure",
        "Slip",
        "Traction",
        "Velocity",
    ),
    "rheoforge.problem": ("Problem",),
    "rheoforge.model.zones": ("Region",),
    "rheoforge.solution": ("Solution",),
    "rheoforge.output.store": ("load",),
    "rheoforge.rheometry.check": ("check_law",),
    "rheoforge.rheometry.fit": ("fit",),
    "rheoforge.study.refinement": ("converge",),
    "rheoforge.runtime.mesh.mesh": ("Mesh",),
    "rheoforge.runtime.mesh.boxes": ("box",),
    "rheoforge.runtime.mesh.read": ("read_mesh",),
}
_HOME = {name: module for module, names in _MODULES.items() for name in names}
__all__ = sorted(_HOME)


def __getattr__(name: str) -> Any:
    if name not in _HOME:
        raise AttributeError(f"module 'rheoforge' has no attribute {name!r}")
    return getattr(import_module(_HOME[name]), name)


def __dir__() -> list[str]:
    return __all__

"""From a cell specification to loaded kernels. Jinja is imported only when the cache is cold."""

from __future__ import annotations

from functools import cache, partial

from rheoforge.abi import CellSpec
from rheoforge.kernels.laws import generator_fingerprint
from rheoforge.runtime.hho.basis import CellKernels
from rheoforge.runtime.native.cache import cached_text, load_all
from rheoforge.runtime.native.library import (
    Library,
    load_library,
    template_text,
    with_shared_headers,
)

_HEADERS = ("law_abi.h", "hho/cell_abi.h", "hho/dense.h", "flow/flow_abi.h")
_SIMPLICES = ("segment", "triangle", "tetrahedron")


def cell_files(dimension: int, degree: int, axisymmetric: bool = False) -> dict[str, str]:
    """Return every file of the cell kernels, by name, for the default stabilisation."""
    spec = CellSpec(dimension, degree, axisymmetric)
    return with_shared_headers(_files("geometry", spec) | _files("flow", spec))


@cache
def cell_kernels(spec: CellSpec) -> CellKernels:
    """Load the cell kernels, compiling them if the cache has none."""
    geometry, flow = load_all([partial(_load, unit, spec) for unit in ("geometry", "flow")])
    return CellKernels(spec, geometry, flow)


def _files(unit: str, spec: CellSpec) -> dict[str, str]:
    def generate() -> str:
        from rheoforge.codegen.cell import cell_source

        return cell_source(unit, spec)

    files = {f"{unit}.c": cached_text(unit, repr(spec) + generator_fingerprint(), generate)}
    files |= {path.split("/")[-1]: template_text(path) for path in _HEADERS}
    if unit == "geometry":
        for name in _SIMPLICES[spec.dimension - 2 : spec.dimension]:
            files[f"reference_{name}.h"] = template_text(f"reference_{name}.h", "generated")
    return files


def _load(unit: str, spec: CellSpec) -> Library:
    files = _files(unit, spec)
    name = f"{unit}-{spec.dimension}d-degree{spec.degree}"
    return load_library(name, files, files["cell_abi.h"] + files["flow_abi.h"])

"""From a law to its loaded kernel. SymPy and Jinja are imported only when the cache is cold."""

from __future__ import annotations

import os
import platform
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

from rheoforge import codegen, templates
from rheoforge.files import file_bytes
from rheoforge.runtime.hho.derivative_kernel import DerivativeKernel
from rheoforge.runtime.hho.law_kernel import DECLARATIONS, LawKernel
from rheoforge.runtime.native.cache import cached_text, digest
from rheoforge.runtime.native.library import Library, load_library, template_text

if TYPE_CHECKING:
    from rheoforge.formula.evaluation import Formula
    from rheoforge.law import Law

_HEADERS = ("law_abi.h", "law/law_lanes.h", "law/law_wide.h")
# The modules of this package that also have a say in the generated text.
_SOURCES = (
    "../abi.py",
    "../formula/evaluation.py",
    "../formula/syntax.py",
    "../formula/convert.py",
    "../law/law.py",
    "../law/table.py",
)
# Beyond this many lines, inlining and optimising would take longer than the solve.
_LONG_SOURCE = 2500


@cache
def generator_fingerprint() -> str:
    """A hash of the code generator and its templates, for the keys of cached text."""
    paths = [os.path.join(os.path.dirname(__file__), name) for name in _SOURCES]
    for package in (codegen, templates):
        for folder, children, names in os.walk(package.__path__[0]):
            children[:] = sorted(set(children) - {"__pycache__"})
            sources = (name for name in names if name.endswith((".py", ".j2", ".c", ".h")))
            paths += [os.path.join(folder, name) for name in sorted(sources)]
    return digest(map(file_bytes, paths))


def law_files(law: Law, *, every_derivative: bool = False) -> dict[str, str]:
    """The C of a law, by file name. A solve needs no derivative but the one by the pressure."""
    if law.name and not every_derivative:
        from rheoforge.law.catalogue import laws

        if law.name in laws and laws[law.name].identity() == law.identity():
            return _with_headers("law", template_text(_shipped_name(law), "generated"))
    key = repr((law.identity(), every_derivative))
    return _files("law", key, lambda: _law_source(law, every_derivative))


def shipped_files() -> dict[str, str]:
    """What belongs in generated/, by file name, derived afresh."""
    from rheoforge.codegen.reference import reference_headers
    from rheoforge.law.catalogue import laws

    sources = {_shipped_name(law): _law_source(law, False) for law in laws.values()}
    return sources | reference_headers()


def law_kernel(law: Law) -> LawKernel:
    def load(every_derivative: bool) -> Library:
        files = law_files(law, every_derivative=every_derivative)
        return load_library("law", files, DECLARATIONS, _flags(files["law.c"]))

    return LawKernel(law.inputs, law.is_tensor, load)


def derivative_kernel(
    formulas: Sequence[Formula],
    definitions: Mapping[str, Formula],
    parameters: Sequence[str],
    dimension: int,
) -> DerivativeKernel:
    """The derivatives in space of formulas, which may name `definitions` and uniform `parameters`.

    Each definition comes after those that it names.
    """

    def generate() -> str:
        from rheoforge.codegen.derivatives import derivatives_source

        return derivatives_source(formulas, definitions, parameters, dimension)

    texts = [[formula.text for formula in group] for group in (formulas, definitions.values())]
    key = repr((texts, list(definitions), list(parameters), dimension))
    files = _files("derivatives", key, generate)
    flags = _flags(files["derivatives.c"])
    library = load_library("derivatives", files, DerivativeKernel.DECLARATIONS, flags)
    return DerivativeKernel(library, len(formulas), dimension)


def _files(name: str, key: str, generate: Callable[[], str]) -> dict[str, str]:
    return _with_headers(name, cached_text(name, key + generator_fingerprint(), generate))


def _law_source(law: Law, every_derivative: bool) -> str:
    from rheoforge.codegen.law import law_source

    return law_source(law, [name for name in law.inputs if every_derivative or name == "p"])


def _shipped_name(law: Law) -> str:
    return f"law_{law.name}.c".replace("-", "_")


def _with_headers(name: str, source: str) -> dict[str, str]:
    return {f"{name}.c": source} | {Path(path).name: template_text(path) for path in _HEADERS}


def _flags(source: str) -> tuple[str, ...]:
    """Link glibc's vector functions where there are any."""
    library, version = platform.libc_ver()
    long = source.count("\n") > _LONG_SOURCE
    flags = ("-Og", "-DRF_LONG_FORMULA") if long else ("-ftree-slp-vectorize",)
    if library != "glibc" or platform.machine() != "x86_64":
        return flags
    minor = int(version.split(".")[1])
    return (*flags, f"-DRF_LIBMVEC={minor}", "-lmvec") if minor >= 22 else flags

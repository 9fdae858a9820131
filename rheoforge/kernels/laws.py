"""This module finds or generates the C of a law, and loads it.

SymPy and Jinja are imported only if the C is neither shipped in generated/ nor in the cache.
"""

from __future__ import annotations

import json
import platform
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path

from rheoforge import abi, codegen, formula, templates
from rheoforge.codegen.spec import LawSpec
from rheoforge.formula.evaluation import Formula
from rheoforge.formula.syntax import Node
from rheoforge.runtime.hho.derivative_kernel import DerivativeKernel
from rheoforge.runtime.hho.law_kernel import LawKernel
from rheoforge.runtime.native.cache import cached_text, digest
from rheoforge.runtime.native.compiler import find_compiler
from rheoforge.runtime.native.libmvec import libmvec_version
from rheoforge.runtime.native.library import Library, load_library, template_text

# The file of generated/ that gives the name of each shipped law's C, by the key of its LawSpec.
SHIPPED_INDEX = "index.json"
_HEADERS = ("law_abi.h", "law/law_lanes.h", "law/law_extended.h")
# Beyond this many lines, inlining and optimising would take longer than the solve.
_LONG_SOURCE = 2500


@cache
def generator_fingerprint() -> str:
    """Return a hash of every file that decides generated text, for the keys of the cache."""
    paths = [Path(abi.__file__)]
    for package in (formula, codegen, templates):
        files = Path(package.__path__[0]).rglob("*")
        paths += sorted(path for path in files if path.suffix in (".py", ".j2", ".c", ".h"))
    return digest(path.read_bytes() for path in paths)


def law_source(spec: LawSpec) -> str:
    """Generate the C of a law afresh. A table needs no SymPy."""
    if spec.tree is None:
        from rheoforge.codegen.rendering import render

        return render("law/table.c.j2", pieces=spec.pieces)
    from rheoforge.codegen.law import formula_source

    return formula_source(spec)


def law_files(spec: LawSpec) -> dict[str, str]:
    """Return the C of a law and its headers, by file name."""
    key = spec.key()
    if shipped := json.loads(template_text(SHIPPED_INDEX, "generated")).get(key):
        return _with_headers("law", template_text(shipped, "generated"))
    return _cached_files("law", key, lambda: law_source(spec))


def law_kernel(spec: LawSpec) -> LawKernel:
    """Compile a law unless the cache has it, and load it."""
    same = spec
    # A constant viscosity of any name has the C of the catalogue's, which is shipped.
    if spec.form == "viscosity" and spec.tree and spec.tree.op == "name" and spec.parameters:
        same = replace(spec, tree=Node("name", name="mu"), inputs=("mu",))

    def load(derivatives: tuple[str, ...]) -> Library:
        own = tuple(same.inputs[spec.inputs.index(name)] for name in derivatives)
        return _load("law", law_files(replace(same, derivatives=own)))

    return LawKernel(spec.inputs, spec.derivatives, spec.is_tensor, load)


def derivative_kernel(
    formulas: Sequence[Formula],
    definitions: Mapping[str, Formula],
    parameters: Sequence[str],
    dimension: int,
) -> DerivativeKernel:
    """Compile and load the derivatives in space of formulas, of which the first are a velocity.

    The formulas may name the uniform `parameters` and the `definitions`. Each definition comes
    after those that it names.
    """

    def generate() -> str:
        from rheoforge.codegen.derivatives import derivatives_source

        return derivatives_source(formulas, definitions, parameters, dimension)

    texts = [[each.text for each in group] for group in (formulas, definitions.values())]
    key = repr((texts, list(definitions), list(parameters), dimension))
    library = generated_library("derivatives", key, generate)
    return DerivativeKernel(library, len(formulas), dimension)


def generated_library(
    name: str, key: str, generate: Callable[[], str], header: str = "law_abi.h"
) -> Library:
    """Load the C that `generate` returns. It is called only if the cache lacks this `key`.

    `header` is the file under templates/ that declares the library's functions.
    """
    files = _cached_files(name, key, generate) | {Path(header).name: template_text(header)}
    return _load(name, files, Path(header).name)


def _cached_files(name: str, key: str, generate: Callable[[], str]) -> dict[str, str]:
    return _with_headers(name, cached_text(name, key + generator_fingerprint(), generate))


def _with_headers(name: str, source: str) -> dict[str, str]:
    return {f"{name}.c": source} | {Path(path).name: template_text(path) for path in _HEADERS}


def _load(name: str, files: Mapping[str, str], header: str = "law_abi.h") -> Library:
    return load_library(name, files, files[header], _flags(files[f"{name}.c"]))


def _flags(source: str) -> tuple[str, ...]:
    """Return the compiler's flags, which link glibc's vector functions where there are any."""
    long = source.count("\n") > _LONG_SOURCE
    flags = ("-Og", "-DRF_LONG_FORMULA") if long else ("-ftree-slp-vectorize",)
    library, version = platform.libc_ver()
    if library != "glibc" or platform.machine() != "x86_64":
        return flags
    minor = libmvec_version(find_compiler(), int(version.split(".")[1]))
    return (*flags, f"-DRF_LIBMVEC={minor}", "-lmvec") if minor else flags

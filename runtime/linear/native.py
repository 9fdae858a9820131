"""The C libraries of the linear solvers."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial

from rheoforge.runtime.native.cache import load_all
from rheoforge.runtime.native.library import Library, load_library, template_text


@cache
def graph_library() -> Library:
    """Load the kernels for orderings, trees, products with B and long vectors."""
    headers = ("ordering.h", "saddle.h", "vectors.h")
    files = _files((*headers, "ordering.c", "symbolic.c", "saddle.c", "vectors.c"))
    return load_library("graph", files, "".join(files[name] for name in headers))


def cholesky_library(block: int, single: bool = False) -> Library:
    """Load the Cholesky factorisation for this block size, in double or single precision."""
    flags = f"-DBLOCK={block:d}", f"-DREAL={'float' if single else 'double'}", "-DSIDES=1"
    return _fronts_library("cholesky", ("cholesky_dense.h",), flags)


def lu_library(block: int) -> Library:
    """Load the factorisation of unsymmetric matrices for this block size."""
    flags = f"-DBLOCK={block:d}", "-DREAL=double", "-DSIDES=2"
    return _fronts_library("lu", ("inverse.h", "lu_dense.h"), flags)


def blocks_library(fine: int, coarse: int) -> Library:
    """Load the sweeps and transfers for a level and the next coarser one, by their block sizes."""
    names = ("blocks.h", "block_algebra.h", "blocks.c")
    files = _files(names)
    flags = (f"-DFINE={fine:d}", f"-DCOARSE={coarse:d}")
    return load_library("blocks", files, files["blocks.h"], flags)


def patches_library(block: int) -> Library:
    """Load the patch smoother for this block size."""
    names = ("blocks.h", "patches.h", "block_algebra.h", "patches.c")
    files = _files(names)
    declarations = files["blocks.h"] + files["patches.h"]
    return load_library("patches", files, declarations, (f"-DFINE={block:d}",))


def incomplete_library(block: int) -> Library:
    """Load the products and the incomplete factorisation of unsymmetric matrices."""
    files = _files(("incomplete.h", "blocks.h", "block_algebra.h", "inverse.h", "incomplete.c"))
    return load_library("incomplete", files, files["incomplete.h"], (f"-DFINE={block:d}",))


def load_iterative_libraries(block: int, dimension: int) -> None:
    """Load the kernels of every multigrid level at once, so that they compile side by side."""
    rigid = dimension * (dimension + 1) // 2
    levels = (block, dimension), (dimension, rigid), (rigid, rigid), (block, 1), (1, 1)
    loads: list[Callable[[], Library]] = [partial(blocks_library, *sizes) for sizes in levels]
    load_all(loads)


def _fronts_library(name: str, dense: tuple[str, ...], flags: tuple[str, ...]) -> Library:
    files = _files(("ordering.h", "fronts.h", "panels.h", *dense, "fronts.c"))
    return load_library(name, files, files["ordering.h"] + files["fronts.h"], flags)


def _files(names: tuple[str, ...]) -> dict[str, str]:
    files = {name: template_text(f"linear/{name}") for name in names}
    return files | {"waiting.h": template_text("waiting.h")}

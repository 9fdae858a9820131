"""The C libraries of the linear solvers."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from rheoforge.runtime.native.cache import load_all
from rheoforge.runtime.native.library import Library, load_library, template_text


def graph_library() -> Library:
    """Ordering, analysis and products with B, for any block size."""
    names = ("ordering.h", "saddle.h", "ordering.c", "symbolic.c", "saddle.c")
    files = {name: template_text(f"linear/{name}") for name in names}
    return load_library("graph", files, files["ordering.h"] + files["saddle.h"])


def cholesky_library(block: int) -> Library:
    names = ("ordering.h", "cholesky.h", "cholesky_dense.h", "cholesky.c")
    files = {name: template_text(f"linear/{name}") for name in names}
    declarations = files["ordering.h"] + files["cholesky.h"]
    return load_library("cholesky", files, declarations, (f"-DBLOCK={block:d}",))


def blocks_library(fine: int, coarse: int) -> Library:
    names = ("blocks.h", "block_algebra.h", "blocks.c")
    files = {name: template_text(f"linear/{name}") for name in names}
    flags = (f"-DFINE={fine:d}", f"-DCOARSE={coarse:d}")
    return load_library("blocks", files, files["blocks.h"], flags)


def patches_library(block: int) -> Library:
    names = ("blocks.h", "patches.h", "block_algebra.h", "patches.c")
    files = {name: template_text(f"linear/{name}") for name in names}
    declarations = files["blocks.h"] + files["patches.h"]
    return load_library("patches", files, declarations, (f"-DFINE={block:d}",))


def basis_library() -> Library:
    files = {name: template_text(f"linear/{name}") for name in ("basis.h", "basis.c")}
    return load_library("basis", files, files["basis.h"])


def load_iterative_libraries(block: int, dimension: int) -> None:
    """The first time, they compile side by side."""
    rigid = dimension * (dimension + 1) // 2
    levels = (block, dimension), (dimension, rigid), (rigid, rigid), (block, 1), (1, 1)
    loads: list[Callable[[], Library]] = [partial(blocks_library, *sizes) for sizes in levels]
    load_all([*loads, basis_library])

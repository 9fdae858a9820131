"""The fields of a parallel run: a VTU piece from each rank, and the PVTU file that lists them."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from pathlib import Path

from rheoforge.files import writing
from rheoforge.output.vtu import write_piece
from rheoforge.results.results import Results


def write_pieces(results: Results, folder: Path, stem: str) -> Callable[[Path], object]:
    """Write this rank's piece, and return a writer of the index, which one rank must call.

    Every rank must call this function, as each waits for the others.
    """
    partition = results.partition
    assert partition, "only a solve has ranks"
    names = [f"{stem}-pieces/{rank}-of-{partition.size}.vtu" for rank in range(partition.size)]
    with writing(folder / names[partition.rank]) as draft:
        declarations = write_piece(results, draft, partition)
        partition.gather(None)  # no piece replaces an earlier one until all are written
    partition.gather(None)
    return partial(_write_index, declarations, names)


def _write_index(declarations: dict[str, list[str]], names: list[str], path: Path) -> None:
    lines = [
        '<?xml version="1.0"?>',
        '<VTKFile type="PUnstructuredGrid" version="1.0" byte_order="LittleEndian">',
        '<PUnstructuredGrid GhostLevel="0">',
    ]
    for tag, arrays in declarations.items():
        lines += [f"<P{tag}>", *(f"<PDataArray {array}/>" for array in arrays), f"</P{tag}>"]
    lines += [f'<Piece Source="{name}"/>' for name in names]
    path.write_text("\n".join([*lines, "</PUnstructuredGrid>", "</VTKFile>", ""]), encoding="utf-8")

"""This module reads Gmsh's MSH files, versions 2 and 4.1, in text or binary.

meshio is not used, because it keeps only one group for each element and is slow to import. In
binary files, `order` is the byte order, "<" or ">"; it is "" for text. `size` is the NumPy code of
the file's size_t.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from rheoforge.arrays import Floats, Ints, distinct, joined, look_up, ranks
from rheoforge.errors import InputError
from rheoforge.files import text
from rheoforge.runtime.mesh.formats.numbers import (
    Cursor,
    Tags,
    advance,
    as_integers,
    contents,
    damaged,
    jump_table,
    record_starts,
    truncated,
)
from rheoforge.runtime.mesh.raw import Block, RawMesh, mesh_of_blocks, node_count, scalar_fields
from rheoforge.runtime.mesh.topology import hashed


def _element_types() -> dict[int, tuple[str, int, int]]:
    """Return the kind, order and number of nodes of each of Gmsh's element types."""
    # The type numbers of the complete Lagrange elements of order 1, 2, 3 and so on.
    complete = {
        "line": (1, 8, 26, 27, 28, *range(62, 67)),
        "triangle": (2, 9, 21, 23, 25, *range(42, 47)),
        "quad": (3, 10, 36, 37, 38, *range(47, 52)),
        "tet": (4, 11, 29, 30, 31, *range(71, 76)),
        "hex": (5, 12, *range(92, 99)),
        "prism": (6, 13, 90, 91, *range(106, 111)),
        "pyramid": (7, 14, *range(118, 125)),
    }
    # Serendipity elements have nodes only on their edges. Each entry gives the numbers of corners
    # and edges, the lowest order, and the type numbers from that order up.
    serendipity = {
        "triangle": (3, 3, 3, (20, 22, 24, *range(52, 57))),
        "quad": (4, 4, 2, (16, 39, 40, 41, *range(57, 62))),
        "tet": (4, 6, 3, (137, 32, 33, *range(79, 84))),
        "hex": (8, 12, 2, (17, *range(99, 106))),
        "prism": (6, 9, 2, (18, *range(111, 118))),
        "pyramid": (5, 8, 2, (19, *range(125, 132))),
    }
    types = {15: ("point", 1, 1)}
    for kind, numbers in complete.items():
        types |= {code: (kind, p, node_count(kind, p)) for p, code in enumerate(numbers, 1)}
    for kind, (corners, edges, lowest, numbers) in serendipity.items():
        types |= {n: (kind, p, corners + edges * (p - 1)) for p, n in enumerate(numbers, lowest)}
    return types


ELEMENT_TYPES = _element_types()
_SECTION = re.compile(rb"^[ \t]*\$(\w+)[ \t]*\r?\n", re.MULTILINE)


@dataclass
class _Elements:
    """This holds a file's elements, and the members of each physical group by (dimension, tag)."""

    blocks: list[Block] = field(default_factory=list)
    groups: defaultdict[tuple[int, int], list[Ints]] = field(
        default_factory=lambda: defaultdict(list)
    )
    # Each element's tag, and its position among all the elements of the file.
    tags: list[Ints] = field(default_factory=list)
    positions: list[Ints] = field(default_factory=list)


def read(path: Path) -> RawMesh:
    """Read a .msh file. Physical groups become named groups, and views become fields."""
    found = list(_sections(contents(path)))
    sections = dict(reversed(found))
    parametric = "ParametricNodes" in sections
    for name in ("MeshFormat", "ParametricNodes" if parametric else "Nodes", "Elements"):
        if name not in sections:
            raise InputError(f"the file is truncated or holds no mesh: it has no ${name} section")
        if name != "MeshFormat" and sum(name == other for other, _ in found) > 1:
            raise InputError(f"the file has several ${name} sections; save it as one mesh")
    modern, order, size = _format(sections["MeshFormat"])
    if parametric:
        tags, points = _parametric_nodes(sections["ParametricNodes"], order)
    elif modern:
        tags, points = _nodes_4(Cursor(sections["Nodes"], "$Nodes", order), size)
    else:
        count, cursor = _counted(sections["Nodes"], "$Nodes", order)
        tags, points = cursor.tagged(count, 3)
        cursor.require_end()
    nodes = Tags(tags, "node")
    nodes.require_finite(points)
    if modern:
        cursor = Cursor(sections["Elements"], "$Elements", order, np.int64)
        elements = _elements_4(cursor, size, nodes, _entities(sections, order, size))
    else:
        elements = _elements_2(sections["Elements"], order, nodes)
    names = _names(sections.get("PhysicalNames", b""))
    groups: defaultdict[str, list[Ints]] = defaultdict(list)
    for key, members in sorted(elements.groups.items()):
        groups[names.get(key) or str(key[1])] += members
    element_tags, positions = joined(elements.tags), joined(elements.positions)
    notes: list[str] = []
    fields = _fields(found, "ElementData", order, element_tags, positions, notes)
    members_of = {name: joined(members) for name, members in groups.items()}
    raw = mesh_of_blocks(points.astype(np.float64), elements.blocks, members_of, fields)
    raw.point_fields = _fields(found, "NodeData", order, tags, np.arange(len(tags)), notes)
    empty = [
        repr(name)
        for (dimension, _), name in names.items()
        if dimension >= raw.dimension - 1 and not len(members_of.get(name, ()))
    ]
    if empty:
        remedy = (
            "Gmsh drops the groups when it saves all elements in format 2: save the mesh without "
            "`-save_all` (Mesh.SaveAll = 0), or with `-format msh41`"
            if not (modern or groups)
            else "Check that their Physical groups list curves, surfaces or volumes that are meshed"
        )
        notes.append(f"the names {', '.join(empty):.200} have no elements. {remedy}")
    if "ElementNodeData" in sections:
        notes.append("its $ElementNodeData views are left out; save them by node or by element")
    raw.notes += notes
    return raw


def _sections(data: bytes) -> Iterator[tuple[str, bytes]]:
    """Yield the name and the content of each section, from `$Name` to `$EndName`."""
    position = 0
    while match := _SECTION.search(data, position):
        name, closing = match[1].decode("ascii"), b"$End" + match[1]
        end = data.find(closing, match.end())
        if end < 0:
            raise truncated(f"${name:.40}")
        yield name, data[match.end() : end]
        position = end + len(closing)


def _format(section: bytes) -> tuple[bool, str, str]:
    """Return whether the version is 4.1, the byte order, and the type of sizes."""
    header, _, marker = section.partition(b"\n")
    version, binary, size = Cursor(header, "$MeshFormat").floats(3)
    if not (2 <= version < 3 or version == 4.1):
        raise InputError(
            f"Gmsh's format {version:g} is not supported; save the mesh with `-format msh41`"
        )
    orders = {b"\1\0\0\0": "<", b"\0\0\0\1": ">"}
    if binary and (marker[:4] not in orders or size not in (4, 8)):
        raise damaged("$MeshFormat", "the sizes of its binary numbers are unknown")
    return version > 4, orders[marker[:4]] if binary else "", "u4" if size == 4 else "u8"


def _names(section: bytes) -> dict[tuple[int, int], str]:
    """Return the name of each physical group by (dimension, tag)."""
    lines = re.findall(rb'^[ \t]*(\d)[ \t]+-?(\d{1,18})[ \t]+"(.*)"', section, re.MULTILINE)
    return {(int(dimension), int(tag)): text(name) for dimension, tag, name in lines}


def _counted(
    section: bytes, where: str, order: str, dtype: type = np.float64
) -> tuple[int, Cursor]:
    """Return a version 2 section's count, which is always text, and a cursor over the rest."""
    line, _, rest = section.lstrip().partition(b"\n")
    return int(Cursor(line, where).ints(1)[0]), Cursor(rest, where, order, dtype)


def _type(code: int) -> tuple[str, int, int]:
    if code not in ELEMENT_TYPES:
        raise InputError(f"Gmsh's element type {code} is not supported, or the file is damaged")
    return ELEMENT_TYPES[code]


def _nodes_4(cursor: Cursor, size: str) -> tuple[Ints, Floats]:
    """Return the tags (n,) and coordinates (n, 3) of the nodes of a version 4.1 file."""
    n_blocks = cursor.count(size)
    cursor.ints(3, size)
    tags, points = [], [np.zeros((0, 3))]
    for _ in range(n_blocks):
        dimension, _, parametric = cursor.ints(3).tolist()
        count, width = cursor.count(size), 3 + (dimension % 4 if parametric else 0)
        tags.append(cursor.ints(count, size))
        points.append(cursor.floats(count * width).reshape(count, width)[:, :3])
    cursor.require_end()
    return joined(tags), np.concatenate(points)


def _parametric_nodes(section: bytes, order: str) -> tuple[Ints, Floats]:
    """Return the tags (n,) and coordinates (n, 3) of version 2 nodes in parametric form.

    A node is its tag, x, y, z, its entity's dimension and tag, and then u on a curve or u, v on a
    surface. Binary data is taken as words of four bytes, of which a real number fills two.
    """
    count, cursor = _counted(section, "$ParametricNodes", order)
    words = (
        cursor.values[: len(cursor.values) // 4 * 4].view(order + "i4") if order else cursor.values
    )
    real = 2 if order else 1
    dimensions = np.roll(words, -(1 + 3 * real))
    lengths = 3 + real * (3 + (dimensions == 1) + 2 * (dimensions == 2))
    heads = record_starts(jump_table(lengths), count, cursor.where)
    points = words[heads[:, None] + 1 + np.arange(3 * real)]
    return as_integers(words[heads], cursor.where), points.view(order + "f8") if order else points


def _entities(sections: dict[str, bytes], order: str, size: str) -> dict[tuple[int, int], Ints]:
    """Return the physical tags of each geometric entity by (dimension, tag)."""
    groups = {}
    for name in ("Entities", "PartitionedEntities"):
        if name not in sections:
            continue
        cursor, partitioned = Cursor(sections[name], f"${name}", order), name != "Entities"
        if partitioned:
            cursor.ints(1, size)
            cursor.ints(2 * cursor.count(size))
        for dimension, count in enumerate([cursor.count(size) for _ in range(4)]):
            for _ in range(count):
                tag, parent_dimension = int(cursor.ints(1)[0]), dimension
                if partitioned:
                    parent_dimension = cursor.ints(2)[0]
                    cursor.ints(cursor.count(size))
                cursor.floats(6 if dimension else 3)
                physical = np.abs(cursor.ints(cursor.count(size)))
                if parent_dimension == dimension:  # and not a cut between partitions
                    groups[dimension, tag] = physical
                if dimension:
                    cursor.ints(cursor.count(size))
    return groups


def _elements_4(
    cursor: Cursor, size: str, nodes: Tags, entities: dict[tuple[int, int], Ints]
) -> _Elements:
    """Read the elements of a version 4.1 file, which take their groups from their entities."""
    n_blocks = cursor.count(size)
    cursor.ints(3, size)
    result, total = _Elements(), 0
    by_type: defaultdict[int, list[tuple[Ints, Ints]]] = defaultdict(list)
    for _ in range(n_blocks):
        dimension, entity, code = cursor.ints(3).tolist()
        count, width = cursor.count(size), 1 + _type(code)[2]
        table = cursor.ints(count * width, size).reshape(count, width)
        positions = total + np.arange(count)
        total += count
        by_type[code].append((table[:, 1:], positions))
        result.tags.append(table[:, 0])
        result.positions.append(positions)
        for tag in entities.get((dimension, entity), ()):
            result.groups[dimension, int(tag)].append(positions)
    cursor.require_end()
    for code, parts in by_type.items():
        kind, order, _ = _type(code)
        tables, places = zip(*parts, strict=True)
        result.blocks.append(Block(kind, nodes.positions(joined(tables)), joined(places), order))
    return result


def _records_2(values: Ints, count: int, binary: bool) -> tuple[Ints, Ints, Ints, Ints]:
    """Return each element's number, type and count of tags, and where its tags start."""
    n_nodes = np.full(max(ELEMENT_TYPES) + 2, len(values) + 1)
    n_nodes[list(ELEMENT_TYPES)] = [nodes for _, _, nodes in ELEMENT_TYPES.values()]
    padded = np.append(values, [0, 0])
    first, second, n_tags = padded[:-2], padded[1:-1], padded[2:]
    sane = (n_tags >= 0) & (n_tags < 1000)
    width = n_tags + n_nodes.take(first if binary else second, mode="clip")
    if not binary:  # number, type, count of tags, tags, nodes
        heads = record_starts(jump_table(np.where(sane, 3 + width, 0)), count, "$Elements")
        return first[heads], second[heads], n_tags[heads], heads + 3
    # Runs of elements, each after a header: type, length of the run, count of tags.
    jump = jump_table(np.where(sane & (second > 0), 3 + second * (1 + width), 0))
    steps = np.arange(np.clip(count, 0, len(values)) + 1)
    heads = advance(jump, np.zeros_like(steps), steps)
    if len(values) not in heads or second[heads := heads[heads < len(values)]].sum() != count:
        raise truncated("$Elements")
    run, rank = ranks(second[heads])
    heads = heads[run]
    record = heads + 3 + rank * (1 + width[heads])
    return values[record], first[heads], n_tags[heads], record + 1


def _elements_2(section: bytes, order: str, nodes: Tags) -> _Elements:
    """Read the elements of a version 2 file, whose first tag is their physical group."""
    count, cursor = _counted(section, "$Elements", order, np.int64)
    values = cursor.ints(len(cursor.values) // (4 if order else 1))
    numbers, codes, n_tags, tag_start = _records_2(values, count, bool(order))
    result = _Elements()
    for code in distinct(codes):
        kind, degree, width = _type(int(code))
        rows = np.flatnonzero(codes == code)
        table = nodes.positions(values[(tag_start + n_tags)[rows, None] + np.arange(width)])
        # An element in several groups is written once for each.
        keys = hashed(table).sum(axis=1)
        positions = rows[look_up(keys, keys)]
        block = Block(kind, table[positions == rows], rows[positions == rows], degree)
        result.blocks.append(block)
        result.tags.append(numbers[rows])
        result.positions.append(positions)
        physical = np.where(n_tags[rows] > 0, np.abs(values[tag_start[rows]]), 0)
        for tag in distinct(physical[physical != 0]):
            result.groups[block.dimension, int(tag)].append(positions[physical == tag])
    return result


def _fields(
    sections: list[tuple[str, bytes]],
    kind: str,
    order: str,
    tags: Ints,
    positions: Ints,
    notes: list[str],
) -> dict[str, Floats]:
    """Return the views in the NodeData or ElementData sections, as scalar fields by position.

    A field is NaN where its view has no value. A later time step replaces an earlier one, and a
    line in `notes` says so.
    """
    fields: dict[str, Floats] = {}
    steps: defaultdict[str, set[int]] = defaultdict(set)
    for section in (section for name, section in sections if name == kind):
        headers = []  # three counted lists of lines: strings, reals and integers
        for _ in range(3):
            line, _, section = section.partition(b"\n")
            count = int(Cursor(line, f"${kind}").ints(1)[0])
            *lines, section = section.split(b"\n", min(max(count, 0), len(section)))
            headers.append(lines)
        step, n_components, count = Cursor(b" ".join(headers[2]), f"${kind}").ints(3).tolist()
        if n_components in (1, 3) and headers[0]:
            listed, values = Cursor(section, f"${kind}", order).tagged(count, n_components)
            name, found = text(headers[0][0].strip().strip(b'"')), look_up(tags, listed)
            steps[name].add(step)
            for key, column in scalar_fields(name, values, count).items():
                data = fields.setdefault(key, np.full(len(tags), np.nan))
                data[positions[found[found >= 0]]] = column[found >= 0]
    notes += [
        f"the view {name!r:.60} has {len(own)} time steps, of which the last is read"
        for name, own in steps.items()
        if len(own) > 1
    ]
    return fields

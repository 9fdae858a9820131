"""This module reads Abaqus input files: nodes, elements, sets, surfaces and instances of parts.

meshio is not used, because it drops surfaces and does not position instances.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from rheoforge.arrays import Floats, Ints, Ragged, distinct, joined
from rheoforge.errors import InputError
from rheoforge.files import text
from rheoforge.runtime.mesh.formats.numbers import (
    Tags,
    as_integers,
    contents,
    damaged,
    parse,
    truncated,
)
from rheoforge.runtime.mesh.limits import require_memory
from rheoforge.runtime.mesh.raw import Block, RawMesh, mesh_of_blocks

_MAX_INCLUDES = 200
# Each pattern matches a family of element types and captures the number of nodes, which gives the
# element's kind and order.
_FAMILIES = (
    (r"T[23]D(\d)|R2D(2)|RAX(2)", {2: ("line", 1), 3: ("line", 2)}),
    (
        r"(?:CP[SE]G?|D?CG?AX|[DAF]?C2D|M3D|R3D|SFM3D|D?S)(\d)(?!\d)",
        {3: ("triangle", 1), 4: ("quad", 1), 6: ("triangle", 2), 8: ("quad", 2), 9: ("quad", 2)},
    ),
    (
        r"[DAEF]?C3D(\d\d?)",
        {4: ("tet", 1), 5: ("pyramid", 1), 6: ("prism", 1), 8: ("hex", 1)}
        | {10: ("tet", 2), 15: ("prism", 2), 20: ("hex", 2), 27: ("hex", 2)},
    ),
)
# The corners of sides S1, S2, ..., from 1, as the Abaqus Elements Guide numbers them.
_SIDES = {
    "triangle": "12 23 31",
    "quad": "12 23 34 41",
    "tet": "123 142 243 341",
    "pyramid": "1234 152 253 354 451",
    "prism": "123 465 1452 2563 3641",
    "hex": "1234 5876 1562 2673 3784 4851",
}
_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY")


@dataclass(frozen=True)
class _Card:
    """A card is a keyword line, such as `*NODE, NSET=all`, with the data lines that follow it."""

    keyword: str
    options: dict[str, str]
    data: bytes

    def numbers(self, dtype: type = np.float64) -> np.typing.NDArray[np.float64]:
        """Return all the numbers of the data lines, as a flat array."""
        return parse(self.data.replace(b",", b" "), f"*{self.keyword}", dtype)

    def lines(self) -> list[list[str]]:
        """Return the comma-separated words of each data line."""
        rows = (line.split(",") for line in re.split(r"[\r\n]", text(self.data)) if line.strip())
        return [[word.strip().strip('"') for word in row if word.strip()] for row in rows]


@dataclass
class _Model:
    """This collects the nodes, elements, sets and surfaces of a file.

    Each instance of a part is a scope with its own labels. So a node or an element is identified by
    a key, which has the scope's number in its upper 32 bits and the label in its lower 32.
    """

    scopes: dict[str, int] = field(default_factory=lambda: {"": 0})
    points: list[Floats] = field(default_factory=list)
    node_keys: list[Ints] = field(default_factory=list)
    elements: list[tuple[str, int, Ints]] = field(default_factory=list)
    # Abaqus ignores case, so sets are keyed in upper case and `names` keeps the user's spelling.
    names: dict[str, str] = field(default_factory=dict)
    sets: defaultdict[tuple[str, str], list[Ints]] = field(
        default_factory=lambda: defaultdict(list)
    )
    surfaces: list[tuple[str, Ints, str]] = field(default_factory=list)

    def keys(self, scope: str, labels: Ints) -> Ints:
        """Return the keys of labels in a scope."""
        if scope not in self.scopes:
            raise InputError(f"instance {scope!r:.60} is used but not defined")
        if labels.size and not 0 <= labels.min() <= labels.max() < 1 << 32:
            raise InputError("the file is damaged: a label is negative or too large")
        return labels + (self.scopes[scope] << 32)

    def add(self, kind: str, scope: str, name: str, keys: Ints) -> None:
        """Add keys to an NSET or ELSET. Sets of one name in several instances make one group."""
        self.names.setdefault(name.upper(), name)
        self.sets[kind, name.upper()].append(keys)
        if scope:
            self.sets[kind, f"{scope}.{name.upper()}"].append(keys)

    def members(self, kind: str, scope: str, word: str) -> Ints:
        """Return the keys that a word stands for, whether it is a label or the name of a set."""
        prefix, _, label = word.upper().rpartition(".")
        if re.fullmatch(r"[0-9]{1,10}", label):
            return self.keys(prefix or scope, np.array([int(label)]))
        for name in (f"{scope}.{word.upper()}", word.upper()):
            if (kind, name) in self.sets:
                return distinct(joined(self.sets[kind, name]))
        raise InputError(f"set {word!r:.60} is used but not defined")


def read(path: Path) -> RawMesh:
    # Each part's cards, by its name. Instances and top-level cards are keyed "*N", in file order.
    """Read an Abaqus .inp file. If it has no instances, each part is taken as it stands."""
    parts: dict[str, list[_Card]] = {}
    model, part = _Model(), None
    for card in _cards(path):
        if card.keyword == "PART":
            part = parts[card.options.get("NAME", "").upper()] = []
        elif card.keyword in ("END PART", "END INSTANCE"):
            part = None
        elif card.keyword == "INSTANCE":
            part = [card, *parts.get(card.options.get("PART", "").upper(), [])]
            parts[f"*{len(parts)}"] = part
        elif part is None:
            parts[f"*{len(parts)}"] = [card]
        else:
            part.append(card)
    placed = any(cards and cards[0].keyword == "INSTANCE" for cards in parts.values())
    for name, cards in parts.items():
        if name.startswith("*") or not placed:
            _add(model, name, cards)
    return _raw_mesh(model)


def _cards(path: Path) -> Iterator[_Card]:
    """Yield the cards of a file, with included files inserted and comments removed."""
    data, count = b"\n" + contents(path), 0
    while match := re.search(rb'(?i)\n\*include\s*,\s*input\s*=\s*"?([^"\r\n\0]+)"?', data):
        if (count := count + 1) > _MAX_INCLUDES:
            raise InputError(f"there are more than {_MAX_INCLUDES} *INCLUDE lines, or they loop")
        included = contents(path.parent / text(match[1]).strip())
        require_memory(len(data) + len(included))
        data = data[: match.start()] + b"\n" + included + data[match.end() :]
    for chunk in re.sub(rb"\n\*\*.*", b"", data).split(b"\n*")[1:]:
        line, _, rest = chunk.partition(b"\n")
        keyword, *words = text(line).split(",")
        pairs = (word.partition("=") for word in words)
        options = {key.strip().upper(): value.strip().strip('"') for key, _, value in pairs}
        keyword = " ".join(keyword.upper().split())
        if keyword in _GENERATORS or (keyword == "SYSTEM" and rest.strip()):
            raise InputError(f"*{keyword} is not supported; write every node and element out")
        if "INPUT" in options and keyword in ("NODE", "ELEMENT"):
            rest = contents(path.parent / options["INPUT"].replace("\0", ""))
        yield _Card(keyword, options, rest)


def _add(model: _Model, name: str, cards: list[_Card]) -> None:
    """Add the cards of an instance, of a part that stands alone, or of the top level."""
    instance = cards[0] if cards and cards[0].keyword == "INSTANCE" else None
    scope = instance.options.get("NAME", name).upper() if instance else name * (name[:1] != "*")
    model.scopes.setdefault(scope, len(model.scopes))
    for card in cards:
        if card.keyword == "NODE":
            _add_nodes(model, scope, card, instance)
        elif card.keyword == "ELEMENT":
            _add_elements(model, scope, card)
        elif card.keyword in ("NSET", "ELSET"):
            _add_set(model, scope, card)
        elif card.keyword == "SURFACE":
            _add_surface(model, scope, card)


def _add_nodes(model: _Model, scope: str, card: _Card, instance: _Card | None) -> None:
    values = card.numbers()
    width = len(card.data.strip().partition(b"\n")[0].replace(b",", b" ").split())
    if not len(values):
        return
    if width < 3 or len(values) != width * len(re.findall(rb"(?m)^[ \t]*\S", card.data)):
        raise damaged("*NODE", "it ends early, or its lines differ in length")
    if card.options.get("SYSTEM", "R").upper() != "R":
        raise InputError("*NODE with SYSTEM is not supported; write Cartesian coordinates")
    table = np.pad(values.reshape(-1, width), ((0, 0), (0, 1)))
    model.node_keys.append(model.keys(scope, as_integers(table[:, 0], "*NODE")))
    model.points.append(_positioned(table[:, 1:4], instance) if instance else table[:, 1:4])
    if "NSET" in card.options:
        model.add("NSET", scope, card.options["NSET"], model.node_keys[-1])


def _positioned(points: Floats, instance: _Card) -> Floats:
    """Translate an instance's points (n, 3), and then rotate them by Rodrigues' formula.

    The card gives the translation, two points on the axis, and the angle in degrees.
    """
    values = instance.numbers()
    if len(values) not in (0, 2, 3, 10):
        raise damaged("*INSTANCE", "it needs a translation, and perhaps an axis and an angle")
    points = points + np.append(values[:3], [0, 0, 0])[:3]
    if len(values) < 10:
        return points
    axis, reach, angle = values[6:9] - values[3:6], points - values[3:6], np.radians(values[9])
    if not np.linalg.norm(axis) > 0:
        raise damaged("*INSTANCE", "its axis has no length")
    axis = axis / np.linalg.norm(axis)
    sideways = np.cross(axis, reach)
    turned: Floats = np.sin(angle) * sideways + (1 - np.cos(angle)) * np.cross(axis, sideways)
    return points + turned


def _add_elements(model: _Model, scope: str, card: _Card) -> None:
    name = card.options.get("TYPE", "").upper()
    for pattern, kinds in _FAMILIES:
        if (match := re.match(pattern, name)) and (
            size := int(match[match.lastindex or 0])
        ) in kinds:
            break
    else:
        if re.match(r"B\d|MASS|SPRING|DASHPOT|ROTARYI|CONN", name):  # these enclose no fluid
            labels = [line[0] for line in card.lines() if line]
            keys = joined([model.members("ELSET", scope, label) for label in labels])
            model.elements.append(("point", 1, keys[:, None]))
            return
        raise InputError(f"Abaqus's element type {name!r:.40} is not supported")
    values = as_integers(card.numbers(np.int64), "*ELEMENT")
    if len(values) % (size + 1):
        raise truncated("*ELEMENT")
    table = model.keys(scope, values.reshape(-1, size + 1))
    if size == 3 and kinds[size][0] == "line":  # Abaqus lists the middle node second
        table = table[:, [0, 1, 3, 2]]
    model.elements.append((*kinds[size], table))
    if "ELSET" in card.options:
        model.add("ELSET", scope, card.options["ELSET"], table[:, 0])


def _add_set(model: _Model, scope: str, card: _Card) -> None:
    kind, home = card.keyword, card.options.get("INSTANCE", scope).upper()
    if re.search(rb"[A-Za-z_]", card.data):
        words = [word for line in card.lines() for word in line]
        keys = joined([model.members(kind, home, word) for word in words])
    elif "GENERATE" in card.options:
        runs = [
            np.append(parse(line.replace(b",", b" "), f"*{kind}", np.int64), 1)
            for line in card.data.splitlines()
            if line.strip()
        ]
        if any(len(run) < 3 or run.min() < 1 for run in runs):
            raise damaged(f"*{kind}", "GENERATE needs a first label, a last one and a step")
        if sum(int(run[1] - run[0]) // int(run[2]) for run in runs) > 10**8:
            raise damaged(f"*{kind}", "GENERATE spans too many labels")
        keys = model.keys(home, joined([np.arange(run[0], run[1] + 1, run[2]) for run in runs]))
    else:
        keys = model.keys(home, as_integers(card.numbers(np.int64), f"*{kind}"))
    model.add(kind, scope, card.options.get(kind, ""), keys)


def _add_surface(model: _Model, scope: str, card: _Card) -> None:
    name, kind = card.options.get("NAME", ""), card.options.get("TYPE", "ELEMENT").upper()
    for line in filter(None, card.lines()):
        if kind == "NODE":
            model.add("NSET", scope, name, model.members("NSET", scope, line[0]))
        elif kind == "ELEMENT":
            side = line[1].upper() if len(line) > 1 else ""
            model.surfaces.append((name, model.members("ELSET", scope, line[0]), side))


def _raw_mesh(model: _Model) -> RawMesh:
    """Resolve the model's keys to indices, and its sets and surfaces to named groups."""
    nodes = Tags(joined(model.node_keys), "node")
    elements = Tags(joined([table[:, 0] for _, _, table in model.elements]), "element")
    if not len(nodes.tags) or not len(elements.tags):
        raise InputError("the file is truncated or holds no mesh: it lacks *NODE or *ELEMENT")
    points, blocks, total = np.concatenate(model.points), [], 0
    nodes.require_finite(points)
    for kind, order, table in model.elements:
        positions = total + np.arange(len(table))
        blocks.append(Block(kind, nodes.positions(table[:, 1:]), positions, order))
        total += len(table)
    groups, point_sets = {}, {}
    for (kind, name), lists in model.sets.items():
        if name in model.names and not name.startswith("_"):  # "_" marks an internal set
            if kind == "ELSET":
                found = elements.find(joined(lists))
                groups[model.names[name]] = found[found >= 0]
            else:
                found = nodes.find(joined(lists))
                point_sets[model.names[name]] = found[found >= 0]
    raw = mesh_of_blocks(points, blocks, groups)
    for name, members in point_sets.items():
        # A set of a region's cells often comes with a set of all their nodes.
        cells = raw.shells.cell_points.take(raw.regions.get(name, members[:0]))
        if not len(cells) or not np.isin(cells.flat, members).all():
            raw.point_sets[name] = members
    for name, keys, side in model.surfaces:
        listed = elements.find(keys)
        faces = [_faces(block, listed, side) for block in blocks if block.kind in _SIDES]
        raw.facets[name] = Ragged.join([*faces, *filter(None, [raw.facets.get(name)])])
    return raw


def _faces(block: Block, positions: Ints, side: str) -> Ragged:
    """Return the corners of one side, such as S2, of the block's elements among `positions`.

    The sides SPOS and SNEG of a 2D element stand for the element itself.
    """
    corners, sides = block.corners[np.isin(block.positions, positions)], _SIDES[block.kind].split()
    if not len(corners) or (block.dimension == 2 and side in ("SPOS", "SNEG")):
        return Ragged.of_table(corners)
    if not re.fullmatch(f"[SE][1-{len(sides)}]", side):
        raise InputError(f"a *SURFACE needs a side from S1 to S{len(sides)}, not {side!r:.20}")
    return Ragged.of_table(corners[:, [int(digit) - 1 for digit in sides[int(side[1]) - 1]]])

"""This module reads Abaqus input files: nodes, elements, sets, surfaces and instances of parts.

meshio is not used, because it drops surfaces and does not position instances.
"""

from __future__ import annotations

import re
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from rheoforge.arrays import Floats, Ints, Ragged, distinct, joined, run_heads
from rheoforge.errors import InputError
from rheoforge.runtime.mesh.formats.abaqus_cards import Card, read_cards
from rheoforge.runtime.mesh.formats.numbers import Tags, as_integers, damaged, truncated
from rheoforge.runtime.mesh.raw import Block, RawMesh, mesh_of_blocks
from rheoforge.runtime.mesh.topology import set_hashes

# Each pattern matches a family of element types and captures the number of nodes, which gives the
# element's kind and order.
_FAMILIES = (
    (r"T[23]D(\d)|R2D(2)|RAX(2)", {2: ("line", 1), 3: ("line", 2)}),
    (
        r"(?:CP[SE]G?|[DA]?CG?AX|[DAF]?C2D|M3D|R3D|SFM3D|D?S)(\d)(?!\d)",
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
_CAE_DEFAULT = re.compile(r"([MS]_)?(SET|SURF)-\d+")  # the names that Abaqus/CAE proposes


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
    # The part of each scope, which is "" at the top level.
    parts: dict[str, str] = field(default_factory=dict)
    # Abaqus ignores case, so names are keyed in upper case and `spellings` keeps the user's.
    spellings: dict[str, str] = field(default_factory=dict)
    # The keys in each set, by its kind (NSET or ELSET), scope and name.
    sets: defaultdict[tuple[str, str, str], list[Ints]] = field(
        default_factory=lambda: defaultdict(list)
    )
    # The elements and their side, such as S2, in each surface, by its scope and name.
    surfaces: defaultdict[tuple[str, str], list[tuple[Ints, str]]] = field(
        default_factory=lambda: defaultdict(list)
    )
    # Whether the 2D elements are axisymmetric; this holds both values if they are mixed.
    axisymmetric: set[bool] = field(default_factory=set)
    notes: list[str] = field(default_factory=list)

    def keys(self, scope: str, labels: Ints) -> Ints:
        """Return the keys of labels in a scope."""
        if scope not in self.scopes:
            raise InputError(f"instance {scope!r:.60} is used but not defined")
        if labels.size and not 0 <= labels.min() <= labels.max() < 1 << 32:
            raise InputError("the file is damaged: a label is negative or too large")
        return labels + (self.scopes[scope] << 32)

    def key_of(self, name: str) -> str:
        """Return a name in upper case, and remember how it was first spelt."""
        self.spellings.setdefault(name.upper(), name)
        return name.upper()

    def add(self, kind: str, scope: str, name: str, keys: Ints) -> None:
        """Add keys to a scope's NSET or ELSET."""
        self.sets[kind, scope, self.key_of(name)].append(keys)

    def members(self, kind: str, scope: str, word: str) -> Ints:
        """Return the keys that a word stands for, whether it is a label or the name of a set."""
        name = word.upper()
        prefix, _, label = name.rpartition(".")
        if re.fullmatch(r"[0-9]{1,10}", label):
            return self.keys(prefix or scope, np.array([int(label)]))
        for own in ((kind, scope, name), (kind, prefix, label), (kind, "", name)):
            if own in self.sets:
                return distinct(joined(self.sets[own]))
        anywhere = [
            keys for own in self.sets if own[::2] == (kind, name) for keys in self.sets[own]
        ]
        if not anywhere:
            raise InputError(f"set {word!r:.60} is used but not defined")
        return distinct(joined(anywhere))


def read(path: Path) -> RawMesh:
    """Read an Abaqus .inp file. If it has no instances, each part is taken as it stands."""
    # Each part's cards, by its name. Instances and top-level cards are keyed "*N", in file order.
    parts: dict[str, list[Card]] = {}
    model, part = _Model(), None
    for card in read_cards(path):
        if card.keyword == "PART":
            part = parts[model.key_of(card.options.get("NAME", ""))] = []
        elif card.keyword in ("ENDPART", "ENDINSTANCE"):
            part = None
        elif card.keyword == "INSTANCE":
            if (source := card.options.get("PART", "")).upper() not in parts:
                raise InputError(f"part {source!r:.60} has an instance, but is not in this file")
            part = [card, *parts[source.upper()]]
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


def _add(model: _Model, name: str, cards: list[Card]) -> None:
    """Add the cards of an instance, of a part that stands alone, or of the top level."""
    instance = cards[0] if cards and cards[0].keyword == "INSTANCE" else None
    scope = name * (name[:1] != "*")
    if instance:
        scope = model.key_of(instance.options.get("NAME", name))
    model.parts[scope] = instance.options["PART"].upper() if instance else scope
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


def _add_nodes(model: _Model, scope: str, card: Card, instance: Card | None) -> None:
    table, counts = card.table(4)
    if not len(table):
        return
    if len(counts) > 1 and counts[-1] < counts[:-1].min():
        raise damaged("*NODE", "it ends early, since its last line is shorter than all the others")
    if card.options.get("SYSTEM", "R").upper() != "R":
        raise InputError("*NODE with SYSTEM is not supported; write Cartesian coordinates")
    model.node_keys.append(model.keys(scope, as_integers(table[:, 0], "*NODE")))
    model.points.append(_positioned(table[:, 1:4], instance) if instance else table[:, 1:4])
    if "NSET" in card.options:
        model.add("NSET", scope, card.options["NSET"], model.node_keys[-1])


def _positioned(points: Floats, instance: Card) -> Floats:
    """Translate an instance's points (n, 3), and then rotate them by Rodrigues' formula.

    The card gives the translation, two points on the axis, and the angle in degrees.
    """
    table, counts = instance.table(7)
    if len(table) > 2 or (len(table) == 1 and table[0, 3:].any()) or (counts[1:] < 7).any():
        raise damaged("*INSTANCE", "it needs a translation, and perhaps an axis and an angle")
    if len(table):
        points = points + table[0, :3]
    if len(table) < 2:
        return points
    start, end, angle = table[1, :3], table[1, 3:6], np.radians(table[1, 6])
    axis, reach = end - start, points - start
    if not np.linalg.norm(axis) > 0:
        raise damaged("*INSTANCE", "its axis has no length")
    axis = axis / np.linalg.norm(axis)
    sideways = np.cross(axis, reach)
    turned: Floats = np.sin(angle) * sideways + (1 - np.cos(angle)) * np.cross(axis, sideways)
    return points + turned


def _add_elements(model: _Model, scope: str, card: Card) -> None:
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
    if re.search(rb"(?m)(^|,)[ \t]*,[ \t,]*\d", card.data):
        raise damaged("*ELEMENT", "a field is blank where a label belongs")
    if kinds[size][0] in ("triangle", "quad"):
        model.axisymmetric.add("AX" in name)
    values = card.labels()
    if len(values) % (size + 1):
        raise truncated("*ELEMENT")
    table = model.keys(scope, values.reshape(-1, size + 1))
    if size == 3 and kinds[size][0] == "line":  # Abaqus lists the middle node second
        table = table[:, [0, 1, 3, 2]]
    model.elements.append((*kinds[size], table))
    if "ELSET" in card.options:
        model.add("ELSET", scope, card.options["ELSET"], table[:, 0])


def _add_set(model: _Model, scope: str, card: Card) -> None:
    kind, home = card.keyword, card.options.get("INSTANCE", scope).upper()
    if kind == "NSET" and "ELSET" in card.options:
        chosen = model.members("ELSET", home, card.options["ELSET"])
        keys = joined([own[np.isin(own[:, 0], chosen), 1:].ravel() for *_, own in model.elements])
    elif re.search(rb"[A-Za-z_]", card.data):
        words = [word for line in card.lines() for word in line]
        keys = joined([model.members(kind, home, word) for word in words])
    elif "GENERATE" in card.options:
        runs = as_integers(card.table(3)[0], f"*{kind}")
        runs[runs[:, 2] == 0, 2] = 1
        if runs.min(initial=1) < 1:
            raise damaged(f"*{kind}", "GENERATE needs a first label, a last one and a step")
        if (np.abs(runs[:, 1] - runs[:, 0]) / runs[:, 2]).sum() > 10**8:
            raise damaged(f"*{kind}", "GENERATE spans too many labels")
        keys = model.keys(home, joined([np.arange(run[0], run[1] + 1, run[2]) for run in runs]))
    else:
        keys = model.keys(home, card.labels())
    model.add(kind, scope, card.options.get(kind, ""), keys)


def _add_surface(model: _Model, scope: str, card: Card) -> None:
    name, kind = card.options.get("NAME", ""), card.options.get("TYPE", "ELEMENT").upper()
    if kind not in ("NODE", "ELEMENT") or card.options.keys() & {"COMBINE", "CROP"}:
        model.notes.append(
            f"surface {name!r:.60} is left out, since it does not list element faces or nodes"
        )
        return
    for line in filter(None, card.lines()):
        if kind == "NODE":
            model.add("NSET", scope, name, model.members("NSET", scope, line[0]))
        else:
            side = line[1].upper() if len(line) > 1 else ""
            members = model.members("ELSET", scope, line[0])
            model.surfaces[scope, model.key_of(name)].append((members, side))


def _group_names(model: _Model) -> dict[tuple[str, str], list[str]]:
    """Return the mesh's names for each set or surface, given by its scope and name.

    A name is local to its part. If several parts, or a part and the assembly, use the same one,
    a part's group is called INSTANCE.NAME, as in Abaqus. The bare name is then the assembly's;
    failing that it covers all the groups, unless it is one that Abaqus/CAE made up.
    """
    homes: defaultdict[str, list[str]] = defaultdict(list)
    for scope, name in dict.fromkeys([*(own[1:] for own in model.sets), *model.surfaces]):
        homes[name].append(scope)
    result = {}
    for name, scopes in homes.items():
        bare, is_shared = model.spellings[name], len({model.parts[own] for own in scopes}) > 1
        is_joint = not is_shared or not ("" in scopes or _CAE_DEFAULT.fullmatch(name))
        local = {own: f"{model.spellings[own]}.{bare}" for own in scopes if own and is_shared}
        for scope in scopes:
            result[scope, name] = [bare] if is_joint or not scope else []
            result[scope, name] += [local[scope]] if scope in local else []
        if local and not name.startswith("_"):
            meaning = "all of them" if is_joint else "the assembly's" if "" in scopes else "none"
            model.notes.append(
                f"{bare!r:.60} is defined in several places, and alone it means {meaning}; "
                f"a part's own is named as in {next(iter(local.values()))!r:.80}"
            )
    return result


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
    names = _group_names(model)
    groups: dict[str, Ints] = {}
    point_sets: dict[str, Ints] = {}
    for (kind, scope, name), lists in model.sets.items():
        if not name.startswith("_"):  # "_" marks an internal set
            tags, target = (elements, groups) if kind == "ELSET" else (nodes, point_sets)
            found = tags.find(joined(lists))
            for own in names[scope, name]:
                target[own] = np.append(target.get(own, found[:0]), found[found >= 0])
    raw = mesh_of_blocks(points, blocks, groups)
    raw.notes += model.notes
    if True in model.axisymmetric:
        _make_axisymmetric(raw, is_mixed=False in model.axisymmetric)
    for name, members in point_sets.items():
        # A set of a region's cells often comes with a set of all their nodes.
        cells = raw.shells.cell_points.take(raw.regions.get(name, members[:0]))
        if not len(cells) or not np.isin(cells.flat, members).all():
            raw.point_sets[name] = members
    for key, entries in model.surfaces.items():
        faces = [_surface(raw, blocks, elements.find(keys), side) for keys, side in entries]
        for own in names[key]:
            raw.facets[own] = Ragged.join([*faces, *filter(None, [raw.facets.get(own)])])
    return raw


def _make_axisymmetric(raw: RawMesh, *, is_mixed: bool) -> None:
    """Turn Abaqus's coordinates (radius, axis) into those of an axisymmetric `Mesh`."""
    if is_mixed or raw.dimension != 2:
        raise InputError("it mixes axisymmetric elements, such as CAX4, with plane or solid ones")
    raw.points, raw.axisymmetric = raw.points[:, [1, 0, 2]], True
    raw.notes.append(
        "its elements are axisymmetric, so the mesh is too. The file's two coordinates are "
        "swapped: give positions and vectors with x along the axis and y as the radius"
    )


def _surface(raw: RawMesh, blocks: list[Block], positions: Ints, side: str) -> Ragged:
    """Return the corners of one side of the elements at `positions`.

    With no side, return those that no two cells share. An element of a lower dimension than the
    cells stands for itself.
    """
    faces = []
    for block in blocks:
        corners = block.corners[np.isin(block.positions, positions)]
        if block.dimension == raw.dimension - 1 and len(corners) and side[:1] != "E":
            faces.append(Ragged.of_table(corners))
        elif block.dimension == raw.dimension and len(corners):
            sides = (
                [side] if side else [f"S{i + 1}" for i in range(len(_SIDES[block.kind].split()))]
            )
            faces += [_faces(block, corners, own) for own in sides]
    listed = Ragged.join(faces)
    if side or not len(listed):
        return listed
    hashes = np.sort(set_hashes(raw.shells.sides))
    return listed.take(np.flatnonzero(~np.isin(set_hashes(listed), hashes[~run_heads(hashes)])))


def _faces(block: Block, corners: Ints, side: str) -> Ragged:
    """Return the corners of one side, such as S2, of the block's elements that have `corners`."""
    sides = _SIDES[block.kind].split()
    if block.dimension == 2 and side in ("SPOS", "SNEG"):  # the two faces of a shell
        return Ragged.of_table(corners)
    if not re.fullmatch(f"[SE][1-{len(sides)}]", side):
        raise InputError(f"a *SURFACE needs a side from S1 to S{len(sides)}, not {side!r:.20}")
    return Ragged.of_table(corners[:, [int(digit) - 1 for digit in sides[int(side[1]) - 1]]])

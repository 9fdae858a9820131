"""This module follows the links in an XDMF file's XML, and picks the grids of its last time step.

The format is described at https://www.xdmf.org/index.php/XDMF_Model_and_Format.
"""

from __future__ import annotations

import re
from contextlib import suppress
from functools import cache
from pathlib import Path
from xml.etree.ElementTree import Element, tostring

from rheoforge.errors import InputError, located
from rheoforge.runtime.mesh.formats.markup import document
from rheoforge.runtime.mesh.formats.numbers import contents, damaged

_MAX_DEPTH = 16


def linked_document(path: Path, including: tuple[Path, ...] = ()) -> Element:
    """Return an element above the file's root, with includes and references put in their places."""
    if path in including or len(including) > _MAX_DEPTH:
        raise InputError("its files include each other")
    top = Element("File")
    top.append(document(contents(path)))

    @cache
    def found(file: str, xpath: str) -> list[Element]:
        if not file:
            return _selected(top, xpath)
        with located(file):
            return _selected(linked_document(path.parent / file, (*including, path)), xpath)

    def targets(element: Element, depth: int = 0) -> list[Element]:
        if element.tag.endswith("XInclude}include"):
            xpath = re.sub(r"^xpointer\((.*)\)$", r"\1", element.get("xpointer", "/*").strip())
            file = element.get("href", "")
        elif reference := element.get("Reference"):
            xpath, file = (element.text or "").strip() if reference == "XML" else reference, ""
        else:
            return [element]
        chosen = found(file, xpath)[: 1 if element.get("Reference") else None]
        if not chosen or depth > _MAX_DEPTH:
            raise InputError(f"its link {xpath!r:.120} cannot be followed; write the data in place")
        return [target for item in chosen for target in targets(item, depth + 1)]

    for parent in list(top.iter()):
        parent[:] = [target for element in parent for target in targets(element)]
    return top


def _selected(top: Element, xpath: str) -> list[Element]:
    """Return the elements at an absolute XPath, which may end in a choice such as *[self::A]."""
    xpath, _, choice = xpath.partition("[self::")
    tags = re.findall(r"self::(\w+)", f"self::{choice}")
    with suppress(SyntaxError, KeyError, TypeError):  # ElementTree knows only a part of XPath
        return [item for item in top.findall(f".{xpath}") if not tags or item.tag in tags]
    return []


def current_grids(top: Element) -> tuple[list[Element], list[str]]:
    """Return the single grids, with each time series at its last step, and notes that say so."""
    notes: list[str] = []
    seen: set[Element] = set()

    def leaves(parent: Element, depth: int) -> list[Element]:
        if parent in seen or depth > _MAX_DEPTH:
            raise damaged("<Grid>", "a grid includes itself")
        seen.add(parent)
        grids = parent.findall("Grid")
        if not grids:
            return [parent] if parent.tag == "Grid" else []
        times = [_time(grid) for grid in grids]
        stamps = {time for time in times if time is not None}
        if parent.get("CollectionType") == "Temporal" and len(grids) > 1:
            last = max(range(len(grids)), key=lambda i: (None not in times and times[i], i))
            count, time = len(grids), times[last]
            # DOLFIN and meshio may write each field of one time as a step of its own.
            kept = [g for g, t in zip(grids, times, strict=True) if t == time and t is not None]
            count = len(stamps) if None not in times else count
            grids = [_with_inherited(grid, grids) for grid in kept or [grids[last]]]
        elif (count := len(stamps)) > 1:
            time = max(stamps)
            grids = [grid for grid, t in zip(grids, times, strict=True) if t in (None, time)]
        if count > 1:
            when = "" if time is None else f", at time {time:g},"
            notes.append(f"it has {count} time steps, of which the last{when} is read")
        return [leaf for grid in grids for leaf in leaves(grid, depth + 1)]

    grids = [grid for domain in top.iterfind("*/Domain") for grid in leaves(domain, 0)]
    return grids, list(dict.fromkeys(notes))


def _time(grid: Element) -> float | None:
    with suppress(ValueError):
        return next((float(time.get("Value", "")) for time in grid.iterfind("Time")), None)
    return None


def _with_inherited(step: Element, steps: list[Element]) -> Element:
    """Return a step with the mesh and the fields that only the other steps of its series state."""
    if step.find("Grid") is not None:
        return step
    whole = Element("Grid", step.attrib)
    whole.extend(step)
    for tag in ("Topology", "Geometry"):
        if step.find(tag) is None:
            whole.extend([item for other in steps for item in other.iterfind(tag)][-1:])
    cells = [tostring(item).strip() for item in whole.iterfind("Topology")]
    names = {item.get("Name") for item in step.iterfind("Attribute")}
    for other in reversed(steps):
        missing = [item for item in other.iterfind("Attribute") if item.get("Name") not in names]
        if missing and all(tostring(item).strip() in cells for item in other.iterfind("Topology")):
            whole.extend(missing)
            names |= {item.get("Name") for item in missing}
    return whole

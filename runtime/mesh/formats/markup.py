"""This module parses the XML of VTK and XDMF files, and reports its faults as input errors."""

from __future__ import annotations

import re
from xml.etree.ElementTree import Element, ParseError, fromstring
from xml.parsers import expat

from rheoforge.errors import InputError
from rheoforge.runtime.mesh.formats.numbers import Cursor, damaged


def document(data: bytes) -> Element:
    """Return the root element, with the entities that the file defines written out."""
    if re.search(rb"<!ENTITY\s+(%\s+)?\S+\s+(SYSTEM|PUBLIC)\b", data):
        raise InputError("XML entities that stand for other files are not supported; paste them in")
    if b"<!ENTITY" in data and expat.version_info < (2, 4):  # which bounds their expansion
        raise InputError("XML entities need a Python with Expat 2.4; write their values out")
    try:
        return fromstring(data)
    except (ParseError, ValueError, LookupError) as error:
        raise InputError(f"the file is truncated or damaged: in its XML, {error}") from None


def child(parent: Element, path: str) -> Element:
    """Return the first element at `path` below `parent`, which must exist."""
    found = parent.find(path)
    if found is None:
        raise damaged(f"<{parent.tag:.40}>", f"it has no <{path}>")
    return found


def counts(element: Element, name: str, default: str = "") -> list[int]:
    """Return the integers in an attribute, which must be one to eight and not negative."""
    where = f"{name} of <{element.tag:.40}>"
    cursor = Cursor(element.get(name, default).encode(), where)
    values = cursor.ints(len(cursor.values))
    if not 0 < len(values) < 9 or values.min() < 0:
        raise damaged(where, "it is missing or negative")
    return [int(value) for value in values]

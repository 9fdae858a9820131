"""This module parses the XML of VTK and XDMF files, and reports its faults as input errors."""

from __future__ import annotations

from xml.etree.ElementTree import Element, ParseError, fromstring

from rheoforge.errors import InputError
from rheoforge.runtime.mesh.formats.numbers import Cursor, damaged


def document(data: bytes) -> Element:
    """Return the root element. Entities are refused, since they can expand without bound."""
    if b"<!ENTITY" in data:
        raise InputError("XML entities are not supported; write their values out")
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

"""This module decodes the arrays of VTK's XML files: text, base64 or raw, compressed or not."""

from __future__ import annotations

import binascii
import lzma
import re
import zlib
from collections.abc import Callable
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from rheoforge.errors import InputError
from rheoforge.runtime.mesh.formats.markup import counts, document
from rheoforge.runtime.mesh.formats.numbers import damaged, parse, truncated
from rheoforge.runtime.mesh.limits import require_memory

TYPES = {"Float32": "f4", "Float64": "f8"} | {
    f"{name}{8 * size}": f"{code}{size}"
    for name, code in (("Int", "i"), ("UInt", "u"))
    for size in (1, 2, 4, 8)
}
_COMPRESSORS: dict[str, Callable[[], Any]] = {
    "vtkZLibDataCompressor": zlib.decompressobj,
    "vtkLZMADataCompressor": lzma.LZMADecompressor,
}


class VtkFile:
    """This holds the XML tree of a VTK file as `root`, and decodes its arrays on demand."""

    def __init__(self, data: bytes) -> None:
        self._appended, self._raw = b"", False
        if match := re.search(rb"<AppendedData\b([^<>]*)>\s*_", data):  # raw bytes are not XML
            end = data.rfind(b"</AppendedData>")
            if end < match.end():
                raise truncated("<AppendedData>")
            self._appended, self._raw = data[match.end() : end], b"base64" not in match[1]
            data = data[: match.start()] + b"</VTKFile>"
        self.root = document(data)
        self._order = ">" if self.root.get("byte_order") == "BigEndian" else "<"
        wide = self.root.get("header_type") == "UInt64"
        self._size = np.dtype(self._order + ("u8" if wide else "u4"))
        self._offsets = sorted(
            counts(item, "offset")[0] for item in self.root.iterfind(".//*[@offset]")
        )

    def array(self, item: Element) -> NDArray[Any]:
        """Return the numbers of a <DataArray> as a flat array."""
        where = f"array {item.get('Name', '')!r:.60}"
        if (code := TYPES.get(item.get("type", ""))) is None:
            raise damaged(where, "its type is not a number")
        text = "".join([item.text or "", *(inner.tail or "" for inner in item)]).encode()
        if item.get("format") == "appended":
            first = counts(item, "offset")[0]
            last = next((offset for offset in self._offsets if offset > first), None)
            text = self._appended[first:last]
        elif item.get("format") != "binary":
            return parse(text, where, np.float64 if code[0] == "f" else np.int64)
        raw = text if self._raw and item.get("format") == "appended" else _base64(text, where)
        payload = self._payload(raw, where)
        if len(payload) % int(code[1]):
            raise truncated(where)
        return np.frombuffer(payload, self._order + code)

    def _sizes(self, raw: bytes, count: int, where: str) -> list[int]:
        """Return the first `count` integers of a binary array's header."""
        if count * self._size.itemsize > len(raw):
            raise truncated(where)
        return [int(size) for size in np.frombuffer(raw, self._size, count)]

    def _payload(self, raw: bytes, where: str) -> bytes:
        """Return the bytes of a binary array, unpacked and without their header.

        A plain header is the number of bytes. A compressed one is the number of blocks, the
        unpacked sizes of a full block and of the last, and then the packed size of each.
        """
        compressor, (first,) = self.root.get("compressor"), self._sizes(raw, 1, where)
        if not compressor:
            if self._size.itemsize + first > len(raw):
                raise truncated(where)
            return raw[self._size.itemsize : self._size.itemsize + first]
        if compressor not in _COMPRESSORS:
            raise InputError(f"{compressor!r:.40} is not supported; save with ZLib, LZMA or none")
        _, full, last, *packed = self._sizes(raw, 3 + first, where)
        sizes = [full] * (first - 1) + [last or full] * (first > 0)
        require_memory(sum(sizes))
        position, blocks = (3 + first) * self._size.itemsize, []
        for size, length in zip(sizes, packed, strict=True):
            stream = _COMPRESSORS[compressor]()
            try:
                blocks.append(stream.decompress(raw[position : position + length], size + 1))
            except (zlib.error, lzma.LZMAError):
                raise damaged(where, "it cannot be unpacked") from None
            if len(blocks[-1]) != size or not stream.eof:
                raise truncated(where)
            position += length
        return b"".join(blocks)


def _base64(text: bytes, where: str) -> bytes:
    """Decode base64 that may have padding in the middle, where a header was encoded separately."""
    try:
        return b"".join(map(binascii.a2b_base64, re.findall(rb"[^=]+=*", text.strip())))
    except binascii.Error:
        raise damaged(where, "it is not base64") from None

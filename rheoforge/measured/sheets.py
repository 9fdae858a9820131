"""Text tables and workbooks as rows of cells, whatever their encoding, separator and numbers."""

from __future__ import annotations

import codecs
import csv
import io
import re
import unicodedata
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from rheoforge.errors import InputError

Cell = str | float  # a workbook's numbers stay numbers; an empty cell is ""
MAX_BYTES = 64 * 2**20
_SEPARATORS = ("\t", ";", "|", ",", " ")
_EXPONENT = r"(?:[eEdD][-+]?[0-9]+)?"
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{group}' ][0-9]{{3}})+)(?:[{mark}][0-9]*)?"
        rf"|[{mark}][0-9]+){_EXPONENT}"
    )
    for mark, group in (".,", ",.")
}
_RUN_TOGETHER = re.compile(r"[0-9][\t;|, ]+[-+]?[0-9]")
# One column's name in a line that only single spaces divide, as in "shear rate [1/s] stress".
_SPACED_NAME = re.compile(
    r"(?:(?:shear|strain|apparent|dynamic|normal|step)\s)*(?:[(\[][^)\]]*[)\]]|[^\s(\[]+"
    r"(?:\s?[(\[][^)\]]*[)\]])?)",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Row:
    line: int
    cells: list[Cell]

    def __getitem__(self, column: int) -> Cell:
        return self.cells[column] if column < len(self.cells) else ""


@dataclass(frozen=True)
class Sheet:
    name: str
    rows: list[Row]  # without the empty ones
    separator: str = ""


def read_sheets(path: Path) -> list[Sheet]:
    """The file's tables. Its kind is told by content, as instruments misuse extensions."""
    try:
        with open(path, "rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None
    if len(content) > MAX_BYTES:
        raise InputError(f"is larger than {MAX_BYTES >> 20} MB; export the flow curve alone")
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _workbook(content)
    return [_text_sheet(_decode(content))]


def readings(cell: Cell) -> dict[str, float]:
    """The cell's value under each decimal mark that makes it a number."""
    if isinstance(cell, float):
        return {".": cell, ",": cell}
    return {
        mark: float(
            re.sub(rf"[^-+0-9e{mark}]", "", cell.lower().replace("d", "e")).replace(",", ".")
        )
        for mark, pattern in _NUMBER.items()
        if pattern.fullmatch(cell)
    }


def is_number(cell: Cell) -> bool:
    return isinstance(cell, float) or any(form.fullmatch(cell) for form in _NUMBER.values())


def decimal_mark(cells: Iterable[Cell], separator: str) -> str | None:
    """The decimal mark of a table, or None if its numbers leave that open."""
    certain, doubtful, whole = set(), set(), False
    for cell in cells:
        values = readings(cell) if isinstance(cell, str) else {}
        if len(values) == 1:
            certain |= set(values)
        elif len(set(values.values())) == 2:
            doubtful.add("," if "," in str(cell) else ".")
        elif values:
            whole = True
    if certain:
        return certain.pop() if len(certain) == 1 else None
    if doubtful == {"."} and not (whole and separator == ";"):
        return "."
    return doubtful.pop() if len(doubtful) == 1 and not whole else None


def _decode(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return content.decode("utf-32", errors="replace")
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", errors="replace")
    for encoding, high_bytes in (("utf-16-le", content[1::2]), ("utf-16-be", content[::2])):
        if high_bytes.count(0) > 0.7 * len(high_bytes):
            return content.decode(encoding, errors="replace")
    if b"\0" in content.rstrip(b"\0"):
        raise InputError("is a binary file; export the table as text, .xls or .xlsx")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        return content.decode("cp1252", errors="replace")


def _clean(text: str) -> str:
    text = unicodedata.normalize("NFKC", text).replace("\u2212", "-").replace("\u2019", "'")
    return " ".join("".join(c for c in text if c.isprintable() or c.isspace()).split())


def _split(text: str, separator: str) -> list[Row]:
    rows = []
    if separator == " ":
        for number, line in enumerate(text.split("\n"), 1):
            line = line.strip().lstrip("#%").strip()
            cells = re.split(r"[ \t]+", line)
            if not any(is_number(cell) for cell in cells):
                wide = re.split(r"[ \t]{2,}|\t", line)
                cells = wide if len(wide) > 1 else _SPACED_NAME.findall(line)
            rows.append(Row(number, [_clean(cell).strip('"') for cell in cells]))
    else:
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
        try:
            rows = [Row(reader.line_num, [_clean(cell) for cell in cells]) for cells in reader]
        except csv.Error:
            return []
    return [row for row in rows if any(row.cells)]


def _text_sheet(text: str) -> Sheet:
    text = re.sub(r"\r+\n|\r", "\n", text)
    if not text.strip():
        raise InputError("is empty")

    def merit(sheet: Sheet) -> tuple[int, int]:
        numeric = [row for row in sheet.rows if sum(map(is_number, row.cells)) >= 2]
        spoilt = sum(
            any(_RUN_TOGETHER.search(str(cell)) and not is_number(cell) for cell in row.cells)
            for row in numeric
        )
        return len(numeric) - spoilt, len(numeric)

    # Tabs, semicolons and bars never stand inside a number, so they need not compete.
    sheets = []
    for separator in (mark for mark in _SEPARATORS if mark in text or mark == " "):
        sheets.append(Sheet("", _split(text, separator), separator))
        if separator not in ", " and 2 * merit(sheets[-1])[1] > len(sheets[-1].rows):
            return sheets[-1]
    return max(sheets, key=merit)


def _workbook(content: bytes) -> list[Sheet]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            grids = _xlsx(content) if content.startswith(b"PK") else _xls(content)
    except Exception as error:  # both libraries raise whatever a damaged file leads them to
        raise InputError(
            f"is not a readable .xls or .xlsx workbook ({type(error).__name__}); "
            "save the table as one of those, or as text"
        ) from None
    sheets = []
    for name, grid in grids.items():
        rows = [Row(line, [_cell(value) for value in row]) for line, row in enumerate(grid, 1)]
        sheets.append(Sheet(_clean(name), [r for r in rows if any(c != "" for c in r.cells)]))
    return sheets


def _cell(value: object) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else _clean(str(value))


def _xlsx(content: bytes) -> dict[str, list[list[object]]]:
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    grids = {}
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some writers state a wrong size
        grids[sheet.title] = [list(row) for row in sheet.iter_rows(values_only=True)]
    return grids


def _xls(content: bytes) -> dict[str, list[list[object]]]:
    import xlrd

    book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO())
    # xlrd gives errors, dates and booleans as numbers.
    plain = (xlrd.XL_CELL_NUMBER, xlrd.XL_CELL_TEXT, xlrd.XL_CELL_EMPTY, xlrd.XL_CELL_BLANK)
    return {
        sheet.name: [
            [cell.value if cell.ctype in plain else "#N/A" for cell in row]
            for row in sheet.get_rows()
        ]
        for sheet in book.sheets()
    }

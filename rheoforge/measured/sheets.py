"""Splits a text table or a workbook into rows of cells, and recognises the numbers among them."""

from __future__ import annotations

import csv
import io
import re
import unicodedata
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from rheoforge.errors import InputError
from rheoforge.files import text as decode

Cell = str | float  # a workbook's numbers stay numbers; an empty cell is ""
MAX_BYTES = 64 * 2**20
_SEPARATORS = ("\t", ";", "|", ",", " ")
_EXPONENT = r"(?:[eEdD][-+]?[0-9]+)?"
# The pattern of a number for each decimal mark. The other mark may group thousands.
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{group}' ][0-9]{{3}})+)(?:[{mark}][0-9]*)?"
        rf"|[{mark}][0-9]+){_EXPONENT}"
    )
    for mark, group in (".,", ",.")
}
# Two numbers in one cell show that the line was split at the wrong separator.
_RUN_TOGETHER = re.compile(r"[0-9][\t;|, ]+[-+]?[0-9]")
# This matches one column's name among single spaces, as in "shear rate [1/s] stress".
_SPACED_NAME = re.compile(
    r"(?:(?:shear|strain|apparent|dynamic|normal|step)\s)*(?:[(\[][^)\]]*[)\]]|[^\s(\[]+"
    r"(?:\s?[(\[][^)\]]*[)\]])?)",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Row:
    """A row of cells with its line number. Indexing past its end gives an empty cell."""

    line: int
    cells: list[Cell]

    def __getitem__(self, column: int) -> Cell:
        return self.cells[column] if column < len(self.cells) else ""


@dataclass(frozen=True)
class Sheet:
    """A worksheet, or a whole text file."""

    name: str
    rows: list[Row]  # without the empty ones
    separator: str = ""  # empty for a workbook


def read_sheets(path: Path) -> list[Sheet]:
    """Return the sheets of a file. Its content decides its format, as suffixes often mislead."""
    try:
        with open(path, "rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None
    if len(content) > MAX_BYTES:
        raise InputError(f"is larger than {MAX_BYTES >> 20} MB; export the flow curve alone")
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):  # .xlsx and .xls
        return _workbook_sheets(content)
    text = decode(content)
    if "\0" in text.rstrip("\0"):  # some instruments pad the end of a file with NULs
        raise InputError(
            "is a binary file, or UTF-16 with no mark; save the table as UTF-8 text, .xls or .xlsx"
        )
    return [_text_sheet(text)]


def possible_values(cell: Cell) -> dict[str, float]:
    """Return the cell's value for each decimal mark, "." or ",", that makes it a number."""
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
    """Return whether the cell is a number with either decimal mark."""
    return isinstance(cell, float) or any(form.fullmatch(cell) for form in _NUMBER.values())


def decimal_mark(cells: Iterable[Cell], separator: str) -> str | None:
    """Infer the decimal mark of some cells, or return None if they leave it in doubt.

    A cell such as 0,5 settles it. In a cell such as 1,234 the mark may also group thousands, which
    is likely if whole numbers stand beside it.
    """
    certain, doubtful, whole = set(), set(), False
    for cell in cells:
        values = possible_values(cell) if isinstance(cell, str) else {}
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


def _normalise(text: str) -> str:
    """Replace typographic characters by plain ones, and drop invisible ones and extra spaces."""
    text = re.sub(r"(?<=10)(?=[⁻⁰¹²³⁴-⁹])", "^", text)  # or else 10³ would become 103
    text = unicodedata.normalize("NFKC", text).replace("\u2212", "-").replace("\u2019", "'")
    return " ".join("".join(c for c in text if c.isprintable() or c.isspace()).split())


def _split_rows(text: str, separator: str) -> list[Row]:
    """Split text into its non-empty rows. The separator " " stands for any run of blanks."""
    rows = []
    if separator == " ":
        for number, line in enumerate(text.split("\n"), 1):
            line = line.strip().lstrip("#%").strip()
            cells = re.split(r"[ \t]+", line)
            if not any(is_number(cell) for cell in cells):
                wide = re.split(r"[ \t]{2,}|\t", line)
                cells = wide if len(wide) > 1 else _SPACED_NAME.findall(line)
            rows.append(Row(number, [_normalise(cell).strip('"') for cell in cells]))
    else:
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
        try:
            rows = [Row(reader.line_num, [_normalise(cell) for cell in cells]) for cells in reader]
        except csv.Error:
            return []
    return [row for row in rows if any(row.cells)]


def _text_sheet(text: str) -> Sheet:
    """Split text at the separator that gives the most rows of numbers."""
    text = re.sub(r"\r+\n|\r", "\n", text)
    if not text.strip():
        raise InputError("is empty")

    def merit(sheet: Sheet) -> tuple[int, int]:
        """Count the rows of numbers that were split cleanly, and all the rows of numbers."""
        numeric = [row for row in sheet.rows if sum(map(is_number, row.cells)) >= 2]
        spoilt = sum(
            any(_RUN_TOGETHER.search(str(cell)) and not is_number(cell) for cell in row.cells)
            for row in numeric
        )
        return len(numeric) - spoilt, len(numeric)

    # Tabs, semicolons and bars never stand inside a number, so one that splits most rows wins.
    sheets = []
    for separator in (mark for mark in _SEPARATORS if mark in text or mark == " "):
        sheets.append(Sheet("", _split_rows(text, separator), separator))
        if separator not in ", " and 2 * merit(sheets[-1])[1] > len(sheets[-1].rows):
            return sheets[-1]
    return max(sheets, key=merit)


def _workbook_sheets(content: bytes) -> list[Sheet]:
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
        sheets.append(Sheet(_normalise(name), [r for r in rows if any(c != "" for c in r.cells)]))
    return sheets


def _cell(value: object) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else _normalise(str(value))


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

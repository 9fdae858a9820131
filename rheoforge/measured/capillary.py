"""Reads a capillary rheometer's raw table: pressures at several flows, through one or more dies.

A quantity stands in a column, or in a title above the rows, as in "Barrel diameter: 15 mm". A die
may also be named in the heading of its own column of pressures, as in "Pressure, L/D = 20 [bar]".
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.errors import InputError, excerpt, located
from rheoforge.measured.columns import Column, kind_of
from rheoforge.measured.corrections import corrected_curve
from rheoforge.measured.flow_curve import FlowCurve, column_values, explain_empty_column
from rheoforge.measured.headings import BRACKETS, heading_unit
from rheoforge.measured.sheets import Row, Sheet, decimal_mark, is_number
from rheoforge.measured.tables import CurveTable, cell_text, check_width, words_in
from rheoforge.measured.temperatures import TEMPERATURE, Temperatures, labelled, levels, unit_in
from rheoforge.measured.units import conversion_factor

# Each quantity's names in lower case, and its SI units. The first quantity that matches holds.
_QUANTITIES = {
    "pressure": (r"pressure|druck|pression|presi[oó]n|^(δ|∆|d|delta )?p[ls]?(?![a-z])", ("Pa",)),
    "L/D": (r"\bl ?[/: ] ?d\b|length.(to.)?diameter|aspect ratio", ()),
    "barrel diameter": (r"(barrel|piston|plunger|kolben|kanal) ?(diam|bore|durchm)\w*", ("m",)),
    "piston speed": (r"(piston|plunger|ram|head|kolben|^) ?(speed|vel|geschw)\w*", ("m/s",)),
    "throughput": (r"throughput|flow ?rate|(volum\w+|mass) flow|durchsatz|^q\b", ("m^3/s", "kg/s")),
    "die length": (r"length|länge|longueur|^(die )?l\b", ("m",)),
    "die diameter": (r"diam\w*|durchmesser|^(die )?(d|ø)\b", ("m",)),
    "die radius": (r"radius|^(die )?r\b", ("m",)),
    "density": (r"density|dichte", ("kg/m^3",)),
    "sample": (r"^(sample|material|grade|batch|probe)( name| id)?\b(?! temp)", ()),
}
_FLOWS = ("apparent rate", "throughput", "piston speed")
_SIZES = ("die", "barrel", "density")  # how the names of what a title may state begin
_OTHER = re.compile(
    r"\b(std|dev\w*|error|entr\w+|[ck]orr\w*|true|wahre|extrudate|swell|ambient|barrel length)\b"
)
_STATEMENT = re.compile(
    r"((?:[^\W\d]|[/ ])+?) ?(?:[(\[]([^)\]]*)[)\]])?[\s:=]*([0-9]+(?:[.,][0-9]+)?)"
    r"(?: ?((?:[cmµu]?m|in|inch|k?g/c?m\^?[3³]|g/cc)\b))?"
)
_SAME_TEMPERATURE = 2.0  # in degrees


@dataclass
class _Run:
    """Rows of numbers, with their header and the rows of text that came before them."""

    titles: list[str]
    header: list[Row]
    rows: list[Row] = field(default_factory=list)


@dataclass(frozen=True)
class _Readings:
    """The readings of one column of pressures in one run of rows."""

    table: Floats  # (n, 5): apparent rate, pressure, L/D, diameter or 0, temperature or -inf
    samples: list[str]
    sheet: str
    temperature: Temperatures | None  # its unit and source
    notes: list[str]
    warnings: list[str]


def capillary_curves(
    sheets: list[Sheet], decimal: str | None
) -> Iterator[tuple[str, FlowCurve | InputError, Temperatures | None]]:
    """Yield the name, corrected curve and temperature of each test in a file's raw tables."""
    parts = [own for sheet in sheets for run in _runs(sheet) for own in _read(run, sheet, decimal)]
    if not parts:
        return
    # Sheets are separate tests, unless each holds one die of a set.
    ratios: dict[str, set[float]] = {}
    for part in parts:
        ratios.setdefault(part.sheet, set()).update(part.table[:, 2].round(2))
    is_set = (
        all(len(own) == 1 for own in ratios.values()) and len(set().union(*ratios.values())) > 1
    )
    labels = np.array(
        [f"{'' if is_set else p.sheet}, {own}".strip(", ") for p in parts for own in p.samples]
    )
    table = np.concatenate([part.table for part in parts])
    scales = [part.temperature for part in parts if part.temperature]
    if scales and (np.isinf(table[:, 4]).any() or len({own.unit for own in scales}) > 1):
        raise InputError("give every capillary reading a temperature, all in one unit")
    level = levels(table[:, 4], _SAME_TEMPERATURE) if scales else np.zeros(len(table))
    notes = [note for part in parts for note in part.notes]
    warnings = [warning for part in parts for warning in part.warnings]
    for label, degrees in dict.fromkeys(zip(labels.tolist(), level.tolist(), strict=True)):
        heat = f"{round(degrees, 1):g} {scales[0].unit or '°'}" if scales else ""
        name = f"{label}, {heat}".strip(", ") or "capillary data"
        own = table[(labels == label) & (level == degrees)]
        try:
            with located(name):
                curve = corrected_curve(*own.T[:4])
        except InputError as error:
            yield name, error, None
            continue
        if scales and np.ptp(own[:, 4]) > 2 * _SAME_TEMPERATURE:
            warnings.append(f"readings within {np.ptp(own[:, 4]):.2g} degrees are taken as {heat}")
        curve = replace(
            curve,
            name=name,
            notes=(*notes, *(f"{name}: {note}" for note in curve.notes)),
            warnings=(*warnings, *curve.warnings),
            in_si=not any("has no unit" in warning for warning in warnings),
        )
        values = np.full(len(curve.rate), degrees)
        yield name, curve, replace(scales[0], values=values) if scales else None


def _quantity(heading: str) -> tuple[str, int] | None:
    """Return the quantity that a heading names, and where in the heading that name ends."""
    if len(heading) > 80:
        return None
    text = BRACKETS.sub(lambda found: " " * len(found[0]), heading).lower().replace("_", " ")
    if _OTHER.search(text):
        return None
    for name, (pattern, _) in _QUANTITIES.items():
        if match := re.search(pattern, text):
            return name, match.end()
    if kind_of(heading) == "rate":
        return "apparent rate", 0
    return ("temperature", 0) if TEMPERATURE.search(heading) else None


def _is_header(row: Row) -> bool:
    """Return whether a row names a pressure and a flow, and nothing that is corrected already."""
    words = words_in(row)
    names = {found[0] for word in words if (found := _quantity(word))}
    curve = [Column(0, kind, (word,)) for word in words if (kind := kind_of(word))]
    derived = [column for column in curve if column.kind != "rate"]
    if derived and not (names & {"L/D", "die length"} and all(c.is_apparent for c in derived)):
        return False
    return "pressure" in names and not names.isdisjoint(_FLOWS)


def _runs(sheet: Sheet) -> list[_Run]:
    """Split a sheet's raw tables into runs of rows. A title among the rows starts a new run."""
    runs, titles = [], [sheet.name]
    run: _Run | None = None
    for row in sheet.rows:
        numbers, words = sum(map(is_number, row.cells)), words_in(row)
        is_statement = bool(words and (own := _quantity(words[0])) and own[0].startswith(_SIZES))
        if numbers < 2 and len(words) > 1 and _is_header(row):
            runs.append(run := _Run(list(titles), [row]))
        elif run and numbers and (row[0] not in words or (numbers > 1 and not is_statement)):
            if not re.match(r"(?i)(mean|average|total|min|max|std)\b", str(row[0])):
                run.rows.append(row)
        elif run and not run.rows and not numbers and not re.search(r"\d\d|=", "".join(words)):
            run.header.append(row)
        elif numbers < 2 and len(words) > 1 and any(map(kind_of, words)):
            run = None  # another table begins
        elif numbers < 2 or words:
            titles = [*titles[-200:], " ".join(map(cell_text, row.cells)).strip()[:200]]
            if run:
                runs.append(run := _Run(list(titles), run.header))
    return [run for run in runs if run.rows]


def _stated(texts: list[str]) -> dict[str, float]:
    """Return in SI the sizes and the density that some titles state. A later title prevails."""
    stated = {}
    for text in texts:
        for name, before, number, after in _STATEMENT.findall(text.replace("_", " ")):
            words = name.split()
            tails = (" ".join(words[start:]) for start in range(max(len(words) - 3, 0), len(words)))
            quantities = (found[0] for tail in tails if (found := _quantity(tail)))
            quantity = next((own for own in quantities if own != "pressure"), "")
            if quantity == "L/D":
                pair = re.search(rf"{number} ?[/:] ?([0-9]+(?:[.,][0-9]+)?)", text)
                below = float(pair[1].replace(",", ".")) if pair else 1.0
                stated[quantity] = float(number.replace(",", ".")) / (below or np.nan)
            elif quantity.startswith(_SIZES) and (
                factor := conversion_factor(after or before, _QUANTITIES[quantity][1][0])
            ):
                stated[quantity] = float(number.replace(",", ".")) * factor
                if quantity == "die length":
                    stated.pop("L/D", None)
    return stated


def _read(run: _Run, sheet: Sheet, decimal: str | None) -> Iterator[_Readings]:
    """Yield the readings of each column of pressures in a run."""
    check_width(CurveTable("", run.header, run.rows, {}, sheet.separator, True))
    columns: dict[str, list[Column]] = {}
    for index, cell in enumerate(run.header[0].cells):
        if isinstance(cell, str) and (found := _quantity(cell)):
            heading = tuple(cell_text(row[index]) for row in run.header)
            columns.setdefault(found[0], []).append(Column(index, found[0], heading))
    cells = (row[c.index] for row in run.rows for own in columns.values() for c in own)
    mark = decimal or decimal_mark(cells, sheet.separator)
    pressures = columns.pop("pressure")
    dies = [_stated([" ".join(column.heading)]) for column in pressures]
    if len(pressures) > 1 and not all(die.keys() & {"L/D", "die length"} for die in dies):
        raise InputError(
            f"has {len(pressures)} columns of pressures; name the die in each heading, as in "
            "'Pressure, L/D = 20 [bar]', or give one column with the die's length beside it"
        )
    for pressure, die in zip(pressures, dies, strict=True):
        # Tables that stand side by side each have their own columns, to the left of the pressure.
        own = {
            name: next((c for c in group[::-1] if c.index < pressure.index), group[0])
            for name, group in columns.items()
        }
        yield _readings(run, sheet.name, own | {"pressure": pressure}, die, mark)


def _readings(
    run: _Run, sheet: str, columns: dict[str, Column], die: dict[str, float], mark: str | None
) -> _Readings:
    """Convert the columns and titles that go with one column of pressures."""
    flow = next(name for name in _FLOWS if name in columns)
    stated, count = _stated(run.titles), len(run.rows)
    if "die length" in die or "die length" in columns:
        stated.pop("L/D", None)
    known = {name: np.full(count, value) for name, value in (stated | die).items()}
    notes = [f"{name} {value:g} from a title, in SI" for name, value in (stated | die).items()]
    warnings, units = [], {}
    for name, column in columns.items():
        if name in ("sample", "temperature", *die) or (name in _FLOWS and name != flow):
            continue
        values, unit = column_values(run.rows, column, mark), _unit(column)
        if np.isnan(values).all():
            raise InputError(explain_empty_column(run.rows, column))
        if name not in (flow, "pressure"):
            values = _filled(values, run.rows, column)
        known[name] = values * unit[1]
        notes.append(f"{name} from column {column.index + 1}" + (unit[0] and f", in {unit[0]}"))
        units[name] = unit[2]
        if name in ("pressure", "apparent rate") and not unit[0]:
            warnings.append(f"the {name}, column {column.index + 1}, has no unit; SI is assumed")
    rate, ratio, diameter = _flow_and_die(known, units, flow)
    degrees, scale = _temperatures(run, columns, mark)
    table = np.column_stack([rate, known["pressure"], ratio, diameter, degrees])
    usable = (table[:, :2] > 0).all(axis=1) & (ratio >= 0) & np.isfinite(table[:, :4]).all(axis=1)
    if not usable.any():
        raise InputError(f"no row from line {run.rows[0].line} on has a flow, a pressure and a die")
    if lines := [str(row.line) for row, good in zip(run.rows, usable, strict=True) if not good]:
        warnings.append(
            f"left out {len(lines)} rows, which lack a die, or a positive flow or pressure: "
            f"line {', '.join(lines[:8])}{', ...' * (len(lines) > 8)}"
        )
    named = [title for title in run.titles if (_quantity(title) or ("",))[0] == "sample"]
    samples = [named[-1][:60] if named else ""]
    for row in run.rows:
        cell = row[columns["sample"].index] if "sample" in columns else ""
        samples.append(cell_text(cell)[:60] or samples[-1])
    kept = [sample for sample, good in zip(samples[1:], usable, strict=True) if good]
    return _Readings(table[usable], kept, sheet, scale, notes, warnings)


def _unit(column: Column) -> tuple[str, float, str]:
    """Return a column's unit as written, its factor to SI, and that SI unit; or no unit."""
    with located(f"column {column.index + 1}, the {column.kind}"):
        if column.kind == "apparent rate":
            unit = replace(column, kind="rate").unit()
            return (*unit, "1/s") if unit else ("", 1.0, "")
        heading = column.heading
        if column.kind == "pressure":  # the die that it names is no unit
            die = r"(?i)\b(l ?/ ?d|l|d|length|diameter) ?[=:]? ?[0-9][0-9.,/]*( ?mm\b)?"
            heading = tuple(re.sub(die, "", cell) for cell in heading)
        end, errors = (_quantity(heading[0]) or ("", 0))[1], []
        for si in _QUANTITIES[column.kind][1]:
            try:
                if unit := heading_unit(heading, end, si):
                    return (*unit, si)
            except InputError as error:
                errors.append(error)
        if errors:
            raise errors[0]
    return "", 1.0, ""


def _flow_and_die(
    known: dict[str, Floats], units: dict[str, str], flow: str
) -> tuple[Floats, Floats, Floats]:
    """Return the apparent shear rate, L/D, and the diameter or 0. `units` has each column's."""

    def given(name: str, example: str, needs_unit: bool = True) -> Floats:
        if name not in known:
            raise InputError(
                f"holds raw capillary data, but no {name}; add a column, or a line above the "
                f"table, as in '{name.capitalize()}: {example}'"
            )
        if needs_unit and units.get(name) == "":
            raise InputError(f"the {name} has no unit; put one in its heading")
        return known[name]

    if "die radius" in known and "die diameter" not in known:
        known["die diameter"] = 2 * known["die radius"]
        units["die diameter"] = units.get("die radius", "m")
    # A ratio of two lengths needs no unit, if neither has one.
    is_mixed = units.get("die length", "m") != units.get("die diameter", "m")
    with np.errstate(all="ignore"):
        ratio = known.get("L/D")
        if ratio is None:
            length = given("die length", "20 mm", is_mixed)
            ratio = length / given("die diameter", "1 mm", is_mixed)
        if flow == "apparent rate":
            diameter = known.get("die diameter", np.zeros(len(ratio)))
            return known[flow], ratio, diameter * (1e-3 if units.get("die diameter") == "" else 1)
        if "die diameter" not in known and "die length" in known:
            known["die diameter"] = given("die length", "20 mm") / ratio
        volume, diameter = given(flow, ""), given("die diameter", "1 mm")
        if flow == "piston speed":
            volume = volume * np.pi / 4 * given("barrel diameter", "15 mm") ** 2
        elif units[flow] == "kg/s":
            volume = volume / given("density", "0.75 g/cm3")
        return 32 * volume / (np.pi * diameter**3), ratio, diameter


def _temperatures(
    run: _Run, columns: dict[str, Column], mark: str | None
) -> tuple[Floats, Temperatures | None]:
    """Return each row's temperature as it is written, or -inf, and its unit and source."""
    if column := columns.get("temperature"):
        cells = [row[column.index] for row in run.rows]
        bare = [re.sub(r" ?°? ?[CFK]?$", "", c) if isinstance(c, str) else c for c in cells]
        rows = [Row(row.line, [cell]) for row, cell in zip(run.rows, bare, strict=True)]
        values = _filled(column_values(rows, replace(column, index=0), mark), run.rows, column)
        if np.isnan(values).any():
            line = run.rows[np.isnan(values).argmax()].line
            raise InputError(f"line {line}: {excerpt(column.title)} has no number")
        unit = unit_in(" ".join(column.heading)) or unit_in(str(cells[0]))
        return values, Temperatures(values, unit, f"column {column.index + 1}")
    for title in [*run.titles, " ".join(columns["pressure"].heading)][::-1]:
        # "Temperature [°C], 190" has its unit before the number.
        title = re.sub(r"[(\[](°?[CFK])[)\]][\s:=]*([-0-9.,]+)", r"\2 \1", title)
        if found := labelled(title):
            values = np.full(len(run.rows), found[0])
            return values, Temperatures(values, found[1], "the titles")
    return np.full(len(run.rows), -np.inf), None


def _filled(values: Floats, rows: list[Row], column: Column) -> Floats:
    """Give each blank the value above it, as a die is often named on its first row alone."""
    given = [place * (row[column.index] != "") for place, row in enumerate(rows)]
    filled: Floats = values[np.maximum.accumulate(given)]
    return filled

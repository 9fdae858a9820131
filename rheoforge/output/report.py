"""The report: one self-contained HTML page on a run. Its template escapes every value."""

from __future__ import annotations

import base64
import io
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jinja2 import Environment, StrictUndefined
from matplotlib.figure import Figure

from rheoforge import __version__
from rheoforge.arrays import Floats
from rheoforge.files import writing
from rheoforge.model.zones import as_fluid
from rheoforge.output import charts
from rheoforge.output.answer import answer
from rheoforge.output.digest import Table, effort, outcome, progress, shown, tables
from rheoforge.output.intervals import interval_table
from rheoforge.output.units import Units
from rheoforge.results.fields import in_words
from rheoforge.results.results import Results
from rheoforge.results.verdict import estimate_sentence

_MOST_CHARTS = 12  # of lines, and of profiles


def write_report(
    results: Results,
    summary: Mapping[str, Any],
    fields: Figure,
    path: str | os.PathLike[str],
    *,
    title: str,
    text: str,
    overrides: Sequence[str],
    lines: Mapping[str, Floats] = {},
    units: Mapping[str, str] = {},
    history: Mapping[str, Floats] = {},
) -> None:
    """Write the page, with the picture `fields` and the case's title, text and `--set` overrides.

    `summary` is that of the whole run, whose times include reading and writing. `lines` holds the
    points (n, dim) of each line to draw, and `units` the unit that the case typed for each kind.
    `history` has the columns of history.csv, for a run in time.
    """
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    template = Path(__file__).with_name("report.html.j2").read_text(encoding="utf-8")
    in_units, paths = Units(units, results.mesh), results.paths
    curves = charts.flow_curves(results, in_units)
    times = paths and charts.residence_times(paths, in_units)
    course = charts.history(history, in_units) if history else None
    profiles = list(summary.get("profiles", {}).items())
    page = environment.from_string(template).render(
        version=__version__,
        title=title,
        text=text,
        overrides=overrides,
        mesh=results.mesh,
        degree=results.degree,
        summary=summary,
        answer=answer(results, summary, in_units),
        intervals="intervals" in summary and interval_table(summary, results.mesh, in_units),
        results=_tables(summary, in_units),
        lines=[
            (name, _encoded(charts.line(results, points, in_units)))
            for name, points in list(lines.items())[:_MOST_CHARTS]
        ],
        profiles=[
            (name, own, _encoded(charts.profile(own, in_units)))
            for name, own in profiles[:_MOST_CHARTS]
        ],
        undrawn=[*lines][_MOST_CHARTS:] + [name for name, _ in profiles[_MOST_CHARTS:]],
        progress=progress(summary) if "stepping" in summary else "",
        history=course and _encoded(course),
        paths=paths,
        times=times and _encoded(times),
        is_si=bool(units),
        effort=effort(results),
        estimate=_estimate(summary, in_units),
        outcome=outcome(summary["accuracy"]) if "accuracy" in summary else "",
        laws=_laws(results),
        balances=_balances(summary["balance"], in_units),
        budgets=_budgets(summary, in_units),
        fields=_encoded(fields),
        curves=curves and _encoded(curves),
        convergence=_encoded(charts.convergence(results)),
    )
    with writing(path) as draft:
        draft.write_text(page.lstrip(), encoding="utf-8", errors="replace")


def _encoded(figure: Figure) -> str:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=100, bbox_inches="tight")
    return base64.b64encode(picture.getvalue()).decode()


def _estimate(summary: Mapping[str, Any], units: Units) -> str:
    """Word the estimate of the error, with its place in the unit of length."""
    entry = summary.get("estimate") or {}
    entry = {**entry, "at": units.within(entry.get("at"), "at")}
    return estimate_sentence({"estimate": entry}, units.name("length"))


def _tables(summary: Mapping[str, Any], units: Units) -> dict[str, Table]:
    """Return the summary's tables with their numbers in the units, which their heads name."""
    converted = {key: units.within(summary[key], key) for key in ("probes", "rms_speed")}
    converted |= {
        key: units.within(summary[key], key) for key in ("heat", "time") if key in summary
    }
    for key, quantity in (("boundaries", ""), ("planes", ""), ("profiles", "flow_per_width")):
        converted[key] = {n: units.within(own, quantity) for n, own in summary.get(key, {}).items()}
    found = tables({**summary, **converted, "accuracy": None})  # the answer lists the goals

    def labelled(words: str, subject: str = "") -> str:
        quantity = re.sub(r"^(min|max|median|mean$|p\d+) ?|(?<=^integral) .*", "", words) or subject
        return units.label(quantity.replace(" ", "_"), words)

    for title, (head, *rows) in found.items():
        if title == "Totals" or head[0] == "field":
            rows = [[labelled(words), *values] for words, *values in rows]
        first = labelled(head[0]) if title == "Probes" else head[0]
        found[title] = [[first, *(labelled(words, head[0]) for words in head[1:])], *rows]
    if "Derivatives" in found:
        found["Derivatives"][0][-1] += " [SI]"
    return found


def _laws(results: Results) -> Table:
    rest = "elsewhere" if any(own.fluid for own in results.regions.values()) else "everywhere"
    rows = [["where", "law", "parameters"]]
    solved = ["T"] * bool(results.temperature) + ["t"] * (results.time is not None)
    for zone in results.zones:
        own = results.regions[zone.region].fluid if zone.region else results.fluid
        fluid = as_fluid(own, zone.key)
        law = fluid.law
        given = (
            f"{n} = {_typed(value)}" for n, value in fluid.parameters.items() if n not in solved
        )
        rates = (f"D{name}/Dt = {state.rate.text}" for name, state in law.state.items())
        modes = (f"conformation.{name} = {own.text}" for name, own in law.conformation.items())
        formulas = "; ".join([f"{law.form} = {law.formula}", *rates, *modes])
        rows.append([zone.region or rest, formulas, ", ".join(given)])
    return rows


def _typed(value: object) -> str:
    return f"{value:.12g}" if isinstance(value, float) else repr(value)


def _budgets(summary: Mapping[str, Any], units: Units) -> list[Table]:
    """Return the balance of heat, and of each state, as a table of its terms."""
    entries = {units.label("heat_flow", "heat"): summary["heat"]} if "heat" in summary else {}
    entries |= {f"state {name}": own for name, own in summary.get("state", {}).items()}
    found = []
    for name, entry in entries.items():
        terms = dict(entry["balance"])
        gap = abs(terms.pop("imbalance")) / (terms.pop("magnitude") or 1)
        head = ["of", *map(in_words, terms), "gap, over the sum of magnitudes"]
        found.append([head, [name, *map(shown, terms.values()), f"{gap:.1e}"]])
    return found


def _balances(balance: Mapping[str, Any], units: Units) -> Table:
    flow, force, body = (balance[key] for key in ("flow_rate", "force", "body_force"))
    if "inertia" in balance:
        body = (np.subtract(body, balance["inertia"]) - balance["backflow"]).tolist()
    rows = [
        ("flow_rate", flow, 0.0, balance["flow_rate_magnitude"]),
        ("force", force, body, balance["force_magnitude"]),
    ]
    table = [["quantity", "sum", "should be", "gap, over the sum of magnitudes"]]
    for name, total, expected, scale in rows:
        gap = float(np.linalg.norm(np.subtract(total, expected)))
        both = (shown(units.within(own, name)) for own in (total, expected))
        table.append([units.label(name), *both, f"{gap / (scale or 1):.1e}"])
    return table

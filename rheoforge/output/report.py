"""The report: one self-contained HTML page on a run. Its template escapes every value."""

from __future__ import annotations

import base64
import io
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jinja2 import Environment, StrictUndefined
from matplotlib.figure import Figure

from rheoforge import __version__
from rheoforge.files import writing
from rheoforge.output import charts
from rheoforge.output.digest import Table, effort, outcome, shown, tables
from rheoforge.results.results import Results
from rheoforge.results.verdict import estimate_sentence


def write_report(
    results: Results,
    summary: Mapping[str, Any],
    fields: Figure,
    path: str | os.PathLike[str],
    *,
    title: str,
    text: str,
    overrides: Sequence[str],
    lines: Mapping[str, Any] = {},
    paths: Any = None,
    units: Mapping[str, str] = {},
) -> None:
    """Write the page, with the picture `fields` and the case's title, text and `--set` overrides.

    `summary` is that of the whole run, whose times include reading and writing.
    """
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    template = Path(__file__).with_name("report.html.j2").read_text(encoding="utf-8")
    curves = charts.flow_curves(results)
    page = environment.from_string(template).render(
        version=__version__,
        title=title,
        text=text,
        overrides=overrides,
        mesh=results.mesh,
        degree=results.degree,
        summary=summary,
        results=tables(summary).values(),
        effort=effort(results),
        estimate=estimate_sentence(summary),
        outcome=outcome(summary["accuracy"]) if "accuracy" in summary else "",
        laws=_laws(results),
        balances=_balances(summary["balance"]),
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


def _laws(results: Results) -> Table:
    rest = "elsewhere" if any(own.fluid for own in results.regions.values()) else "everywhere"
    rows = [["where", "law", "parameters"]]
    for zone in results.zones:
        law, parameters = zone.fluid.law, zone.fluid.parameters
        values = ", ".join(f"{key} = {value!r}" for key, value in parameters.items())
        rows.append([zone.region or rest, f"{law.form} = {law.formula}", values])
    return rows


def _balances(balance: Mapping[str, Any]) -> Table:
    flow, force, body = (balance[key] for key in ("flow_rate", "force", "body_force"))
    rows = [
        ("flow rate", flow, 0.0, balance["flow_rate_magnitude"]),
        ("force", force, body, balance["force_magnitude"]),
    ]
    table = [["quantity", "sum", "should be", "gap, over the sum of magnitudes"]]
    for name, total, expected, scale in rows:
        gap = float(np.linalg.norm(np.subtract(total, expected)))
        table.append([name, shown(total), shown(expected), f"{gap / (scale or 1):.1e}"])
    return table

"""One self-contained HTML page on a run. The template escapes all that it is given."""

from __future__ import annotations

import base64
import io
import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from jinja2 import Environment, StrictUndefined
from matplotlib.figure import Figure

from rheoforge import __version__
from rheoforge.files import writing
from rheoforge.output import charts
from rheoforge.output.digest import Table, shown, tables
from rheoforge.results.materials import materials

if TYPE_CHECKING:
    from rheoforge.case import Case
    from rheoforge.solution import Solution


def write_report(
    solution: Solution,
    case: Case,
    summary: Mapping[str, Any],
    fields: Figure,
    path: str | os.PathLike[str],
) -> None:
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    template = Path(__file__).with_name("report.html.j2").read_text(encoding="utf-8")
    curves = charts.flow_curves(solution)
    page = environment.from_string(template).render(
        version=__version__,
        case=case,
        mesh=solution.mesh,
        solution=solution,
        summary=summary,
        results=tables(summary).values(),
        laws=_laws(solution),
        balances=_balances(summary["balance"]),
        fields=_encoded(fields),
        curves=curves and _encoded(curves),
        convergence=_encoded(charts.convergence(solution)),
    )
    with writing(path) as draft:
        draft.write_text(page.lstrip(), encoding="utf-8", errors="replace")


def _encoded(figure: Figure) -> str:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=100, bbox_inches="tight")
    return base64.b64encode(picture.getvalue()).decode()


def _laws(solution: Solution) -> Table:
    fluids, which = materials(solution)
    rows = [["where", "law", "parameters"]]
    for index, (name, fluid) in enumerate(fluids):
        if (which == index).any():
            place = name or ("elsewhere" if len(fluids) > 1 else "everywhere")
            values = ", ".join(f"{key} = {value!r}" for key, value in fluid.parameters.items())
            rows.append([place, f"{fluid.law.form} = {fluid.law.formula}", values])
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

"""The example notebook runs in a real kernel, and shows each thing once."""

from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient
from scipy.integrate import quad
from scipy.optimize import brentq

NOTEBOOK = Path(__file__).parents[1] / "examples/notebook/law.ipynb"


def shear_stress(rate):
    return 1000 * rate * (1 + (rate / 2) ** 2) ** -0.3


def test_the_notebook_goes_from_a_sympy_law_to_its_jacobian_its_c_and_a_flow(tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    notebook = nbformat.read(NOTEBOOK, 4)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert not any(cell.outputs for cell in cells)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    law, slope, numbers, curve, code, flow, picture = (cell.outputs for cell in cells)

    for typeset in (law, slope):
        assert all(s in typeset[0].data["text/latex"] for s in (r"\eta_{0}", r"\dot{\gamma}"))
    exact = 1000 * 26**-0.3 * (1 - 0.6 * 25 / 26)
    assert list(map(float, printed(numbers).split())) == pytest.approx([exact] * 2, rel=1e-12)
    assert "melt_viscosity" in printed(code)
    for outputs in (curve, picture):
        assert sum("image/png" in output.get("data", {}) for output in outputs) == 1

    # Rabinowitsch's integral for a slit, by parts, at the wall stress 1e4.
    wall_rate = brentq(lambda rate: shear_stress(rate) - 1e4, 1, 1e6)
    exact = 1e-6 * (wall_rate - quad(lambda g: (shear_stress(g) / 1e4) ** 2, 0, wall_rate)[0])
    assert float(printed(flow).split()[-1]) == pytest.approx(exact, rel=1e-4)


def printed(outputs):
    return "".join(output.text for output in outputs if output.get("name") == "stdout")

"""The cheapest of the cases with heat or a state in benchmarks/validation."""

import pytest

from benchmarks.validation import convection, heat, thixotropy

CASES = {
    "Nusselt at a uniform flux": lambda: heat.developed(0.5, is_flux=True),
    "Graetz": lambda: heat.entrance("Graetz"),
    "Brinkman in a wall": lambda: heat.developed_brinkman(10),
    "Nahme": lambda: heat.couette(100),
    "Kearsley, just below runaway": lambda: heat.kearsley(7.95),
    "Kearsley, just above runaway": lambda: heat.kearsley(8.05),
    "capillary": lambda: heat.capillary("quad", 2),
    "Blankenbach 1b": lambda: convection.blankenbach("1b", cells=12),
    "Tosi 4": lambda: convection.tosi(4, cells=14),
    "Moore": lambda: thixotropy.channel("moore", is_typed=False, is_periodic=False),
    "Houska": lambda: thixotropy.channel("houska", is_typed=True, is_periodic=True),
}


@pytest.mark.parametrize("name", CASES)
def test_a_coupled_flow_has_its_known_values(name):
    figures = list(CASES[name]())
    assert figures
    assert [str(figure) for figure in figures if not figure.passes] == []

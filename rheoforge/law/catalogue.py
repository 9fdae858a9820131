"""The catalogue holds the laws that have names. Each is declared as a user would declare it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from types import MappingProxyType
from typing import Any

from rheoforge.law.law import Law

_BIRD = "Bird, Armstrong and Hassager, Dynamics of Polymeric Liquids, vol. 1 (1987)"
_CARREAU = "Carreau, Trans. Soc. Rheol. 16 (1972) 99"
_CROSS = "Cross, J. Colloid Sci. 20 (1965) 417"
_REGULARISED = "regularised after Papanastasiou, J. Rheol. 31 (1987) 385"
_GAS_CONSTANT = 8.31446261815324  # J/(mol K), exact in the SI
_ARRHENIUS = "exp(E/R*(1/T - 1/T_ref))"
_WLF = "D1*exp(-A1*(T - T_ref)/(A2 + T - T_ref))"
_NORMAL = "director(nx, ny, nz)"
_HOOKEAN = "2*eta_s*D + eta_p/lam*(C - eye(3))"
_PETERLIN = "(C/(1 - trace(C)/L2) - eye(3)/(1 - 3/L2))"
# The face stabilisation of Botti et al. (2021) leaves out the plateau of their law.
_FACE_INPUTS = {"p-stokes": {"delta": 0.0}}


def _nonnegative(names: str) -> dict[str, tuple[float | None, float | None]]:
    return dict.fromkeys(names.split(), (0, None))


# The arguments of Law, by the law's name.
_ENTRIES: dict[str, dict[str, Any]] = {
    "newtonian": dict(
        description="a constant viscosity",
        viscosity="mu",
        ranges=_nonnegative("mu"),
        source=_BIRD,
    ),
    "power-law": dict(
        description="thins for n < 1 and thickens for n > 1",
        viscosity="K*gdot^(n - 1)",
        ranges=_nonnegative("K n"),
        source=_BIRD,
    ),
    "truncated-power-law": dict(
        description="a power law, held between two viscosities",
        viscosity="Max(eta_min, Min(eta_max, K*gdot^(n - 1)))",
        defaults={"eta_min": 0},
        ranges=_nonnegative("eta_min eta_max K n"),
        source=_BIRD,
    ),
    "carreau": dict(
        description="a plateau eta0, then a power law beyond the rate 1/lam",
        viscosity="eta_inf + (eta0 - eta_inf)*(1 + (lam*gdot)^2)^((n - 1)/2)",
        defaults={"eta_inf": 0},
        ranges=_nonnegative("eta_inf eta0 lam n"),
        source=_CARREAU,
    ),
    "carreau-yasuda": dict(
        description="Carreau's law, with a knee whose sharpness is a",
        viscosity="eta_inf + (eta0 - eta_inf)*(1 + (lam*gdot)^a)^((n - 1)/a)",
        defaults={"eta_inf": 0},
        ranges=_nonnegative("eta_inf eta0 lam a n"),
        source="Yasuda, Armstrong and Cohen, Rheol. Acta 20 (1981) 163",
    ),
    "p-stokes": dict(
        description="tau = mu (delta^a + norm(D)^a)^((r - 2)/a) D, with the Frobenius norm",
        viscosity="mu/2*(delta^a + (gdot/sqrt(2))^a)^((r - 2)/a)",
        defaults={"delta": 0, "a": 2},
        ranges=_nonnegative("mu delta a") | {"r": (1, None)},
        source="Botti, Castanon Quiroz, Di Pietro and Harnist, "
        "A Hybrid High-Order method for creeping flows of non-Newtonian fluids (2021)",
    ),
    "cross": dict(
        description="polymer melts and solutions; the stress can fall if m > 1",
        viscosity="eta_inf + (eta0 - eta_inf)/(1 + (lam*gdot)^m)",
        defaults={"eta_inf": 0},
        ranges=_nonnegative("eta_inf eta0 lam m"),
        source=_CROSS,
    ),
    "ellis": dict(
        description="the viscosity is half of eta0 at the stress tau_half",
        shear_rate="tau/eta0*(1 + (tau/tau_half)^(alpha - 1))",
        ranges=_nonnegative("eta0 tau_half alpha"),
        source=_BIRD,
    ),
    "sisko": dict(
        description="greases: a power law that ends in a plateau",
        viscosity="eta_inf + K*gdot^(n - 1)",
        ranges=_nonnegative("eta_inf K n"),
        source="Sisko, Ind. Eng. Chem. 50 (1958) 1789",
    ),
    "powell-eyring": dict(
        description="two plateaus, joined as in the theory of activated flow",
        viscosity="eta_inf + (eta0 - eta_inf)*asinh(lam*gdot)/(lam*gdot)",
        defaults={"eta_inf": 0},
        ranges=_nonnegative("eta_inf eta0 lam"),
        source="Powell and Eyring, Nature 154 (1944) 427",
    ),
    "quemada": dict(
        description="blood and other suspensions, at the volume fraction phi",
        viscosity="eta_p/(1 - phi/2*(k0 + k_inf*sqrt(gdot/gdot_c))/(1 + sqrt(gdot/gdot_c)))^2",
        ranges=_nonnegative("eta_p k0 k_inf gdot_c") | {"phi": (0, 1)},
        source="Quemada, Rheol. Acta 17 (1978) 632",
    ),
    "bingham": dict(
        description="a yield stress tau_y, which is reached beyond the rate 1/m",
        shear_stress="tau_y*(1 - exp(-m*gdot)) + mu*gdot",
        ranges=_nonnegative("tau_y m mu"),
        source=f"Bingham, Fluidity and Plasticity (1922); {_REGULARISED}",
    ),
    "herschel-bulkley": dict(
        description="a yield stress tau_y, reached beyond the rate 1/m, and a power law",
        shear_stress="tau_y*(1 - exp(-m*gdot)) + K*gdot^n",
        ranges=_nonnegative("tau_y m K n"),
        source=f"Herschel and Bulkley, Kolloid-Z. 39 (1926) 291; {_REGULARISED}",
    ),
    "casson": dict(
        description="blood, inks and chocolate: a yield stress tau_y, reached beyond the rate 1/m",
        viscosity="(sqrt(mu) + sqrt(tau_y/gdot)*(1 - exp(-sqrt(m*gdot))))^2",
        ranges=_nonnegative("mu tau_y m"),
        source=f"Casson, in Rheology of Disperse Systems (1959) 84; {_REGULARISED}",
    ),
    "glen": dict(
        description="ice: edot = A tau^n",
        shear_rate="2*A*tau^n",
        defaults={"n": 3},
        ranges=_nonnegative("A n"),
        source="Glen, Proc. R. Soc. A 228 (1955) 519",
    ),
    "carreau-arrhenius": dict(
        description="Carreau's law, shifted from T_ref to the absolute temperature T",
        viscosity=f"eta0*{_ARRHENIUS}*(1 + (lam*{_ARRHENIUS}*gdot)^2)^((n - 1)/2)",
        defaults={"R": _GAS_CONSTANT},
        ranges=_nonnegative("eta0 E R T T_ref lam n"),
        source=f"{_CARREAU}; the shift is in {_BIRD}",
    ),
    "cross-wlf": dict(
        description="injection moulding: Cross's law, with a zero-shear viscosity D1 at T_ref",
        viscosity=f"{_WLF}/(1 + ({_WLF}*gdot/tau_star)^(1 - n))",
        defaults={"A2": 51.6},
        ranges=_nonnegative("D1 A1 A2 tau_star") | {"n": (0, 1)},
        source=f"{_CROSS}; Williams, Landel and Ferry, J. Am. Chem. Soc. 77 (1955) 3701",
    ),
    "mantle-creep": dict(
        description="the harmonic sum of diffusion creep, dislocation creep and yield, where each "
        "creep is edot = A exp(-(E + P V)/(R T)) tau^n",
        viscosity="eta_min + 1/(2*A_diff*exp(-(E_diff + P*V_diff)/(R*T))"
        " + 2*A_disl^(1/n)*exp(-(E_disl + P*V_disl)/(n*R*T))*edot^(1 - 1/n) + gdot/tau_y)",
        defaults={"P": 0, "V_diff": 0, "V_disl": 0, "R": _GAS_CONSTANT},
        ranges=_nonnegative("eta_min A_diff E_diff R T A_disl E_disl tau_y") | {"n": (1, None)},
        source="the creep laws are in Karato and Wu, Science 260 (1993) 771",
    ),
    "transversely-isotropic": dict(
        description="layers with the normal (nx, ny, nz), which slide with the viscosity eta_s",
        stress=f"2*eta*D + 2*(eta_s - eta)*({_NORMAL}*D + D*{_NORMAL}"
        f" - 2*trace({_NORMAL}*D)*{_NORMAL})",
        defaults={"nz": 0},
        ranges=_nonnegative("eta eta_s"),
        source="Muhlhaus, Moresi, Hobbs and Dufour, Pure Appl. Geophys. 159 (2002) 2311",
    ),
    "moore": dict(
        description="thixotropy: a structure m from 0 to 1, which rest builds and shear breaks",
        viscosity="eta_inf + (eta0 - eta_inf)*m",
        state={"m": "a*(1 - m) - b*gdot*m"},
        ranges=_nonnegative("eta_inf eta0 a b"),
        source="Moore, Trans. Br. Ceram. Soc. 58 (1959) 470",
    ),
    "houska": dict(
        description="thixotropy with a yield stress, which is reached beyond the rate 1/m_reg",
        shear_stress="(tau_y + dtau_y*m)*(1 - exp(-m_reg*gdot)) + (K + dK*m)*gdot^n",
        state={"m": "a*(1 - m) - b*gdot^c*m"},
        defaults={"c": 1},
        ranges=_nonnegative("tau_y dtau_y m_reg K dK n a b c"),
        source="Houska, Engineering aspects of the rheology of thixotropic liquids, thesis, Czech "
        f"Technical University, Prague (1981); {_REGULARISED}",
    ),
    "oldroyd-b": dict(
        description="viscoelastic, with a constant viscosity; upper-convected Maxwell if eta_s = 0",
        stress=_HOOKEAN,
        conformation={"C": "-(C - eye(3))/lam"},
        defaults={"eta_s": 0},
        ranges=_nonnegative("eta_s eta_p lam"),
        source="Oldroyd, Proc. R. Soc. A 200 (1950) 523",
    ),
    "giesekus": dict(
        description="viscoelastic: thins by the mobility alpha, with a second normal stress",
        stress=_HOOKEAN,
        conformation={"C": "-(C - eye(3) + alpha*(C - eye(3))^2)/lam"},
        defaults={"eta_s": 0},
        ranges=_nonnegative("eta_s eta_p lam") | {"alpha": (0, 1)},
        source="Giesekus, J. Non-Newtonian Fluid Mech. 11 (1982) 69",
    ),
    "ptt-linear": dict(
        description="viscoelastic: thins in shear, and its viscosity in extension levels off",
        stress=_HOOKEAN,
        conformation={"C": "-(1 + epsilon*(trace(C) - 3))*(C - eye(3))/lam"},
        defaults={"eta_s": 0},
        ranges=_nonnegative("eta_s eta_p lam epsilon"),
        source="Phan-Thien and Tanner, J. Non-Newtonian Fluid Mech. 2 (1977) 353",
    ),
    "ptt-exponential": dict(
        description="viscoelastic melts: thins in shear, and its viscosity in extension has a peak",
        stress=_HOOKEAN,
        conformation={"C": "-exp(epsilon*(trace(C) - 3))*(C - eye(3))/lam"},
        defaults={"eta_s": 0},
        ranges=_nonnegative("eta_s eta_p lam epsilon"),
        source="Phan-Thien, J. Rheol. 22 (1978) 259",
    ),
    "fene-p": dict(
        description="viscoelastic solutions: dumbbells whose squared length is at most L2",
        stress=f"2*eta_s*D + eta_p/lam*{_PETERLIN}",
        conformation={"C": f"-{_PETERLIN}/lam"},
        defaults={"eta_s": 0},
        ranges=_nonnegative("eta_s eta_p lam") | {"L2": (3, None)},
        source="Bird, Dotson and Johnson, J. Non-Newtonian Fluid Mech. 7 (1980) 213",
    ),
}


class _Catalogue(Mapping[str, Law]):
    """This mapping parses a law on first use, since a run needs few of them."""

    def __init__(self) -> None:
        self._parsed: dict[str, Law] = {}

    def __getitem__(self, name: str) -> Law:
        if name not in self._parsed:
            law = Law(name=name, **_ENTRIES[name])
            law.face_inputs = MappingProxyType(_FACE_INPUTS.get(name, {}))
            self._parsed.setdefault(name, law)
        return self._parsed[name]

    def __iter__(self) -> Iterator[str]:
        return iter(_ENTRIES)

    def __len__(self) -> int:
        return len(_ENTRIES)

    def __repr__(self) -> str:
        return repr(dict(self))


laws: Mapping[str, Law] = _Catalogue()
"""The catalogue gives each built-in law by its name. It is read-only.

Example:
    >>> import rheoforge as rf
    >>> rf.laws["carreau"].parameters
    ('eta_inf', 'eta0', 'lam', 'n')
"""

"""Compare exported C and Fortran with the kernels, for the catalogue, the corpus and harder laws.

    python benchmarks/export/agreement.py [c] [fortran]

It prints each law's worst relative error over 80 decades of rate, and fails beyond 1e-12.
The tests import `build` and `errors` from here.
"""

import ctypes
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import rheoforge as rf
from rheoforge.abi import MANDEL_AXES

TOLERANCE = 1e-12
RATES = np.append(1.37 * np.logspace(-40, 40, 161), 1e-100)
C_FLAGS = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror"]
FORTRAN_FLAGS = ["-std=f2008", "-pedantic", "-Wall", "-Wextra", "-Werror"]
CORPUS = Path(__file__).parents[2] / "tests/data/laws.json"

# Each catalogue law takes its values from here. They are those of no real fluid.
_VALUES = dict(mu=2, K=3, n=0.4, eta_min=0.01, eta_max=12, eta0=5, eta_inf=0.3, lam=0.7, a=0.8)
_VALUES |= dict(r=1.25, delta=0.1, m=0.9, tau_half=2, alpha=2.7, eta_p=2, phi=0.4, k0=4, k_inf=1)
_VALUES |= dict(gdot_c=1.9, tau_y=3, A=2e-15, E=4e4, T=470, T_ref=450, D1=1e12, A1=28, eta=3)
_VALUES |= dict(tau_star=3e4, A_diff=3, E_diff=4e3, A_disl=2, E_disl=5e3, eta_s=1, nx=1, ny=2)

# A form, a formula and its values. Each tries something that no catalogue law does.
HARDER = [
    ("relation", "tau/eta0 - gdot/(1 + (tau/t0)^2)", dict(eta0=2, t0=3)),
    ("relation", "tau + tau^3/t0^2 - eta0*gdot*(1 + lam*gdot)", dict(eta0=2, t0=3, lam=0.5)),
    ("relation", "sqrt(mu*gdot) + sqrt(tau_y) - sqrt(tau)", dict(mu=0.3, tau_y=2)),
    ("relation", "asinh(lam*gdot) - tau/t0*(1 + tau/t0)/(2 + tau/t0)", dict(lam=2, t0=3)),
    ("shear_rate", "(tau - tau_y)/mu", dict(tau_y=3, mu=2)),
    ("shear_rate", "Max(tau - tau_y, 0)^2/K + tau/eta0", dict(tau_y=3, K=2, eta0=1e3)),
    ("shear_rate", "tau/(1 - tau/limit)^2", dict(limit=7)),
    ("shear_rate", "tau*(1 + 30/(1 + tau^4))", {}),
    ("shear_rate", "Piecewise((tau, tau < 1), (10*tau, True))", {}),
    ("potential", "mu*gdot^2/2 + tau_y*(sqrt(e^2 + gdot^2) - e)", dict(mu=1, tau_y=3, e=0.01)),
    ("shear_stress", "log(1 + lam*gdot) + erf(gdot) + atan(gdot)", dict(lam=2)),
    ("viscosity", "mu*exp(beta*p)*(1 + x^2 + z)", dict(mu=2, beta=0.1, p=3, x=0.4, z=2)),
    ("viscosity", "2 + Heaviside(gdot - 1) + 1/(2 + floor(log(gdot))^2)", {}),
    ("viscosity", "Piecewise((1, (gdot < 1) | ((gdot > 5) & ~(gdot > 9))), (2, True))", {}),
    ("viscosity", "(1 + (lam*gdot)^a)^((n - 1)/a)", dict(lam=2, a=100, n=0.3)),
    ("viscosity", "3", {}),
    ("stress", "2*K*gdot^(n - 1)*D - psi*D*D/gdot", dict(K=2, n=0.6, psi=0.1)),
    ("potential", "K*trace(D*D)^0.8 + c*D[0,1]^2", dict(K=2, c=0.3)),
]

_WRAPPERS = """
subroutine {0}_scalars(gdot, parameters, results) bind(c)
  use {0}
  real(8), value :: gdot
  real(8) :: parameters(*), results(2)
  results(1) = {0}_viscosity(gdot, parameters)
  results(2) = {0}_viscosity_slope(gdot, parameters)
end subroutine
""", """
subroutine {0}_tensors(D, parameters, stress, tangent) bind(c)
  use {0}
  real(8) :: D(3, 3), parameters(*), stress(3, 3), tangent(3, 3, 3, 3)
  stress = {0}_stress(D, parameters)
  tangent = reshape({0}_tangent(D, parameters), shape(tangent), order=[4, 3, 2, 1])
end subroutine
"""  # fmt: skip


def catalogue():
    """Return each catalogue law with values, by a name that it can be exported under."""
    cases = {}
    for name, law in rf.laws.items():
        if law.state or law.conformation:  # such a law cannot be exported
            continue
        values = _VALUES | dict(law.defaults) | {"eta_inf": 0.3, "eta_min": 0.01}
        values |= {"n": 3} if name == "mantle-creep" else {}
        cases[name.replace("-", "_")] = law, {key: values[key] for key in law.inputs}
    return cases


def others():
    """Return the laws of the corpus, the harder ones and a table."""
    cases = {}
    for entry in json.loads(CORPUS.read_bytes()):
        parameters = entry["fluid"].pop("parameters")
        fluid = rf.Law(**entry["fluid"])(parameters)
        cases[entry["name"].replace("-", "_")] = fluid.law, fluid.values()
    for index, (form, formula, values) in enumerate(HARDER):
        cases[f"{form}_{index}"] = rf.Law(**{form: formula}), values
    return cases | {"table": (rf.Law.from_table([1, 10, 30, 900], [5, 2, 1.5, 0.1]), {})}


class Library:
    """Exported laws, compiled together and loaded."""

    def __init__(self, path, target, cases):
        self.loaded, self.target, self.cases = ctypes.CDLL(str(path)), target, cases

    def parameters(self, name):
        """Return a law's values in the documented order."""
        law, values = self.cases[name]
        order = [*sorted(law.parameters), *(key for key in "xyzp" if key in law.inputs)]
        return np.array([values[key] for key in order], dtype=float).ctypes

    def scalars(self, name, gdot):
        """Return the viscosity and d eta / d gdot."""
        arguments, results = (ctypes.c_double(gdot), self.parameters(name)), np.empty(2)
        if self.target == "fortran":
            self.loaded[f"{name}_scalars"](*arguments, results.ctypes)
            return results
        for index, suffix in enumerate(("viscosity", "viscosity_slope")):
            function = self.loaded[f"{name}_{suffix}"]
            function.restype = ctypes.c_double
            results[index] = function(*arguments)
        return results

    def tensors(self, name, strain):
        """Return the stress (3, 3) and its tangent (3, 3, 3, 3)."""
        arguments = np.ascontiguousarray(strain, dtype=float).ctypes, self.parameters(name)
        stress, tangent = np.empty((3, 3)), np.empty((3, 3, 3, 3))
        if self.target == "fortran":
            self.loaded[f"{name}_tensors"](*arguments, stress.ctypes, tangent.ctypes)
        else:
            self.loaded[f"{name}_stress"](*arguments, stress.ctypes)
            self.loaded[f"{name}_tangent"](*arguments, tangent.ctypes)
        return stress, tangent


def build(cases, target, folder, optimise="-O2"):
    """Export the laws, and compile them into one library with every warning as an error."""
    text = "\n".join(law.export(target, name=name) for name, (law, _) in cases.items())
    if target == "c":
        source, command = "laws.c", [os.environ.get("CC", "cc"), *C_FLAGS]
    else:
        # The wrappers are plain Fortran, of kinds that only this compiler is known to share with C.
        source, command = "laws.f90", ["gfortran", *FORTRAN_FLAGS, "-Wno-c-binding-type"]
        for name, (law, _) in cases.items():
            text += "".join(wrapper.format(name) for wrapper in _WRAPPERS[law.is_tensor :])
    Path(folder, source).write_bytes(text.encode())
    library = Path(folder, f"{target}.so")
    command += [optimise, "-shared", "-fPIC", source, "-o", library.name, "-lm"]
    subprocess.run(command, cwd=folder, check=True)
    return Library(library, target, cases)


def errors(library, name):
    """Return the worst errors of the viscosity, its slope, the stress and its tangent.

    The slope is compared as d ln eta / d ln gdot, relative to itself or to 1 if that is greater.
    Tensors are compared relative to their largest entry.
    """
    law, values = library.cases[name]
    worst = np.zeros(4)
    if not law.is_tensor:
        viscosity, slope = law.kernel().evaluate(RATES, values)
        found = np.array([library.scalars(name, rate) for rate in RATES]).T
        worst[0] = np.max(np.abs(found[0] / viscosity - 1))
        log_slope = found[1] * RATES / found[0]
        worst[1] = np.max(np.abs(log_slope - slope) / np.maximum(np.abs(slope), 1))
    basis = np.zeros((6, 3, 3))
    for place, (i, j) in enumerate(MANDEL_AXES):
        basis[place, i, j] = basis[place, j, i] = 1 if i == j else 0.5**0.5
    strains = np.random.default_rng(0).normal(size=(8, 6)) * np.logspace(-12, 9, 8)[:, None]
    for strain, stress, tangent in zip(strains, *law.kernel().tensor(strains, values), strict=True):
        found = library.tensors(name, np.einsum("a,aij->ij", strain, basis))
        wanted = np.einsum("a,aij->ij", stress, basis)
        wanted = wanted, np.einsum("ab,aij,bkl->ijkl", tangent, basis, basis)
        misses = [np.abs(f - w).max() / np.abs(w).max() for f, w in zip(found, wanted, strict=True)]
        worst[2:] = np.maximum(worst[2:], misses)
    return worst


def main(targets):
    """Print the errors, and return whether any is beyond the tolerance."""
    cases, rows = catalogue() | others(), []
    print(f"{'':42} viscosity     slope    stress   tangent")
    with tempfile.TemporaryDirectory() as folder:
        for target in targets:
            library = build(cases, target, folder)
            for name in cases:
                rows.append(errors(library, name))
                print(f"{target:8}{name:34}", *(f"{error:9.1e}" for error in rows[-1]))
    print(f"{'worst':42}", *(f"{error:9.1e}" for error in np.max(rows, axis=0)))
    return not np.max(rows) < TOLERANCE


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:] or ["c"]))

"""The derived force against one that SymPy derives from the stress written out in full."""

import mpmath
import numpy as np
import pytest
import sympy as sp

import rheoforge as rf
from rheoforge import x, y, z

STREAM = sp.sin(2 * x) * sp.cos(3 * y) / 10 + y**2
TUBE = y**2 * (1 + sp.sin(x) * sp.cos(y) / 5) + y**4
FLOWS = {
    "plane": [STREAM.diff(y), -STREAM.diff(x)],
    "axisymmetric": [sp.expand(TUBE.diff(y) / y), sp.expand(-TUBE.diff(x) / y)],
    "space": [2 * y + sp.sin(x) * sp.cos(z), x * z**2, y**2 - sp.cos(x) * sp.sin(z)],
}
PRESSURE = sp.cos(x) * sp.exp(y / 2) + x * y
DIRECTOR = sp.Matrix([sp.cos(x), sp.sin(x), 0])
FIBRE = DIRECTOR * DIRECTOR.T

# Each fluid, with its stress as a function of D, the shear rate and the pressure.
FLUIDS = {
    "varying": (
        rf.laws["carreau-yasuda"](eta0="2 + b*y", b="sin(x)", a="1.5 + x*y", lam=2, n=0.4),
        lambda d, g, p: (
            2 * (2 + sp.sin(x) * y) * (1 + (2 * g) ** (1.5 + x * y)) ** (-0.6 / (1.5 + x * y)) * d
        ),
    ),
    "stress": (
        rf.Law(shear_stress="K*gdot^n*exp(p/5 + x)")(K=3, n=1.4),
        lambda d, g, p: 6 * g**0.4 * sp.exp(p / 5 + x) * d,
    ),
    "rate": (
        rf.Law(shear_rate="2*A*tau^3")(A="1 + y^2"),
        lambda d, g, p: 2 * (g / (2 + 2 * y**2)) ** sp.Rational(1, 3) / g * d,
    ),
    "potential": (
        rf.Law(potential="gdot^1.5 + c*trace(D^3)*(1 + p)")(c=0.1),
        lambda d, g, p: 3 * d / sp.sqrt(g) + 0.3 * (1 + p) * d * d,
    ),
    "tensor": (
        rf.Law(stress=(2 * rf.D + (FIBRE * rf.D).trace() * FIBRE) / sp.sqrt(1 + rf.gdot))(),
        lambda d, g, p: (2 * d + (FIBRE * d).trace() * FIBRE) / sp.sqrt(1 + g),
    ),
    "table": (
        rf.Law.from_table([0.25, 1, 4, 16], [2, 1, 0.5, 0.25])(),
        lambda d, g, p: 2 * d / sp.sqrt(g),
    ),
}


def written_out(velocity, law, axisymmetric):
    """Functions of a point, in 30 digits: the strain, the stress and the force."""
    d = len(velocity)
    axes = [x, y, z][:d]
    gradient = sp.Matrix([*velocity, 0][:3]).jacobian([x, y, z])
    if axisymmetric:
        gradient[2, 2] = velocity[1] / y
    strain = (gradient + gradient.T) / 2
    stress = law(strain, sp.sqrt(2 * sum(entry**2 for entry in strain)), PRESSURE)
    strain_at, stress_at, total_at = (
        sp.lambdify(axes, field, "mpmath", cse=True)
        for field in (strain, stress, stress - PRESSURE * sp.eye(3))
    )

    def force_at(*point):
        force, step = mpmath.zeros(3, 1), mpmath.mpf(10) ** -10
        for axis in range(d):
            above, below = (
                total_at(*(c + sign * step * (k == axis) for k, c in enumerate(point)))
                for sign in (1, -1)
            )
            force -= (above - below)[:, axis] / (2 * step)
        if axisymmetric:
            tau = stress_at(*point)
            force -= mpmath.matrix([tau[0, 1], tau[1, 1] - tau[2, 2], 0]) / point[1]
        return force[:d, 0]

    return strain_at, stress_at, force_at


@pytest.mark.parametrize("flow", FLOWS)
@pytest.mark.parametrize("name", FLUIDS)
def test_the_force_balances_the_stress(name, flow):
    (fluid, law), velocity, axisymmetric = FLUIDS[name], FLOWS[flow], flow == "axisymmetric"
    fields = rf.Exact(velocity, PRESSURE).fields(fluid, len(velocity), axisymmetric)
    points = np.random.default_rng(1).uniform(0.1, 0.9, (5, len(velocity)))
    references = written_out(velocity, law, axisymmetric)
    derived = fields.strain, fields.stress, fields.force
    for field, reference in zip(derived, references, strict=True):
        with mpmath.workdps(30):
            rows = [reference(*map(mpmath.mpf, point)).tolist() for point in points]
        expected = np.array(rows, dtype=float).squeeze()
        np.testing.assert_allclose(field(points), expected, atol=1e-12 * np.abs(expected).max())


@pytest.mark.parametrize("axisymmetric", [False, True])
@pytest.mark.parametrize("n", [0.5, 1, 2])
def test_developed_flow_needs_no_force_even_where_it_does_not_shear(n, axisymmetric):
    exact = rf.Exact(["n/(n + 1)*(1 - Abs(y)^(1 + 1/n))", 0], f"-{1 + axisymmetric}*x")
    fields = exact.fields(rf.laws["power-law"](K=1, n=n), 2, axisymmetric)
    points = np.array([[0.3, 0], [0.3, 0.5], [0, 1], [0, 0]])
    np.testing.assert_allclose(fields.force(points), 0, atol=1e-9)
    np.testing.assert_allclose(fields.stress(points)[:, 0, 1], -points[:, 1], atol=1e-9)
    assert fields.velocity(points)[0] == pytest.approx([n / (n + 1), 0])


def test_fields_are_continuous_onto_the_axis():
    fields = rf.Exact(FLOWS["axisymmetric"], PRESSURE).fields(FLUIDS["varying"][0], 2, True)
    for field in (fields.strain, fields.stress, fields.force):
        on, near = field(np.array([[0.4, 0], [0.4, 1e-6]]))
        np.testing.assert_allclose(on, near, atol=1e-4)


def test_a_fluid_at_rest_carries_only_its_pressure():
    fields = rf.Exact([0, 0], "3*y*cos(z)").fields(rf.laws["power-law"](K=1, n=0.1), 2)
    assert fields.force(np.array([[0.2, 0.7]])).tolist() == [[0, 3]]
    assert fields.force(np.zeros((0, 2))).shape == (0, 2)


@pytest.mark.parametrize(
    ("velocity", "axisymmetric"),
    [
        (["x", "y"], False),
        (["x", "-y"], True),
        (["x^3/3", "-0.9999*x^2*y"], False),
        (["Max(x - 0.5, 0)^2", 0], False),
        (["1e-15*x", "-1e-15*y", "1e-19*z"], False),
    ],
)
def test_a_velocity_with_divergence_is_refused(velocity, axisymmetric):
    d = len(velocity)
    with pytest.raises(rf.InputError, match="exact.velocity: it is not divergence-free"):
        fields = rf.Exact(velocity, 0).fields(rf.laws["newtonian"](mu=1), d, axisymmetric)
        fields.force(np.full((1, d), 0.75))


def test_only_the_domain_need_be_divergence_free():
    fields = rf.Exact(["Abs(x)", "y"], 0).fields(rf.laws["newtonian"](mu=1), 2)
    assert not fields.force(np.array([[-1.0, 2.0]])).any()


@pytest.mark.parametrize(
    ("velocity", "pressure", "mu", "message"),
    [
        ("y", 0, 1, "exact.velocity: expected a list"),
        (["y", 0, 0], 0, 1, "expected 2 components"),
        (["U*y", 0], 0, 1, "exact.velocity: unknown name 'U'"),
        (["y", 0], lambda points: 0, 1, "exact.pressure: .* as a formula"),
        (["y", 0], 0, rf.Field("mu"), "parameter 'mu': .* as a formula"),
        (["y", 0], "sqrt(-x)", 1, r"exact: the force is not finite at \(0.5, 0.5\)"),
    ],
)
def test_what_cannot_be_derived_is_named(velocity, pressure, mu, message):
    with pytest.raises(rf.InputError, match=message):
        rf.Exact(velocity, pressure).fields(rf.laws["newtonian"](mu=mu), 2).force([[0.5, 0.5]])

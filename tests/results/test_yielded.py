"""In a channel under a unit pressure gradient the shear stress is |y|, whatever the fluid."""

import meshio
import numpy as np
import pytest

import rheoforge as rf

BINGHAM = rf.Law(viscosity="mu + tau_y/sqrt(gdot^2 + 1e-8)")
CAPPED = rf.Law(viscosity="1e-3 + 1/(1 + gdot/tau_y)")


def channel(fluid, axisymmetric=False, regions=None):
    grid = rf.box("quad", [1, 20])
    cells = grid.cell_corners[:, [0, 1, 3, 2]]
    sides = {name: grid.face_points.reshape(-1, 2)[f] for name, f in grid.boundaries.items()}
    outer = {"outer": grid.cell_centres[:, 1] > 0.5}
    mesh = rf.Mesh.from_arrays(grid.points, cells, sides, outer, axisymmetric=axisymmetric)
    ends = {"left": rf.Pressure(1 + axisymmetric), "right": rf.Pressure(0)}
    walls = {"top": rf.Velocity(0), "bottom": rf.Slip(0)}
    return rf.Problem(mesh, fluid, ends | walls, regions=regions).solve()


@pytest.mark.parametrize(
    ("fluid", "axisymmetric", "expected"),
    [
        (BINGHAM(mu=1, tau_y=0.3), False, 0.7),
        (BINGHAM(mu=1, tau_y=0.3), True, 1 - 0.3**2),
        (BINGHAM(mu=1, tau_y=0), False, 1),
        (BINGHAM(mu=1, tau_y=2), False, 0),
        (BINGHAM(mu=1, tau_y="0.4 - y/3"), False, 0.7),
        (rf.Law(shear_stress="gdot + 0.3*tanh(1e4*gdot)")(), False, 0.7),
        (CAPPED(tau_y=0.5 / 0.95), False, 0.5),
        (rf.Law(viscosity="Max(1e-2, 1/(1 + gdot/tau_y))")(tau_y=0.5 / 0.95), False, 0.5),
        (rf.laws["herschel-bulkley"](K=1, n=0.5, tau_y=0.7, m=1e4), False, 0.3),
        (rf.Law(viscosity="Min(1e4, 1 + tau_y/gdot)")(tau_y=0.7), False, 0.3),
    ],
    ids=[
        *("channel", "pipe", "none", "all", "varying", "unnamed", "capped", "floored"),
        *("thinning", "two viscosities"),
    ],
)
def test_the_yielded_share_of_the_volume(fluid, axisymmetric, expected):
    summary = channel(fluid, axisymmetric).summary()
    assert summary["yielded_fraction"] == pytest.approx(expected, abs=0.01)


def test_each_region_has_its_own_yield_stress(tmp_path):
    stiffer = {"outer": rf.Region(BINGHAM(mu=1, tau_y=0.8))}
    channel(BINGHAM(mu=1, tau_y=0.3), regions=stiffer).write(tmp_path / "flow.vtu")
    grid = meshio.read(tmp_path / "flow.vtu")
    y = grid.points[:, 1]
    clear = np.abs(y[:, None] - [0.3, 0.5, 0.8]).min(axis=1) > 0.02
    expected = (y > 0.3) & (y < 0.5) | (y > 0.8)
    assert (grid.point_data["yielded"] == expected)[clear].all()


def test_a_thinning_fluid_has_no_yield_stress():
    assert channel(rf.laws["power-law"](K=1, n=0.2)).summary().get("yielded_fraction") is None


def test_a_region_may_be_given_a_law_that_lacks_no_value(tmp_path):
    law = rf.Law(shear_stress="gdot + 0.8*tanh(1e4*gdot)")
    solution = channel(BINGHAM(mu=1, tau_y=0.3), regions={"outer": rf.Region(law)})
    assert solution.summary()["yielded_fraction"] == pytest.approx(0.4, abs=0.03)
    solution.save(tmp_path / "flow.npz")
    assert rf.load(tmp_path / "flow.npz").regions["outer"].fluid.law == law

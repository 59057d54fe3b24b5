import math
from pathlib import Path

import numpy as np
import pytest
from helpers import case_file, coarsen, small, solved, the_message

import hpc_coarsen as hc
from hpc_coarsen.analysis.quantities import shell_power


def contact_angle(phi, middle):
    """Of the circle through the interface, away from the floor. The droplet is centred on x = 0."""
    rows, columns = np.nonzero((phi[:-1] - middle) * (phi[1:] - middle) < 0)
    x = rows + 0.5 + (phi[rows, columns] - middle) / (phi[rows, columns] - phi[rows + 1, columns])
    x, y = x[columns > 3], columns[columns > 3] + 0.5
    (centre, constant), *_ = np.linalg.lstsq(np.column_stack([2 * y, np.ones(len(y))]), x**2 + y**2)
    return math.degrees(math.acos(-centre / math.sqrt(constant + centre**2)))


@pytest.mark.parametrize("degrees", [45, 60, 90, 120, 135])
def test_a_droplet_takes_its_contact_angle(degrees):
    initial = {"expression": "tanh((24 - hypot(x, y)) / sqrt(2)) + 0.015"}
    case = small((52, 48), model={"contact_angle": {"y_low": degrees}}, initial=initial, grid__boundary="no-flux")
    assert contact_angle(solved(case, 2e5)[0], 0) == pytest.approx(degrees, abs=2)


def test_so_does_one_of_any_double_well_in_any_units():
    energy = "1e8 * (phi*log(phi) + (1-phi)*log(1-phi) + 2.5*phi*(1-phi))"
    model = {"energy": energy, "kappa": 2e-10, "mobility": 1e-26, "contact_angle": {"y_low": 60}}
    initial = {"expression": "0.505 + 0.355 * tanh((24 - hypot(x, y) / 1e-9) / 2)"}
    case = small((52, 48), model=model, initial=initial, grid__boundary="no-flux", grid__spacing=1e-9)
    assert contact_angle(solved(case, 2e5)[0], 0.5) == pytest.approx(60, abs=2)


def test_the_energy_includes_the_walls_and_the_length_does_not():
    initial = {"expression": "tanh((x - 16) / sqrt(2))"}
    case = small(
        [64],
        model={"wall_energy": {"x_high": "0.5 + x/32"}},
        initial=initial,
        grid__boundary="no-flux",
        grid__spacing=0.5,
    )
    with hc.Simulation(case) as simulation:
        assert simulation.state.energy == pytest.approx((2 * math.sqrt(2) / 3 + 1.5) / 32)
        assert simulation.state.length == pytest.approx(32)


def test_a_wall_sets_a_uniform_field_moving():
    """φ = A cosh(x − L), with φ′(0) = −0.3."""
    model = {"name": "allen-cahn", "energy": "phi^2/2", "wall_energy": {"x_low": "-0.3*phi"}}
    case = small([80], model=model, initial={"expression": "0"}, grid__boundary="no-flux", grid__spacing=0.05)
    x = (np.arange(80) + 0.5) * 0.05
    assert solved(case, 30)[0] == pytest.approx(0.3 * np.cosh(x - 4) / np.sinh(4), abs=2e-3)


@pytest.mark.parametrize("boundary", [["no-flux"], ["no-flux", "periodic"], ["periodic", "no-flux"], ["no-flux"] * 3])
def test_the_structure_factor_is_that_of_the_cosine_modes(boundary):
    with hc.Simulation(small((9, 12, 7)[: len(boundary)], grid__boundary=boundary)) as simulation:
        state = simulation.step(3)
        factor, (k, power) = state.structure_factor(), shell_power(state.local_field(), simulation.grid)
        assert factor.k == pytest.approx(k) and pytest.approx(power) == factor.S
        assert factor.modes @ factor.S / simulation.grid.volume == pytest.approx(state.local_field().var())


def test_a_checkpoint_with_other_walls_is_no_start():
    hc.run(small(stop__steps=1), "run")
    with pytest.raises(hc.InputError, match=r"another grid\.boundary"):
        hc.Simulation(small(grid__boundary="no-flux", initial={"file": max(Path("run/checkpoints").iterdir())}))


def test_a_line_is_a_plane_that_is_uniform_in_y():
    line = small([48], initial={"expression": "0.2*cos(pi*x/6) + 0.1*sin(pi*x/8)"}, scheme={"dt": 0.2})
    plane = hc.read_case(case_file(line), {"grid.shape": [48, 4]})
    assert solved(line, 30)[0] == pytest.approx(solved(plane, 30)[0][:, 0], abs=1e-12)


@pytest.mark.long
def test_a_line_has_its_pictures_and_takes_one_rank_for_each_member():
    case = case_file(small([64], stop__time=100, output={"fields": {"every": 10}}))
    assert "a 1D run takes one rank, not 2" in the_message(coarsen(case, ranks=2, status=2))
    coarsen(case, "-o", "run", "--set", "ensemble.members=2", ranks=2)
    coarsen("report", "run")
    assert Path("run/summary.png").exists() and np.load("run/figures/field-0-space-time.npz")["values_0"].shape == (
        64,
        11,
    )
    member = hc.open_run("run").members[0]
    field = member.field().values - member.field().values.mean()
    assert member.reader.structure_factor(-1).correlation([3.0])[0] == pytest.approx(
        field @ np.roll(field, 3) / (field @ field)
    )


@pytest.mark.parametrize("layout", ["column", "row", "points", "npy", "npz"])
def test_a_line_starts_from_a_file(layout):
    x, values = np.arange(12) / 2, np.sin(np.arange(12)).round(6)
    if layout == "npy":
        np.save(name := "start.npy", values)
    elif layout == "npz":
        np.savez(name := "start.npz", x=x, u=values)
    else:
        np.savetxt(name := "start.txt", {"column": values, "row": [values], "points": np.c_[x, values]}[layout])
    assert solved(small([12], initial={"file": name}), 0)[0] == pytest.approx(values, abs=1e-14)

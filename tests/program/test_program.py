"""The program that an equation is compiled to: what it says of itself is what a run then does."""

import numpy as np
import pytest
from helpers import EVERYTHING, case_file, coarsen, small

import hpc_coarsen as hc
from hpc_coarsen.case.file import override
from hpc_coarsen.formulas.expression import Expression
from hpc_coarsen.formulas.tree import variables_in
from hpc_coarsen.planning.program import program_of
from hpc_coarsen.program.graph import GridValues, Spectrum, StoredState, Sum, field_modes, to_grid, to_modes
from hpc_coarsen.program.stages import divide, independent_parts

VARIES = {"mobility": "1 + phi^2"}


@pytest.mark.parametrize(
    ("shape", "changes", "transforms"),
    [
        ((16, 16), {}, 2),
        ((16, 16), {"model.temperature": 0.01}, 2),
        ((16, 16), {"model.source": "-phi/10"}, 3),
        ((16, 16), {"model": {"name": "allen-cahn", "source": "-phi/10"}}, 2),
        ((16, 16), {"model": {"name": "allen-cahn", **VARIES}}, 4),
        ((16,), {"model": VARIES}, 4),
        ((16, 16), {"model": VARIES}, 6),
        ((8, 8, 8), {"model": VARIES}, 8),
        ((16, 16), EVERYTHING, 5),
    ],
)
def test_a_step_takes_the_transforms_that_its_program_lists(shape, changes, transforms):
    """Each field goes to the grid and its force comes back, and so does each component of a flux."""
    with hc.Simulation(override(small(shape, scheme__dt=0.01), changes)) as simulation:
        stepper = simulation._solver.stepper
        before = stepper.transforms
        simulation.step(3)
        assert (stepper.transforms - before) / 3 == program_of(simulation.case).transforms == transforms


def test_the_dry_run_shows_the_stages():
    text = coarsen(case_file(small(model=VARIES)), "--dry-run").stdout
    assert "6 transforms in each step" in text
    assert "2. on the modes: ∂f/∂phi → slope of μ_phi along x, slope of μ_phi along y (2 transforms)" in text
    assert "4. on the modes: flux of phi along x, flux of phi along y → new phi (1 transform)" in text


@pytest.mark.parametrize("scheme", ["bdf2", "eyre"])
@pytest.mark.parametrize("shape", [(32, 24), (8, 12, 10)])
def test_a_field_with_no_force_diffuses_at_the_exact_rate_with_one_transform(scheme, shape):
    case = small(shape, model={"name": "allen-cahn", "energy": "0*phi"}, scheme={"name": scheme, "dt": 0.001})
    with hc.Simulation(override(case, {"initial.expression": "cos(2*pi*y/Ly)"})) as simulation:
        assert program_of(simulation.case).transforms == 1
        assert simulation.step(100).maximum == pytest.approx(np.exp(-0.1 * (2 * np.pi / shape[1]) ** 2), rel=1e-5)


def test_only_what_a_later_stage_needs_is_stored():
    def stored(**changes):
        program = program_of(small(**changes))
        return [each.name for kind in (Spectrum, GridValues) for each in program.variables(kind)]

    assert stored(scheme__name="eyre") == []
    assert stored() == stored(model__source="-phi") == ["increment"]
    noisy = {"scheme": {"name": "langevin"}, "model": {**VARIES, "temperature": 0.01}}
    assert stored(**noisy) == ["mobility"]
    assert sorted(stored(**noisy, grid__boundary="no-flux")) == ["mobility", "slope"]


def test_like_fields_share_one_kernel_on_the_modes():
    model = {"energy": "(a^2 - 1)^2 + (b^2 - 1)^2 + (c^2 - 1)^2 + a*b*c", "fields": dict.fromkeys("abc", {})}  # noqa: RUF024
    with hc.Simulation(small(model=model)) as simulation:
        on_grid, on_modes = simulation._solver.stepper.evaluator._stages
        assert len(on_grid.loops) == 1 and len(on_modes.loops) == 3
        assert len({loop._kernel.name.key for loop in on_modes.loops}) == 1


def test_fields_whose_updates_share_an_array_are_in_one_loop():
    a, b = (to_grid(Expression(field_modes(i)), i, name) for i, name in enumerate("ab"))
    shared = to_modes(a * b, 0, "ab")
    on_modes = {StoredState("new", i): (shared + Expression(StoredState("now", i))).tree for i in range(2)}
    stages = divide({Sum("grid"): (a + b).tree}, on_modes, fields=2).stages
    assert [len(stage.leaving) for stage in stages] == [2, 1, 0]
    assert len(independent_parts(stages[-1].assignments)) == 1


def test_an_array_that_two_stages_use_is_stored_by_the_first():
    phi = to_grid(Expression(field_modes(0)), 0, "phi")
    later = phi * to_grid(to_modes(phi * phi, 0, "square"), 0, "again")
    stages = divide({Sum("grid"): phi.tree}, {StoredState("new"): to_modes(later, 0, "product").tree}, fields=1).stages
    (stored,) = [each for each in stages[1].assignments if isinstance(each, GridValues)]
    assert stored in variables_in(*stages[3].assignments.values())
    assert [each.label for stage in stages[1::2] for each in stage.arriving.values()] == ["phi", "again"]

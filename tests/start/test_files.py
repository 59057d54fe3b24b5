from pathlib import Path

import h5py
import numpy as np
import pytest
from helpers import coarsen, small

import hpc_coarsen as hc

FIELD = np.round(np.random.default_rng(0).uniform(-1, 1, (5, 4)), 4)


def loaded(path, shape=FIELD.shape, **keys):
    with hc.Simulation(small(shape, initial__file=path, **keys)) as simulation:
        return simulation.state.local_field()


def table(delimiter, field=FIELD):
    return "".join(delimiter.join(f"{value:.4f}" for value in row) + "\n" for row in field)


@pytest.mark.parametrize("dtype", ["f8", ">f8", "f4", "f2", "i2", "u1", "?", np.longdouble])
@pytest.mark.parametrize("order", "CF")
def test_npy_of_any_real_type_and_order(dtype, order):
    array = np.array(np.abs(FIELD) * 2, dtype, order=order)
    np.save("start.npy", array)
    assert loaded("start.npy") == pytest.approx(array.astype(float), abs=1e-14)


@pytest.mark.parametrize("name", ["phi", "results/c"])
def test_hdf5(name):
    with h5py.File("start.data", "w") as file:
        file[name], file["x"] = FIELD, np.arange(5)
    assert loaded("start.data") == pytest.approx(FIELD)


@pytest.mark.parametrize(
    "content",
    [
        *map(table, [" ", ",", ", ", ";", "\t", "   "]),
        *(table(delimiter).replace(".", ",") for delimiter in ";\t "),
        "Run 7 at 300 K\n\na,b,c,d\n" + table(",") + "\n,,,\n",
        "# saved by numpy\n" + table(" "),
        "0,1,2,3\n" + table(","),
        ",0,1,2,3\n" + "".join(f"{i},{row}\n" for i, row in enumerate(table(",").split())),
        table(";").replace("\n", ";\r\n"),
        "".join('"' + row.replace(".", ",").replace(" ", '","') + '"\n' for row in table(" ").splitlines()),
        table("\t").encode("utf-16"),
        table(",").encode("utf-8-sig"),
        ("Größe\n" + table(";")).encode("cp1252"),
    ],
)
def test_tables_as_people_save_them(content):
    Path("start.txt").write_bytes(content if isinstance(content, bytes) else content.encode())
    assert loaded("start.txt") == pytest.approx(FIELD)


def test_a_three_dimensional_table_on_pencils():
    field = np.round(np.random.default_rng(1).uniform(-1, 1, (4, 5, 6)), 4)
    Path("start.txt").write_text(table(" ", field.reshape(20, 6)))
    settings = ["--set", "initial.file=start.txt", "--set", "grid.shape=[4,5,6]", "--set", "stop.steps=0"]
    coarsen("-o", "run", *settings, "--set", "output.picture=false", "--process-grid", "2x2", ranks=4)
    assert hc.open_run("run").field(0).values == pytest.approx(field)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (table(",", FIELD[:4]), "has 4 rows of numbers from line 1 on; grid.shape 5x4 needs 5"),
        (table(",", np.vstack([FIELD, FIELD[:1]])), "has 6 rows"),
        (table(",", FIELD[:, :3]), "line 1: 3 values"),
        (table(",").replace(f"{FIELD[2, 1]:.4f}", "oops"), "line 3: 'oops' is not a number"),
        (table(",").replace(f"{FIELD[2, 1]:.4f}", ""), "line 3: '' is not a number"),
        (table(",").replace(f"{FIELD[2, 1]:.4f}", "NaN"), r"nan at the point with index \[2, 1\]"),
        (table(",").replace(f"{FIELD[2, 0]:.4f}", "#DIV/0!"), "line 3: '#DIV/0!' is not a number"),
        ("1,234;2;3;4\n" * 5, "line 1: the comma in 1,234 may mark decimals or thousands"),
    ],
)
def test_a_bad_table_gets_its_cause(content, message):
    Path("start.txt").write_text(content)
    with pytest.raises(hc.InputError, match=message):
        loaded("start.txt")


@pytest.mark.parametrize(
    ("array", "message"),
    [(FIELD.T, "has the shape 4x5"), (FIELD + 0j, "real numbers"), (FIELD.astype(object), "can't read")],
)
def test_a_bad_array_gets_its_cause_and_leaves_nothing(array, message):
    np.save("start.npy", array)
    with pytest.raises(hc.InputError, match=message):
        hc.run(small((5, 4), initial__file="start.npy"), "runs/new")
    assert not Path("runs").exists()


def test_a_snapshot_or_a_checkpoint_starts_a_run_in_other_units():
    run = hc.run(small(model={"wells": [0.3, 0.7], "height": 5}, stop__steps=30), "run", quiet=True)
    for path in (max(Path("run/fields").iterdir()), max(Path("run/checkpoints").iterdir())):
        assert loaded(path, (32, 32)) == pytest.approx(run.field().values, abs=1e-14)
        assert loaded(path, (32, 32), grid__precision="single") == pytest.approx(run.field().values, abs=1e-6)


@pytest.mark.parametrize("checkpoint", [False, {"steps": 2}])
def test_a_changed_start_is_not_passed_off_as_the_finished_run(checkpoint):
    case = small((5, 4), initial__file="start.npy", stop__steps=3, output__checkpoint=checkpoint)
    np.save("start.npy", FIELD)
    assert hc.run(case, "run").info == hc.run(case, "run").info
    for moved in (np.roll(FIELD, 1, 0), FIELD[:, ::-1]):
        np.save("start.npy", moved)
        with pytest.raises(hc.InputError, match="different starting field"):
            hc.run(case, "run")
    np.save("start.npy", FIELD / 2)
    with pytest.raises(hc.InputError, match="different starting field"):
        hc.run(case, "run")

import tomllib
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import hpc_coarsen as hc
from hpc_coarsen.case.file import case_text, parse_settings
from hpc_coarsen.planning.defaults import complete
from hpc_coarsen.planning.limits import check_records

TEXT = """# Größe in µm
[model]
name = "allen-cahn"
B = 0.1
[grid]
shape = [24, 16]
[scheme]
name = "eyre"
dt = inf
[stop]
wall_time = "1-02:03:04"
[output]
fields = false
series = { per_decade = 5 }
"""


def read(content, **overrides):
    Path("case.toml").write_bytes(content if isinstance(content, bytes) else content.encode())
    return hc.read_case("case.toml", overrides)


@pytest.mark.parametrize(
    "content",
    [
        *(TEXT.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("\n", "\r"),
        TEXT.upper(),
        TEXT.lower(),
        TEXT.title(),
        TEXT.replace(" = ", "\u00a0=\u00a0"),
        TEXT.replace("per_decade", "per-decade").replace("allen-cahn", "Allen Cahn"),
    ],
)
def test_a_case_means_the_same_however_it_was_saved(content):
    case, _ = complete(read(content))
    assert case == complete(read(TEXT))[0]
    assert (case.model.name, case.stop.wall_time, case.stop.tau, case.output.clock) == ("allen-cahn", 93784, 1e4, "tau")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("[grid]\n\nshap = [8, 8]", "line 3: grid: unknown key 'shap'; did you mean shape"),
        ("[gird]\nshape = [8, 8]", "line 1: unknown key 'gird'; did you mean grid"),
        ("dt = 1", "did you mean scheme.dt"),
        ("[stop]\ntime = 1\n[scheme]\ndt = -1", "line 4: scheme.dt: should be greater than 0"),
        ("[scheme]\ndt = nan", "scheme.dt: should be greater than 0"),
        ("[scheme]\ndt = true", "should be a number"),
        ("[scheme]\ndt = 0,5", "line 2: write decimals with a point"),
        ("[scheme]\ndt = 1\nDT = 2", "given twice"),
        ("[scheme]\ndt = 1\nA = 2", "only one of"),
        ("[scheme]\na1 = 3", "belong to"),
        ("[scheme]\ndt = inf", "needs name"),
        ('[scheme]\nname = "eyre"\ndt = inf\n[stop]\ntime = 5', "use stop.tau"),
        ("[model]\nname = “allen-cahn”", "line 2: use straight quotes"),
        ('[model]\nname = "alen-cahn"', "did you mean allen-cahn"),
        ("[model]\nr = 1", "not a parameter of cahn-hilliard"),
        ("[model]\nwells = [1, 1]", "two different numbers"),
        ("[model]\nwells = [0, 1e200]", "choose other units"),
        ("[grid]\nshape = [8, 8, 8, 8]", "two or three axes"),
        ("[grid]\nshape = [8.5, 8]", "integer"),
        ("[grid]\nspacing = [1, 2, 3]", "one for each"),
        ('[stop]\nwall_time = "30"', "HH:MM:SS"),
        ("[output]\nseries = 10", "should be false, or a schedule"),
        ("[output]\nfields = { every = 1e-9 }", "would make 1e.13 records"),
        ("[scheme]\ndt = 1e-6\n[output]\nseries = { steps = 1 }", "would make 1e.10 records"),
        ('[initial]\nexpression = "z"', "uses z"),
        ('[initial]\nexpression = "x"\n[ensemble]\nmembers = 2', "must start from noise"),
        ("a = " + "[" * 5000, "nested too deeply"),
        (b"\x93NUMPY\x01\x00v\x00" + b"x" * 99, "not a case file"),
    ],
)
def test_a_bad_case_gets_its_cause(content, message):
    with pytest.raises(hc.InputError, match=message):
        check_records(complete(read(content))[0])


def test_a_file_name_from_windows_keeps_its_letters():
    assert read('[initial]\nfile = "Größe é.npy"'.encode("cp1252")).initial.file == "Größe é.npy"


def test_a_grid_that_cannot_fit_is_refused_at_once():
    with pytest.raises(hc.InputError, match="PB of memory on a node that allows"):
        hc.Simulation(hc.Case(grid={"shape": [100_000] * 3}))


def test_overrides_replace_their_alternatives():
    settings = ["Scheme.A=0.1", "output.series.every=2", "output.series.steps=3", "stop.wall_time=false", "model.b=2"]
    case = read(TEXT, **parse_settings([*settings, "initial.expression=cos(x)", "grid.shape=[8,9]"]))
    assert (case.scheme.A, case.scheme.dt, case.stop.wall_time, case.model.B) == (0.1, None, None, 2)
    assert case.output.series.given() == {"every": 2, "steps": 3}
    assert (case.initial.expression, case.grid.shape) == ("cos(x)", [8, 9])


def test_overrides_leave_the_callers_tables_alone():
    output = {"series": {"steps": 2}}
    case = hc.read_case(None, {"output": output, "output.series.every": 3, "output.picture": False})
    assert (case.output.series.every, case.output.picture) == (3, False)
    assert output == {"series": {"steps": 2}}


@pytest.mark.parametrize(("text", "seconds"), [("00:00:05", 5), ("36:00:00", 129600), ("2:30", 150), ("1-1", 90000)])
def test_wall_times_are_read_as_slurm_does(text, seconds):
    assert hc.read_case(None, parse_settings([f"stop.wall_time={text}"])).stop.wall_time == seconds


def test_a_file_is_found_beside_its_case(tmp_path):
    Path("cases").mkdir()
    Path("cases/a.toml").write_text('[initial]\nfile = "start.npy"')
    assert complete(hc.read_case("cases/a.toml"))[0].initial.file == str(tmp_path / "cases/start.npy")


KEYS = [f"{name}.{key}" for name, table in hc.Case() for key in type(table).model_fields if key != "file"]
KEYS += [f"output.series.{key}" for key in ("every", "per_decade", "at", "steps", "wall_time")]
NAMES = st.sampled_from(["eyre", "euler", "allen-cahn", "swift-hohenberg", "tau", "single", "x"])
SCALARS = st.integers(-2, 40) | st.integers() | st.floats() | st.booleans() | st.text(max_size=6) | NAMES
VALUES = SCALARS | st.lists(SCALARS, max_size=3) | st.dictionaries(st.text(max_size=3), SCALARS, max_size=1)


@given(st.dictionaries(st.sampled_from(KEYS), VALUES, max_size=2))
def test_any_settings_are_refused_or_survive_being_written(overrides):
    try:
        case, _ = complete(hc.read_case(None, overrides))
        check_records(case)
    except hc.InputError as error:
        assert str(error)
    else:
        assert complete(hc.Case(**tomllib.loads(case_text(case))))[0].given() == case.given()


@given(st.integers(0, len(TEXT)), st.integers(0, 5), st.binary(max_size=4))
def test_a_mangled_file_is_read_or_refused_by_name(place, cut, junk):
    try:
        assert isinstance(read(TEXT.encode()[:place] + junk + TEXT.encode()[place + cut :]), hc.Case)
    except hc.InputError as error:
        assert "case.toml" in str(error)

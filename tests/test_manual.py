"""The manual's commands, run as they are printed."""

import os
import re
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, coarsen, execute, on_ranks
from PIL import Image

import hpc_coarsen as hc


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)


def follow(commands):
    script = "\n".join(commands).replace("mpirun", on_ranks(2)[0])
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    return execute(["bash", "-e", "-c", script], timeout=1500, PATH=path).stdout


def exponents(text):
    return {
        name: (float(a), float(b)) for name, a, b in re.findall(r"^(\w+): growth exponent (\S+) ± (\S+)", text, re.M)
    }


@pytest.mark.long
def test_the_tutorial_gives_what_it_says():
    found = exponents(follow(blocks("tutorial.md", "sh")[:-2]))
    execute([sys.executable, "-c", *blocks("tutorial.md", "python")], MPLBACKEND="agg")
    assert blocks("tutorial.md", "toml") == [Path("mixture.toml").read_text()]
    promised = exponents((ROOT / "docs/tutorial.md").read_text())
    assert promised.keys() == found.keys() == {"one", "eight"}
    assert all(found[name] == pytest.approx(promised[name], abs=0.002) for name in found)
    for name in ("growth.png", "runs/one/movie.mp4", "runs/mixture-sweep/figures/domain-count.pdf"):
        assert Path(name).stat().st_size > 5000


@pytest.mark.slow
def test_the_second_lesson_gives_what_it_says():
    printed, text = follow(blocks("tutorial.md", "sh")[-2:-1]), (ROOT / "docs/tutorial.md").read_text()
    found, promised = (float(re.search(r"dL/dt = (\S+) ±", each)[1]) for each in (printed, text))
    assert found == pytest.approx(promised, abs=0.003) and "warning" not in printed


@pytest.mark.long
def test_the_third_lesson_starts_from_a_picture():
    assert "warning" not in follow(blocks("tutorial.md", "sh")[-1:])
    reader = hc.open_run("runs/chambers").reader
    field, weight = (reader.read_field(-1, name=name)[0] for name in ("phi", "domain"))
    assert field[(weight > 0.5) & (weight < 0.9)].mean() > 0.3


@pytest.mark.long
def test_the_gallery_runs_and_each_picture_links_to_its_case():
    follow(blocks("gallery.md", "sh"))
    assert Path("runs/stripes/movie.mp4").stat().st_size > 50_000
    links = re.findall(
        r"\(images/gallery/(.*?)\.jpg\)\]\(\.\./examples/(.*?)\.toml\)", (ROOT / "docs/gallery.md").read_text()
    )
    assert sorted(links) == sorted((path.stem,) * 2 for path in (ROOT / "docs/images/gallery").iterdir())


@pytest.mark.long
def test_the_commands_for_ageing_and_movies_run_on_a_smaller_box():
    smaller = "hpc-coarsen ageing.toml --set 'grid.shape=[64,64]' --set stop.time=50"
    fewer = "hpc-coarsen grains.toml --set 'grid.shape=[64,64]' --set stop.time=50 --set initial.grains=20"
    commands = (each.replace("hpc-coarsen grains.toml", fewer) for each in blocks("measurements.md", "sh"))
    printed = follow(each.replace("hpc-coarsen ageing.toml", smaller) for each in commands)
    assert "ageing exponent" in printed and Path("ageing.gif").exists()


@pytest.mark.long
def test_the_cases_and_the_commands_for_quantities_run():
    follow(blocks("quantities.md", "sh"))
    assert all(Path(name).stat().st_size > 5000 for name in ("energy.pdf", "potential.svg", "film.png"))
    counted = [text for text in blocks("equations.md", "toml") if "count =" in text]
    for index, text in enumerate(blocks("quantities.md", "toml") + counted):
        Path("case.toml").write_text(text)
        case = hc.read_case("case.toml", {"grid.shape": [16, 16], "stop.time": 1})
        assert hc.run(case, f"runs/{index}").status == "finished"
    assert index == 2


@pytest.mark.long
def test_the_commands_for_back_ends_run():
    follow(blocks("backends.md", "sh"))
    assert hc.open_run("runs/plain").info["time"] == 100


def test_the_cases_for_starts_run():
    hc.run(hc.Case(grid={"shape": [256, 256]}, stop={"steps": 1}), "runs/one")
    for name in ("micrograph.png", "alloy.tif"):
        Image.radial_gradient("L").resize((512, 512)).save(name)
    Image.fromarray(np.add.outer(np.arange(512) // 128, np.arange(512) // 128 * 4).astype("u1")).save("labels.tif")
    for index, text in enumerate(blocks("starts.md", "toml")):
        Path("case.toml").write_text(text)
        assert (
            hc.run(hc.read_case("case.toml", {"stop.steps": 0, "output.picture": False}), f"runs/{index}").status
            == "finished"
        )
    assert index == 5


def test_the_ripple_refines_as_its_page_says():
    Path("case.toml").write_text(blocks("grid.md", "toml")[0])
    said = coarsen("case.toml", "-o", "run").stdout
    assert said.count("Going back to t = 0") == 3 and hc.open_run("run").info["grids"] == [
        {"shape": [60, 60], "time": 0}
    ]


def test_the_cases_with_derivatives_run():
    texts = blocks("derivatives.md", "toml")
    assert len(texts) == 3
    for text in texts:
        Path("case.toml").write_text(text)
        start = {"initial.mean": 0.3, "initial.amplitude": 0.01}
        with hc.Simulation(hc.read_case("case.toml", {"grid.shape": [16, 16], **start})) as simulation:
            assert simulation.advance_to(1).step > 10


@pytest.mark.long
@pytest.mark.parametrize("page", ["flow.md", "elasticity.md"])
def test_the_cases_with_mechanics_run(page):
    texts = blocks(page, "toml")
    assert len(texts) >= 3
    for index, text in enumerate(texts):
        Path("case.toml").write_text(text)
        case = hc.read_case("case.toml", {"grid.shape": [16, 16], "stop.time": 1, "output.picture": False})
        assert hc.run(case, f"runs/{index}").status == "finished"


@pytest.mark.long
@pytest.mark.parametrize("page", ["data.md", "solved-fields.md"])
def test_the_cases_with_data_and_solved_fields_run(page):
    Image.radial_gradient("L").resize((32, 32)).save("grains.png")
    Path("furnace.csv").write_text("t,T\n0,700\n10,500\n")
    Path("cu-ni.tdb").write_text((ROOT / "tests/data/alloy.tdb").read_text())
    texts = blocks(page, "toml")
    assert len(texts) >= 2
    for index, text in enumerate(texts):
        Path("case.toml").write_text(text)
        changes = {"stop.steps": 60, "output.picture": False} | ({} if "[grid]" in text else {"grid.shape": [32, 32]})
        assert hc.run(hc.read_case("case.toml", changes), f"run{index}").status == "finished"


def test_the_dry_run_of_a_solid_is_as_printed():
    Path("case.toml").write_text(blocks("elasticity.md", "toml")[0])
    printed = re.search(r"```\n(elastic length.*?)```", (ROOT / "docs/elasticity.md").read_text(), re.DOTALL)[1]
    assert printed in coarsen("case.toml", "--dry-run").stdout

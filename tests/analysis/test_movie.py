"""Movies are decoded again, and what they show is compared with the field."""

import sys
from pathlib import Path

import av
import numpy as np
import pytest
from helpers import EVERYTHING, coarsen, execute, small, the_message
from PIL import Image, ImageSequence
from scipy import ndimage

import hpc_coarsen as hc
from hpc_coarsen.analysis.figures.colours import NO_FIELD, colour_of, coloured
from hpc_coarsen.analysis.figures.surface import EMPTY, EYE, RIGHT, UP, draw_surface
from hpc_coarsen.analysis.pages.movie import write_movie

DISC = {"expression": "tanh((12 - hypot(x - 75, y - 45)) / sqrt(2))"}


def decoded(path):
    if str(path).endswith(".gif"):
        with Image.open(path) as gif:
            return [np.asarray(picture.convert("RGB"), int) for picture in ImageSequence.Iterator(gif)]
    with av.open(str(path)) as movie:
        assert movie.streams.video[0].codec_context.name == "h264"
        return [frame.to_ndarray(format="rgb24").astype(int) for frame in movie.decode()]


def largest(mask):
    labels = ndimage.label(mask)[0]
    return labels == 1 + np.bincount(labels.ravel())[1:].argmax()


@pytest.mark.parametrize(("output", "name"), [("frames", "a.mp4"), ("fields", "a.gif")])
def test_a_shrinking_disc_is_upright_and_to_scale(output, name):
    """Allen-Cahn has R² = R₀² − 2t. The scale bar is 20 long."""
    keys = {"output__fields": False, f"output__{output}": {"every": 10}}
    hc.run(small((101, 63), model__name="allen-cahn", initial=DISC, stop__time=30, **keys), "run")
    assert coarsen("movie", "run", "-o", name, PATH="").stdout.startswith("4 ")
    pictures = decoded(name)
    for time, picture in zip((0, 10, 20, 30), pictures, strict=True):
        red, blue = picture[..., 0], picture[..., 2]
        pixels_per_unit = largest(picture[:36].max(axis=2) < 60).any(axis=0).sum() / 20
        rows, columns = ndimage.find_objects(largest(blue > red + 40).astype(int))[0]
        assert (columns.stop - columns.start) / pixels_per_unit == pytest.approx(101, rel=0.02)
        disc = largest(red[rows, columns] > blue[rows, columns] + 3)
        down, across = np.array(ndimage.center_of_mass(disc)) / pixels_per_unit
        assert (across, 63 - down) == pytest.approx((75.5, 45.5), abs=1)
        assert np.sqrt(disc.sum() / np.pi) / pixels_per_unit == pytest.approx(np.sqrt(144 - 2 * time), abs=0.3)
    assert np.abs(pictures[1] - pictures[2])[:36, :120].max() > 150  # the time has changed


@pytest.mark.parametrize("source", ["frames", "fields"])
@pytest.mark.parametrize(
    "keys",
    [
        {"shape": (64,)},
        {"shape": (600, 4)},
        {"shape": (20, 18), **EVERYTHING},
        {"shape": (9, 16, 12), "ensemble.members": 2},
        {"shape": (16, 16), "initial": {"expression": "0.3"}},
    ],
)
def test_every_kind_of_run_makes_a_movie(keys, source):
    hc.run(small(stop__time=2, **{f"output__{source}": {"every": 1}}, **keys), "run")
    write_movie(Path("run"))
    assert len(decoded("run/movie.mp4")) == 3


def test_a_ball_is_drawn_where_it_is():
    lengths, centre = np.array([40.0, 30, 24]), np.array([27, 12, 14])
    points = (np.indices((20, 30, 24)).T + 0.5) * [2, 1, 1]
    picture = draw_surface(np.tanh(8 - np.linalg.norm(points - centre, axis=-1)).T, lengths, 300, np.zeros(3))
    scale = np.sqrt((picture != 255).any(axis=2).sum() / (np.abs(EYE) @ (lengths.prod() / lengths)))
    ball = (picture != 255).any(axis=2) & (picture != EMPTY).any(axis=2)
    assert np.sqrt(ball.sum() / np.pi) / scale == pytest.approx(8, rel=0.03)
    place = (np.array(ndimage.center_of_mass(ball)) - 149.5) / scale
    assert place == pytest.approx([-UP @ (centre - lengths / 2), RIGHT @ (centre - lengths / 2)], abs=0.2)


def test_each_of_three_liquids_has_a_colour():
    fields = {"a": np.array([0.9, 0.05, 0.05]), "b": np.array([0.05, 0.9, 0.05])}
    colours = coloured(fields, dict.fromkeys(fields, (0.05, 0.9)))
    assert colours == pytest.approx(255 * np.array([colour_of(0), colour_of(1), NO_FIELD]), abs=0.51)


def test_only_its_own_files_are_replaced_and_a_damaged_frame_is_left_out():
    hc.run(small(output__frames={"every": 1}, stop__time=3), "run")
    for name in ("a.mp4", "a.gif") * 2:
        write_movie(Path("run"), Path(name))
    Path("run/frames/frame-000001.h5").write_bytes(b"lost")
    assert "frame-000001.h5" in write_movie(Path("run"), Path("a.gif"))[1][0] and len(decoded("a.gif")) == 3
    Path("run/movie.mp4").write_text("mine")
    assert "would be overwritten" in the_message(coarsen("movie", "run", status=2))
    assert Path("run/movie.mp4").read_text() == "mine"


@pytest.mark.parametrize(
    ("name", "message"), [("a.avi", ".mp4 or .gif"), ("no/a.mp4", "no folder"), ("a.mp4", "no frames or snapshots")]
)
def test_what_cannot_be_made_is_refused(name, message):
    hc.run(small(output__fields=False, stop__steps=1), "run")
    with pytest.raises(hc.InputError, match=message):
        write_movie(Path("run"), Path(name))


def test_a_run_shows_itself_in_a_notebook_with_no_mpi_and_no_writing():
    hc.run(small(output__frames={"every": 1}, stop__time=3), "<b>run")
    before = sorted(Path().rglob("*"))
    code = "import sys, hpc_coarsen as hc; print(hc.open_run('<b>run')._repr_html_())"
    code += "; assert 'mpi4py.MPI' not in sys.modules"
    html = execute([sys.executable, "-c", code]).stdout
    assert "&lt;b&gt;run" in html and "<b>" not in html and html.count("<img") == 2 and "finished" in html
    assert sorted(Path().rglob("*")) == before

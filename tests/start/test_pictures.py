"""Micrographs, as other programs write them."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from helpers import FLORY_HUGGINS, small
from PIL import Image, ImageOps

import hpc_coarsen as hc

GREYS = np.random.default_rng(0).integers(0, 256, (6, 8), np.uint8)
SHARES = GREYS[::-1].T / 255


def start(file, shape=(8, 6), model=(), **initial):
    with hc.Simulation(small(shape, model=dict(model), initial={"file": file, **initial})) as simulation:
        return simulation.state.local_field()


WRITERS = {
    "grey.png": lambda name: Image.fromarray(GREYS).save(name),
    "deep.png": lambda name: Image.fromarray(GREYS.astype("u2") * 257).save(name),
    "palette.png": lambda name: Image.fromarray(GREYS).convert("P").save(name),
    "rgba.png": lambda name: Image.fromarray(GREYS).convert("RGBA").save(name),
    "named[1] wrongly.jpg": lambda name: Image.fromarray(GREYS).save(name, "PNG"),
    "lzw.TIF": lambda name: Image.fromarray(GREYS).save(name, compression="tiff_lzw"),
    "big-endian.tif": lambda name: tifffile.imwrite(name, GREYS.astype("u2") * 257, byteorder=">", bigtiff=True),
    "tiled.tif": lambda name: tifffile.imwrite(name, GREYS, tile=(16, 16)),
    "white-is-zero.tif": lambda name: tifffile.imwrite(name, 255 - GREYS, photometric="miniswhite"),
    "planes.tif": lambda name: tifffile.imwrite(
        name, np.array([GREYS] * 3), photometric="rgb", planarconfig="separate"
    ),
}


@pytest.mark.parametrize("name", WRITERS)
def test_black_and_white_are_the_two_phases(name):
    WRITERS[name](name)
    assert start(name, model={"wells": [0.2, 0.7]}) == pytest.approx(0.2 + 0.5 * SHARES, abs=1e-12)


@pytest.mark.parametrize("kind", ["png", "tif"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_picture_is_turned_as_a_viewer_turns_it(orientation, kind):
    tags = Image.Exif()
    tags[0x0112] = orientation
    Image.fromarray(GREYS).save("a.png", exif=tags)
    tifffile.imwrite("a.tif", GREYS, extratags=[(0x0112, "H", 1, orientation)])
    seen = np.asarray(ImageOps.exif_transpose(Image.open("a.png")))[::-1].T
    assert start(f"a.{kind}", seen.shape) == pytest.approx(2 * (seen / 255) - 1, abs=1e-12)


def test_the_case_may_say_what_the_greys_mean():
    Image.fromarray(GREYS).save("a.png")
    expected = 0.9 - 0.8 * np.clip((255 * SHARES - 50) / 100, 0, 1)
    assert start("a.png", black=0.9, white=0.1, levels=[50, 150]) == pytest.approx(expected, abs=1e-12)
    Image.fromarray(GREYS > 100).save("bits.png")
    assert start("bits.png") == pytest.approx(np.where(SHARES > 100.5 / 255, 1, -1), abs=1e-12)
    tifffile.imwrite("values.tif", GREYS.astype("f4") / 128)
    assert start("values.tif") == pytest.approx(SHARES * 255 / 128, abs=1e-12)


def test_an_energy_in_text_has_phases_too():
    Image.fromarray(GREYS > 100).save("a.png")
    field = start("a.png", model={"energy": FLORY_HUGGINS, "parameters": {"chi": 2.5}}, black=0.2)
    assert (field.min(), field.max()) == pytest.approx((0.2, 0.85521), abs=1e-4)


@pytest.mark.parametrize("form", ["folder", "imagej"])
def test_a_stack_is_in_order(form):
    stack = np.array([np.roll(GREYS, z) for z in range(12)])
    if form == "folder":
        Path(form).mkdir()
        Path(form, "._slice0.png").write_text("what macOS leaves behind")
        for z, plane in enumerate(stack):
            Image.fromarray(plane).save(f"{form}/slice{z}.png")
    else:
        tifffile.imwrite(form, stack, imagej=True, metadata={"axes": "ZYX"})
    assert start(form, (8, 6, 12)) == pytest.approx(2 * (stack[:, ::-1].T / 255) - 1, abs=1e-12)


def test_a_thumbnail_is_no_slice_and_channels_are_none_either():
    with tifffile.TiffWriter("a.tif") as file:
        file.write(GREYS)
        file.write(GREYS[::2, ::2], subfiletype=1)
    assert start("a.tif") == pytest.approx(2 * SHARES - 1, abs=1e-12)
    tifffile.imwrite("b.tif", np.array([[GREYS] * 2] * 4), imagej=True, metadata={"axes": "ZCYX"})
    with pytest.raises(hc.InputError, match="several channels or times"):
        start("b.tif", (8, 6, 8))


def test_a_faint_picture_gets_a_warning(capsys):
    Image.fromarray(GREYS.astype("u2") * 16).save("twelve-bits.png")
    start("twelve-bits.png")
    assert f"initial.levels = [{16 * int(GREYS.min())}, {16 * int(GREYS.max())}]" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shape": (6, 8)}, r"8x6 \(width, then height\).*initial.resample"),
        ({"shape": (12, 12), "tile": True}, "not a whole number"),
        ({"shape": (8, 6, 4), "resample": True}, "the grid is 3D"),
        ({"tile": True, "resample": True}, "resample.*tile|tile.*resample"),
        ({"levels": [9, 3]}, "levels"),
        ({"model": {"name": "swift-hohenberg"}}, "initial.black and initial.white"),
    ],
)
def test_what_cannot_be_meant_is_refused(options, message):
    Image.fromarray(GREYS).save("a.png")
    with pytest.raises(hc.InputError, match=message):
        start("a.png", **options)

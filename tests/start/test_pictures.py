"""Micrographs, as other programs write them."""

import tracemalloc
import zlib
from contextlib import suppress
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
from helpers import FLORY_HUGGINS, small
from matplotlib import colormaps
from PIL import Image, ImageOps

import hpc_coarsen as hc
from hpc_coarsen.backends.choice import CPU
from hpc_coarsen.planning.limits import memory_per_rank
from hpc_coarsen.planning.program import program_of

GREYS = np.random.default_rng(0).integers(0, 256, (6, 8), np.uint8)
ADAM7 = ((0, 0, 8, 8), (4, 0, 8, 8), (0, 4, 4, 8), (2, 0, 4, 4), (0, 2, 2, 4), (1, 0, 2, 2), (0, 1, 1, 2))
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


def test_a_faint_picture_is_refused_until_its_levels_are_given():
    Image.fromarray(GREYS.astype("u2") * 16).save("twelve-bits.png")
    with pytest.raises(hc.InputError, match=rf"initial.levels = \[{16 * int(GREYS.min())}, {16 * int(GREYS.max())}]"):
        start("twelve-bits.png")
    assert start("twelve-bits.png", levels=[0, 4080]) == pytest.approx(2 * SHARES - 1, abs=1e-12)


@pytest.mark.parametrize("name", ["a.png", "a.tif"])
@pytest.mark.parametrize(("kind", "low", "high"), [("u1", 0, 1), ("u1", 1, 2), ("u2", 0, 255), ("u2", 0, 4095)])
def test_the_two_levels_of_a_mask_are_the_two_phases(name, kind, low, high):
    Image.fromarray(np.where(GREYS > 100, high, low).astype(kind)).save(name)
    phases = np.where(GREYS[::-1].T > 100, 1, -1)
    assert start(name) == pytest.approx(phases, abs=1e-12)
    assert start(name, (4, 3), resample=True).mean() == pytest.approx(phases.mean(), abs=1e-12)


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


JET = (colormaps["jet"](np.arange(256))[:, :3].T * 65535).astype("u2")
GREEN = np.outer([0, 257, 0], np.arange(256)).astype("u2")
STACK = np.array([np.roll(GREYS, z) for z in range(5)])


def field_of(greys):
    return 2 * (np.flip(greys, -2).T / 255) - 1


@pytest.mark.parametrize("table", [JET, GREEN])
def test_a_display_table_is_not_data(table):
    tifffile.imwrite("imagej.tif", GREYS, imagej=True, colormap=table)
    tifffile.imwrite("plain.tif", GREYS, colormap=table)
    picture = Image.fromarray(GREYS).convert("P")
    picture.putpalette((table.T // 257).astype("u1").tobytes())
    picture.save("a.png")
    for name in ("imagej.tif", "plain.tif", "a.png"):
        assert start(name) == pytest.approx(field_of(GREYS), abs=1e-12)


@pytest.mark.parametrize("name", ["a.png", "a.tif"])
def test_the_palette_of_a_coloured_picture_gives_its_colours(name):
    picture = Image.fromarray(np.stack([GREYS, 255 - GREYS, GREYS // 2], axis=-1)).quantize(16)
    picture.save(name)
    assert start(name) == pytest.approx(field_of(np.asarray(picture.convert("RGB")) @ [0.299, 0.587, 0.114]), abs=1e-12)


def test_numbers_of_64_bits():
    tifffile.imwrite("real.tif", GREYS / 7)
    tifffile.imwrite("whole.tif", GREYS.astype("i8"))
    assert start("real.tif") == pytest.approx(GREYS[::-1].T / 7, abs=1e-12)
    assert start("whole.tif", levels=[0, 255]) == pytest.approx(field_of(GREYS), abs=1e-12)


@pytest.mark.parametrize("bits", [10, 12])
def test_packed_bits(bits):
    greys = GREYS.astype("u2") << (bits - 8)
    packed = np.packbits(greys[..., None] >> np.arange(bits - 1, -1, -1) & 1)
    tifffile.imwrite("a.tif", greys)
    with tifffile.TiffFile("a.tif", mode="r+") as file:
        file.pages[0].tags["BitsPerSample"].overwrite(bits)
        file.pages[0].tags["StripByteCounts"].overwrite(len(packed))
        file.filehandle.seek(file.pages[0].dataoffsets[0])
        file.filehandle.write(packed.tobytes())
    assert start("a.tif") == pytest.approx(2 * (greys[::-1].T / (2**bits - 1)) - 1, abs=1e-12)


def test_a_stack_with_one_directory_or_with_a_preview():
    tifffile.imwrite("huge.tif", STACK, imagej=True, truncate=True, metadata={"axes": "ZYX"})
    with tifffile.TiffWriter("preview.tif") as file:
        file.write(GREYS[::2, ::2])
        file.write(STACK)
        file.write(GREYS, subfiletype=1)
    for name in ("huge.tif", "preview.tif"):
        assert start(name, (8, 6, 5)) == pytest.approx(field_of(STACK), abs=1e-12)
    with tifffile.TiffWriter("twice.tif") as file:
        file.write(np.stack([GREYS, 0 * GREYS, 0 * GREYS], axis=-1))
        file.write(GREYS)
    assert start("twice.tif") == pytest.approx(field_of(GREYS), abs=1e-12)


@pytest.mark.parametrize("options", [{}, {"imagej": True}, {"ome": True}])
def test_a_time_series_is_no_stack(options):
    tifffile.imwrite("a.tif", STACK, metadata={"axes": "TYX"}, **options)
    with pytest.raises(hc.InputError, match="several channels or times"):
        start("a.tif", (8, 6, 5))


@pytest.mark.parametrize("name", ["a.png", "a.tif"])
def test_a_half_transparent_picture_is_refused(name):
    Image.fromarray(np.stack([GREYS] * 3 + [0 * GREYS + 128], axis=-1)).save(name)
    with pytest.raises(hc.InputError, match="transparent"):
        start(name)


def test_true_in_a_boolean_tiff_is_the_higher_phase(capsys):
    tifffile.imwrite("a.tif", GREYS > 100)
    assert start("a.tif") == pytest.approx(np.where(GREYS[::-1].T > 100, 1, -1))
    assert not capsys.readouterr().err


@pytest.mark.parametrize("name", ["a.png", "a.tif"])
@pytest.mark.parametrize("lightest_first", [False, True])
def test_a_short_tinted_palette_has_the_full_range(name, lightest_first):
    shades, order = GREYS // 4, slice(None, None, -1 if lightest_first else 1)
    picture = Image.fromarray(np.arange(64, dtype="u1")[order][shades]).convert("P")
    picture.putpalette((np.outer(np.arange(64), [3, 2, 1]) + 20)[order].astype("u1").tobytes())
    picture.save(name)
    assert start(name) == pytest.approx(field_of(shades * (255 / 63)), abs=1e-12)


def test_a_stack_that_is_split_into_a_file_for_each_slice():
    planes = "".join(
        f'<TiffData FirstZ="{z}" IFD="0" PlaneCount="1"><UUID FileName="z{z}.ome.tif">urn:uuid:{z}</UUID></TiffData>'
        for z in range(5)
    )
    sizes = 'DimensionOrder="XYZCT" Type="uint8" SizeX="8" SizeY="6" SizeZ="5" SizeC="1" SizeT="1"'
    for folder in ("ome", "imagej"):
        Path(folder).mkdir()
    for z, plane in enumerate(STACK):
        xml = (
            f'<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="urn:uuid:{z}">'
            f'<Image ID="Image:0"><Pixels ID="Pixels:0" {sizes}><Channel ID="Channel:0:0" SamplesPerPixel="1"/>'
            f"{planes}</Pixels></Image></OME>"
        )
        tifffile.imwrite(f"ome/z{z}.ome.tif", plane, description=xml, metadata=None, ome=False)
        tifffile.imwrite(f"imagej/z{z}.tif", plane, description="ImageJ=1.53\nimages=5\nslices=5\n", metadata=None)
    assert np.array_equal(tifffile.imread("ome/z0.ome.tif"), STACK)
    for file in ("ome", "ome/z0.ome.tif", "ome/z3.ome.tif", "imagej"):
        assert start(file, (8, 6, 5)) == pytest.approx(field_of(STACK), abs=1e-12)
    Path("ome/z4.ome.tif").unlink()
    with pytest.raises(hc.InputError, match="missing"):
        start("ome", (8, 6, 5))


@pytest.mark.parametrize(
    ("names", "has_gap"),
    [
        ("z_0 z_0.25 z_0.5 z_0.75 z_1", False),
        ("z_-2 z_-1 z_0 z_1 z_2", False),
        ("z=-5um z=-4um z=-3um z=-2um z=-1um", False),
        ("slice-8 slice-9 slice-10 slice-11 slice-12", False),
        ("scan.1 scan.2 scan.3 scan.4 scan.5", False),
        ("s100 s110 s120 s130 s140", False),
        ("0 1 2 4 5", True),
    ],
)
def test_slices_go_by_the_values_in_their_names(names, has_gap):
    Path("stack").mkdir()
    for name, plane in zip(names.split(), STACK, strict=True):
        Image.fromarray(plane).save(f"stack/{name}.png")
    if has_gap:
        with pytest.raises(hc.InputError, match=r"gap between 2\.png and 4\.png"):
            start("stack", (8, 6, 5))
    else:
        assert start("stack", (8, 6, 5)) == pytest.approx(field_of(STACK), abs=1e-12)


@pytest.mark.parametrize("interlaced", [False, True])
@pytest.mark.parametrize(("channels", "kind"), [(1, "u1"), (1, "u2"), (3, "u1"), (3, "u2")])
def test_a_png_has_the_values_that_were_written(channels, kind, interlaced):
    """The picture is smooth, so that the writer uses each of its filters."""
    y, x, channel = np.ogrid[:37, :29, :channels]
    top = np.iinfo(kind).max
    pixels = (top * (1 + np.sin(x * y / 90 + channel)) / 2).astype(kind)
    content = imagecodecs.png_encode(pixels.squeeze())
    if interlaced:
        passes = (pixels[y::down, x::across] for x, y, across, down in ADAM7)
        rows = b"".join(b"\0" + row.astype(f">{kind}").tobytes() for part in passes for row in part)
        chunks = (content[12:28] + b"\1", b"IDAT" + zlib.compress(rows), b"IEND")
        content = content[:8] + b"".join((len(c) - 4).to_bytes(4) + c + zlib.crc32(c).to_bytes(4) for c in chunks)
        assert np.array_equal(imagecodecs.png_decode(content), pixels.squeeze())
    Path("a.png").write_bytes(content)
    greys = pixels @ ([1] if channels == 1 else [0.299, 0.587, 0.114])
    assert start("a.png", (29, 37)) == pytest.approx(field_of(greys * 255 / top), abs=1e-12)


@pytest.mark.parametrize("name", ["grey.png", "lzw.TIF", "tiled.tif", "big-endian.tif"])
def test_a_picture_that_is_cut_short_is_refused_or_whole(name):
    WRITERS[name](name)
    content = Path(name).read_bytes()
    for length in range(9, len(content), 7):
        Path(name).write_bytes(content[:length])
        with suppress(hc.InputError):
            assert start(name) == pytest.approx(field_of(GREYS), abs=1e-12)


def test_a_huge_picture_is_resampled_in_the_memory_that_a_dry_run_gives():
    side = 6000
    Image.fromarray(np.tile((127.5 + 127 * np.cos(2 * np.pi * np.arange(side) / side)).astype("u1"), (side, 1))).save(
        "a.png"
    )
    Image.fromarray(GREYS).save("b.png")
    start("b.png", (32, 32), resample=True)  # so that loading libraries is not counted
    tracemalloc.start()
    field = start("a.png", (32, 32), resample=True)
    used = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert field[:, 7] == pytest.approx(np.cos(2 * np.pi * np.arange(32) / 32), abs=0.01)
    case = small(initial={"file": "a.png", "resample": True})
    assert used < memory_per_rank(case, program_of(case), CPU, (1,)) < 3 * side**2

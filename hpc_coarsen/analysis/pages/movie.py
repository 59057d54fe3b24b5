"""MP4 and GIF files of a run."""

from __future__ import annotations

import io
from fractions import Fraction
from pathlib import Path

from PIL import Image

from hpc_coarsen.analysis.figures.canvas import MARK, check_output, save_all
from hpc_coarsen.analysis.figures.frame_sequence import FrameSequence
from hpc_coarsen.analysis.figures.stills import SIDE, Stills
from hpc_coarsen.analysis.reader import RunReader
from hpc_coarsen.errors import InputError

MOST_IN_GIF = 1000  # its pictures are all in memory at once
FASTEST_GIF = 50  # pictures a second; browsers slow down a faster one


def pace(count: int) -> float:
    """How many pictures a second suit a movie that has so many."""
    return min(max(count // 6, 2), 25)


def write_movie(
    directory: Path, path: Path | None = None, fps: float | None = None, show: str | None = None
) -> tuple[str, list[str]]:
    """Write the movie of a run's fields, or of what it is to `show`. Return a line that says so, and any warnings."""
    run = RunReader(directory)
    path = path or directory / "movie.mp4"
    kind = path.suffix.lower()
    if kind not in (".mp4", ".gif"):
        raise InputError(f"a movie's name ends in .mp4 or .gif, and {path} does not")
    check_output(path)
    sequence = FrameSequence(run, MOST_IN_GIF if kind == ".gif" else None, show)
    if not len(sequence):
        advice = f"{directory} has no frames or snapshots; run it with --set output.frames.per_decade=20"
        raise InputError(sequence.problems[0] if sequence.problems else advice)

    fps = fps or pace(len(sequence))
    stills = Stills(
        sequence, max(SIDE, *(n for view in sequence.last.pictures.values() for n in next(iter(view.values())).shape))
    )
    save_all({path: _mp4(stills, fps) if kind == ".mp4" else _gif(stills, fps)})
    return f"{sequence}, at {fps:g} a second: {path}", [f"left out: {why}" for why in sequence.problems]


def _mp4(stills: Stills, fps: float) -> bytes:
    """H.264 in 4:2:0, which is what browsers and slide programs play."""
    import av  # slow to load

    content = io.BytesIO()
    with av.open(content, "w", format="mp4") as container:
        container.metadata["comment"] = MARK
        stream = container.add_stream("h264", Fraction(fps).limit_denominator(1000), {"crf": "18"})
        codec = stream.codec_context
        codec.width, codec.height = stills.size
        codec.pix_fmt = "yuv420p"
        codec.colorspace = 5  # BT.601, by which the pictures are converted; players guess otherwise
        for still in stills:
            container.mux(stream.encode(av.VideoFrame.from_image(still)))
        container.mux(stream.encode())
    return content.getvalue()


def _gif(stills: Stills, fps: float) -> bytes:
    content = io.BytesIO()
    pictures = (still.quantize(dither=Image.Dither.NONE) for still in stills)
    duration = round(1000 / min(fps, FASTEST_GIF), -1)
    next(pictures).save(content, "GIF", save_all=True, append_images=pictures, duration=duration, loop=0, comment=MARK)
    return content.getvalue()

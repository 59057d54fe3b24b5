"""Reading a PNG a few rows at a time. Pillow can only read one whole, so it is handed each lot of rows by itself."""

from __future__ import annotations

import struct
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.start.pixels import BAND_PIXELS, LUMA, Picture, brightness, grey_scale, is_display_table, transparent

CHANNELS = {0: 1, 2: 3, 3: 1, 4: 2, 6: 4}  # by colour type
PALETTE = 3
# Of each pass of an interlaced picture: its first column and row, and the steps between them.
ADAM7 = ((0, 0, 8, 8), (4, 0, 8, 8), (0, 4, 4, 8), (2, 0, 4, 4), (0, 2, 2, 4), (1, 0, 2, 2), (0, 1, 1, 2))
PIECE = 2**20  # bytes that are read at a time


def open_png(path: Path) -> Picture:
    """Read a PNG's header, and return its picture."""
    from PIL import Image  # slow to load

    chunks = dict(_chunks(path, pixels=False))
    width, height, bits, colour, _, _, is_interlaced = struct.unpack(">IIBBBBB", chunks[b"IHDR"])
    channels, exif = CHANNELS[colour], Image.Exif()
    exif.load(chunks.get(b"eXIf", b""))
    palette = np.frombuffer(chunks[b"PLTE"], np.uint8).reshape(-1, 3) if colour == PALETTE else None
    levels = None if palette is None or is_display_table(palette) else palette @ LUMA / 1000
    if palette is None and bits < 8:
        levels = np.arange(2**bits) * (255 / (2**bits - 1))
    clear = np.frombuffer(chunks.get(b"tRNS", b""), "u1" if colour == PALETTE else ">u2")

    def greys_of(pixels: NDArray) -> NDArray:
        if (
            len(clear)
            and (
                np.isin(pixels, np.flatnonzero(clear < 255)) if colour == PALETTE else (pixels == clear).all(axis=-1)
            ).any()
        ):
            raise transparent(path)
        return brightness(pixels, channels % 2 == 0, 2**bits - 1, path) if levels is None else levels[pixels[..., 0]]

    def bands(first: int) -> Iterator[tuple[int, NDArray]]:
        rows = _Rows(path, bits, channels)
        if not is_interlaced:
            yield from ((row, greys_of(pixels)) for row, pixels in rows.next_picture(height, width))
            return
        whole = np.empty((height, width, channels), "u2" if bits == 16 else "u1")
        for x, y, across, down in ADAM7:
            part = whole[y::down, x::across]
            for row, pixels in rows.next_picture(*part.shape[:2]) if part.size else ():
                part[row : row + len(pixels)] = pixels
        yield 0, greys_of(whole)

    return Picture(path, height, width, grey_scale("u", max(bits, 8)), bands, exif.get(0x0112, 1))


def _chunks(path: Path, pixels: bool) -> Iterator[tuple[bytes, bytes]]:
    """Either those that hold the pixels, in pieces, or the others, whole."""
    with path.open("rb") as file:
        file.seek(8)
        while len(head := file.read(8)) == 8 and head[4:] != b"IEND":
            length, kind, checksum = int.from_bytes(head[:4]), head[4:], zlib.crc32(head[4:])
            if (kind == b"IDAT") != pixels:
                file.seek(length + 4, 1)
                continue
            step = PIECE if pixels else max(length, 1)
            for start in range(0, length, step):
                checksum = zlib.crc32(content := file.read(min(step, length - start)), checksum)
                if start + step >= length and file.read(4) != checksum.to_bytes(4):
                    raise ValueError("it is damaged, or not whole")
                yield kind, content
            file.seek(4 * (length == 0), 1)


class _Rows:
    """The rows of pixels in a file, in order."""

    def __init__(self, path: Path, bits: int, channels: int) -> None:
        self._pieces, self._unpacker = _chunks(path, pixels=True), zlib.decompressobj()
        self._bits, self._channels = bits, channels

    def next_picture(self, height: int, width: int) -> Iterator[tuple[int, NDArray]]:
        """Lots of [row, column, channel], each with the number of its first row."""
        bits, length, count = self._bits, -(-width * self._channels * self._bits // 8), max(BAND_PIXELS // width, 1)
        above = np.zeros(length, np.uint8)
        for row in range(0, height, count):
            filtered = np.frombuffer(self._read(min(count, height - row) * (1 + length)), np.uint8)
            packed = _unfiltered(filtered.reshape(-1, 1 + length), above, max(self._channels * bits // 8, 1))
            above, samples = packed[-1], packed.view(">u2") if bits == 16 else packed
            if bits < 8:
                samples = (packed[..., None] >> np.arange(8 - bits, -1, -bits) & 2**bits - 1).reshape(len(packed), -1)
            yield row, samples[:, : width * self._channels].reshape(len(packed), width, -1)

    def _read(self, size: int) -> bytearray:
        found = bytearray()
        while len(found) < size:
            packed = self._unpacker.unconsumed_tail or next(self._pieces, (b"", b""))[1]
            found += (more := self._unpacker.decompress(packed, size - len(found)))
            if not (packed or more):
                raise EOFError("it ends before its picture does")
        return found


def _unfiltered(rows: NDArray, above: NDArray, pixel_bytes: int) -> NDArray:
    """PNG stores each byte as a difference from the same byte of nearby pixels. So each byte of a pixel can be decoded
    as a grey picture of its own, under the row that was decoded last.
    """
    from PIL import Image  # slow to load

    rows = np.vstack([np.insert(above, 0, 0), rows])
    found = np.empty((len(rows), len(above)), np.uint8)
    for byte in range(pixel_bytes):
        lane = np.hstack([rows[:, :1], rows[:, 1 + byte :: pixel_bytes]])
        size = (lane.shape[1] - 1, len(lane))
        decoded = Image.frombytes("L", size, zlib.compress(lane.tobytes(), 0), "zip", "L")
        found[:, byte::pixel_bytes] = np.asarray(decoded)
    return found[1:]

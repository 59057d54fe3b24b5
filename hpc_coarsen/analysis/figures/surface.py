"""A picture of the interface in a volume, by casting parallel rays. It needs no graphics card or display."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

AZIMUTH = np.radians(-58)
ELEVATION = np.radians(26)
EYE = np.array([np.cos(AZIMUTH) * np.cos(ELEVATION), np.sin(AZIMUTH) * np.cos(ELEVATION), np.sin(ELEVATION)])
RIGHT = np.array([-np.sin(AZIMUTH), np.cos(AZIMUTH), 0])
UP = np.cross(EYE, RIGHT)
LIGHT = (EYE - 0.45 * RIGHT + 0.6 * UP) / np.linalg.norm([1, 0.45, 0.6])
INTERFACE = np.array([236, 190, 110])
EMPTY = np.array([240, 242, 246])


class _Rays(NamedTuple):
    """The rays that meet the box. They run along −EYE."""

    pixels: NDArray
    entries: NDArray
    chords: NDArray
    faces: NDArray  # the axis across which each enters


def draw_surface(heights: NDArray, lengths: NDArray, side: int, cut: NDArray) -> NDArray:
    """The picture of the surface where the heights are 0, as rows of RGB bytes, from the top. Positive heights are
    solid, and have the colour `cut` where the box cuts them.

    z points up, x to the lower right and y to the upper right.
    """
    voxel = lengths / heights.shape
    rays = _rays(tuple(lengths), side)
    depth = _depths(heights, voxel, rays)
    colours = np.tile(EMPTY * 1.0, (len(depth), 1))
    is_cut = depth == 0
    is_inside = depth > 0
    colours[is_cut] = cut * (0.55 + 0.5 * np.abs(LIGHT)[rays.faces[is_cut], None])

    points = (rays.entries[is_inside] - depth[is_inside, None] * EYE) / voxel
    normals = np.stack([_at(heights, points - shift) - _at(heights, points + shift) for shift in np.eye(3)], -1) / voxel
    facing = np.maximum(normals @ LIGHT, 0) / np.maximum(np.linalg.norm(normals, axis=1), 1e-300)
    shade = (0.35 + 0.7 * facing) * (1 - 0.7 * depth[is_inside] / np.linalg.norm(lengths))
    colours[is_inside] = INTERFACE * shade[:, None]
    picture = np.full((side * side, 3), 255, np.uint8)
    picture[rays.pixels] = colours.clip(0, 255)
    return picture.reshape(side, side, 3)


@lru_cache(maxsize=1)
def _rays(box: tuple[float, ...], side: int) -> _Rays:
    lengths = np.array(box)
    screen = (np.arange(side) + 0.5 - side / 2) * max(np.abs(RIGHT) @ lengths, np.abs(UP) @ lengths) * 1.02 / side
    origins = (lengths / 2 - screen[:, None, None] * UP + screen[:, None] * RIGHT).reshape(-1, 3)
    faces = np.sort([origins / EYE, (origins - lengths) / EYE], axis=0)  # how far on each is met
    near = faces[0].max(axis=1)
    far = faces[1].min(axis=1)
    met = np.flatnonzero(near < far)
    return _Rays(met, origins[met] - near[met, None] * EYE, (far - near)[met], faces[0][met].argmax(axis=1))


def _depths(heights: NDArray, voxel: NDArray, rays: _Rays) -> NDArray:
    """How far each ray gets before it meets the solid, or NaN. Far from the solid it takes long strides."""
    if not (heights > 0).any():
        return np.full(len(rays.chords), np.nan)
    starts = rays.entries / voxel
    direction = -EYE / voxel
    last = np.array(heights.shape) - 1
    strides = np.maximum(ndimage.distance_transform_cdt(heights <= 0) - 1, 1) / np.abs(direction).max()
    before = _at(heights, starts)
    depth = np.where(before > 0, 0, np.nan)
    going = np.flatnonzero(before <= 0)
    before = before[going]
    points = starts[going]
    travelled = np.zeros(len(going))
    while len(going):
        reach = np.minimum(travelled + strides[tuple(points.astype(int).clip(0, last).T)], rays.chords[going])
        points = starts[going] + reach[:, None] * direction
        now = _at(heights, points)
        hit = now > 0
        depth[going[hit]] = travelled[hit] + (reach - travelled)[hit] * before[hit] / (before[hit] - now[hit])
        still = np.flatnonzero(~hit & (reach < rays.chords[going]))
        going = going[still]
        before = now[still]
        points = points[still]
        travelled = reach[still]
    return depth


def _at(heights: NDArray, points: NDArray) -> NDArray:
    """Points are in voxels from the box's corner."""
    return ndimage.map_coordinates(heights, points.T - 0.5, float, order=1, mode="nearest")

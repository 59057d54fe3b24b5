"""A picture of the interface in a volume, by casting parallel rays. It needs no graphics card or display."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

AZIMUTH, ELEVATION = np.radians(-58), np.radians(26)
EYE = np.array([np.cos(AZIMUTH) * np.cos(ELEVATION), np.sin(AZIMUTH) * np.cos(ELEVATION), np.sin(ELEVATION)])
RIGHT = np.array([-np.sin(AZIMUTH), np.cos(AZIMUTH), 0])
UP = np.cross(EYE, RIGHT)
LIGHT = (EYE - 0.45 * RIGHT + 0.6 * UP) / np.linalg.norm([1, 0.45, 0.6])
INTERFACE, EMPTY = np.array([236, 190, 110]), np.array([240, 242, 246])


def draw_surface(heights: NDArray, lengths: NDArray, side: int, cut: NDArray) -> NDArray:
    """Rows of RGB bytes, from the top. Positive heights are solid, and have the colour `cut` where the box cuts them.

    z points up, x to the lower right and y to the upper right.
    """
    voxel, heights = lengths / heights.shape, heights.astype(np.float32)

    def height(points: NDArray) -> NDArray:
        return ndimage.map_coordinates(heights, (points / voxel - 0.5).T, order=1, mode="nearest")

    screen = (np.arange(side) + 0.5 - side / 2) * max(np.abs(RIGHT) @ lengths, np.abs(UP) @ lengths) * 1.02 / side
    origins = (lengths / 2 - screen[:, None, None] * UP + screen[:, None] * RIGHT).reshape(-1, 3)
    walls = np.sort([origins / EYE, (origins - lengths) / EYE], axis=0)  # how far along −EYE each is met
    near, far = walls[0].max(axis=1), walls[1].min(axis=1)
    in_box = np.flatnonzero(near < far)
    entries, chords = origins[in_box] - near[in_box, None] * EYE, (far - near)[in_box]

    depth, step = np.full(len(in_box), np.nan), 1 / np.linalg.norm(EYE / voxel)
    before = height(entries)
    depth[before > 0] = 0
    rays, before, travelled = np.flatnonzero(before <= 0), before[before <= 0], 0.0
    while len(rays):
        reach = np.minimum(travelled + step, chords[rays])
        now = height(entries[rays] - reach[:, None] * EYE)
        hit = now > 0
        depth[rays[hit]] = travelled + (reach[hit] - travelled) * before[hit] / (before[hit] - now[hit])
        goes_on = ~hit & (reach < chords[rays])
        rays, before, travelled = rays[goes_on], now[goes_on], travelled + step

    colours, is_cut, is_inside = np.tile(EMPTY * 1.0, (len(in_box), 1)), depth == 0, depth > 0
    colours[is_cut] = cut * (0.55 + 0.5 * np.abs(LIGHT)[walls[0][in_box[is_cut]].argmax(axis=1), None])
    points = entries[is_inside] - depth[is_inside, None] * EYE
    normals = np.stack([height(points - shift) - height(points + shift) for shift in np.diag(voxel / 2)], -1) / voxel
    facing = np.maximum(normals @ LIGHT, 0) / np.maximum(np.linalg.norm(normals, axis=1), 1e-300)
    shade = (0.35 + 0.7 * facing) * (1 - 0.7 * depth[is_inside] / np.linalg.norm(lengths))
    colours[is_inside] = INTERFACE * shade[:, None]
    picture = np.full((side * side, 3), 255, np.uint8)
    picture[in_box] = colours.clip(0, 255)
    return picture.reshape(side, side, 3)

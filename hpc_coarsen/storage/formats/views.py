"""Which parts of a field a frame shows. Each view is a region, whose steps are the widths of its pixels in points."""

from __future__ import annotations

from hpc_coarsen.grid.regions import Region

VOLUME = "volume"
VOLUME_SIDE = 96
COARSEST_VOLUME = 4  # points to a voxel; beyond that, early domains would be averaged away


def views(shape: tuple[int, ...], size: int) -> dict[str, Region]:
    """The views of a frame, named by the axes that they show. In 3D they are the three middle planes, and a coarse
    volume of the box or of its corner.
    """
    width = -(-max(shape) // size)
    whole = tuple(slice(0, n, width) for n in shape)
    if len(shape) < 3:
        return {"xy"[: len(shape)]: whole}
    planes = {
        name: (*whole[:axis], slice(shape[axis] // 2, shape[axis] // 2 + 1, 1), *whole[axis + 1 :])
        for name, axis in (("xy", 2), ("xz", 1), ("yz", 0))
    }
    side = min(size, VOLUME_SIDE)
    voxel = min(-(-max(shape) // side), COARSEST_VOLUME)
    return {**planes, VOLUME: tuple(slice(0, min(n, voxel * side), voxel) for n in shape)}


def shown_shape(name: str, view: Region) -> tuple[int, ...]:
    """The shape of a view in pixels, without the axis that a plane cuts."""
    counts = dict(zip("xyz", (len(range(part.start, part.stop, part.step)) for part in view), strict=False))
    return tuple(counts[letter] for letter in ("xyz" if name == VOLUME else name))

"""The grid, its wavenumbers and the symbols of its Laplacians."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.grid.axes import Axis
from hpc_coarsen.grid.regions import Region


@dataclass(frozen=True)
class Grid:
    """The points of a box. Its half spectrum keeps the non-negative wavenumbers of the last axis."""

    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    laplacian: str = "spectral"
    walls: tuple[int, ...] = ()  # the axes that are not periodic
    is_dealiased: bool = False  # whether the shortest third of the waves along each axis is left out
    has_domain: bool = False  # whether only a part of the box counts

    @cached_property
    def axes(self) -> list[Axis]:
        """The axes, from x on."""
        last = self.dimension - 1
        return [
            Axis(n, h, axis in self.walls, axis == last, last in self.walls)
            for axis, (n, h) in enumerate(zip(self.shape, self.spacing, strict=True))
        ]

    @property
    def dimension(self) -> int:
        """The number of axes."""
        return len(self.shape)

    @cached_property
    def points(self) -> int:
        """The number of points."""
        return math.prod(self.shape)

    @property
    def lengths(self) -> tuple[float, ...]:
        """The sides of the box."""
        return tuple(n * h for n, h in zip(self.shape, self.spacing, strict=True))

    @property
    def volume(self) -> float:
        """The volume of the box, or in 2D its area."""
        return math.prod(self.lengths)

    @property
    def spectral_shape(self) -> tuple[int, ...]:
        """The shape of the half spectrum."""
        return (*self.shape[:-1], self.shape[-1] // 2 + 1)

    def with_two_axes(self) -> Grid:
        """This grid, with a second axis if it has only one. The transforms take a line of points as a plane that is one
        point across.
        """
        return self if self.dimension > 1 else replace(self, shape=(*self.shape, 1), spacing=self.spacing * 2)

    def in_units_of(self, length: float) -> Grid:
        """This grid, measured in another unit of length."""
        return replace(self, spacing=tuple(h / length for h in self.spacing))

    def in_cells(self) -> Grid:
        """This grid with a spacing of 1 along each axis, so that each has π for its largest wavenumber."""
        return replace(self, spacing=(1.0,) * self.dimension)

    def coordinates(self, region: Region) -> list[NDArray]:
        """The positions of a region's points, one array per axis, shaped to broadcast."""
        axes = [axis.positions(part) for axis, part in zip(self.axes, region, strict=True)]
        return list(np.meshgrid(*axes, indexing="ij", sparse=True))

    def wavenumbers(self, axis: int) -> NDArray:
        """The wavenumbers along an axis, of the modes' real parts and of their imaginary parts: two rows."""
        return self.axes[axis].wavenumbers()

    def wavenumbers_in(self, piece: Region) -> list[NDArray]:
        """kx, ky and any kz of a piece of the modes, shaped to broadcast by [(kz,) ky, kx, real or imaginary part]."""
        return [self.wavenumbers(axis).T[own].reshape(-1, *[1] * axis, 2) for axis, own in enumerate(reversed(piece))]

    def largest_wavenumber(self) -> float:
        """The largest |k|, which is in the corner of the spectrum."""
        return math.hypot(*(np.abs(self.wavenumbers(axis)).max() for axis in range(self.dimension)))

    def shell_width(self) -> float:
        """The width in k of a shell of S(k). It is the k of the longest periodic wave, unless very unequal spacings
        would make far more shells than modes.
        """
        return max(2 * np.pi / max(self.lengths), self.largest_wavenumber() / (16 * max(self.shape)))

    def multiplicity(self) -> NDArray:
        """How many modes of the full spectrum each index of the last axis stands for."""
        index = np.arange(self.spectral_shape[-1])
        return np.where((index == 0) | (2 * index == self.shape[-1]), 1.0, 2.0)

    def second_derivative(self, axis: int) -> NDArray:
        """The symbol of −∂² along one axis."""
        return self.second_derivative_of(self.wavenumbers(axis), axis)

    def second_derivative_of(self, k: NDArray, axis: int) -> NDArray:
        """The symbol of −∂² along one axis, at any wavenumbers."""
        h = self.spacing[axis]
        return k**2 if self.laplacian == "spectral" else (2 * np.sin(k * h / 2) / h) ** 2

    def k2(self, second_derivatives: Sequence[NDArray | float]) -> NDArray:
        """The symbol of −∇², from that of −∂² along each axis. It is affine in each of them."""
        total = np.asarray(sum(second_derivatives))
        for i in range(self.dimension if self.laplacian == "isotropic" else 0):
            for j in range(i):
                total = total - self.coupling(i, j) * second_derivatives[i] * second_derivatives[j]
        return total

    def coupling(self, i: int, j: int) -> float:
        """What the symbol of −∇² takes off, for each unit of the product of those of −∂² along two axes."""
        return (self.spacing[i] ** 2 + self.spacing[j] ** 2) / 12 if self.laplacian == "isotropic" else 0.0

    def k2_range(self) -> tuple[float, float]:
        """Roughly the smallest k² above 0, and the largest."""
        smallest = (2 * np.pi / max(each * (1 + (i in self.walls)) for i, each in enumerate(self.lengths))) ** 2
        return smallest, max(self.largest_k2(), smallest)

    def largest_k2(self) -> float:
        """The largest value of the symbol of −∇²."""
        ends = [np.array([0, self.second_derivative(axis).max()]) for axis in range(self.dimension)]
        return float(self.k2(np.meshgrid(*ends, sparse=True)).max())

"""Anti-aliased solids in a volume of material maps. Points are (x, y, z) in mm."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .canvas import band, edge

Point = Sequence[float] | np.ndarray
Places = tuple[np.ndarray, np.ndarray, np.ndarray]  # x, y and z, which broadcast


@dataclass(frozen=True, eq=False)
class Solid:
    """`coverage(places, voxel_mm)` is the share of each voxel inside; it is 0 outside the box."""

    lowest: np.ndarray
    highest: np.ndarray
    coverage: Callable[[Places, float], np.ndarray]

    def within(self, other: "Solid") -> "Solid":
        return Solid(self.lowest, self.highest, lambda *at: self.coverage(*at) * other.coverage(*at))

    def without(self, other: "Solid") -> "Solid":
        return Solid(self.lowest, self.highest, lambda *at: self.coverage(*at) * (1 - other.coverage(*at)))


def ellipsoid(centre: Point, half_axes: Point, turn_deg: float = 0, bluntness: float = 2) -> Solid:
    """It is turned about z. A `bluntness` above 2 makes it a barrel with rounded ends."""
    cos, sin = math.cos(math.radians(turn_deg)), math.sin(math.radians(turn_deg))
    a, b, c = half_axes

    def coverage(places: Places, voxel_mm: float) -> np.ndarray:
        x, y, z = (place - middle for place, middle in zip(places, centre, strict=True))
        u, v, w = (x * cos + y * sin) / a, (y * cos - x * sin) / b, abs(z / c)
        radius = np.hypot(u, v) + 1e-9
        norm = (radius**bluntness + w**bluntness) ** (1 / bluntness)
        outwards, upwards = (radius / norm) ** (bluntness - 1), (w / norm) ** (bluntness - 1)
        slope = np.hypot(outwards * np.hypot(u / a, v / b) / radius, upwards / c) + 1e-9
        return edge((1 - norm) / slope, voxel_mm)

    reach = np.array([max(a, b), max(a, b), c])
    return Solid(np.array(centre) - reach, np.array(centre) + reach, coverage)


def tube(path: Sequence[Point] | np.ndarray, start_radius_mm: float, end_radius_mm: float) -> Solid:
    """A tapering line through some points, with round ends."""
    points = np.array(path, np.float64)
    radii = np.linspace(start_radius_mm, end_radius_mm, len(points))

    def coverage(places: Places, voxel_mm: float) -> np.ndarray:
        shares = []
        for i, step in enumerate(np.diff(points, axis=0)):
            offsets = [place - start for place, start in zip(places, points[i], strict=True)]
            along = np.clip(sum(map(np.multiply, offsets, step / (step @ step))), 0, 1)
            distance = np.sqrt(
                sum((offset - along * part) ** 2 for offset, part in zip(offsets, step, strict=True))
            )
            radius = radii[i] + along * (radii[i + 1] - radii[i])
            # A thin tube is thin in two directions, and `band` keeps the mass in one.
            shares.append(band(distance, radius, voxel_mm) * np.minimum(1.5 * radius / voxel_mm, 1))
        return np.max(shares, axis=0)

    return Solid(points.min(axis=0) - radii.max(), points.max(axis=0) + radii.max(), coverage)


class Block:
    """(slice, material, row, column) maps of cubes about the origin."""

    def __init__(self, materials: int, slices: int, size: int, voxel_mm: float) -> None:
        self.maps = np.zeros((slices, materials, size, size), np.float32)
        self._voxel_mm = voxel_mm
        self._axes_mm = [(np.arange(count) - (count - 1) / 2) * voxel_mm for count in (size, size, slices)]

    def paint(self, solid: Solid, content: Sequence[float]) -> None:
        """Replace what lies in `solid` with `content`, one amount for each material."""
        ends = np.stack([solid.lowest - self._voxel_mm, solid.highest + self._voxel_mm], axis=1)
        xs, ys, zs = (
            slice(*np.searchsorted(axis, end)) for axis, end in zip(self._axes_mm, ends, strict=True)
        )
        x, y, z = self._axes_mm[0][xs], self._axes_mm[1][ys, None], self._axes_mm[2][zs, None, None]
        window = self.maps[:, :, ::-1][zs, :, ys, xs]  # row 0 is the top
        if window.size:
            share = solid.coverage((x, y, z), self._voxel_mm)[:, None].astype(np.float32)
            window += share * (np.array(content, np.float32)[:, None, None] - window)

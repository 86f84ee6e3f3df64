"""Anti-aliased shapes on a stack of material maps. Points are complex numbers x + iy, in mm."""

import cmath
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

Coverage = Callable[[np.ndarray, float], np.ndarray]


@dataclass(frozen=True)
class Shape:
    """`coverage(points, pixel_mm)` is the share of each pixel inside; it is 0 beyond `reach_mm`."""

    centre: complex
    reach_mm: float
    coverage: Coverage

    def within(self, other: "Shape") -> "Shape":
        return self._masked(other.coverage)

    def without(self, other: "Shape") -> "Shape":
        return self._masked(lambda points, pixel_mm: 1 - other.coverage(points, pixel_mm))

    def _masked(self, mask: Coverage) -> "Shape":
        return Shape(self.centre, self.reach_mm, lambda z, pixel: self.coverage(z, pixel) * mask(z, pixel))


def oval(
    centre: complex, a_mm: float, b_mm: float, turn_deg: float = 0, lobes: Sequence[complex] = ()
) -> Shape:
    """An ellipse of half-axes a and b. `lobes` are the Fourier terms of its radius, from order 2."""
    unturn = cmath.rect(1, -math.radians(turn_deg))

    def coverage(points: np.ndarray, pixel_mm: float) -> np.ndarray:
        local = (points - centre) * unturn
        unit = local.real / a_mm + 1j * local.imag / b_mm + 1e-12
        direction = unit / abs(unit)
        outline = 1 + sum((lobe * direction**order).real for order, lobe in enumerate(lobes, 2))
        slope = np.hypot(direction.real / a_mm, direction.imag / b_mm)
        return edge((outline - abs(unit)) / slope, pixel_mm)

    return Shape(centre, max(a_mm, b_mm) * (1 + sum(map(abs, lobes))), coverage)


def stroke(start: complex, end: complex, start_radius_mm: float, end_radius_mm: float) -> Shape:
    """A tapering line with round ends."""

    def coverage(points: np.ndarray, pixel_mm: float) -> np.ndarray:
        along = np.clip(((points - start) / (end - start)).real, 0, 1)
        radius = start_radius_mm + along * (end_radius_mm - start_radius_mm)
        return band(abs(points - start - along * (end - start)), radius, pixel_mm)

    return Shape((start + end) / 2, abs(end - start) / 2 + max(start_radius_mm, end_radius_mm), coverage)


def mesh(waves: Sequence[tuple[complex, float]], thickness_mm: float) -> Shape:
    """An endless web of struts along the zeros of a sum of (wave vector, phase) cosines."""

    def coverage(points: np.ndarray, pixel_mm: float) -> np.ndarray:
        value, gradient = np.zeros(points.shape), np.zeros_like(points)
        for vector, phase in waves:
            angle = (points * vector.conjugate()).real + phase
            value += np.cos(angle)
            gradient -= vector * np.sin(angle)
        return band(abs(value) / (abs(gradient) + 1e-12), thickness_mm / 2, pixel_mm)

    return Shape(0, math.inf, coverage)


def edge(depth_mm: np.ndarray, pixel_mm: float) -> np.ndarray:
    return np.clip(0.5 + depth_mm / pixel_mm, 0, 1)


def band(distance_mm: np.ndarray, radius_mm: np.ndarray | float, pixel_mm: float) -> np.ndarray:
    # Both edges count, so that a line thinner than a pixel keeps its mass.
    return edge(radius_mm - distance_mm, pixel_mm) - edge(-radius_mm - distance_mm, pixel_mm)


class Canvas:
    """Square (material, row, column) maps about the origin, with row 0 at the top."""

    def __init__(self, materials: int, size: int, pixel_mm: float) -> None:
        self.maps = np.zeros((materials, size, size), np.float32)
        self._pixel_mm = pixel_mm
        self._axis_mm = (np.arange(size) - (size - 1) / 2) * pixel_mm

    def paint(self, shape: Shape, content: Sequence[float]) -> None:
        """Replace what lies under `shape` with `content`, one amount for each material."""
        rows, columns = self._span(-shape.centre.imag, shape), self._span(shape.centre.real, shape)
        points = self._axis_mm[None, columns] - 1j * self._axis_mm[rows, None]
        window = self.maps[:, rows, columns]
        window += shape.coverage(points, self._pixel_mm) * (np.array(content)[:, None, None] - window)

    def _span(self, middle_mm: float, shape: Shape) -> slice:
        reach = shape.reach_mm + self._pixel_mm
        return slice(*np.searchsorted(self._axis_mm, [middle_mm - reach, middle_mm + reach]))

"""The image grid, and the one that a geometry suggests."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ...errors import InputError
from ...support.arguments import MAX_IMAGE_SIDE, MAX_SLICES, positive_number, whole_number
from .beam import Beam, covered_width_mm, moves_along_z, source_distance_mm
from .rows import Cone, covered_heights_mm, has_rows


@dataclass(frozen=True)
class Grid:
    """Square pixels, centred on the rotation axis. With `slices` it is a volume, centred on `centre_z_mm`."""

    rows: int
    columns: int
    pixel_mm: float
    slices: int | None = None
    slice_mm: float = None  # type: ignore[assignment]  # cubes
    centre_z_mm: float = 0.0

    def __post_init__(self) -> None:
        if self.slice_mm is None or self.slices is None:
            object.__setattr__(self, "slice_mm", self.pixel_mm)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.rows, self.columns) if self.slices is None else (self.slices, self.rows, self.columns)

    @property
    def depth(self) -> int:
        """The number of slices, which is 1 for an image."""
        return self.slices or 1

    @property
    def slice_positions_mm(self) -> np.ndarray:
        """The z of each slice's middle."""
        return self.centre_z_mm + (np.arange(self.depth) - (self.depth - 1) / 2) * self.slice_mm

    @property
    def corner_mm(self) -> float:
        """The distance from the axis to a corner."""
        return math.hypot(self.rows, self.columns) / 2 * self.pixel_mm

    def slab(self, first: int, stop: int) -> "Grid":
        """The slices from `first` up to `stop`, where they lie. They may reach beyond this grid."""
        shift = (first + stop - self.depth) / 2 * self.slice_mm
        return replace(self, slices=stop - first, centre_z_mm=self.centre_z_mm + shift)


def grid_at(grid: Grid, positions_mm: np.ndarray) -> Grid:
    """A volume's grid with its slices at these heights."""
    steps_mm = np.diff(positions_mm)
    if len(steps_mm) and np.ptp(steps_mm) > 0.01 * steps_mm.mean():
        raise InputError("slice_positions_mm must be evenly spaced")
    slice_mm = float(steps_mm.mean()) if len(steps_mm) else grid.slice_mm
    return replace(grid, slice_mm=slice_mm, centre_z_mm=float(positions_mm.mean()))


def sinogram_shape(geometry: Beam, grid: Grid) -> tuple[int, ...]:
    """The shape of one channel's sinogram inside the solver: ([row,] view, detector)."""
    rows = (geometry.rows,) if has_rows(geometry) else grid.shape[:-2]
    return (*rows, geometry.views, geometry.detectors)


def resolve_grid(
    geometry: Beam,
    size: int | tuple[int, int] | None,
    pixel_mm: float | None,
    slices: int | None = None,
    slice_mm: float | None = None,
) -> Grid:
    """Fill in the defaults: a pixel for each ray across what the scan covers, and cubes for a cone.

    Any other geometry gives a volume only with `slices`, the height of its stack.
    """
    covered_mm = covered_width_mm(geometry)
    if size is None:
        size = min(round(geometry.detectors * covered_mm / geometry.field_of_view_mm), MAX_IMAGE_SIDE)
        size = max(size, geometry.detectors)
    sides = size if isinstance(size, tuple | list) and len(size) == 2 else (size, size)
    rows, columns = (whole_number(side, "size", 1, MAX_IMAGE_SIDE) for side in sides)
    pixel_mm = positive_number(covered_mm / max(rows, columns) if pixel_mm is None else pixel_mm, "pixel_mm")
    width_mm = pixel_mm * max(rows, columns)
    if width_mm / 2 >= (source_mm := source_distance_mm(geometry)):
        raise InputError(
            f"the image is {width_mm:g} mm wide, so the source at {source_mm:g} mm "
            f"would pass through it: lower size or pixel_mm"
        )
    slice_mm = pixel_mm if slice_mm is None else positive_number(slice_mm, "slice_mm")
    centre_z_mm = 0.0
    if has_rows(geometry):
        low, high = covered_heights_mm(geometry)
        centre_z_mm = (low + high) / 2
        slices = _slices_across(geometry, (high - low) / slice_mm) if slices is None else slices
    if slices is not None:
        slices = whole_number(slices, "slices", 1, MAX_SLICES)
    return Grid(rows, columns, pixel_mm, slices, slice_mm, centre_z_mm)


def _slices_across(geometry: Cone, height: float) -> int:
    """For a height in slices. Near a circle's plane, slices that lay between the rows would be blurred."""
    if not moves_along_z(geometry) and abs(height / geometry.rows - 1) < 0.25:
        return geometry.rows + 2 * round((height - geometry.rows) / 2)
    return max(round(height), 1)

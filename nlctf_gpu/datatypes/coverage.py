"""Which of a cone's rays meet which slices, within a cylinder about the axis."""

import math

import numpy as np

from .geometry import ConeBeam, Grid, row_heights_mm, row_spacing_mm, source_heights_mm

_NEAREST = 0.02  # of the source's distance: the projectors ignore what is nearer to the source
_LEAST_REACH = 1.25


def widening(reach: float) -> int:
    """The further samples that the projectors read on either side, for a ray or voxel `reach` wide."""
    return 0 if reach < _LEAST_REACH else math.ceil(reach - 1e-6) - 1


def slices_beside_a_ray(geometry: ConeBeam, grid: Grid) -> int:
    """A ray is as tall as its row, so it meets this many thin slices above and below those at its middle."""
    return widening(row_spacing_mm(geometry) / grid.slice_mm)


def rises_mm(geometry: ConeBeam, radius_mm: float) -> np.ndarray:
    """As (2, row), the least and the most that a row's rays are above the source within the radius."""
    tilt = math.radians(geometry.tilt_deg)
    ends_mm = np.add.outer(row_heights_mm(geometry) * math.cos(tilt), _ends_mm(geometry) * math.sin(tilt))
    rises = np.multiply.outer(ends_mm, 1 / _magnifications(geometry, radius_mm))
    return np.stack([rises.min(axis=(1, 2)), rises.max(axis=(1, 2))])


def crossed_heights_mm(geometry: ConeBeam, radius_mm: float) -> tuple[float, float]:
    """The lowest and highest z that any ray reaches within `radius_mm` of the axis."""
    rises, sources_mm = rises_mm(geometry, radius_mm), source_heights_mm(geometry)
    return float(sources_mm.min() + rises.min()), float(sources_mm.max() + rises.max())


def rays_through(
    geometry: ConeBeam, low_mm: float, high_mm: float, radius_mm: float
) -> tuple[slice, np.ndarray]:
    """The rows, and the numbers of the views, that see any z from `low_mm` to `high_mm` within the radius.

    They include the row on either side that interpolation reads. Both are empty where nothing is seen.
    """
    tilt = math.radians(geometry.tilt_deg)
    above_mm = np.array([low_mm, high_mm]) - source_heights_mm(geometry)[:, None]
    heights_mm = np.multiply.outer(above_mm, _magnifications(geometry, radius_mm))
    rows_mm = np.subtract.outer(heights_mm, _ends_mm(geometry) * math.sin(tilt)) / math.cos(tilt)
    rows = (rows_mm.reshape(geometry.views, -1) - row_heights_mm(geometry)[0]) / geometry.row_pitch_mm
    first, last = np.floor(rows.min(axis=1)), np.ceil(rows.max(axis=1))
    views = np.flatnonzero((last >= 0) & (first < geometry.rows))
    if not len(views):
        return slice(0, 0), views
    return slice(max(int(first[views].min()), 0), min(int(last[views].max()) + 1, geometry.rows)), views


def rays_for(geometry: ConeBeam, grid: Grid, radius_mm: float | None = None) -> tuple[slice, np.ndarray]:
    """`rays_through` all that a grid's voxels reach. The radius is that of its corners unless given."""
    low_mm, high_mm = grid.slice_positions_mm[[0, -1]] + [-grid.slice_mm, grid.slice_mm]
    return rays_through(geometry, low_mm, high_mm, grid.corner_mm if radius_mm is None else radius_mm)


def holding_all_rays(geometry: ConeBeam, grid: Grid, radius_mm: float | None = None) -> tuple[int, int]:
    """`first` and `stop` for the `grid.slab` that holds the grid and all that the rays cross.

    A long object needs it: a ray that leaves the grid's top would else pile its sum onto the last slices.
    """
    heights_mm = crossed_heights_mm(geometry, grid.corner_mm if radius_mm is None else radius_mm)
    low, high = (np.array(heights_mm) - grid.slice_positions_mm[0]) / grid.slice_mm
    beside = slices_beside_a_ray(geometry, grid)
    return min(math.floor(low + 1e-6) - beside, 0), max(math.ceil(high - 1e-6) + 1 + beside, grid.depth)


def views_of_the_axis(geometry: ConeBeam) -> float:
    """How many views see a point of the axis: the median over the points that the source passes."""
    heights_mm = np.sort(source_heights_mm(geometry))
    half_mm = geometry.rows * row_spacing_mm(geometry) / 2
    first, stop = (np.searchsorted(heights_mm, heights_mm + shift) for shift in (-half_mm, half_mm))
    return float(np.median(stop - first))


def _ends_mm(geometry: ConeBeam) -> np.ndarray:
    half_mm = (geometry.detectors - 1) / 2 * geometry.detector_pitch_mm
    return geometry.detector_offset_mm + np.array([-half_mm, half_mm])


def _magnifications(geometry: ConeBeam, radius_mm: float) -> np.ndarray:
    distance_mm = geometry.source_to_origin_mm
    depths_mm = [max(distance_mm - radius_mm, _NEAREST * distance_mm), distance_mm + radius_mm]
    return geometry.source_to_detector_mm / np.array(depths_mm)

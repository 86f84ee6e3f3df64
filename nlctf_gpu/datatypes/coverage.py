"""Which of a cone's rays meet which slices, within a cylinder about the axis."""

import math

import numpy as np

from .geometry import Cone, Grid, rays_through, rises_mm, row_spacing_mm, source_heights_mm

_LEAST_REACH = 1.25


def widening(reach: float) -> int:
    """The further samples that the projectors read on either side, for a ray or voxel `reach` wide."""
    return 0 if reach < _LEAST_REACH else math.ceil(reach - 1e-6) - 1


def slices_beside_a_ray(geometry: Cone, grid: Grid) -> int:
    """A ray is as tall as its row, so it meets this many thin slices above and below those at its middle."""
    return widening(row_spacing_mm(geometry) / grid.slice_mm)


def crossed_heights_mm(geometry: Cone, radius_mm: float) -> tuple[float, float]:
    """The lowest and highest z that any ray reaches within `radius_mm` of the axis."""
    rises, sources_mm = rises_mm(geometry, radius_mm), source_heights_mm(geometry)
    return float(sources_mm.min() + rises.min()), float(sources_mm.max() + rises.max())


def rays_for(geometry: Cone, grid: Grid, radius_mm: float | None = None) -> tuple[slice, np.ndarray]:
    """`rays_through` all that a grid's voxels reach. The radius is that of its corners unless given."""
    low_mm, high_mm = grid.slice_positions_mm[[0, -1]] + [-grid.slice_mm, grid.slice_mm]
    return rays_through(geometry, low_mm, high_mm, grid.corner_mm if radius_mm is None else radius_mm)


def holding_all_rays(geometry: Cone, grid: Grid, radius_mm: float | None = None) -> tuple[int, int]:
    """`first` and `stop` for the `grid.slab` that holds the grid and all that the rays cross.

    A long object needs it: a ray that leaves the grid's top would else pile its sum onto the last slices.
    """
    heights_mm = crossed_heights_mm(geometry, grid.corner_mm if radius_mm is None else radius_mm)
    low, high = (np.array(heights_mm) - grid.slice_positions_mm[0]) / grid.slice_mm
    beside = slices_beside_a_ray(geometry, grid)
    return min(math.floor(low + 1e-6) - beside, 0), max(math.ceil(high - 1e-6) + 1 + beside, grid.depth)

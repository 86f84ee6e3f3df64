"""A volume as slabs of slices, each solved by itself from the rays that meet it.

A slab is solved with some slices to spare on either side, for the prior, and on a grid that holds all that
its rays cross. So nothing outside it, be it the next slab or the rest of a long object, lands inside it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..datatypes.coverage import holding_all_rays, rays_for, slices_beside_a_ray
from ..datatypes.geometry import (
    Cone,
    Geometry,
    Grid,
    covered_heights_mm,
    covered_width_mm,
    has_rows,
    moves_along_z,
    rises_mm,
    source_heights_mm,
    with_rows,
    with_views,
)
from ..datatypes.scan import Scan, part_of_mask
from ..support.arrays import Array

_OVERLAP = 8  # slices on either side
_SAMPLED = 9  # slabs, by which a partition is judged
_SAMPLED_TURNS = 8
_MODEST_BYTES = 4 * 10**9  # a slab of this size is not worth dividing
# For a slab that takes up to this share of the memory: the work, over the least, that a thinner one is worth.
_WORTH = ((0.5, 1.25), (0.8, 3.0))


@dataclass(frozen=True, eq=False)
class Slab:
    """It gives the result's slices from `first` up to `stop`, from these `rows` and `views` of the scan."""

    first: int
    stop: int
    rows: slice
    views: slice
    geometry: Geometry  # of those rays
    grid: Grid  # on which it is solved
    start: int  # the slice of the result at which `grid` starts
    bounds_mm: tuple[float, float, float] | None = None  # on a helix: a low z, a high z and a radius

    def used_rays(self) -> np.ndarray | None:
        """As (row, view, 1), those that come within `bounds_mm`. The rest may run wholly outside `grid`."""
        if self.bounds_mm is None or not has_rows(self.geometry):
            return None
        low_mm, high_mm, radius_mm = self.bounds_mm
        lowest, highest = rises_mm(self.geometry, radius_mm)[..., None] + source_heights_mm(self.geometry)
        return ((highest >= low_mm) & (lowest <= high_mm))[..., None]

    def cut(self, volume: Array) -> Array:
        """Its own slices of a solver's (channel, slice, row, column), with the slices first."""
        return volume[:, self.first - self.start : self.stop - self.start].swapaxes(0, 1).copy()


@dataclass(frozen=True)
class Volume:
    """What decides how a volume may be divided. A direct method needs nothing beyond a slab's own slices."""

    geometry: Geometry
    grid: Grid
    is_direct: bool

    def count(self, thickness: int) -> int:
        """The fewest slabs of at most this many slices."""
        return math.ceil(self.grid.depth / thickness)

    def span(self, index: int, count: int) -> range:
        """The slices of one of `count` slabs, which are as equal as can be."""
        return range(self.grid.depth * index // count, self.grid.depth * (index + 1) // count)

    def slabs(self, thickness: int) -> list[Slab]:
        count = self.count(thickness)
        return [self.slab(self.span(index, count)) for index in range(count)]

    def sampled_slabs(self, thickness: int) -> list[Slab]:
        """A few that stand for all, with the first and the last, whose rays are the most oblique."""
        count = self.count(thickness)
        sampled = np.linspace(0, count - 1, min(count, _SAMPLED)).round().astype(int).tolist()
        return [self.slab(self.span(index, count)) for index in sampled]

    def thickness(self, slab_bytes: Callable[[Slab], float], memory_bytes: float) -> int:
        """Slabs that fit in memory; and thinner ones while that costs little, to spread over the workers."""
        thickness = self.grid.depth
        largest = least_work = slab_bytes(self.slab(range(thickness)))
        while thickness > 1 and largest > min(_WORTH[0][0] * memory_bytes, _MODEST_BYTES):
            thinner = min(math.ceil(self.grid.depth / math.ceil(1.2 * self.count(thickness))), thickness - 1)
            sizes = [slab_bytes(slab) for slab in self.sampled_slabs(thinner)]
            work = self.count(thinner) * sum(sizes) / len(sizes)
            if any(largest <= share * memory_bytes and work > most * least_work for share, most in _WORTH):
                break
            thickness, largest, least_work = thinner, max(sizes), min(least_work, work)
        return thickness

    def slab(self, span: range) -> Slab:
        geometry, grid, first, stop = self.geometry, self.grid, span.start, span.stop
        overlap = 0 if self.is_direct else _OVERLAP
        low, high = first - overlap, stop + overlap
        if not has_rows(geometry):
            low, high = max(low, 0), min(high, grid.depth)
            return Slab(first, stop, slice(low, high), slice(None), geometry, grid.slab(low, high), low)

        # An iterative method takes the object to lie within the field of view, and not in its corners.
        field_mm = max(covered_width_mm(geometry) / 2, grid.farthest_edge_mm)
        radius_mm = grid.corner_mm if self.is_direct else field_mm
        # A slab beyond the scan gets the nearest rays.
        bottom, top = (np.array(covered_heights_mm(geometry)) - grid.slice_positions_mm[0]) / grid.slice_mm
        low, high = min(low, math.floor(top)), max(high, math.ceil(bottom) + 1)
        rows, numbers = rays_for(geometry, grid.slab(low, high), radius_mm)
        if moves_along_z(geometry):  # every row sweeps over every slice
            rows, views = slice(0, geometry.rows), slice(int(np.min(numbers)), int(np.max(numbers)) + 1)
        else:
            views = slice(None)
        part = with_views(with_rows(geometry, rows), views)
        if self.is_direct:
            return Slab(first, stop, rows, views, part, grid.slab(first, stop), first)
        start, end = (first + shift for shift in holding_all_rays(part, grid.slab(first, stop), radius_mm))
        bounds_mm = None
        if moves_along_z(geometry):  # the first and the last views meet the slab with one row only
            steepest = math.ceil(np.ptp(rises_mm(part, radius_mm), axis=0).max() / grid.slice_mm)
            steepest += slices_beside_a_ray(part, grid)
            start, end = max(start, low - 1 - steepest), min(end, high + 1 + steepest)
            low_mm, high_mm = grid.slab(low - 1, high + 1).slice_positions_mm[[0, -1]].tolist()
            bounds_mm = (low_mm, high_mm, radius_mm)
        return Slab(first, stop, rows, views, part, grid.slab(start, end), start, bounds_mm)


def few_turns_of_a_row(helix: Cone, read_row: Callable[[int], Scan], row: int) -> Scan:
    """A sample whose size does not grow with the scan's length. Higher rows give later turns."""
    scan, turns = read_row(row), float(np.abs((np.diff(helix.angles_deg) + 180) % 360 - 180).sum()) / 360
    if turns <= _SAMPLED_TURNS:
        return scan
    one_turn = max(round((helix.views - 1) / turns), 1)
    count = min(_SAMPLED_TURNS * one_turn, helix.views)
    first = (helix.views - count) * row // max(helix.rows - 1, 1) // one_turn * one_turn
    views = slice(first, first + count)
    valid = None if scan.valid is None else part_of_mask(scan.valid, slice(None), views)
    geometry = with_views(scan.geometry, views)
    return replace(scan, sinogram=scan.sinogram[:, views].copy(), geometry=geometry, valid=valid)
